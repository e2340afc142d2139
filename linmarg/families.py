"""Noise that is not Gaussian: counts, outliers, limits, or a density of your own."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import attrs
import numpy as np
from scipy import special

from ._algebra.common import LOG_2PI, Array
from ._input.arrays import as_number, read_only, require

__all__ = ["Censored", "Family", "Poisson", "StudentT"]


class Family:
    """The distribution of each row of the data about the model's curve.

    A subclass writes ``log_density(self, y, mean, sigma, ...)`` in NumPy, for arrays
    that broadcast and have the rows on their last axis. It returns the normalized log
    density of each row, which must depend on no other row. ``mean`` is the model's
    curve. ``sigma`` is the row's whole error, with any jitter and scale, and a family
    that needs none leaves that argument out. Further arguments name nonlinear
    parameters. Where a mean is impossible, it returns -inf or NaN.

    Examples
    --------
    >>> class Logistic(Family):
    ...     def log_density(self, y, mean, sigma):
    ...         return -np.log(4 * sigma * np.cosh((y - mean) / (2 * sigma)) ** 2)
    """

    if TYPE_CHECKING:  # Each subclass has arguments of its own.
        log_density: Any

    def __repr__(self) -> str:
        return f"{type(self).__name__}()"


@attrs.frozen
class Poisson(Family):
    """Counts, whose expected number is the model's curve. It takes no ``sigma``.

    The likelihood is zero wherever the curve is negative.

    Examples
    --------
    >>> float(Poisson().log_density(0, 1.5))
    -1.5
    """

    def log_density(self, y: Any, mean: Any) -> Any:
        """ln of the probability of each count."""
        value = special.xlogy(y, np.abs(mean)) - mean - special.gammaln(y + 1)
        return np.where(mean >= 0, value, -np.inf)

    def _check(self, y: Array) -> None:
        is_count = np.isnan(y) | ((y >= 0) & (y == np.rint(y)))
        demand = (
            "must be a whole number that is not negative, for Poisson noise. Pass the "
            "raw counts, and put any background or exposure in the model."
        )
        require(is_count, y, "y", demand)

    def _slopes(self, y: Array, mean: Array) -> tuple[Array, Array]:
        inverse = 1 / (mean + (y == 0))  # An empty bin has a slope at a mean of zero.
        ratio = y * inverse
        return ratio - 1, -ratio * inverse

    def _tails(self, y: Array, mean: Array, share: Any) -> tuple[Array, Array]:
        own = np.exp(self.log_density(y, mean))
        fewer = np.where(y > 0, special.pdtr(np.maximum(y - 1, 0), mean), 0.0)
        return fewer + share * own, special.pdtrc(y, mean) + (1 - share) * own


def _read_dof(dof: object) -> float:
    number = as_number(dof, "dof")
    if number <= 0:
        raise ValueError(f"dof must be positive, not {number}")
    return number


@attrs.frozen
class StudentT(Family):
    """Noise with heavy tails, for data with outliers. ``sigma`` is its scale.

    Parameters
    ----------
    dof : float
        The degrees of freedom. Fewer give heavier tails.

    Examples
    --------
    >>> StudentT(dof=4)
    StudentT(dof=4.0)
    """

    dof: float = attrs.field(converter=_read_dof)

    def log_density(self, y: Any, mean: Any, sigma: Any) -> Any:
        """ln of the density of each row."""
        dof = self.dof
        height = -special.betaln(dof / 2, 0.5) - math.log(dof) / 2 - np.log(sigma)
        return height - (dof + 1) / 2 * np.log1p((y - mean) ** 2 / (dof * sigma**2))

    def _slopes(self, y: Array, mean: Array, sigma: Array) -> tuple[Array, Array]:
        miss, core = y - mean, self.dof * sigma**2
        inverse = 1 / (core + miss * miss)
        weight = (self.dof + 1) * inverse
        return weight * miss, weight * (1 - 2 * core * inverse)

    def _tails(
        self, y: Array, mean: Array, sigma: Array, share: Any
    ) -> tuple[Array, Array]:
        miss = (y - mean) / sigma
        return special.stdtr(self.dof, miss), special.stdtr(self.dof, -miss)


def _read_flags(flags: object, name: str) -> Array:
    array = np.array(False if flags is None else flags)
    if array.dtype != bool or array.ndim > 1 or np.ma.is_masked(flags):
        raise TypeError(
            f"{name} must be True or False for each row. The limits themselves go in y."
        )
    return read_only(array)


@attrs.frozen(init=False, repr=False, eq=False)
class Censored(Family):
    """Gaussian noise, where some rows of y are only limits on the measured value.

    Parameters
    ----------
    upper, lower : array_like of bool, shape (N,)
        The rows in which the measurement, noise included, lay below y or above it.

    Examples
    --------
    >>> Censored(upper=[True, False, False])
    Censored(<1 upper and 0 lower limits>)
    """

    upper: Array
    lower: Array

    def __init__(self, *, upper: object = None, lower: object = None) -> None:
        if upper is None and lower is None:
            raise TypeError("Censored needs upper= or lower=, to mark the limits")
        below, above = _read_flags(upper, "upper"), _read_flags(lower, "lower")
        if below.ndim and above.ndim and len(below) != len(above):
            raise ValueError(
                f"unequal lengths: upper has {len(below)} and lower has {len(above)}"
            )
        if (below & above).any():
            raise ValueError("a row cannot be both an upper and a lower limit")
        object.__setattr__(self, "upper", below)
        object.__setattr__(self, "lower", above)

    @property
    def _side(self) -> Array:
        """1 for an upper limit, -1 for a lower one, and 0 for a measurement."""
        return np.asarray(1.0 * self.upper - self.lower)

    def log_density(self, y: Any, mean: Any, sigma: Any) -> Any:
        """ln of the density of each measurement, or the probability of each limit."""
        miss, side = (y - mean) / sigma, self._side
        measured = -0.5 * (miss**2 + LOG_2PI) - np.log(sigma)
        return np.where(side, special.log_ndtr(side * miss), measured)

    def _check(self, y: Array) -> None:
        if self._side.shape not in ((), y.shape[-1:]):
            raise ValueError(
                f"unequal lengths: y has length {y.shape[-1]}, but Censored marks "
                f"{len(self._side)} rows"
            )

    def _slopes(self, y: Array, mean: Array, sigma: Array) -> tuple[Array, Array]:
        miss, side = (y - mean) / sigma, self._side
        hazard = math.sqrt(2 / math.pi) / special.erfcx(-side * miss / math.sqrt(2))
        bend = np.clip(hazard * (hazard + side * miss), 0, 1)
        slope = np.where(side, -side * hazard, miss)
        return slope / sigma, -np.where(side, bend, 1.0) / sigma**2

    def _tails(
        self, y: Array, mean: Array, sigma: Array, share: Any
    ) -> tuple[Array, Array]:
        miss, side = (y - mean) / sigma, self._side
        below, above = special.ndtr(miss), special.ndtr(-miss)
        moved = np.where(side > 0, (share - 1) * below, (side < 0) * share * above)
        return below + moved, above - moved

    def __repr__(self) -> str:
        upper, lower = self.upper.sum(), self.lower.sum()
        return f"Censored(<{upper:,} upper and {lower:,} lower limits>)"
