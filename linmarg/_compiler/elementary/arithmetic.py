"""Remainders, signs and logic with NumPy's exact meanings, as vector code."""

import math

from ..._runtime.lanes import Mask, Real, copysign, floor, fused, trunc, where


def as_number(value: Real | Mask) -> Real:
    return where(value, 1.0, 0.0) if isinstance(value, Mask) else value


def is_true(value: Real | Mask) -> Mask:
    return value if isinstance(value, Mask) else ~value.equals(0)


def is_finite(x: Real) -> Mask:
    return abs(x) < math.inf


def sign(x: Real) -> Real:
    return where(x.is_nan(), x, as_number(x > 0) - as_number(x < 0))


def heaviside(x: Real, at_zero: Real) -> Real:
    return where(x.equals(0), at_zero, where(x.is_nan(), x, as_number(x > 0)))


def has_exact_quotient(a: Real, b: Real) -> Mask:
    """Whether the whole part of a / b fits in a double, as the remainders need."""
    return ~(abs(a / b) > 2.0**50) & ~abs(b).equals(math.inf)


def fmod(a: Real, b: Real) -> Real:
    """The exact remainder, with the sign of a."""
    size, divisor = abs(a), abs(b)
    left = fused(-trunc(abs(a / b)), divisor, size)
    # The quotient may have been rounded up to a whole number.
    return copysign(where(left < 0, left + divisor, left), a)


def _crosses_zero(left: Real, b: Real) -> Mask:
    return ((left < 0) & (b > 0)) | ((left > 0) & (b < 0))


def remainder(a: Real, b: Real) -> Real:
    """The remainder with the sign of b, as ``a % b`` gives it."""
    left = fmod(a, b)
    return copysign(where(_crosses_zero(left, b), left + b, left), b)


def floor_divide(a: Real, b: Real) -> Real:
    """The whole number that goes with `remainder`. It is not always floor(a / b)."""
    left = fmod(a, b)
    nearly_whole = (a - left) / b - as_number(_crosses_zero(left, b))
    return copysign(floor(nearly_whole + 0.5), a / b)
