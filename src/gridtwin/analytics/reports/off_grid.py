"""The report of a recording that has no grid: oscillations, dips and the frequency."""

import itertools
from collections import deque
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from gridtwin.analytics.centre import common_angles
from gridtwin.analytics.detector import Finding
from gridtwin.analytics.detectors.frequency import FrequencyLimit, nominal_hz
from gridtwin.analytics.ledger import Ledger
from gridtwin.analytics.oscillations.history import History, Place, Terminals
from gridtwin.analytics.oscillations.tracker import Tracker
from gridtwin.analytics.reports.report import Report, Trace, latest
from gridtwin.analytics.settings import WatchSettings
from gridtwin.arrays import FloatArray
from gridtwin.errors import InputError
from gridtwin.formats.series import Series
from gridtwin.phasors.events import GridEvent

DIP = 0.05
LEAST_SWING = 0.002
"""Of a typical terminal's apparent power."""
_JUMP = 10.0
_USUAL_TICKS = 50
_NOTE = (
    "Without a grid, only oscillations, voltage dips and the frequency are judged. Currents are "
    "taken to flow out of each terminal's substation."
)


def report_off_grid(subject: str, series: Series, settings: WatchSettings) -> Report:
    named, (currents, beside, scale) = series.named, series.terminals()
    rows = np.flatnonzero([not one.is_current for one in named])
    opening = np.array([one[2] for one in itertools.islice(series.ticks(), _USUAL_TICKS)])
    if not (len(opening) and np.isfinite(opening[:, rows]).any()):
        raise InputError(f"{subject} holds no voltage. Without a grid, a report needs one.")
    typical = _median(np.abs(opening))
    apparent = np.nan_to_num(typical[currents] * typical[beside] * scale)
    flows = [Place(named[row].label) for row in currents]
    least_mw = LEAST_SWING * float(np.median(apparent[apparent > 0])) if apparent.any() else 1.0
    terminals = Terminals(
        flows, [Place(named[row].label) for row in rows], flows, least_mw, two_sided=True
    )
    tracker = Tracker(History(terminals, series.tick_s), settings.min_damping_ratio)
    limit = FrequencyLimit(settings.frequency_band_hz, max(round(0.7 / series.tick_s), 3))
    dips, ledger = _Dips([named[row].label for row in rows], typical[rows]), Ledger()
    voltage, frequency = Trace("Voltages (share of the first)"), Trace("Frequency (Hz)")
    reference, moves = opening[0].copy(), deque[FloatArray](maxlen=_USUAL_TICKS)
    events: list[GridEvent] = []
    first_ns, disturbed_ns, before = next(iter(series.ticks()))[1], 0, None
    for index, time_ns, phasors, least, frequency_hz in series.ticks():
        turn = np.exp(-1j * np.nan_to_num(common_angles(phasors[None], reference, rows)[0]))
        reference = np.where(np.isnan(reference), phasors * turn, reference)
        power = phasors[beside] * phasors[currents].conj() * scale
        tracker.history.add(
            index, time_ns, power.real, phasors[rows] * turn, (power, phasors[beside])
        )
        findings = list(dips.check(least[rows], np.abs(phasors[rows]), time_ns))
        move = np.abs(power - (power if before is None else before))
        usual = np.fmax.reduce(moves) if len(moves) >= 5 else np.inf
        if findings or (move > np.fmax(_JUMP / 2 * usual, _JUMP * least_mw)).any():
            disturbed_ns = time_ns
        moves.append(move)
        findings += limit.check(frequency_hz, nominal_hz(settings, frequency_hz), time_ns)
        events += ledger.update([*findings, *tracker.check(disturbed_ns)], time_ns, warm=True)
        shares, before = (least[rows] / typical[rows], np.abs(phasors[rows]) / typical[rows]), power
        voltage.add(time_ns, np.fmin.reduce(shares[0]), np.fmax.reduce(shares[1]))
        frequency.add(time_ns, frequency_hz, frequency_hz)
    held = [one for one in findings if one.end_ns is None]
    events += ledger.update([*held, *tracker.finish()], time_ns, warm=True) + ledger.flush()
    traces = [voltage, frequency]
    return Report(subject, first_ns, time_ns, latest(events), tracker.modes, [], [_NOTE], traces)


class _Dips:
    """Voltages that fall below what they were over the last seconds. Those together are one."""

    def __init__(self, labels: list[str], usual: FloatArray) -> None:
        self._labels, self._usual = labels, usual.copy()
        self._finding: Finding | None = None

    def check(self, least: FloatArray, mean: FloatArray, time_ns: int) -> Iterator[Finding]:
        depth, before = np.nan_to_num(1 - least / self._usual), self._finding
        row = int(depth.argmax())
        self._usual = np.where(np.isnan(self._usual), mean, self._usual)
        self._usual += np.nan_to_num(mean - self._usual) / (_USUAL_TICKS * (10 if before else 1))
        if depth[row] > (before.values["depth"] if before else DIP):
            text = f"The voltage dipped by {depth[row]:.0%} at {self._labels[row]}."
            self._finding = Finding("voltage_dip", text, values={"depth": depth[row]})
        if before and depth[row] < DIP / 2:
            self._finding = None
            yield replace(before, end_ns=time_ns)
        elif self._finding:
            yield self._finding


def _median(values: FloatArray) -> FloatArray:
    """Of each column, without its gaps; NaN for one that is all gap."""
    empty = np.isnan(values).all(axis=0)
    return np.where(empty, np.nan, np.nanmedian(np.where(empty, 0, values), axis=0))
