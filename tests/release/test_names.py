"""Whatever a program or a script could name in the release is still there. Additions pass."""

import pytest
from release import surface
from release.surface import REQUIRED, frozen

import gridtwin

NAMES = frozen("names")


def required(defaults):
    return {name for name, default in defaults.items() if default == REQUIRED}


@pytest.mark.parametrize("command", NAMES["commands"])
def test_a_command_takes_its_flags_as_before_and_needs_no_new_one(command):
    then, now = NAMES["commands"][command], surface.commands()[command]
    changes = {(then[flag]["takes"], now.get(flag, {}).get("takes")) for flag in then}
    assert {(old, new) for old, new in changes if old != new} <= {("one", "many")}
    assert_same_defaults(*({flag: one[flag]["default"] for flag in one} for one in (now, then)))


def test_every_python_name_is_there_and_takes_its_arguments_as_before():
    names = surface.python_names()
    assert NAMES["python"].keys() - names.keys() == set()
    for name, then in NAMES["python"].items():
        if then is not None:
            now = names[name]
            assert now["positional"][: len(then["positional"])] == then["positional"], name
            assert then["defaults"].keys() <= now["defaults"].keys(), name
            assert_same_defaults(now["defaults"], then["defaults"], name)


def assert_same_defaults(now, then, name=""):
    assert required(now) <= required(then), name
    optional = then.keys() - required(then)
    assert {key: now[key] for key in optional} == {key: then[key] for key in optional}, name


def test_subclasses_and_handlers_written_for_the_release_work(ieee30):
    class Flat(gridtwin.Estimator):
        def estimate(self, snapshot):
            return self.fleet, self.options.device, snapshot

    class Halving(gridtwin.Fault):
        def apply(self, time_s, phasors):
            return self.fleet, self.rng, phasors / 2

    assert Flat(ieee30).estimate_batch(["snapshot"]) == [(ieee30, "auto", "snapshot")]
    assert Halving(ieee30, "rng").apply(0, 4) == (ieee30, "rng", 2)
    assert gridtwin.Simulator(ieee30, gridtwin.load_scenario("clean")).fleet is ieee30
    assert issubclass(gridtwin.InputError, gridtwin.GridtwinError)
    status = gridtwin.Status
    assert (status.OBSERVED, status.INFERRED, status.UNOBSERVABLE) == (0, 1, 2)


@pytest.mark.parametrize("job", surface.jobs(surface.SAMPLES))
def test_a_commands_json_has_its_keys(job, tmp_path):
    assert not surface.lost_keys(job, surface.run(*surface.jobs(tmp_path)[job]))
