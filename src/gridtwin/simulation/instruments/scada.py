"""A SCADA system: powers and voltage magnitudes every few seconds, and the state of breakers."""

from typing import Annotated

import numpy as np
from pydantic import Field

from gridtwin.arrays import IntArray
from gridtwin.grid.network import Network
from gridtwin.phasors.estimates import Truth
from gridtwin.phasors.slow import SlowReadings, SlowRow
from gridtwin.simulation.instruments.noise import draw_noise, draw_outliers
from gridtwin.textio.documents import Section, Share

_FLOOR_PU = 1e-3


class ScadaScan(Section):
    """Of every bus's voltage, and of the power at those with a load or a generator."""

    every_s: Annotated[float, Field(ge=0.1, le=3600)] = 4.0
    percent: Annotated[float, Field(gt=0, le=20)] = 1.0
    """The σ of each value, as a share of it."""
    outliers: Share = 0.0


class ScadaSystem:
    def __init__(self, network: Network, scan: ScadaScan, rng: np.random.Generator) -> None:
        self._network, self._scan, self._rng = network, scan, rng
        self._metered = network.buses.load_pu != 0
        self._metered[network.generators.bus] = True
        self._next_s, self._called_open = 0.0, np.empty(0, np.int64)

    def read(
        self,
        time_s: float,
        unix_s: float,
        truth: Truth,
        told: IntArray,
    ) -> SlowReadings | None:
        """A scan, if one is due. `told` are those of the open branches whose breakers say so."""
        if time_s < self._next_s:
            return None
        self._next_s += self._scan.every_s
        network, share, rng = self._network, self._scan.percent / 100, self._rng
        voltage_pu, opened = truth.voltage_pu, truth.open_branches
        errors = draw_noise(rng, (2, len(voltage_pu)))
        bad = rng.random(errors.shape) < self._scan.outliers
        errors[bad] = draw_outliers(rng, int(bad.sum()), (10, 50))
        power = voltage_pu * network.injections(voltage_pu, opened).conj()
        parts = np.stack([power.real, power.imag])
        parts += np.hypot(share * parts, _FLOOR_PU) * np.stack([errors[0].real, errors[0].imag])
        vm_pu = np.abs(voltage_pu * (1 + share * errors[1].real)).clip(max=10)
        columns = (network.buses.number, self._metered, *network.base_mva * parts, vm_pu)
        rows = [
            SlowRow(
                bus=bus,
                p_mw=p_mw if metered else None,
                q_mvar=q_mvar if metered else None,
                vm_pu=vm,
                sigma_percent=self._scan.percent,
            )
            for bus, metered, p_mw, q_mvar, vm in zip(*(c.tolist() for c in columns), strict=True)
        ]
        for branch in np.union1d(told, self._called_open).tolist():
            bus, to_bus = network.buses.number[network.branches.ends[branch]].tolist()
            circuit = int(network.circuit[branch])
            rows.append(SlowRow(bus=bus, to_bus=to_bus, circuit=circuit, open=branch in told))
        self._called_open = told
        return SlowReadings(time_s=unix_s, rows=tuple(rows))
