"""The report of snapshots on a grid: each is estimated and watched, as in the live twin."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from gridtwin.analytics.flows import flows
from gridtwin.analytics.limits import limits_of
from gridtwin.analytics.reports.report import Report, Trace, latest
from gridtwin.analytics.settings import WatchSettings
from gridtwin.analytics.watcher import Watcher
from gridtwin.analytics.what_if import worst_outages
from gridtwin.analytics.words import branch_place
from gridtwin.arrays import ComplexArray, IntArray
from gridtwin.errors import GridtwinError, InputError
from gridtwin.grid.network import Network
from gridtwin.model.panel import Panel
from gridtwin.phasors.events import GridEvent
from gridtwin.phasors.frames import Snapshot, slot_time_ns


def following(watcher: Watcher, snapshot: Snapshot) -> Snapshot:
    """With the branches open that the watcher has found so."""
    if len(found := watcher.open_branches):
        return replace(snapshot, open_branches=np.union1d(snapshot.open_branches, found))
    return snapshot


def report_on_grid(
    subject: str, panel: Panel, snapshots: Iterable[Snapshot], settings: WatchSettings
) -> Report:
    fleet, network = panel.fleet, panel.fleet.best_network
    watcher, rating_mva = Watcher(fleet, settings), limits_of(network, settings).rating_mva
    voltage, frequency = Trace("Voltages (pu)"), Trace("Frequency (Hz)")
    loading, rated = Trace("Highest loading (%)"), np.isfinite(rating_mva).any()
    events: list[GridEvent] = []
    first_ns, estimate = None, None
    for snapshot in snapshots:
        (estimate,) = panel.estimate([following(watcher, snapshot)])
        events += watcher.add_estimate(estimate)
        time_ns, state = slot_time_ns(snapshot.slot, fleet.rate_hz), estimate.main.voltage_pu
        first_ns = time_ns if first_ns is None else first_ns
        voltage.add(time_ns, np.fmin.reduce(np.abs(state)), np.fmax.reduce(np.abs(state)))
        frequency.add(time_ns, snapshot.frequency_hz, snapshot.frequency_hz)
        if rated:
            found = flows(network, state, estimate.snapshot.open_branches, rating_mva)
            loading.add(time_ns, *[100 * np.fmax.reduce(found.loading)] * 2)
    if first_ns is None or estimate is None:
        raise GridtwinError("No frame of this fleet came. `gridtwin inspect` shows what is sent.")
    events += watcher.finish()
    outages, notes = outages_of(network, state, estimate.snapshot.open_branches, settings)
    traces = [voltage, frequency, loading]
    return Report(subject, first_ns, time_ns, latest(events), watcher.modes, outages, notes, traces)


def outages_of(
    network: Network, voltage_pu: ComplexArray, open_branches: IntArray, settings: WatchSettings
) -> tuple[list[dict[str, Any]], list[str]]:
    """The worst ones, or else a note on why there are none."""
    try:
        worst = worst_outages(network, voltage_pu, open_branches, settings)
    except InputError as error:
        return [], [f"Outages were not studied. {error}"]
    return [
        {**branch_place(network, one.branch), "text": one.text, "severity": one.severity}
        for one in worst
    ], []
