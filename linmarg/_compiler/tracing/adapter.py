"""Private copies of a user's functions, in which more calls reach the tracers.

NumPy offers most calls to a tracer, but ``math.exp``, ``float``, ``type``,
``np.asarray`` and ``np.zeros`` do not ask. So a traced function runs as a copy, with
the same code and globals of its own. There those names are proxies that do ask, and the
functions that it calls are copies in turn. No module or object is changed, so other
threads see nothing of this, and what the copy stores is dropped with it.
"""

import builtins
import enum
import functools
import operator
import sys
from types import BuiltinFunctionType, CellType, FunctionType, MethodType, ModuleType
from typing import Any, cast

import numpy as np

from ..graph.recorder import Recorder
from .filters import SparseOperand, is_filter
from .proxy import CallableProxy, Proxy
from .reads import Reads
from .storage import Storage, owner_of
from .tracer import Tracer, assume, is_unknown, perform

#: A proxy could not stand for an object that has any of these.
_PROTOCOLS = frozenset(
    f"__{name}__"
    for name in "len iter next array add mul float bool lt enter".split()  # noqa: SIM905
)
_UNCHANGED = {int, float, str, bool, type(None), np.float64, np.ufunc, Tracer}
_REDUCTIONS: dict[Any, Any] = {
    sum: np.sum,
    max: np.max,
    min: np.min,
    any: np.any,
    all: np.all,
}
_CACHED = type(functools.cache(len))


def _reduce(built_in: Any, *args: Any, **kwargs: Any) -> Any:
    """Python's own sum and its kin would take a column one row at a time."""
    if len(args) != 1 or kwargs or not is_unknown(args[0]) or np.ndim(args[0]) != 1:
        return built_in(*args, **kwargs)
    total = _REDUCTIONS[built_in](args[0])
    assume(~np.isnan(total))  # Python's max and min pass over a NaN.
    return bool(total) if built_in in (any, all) else total


def _is_left_alone(module: str) -> bool:
    """Python's own library and the compiler never hand a tracer to a user's code."""
    package = module.partition(".")[0]
    return package in sys.stdlib_module_names or module.startswith("linmarg._")


@functools.lru_cache(1024)
def _can_stand_for(kind: type) -> bool:
    """Whether a proxy can stand for the class, and for its instances."""
    is_plain = all(_PROTOCOLS.isdisjoint(vars(base)) for base in kind.__mro__[:-1])
    is_special = issubclass(kind, BaseException | enum.Enum | type)
    return is_plain and not is_special and not _is_left_alone(kind.__module__)


class _Globals(dict[str, Any]):
    def __init__(self, real: dict[str, Any], adapt: "Adapter") -> None:
        self._real, self._adapt = real, adapt
        # Python reads these without asking for missing keys.
        names = "__name__", "__package__", "__spec__"
        super().__init__({name: real[name] for name in names if name in real})
        self["__builtins__"] = vars(builtins) | {
            "__import__": lambda *args: adapt(__import__(*args))
        }

    def __missing__(self, name: str) -> Any:
        if name in self._real:
            found = self._adapt.reads.take(operator.getitem, self._real, name)
        else:
            found = self["__builtins__"][name]
        return self.setdefault(name, self._adapt(found))


class Adapter:
    """Gives what a copy sees in place of each value, and always the same for it."""

    def __init__(self, recorder: Recorder, reads: Reads) -> None:
        self._recorder, self.reads = recorder, reads
        #: By id, each original, which keeps that id in use, and its replacement.
        self._made: dict[object, tuple[Any, Any]] = {}

    def _keep(self, value: Any, made: Any, role: str = "") -> Any:
        return self._made.setdefault((id(value), role), (value, made))[1]

    def __call__(self, value: Any) -> Any:
        kind = type(value)
        if kind in _UNCHANGED or issubclass(kind, Proxy) or not self._recorder.is_open:
            return value
        if found := self._made.get((id(value), "")):
            return found[1]
        return self._keep(value, self._make(value, kind))

    def _make(self, value: Any, kind: type) -> Any:
        if kind is np.ndarray and value.dtype.kind in "biufc":
            self.reads.note_contents(value)
            storage = self._keep(owner_of(value), Storage(owner_of(value)), "memory")
            return Tracer(self._recorder, value, storage)
        if kind is tuple:
            return tuple(map(self, value))
        if kind is list or kind is dict:
            self.reads.note_contents(value)
            made = self._keep(value, value.copy())
            for key, entry in value.items() if kind is dict else enumerate(value):
                made[key] = self(entry)
            return made
        if kind is MethodType:
            return self._method(value)
        if kind is functools.partial:
            return kind(self(value.func), *self(value.args), **self(value.keywords))
        if kind is ModuleType:
            is_plain = _is_left_alone(value.__name__) and value.__name__ != "math"
            return value if is_plain else Proxy(value, self, None)
        if kind is BuiltinFunctionType and value in _REDUCTIONS:
            return functools.partial(_reduce, value)
        if value is type:
            return CallableProxy(type, self, lambda value: self(value.__class__))
        if value is float or value is complex or value is np.float64:
            return self._performed(value, dtype=np.dtype(value))
        return self._object(value)

    def _performed(self, function: Any, **attributes: Any) -> Proxy:
        def call(*args: Any, **kwargs: Any) -> Any:
            result = perform(self._recorder, function, *args, **kwargs)
            return result if type(function) is not _CACHED else self(result)

        return CallableProxy(function, self, call, **attributes)

    def _method(self, method: MethodType) -> Any:
        """Its object gets a proxy even with operators, which methods seldom use."""
        function = self.source_of(method.__func__, but_numpy=True)
        owner = self(method.__self__)
        is_real = owner is method.__self__ and not issubclass(type(owner), Proxy)
        if function and is_real and not isinstance(owner, type | np.ndarray):
            owner = self._keep(owner, Proxy(owner, self, None), "self")
        return MethodType(function, owner) if function else method

    def _object(self, value: Any) -> Any:
        kind: Any = type(value)
        module = str(getattr(value, "__module__", ""))
        is_numpys = module.partition(".")[0] == "numpy"
        is_class = isinstance(value, type)
        is_function = callable(value) and hasattr(value, "__name__") and not is_class
        if str(kind.__module__).startswith("scipy.sparse") and hasattr(value, "tocsr"):
            self.reads.note_contents(getattr(value, "data", []))
            return SparseOperand(self._recorder, value)
        is_offered = is_numpys or module == "math" or (is_function and is_filter(value))
        if kind is _CACHED or (is_function and is_offered):
            return self._performed(value)
        if kind is FunctionType:
            return self.source_of(value, but_numpy=True) or value
        if is_numpys or not _can_stand_for(cast(Any, value if is_class else kind)):
            return value
        if not callable(value):
            return Proxy(value, self, None)

        def call(*args: Any, **kwargs: Any) -> Any:
            return self((value if is_class else self(value.__call__))(*args, **kwargs))

        return CallableProxy(value, self, call)

    def source_of(self, function: Any, *, but_numpy: bool = False) -> Any:
        """The copy of a function that is written in Python, and otherwise None."""
        if type(function) is not FunctionType:
            function = None if but_numpy else getattr(function, "__wrapped__", None)
        if type(function) is not FunctionType:
            return None
        real = function.__globals__
        module = str(real.get("__name__"))
        if _is_left_alone(module) or (but_numpy and module.startswith("numpy.")):
            return None
        if found := self._made.get((id(function), "copy")):
            return found[1]
        closure = function.__closure__ or ()
        cells = tuple(self._keep(cell, CellType(), "cell") for cell in closure)
        scope = self._made.get((id(real), "globals"), (real, None))[1]
        scope = scope or self._keep(real, _Globals(real, self), "globals")
        copy = FunctionType(function.__code__, scope, function.__name__, None, cells)
        self._keep(function, copy, "copy")
        for cell, own in zip(closure, cells, strict=True):
            if own == CellType() and cell != CellType():  # Only the copy's is empty.
                held = self.reads.take(getattr, cell, "cell_contents")
                # super() needs its class as it is.
                own.cell_contents = held if isinstance(held, type) else self(held)
        copy.__defaults__ = self(function.__defaults__)
        copy.__kwdefaults__ = self(function.__kwdefaults__)
        copy.__dict__ = self(function.__dict__)
        return copy
