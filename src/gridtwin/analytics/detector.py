"""The one interface of all detectors, built in or a user's own."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

from gridtwin.fleet.fleet import Fleet
from gridtwin.phasors.estimates import Estimate
from gridtwin.phasors.events import Severity


@dataclass(frozen=True)
class Finding:
    """Something that is so now. Findings of one kind at one place are one event, until they stop.

    Buses are the case's numbers.
    """

    kind: str
    """Lower-case letters, digits and _."""
    text: str
    severity: Severity = "warning"
    bus: int | None = None
    to_bus: int | None = None
    circuit: int | None = None
    pmu: str | None = None
    buses: tuple[int, ...] = ()
    values: Mapping[str, float] = field(default_factory=dict)
    start_ns: int | None = None
    """When it began, if that was before it was found."""
    end_ns: int | None = None
    """Ends the event, at this time."""


class Detector(ABC):
    """Reads one run's estimates in time order. An instance serves one thread."""

    lasts_s: float = 0.5
    """A finding must last this long to become an event, and stay away as long to end it."""

    def __init__(self, fleet: Fleet) -> None:
        self.fleet = fleet

    @abstractmethod
    def check(self, estimate: Estimate) -> Iterable[Finding]:
        """All that is so at this instant. Other detectors read the same arrays: change none."""
