"""The limits and the scales of many small problems. The last axis counts problems."""

from typing import Any, NamedTuple

import numpy as np

from ..._algebra.common import EPS, Array

#: The residuals' scatter counts as at least this share of the data, for an exact fit.
LEAST_SCATTER = 1e-12


def columns_of(array: Array, index: Array | slice) -> Array:
    """Those of some problems. An array with one column serves them all."""
    return array if array.shape[-1] == 1 else array[..., index]


class Box(NamedTuple):
    """The bounds of each parameter, and which of them may move."""

    low: Array
    high: Array
    moving: tuple[int, ...]

    @classmethod
    def of(cls, low: Array, high: Array) -> "Box":
        """The same bounds for every problem."""
        return cls(low[:, None], high[:, None], tuple(range(len(low))))

    @property
    def is_bounded(self) -> bool:
        return bool(np.isfinite(self.low).any() or np.isfinite(self.high).any())

    def take(self, index: Array | slice) -> "Box":
        low, high = columns_of(self.low, index), columns_of(self.high, index)
        return Box(low, high, self.moving)

    def holding(self, held: Any) -> "Box":
        return self._replace(moving=tuple(i for i in self.moving if i not in held))

    def clip(self, points: Array) -> Array:
        return np.asarray(np.minimum(np.maximum(points, self.low), self.high))

    def pressing(self, points: Array, pulls: Array) -> Array:
        """Which parameters lie on a bound, and are pulled beyond it."""
        return np.where(pulls < 0, points <= self.low, points >= self.high)


class Scatter(NamedTuple):
    """What sets the scale of each problem's errors."""

    dof: Array
    #: The squared norm of the data, which sets the rounding error of the residuals.
    size: Array

    def take(self, index: Array | slice) -> "Scatter":
        return Scatter(self.dof[index], self.size[index])

    def variance(self, chi2: Array) -> Array:
        return chi2 / np.maximum(self.dof, 1) + LEAST_SCATTER**2 * self.size

    def rounding(self, chi2: Array) -> Any:
        """A change in χ² below this may be only rounding error."""
        return 16 * EPS * np.sqrt(np.abs(chi2 * self.size)) + EPS**2 * self.size
