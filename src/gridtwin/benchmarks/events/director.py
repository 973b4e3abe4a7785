"""Doing one thing after another to a simulated grid, and writing down what should be said of it."""

import itertools
import logging
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from gridtwin.analytics.flows import flows
from gridtwin.analytics.words import branch_place
from gridtwin.arrays import ComplexArray
from gridtwin.errors import InputError
from gridtwin.fleet.fleet import Fleet
from gridtwin.phasors.frames import NANOSECONDS, slot_time_ns
from gridtwin.simulation import events
from gridtwin.simulation.power_flow import PowerFlow
from gridtwin.simulation.scenario import Scenario
from gridtwin.simulation.simulator import Simulator, Step

START_S = 1_700_000_000
LEAST_MVA = 10.0
"""Of a line or a generator that trips, and of a load that steps by half."""
STEADY = (
    *("reported line", "unreported line", "unmeasured line", "generator", "load", "all loads"),
    *("silence", "clock", "ratio", "freeze", "phasor"),
)
DYNAMIC = ("bus fault", "line fault", "split", *STEADY[:5], "clock")
_WARM_UP_S, _TRIES = 4.0, 20


@dataclass(frozen=True)
class Deed:
    """What was done, as the event that should come of it."""

    name: str
    kind: str
    start_ns: int
    end_ns: int
    bus: int | None = None
    to_bus: int | None = None
    circuit: int | None = None
    buses: tuple[int, ...] = ()


class Director:
    """Each deed lasts `hold_s`, and as long a calm follows it."""

    def __init__(
        self, fleet: Fleet, scenario: Scenario, seed: int, names: Sequence[str], hold_s: float
    ) -> None:
        self._fleet, self._names, self._hold_s = fleet, names, hold_s
        self._simulator = Simulator(fleet, scenario, seed, START_S * fleet.rate_hz)
        self._rng, self._flow = np.random.default_rng([seed, 1]), PowerFlow(fleet.network)
        self._measured = np.isin(np.arange(len(fleet.network.branches)), fleet.channels.branch)
        self._tripped: list[int] = []
        self.deeds: list[Deed] = []

    def play(self, count: int, calm_s: float = 0) -> Iterator[Step]:
        rate_hz, step = self._fleet.rate_hz, self._simulator.step()
        for index, name in enumerate(
            [None, *itertools.islice(itertools.cycle(self._names), count)]
        ):
            if name is not None:
                self._do(name, step)
            # Deeds fall anywhere within a tick.
            span_s = (2 * self._hold_s if index else _WARM_UP_S) + self._rng.uniform(0, 0.2)
            for _ in range(round(span_s * rate_hz)):
                yield (step := self._simulator.step())
        yield from (self._simulator.step() for _ in range(round(calm_s * rate_hz)))

    def _do(self, name: str, last: Step) -> None:
        start_ns = slot_time_ns(last.truth.slot + 1, self._fleet.rate_hz)
        for _ in range(_TRIES):
            if (event := self._draw(name, last.truth.voltage_pu)) is None:
                return
            try:
                event = self._simulator.apply(event)
            except InputError as error:
                logging.getLogger(__name__).debug("Drawing again. %s", error)
            else:
                self.deeds += self._deeds(name, event, start_ns)
                return

    def _draw(self, name: str, voltage_pu: ComplexArray) -> events.Event | None:
        network, rng, hold_s = self._fleet.network, self._rng, self._hold_s
        number, sign = network.buses.number, rng.choice((-1, 1))
        injected = voltage_pu * np.asarray(network.admittance() @ voltage_pu).conj()
        match name:
            case "reported line" | "unreported line" | "unmeasured line" | "line fault":
                return self._on_a_line(name, voltage_pu)
            case "generator":
                output = np.abs(injected + network.buses.load_pu) * network.base_mva
                buses = np.setdiff1d(
                    network.generators.bus[network.generators.in_service], self._flow.slacks
                )
                bus = rng.choice(buses[output[buses] > LEAST_MVA])
                return events.TripGenerator(bus=int(number[bus]), for_s=hold_s)
            case "load":
                bus = rng.choice(
                    number[np.abs(network.buses.load_pu) * network.base_mva > LEAST_MVA]
                )
                return events.LoadStep(bus=int(bus), factor=1 + sign / 2, for_s=hold_s)
            case "all loads":
                return events.LoadStep(factor=1 + sign * rng.uniform(0.04, 0.1), for_s=hold_s)
            case "silence":
                return events.Silence(for_s=hold_s)
            case "clock":
                return events.ClockOffset(offset_ms=sign * rng.uniform(0.1, 1), for_s=hold_s)
            case "ratio":
                return events.RatioError(ratio=1 + sign * rng.uniform(0.05, 0.2), for_s=hold_s)
            case "freeze":
                return events.Freeze(for_s=hold_s)
            case "phasor":
                place = self._fleet.place(int(rng.integers(len(self._fleet.channels)))).cells
                return events.Outlier.model_validate(
                    place | {"sigmas": rng.uniform(30, 200), "for_s": hold_s}
                )
            case "bus fault":
                return events.ShortCircuit(reactance_pu=rng.uniform(0.02, 0.08))
        return events.Split(for_s=hold_s)

    def _on_a_line(self, name: str, voltage_pu: ComplexArray) -> events.Event | None:
        network, rng = self._fleet.network, self._rng
        carrying = np.abs(flows(network, voltage_pu).from_mva) > LEAST_MVA
        rows = rng.permutation(
            np.flatnonzero(carrying & (self._measured != ("unmeasured" in name)))
        )
        fresh = sorted(rows.tolist(), key=self._tripped.count)
        row = next((row for row in fresh if not self._flow.splits(np.array([row]))), None)
        if row is None:
            return None
        self._tripped.append(row)
        place = branch_place(network, row)
        if name == "line fault":
            where = {"position": rng.uniform(0.25, 0.75), "reactance_pu": rng.uniform(0.02, 0.08)}
            return events.ShortCircuit.model_validate(
                {**place, **where, "trip": True, "reclose_s": self._hold_s}
            )
        return events.TripLine(**place, reported=name == "reported line", for_s=self._hold_s)

    def _deeds(self, name: str, event: events.Event, start_ns: int) -> list[Deed]:
        rate_hz = self._fleet.rate_hz
        lasts_ns = max(round((event.for_s or 0) * rate_hz), 1) * NANOSECONDS // rate_hz
        deed = Deed(name, "pmu_wrong", start_ns, start_ns + lasts_ns, getattr(event, "bus", None))
        if isinstance(event, events.LineEvent) and event.to_bus is not None:
            deed = replace(deed, kind="line_open", to_bus=event.to_bus, circuit=event.circuit)
        match event:
            case events.ShortCircuit():
                end_ns = deed.end_ns + round(self._hold_s * NANOSECONDS)
                cleared = replace(deed, name="cleared line", start_ns=deed.end_ns, end_ns=end_ns)
                return [replace(deed, kind="short_circuit")] + [cleared] * event.trip
            case events.LoadStep():
                times_ns = deed.start_ns, deed.end_ns
                return [Deed(name, "load_step", at, at, event.bus) for at in times_ns]
            case events.TripGenerator():
                return [replace(deed, kind="generator_trip")]
            case events.Silence():
                return [replace(deed, kind="pmu_silent")]
            case events.Split():
                return [replace(deed, kind="island", bus=None, buses=tuple(event.buses or ()))]
        return [deed]
