"""The compiled reduction: ln p(y) for `WIDTH` samples at a time, of any model.

For each front it fills the varying columns a chunk of rows at a time, sums their
Gram matrix, and eliminates the pivots by Cholesky steps across the lanes. Beside
each column runs its "reach": the squared size of all that cancelled in it, which
sets its rounding error. A sample whose error could matter gets NaN, as does one with
any invalid input, and the caller takes it to a more careful method.
"""

import math
from collections.abc import Callable
from typing import Any

from .._algebra.common import Array
from .._runtime.jit import WIDTH, inline, kernel
from .._runtime.lanes import (
    Lanes,
    Pointer,
    absolute,
    advance,
    broadcast,
    call_filler,
    floats_at,
    gather,
    if_less,
    integers_at,
    load,
    spread,
    store,
)
from .elementary import log_split, split
from .records import COPY_FIXED, COPY_GIVEN, NONE


@inline
def _add(pointer: Pointer, index: int, value: Lanes) -> None:
    store(pointer, index, load(pointer, index) + value)


def _products(left: Any, right: Any, weighted: bool) -> Callable[..., None]:
    """Make a function that adds the products of two sets of columns to ``sums``.

    A set is a pointer, the stride of its columns and their count; ``left`` and
    ``right`` read them. One column goes through the rows with two others, for which
    even AVX2 has the registers.
    """
    same = left is right

    @inline
    def weigh(column: Pointer, weights: Pointer, row: int) -> Lanes:
        return left(column, row) * load(weights, row) if weighted else left(column, row)

    @inline
    def products(
        a: tuple[Pointer, int, int],
        b: tuple[Pointer, int, int],
        weights: Pointer,
        rows: int,
        sums: Pointer,
        pitch: int,
    ) -> None:
        for i in range(a[2]):
            a0 = advance(a[0], i * a[1])
            for j in range(i if same else 0, b[2], 2):
                b0, at = advance(b[0], j * b[1]), i * pitch + j
                b1 = advance(b0, b[1])
                first = second = spread(0.0)
                paired = j + 1 < b[2]
                for row in range(rows if paired else 0):
                    u = weigh(a0, weights, row)
                    first += u * right(b0, row)
                    second += u * right(b1, row)
                for row in range(0 if paired else rows):
                    first += weigh(a0, weights, row) * right(b0, row)
                _add(sums, at, first)
                if paired:
                    _add(sums, at + 1, second)

    return products


_varying_varying = _products(load, load, False)
_varying_shared = _products(load, broadcast, False)
_weighted_varying_varying = _products(load, load, True)
_weighted_varying_shared = _products(load, broadcast, True)
_weighted_shared_shared = _products(broadcast, broadcast, True)


@inline
def _fill(
    fill: Any,
    start: int,
    rows: int,
    stride: int,
    registers: Pointer,
    given: tuple[Pointer, int, int],
    columns: Pointer,
) -> None:
    factors = advance(floats_at(fill.factors), start)
    arguments = integers_at(fill.arguments)
    if fill.function == COPY_FIXED:
        column = advance(columns, arguments[0])
        for row in range(rows):
            store(column, row, broadcast(factors, row))
    elif fill.function == COPY_GIVEN:
        source, pitch, lanes = given
        column = advance(columns, arguments[0])
        source = advance(source, arguments[1] + start)
        for row in range(rows):
            if lanes == WIDTH:
                store(column, row, gather(advance(source, row), pitch) * factors[row])
            else:
                store(column, row, source[row] * factors[row])
                for lane in range(1, lanes):
                    value = source[lane * pitch + row] * factors[row]
                    column[row * WIDTH + lane] = value
    else:
        x = advance(floats_at(fill.x), start)
        call_filler(
            fill.function, x, factors, stride, rows, registers, arguments, columns
        )


@inline
def _weigh(
    segment: Any,
    start: int,
    rows: int,
    registers: Pointer,
    weights: Pointer,
    totals: Pointer,
) -> None:
    """Inverse variances of some rows, and their part of the determinant."""
    noise, terms = integers_at(segment.noise), floats_at(segment.terms)
    product, power = load(totals, 0), load(totals, 1)
    for row in range(rows):
        at = 2 * (start + row)
        scale, jitter = load(registers, noise[at]), load(registers, noise[at + 1])
        variance = scale * scale * terms[at] + jitter * jitter * terms[at + 1]
        variance = if_less(
            scale, 0.0, math.nan, if_less(jitter, 0.0, math.nan, variance)
        )
        variance = if_less(variance, 1e280, variance, math.nan)
        store(weights, row, 1.0 / variance)
        product, power = split(product * variance, power)
    store(totals, 0, product)
    store(totals, 1, power)


@inline
def _reset(front: Any, gram: Pointer) -> None:
    """Start from the constant part. The reach is a last row below the matrix."""
    order, constant = front.order, floats_at(front.constant)
    for i in range(order):
        for j in range(i, order):
            store(gram, i * order + j, constant[i * order + j])
        store(gram, order * order + i, constant[i * order + i])


@inline
def _assemble(front: Any, sums: Pointer, pitch: int, gram: Pointer) -> None:
    """Add the sums to the Gram matrix, with the unit columns projected out."""
    order, varying, position = front.order, front.varying, integers_at(front.position)
    count = varying + front.shared
    for i in range(count if front.weighted else varying):
        row = i * pitch
        for j in range(i, count):
            total = load(sums, row + j)
            p, q = position[i], position[j]
            if i == j:
                _add(gram, order * order + p, total)
            if j < varying:
                for unit in range(count, pitch):
                    total -= load(sums, row + unit) * load(sums, j * pitch + unit)
            _add(gram, p * order + q if p < q else q * order + p, total)


@inline
def _reach(gram: Pointer, order: int, column: int, done: int) -> Lanes:
    """The reach of a column after ``done`` pivots."""
    total = load(gram, order * order + column)
    for j in range(done):
        share = load(gram, column * order + j)
        total += share * share * load(gram, order * order + j)
    return total


@inline
def _eliminate(front: Any, registers: Pointer, gram: Pointer, totals: Pointer) -> None:
    """Integrate out each pivot, as θ = mean + std z with z standard normal.

    The lower triangle records how much of each original column has been taken off each
    later one. Those shares keep their signs: summing the steps' squares in their place
    would overstate the error exponentially in the number of similar columns.
    """
    order, prior = front.order, integers_at(front.prior)
    last, reach = order - 1, advance(gram, order * order * WIDTH)
    product, power, loss = load(totals, 0), load(totals, 1), load(totals, 2)
    for k in range(front.pivots):
        row = k * order
        diagonal, size = load(gram, row + k), _reach(gram, order, k, k)
        if prior[2 * k] != NONE:
            mean, cross = load(registers, prior[2 * k]), load(gram, row + last)
            for j in range(k, last):
                _add(gram, j * order + last, (0.0 - mean) * load(gram, row + j))
            _add(gram, last * order + last, mean * (mean * diagonal - 2.0 * cross))
            _add(reach, last, mean * mean * size)
        variance, pivot = spread(1.0), diagonal
        if prior[2 * k + 1] != NONE:
            std = load(registers, prior[2 * k + 1])
            variance = if_less(std, 0.0, math.nan, std * std)
            pivot = variance * diagonal + 1.0
        loss = if_less(1e-280, pivot, if_less(pivot, 1e280, loss, math.nan), math.nan)
        inverse = variance / pivot
        product, power = split(product * pivot, power)
        loss += size * inverse
        for i in range(k + 1, order):
            multiple = load(gram, row + i) * inverse
            at = i * order
            for j in range(k):
                store(gram, at + j, load(gram, at + j) - multiple * load(gram, row + j))
            store(gram, at + k, multiple)
            for j in range(i, order):
                store(gram, at + j, load(gram, at + j) - multiple * load(gram, row + j))
    for i in range(front.pivots, order):
        store(reach, i, _reach(gram, order, i, front.pivots))
    store(totals, 0, product)
    store(totals, 1, power)
    store(totals, 2, loss)


@inline
def _pass_up(front: Any, gram: Pointer, root: Pointer, root_order: int) -> None:
    order, pivots, parent = front.order, front.pivots, integers_at(front.parent)
    for i in range(pivots, order):
        p = parent[i - pivots]
        _add(root, root_order * root_order + p, load(gram, order * order + i))
        for j in range(i, order):
            _add(root, p * root_order + parent[j - pivots], load(gram, i * order + j))


@kernel
def reduce(
    fronts: Array,
    segments: Array,
    fills: Array,
    layout: Array,
    constants: Array,
    inputs: Array,
    given: Array,
    work: Array,
    out: Array,
    tolerance: float,
) -> bool:
    """Write ln p(y) of each sample to ``out``, and return whether any got NaN.

    ``inputs`` has the address of each varying register's values, and ``given`` a row of
    columns for each sample. ``layout`` holds the offsets of the parts of ``work``. The
    constants are ln of the normalization, the relative error of a sum, and then
    the constant registers.
    """
    registers = floats_at((work.ctypes.data + 63) // 64 * 64)
    totals, weights = advance(registers, layout[0]), advance(registers, layout[1])
    columns, sums = advance(registers, layout[2]), advance(registers, layout[3])
    leaf, root = advance(registers, layout[4]), advance(registers, layout[5])
    count, last = out.shape[0], fronts.shape[0] - 1
    order = fronts[last].order
    for i in range(2, constants.shape[0]):
        store(registers, inputs.shape[0] + i - 2, constants[i])
    zero = doubts = spread(constants[1] * 0.0)
    target = floats_at(out.ctypes.data)

    for first in range(0, count, WIDTH):
        lanes = count - first if count - first < WIDTH else WIDTH
        for i in range(inputs.shape[0]):
            row = advance(floats_at(inputs[i]), first)
            if lanes == WIDTH:
                store(registers, i, load(row, 0))
            else:
                store(registers, i, row[0])
                for lane in range(1, lanes):
                    registers[i * WIDTH + lane] = row[lane]
        tile = advance(floats_at(given.ctypes.data), first * given.shape[1])
        store(totals, 0, 1.0)
        store(totals, 1, 0.0)
        store(totals, 2, 0.0)
        _reset(fronts[last], root)

        for f in range(last + 1):
            front = fronts[f]
            gram = root
            if f < last:
                gram = leaf
                _reset(front, gram)
            wide = front.shared + front.units
            pitch = front.varying + wide
            # The loaded zero keeps this a few stores, and not a call to memset.
            for i in range(pitch * (pitch if front.weighted else front.varying)):
                store(sums, i, zero)
            a = columns, front.chunk * WIDTH, front.varying
            mixed = advance(sums, front.varying * WIDTH)
            corner = advance(mixed, front.varying * pitch * WIDTH)
            for s in range(front.first, front.stop):
                segment = segments[s]
                start = 0
                while start < segment.rows:
                    rows = segment.rows - start
                    rows = rows if rows < front.chunk else front.chunk
                    for i in range(segment.first, segment.stop):
                        _fill(
                            fills[i],
                            start,
                            rows,
                            segment.rows,
                            registers,
                            (tile, given.shape[1], lanes),
                            columns,
                        )
                    b = advance(floats_at(segment.shared), start), segment.rows, wide
                    if segment.noise == NONE:
                        _varying_varying(a, a, weights, rows, sums, pitch)
                        _varying_shared(a, b, weights, rows, mixed, pitch)
                    else:
                        _weigh(segment, start, rows, registers, weights, totals)
                        _weighted_varying_varying(a, a, weights, rows, sums, pitch)
                        _weighted_varying_shared(a, b, weights, rows, mixed, pitch)
                        _weighted_shared_shared(b, b, weights, rows, corner, pitch)
                    start += rows
            _assemble(front, sums, pitch, gram)
            _eliminate(front, registers, gram, totals)
            if f < last:
                _pass_up(front, gram, root, order)

        squares = load(root, order * order - 1)
        reach, loss = load(root, order * order + order - 1), load(totals, 2)
        log_det = log_split(load(totals, 0), load(totals, 1))
        value = constants[0] - 0.5 * (squares + log_det)
        allowed = tolerance + 2e-10 * absolute(value)
        value = if_less(constants[1] * (reach + loss), allowed, value, math.nan)
        value = if_less(constants[1] * loss, 1e-3, value + 0.0 * value, math.nan)
        doubts += 0.0 * value
        if lanes == WIDTH:
            store(advance(target, first), 0, value)
        else:
            store(totals, 0, value)
            for lane in range(lanes):
                target[first + lane] = totals[lane]

    store(totals, 0, doubts)
    for lane in range(1, WIDTH):
        totals[0] += totals[lane]
    return bool(totals[0] != 0)
