"""Choose how compiled code applies each fixed matrix, and make the tables for that."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..._algebra.common import Array
from ..._runtime.kernel import CompiledKernel, address_of
from ..._runtime.processor import REGISTERS
from ..._runtime.statements import WORD
from ..graph.matrices import Convolution, FixedMatrix, GroupSums, RunningSum
from ..graph.trace import REDUCTIONS, Call, Leaf, Mapped, Trace, map_at
from .fourier import Transform, tables_for
from .products import BLOCK, Band, by_band, by_groups, by_running_sum, by_transform

#: As many instructions of a filler as take the time of a product in a band, of an entry
#: that is copied, and of an entry in one stage of a transform and its inverse.
_PRODUCT_COST, _COPY_COST, _STAGE_COST = 0.5, 4.0, 3.0
#: A process remembers so many plans, since their tables may be large.
_REMEMBERED = 8


class ProductPlan(NamedTuple):
    method: Callable[[int], CompiledKernel]
    #: The first row that is worked out, and how many are.
    first: int
    rows: int
    sources: Array
    #: The vectors of working memory to which those are copied.
    staging: int
    #: About how many instructions a sample takes.
    cost: float
    #: The method's records come first. The others are what those point to.
    tables: tuple[Array, ...] = (np.zeros(1, np.int64),)


def _with_bands(
    first: int, rows: int, sources: Array, bands: list[Band], *weights: Array
) -> ProductPlan:
    records = np.array(bands, np.int64)
    cost = _PRODUCT_COST * BLOCK * records[:, 1].sum() + _COPY_COST * (
        len(sources) + rows
    )
    return ProductPlan(
        by_band, first, rows, sources, len(sources), cost, (records, *weights)
    )


def _of_entries(matrix: Any, first: int, rows: int) -> ProductPlan:
    """Each block keeps its columns from the first that is not zero to the last."""
    bands, weights = [], []
    for row in range(first, first + rows, BLOCK):
        block = matrix.entries[row : row + BLOCK]
        used = block.nonzero()[1]
        start, stop = (used.min(), used.max() + 1) if len(used) else (0, 1)
        part = block[:, start:stop]
        weights.append(np.zeros((BLOCK, stop - start)))
        weights[-1][: part.shape[0]] = (
            part.toarray() if hasattr(part, "toarray") else part
        )
        bands.append(Band(start, stop - start, address_of(weights[-1]), stop - start))
    return _with_bands(first, rows, np.arange(matrix.columns), bands, *weights)


def _of_kernel(matrix: Convolution, first: int, rows: int) -> ProductPlan:
    """All rows read one copy of the kernel, which is reversed and padded with zeros."""
    weights, bands = np.pad(matrix.kernel[::-1], BLOCK), []
    last = matrix.first + len(matrix.kernel) - 1
    for row in range(first, first + rows, BLOCK):
        start = max(row - last, 0)
        count = max(min(row + BLOCK - matrix.first, len(matrix.sources)) - start, 0)
        place = BLOCK + start - (row - last)
        bands.append(Band(start, count, address_of(weights) + WORD * place, -1))
    return _with_bands(first, rows, matrix.sources, bands, weights)


def _by_transform(matrix: Convolution, first: int, rows: int) -> ProductPlan:
    """The circle is long enough that no diagonal which is used meets another."""
    columns = len(matrix.sources)
    diagonals = matrix.first - first + np.arange(len(matrix.kernel))
    is_used = (diagonals > -columns) & (diagonals < rows)
    diagonals = diagonals[is_used]
    reach = max(columns + diagonals.max(initial=0), rows - diagonals.min(initial=0))
    length = 1 << int(max(reach, 2 * BLOCK) - 1).bit_length()
    kernel = np.zeros(length)
    kernel[diagonals] = matrix.kernel[is_used]
    turns, passes, pairs, factors = tables = tuple(
        map(np.ascontiguousarray, tables_for(kernel))
    )
    record = Transform(
        size=length // 2,
        turns=address_of(turns),
        passes=address_of(passes),
        pass_count=len(passes),
        pairs=address_of(pairs),
        factors=address_of(factors),
        pair_count=len(pairs),
    )
    cost = _STAGE_COST * length * np.log2(length) + _COPY_COST * (columns + rows)
    tables = np.array(record, np.int64), *tables
    return ProductPlan(
        by_transform, first, rows, matrix.sources, length // REGISTERS, cost, tables
    )


@functools.lru_cache(_REMEMBERED)
def _plan(
    matrix: FixedMatrix, first: int, rows: int, may_transform: bool
) -> ProductPlan:
    if isinstance(matrix, RunningSum):
        rows += first
        return ProductPlan(
            by_running_sum, 0, rows, np.arange(rows), rows, 2 * _COPY_COST * rows
        )
    if isinstance(matrix, GroupSums):
        size = matrix.columns // matrix.rows
        return ProductPlan(
            by_groups, 0, first + rows, np.arange(size), size, matrix.columns
        )
    if not isinstance(matrix, Convolution):
        return _of_entries(matrix, first, rows)
    makers = [_of_kernel, _by_transform] if may_transform else [_of_kernel]
    return min((make(matrix, first, rows) for make in makers), key=lambda p: p.cost)


def _keeps_errors_small(trace: Trace, uses: list[int]) -> bool:
    """Whether all that follows only adds those steps and scales them as a whole.

    A transform's rounding is a share of the largest value. A logarithm would show that.
    """
    by_row, touched = trace.varies_by_row(), set(uses)
    for position, step in enumerate(trace.steps):
        if not isinstance(step, Call) or touched.isdisjoint(step.operands):
            continue
        operation, varies = step.operation, [by_row[i] for i in step.operands]
        is_scaling = operation is np.multiply and not all(varies)
        is_scaling |= operation is np.divide and not varies[1]
        is_choice = operation is np.where and step.operands[0] not in touched
        if operation in (np.add, np.subtract, np.negative) or is_scaling or is_choice:
            touched.add(position)
        elif operation not in REDUCTIONS:
            return False
    return True


def plans_of(
    trace: Trace, may_transform: bool
) -> dict[int, tuple[Mapped, ProductPlan, bool]]:
    """By its position, each product, its plan, and whether its vector may transform."""
    found = {}
    for position, step in enumerate(trace.steps):
        if isinstance(step, Leaf) and isinstance(step.content, Mapped):
            calls: dict[int, Any] = {
                i: trace.steps[call.operands[0]]
                for i, call in enumerate(trace.steps)
                if isinstance(call, Call)
                and call.operation is map_at
                and call.operands[1] == position
            }
            rows = np.hstack([index.numbers() for index in calls.values()]).astype(int)
            may = may_transform and _keeps_errors_small(trace, list(calls))
            plan = _plan(
                step.content.matrix, int(rows.min()), int(np.ptp(rows)) + 1, may
            )
            found[position] = step.content, plan, may
    return found
