"""All that the page knows about one run of the stream, in bounded memory."""

import math
from bisect import bisect_right
from collections import OrderedDict, deque
from collections.abc import Sequence

from gridtwin.analytics.pmu_counts import PmuCounts
from gridtwin.arrays import ComplexArray
from gridtwin.dashboard.angles import Reference
from gridtwin.dashboard.moments import Moment, make_moment
from gridtwin.dashboard.throughput import Throughput
from gridtwin.fleet.fleet import Fleet
from gridtwin.phasors.estimates import Estimate, Truth
from gridtwin.phasors.frames import slot_time_ns
from gridtwin.phasors.results import Result

RECENT_S = 60
_RECENT_BYTES = 96 << 20
_TRUTH_BYTES = 32 << 20
_BUS_BYTES, _CHANNEL_BYTES = 130, 16
"""What a moment holds, with three estimators and the truth."""
_KEPT_HZ = (5, 10)
_AT_ONCE = 25
_GAP_S = 3.0


class Monitor:
    """Every result is counted. Only some a second are kept whole, as moments."""

    def __init__(self, fleet: Fleet, reference: Reference, now_s: float) -> None:
        self.pmus = PmuCounts(fleet)
        self.throughput = Throughput(fleet.rate_hz, now_s)
        self.advanced_s = now_s
        """When the newest estimate came."""
        self.latency_ms = 0.0
        self._fleet, self._reference = fleet, reference
        buses = len(fleet.network.buses)
        room = _RECENT_BYTES // (_BUS_BYTES * buses + _CHANNEL_BYTES * len(fleet.channels))
        kept_hz = min(max(room / RECENT_S, _KEPT_HZ[0]), _KEPT_HZ[1])
        self._stride = math.ceil(fleet.rate_hz / kept_hz)
        self.moments: deque[Moment] = deque(
            maxlen=max(min(room, (RECENT_S + 5) * fleet.rate_hz // self._stride), 2)
        )
        self._latest: Estimate | None = None
        self._truths: OrderedDict[int, ComplexArray] = OrderedDict()
        self._truths_kept = min(_TRUTH_BYTES // (16 * buses), 10 * fleet.rate_hz) + 1

    def add_truth(self, truth: Truth) -> None:
        self._truths[truth.slot] = truth.voltage_pu
        if len(self._truths) > self._truths_kept:
            self._truths.popitem(last=False)
        # Topics keep no order between them, so the truth may also come just after its estimate.
        if self._latest and truth.slot <= self._latest.snapshot.slot:
            for index in range(-1, -min(len(self.moments), _KEPT_HZ[1]) - 1, -1):
                if self.moments[index].estimate.snapshot.slot == truth.slot:
                    self.moments[index] = self._moment(self.moments[index].estimate)

    def add(self, results: Sequence[Result], now_s: float) -> None:
        frames = self.pmus.frames
        self.pmus.add(results)
        self.throughput.add(results, self.pmus.frames - frames, now_s)
        estimated = [(result.estimate, result) for result in results if result.estimate]
        if not estimated:
            return
        estimated.sort(key=lambda pair: pair[0].snapshot.slot)
        newest, result = estimated[-1]
        if self._latest is None or newest.snapshot.slot > self._latest.snapshot.slot:
            self._latest, self.advanced_s, self.latency_ms = newest, now_s, result.latency_ms
        self._keep([estimate for estimate, _ in estimated])

    def has_restarted(self, results: Sequence[Result], now_s: float) -> bool:
        """Whether the run has stood still and now comes again from earlier, as a replay may."""
        slots = [result.estimate.snapshot.slot for result in results if result.estimate]
        if self._latest is None or not slots or now_s - self.advanced_s <= _GAP_S:
            return False
        return max(slots) < self._latest.snapshot.slot

    def moment_at(self, time_ns: int, not_before_ns: int = 0) -> Moment | None:
        """The last one up to then, or the next if that is too early. Memory may not reach back."""
        index = bisect_right(self.moments, time_ns, key=lambda moment: moment.time_ns)
        if 0 < index < len(self.moments) and self.moments[index - 1].time_ns < not_before_ns:
            index += 1
        return self.moments[index - 1] if index else None

    def _keep(self, estimates: Sequence[Estimate]) -> None:
        step = self.moments[-1].estimate.snapshot.slot // self._stride if self.moments else -1
        firsts = []
        for estimate in estimates:
            if estimate.snapshot.slot // self._stride > step:
                step = estimate.snapshot.slot // self._stride
                firsts.append(estimate)
        # A replay at full speed brings more than the page could ever show. The newest must stay.
        self.moments.extend(map(self._moment, firsts[:: -1 - len(firsts) // _AT_ONCE][::-1]))

    def _moment(self, estimate: Estimate) -> Moment:
        slot = estimate.snapshot.slot
        time_ns = slot_time_ns(slot, self._fleet.rate_hz)
        return make_moment(time_ns, estimate, self._truths.get(slot), self._reference)
