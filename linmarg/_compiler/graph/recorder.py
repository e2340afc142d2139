"""The record of one traced call: its steps, as operations on real numbers.

Nothing here knows of shapes or types. A value is one double for each sample, or a flat
run of them. `tracer.Tracer` builds NumPy's arrays out of these.
"""

from __future__ import annotations

import functools
from collections.abc import Iterable, Mapping
from typing import Any, NoReturn, cast

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from ..._algebra.common import Array
from ..elementary.piecewise import Piecewise
from .primitives import PRIMITIVES, Primitive
from .trace import REDUCTIONS, Call, Leaf, LeafKind, Mapped, Operation, Step, needed_by

#: A function with more steps than this would take too long to compile.
MOST_STEPS = 5000
#: A loop over rows makes a constant array at each turn. All of those together may take
#: this many doubles, and this many columns more.
_SPARE_DOUBLES, _SPARE_COLUMNS = 2**22, 64


class NotTraceableError(Exception):
    """The function does something that the compiler does not reproduce."""


class Symbol(NDArrayOperatorsMixin):
    """The result of one step. An operation on it records another."""

    def __init__(self, recorder: Recorder, step: int) -> None:
        self.recorder, self.step = recorder, step

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any) -> Any:
        return self.recorder.apply(ufunc, *inputs)

    def __array_function__(
        self, function: Operation, types: object, args: Any, kwargs: Mapping[str, Any]
    ) -> Any:
        return self.recorder.apply(function, *args)


class Recorder:
    """The steps of one call, whose columns have ``size`` rows."""

    def __init__(self, size: int) -> None:
        self.size = size
        self.steps: list[Step] = []
        #: For each step, how many rows it has, or zero if it is the same for all.
        self.rows: list[int] = []
        self._room = _SPARE_DOUBLES + _SPARE_COLUMNS * size
        self._positions: dict[Step, int] = {}
        #: Steps that must be true for the record to be right.
        self.conditions: list[int] = []
        #: Steps that are true for the samples that branch as this call did.
        self.decisions: list[Symbol] = []
        #: The mask of the selection on which an operation is being recorded, if any.
        self.selected: Any = None
        #: The first reason to give up. It is kept in case the function catches errors.
        self.obstacle: str | None = None
        #: Once the call has returned, its tracers act as the values that they hold.
        self.is_open = True
        #: The `Adapter` of this call, and whether the user's code passes through it.
        self.adapt: Any = None
        self.adapts_users_code = False
        #: What records a call on tracers, which is `array_rules.follow`.
        self.follow: Any = None

    def decline(self, reason: str) -> NoReturn:
        self.obstacle = self.obstacle or reason
        raise NotTraceableError(reason)

    def add(self, step: Step) -> Symbol:
        position = self._positions.setdefault(step, len(self.steps))
        if position == len(self.steps):
            if position > MOST_STEPS:
                self.decline(f"it takes more than {MOST_STEPS:,} steps")
            self.steps.append(step)
            self.rows.append(self._rows_of(step))
            self._room -= self.rows[-1] if isinstance(step, Leaf) else 0
            if self._room < 0:
                self.decline("its constant arrays would take too much memory")
        return Symbol(self, position)

    def _rows_of(self, step: Step) -> int:
        if isinstance(step, Leaf):
            return len(step.numbers()) if step.source is LeafKind.ROWS else 0
        rows = max(self.rows[operand] for operand in step.operands)
        return 0 if step.operation in REDUCTIONS else rows

    def lift(self, value: Any) -> Symbol:
        """A symbol as it is, and a constant as a leaf."""
        if type(value) is Symbol:
            if value.recorder is not self:
                self.decline("it shares values with a call on another thread")
            return value
        if isinstance(value, Piecewise | Mapped):
            return self.add(Leaf(LeafKind.TABLE, value))
        array = np.asarray(value, float)
        content = array.tobytes()
        first = content[: array.itemsize]
        if content == first * array.size:
            return self.add(Leaf(LeafKind.NUMBER, first or bytes(array.itemsize)))
        return self.add(Leaf(LeafKind.ROWS, content))

    def assume(self, condition: Any) -> None:
        """Leave to NumPy any sample for which the condition fails."""
        symbol = self.lift(self.where_selected(condition, 1.0))
        rows = self.rows[symbol.step]
        if rows in (0, self.size):
            self.conditions.append(symbol.step)
            return
        for start in range(0, rows, self.size):  # Compiled code has only whole columns.
            block = self.take(symbol, (start + np.arange(self.size)) % rows)
            self.conditions.append(block.step)

    def where_selected(self, value: Any, otherwise: float) -> Any:
        """The value, but another in the rows that the present operation leaves out."""
        if self.selected is None or not self.rows[self.lift(value).step]:
            return value
        return self.apply(np.where, self.selected, value, otherwise)

    def _parameters_in(self, steps: Iterable[int]) -> set[int]:
        needed = needed_by(self.steps, steps)
        return {i for i in needed if self.steps[i][0] is LeafKind.PARAMETER}

    def guard_of(self, arguments: Iterable[Any]) -> Any:
        """Where the user's code would make the present call, with those arguments.

        That is in the selected rows, of the samples that branch this way and meet the
        conditions so far. Conditions on other parameters say nothing of the arguments.
        """
        steps = [self.lift(argument).step for argument in arguments]
        selected = [] if self.selected is None else [self.lift(self.selected)]
        rows = max(self.rows[i] for i in [*steps, *(one.step for one in selected)])
        parameters = self._parameters_in(steps)
        conditions = [
            Symbol(self, i)
            for i in dict.fromkeys(self.conditions)
            if self.rows[i] in (0, rows) and self._parameters_in([i]) <= parameters
        ]
        demands: list[Any] = [*self.decisions, *conditions, *selected]
        return functools.reduce(np.logical_and, demands) if demands else 1.0

    def apply(self, operation: Operation, *arguments: Any) -> Any:
        """Record an entry of the table of primitives."""
        entry = PRIMITIVES[operation]
        if not isinstance(entry, Primitive):
            return entry(*arguments)
        operands = tuple(self.lift(argument).step for argument in arguments)
        first = self.steps[operands[0]]
        if (
            operation is np.where
            and type(first) is Leaf
            and first[0] is LeafKind.NUMBER
        ):
            return Symbol(self, operands[1 if first.numbers() else 2])
        if entry.results == 1:
            return self.add(Call(operation, operands))
        count = entry.results or cast(Piecewise, self.steps[operands[1]][1]).degree + 2
        return tuple(self.add(Call(operation, operands, i)) for i in range(count))

    def take(self, value: Any, rows: Array) -> Symbol:
        """Some rows of a value: the same steps, on those rows of the constants."""
        last = self.lift(value).step
        taken: dict[int, Symbol] = {}
        for position in sorted(needed_by(self.steps, [last], self.rows)):
            step = self.steps[position]
            if not self.rows[position]:
                taken[position] = Symbol(self, position)
            elif isinstance(step, Leaf):
                taken[position] = self.lift(step.numbers()[rows])
            else:
                found = self.apply(step.operation, *(taken[i] for i in step.operands))
                taken[position] = found if step.output is None else found[step.output]
        return taken[last]
