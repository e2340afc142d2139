"""The deviance of a family of noise, in the place of χ²."""

import numpy as np

from ..._algebra.common import Array
from ..._bound_family import BoundFamily
from ..._input.seeds import stream
from .loss import Loss
from .stack import Block, Rows

#: y is the peak of a density if its slope there is below this, in whitened units.
_LEVEL = 1e-6
#: The quantile of this deviate is the last that a double can hold.
_FARTHEST = 38.0
#: No row weighs more than this, in whitened units. An empty bin's weight would grow
#: without limit as its rate nears zero.
_HEAVIEST = 1e12


class FamilyLoss(Loss):
    """Each point adds one to its total, since a deviance by itself can be negative."""

    def __init__(self, family: BoundFamily, rows: Rows) -> None:
        self._family, self._weights, self.is_squares = family, rows.weights, False
        self.has_outliers, self.has_quantiles = (
            not family.is_concave,
            family.is_built_in,
        )

    def _unwhitened(self, residuals: Array, block: Block) -> tuple[Array, Array, Array]:
        """y, which is NaN where it is missing, the mean, and sigma."""
        readings, common = block.readings, self._weights
        assert common is not None
        y, weights = readings.y[block.curves] / common, common
        if readings.weights is not None:
            weights = common * readings.weights[block.curves]
            y[weights == 0], weights = np.nan, np.where(weights == 0, 1.0, weights)
        return y, np.nan_to_num(y) - residuals / weights, 1 / weights

    def _deviances(self, residuals: Array, block: Block) -> Array:
        y, mean, sigma = self._unwhitened(residuals, block)
        best = np.nan_to_num(self._family.saturated(y, sigma))
        return np.asarray(2 * (best - self._family.log_density(y, mean, sigma)))

    def total(self, residuals: Array, block: Block) -> Array:
        return np.asarray(self._deviances(residuals, block).sum(axis=1) + block.counts)

    def chi2(self, total: Array, counts: Array) -> Array:
        return np.asarray(total - counts)

    def cautious(self, columns: Array, block: Block) -> Array:
        """Each row weighs as a parabola about y that has its slope.

        That is Fisher's weight for counts, and the usual one for heavy tails. A density
        that does not peak at y, as that of a limit does not, has its own curvature.
        """
        residuals = columns[:, -1]
        y, mean, sigma = self._unwhitened(residuals, block)
        _, slope, curvature = self._family.expansion(y, mean, sigma)
        pulls, bends = slope * sigma, np.abs(curvature) * sigma**2
        weights = pulls / residuals
        at_y = self._family.expansion(y, y, sigma).slope * sigma
        is_off_peak = (np.abs(at_y) > _LEVEL) & (bends > 0)
        weights = np.where(is_off_peak | ~(weights > 0), bends, weights)
        roots = np.sqrt(np.clip(np.nan_to_num(weights), 1 / _HEAVIEST**2, _HEAVIEST))
        found = columns * roots[:, None]
        found[:, -1] = np.nan_to_num(pulls, posinf=0, neginf=0) / roots
        return np.asarray(found)

    curved = cautious

    def deviates(self, residuals: Array, block: Block) -> Array:
        """Those with the quantiles of y. A user's family has roots of its deviances."""
        y, mean, sigma = self._unwhitened(residuals, block)
        found = self._family.residuals(y, mean, sigma, stream(0))
        if found is None:
            found = np.sign(residuals) * np.sqrt(
                np.abs(self._deviances(residuals, block))
            )
        return np.asarray(np.nan_to_num(found, posinf=_FARTHEST, neginf=-_FARTHEST))

    def shortfall(self, residuals: Array, block: Block) -> Array:
        is_impossible = self._deviances(residuals, block) == np.inf
        return np.asarray(
            np.max(np.abs(residuals), axis=1, initial=0, where=is_impossible)
        )
