"""Which buses the measurements determine, decided from the structure alone."""

import numpy as np

from gridtwin.arrays import BoolArray, IntArray
from gridtwin.errors import InputError
from gridtwin.fleet.fleet import Fleet
from gridtwin.model.algebra.compiled import compiled


class Observability:
    """Currents join buses into islands, and an island is observed if it has a voltage phasor."""

    def __init__(self, fleet: Fleet) -> None:
        if fleet.is_injection.any():
            raise InputError("The estimators do not read injections.")
        self._ground = len(fleet.network.buses)
        self._near = fleet.channels.bus
        self._far = np.where(fleet.is_voltage, self._ground, fleet.far_bus)

    def observed(self, used: BoolArray) -> BoolArray:
        """For each bus, whether the `used` channels determine its voltage."""
        return joined_to(self._ground, self._near, self._far, used)


@compiled
def joined_to(ground: int, near: IntArray, far: IntArray, present: BoolArray) -> BoolArray:
    """Which of the nodes below `ground` have a path of present edges to it."""
    parent = np.arange(ground + 1)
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
    return np.equal(parent[:ground], ground)
