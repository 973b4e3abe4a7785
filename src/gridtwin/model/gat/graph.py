"""The augmented factor graph: two variable nodes a bus and two factor nodes a phasor.

Node 2k is the real part of bus or channel k, and node 2k + 1 its imaginary part. The graph holds
every channel, present or not, so it is built once and a missing phasor is only a mask.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from gridtwin.arrays import Float32Array, IntArray
from gridtwin.errors import InputError
from gridtwin.fleet.fleet import Fleet


@dataclass(frozen=True, eq=False)
class Edges:
    """Directed edges, sorted by target and without repeats."""

    source: IntArray
    target: IntArray
    targets: int
    """The number of nodes that could be a target."""

    @classmethod
    def between(cls, source: IntArray, target: IntArray, targets: int) -> Self:
        pairs = np.unique(np.stack([target, source]).astype(np.int64), axis=1)
        return cls(pairs[1].copy(), pairs[0].copy(), targets)

    @cached_property
    def start(self) -> IntArray:
        """The edges into node t are start[t] to start[t + 1]."""
        return np.searchsorted(self.target, np.arange(self.targets + 1))


@dataclass(frozen=True, eq=False)
class AugmentedGraph:
    variable_features: Float32Array
    """A constant, and the node's index in binary."""
    factor_features: Float32Array
    """A constant, the part, the kind of phasor, and the indices of its two buses in binary."""
    factor_to_variable: Edges
    variable_to_variable: Edges
    variable_to_factor: Edges

    @property
    def variables(self) -> int:
        return len(self.variable_features)

    @property
    def factors(self) -> int:
        return len(self.factor_features)


def refuse_injections(fleet: Fleet) -> None:
    """The paper's graph has factors for voltages and branch currents alone."""
    if len(rows := np.flatnonzero(fleet.is_injection)):
        raise InputError(
            f"gat reads voltages and branch currents, and not the {fleet.channel_label(rows[0])}. "
            "Use guided, robust or wls, or a fleet file without its injections."
        )


def build_graph(fleet: Fleet, augmented: bool = True) -> AugmentedGraph:
    """The graph of a fleet. Without augmentation no edge joins two variables."""
    buses, channels = len(fleet.network.buses), len(fleet.channels)
    refuse_injections(fleet)
    near, far = fleet.channels.bus, fleet.far_bus
    voltages, currents = np.flatnonzero(fleet.is_voltage), np.flatnonzero(fleet.on_branch)

    # A part of a voltage depends on that part alone, a part of a current on four variables.
    factor, variable = np.concatenate(
        [
            [_parts(voltages), _parts(near[voltages])],
            _all_parts(currents, near[currents]),
            _all_parts(currents, far[currents]),
        ],
        axis=1,
    )

    # Taken from the grid and not from the factors, so that these edges outlive a lost PMU.
    branches, rows = fleet.network.branches, np.arange(buses)
    ends = np.stack([branches.from_bus, branches.to_bus])[:, branches.in_service]
    links = _all_parts(*np.concatenate([ends, ends[::-1], [rows, rows]], axis=1))
    links = links[:, (links[0] != links[1]) & augmented]

    bits = max(buses - 1, 1).bit_length()
    nodes = np.arange(2 * channels)
    factor_features = [
        np.ones((len(nodes), 1)),
        _binary(nodes, 1),
        _binary(fleet.is_voltage[nodes // 2].astype(np.int64), 1),
        _binary(near[nodes // 2], bits),
        _binary(far[nodes // 2], bits),
    ]
    variable_features = [np.ones((2 * buses, 1)), _binary(np.arange(2 * buses), bits + 1)]
    return AugmentedGraph(
        np.hstack(variable_features, dtype=np.float32),
        np.hstack(factor_features, dtype=np.float32),
        Edges.between(factor, variable, 2 * buses),
        Edges.between(links[0], links[1], 2 * buses),
        Edges.between(variable, factor, 2 * channels),
    )


def _parts(rows: IntArray) -> IntArray:
    return np.concatenate([2 * rows, 2 * rows + 1])


def _all_parts(first: IntArray, second: IntArray) -> IntArray:
    """Shape (2, 4 × pairs): each part of `first` paired with each part of `second`."""
    return np.concatenate([[2 * first + i, 2 * second + j] for i in (0, 1) for j in (0, 1)], axis=1)


def _binary(numbers: IntArray, bits: int) -> IntArray:
    """The lowest bits of each number, as −1 and 1."""
    return np.asarray(2 * ((numbers[:, None] >> np.arange(bits)) & 1) - 1)
