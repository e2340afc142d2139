"""The steadier reduction: a Householder QR, updated with each chunk of rows.

It does about twice the arithmetic of the normal equations, and does not square the
condition number. Its matrix has the unit columns first, as ordinary pivots.
"""

import math

from ..._algebra.common import EPS
from ..._algebra.factorization import LARGEST_LOSS
from ..._runtime.lanes import (
    Integer,
    IntegerLike,
    Real,
    at_least,
    choose,
    multiply_add,
    sqrt,
    where,
)
from ..._runtime.statements import (
    Matrix,
    Variable,
    integers_at,
    loop,
    reals_at,
    running,
    when,
)
from .outline import Reduction, kernel_of, reach, take_off
from .records import NO_SLOT, Group
from .tile import EXTREME

#: A frozen coefficient is given this std, which no column that is allowed can notice.
_FROZEN = 1e-100
#: The squared size of the largest column that is allowed, and of the smallest pivot.
_LARGEST_COLUMN, _SMALLEST_PIVOT = 1e160, 1e-200


def _dot(
    a: Matrix[Real], i: Integer, j: Integer, rows: IntegerLike, start: Real
) -> Real:
    total = Variable(start)
    for row in loop(rows):
        total.value = multiply_add(a[i, row], a[j, row], total.value)
    return total.value


def _absorb(upper: Matrix[Real], block: Matrix[Real], rows: IntegerLike) -> None:
    """Make the triangle that of itself stacked on more rows, given column by column.

    The diagonal never becomes negative.
    """
    for k in loop(upper.pitch):
        diagonal = upper[k, k]
        squares = _dot(block, k, k, rows, diagonal * diagonal)
        length = upper[k, k] = sqrt(squares)
        lead = diagonal + length
        # A column so small that its squares underflow counts as zero.
        scale = where(squares < 1 / EXTREME, 0.0, 1 / (length * lead))
        for j in loop(k + 1, upper.pitch):
            share = _dot(block, k, j, rows, lead * upper[k, j]) * scale
            upper[k, j] = multiply_add(share, lead, -upper[k, j])
            for row in loop(rows):
                block[j, row] = multiply_add(-share, block[k, row], block[j, row])


class Householder(Reduction):
    def size(self, group: Group) -> IntegerLike:
        return group.units + group.order

    def start(self, group: Group, matrix: Matrix[Real]) -> None:
        constant = Matrix(reals_at(group.triangle), matrix.pitch)
        for i in loop(matrix.pitch):
            for j in loop(i, matrix.pitch):
                matrix[i, j] = constant[i, j]
            matrix[matrix.pitch, i] = 0.0

    def add_rows(self, group: Group, matrix: Matrix[Real]) -> None:
        space = self.space
        position = integers_at(group.position)
        block = Matrix(space.sums, group.chunk)
        varying = Matrix(space.columns, group.chunk)
        for segment, fixed, rows in self.tile.chunks(group):
            whitened = choose(Integer.of(segment.whitener) > 0, group.fixed, 0)
            for i in loop(group.varying + whitened):
                target = block.row(group.units + position[i])
                for row in loop(rows):
                    target[row] = varying[i, row]
            for i in loop(whitened, group.fixed + group.units):
                place = Variable(i - group.fixed)
                with when(i < group.fixed):
                    place.value = group.units + position[group.varying + i]
                target = block.row(place.value)
                for row in loop(rows):
                    target[row] = fixed[i, row]
            with when(Integer.of(segment.noise_slots) > 0):
                for row in loop(rows):
                    weight = sqrt(space.weights[row])
                    for j in loop(matrix.pitch):
                        block[j, row] *= weight
            _absorb(matrix, block, rows)

    def _std(self, group: Group, k: Integer) -> Real:
        """The prior std of pivot k, which is infinite for a flat prior."""
        slot = integers_at(group.prior_stds)[k]
        std = self.space.slots[choose(slot > NO_SLOT, slot, 0)]
        is_valid = (std >= 0) & (std < 1 / _FROZEN)
        return where(slot > NO_SLOT, where(is_valid, std, math.nan), math.inf)

    def _mean(self, group: Group, k: Integer) -> Real:
        return self.space.slots[integers_at(group.prior_means)[k]]

    def _add_prior(self, group: Group, matrix: Matrix[Real]) -> None:
        """Measure each pivot from its prior mean, and add a row for its std."""
        last = matrix.pitch - 1
        sizes = matrix.row(matrix.pitch)
        for j in loop(matrix.pitch):
            for i in loop(j + 1):
                sizes[j] = multiply_add(matrix[i, j], matrix[i, j], sizes[j])
            sizes[j] = where(sizes[j] < _LARGEST_COLUMN, sizes[j], math.nan)
        block = Matrix(self.space.sums, group.pivots)
        for i in loop(matrix.pitch * group.pivots):
            block.memory[i] = 0.0
        for k in loop(group.pivots):
            column = group.units + k
            mean = self._mean(group, k)
            std = self._std(group, k)
            for i in loop(column + 1):
                matrix[i, last] = multiply_add(
                    -mean, matrix[i, column], matrix[i, last]
                )
            self.doubt_if_vanishing(group, k, sizes[column])
            sizes[last] += mean * mean * sizes[column]
            stiffness = block[column, k] = 1 / at_least(std, _FROZEN)
            sizes[column] += stiffness * stiffness
        _absorb(matrix, block, group.pivots)

    def eliminate(self, group: Group, matrix: Matrix[Real]) -> None:
        self._add_prior(group, matrix)
        for k in loop(group.units + group.pivots):
            pivot, std = matrix[k, k], running(math.inf)
            with when(k >= group.units):
                std.value = self._std(group, k - group.units)
            inverse = 1 / pivot
            scaled = pivot * where(
                std.value < math.inf, at_least(std.value, _FROZEN), 1.0
            )
            in_range = (pivot * pivot > _SMALLEST_PIVOT) & (scaled * scaled < EXTREME)
            self.loss.value += where(
                in_range, sqrt(reach(matrix, k, k)) * inverse, math.nan
            )
            self.include_pivot(scaled * scaled, std.value * std.value)
            for i in loop(k + 1, matrix.pitch):
                take_off(matrix, k, i, matrix[k, i] * inverse)
            with when(self.drawing):
                self._record(group, matrix, k, where(std.value > 0, inverse, 0.0))

    def _record(
        self, group: Group, matrix: Matrix[Real], k: Integer, std: Real
    ) -> None:
        """Write the conditional of column k, undoing the shift by the prior means."""
        conditional = self.conditionals(group).row(k)
        values = matrix.row(k).after(group.units)
        last, pivot = group.order - 1, k - group.units
        centre = Variable(values[last] * std)
        with when(pivot >= 0):
            centre.value += self._mean(group, pivot)
        for j in loop(choose(pivot < 0, 0, pivot + 1), last):
            slope = conditional[j] = -values[j] * std
            with when(j < group.pivots):
                centre.value -= slope * self._mean(group, j)
        conditional[last], conditional[group.order] = centre.value, std

    def pass_up(self, group: Group, matrix: Matrix[Real], root: Matrix[Real]) -> None:
        done = group.units + group.pivots
        left = group.order - group.pivots
        block = Matrix(self.space.sums, left)
        in_root = integers_at(group.in_root)
        for i in loop(root.pitch * left):
            block.memory[i] = 0.0
        for j in loop(left):
            root[root.pitch, in_root[j]] += reach(matrix, done + j, done)
            for i in loop(j + 1):
                block[in_root[j], i] = matrix[done + i, done + j]
        _absorb(root, block, left)

    def finish(self, root: Matrix[Real]) -> tuple[Real, Real]:
        """The error is that of `_algebra.factorization.rounding_error`."""
        last, loss = root.pitch - 1, self.loss.value
        residual = root[last, last]
        slip = 4 * EPS * sqrt(reach(root, last, last))
        error = 4 * EPS * loss * (1 + residual) + slip * (residual + slip)
        return residual * residual, where(loss < LARGEST_LOSS, error, math.nan)


reduce_by_householder = kernel_of(Householder)
