"""How much each phasor of each point counts in a calibration.

Its variance is its scatter, over the frames in its mean, and a *misfit* that no mean removes. The
misfit starts large and shrinks to what the residuals show, while phasors that stand out lose trust.
Arrays have the shape (points, channels), and then along and across where that matters.
"""

from collections.abc import Sequence

import numpy as np
from scipy.optimize import nnls

from gridtwin.arrays import BoolArray, FloatArray, IntArray
from gridtwin.fleet.fleet import Fleet
from gridtwin.model.algebra.least_squares import Fit
from gridtwin.model.learning.stretches import Point, median

FIRST_MISFIT, LEAST_MISFIT = (5e-3, 2e-3), (1e-5, 1e-6)
"""As a share of the reading, and in per unit."""
FASTEST_SHRINKING = 50
TRUSTED_CHI_SQUARE = 12.0
LEAST_POINTS = 4
"""With fewer, the parameters could absorb any noise, so the declared noise stands."""
_MEDIAN_CHI_SQUARE = 1.386
_LEAST_REDUNDANCY = 0.1
_RETURNING_MISS = 10


class Weights:
    def __init__(
        self, fleet: Fleet, points: Sequence[Point], believed: BoolArray, rows: int
    ) -> None:
        magnitude = np.abs([point.phasors for point in points])
        self._heard, self._channels = np.isfinite(magnitude), magnitude.shape[1]
        self.typical_pu = np.nan_to_num(median(magnitude))
        self._magnitude_pu = np.nan_to_num(magnitude)
        frames = np.array([point.frames for point in points])[:, :, None]
        scatter = np.array([point.scatter_pu2 for point in points])
        self._scatter_pu2 = _pooled(scatter, np.maximum(frames - 2, 0))
        if len(points) < LEAST_POINTS:
            declared = fleet.noise.at(self.typical_pu).T
            self._scatter_pu2 = np.where(self._scatter_pu2 > 0, self._scatter_pu2, declared)
        own = np.where(np.isnan(scatter), 0, frames)
        blended = (own * np.nan_to_num(scatter) + 20 * self._scatter_pu2) / (own + 20)
        self._of_means_pu2 = blended / np.maximum(frames, 1)
        self._misfit = np.square([FIRST_MISFIT] * 2)
        self._own = np.ones((self._channels, 1))
        """A factor on the variance of a channel that misfits more than the others."""
        self.trust = np.ones((len(points), rows))
        """Of the channels, and then of the empty buses."""
        self.trust[:, : self._channels] = self._heard & believed

    @property
    def variance_pu2(self) -> FloatArray:
        variance: FloatArray = self._of_means_pu2 + self._misfit_at(self._magnitude_pu)
        return variance * self._own

    @property
    def outliers(self) -> int:
        return int((self._heard & (self.trust[:, : self._channels] < 0.1)).sum())

    def learnt(self) -> tuple[FloatArray, FloatArray]:
        """Each channel's noise, NaN without data, and its steady misfit, both as variances.

        Where no stretch was steady, the two cannot be told apart, and all of it counts as noise.
        """
        of_means = median(np.where(self._heard[:, :, None], self._of_means_pu2, np.nan))
        misfit = self._misfit_at(self.typical_pu) * self._own + of_means * (self._own - 1)
        averaged = self._scatter_pu2 > 0
        noise = np.where(averaged, self._scatter_pu2 + LEAST_MISFIT[1] ** 2, 0) + misfit * ~averaged
        return noise, np.nan_to_num(misfit * averaged)

    def reconsider(self, fit: Fit, residual: FloatArray, redundancy: FloatArray) -> bool:
        """`residual` is in σ. Returns whether little has changed."""
        channels, before = self._channels, (self.variance_pu2, self.trust)
        residual, redundancy = residual[:, :channels], redundancy[:, :channels]
        checked = self._heard & (redundancy.max(axis=2) > _LEAST_REDUNDANCY)
        excess = np.where(checked, fit.chi_square[:, :channels] / _MEDIAN_CHI_SQUARE, np.nan)
        overall = float(np.nanmedian(excess)) if checked.any() else 1.0
        sound = checked & (self.trust[:, :channels] > 0.5) & (excess < 25 * overall)
        self._fit_misfit(sound, residual, redundancy)
        # From here on, in the new variances.
        shrunk = np.sqrt((before[0] / self.variance_pu2).prod(axis=2))
        typical = max(float(np.nanmedian(excess * shrunk)), 1) if checked.any() else 1.0
        each = np.where(self._heard, fit.chi_square[:, :channels] * shrunk, np.nan)
        own = np.nan_to_num(median(each), nan=1) / (_MEDIAN_CHI_SQUARE * typical)
        # The median of a few points scatters widely, so a channel must stand out to be noisier.
        chance = 1 + 6 / np.sqrt(np.maximum(checked.sum(axis=0), 1))
        own[(own < chance) & (self._own[:, 0] == 1)] = 1
        self._own = np.maximum(self._own * np.where(checked.sum(axis=0) < 3, 1, own)[:, None], 1)
        # What misfits at every point is no outlier: the prior of some parameter is wrong.
        chi_square = fit.chi_square.copy()
        chi_square[:, :channels] /= np.maximum(own, 1)
        # Two that contradict each other fit once both are out. Neither may return on that account.
        returning = np.where(self.trust < 0.5, fit.miss / _RETURNING_MISS, 0)
        chi_square = np.maximum(chi_square, returning) / max(overall, 1)
        self.trust = (TRUSTED_CHI_SQUARE / np.maximum(chi_square, TRUSTED_CHI_SQUARE)) ** 2
        self.trust[:, :channels] *= self._heard
        flipped = np.mean(np.abs(self.trust - before[1]) > 0.5)
        return bool(np.mean(np.abs(np.log(shrunk))) < 0.2 and flipped < 0.002)

    def _fit_misfit(self, sound: BoolArray, residual: FloatArray, redundancy: FloatArray) -> None:
        """Variance components: a squared residual is its redundancy times its true variance."""
        variance = (self.variance_pu2 / self._own)[sound]
        terms = np.stack([self._magnitude_pu[sound] ** 2, np.ones(len(variance))], axis=1)
        least = np.maximum(self._misfit / FASTEST_SHRINKING, np.square(LEAST_MISFIT))
        for part in range(2):
            scale = redundancy[sound][:, part] / variance[:, part]
            unexplained = residual[sound][:, part] ** 2 - scale * self._of_means_pu2[sound][:, part]
            found = nnls(terms * scale[:, None], unexplained)[0] if len(scale) >= 10 else 0
            self._misfit[part] = np.maximum(found, least[part])

    def _misfit_at(self, magnitude_pu: FloatArray) -> FloatArray:
        variance: FloatArray = magnitude_pu[..., None] ** 2 * self._misfit[:, 0]
        return variance + self._misfit[:, 1]


def _pooled(scatter: FloatArray, freedom: IntArray) -> FloatArray:
    """Each channel's variance over all points, none of which can raise it much; 0 if unknown."""
    known = np.isfinite(scatter) * freedom
    capped = np.nan_to_num(np.minimum(scatter, 10 * median(scatter)))
    pooled: FloatArray = (capped * known).sum(axis=0) / np.maximum(known.sum(axis=0), 1)
    return pooled
