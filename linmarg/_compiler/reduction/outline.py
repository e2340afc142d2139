"""The outline of a reduction, which turns a model's columns into ln p(y).

There are two methods, in `normal_equations` and `householder`. Both take the groups in
turn, integrate out their pivots, and pass the rest to the root. Beside each column runs
its *reach*: the squared size of all that cancelled in it, which sets its rounding
error. A sample whose error could matter gets NaN, as does one with any invalid input.
"""

import math
from abc import ABC, abstractmethod

from ..._runtime.kernel import CompiledKernel
from ..._runtime.lanes import Integer, IntegerLike, Real, choose, multiply_add, where
from ..._runtime.processor import WIDTH
from ..._runtime.statements import (
    Matrix,
    Memory,
    Variable,
    backwards,
    integers_at,
    loop,
    reals_at,
    running,
    when,
)
from .description import SUSPECT_SIZES
from .records import Group, Request
from .tile import Tile, Workspace


class Reduction(ABC):
    """The work on one tile of samples.

    A group's matrix keeps its values on and above the diagonal. Below, row i records
    how much of each earlier column has been taken off column i. One more row has the
    squared sizes with which the columns began.
    """

    def __init__(self, tile: Tile, request: Request) -> None:
        self.tile, self.space, self.request = tile, tile.space, request
        self.drawing = Integer.of(request.rows) > 0
        self._at_best = Integer.of(request.at_best) > 0
        #: The precision lost in all pivots so far.
        self.loss = running(0.0)

    @abstractmethod
    def size(self, group: Group) -> IntegerLike:
        """The number of columns in this method's matrix."""

    @abstractmethod
    def start(self, group: Group, matrix: Matrix[Real]) -> None:
        """Set the matrix to its part that no sample changes."""

    @abstractmethod
    def add_rows(self, group: Group, matrix: Matrix[Real]) -> None: ...

    @abstractmethod
    def eliminate(self, group: Group, matrix: Matrix[Real]) -> None:
        """Integrate out the pivots, and if ``drawing``, record their `conditionals`."""

    @abstractmethod
    def pass_up(
        self, group: Group, matrix: Matrix[Real], root: Matrix[Real]
    ) -> None: ...

    @abstractmethod
    def finish(self, root: Matrix[Real]) -> tuple[Real, Real]:
        """χ², and the rounding error of ln p(y)."""

    def conditionals(self, group: Group) -> Matrix[Real]:
        """A row for each unit, then each pivot: its distribution given the rest.

        The last entry is its mean when all later columns are zero, the entries before
        are its slopes against those, and one more after the end is its std.
        """
        return Matrix(
            self.space.conditionals.after(group.conditionals), group.order + 1
        )

    def doubt_if_vanishing(
        self, group: Group, pivot: Integer, squared_size: Real
    ) -> None:
        unit = reals_at(group.unit_sizes)[pivot]
        with when(unit > 0):
            low, high = (unit * size**2 for size in SUSPECT_SIZES)
            is_suspect = (squared_size > low) & (squared_size < high)
            self.loss.value = where(is_suspect, math.nan, self.loss.value)

    def include_pivot(self, pivot: Real, variance: Real) -> None:
        """Count a squared pivot over its prior variance, or that variance alone."""
        alone = where((variance > 0) & (variance < math.inf), variance, 1.0)
        self.tile.log_determinant.include(where(self._at_best, alone, pivot))

    def log_evidence(self) -> Real:
        space = self.space
        last = space.header.group_count - 1
        root = Matrix(space.root, self.size(space.group(last)))
        self.start(space.group(last), root)
        for index in loop(space.header.group_count):
            group = space.group(index)
            is_leaf = index < last
            address = choose(is_leaf, space.matrix.address(), space.root.address())
            matrix = Matrix(reals_at(address).as_vectors(), self.size(group))
            with when(is_leaf):
                self.start(group, matrix)
            self.add_rows(group, matrix)
            self.eliminate(group, matrix)
            with when(is_leaf):
                self.pass_up(group, matrix, root)
        squares, error = self.finish(root)
        constant = where(
            self._at_best, 0.0, space.slots[space.header.log_normalization]
        )
        value = constant - 0.5 * (squares + self.tile.log_determinant.total())
        is_precise = (
            error
            < abs(value) * self.request.relative_tolerance + self.request.tolerance
        )
        return where(is_precise & (abs(value) < math.inf), value, math.nan)

    def draw(self, draws: Matrix[Real]) -> None:
        """Turn standard normals into draws of the unknowns, from the root outwards."""
        for index in backwards(self.space.header.group_count):
            group = self.space.group(index)
            table = self.conditionals(group)
            places = integers_at(group.unknowns)
            for k in backwards(group.units + group.pivots):
                unknown = draws.row(places[k]).as_vectors()
                noise = unknown[0] * table[k, group.order]
                total = Variable(table[k, group.order - 1] + noise)
                later = choose(k < group.units, 0, k - group.units + 1)
                for j in loop(later, group.order - 1):
                    other = draws.row(places[group.units + j]).as_vectors()[0]
                    total.value = multiply_add(table[k, j], other, total.value)
                unknown[0] = total.value

    def propagate(self, weights: Matrix[Real], mean: Memory[Real]) -> None:
        """Follow one combination of the unknowns backwards through `draw`."""
        for index in loop(self.space.header.group_count):
            group = self.space.group(index)
            table = self.conditionals(group)
            places = integers_at(group.unknowns)
            for k in loop(group.units + group.pivots):
                entry = weights.row(places[k]).as_vectors()
                weight = entry[0]
                entry[0] = weight * table[k, group.order]
                mean[0] = multiply_add(weight, table[k, group.order - 1], mean[0])
                later = choose(k < group.units, 0, k - group.units + 1)
                for j in loop(later, group.order - 1):
                    other = weights.row(places[group.units + j]).as_vectors()
                    other[0] = multiply_add(weight, table[k, j], other[0])


def take_off(
    matrix: Matrix[Real], pivot: Integer, column: Integer, share: Real
) -> None:
    """Record that a share of the pivot's column has been taken off a later column.

    The shares keep their signs. Summing the steps' squares in their place would
    overstate the error exponentially in the number of similar columns.
    """
    for j in loop(pivot):
        matrix[column, j] = multiply_add(-share, matrix[pivot, j], matrix[column, j])
    matrix[column, pivot] = share


def reach(matrix: Matrix[Real], column: IntegerLike, pivots: IntegerLike) -> Real:
    """The reach of a column after that many pivots."""
    sizes = matrix.row(matrix.pitch)
    total = Variable(sizes[column])
    for j in loop(pivots):
        share = matrix[column, j]
        total.value = multiply_add(share * share, sizes[j], total.value)
    return total.value


def kernel_of(method: type[Reduction]) -> CompiledKernel:
    def reduce(
        program: Integer,
        work: Integer,
        batch: Integer,
        count: Integer,
        out: Integer,
        tolerance: Real,
        relative_tolerance: Real,
        at_best: Integer,
        rows: Integer,
        combinations: Integer,
        unknowns: Integer,
        sums: Integer,
        sums_error: Real,
    ) -> Integer:
        """Write ln p(y) of each sample to ``out``, and return whether any got NaN."""
        request = Request(
            tolerance,
            relative_tolerance,
            at_best,
            rows,
            combinations,
            unknowns,
            sums,
            sums_error,
        )
        space = Workspace(program, work)
        in_doubt = Variable(Integer.of(0))
        for first in loop(0, count, WIDTH):
            reduction = method(Tile(space, batch, first, count), request)
            value = reduction.log_evidence()
            reduction.tile.write(value, out)
            in_doubt.value = choose(value.is_nan().any(), 1, in_doubt.value)
            table = reduction.tile.part_of(rows)
            with when((rows > 0) & combinations.equals(0)):
                reduction.draw(table)
            for number in loop(combinations):
                weights = table.corner(number * (unknowns + 1), 0)
                reduction.propagate(weights, weights.row(unknowns).as_vectors())
        return in_doubt.value

    return CompiledKernel(reduce)
