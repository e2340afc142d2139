"""Kernels that fill a whole vector for a tile of samples, and apply a fixed matrix.

A sample whose vector is not all finite gets NaN in every row of the product, or for
sums of groups in every row from that group on.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

from ..._runtime.kernel import CompiledKernel
from ..._runtime.lanes import Integer, IntegerLike, Real, multiply_add
from ..._runtime.processor import REGISTER_LANES
from ..._runtime.statements import (
    Matrix,
    Memory,
    Variable,
    call,
    integers_at,
    loop,
    read_record,
    reals_at,
    running,
)
from .fourier import Packed, Transform, convolve
from .records import Fill

#: Rows are taken this many at a time, so that their sums fill half of the registers.
BLOCK = 4


class Product(NamedTuple):
    """One use of such a kernel. A field marked * is an address.

    The places are in the scratch area. Only ``rows`` of the product are worked out.
    """

    code: IntegerLike  # * The kernel.
    fill: IntegerLike  # * The `Fill` of the vector.
    sources: IntegerLike  # * Which of its entries the matrix reads, in order.
    source_count: IntegerLike
    staging: IntegerLike  # Where those are copied to.
    method: IntegerLike  # * The `Band` of each block of rows, or a `Transform`.
    rows: IntegerLike
    place: IntegerLike  # Where the vector is put, and then those rows.
    origin: IntegerLike  # Where row zero would be.


class Band(NamedTuple):
    """The part of a block of rows that is not zero."""

    first: IntegerLike  # Its first column.
    width: IntegerLike
    weights: IntegerLike  # * Its first row.
    pitch: IntegerLike  # How far on each later row starts.


def _filled(record: Integer, slots: Integer, scratch: Integer) -> Product:
    product = read_record(Product, record, 0)
    fill = read_record(Fill, product.fill, 0)
    call(fill.code, product.fill, 0, fill.size, slots, scratch, scratch)
    return product


def _stage(product: Product, memory: Memory[Real], into: Memory[Real] | Packed) -> Real:
    """Copy the entries that are read. It returns zero, or NaN for a spoilt sample."""
    vector, mark = memory.after(product.place), running(0.0)
    for row in loop(product.source_count):
        into[row] = value = vector[integers_at(product.sources)[row]]
        mark.value = multiply_add(value, 0.0, mark.value)
    return mark.value


def by_band(lanes: int) -> CompiledKernel:
    def multiply(record: Integer, slots: Integer, scratch: Integer) -> None:
        product, memory = (
            _filled(record, slots, scratch),
            reals_at(scratch).as_vectors(),
        )
        staged = memory.after(product.staging)
        mark = _stage(product, memory, staged)
        for first in loop(0, product.rows, BLOCK):
            band = read_record(Band, product.method, first // BLOCK)
            weights, values = (
                Matrix(reals_at(band.weights), band.pitch),
                staged.after(band.first),
            )
            sums = [Variable(mark) for _ in range(BLOCK)]
            for k in loop(band.width):
                value = values[k]
                for i, total in enumerate(sums):
                    total.value = multiply_add(value, weights[i, k], total.value)
            for i, total in enumerate(sums):
                memory[first + product.place + i] = total.value

    return CompiledKernel(multiply, lanes // REGISTER_LANES)


def by_running_sum(lanes: int) -> CompiledKernel:
    def accumulate(record: Integer, slots: Integer, scratch: Integer) -> None:
        product, memory = (
            _filled(record, slots, scratch),
            reals_at(scratch).as_vectors(),
        )
        staged = memory.after(product.staging)
        total = Variable(_stage(product, memory, staged))
        for row in loop(product.rows):
            total.value += staged[row]
            memory[row + product.place] = total.value

    return CompiledKernel(accumulate, lanes // REGISTER_LANES)


def by_groups(lanes: int) -> CompiledKernel:
    def add_up(record: Integer, slots: Integer, scratch: Integer) -> None:
        """It fills one group at a time, which stays in the nearest cache."""
        product, memory = (
            read_record(Product, record, 0),
            reals_at(scratch).as_vectors(),
        )
        code, size = read_record(Fill, product.fill, 0).code, product.source_count
        shifted = memory.after(product.staging - product.place).address()
        mark = running(0.0)
        for row in loop(product.rows):
            call(code, product.fill, row * size, size, slots, scratch, shifted)
            total = Variable(mark.value)
            for i in loop(size):
                total.value += memory[i + product.staging]
            memory[row + product.place] = total.value
            mark.value = total.value * 0.0

    return CompiledKernel(add_up, lanes // REGISTER_LANES)


def by_transform(lanes: int) -> CompiledKernel:
    def transform(record: Integer, slots: Integer, scratch: Integer) -> None:
        product = _filled(record, slots, scratch)
        method = read_record(Transform, product.method, 0)
        data = Packed(reals_at(scratch).as_vectors().after(product.staging))
        for lane in loop(0, lanes, REGISTER_LANES):
            memory = reals_at(scratch).after(lane).as_vectors()
            mark = _stage(product, memory, data)
            for row in loop(product.source_count, 2 * method.size):
                data[row] = 0.0
            convolve(data, method)
            for row in loop(product.rows):
                memory[row + product.place] = data[row] + mark

    return CompiledKernel(transform, registers=1)


@functools.cache
def kernel_for(method: Callable[[int], CompiledKernel], lanes: int) -> CompiledKernel:
    return method(lanes)
