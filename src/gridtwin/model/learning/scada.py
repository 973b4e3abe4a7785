"""The latest slow inputs of a run: SCADA values in per unit, and the branches called open."""

import heapq
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from gridtwin.arrays import FloatArray, IntArray
from gridtwin.errors import InputError
from gridtwin.fleet.channels import ChannelKind
from gridtwin.fleet.fleet import Fleet
from gridtwin.fleet.places import INJECTION, Place
from gridtwin.grid.network import Network
from gridtwin.phasors.slow import SlowReadings, SlowRow

EXPIRY_S = 60
FLOOR_PU = 1e-3
"""Of a power's σ."""
AHEAD_S = 60
"""Readings wait so long for the phasors of their time."""

Key = tuple[int, int]
"""A bus and a branch, as in `Channels`."""


@dataclass(frozen=True, eq=False)
class ScadaValues:
    """A row for each place. Pairs are P and Q, or a voltage's magnitude and NaN."""

    bus: IntArray
    branch: IntArray
    value_pu: FloatArray
    sigma_pu: FloatArray
    slot: FloatArray


class Scada:
    def __init__(self, fleet: Fleet, marked_open: IntArray) -> None:
        self._fleet = fleet
        self._open = dict.fromkeys(marked_open.tolist(), True)
        self._latest: dict[Key, FloatArray] = {}
        """Rows of value, σ and slot, each for the two of a pair."""
        self._waiting: list[tuple[int, int, list[Entry]]] = []
        self._heard = 0

    @property
    def marked_open(self) -> IntArray:
        return np.array(sorted(row for row, is_open in self._open.items() if is_open), np.int64)

    def hear(self, readings: SlowReadings, now_slot: int | None) -> list[str]:
        """Returns why each row that cannot be used cannot."""
        rate_hz, entries, refused = self._fleet.rate_hz, list[Entry](), []
        slot = -1 if readings.time_s is None else round(readings.time_s * rate_hz)
        if now_slot is not None and slot >= 0:
            off_s = (slot - now_slot) / rate_hz
            stale = off_s < -EXPIRY_S and any(row.open is None for row in readings.rows)
            if off_s > AHEAD_S or stale:
                side = "after" if off_s > 0 else "before"
                refused.append(f"Readings are dated {abs(off_s):,.0f} s {side} the phasors.")
            if off_s > AHEAD_S:
                return refused
        for row in readings.rows:
            try:
                entries += entries_of(row, self._fleet.network)
            except InputError as error:
                refused.append(str(error))
        self._heard += 1
        heapq.heappush(self._waiting, (slot, self._heard, entries))
        return refused

    def advance(self, slot: int) -> None:
        while self._waiting and self._waiting[0][0] <= slot:
            dated, _, entries = heapq.heappop(self._waiting)
            for key, part, value, sigma in entries:
                if part is None:
                    self._open[key[1]] = bool(value)
                    continue
                known = self._latest.setdefault(key, np.full((3, 2), np.nan))
                if dated < 0 or not known[2, part] > dated:
                    known[:, part] = value, sigma, slot if dated < 0 else dated

    def values(self, slot: int) -> ScadaValues:
        """Every place that was ever heard of, with NaN for what has expired."""
        keys = np.array(list(self._latest), np.int64).reshape(-1, 2)
        value, sigma, dated = np.reshape(list(self._latest.values()), (-1, 3, 2)).swapaxes(0, 1)
        fresh = slot - dated <= EXPIRY_S * self._fleet.rate_hz
        return ScadaValues(keys[:, 0], keys[:, 1], np.where(fresh, value, np.nan), sigma, dated)


Entry = tuple[Key, int | None, float, float]
"""A place, the part of its pair or None for a branch's state, the value and its σ."""


def entries_of(row: SlowRow, network: Network) -> Iterator[Entry]:
    to_bus = INJECTION if row.to_bus is None else str(row.to_bus)
    key, share = Place(str(row.bus), to_bus, row.circuit).find(network), row.sigma_percent / 100
    vm_pu = row.vm_pu
    if row.vm_kv is not None and vm_pu is None:
        if not (base_kv := float(network.buses.base_kv[key[0]])) > 0:
            raise InputError(f"The case gives bus {row.bus} no base voltage. Send vm_pu.")
        vm_pu = row.vm_kv / base_kv
    if row.open is not None and not network.branches.in_service[key[1]] and not row.open:
        raise InputError(
            f"Branch {network.branch_label(key[1])} is out of service in the case, and cannot be "
            "closed. Put it in service there, and call it open while it is."
        )
    if row.open is not None:
        yield key, None, float(row.open), 0.0
    if vm_pu is not None:
        yield (key[0], ChannelKind.VOLTAGE.value), 0, vm_pu, share
    for part, power in enumerate((row.p_mw, row.q_mvar)):
        if power is not None:
            value_pu = power / network.base_mva
            yield key, part, value_pu, math.hypot(share * value_pu, FLOOR_PU)


def scada_label(network: Network, bus: int, branch: int) -> str:
    place = Place.of(network, bus, branch)
    return place.label.replace("current", "flow").replace("injection", "power")
