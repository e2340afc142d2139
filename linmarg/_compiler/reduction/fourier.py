"""A circular convolution of real vectors, with a sample in each lane of one register.

The even and the odd entries are the parts of a complex vector of half the length. That
is transformed by decimation in frequency and back by decimation in time, so nothing is
reordered. In between, each frequency is mixed with its mirror image.
"""

from typing import NamedTuple, TypeAlias

import numpy as np

from ..._algebra.common import Array
from ..._runtime.lanes import Integer, IntegerLike, Real, multiply_add
from ..._runtime.processor import REGISTER_LANES
from ..._runtime.statements import (
    Matrix,
    Memory,
    backwards,
    integers_at,
    loop,
    reals_at,
    when,
)

Complex: TypeAlias = tuple[Real, Real]


class Transform(NamedTuple):
    """The record of one convolution. A field marked * is an address."""

    size: IntegerLike  # The complex entries, which are a power of two.
    turns: IntegerLike  # * The parts of exp(-2πik / size).
    passes: IntegerLike  # * For each, its stages, its least span and its step in turns.
    pass_count: IntegerLike
    pairs: IntegerLike  # * The places of each frequency and of its mirror image.
    factors: IntegerLike  # * For each of those two, its own factor and the other's.
    pair_count: IntegerLike


def tables_for(kernel: Array) -> tuple[Array, Array, Array, Array]:
    """`Transform`'s turns, passes, pairs and factors, for a kernel of its length."""
    size = len(kernel) // 2
    k, bits = np.arange(size), size.bit_length() - 1
    passes, left = [], bits
    while left:
        stages = min(left, 2)
        passes.append((stages, 1 << (left - stages), size >> left))
        left -= stages
    place = sum(((k >> bit) & 1) << (bits - 1 - bit) for bit in range(bits))
    low, high = np.split(np.fft.fft(kernel) / (2 * size), 2)
    turn = np.exp(-1j * np.pi * k / size)
    of_even = (low + high) + 1j * (low - high) / turn
    of_odd = (low + high) - 1j * (low - high) * turn
    factors = np.transpose([of_even + of_odd, of_even - of_odd]) / 2
    pairs = np.transpose([k, -k % size])[: size // 2 + 1]
    parts = (
        np.ascontiguousarray(a).view(float)
        for a in (np.exp(-2j * np.pi * k / size), factors[pairs])
    )
    return next(parts), np.array(passes), np.asarray(place)[pairs], next(parts)


class Packed:
    """Vectors of one register each, with no gaps between, to spare the cache."""

    def __init__(self, memory: Memory[Real]) -> None:
        self._numbers = memory.as_numbers()

    def _at(self, index: IntegerLike) -> Memory[Real]:
        return self._numbers.after(index * REGISTER_LANES).as_vectors()

    def __getitem__(self, index: IntegerLike) -> Real:
        return self._at(index)[0]

    def __setitem__(self, index: IntegerLike, value: Real | float) -> None:
        self._at(index)[0] = value

    def pair(self, index: Integer) -> Complex:
        return self[2 * index], self[2 * index + 1]

    def set_pair(self, index: Integer, value: Complex) -> None:
        self[2 * index], self[2 * index + 1] = value


def _times(a: Complex, b: Complex) -> Complex:
    real = multiply_add(a[0], b[0], -(a[1] * b[1]))
    return real, multiply_add(a[0], b[1], a[1] * b[0])


def _conjugate(a: Complex) -> Complex:
    return a[0], -a[1]


def _butterfly(
    a: Complex, b: Complex, turn: Complex, is_inverse: bool
) -> tuple[Complex, Complex]:
    b = _times(b, _conjugate(turn)) if is_inverse else b
    total, difference = (a[0] + b[0], a[1] + b[1]), (a[0] - b[0], a[1] - b[1])
    return total, difference if is_inverse else _times(difference, turn)


def _run_pass(
    data: Packed, record: Transform, number: Integer, is_inverse: bool
) -> None:
    """One or two stages, which keep their entries in registers."""
    settings = Matrix(integers_at(record.passes), 3)
    span, step = settings[number, 1], settings[number, 2]
    turns = Matrix(reals_at(record.turns), 2)
    for stages in 1, 2:
        with when(settings[number, 0].equals(stages)):
            for block in loop(0, record.size, span * 2**stages):
                for j in loop(span):
                    # Each butterfly's two entries, and its turn.
                    work = [(0, 1, j * step * stages)]
                    if stages == 2:
                        first = [(0, 2, j * step), (1, 3, (j + span) * step)]
                        work = [*first, *work, (2, 3, work[0][2])]
                    places = [block + j + span * i for i in range(2**stages)]
                    held = [data.pair(place) for place in places]
                    for a, b, k in work[::-1] if is_inverse else work:
                        turn = turns[k, 0], turns[k, 1]
                        held[a], held[b] = _butterfly(
                            held[a], held[b], turn, is_inverse
                        )
                    for place, value in zip(places, held, strict=True):
                        data.set_pair(place, value)


def convolve(data: Packed, record: Transform) -> None:
    """Write the code that does it in place."""
    for number in loop(record.pass_count):
        _run_pass(data, record, number, is_inverse=False)
    for number in loop(record.pair_count):
        places = [integers_at(record.pairs)[2 * number + i] for i in range(2)]
        held = [data.pair(place) for place in places]
        for i, place in enumerate(places):
            factors = reals_at(record.factors).after(8 * number + 4 * i)
            own = _times(held[i], (factors[0], factors[1]))
            other = _times(_conjugate(held[1 - i]), (factors[2], factors[3]))
            data.set_pair(place, (own[0] + other[0], own[1] + other[1]))
    for number in backwards(record.pass_count):
        _run_pass(data, record, number, is_inverse=True)
