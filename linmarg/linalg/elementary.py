"""Branch-free elementary functions of lanes.

The polynomials are Chebyshev fits, exact to rounding on the ranges they serve.
"""

import math

from .jit import inline
from .lanes import (
    Lanes,
    Pointer,
    advance,
    exponent,
    flip,
    fma,
    fraction,
    horner,
    if_less,
    store,
)

#: Adding this rounds to an integer, which then lies in the last bits.
ROUNDER = 1.5 * 2.0**52
#: Beyond this many turns no digit of a phase is left.
MAX_TURNS = 2.0**49

# sin(πr)/r and cos(πr) in powers of r², for |r| ≤ 1/2.
_SINE = (
    math.pi,
    -5.16771278004997,
    2.55016403987734,
    -0.599264529320343,
    0.08214588659675232,
    -0.007370430719634586,
    0.0004663008741149636,
    -2.1906201655131873e-05,
    7.72574303078898e-07,
)
_COSINE = (
    1.0,
    -4.934802200544679,
    4.058712126416736,
    -1.3352627688518803,
    0.2353306302721577,
    -0.02580689002587539,
    0.0019295626524798658,
    -0.00010458286368326534,
    4.166399462726408e-06,
)
# 2 atanh(r)/r, split in two so that the halves run side by side.
_ATANH_EVEN, _ATANH_ODD = (tuple(2 / k for k in range(i, 20, 4)) for i in (1, 3))
_BIAS = 2.0**52 + 1023
_LOG_2 = math.log(2)


@inline
def cos_sin(x: Lanes, high: Lanes, low: Lanes, factor: Lanes) -> tuple[Lanes, Lanes]:
    """factor * (cos, sin) of π x (high + low). Whole half turns come off exactly."""
    rounded = fma(x, high, ROUNDER)
    r = fma(x, high, ROUNDER - rounded) + x * low
    factor = flip(factor, rounded)
    square = r * r
    return factor * horner(square, _COSINE), factor * r * horner(square, _SINE)


@inline
def reciprocal(x: Lanes) -> tuple[Lanes, Lanes]:
    """1/x as a high and a low part."""
    high = 1.0 / x
    return high, fma(0.0 - high, x, 1.0) * high


@inline
def split(product: Lanes, power: Lanes) -> tuple[Lanes, Lanes]:
    """Move the exponent of a positive product to its running power of two."""
    return fraction(product), power + (exponent(product) - _BIAS)


@inline
def log_split(product: Lanes, power: Lanes) -> Lanes:
    """ln(product 2^power), for a product in [1, 2)."""
    power = if_less(product, 1.4142, power, power + 1.0)
    product = if_less(product, 1.4142, product, 0.5 * product)
    ratio = (product - 1.0) / (product + 1.0)
    square = ratio * ratio
    fourth = square * square
    series = horner(fourth, _ATANH_EVEN) + square * horner(fourth, _ATANH_ODD)
    return power * _LOG_2 + ratio * series


@inline
def put(columns: Pointer, offset: int, row: int, value: Lanes) -> None:
    store(advance(columns, offset), row, value)
