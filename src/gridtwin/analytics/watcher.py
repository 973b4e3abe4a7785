"""All detectors of one run: results in, events out. It does no I/O and reads no clock."""

import logging
from collections.abc import Callable, Iterable, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from gridtwin.analytics.causes.region import Beliefs
from gridtwin.analytics.causes.suspects import Kind
from gridtwin.analytics.detector import Detector, Finding
from gridtwin.analytics.detectors.frequency import Frequency
from gridtwin.analytics.detectors.generators import Generators
from gridtwin.analytics.detectors.islands import Islands
from gridtwin.analytics.detectors.lines import Breakers, Lines
from gridtwin.analytics.detectors.loads import Loads
from gridtwin.analytics.detectors.oscillations import Oscillations
from gridtwin.analytics.detectors.overloads import Overloads
from gridtwin.analytics.detectors.short_circuits import ShortCircuits
from gridtwin.analytics.detectors.silent_pmus import SilentPmus
from gridtwin.analytics.detectors.unobserved import Unobserved
from gridtwin.analytics.detectors.voltage_limits import VoltageLimits
from gridtwin.analytics.detectors.wrong_pmus import WrongPmus
from gridtwin.analytics.ledger import Ledger
from gridtwin.analytics.limits import limits_of
from gridtwin.analytics.oscillations.modes import Mode
from gridtwin.analytics.scene import Scene, SceneDetector
from gridtwin.analytics.settings import WatchSettings
from gridtwin.analytics.steps import StepFinder
from gridtwin.analytics.ticks import Tick, Ticker
from gridtwin.arrays import IntArray
from gridtwin.errors import InputError
from gridtwin.fleet.calibration import Calibration
from gridtwin.fleet.fleet import Fleet
from gridtwin.phasors.estimates import Estimate
from gridtwin.phasors.events import GridEvent, checked_event, event_id
from gridtwin.phasors.frames import NANOSECONDS, slot_time_ns
from gridtwin.phasors.results import Result
from gridtwin.plugins import load_class

DISTURBED_S = 3.0
FAILED = "detector_failed"
_BLOWS = {*ShortCircuits.kinds, *Islands.kinds, *Lines.kinds, *Generators.kinds, *Loads.kinds}
_RECOVERED_S = 10.0
_log = logging.getLogger(__name__)


class _Steps(SceneDetector):
    """Looks for a step and its causes, for the detectors after it."""

    kinds = ()

    def check(self, tick: Tick) -> tuple[()]:
        scene = self.scene
        scene.step, scene.causes = None, ()
        if not scene.faulted and (step := scene.steps.add(tick)):
            scene.step, scene.causes = step, scene.explain(step)
            blamed = scene.caused(Kind.PMU, Kind.CHANNEL)
            if len(blamed) < max(len(scene.causes), 1) or scene.switched:
                scene.disturbed_ns = max(scene.disturbed_ns, step.start_ns)
            soon_ns = step.start_ns + round(2 * scene.tick_s * NANOSECONDS)
            scene.switched = {row: at for row, at in scene.switched.items() if at > soon_ns}
        return ()


_BUILT_IN = (
    *(Breakers, ShortCircuits, _Steps, WrongPmus, Islands, Lines, Generators, Loads),
    *(VoltageLimits, Overloads, Frequency, SilentPmus, Unobserved, Oscillations),
)
"""In the order in which they run: each may read what those before it have put into the scene."""


@dataclass(eq=False)
class _Seat:
    name: str
    check: Callable[[Any], Iterable[Finding]]
    ledger: Ledger
    warm_s: float
    failure: GridEvent | None = None
    failed_ns: int = 0


class Watcher:
    def __init__(
        self, fleet: Fleet, settings: WatchSettings | None = None, holding: Sequence[GridEvent] = ()
    ) -> None:
        """`holding` are the events that were still open before a restart."""
        settings, network = settings or WatchSettings(), fleet.network
        self._fleet, self._ticker = fleet, Ticker(fleet)
        steps = StepFinder(fleet, self._ticker.tick_s, self._ticker.rows_a_tick)
        self._scene = scene = Scene(
            fleet,
            fleet,
            settings,
            limits_of(network, settings),
            self._ticker.tick_s,
            steps,
            Beliefs.at_first(fleet),
            np.zeros(len(network.branches), np.bool_),
            np.zeros(len(network.branches), np.bool_),
            np.zeros(len(network.buses), np.bool_),
            nominal_hz=settings.nominal_hz or 60.0,
        )
        holding = [event for event in holding if event.end_ns is None]
        self._built_in: list[_Seat] = []
        for made in _BUILT_IN:
            own = [event for event in holding if event.kind in made.kinds]
            detector = made(scene, own)
            self._built_in.append(_Seat(made.__name__, detector.check, Ledger(0, own), made.warm_s))
            if isinstance(detector, SilentPmus):
                self._silence = detector, self._built_in[-1]
            elif isinstance(detector, Oscillations):
                self._swings = detector.tracker, self._built_in[-1]
        self._users = [_users_seat(name, fleet) for name in settings.detectors]
        taken = {kind for made in _BUILT_IN for kind in made.kinds} | {"operator"}
        self._orphans = {event.id: event for event in holding if event.kind not in taken}
        """Of users' detectors, which begin afresh."""
        self._first_ns: int | None = None
        self._now_ns = 0

    @property
    def open_branches(self) -> IntArray:
        """Rows of the branches found open although no breaker says so."""
        return self._scene.found_open.nonzero()[0]

    @property
    def disturbed(self) -> bool:
        """Whether the grid has just jumped, is faulted or split, or oscillates."""
        scene = self._scene
        recent = self._now_ns - scene.disturbed_ns < DISTURBED_S * NANOSECONDS
        return recent or scene.swinging or bool(np.count_nonzero(scene.in_cut))

    @property
    def modes(self) -> list[Mode]:
        return self._swings[0].modes

    def use(self, calibration: Calibration | None) -> None:
        """Judge flows by the case as this corrects it. Steps need no such help."""
        if calibration is not self._scene.calibrated.calibration:
            self._scene.calibrated = replace(self._fleet, calibration=calibration)

    def add(self, result: Result) -> list[GridEvent]:
        """Results come in slot order. Returns the events that began, changed or ended."""
        self._silence[0].receive(result.receipt)
        return self.add_estimate(result.estimate) if result.estimate else []

    def add_estimate(self, estimate: Estimate) -> list[GridEvent]:
        """For a caller that has no receipts."""
        time_ns = slot_time_ns(estimate.snapshot.slot, self._fleet.rate_hz)
        if self._first_ns is not None and time_ns <= self._now_ns:
            return []
        news, self._now_ns = [], time_ns
        if self._first_ns is None:
            self._first_ns = time_ns
            orphans = self._orphans.values()
            news += [replace(one, end_ns=max(time_ns, one.start_ns)) for one in orphans]
        for tick in self._ticker.add(estimate):
            news += self._judge(tick)
        for seat in self._users:
            news += self._run(seat, estimate, time_ns)
        return news

    def pass_time(self, now_ns: int) -> list[GridEvent]:
        """Call it often, with any one clock, so that the silence of all PMUs is noticed."""
        detector, seat = self._silence
        findings = detector.pass_time(now_ns)
        return [] if findings is None else seat.ledger.update(findings, self._now_ns, warm=False)

    def finish(self) -> list[GridEvent]:
        """The last words on each event. What still holds keeps no end."""
        news = [event for tick in self._ticker.flush() for event in self._judge(tick)]
        tracker, swings = self._swings
        news += swings.ledger.update(tracker.finish(), self._now_ns, warm=False)
        return news + [one for seat in self._built_in + self._users for one in seat.ledger.flush()]

    def _judge(self, tick: Tick) -> list[GridEvent]:
        news = [event for seat in self._built_in for event in self._run(seat, tick, tick.start_ns)]
        struck_ns = (one.end_ns or one.start_ns for one in news if one.kind in _BLOWS)
        self._scene.struck_ns = max(struck_ns, default=self._scene.struck_ns)
        return news

    def _run(self, seat: _Seat, seen: Tick | Estimate, time_ns: int) -> list[GridEvent]:
        """A detector that raises becomes an event itself, and is tried again."""
        try:
            findings = list(seat.check(seen))
        except Exception as error:
            seat.failed_ns = time_ns
            if seat.failure:
                return []
            _log.exception("Detector %s failed.", seat.name)
            text = f"Detector {seat.name} fails with {type(error).__name__}: {error!s:.300}"
            name = event_id(FAILED, time_ns, seat.name)
            seat.failure = GridEvent(name, FAILED, "warning", time_ns, None, text)
            return [seat.failure]
        warm = time_ns - (self._first_ns or 0) >= seat.warm_s * NANOSECONDS
        news = seat.ledger.update(findings, time_ns, warm)
        if seat.failure and time_ns - seat.failed_ns > _RECOVERED_S * NANOSECONDS:
            news.append(replace(seat.failure, end_ns=seat.failed_ns))
            seat.failure = None
        return news


def _users_seat(name: str, fleet: Fleet) -> _Seat:
    made = load_class(name, Detector)  # type: ignore[type-abstract]
    try:
        detector = made(fleet)
    except Exception as error:
        raise InputError(f"Detector {name} cannot start: {error!r}.") from error

    def check(estimate: Estimate) -> list[Finding]:
        return [_vouched(finding) for finding in detector.check(estimate) or ()]

    return _Seat(name, check, Ledger(detector.lasts_s), 0)


def _vouched(finding: Finding) -> Finding:
    """With Python's own numbers, and nothing that a store or a reader would refuse."""
    if not isinstance(finding, Finding):
        raise TypeError(f"it gave a {type(finding).__name__}, not a gridtwin.Finding")
    fields = {
        name: getattr(one, "tolist", lambda one=one: one)() for name, one in asdict(finding).items()
    }
    values = {name: float(one) for name, one in finding.values.items() if np.isfinite(one)}
    extra = {"id": "-", "start_ns": fields["start_ns"] or 0, "values": values}
    event = checked_event(fields | extra | {"buses": [int(bus) for bus in finding.buses]})
    return Finding(
        **{name: getattr(event, name) for name in fields} | {"start_ns": fields["start_ns"]}
    )
