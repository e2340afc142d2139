"""A Gaussian times one piece of a weight function, as vector code.

The product is a truncated Gaussian. Everything is measured from its highest point, so
no digits are lost when the piece is very narrow or very many deviations away.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from ..._algebra.common import Array
from ..._runtime.lanes import Integer, Real, at_least, at_most, polynomial, sqrt, where
from ..._runtime.statements import Variable, loop, reals_at, running, when
from ..elementary.exponentials import ERFC_END, exp, log, scaled_erfc

#: An edge further away than this many deviations is put here, so its square is finite.
_FARTHEST = 1e150
#: x √π exp(x²) erfc(x) in powers of 1 / 2x², exact to rounding from `ERFC_END` on.
_ASYMPTOTIC = 1, -1, 3, -15, 105, -945, 10395
#: Where the logarithm changes by less than this across a piece, a series gives the mass
#: to 10⁻⁸, in less time than two tails take and without their cancellation.
_NARROW = 0.25
#: Where it changes by less than this, the quantiles are those of a uniform density.
_LEVEL = 1e-4
#: This many deviations out, a tail's hazard is linear enough to give its quantiles.
_FAR_TAIL = 20.0
#: The normal quantile is fitted against r = √(-2 ln p), up to this r. That covers
#: `_FAR_TAIL` and the least share of it that a double can hold.
_LARGEST_ROOT = 22.0
#: This degree gives that quantile to 10⁻⁹.
_QUANTILE_DEGREE = 19
#: Moments leave out what is this far below the peak in ln, which is five deviations.
_MOMENT_DEPTH = 12.5
#: A row (place, weight) for each node of the Gauss-Legendre rule that gives moments.
MOMENT_RULE = np.column_stack(np.polynomial.legendre.leggauss(12))
_ROOT_2PI = math.sqrt(2 * math.pi)


class Normal(NamedTuple):
    """exp(-pull e - e²/2) / √(2π) de, where x = centre + std e."""

    centre: Real
    std: Real
    pull: Real


class Piece(NamedTuple):
    """As one entry of `Pieces`."""

    low: Real
    high: Real
    anchor: Real
    level: Real
    slope: Real


def clip(x: Real, low: Real | float, high: Real | float) -> Real:
    return at_most(at_least(x, low), high)


def _scaled_tail(z: Real) -> Real:
    """exp(z²/2) times the standard normal's mass beyond z, for z ≥ 0."""
    x = z * math.sqrt(0.5)
    scaled = Variable(scaled_erfc(at_most(x, ERFC_END)))
    is_far = x > ERFC_END
    with when(is_far.any()):
        inverse = 1 / x
        series = polynomial(0.5 * inverse * inverse, _ASYMPTOTIC)
        far = series * inverse * (1 / math.sqrt(math.pi))
        scaled.value = where(is_far, far, scaled.value)
    return 0.5 * scaled.value


@functools.cache
def _quantile_fit() -> tuple[float, float, list[float]]:
    """A pivot, a scale, and z - r in powers of scale (r - pivot) / (r + pivot)."""
    from scipy.special import ndtri_exp

    least = math.sqrt(2 * math.log(2))
    pivot = math.sqrt(least * _LARGEST_ROOT)
    scale = (_LARGEST_ROOT + pivot) / (_LARGEST_ROOT - pivot)

    def excess(u: Array) -> Array:
        root = pivot * (scale + u) / (scale - u)
        return np.asarray(-ndtri_exp(-0.5 * root * root) - root)

    places = np.polynomial.chebyshev.chebpts1(_QUANTILE_DEGREE + 1)
    series = np.polynomial.chebyshev.chebfit(places, excess(places), _QUANTILE_DEGREE)
    return pivot, scale, np.polynomial.chebyshev.cheb2poly(series).tolist()


def _start_of_tail(log_mass: Real) -> Real:
    """The z beyond which a standard normal has that mass, of at most a half."""
    pivot, scale, coefficients = _quantile_fit()
    root = at_most(sqrt(-2 * log_mass), _LARGEST_ROOT)
    u = scale * (root - pivot) / (root + pivot)
    # The processor works on the even and the odd powers side by side.
    even, odd = (polynomial(u * u, coefficients[first::2]) for first in (0, 1))
    return root + (even + u * odd)


class GaussianTimesPiece:
    """A Gaussian times a piece. Lengths are in deviations of the Gaussian.

    The piece is mirrored if need be, so that its first edge is the one nearer to the
    mean of the untruncated product.
    """

    def __init__(self, normal: Normal, piece: Piece) -> None:
        self._normal, self._piece = normal, piece
        inverse = 1 / normal.std
        pull = normal.pull - normal.std * piece.slope
        low = (piece.low - normal.centre) * inverse
        high = (piece.high - normal.centre) * inverse
        below, above = low + pull, -(high + pull)
        self._is_mirrored = above > below
        self._edge = where(self._is_mirrored, piece.high, piece.low)
        #: How far the first edge, and the second, lie beyond that mean.
        self._near = clip(at_least(below, above), -_FARTHEST, _FARTHEST)
        self._far = clip(-at_most(below, above), -_FARTHEST, _FARTHEST)
        self._width = clip((piece.high - piece.low) * inverse, 0.0, _FARTHEST)
        self._is_outside = self._near > 0
        self._gap = at_least(self._near, 0.0)
        #: The e and the x at which the product is highest, and its logarithm there.
        self.offset = clip(-pull, low, high)
        self.peak = where(
            self._is_outside, self._edge, normal.centre + normal.std * self.offset
        )
        height = piece.level + piece.slope * (self.peak - piece.anchor)
        height -= self.offset * (normal.pull + 0.5 * self.offset)
        self.height = where(piece.low < piece.high, height, -math.inf)

    def _tails(self) -> tuple[Real, Real, Real]:
        """The mass before the first edge, between the edges and after the second.

        From outside they are divided by exp(-near²/2), and the first has no meaning.
        """
        near, far, width = self._near, self._far, self._width
        tail = _scaled_tail(abs(near))
        before = tail * exp(-0.5 * near * near)
        after = running(0.0)
        with when((far < _FARTHEST).any()):
            drop = where(
                self._is_outside, width * (near + 0.5 * width), 0.5 * far * far
            )
            after.value = _scaled_tail(abs(far)) * exp(-drop)
        between = where(self._is_outside, tail, 1 - before) - after.value
        return before, at_least(between, 0.0), after.value

    def _change(self) -> Real:
        """At most this much does the logarithm change across the piece."""
        return self._width * (self._gap + 1)

    def _narrow_mass(self) -> tuple[Real, Real]:
        width = self._width
        middle = self._near + 0.5 * width
        to_middle = where(self._is_outside, 0.5 * width, middle)
        tilt, bend = middle * width * (middle * width), width * width
        fourth = tilt * (tilt - 6 * bend) + 3 * bend * bend
        series = 1 + (tilt - bend) * (1 / 24) + fourth * (1 / 1920)
        drop = to_middle * (self._gap + 0.5 * to_middle)
        return self.height - drop, series * width * (1 / _ROOT_2PI)

    def _mass_given(self, between: Real) -> tuple[Real, Real]:
        exponent, factor = Variable(self.height), Variable(between)
        is_narrow = self._change() < _NARROW
        with when(is_narrow.any()):
            narrow = self._narrow_mass()
            exponent.value = where(is_narrow, narrow[0], self.height)
            factor.value = where(is_narrow, narrow[1], between)
        return exponent.value, factor.value

    def mass(self) -> tuple[Real, Real]:
        """The integral is the exponential of the first result, times the second."""
        between = running(0.0)
        with when((self._change() >= _NARROW).any()):
            between.value = self._tails()[1]
        return self._mass_given(between.value)

    def quantile(self, share: Real) -> tuple[Real, Real, Real]:
        """The x with that share of the integral below it, and then `mass`."""
        before, between, after = self._tails()
        gap = self._gap
        passed = where(self._is_mirrored, 1 - share, share)
        left = where(self._is_mirrored, share, 1 - share)
        # The smaller of the two tails at the quantile is the one that keeps its digits.
        upper = after + left * between
        is_lower = ~self._is_outside & (upper > 0.5)
        log_tail = log(where(is_lower, before + passed * between, upper))
        z = _start_of_tail(log_tail - 0.5 * gap * gap)
        step = Variable(where(is_lower, -z, z) - gap)
        is_far = gap > _FAR_TAIL
        with when(is_far.any()):
            hazard = 1 / (_ROOT_2PI * (between + after))
            fall = (log(between + after) - log_tail) / hazard
            far_step = 2 * fall / (1 + sqrt(1 + 2 * fall / hazard))
            step.value = where(is_far, far_step, step.value)
        is_level = self._change() < _LEVEL
        start = where(is_level, self._edge, self.peak)
        length = self._normal.std * where(is_level, passed * self._width, step.value)
        x = start + where(self._is_mirrored, -length, length)
        return clip(x, self._piece.low, self._piece.high), *self._mass_given(between)

    def moments(self, rule: Integer) -> tuple[Real, Real, Real]:
        """Rough values of the integral over exp(height), and of e's mean and variance.

        ``rule`` is the address of `MOMENT_RULE`. Quadrature cannot cancel, as the
        closed forms do in a far tail.
        """
        gap = self._gap
        reach = 2 * _MOMENT_DEPTH / (gap + sqrt(gap * gap + 2 * _MOMENT_DEPTH))
        first = at_least(self._near - gap, -reach)
        last = at_most(where(self._is_outside, self._width, self._far), reach)
        middle = 0.5 * (first + last)
        half = where(self._width < reach, 0.5 * self._width, 0.5 * (last - first))
        total, mean, square = running(0.0), running(0.0), running(0.0)
        for node in loop(len(MOMENT_RULE)):
            place, weight = reals_at(rule)[2 * node], reals_at(rule)[2 * node + 1]
            step = middle + half * place
            value = weight * exp(-step * (gap + 0.5 * step))
            total.value += value
            mean.value += value * place
            square.value += value * (place * place)
        inverse = 1 / total.value
        place = mean.value * inverse
        step = middle + half * place
        return (
            total.value * half,
            self.offset + where(self._is_mirrored, -step, step),
            half * half * (square.value * inverse - place * place),
        )
