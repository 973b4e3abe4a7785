"""A run's memory: snapshots and slow inputs in, and about once a second a live model out.

No I/O, no clock and no thread. A fit takes long, so it is handed out as a job, for the caller to
run where it likes.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from gridtwin.arrays import FloatArray, IntArray, no_rows
from gridtwin.fleet.calibration import Calibration
from gridtwin.fleet.fleet import Fleet
from gridtwin.model.classical.robust import RobustEstimator, Solved
from gridtwin.model.graph.grading import graded_state
from gridtwin.model.learning.findings import suspect_words, too_little
from gridtwin.model.learning.fitting import MAX_BUSES, Fitted, calibrate_points
from gridtwin.model.learning.memory import Memory
from gridtwin.model.learning.points import Points
from gridtwin.model.learning.recent import RecentState
from gridtwin.model.learning.scada import Scada, scada_label
from gridtwin.model.learning.stretches import Point, Stretches
from gridtwin.phasors.frames import Snapshot
from gridtwin.phasors.live_model import LiveModel, Progress, Recent
from gridtwin.phasors.slow import LearningCommand, SlowRecord

REFIT_S = (3, 300)
"""The time to the next fit is half the time spent learning, within these."""
KEPT_S = 6 * 3600
LASTING_STRETCHES, STEADY_STRETCHES, CHANGED_STRETCHES = 2, 20, 20
"""In a row: until a channel is distrusted, until that calls for a fit, and until a calibration
that most phasors contradict is given up."""
UNEXPLAINED_STRETCHES = 3
"""In a row, that misfit the case or the declared noise, until the first fit."""
MISFIT = 4.0
"""A median chi-square above this, in place of 1.4, shows that the model is wrong."""
MOST_AVERAGING = 5
"""A mean is held to be at most so many times as precise as a frame."""
_NAMED = 20
_AS_DECLARED = "The case and the instruments fit as they are declared."
_REPEATED_S = 600
"""A restart reads some snapshots again. A clock that goes further back has been set."""


Done = tuple[int, Fitted]
"""A fit, and how often the learner had been reset when it began."""
Job = Callable[[], Done]


class Learner:
    def __init__(self, fleet: Fleet, run: str, memory: Memory | None = None) -> None:
        """Another run's memory is taken over only if this run's first phasors bear it out."""
        if memory is None or memory.case != fleet.network.fingerprint:
            memory = Memory(run, "")
        self.found_open = no_rows()
        """Branches that others have found open. They go into the model."""
        self.changes = 0
        """Rises whenever the `memory` has changed in a way that should not be lost."""
        self._fleet, self._run, self._progress = fleet, run, memory.progress
        self._stretches, self._points = Stretches(fleet), Points(fleet, points=memory.points)
        self._robust = RobustEstimator(fleet)
        self._recent = RecentState(self._robust.graph)
        self._scada = Scada(fleet, memory.progress.marked_open if memory.run == run else no_rows())
        self._calibration = memory.calibration
        self._widened: Calibration | None = None
        """The calibration with the noise of now, while that is above the usual."""
        self._on_trial = memory.run != run
        self._doubts = np.zeros(len(fleet.channels), np.int64)
        self._misfits = self._unexplained = self._epoch = 0
        self._disturbed = self._fitting = self._news = False
        self._slot = memory.slot if memory.run == run else None
        self._since = self._fit_at = 0
        self._model = LiveModel(run, 0)

    @property
    def memory(self) -> Memory:
        case, progress = self._fleet.network.fingerprint, self._said()
        return Memory(
            self._run, case, tuple(self._points.held), self._calibration, progress, self._slot
        )

    def hear(self, record: SlowRecord) -> list[str]:
        """Returns why each part of it that cannot be used cannot."""
        if not isinstance(record, LearningCommand):
            return self._scada.hear(record, self._slot)
        if record.action == "reset":
            self._forget()
        else:
            self._progress = replace(self._progress, frozen=record.action == "freeze")
        self._widened = None
        self._changed()
        return []

    def add(self, snapshot: Snapshot, disturbed: bool = False) -> LiveModel | None:
        """In slot order. Returns a new model, if one is due."""
        if (
            self._slot is not None
            and 0 <= self._slot - snapshot.slot < _REPEATED_S * self._fleet.rate_hz
        ):
            return None
        self._slot, marked = snapshot.slot, self._scada.marked_open
        self._scada.advance(snapshot.slot)
        if marked.tolist() != (marked := self._scada.marked_open).tolist():
            self._changed()
        model, opened = self._model, sorted({*marked.tolist(), *self.found_open.tolist()})
        if points := self._stretches.add(snapshot):
            recent, distrusted = (None, no_rows()) if self._disturbed else self._learn(points)
            model, self._disturbed = replace(model, recent=recent, distrusted=distrusted), False
        self._disturbed |= disturbed
        if not (points or self._news) and opened == model.open_branches.tolist():
            return None
        self._news = False
        self._model = replace(
            model,
            revision=snapshot.slot + 1,
            calibration=None if self._on_trial else self._widened or self._calibration,
            open_branches=np.array(opened, np.int64),
            progress=self._said(),
        )
        return self._model

    def job(self) -> Job | None:
        """A fit, if one is due. Give what it returns to `take`, or None if it raises."""
        wanted = bool(self._calibration) or self._unexplained >= UNEXPLAINED_STRETCHES
        wanted |= bool(self._doubts.max() >= STEADY_STRETCHES)
        barred = self._fitting or self._on_trial or self._progress.frozen or not self._points.held
        barred |= bool(self._fleet.calibration) or len(self._fleet.network.buses) > MAX_BUSES
        if barred or not wanted or self._slot is None or self._slot < self._fit_at:
            return None
        self._fitting, self._since = True, self._since or self._slot
        least, most = (seconds * self._fleet.rate_hz for seconds in REFIT_S)
        self._fit_at = self._slot + min(max((self._slot - self._since) // 2, least), most)
        return partial(_fit, self._epoch, self._fleet, list(self._points.held))

    def take(self, done: Done | None) -> None:
        self._fitting = False
        if done is None or done[0] != self._epoch or self._progress.frozen:
            return
        fitted, fleet = done[1], self._fleet
        self._calibration, self._widened = fitted.calibration, None
        state = too_little(fitted) or f"Calibrated on {fitted.points} operating points."
        if fitted.as_declared and fleet.spread is None:
            # Corrections that are all noise would only add to the error.
            noise = fitted.calibration.noise_alone()
            # Parameters that are each unknown can still be seen to be wrong together.
            solved = (self._solve(point, noise) for point in self._points.held[-3:])
            if all(one and _median_chi_square(one) <= MISFIT for one in solved):
                self._calibration, state = noise, f"{_AS_DECLARED} Their noise has been learnt."
        suspects = tuple(suspect_words(fleet, one) for one in fitted.suspects[:_NAMED])
        self._progress = replace(self._progress, state=state, suspects=suspects)
        self._changed()

    def _learn(self, points: list[Point]) -> tuple[Recent | None, IntArray]:
        point, fleet = points[-1], self._fleet
        noisier = self._follow_noise(point)
        solved = self._solve(point, self._widened or self._calibration)
        misfit = solved is None or _median_chi_square(solved) > MISFIT
        self._misfits = (self._misfits + 1) * misfit
        self._unexplained = (self._unexplained + 1) * (misfit or not 0.5 < noisier < 2)
        given_up = self._misfits >= CHANGED_STRETCHES and not self._progress.frozen
        if self._calibration and misfit and (self._on_trial or given_up):
            self._forget()
        elif self._on_trial and not self._calibration:
            self._points = Points(fleet)
        self._on_trial = False
        if not self._progress.frozen:
            for one in points:
                self._points.add(one, stale_slot=point.slot - KEPT_S * fleet.rate_hz)
        if solved is None or misfit:
            self._doubts[:] = 0
            return None, np.flatnonzero(point.frozen)
        state = graded_state(self._robust.graph, *solved)
        doubted = np.isin(np.arange(len(self._doubts)), state.distrusted)
        self._doubts = (self._doubts + 1) * doubted
        values = self._scada.values(point.slot)
        found = self._recent.update(point.slot, solved, state, values)
        doubtful = found.scada_distrusted[:_NAMED]
        labels = map(
            partial(scada_label, fleet.network), values.bus[doubtful], values.branch[doubtful]
        )
        self._progress = replace(
            self._progress, scada_used=found.scada_used, scada_distrusted=tuple(labels)
        )
        return found.recent, np.flatnonzero(point.frozen | (self._doubts >= LASTING_STRETCHES))

    def _follow_noise(self, point: Point) -> float:
        """How much noisier the PMUs are than was known. Unless frozen, the model follows."""
        self._robust.graph.calibrate(self._calibration)
        ratios = point.scatter_pu2[:, 0] / self._noise_pu2(point)[0]
        noisier = float(np.sqrt(np.nanmedian(ratios))) if np.isfinite(ratios).any() else 1.0
        self._widened = None
        if self._calibration and noisier > 1.5 and not self._progress.frozen:
            noise_pu = noisier * self._calibration.noise_pu
            self._widened = replace(self._calibration, noise_pu=noise_pu)
        return noisier

    def _solve(self, point: Point, calibration: Calibration | None) -> Solved | None:
        self._robust.graph.calibrate(calibration)
        frames = np.clip(point.frames, 1, MOST_AVERAGING**2)
        along, across = np.sqrt(self._noise_pu2(point) / frames)
        snapshot = Snapshot(
            point.slot,
            point.phasors,
            point.open_branches,
            sigma_magnitude_pu=along,
            sigma_angle_rad=across / np.maximum(np.abs(point.phasors), along),
            model=LiveModel(self._run, 0, calibration),
        )
        return self._robust.solve(snapshot)

    def _noise_pu2(self, point: Point) -> FloatArray:
        return self._robust.graph.fleet.noise.at(np.abs(point.phasors))

    def _said(self) -> Progress:
        state = self._progress.state
        if self._fleet.calibration:
            state = "Using the calibration that was named."
        elif not self._calibration or self._on_trial:
            state = _AS_DECLARED
            if self._misfits or self._fitting:
                state = "The phasors do not fit the case as it is declared. Calibrating."
        return replace(self._progress, state=state, marked_open=self._scada.marked_open)

    def _forget(self) -> None:
        self._calibration = self._widened = None
        self._points, self._progress = Points(self._fleet), Progress()
        self._recent, self._model = RecentState(self._robust.graph), LiveModel(self._run, 0)
        self._since = self._fit_at = self._misfits = self._unexplained = self._doubts[:] = 0
        self._epoch += 1
        self._changed()

    def _changed(self) -> None:
        self.changes += 1
        self._news = True


def _fit(epoch: int, fleet: Fleet, points: list[Point]) -> Done:
    brief = points[-1].slot - points[0].slot < STEADY_STRETCHES * fleet.rate_hz
    return epoch, calibrate_points(fleet, points, brief=brief)


def _median_chi_square(solved: Solved) -> float:
    """Over the phasors that others check."""
    used = solved.problem.readings.used
    checked = used & (solved.fit.leverage[: len(used)] < 0.9)
    return float(np.median(solved.fit.chi_square[: len(used)][checked])) if checked.any() else 0.0
