"""A fleet: the PMUs on a grid, their rates and their channels.

The channels of a PMU are consecutive rows, and every snapshot is an array over these rows.
"""

import hashlib
import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from gridtwin.arrays import ALL, BoolArray, ComplexArray, Index, IntArray
from gridtwin.errors import InputError
from gridtwin.fleet.calibration import Calibration, corrected
from gridtwin.fleet.channels import ChannelKind, Channels, Pmus
from gridtwin.fleet.measurement import MeasurementModel
from gridtwin.fleet.places import Place
from gridtwin.fleet.spread import Spread, Variance, noise_of, spread_of
from gridtwin.grid.network import Network

DEFAULT_RATE_HZ = 60
MAX_RATE_HZ = 100_000
DEFAULT_VARIANCE = 1e-5
"""Of a magnitude in pu² and of an angle in rad²: the paper's most accurate PMU."""
_INDICES_KEPT = 32


@dataclass(frozen=True, eq=False)
class Fleet:
    network: Network
    pmus: Pmus
    channels: Channels
    rate_hz: int = DEFAULT_RATE_HZ
    case_sigma: float | None = None
    """Of each branch's r, x and b, as a share of it; None if not stated."""
    calibration: Calibration | None = None

    def __post_init__(self) -> None:
        if not 1 <= self.rate_hz <= MAX_RATE_HZ:
            raise InputError(f"The rate is {self.rate_hz} Hz. It must be 1 to {MAX_RATE_HZ}.")

    @cached_property
    def is_voltage(self) -> BoolArray:
        return np.equal(self.channels.kind, ChannelKind.VOLTAGE)

    @cached_property
    def on_branch(self) -> BoolArray:
        return np.equal(self.channels.kind, ChannelKind.CURRENT)

    @cached_property
    def is_injection(self) -> BoolArray:
        return np.equal(self.channels.kind, ChannelKind.INJECTION)

    @cached_property
    def best_network(self) -> Network:
        """The case, as far as the calibration corrects it."""
        calibration = self.calibration
        return corrected(self.network, calibration.branch) if calibration else self.network

    @cached_property
    def model(self) -> MeasurementModel:
        return MeasurementModel(self.best_network, self.channels.bus, self.channels.branch)

    @cached_property
    def correction(self) -> ComplexArray | None:
        """What multiplies each reading, to undo its instrument's error."""
        return 1 / self.calibration.gain if self.calibration else None

    @cached_property
    def noise(self) -> Variance:
        return noise_of(self.channels, self.calibration)

    @cached_property
    def spread(self) -> Spread | None:
        """None where each channel's two σ say it all."""
        channels = self.channels
        stated = (channels.noise_share, channels.sigma_gain, self.case_sigma, self.calibration)
        if all(one is None for one in stated):
            return None
        return spread_of(self.network, channels, self.case_sigma or 0, self.calibration)

    @cached_property
    def channel_start(self) -> IntArray:
        """PMU p owns channels channel_start[p] to channel_start[p + 1]."""
        return np.searchsorted(self.channels.pmu, np.arange(len(self.pmus) + 1))

    def channels_of(self, pmus: IntArray) -> IntArray:
        """The channel rows of these PMUs, one PMU after the other."""
        bounds = self.channel_start
        # Nearly every record is from one PMU or from all, and a general answer takes far longer.
        if len(pmus) == 1:
            return np.arange(bounds[pmus[0]], bounds[pmus[0] + 1])
        if pmus.tobytes() == self._every_pmu:
            return np.arange(bounds[-1])
        start = bounds[pmus]
        count = bounds[1:][pmus] - start
        shift: IntArray = (start - count.cumsum() + count).repeat(count)
        return shift + np.arange(len(shift))

    def indices_of(self, pmus: IntArray) -> tuple[Index, Index]:
        """Indices to these PMUs' rows and to their channels' rows, for a stream's every record.

        Nearly all are from the whole fleet, or from the same PMUs as a recent one.
        """
        known, key = self._indices, pmus.tobytes()
        if key == self._every_pmu:
            return ALL, ALL
        if (found := known.get(key)) is None:
            if len(known) >= _INDICES_KEPT:
                known.clear()
            found = known[key] = pmus.copy(), self.channels_of(pmus)
        return found

    @cached_property
    def _every_pmu(self) -> bytes:
        return np.arange(len(self.pmus)).tobytes()

    @cached_property
    def _indices(self) -> dict[bytes, tuple[IntArray, IntArray]]:
        return {}

    def due(self, slot: int) -> BoolArray:
        """Which PMUs report in a slot. It may be shared, and is then read-only."""
        return slot % self.pmus.stride == 0 if self._always is None else self._always

    @cached_property
    def _always(self) -> BoolArray | None:
        due: BoolArray = self.pmus.stride == 1
        due.flags.writeable = False
        return due if due.all() else None

    @cached_property
    def far_bus(self) -> IntArray:
        """The bus at the other end of each channel's branch; its own bus if it is on none."""
        return self.model.far[self.model.first]

    @cached_property
    def coefficients(self) -> ComplexArray:
        """Shape (channels, 2): a channel reads c[0] × V[bus] + c[1] × V[far_bus] while closed.

        They are NaN for an injection, which has more buses. `model` holds for every kind.
        """
        return np.where(
            self.is_injection[:, None], np.nan, self.model.coefficients[self.model.first]
        )

    def connected(self, open_branches: IntArray | None = None) -> BoolArray:
        """Which channels say something about the voltages: all but those on open branches."""
        if open_branches is None or not len(open_branches):
            return self._in_service.copy()
        return self.model.conducting(open_branches)[self.model.first]

    @cached_property
    def _in_service(self) -> BoolArray:
        return self.model.conducting()[self.model.first]

    def measure(
        self, voltage_pu: ComplexArray, open_branches: IntArray | None = None
    ) -> ComplexArray:
        """What perfect PMUs read on every channel. `voltage_pu` may have leading batch axes."""
        return self.model.measure(voltage_pu, open_branches)

    def place(self, row: int) -> Place:
        return Place.of(self.network, self.channels.bus[row], self.channels.branch[row])

    def channels_at(self, place: Place) -> IntArray:
        bus, branch = place.find(self.network)
        rows = np.flatnonzero((self.channels.bus == bus) & (self.channels.branch == branch))
        if not len(rows):
            raise InputError(f"No PMU of this fleet measures the {place.label}.")
        return rows

    def channel_label(self, row: int) -> str:
        """A channel as people name it: 'voltage at 6', 'current 6→8' or 'injection at 6'."""
        return self.place(row).label

    def with_variance(self, variance: float) -> Self:
        """The same fleet with this variance on every magnitude (pu²) and angle (rad²)."""
        sigma = np.full(len(self.channels), math.sqrt(variance))
        channels = replace(
            self.channels, sigma_magnitude_pu=sigma, sigma_angle_rad=sigma, noise_share=None
        )
        return replace(self, channels=channels)

    @cached_property
    def fingerprint(self) -> bytes:
        """Eight bytes that change with whatever changes the meaning of a record.

        Names, accuracies and impedances are left out: a user may correct them in mid-run.
        """
        number, channels = self.network.buses.number, self.channels
        digest = hashlib.sha256()
        sizes = np.array([self.rate_hz, len(self.pmus), len(channels)])
        ends = (number[channels.bus], number[self.far_bus], channels.branch)
        for part in (sizes, number, self.pmus.stride, channels.pmu, *ends):
            digest.update(part.astype("<i8").tobytes())
        return digest.digest()[:8]


def fleet_at(network: Network, buses: IntArray, rate_hz: int = DEFAULT_RATE_HZ) -> Fleet:
    """A PMU at each of these bus rows, reading its voltage and each of its branches in service."""
    buses = np.asarray(buses, np.int64)
    pmu_at = np.full(len(network.buses), -1)
    pmu_at[buses] = np.arange(len(buses))
    branches = network.branches
    served = np.flatnonzero(branches.in_service)
    bus = np.concatenate([buses, branches.from_bus[served], branches.to_bus[served]])
    branch = np.concatenate([np.full(len(buses), ChannelKind.VOLTAGE), served, served])
    order = np.lexsort((branch, pmu_at[bus]))
    order = order[pmu_at[bus[order]] >= 0]
    sigma = np.full(len(order), math.sqrt(DEFAULT_VARIANCE))
    names = tuple(f"PMU {number}" for number in network.buses.number[buses])
    return Fleet(
        network,
        Pmus(names, buses, np.ones(len(buses), np.int64)),
        Channels(pmu_at[bus[order]], bus[order], branch[order], sigma, sigma),
        rate_hz,
    )
