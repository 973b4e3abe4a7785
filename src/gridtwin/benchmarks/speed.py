"""Each estimator timed beside its peers, on the same snapshots and in turns.

Taking turns exposes both sides to the same load on the machine. Times are medians.
"""

import logging
import time
import tracemalloc
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from importlib.util import find_spec

import numpy as np

from gridtwin.arrays import ComplexArray
from gridtwin.benchmarks.comparison import Condition
from gridtwin.benchmarks.scipy_wls import ScipyPeer
from gridtwin.errors import InputError
from gridtwin.fleet.fleet import Fleet
from gridtwin.model.estimator import EstimatorOptions
from gridtwin.model.registry import load_estimator
from gridtwin.phasors.estimates import mean_squared_error
from gridtwin.phasors.frames import Snapshot
from gridtwin.simulation.samples import Corruption, Sample

OUTLIERS = 0.02
SNAPSHOTS = 32
BATCH, LARGE_GRID_BATCH = 32, 4
LARGE_GRID_BUSES = 300
"""Above this one snapshot fills the caches, and a long batch only makes the benchmark long."""
MAX_PANDAPOWER_BUSES = 300
PEERS = {
    "wls": ("power-grid-model", "scipy", "pandapower"),
    "wls-approx": ("power-grid-model",),
    "robust": ("power-grid-model",),
    "guided": ("power-grid-model", "robust"),
}

Solver = Callable[[Sequence[Snapshot]], Iterable[ComplexArray]]
log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Row:
    grid: str
    pmus: int
    task: str
    batch: int
    outliers: float
    ours_ms: float
    """For each snapshot."""
    peer: str
    peer_ms: float
    speed_up: float
    ours_mse: float = np.nan
    """Against the true state."""
    peer_mse: float = np.nan
    ours_mb: float = np.nan
    """The peak of what making and running the estimator allocates."""
    difference: float = np.nan
    """The largest between the two forms of a network with untrained weights."""


def bench_estimator(fleet: Fleet, task: str, device: str, seconds: float) -> Iterator[Row]:
    """`robust` and `guided` meet outliers; the unprotected estimators meet clean data.

    Each peer is met a snapshot at a time, and the first of them in batches too.
    """
    outliers = OUTLIERS if task in ("robust", "guided") else 0.0
    condition = Condition(label=task, corruption=Corruption(outliers=outliers), points=2)
    samples = list(condition.samples(fleet, SNAPSHOTS, seed=0))
    ours, first = _ours(task, fleet, device), [samples[0].snapshot]
    ours(first)
    ours_mb = _peak_mb(lambda: _ours(task, fleet, device)(first))
    peers = {}
    for name in PEERS.get(task, ("power-grid-model",)):
        try:
            peers[name] = _peer(name, fleet)
        except InputError as reason:
            log.info("%s is left out on %s: %s", name, fleet.network.name, reason)
    meetings = [(name, 1) for name in peers] + [(name, _batch(fleet, device)) for name in peers][:1]
    for name, batch in meetings:
        errors: tuple[list[float], list[float]] = ([], [])
        ours_ms, peer_ms = _in_turns(
            *map(partial(_scored, samples, batch), (ours, peers[name]), errors), seconds=seconds
        )
        both = min(map(len, errors))
        ours_mse, peer_mse = (float(np.mean(side[:both])) for side in errors)
        setting = (fleet.network.name, len(fleet.pmus), task, batch, outliers)
        timing = (ours_ms, name, peer_ms, peer_ms / ours_ms)
        yield Row(*setting, *timing, ours_mse, peer_mse, ours_mb)


def bench_gat(fleet: Fleet, device: str, seconds: float) -> Iterator[Row]:
    """The time does not depend on training, so it is measured on grids that have no model too."""
    from gridtwin.benchmarks.gat import GatForms

    GatForms(fleet, device, 1).fast()()
    ours_mb = _peak_mb(lambda: GatForms(fleet, device, 1).fast()())
    for batch in (1, _batch(fleet, device)):
        forms = GatForms(fleet, device, batch)
        fast, plain = forms.fast(), forms.plain()
        difference = float(np.abs(fast() - plain()).max())
        times = _in_turns(partial(_timed, fast), partial(_timed, plain), seconds=seconds)
        ours_ms, peer_ms = (ms / batch for ms in times)
        setting = (fleet.network.name, len(fleet.pmus), "gat", batch, 0.0)
        timing = (ours_ms, "eager-pyg", peer_ms, peer_ms / ours_ms)
        yield Row(*setting, *timing, ours_mb=ours_mb, difference=difference)


def _batch(fleet: Fleet, device: str) -> int:
    large = len(fleet.network.buses) > LARGE_GRID_BUSES
    return LARGE_GRID_BATCH if large and device == "cpu" else BATCH


def _peak_mb(job: Callable[[], object]) -> float:
    tracemalloc.start()
    try:
        job()
        return tracemalloc.get_traced_memory()[1] / 1e6
    finally:
        tracemalloc.stop()


def _ours(name: str, fleet: Fleet, device: str) -> Solver:
    estimator = load_estimator(name, fleet, EstimatorOptions(device))
    return lambda snapshots: [state.voltage_pu for state in estimator.estimate_batch(snapshots)]


def _one_by_one(solve: Callable[[Snapshot], ComplexArray]) -> Solver:
    return lambda snapshots: [solve(snapshot) for snapshot in snapshots]


def _peer(name: str, fleet: Fleet) -> Solver:
    if name == "robust":
        return _ours(name, fleet, "cpu")
    if name == "scipy":
        return _one_by_one(ScipyPeer(fleet))
    if name == "pandapower":
        if len(fleet.network.buses) > MAX_PANDAPOWER_BUSES:
            raise InputError(f"it is compared up to {MAX_PANDAPOWER_BUSES} buses.")
        from gridtwin.benchmarks.pandapower_wls import PandapowerPeer

        return _one_by_one(PandapowerPeer(fleet))
    if find_spec("power_grid_model") is None:
        raise InputError("it is not installed. Install gridtwin with the extra [bench].")
    from gridtwin.benchmarks.power_grid_model import PowerGridModelPeer

    return PowerGridModelPeer(fleet)


def _scored(
    samples: Sequence[Sample], batch: int, solver: Solver, errors: list[float]
) -> Callable[[], float]:
    """A call that solves the next samples, notes their errors and returns the seconds for each."""

    def call() -> float:
        chosen = [samples[(len(errors) + index) % len(samples)] for index in range(batch)]
        snapshots = [sample.snapshot for sample in chosen]
        started = time.perf_counter()
        voltages = solver(snapshots)
        seconds = time.perf_counter() - started
        errors.extend(map(mean_squared_error, voltages, (one.truth.voltage_pu for one in chosen)))
        return seconds / batch

    return call


def _timed(call: Callable[[], object]) -> float:
    started = time.perf_counter()
    call()
    return time.perf_counter() - started


def _in_turns(*sides: Callable[[], float], seconds: float) -> list[float]:
    """The median milliseconds of each side, over at least three turns."""
    times: list[list[float]] = [[] for _ in sides]
    deadline, turns = time.perf_counter() + seconds, 0
    while turns < 3 or time.perf_counter() < deadline:
        for side, taken in zip(sides, times, strict=True):
            turn_ends = time.perf_counter() + seconds / 10
            taken.append(side())
            while time.perf_counter() < turn_ends:
                taken.append(side())
        turns += 1
    return [1e3 * float(np.median(taken)) for taken in times]
