"""Compiled columns of a Keplerian orbit.

Kepler's equation is solved with the starter of Markley (1995, CeMDA 63, 101) and one
fifth-order step. E - sin E and 1 - cos E come from polynomials of their own, so no
digits cancel as e → 1 and M → 0, and the cost is the same for every e.
"""

import math

from .._algebra.double_double import PER_RADIAN
from .._runtime.jit import WIDTH, filler, inline
from .._runtime.lanes import (
    Lanes,
    Pointer,
    absolute,
    advance,
    broadcast,
    copysign,
    fma,
    horner,
    if_less,
    load,
    rint,
    rough_inverse_cbrt,
    spread,
    sqrt,
    store,
)
from .elementary import MAX_TURNS, cos_sin, put, reciprocal

# (E - sin E)/E³ and (1 - cos E)/E² in powers of E², for |E| ≤ 3.146.
_LAG = (
    0.16666666666666666,
    -0.008333333333333321,
    0.00019841269841265702,
    -2.755731922345028e-06,
    2.5052108350230978e-08,
    -1.6059042506478328e-10,
    7.647133103380897e-13,
    -2.8110201104015918e-15,
    8.182809694099314e-18,
    -1.7746303852876214e-20,
)
_VERSINE = (
    0.5,
    -0.04166666666666638,
    0.0013888888888879437,
    -2.4801587300364108e-05,
    2.7557319143564673e-07,
    -2.0876753948855644e-09,
    1.1470675612833495e-11,
    -4.778478073147711e-14,
    1.553268269289802e-16,
    -3.6918999315570195e-19,
)
_INVERSE_CBRT = (1.0, 1 / 3, 2 / 9, 14 / 81, 35 / 243)
_TURN = 2 * math.pi
_ALPHA = 3 * math.pi**2 / (math.pi**2 - 6)
_ALPHA_SLOPE = 1.6 * math.pi / (math.pi**2 - 6)
_PER_RADIAN, _PER_RADIAN_LOW = PER_RADIAN


@inline
def _start(mean: Lanes, e: Lanes, gap: Lanes, slope: Lanes) -> Lanes:
    """E to three digits, for M in [0, π] and gap = 1 - e."""
    alpha = _ALPHA + slope * (math.pi - mean)
    d = 3.0 * gap + alpha * e
    alpha *= d
    square = mean * mean
    q = alpha * (2.0 * gap) - square
    r = mean * (3.0 * alpha * (d - gap) + square)
    z = r + sqrt(q * q * q + r * r)
    guess = rough_inverse_cbrt(z)
    w = z * guess
    w *= horner(1.0 - w * (guess * guess), _INVERSE_CBRT)
    below = w * (w + q) + q * q
    return ((r + r) * w + mean * below) / (d * below)


@inline
def _finish(start: Lanes, mean: Lanes, e: Lanes, gap: Lanes) -> tuple[Lanes, Lanes]:
    """sin E and 1 - cos E."""
    square = start * start
    lag = start * square * horner(square, _LAG)
    versine = square * horner(square, _VERSINE)
    sin, cos = start - lag, 1.0 - versine
    inverse = 1.0 / (gap + e * versine)
    h = (mean - gap * start - e * lag) * inverse
    inverse *= e
    a, b = 0.5 * inverse * sin, (1 / 6) * inverse * cos
    a2 = a * a
    step = h + h * h * (h * (2.0 * a2 - b + h * a * (5.0 * (b - a2) + 1 / 12)) - a)
    square = step * step
    odd, even = step - step * square * (1 / 6), square * (0.5 - square * (1 / 24))
    return sin + (cos * odd - sin * even), versine + (sin * odd + cos * even)


def _fill(
    x: Pointer,
    factors: Pointer,
    stride: int,
    rows: int,
    registers: Pointer,
    arguments: Pointer,
    columns: Pointer,
) -> None:
    """The registers are P, e, M0, ω and the largest |x|.

    One column is cos(ω + f) + e cos ω. Two are cos f + e and -sin f. Four are
    X = cos E - e and then Y = √(1 - e²) sin E, each times the two factors.
    """
    period, e = load(registers, arguments[0]), load(registers, arguments[1])
    e = if_less(e, 0.0, math.nan, if_less(e, 1.0, e, math.nan))
    high, low = reciprocal(if_less(0.0, period, period + 0.0 * period, math.nan))
    angle = load(registers, arguments[2])
    phase = angle * _PER_RADIAN
    phase_low = fma(angle, _PER_RADIAN, 0.0 - phase) + angle * _PER_RADIAN_LOW
    omega = load(registers, arguments[3])
    reach = high * load(registers, arguments[4]) + absolute(phase) + absolute(omega)
    high = if_less(reach, MAX_TURNS, high, math.nan)
    gap = 1.0 - e
    latus = gap * (1.0 + e)
    minor = sqrt(latus)
    slope = _ALPHA_SLOPE / (1.0 + e)
    count, first, second = arguments[5], arguments[6], arguments[5 + arguments[5]]
    along, across = latus, minor
    if count == 1:
        cos, sin = cos_sin(
            omega, spread(4 * _PER_RADIAN), spread(4 * _PER_RADIAN_LOW), spread(1.0)
        )
        along, across = latus * cos, minor * sin

    # Two passes keep the chains of dependent steps short enough to overlap.
    means, starts = advance(columns, first), advance(columns, -rows * WIDTH)
    for row in range(rows):
        t = broadcast(x, row)
        whole = rint(t * high - phase)
        mean = ((fma(t, high, 0.0 - whole) - phase) + (t * low - phase_low)) * _TURN
        store(means, row, mean)
        store(starts, row, _start(absolute(mean), e, gap, slope))
    for row in range(rows):
        mean = load(means, row)
        sin, versine = _finish(load(starts, row), absolute(mean), e, gap)
        sin *= copysign(1.0, mean)
        factor = broadcast(factors, row)
        if count == 4:
            other = broadcast(factors, stride + row)
            put(columns, first, row, (gap - versine) * factor)
            put(columns, arguments[7], row, (gap - versine) * other)
            put(columns, arguments[8], row, minor * sin * factor)
            put(columns, second, row, minor * sin * other)
            continue
        factor = factor / (gap + e * versine)
        cos = along - along * versine
        if count == 1:
            put(columns, first, row, (cos - across * sin) * factor)
        else:
            put(columns, first, row, cos * factor)
            put(columns, second, row, (0.0 - across) * sin * factor)


fill = filler(_fill)
