"""Which buses the measurements determine, decided from the structure alone."""

import numpy as np
from scipy.linalg import null_space

from gridtwin.arrays import BoolArray, FloatArray, Indices, IntArray, as_indices, no_rows
from gridtwin.fleet.fleet import Fleet
from gridtwin.grid.network import Network
from gridtwin.model.algebra.compiled import compiled

_ROUNDING = 1e-9

Links = tuple[int, Indices, Indices, bool]
"""The number of the ground, the two nodes that each channel joins, and if any is an injection."""


class Observability:
    """Currents join buses into islands, and an island is observed if it has a voltage phasor.

    An injection is one equation in the islands that its branches reach. It determines the last
    unobserved one, and several injections may determine as many islands together.
    """

    def __init__(self, fleet: Fleet) -> None:
        self._model, ground = fleet.model, len(fleet.network.buses)
        far = as_indices(np.where(fleet.is_voltage, ground, fleet.far_bus))
        self._summed = np.flatnonzero(fleet.model.summed)
        self.has_injections = bool(len(self._summed))
        self.links: Links = ground, as_indices(fleet.channels.bus), far, self.has_injections
        # Admittances in general position, so that nothing hangs on a coincidence among real ones.
        self._weight = np.random.default_rng(0).uniform(1, 2, len(fleet.network.branches))

    def observed(self, used: BoolArray, open_branches: IntArray | None = None) -> BoolArray:
        """For each bus, whether the `used` channels determine its voltage."""
        root, observed = _islands(*self.links[:3], used)
        if self.has_injections and not observed.all():
            island = root.astype(np.int64)
            known = np.append(observed, True)
            model, terms = self._model, self._terms(open_branches)
            terms = terms[used[model.channel[terms]]]
            ends = island[model.near[terms]], island[model.far[terms]]
            _determine(known, model.channel[terms], *ends, self._weight[model.branch[terms]])
            observed = known[island[:-1]]
        return observed

    def contained(self, used: BoolArray, observed: BoolArray, open_branches: IntArray) -> BoolArray:
        """The `used` channels, less the injections that reach a bus which is not observed."""
        used, terms = used.copy(), self._terms(open_branches)
        used[self._model.channel[terms[~observed[self._model.far[terms]]]]] = False
        return used

    def _terms(self, open_branches: IntArray | None) -> IntArray:
        """The closed branches of the injections."""
        return self._summed[self._model.conducting(open_branches)[self._summed]]


@compiled
def reach_of(links: Links, used: BoolArray) -> tuple[BoolArray, bool]:
    """The buses that voltages and currents determine, and that injections can determine no more."""
    ground, near, far, summed = links
    observed = _islands(ground, near, far, used)[1]
    return observed, not summed or bool(observed.all())


def islands(network: Network, closed: BoolArray) -> IntArray:
    """As in `dc_flow`, without the cost of building a sparse matrix for each trial."""
    near, far = as_indices(network.branches.from_bus), as_indices(network.branches.to_bus)
    root = _islands(len(network.buses), near, far, closed)[0][:-1]
    number: IntArray = np.cumsum(root == np.arange(len(root))) - 1
    return number[root]


def _determine(
    known: BoolArray, equation: IntArray, near: IntArray, far: IntArray, weight: FloatArray
) -> None:
    """Mark the islands that the equations Σ weight × (x[near] − x[far]) = given determine."""
    between = near != far
    equation, island = np.tile(equation[between], 2), np.append(near[between], far[between])
    value = np.append(weight[between], -weight[between])
    while (left := ~known[island]).any():
        equation, island, value = equation[left], island[left], value[left]
        rows, columns = np.divmod(np.unique(equation * len(known) + island), len(known))
        # An equation in one unknown is the usual case, and needs no algebra.
        found = columns[np.bincount(rows)[rows] == 1]
        if not len(found):
            # One with an unknown of its own tells nothing of its others. Few are left without them.
            while len(spent := rows[np.bincount(columns)[columns] == 1]):
                kept = ~np.isin(rows, spent)
                rows, columns = rows[kept], columns[kept]
            core = np.isin(equation, rows)
            found = _jointly(equation[core], island[core], value[core])
        if not len(found):
            return
        known[found] = True


def _jointly(equation: IntArray, island: IntArray, value: FloatArray) -> IntArray:
    """The islands that the equations with these coefficients determine together."""
    unknown, column = np.unique(island, return_inverse=True)
    equations, row = np.unique(equation, return_inverse=True)
    matrix = np.zeros((len(equations), len(unknown)))
    np.add.at(matrix, (row, column), value)
    while len(matrix):
        free = np.linalg.norm(null_space(matrix, _ROUNDING), axis=1) > _ROUNDING
        # An equation with an unknown that stays free is of no use to the solver.
        if (relevant := ~matrix[:, free].any(axis=1)).all():
            return np.compress(~free, unknown)
        matrix = matrix[relevant]
    return no_rows()


@compiled
def _islands(
    ground: int, near: Indices, far: Indices, present: BoolArray
) -> tuple[Indices, BoolArray]:
    """The highest node to which present edges lead from each, and whether that is the ground."""
    parent = np.arange(ground + 1, dtype=np.uint32)
    for edge in range(len(present)):
        if present[edge]:
            a, b = near[edge], far[edge]
            # Rem's union: a parent is never smaller than its child, so the ground is a root.
            while parent[a] != parent[b]:
                if parent[a] > parent[b]:
                    a, b = b, a
                above = parent[a]
                parent[a] = parent[b]
                a = above
    for node in range(ground - 1, -1, -1):
        parent[node] = parent[parent[node]]
    return parent, np.equal(parent[:ground], ground)
