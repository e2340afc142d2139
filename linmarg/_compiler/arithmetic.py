"""Remainders, signs and logic with NumPy's exact meanings, as vector code."""

import math

from .._runtime.lanes import Mask, Real, copysign, floor, fused, trunc, where


class Truth(Real):
    """A boolean as the number 0 or 1, which remembers the mask that it came from."""

    def __init__(self, mask: Mask) -> None:
        number = where(mask, 1.0, 0.0)
        super().__init__(number.names, number.is_vector, number.depth)
        self.mask = mask


def is_true(x: Real) -> Mask:
    return x.mask if isinstance(x, Truth) else ~x.equals(0)


def is_finite(x: Real) -> Mask:
    return abs(x) < math.inf


def sign(x: Real) -> Real:
    return where(x.is_nan(), x, Truth(x > 0) - Truth(x < 0))


def heaviside(x: Real, at_zero: Real) -> Real:
    return where(x.equals(0), at_zero, where(x.is_nan(), x, Truth(x > 0)))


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
    nearly_whole = (a - left) / b - Truth(_crosses_zero(left, b))
    return copysign(floor(nearly_whole + 0.5), a / b)
