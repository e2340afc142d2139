"""The normal equations of one sample whose columns NumPy gives, with rows in the lanes.

It serves a `Layout` that ``only_copies``.
"""

from ..._runtime.lanes import Integer, Real, choose, multiply_add
from ..._runtime.statements import (
    Matrix,
    Memory,
    Variable,
    loop,
    read_record,
    reals_at,
    running,
)
from .normal_equations import NormalEquations
from .records import GivenColumn, Group, Segment
from .tile import tile_size


class OneSample(NormalEquations):
    def _dot(self, rows: Integer, first: Memory[Real], *others: Memory[Real]) -> Real:
        """The sum over the rows of the product of all the factors."""

        def include(total: Variable[Real], factors: list[Real]) -> None:
            product = factors[0]
            for factor in factors[1:-1]:
                product *= factor
            total.value = multiply_add(product, factors[-1], total.value)

        step, columns = tile_size(), (first, *others)
        whole, in_lanes = rows // step * step, running(0.0)
        for row in loop(0, whole, step):
            include(in_lanes, [c.after(row).as_vectors()[0] for c in columns])
        total = Variable(Real.of(0.0))
        for row in loop(whole, rows):
            include(total, [column[row] for column in columns])
        spare = self.space.weights
        spare[0] = in_lanes.value
        for lane in loop(step):
            total.value += spare.as_numbers()[lane]
        return total.value

    def add_products(self, group: Group, sums: Matrix[Real]) -> None:
        given = self.tile.given.row(0)
        for index in loop(group.segment_count):
            segment = read_record(Segment, group.segments, index)
            rows = Integer.of(segment.rows)
            fixed = Matrix(reals_at(segment.fixed), rows)
            for number in loop(segment.copy_count):
                copy = read_record(GivenColumn, segment.copies, number)
                weights = reals_at(copy.weights)
                weighted = given.after(copy.source), weights
                i = Integer.of(copy.place)
                for later in loop(number, segment.copy_count):
                    other = read_record(GivenColumn, segment.copies, later)
                    j = Integer.of(other.place)
                    product = self._dot(
                        rows, *weighted, weights, given.after(other.source)
                    )
                    sums[choose(i < j, i, j), choose(i < j, j, i)] += product
                for k in loop(group.fixed + group.units):
                    sums[i, k + group.varying] += self._dot(
                        rows, *weighted, fixed.row(k)
                    )
