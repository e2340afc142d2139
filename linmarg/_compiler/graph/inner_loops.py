"""Call any ufunc that has no vector code from a kernel, through its own inner loop.

NumPy hands out the loop in a capsule whose name carries the version of its layout. If a
later NumPy changes that, such a function is not compiled.
"""

from __future__ import annotations

import ctypes
import functools
from collections.abc import Iterator
from typing import Any, ClassVar

import attrs
import numpy as np

from ..._runtime.lanes import Integer, IntegerLike, Real
from ..._runtime.listing import current
from ..._runtime.processor import REGISTER_LANES
from ..._runtime.statements import WORD, Memory, call, integers_at, loop

_CAPSULE = b"numpy_1.24_ufunc_call_info"
_open_capsule = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
    ("PyCapsule_GetPointer", ctypes.pythonapi)
)


class _CallInfo(ctypes.Structure):
    _fields_ = (
        *((name, ctypes.c_int64) for name in ("loop", "context", "auxiliary")),
        ("needs_python", ctypes.c_bool),
    )


@attrs.frozen(eq=False)
class InnerLoop:
    """A ufunc for some types, as a function from real parts to real parts."""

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
        if not isinstance(ufunc, np.ufunc):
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

    def __call__(self, *parts: Any) -> Any:
        each, arguments = iter(np.broadcast_arrays(*parts)), []
        for dtype in self.dtypes[: self.ufunc.nin]:
            arguments.append(next(each).astype(dtype))
            if dtype.kind == "c":
                arguments[-1].imag = next(each)
        found = self.ufunc(*arguments, signature=self.dtypes)
        split = [
            part
            for result in (found if self.ufunc.nout > 1 else [found])
            for part in (result.real, result.imag)[: 1 + np.iscomplexobj(result)]
        ]
        return tuple(split) if self.results > 1 else split[0]

    def room(self, rows: int) -> int:
        """How many vectors of working memory a `Batch` of that many rows takes."""
        return sum(self.widths) * rows + 2


class Batch:
    """One call of an inner loop in a kernel, on some rows of each lane.

    Each row has a record of its arguments and results. A lane's rows follow each other,
    since a special function branches, and does so predictably along one curve.
    """

    def __init__(
        self, inner: InnerLoop, memory: Memory[Real], rows: IntegerLike
    ) -> None:
        self._inner, self._rows, self._pitch = inner, rows, sum(inner.widths)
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
            is_whole = dtypes[i].kind == "i"
            self._vector[0] = part.to_integer().as_bits_of_real() if is_whole else part
            for lane, place in self._places(row, i):
                self._records[place] = self._vector.as_numbers()[lane]

    def run(self) -> None:
        table, info, widths = self._table, self._inner.info, self._inner.widths
        count = len(widths)
        for i in range(count):
            table[i] = self._records.after(sum(widths[:i])).address()
            table[count + i] = self._pitch * WORD
        table[2 * count] = Integer.of(self._rows * self._lanes)
        arrays = (table.after(i).address() for i in (0, 2 * count, count))
        call(info.loop, info.context, *arrays, info.auxiliary)

    def get(self, row: IntegerLike) -> tuple[Real, ...]:
        results = []
        for part in range(self._pitch - self._inner.results, self._pitch):
            for lane, place in self._places(row, part):
                self._vector.as_numbers()[lane] = self._records[place]
            results.append(self._vector[0])
        return tuple(results)


@functools.cache
def _find(ufunc: Any, inputs: tuple[Any, ...], outputs: Any) -> InnerLoop | None:
    try:
        dtypes, capsule = ufunc._resolve_dtypes_and_context(
            inputs + (None,) * ufunc.nout
        )
        ufunc._get_strided_loop(capsule)
        info = _CallInfo.from_address(_open_capsule(capsule, _CAPSULE))
    except (AttributeError, TypeError, ValueError):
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
