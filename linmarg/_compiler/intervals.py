"""The mass of a Gaussian between two bounds, as vector code.

A model with a bound needs this for every sample, and scipy's function for it takes as
long as a small model's whole likelihood. `_algebra.box.log_interval` is its judge.
"""

import math

import numpy as np

from .._algebra.common import Array
from .._runtime.kernel import Kernel
from .._runtime.lanes import (
    Integer,
    Real,
    at_least,
    at_most,
    polynomial,
    sqrt,
    where,
)
from .._runtime.processor import WIDTH
from .._runtime.statements import Matrix, Variable, loop, reals_at, running, when
from .exponentials import ERFC_END, exp, log, scaled_erfc

#: A bound further away than this many deviations is put here, so its square is finite.
_FARTHEST = 1e150
#: The least variance, for a coefficient that exact data pin.
_LEAST_VARIANCE = 1e-300
#: x √π exp(x²) erfc(x) in powers of 1 / 2x², exact to rounding from `ERFC_END` on.
_ASYMPTOTIC = 1, -1, 3, -15, 105, -945, 10395


def _scaled_tail(x: Real) -> Real:
    """exp(x²) times the standard normal's mass beyond x √2, for x ≥ 0."""
    scaled = Variable(scaled_erfc(at_most(x, ERFC_END)))
    is_far = x > ERFC_END
    with when(is_far.any()):
        inverse = 1 / x
        series = polynomial(0.5 * inverse * inverse, _ASYMPTOTIC)
        far = series * inverse * (1 / math.sqrt(math.pi))
        scaled.value = where(is_far, far, scaled.value)
    return 0.5 * scaled.value


@Kernel
def _log_masses(
    table: Integer, rows: Integer, count: Integer, low: Real, high: Real
) -> None:
    """The first row has the means, and gets the results. The rest have the factors."""
    for first in loop(0, count, WIDTH):
        tile = Matrix(reals_at(table).after(first), count)
        mean = tile.row(0).as_vectors()[0]
        variance = running(_LEAST_VARIANCE)
        for row in loop(1, rows):
            factor = tile.row(row).as_vectors()[0]
            variance.value += factor * factor
        scale = 1 / sqrt(2 * variance.value)
        # How far the mean is inside each bound. Only the nearer can be negative.
        above_low = (mean - low) * scale
        below_high = (high - mean) * scale
        near = at_least(at_most(above_low, below_high), -_FARTHEST)
        near = at_most(near, _FARTHEST)
        far = at_most(at_least(above_low, below_high), _FARTHEST)
        # Outside the bounds, the tiny factor exp(-near²) is kept as its logarithm.
        is_outside = near < 0
        taken_out = where(is_outside, near * near, 0.0)
        tail = _scaled_tail(abs(near))
        within_near = where(is_outside, tail, 1 - tail * exp(-near * near))
        beyond_far = running(0.0)
        with when(high - low < math.inf):
            beyond_far.value = _scaled_tail(far) * exp(taken_out - far * far)
        mass = at_least(within_near - beyond_far.value, 0.0)
        tile.row(0).as_vectors()[0] = log(mass) - taken_out


def log_mass_between(low: float, high: float, mean: Array, factor: Array) -> Array:
    """ln of the mass of each sample's mean + factor @ standard normals."""
    count = len(mean)
    table = np.empty((1 + factor.shape[1], count + -count % WIDTH))
    table[0, :count] = mean
    table[1:, :count] = factor.T
    table[:, count:] = 0
    _log_masses(table, *table.shape, low, high)
    return table[0, :count]
