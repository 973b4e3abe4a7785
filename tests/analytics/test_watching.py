"""The slow path as one object: what it publishes, also across a restart."""

from dataclasses import replace

import numpy as np
import pytest
from streams import EPOCH_S
from twins import DELAY_MS, Twin, judged, last_words, new_watching

from gridtwin.analytics.retelling import Retelling
from gridtwin.phasors.events import GridEvent, event_id
from gridtwin.phasors.pmu_health import PmuHealth
from gridtwin.phasors.records import partition_of

RATE = 10
SECOND = 10**9


@pytest.fixture(scope="module")
def eventful(ieee30):
    """Forty seconds in which things begin and end, and one line stays open."""
    twin = Twin(replace(ieee30, rate_hz=RATE)).advance(4)
    twin.apply("silence", bus=12, for_s=5)
    twin.advance(8).apply("trip_line", bus=2, to_bus=6)
    twin.advance(6).apply("ratio_error", bus=10, ratio=1.2, for_s=6)
    twin.advance(10).apply("trip_line", bus=10, to_bus=22, for_s=4, reported=False)
    return twin.advance(12).watch()


def stories(outputs):
    """Each event's kind and place, and when it began and ended, in seconds of the run."""
    return [
        (
            (one.kind, one.bus, one.to_bus),
            one.start_ns / SECOND - EPOCH_S,
            one.end_ns and one.end_ns / SECOND - EPOCH_S,
        )
        for one in sorted(last_words(outputs), key=lambda one: (one.kind, one.start_ns))
    ]


def healths(outputs):
    return {one.time_ns // SECOND - EPOCH_S: one for one in outputs if isinstance(one, PmuHealth)}


def test_results_from_partitions_that_lag_give_the_same_events(eventful):
    def came_ns(result):
        return result.published_ns + partition_of(result.receipt.slot, 4) * SECOND

    shuffled, watching = sorted(eventful.results, key=came_ns), new_watching(partitions=4)
    outputs = [said for one in shuffled for said in watching.add(eventful.fleet, one, came_ns(one))]
    outputs += watching.pass_time((EPOCH_S + 100) * SECOND)
    assert shuffled != eventful.results and watching.late == 0
    assert last_words(outputs) == last_words(eventful.outputs)
    assert {"pmu_silent", "line_open", "pmu_wrong"} <= {one.kind for one in last_words(outputs)}


@pytest.mark.parametrize("replayed_s", [6.3, 30])
@pytest.mark.parametrize("killed_s", [4.5, 6, 12.1, 13, 18.3, 21, 24.4, 28.2, 30, 39])
def test_a_restart_at_any_moment_loses_no_event_and_tells_none_twice(
    eventful, killed_s, replayed_s
):
    fleet, results, killed = eventful.fleet, eventful.results, round(killed_s * RATE)
    before = judged(new_watching(), fleet, results[:killed])
    again = new_watching()
    again.recall(before)
    after = judged(again, fleet, results[max(killed - round(replayed_s * RATE), 0) :])
    expected = stories(eventful.outputs)
    assert [one[0] for one in stories(before + after)] == [one[0] for one in expected]
    for (_, *times_s), (_, *expected_s) in zip(stories(before + after), expected, strict=True):
        assert times_s == pytest.approx(expected_s, abs=1)
    over = {one.id for one in last_words(before) if one.end_ns}
    assert not over & {one.id for one in last_words(after)}
    assert healths(before + after)[35].used == healths(eventful.outputs)[35].used


def test_what_holds_ends_with_its_run_and_a_restart_does_not_bring_it_back(eventful):
    watching = new_watching()
    outputs = judged(watching, eventful.fleet, eventful.results) + watching.end("run")
    (line,) = (one for one in last_words(outputs) if (one.bus, one.to_bus) == (2, 6))
    assert (line.end_ns, line.values["ended_with_run"]) == ((EPOCH_S + 40) * SECOND, 1)
    assert watching.holding() == [] and not watching.runs
    again = new_watching()
    again.recall(outputs)
    assert judged(again, eventful.fleet, eventful.results[100:]) + again.end("run") == []


@pytest.mark.parametrize(("start_s", "ended"), [(EPOCH_S + 60, True), (10**9, False)])
def test_a_run_ends_when_another_follows_its_silence_but_not_for_a_recording(
    eventful, start_s, ended
):
    watching = new_watching()
    judged(watching, eventful.fleet, eventful.results[100:140])
    _, first = Twin(eventful.fleet, ["wls"], "next", start_s).step()
    watching.add(eventful.fleet, first, (EPOCH_S + 60) * SECOND)
    assert [told.event.kind for told in watching.holding()] == ([] if ended else ["line_open"])


def test_pmu_health_is_counted_from_the_runs_start_and_says_what_the_events_do(eventful):
    health, names = healths(eventful.outputs), eventful.fleet.pmus.name
    silent, wrong = names.index("PMU 12"), names.index("PMU 10")
    assert list(health) == list(range(0, 40, 5))
    assert (health[35].missing[silent], health[35].used[silent]) == (50, 351 - 50)
    assert sum(health[35].missing) == 50
    assert health[20].state[wrong] == "wrong" and set(health[35].state) == {"ok"}
    assert health[35].delay_ms == pytest.approx(DELAY_MS + np.arange(10))


def test_only_time_in_which_nothing_waited_to_be_estimated_counts_as_silence(eventful):
    watching = new_watching()
    judged(watching, eventful.fleet, eventful.results[:30])
    now_ns = eventful.results[29].published_ns
    assert watching.pass_time(now_ns + 60 * SECOND) == []
    spans_ns = [(now_ns + n * SECOND, now_ns + (n + 1) * SECOND) for n in range(60, 66)]
    said = [watching.pass_silence(*span_ns) for span_ns in spans_ns]
    assert not any(said[:2])
    ((told,),) = filter(None, said)
    assert (told.event.kind, told.event.end_ns, len(told.event.buses)) == ("pmu_silent", None, 10)


def test_a_silence_that_nobody_saw_live_is_found_as_a_gap(eventful):
    results = eventful.results[:3] + eventful.results[35:39]
    ((what, start_s, _),) = stories(judged(new_watching(), eventful.fleet, results))
    assert what[0] == "pmu_silent" and start_s == pytest.approx(0.3)


def test_an_estimate_that_comes_too_late_is_counted(eventful):
    watching = new_watching()
    judged(watching, eventful.fleet, [*eventful.results[:20], eventful.results[5]])
    assert (watching.estimates, watching.late) == (21, 1)


def event(start_s, end_s=None):
    start_ns, end_ns = round(start_s * SECOND), end_s and round(end_s * SECOND)
    return GridEvent(
        event_id("overload", start_ns, 1), "overload", "alarm", start_ns, end_ns, "", 1
    )


def test_an_event_that_is_found_again_a_little_later_keeps_its_id_and_start():
    retelling = Retelling([event(10)], start_ns=SECOND)
    assert retelling.news([event(10.2)]) == []
    assert retelling.news([event(10.2, 15)]) == [event(10, 15)]
    assert retelling.news([event(20)]) == [event(20)]


def test_in_the_end_the_detectors_are_right_about_what_holds():
    gone, back = Retelling([event(10)], SECOND), Retelling([event(10, 12)], SECOND)
    assert back.news([event(10.1)]) == back.settle(13 * SECOND) == gone.settle(13 * SECOND) == []
    assert gone.settle(40 * SECOND) == [event(10, 40)]
    assert back.settle(40 * SECOND) == [event(10)]
