"""Whiten a chunk of columns for a Gaussian process, with a sample in each lane.

This is the filter of `_algebra.state_space`, written out for one shape of state.
"""

import functools
import itertools
import math

from ..._runtime.kernel import CompiledKernel
from ..._runtime.lanes import Integer, Real, multiply_add, where
from ..._runtime.processor import REGISTER_LANES
from ..._runtime.statements import Matrix, Memory, loop, reals_at, when

#: A row's variance given the earlier rows is a difference. Below this share of the
#: process's variance too few digits are left, and the sample goes to the careful path.
SMALLEST_SHARE = 1e-7


def scratch_size(states: tuple[int, ...], columns: int) -> int:
    """The vectors that carry over from one chunk to the next."""
    return sum(states) * (sum(states) + columns)


class _Row:
    """Φ and p of one row. Φ is kept as the entries of each row that are not zero."""

    def __init__(self, states: tuple[int, ...], entries: list[Real]) -> None:
        self.firsts = [0, *itertools.accumulate(states)][:-1]
        self._step: list[dict[int, Real]] = []
        self.covariance: list[Real] = []
        unread = iter(entries)
        for first, count in zip(self.firsts, states, strict=True):
            block = range(first, first + count)
            self._step += [{j: next(unread) for j in block} for _ in block]
            self.covariance += [next(unread) for _ in block]

    def step(self, vector: list[Real]) -> list[Real]:
        """Φ times a vector."""
        moved = []
        for entries in self._step:
            (j, entry), *rest = entries.items()
            total = entry * vector[j]
            for j, entry in rest:
                total = multiply_add(entry, vector[j], total)
            moved.append(total)
        return moved

    def read(self, vector: list[Real]) -> Real:
        """h times a vector."""
        return functools.reduce(Real.__add__, (vector[i] for i in self.firsts))


def _update(row: _Row, known: Matrix[Real], noise: Real) -> tuple[Real, list[Real]]:
    """The row's variance given the earlier ones, and the state's slope against it.

    ``known`` is the upper triangle of what those have taken off the state's covariance.
    """
    every = range(len(row.covariance))
    half = [row.step([known[min(i, j), max(i, j)] for j in every]) for i in every]
    full = [row.step([half[j][i] for j in every]) for i in every]
    full = [[full[min(i, j)][max(i, j)] for j in every] for i in every]
    gain = [row.covariance[i] - row.read(full[i]) for i in every]
    variance = noise + row.read(gain)
    inverse = 1 / variance
    slopes = [entry * inverse for entry in gain]
    for i, j in itertools.combinations_with_replacement(every, 2):
        known[i, j] = multiply_add(gain[i], slopes[j], full[i][j])
    is_sound = variance > SMALLEST_SHARE * row.read(row.covariance)
    return where(is_sound, variance, math.nan), slopes


def _innovation(
    row: _Row, state: Memory[Real], slopes: list[Real], value: Real
) -> Real:
    """A column's value less its forecast. The column's state learns from it."""
    forecast = row.step([state[i] for i in range(len(slopes))])
    innovation = value - row.read(forecast)
    for i, slope in enumerate(slopes):
        state[i] = multiply_add(slope, innovation, forecast[i])
    return innovation


@functools.cache
def whitener_for(states: tuple[int, ...], lanes: int) -> CompiledKernel:
    size = sum(states)
    entries = sum(count * (count + 1) for count in states)

    def whiten(
        start: Integer,
        rows: Integer,
        chunk: Integer,
        count: Integer,
        columns: Integer,
        variances: Integer,
        scratch: Integer,
    ) -> None:
        """Turn ``count`` columns into innovations, and the noise into their variances.

        The entries of Φ and p follow those columns.
        """
        table = Matrix(reals_at(columns).as_vectors(), chunk)
        variance = reals_at(variances).as_vectors()
        memory = Matrix(reals_at(scratch).as_vectors(), size)
        with when(start.equals(0)):
            for i in loop((count + size) * size):
                memory.memory[i] = 0.0
        for n in loop(rows):
            row = _Row(states, [table[count + i, n] for i in range(entries)])
            variance[n], slopes = _update(row, memory, variance[n])
            for k in loop(count):
                table[k, n] = _innovation(
                    row, memory.row(k + size), slopes, table[k, n]
                )

    return CompiledKernel(whiten, lanes // REGISTER_LANES)
