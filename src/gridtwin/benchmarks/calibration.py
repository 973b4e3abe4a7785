"""What declaring tolerances and calibrating gain, over many draws of a scenario's errors.

Each draw is calibrated on its first minutes, with nothing declared, and scored on what follows.
It is then run again with one CT and one reactance made wrong, to see whether they are named.
"""

import logging
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import replace
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field
from threadpoolctl import threadpool_limits

from gridtwin.benchmarks.comparison import Site
from gridtwin.benchmarks.evaluation import Evaluation
from gridtwin.benchmarks.scoring import INTERVAL_SIGMAS
from gridtwin.fleet.accuracy import Accuracy
from gridtwin.fleet.fleet import Fleet
from gridtwin.model.learning.findings import PARAMETERS
from gridtwin.model.learning.fitting import Fitted, Parameter, calibrate_points
from gridtwin.model.learning.points import points_of
from gridtwin.model.registry import load_estimator
from gridtwin.phasors.frames import MISSING
from gridtwin.simulation.instruments.bias import WrongBranch, WrongChannel
from gridtwin.simulation.scenario import Scenario, load_scenario
from gridtwin.simulation.simulator import Simulator
from gridtwin.textio.documents import Count, Positive, Section, to_toml

log = logging.getLogger(__name__)


class CalibrationStudy(Section):
    version: Literal[1] = 1
    kind: Literal["calibration"]
    seed: Annotated[int, Field(ge=0)] = 0
    draws: Count = 20
    scenario: str = "field"
    learn_s: Positive = 120
    score_s: Positive = 60
    """Each site's `snapshots` are spread over this time."""
    declared: Accuracy = Accuracy()
    """What the estimator that learns nothing is told."""
    planted_ratio: Positive = 1.03
    planted_x: Positive = 1.2
    site: Annotated[tuple[Site, ...], Field(min_length=1)]


def run_study(study: CalibrationStudy) -> Evaluation:
    scenario, rows = load_scenario(study.scenario), []
    for site in study.site:
        fleet, sums = site.load(study.seed), defaultdict[str, list[float]](list)
        log.info("Calibrating %s with %d PMUs", site.grid, len(fleet.pmus))
        outcomes = Counter[str]()
        with threadpool_limits(1):
            for seed in range(study.seed, study.seed + study.draws):
                for name, value in _draw(study, fleet, scenario, seed, site.snapshots):
                    sums[name].append(value)
                outcomes.update(_planted(study, fleet, scenario, seed))
        where = {"grid": fleet.network.name, "pmus": len(fleet.pmus), "draws": study.draws}
        row: dict[str, Any] = where | {name: float(np.mean(one)) for name, one in sums.items()}
        fates = (
            f"{one}_{fate}" for one in ("ct", "x") for fate in ("named", "undecidable", "missed")
        )
        rows.append(row | {fate: outcomes[fate] for fate in fates})
    return Evaluation(rows, to_toml(study.model_dump(mode="json", exclude_none=True)))


def _calibrated(study: CalibrationStudy, simulator: Simulator) -> Fitted:
    fleet = simulator.fleet
    steps = (simulator.step().snapshot for _ in range(round(study.learn_s * fleet.rate_hz)))
    return calibrate_points(fleet, points_of(fleet, steps))


def _draw(
    study: CalibrationStudy, fleet: Fleet, scenario: Scenario, seed: int, snapshots: int
) -> Iterator[tuple[str, float]]:
    simulator = Simulator(fleet, scenario, seed)
    fitted = _calibrated(study, simulator)
    found, bias = fitted.calibration, simulator.bias
    # The simulated taps are right, which would only flatter the share.
    errors = np.append((found.branch - bias.branch)[:, :3], found.channel - bias.channel)
    sigmas = np.append(found.branch_sigma[:, :3], found.channel_sigma)
    yield (
        "parameters_covered",
        float(np.mean((abs(errors) <= INTERVAL_SIGMAS * sigmas)[sigmas > 0])),
    )
    yield "x_error_before", float(np.median(abs(bias.branch[:, 1])))
    yield "x_error_after", float(np.median(abs(found.branch - bias.branch)[:, 1]))
    yield "false_suspects", float(bool(fitted.suspects))
    estimators = {
        "wls": load_estimator("wls", fleet),
        "told_wls": load_estimator("wls", fleet),
        "guided": load_estimator("guided", fleet),
        "declared": load_estimator("guided", study.declared.of(fleet)),
        "calibrated": load_estimator("guided", replace(fleet, calibration=found)),
    }
    for _ in range(snapshots):
        for _ in range(max(round(study.score_s * fleet.rate_hz / snapshots), 1)):
            sample = simulator.step()
        snapshot, healthy = sample.snapshot, np.isfinite(sample.snapshot.phasors) & ~sample.bad
        told = replace(snapshot, phasors=np.where(healthy, snapshot.phasors, MISSING))
        states = {
            n: e.estimate(told if n == "told_wls" else snapshot) for n, e in estimators.items()
        }
        answered = np.isfinite(states["told_wls"].voltage_pu)
        for name, state in states.items():
            error = np.abs(state.voltage_pu - sample.truth.voltage_pu)
            yield f"{name}_mse", float(np.nanmean(error[answered] ** 2) / 2)
            if state.sigma_pu is not None:
                yield f"{name}_covered", float(np.mean(error <= INTERVAL_SIGMAS * state.sigma_pu))
                yield f"{name}_distrusted", healthy[state.distrusted].sum() / healthy.sum()


def _planted(study: CalibrationStudy, fleet: Fleet, scenario: Scenario, seed: int) -> Iterator[str]:
    network, rng = fleet.network, np.random.default_rng([seed, 1])
    channel = int(rng.choice(np.flatnonzero(fleet.on_branch)))
    others = np.flatnonzero(network.branches.in_service)
    branch = int(rng.choice(others[others != fleet.channels.branch[channel]]))
    bus, to_bus = network.buses.number[network.branches.ends[branch]].tolist()
    line = WrongBranch(bus=bus, to_bus=to_bus, circuit=network.circuit[branch], x=study.planted_x)
    ct = WrongChannel.model_validate(fleet.place(channel).cells | {"ratio": study.planted_ratio})
    errors = scenario.errors.model_copy(update={"branch": (line,), "channel": (ct,)})
    fitted = _calibrated(
        study, Simulator(fleet, scenario.model_copy(update={"errors": errors}), seed)
    )
    named = {one for first in fitted.suspects[:2] for one in (first.parameter, *first.rivals)}
    for name, parameter, undecidable in (
        ("ct", Parameter(PARAMETERS.index("ratio"), channel), fitted.undecidable_channels),
        ("x", Parameter(PARAMETERS.index("x"), branch), fitted.undecidable_branches),
    ):
        unnamed = "undecidable" if undecidable[parameter.row] else "missed"
        yield f"{name}_{'named' if parameter in named else unnamed}"
