"""A trace compiled by itself: its columns for a batch, or their normal equations."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ..._algebra.common import Array
from ..._runtime.kernel import CompiledKernel, address_of, can_compile
from ..._runtime.lanes import Integer, Real, multiply_add, smaller
from ..._runtime.processor import WIDTH
from ..._runtime.statements import (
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
from ..graph.recorder import NotTraceableError, Recorder
from ..graph.symbols import Symbols
from ..graph.trace import Leaf, LeafKind, Trace
from .filler import fill_record, filler_for
from .records import Fill

#: So many rows are filled at a time, which keeps a few columns in the nearest cache.
_CHUNK = 32
#: A parameter of this name has a value for each row of each curve. Its trace is filled
#: a row at a time, so no row of it may depend on another.
OWN_X = "(own x)"


def _lanes(address: Integer, offset: Integer) -> Memory[Real]:
    return reals_at(address).after(offset).as_vectors()


def _chunks(
    record: Integer,
    work: Integer,
    points: Integer,
    size: Integer,
    count: Integer,
    own_x: tuple[Integer, Integer] | None = None,
) -> Iterator[tuple[Integer, Integer, Integer, Matrix[Real]]]:
    """Machine loops over tiles and chunks of rows, which fill the columns of each.

    They give the tile's first sample, the chunk's first row, its rows and its columns.
    ``own_x`` has the address of each sample's x, or zero, and that of their offsets.
    """
    fill = read_record(Fill, record, 0)
    slots = reals_at(work).as_vectors()
    columns = slots.after(size + 1)
    pitch = smaller(Integer.of(fill.size), _CHUNK)
    for tile in loop(0, count, WIDTH):
        first = smaller(tile, count - WIDTH)  # The last tile overlaps the one before.
        for i in loop(size):
            slots[i] = _lanes(points, i * count + first)[0]
        for start in loop(0, fill.size, _CHUNK):
            rows = smaller(Integer.of(fill.size) - start, _CHUNK)
            if own_x is None:
                call(fill.code, record, start, rows, work, work, columns.address())
            else:
                x, offsets = own_x
                with when(x.equals(0)):
                    call(fill.code, record, start, rows, work, work, columns.address())
                with when(~x.equals(0)):
                    own = integers_at(offsets).after(first).as_vectors()[0]
                    for row in loop(rows):
                        slots[size] = reals_at(x).after(start + row).gather(own)
                        place = columns.after(row).address()
                        call(fill.code, record, start + row, 1, work, work, place)
            yield first, start, rows, Matrix(columns, pitch)


@CompiledKernel
def _write_columns(
    record: Integer,
    work: Integer,
    points: Integer,
    size: Integer,
    count: Integer,
    width: Integer,
    out: Integer,
) -> None:
    """``out`` has the shape (columns, rows, samples)."""
    length = read_record(Fill, record, 0).size
    for first, start, rows, columns in _chunks(record, work, points, size, count):
        for j in loop(width):
            for row in loop(rows):
                place = (j * length + start + row) * count + first
                _lanes(out, place)[0] = columns[j, row]


def _misfits(
    record: Integer,
    work: Integer,
    points: Integer,
    size: Integer,
    count: Integer,
    width: Integer,
    data: tuple[Integer, Integer, Integer, Integer],
) -> Iterator[tuple[Integer, Integer, Integer, Matrix[Real]]]:
    """The chunks, weighted, with y less the last column in place of the last."""
    offsets, y, weights, x = data
    last = width - 1
    chunks = _chunks(record, work, points, size, count, (x, offsets))
    for first, start, rows, columns in chunks:
        own = integers_at(offsets).after(first).as_vectors()[0]
        for row in loop(rows):
            measured = reals_at(y).after(start + row).gather(own)
            columns[last, row] = measured - columns[last, row]
        with when(~weights.equals(0)):
            for row in loop(rows):
                weight = reals_at(weights).after(start + row).gather(own)
                for j in loop(width):
                    columns[j, row] = columns[j, row] * weight
        yield first, start, rows, columns


@CompiledKernel
def _write_residuals(
    record: Integer,
    work: Integer,
    points: Integer,
    size: Integer,
    count: Integer,
    width: Integer,
    offsets: Integer,
    y: Integer,
    weights: Integer,
    x: Integer,
    out: Integer,
) -> None:
    """``out`` has the shape (rows, samples)."""
    data = offsets, y, weights, x
    chunks = _misfits(record, work, points, size, count, width, data)
    for first, start, rows, columns in chunks:
        for row in loop(rows):
            _lanes(out, (start + row) * count + first)[0] = columns[width - 1, row]


@CompiledKernel
def _write_sums(
    record: Integer,
    work: Integer,
    points: Integer,
    size: Integer,
    count: Integer,
    width: Integer,
    offsets: Integer,
    y: Integer,
    weights: Integer,
    x: Integer,
    out: Integer,
) -> None:
    """``out`` has the shape (columns, columns, samples)."""
    data = offsets, y, weights, x
    chunks = _misfits(record, work, points, size, count, width, data)
    for first, start, rows, columns in chunks:
        for i in loop(width):
            for j in loop(i + 1):
                entry, total = _lanes(out, (i * width + j) * count + first), running(0)
                with when(start > 0):
                    total.value = entry[0]
                for row in loop(rows):
                    total.value = multiply_add(
                        columns[i, row], columns[j, row], total.value
                    )
                entry[0] = total.value
                _lanes(out, (j * width + i) * count + first)[0] = total.value


def _as_tiles(array: Array) -> Array:
    """If it is short of one tile, its last axis is filled out with its last entry."""
    if array.shape[-1] < WIDTH:
        array = array.take(np.arange(WIDTH), axis=-1, mode="clip")
    return np.ascontiguousarray(array)


class Measured(NamedTuple):
    """Arrays with a row for each curve, and the curve that each sample is fitted to."""

    y: Array
    weights: Array | None
    #: The values of the parameter `OWN_X`, if the trace has it.
    x: Array | None
    curves: Array


class Columns:
    """Points have a row for each name. Where the trace does not hold, there is NaN."""

    def __init__(
        self,
        trace: Trace,
        names: Sequence[str],
        weight: Array,
        places: Sequence[int] | None = None,
    ) -> None:
        """Each row is multiplied by its weight. Each output goes to its place."""
        self._size, self._rows, self._width = len(names), trace.size, len(trace.outputs)
        self._filler, self._kept_alive = filler_for(trace), list[object]()
        pitch = min(trace.size, _CHUNK)
        scratch = self._size + 1 + self._width * pitch
        self._work_size = WIDTH * (scratch + self._filler.scratch)
        outputs = [pitch * place for place in places or range(self._width)]
        slots = {name: i for i, name in enumerate([*names, OWN_X])}
        fill = fill_record([trace], weight, slots, outputs, scratch, self._kept_alive)
        self._record = np.array(fill, np.int64)
        #: About how many instructions a sample takes.
        self.instructions = self._filler.cost * trace.size

    def _run(self, kernel: CompiledKernel, points: Array, *more: object) -> None:
        work = np.empty(self._work_size)
        try:
            kernel(self._record, work, points, self._size, points.shape[1], *more)
        except SystemError:  # One of scipy's inner loops has set a Python exception.
            np.asarray(more[-1])[...] = np.nan

    def at(self, points: Array) -> Array:
        """The columns, with the shape (columns, rows, samples)."""
        tiles = _as_tiles(points)
        out = np.empty((self._width, self._rows, tiles.shape[1]))
        self._run(_write_columns, tiles, self._width, out)
        return out[..., : points.shape[1]]

    def _against(
        self, kernel: CompiledKernel, points: Array, data: Measured, *shape: int
    ) -> Array:
        tiles = _as_tiles(points)
        offsets = _as_tiles(data.curves.astype(np.int64) * self._rows)
        out = np.empty((*shape, tiles.shape[1]))
        optional = (0 if a is None else address_of(a) for a in (data.weights, data.x))
        self._run(kernel, tiles, self._width, offsets, data.y, *optional, out)
        return out[..., : points.shape[1]]

    def residuals(self, points: Array, data: Measured) -> Array:
        """y less the last column, with the shape (rows, samples)."""
        return self._against(_write_residuals, points, data, self._rows)

    def sums(self, points: Array, data: Measured) -> Array:
        """The products of the columns, with the residuals in place of the last.

        The result has the shape (columns, columns, samples).
        """
        return self._against(_write_sums, points, data, self._width, self._width)


def compiled_rows(
    function: Callable[[Array], Array], count: int
) -> Callable[[Array], Array]:
    """A function from ``count`` rows to other rows, which treats each column alike.

    It may use what `Symbols` allows. A very long one stays in NumPy.
    """
    if not can_compile():
        return function
    recorder, names = Recorder(1), [str(i) for i in range(count)]
    rows = Symbols.of([recorder.add(Leaf(LeafKind.PARAMETER, k)) for k in names])
    try:
        outputs = tuple(recorder.lift(row[0]).step for row in function(rows))
    except NotTraceableError:
        return function
    whole = Trace(tuple(recorder.steps), outputs, (), 1)
    trace = whole.select(range(len(outputs)), with_conditions=False)
    columns = Columns(trace, names, np.ones(1))
    return lambda rows: columns.at(rows)[:, 0]
