import json
from pathlib import Path

import numpy as np
import pytest
from grids import samples

from gridtwin.errors import InputError
from gridtwin.model.estimator import EstimatorOptions
from gridtwin.model.guided.weights import SHIPPED
from gridtwin.model.panel import Panel
from gridtwin.phasors.estimates import Status

EXAMPLES = Path(__file__).parents[2] / "examples"
MODULE = """
import numpy as np
import gridtwin

class Mine(gridtwin.Estimator):
    def estimate(self, snapshot):
        snapshot.phasors[:] = 0
        flat, observed = np.ones(30), np.zeros(30, int)
        return {answer}

class Unfinished(gridtwin.Estimator):
    pass
"""


@pytest.fixture
def module(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)

    def write(answer="None"):
        (tmp_path / f"{tmp_path.name}.py").write_text(MODULE.format(answer=answer))
        return tmp_path.name

    return write


def test_the_example_runs_beside_a_built_in_estimator(gridtwin, tmp_path):
    names = ["--estimator", "smoothed:Smoothed", "--estimator", "guided"]
    options = ["--scenario", "clean", "--snapshots", 200, "--output", tmp_path, "--json"]
    done = gridtwin("evaluate", *names, *options, cwd=EXAMPLES)
    assert done.returncode == 0, done.stderr
    mse = {row["estimator"]: row["mse"] for row in json.loads(done.stdout.splitlines()[-1])["rows"]}
    assert mse["smoothed:Smoothed"] < 0.7 * mse["guided"]


def test_a_users_answer_is_made_consistent_and_cannot_spoil_the_snapshot(module, ieee30):
    name = module("gridtwin.State(np.r_[np.nan, flat[1:]], observed, distrusted=[3])") + ":Mine"
    sample = samples(ieee30, 1)[0]
    (estimate,) = Panel(ieee30, [name, "robust"]).estimate([sample.snapshot])
    assert list(estimate.states) == [name, "robust", "wls"]
    assert list(estimate.main.status[:2]) == [Status.UNOBSERVABLE, Status.OBSERVED]
    assert np.abs(estimate.states["robust"].voltage_pu - sample.truth.voltage_pu).max() < 0.01
    wls = estimate.states["wls"].voltage_pu[1:]
    assert estimate.check.distance_pu == pytest.approx(np.sqrt(np.mean(np.abs(wls - 1) ** 2)))


@pytest.mark.parametrize(
    ("answer", "cause"),
    [
        ("flat", "a ndarray, not a gridtwin.State"),
        ("gridtwin.State(flat[:5], observed)", "one entry for each of the 30 buses"),
        ("gridtwin.State(flat, observed + 7)", "a status that is none of"),
        ("gridtwin.State(flat, observed, distrusted=flat > 0)", "row numbers from 0 to 49"),
    ],
)
def test_a_malformed_answer_is_refused_with_its_cause(module, ieee30, answer, cause):
    panel = Panel(ieee30, [f"{module(answer)}:Mine"])
    with pytest.raises(InputError, match=cause):
        panel.estimate([samples(ieee30, 1)[0].snapshot])


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("wsl", "not one of guided, gat, robust, wls, wls-approx"),
        ("no_such_module:Mine", "Cannot import"),
        ("./mine.py:Mine", "Write module:Class"),
        ("{}:Other", "has no class Other"),
        ("{}:Unfinished", "must define estimate"),
        ("pathlib:Path", "subclass of gridtwin.Estimator"),
    ],
)
def test_a_wrong_name_is_refused_with_its_cause(module, ieee30, name, cause):
    with pytest.raises(InputError, match=cause):
        Panel(ieee30, [name.format(module())])


def test_a_model_file_goes_only_to_the_estimator_that_it_is_for(ieee30):
    options = EstimatorOptions(model=SHIPPED)
    assert Panel(ieee30, options=options).names == ["guided", "gat", "wls"]
    with pytest.raises(InputError, match="Add --estimator guided"):
        Panel(ieee30, ["gat"], options)
