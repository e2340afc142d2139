"""Givens QR in double-double arithmetic (Dekker 1971), about 32 digits.

Each number is the sum of a high and a low part, held in two planes of an array.
"""

import math

import numpy as np

from .._runtime.jit import inline, kernel
from .._runtime.lanes import scalar_fma
from .common import Array

Pair = tuple[float, float]


@inline
def _pair(high: float, low: float) -> Pair:
    total = high + low
    return total, low - (total - high)


@inline
def _add(a: Pair, b: Pair) -> Pair:
    total = a[0] + b[0]
    taken = total - a[0]
    return _pair(total, (a[0] - (total - taken)) + (b[0] - taken) + (a[1] + b[1]))


@inline
def _times(a: Pair, b: Pair) -> Pair:
    high = a[0] * b[0]
    return high, scalar_fma(a[0], b[0], -high) + (a[0] * b[1] + a[1] * b[0])


@inline
def _over(a: Pair, b: Pair) -> Pair:
    guess = a[0] / b[0]
    return _pair(guess, _add(a, _times((-guess, 0.0), b))[0] / b[0])


@kernel
def _weigh(matrix: Array, weight: Array, out: Array) -> None:
    for i in range(matrix.shape[0]):
        for j in range(matrix.shape[1]):
            out[0, i, j], out[1, i, j] = _times((matrix[i, j], 0.0), (weight[i], 0.0))


def weigh(matrix: Array, weight: Array) -> Array:
    """matrix * weight[:, None], exactly."""
    out = np.empty((2, *matrix.shape))
    _weigh(np.array(matrix, float, order="C"), np.array(weight, float), out)
    return out


@kernel
def absorb(upper: Array, rows: Array) -> None:
    """Rotate the rows, which it overwrites, into the triangle."""
    size = upper.shape[2]
    for i in range(rows.shape[1]):
        for k in range(size):
            if rows[0, i, k] == 0:
                continue
            # Scale by a power of two, so that the squares stay in range.
            largest = max(abs(upper[0, k, k]), abs(rows[0, i, k]))
            unit = 1.0
            while largest * unit > 1e100:
                unit *= 2.0**-300
            while largest * unit < 1e-100:
                unit *= 2.0**300
            a = upper[0, k, k] * unit, upper[1, k, k] * unit
            b = rows[0, i, k] * unit, rows[1, i, k] * unit
            square = _add(_times(a, a), _times(b, b))
            guess = 1 / math.sqrt(square[0])
            near_one = _times(_times(square, (guess, 0.0)), (guess, 0.0))
            inverse = _pair(guess, 0.5 * guess * ((1 - near_one[0]) - near_one[1]))
            cosine, sine = _times(a, inverse), _times(b, inverse)
            minus_sine = -sine[0], -sine[1]
            for j in range(k, size):
                a = upper[0, k, j], upper[1, k, j]
                b = rows[0, i, j], rows[1, i, j]
                upper[0, k, j], upper[1, k, j] = _add(
                    _times(cosine, a), _times(sine, b)
                )
                rows[0, i, j], rows[1, i, j] = _add(
                    _times(cosine, b), _times(minus_sine, a)
                )


@kernel
def project(upper: Array, pivots: int, rows: Array) -> None:
    """Turn the first columns of the rows into Q's, and take those off the rest."""
    for i in range(rows.shape[1]):
        for k in range(pivots):
            q = _over((rows[0, i, k], rows[1, i, k]), (upper[0, k, k], upper[1, k, k]))
            rows[0, i, k], rows[1, i, k] = q
            for j in range(k + 1, rows.shape[2]):
                taken = _times((-q[0], -q[1]), (upper[0, k, j], upper[1, k, j]))
                rows[0, i, j], rows[1, i, j] = _add(
                    (rows[0, i, j], rows[1, i, j]), taken
                )
