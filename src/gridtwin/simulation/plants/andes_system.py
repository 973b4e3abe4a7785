"""Handing the units to ANDES, which no other module imports.

Each machine stands on a bus of its own, its *port*, and each remote bus that a stabiliser reads is
a further port. ANDES is told of no line and no load.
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

from gridtwin.arrays import ComplexArray, IntArray
from gridtwin.errors import InputError
from gridtwin.grid.network import Network
from gridtwin.simulation.plants.andes_code import generated_code
from gridtwin.simulation.plants.models import MODELS
from gridtwin.simulation.plants.units import GeneratingUnit
from gridtwin.textio.text import first_few

AT_REST = 1e-4
"""The largest residual of a state that counts as steady."""

log = logging.getLogger(__name__)


def started_system(
    network: Network, units: Sequence[GeneratingUnit], voltage_pu: ComplexArray, nominal_hz: float
) -> tuple[Any, IntArray]:
    """An `andes.System` at rest in this power flow, and the row of each port's bus."""
    dyr, remote = _dyr_text(units)
    port_bus = np.array([*(network.generators.bus[unit.generator] for unit in units), *remote])
    with _quietly():
        system = andes.System(
            config={"mva": network.base_mva, "freq": nominal_hz},
            default_config=True,
            no_output=True,
            pycode_path=str(generated_code()),
        )
        # Only now, because a new system sets these too. Its models compute branches they drop.
        np.seterr(all="ignore")
        _add_ports(system, units, voltage_pu[port_bus], network.base_mva)
        try:
            _add_devices(system, units, dyr)
            _start(system, nominal_hz)
        except ValueError as error:
            raise InputError(f"ANDES refuses the machines' data: {error}") from error
        _report_start(system, units)
    return system, port_bus


@contextmanager
def _quietly() -> Iterator[None]:
    """ANDES's warnings name devices that no user has heard of. Those that matter are said anew."""
    logger = logging.getLogger("andes")
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        with np.errstate():
            yield
    finally:
        logger.setLevel(level)


def _dyr_text(units: Sequence[GeneratingUnit]) -> tuple[str, list[int]]:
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


def _add_ports(
    system: Any, units: Sequence[GeneratingUnit], port_pu: ComplexArray, base_mva: float
) -> None:
    for port, voltage in enumerate(port_pu, 1):
        system.add("Bus", idx=port, v0=abs(voltage), a0=np.angle(voltage))
    for port, unit in enumerate(units, 1):
        system.add(
            "PV",
            {"idx": port, "bus": port, "subidx": 1, "Sn": unit.rating_pu * base_mva}
            | {"p0": unit.power_pu.real, "q0": unit.power_pu.imag, "v0": abs(port_pu[port - 1])}
            | {"ra": unit.source_pu.real, "xs": unit.source_pu.imag},
        )


def _add_devices(system: Any, units: Sequence[GeneratingUnit], dyr: str) -> None:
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
    # ANDES 2.0 leaves this limiter on the limits of ESDC2A, which ESDC1A never works out.
    exciter = system.ESDC1A
    exciter.LA_lim.upper, exciter.LA_lim.lower = exciter.VRU, exciter.VRL
    if not (joined and system.setup()):
        raise InputError("ANDES cannot join the machines to their controls. Its log says why.")


def _start(system: Any, nominal_hz: float) -> None:
    for model in system.models.values():
        if "fn" in model.params:
            model.fn.v[:] = nominal_hz
    # The power flow is solved already, so its starting point is handed on as its solution.
    system.PFlow.init()
    system.PFlow.x_sol, system.PFlow.y_sol = system.dae.x.copy(), system.dae.y.copy()
    system.TDS.config.test_init = system.TDS.config.criteria = 0
    system.TDS.init()


def _report_start(system: Any, units: Sequence[GeneratingUnit]) -> None:
    dae = system.dae
    residuals = np.append(dae.f, dae.g)
    residuals[system.no_check_init] = 0
    restless: dict[Any, list[int]] = defaultdict(list)
    broken = ~np.isfinite(residuals)
    for row in np.flatnonzero(broken if broken.any() else np.abs(residuals) > AT_REST):
        address = row if row < dae.n else row - dae.n
        model, variable = (dae.x_map if row < dae.n else dae.y_map)[address]
        if model is not system.Bus:
            restless[model] += np.flatnonzero(variable.a == address).tolist()
    for model, devices in restless.items():
        which = f"{model.class_name} of {_owners(system, units, model, devices)}"
        if broken.any():
            raise InputError(f"{which} has no state to start from. Check its parameters.")
        log.warning("%s does not start at rest. Check its limits against load.level.", which)
    for model in system.exist.tds.values():
        for limiter in model.discrete.values():
            raised = getattr(limiter, "mask_upper", None)
            # A limit that follows the voltage is worked out anew in each step.
            if raised is not None and limiter.upper.name not in model.services_var:
                log.warning(
                    "%s of %s starts above its limit %s, which is raised to fit.",
                    model.class_name,
                    _owners(system, units, model, np.flatnonzero(raised)),
                    limiter.upper.name,
                )


def _owners(
    system: Any, units: Sequence[GeneratingUnit], model: Any, devices: Iterable[int]
) -> str:
    """The generators to which these devices of a model belong."""

    def port(model: Any, device: int) -> int:
        for link, group in (("avr", system.Exciter), ("syn", system.SynGen)):
            if link in model.idx_params:
                name = model.idx_params[link].v[device]
                return port(group.idx2model(name), group.idx2model(name).idx2uid(name))
        return int(model.bus.v[device]) - 1

    ports = sorted({port(model, device) for device in devices})
    return first_few([units[n].label if n < len(units) else "a remote bus" for n in ports], 8)
