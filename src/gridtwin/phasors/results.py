"""What the processor publishes: estimates with their receipts, and the records it set aside."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from gridtwin.arrays import BoolArray, FloatArray, IntArray
from gridtwin.phasors.estimates import Estimate
from gridtwin.phasors.wire import Reason


@dataclass(frozen=True, eq=False)
class Receipt:
    """The fate of a partition's frames since its previous receipt.

    Every frame stands in exactly one receipt, so sums over the estimates topic are exact. The
    last receipts of a partition are also all that a worker needs to take it over.
    """

    run: str
    partition: int
    offset: int
    """The last record of the frames partition that had been read."""
    resume_offset: int
    """The first record that belonged to a snapshot still open; else `offset` + 1."""
    publishers: Mapping[int, int]
    """The latest stamp of each live publisher."""
    slot: int | None
    """The slot that was closed. None if the receipt only carries counts."""
    first_arrival_ns: int
    wait_end_ns: int
    """When the wait for missing PMUs ran out; 0 if the slot did not have to wait."""
    arrival_ms: FloatArray
    """For each PMU, how long after the first its frame came; NaN if none was used."""
    late: IntArray
    """The PMU's row for each late frame, of whatever slot. Likewise `duplicate` and `rejected`."""
    duplicate: IntArray
    rejected: IntArray
    reasons: Mapping[Reason, int]
    """Rejected frames by reason. A record too damaged to name its PMUs counts as one."""

    @property
    def used(self) -> BoolArray:
        return np.isfinite(self.arrival_ms)

    @property
    def frames_used(self) -> int:
        return self._arrivals[0]

    @property
    def last_arrival_ns(self) -> int:
        return self._arrivals[1]

    @cached_property
    def _arrivals(self) -> tuple[int, int]:
        # NaN is true, so this is a snapshot whose frames all came together, as most do.
        if not np.count_nonzero(self.arrival_ms):
            return len(self.arrival_ms), self.first_arrival_ns
        known = self.arrival_ms[self.used]
        last_ms = max(known.item(known.argmax()), 0) if len(known) else 0
        return len(known), self.first_arrival_ns + int(last_ms * 1e6)


@dataclass(frozen=True, eq=False)
class Result:
    """One record of the estimates topic."""

    receipt: Receipt
    estimate: Estimate | None
    """None where the receipt only carries counts, or its slot's frames were all rejected."""
    closed_ns: int
    published_ns: int
    """Rises with each result of a partition, and so identifies it."""

    @property
    def latency_ms(self) -> float:
        """From the arrival of the snapshot's last frame, so with any wait for a missing one."""
        return (self.published_ns - self.receipt.last_arrival_ns) / 1e6


@dataclass(frozen=True)
class Rejected:
    """One record of the rejected topic."""

    partition: int
    offset: int
    reason: Reason
    message: str
    pmus: tuple[str, ...]
    record: bytes


@dataclass
class FrameCounts:
    """Running sums over receipts."""

    used: int = 0
    late: int = 0
    duplicate: int = 0
    reasons: Counter[Reason] = field(default_factory=Counter)

    @property
    def rejected(self) -> int:
        return self.reasons.total()

    def add(self, receipt: Receipt) -> None:
        self.used += receipt.frames_used
        self.late += len(receipt.late)
        self.duplicate += len(receipt.duplicate)
        if receipt.reasons:
            self.reasons.update(receipt.reasons)

    def as_dict(self) -> dict[str, int]:
        return {name: getattr(self, name) for name in ("used", "late", "duplicate", "rejected")}
