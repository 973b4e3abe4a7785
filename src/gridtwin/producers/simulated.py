"""The simulated fleet as a source: the simulator's frames, each at the time when it is due.

Due times are counted from the first slot, so the rate cannot drift. After a stall the source
catches up, and its arrivals still carry the times at which they were due.
"""

import heapq
import math
import time
from collections import defaultdict, deque
from collections.abc import Callable, Generator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing
from dataclasses import replace
from itertools import count

from gridtwin.phasors.estimates import Truth
from gridtwin.phasors.frames import NANOSECONDS, Frames, slot_at, slot_time_ns
from gridtwin.producers.delays import LEAST_PATIENCE_NS
from gridtwin.producers.remote import Remote
from gridtwin.producers.source import HEARTBEAT_S, Arrival, Source
from gridtwin.simulation.simulator import Sent, Simulator
from gridtwin.troubles import Troubles

_CHUNK_S, _CHUNK_PHASORS = 0.05, 5000
"""Slots are simulated together up to both of these."""
_AHEAD_S, _AHEAD_S_A_BUS = 0.2, 5e-5
"""Steps are computed this far ahead, on another thread, so that a power flow delays no frame."""
_BURSTS_ABOVE_HZ = 240
"""Beyond any PMU's rate, waking for each slot would cost more than simulating it."""
_BEHIND_NS = NANOSECONDS // 2
_HEARTBEAT_NS = round(HEARTBEAT_S * NANOSECONDS)


class SimulatedFleet:
    """Takes a simulator that starts at slot 0, and dates its run today."""

    def __init__(
        self,
        simulator: Simulator,
        duration_s: float | None = None,
        clock_ns: Callable[[], int] = time.time_ns,
        sleep: Callable[[float], object] = time.sleep,
        wait_ns: int | None = None,
        troubles: Troubles | None = None,
    ) -> None:
        """Given the aligner's wait, it also yields just when that may end for a slot with a gap."""
        self.max_lag_ms = 0.0
        """The most by which a frame has left after it was due."""
        self.remote: Remote | None = None
        """Through which others change the run. Set it before the source is read."""
        self._simulator = simulator
        self._rate_hz = simulator.fleet.rate_hz
        self._slots = None if duration_s is None else max(1, round(duration_s * self._rate_hz))
        self._ahead_s = max(_AHEAD_S, _AHEAD_S_A_BUS * len(simulator.fleet.network.buses))
        self._clock_ns = clock_ns
        self._sleep = sleep
        self._least_sleep_s = HEARTBEAT_S if self._rate_hz > _BURSTS_ABOVE_HZ else 0.0
        self._wait_ns = None if self._least_sleep_s else wait_ns
        self._troubles = troubles or Troubles()

    def arrivals(self) -> Source:
        last_ns = None
        with closing(self._schedule()) as schedule:
            for arrival in schedule:
                last_ns = last_ns or self._clock_ns()
                for beat_ns in range(last_ns + _HEARTBEAT_NS, arrival.time_ns, _HEARTBEAT_NS):
                    self._wait_until(beat_ns)
                    yield Arrival(beat_ns)
                self._wait_until(arrival.time_ns)
                yield arrival
                last_ns = arrival.time_ns

    def _schedule(self) -> Source:
        """Every arrival in time order, without waiting for it."""
        pending: list[tuple[int, int, Arrival]] = []
        order = count()
        first_slot = None
        with closing(self._steps()) as steps:
            for step in steps:
                first_slot = first_slot or self._first_slot()
                if self.remote:
                    self.remote.first_slot = first_slot
                    time_ns = slot_time_ns(first_slot + step.truth.slot, self._rate_hz)
                    self.remote.follow(step.state, time_ns)
                for arrival in self._arrivals_of(step, first_slot):
                    heapq.heappush(pending, (arrival.time_ns, next(order), arrival))
                next_ns = slot_time_ns(first_slot + step.truth.slot + 1, self._rate_hz)
                while pending and pending[0][0] < next_ns:
                    yield heapq.heappop(pending)[2]
        while pending:
            yield heapq.heappop(pending)[2]

    def _first_slot(self) -> int:
        """Soon, and in step with every PMU's stride."""
        cycle = math.lcm(*set(self._simulator.fleet.pmus.stride.tolist()))
        soon = slot_at(self._clock_ns() + round(self._ahead_s * NANOSECONDS), self._rate_hz) + 1
        return soon + -soon % cycle

    def _arrivals_of(self, step: Sent, first_slot: int) -> list[Arrival]:
        truth = Truth(first_slot + step.truth.slot, step.truth.voltage_pu, step.truth.open_branches)
        time_ns = slot_time_ns(truth.slot, self._rate_hz)
        # Frames that arrive within the same millisecond share a record.
        by_delay_ms = defaultdict(list)
        for delivery in step.deliveries:
            sent = delivery.frames
            values = sent.pmus, sent.phasors, sent.frequency_hz, sent.breaker_open
            frames = Frames(first_slot + sent.slot, *values)
            by_delay_ms[int(delivery.delay_s * 1e3)].append(frames)
        first_ms = min(by_delay_ms, default=0)
        arrivals = [
            Arrival(time_ns + ms * 10**6, by_delay_ms[ms], truth if ms == first_ms else None)
            for ms in {first_ms, *by_delay_ms}
        ]
        if step.slow:
            readings = step.slow.model_copy(update={"time_s": time_ns / NANOSECONDS})
            arrivals[0] = replace(arrivals[0], slow=[readings])
        if self._wait_ns and (len(arrivals) > 1 or step.silence):
            ends_ns = LEAST_PATIENCE_NS, 3 * LEAST_PATIENCE_NS, self._wait_ns
            arrivals += [Arrival(time_ns + first_ms * 10**6 + end_ns) for end_ns in ends_ns]
        return arrivals

    def _steps(self) -> Generator[Sent, None, None]:
        channels = len(self._simulator.fleet.channels)
        chunk = math.ceil(min(_CHUNK_S * self._rate_hz, _CHUNK_PHASORS / channels))
        ahead = math.ceil(self._ahead_s * self._rate_hz / chunk)
        coming: deque[Future[list[Sent]]] = deque()
        with ThreadPoolExecutor(1, "simulate") as thread:
            for start in count(0, chunk) if self._slots is None else range(0, self._slots, chunk):
                size = chunk if self._slots is None else min(chunk, self._slots - start)
                coming.append(thread.submit(self._simulate, size))
                if len(coming) > ahead:
                    yield from coming.popleft().result()
            for steps in coming:
                yield from steps.result()

    def _simulate(self, slots: int) -> list[Sent]:
        if self.remote:
            self.remote.serve(self._simulator, self._clock_ns() / NANOSECONDS)
        return self._simulator.send(slots)

    def _wait_until(self, due_ns: int) -> None:
        now_ns = self._clock_ns()
        if now_ns < due_ns:
            self._troubles.clear("behind")
            self._sleep(max((due_ns - now_ns) / NANOSECONDS, self._least_sleep_s))
            return
        self.max_lag_ms = max(self.max_lag_ms, (now_ns - due_ns) / 1e6)
        if now_ns - due_ns > _BEHIND_NS:
            self._troubles.note(
                "behind",
                f"The simulated fleet is {(now_ns - due_ns) / NANOSECONDS:.1f} s behind its "
                f"{self._rate_hz} snapshots a second, because it or what it feeds is too slow. "
                "No slot is skipped. Lower the rate if this lasts.",
            )
