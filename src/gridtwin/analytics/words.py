"""Equipment as events name it, in a sentence and as a place."""

from collections.abc import Sequence
from typing import TypedDict

from gridtwin.arrays import IntArray
from gridtwin.fleet.fleet import Fleet
from gridtwin.grid.network import Network
from gridtwin.textio.text import first_few


class BranchPlace(TypedDict):
    bus: int
    to_bus: int
    circuit: int


class PmuPlace(TypedDict):
    bus: int
    pmu: str


def branch_place(network: Network, row: int) -> BranchPlace:
    bus, to_bus = numbers(network, network.branches.ends[row])
    return {"bus": bus, "to_bus": to_bus, "circuit": int(network.circuit[row])}


def pmu_place(fleet: Fleet, pmu: int) -> PmuPlace:
    bus = int(fleet.network.buses.number[fleet.pmus.bus[pmu]])
    return {"bus": bus, "pmu": fleet.pmus.name[pmu]}


def numbers(network: Network, buses: IntArray) -> tuple[int, ...]:
    return tuple(network.buses.number[buses].tolist())


def branch_words(network: Network, row: int) -> str:
    noun = "transformer" if network.is_transformer[row] else "line"
    return f"{noun} {network.branch_label(row)}"


def buses_words(buses: Sequence[int]) -> str:
    return f"bus {buses[0]}" if len(buses) == 1 else f"buses {first_few(buses)}"


def pmu_words(fleet: Fleet, pmu: int) -> str:
    number, name = fleet.network.buses.number[fleet.pmus.bus[pmu]], fleet.pmus.name[pmu]
    return f"the PMU at bus {number}" + ("" if name == f"PMU {number}" else f" ({name:.200})")


def amount(value: float) -> str:
    """Of MW and the like: to a tenth where it is small."""
    return f"{abs(value):,.0f}" if abs(value) >= 9.95 else f"{abs(value):.1f}"


def sentence(words: str) -> str:
    return f"{words[0].upper()}{words[1:]}."
