"""Whiten columns for a full covariance matrix that varies, a sample in each lane."""

import functools
import itertools
import math

from ..._runtime.kernel import CompiledKernel
from ..._runtime.lanes import (
    Integer,
    IntegerLike,
    Real,
    multiply_add,
    smaller,
    sqrt,
    where,
)
from ..._runtime.processor import REGISTER_LANES, REGISTERS
from ..._runtime.statements import (
    Matrix,
    Memory,
    Variable,
    call,
    loop,
    read_record,
    reals_at,
    when,
)
from .records import Fill
from .whitening import SMALLEST_SHARE

#: Rows are taken this many at a time, so that their sums fill half of the registers.
BLOCK = 4
_EACH = range(BLOCK)
_LOWER = [(i, j) for i in _EACH for j in range(i + 1)]


@CompiledKernel
def fill_whole(
    record: Integer,
    start: Integer,
    rows: Integer,
    slots: Integer,
    scratch: Integer,
    columns: Integer,
) -> None:
    """A filler whose rows all go to the scratch area, however many are asked for.

    Its record has that of the real filler in place of ``rows``.
    """
    fill = read_record(Fill, record, 0)
    code = read_record(Fill, fill.rows, 0).code
    call(code, fill.rows, 0, fill.size, slots, scratch, scratch)


def _padded(count: Integer) -> Integer:
    return (count + (BLOCK - 1)) // BLOCK * BLOCK


def factor_room(rows: int, columns: int) -> int:
    """The vectors that `dense_whitener` needs, after those of the triangle."""
    size = rows + -rows % BLOCK
    return (size + columns + BLOCK) * size // REGISTERS


class _Panels:
    """A matrix for the lanes of one register, with each block of rows interleaved.

    That keeps all that a sample's factoring reads together, and in the cache.
    """

    def __init__(self, memory: Memory[Real], size: IntegerLike) -> None:
        self._memory, self.size = memory, size

    def at(self, first: IntegerLike, i: IntegerLike, k: IntegerLike) -> Memory[Real]:
        """The entry in column k of the i-th row of the block from ``first`` on."""
        place = first * self.size + k * BLOCK + i
        return self._memory.after(place * REGISTER_LANES).as_vectors()

    def entry(self, row: Integer, k: IntegerLike) -> Memory[Real]:
        return self.at(row & -BLOCK, row & (BLOCK - 1), k)

    def reduced(self, first: Integer, other: Integer) -> list[list[Real]]:
        """A block, less the products of all the factor's columns before it."""
        sums = [
            [Variable(self.at(first, i, other + j)[0]) for j in _EACH] for i in _EACH
        ]
        for k in loop(other):
            left = [-self.at(first, i, k)[0] for i in _EACH]
            right = [self.at(other, j, k)[0] for j in _EACH]
            for i, j in itertools.product(_EACH, _EACH):
                sums[i][j].value = multiply_add(left[i], right[j], sums[i][j].value)
        return [[total.value for total in row] for row in sums]

    def solve(self, first: Integer, other: Integer) -> None:
        """One block of the factor below the diagonal."""
        for i, row in enumerate(self.reduced(first, other)):
            for j in _EACH:
                for k in range(j):
                    row[j] -= row[k] * self.at(other, j, other + k)[0]
                row[j] *= self.at(other, j, other + j)[0]
                self.at(first, i, other + j)[0] = row[j]

    def factor(self, first: Integer) -> None:
        """One block on the diagonal, whose own diagonal is kept as reciprocals."""
        block = self.reduced(first, first)
        for i, j in _LOWER:
            for k in range(j):
                block[i][j] -= block[i][k] * block[j][k]
            if j < i:
                block[i][j] *= block[j][j]
            else:
                is_sound = (
                    block[i][i] > SMALLEST_SHARE * self.at(first, i, first + i)[0]
                )
                block[i][i] = 1 / sqrt(where(is_sound, block[i][i], math.nan))
            self.at(first, i, first + j)[0] = block[i][j]


def _whiten(
    lanes: int,
    start: Integer,
    rows: Integer,
    chunk: Integer,
    count: Integer,
    columns: Integer,
    variances: Integer,
    scratch: Integer,
) -> None:
    """As a filter's whitener, for all the rows at once, by Cholesky's method.

    The scratch area starts with the lower triangle of the process's covariance. The
    columns are put below it as further rows, so that factoring whitens them.
    """
    size = _padded(rows)
    after = reals_at(scratch).as_vectors().after(rows * (rows + 1) // 2)
    panels, height = _Panels(after.as_numbers(), size), size + _padded(count)
    for lane in loop(0, lanes, REGISTER_LANES):
        triangle, variance, flat = (
            reals_at(a).after(lane).as_vectors() for a in (scratch, variances, columns)
        )
        table = Matrix(flat, chunk)
        for row in loop(rows, height):
            for k in loop(size):
                panels.entry(row, k)[0] = where(k.equals(row), 1.0, 0.0)
        for row in loop(rows):
            given = triangle.after(row * (row + 1) // 2)
            for k in loop(row):
                panels.entry(row, k)[0] = given[k]
            panels.entry(row, row)[0] = given[row] + variance[row]
            for k in loop(row + 1, (row | (BLOCK - 1)) + 1):
                panels.entry(row, k)[0] = 0.0
            for column in loop(count):
                panels.entry(size + column, row)[0] = table[column, row]
        for first in loop(0, height, BLOCK):
            for other in loop(0, smaller(first, size), BLOCK):
                panels.solve(first, other)
            with when(first < size):
                panels.factor(first)
        for row in loop(rows):
            std = 1 / panels.entry(row, row)[0]
            variance[row] = std * std
            for column in loop(count):
                table[column, row] = panels.entry(size + column, row)[0] * std


@functools.cache
def dense_whitener(lanes: int) -> CompiledKernel:
    whiten = functools.partial(_whiten, lanes)
    whiten.__module__ = __name__
    return CompiledKernel(whiten, registers=1)
