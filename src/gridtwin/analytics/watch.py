"""Putting estimates into words. Only what lasts gets an entry: a fleet loses frames all day."""

from collections import defaultdict
from collections.abc import Hashable, Sequence

import numpy as np

from gridtwin.analytics.health import Health
from gridtwin.analytics.journal import Entry, Journal
from gridtwin.arrays import IntArray
from gridtwin.fleet.fleet import Fleet
from gridtwin.phasors.estimates import Estimate, Status, Verdict
from gridtwin.phasors.frames import NANOSECONDS, slot_time_ns

_WINDOW_NS = NANOSECONDS // 2
_WINDOW_SNAPSHOTS = 3
"""A condition lasts if it holds in most of a window with this much time and so many snapshots."""
_TALLY_NS = 30 * NANOSECONDS
_NAMED = 3


def pmu_words(fleet: Fleet, pmu: int) -> str:
    number, name = fleet.network.buses.number[fleet.pmus.bus[pmu]], fleet.pmus.name[pmu]
    return f"PMU at bus {number}" + ("" if name == f"PMU {number}" else f" ({name})")


class Watch:
    def __init__(self, fleet: Fleet, health: Health, journal: Journal) -> None:
        self._fleet, self._health, self._journal = fleet, health, journal
        self._transformer = fleet.network.is_transformer
        self._start_ns: int | None = None
        self._snapshots = self._failed = self._disputed = 0
        self._suspected = np.zeros(len(fleet.network.branches), np.int64)
        self._suspects: list[int] = []
        self._before = health.counts()
        self._blind_since_ns: int | None = None
        self._brief: list[int] = []
        self._brief_count = self._tallied_ns = 0

    def add(self, estimates: Sequence[Estimate], latest: Estimate) -> None:
        """After the health has counted these estimates. `latest` is the newest of the run."""
        now_ns = slot_time_ns(latest.snapshot.slot, self._fleet.rate_hz)
        self._start_ns = self._start_ns or now_ns
        self._snapshots += len(estimates)
        for estimate in estimates:
            self._failed += estimate.check.verdict == Verdict.FAILED
            self._disputed += len(estimate.disputed) > 0
            if (suspects := estimate.main.suspect_branches).size:
                self._suspected[suspects] += 1
        if now_ns - self._start_ns >= _WINDOW_NS and self._snapshots >= _WINDOW_SNAPSHOTS:
            self._close_window(self._start_ns, now_ns)
        self._branches(latest.snapshot.open_branches, now_ns)
        self._blind(latest, now_ns)
        self._silent(now_ns)

    def _close_window(self, start_ns: int, now_ns: int) -> None:
        before, self._before = self._before, self._health.counts()
        used, distrusted = (now - then for now, then in zip(self._before, before, strict=True))
        lasting = (distrusted >= 2) & (2 * distrusted >= used[self._fleet.channels.pmu])
        self._distrusted(np.flatnonzero(lasting), start_ns, now_ns)
        self._tally(np.where(lasting, 0, distrusted), now_ns)
        failing: dict[Hashable, Entry] = {}
        if 2 * self._failed > self._snapshots:
            failing["check"] = Entry("check", "Chi-square test failing", start_ns)
        if 2 * self._disputed > self._snapshots:
            text = "Estimate far from WLS, although no phasor contradicts another"
            failing["disputed"] = Entry("check", text, start_ns)
        self._journal.hold("check", failing, now_ns)
        self._suspects = np.flatnonzero(2 * self._suspected > self._snapshots).tolist()
        self._suspected[:] = 0
        self._start_ns, self._snapshots, self._failed, self._disputed = now_ns, 0, 0, 0

    def _silent(self, now_ns: int) -> None:
        fleet, entries = self._fleet, dict[Hashable, Entry]()
        for pmu in self._health.silent().tolist():
            text = f"{pmu_words(fleet, pmu)} {self._health.trouble(pmu)}"
            since_ns = slot_time_ns(int(self._health.heard_slot[pmu]), fleet.rate_hz)
            entries["pmu", pmu] = Entry("silent", text, since_ns, int(fleet.pmus.bus[pmu]), (pmu,))
        self._journal.hold("silent", entries, now_ns)

    def _distrusted(self, channels: IntArray, start_ns: int, now_ns: int) -> None:
        fleet, entries = self._fleet, dict[Hashable, Entry]()
        by_pmu = defaultdict(list)
        for channel in channels.tolist():
            by_pmu[int(fleet.channels.pmu[channel])].append(channel)
        for pmu, rows in by_pmu.items():
            what = " and ".join(map(fleet.channel_label, rows))
            if len(rows) > 2:
                what = f"{len(rows)} phasors of the {pmu_words(fleet, pmu)}"
            text = f"{what[0].upper()}{what[1:]} distrusted"
            bus = int(fleet.pmus.bus[pmu])
            entries["phasors", pmu] = Entry("distrusted", text, start_ns, bus, tuple(rows))
        self._journal.hold("distrusted", entries, now_ns)

    def _tally(self, distrusted: IntArray, now_ns: int) -> None:
        """Passing outliers get one line for all, now and then."""
        self._tallied_ns = self._tallied_ns or now_ns
        self._brief_count += int(distrusted.sum())
        self._brief = np.flatnonzero(distrusted)[-1:].tolist() or self._brief
        if self._brief_count and now_ns - self._tallied_ns >= _TALLY_NS:
            text = f"{self._fleet.channel_label(self._brief[0]).capitalize()} distrusted briefly"
            if self._brief_count > 1:
                text += f", and {self._brief_count - 1:,} other passing outliers"
            self._journal.note("note", text, now_ns, int(self._fleet.channels.bus[self._brief[0]]))
            self._brief_count, self._tallied_ns = 0, now_ns

    def _branches(self, reported: IntArray, now_ns: int) -> None:
        network, entries = self._fleet.network, dict[Hashable, Entry]()
        states = dict.fromkeys(self._suspects, "measures as open, unreported,")
        for row, state in (states | dict.fromkeys(reported.tolist(), "open")).items():
            noun = "Transformer" if self._transformer[row] else "Line"
            text = f"{noun} {network.branch_label(row)} {state}"
            entries[state, row] = Entry("open", text, now_ns, int(network.branches.from_bus[row]))
        self._journal.hold("open", entries, now_ns)

    def _blind(self, latest: Estimate, now_ns: int) -> None:
        rows = np.flatnonzero(latest.main.status != Status.OBSERVED)
        self._blind_since_ns = (self._blind_since_ns or now_ns) if rows.size else None
        entries: dict[Hashable, Entry] = {}
        if self._blind_since_ns and now_ns - self._blind_since_ns >= 2 * _WINDOW_NS:
            numbers = ", ".join(map(str, self._fleet.network.buses.number[rows[:_NAMED]]))
            which = f"Bus {numbers}" if rows.size == 1 else f"Buses {numbers}"
            if rows.size > _NAMED:
                which = f"{rows.size:,} buses"
            entries["blind"] = Entry(
                "blind", f"{which} not observed", self._blind_since_ns, int(rows[0])
            )
        self._journal.hold("blind", entries, now_ns)
