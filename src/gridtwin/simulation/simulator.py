"""A simulated fleet, a slot at a time. It has no clock: the same seed gives the same run."""

import math
from dataclasses import dataclass, replace

import numpy as np

from gridtwin.arrays import BoolArray, ComplexArray, IntArray, no_rows
from gridtwin.errors import InputError
from gridtwin.fleet.fleet import Fleet
from gridtwin.phasors.estimates import Truth
from gridtwin.phasors.frames import Frames
from gridtwin.plugins import load_class
from gridtwin.simulation import events
from gridtwin.simulation.instruments.bias import Bias
from gridtwin.simulation.instruments.fault import Fault
from gridtwin.simulation.instruments.links import Delivery, deliver
from gridtwin.simulation.instruments.noise import as_share, draw_noise, draw_outliers, with_errors
from gridtwin.simulation.instruments.reception import Reception
from gridtwin.simulation.instruments.scada import ScadaSystem
from gridtwin.simulation.plants.choice import make_plant
from gridtwin.simulation.plants.plant import GridState
from gridtwin.simulation.power_flow import PowerFlow
from gridtwin.simulation.samples import Sample, visibly_wrong
from gridtwin.simulation.scenario import CustomFault, Scenario
from gridtwin.simulation.timeline import Timeline

FREQUENCY_SIGMA_HZ = 0.001
OUTLIER_DIRECTION = (1 + 1j) / math.sqrt(2)
"""An injected outlier errs in magnitude and in angle alike."""


@dataclass(frozen=True, eq=False)
class Step(Sample):
    """A slot's labelled snapshot, and its frames on their way to the publisher."""

    deliveries: list[Delivery]
    trouble: str | None = None
    """Why the dynamic plant had to start again in this slot, if it had to."""
    frozen: bool = False
    """The steady plant's power flow has no solution, and the grid stands still."""


class Simulator:
    """An instance serves one thread. Without a seed, the scenario's counts."""

    def __init__(
        self, fleet: Fleet, scenario: Scenario, seed: int | None = None, start_slot: int = 0
    ) -> None:
        seed = scenario.seed if seed is None else seed
        if seed < 0:
            raise InputError(f"The seed is {seed}. It must be 0 or more.")
        self.fleet = fleet
        self._scenario = scenario.model_copy(update={"seed": seed})
        self._start_slot, self._step = start_slot, 0
        rngs = np.random.default_rng(seed).spawn(4 + len(scenario.custom))
        grid_rng, self._rng, *custom, bias_rng, scada_rng = rngs
        self.bias = Bias(fleet, scenario.errors, bias_rng)
        """How the true grid and the instruments differ from the case and the fleet."""
        self._real = replace(fleet, network=self.bias.network, calibration=None)
        scan = scenario.scada
        self._scada = ScadaSystem(self.bias.network, scan, scada_rng) if scan else None
        flow = PowerFlow(self.bias.network)
        self._plant = make_plant(flow, scenario, fleet.rate_hz, grid_rng)
        self._timeline = Timeline(fleet, flow, self._plant, self._scenario)
        self._custom = [
            _load_fault(*pair, fleet) for pair in zip(scenario.custom, custom, strict=True)
        ]
        self._reception = Reception(fleet, scenario.links.wait_ms)
        self._in_burst = np.zeros(len(fleet.pmus), bool)
        self._last_phasors: ComplexArray | None = None

    @property
    def scenario(self) -> Scenario:
        """The scenario that repeats this run, with its seed and every event applied so far."""
        return self._scenario.model_copy(update={"events": tuple(self._timeline.events)})

    @property
    def in_force(self) -> list[events.Event]:
        """The events that have started and not ended, each with its place."""
        return [effect.event for effect in self._timeline.effects]

    def apply(self, event: events.Event) -> events.Event:
        """Start an event in the next slot, and return it with its time and place.

        Raises InputError, and the run goes on unchanged, if the event cannot happen.
        """
        self._timeline.advance(self._step)
        return self._timeline.start_now(event, self._step)

    def step(self) -> Step:
        fleet, slot = self.fleet, self._start_slot + self._step
        time_s = self._step / fleet.rate_hz
        self._timeline.advance(self._step)
        self._step += 1
        state = self._plant.advance(time_s)
        exact = self._exact(state) * self.bias.gain(time_s)
        errors, bad = self._errors(exact)
        healthy = with_errors(fleet, exact, state.voltage_pu, errors)
        phasors, slot_shift = self._distorted(time_s, self._falsified(state, healthy))
        if phasors is not healthy:
            bad |= visibly_wrong(fleet, phasors, healthy)
        self._last_phasors = phasors

        due = slot % fleet.pmus.stride == 0
        sending = due & ~self._silent()
        reported = self._reported_open()
        breaker_open = (fleet.channels.branch[:, None] == reported).any(axis=1)
        frequencies = self._rng.normal(0, FREQUENCY_SIGMA_HZ, len(due))
        frequencies += state.frequency_hz[fleet.pmus.bus]
        frames = Frames(slot, np.arange(len(due)), phasors, frequencies, breaker_open)
        deliveries = deliver(fleet, self._scenario.links, frames, sending, slot_shift, self._rng)

        snapshot = self._reception.snapshot(slot, deliveries)
        truth = Truth(slot, state.voltage_pu, self._timeline.open_branches)
        bad &= np.isfinite(snapshot.phasors)
        faults = {"faulted_branches": state.faulted_branches, "faulted_buses": state.faulted_buses}
        slow = (
            self._scada.read(time_s, slot / fleet.rate_hz, truth, reported) if self._scada else None
        )
        return Step(
            snapshot, truth, bad, deliveries, state.trouble, state.frozen, slow=slow, **faults
        )

    def _exact(self, state: GridState) -> ComplexArray:
        fleet, model = self._real, self._real.model
        exact = fleet.measure(state.voltage_pu, self._timeline.open_branches)
        for branch, currents in zip(state.faulted_branches, state.fault_currents_pu, strict=True):
            exact += model.total(np.where(model.branch == branch, currents[model.end], 0))
        # The equipment at a bus feeds its short circuit as well as its branches.
        for bus, current in zip(state.faulted_buses, state.bus_fault_currents_pu, strict=True):
            exact[fleet.is_injection & (fleet.channels.bus == bus)] += current
        return exact

    def _errors(self, exact: ComplexArray) -> tuple[ComplexArray, BoolArray]:
        noise, faults, count = self._scenario.noise, self._scenario.faults, len(self.fleet.channels)
        scale = noise.scale
        for effect in self._timeline.effects:
            if isinstance(effect.event, events.ScaleNoise):
                scale = effect.event.scale
        errors = scale * draw_noise(self._rng, (count,), noise.tails)
        if noise.percent:
            errors = as_share(self.fleet, exact, errors, noise.percent / 100)
        bad = self._rng.random(count) < faults.outliers
        if outliers := np.count_nonzero(bad):
            errors[bad] = draw_outliers(self._rng, int(outliers), faults.outlier_sigmas)
        for effect in self._timeline.effects:
            if isinstance(effect.event, events.Outlier):
                errors[effect.rows] += effect.event.sigmas * OUTLIER_DIRECTION
                bad[effect.rows] = True
        return errors, bad

    def _falsified(self, state: GridState, phasors: ComplexArray) -> ComplexArray:
        """The attacker knows the case and the open branches, and not the case's errors."""
        for effect in self._timeline.effects:
            if isinstance(event := effect.event, events.FalseData):
                change = np.zeros_like(state.voltage_pu)
                factor = event.ratio * np.exp(1j * np.radians(event.angle_deg))
                change[effect.rows] = state.voltage_pu[effect.rows] * (factor - 1)
                phasors = phasors + self.fleet.measure(change, self._timeline.open_branches)
        return phasors

    def _distorted(self, time_s: float, phasors: ComplexArray) -> tuple[ComplexArray, IntArray]:
        """The phasors after the faults of whole PMUs, and how far each PMU's stamps are shifted."""
        fleet = self.fleet
        slot_shift = np.zeros(len(fleet.pmus), np.int64)
        for effect in self._timeline.effects:
            event = effect.event
            if isinstance(event, events.ClockOffset):
                stride = fleet.pmus.stride[effect.rows]
                shift = np.rint(event.offset_ms / 1e3 * fleet.rate_hz / stride) * stride
                slot_shift[effect.rows] = shift
                cycles = self._scenario.frequency.nominal_hz * event.offset_ms / 1e3
                faulty = phasors * np.exp(-2j * np.pi * cycles)
            elif isinstance(event, events.RatioError):
                faulty = phasors * event.ratio
            elif isinstance(event, events.Freeze) and self._last_phasors is not None:
                faulty = self._last_phasors
            else:
                continue
            struck = np.zeros(len(fleet.pmus), bool)
            struck[effect.rows] = True
            phasors = np.where(struck[fleet.channels.pmu], faulty, phasors)
        for fault in self._custom:
            phasors = np.asarray(fault.apply(time_s, phasors.copy()), np.complex128)
            if phasors.shape != (len(fleet.channels),):
                raise InputError(
                    f"Fault {type(fault).__name__} returned an array of shape {phasors.shape}. "
                    f"It must return one phasor for each of the {len(fleet.channels)} channels."
                )
        return phasors, slot_shift

    def _silent(self) -> BoolArray:
        faults = self._scenario.faults
        draws = self._rng.random((2, len(self._in_burst)))
        single, switch = draws[0], draws[1]
        # A two-state chain whose bursts last burst_s on average and fill their share of the time.
        ending = min(1 / (faults.burst_s * self.fleet.rate_hz), 1)
        starting = ending * faults.bursts / max(1 - faults.bursts, 1e-9)
        self._in_burst = np.where(self._in_burst, switch >= ending, switch < starting)
        silent: BoolArray = self._in_burst | (single < faults.dropouts)
        for effect in self._timeline.effects:
            if isinstance(effect.event, events.Silence):
                silent[effect.rows] = True
        return silent

    def _reported_open(self) -> IntArray:
        reported = no_rows()
        for effect in self._timeline.effects:
            event = effect.event
            if isinstance(event, events.Split) or (
                isinstance(event, events.TripLine) and event.reported
            ):
                reported = np.union1d(reported, effect.rows)
        return reported


def _load_fault(custom: CustomFault, rng: np.random.Generator, fleet: Fleet) -> Fault:
    fault_class = load_class(custom.name, Fault)  # type: ignore[type-abstract]
    try:
        return fault_class(fleet, rng, **custom.options)
    except TypeError as error:
        raise InputError(f"Fault {custom.name} does not take its options: {error}.") from error
