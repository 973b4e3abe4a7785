"""Machines and their controls as ANDES models them.

    T dx/dt = f(x, y, V),  0 = g(x, y, V),  E = E(x, y)

ANDES supplies f, g, their Jacobian and the initial state. It knows nothing of the grid: each
machine stands on a bus of its own, whose voltage V is an input, and answers with the voltage E
behind its subtransient impedance.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from gridtwin.arrays import ComplexArray, FloatArray, IntArray
from gridtwin.grid.network import Network
from gridtwin.simulation.plants.andes_system import started_system
from gridtwin.simulation.plants.units import GeneratingUnit


class Machines:
    """`state` is x, then y. Arrays over *ports* have the machines' terminals, then remote buses."""

    def __init__(
        self,
        network: Network,
        units: Sequence[GeneratingUnit],
        voltage_pu: ComplexArray,
        nominal_hz: float,
    ) -> None:
        self.count = len(units)
        system, self.port_bus = started_system(network, units, voltage_pu, nominal_hz)
        self.bus = self.port_bus[: self.count]
        self._system = system
        self._dae = dae = system.dae
        self._models = {
            name: model for name, model in system.exist.tds.items() if model.group != "StaticGen"
        }
        self._kinds = [model for model in (system.GENROU, system.GENCLS) if model.n]
        self._rows = [np.array(model.gen.v) - 1 for model in self._kinds]

        self.time_constant: FloatArray = np.append(dae.Tf, np.zeros(dae.m))
        self._angle, self._magnitude = dae.n + system.Bus.a.a, dae.n + system.Bus.v.a
        self._ports = np.append(self._angle, self._magnitude)
        self._delta = self._gather(lambda model: model.delta.a)
        self._omega = self._gather(lambda model: model.omega.a)
        # A classical machine's E is its field voltage, and has no part on the d axis.
        self._round = self._gather(lambda model: np.full(model.n, model is system.GENROU))
        self._q_axis = dae.n + self._gather(lambda model: getattr(model, "psi2d", model.vf).a)
        self._d_axis = dae.n + self._gather(lambda model: getattr(model, "psi2q", model.vf).a)
        self.admittance_pu: ComplexArray = 1 / self._gather(
            lambda model: model.ra.v + 1j * getattr(model, "xd2", model.xd1).v
        )
        self.inertia: FloatArray = self._gather(lambda model: model.M.v)
        self._torque_pu = self._gather(lambda model: model.tm0.v)
        self.initial: FloatArray = np.append(dae.x, dae.y)

    def internal_pu(self, state: FloatArray) -> ComplexArray:
        on_rotor = state[self._q_axis] - 1j * self._round * state[self._d_axis]
        internal: ComplexArray = on_rotor * np.exp(1j * state[self._delta])
        return internal

    def speed_pu(self, state: FloatArray) -> FloatArray:
        speed: FloatArray = state[self._omega]
        return speed

    def port_pu(self, state: FloatArray) -> ComplexArray:
        voltage: ComplexArray = state[self._magnitude] * np.exp(1j * state[self._angle])
        return voltage

    def connect(self, state: FloatArray, port_pu: ComplexArray) -> None:
        """Write the ports' voltages into `state`. Angles are unwrapped: stabilisers read them."""
        state[self._magnitude] = np.abs(port_pu)
        state[self._angle] += np.angle(port_pu * np.exp(-1j * state[self._angle]))

    def drive(self, extra_pu: FloatArray) -> None:
        """Add this power to what each turbine gives its shaft."""
        for model, rows in zip(self._kinds, self._rows, strict=True):
            model.tm0.v[:] = self._torque_pu[rows] + extra_pu[rows]

    def evaluate(
        self, time_s: float, state: FloatArray, iteration: int
    ) -> tuple[FloatArray, IntArray]:
        """f and g, and the rows that sit at a limit. `state` is moved onto those limits."""
        system, dae = self._system, self._dae
        dae.set_t(time_s)
        dae.x[:], dae.y[:] = state[: dae.n], state[dae.n :]
        system.vars_to_models()
        system.TDS.niter = iteration
        system.TDS.fg_update(self._models)
        state[: dae.n] = dae.x
        values = np.concatenate([dae.f, dae.g])
        values[self._ports] = 0
        held = [rows for limiter in system.antiwindups for rows, _, _ in limiter.x_set]
        return values, np.concatenate([self._ports, *held])

    def jacobian(self) -> "sparse.csr_array[np.float64]":
        """Of f and g, where they were last evaluated."""
        dae = self._dae
        self._system.j_update(self._models)
        blocks = [[_scipy(dae.fx), _scipy(dae.fy)], [_scipy(dae.gx), _scipy(dae.gy)]]
        return sparse.block_array(blocks, format="csr")

    def _gather(self, of_model: Callable[[Any], Any]) -> Any:
        """Values of the machines of every kind, in the order of the units."""
        values = np.concatenate([of_model(model) for model in self._kinds])
        return values[np.argsort(np.concatenate(self._rows))]


def _scipy(matrix: Any) -> "sparse.csc_array[np.float64]":
    starts, rows, values = (np.array(part).ravel() for part in matrix.CCS)
    return sparse.csc_array((values, rows, starts), matrix.size)
