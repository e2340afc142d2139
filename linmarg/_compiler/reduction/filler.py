"""Compile a trace to a filler: a kernel that writes some rows of its columns.

The code depends only on the operations. Constants reach it through a `Fill` record, so
one kernel serves every data set, and every object of a survey.

Rows are taken a block at a time, in *passes* that each do a few of the steps. A
processor overlaps the rows of a short pass, but in a long one it waits for each result.
"""

import functools
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, cast

import numpy as np

from ..._algebra.common import Array
from ..._runtime.kernel import CompiledKernel, address_of
from ..._runtime.lanes import Integer, IntegerLike, Mask, Real, smaller, where
from ..._runtime.listing import current
from ..._runtime.processor import REGISTER_LANES, WIDTH
from ..._runtime.statements import (
    Memory,
    integers_at,
    loop,
    read_record,
    reals_at,
    running,
    when,
)
from ..._runtime.statements import call as run_kernel
from ..elementary.arithmetic import as_number, is_true
from ..elementary.piecewise import Piecewise, TableInKernel
from ..graph.inner_loops import Batch, InnerLoop
from ..graph.primitives import PRIMITIVES, Primitive
from ..graph.trace import (
    REDUCTIONS,
    Call,
    Leaf,
    LeafKind,
    Mapped,
    Trace,
    map_at,
    needed_by,
)
from .product_plans import ProductPlan, plans_of
from .products import BLOCK, Product, kernel_for
from .records import Fill

#: LLVM takes about 0.1 s over this many instructions. A longer trace is written for
#: fewer registers, and loops over the rest of the lanes.
_INSTRUCTION_BUDGET = 900
#: A pass has about as many instructions for each register as the processor looks ahead.
_PASS_LENGTH = 30
#: With this many rows in a block, what one pass leaves to the next stays in the cache.
_BLOCK_ROWS = 16
#: How many compiled fillers a process remembers.
_REMEMBERED = 256
#: A phase that came from exp or a power may differ from NumPy's in its last digit.
#: Beyond this size that would show, so the sample is left to NumPy.
_LARGEST_INEXACT_PHASE = 2.0**24
_NAN = float("nan")


class Filler(NamedTuple):
    kernel: CompiledKernel
    #: How many vectors of working memory it needs.
    scratch: int
    #: About how many instructions it takes for each row.
    cost: int


def filler_for(trace: Trace, lanes: int = WIDTH, may_transform: bool = True) -> Filler:
    """One that fills the first so many lanes of each vector.

    Its scratch area has its own part first, and then that of each product in turn.
    """
    kernel, scratch, cost = _compiled(trace.without(*LeafKind), lanes)
    for mapped, plan, may in plans_of(trace, may_transform).values():
        inner = filler_for(mapped.inner, lanes, may)
        scratch += _room(mapped, plan) + plan.staging + inner.scratch
        cost += math.ceil((plan.cost + inner.cost * mapped.inner.size) / trace.size)
    return Filler(kernel, scratch, cost)


def _room(mapped: Mapped, plan: ProductPlan) -> int:
    """That for the vector, which the product then overwrites."""
    return max(mapped.inner.size, plan.rows + BLOCK)


def fill_record(
    traces: Sequence[Trace],
    weight: Array,
    slots: Mapping[str, int],
    outputs: Sequence[int],
    scratch: int,
    kept_alive: list[object],
    lanes: int = WIDTH,
    may_transform: bool = True,
) -> Fill:
    """One for the rows of several like traces. Its arrays are added to the list."""

    def address(values: object, kind: type = np.float64) -> int:
        array: Array = np.ascontiguousarray(values, kind)
        kept_alive.append(array)
        return address_of(array)

    trace = traces[0]
    by_leaf = zip(*(part.leaves(LeafKind.ROWS) for part in traces), strict=True)
    rows = [np.concatenate([leaf.numbers() for leaf in leaves]) for leaves in by_leaf]
    names = [str(leaf.content) for leaf in trace.leaves(LeafKind.PARAMETER)]
    own = _compiled(trace.without(*LeafKind), lanes)
    tables = {
        position: address(np.frombuffer(step[1].packed))
        for position, step in enumerate(trace.steps)
        if isinstance(step[1], Piecewise)
    }
    start = scratch + own.scratch
    for position, (mapped, plan, may) in plans_of(trace, may_transform).items():
        inner, staging = mapped.inner, start + _room(mapped, plan)
        rest, ones = staging + plan.staging, np.ones(inner.size)
        fill = fill_record([inner], ones, slots, [start], rest, kept_alive, lanes, may)
        product = Product(
            code=kernel_for(plan.method, lanes).address,
            fill=address(fill, np.int64),
            sources=address(plan.sources, np.int64),
            source_count=len(plan.sources),
            staging=staging,
            method=address_of(plan.tables[0]),
            rows=plan.rows,
            place=start,
            origin=start - plan.first,
        )
        tables[position] = address(product, np.int64)
        start = rest + filler_for(inner, lanes, may).scratch
        kept_alive.append(plan)
    kept_alive.append(own)
    return Fill(
        code=own.kernel.address,
        rows=address(np.column_stack([weight, *rows])),
        numbers=address([float(n.numbers()) for n in trace.leaves(LeafKind.NUMBER)]),
        parameters=address([slots[name] for name in names], np.int64),
        tables=address([tables[position] for position in sorted(tables)], np.int64),
        outputs=address(outputs, np.int64),
        scratch=scratch,
        size=len(weight),
    )


def _primitive(call: Call) -> Primitive:
    entry = PRIMITIVES[call.operation]
    assert isinstance(entry, Primitive)
    return entry


@functools.lru_cache(_REMEMBERED)
def _compiled(trace: Trace, lanes: int) -> Filler:
    by_row = trace.varies_by_row()
    calls = {i: step for i, step in enumerate(trace.steps) if isinstance(step, Call)}
    row_calls = [call for i, call in calls.items() if by_row[i]]
    registers, writers = lanes // REGISTER_LANES, list[_Writer]()
    length = sum(p.cost for p in map(_primitive, calls.values()) if p.code)
    while registers > 1 and registers * length > _INSTRUCTION_BUDGET:
        registers //= 2

    def fill(
        record: Integer,
        start: Integer,
        rows: Integer,
        slots: Integer,
        scratch: Integer,
        columns: Integer,
    ) -> None:
        tables = integers_at(read_record(Fill, record, 0).tables)
        for number, leaf in enumerate(trace.leaves(LeafKind.TABLE)):
            if leaf.content is None:  # A product has no outline.
                with when(start.equals(0)):
                    code = read_record(Product, tables[number], 0).code
                    run_kernel(code, tables[number], slots, scratch)
        step = registers * REGISTER_LANES
        for lane in loop(0, lanes, step) if step < lanes else [0]:
            memories = (
                reals_at(a).after(lane).as_vectors() for a in (slots, scratch, columns)
            )
            writers.append(_Writer(trace, read_record(Fill, record, 0), *memories))
            writers[-1].write(start, rows)

    kernel = CompiledKernel(fill, registers)
    kernel.compile()  # Writing the code shows how much memory it needs.
    sums_up = any(call.operation in REDUCTIONS for call in calls.values())
    cost = sum(_primitive(call).cost for call in row_calls) * (1 + sums_up)
    return Filler(kernel, writers.pop().used, cost + len(trace.outputs))


class _Writer:
    """Writes the body of a filler."""

    def __init__(
        self,
        trace: Trace,
        fill: Fill,
        slots: Memory[Real],
        scratch: Memory[Real],
        columns: Memory[Real],
    ) -> None:
        self._trace = trace
        self._fill = fill
        self._by_row = trace.varies_by_row()
        self._calls = {i: s for i, s in enumerate(trace.steps) if isinstance(s, Call)}
        self._scratch = scratch.after(fill.scratch)
        #: How many vectors of the scratch area are taken.
        self.used = 0
        places = integers_at(fill.outputs)
        self._outputs = [columns.after(places[i]) for i in range(len(trace.outputs))]
        self._values: dict[int, Real | Mask] = {}
        #: The steps that may differ from NumPy in their last digit.
        self._inexact: set[int] = set()
        #: NaN for each sample that has failed a demand.
        self._doubt = running(0.0)
        #: The demands that are the same for all rows, until the loop has been written.
        self._waiting: list[Mask] = []
        self._tables: dict[int, TableInKernel] = {}
        self._products: dict[int, Memory[Real]] = {}
        for number, position in enumerate(self._positions(LeafKind.PARAMETER)):
            self._values[position] = slots[integers_at(fill.parameters)[number]]
        for number, position in enumerate(self._positions(LeafKind.NUMBER)):
            self._values[position] = reals_at(fill.numbers)[number]
        for number, position in enumerate(self._positions(LeafKind.TABLE)):
            outline = trace.leaves(LeafKind.TABLE)[number].content
            address = integers_at(fill.tables)[number]
            if isinstance(outline, Piecewise):
                self._tables[position] = TableInKernel(outline, address)
            else:
                origin = read_record(Product, address, 0).origin
                self._products[position] = scratch.after(origin)

    def _positions(self, source: LeafKind) -> list[int]:
        steps = enumerate(self._trace.steps)
        return [
            i for i, step in steps if isinstance(step, Leaf) and step.source is source
        ]

    def _reserve(self, vectors: int) -> Memory[Real]:
        self.used += vectors
        return self._scratch.after(self.used - vectors)

    def _number(self, position: int) -> Real:
        return as_number(self._values[position])

    def _operand(self, position: int, *, as_condition: bool) -> object:
        if position in self._tables:
            return self._tables[position]
        value = self._values[position]
        return is_true(value) if as_condition else as_number(value)

    def _demand(self, demand: Mask) -> None:
        """Leave to NumPy the samples for which it is false."""
        if demand.depth < current().depth:
            self._waiting.append(demand)
        else:
            self._doubt.value = where(demand, self._doubt.value, _NAN)

    def _settle_demands(self) -> None:
        while self._waiting:
            self._doubt.value = where(self._waiting.pop(), self._doubt.value, _NAN)

    def _call(self, call: Call) -> Any:
        """Write the code of a primitive, and what must hold for it to be right."""
        if call.operation is map_at:
            row = self._number(call.operands[0]).to_integer()
            found = self._products[call.operands[1]][row]
            self._demand(~found.is_nan())  # Later steps might hide the mark.
            return found
        primitive = _primitive(call)
        operands = [
            self._operand(operand, as_condition=i < primitive.conditions)
            for i, operand in enumerate(call.operands)
        ]
        if primitive.domain:
            self._demand(primitive.domain(*operands))
        if primitive.is_periodic and not self._inexact.isdisjoint(call.operands):
            phase, *period = (abs(self._number(i)) for i in call.operands)
            limit = (
                _LARGEST_INEXACT_PHASE * period[0] if period else _LARGEST_INEXACT_PHASE
            )
            self._demand(~(phase > limit))
        assert primitive.code is not None
        return primitive.code(*operands)

    def _reduce(self, call: Call) -> Real:
        """Write a loop of its own over all rows, which works out what it needs anew."""
        total = running(REDUCTIONS[call.operation])
        join: Any = _primitive(call).code
        value, counted = call.operands
        for _ in self._rows(0, self._fill.size, call.operands):
            more = join(total.value, self._number(value))
            total.value = where(is_true(self._values[counted]), more, total.value)
        return total.value

    def _batch(self, call: Call, rows: IntegerLike, most: int) -> Batch:
        inner = cast(InnerLoop, call.operation)
        return Batch(inner, self._reserve(inner.room(most)), rows)

    def _compute(self, positions: Iterable[int], results: dict[Call, Any]) -> None:
        """Write some steps. ``results`` has those of each call that is already made."""
        for position in positions:
            if call := self._calls.get(position):
                whole = call._replace(output=None)
                if whole not in results and isinstance(call.operation, InnerLoop):
                    batch = self._batch(call, 1, 1)
                    batch.put(0, [self._number(i) for i in call.operands])
                    self._settle_demands()
                    batch.run(self._doubt.value)
                    results[whole] = batch.get(0)
                elif whole not in results:
                    is_reduction = call.operation in REDUCTIONS
                    results[whole] = (self._reduce if is_reduction else self._call)(
                        call
                    )
                found = results[whole]
                self._values[position] = (
                    found[call.output or 0] if isinstance(found, tuple) else found
                )
                if not (
                    _primitive(call).is_exact
                    and self._inexact.isdisjoint(call.operands)
                ):
                    self._inexact.add(position)
            if position in self._trace.conditions:
                self._demand(is_true(self._values[position]))

    def _passes(self, roots: Iterable[int]) -> list[list[int]]:
        """The steps that differ by row, in passes. An inner loop starts a new one."""
        passes, length, seen = [list[int]()], 0, set[object]()
        needed = needed_by(self._trace.steps, roots, self._by_row)
        for position in sorted(i for i in needed if self._by_row[i]):
            call = self._calls.get(position)
            # A sine and a cosine share their code, as the results of one call do.
            work = call and (
                call.operands if _primitive(call).is_periodic else call[:2]
            )
            if call and work not in seen:
                cost = _primitive(call).cost
                is_full = (
                    min(length, cost) > _PASS_LENGTH // 4
                    and length + cost > _PASS_LENGTH
                )
                if is_full or isinstance(call.operation, InnerLoop):
                    passes.append([])
                    length, seen = 0, set()
                length += cost
                seen.add(work)
            passes[-1].append(position)
        return passes

    def _read_by(self, positions: Iterable[int]) -> set[int]:
        return {
            i for p in positions if p in self._calls for i in self._calls[p].operands
        }

    def _rows(
        self, start: IntegerLike, rows: IntegerLike, roots: tuple[int, ...]
    ) -> Iterator[tuple[Integer, Real]]:
        """A machine loop that works out the roots. It gives each row and its weight."""
        passes, leaves = self._passes(roots), self._positions(LeafKind.ROWS)
        for first in loop(0, rows, _BLOCK_ROWS) if passes[1:] else [0]:
            count = (
                smaller(Integer.of(rows) - first, _BLOCK_ROWS) if passes[1:] else rows
            )
            stored: dict[int, Memory[Real]] = {}
            batches: dict[Call, Batch] = {}
            for number, positions in enumerate(passes):
                later = [position for rest in passes[number + 1 :] for position in rest]
                wanted = self._read_by(later).union(roots) if later else set()
                inner = self._calls[later[0]]._replace(output=None) if later else None
                for row in loop(count):
                    data = reals_at(self._fill.rows).after(
                        (row + first + start) * (len(leaves) + 1)
                    )
                    self._values |= {p: data[i + 1] for i, p in enumerate(leaves)}
                    self._values |= {p: memory[row] for p, memory in stored.items()}
                    self._compute(
                        positions, {c: b.get(row) for c, b in batches.items()}
                    )
                    for position in sorted(wanted.intersection(positions, self._calls)):
                        stored[position] = self._reserve(_BLOCK_ROWS)
                        stored[position][row] = self._number(position)
                    batches = {}
                    if inner is None:
                        yield row + first, data[0]
                    elif isinstance(inner.operation, InnerLoop):
                        batches[inner] = self._batch(inner, count, _BLOCK_ROWS)
                        batches[inner].put(
                            row, [self._number(i) for i in inner.operands]
                        )
                self._settle_demands()
                for batch in batches.values():
                    batch.run(self._doubt.value)

    def write(self, start: Integer, rows: Integer) -> None:
        """A NaN in the first column marks a sample that fails a demand."""
        trace = self._trace
        once = [i for i, by_row in enumerate(self._by_row) if not by_row]
        used = self._read_by(i for i in self._calls if self._by_row[i]).union(
            trace.outputs
        )
        kept = {i: self._reserve(1) for i in once if i in used and i in self._calls}
        doubt = self._reserve(1)
        with when(start.equals(0)):
            self._compute(once, {})
            self._settle_demands()
            doubt[0] = self._doubt.value
            for position, memory in kept.items():
                memory[0] = self._number(position)
        self._doubt.value = doubt[0]
        self._values |= {position: memory[0] for position, memory in kept.items()}
        for row, weight in self._rows(start, rows, trace.outputs + trace.conditions):
            for column, output in zip(self._outputs, trace.outputs, strict=True):
                column[row] = self._number(output) * weight
        first = self._outputs[0]
        first[0] = where(self._doubt.value.is_nan(), _NAN, first[0])
