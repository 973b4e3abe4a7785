"""Scoring estimators on identical snapshots, beside three baselines that are told the truth.

`oracle` is `robust` told which phasors are bad. `constant` answers the mean true state and `case`
the case's own power flow, both turned by whatever angle brings them closest to the truth.
"""

import time
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from gridtwin.arrays import BoolArray, ComplexArray, FloatArray
from gridtwin.benchmarks.baselines import OracleEstimator
from gridtwin.benchmarks.details import Detail, polar_errors
from gridtwin.fleet.fleet import Fleet
from gridtwin.model.classical.wls import WlsEstimator
from gridtwin.model.estimator import Estimator
from gridtwin.model.learning.teaching import LearningEstimator
from gridtwin.phasors.estimates import State, Status
from gridtwin.phasors.frames import MISSING
from gridtwin.simulation.power_flow import Loading, PowerFlow, UnsolvableError
from gridtwin.simulation.samples import Sample

INTERVAL_SIGMAS = 1.96
RESAMPLES = 1000
ORACLE = "oracle"


@dataclass(frozen=True)
class Score:
    """Intervals hold 95% of the results over resampled snapshots. NaN means not applicable."""

    estimator: str
    mse: float
    """Against the true state, over the buses that have a value."""
    mse_interval: tuple[float, float]
    oracle_ratio: float
    oracle_ratio_interval: tuple[float, float]
    answered: float
    """The share of the buses that have a value."""
    precision: float
    recall: float
    distrusted: float
    """The share of the phasors."""
    covered_observed: float
    """The share of the observed buses whose true state is within the stated 95% interval."""
    covered_inferred: float
    ms: float
    """The median time for a snapshot."""
    told_wls_ratio: float
    """The RMS error over that of `wls` told which phasors are bad, where both answer."""
    blanked: float
    """The share of the buses which that `wls` answers, and this estimator does not."""
    mse_inferred: float
    """Over the buses that it calls inferred."""
    vm_rmse_pu: float
    va_rmse_deg: float
    false_alarms: float
    """The share of the sound phasors that it distrusted."""


class _Tally:
    def __init__(self) -> None:
        self._errors: list[tuple[float, int]] = []
        self._seconds: list[float] = []
        self._buses = self._phasors = self._bad = self._distrusted = self._caught = 0
        self._stated = np.zeros(len(Status))
        self._covered = np.zeros(len(Status))
        self._beside_told, self._inferred = np.zeros(4), np.zeros(2)
        self._polar, self._accused = np.zeros(2), np.zeros(2)

    def add_voltages(
        self, voltage_pu: ComplexArray, truth_pu: ComplexArray, told_pu: ComplexArray
    ) -> FloatArray:
        error: FloatArray = np.abs(voltage_pu - truth_pu)
        known = np.isfinite(error)
        self._errors.append((float(error[known] @ error[known]) / 2, int(known.sum())))
        self._buses += len(error)
        self._polar += np.square(polar_errors(voltage_pu[known], truth_pu[known])).sum(axis=1)
        told, answered = np.abs(told_pu - truth_pu), np.isfinite(told_pu)
        both = known & answered
        squares = error[both] @ error[both], told[both] @ told[both]
        self._beside_told += (*squares, np.sum(answered & ~known), answered.sum())
        return error

    def add(
        self, state: State, sample: Sample, sound: BoolArray, told_pu: ComplexArray, seconds: float
    ) -> None:
        error = self.add_voltages(state.voltage_pu, sample.truth.voltage_pu, told_pu)
        self._seconds.append(seconds)
        inferred = error[state.status == Status.INFERRED]
        self._inferred += inferred @ inferred / 2, len(inferred)
        self._phasors += int(np.isfinite(sample.snapshot.phasors).sum())
        self._bad += int(sample.bad.sum())
        self._distrusted += len(state.distrusted)
        self._caught += int(sample.bad[state.distrusted].sum())
        self._accused += sound[state.distrusted].sum(), sound.sum()
        if state.sigma_pu is not None:
            inside = error <= INTERVAL_SIGMAS * state.sigma_pu
            self._stated += np.bincount(state.status, minlength=len(Status))
            self._covered += np.bincount(state.status, inside, len(Status))

    def resampled_mse(self) -> FloatArray:
        """The whole sample's first. Every tally draws the same resamples, so ratios are paired."""
        errors, rng = np.array(self._errors), np.random.default_rng(0)
        draws = (rng.integers(len(errors), size=len(errors)) for _ in range(RESAMPLES))
        totals = np.array([errors.sum(axis=0), *(errors[draw].sum(axis=0) for draw in draws)])
        with np.errstate(invalid="ignore"):
            mse: FloatArray = totals[:, 0] / totals[:, 1]
        return mse

    def score(self, name: str, oracle_mse: FloatArray) -> Score:
        mse = self.resampled_mse()
        ratio, answers = mse / oracle_mse, sum(known for _, known in self._errors)
        return Score(
            estimator=name,
            mse=float(mse[0]),
            mse_interval=_interval(mse),
            oracle_ratio=float(ratio[0]),
            oracle_ratio_interval=_interval(ratio),
            answered=_share(answers, self._buses),
            precision=_share(self._caught, self._distrusted),
            recall=_share(self._caught, self._bad),
            distrusted=_share(self._distrusted, self._phasors),
            covered_observed=_share(self._covered[Status.OBSERVED], self._stated[Status.OBSERVED]),
            covered_inferred=_share(self._covered[Status.INFERRED], self._stated[Status.INFERRED]),
            ms=1e3 * float(np.median(self._seconds)) if self._seconds else np.nan,
            told_wls_ratio=_share(*self._beside_told[:2]) ** 0.5,
            blanked=_share(*self._beside_told[2:]),
            mse_inferred=_share(*self._inferred),
            vm_rmse_pu=_share(self._polar[0], answers) ** 0.5,
            va_rmse_deg=_share(self._polar[1], answers) ** 0.5,
            false_alarms=_share(*self._accused),
        )


class Scoring:
    """Runs the estimators on each sample once, and keeps a score for each of its labels."""

    def __init__(
        self, fleet: Fleet, estimators: Mapping[str, Estimator], details: bool = False
    ) -> None:
        self._fleet, self.estimators, self._detailed = fleet, estimators, details
        self.details: dict[tuple[str, str], Detail] = defaultdict(lambda: Detail(fleet))
        """By label and estimator, if they are wanted."""
        self._oracle, self._wls = OracleEstimator(fleet), WlsEstimator(fleet)
        self._tallies: dict[str, dict[str, _Tally]] = defaultdict(lambda: defaultdict(_Tally))
        self._answers: dict[str, list[tuple[ComplexArray, ComplexArray]]] = defaultdict(list)
        """By label: the true state of each sample, and the answer of `wls` when it is told."""

    @property
    def stateful(self) -> list[str]:
        return [name for name, estimator in self.estimators.items() if estimator.stateful]

    def add(self, sample: Sample, labels: Sequence[str] = ("",)) -> None:
        """Without labels, it is only for those that remember."""
        snapshot, truth_pu = sample.snapshot, sample.truth.voltage_pu
        for estimator in self.estimators.values():
            if sample.slow and isinstance(estimator, LearningEstimator):
                estimator.teacher.hear(sample.slow)
            if not labels and estimator.stateful:
                estimator.remember(snapshot)
        if not labels:
            return
        misleading = sample.bad | sample.unexplained(self._fleet)
        sound = replace(snapshot, phasors=np.where(misleading, MISSING, snapshot.phasors))
        told_pu, healthy = self._wls.estimate(sound).voltage_pu, np.isfinite(sound.phasors)
        for name, estimator in self.estimators.items():
            started = time.perf_counter()
            state = estimator.estimate(snapshot)
            seconds = time.perf_counter() - started
            for label in labels:
                self._tallies[label][name].add(state, sample, healthy, told_pu, seconds)
                if self._detailed:
                    self.details[label, name].add(state.voltage_pu, sample, healthy)
        oracle_pu = self._oracle.estimate(sound).voltage_pu
        for label in labels:
            self._tallies[label][ORACLE].add_voltages(oracle_pu, truth_pu, told_pu)
            self._answers[label].append((truth_pu, told_pu))

    def snapshots(self, label: str) -> int:
        return len(self._answers[label])

    def scores(self, label: str = "") -> list[Score]:
        """The estimators' scores in their order, then the baselines'."""
        tallies, answers = dict(self._tallies[label]), self._answers[label]
        fixed = {"constant": np.mean([_turned_to(v, answers[0][0]) for v, _ in answers], axis=0)}
        with suppress(UnsolvableError):
            fixed["case"] = PowerFlow(self._fleet.network).solve(Loading())
        for name, answer in fixed.items():
            tallies[name] = _Tally()
            for truth_pu, told_pu in answers:
                tallies[name].add_voltages(_turned_to(answer, truth_pu), truth_pu, told_pu)
        oracle_mse = tallies[ORACLE].resampled_mse()
        return [tally.score(name, oracle_mse) for name, tally in tallies.items()]


def score_estimators(
    fleet: Fleet, estimators: Mapping[str, Estimator], samples: Iterable[Sample]
) -> list[Score]:
    scoring = Scoring(fleet, estimators)
    for sample in samples:
        scoring.add(sample)
    return scoring.scores()


def _turned_to(voltage_pu: ComplexArray, target_pu: ComplexArray) -> ComplexArray:
    return voltage_pu * complex(np.exp(1j * np.angle(np.vdot(voltage_pu, target_pu))))


def _interval(resampled: FloatArray) -> tuple[float, float]:
    low, high = np.quantile(resampled[1:], (0.025, 0.975))
    return float(low), float(high)


def _share(part: float, whole: float) -> float:
    return float(part / whole) if whole else np.nan
