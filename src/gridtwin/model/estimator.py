"""The one interface of all estimators, built in or a user's own."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from gridtwin.arrays import IntArray
from gridtwin.fleet.fleet import Fleet
from gridtwin.phasors.estimates import State, Status
from gridtwin.phasors.frames import MISSING, Snapshot


@dataclass(frozen=True)
class EstimatorOptions:
    device: str = "auto"
    """'auto', 'cpu' or 'cuda'. Estimators without a network ignore it."""
    model: Path | None = None
    """Weights to use instead of the shipped ones."""


class Estimator(ABC):
    """Turns snapshots of one fleet into states. An instance serves one thread."""

    stateful: bool = False
    """True if answers depend on earlier snapshots, which then arrive in time order."""

    def __init__(self, fleet: Fleet, options: EstimatorOptions | None = None) -> None:
        self.fleet = fleet
        self.options = options or EstimatorOptions()

    @abstractmethod
    def estimate(self, snapshot: Snapshot) -> State:
        """Estimate every bus. Any or all of the phasors may be missing."""

    def estimate_batch(self, snapshots: Sequence[Snapshot]) -> list[State]:
        """Estimate a backlog. Override this where a batch is cheaper than its parts."""
        return [self.estimate(snapshot) for snapshot in snapshots]

    def remember(self, snapshot: Snapshot) -> None:
        """For a stateful estimator: take in a snapshot whose state nobody wants."""
        self.estimate(snapshot)


def no_state(fleet: Fleet, distrusted: IntArray) -> State:
    """The answer to a snapshot that determines nothing."""
    size = len(fleet.network.buses)
    status = np.full(size, Status.UNOBSERVABLE, np.uint8)
    return State(np.full(size, MISSING), status, distrusted=distrusted)
