"""What the kernels share: a tile of samples, and the filling of its columns."""

import math
from collections.abc import Iterator

from ..._runtime.lanes import Integer, IntegerLike, Real, smaller, where
from ..._runtime.listing import current
from ..._runtime.processor import REGISTER_LANES, WIDTH
from ..._runtime.statements import (
    WORD,
    Matrix,
    Memory,
    call,
    integers_at,
    loop,
    read_record,
    reals_at,
    running,
    when,
)
from ..elementary.exponentials import LOG_2, exponent_and_fraction, log
from .records import Areas, Fill, Formula, GivenColumn, Group, Header, Segment

#: Working memory is aligned to a cache line of this many bytes.
ALIGNMENT = 64
#: A variance or a pivot beyond this factor from one is too near to overflow to trust.
EXTREME = 1e280


def tile_size() -> int:
    """The samples that the kernel which is being written takes at a time."""
    return current().registers * REGISTER_LANES


class LogProduct:
    """The logarithm of a product, with the exponent kept apart to avoid overflow."""

    def __init__(self) -> None:
        self._fraction = running(1.0)
        self._exponent = running(0.0)

    def include(self, factor: Real) -> None:
        exponent, fraction = exponent_and_fraction(self._fraction.value * factor)
        self._fraction.value = fraction
        self._exponent.value += exponent

    def total(self) -> Real:
        return log(self._fraction.value) + LOG_2 * self._exponent.value


class Workspace:
    """A program, and the memory in which one call of a kernel runs it."""

    def __init__(self, program: Integer, work: Integer) -> None:
        self.header = header = read_record(Header, program, 0)
        memory = reals_at((work + (ALIGNMENT - 1)) & -ALIGNMENT).as_vectors()
        areas = read_record(Areas, header.areas, 0)
        self.slots = memory.after(areas.slots)
        self.scratch = memory.after(areas.scratch)
        self.weights = memory.after(areas.weights)
        self.columns = memory.after(areas.columns)
        self.sums = memory.after(areas.sums)
        self.matrix = memory.after(areas.matrix)
        self.root = memory.after(areas.root)
        self.conditionals = memory.after(areas.conditionals)
        for slot in loop(header.slot_count):
            self.slots[slot] = reals_at(header.constants)[slot]

    def group(self, index: IntegerLike) -> Group:
        return read_record(Group, self.header.groups, index)


class Tile:
    """The samples from ``first`` on. Lanes past the batch's end repeat the first."""

    def __init__(
        self, space: Workspace, batch: Integer, first: Integer, count: Integer
    ) -> None:
        """``batch`` has the address of the given columns, and then of each input."""
        self.space, self.first = space, first
        self._padded = (count + (WIDTH - 1)) // WIDTH * WIDTH
        self._lanes = smaller(count - first, tile_size())
        self._is_full = self._lanes.equals(tile_size())
        self.log_determinant = LogProduct()
        header = space.header
        slots = space.slots
        addresses = integers_at(batch)
        self.given = Matrix(reals_at(addresses[0]), header.given_size).corner(first, 0)
        for i in loop(header.input_count):
            self._read(
                reals_at(addresses[i + 1]), slots.after(integers_at(header.inputs)[i])
            )
        for i in loop(header.formula_count):
            formula = read_record(Formula, header.formulas, i)
            self._run_filler(formula.fill, 0, formula.size, slots)
        for i in loop(header.square_count):
            pair = integers_at(header.squares).after(2 * i)
            value = slots[pair[0]]
            slots[pair[1]] = where(value < 0, math.nan, value * value)

    def part_of(self, rows: IntegerLike) -> Matrix[Real]:
        """Its own columns, of rows that span the batch padded to whole tiles."""
        return Matrix(reals_at(rows).after(self.first), self._padded)

    def _read(self, values: Memory[Real], slot: Memory[Real]) -> None:
        values = values.after(self.first)
        with when(self._is_full):
            slot[0] = values.as_vectors()[0]
        with when(~self._is_full):
            slot[0] = values[0]
            for lane in loop(1, self._lanes):
                slot.as_numbers()[lane] = values[lane]

    def write(self, value: Real, out: Integer) -> None:
        """Put each sample's result in its place in the batch."""
        results = reals_at(out).after(self.first)
        spare = self.space.weights
        with when(self._is_full):
            results.as_vectors()[0] = value
        with when(~self._is_full):
            spare[0] = value
            for lane in loop(self._lanes):
                results[lane] = spare.as_numbers()[lane]

    def _run_filler(
        self,
        fill: IntegerLike,
        start: IntegerLike,
        rows: IntegerLike,
        out: Memory[Real],
    ) -> None:
        memories = self.space.slots, self.space.scratch, out
        addresses = (memory.address() for memory in memories)
        call(read_record(Fill, fill, 0).code, fill, start, rows, *addresses)

    def _copy(
        self, group: Group, copy: GivenColumn, start: Integer, rows: Integer
    ) -> None:
        column = self.space.columns.after(copy.place * group.chunk)
        given = self.given.corner(0, copy.source + start)
        weights = reals_at(copy.weights).after(start)
        for row in loop(rows):
            column[row] = given[0, row] * weights[row]
        for lane in loop(1, self._lanes):
            for row in loop(rows):
                column.after(row).as_numbers()[lane] = given[lane, row] * weights[row]

    def _whiten(
        self, group: Group, segment: Segment, start: Integer, rows: Integer
    ) -> None:
        space = self.space
        count = group.varying + group.fixed
        fixed = Matrix(reals_at(segment.fixed).after(start), segment.rows)
        copies = Matrix(space.columns, group.chunk).corner(group.varying, 0)
        for i in loop(group.fixed):
            for row in loop(rows):
                copies[i, row] = fixed[i, row]
        scratch = space.scratch.after(segment.whitener_scratch)
        addresses = (area.address() for area in (space.columns, space.weights, scratch))
        call(segment.whitener, start, rows, group.chunk, count, *addresses)

    def _weigh(
        self, group: Group, segment: Segment, start: Integer, rows: Integer
    ) -> None:
        slots, weights = self.space.slots, self.space.weights
        places = Matrix(integers_at(segment.noise_slots), 2).corner(start, 0)
        terms = Matrix(reals_at(segment.noise_terms), 2).corner(start, 0)
        for row in loop(rows):
            scaled = slots[places[row, 0]] * terms[row, 0]
            weights[row] = scaled + slots[places[row, 1]] * terms[row, 1]
        with when(Integer.of(segment.whitener) > 0):
            self._whiten(group, segment, start, rows)
        for row in loop(rows):
            variance = weights[row]
            weights[row] = where(variance < EXTREME, 1 / variance, math.nan)
            self.log_determinant.include(variance)

    def chunks(self, group: Group) -> Iterator[tuple[Segment, Matrix[Real], Integer]]:
        """A machine loop that fills the varying columns, a few rows at a time.

        Where the noise varies it also fills the inverse variances. It gives the
        segment, its fixed columns from the chunk's first row on, and the number of
        rows.
        """
        for index in loop(group.segment_count):
            segment = read_record(Segment, group.segments, index)
            for start in loop(0, segment.rows, group.chunk):
                rows = smaller(segment.rows - start, group.chunk)
                for i in loop(segment.fill_count):
                    fill = segment.fills + i * (WORD * len(Fill._fields))
                    self._run_filler(fill, start, rows, self.space.columns)
                for i in loop(segment.copy_count):
                    self._copy(
                        group, read_record(GivenColumn, segment.copies, i), start, rows
                    )
                with when(Integer.of(segment.noise_slots) > 0):
                    self._weigh(group, segment, start, rows)
                yield (
                    segment,
                    Matrix(reals_at(segment.fixed).after(start), segment.rows),
                    rows,
                )
