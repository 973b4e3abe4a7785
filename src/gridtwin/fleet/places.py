"""Where a phasor is measured, in the words of people and their files."""

import re
from typing import NamedTuple, Self

from gridtwin.errors import InputError
from gridtwin.fleet.channels import ChannelKind
from gridtwin.grid.network import Network
from gridtwin.textio.text import nearest_name

INJECTION = "injection"
"""The `to_bus` of an injection."""
_EQUIPMENT = re.compile(r"inj|gen|load|feeder", re.IGNORECASE)
_SIGNAL = re.compile(r"(V|INJ)[ _]?(\d+)|I[ _]?(\d+)[-_ ](\d+)(?:[#_ ]+(\d+))?", re.IGNORECASE)


class Place(NamedTuple):
    """Buses go by number or by name. `to_bus` is empty for a voltage."""

    bus: str
    to_bus: str = ""
    circuit: int = 1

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
        cells = (int(cell) if str(cell).isdecimal() else cell for cell in self[:fields])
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
        return near, network.branch_row(bus, to_bus, self.circuit)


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
