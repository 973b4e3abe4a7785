"""The voltage bands and ratings that a grid is held to: the case's, and the user's overrides."""

from dataclasses import dataclass

import numpy as np

from gridtwin.analytics.settings import WatchSettings
from gridtwin.arrays import FloatArray
from gridtwin.errors import InputError, blaming
from gridtwin.grid.network import Network

USUAL_BAND_PU = (0.9, 1.1)
"""For a bus that the case gives none."""
_SETPOINT_ROOM_PU = 0.005


@dataclass(frozen=True, eq=False)
class Limits:
    min_vm_pu: FloatArray
    max_vm_pu: FloatArray
    rating_mva: FloatArray
    """Infinite for a branch that has none."""
    max_loading: float


def limits_of(network: Network, settings: WatchSettings | None = None) -> Limits:
    settings = settings or WatchSettings()
    band, rating = _case_band(network), np.full(len(network.branches), np.inf)
    if network.branches.rating_mva is not None:
        rating[:] = network.branches.rating_mva
    for side, value in enumerate((settings.min_vm_pu, settings.max_vm_pu)):
        band[:, side] = band[:, side] if value is None else value
    for limit in settings.limits:
        with blaming("The setting watch.limits"):
            if limit.to_bus is not None:
                row = network.branch_row(limit.bus, limit.to_bus, limit.circuit)
                rating[row] = limit.rating_mva
            for side, value in enumerate((limit.min_vm_pu, limit.max_vm_pu)):
                if value is not None:
                    band[network.bus_row(limit.bus), side] = value
    for row in np.flatnonzero(band[:, 0] >= band[:, 1]).tolist():
        raise InputError(
            f"Bus {network.buses.number[row]} would have to stay above {band[row, 0]:g} pu and "
            f"below {band[row, 1]:g} pu. Correct min_vm_pu or max_vm_pu under [watch]."
        )
    return Limits(band[:, 0], band[:, 1], rating, settings.max_loading)


def _case_band(network: Network) -> FloatArray:
    """A band that the case's own setpoints break is widened to hold them, wherever it applies."""
    band = np.tile(USUAL_BAND_PU, (len(network.buses), 1))
    if network.buses.band_pu is not None:
        band = np.where(np.isnan(network.buses.band_pu), band, network.buses.band_pu)
    widened, running = band.copy(), network.generators.in_service
    buses, setpoints = network.generators.bus[running], network.generators.setpoint_vm_pu[running]
    for side, sign, wider in ((0, -1, np.minimum), (1, 1, np.maximum)):
        outside = (sign * (setpoints - band[buses, side]) > 0) & (setpoints > 0)
        for bus, setpoint in zip(buses[outside], setpoints[outside], strict=True):
            alike = band[:, side] == band[bus, side]
            widened[alike, side] = wider(widened[alike, side], setpoint + sign * _SETPOINT_ROOM_PU)
    return widened
