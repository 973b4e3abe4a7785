"""The tables that `estimate` writes: states, checks and distrusted phasors."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pyarrow as pa

from gridtwin.arrays import IntArray
from gridtwin.fleet.fleet import Fleet
from gridtwin.formats.tables.output import STATES, TIME, PhasorColumns, TableWriter, state_columns
from gridtwin.grid.network import Network
from gridtwin.phasors.estimates import Estimate

Write = Callable[[IntArray, list[Estimate]], None]
"""Takes some estimates, after their times in Unix nanoseconds."""
_CHECK = {
    "chi_square": pa.float64(),
    "degrees_of_freedom": pa.int64(),
    "threshold": pa.float64(),
    "distance_pu": pa.float64(),
}


@contextmanager
def states_table(
    network: Network, names: Sequence[str], path: Path, resolution_ns: int
) -> Iterator[Write]:
    """With several estimators, a last column tells whose each row is."""
    schema = STATES.append(pa.field("estimator", pa.string())) if len(names) > 1 else STATES

    def write(times_ns: IntArray, estimates: list[Estimate]) -> None:
        states = [estimate.states[name] for estimate in estimates for name in names]
        whose = np.tile(np.repeat(np.arange(len(names)), len(network.buses)), len(estimates))
        columns = state_columns(network, times_ns.repeat(len(names)), states)
        writer.write(columns | {"estimator": pa.array(names).take(whose)})

    with TableWriter(path, schema, resolution_ns) as writer:
        yield write


@contextmanager
def checks_table(path: Path, resolution_ns: int) -> Iterator[Write]:
    def write(times_ns: IntArray, estimates: list[Estimate]) -> None:
        checks = [estimate.check for estimate in estimates]
        values = {name: [getattr(check, name) for check in checks] for name in _CHECK}
        verdicts = [check.verdict.name.lower() for check in checks]
        writer.write({"time": times_ns, "verdict": verdicts, **values})

    schema = pa.schema({"time": TIME, "verdict": pa.string(), **_CHECK})
    with TableWriter(path, schema, resolution_ns) as writer:
        yield write


@contextmanager
def distrusted_table(
    fleet: Fleet, names: Sequence[str], path: Path, resolution_ns: int
) -> Iterator[Write]:
    places, pmus = PhasorColumns(fleet), pa.array(fleet.pmus.name)

    def write(times_ns: IntArray, estimates: list[Estimate]) -> None:
        for time_ns, estimate in zip(times_ns.tolist(), estimates, strict=True):
            for name in names:
                if len(rows := estimate.states[name].distrusted):
                    labels = {"time": [time_ns] * len(rows), "estimator": [name] * len(rows)}
                    read = places.of(rows, estimate.snapshot.phasors[rows])
                    writer.write(labels | read | {"pmu": pmus.take(fleet.channels.pmu[rows])})

    schema = pa.schema({"time": TIME, "estimator": pa.string(), "pmu": pa.string(), **places.types})
    with TableWriter(path, schema, resolution_ns) as writer:
        yield write
