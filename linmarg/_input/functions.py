"""Settings that are a number, a parameter's name or a user's function.

Parameter values travel as a dict: of floats for one sample, or of arrays of shape
(B, 1) for a batch.
"""

import copy
import math
import pickle
from collections.abc import Callable, Mapping
from typing import Any, TypeAlias, TypeVar, cast

import numpy as np

from .._algebra.common import Array, Numbers
from .._compiler.tracing.branches import is_close, spread_rows, telling_rows
from .._compiler.tracing.tracer import Tracer, is_refused_write, recorder_of
from .._runtime.errors import ParameterError, VectorizationWarning, warn
from .._runtime.memory import require_room
from .._runtime.pickling import dumps
from .alignment import require_values_aligned
from .arrays import as_array, holds, read_complex, read_masked, read_only, require_known
from .messages import describe, listing
from .signatures import arguments_of
from .units import Unit

Values: TypeAlias = dict[str, Any]
Held = TypeVar("Held")

#: A batch and a single call may differ by this share of a column's largest value.
_AGREEMENT = 1e-11
#: The first check of a function takes this many rows, which finds most faults that
#: touch a twentieth of the samples.
FIRST_CHECKS = 32


def signature_parameters(
    function: Callable[..., object], skip: int = 0
) -> tuple[str, ...]:
    """The arguments that have no default, after the first ``skip``."""
    try:
        arguments = arguments_of(function)
    except ValueError:
        raise TypeError(f"{function!r} has no signature: wrap it in a lambda") from None
    if len(arguments) < skip:
        raise TypeError(f"{function!r} must take x as its first argument")
    return tuple(
        argument.name
        for argument in arguments[skip:]
        if argument.default is argument.empty
        and argument.kind not in (argument.VAR_KEYWORD, argument.VAR_POSITIONAL)
    )


def snapshot(held: Held) -> Held:
    """A shallow copy of a user's object that has its own copies of any arrays."""
    original, held = held, copy.copy(held)
    vars(held).update(vars(original))
    slots = [name for c in type(held).__mro__ for name in vars(c).get("__slots__", ())]
    for name in [*vars(held), *slots]:
        value = getattr(held, name, None)
        if isinstance(value, np.ndarray):
            object.__setattr__(held, name, value.copy())
    return held


def read_values(
    given: Mapping[str, object], names: tuple[str, ...], units: dict[str, Unit]
) -> tuple[Values, tuple[int, ...]]:
    """A user's parameter values, and the shape to which they broadcast."""
    require_known(given, names, "nonlinear parameter")
    if missing := [name for name in names if name not in given]:
        raise ParameterError(f"missing a value for the parameter {listing(missing)}")
    arrays: Values = {name: given[name] for name in names}
    require_values_aligned(arrays)
    for name, value in arrays.items():
        ready = type(value) is np.ndarray and value.dtype == float
        if not (ready and np.isfinite(value).all()):  # Large batches are not copied.
            arrays[name] = as_array(value, name, units.get(name))
    try:
        shape = np.broadcast_shapes(*(array.shape for array in arrays.values()))
    except ValueError:
        shapes = {name: array.shape for name, array in arrays.items()}
        raise ValueError(f"the parameters do not broadcast: {shapes}") from None
    if not shape:
        return {name: array[()] for name, array in arrays.items()}, ()
    require_room(math.prod(shape) * len(names), f"a batch of shape {shape}")
    spread = {name: np.broadcast_to(array, shape) for name, array in arrays.items()}
    return {name: array.reshape(-1, 1) for name, array in spread.items()}, shape


def batch_size(values: Values) -> int | None:
    return next((len(v) for v in values.values() if isinstance(v, np.ndarray)), None)


def is_traced(values: Values) -> bool:
    """Whether the compiler is calling, with tracers in place of the values."""
    return any(isinstance(value, Tracer) for value in values.values())


def as_traced(function: Any, x: Any, values: Values) -> tuple[Any, Any]:
    """A user's function and its x, as the call with those values is to have them."""
    tracer = next((v for v in values.values() if type(v) is Tracer), None)
    x = x.copy() if isinstance(x, dict) else x
    if tracer is None or not recorder_of(tracer).adapts_users_code:
        return function, x
    adapt = recorder_of(tracer).adapt
    if not isinstance(x, dict):
        return adapt(function), adapt(x)
    x.update({name: adapt(column) for name, column in x.items()})
    return adapt(function), x


def call_on_rows(function: Any, x: Any, values: Values) -> Any:
    """Call a user's function of x. One that writes to x is called again with a copy."""
    try:
        adapted, rows = as_traced(function, x, values)
        return adapted(rows, **values)
    except ValueError as error:
        if not is_refused_write(error):
            raise
    own = x.copy()
    if isinstance(x, dict):
        own.update({name: copy.copy(column) for name, column in x.items()})
    adapted, rows = as_traced(function, own, values)
    return adapted(rows, **values)


def is_linmargs(function: object) -> bool:
    """Whether a function is part of this library, and so has no state to change."""
    return str(getattr(function, "__module__", "")).startswith("linmarg.")


def take_samples(values: Values, rows: Array | slice) -> Values:
    return {name: value[rows] for name, value in values.items()}


def sample_of(values: Values, row: int) -> Values:
    return {
        name: value[row, 0] if isinstance(value, np.ndarray) else value
        for name, value in values.items()
    }


def as_result(
    result: object,
    shape: tuple[int, ...],
    what: str,
    values: Values,
    *,
    real: bool = False,
) -> Array:
    """What a user's function returned, checked to broadcast to ``shape``."""
    if type(result) is np.ndarray and result.shape == shape and result.dtype == float:
        return result
    if isinstance(result, Tracer):
        column = result if hasattr(result, "dtype") else np.copy(result)
        kind = complex if column.dtype.kind == "c" and not real else float
        return cast(Array, column if column.dtype == kind else column.astype(kind))
    if type(result) is not np.ndarray or result.dtype != float:
        read = read_masked if real else read_complex
        result = read(result, f"the result of {what}")[0]
    found = result.shape
    if len(found) > len(shape) or any(
        a not in (1, b) for a, b in zip(found[::-1], shape[::-1], strict=False)
    ):
        where = describe(values) if len(shape) == 1 else " for a batch"
        raise ValueError(
            f"{what} returned shape {found}{where}, but must return {shape}"
        )
    return np.asarray(result)


class Guard:
    """Calls a user's function on a batch only while that agrees with scalar calls.

    The first batch is checked at many rows and at the extremes of each parameter. Each
    later one is checked at a new row and at the extremes of one parameter, in turn.
    """

    def __init__(self, what: str, vectorized: bool = True) -> None:
        self.what = what
        self.vectorized = self._may_trace = vectorized
        self._batches = 0

    def __call__(
        self, function: Callable[[Values], list[Array]], values: Values, size: int
    ) -> list[Array]:
        """``function`` gives arrays that broadcast to (size,), or to (B, size)."""
        count = batch_size(values)
        if count is None:
            if not self._may_trace and is_traced(values):
                recorder_of(next(iter(values.values()))).decline(
                    "it sets vectorized = False"
                )
            return function(values)
        reason = None
        if self.vectorized and count > 2:
            try:
                batch = function({k: read_only(v.view()) for k, v in values.items()})
            except Exception as error:
                reason = f"a batch raised {type(error).__name__}: {error}"
            else:
                reason = self._compare(function, values, batch, count)
                if reason is None:
                    return batch
        looped = np.empty((0, count, size))
        for row in range(count):
            parts = function(sample_of(values, row))
            if row == 0:
                looped = np.empty((len(parts), count, size))
            for i, part in enumerate(parts):
                if part.dtype.kind == "c":
                    looped = looped.astype(complex, copy=False)
                looped[i, row] = part
        if reason is not None and self.vectorized:
            self.vectorized = False
            warn(
                f"{self.what} does not broadcast over a batch of parameters "
                f"({reason}). Wherever it is not compiled, as in small batches and "
                "plots, it is called once for each sample, which is slower. "
                "Use np.where in place of `if`, and axis=-1, keepdims=True in "
                "reductions, or set `vectorized = False` on it.",
                VectorizationWarning,
            )
        return list(looped)

    def _compare(
        self,
        function: Callable[[Values], list[Array]],
        values: Values,
        batch: list[Array],
        count: int,
    ) -> str | None:
        if self._batches:
            array = list(values.values())[self._batches % len(values)]
            rows = spread_rows(count, 1, self._batches)
            rows += int(array.argmin()), int(array.argmax())
        else:
            size = max(column.shape[-1] if column.ndim else 1 for column in batch)
            rows = telling_rows(values, min(FIRST_CHECKS, 1 + count // 8), size)
        self._batches += 1
        for row in rows:
            sample = sample_of(values, row)
            for one, many in zip(function(sample), batch, strict=True):
                got = many[row % len(many)] if many.ndim == 2 else many
                if not is_close(got, one, _AGREEMENT):
                    return f"a batch and a single call differ{describe(sample)}"
        return None


class Function:
    """A user's function of named parameters, after ``leading`` other arguments."""

    def __init__(self, function: Callable[..., object], what: str, leading: int = 0):
        self.function = function
        self.parameters = signature_parameters(function, leading)
        #: What to call it in a message.
        self.what = what
        self._guard = Guard(what, getattr(function, "vectorized", True))

    def raw(self, values: Values) -> Any:
        return self.function(**{name: values[name] for name in self.parameters})

    def __call__(self, values: Values, size: int, x: object = None) -> Array:
        """Only a function of x, which is a curve, may be complex."""

        def call(arguments: Values) -> list[Array]:
            count = batch_size(arguments)
            shape = (size,) if count is None else (count, size)
            if x is None:
                found = as_traced(self.function, x, arguments)[0](**arguments)
            else:
                found = call_on_rows(self.function, x, arguments)
            return [as_result(found, shape, self.what, arguments, real=x is None)]

        with np.errstate(all="ignore"):
            arguments = {name: values[name] for name in self.parameters}
            return self._guard(call, arguments, size)[0]

    def __repr__(self) -> str:
        name = getattr(self.function, "__name__", "<lambda>").strip("<>")
        return f"<{name}({', '.join(self.parameters)})>"

    def __getstate__(self) -> bytes:
        return dumps(vars(self))  # Process pools must be able to send lambdas.

    def __setstate__(self, state: bytes) -> None:
        vars(self).update(pickle.loads(state))


Setting: TypeAlias = float | str | Function


def as_setting(value: object, name: str, unit: Unit = None) -> Setting:
    """A setting that is one number a sample."""
    if isinstance(value, str | Function):
        return value
    if callable(value):
        return Function(value, f"the function for {name}")
    array = read_masked(value, name, unit)[0]
    if array.ndim:
        raise ValueError(
            f"{name} must be a number, a parameter's name or a function, but has "
            f"shape {array.shape}"
        )
    return float(array)


def parameters_of(*settings: object) -> tuple[str, ...]:
    names: dict[str, None] = {}
    for setting in settings:
        if isinstance(setting, Function):
            names.update(dict.fromkeys(setting.parameters))
        elif isinstance(setting, str):
            names[setting] = None
    return tuple(names)


def value_of(setting: Setting, values: Values, size: int = 1) -> Numbers:
    """A number, or an array that broadcasts to (size,) or (B, size)."""
    if isinstance(setting, Function):
        return setting(values, size)
    value: Numbers = values[setting] if isinstance(setting, str) else setting
    return value


def require_at(
    good: Numbers, value: Numbers, name: str, demand: str, values: Values
) -> None:
    """Name the first sample at which a value is not good."""
    if not holds(good):
        where = np.unravel_index(np.argmin(good), np.shape(good))
        sample = sample_of(values, int(where[0]) if len(where) == 2 else 0)
        bad = np.broadcast_to(value, np.shape(good))[where]
        raise ValueError(f"{name} is {bad}{describe(sample)}, but must be {demand}")
