"""Ringdowns against the plant's eigenvalues, and forced oscillations against their generator."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from gridtwin.analytics.oscillations.signals import detrended
from gridtwin.analytics.reports.on_grid import following
from gridtwin.analytics.watcher import Watcher
from gridtwin.arrays import ComplexArray, FloatArray
from gridtwin.benchmarks.events.baselines import single_pencil, spectral_peak
from gridtwin.benchmarks.events.director import START_S
from gridtwin.fleet.fleet import Fleet
from gridtwin.model.panel import Panel
from gridtwin.phasors.estimates import Estimate
from gridtwin.simulation import events
from gridtwin.simulation.plants.dynamic import DynamicPlant
from gridtwin.simulation.plants.schedule import Schedule
from gridtwin.simulation.power_flow import PowerFlow
from gridtwin.simulation.scenario import Frequency, Load, PlantChoice, Scenario
from gridtwin.simulation.simulator import Simulator

WITHIN_HZ, WITHIN_DAMPING = 0.02, 0.02
RINGING_S, FORCED_S, CALM_S = 14.0, 14.0, 10.0
STILL = Scenario(
    plant=PlantChoice(kind="dynamic"),
    load=Load(swing=0, spread=0, redispatch=0),
    frequency=Frequency(wander_hz=0),
)
"""The loads move only at random, so that one linearisation holds throughout."""


class _Run:
    def __init__(self, fleet: Fleet, estimator: str, seed: int) -> None:
        self.simulator = Simulator(fleet, STILL, seed, START_S * fleet.rate_hz)
        self.watcher, self._panel = Watcher(fleet), Panel(fleet, [estimator])

    def wait(self, span_s: float) -> Iterator[Estimate]:
        for _ in range(round(span_s * self._panel.fleet.rate_hz)):
            snapshot = following(self.watcher, self.simulator.step().snapshot)
            (estimate,) = self._panel.estimate([snapshot])
            self.watcher.add_estimate(estimate)
            yield estimate


def plant_eigenvalues(fleet: Fleet) -> ComplexArray:
    rng = np.random.default_rng(0)
    plant = DynamicPlant(PowerFlow(fleet.network), Schedule(fleet.network, STILL, rng), STILL, rng)
    rates = plant.eigenvalues()
    return rates[rates.imag > 0]


def ringdowns(fleet: Fleet, estimator: str, seed: int, count: int) -> dict[str, Any]:
    """After each short circuit, every mode that is reported must lie near an eigenvalue."""
    rates, run = plant_eigenvalues(fleet), _Run(fleet, estimator, seed)
    exact = np.stack([rates.imag / (2 * np.pi), -rates.real / np.abs(rates)], axis=1)

    def near(mode: tuple[float, float]) -> bool:
        return bool((np.abs(exact - mode) <= (WITHIN_HZ, WITHIN_DAMPING)).all(axis=1).any())

    tally: dict[str, Any] = dict.fromkeys(
        ("found", "strongest", "modes", "near", "peak", "pencil"), 0
    )
    step_s, astray = max(fleet.rate_hz // 10, 1) / fleet.rate_hz, []
    list(run.wait(3))
    for _ in range(count):
        known = len(_rung(run.watcher))
        run.simulator.apply(events.ShortCircuit(reactance_pu=0.05, for_s=0.1))
        flow = _liveliest(fleet, list(run.wait(RINGING_S))[fleet.rate_hz // 2 :], step_s)
        modes = _rung(run.watcher)[known:]
        tally["found"] += bool(modes)
        tally["strongest"] += any(map(near, modes[:1]))
        tally["modes"] += len(modes)
        tally["near"] += sum(map(near, modes))
        tally["peak"] += near(spectral_peak(flow, step_s))
        tally["pencil"] += near(single_pencil(flow, step_s))
        astray += [np.round(mode, 3).tolist() for mode in modes if not near(mode)]
    return {
        "grid": fleet.network.name,
        "rate_hz": fleet.rate_hz,
        "faults": count,
        **tally,
        "astray": astray,
    }


def forced(fleet: Fleet, estimator: str, seed: int, count: int) -> dict[str, Any]:
    """The baseline names the generator whose estimated power swings most."""
    network, run, rng = fleet.network, _Run(fleet, estimator, seed), np.random.default_rng(seed)
    buses, admittance = np.unique(network.generators.bus), network.admittance()
    tally, wrong = dict.fromkeys(("found", "first", "largest_swing"), 0), []
    for _ in range(count):
        list(run.wait(CALM_S))
        known, frequency_hz = {one.start_ns for one in run.watcher.modes}, rng.uniform(0.4, 1.6)
        event = run.simulator.apply(
            events.ForcedOscillation(frequency_hz=frequency_hz, for_s=FORCED_S)
        )
        assert isinstance(event, events.ForcedOscillation)
        voltage = np.array([one.main.voltage_pu for one in run.wait(FORCED_S)])
        power = (voltage * np.asarray(admittance @ voltage.T).T.conj()).real[:, buses]
        wave = np.exp(2j * np.pi * frequency_hz * np.arange(len(power)) / fleet.rate_hz)
        largest = buses[np.abs(wave @ detrended(np.nan_to_num(power), 3)).argmax()]
        named = [
            one.sources[0].bus
            for one in run.watcher.modes
            if one.sources
            and one.start_ns not in known
            and abs(one.frequency_hz - frequency_hz) < 0.05
        ]
        tally["found"] += bool(named)
        tally["first"] += named == [event.bus]
        tally["largest_swing"] += int(network.buses.number[largest] == event.bus)
        wrong += [f"bus {event.bus} at {frequency_hz:.2f} Hz: {named}"] * (named != [event.bus])
    return {
        "grid": network.name,
        "rate_hz": fleet.rate_hz,
        "forced": count,
        **tally,
        "wrong": wrong,
    }


def _rung(watcher: Watcher) -> list[tuple[float, float]]:
    return [
        (one.frequency_hz, one.damping_ratio) for one in watcher.modes if one.origin == "ringdown"
    ]


def _liveliest(fleet: Fleet, estimates: list[Estimate], step_s: float) -> FloatArray:
    """The measured flow that swings most, as means over `step_s`."""
    currents, each = ~fleet.is_voltage, round(step_s * fleet.rate_hz)
    flows = np.array(
        [
            (one.main.voltage_pu[fleet.channels.bus] * one.snapshot.phasors.conj()).real
            for one in estimates
        ]
    )[: len(estimates) // each * each, currents]
    flows = detrended(np.nan_to_num(flows).reshape(-1, each, flows.shape[1]).mean(axis=1), 1)
    return flows[:, flows.std(axis=0).argmax()]
