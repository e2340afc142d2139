"""What a fit minimizes: the sum of the squared residuals, or one of scipy's losses."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..._algebra.common import EPS, Array
from .stack import Block


def _huber(z: Array) -> tuple[Array, Array, Array]:
    large = np.maximum(z, 1)
    return np.where(z > 1, 2 * z**0.5 - 1, z), large**-0.5, -0.5 * (z > 1) * large**-1.5


#: Each loss of a squared residual z, with its first and second derivatives.
_LOSSES: dict[str, Callable[[Array], Any]] = {
    "soft_l1": lambda z: (
        2 * z / ((1 + z) ** 0.5 + 1),
        (1 + z) ** -0.5,
        -0.5 * (1 + z) ** -1.5,
    ),
    "huber": _huber,
    "cauchy": lambda z: (np.log1p(z), 1 / (1 + z), -((1 + z) ** -2)),
    "arctan": lambda z: (np.arctan(z), 1 / (1 + z * z), -2 * z / (1 + z * z) ** 2),
}


class Loss:
    def __init__(self, loss: Any = "linear", scale: float = 1.0) -> None:
        if not (callable(loss) or loss == "linear" or loss in _LOSSES):
            raise ValueError(
                f"loss must be a function, 'linear' or one of {list(_LOSSES)}"
            )
        self._function: Any = loss if callable(loss) else _LOSSES.get(loss)
        self._scale = float(scale)
        self.is_squares = self._function is None
        #: Whether it is meant for outliers, and whether `deviates` are standard normal.
        self.has_outliers, self.has_quantiles = not self.is_squares, self.is_squares

    def _at(self, residuals: Array) -> tuple[Array, Array]:
        """The scaled squares, and the loss with its two derivatives."""
        squares = (residuals / self._scale) ** 2
        return squares, np.reshape(self._function(squares.ravel()), (3, *squares.shape))

    def total(self, residuals: Array, block: Block) -> Array:
        """χ², or what stands for it, of each row."""
        if self.is_squares:
            return np.asarray(np.einsum("ij,ij->i", residuals, residuals))
        return np.asarray(self._scale**2 * self._at(residuals)[1][0].sum(axis=1))

    def chi2(self, total: Array, counts: Array) -> Array:
        """What the user is told, from the total of so many points."""
        return total

    def deviates(self, residuals: Array, block: Block) -> Array:
        """The residuals as the checks of a fit are to see them."""
        return residuals

    def shortfall(self, residuals: Array, block: Block) -> Array:
        """How far each curve lies from the data where it is impossible, at the most."""
        return np.zeros(len(residuals))

    def curved(self, columns: Array, block: Block) -> Array:
        """[J | r], weighted so that its least squares have the loss's curvature."""
        if self.is_squares:
            return columns
        squares, (_, slope, bend) = self._at(columns[:, -1])
        weights = np.sqrt(np.maximum(slope + 2 * bend * squares, EPS))
        found = columns * weights[:, None]
        found[:, -1] = columns[:, -1] * slope / weights
        return np.asarray(found)

    def cautious(self, columns: Array, block: Block) -> Array:
        """The same for a parabola that lies above the loss, so no step overshoots."""
        if self.is_squares:
            return columns
        slope = self._at(columns[:, -1])[1][1]
        return np.asarray(columns * np.sqrt(np.maximum(slope, 0))[:, None])
