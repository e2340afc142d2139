"""A trace: the operations that a NumPy function performed on its parameters.

Whatever the function worked out from x alone is already an array by then, and enters
the trace as a constant. A trace is plain data, so two are equal if they compute the
same thing from the same constants.
"""

from __future__ import annotations

import enum
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias, cast

import attrs
import numpy as np

from ..._algebra.common import Array, Numbers
from ..._runtime.dispatch import traceable
from ..elementary.piecewise import Piecewise
from .matrices import FixedMatrix

#: A NumPy ufunc, or any other key of the table of primitives.
Operation: TypeAlias = Callable[..., object]


class LeafKind(enum.Enum):
    """Where a leaf of a trace gets its value."""

    PARAMETER = "a nonlinear parameter, by name"
    NUMBER = "one constant, as the bytes of a double"
    ROWS = "a constant for each row, as the bytes of doubles"
    TABLE = "a piecewise polynomial, or a fixed matrix times a vector"

    __hash__ = object.__hash__  # That of Enum is slow, and every step is hashed.


class Leaf(NamedTuple):
    source: LeafKind
    content: str | bytes | Piecewise | Mapped | None

    def numbers(self) -> Array:
        assert isinstance(self.content, bytes)
        array = np.frombuffer(self.content)
        return array if self.source is LeafKind.ROWS else array.reshape(())


class Call(NamedTuple):
    """An operation on earlier steps. ``output`` picks one of several results."""

    operation: Operation
    operands: tuple[int, ...]
    output: int | None = None


Step: TypeAlias = Leaf | Call
#: By their operation and operands, the results of calls that have several.
Results: TypeAlias = dict[tuple[Operation, tuple[int, ...]], Any]


@traceable
def row_sum(values: Numbers, counted: Any) -> Any:
    return np.where(counted, values, 0.0).sum(axis=-1, keepdims=True)


@traceable
def row_max(values: Numbers, counted: Any) -> Any:
    return np.where(counted, values, -np.inf).max(axis=-1, keepdims=True)


#: The operations that make one number of all the rows, and the value with which each
#: starts. Every other operation works on each row by itself.
REDUCTIONS: dict[Operation, float] = {row_sum: 0.0, row_max: -np.inf}


@attrs.frozen
class Mapped:
    """A fixed matrix times the one output of another trace. `map_at` reads its rows."""

    inner: Trace
    matrix: FixedMatrix

    @property
    def parameters(self) -> list[str]:
        return [str(leaf.content) for leaf in self.inner.leaves(LeafKind.PARAMETER)]


@traceable
def map_at(rows: Any, mapped: Mapped, *parameters: Any) -> Any:
    """Some rows of the product. Rows are constants, so a trace can pick and reorder."""
    inner = mapped.inner
    if any(np.shape(p)[-1:] not in ((), (1,), (inner.size,)) for p in parameters):
        return np.nan * rows  # Values for each row of the data do not fit this vector.
    values = inner.evaluate(dict(zip(mapped.parameters, parameters, strict=True)))
    vector = values[inner.outputs[0]]
    vector = np.broadcast_to(vector, (*vector.shape[:-1], inner.size))
    return mapped.matrix.apply(vector)[..., np.atleast_1d(rows).astype(int)]


def needed_by(
    steps: Sequence[Step], roots: Iterable[int], within: Sequence[int] | None = None
) -> set[int]:
    """The roots and all steps that they need, or only those that steps within need."""
    needed, waiting = set(), list(roots)
    while waiting:
        position = waiting.pop()
        step = steps[position]
        is_followed = within is None or within[position]
        if position not in needed and isinstance(step, Call) and is_followed:
            waiting += step.operands
        needed.add(position)
    return needed


_TRUE = Leaf(LeafKind.NUMBER, np.float64(1).tobytes())


@attrs.frozen
class Trace:
    """Steps in order. Everything else refers to them by their position."""

    steps: tuple[Step, ...]
    outputs: tuple[int, ...]
    #: Steps that must be true. Where one is not, the sample is left to NumPy.
    conditions: tuple[int, ...]
    #: The number of rows in each output.
    size: int

    @classmethod
    def of_column(cls, column: Array) -> Trace:
        """The trace of a function that returns one unchanging column."""
        leaf = Leaf(LeafKind.ROWS, np.asarray(column, float).tobytes())
        return cls((leaf,), (0,), (), len(column))

    def leaves(self, source: LeafKind) -> list[Leaf]:
        return [s for s in self.steps if isinstance(s, Leaf) and s.source is source]

    def without(self, *sources: LeafKind) -> Trace:
        """The same for any number of rows, with those kinds of leaf left blank."""

        def blank(step: Step) -> Step:
            if isinstance(step, Call) or step.source not in sources:
                return step
            if isinstance(step.content, Piecewise):
                return Leaf(step.source, step.content.outline())
            return Leaf(step.source, None)

        return attrs.evolve(self, steps=tuple(map(blank, self.steps)), size=0)

    def reordered(self, order: Array) -> Trace:
        """The same with its rows in another order."""
        steps = (
            step._replace(content=step.numbers()[order].tobytes())
            if isinstance(step, Leaf) and step.source is LeafKind.ROWS
            else step
            for step in self.steps
        )
        return attrs.evolve(self, steps=tuple(steps))

    def varies_by_row(self) -> list[bool]:
        """For each step, whether it differs from row to row."""
        varies: list[bool] = []
        for step in self.steps:
            if isinstance(step, Leaf):
                varies.append(step.source is LeafKind.ROWS)
            else:
                has_rows = any(varies[operand] for operand in step.operands)
                varies.append(has_rows and step.operation not in REDUCTIONS)
        return varies

    @property
    def reduces(self) -> bool:
        """Whether a row depends on the other rows."""
        return any(step[0] in REDUCTIONS or step[0] is map_at for step in self.steps)

    def signature(self) -> str:
        """Text that is the same for two traces of the same operations."""
        calls = (step for step in self.steps if isinstance(step, Call))
        return str(
            [(getattr(call.operation, "__name__", ""), call.operands) for call in calls]
        )

    def stacked(self) -> Trace:
        """With twice the rows: each even output, and below it the next output."""
        is_upper = np.repeat([1.0, 0.0], self.size)
        steps: list[Step] = [Leaf(LeafKind.ROWS, is_upper.tobytes())]
        moved: list[int] = []
        for step in self.reordered(np.tile(np.arange(self.size), 2)).steps:
            if isinstance(step, Call):
                operands = [moved[i] for i in step.operands]
                if step.operation in REDUCTIONS:  # Each row is to count once.
                    steps.append(Call(np.logical_and, (operands[1], 0)))
                    operands[1] = len(steps) - 1
                step = step._replace(operands=tuple(operands))
            moved.append(len(steps))
            steps.append(step)
        first, outputs = len(steps), [moved[i] for i in self.outputs]
        for upper, lower in zip(outputs[::2], outputs[1::2], strict=True):
            parts = steps[upper], steps[lower]
            if all(
                isinstance(p, Leaf) and p.source is not LeafKind.PARAMETER
                for p in parts
            ):
                rows = np.where(is_upper, *(cast(Leaf, p).numbers() for p in parts))
                steps.append(Leaf(LeafKind.ROWS, rows.tobytes()))
            else:
                steps.append(Call(np.where, (0, upper, lower)))
        conditions = tuple(moved[i] for i in self.conditions)
        whole = Trace(
            tuple(steps), tuple(range(first, len(steps))), conditions, 2 * self.size
        )
        return whole.select(range(len(whole.outputs)), with_conditions=True)

    def fixed_columns(self) -> dict[int, Array]:
        """The outputs that are finite constants, by their number.

        The first is left out if all are, so that some code still tests the conditions.
        """
        found = {
            output: np.broadcast_to(step.numbers(), self.size)
            for output, step in enumerate(self.steps[i] for i in self.outputs)
            if isinstance(step, Leaf)
            and step.source is not LeafKind.PARAMETER
            and np.isfinite(step.numbers()).all()
        }
        if len(found) == len(self.outputs):
            del found[0]
        return found

    def select(self, outputs: Iterable[int], *, with_conditions: bool) -> Trace:
        """Only some of the outputs, and the steps that they need."""
        roots = [self.outputs[output] for output in outputs]
        conditions = [
            i for i in self.conditions if with_conditions and self.steps[i] != _TRUE
        ]
        needed = sorted(needed_by(self.steps, [*roots, *conditions]))
        moved = {old: new for new, old in enumerate(needed)}
        steps = (
            step
            if isinstance(step, Leaf)
            else step._replace(operands=tuple(moved[i] for i in step.operands))
            for step in (self.steps[position] for position in needed)
        )
        return Trace(
            tuple(steps),
            tuple(moved[root] for root in roots),
            tuple(moved[condition] for condition in conditions),
            self.size,
        )

    def independent_groups(self, outputs: Iterable[int]) -> list[list[int]]:
        """The outputs, in groups that share no work on the rows.

        Ten like peaks then make ten uses of one short kernel, and not one long kernel.
        """
        varies = self.varies_by_row()
        groups: list[tuple[list[int], set[Step]]] = []
        for output in outputs:
            members, work = [output], set[Step]()
            for position in needed_by(self.steps, [self.outputs[output]]):
                step = self.steps[position]
                if varies[position] and isinstance(step, Call):
                    work.add(step._replace(output=None))
                elif isinstance(step[1], Mapped):
                    work.add(step)
            for group in [group for group in groups if group[1] & work]:
                groups.remove(group)
                members = group[0] + members
                work = group[1] | work
            groups.append((members, work))
        return [members for members, _ in groups]

    def evaluate(self, parameters: Mapping[str, Numbers]) -> list[Array]:
        """The value of every step, from NumPy."""
        values: list[Array] = []
        shared: Results = {}
        with np.errstate(all="ignore"):
            for step in self.steps:
                values.append(_value_of(step, values, parameters, shared))
        return values

    def holds(self, values: list[Array] | dict[int, Array]) -> bool:
        """Whether the trace is right where `evaluate` gave those values.

        It is not for a sample that takes a branch which was never traced, for example.
        """
        return all(values[condition].all() for condition in self.conditions)


def _results_of(call: Call, earlier: Sequence[Any], shared: Results) -> Any:
    """All those of a call that has several, which is made only once."""
    key = call.operation, call.operands
    if key not in shared:
        shared[key] = call.operation(*(earlier[i] for i in call.operands))
    return shared[key]


def _value_of(
    step: Step, earlier: list[Array], parameters: Mapping[str, Numbers], shared: Results
) -> Array:
    value: object
    if isinstance(step, Call) and step.output is not None:
        value = _results_of(step, earlier, shared)[step.output]
    elif isinstance(step, Call):
        value = step.operation(*(earlier[operand] for operand in step.operands))
    elif step.source is LeafKind.TABLE:
        return cast(Array, step.content)  # It is only ever an operand.
    elif isinstance(step.content, str):
        value = parameters[step.content]
    else:
        value = step.numbers()
    return np.asarray(value, float)
