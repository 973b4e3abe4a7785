"""A simulated fleet, a slot at a time. It has no clock: the same seed gives the same run."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from gridtwin.arrays import BoolArray, ComplexArray, FloatArray, IntArray, no_rows
from gridtwin.errors import InputError
from gridtwin.fleet.fleet import Fleet
from gridtwin.phasors.estimates import Truth
from gridtwin.phasors.frames import Frames
from gridtwin.phasors.slow import SlowReadings
from gridtwin.plugins import load_class
from gridtwin.simulation import events
from gridtwin.simulation.instruments.bias import Bias
from gridtwin.simulation.instruments.fault import Fault
from gridtwin.simulation.instruments.links import DRAWS, Delivery, deliver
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


class Sent(NamedTuple):
    """A slot before anyone has made a snapshot of it."""

    state: GridState
    truth: Truth
    bad: BoolArray
    deliveries: list[Delivery]
    slow: SlowReadings | None
    silence: bool
    """Some PMU that was due has sent nothing."""


class _Draws(NamedTuple):
    """A row for each slot, but the outliers of all in one."""

    noise: ComplexArray
    bad: BoolArray
    outliers: ComplexArray
    silence: FloatArray
    frequency_hz: FloatArray
    links: FloatArray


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
        (sent,) = self.send(1)
        snapshot, state = self._reception.snapshot(sent.truth.slot, sent.deliveries), sent.state
        return Step(
            snapshot,
            sent.truth,
            sent.bad & np.isfinite(snapshot.phasors),
            sent.deliveries,
            state.trouble,
            state.frozen,
            slow=sent.slow,
            faulted_branches=state.faulted_branches,
            faulted_buses=state.faulted_buses,
        )

    def send(self, slots: int) -> list[Sent]:
        """The next slots for a stream, which makes its own snapshots. They are those of `step`."""
        sent: list[Sent] = []
        while len(sent) < slots:
            self._timeline.advance(self._step)
            count = self._timeline.calm_steps(self._step, slots - len(sent))
            self._step += count
            sent += self._stretch(range(self._step - count, self._step))
        return sent

    def _stretch(self, steps: range) -> list[Sent]:
        """Slots under the same effects, as the rows of arrays."""
        fleet, times_s = self.fleet, [step / self.fleet.rate_hz for step in steps]
        states = [self._plant.advance(time_s) for time_s in times_s]
        voltage_pu = np.array([state.voltage_pu for state in states])
        exact = self._exact(states, voltage_pu) * [self.bias.gain(time_s) for time_s in times_s]
        draws = self._draw(len(steps))
        healthy = with_errors(fleet, exact, voltage_pu, self._errors(exact, draws))

        slots = np.arange(steps.start, steps.stop) + self._start_slot
        due = slots[:, None] % fleet.pmus.stride == 0
        silent = due & self._silent(draws.silence)
        reported, pmus = self._reported_open(), np.arange(len(fleet.pmus))
        breaker_open = (fleet.channels.branch[:, None] == reported).any(axis=1)
        frequency_hz = np.array([state.frequency_hz for state in states])[:, fleet.pmus.bus]
        frequency_hz += draws.frequency_hz
        frames, truths = [], []
        for row, (slot, sound) in enumerate(zip(slots.tolist(), healthy, strict=True)):
            phasors, slot_shift = self._distorted(times_s[row], self._falsified(states[row], sound))
            if phasors is not sound:
                draws.bad[row] |= visibly_wrong(fleet, phasors, sound)
            self._last_phasors = phasors
            frames.append(Frames(slot, pmus, phasors, frequency_hz[row], breaker_open))
            truths.append(Truth(slot, states[row].voltage_pu, self._timeline.open_branches))
        links, scada = self._scenario.links, self._scada
        deliveries = deliver(fleet, links, frames, due ^ silent, slot_shift, draws.links)
        slow = [
            scada.read(time_s, truth.slot / fleet.rate_hz, truth, reported) if scada else None
            for time_s, truth in zip(times_s, truths, strict=True)
        ]
        silence = silent.any(axis=1).tolist()
        return list(map(Sent, states, truths, draws.bad, deliveries, slow, silence))

    def _draw(self, slots: int) -> _Draws:
        """Slot by slot, so that a run does not depend on how many are asked for at once."""
        rng, channels, pmus = self._rng, len(self.fleet.channels), len(self.fleet.pmus)
        tails, faults = self._scenario.noise.tails, self._scenario.faults
        noise, bad = np.empty((slots, channels), np.complex128), np.empty((slots, channels), bool)
        uniform, frequency_hz = np.empty((slots, 2 + DRAWS, pmus)), np.empty((slots, pmus))
        outliers = [noise[0, :0]]
        for row in range(slots):
            noise[row] = draw_noise(rng, (channels,), tails)
            if count := np.count_nonzero(np.less(rng.random(channels), faults.outliers, bad[row])):
                outliers.append(draw_outliers(rng, int(count), faults.outlier_sigmas))
            rng.random(out=uniform[row, :2])
            frequency_hz[row] = rng.normal(0, FREQUENCY_SIGMA_HZ, pmus)
            rng.random(out=uniform[row, 2:])
        drawn = np.concatenate(outliers)
        return _Draws(noise, bad, drawn, uniform[:, :2], frequency_hz, uniform[:, 2:])

    def _exact(self, states: list[GridState], voltage_pu: ComplexArray) -> ComplexArray:
        fleet, model = self._real, self._real.model
        exact = fleet.measure(voltage_pu, self._timeline.open_branches)
        for row, state in enumerate(states):
            if len(state.faulted_branches) + len(state.faulted_buses) == 0:
                continue
            for line, ends in zip(state.faulted_branches, state.fault_currents_pu, strict=True):
                exact[row] += model.total(np.where(model.branch == line, ends[model.end], 0))
            # The equipment at a bus feeds its short circuit as well as its branches.
            for bus, current in zip(state.faulted_buses, state.bus_fault_currents_pu, strict=True):
                exact[row, fleet.is_injection & (fleet.channels.bus == bus)] += current
        return exact

    def _errors(self, exact: ComplexArray, draws: _Draws) -> ComplexArray:
        """It marks the outliers of events among the drawn ones."""
        noise = self._scenario.noise
        scale = noise.scale
        for effect in self._timeline.effects:
            if isinstance(effect.event, events.ScaleNoise):
                scale = effect.event.scale
        errors = scale * draws.noise
        if noise.percent:
            errors = as_share(self.fleet, exact, errors, noise.percent / 100)
        errors[draws.bad] = draws.outliers
        for effect in self._timeline.effects:
            if isinstance(effect.event, events.Outlier):
                errors[:, effect.rows] += effect.event.sigmas * OUTLIER_DIRECTION
                draws.bad[:, effect.rows] = True
        return errors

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

    def _silent(self, draws: FloatArray) -> BoolArray:
        faults = self._scenario.faults
        # A two-state chain whose bursts last burst_s on average and fill their share of the time.
        ending = min(1 / (faults.burst_s * self.fleet.rate_hz), 1)
        starting = ending * faults.bursts / max(1 - faults.bursts, 1e-9)
        lasts, starts = draws[:, 1] >= ending, draws[:, 1] < starting
        silent: BoolArray = draws[:, 0] < faults.dropouts
        for row in range(len(draws)):
            self._in_burst = np.where(self._in_burst, lasts[row], starts[row])
            silent[row] |= self._in_burst
        for effect in self._timeline.effects:
            if isinstance(effect.event, events.Silence):
                silent[:, effect.rows] = True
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
