"""Exponentials, logarithms, powers and their relatives, as vector code.

Library functions take one number at a time, so each is rebuilt here without branches:
the argument is reduced to a short range, where a polynomial is exact to rounding. They
give NumPy's results for NaN, infinities and zeros. docs/accuracy.md has their errors.
"""

import decimal
import math

import numpy as np

from ..._runtime.lanes import (
    EXPONENT_BIAS,
    FRACTION_BITS,
    PICK_LENGTH,
    ROUNDER,
    Integer,
    Mask,
    Real,
    RealLike,
    at_least,
    at_most,
    can_pick,
    copysign,
    fused,
    multiply_add,
    pick,
    polynomial,
    rint,
    split_exponent,
    sqrt,
    times_power_of_two,
    where,
)
from ..._runtime.statements import Variable, when
from . import polynomials

#: ln 2, and what rounding took off it.
LOG_2, _LOG_2_REST = math.log(2), 2.3190468138462996e-17
#: exp is zero or infinite beyond this, even if the result is halved.
_EXP_LIMIT = 750.0
#: Beyond this, exp(-x) is lost in the rounding of one.
_SATURATED = 40.0
#: Beyond this, one is lost in the rounding of x².
_LARGE = 2.0**28
#: The end of the range of erfc's polynomial, where erfc has underflowed to zero.
ERFC_END = 28.0
#: x √π exp(x²) erfc(x) in powers of 1 / 2x², exact to rounding from `ERFC_END` on.
_ASYMPTOTIC = 1, -1, 3, -15, 105, -945, 10395
#: Up to this exponent, a logarithm's rounding adds less than an ulp to a power's.
_MODEST_EXPONENT = 16.0
_SMALLEST_NORMAL = 2.0**-1022
_FRACTION_MASK = 2**FRACTION_BITS - 1


def _bits(value: float) -> int:
    return int(np.float64(value).view(np.int64))


def _clamped(x: Real) -> Real:
    return at_least(at_most(x, _EXP_LIMIT), -_EXP_LIMIT)


def _reduced(x: Real, steps: int) -> tuple[Real, Real, Real]:
    """n, a multiple of 1/steps, and a small r with x = n ln 2 + r.

    The third result has n times the steps in its last bits.
    """
    rounded = multiply_add(x, 1 / LOG_2, ROUNDER / steps)
    doublings = rounded - ROUNDER / steps
    small = multiply_add(doublings, -_LOG_2_REST, fused(doublings, -LOG_2, x))
    return doublings, small, rounded


def _exp_from_table(small: Real, rounded: Real, unit: float = 1.0) -> Real:
    """exp(unit × small), times the root of two that the bits of ``rounded`` name."""
    coarse = pick([2 ** (k / PICK_LENGTH) for k in range(PICK_LENGTH)], rounded.bits())
    terms = enumerate((1, *polynomials.EXP_SHORT), 1)
    slope = polynomial(small, [c * unit**power for power, c in terms])
    return multiply_add(coarse * small, slope, coarse)


def _exp(x: Real, lost: Real | None = None, *, halved: bool = False) -> Real:
    """exp(x + lost). Where a table is cheap to read, it shortens the polynomial."""
    steps = PICK_LENGTH if can_pick(x) else 1
    doublings, small, rounded = _reduced(_clamped(x), steps)
    if lost is not None:
        small += where(abs(x) < _EXP_LIMIT, lost, 0.0)
    if steps == 1:
        size = polynomial(small, (1, 1, *polynomials.EXP))
    else:
        size = _exp_from_table(small, rounded)
    # An underflow costs some processors a hundred cycles, and scaling a zero has none.
    size = where(x < -_EXP_LIMIT, 0.0, size)
    return times_power_of_two(size, doublings - 1 if halved else doublings)


def exp(x: Real) -> Real:
    return _exp(x)


def exp_of_product(a: Real, high: Real, low: RealLike) -> Real:
    """exp(a (high + low)), without rounding the product first."""
    product = a * high
    return _exp(product, multiply_add(a, low, fused(a, high, -product)))


def exp2(x: Real) -> Real:
    return exp_of_product(x, Real.of(LOG_2), _LOG_2_REST)


def _moderate_expm1(x: Real) -> Real:
    """exp(x) - 1 for |x| up to `_SATURATED`, but for the sign of a zero."""
    doublings, small, _ = _reduced(x, 1)
    excess = multiply_add(small * small, polynomial(small, polynomials.EXP), small)
    scale = times_power_of_two(Real.of(1.0), doublings)
    return multiply_add(scale, excess, scale - 1)


def expm1(x: Real) -> Real:
    moderate = copysign(_moderate_expm1(at_least(x, -_SATURATED)), x)
    return where(x > _SATURATED, exp(x), moderate)


def exponent_and_fraction(x: Real, least: float = 1.0) -> tuple[Real, Real]:
    """n and m with x = 2^n m and least ≤ m < 2 least, for a positive normal x."""
    bits = x.bits()
    if least != 1:
        bits += _bits(1.0) - _bits(least)
    biased = ((bits >> FRACTION_BITS) | _bits(2.0**FRACTION_BITS)).as_bits_of_real()
    fraction = ((bits & _FRACTION_MASK) + _bits(least)).as_bits_of_real()
    return biased - (2.0**FRACTION_BITS + EXPONENT_BIAS), fraction


def _log_parts(x: Real) -> tuple[Real, Real, Real]:
    """n, f and s, with x = 2^n (1 + f) and ln(1 + f) = 2 atanh(s)."""
    subnormal = x < _SMALLEST_NORMAL
    lift = FRACTION_BITS + 2
    lifted = where(subnormal, x * 2.0**lift, x)
    whole, fraction = exponent_and_fraction(lifted, math.sqrt(0.5))
    excess = fraction - 1
    return where(subnormal, whole - lift, whole), excess, excess / (fraction + 1)


def _log_near_one(excess: Real, ratio: Real) -> Real:
    square = ratio * ratio
    series = polynomial(square, polynomials.ATANH)
    return multiply_add(ratio, multiply_add(square, series, -excess), excess)


def _with_special_logs(x: Real, ordinary: Real) -> Real:
    not_positive = where(x.equals(0), -math.inf, math.nan)
    return where(x > 0, where(x < math.inf, ordinary, x), not_positive)


#: The inverses of evenly spaced numbers from one to two.
_INVERSES = [1 / (1 + k / (PICK_LENGTH - 1)) for k in range(PICK_LENGTH)]


def _table_of_logs(base: float | None) -> list[list[float]]:
    """Their logarithms, as parts to which exponents add exactly, and the rests."""
    with decimal.localcontext(decimal.Context(prec=40)):
        unit = decimal.Decimal(base).ln() if base else 1
        exact = [-decimal.Decimal(inverse).ln() / unit for inverse in _INVERSES]
        high = [
            math.floor(value * 2**42) / 2**42 for value in exact
        ]  # 11 bits are spare.
        return [
            high,
            [float(e - decimal.Decimal(h)) for e, h in zip(exact, high, strict=True)],
        ]


_LOGS, _LOGS_2 = _table_of_logs(None), _table_of_logs(2)


def _place_in_table(x: Real) -> tuple[Real, Real, Integer]:
    """n and m with x = 2^n m, and the index of the inverse that is nearest to m's."""
    whole, fraction = split_exponent(x)
    steps = PICK_LENGTH - 1
    return whole, fraction, multiply_add(fraction, steps, ROUNDER - steps).bits()


def _log_from_table(x: Real) -> tuple[Real, Real, Real, Real]:
    """a, b, m and c, with ln x = a + b + ln(m c) and m c near one. a has no rounding.

    Unlike `_log_parts` it needs no division, and no cases for special values.
    """
    whole, fraction, index = _place_in_table(x)
    high, low = (fused(whole, table[-1], pick(table, index)) for table in _LOGS)
    return high, low, fraction, pick(_INVERSES, index)


def log(x: Real) -> Real:
    if can_pick(x):
        high, low, fraction, inverse = _log_from_table(x)
        small = fused(fraction, inverse, -1.0)
        series = polynomial(small, polynomials.LOG_SHORT)
        return high + (small + multiply_add(small * small, series, low))
    whole, excess, ratio = _log_parts(x)
    small = multiply_add(whole, _LOG_2_REST, _log_near_one(excess, ratio))
    return _with_special_logs(x, multiply_add(whole, LOG_2, small))


def log2(x: Real) -> Real:
    whole, excess, ratio = _log_parts(x)
    found = multiply_add(_log_near_one(excess, ratio), 1 / LOG_2, whole)
    return _with_special_logs(x, found)


def _log_in_two_parts(x: Real) -> tuple[Real, Real]:
    """ln x to about 60 bits, as a high and a low part."""
    if can_pick(x):
        coarse, low, fraction, inverse = _log_from_table(x)
        product = fraction * inverse
        small, lost = product - 1, fused(fraction, inverse, -product)
        leading = coarse + small
        low += ((coarse - leading) + small) + multiply_add(-small, lost, lost)
        rest = multiply_add(
            small * small, polynomial(small, polynomials.LOG_SHORT), low
        )
        high = where(abs(coarse) < math.inf, leading + rest, coarse)
        return high, rest - (high - leading)
    whole, excess, ratio = _log_parts(x)
    square, twice = ratio * ratio, ratio + ratio
    lost_in_ratio = fused(-ratio, excess, excess - twice) * (1 - ratio + square)
    series = square * ratio * polynomial(square, polynomials.ATANH)
    coarse = whole * LOG_2
    lost_in_coarse = multiply_add(whole, _LOG_2_REST, fused(whole, LOG_2, -coarse))
    leading = coarse + twice
    rest = ((coarse - leading) + twice) + lost_in_coarse + lost_in_ratio + series
    high = leading + rest
    return _with_special_logs(x, high), rest - (high - leading)


def log10(x: Real) -> Real:
    """It is exact at the powers of ten, so that its floor is too."""
    high, low = _log_in_two_parts(x)
    factor, factor_rest = 0.4342944819032518, 1.098319650216765e-17  # 1 / ln 10
    found = fused(high, factor, multiply_add(high, factor_rest, low * factor))
    return _with_special_logs(x, found)


def log1p(x: Real) -> Real:
    rounded = 1 + x
    # What rounding took off counts only near one, where 2 - y is as good as 1 / y.
    correction = where(rounded < 2, (x - (rounded - 1)) * (2 - rounded), 0.0)
    return copysign(log(rounded) + correction, x)


def _ordinary_power(base: Real, exponent: Real) -> tuple[Real, Mask]:
    """The power in half the steps, and the lanes in which that has failed.

    It takes a finite, positive base and an exponent up to `_MODEST_EXPONENT`.
    """
    exponent = where(abs(exponent) <= _MODEST_EXPONENT, exponent, math.nan)
    whole, fraction, index = _place_in_table(base)
    small = fused(fraction, pick(_INVERSES, index), -1.0)
    high = whole + pick(_LOGS_2[0], index)
    series = polynomial(small, [c / LOG_2 for c in (1, *polynomials.LOG_SHORT)])
    low = multiply_add(small, series, pick(_LOGS_2[1], index))
    rounded = multiply_add(exponent, high + low, ROUNDER / PICK_LENGTH)
    doublings = rounded - ROUNDER / PICK_LENGTH
    rest = fused(exponent, low, fused(exponent, high, -doublings))
    size = _exp_from_table(rest, rounded, LOG_2)
    return times_power_of_two(size, doublings), rest.is_nan()


def power(base: Real, exponent: Real) -> Real:
    if not (can_pick(base) or can_pick(exponent)):
        return _any_power(base, exponent)
    ordinary, has_failed = _ordinary_power(base.spread(), exponent)
    found = Variable(ordinary)
    with when(has_failed.any()):
        is_complex = _is_complex(base, exponent)
        found.value = where(is_complex, math.nan, ordinary)
        with when((has_failed & ~is_complex).any()):
            found.value = where(has_failed, _any_power(base, exponent), ordinary)
    return found.value


def _is_complex(base: Real, exponent: Real) -> Mask:
    return (base < 0) & (base > -math.inf) & ~rint(exponent).equals(exponent)


def _any_power(base: Real, exponent: Real) -> Real:
    high, low = _log_in_two_parts(abs(base))
    size = exp_of_product(exponent, high, low)
    size = where(exponent.equals(0) | high.equals(0), 1.0, size)
    is_whole = rint(exponent).equals(exponent)
    is_odd = is_whole & ~rint(0.5 * exponent).equals(0.5 * exponent)
    signed = where(is_odd, copysign(size, base), size)
    return where(_is_complex(base, exponent), math.nan, signed)


def cbrt(x: Real) -> Real:
    guess = exp(log(abs(x)) * (1 / 3))
    newton = multiply_add(abs(x) / (guess * guess) - guess, 1 / 3, guess)
    return where((guess > 0) & (guess < math.inf), copysign(newton, x), x)


def hypot(a: Real, b: Real) -> Real:
    a, b = abs(a), abs(b)
    larger = at_least(a, b)
    # Scaling by a power of two is exact, and keeps the squares in range.
    shift = where(larger > 2.0**500, -600.0, where(larger < 2.0**-500, 600.0, 0.0))
    u = times_power_of_two(a, shift)
    v = times_power_of_two(b, shift)
    found = times_power_of_two(sqrt(multiply_add(u, u, v * v)), -shift)
    return where(a.equals(math.inf) | b.equals(math.inf), math.inf, found)


def sinh(x: Real) -> Real:
    excess = _moderate_expm1(abs(x))
    moderate = 0.5 * (excess + excess / (excess + 1))
    return copysign(where(abs(x) > _SATURATED, _exp(abs(x), halved=True), moderate), x)


def cosh(x: Real) -> Real:
    half = _exp(abs(x), halved=True)
    return half + 0.25 / half


def tanh(x: Real) -> Real:
    excess = _moderate_expm1(at_most(abs(x + x), _SATURATED))
    return copysign(excess / (excess + 2), x)


def arcsinh(x: Real) -> Real:
    size, square = abs(x), x * x
    is_large = size > _LARGE
    excess = where(is_large, size, size + square / (1 + sqrt(1 + square)))
    return copysign(log1p(excess) + where(is_large, LOG_2 - 1 / size, 0.0), x)


def arccosh(x: Real) -> Real:
    above, is_large = x - 1, x > _LARGE
    excess = where(is_large, above, above + sqrt(above * (x + 1)))
    return where(x < 1, math.nan, log1p(excess) + where(is_large, LOG_2, 0.0))


def arctanh(x: Real) -> Real:
    size = abs(x)
    found = copysign(0.5 * log1p((size + size) / (1 - size)), x)
    return where(size > 1, math.nan, found)


def expit(x: Real) -> Real:
    return 1 / (1 + exp(-x))


def scaled_erfc(x: Real) -> Real:
    """exp(x²) erfc(x), for x from zero to `ERFC_END`."""
    inverse = 1 / (x + 3)
    return polynomial((x - 3) * inverse, polynomials.ERFC) * inverse


def erfcx(x: Real) -> Real:
    size = abs(x)
    is_far = size > ERFC_END
    inverse = 1 / where(is_far, size, size + 3)
    near = polynomial((size - 3) * inverse, polynomials.ERFC)
    far = polynomial(0.5 * inverse * inverse, _ASYMPTOTIC) * (1 / math.sqrt(math.pi))
    tail = where(is_far, far, near) * inverse
    size = at_most(size, ERFC_END)
    return where(x < 0, 2 * exp_of_product(size, size, 0.0) - tail, tail)


def erfc(x: Real) -> Real:
    size = at_most(abs(x), ERFC_END)
    tail = scaled_erfc(size) * exp_of_product(-size, size, 0.0)
    return where(x < 0, 2 - tail, tail)


def erf(x: Real) -> Real:
    size = at_most(abs(x), 6.0)  # The end of the polynomial's range, where it is one.
    return copysign(_moderate_expm1(size * polynomial(size, polynomials.LOG_ERFC)), x)
