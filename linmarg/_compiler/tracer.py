"""Stand-ins for parameters, which record what NumPy is asked to do with them.

A tracer behaves as the value would in a call for one sample: a parameter is a scalar,
and its combination with x is a column. x itself stays an ordinary array. Whatever a
tracer cannot imitate exactly raises `NotTraceableError`.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from typing import NoReturn

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin
from numpy.typing import DTypeLike

from .._algebra.common import Array
from .graph import Call, Leaf, Operation, Source, Step
from .piecewise import Piecewise
from .primitives import ON_BOOLEANS, PRIMITIVES, Primitive

#: A function with more steps than this would take too long to compile.
MOST_STEPS = 5000
#: Doubles hold every whole number below this, so they can stand in for integers.
_EXACT_INTEGERS = 2.0**53
_FLOAT = np.dtype(float)
_INTEGER = np.dtype(np.int64)
_BOOLEAN = np.dtype(bool)


class NotTraceableError(Exception):
    """The function does something that the compiler does not reproduce."""


class Recorder:
    """The steps of one call.

    If the function writes a traced value into an ordinary array, that array is filled
    with ``decoy``, and from then on stands for the value. `restore` undoes that.
    """

    def __init__(self, size: int, decoy: float) -> None:
        self.size, self._decoy = size, decoy
        self.steps: dict[Step, int] = {}
        self.conditions: list[int] = []
        #: The first reason to give up. It is kept in case the function catches errors.
        self.obstacle: str | None = None
        self.overwritten: dict[int, tuple[Array, Array, Tracer]] = {}

    def decline(self, reason: str) -> NoReturn:
        self.obstacle = self.obstacle or reason
        raise NotTraceableError(reason)

    def _add(self, step: Step, shape: tuple[int, ...], dtype: np.dtype) -> Tracer:
        if len(self.steps) > MOST_STEPS:
            self.decline(f"it takes more than {MOST_STEPS:,} steps")
        return Tracer(self, self.steps.setdefault(step, len(self.steps)), shape, dtype)

    def parameter(self, name: str) -> Tracer:
        return self._add(Leaf(Source.PARAMETER, name), (), _FLOAT)

    def lift(self, value: object) -> Tracer:
        """A tracer as it is, and a constant as a new leaf."""
        if isinstance(value, Tracer):
            if value.recorder is not self:
                self.decline("it keeps values from one call to the next")
            return value
        if id(value) in self.overwritten:
            return self.overwritten[id(value)][2]
        if isinstance(value, Piecewise):
            return self._add(Leaf(Source.TABLE, value), (), _FLOAT)
        plain = isinstance(value, int | float | np.generic | list | tuple)
        if not plain and type(value) is not np.ndarray:
            self.decline(f"it combines a parameter with a {type(value).__name__}")
        array = np.asarray(value)
        if array.dtype == object and isinstance(array[()], Tracer):
            return self.lift(array[()])  # It has been through np.asarray.
        if not np.can_cast(array.dtype, float):
            self.decline(f"it combines a parameter with {array.dtype} values")
        if array.shape not in ((), (1,), (self.size,)):
            self.decline(
                f"it combines a parameter with an array of shape {array.shape}"
            )
        source = Source.NUMBER if array.size == 1 else Source.ROWS
        leaf = Leaf(source, array.astype(float, copy=False).tobytes())
        return self._add(leaf, array.shape, array.dtype)

    def apply(
        self, operation: Operation, arguments: Iterable[object], **options: object
    ) -> object:
        """Record one of NumPy's functions, or of linmarg's traceable ones."""
        logical = ON_BOOLEANS.get(operation)
        if logical and _result_type(operation, map(self.lift, arguments)) == _BOOLEAN:
            operation = logical
        entry = PRIMITIVES.get(operation)
        if entry is None or (options and isinstance(entry, Primitive)):
            self.decline(f"it calls {operation.__name__} on a parameter")
        if isinstance(entry, Primitive):
            return self._record(operation, entry, [*map(self.lift, arguments)])
        if isinstance(operation, np.ufunc):
            if _result_type(operation, map(self.lift, arguments)) != _FLOAT:
                self.decline(f"it calls {operation.__name__} on integers")
            arguments = [
                a.astype(float) if isinstance(a, Tracer) else a for a in arguments
            ]
        return entry(*arguments, **options)

    def _record(
        self, operation: Operation, primitive: Primitive, operands: list[Tracer]
    ) -> Tracer | tuple[Tracer, ...]:
        shape = max(operand.shape for operand in operands)
        call = Call(operation, tuple(operand.step for operand in operands))
        if primitive.results > 1:
            outputs = range(primitive.results)
            return tuple(
                self._add(call._replace(output=i), shape, _FLOAT) for i in outputs
            )
        dtype = _result_type(operation, operands)
        number = self._add(call, shape, _FLOAT)
        if dtype == _FLOAT:
            return number
        if not primitive.takes_integers or dtype not in (_INTEGER, _BOOLEAN):
            self.decline(f"{operation.__name__} gives {dtype}, and not doubles")
        if dtype == _INTEGER:
            for value in *operands, number:
                assume(abs(value.astype(float)) < _EXACT_INTEGERS)
            number = self.lift(number + 0.0)  # An integer has no negative zero.
        elif operation is np.add:  # True + True is True.
            number = self.lift(number != 0)
        return self._retyped(number, dtype)

    def _retyped(self, value: Tracer, dtype: np.dtype) -> Tracer:
        return Tracer(self, value.step, value.shape, dtype)

    def write(self, target: object, value: object, where: object = True) -> Tracer:
        """Record ``target[where] = value``, and return the target's tracer."""
        before = self.lift(target)
        after = self.lift(self.apply(np.where, (where, value, before)))
        if where is True and self.lift(value).dtype == before.dtype:
            after = self.lift(value)
        if after.shape > before.shape or after.dtype != before.dtype:
            self.decline("it writes a parameter into an array of another shape or type")
        if not isinstance(target, Tracer) and id(target) not in self.overwritten:
            assert isinstance(target, np.ndarray)
            original = target.copy()
            target[...] = self._decoy
            target.flags.writeable = False
            self.overwritten[id(target)] = target, original, before
        before.step = after.step
        return before

    def restore(self) -> None:
        for array, original, _ in reversed(self.overwritten.values()):
            array.flags.writeable = True
            array[...] = original


def _result_type(operation: Operation, operands: Iterable[Tracer]) -> np.dtype:
    """Ask NumPy, whose rules for booleans and integers are intricate."""
    if not isinstance(operation, np.ufunc) and operation is not np.where:
        return _FLOAT
    examples = (np.ones(0, operand.dtype) for operand in operands)
    return np.asarray(operation(*examples)).dtype


def assume(condition: object) -> None:
    """In a trace, leave to NumPy any sample for which the condition fails."""
    if isinstance(condition, Tracer):
        condition.recorder.conditions.append(condition.step)


class _Stack:
    """What np.stack makes of traced columns. It can only be unpacked again."""

    def __init__(self, columns: Iterable[Tracer]) -> None:
        self._columns = [column.copy() for column in columns]

    def __iter__(self) -> Iterator[Tracer]:
        return iter(self._columns)


class Tracer(NDArrayOperatorsMixin):
    """A scalar or a column whose values are not known yet."""

    def __init__(
        self, recorder: Recorder, step: int, shape: tuple[int, ...], dtype: np.dtype
    ) -> None:
        self.recorder, self.step, self.shape, self.dtype = recorder, step, shape, dtype

    @property
    def ndim(self) -> int:
        return len(self.shape)

    def __array_ufunc__(
        self, ufunc: np.ufunc, method: str, *inputs: object, **options: object
    ) -> object:
        recorder = self.recorder
        if any(hasattr(type(value), "holds_tracers") for value in inputs):
            return NotImplemented  # It will take the operation apart.
        if method != "__call__":
            recorder.decline(f"it calls {ufunc.__name__}.{method} on a parameter")
        targets = options.pop("out", None)
        if not isinstance(targets, tuple):
            return recorder.apply(ufunc, inputs, **options)
        where = options.pop("where", True)
        result = recorder.apply(ufunc, inputs, **options)
        if isinstance(targets[0], Tracer) and targets[0].ndim == 0:
            return result  # `tau *= 2` makes a new scalar, and leaves the old one.
        return recorder.write(targets[0], result, where)

    def __array_function__(
        self,
        function: Operation,
        types: object,
        args: tuple[object, ...],
        kwargs: Mapping[str, object],
    ) -> object:
        recorder = self.recorder
        if any(hasattr(type(value), "holds_tracers") for value in args):
            return NotImplemented
        if function is np.copyto:  # As np.full_like(x, tau) does.
            recorder.write(args[0], args[1], kwargs.get("where", True))
            return None
        if function in (np.stack, np.vstack) and len(args) == 1 and not kwargs:
            assert isinstance(args[0], Iterable)
            return _Stack(map(recorder.lift, args[0]))
        return recorder.apply(function, args, **kwargs)

    def __array__(
        self, dtype: DTypeLike | None = None, copy: bool | None = None
    ) -> Array:
        """Only a scalar can be boxed, as np.polyval does to its coefficients."""
        if self.ndim or dtype is not None:
            self.recorder.decline(
                "it turns a parameter into a plain array, through np.array, an "
                "assignment to part of an array, or another library"
            )
        boxed = np.empty((), object)
        boxed[()] = self
        return boxed

    def copy(self) -> Tracer:
        return Tracer(self.recorder, self.step, self.shape, self.dtype)

    def astype(self, dtype: DTypeLike) -> Tracer:
        wanted = np.dtype(dtype)
        if wanted == _BOOLEAN:
            return self.recorder.lift(self != 0)
        if wanted not in (_FLOAT, _INTEGER) or not np.can_cast(self.dtype, wanted):
            self.recorder.decline(f"it converts a parameter to {wanted}")
        return Tracer(self.recorder, self.step, self.shape, wanted)

    def clip(self, *limits: object, **named: object) -> object:
        return self.recorder.apply(np.clip, (self, *limits), **named)

    def round(self, decimals: int = 0) -> object:
        return self.recorder.apply(np.round, (self, decimals))

    def __getitem__(self, key: object) -> Tracer:
        if key is not Ellipsis and not (isinstance(key, tuple) and len(key) == 0):
            self.recorder.decline("it picks rows from a column that has a parameter")
        return self

    def __setitem__(self, key: object, value: object) -> None:
        mask = self.recorder.lift(key) if isinstance(key, Tracer | np.ndarray) else None
        if mask is None or mask.dtype != _BOOLEAN or self.recorder.lift(value).ndim:
            self.recorder.decline("it assigns to rows of a column that has a parameter")
        self.recorder.write(self, value, mask)

    def __bool__(self) -> NoReturn:
        self.recorder.decline(
            "it branches on a parameter, where np.where would compile"
        )

    def __float__(self) -> NoReturn:
        self.recorder.decline(
            "it needs a parameter as a Python number, as the math module does"
        )

    __int__ = __index__ = __complex__ = __round__ = __float__

    def __len__(self) -> int:
        if not self.ndim:
            raise TypeError("a scalar has no length")
        return self.shape[0]

    def __iter__(self) -> NoReturn:
        if not self.ndim:
            raise TypeError("a scalar is not iterable")
        self.recorder.decline("it loops over the rows of a column that has a parameter")

    def __getattr__(self, name: str) -> NoReturn:
        if name.startswith("_") or not hasattr(np.ndarray, name):
            raise AttributeError(f"a traced value has no attribute {name!r}")
        self.recorder.decline(f"it uses .{name} of a value that has a parameter")
