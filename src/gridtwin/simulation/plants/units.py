"""A generating unit for each generator in service: from a .dyr file, or else a typical one."""

import logging
import math
from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from gridtwin.arrays import ComplexArray, FloatArray
from gridtwin.errors import InputError, blaming
from gridtwin.grid.network import Network
from gridtwin.simulation.plants.dyr import DyrRecord, read_dyr
from gridtwin.simulation.plants.models import MODELS, TYPICAL, Device, Role
from gridtwin.simulation.power_flow import Loading, PowerFlow
from gridtwin.textio.text import first_few

TYPICAL_LOADING = 0.75
"""Of a typical machine's rating."""
TYPICAL_ABSORPTION = 0.35
"""The reactive power that it may absorb and stay in step, as a share of its rating."""
TYPICAL_SOURCE_PU = 0.3j
INFINITE_INERTIA_S = 1e6

log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class GeneratingUnit:
    generator: int
    label: str
    rating_pu: float
    source_pu: complex
    power_pu: complex
    """At the start."""
    devices: dict[Role, Device]
    """Their remote buses are rows + 1. A governor's second machine is a generator's row + 1."""


def equip(
    flow: PowerFlow, loading: Loading, voltage_pu: ComplexArray, dyr: Path | None
) -> list[GeneratingUnit]:
    """Units that make this solved power flow."""
    network, generators = flow.network, flow.network.generators
    given = {} if dyr is None else _Matching(network, dyr).devices
    own = np.array(["machine" in given.get(row, ()) for row in range(len(generators))])
    rating = _typical_ratings(flow)
    for row in np.flatnonzero(own).tolist():
        base_mva = generators.nameplates[row].base_mva if generators.nameplates else 0
        rating[row] = base_mva / network.base_mva if 0 < base_mva < math.inf else 1
    power = _shared_power(flow, loading, voltage_pu, rating)
    needed = np.maximum(np.abs(power) / TYPICAL_LOADING, -power.imag / TYPICAL_ABSORPTION)
    rating = np.where(own, rating, np.maximum(rating, needed))
    units = []
    for row in np.flatnonzero(generators.in_service).tolist():
        devices = given[row] if own[row] else TYPICAL | given.get(row, {})
        source_pu = generators.nameplates[row].source_pu if generators.nameplates else None
        source_pu = source_pu or TYPICAL_SOURCE_PU
        units.append(
            GeneratingUnit(row, _label(network, row), rating[row], source_pu, power[row], devices)
        )
    return units


def _typical_ratings(flow: PowerFlow) -> FloatArray:
    """Cases' MBASE is mostly a placeholder, and so is a PMAX of more than the whole load."""
    generators = flow.network.generators
    dispatch = np.abs(flow.dispatch(Loading(), generators.in_service)[0])
    most = generators.max_active_pu
    rating = np.maximum(dispatch / TYPICAL_LOADING, np.where(most <= dispatch.sum(), most, 0))
    least = max(0.1 * float(rating[generators.in_service].mean()), 1e-6)
    return np.maximum(rating, least)


def _shared_power(
    flow: PowerFlow, loading: Loading, voltage_pu: ComplexArray, rating_pu: FloatArray
) -> ComplexArray:
    """Each generator's dispatch, and by its rating a share of what else its bus supplies."""
    network, generators = flow.network, flow.network.generators
    bus, size = generators.bus, len(network.buses)
    dispatch, _ = flow.dispatch(loading, generators.in_service)
    rest = voltage_pu * np.asarray(network.admittance() @ voltage_pu).conj()
    rest += network.buses.load_pu * loading.load - np.bincount(bus, dispatch, size)
    weight = rating_pu * generators.in_service
    share = weight / np.maximum(np.bincount(bus, weight, size)[bus], 1e-12)
    power: ComplexArray = dispatch + rest[bus] * share
    return power


def _identifier(network: Network, row: int) -> str:
    generators = network.generators
    if generators.nameplates:
        return generators.nameplates[row].identifier
    return str(np.count_nonzero(generators.bus[: row + 1] == generators.bus[row]))


def _label(network: Network, row: int) -> str:
    number = network.buses.number[network.generators.bus[row]]
    return f"generator {_identifier(network, row)} at bus {number}"


class _Matching:
    """Gives a file's records to the grid's generators, and logs whatever does not fit."""

    def __init__(self, network: Network, path: Path) -> None:
        self._network = network
        generators, numbers = network.generators, network.buses.number[network.generators.bus]
        self._rows = {
            (str(number), _identifier(network, row)): row for row, number in enumerate(numbers)
        }
        self._notes: dict[str, list[str]] = defaultdict(list)
        records: dict[int, dict[Role, DyrRecord]] = defaultdict(dict)
        for record in read_dyr(path):
            if record.model == "TOGGLE" and path == network.dyr:
                # The line trip of ANDES's own example, which is no part of the grid.
                continue
            if (row := self._generator_of(record)) is not None:
                role = MODELS[record.model].role
                if earlier := records[row].get(role):
                    raise InputError(
                        f"{record.place} gives {_label(network, row)} a second {role}, after "
                        f"line {earlier.line}. Keep one."
                    )
                records[row][role] = record
        self.devices = {row: self._devices(own) for row, own in records.items()}
        for row in np.flatnonzero(generators.in_service).tolist():
            if "machine" not in records.get(row, ()):
                self._notes["has no machine for these, which get typical data"].append(
                    _label(network, row)
                )
        notes = [f"{path} {note}: {first_few(places, 8)}." for note, places in self._notes.items()]
        if not records:
            raise InputError(f"{path} fits no generator of grid {network.name}. {notes[0]}")
        for note in notes:
            log.warning("%s", note)

    def _generator_of(self, record: DyrRecord) -> int | None:
        if record.model not in MODELS:
            fields = record.identifier, *map(str.upper, record.parameters)
            # A user's own model has its name among its parameters.
            if not record.model.startswith("USR") and (lost := MODELS.keys() & fields):
                raise InputError(
                    f"{record.place} runs on into a record of {min(lost)}. End it with a slash, "
                    "or begin it with one if it is a comment."
                )
            note = f"has the model {record.model}, which is not simulated. Left out"
            self._notes[note].append(f"line {record.line}")
            return None
        if len(record.parameters) != MODELS[record.model].parameters:
            raise InputError(
                f"{record.place}: {record.model} has {len(record.parameters)} parameters, and "
                f"needs {MODELS[record.model].parameters}. Each record must end with a slash, "
                "and decimals take a point."
            )
        if not record.bus.isdecimal():
            raise InputError(f"{record.place}: the bus is {record.bus!r}. Give its number.")
        row = self._rows.get((record.bus.lstrip("0") or "0", record.identifier))
        if row is not None and self._network.generators.in_service[row]:
            return row
        reason = "that the grid lacks" if row is None else "that are out of service"
        self._notes[f"has records for generators {reason}. Left out"].append(
            f"line {record.line} (ID {record.identifier} at bus {record.bus})"
        )
        return None

    def _devices(self, records: dict[Role, DyrRecord]) -> dict[Role, Device]:
        devices: dict[Role, Device] = {}
        unexcited = "machine" in records and "exciter" not in records
        for role, record in records.items():
            if unexcited and role in ("stabiliser", "compensator"):
                note = f"has a {role} on a machine with no exciter. Left out"
                self._notes[note].append(f"line {record.line}")
                continue
            if approximation := MODELS[record.model].approximation:
                note = f"has the model {record.model}, which is simulated as {approximation}"
                self._notes[note].append(f"line {record.line}")
            devices[role] = self._device(record)
        return devices

    def _device(self, record: DyrRecord) -> Device:
        first = 2 if record.model == "IEEEG1" else 0
        values = [record.number(position) for position in range(first, len(record.parameters))]
        for position in MODELS[record.model].remote_buses:
            with blaming(record.place):
                number = int(values[position])
                values[position] = number and self._network.bus_row(number) + 1
        match record.model:
            case "IEEEG1":
                values[:0] = self._second_machine(record), 1
            case "GENCLS" if values[0] == 0:
                # PSS/E's way to write an infinite bus.
                values[0] = INFINITE_INERTIA_S
            case "SCRX":
                return Device("SEXS", tuple(values[:6]))
        return Device(record.model, tuple(values))

    def _second_machine(self, record: DyrRecord) -> int:
        """Of a cross-compound turbine."""
        bus, identifier = int(record.number(0)), record.parameters[1].upper()
        if not bus:
            return 0
        row = self._rows.get((str(bus), identifier))
        if row is None or not self._network.generators.in_service[row]:
            raise InputError(
                f"{record.place}: IEEEG1 also drives generator {identifier} at bus {bus}, "
                "which the grid does not have in service."
            )
        return row + 1
