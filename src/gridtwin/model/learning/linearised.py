"""The measurement model and its derivatives, by the voltages and by the parameters.

Parameters come in pairs, each one complex *unknown*: a branch's r and x, in units of its impedance;
its b; its tap; a channel's ratio and phase. The second of b's and of the tap's pair stays zero.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from gridtwin.arrays import BoolArray, ComplexArray, FloatArray, IntArray
from gridtwin.fleet.calibration import corrected, declared_parameters, gain_of
from gridtwin.fleet.channels import ChannelKind
from gridtwin.fleet.fleet import Fleet
from gridtwin.fleet.measurement import MeasurementModel


class Unknowns:
    """Values have the shape (unknowns, 2)."""

    def __init__(self, fleet: Fleet) -> None:
        network, declared = fleet.network, declared_parameters(fleet.network)
        self.adjustable: BoolArray = (declared != 0) & network.branches.in_service[:, None]
        """Shape (branches, 4)."""
        self.adjustable[:, 3] &= network.is_transformer
        has = np.column_stack([network.branches.in_service, self.adjustable[:, 2:]])
        self.of_branch: IntArray = np.where(has, has.cumsum().reshape(has.shape) - 1, -1)
        """Shape (branches, 3): that of its impedance, its b and its tap, or -1."""
        self.of_channel: IntArray = has.sum() + np.arange(len(fleet.channels))
        self.count = int(has.sum()) + len(fleet.channels)
        self.impedance_pu: FloatArray = np.hypot(declared[:, 0], declared[:, 1])
        self._unit = np.ones(declared.shape)
        self._unit[:, :2] = declared[:, :2] / self.impedance_pu[:, None]
        self._entry: IntArray = 2 * self.of_branch[:, [0, 0, 1, 2]] + np.array([0, 1, 0, 0])

    def pack(self, branch: FloatArray, channel: FloatArray) -> FloatArray:
        """From the shares of a `Calibration`."""
        values = np.zeros((self.count, 2))
        values.flat[self._entry[self.adjustable]] = (branch * self._unit)[self.adjustable]
        values[self.of_channel] = channel
        return values

    def unpack(self, values: FloatArray) -> tuple[FloatArray, FloatArray]:
        unit = np.where(self.adjustable, self._unit, np.inf)
        return values.ravel()[self._entry] / unit, values[self.of_channel]

    def entries(self) -> tuple[IntArray, IntArray]:
        """Where each share stands among the flattened values; -1 for one that is not adjustable."""
        channel = 2 * self.of_channel[:, None] + np.arange(2)
        return np.where(self.adjustable, self._entry, -1), channel


@dataclass(frozen=True, eq=False)
class Tangent:
    """The coefficients are on the patterns of `Linearised`."""

    reading: ComplexArray
    by_bus: ComplexArray
    by_unknown: ComplexArray


class Linearised:
    """Its rows are the fleet's channels, and then the injections into some buses."""

    def __init__(self, fleet: Fleet, unknowns: Unknowns, injected: IntArray) -> None:
        self._fleet, self._unknowns = fleet, unknowns
        self._bus = np.append(fleet.channels.bus, injected)
        self._branch = np.append(
            fleet.channels.branch, np.full(len(injected), ChannelKind.INJECTION)
        )
        self.rows = len(self._bus)
        self.move_to(np.zeros((unknowns.count, 2)))
        model = self._model
        self.bus_pattern = model.pattern
        self._on = np.flatnonzero(model.branch >= 0)
        columns = unknowns.of_branch[model.branch[self._on]]
        self._has = columns >= 0
        rows = np.broadcast_to(model.channel[self._on, None], columns.shape)[self._has]
        self.unknown_pattern = (
            np.append(rows, np.arange(len(fleet.channels))),
            np.append(columns[self._has], unknowns.of_channel),
        )

    def move_to(self, values: FloatArray) -> None:
        self._shares, channel = self._unknowns.unpack(values)
        self._network = corrected(self._fleet.network, self._shares)
        self._model = MeasurementModel(self._network, self._bus, self._branch)
        self._gain = np.ones(self.rows, np.complex128)
        self._gain[: len(channel)] = gain_of(channel)

    def at(self, voltage_pu: ComplexArray, open_branches: IntArray) -> Tangent:
        model, branches, on = self._model, self._network.branches, self._on
        scale = model.conducting(open_branches) * self._gain[model.channel]
        coefficients = model.coefficients * scale[:, None]
        near, far = voltage_pu[model.near], voltage_pu[model.far]
        own, other = coefficients[:, 0] * near, coefficients[:, 1] * far
        reading = model.total(own + other)

        branch, at_from = model.branch[on], model.end[on] == 0
        shunt = np.where(
            at_from,
            (branches.shunt_from_pu / np.abs(branches.ratio) ** 2)[branch],
            branches.shunt_to_pu[branch],
        )
        charging = shunt * near[on] * scale[on]
        per_impedance = (branches.series_pu * self._unknowns.impedance_pu)[branch]
        derivatives = [
            -per_impedance * (own[on] + other[on] - charging),
            charging / (1 + self._shares[branch, 2]),
            -(2 * at_from * own[on] + other[on]) / (1 + self._shares[branch, 3]),
        ]
        by_gain = reading[: len(self._fleet.channels)]
        by_gain = by_gain / np.abs(self._gain[: len(by_gain)])
        by_unknown = np.append(np.stack(derivatives, axis=1)[self._has], by_gain)
        return Tangent(reading, coefficients.ravel(), by_unknown)

    def matrices(
        self, tangent: Tangent
    ) -> tuple[sparse.csr_array[np.complex128], sparse.csr_array[np.complex128]]:
        buses, unknowns = len(self._network.buses), self._unknowns.count
        return (
            sparse.csr_array((tangent.by_bus, self.bus_pattern), (self.rows, buses)),
            sparse.csr_array((tangent.by_unknown, self.unknown_pattern), (self.rows, unknowns)),
        )


def empty_buses(fleet: Fleet) -> IntArray:
    """Those that inject nothing. A shunt may be switched, so its bus does not count."""
    buses, generators = fleet.network.buses, fleet.network.generators
    empty = (buses.load_pu == 0) & (buses.shunt_pu == 0)
    empty[generators.bus] = False
    return np.flatnonzero(empty)
