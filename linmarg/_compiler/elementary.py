"""Branch-free elementary functions of lanes.

The polynomials are Chebyshev fits, exact to rounding on the ranges they serve.
"""

import math

from .._runtime.jit import inline
from .._runtime.lanes import (
    Lanes,
    Pointer,
    advance,
    exponent,
    flip,
    fma,
    fraction,
    horner,
    if_less,
    if_odd,
    negative,
    store,
)

#: Adding this rounds to an integer, which then lies in the last bits.
ROUNDER = 1.5 * 2.0**52
#: Beyond this many turns no digit of a phase is left.
MAX_TURNS = 2.0**48

# sin(πr/2)/r and cos(πr/2) in powers of r², for |r| ≤ 1/2.
_SINE = (
    math.pi / 2,
    -0.6459640975062462,
    0.07969262624614423,
    -0.004681754134254207,
    0.00016044116661409423,
    -3.5987029509735105e-06,
    5.642225369163526e-08,
)
_COSINE = (
    1.0,
    -1.233700550136169,
    0.2536695079008304,
    -0.02086348075319688,
    0.0009192601014426249,
    -2.5200703761965414e-05,
    4.6632053886903415e-07,
)
# 2 atanh(r)/r, split in two so that the halves run side by side.
_ATANH_EVEN, _ATANH_ODD = (tuple(2 / k for k in range(i, 20, 4)) for i in (1, 3))
_BIAS = 2.0**52 + 1023
_LOG_2 = math.log(2)


@inline
def cos_sin(x: Lanes, high: Lanes, low: Lanes, factor: Lanes) -> tuple[Lanes, Lanes]:
    """factor * (cos, sin) of x (high + low) quarter turns, whole ones off exactly."""
    rounded = fma(x, high, ROUNDER)
    r = fma(x, high, ROUNDER - rounded) + x * low
    factor, square = flip(factor, rounded), r * r
    cos, sin = factor * horner(square, _COSINE), factor * r * horner(square, _SINE)
    return if_odd(rounded, negative(sin), cos), if_odd(rounded, cos, sin)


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
