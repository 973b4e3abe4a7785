"""A user's own estimator, held to the rules that stores and pages rely on."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from gridtwin.arrays import IntArray
from gridtwin.errors import InputError
from gridtwin.model.estimator import Estimator
from gridtwin.phasors.estimates import State, Status
from gridtwin.phasors.frames import MISSING, Snapshot


class CustomEstimator(Estimator):
    """Gives the user's class copies to work on, and checks what it returns."""

    def __init__(self, name: str, inner: Estimator) -> None:
        super().__init__(inner.fleet, inner.options)
        self._name, self._inner = name, inner
        self.stateful = inner.stateful

    def estimate(self, snapshot: Snapshot) -> State:
        return self.estimate_batch([snapshot])[0]

    def estimate_batch(self, snapshots: Sequence[Snapshot]) -> list[State]:
        copies = [replace(snapshot, phasors=snapshot.phasors.copy()) for snapshot in snapshots]
        states = [self._checked(state) for state in self._inner.estimate_batch(copies)]
        if len(states) != len(snapshots):
            raise self._wrong(f"{len(states)} states for {len(snapshots)} snapshots")
        return states

    def _checked(self, state: object) -> State:
        if not isinstance(state, State):
            raise self._wrong(f"a {type(state).__name__}, not a gridtwin.State")
        network, channels = self.fleet.network, len(self.fleet.channels)
        for field in ("voltage_pu", "status", "sigma_pu"):
            values = getattr(state, field)
            optional = field == "sigma_pu" and values is None
            if not optional and np.shape(values) != (len(network.buses),):
                raise self._wrong(
                    f"{field} of shape {np.shape(values)}. "
                    f"It must have one entry for each of the {len(network.buses)} buses"
                )
        if not np.isin(state.status, list(Status)).all():
            raise self._wrong("a status that is none of gridtwin.Status")
        blank = ~np.isfinite(state.voltage_pu) | np.equal(state.status, Status.UNOBSERVABLE)
        return State(
            np.where(blank, MISSING, state.voltage_pu),
            np.where(blank, Status.UNOBSERVABLE, state.status).astype(np.uint8),
            None if state.sigma_pu is None else np.where(blank, np.nan, state.sigma_pu),
            self._rows(state, "distrusted", channels),
            self._rows(state, "critical", channels),
            self._rows(state, "suspect_branches", len(network.branches)),
        )

    def _rows(self, state: State, field: str, count: int) -> IntArray:
        rows = np.asarray(getattr(state, field))
        if rows.size and not (rows.dtype.kind in "iu" and rows.min() >= 0 and rows.max() < count):
            raise self._wrong(f"{field} that are not row numbers from 0 to {count - 1}")
        return np.unique(rows).astype(np.int64)

    def _wrong(self, what: str) -> InputError:
        return InputError(f"Estimator {self._name} returned {what}.")
