"""Angles as the page shows them: relative to a reference bus, and never cut at ±180°.

A PMU's angle turns as the frequency drifts, so only differences mean something. They are summed
along a tree of branches from the reference, since no one branch spans half a turn.
"""

from collections.abc import Mapping

import numpy as np
from scipy.sparse import csgraph

from gridtwin.arrays import ComplexArray, FloatArray
from gridtwin.fleet.fleet import Fleet
from gridtwin.grid.network import BusKind


def nearest_turn(angle_deg: FloatArray, near_deg: FloatArray | float) -> FloatArray:
    """The same direction, within half a turn of `near_deg`."""
    return near_deg + (angle_deg - near_deg + 180) % 360 - 180


class Reference:
    """The bus with this number, or else the bus with a PMU that is nearest to the slack."""

    def __init__(self, fleet: Fleet, bus: int | None = None) -> None:
        network = fleet.network
        graph = network.adjacency(network.closed())
        slack = int(np.argmax(network.buses.kind == BusKind.SLACK))
        outwards = csgraph.breadth_first_order(graph, slack, directed=False)[0]
        nearest = int(outwards[np.isin(outwards, fleet.pmus.bus).argmax()])
        self.row = nearest if bus is None else network.bus_row(bus)
        parent = csgraph.breadth_first_order(graph, self.row, directed=False)[1]
        self._ancestors = [np.where(parent < 0, self.row, parent)]
        while (self._ancestors[-1] != self.row).any():
            self._ancestors.append(self._ancestors[-1][self._ancestors[-1]])
        self._case = np.exp(1j * np.angle(network.buses.voltage_pu))

    def angles_deg(self, voltages_pu: Mapping[str, ComplexArray]) -> dict[str, FloatArray]:
        """Each state's angles from its own reference bus, or the first's where it has no value.

        If the first has none there either, the case's angles stand in for what it lacks.
        """
        main = next(iter(voltages_pu.values()))
        known = np.isfinite(main)
        turn = np.exp(1j * np.angle(np.vdot(self._case[known], main[known])))
        whole = np.where(known, main, turn * self._case)
        along = np.angle(whole * whole[self._ancestors[0]].conj(), deg=True)
        for ancestors in self._ancestors[:-1]:
            along = along + along[ancestors]
        angles = {}
        for name, voltage in voltages_pu.items():
            own = voltage[self.row] if np.isfinite(voltage[self.row]) else whole[self.row]
            angles[name] = nearest_turn(np.angle(voltage * own.conjugate(), deg=True), along)
        return angles
