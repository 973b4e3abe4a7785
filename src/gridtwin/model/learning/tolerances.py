"""The priors of a calibration: how far each parameter may lie from its declared value."""

from dataclasses import replace

import numpy as np

from gridtwin.arrays import BoolArray, FloatArray
from gridtwin.fleet.fleet import Fleet
from gridtwin.model.learning.linearised import Unknowns
from gridtwin.model.learning.suspects import FREE_VARIANCE, limit

USUAL_CASE_SIGMA, USUAL_GAIN_SIGMA = 0.05, 0.002
TAP_SIGMA = 0.001
"""A tap is right, or off by a step and then a suspect."""
FALSE_ALARMS = (0.002, 0.03, 0.002, 0.002, 0.002, 0.002)
"""The chance that any sound r, x, b, tap, ratio or phase becomes a suspect. An x matters most."""
TELLING = (0, 0.2, 0, 0, 0.03, 0)
"""An x or a ratio is undecidable if an error of this size could go unnoticed."""
_LEAST_SCALE, _AS_USUAL = 0.1, (0.5, 2.0)
_PINNED = 1e-12


def as_usual(fleet: Fleet) -> Fleet:
    """With the usual tolerances wherever none is declared."""
    stated = fleet.channels.sigma_gain
    gain = np.full((len(fleet.channels), 2), np.nan) if stated is None else stated
    channels = replace(fleet.channels, sigma_gain=np.nan_to_num(gain, nan=USUAL_GAIN_SIGMA))
    case_sigma = USUAL_CASE_SIGMA if fleet.case_sigma is None else fleet.case_sigma
    return replace(fleet, channels=channels, case_sigma=case_sigma)


class Tolerances:
    """Where none is declared, the usual one is assumed, unless the parameters that the data
    determine show that this case, or these instruments, are far better or worse than that."""

    def __init__(self, fleet: Fleet, unknowns: Unknowns) -> None:
        branches, channels = len(fleet.network.branches), len(fleet.channels)
        case = USUAL_CASE_SIGMA if fleet.case_sigma is None else fleet.case_sigma
        stated = fleet.channels.sigma_gain
        stated = np.full((channels, 2), np.nan) if stated is None else stated
        branch = np.tile([case, case, case, TAP_SIGMA], (branches, 1))
        sigma = unknowns.pack(branch, np.nan_to_num(stated, nan=USUAL_GAIN_SIGMA))
        self.declared: FloatArray = np.maximum(sigma.ravel() ** 2, _PINNED)
        """The variance of each of the flattened values."""
        self.kind = np.full(len(self.declared), -1)
        """Of each: its place among r, x, b, tap, ratio and phase, or -1."""
        branch_entry, channel_entry = unknowns.entries()
        for kind, entries in enumerate([*branch_entry.T, *channel_entry.T]):
            self.kind[entries[entries >= 0]] = kind
        self._assumed = (self.kind >= 0) & (self.kind < 3) & (fleet.case_sigma is None)
        self._assumed[channel_entry] = np.isnan(stated)
        counts = np.bincount(self.kind[self.kind >= 0], minlength=len(FALSE_ALARMS))
        self.limits: FloatArray = np.array([*map(limit, FALSE_ALARMS, counts), np.inf])[self.kind]
        self.unit = unknowns.pack(np.ones((branches, 4)), np.ones((channels, 2))).ravel()
        """The value of each that stands for a share of 1."""
        self._telling = np.abs(self.unit) * np.append(TELLING, 0)[self.kind]
        self._scale = np.ones(len(self.declared))
        self.free: BoolArray = np.zeros(len(self.declared), np.bool_)

    def variances(self, loose: bool = False) -> FloatArray:
        """`loose` lets a gross error of an instrument find its place before it is judged."""
        variance = self.declared * self._scale
        if loose:
            variance = np.where(self.kind >= 3, np.maximum(variance, 0.03**2), variance)
        return np.where(self.free, np.maximum(variance, FREE_VARIANCE), variance)

    def reconsider(self, values: FloatArray, variance: FloatArray) -> None:
        """MacKay's update of each assumed tolerance, with the usual one as one more witness."""
        prior = self.variances()
        for kind in np.unique(self.kind[self._assumed]):
            own = self._assumed & (self.kind == kind) & ~self.free
            say = np.maximum(1 - variance[own] / prior[own], 0)
            squares = np.minimum(values[own] ** 2, 16 * say * prior[own]) / self.declared[own]
            scale = (squares.sum() + 1) / (say.sum() + 1)
            telling = say.sum() * (scale - 1 - np.log(scale)) > 12
            usual = not telling or _AS_USUAL[0] < scale < _AS_USUAL[1]
            if not usual or (self._scale[own] != 1).any():
                self._scale[own] = max(scale, _LEAST_SCALE**2)

    def undecidable(self, variance: FloatArray) -> BoolArray:
        """Where a telling error would stay under the limit one time in twenty or more."""
        by_data = 1 / np.maximum(1 / variance - 1 / self.variances(), 1e-9)
        with np.errstate(invalid="ignore"):
            needed = self.limits * np.sqrt(by_data + self.declared) + 1.645 * np.sqrt(by_data)
        telling = np.maximum(self._telling, 4 * np.sqrt(self.declared))
        undecidable: BoolArray = (self._telling > 0) & (needed > telling)
        return undecidable
