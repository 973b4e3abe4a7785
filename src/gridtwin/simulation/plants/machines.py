"""Machines and their controls as ANDES models them. No other module imports ANDES.

    T dx/dt = f(x, y, V),  0 = g(x, y, V),  E = E(x, y)

ANDES supplies f, g, their Jacobian and the initial state. It knows nothing of the grid: each
machine stands on a bus of its own, whose voltage V is an input, and answers with the voltage E
behind its subtransient impedance.
"""

import io
import logging
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import andes
import numpy as np
from andes.io.psse import read_add
from scipy import sparse

from gridtwin.arrays import ComplexArray, FloatArray, IntArray
from gridtwin.errors import InputError
from gridtwin.grid.network import Network
from gridtwin.simulation.plants.andes_code import generated_code
from gridtwin.simulation.plants.models import MODELS
from gridtwin.simulation.plants.units import Unit, some

AT_REST = 1e-4
"""The largest residual of a state that counts as steady."""

log = logging.getLogger(__name__)


class Machines:
    """`state` is x, then y. Arrays over *ports* have the machines' terminals, then remote buses."""

    def __init__(
        self, network: Network, units: Sequence[Unit], voltage_pu: ComplexArray, nominal_hz: float
    ) -> None:
        self.count = len(units)
        self.bus: IntArray = network.generators.bus[[unit.generator for unit in units]]
        text, remote = _dyr_text(units)
        self.port_bus: IntArray = np.append(self.bus, np.array(remote, np.int64))
        with _andes_quiet():
            system = _system(network, units, voltage_pu[self.port_bus], text, nominal_hz)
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
        self._check_start(units)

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

    def _gather(self, of_model: Any) -> Any:
        """Values of the machines of every kind, in the order of the units."""
        values = np.concatenate([of_model(model) for model in self._kinds])
        return values[np.argsort(np.concatenate(self._rows))]

    def _check_start(self, units: Sequence[Unit]) -> None:
        system, dae = self._system, self._dae
        for model in self._models.values():
            for limiter in model.discrete.values():
                raised = getattr(limiter, "mask_upper", None)
                # A limit that follows the voltage is worked out anew in each step.
                if raised is not None and limiter.upper.name not in model.services_var:
                    log.warning(
                        "%s starts above its limit %s, which is raised to fit, for %s.",
                        model.class_name,
                        limiter.upper.name,
                        _owners(system, units, model, np.flatnonzero(raised)),
                    )
        values, _ = self.evaluate(0.0, self.initial.copy(), 0)
        values[system.no_check_init] = 0
        restless: dict[Any, list[int]] = defaultdict(list)
        for row in np.flatnonzero(~(np.abs(values) < AT_REST)):
            address = row if row < dae.n else row - dae.n
            model, variable = (dae.x_map if row < dae.n else dae.y_map)[address]
            restless[model] += np.flatnonzero(variable.a == address).tolist()
        for model, devices in restless.items():
            which = f"{model.class_name} of {_owners(system, units, model, devices)}"
            if not np.isfinite(values).all():
                raise InputError(f"{which} has no state to start from. Check its parameters.")
            log.warning("%s does not start at rest. Check its limits against load.level.", which)


def _owners(system: Any, units: Sequence[Unit], model: Any, devices: Iterable[int]) -> str:
    """The generators to which these devices of a model belong."""

    def port(model: Any, device: int) -> int:
        for link, group in (("avr", system.Exciter), ("syn", system.SynGen)):
            if link in model.idx_params:
                name = model.idx_params[link].v[device]
                return port(group.idx2model(name), group.idx2model(name).idx2uid(name))
        return int(model.bus.v[device]) - 1

    ports = sorted({port(model, device) for device in devices})
    return some([units[one].label if one < len(units) else "a remote bus" for one in ports])


@contextmanager
def _andes_quiet() -> Iterator[None]:
    """Its warnings name devices that no user has heard of. Those that matter are said anew."""
    logger = logging.getLogger("andes")
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        with np.errstate(all="ignore"):
            yield
    finally:
        logger.setLevel(level)


def _dyr_text(units: Sequence[Unit]) -> tuple[str, list[int]]:
    """The units as a .dyr file in which buses are ports, from 1; and the remote ports' bus rows."""
    port_of = {unit.generator + 1: port for port, unit in enumerate(units, 1)}
    remote: list[int] = []
    lines = []
    for port, unit in enumerate(units, 1):
        for device in unit.devices.values():
            values = list(device.parameters)
            for position in MODELS[device.model].remote_buses:
                if values[position]:
                    remote.append(int(values[position]) - 1)
                    values[position] = len(units) + len(remote)
            if device.model == "IEEEG1":
                values[0] = port_of.get(int(values[0]), 0)
            lines.append(f"{port} '{device.model}' 1 {' '.join(f'{v:.17g}' for v in values)} /")
    return "\n".join(lines), remote


def _system(
    network: Network, units: Sequence[Unit], port_pu: ComplexArray, dyr: str, nominal_hz: float
) -> Any:
    config = {"mva": network.base_mva, "freq": nominal_hz}
    system = andes.System(
        config=config, default_config=True, no_output=True, pycode_path=str(generated_code())
    )
    for port, voltage in enumerate(port_pu, 1):
        system.add("Bus", idx=port, v0=abs(voltage), a0=np.angle(voltage))
    for port, unit in enumerate(units, 1):
        system.add(
            "PV",
            {"idx": port, "bus": port, "subidx": 1, "Sn": unit.rating_pu * network.base_mva}
            | {"p0": unit.power_pu.real, "q0": unit.power_pu.imag, "v0": abs(port_pu[port - 1])}
            | {"ra": unit.source_pu.real, "xs": unit.source_pu.imag},
        )
    joined = read_add(system, io.StringIO(dyr))
    for model in system.models.values():
        for (name, _), devices in model._param_corrections.items():
            log.warning(
                "%s cannot take the %s given for %s. It gets %s.",
                model.class_name,
                name,
                _owners(system, units, model, model.idx2uid(devices)),
                model.params[name].default,
            )
    if not (joined and system.setup()):
        raise InputError("ANDES cannot join the machines to their controls. Its log says why.")
    for model in system.models.values():
        if "fn" in model.params:
            model.fn.v[:] = nominal_hz
    # The power flow is solved already, so its starting point is handed on as its solution.
    system.PFlow.init()
    system.PFlow.x_sol, system.PFlow.y_sol = system.dae.x.copy(), system.dae.y.copy()
    system.TDS.config.test_init = system.TDS.config.criteria = 0
    system.TDS.init()
    return system


def _scipy(matrix: Any) -> "sparse.csc_array[np.float64]":
    starts, rows, values = (np.array(part).ravel() for part in matrix.CCS)
    return sparse.csc_array((values, rows, starts), matrix.size)
