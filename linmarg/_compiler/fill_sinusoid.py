"""Compiled columns cos and sin of a phase that is proportional to x."""

import math

from .._runtime.jit import WIDTH, filler
from .._runtime.lanes import Pointer, absolute, broadcast, fma, if_less, load, spread
from .elementary import MAX_TURNS, cos_sin, put, reciprocal


def _fill(
    x: Pointer,
    factors: Pointer,
    stride: int,
    rows: int,
    registers: Pointer,
    arguments: Pointer,
    columns: Pointer,
) -> None:
    """The registers are the rate, whether it is a period, the high and low parts of
    the turns in one unit of rate times x, and the largest |x|."""
    rate, rest = load(registers, arguments[0]), spread(0.0)
    if registers[arguments[1] * WIDTH]:
        rate, rest = reciprocal(if_less(0.0, rate, rate, math.nan))
    unit = load(registers, arguments[2])
    turns = rate * unit
    rest = fma(rate, unit, 0.0 - turns) + rest * unit
    rest += rate * load(registers, arguments[3])
    reach = absolute(turns) * (load(registers, arguments[4]) * (0.5 * arguments[5]))
    rest = if_less(reach, MAX_TURNS, rest, math.nan)
    for harmonic in range(arguments[5] // 2):
        multiple = 4.0 * (harmonic + 1)
        high = turns * multiple
        low = fma(turns, multiple, 0.0 - high) + rest * multiple
        first, second = arguments[6 + 2 * harmonic], arguments[7 + 2 * harmonic]
        for row in range(rows):
            cos, sin = cos_sin(broadcast(x, row), high, low, broadcast(factors, row))
            put(columns, first, row, cos)
            put(columns, second, row, sin)


fill = filler(_fill)
