"""Trigonometric functions, their inverses and Kepler's equation, as vector code.

An angle is split into whole quarter turns and a remainder, on which a polynomial is
exact to rounding. docs/accuracy.md has the errors.
"""

import math

from ..._runtime.lanes import (
    ROUNDER,
    Mask,
    Real,
    copysign,
    fused,
    multiply_add,
    polynomial,
    sqrt,
    where,
)
from . import polynomials

#: π/2 as a sum of three doubles. All are positive, which keeps the sign of a zero.
_QUARTER_TURN = 1.5707963267948966, 6.123233995736765e-17, 1.0828566739219140e-32
#: Up to this many radians or turns, the remainder is within the polynomials' range.
LARGEST_PHASE = 2.0**40
_SIGN_BIT = -(2**63)


def is_reducible(angle: Real) -> Mask:
    """NaN counts as reducible, since it gives NaN as it should."""
    return ~(abs(angle) > LARGEST_PHASE)


def _turned(cos: Real, sin: Real, rounded: Real) -> tuple[Real, Real]:
    """Turn by the number of quarter turns that lies in the last bits of ``rounded``."""
    quarters = rounded.bits()
    half_turn_sign = (quarters << 62) & _SIGN_BIT
    cos, sin = ((part.bits() ^ half_turn_sign).as_bits_of_real() for part in (cos, sin))
    is_even = (quarters & 1).equals(0)
    return where(is_even, cos, -sin), where(is_even, sin, cos)


def cos_sin(angle: Real) -> tuple[Real, Real]:
    rounded = multiply_add(angle, 2 / math.pi, ROUNDER)
    for part in _QUARTER_TURN:
        angle = fused(rounded - ROUNDER, -part, angle)
    square = angle * angle
    cos = polynomial(square, (1, *polynomials.COS))
    sin = angle * polynomial(square, (1, *polynomials.SIN))
    return _turned(cos, sin, rounded)


def cos(angle: Real) -> Real:
    return cos_sin(angle)[0]


def sin(angle: Real) -> Real:
    return cos_sin(angle)[1]


def tan(angle: Real) -> Real:
    return sin(angle) / cos(angle)


def cos_sin_of_turns(x: Real, high: Real, low: Real) -> tuple[Real, Real]:
    """The cosine and the sine of x (high + low) turns, up to `LARGEST_PHASE`."""
    high, low = 4 * high, 4 * low
    rounded = fused(x, high, ROUNDER)
    quarters = multiply_add(x, low, fused(x, high, ROUNDER - rounded))
    square = quarters * quarters
    cos = polynomial(square, (1, *polynomials.COS_QUARTERS))
    sin = quarters * polynomial(square, polynomials.SIN_QUARTERS)
    return _turned(cos, sin, rounded)


def arctan2(y: Real, x: Real) -> Real:
    is_steep = abs(y) > abs(x)
    rise = where(is_steep, abs(x), abs(y))
    run = where(is_steep, abs(y), abs(x))
    # Keep the sums and products below clear of overflow and underflow.
    scale = where(run > 2.0**1000, 0.25, where(run < 2.0**-900, 2.0**100, 1.0))
    both_infinite = rise.equals(math.inf) & run.equals(math.inf)
    rise = where(both_infinite, 1.0, rise * scale)
    run = where(both_infinite | run.equals(0), 1.0, run * scale)
    # Past half way to the diagonal, measure the angle from the diagonal.
    is_diagonal = rise > math.tan(math.pi / 8) * run
    slope = where(is_diagonal, rise - run, rise) / where(is_diagonal, rise + run, run)
    square = slope * slope
    angle = multiply_add(slope * square, polynomial(square, polynomials.ATAN), slope)
    angle += where(is_diagonal, math.pi / 4, 0.0)
    angle = where(is_steep, math.pi / 2 - angle, angle)
    return copysign(where(x.bits() < 0, math.pi - angle, angle), y)


def arctan(x: Real) -> Real:
    return arctan2(x, Real.of(1.0))


def arcsin(x: Real) -> Real:
    return arctan2(x, sqrt((1 - x) * (1 + x)))


def arccos(x: Real) -> Real:
    return arctan2(sqrt((1 - x) * (1 + x)), x)


#: (1 - h)^(-1/3) in powers of h.
_INVERSE_CBRT = (1.0, 1 / 3, 2 / 9, 14 / 81, 35 / 243)


def _rough_two_thirds_power(z: Real) -> Real:
    """z^(2/3) to five digits. A third of z's bit pattern gives z^(-1/3) to 4%."""
    third = (z.bits() >> 32) * (2**32 // 3)
    guess = (0x553EF0FF289DD796 - third).as_bits_of_real()
    rough = z * guess
    shortfall = multiply_add(-rough, guess * guess, 1.0)
    return rough * polynomial(shortfall, _INVERSE_CBRT)


def _starting_anomaly(mean: Real, e: Real) -> Real:
    """E to three digits for M in [0, π], in the symbols of Markley (1995)."""
    gap, below = 1 - e, math.pi**2 - 6
    slope = (1.6 * math.pi / below) / (1 + e)
    alpha = multiply_add(slope, math.pi - mean, 3 * math.pi**2 / below)
    d = multiply_add(alpha, e, 3 * gap)
    alpha_d, square = alpha * d, mean * mean
    q = multiply_add(alpha_d, 2 * gap, -square)
    r = mean * multiply_add(3 * alpha_d, d - gap, square)
    w = _rough_two_thirds_power(r + sqrt(multiply_add(q * q, q, r * r)))
    denominator = multiply_add(w, w + q, q * q)
    return multiply_add(r + r, w, mean * denominator) / (d * denominator)


def is_reduced_anomaly(mean: Real, e: Real) -> Mask:
    return abs(mean) < 1.001 * math.pi


def sine_and_versine(mean: Real, e: Real) -> tuple[Real, Real]:
    """sin E and 1 - cos E, from Markley's starter and one fifth-order step.

    E - sin E and 1 - cos E have polynomials of their own, so no digits cancel as e → 1
    and M → 0, and the cost is the same for every e.
    """
    size, gap = abs(mean), 1 - e
    start = _starting_anomaly(size, e)
    square = start * start
    lag = start * square * polynomial(square, polynomials.ANOMALY_LAG)
    versine = square * polynomial(square, polynomials.VERSINE)
    sin, cos = start - lag, 1 - versine

    # Reverse the Taylor series of Kepler's equation about the start.
    inverse_slope = 1 / multiply_add(e, versine, gap)
    newton = multiply_add(-e, lag, multiply_add(-gap, start, size)) * inverse_slope
    second = (0.5 * e) * inverse_slope * sin
    third = (e / 6) * inverse_slope * cos
    cubic = multiply_add(second + second, second, -third)
    quartic = second * multiply_add(5, multiply_add(-second, second, third), 1 / 12)
    step = newton * polynomial(newton, (1, -second, cubic, quartic))

    square = step * step
    step_sin = step * polynomial(square, (1, -1 / 6))
    step_versine = square * polynomial(square, (0.5, -1 / 24))
    return (
        (sin + multiply_add(cos, step_sin, -sin * step_versine)) * copysign(1.0, mean),
        versine + multiply_add(sin, step_sin, cos * step_versine),
    )
