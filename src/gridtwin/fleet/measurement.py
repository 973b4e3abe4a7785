"""The measurement model: the linear map from bus voltages to channels.

Every channel is a sum of *terms* c[0] × V[near] + c[1] × V[far]:

    voltage      V at the bus
    current      the current from the bus into its branch
    injection    the current into the bus's shunt, and into each of its branches (Kirchhoff)

A term on an open branch is zero. A new kind of channel is a new rule in `MeasurementModel`.
"""

import numpy as np
from scipy import sparse

from gridtwin.arrays import BoolArray, ComplexArray, IntArray
from gridtwin.fleet.channels import ChannelKind
from gridtwin.grid.network import Network


class MeasurementModel:
    """Its arrays have a row for each term, in the order of the channels."""

    def __init__(self, network: Network, bus: IntArray, branch: IntArray) -> None:
        """`bus` and `branch` are as in `Channels`."""
        self._network, branches = network, network.branches
        injections = np.flatnonzero(branch == ChannelKind.INJECTION)
        summed, lines = _branches_at(network, bus[injections])
        channel = np.concatenate([np.arange(len(bus)), injections[summed]])
        order = np.argsort(channel, kind="stable")
        self.channel: IntArray = channel[order]
        self.branch: IntArray = np.concatenate([branch, lines])[order]
        self.first: IntArray = np.searchsorted(self.channel, np.arange(len(bus)))
        """Each channel's first term, which is its only one unless it is an injection."""
        self.summed: BoolArray = order >= len(bus)
        """The terms that are the branches of injections."""

        self.near: IntArray = bus[self.channel]
        self.far: IntArray = self.near.copy()
        self.coefficients = np.zeros((len(order), 2), np.complex128)
        self.coefficients[self.branch == ChannelKind.VOLTAGE, 0] = 1
        self.coefficients[self.first[injections], 0] = network.buses.shunt_pu[bus[injections]]
        on, branch = self.branch >= 0, self.branch[self.branch >= 0]
        self.end = np.zeros(len(order), np.int64)
        """At which end of its branch a term is taken: 0 for from, and 1 for to."""
        self.end[on] = end = (branches.from_bus[branch] != self.near[on]).astype(np.int64)
        self.far[on] = branches.ends[branch, 1 - end]
        self.coefficients[on, 0] = branches.two_port[branch, end, end]
        self.coefficients[on, 1] = branches.two_port[branch, end, 1 - end]

    def conducting(self, open_branches: IntArray | None = None) -> BoolArray:
        """Which terms count: all but those on branches that are open or out of service."""
        # The kinds that are on no branch index the appended entries.
        closed = np.append(self._network.closed(open_branches), [True] * len(ChannelKind))
        return closed[self.branch]

    def total(self, terms: ComplexArray) -> ComplexArray:
        """Each channel's sum of these values, whose last axis runs over the terms."""
        return np.add.reduceat(terms, self.first, axis=-1)

    def measure(
        self, voltage_pu: ComplexArray, open_branches: IntArray | None = None
    ) -> ComplexArray:
        terms = self.coefficients[:, 0] * voltage_pu.take(self.near, axis=-1)
        terms += self.coefficients[:, 1] * voltage_pu.take(self.far, axis=-1)
        return self.total(np.where(self.conducting(open_branches), terms, 0))

    def involving(self, branches: IntArray) -> BoolArray:
        """Which channels have a term on one of these branches."""
        return np.logical_or.reduceat(np.isin(self.branch, branches), self.first)

    @property
    def pattern(self) -> tuple[IntArray, IntArray]:
        """The channel and the bus of each entry of the matrix. Entries at one place add up."""
        return self.channel.repeat(2), np.stack([self.near, self.far], axis=1).ravel()

    def entries(self, open_branches: IntArray | None = None) -> ComplexArray:
        """The matrix on that pattern.

        The current of an open branch keeps its row: an estimator leaves that channel out, and may
        still ask whether it would fit.
        """
        counts = self.conducting(open_branches) | ~self.summed
        return (self.coefficients * counts[:, None]).ravel()

    def matrix(self, open_branches: IntArray | None = None) -> sparse.csr_array[np.complex128]:
        shape = len(self.first), len(self._network.buses)
        return sparse.csr_array((self.entries(open_branches), self.pattern), shape=shape)


def _branches_at(network: Network, buses: IntArray) -> tuple[IntArray, IntArray]:
    """Each branch in service at each of these buses: the bus's index, and the branch's row."""
    served = np.flatnonzero(network.branches.in_service)
    ends = network.branches.ends[served].ravel()
    order = np.argsort(ends, kind="stable")
    start, stop = (np.searchsorted(ends[order], buses, side) for side in ("left", "right"))
    index = np.repeat(np.arange(len(buses)), stop - start)
    within = np.arange(len(index)) - np.searchsorted(index, index)
    return index, served[order[start[index] + within] // 2]
