"""Estimating snapshots that are all in hand, into tables."""

import itertools
import logging
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from gridtwin.arrays import FloatArray
from gridtwin.formats.tables.results import Write
from gridtwin.model.panel import Panel
from gridtwin.phasors.estimates import Status, Verdict
from gridtwin.phasors.frames import Snapshot

log = logging.getLogger(__name__)
_BUSES_PER_BATCH = 4096


@dataclass(frozen=True)
class TableSummary:
    estimator: str
    instants: int
    failed_checks: int
    """Instants whose phasors fail the chi-square test; 1% do so by chance."""
    unobservable: int
    """Rows of the output without a value."""
    disputed: int = 0
    """Instants whose phasors do not fail the test, and yet some bus is far from `wls`."""


def estimate_all(
    panel: Panel,
    timed: Iterator[tuple[int, Snapshot]],
    writers: Sequence[Write],
) -> TableSummary:
    """Each snapshot comes with the time, in nanoseconds, under which its results are written."""
    network = panel.fleet.network
    instants = failed = unobservable = disputed = 0
    while batch := list(itertools.islice(timed, max(_BUSES_PER_BATCH // len(network.buses), 1))):
        times_ns, snapshots = zip(*batch, strict=True)
        if not instants:
            _warn_of_units(np.abs(snapshots[0].phasors[panel.fleet.is_voltage]))
        estimates = panel.estimate(snapshots)
        states = [estimate.main for estimate in estimates]
        for write in writers:
            write(np.array(times_ns), estimates)
        instants += len(batch)
        failed += sum(one.check.verdict == Verdict.FAILED for one in estimates)
        disputed += sum(len(one.disputed) > 0 for one in estimates)
        unobservable += sum(int(np.sum(s.status == Status.UNOBSERVABLE)) for s in states)
    return TableSummary(panel.names[0], instants, failed, unobservable, disputed)


def _warn_of_units(vm_pu: FloatArray) -> None:
    vm_pu = vm_pu[vm_pu > 0]
    if len(vm_pu) and not 0.7 < np.median(vm_pu) < 1.4:
        log.warning(
            "The first voltages are about %.3g pu. Are the units right? `gridtwin check` can tell.",
            np.median(vm_pu),
        )
