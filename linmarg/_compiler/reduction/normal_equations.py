"""The fastest reduction: sum the Gram matrix, and eliminate by Cholesky steps.

It squares the condition number, so it cannot vouch for samples at very high
signal-to-noise, or with nearly equal columns.
"""

import math

from ..._runtime.lanes import (
    Integer,
    IntegerLike,
    Real,
    choose,
    multiply_add,
    sqrt,
    where,
)
from ..._runtime.processor import WIDTH
from ..._runtime.statements import (
    Matrix,
    Memory,
    Variable,
    integers_at,
    loop,
    reals_at,
    running,
    when,
)
from .outline import Reduction, kernel_of, reach, take_off
from .records import NO_SLOT, ZERO_SLOT, Group, Request
from .tile import EXTREME, Tile, tile_size

#: Beyond this relative error in the pivots, the estimate of the error is itself unsure.
_LARGEST_SLIP = 1e-3


def _add_products(
    sums: Matrix[Real],
    left: tuple[Matrix[Real], IntegerLike],
    right: tuple[Matrix[Real], IntegerLike],
    rows: Integer,
    weights: Memory[Real] | None,
) -> None:
    """Add the products of two sets of columns, each given with its count.

    One column goes through the rows with two others, for which even AVX2 has the
    registers. Of a set with itself, only the upper triangle is summed.

    A narrow kernel has several rows in hand, each with sums of its own, so that it does
    not wait for each addition.
    """
    in_hand = WIDTH // tile_size()
    whole = rows // in_hand * in_hand if in_hand > 1 else rows

    def add(i: Integer, j: Integer, count: int) -> None:
        totals = [[running(0.0) for _ in range(count)] for _ in range(in_hand)]

        def include(row: Integer, own: list[Variable[Real]]) -> None:
            value = (
                left[0][i, row] if weights is None else left[0][i, row] * weights[row]
            )
            for step, total in enumerate(own):
                total.value = multiply_add(value, right[0][j + step, row], total.value)

        for row in loop(0, whole, in_hand):
            for later, own in enumerate(totals):
                include(row + later, own)
        for row in loop(whole, rows) if in_hand > 1 else ():
            include(row, totals[0])
        for step, (first, *rest) in enumerate(zip(*totals, strict=True)):
            sums[i, j + step] += sum((total.value for total in rest), first.value)

    for i in loop(left[1]):
        for j in loop(i if left is right else 0, right[1], 2):
            with when(j + 1 < right[1]):
                add(i, j, 2)
            with when((j + 1).equals(right[1])):
                add(i, j, 1)


class NormalEquations(Reduction):
    def __init__(self, tile: Tile, request: Request) -> None:
        super().__init__(tile, request)
        self._has_sums = Integer.of(request.sums) > 0
        #: The squared size of all that has been taken off y.
        self._fitted = running(0.0)

    def _given_sum(self, row: IntegerLike) -> Real:
        return self.tile.part_of(self.request.sums).row(row).as_vectors()[0]

    def size(self, group: Group) -> IntegerLike:
        return group.order

    def start(self, group: Group, matrix: Matrix[Real]) -> None:
        constant = Matrix(reals_at(group.gram), group.order)
        for i in loop(group.order):
            for j in loop(i, group.order):
                matrix[i, j] = constant[i, j]
            matrix[group.order, i] = constant[i, i]

    def add_products(self, group: Group, sums: Matrix[Real]) -> None:
        """Those of the columns, over all rows of the group."""
        space = self.space
        count = group.varying + group.fixed
        varying = Matrix(space.columns, group.chunk), group.varying
        mixed = sums.corner(0, group.varying)
        for segment, columns, rows in self.tile.chunks(group):
            fixed = columns, group.fixed + group.units
            is_weighted = Integer.of(segment.noise_slots) > 0
            with when(~is_weighted):
                _add_products(sums, varying, varying, rows, None)
                _add_products(mixed, varying, fixed, rows, None)
            is_whitened = Integer.of(segment.whitener) > 0
            with when(is_whitened):
                every = varying[0], count
                _add_products(sums, every, every, rows, space.weights)
            with when(is_weighted & ~is_whitened):
                _add_products(sums, varying, varying, rows, space.weights)
                _add_products(mixed, varying, fixed, rows, space.weights)
                corner = mixed.corner(group.varying, 0)
                _add_products(corner, fixed, fixed, rows, space.weights)

    def add_rows(self, group: Group, matrix: Matrix[Real]) -> None:
        """The sums run over the varying, then the fixed, then the unit columns."""
        count = group.varying + group.fixed
        position = integers_at(group.position)
        sums = Matrix(self.space.sums, count + group.units)
        summed = choose(Integer.of(group.has_varying_noise) > 0, count, group.varying)
        with when(~self._has_sums):
            for i in loop(summed):
                for j in loop(i, sums.pitch):
                    sums[i, j] = 0.0
            self.add_products(group, sums)
            for i in loop(summed):
                matrix[group.order, position[i]] += sums[i, i]
        with when(self._has_sums):
            for i in loop(summed):
                for j in loop(i, sums.pitch):
                    sums[i, j] = self._given_sum(group.first_sum + i * sums.pitch + j)
                size = self._given_sum(group.first_sum + sums.pitch * sums.pitch + i)
                matrix[group.order, position[i]] += size
        for i in loop(summed):
            for j in loop(i, count):
                total = running(0.0)
                total.value = sums[i, j]
                with when(j < group.varying):  # Project the unit columns out.
                    for unit in loop(count, sums.pitch):
                        total.value = multiply_add(
                            -sums[i, unit], sums[j, unit], total.value
                        )
                p, q = position[i], position[j]
                matrix[choose(p < q, p, q), choose(p < q, q, p)] += total.value
        with when(self.drawing):
            table = self.conditionals(group)
            for unit in loop(group.units):
                for j in loop(group.order):
                    table[unit, j] = 0.0
                for i in loop(group.varying):
                    table[unit, position[i]] = -sums[i, count + unit]
                table[unit, group.order] = 1.0

    def _centre(self, matrix: Matrix[Real], k: Integer, mean: Real, size: Real) -> None:
        """Take pivot k's prior mean, times its column, off y."""
        last = matrix.pitch - 1
        change = mean * (mean * matrix[k, k] - 2 * matrix[k, last])
        for j in loop(k, last):
            matrix[j, last] = multiply_add(-mean, matrix[k, j], matrix[j, last])
        matrix[last, last] += change
        matrix[matrix.pitch, last] += mean * mean * size
        self._fitted.value += mean * mean * size

    def eliminate(self, group: Group, matrix: Matrix[Real]) -> None:
        """Each pivot is θ = mean + std z, with z standard normal."""
        slots, last = self.space.slots, group.order - 1
        for k in loop(group.pivots):
            size = reach(matrix, k, k)
            self.doubt_if_vanishing(group, k, matrix[group.order, k])
            mean_slot = integers_at(group.prior_means)[k]
            with when(mean_slot > ZERO_SLOT):
                self._centre(matrix, k, slots[mean_slot], size)
            variance, pivot = running(1.0), running(0.0)
            pivot.value = matrix[k, k]
            std_slot = integers_at(group.prior_stds)[k]
            with when(std_slot > NO_SLOT):
                std = slots[std_slot]
                variance.value = where(std < 0, math.nan, std * std)
                pivot.value = multiply_add(variance.value, pivot.value, 1.0)
            in_range = (pivot.value > 1 / EXTREME) & (pivot.value < EXTREME)
            inverse = variance.value / pivot.value
            self.loss.value += where(in_range, size * inverse, math.nan)
            self.include_pivot(pivot.value, variance.value)
            for i in loop(k + 1, group.order):
                share = matrix[k, i] * inverse
                take_off(matrix, k, i, share)
                for j in loop(i, group.order):
                    matrix[i, j] = multiply_add(-share, matrix[k, j], matrix[i, j])
            with when(self.drawing):
                conditional = self.conditionals(group).row(group.units + k)
                for i in loop(k + 1, last):
                    conditional[i] = -matrix[k, i] * inverse
                conditional[last] = slots[mean_slot] + matrix[k, last] * inverse
                conditional[group.order] = sqrt(inverse)
        with when(self._has_sums):
            self._fitted.value += (
                reach(matrix, last, group.pivots) - matrix[group.order, last]
            )

    def pass_up(self, group: Group, matrix: Matrix[Real], root: Matrix[Real]) -> None:
        in_root = integers_at(group.in_root).after(0 - group.pivots)
        for i in loop(group.pivots, group.order):
            root[root.pitch, in_root[i]] += reach(matrix, i, group.pivots)
            for j in loop(i, group.order):
                root[in_root[i], in_root[j]] += matrix[i, j]

    def finish(self, root: Matrix[Real]) -> tuple[Real, Real]:
        last = root.pitch - 1
        rounding = self.space.slots[self.space.header.sum_error]
        slip = (rounding + self.request.sums_error) * self.loss.value
        size = reach(root, last, last)
        squares = Variable(root[last, last])
        error = Variable(multiply_add(rounding, size, slip))
        with when(self._has_sums):
            squares.value += self._given_sum(0)
            # Given sums touch only the columns that are fitted, and not y with itself.
            error.value += self.request.sums_error * sqrt(
                size * abs(self._fitted.value)
            )
        return squares.value, where(slip < _LARGEST_SLIP, error.value, math.nan)


reduce_by_normal_equations = kernel_of(NormalEquations)
