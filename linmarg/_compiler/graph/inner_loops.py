"""Call any ufunc that has no vector code from a kernel, through its own inner loop.

NumPy hands out the loop in a capsule whose name carries the version of its layout. If a
later NumPy changes that, or a trial at first use fails, NumPy makes the call.

Such a function may crash or raise on a value that the user's code would never
have given it. So each call has a guard, and the function runs only where that is true.
"""

from __future__ import annotations

import ctypes
import functools
import math
from collections.abc import Iterator
from typing import Any, ClassVar

import attrs
import numpy as np

from ..._algebra.common import Array
from ..._runtime.lanes import Integer, IntegerLike, Real, where
from ..._runtime.listing import current
from ..._runtime.processor import REGISTER_LANES
from ..._runtime.statements import WORD, Memory, Variable, call, integers_at, loop, when

_CAPSULE = b"numpy_1.24_ufunc_call_info"
#: An inner loop takes a context, arrays, their length, their strides and its data.
LOOP_TYPE = ctypes.CFUNCTYPE(ctypes.c_int, *[ctypes.c_void_p] * 5)


class _CallInfo(ctypes.Structure):
    _fields_ = (
        *((name, ctypes.c_int64) for name in ("loop", "context", "auxiliary")),
        ("needs_python", ctypes.c_bool),
    )


@attrs.frozen(eq=False)
class InnerLoop:
    """A ufunc for some types, as a function from a guard and real parts to real parts.

    Where the guard is false, the results are NaN.
    """

    #: About as many instructions as take the time of a special function on each lane.
    COST: ClassVar = 800

    ufunc: Any
    dtypes: tuple[Any, ...]
    info: _CallInfo
    #: It owns the memory of ``info``.
    _capsule: object

    @staticmethod
    def of(ufunc: Any, values: Any, results: Any) -> InnerLoop | None:
        """The loop that gives such results from such values, if a kernel can run it."""
        if not (isinstance(ufunc, np.ufunc) and _loops_work()):
            return None
        inputs = tuple(np.asarray(value).dtype for value in values)
        return _find(ufunc, inputs, tuple(np.asarray(r).dtype for r in results))

    @property
    def widths(self) -> list[int]:
        """How many doubles make each argument, and then each result."""
        return [2 if dtype.kind == "c" else 1 for dtype in self.dtypes]

    @property
    def results(self) -> int:
        return sum(self.widths[self.ufunc.nin :])

    def __call__(self, guard: Any, *parts: Any) -> Any:
        is_wanted, *spread = np.broadcast_arrays(guard != 0, *parts)
        each, arguments = (part[is_wanted] for part in spread), []
        for dtype in self.dtypes[: self.ufunc.nin]:
            arguments.append(next(each).astype(dtype))
            if dtype.kind == "c":
                arguments[-1].imag = next(each)
        found = self.ufunc(*arguments, signature=self.dtypes)
        split = [
            scattered(part, is_wanted)
            for result in (found if self.ufunc.nout > 1 else [found])
            for part in (result.real, result.imag)[: 1 + np.iscomplexobj(result)]
        ]
        return tuple(split) if self.results > 1 else split[0]

    def room(self, rows: int) -> int:
        """How many vectors of working memory a `Batch` of that many rows takes."""
        return (1 + sum(self.widths)) * rows + 2


def scattered(values: Array, is_wanted: Array) -> Array:
    """The values in the places that are wanted, and NaN or zero in the others."""
    idle = math.nan if values.dtype.kind in "fc" else 0
    whole = np.full(is_wanted.shape, idle, values.dtype)
    whole[is_wanted] = values
    return whole


class Batch:
    """One call of an inner loop in a kernel, on some rows of each lane.

    Each row has a record of its guard, arguments and results. A lane's rows follow each
    other, since a special function branches, and does so predictably along one curve.
    """

    def __init__(
        self, inner: InnerLoop, memory: Memory[Real], rows: IntegerLike
    ) -> None:
        self._inner, self._rows, self._pitch = inner, rows, 1 + sum(inner.widths)
        self._lanes = current().registers * REGISTER_LANES
        self._vector = memory
        self._table = integers_at(memory.after(1).address())
        self._records = memory.after(2).as_numbers()

    def _places(self, row: IntegerLike, part: int) -> Iterator[tuple[Integer, Integer]]:
        for lane in loop(self._lanes):
            yield lane, (lane * self._rows + row) * self._pitch + part

    def put(self, row: IntegerLike, arguments: list[Real]) -> None:
        inner = self._inner
        dtypes = np.repeat(np.array(inner.dtypes, object), inner.widths)
        for i, part in enumerate(arguments):
            is_whole = i > 0 and dtypes[i - 1].kind == "i"
            self._vector[0] = part.to_integer().as_bits_of_real() if is_whole else part
            for lane, place in self._places(row, i):
                self._records[place] = self._vector.as_numbers()[lane]

    def _call(self, start: Integer, stop: Integer) -> None:
        table, info, widths = self._table, self._inner.info, self._inner.widths
        count, first = len(widths), self._records.after(start * self._pitch)
        for i in range(count):
            table[i] = first.after(1 + sum(widths[:i])).address()
            table[count + i] = self._pitch * WORD
        table[2 * count] = stop - start
        arrays = (table.after(i).address() for i in (0, 2 * count, count))
        call(info.loop, info.context, *arrays, info.auxiliary)

    def run(self, doubt: Real) -> None:
        """Call the loop on each stretch of records that are wanted.

        None is wanted in a lane whose ``doubt`` is NaN, since its values may be wrong.
        """
        self._vector[0] = where(doubt.is_nan(), 0.0, 1.0)
        start = Variable(Integer.of(0))
        for lane in loop(self._lanes):
            is_doubted = self._vector.as_numbers()[lane].equals(0.0)
            for place in loop(lane * self._rows, (lane + 1) * self._rows):
                record = self._records.after(place * self._pitch)
                with when(is_doubted | record[0].equals(0.0)):
                    for part in range(self._pitch - self._inner.results, self._pitch):
                        record[part] = math.nan
                    with when(start.value < place):
                        self._call(start.value, place)
                    start.value = place + 1
        end = Integer.of(self._rows * self._lanes)
        with when(start.value < end):
            self._call(start.value, end)

    def get(self, row: IntegerLike) -> tuple[Real, ...]:
        results = []
        for part in range(self._pitch - self._inner.results, self._pitch):
            for lane, place in self._places(row, part):
                self._vector.as_numbers()[lane] = self._records[place]
            results.append(self._vector[0])
        return tuple(results)


def _look_up(ufunc: Any, inputs: tuple[Any, ...]) -> tuple[Any, _CallInfo, object]:
    """The types, the loop and its owner, through private parts of NumPy and Python."""
    dtypes, capsule = ufunc._resolve_dtypes_and_context(inputs + (None,) * ufunc.nout)
    ufunc._get_strided_loop(capsule)
    kind = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
    address = kind(("PyCapsule_GetPointer", ctypes.pythonapi))(capsule, _CAPSULE)
    return dtypes, _CallInfo.from_address(address), capsule


@functools.cache
def _loops_work() -> bool:
    """Whether a known loop, called as a kernel would call it, gives what it should."""
    records = np.array([[7.0, 2, 0, 0], [9, 4, 0, 0]])
    addresses = [records[0, i:].ctypes.data for i in range(4)]
    table = np.array([*addresses, *[records.strides[0]] * 4, len(records)], np.int64)
    arrays = [table[i:].ctypes.data for i in (0, 8, 4)]
    try:
        _, info, _owner = _look_up(np.divmod, (records.dtype,) * 2)
        if not (info.loop and info.context) or info.needs_python:
            return False
        status = LOOP_TYPE(info.loop)(info.context, *arrays, info.auxiliary)
    except Exception:  # What is private may change in any way.
        return False
    return not status and np.array_equal(records[:, 2:], [[3, 1], [2, 1]])


@functools.cache
def _find(ufunc: Any, inputs: tuple[Any, ...], outputs: Any) -> InnerLoop | None:
    try:
        dtypes, info, capsule = _look_up(ufunc, inputs)
    except (TypeError, ValueError):  # It has no loop for those types.
        return None
    # Two pointers for each operand, and a count, must fit in a vector of 16 lanes.
    is_usable = (
        len(dtypes) < 8
        and all(d in (float, complex, np.int64) for d in dtypes)
        and all(d.kind != "i" for d in outputs)
    )
    if info.needs_python or not is_usable or dtypes[ufunc.nin :] != outputs:
        return None
    return InnerLoop(ufunc, dtypes, info, capsule)
