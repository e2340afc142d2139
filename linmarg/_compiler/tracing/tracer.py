"""Stand-ins for numbers and arrays, which record what NumPy is asked to do with them.

A tracer holds the value that a plain call has for one sample, and NumPy itself works
that value out. So types, shapes, views and errors are NumPy's. Beside the value runs
the record of how it came from the parameters. What cannot be recorded exactly raises
`NotTraceableError`.
"""

from __future__ import annotations

import functools
import operator
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from ..graph.recorder import Recorder
from . import composites, elementwise
from .proxy import target_of
from .storage import Parts, Storage, constant_parts, owner_of

#: A loop or a reduction is written out as at most this many terms, for short code.
MOST_TERMS = 64
_AS_PLAIN_ARRAY = "it hands a parameter to code that needs a plain array"


class Tracer:
    """A number or an array in a traced call.

    ``a[mask]`` has a length that differs between samples, if a parameter enters the
    mask. Such a selection keeps all entries of ``a``, and the mask beside them.

    Its fields have private names, so that a user's code finds only an array's.
    """

    __slots__ = ("_mask", "_recorder", "_storage", "_value")

    def __init__(
        self, recorder: Recorder, value: Any, storage: Storage, mask: Any = None
    ) -> None:
        self._recorder, self._value = recorder, value
        self._storage, self._mask = storage, mask

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        """``isinstance`` and ``np.isscalar`` go by this."""
        return type(self._value)

    def __array_ufunc__(
        self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any
    ) -> Any:
        if _defers(inputs):
            return NotImplemented
        function = ufunc if method == "__call__" else getattr(ufunc, method)
        return perform(self._recorder, function, *inputs, **options)

    def __array_function__(
        self, function: Any, types: object, args: Any, kwargs: Any
    ) -> Any:
        if _defers(args):
            return NotImplemented
        return perform(self._recorder, function, *args, **kwargs)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Any:
        if not is_unknown(self):
            self._storage.is_exposed = True
            return (np.array if copy else np.asarray)(plain(self), dtype)
        if isinstance(self, np.ndarray) or dtype is not None:
            self._recorder.decline(_AS_PLAIN_ARRAY)
        boxed = np.empty((), object)  # As np.poly1d holds its coefficients.
        boxed[()] = self
        return boxed

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        found = getattr(plain(self), name)
        if callable(found):
            method = getattr(type(self._value), name)
            return functools.partial(perform, self._recorder, method, self)
        if name == "T":
            return perform(self._recorder, Attribute(name), self)
        is_fixed = name in ("dtype", "ndim", "itemsize", "device", "flags") or (
            name in ("shape", "size") and self._mask is None
        )
        return found if is_fixed else getattr(_known(self, f"it uses .{name}"), name)

    def __getitem__(self, key: Any) -> Any:
        return perform(self._recorder, operator.getitem, self, key)

    def __setitem__(self, key: Any, value: Any) -> None:
        perform(self._recorder, operator.setitem, self, key, value)

    def __len__(self) -> int:
        is_fixed = self._mask is None
        return len(self._value if is_fixed else _known(self, "it counts the entries"))

    def __iter__(self) -> Iterator[Any]:
        iter(plain(self))  # A number is not iterable.
        return self._entries()

    def _entries(self) -> Iterator[Any]:
        if len(self) > MOST_TERMS and self.ndim == 1:
            _known(self, "it loops over the rows")
        yield from (self[i] for i in range(len(self)))

    def __bool__(self) -> bool:
        return bool(_decided(self, bool))

    def __int__(self) -> int:
        return int(_decided(self, int))

    def __index__(self) -> int:
        operator.index(plain(self))
        return int(self)

    def __round__(self, digits: int | None = None) -> Any:
        if is_unknown(self) and digits is None:
            return int(np.rint(self))
        return round(_known(self, "it asks Python for the digits"), digits)

    def __copy__(self, *memo: object) -> Any:
        return self.copy() if isinstance(self, np.ndarray) else self

    __deepcopy__ = __copy__


class Attribute(NamedTuple):
    name: str

    def __call__(self, value: Any) -> Any:
        return getattr(value, self.name)


def _on_value(function: Any, what: str) -> Callable[..., Any]:
    return lambda self, *rest: function(_known(self, what), *rest)


def _part(name: str) -> property:
    """The attribute ``real`` or ``imag``, which a complex array lets its user set."""

    def read(self: Tracer) -> Any:
        return perform(self._recorder, Attribute(name), self)

    def write(self: Tracer, value: Any) -> None:
        if np.iscomplexobj(self._value):
            read(self)[...] = value
        else:
            setattr(_known(self, f"it sets .{name}"), name, value)

    return property(read, write)


def _operator(function: Any, order: int = 1) -> Callable[..., Any]:
    def method(*operands: Any) -> Any:
        if _defers(operands):
            return NotImplemented
        return perform(operands[0]._recorder, function, *operands[::order])

    return method


def _in_place(function: Any, ufunc: np.ufunc) -> Callable[..., Any]:
    """``tau *= 2`` makes a new scalar, but overwrites an array."""
    return lambda self, other: (
        ufunc(self, other, out=(self,))
        if isinstance(self, np.ndarray)
        else function(self, other)
    )


def _add_special_methods() -> None:
    methods = {
        "float": _on_value(float, "it needs a Python number in place"),
        "complex": _on_value(complex, "it needs a Python number in place"),
        "hash": _on_value(hash, "it makes a key"),
        "contains": _on_value(operator.contains, "it searches the entries"),
        "format": _on_value(format, "it makes text"),
        "repr": _on_value(repr, "it makes text"),
        "str": _on_value(str, "it makes text"),
        "reduce_ex": _on_value(lambda v, p: v.__reduce_ex__(p), "it makes a pickle"),
    }
    for function, ufunc in elementwise.OPERATORS.items():
        name = function.__name__.strip("_")
        methods[name] = _operator(function)
        if hasattr(np.ndarray, f"__r{name}__"):
            methods[f"r{name}"] = _operator(function, -1)
        if hasattr(np.ndarray, f"__i{name}__"):
            methods[f"i{name}"] = _in_place(function, ufunc)
    for name, method in methods.items():
        setattr(Tracer, f"__{name}__", method)
    for name in "real", "imag":
        setattr(Tracer, name, _part(name))


_add_special_methods()


def _defers(operands: Any) -> bool:
    """Whether one of them holds tracers, and will take the operation apart."""
    return any(hasattr(type(operand), "holds_tracers") for operand in operands)


def is_unknown(value: Any) -> bool:
    """Whether it is a tracer of a running call, and a parameter enters it."""
    return (
        type(value) is Tracer
        and value._recorder.is_open
        and (value._storage.parts is not None or value._mask is not None)
    )


def recorder_of(value: Tracer) -> Recorder:
    return value._recorder


def parts_of(value: Any) -> Parts:
    if is_unknown(value):
        return value._storage.read(value._recorder, value._value)  # type: ignore[no-any-return]
    return constant_parts(plain(value))


def plain(value: Any) -> Any:
    """What a plain call would have in place of a value, or of a container of values."""
    kind = type(value)
    if kind is Tracer:
        mask = value._mask
        return value._value if mask is None else value._value[mask._value]
    if kind is tuple or kind is list:
        return kind(map(plain, value))
    if kind is dict:
        return {name: plain(entry) for name, entry in value.items()}
    return target_of(value)


def assume(condition: object) -> None:
    """In a trace, leave to NumPy any sample for which the condition fails."""
    if isinstance(condition, Tracer):
        condition._recorder.assume(_column(condition, condition._recorder))


def _column(value: Any, recorder: Recorder) -> Any:
    shape = np.shape(plain(value))
    is_selection = is_unknown(value) and value._mask is not None
    if is_selection or shape not in ((), (1,), (recorder.size,)):
        recorder.decline(f"it gives values of shape {shape}, and not a column")
    real, *imaginary = parts_of(value)
    return recorder.decline("it gives complex values") if imaginary else real


def step_of_column(column: Any, recorder: Recorder) -> int:
    return recorder.lift(_column(column, recorder)).step


def fresh(recorder: Recorder, value: Any, parts: Any, mask: Any = None) -> Tracer:
    """A tracer with memory of its own."""
    if type(value) is np.ndarray and (value.base is not None or value.ndim > 1):
        value = value.copy()
    return Tracer(recorder, value, Storage(value, parts), mask)


def _known(tracer: Tracer, what: str) -> Any:
    if is_unknown(tracer):
        tracer._recorder.decline(f"{what} of a value that has a parameter")
    tracer._storage.is_exposed = True
    return plain(tracer)


def _decided(tracer: Any, kind: type) -> Any:
    """The value as a bool or an int. The record then holds only where that is so."""
    if not is_unknown(tracer):
        return kind(plain(tracer))
    if tracer._mask is not None or np.size(tracer._value) != 1:
        tracer._recorder.decline("it branches on a whole array")
    outcome = kind(tracer._value)
    (symbol,) = parts_of(tracer != 0 if kind is bool else np.trunc(tracer * 1.0))
    tracer._recorder.decisions.append(tracer._recorder.lift(symbol) == float(outcome))
    return outcome


def leaves_of(value: Any) -> list[Any]:
    if type(value) is tuple or type(value) is list:
        return [leaf for entry in value for leaf in leaves_of(entry)]
    return [value.mask if type(value) is Positions else value]


class Positions:
    """What np.nonzero gives for a mask that has a parameter. It serves as an index."""

    def __init__(self, mask: Tracer) -> None:
        self.mask = mask

    def __getitem__(self, axis: int) -> Positions:
        return (self,)[axis]


def _wrapped(recorder: Recorder, result: Any, leaves: list[Any]) -> Any:
    """Arrays as tracers, each with the storage of any argument that it is a view of."""
    if type(result) is tuple or type(result) is list:
        return type(result)(_wrapped(recorder, entry, leaves) for entry in result)
    if type(result) is not np.ndarray or result.dtype.kind not in "biufc":
        if not (
            result is None or isinstance(result, int | float | np.generic | np.dtype)
        ):
            for leaf in (leaf for leaf in leaves if type(leaf) is Tracer):
                leaf._storage.is_exposed = True  # The result may hold a view of it.
        return result
    storage = Storage(owner_of(result))
    for leaf in leaves:
        if type(leaf) is Tracer and leaf._storage.owner is storage.owner:
            if leaf._recorder is recorder:
                return Tracer(recorder, result, leaf._storage)
        elif type(leaf) is np.ndarray and owner_of(leaf) is storage.owner:
            storage.is_exposed = True
    return Tracer(recorder, result, storage)


def is_refused_write(error: Exception) -> bool:
    """Whether NumPy or Cython has met a read-only array. It has no class of its own."""
    return type(error) is ValueError and "read-only" in str(error)


def perform(recorder: Recorder, function: Any, /, *args: Any, **kwargs: Any) -> Any:
    """Call an operator or a NumPy function, and record it if a parameter enters."""
    leaves = leaves_of([args, *kwargs.values()] if kwargs else args)
    unknown = next(filter(is_unknown, leaves), None)
    if recorder.is_open:
        function = composites.PREDICTABLE.get(function, function)
    if unknown is None and not (function is np.piecewise and recorder.is_open):
        result = function(*plain(args), **plain(kwargs))
        return _wrapped(recorder, result, leaves) if recorder.is_open else result
    recorder = recorder if unknown is None else unknown._recorder
    try:
        return recorder.follow(recorder, function, args, kwargs)
    except Exception as error:
        if is_refused_write(error):  # Every sample raises this, unlike other errors.
            raise
        recorder.decline(f"tracing raised {type(error).__name__}: {error}")
