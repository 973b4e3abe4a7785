"""Where a phasor is measured, in the words of people and their files."""

import logging
import re
from contextlib import suppress
from typing import NamedTuple, Self

from gridtwin.errors import InputError
from gridtwin.fleet.channels import ChannelKind
from gridtwin.grid.network import Network
from gridtwin.textio.sheet import Notation, parse_number
from gridtwin.textio.text import first_few, nearest_name

log = logging.getLogger(__name__)
INJECTION = "injection"
"""The `to_bus` of an injection."""
_EQUIPMENT = re.compile(r"inj|gen|load|feeder", re.IGNORECASE)
_SIGNAL = re.compile(r"(V|INJ)[ _]?(\d+)|I[ _]?(\d+)[-_ ](\d+)(?:[#_ ]+(\d+))?", re.IGNORECASE)


class Place(NamedTuple):
    """Buses go by number or by name. `to_bus` is empty for a voltage."""

    bus: str
    to_bus: str = ""
    circuit: int | str = 1
    """Its place in the case, from 1; or as text, the id that the case gives it."""

    @classmethod
    def of(cls, network: Network, bus: int, branch: int) -> Self:
        """From a channel's entries in `Channels`."""
        number = network.buses.number
        if branch < 0:
            return cls(str(number[bus]), INJECTION if branch == ChannelKind.INJECTION else "")
        far = network.branches.ends[branch].sum() - bus
        return cls(str(number[bus]), str(number[far]), int(network.circuit[branch]))

    @classmethod
    def named(cls, signal: str) -> Self | None:
        """The inverse of `signal`, for a name that has that form."""
        if not (found := _SIGNAL.fullmatch(signal)):
            return None
        if found[1]:
            return cls(found[2], "" if found[1] in "Vv" else INJECTION)
        return cls(found[3], found[4], int(found[5] or 1))

    @property
    def kind(self) -> ChannelKind:
        if self.to_bus.casefold() == INJECTION:
            return ChannelKind.INJECTION
        return ChannelKind.CURRENT if self.to_bus else ChannelKind.VOLTAGE

    @property
    def label(self) -> str:
        """'voltage at 6', 'current 6→8', 'current 6→8 #2' or 'injection at 6'."""
        if self.kind is not ChannelKind.CURRENT:
            return f"{self.kind.name.lower()} at {self.bus}"
        return f"current {self.bus}→{self.to_bus}" + f" #{self.circuit}" * (self.circuit != 1)

    @property
    def signal(self) -> str:
        """Its name in a device or a table where none is given: 'V6', 'I6-8', 'I6-8#2' or 'INJ6'."""
        if self.kind is not ChannelKind.CURRENT:
            return f"INJ{self.bus}" if self.to_bus else f"V{self.bus}"
        return f"I{self.bus}-{self.to_bus}" + f"#{self.circuit}" * (self.circuit != 1)

    @property
    def cells(self) -> dict[str, str | int]:
        """As the fields of a fleet file."""
        fields = {ChannelKind.VOLTAGE: 1, ChannelKind.INJECTION: 2}.get(self.kind)
        circuit = f"id {self.circuit}" if isinstance(self.circuit, str) else self.circuit
        values = (self.bus, self.to_bus, circuit)[:fields]
        cells = (int(cell) if str(cell).isdecimal() else cell for cell in values)
        return dict(zip(self._fields, cells, strict=False))

    def find(self, network: Network) -> tuple[int, int]:
        """The inverse of `of`."""
        near = find_bus(network, self.bus)
        if self.kind is not ChannelKind.CURRENT:
            return near, self.kind.value
        try:
            far = find_bus(network, self.to_bus)
        except InputError as error:
            if not _EQUIPMENT.match(self.to_bus):
                raise
            raise InputError(
                f"{error} For the current of all the generators, loads and feeders at bus "
                f"{self.bus} together, write {INJECTION!r}."
            ) from None
        bus, to_bus = network.buses.number[[near, far]].tolist()
        return near, _branch_row(network, bus, to_bus, self.circuit)


def parse_circuit(text: str, notation: Notation) -> int | str:
    if found := re.fullmatch(r"id[ :=]+(\S{1,2})|(?=\d?[A-Z@*&])(\S{1,2})", text, re.IGNORECASE):
        return (found[1] or found[2]).upper()
    with suppress(ValueError):
        if (number := parse_number(text or "1", notation)).is_integer() and 1 <= number <= 9999:
            return int(number)
    raise InputError(
        f"circuit is {text:.40}. It must be a whole number from 1 to 9999, or the case's id for "
        "the circuit, as in A1 or 'id 2'."
    )


def _branch_row(network: Network, bus: int, to_bus: int, circuit: int | str) -> int:
    rows, ids = network.branches_between(bus, to_bus), network.branches.circuit_id
    by_id = {ids[row]: row for row in rows} if ids else {}
    if isinstance(circuit, str):
        if circuit not in by_id:
            raise InputError(
                f"Grid {network.name} has no circuit with id {circuit} between buses {bus} and "
                f"{to_bus}. The ids there are {first_few(list(by_id))}."
            )
        return by_id[circuit]
    if circuit > len(rows) and str(circuit) in by_id:
        return by_id[str(circuit)]
    row = network.branch_row(bus, to_bus, circuit)
    if by_id.get(str(circuit), row) != row:
        log.warning(
            "Circuit %d between buses %d and %d is taken by its place in the case, where it has "
            "the id %s. For the one with id %d, write 'id %d'.",
            *(circuit, bus, to_bus, ids[row], circuit, circuit),
        )
    return row


def find_bus(network: Network, label: str) -> int:
    """The row of the bus with this number or, failing that, this name."""
    if number := re.fullmatch(r"\+?(\d+)(?:[.,]0{1,2})?", label):
        return network.bus_row(int(number[1]))
    names = [(name, row) for row, name in enumerate(network.buses.name) if name]
    names += [(name, row) for name, row in network.aliases.items() if isinstance(name, str)]
    rows = sorted({row for name, row in names if name_key(name) == name_key(label)})
    if len(rows) > 1:
        numbers = ", ".join(map(str, network.buses.number[rows]))
        raise InputError(f"Buses {numbers} are all named {label!r}. Use the bus's number.")
    if not rows:
        hint = nearest_name(label, dict(names)) if names else "Use the case's bus numbers."
        raise InputError(f"Grid {network.name} has no bus {label!r}. {hint}")
    return rows[0]


def name_key(name: str) -> str:
    """Names are compared without regard to letter case and padding."""
    return " ".join(name.casefold().split())
