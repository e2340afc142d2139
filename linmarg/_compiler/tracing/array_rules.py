"""How each kind of call is recorded, once a parameter enters it.

Every rule has NumPy make the real call, on the tracers' values. It then writes the
parts of the result in terms of the parts of the arguments.
"""

import inspect
import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from ..elementary.piecewise import Piecewise
from ..graph.inner_loops import scattered
from ..graph.recorder import Recorder
from . import composites, elementwise
from .filters import is_filter, record_filter, record_product, record_resampling
from .interpolation import interp_parts
from .selections import as_mask, mask_of, unmasked, whole
from .storage import Parts, gather, numbered, owner_of
from .totals import reduce
from .tracer import (
    Attribute,
    Positions,
    Tracer,
    fresh,
    is_unknown,
    leaves_of,
    parts_of,
    perform,
    plain,
)

#: What NumPy's functions pass on for a keyword that they were not given.
_NOT_GIVEN = inspect.signature(np.sum).parameters["keepdims"].default


def follow(recorder: Recorder, function: Any, args: Any, kwargs: Any) -> Any:
    """Make a call that a parameter enters, and record it."""
    kwargs = {k: v for k, v in kwargs.items() if v is not _NOT_GIVEN}
    if function is math.log and len(args) == 2:  # Python too divides two logarithms.
        above, below = (perform(recorder, function, value) for value in args)
        return above / below
    ufunc = elementwise.operation_for(function, len(args))
    if ufunc is np.matmul or function in (np.dot, np.ndarray.dot):
        found = None if kwargs or len(args) != 2 else record_product(recorder, *args)
        return composites.dot(*args, **kwargs) if found is None else found
    if is_filter(function):
        return record_filter(recorder, function, args, kwargs)
    if ufunc is not None:
        return _call_ufunc(recorder, function, ufunc, args, **kwargs)
    name = getattr(function, "__name__", "getattr")
    owner = getattr(function, "__self__", None)
    if isinstance(owner, np.ufunc) and name == "reduce":
        return reduce(recorder, owner, *args, **kwargs)
    is_method = hasattr(function, "__objclass__")
    if is_method or function in _BUILT_IN or getattr(np, name, None) is function:
        if name in _RULES:
            return _RULES[name](recorder, function, *args, **kwargs)
        if name in composites.BY_NAME:
            return composites.BY_NAME[name](*args, **kwargs)
    if type(function) is Attribute:
        return _attribute(recorder, function, *args)
    source = recorder.adapt.source_of(function)
    if source is None:
        recorder.decline(f"it calls {name} on a parameter")
    return source(*args, **kwargs)


def _as_array(recorder: Recorder, value: Any) -> Any:
    """A list, or an array of objects, as one array."""
    if type(value) in (Tracer, float, int):
        return value
    if type(value) is np.ndarray and value.dtype == object:
        value = value.tolist()
    if type(value) is list or type(value) is tuple:
        return perform(recorder, np.array, value)
    if not isinstance(value, elementwise.OPERANDS) or (
        isinstance(value, np.ndarray) and value.__class__ is not np.ndarray
    ):
        recorder.decline(f"it combines a parameter with a {type(value).__name__}")
    return value


def _spread(recorder: Recorder, value: Any, shape: tuple[int, ...]) -> Any:
    """The parts of a value, broadcast to a shape."""
    if type(value) is Piecewise:
        return (value,)
    own = getattr(whole(value), "shape", ())
    if own == shape or max(own, default=1) == 1:
        return parts_of(value)
    places = np.broadcast_to(numbered(own), shape)
    return gather(recorder, [(parts_of(value), np.size(whole(value)))], places)


def _on_selection(function: Any, operands: Any, rows: Any, options: Any) -> Any:
    """Its results for all rows, from a call on those that are selected."""
    found = function(*plain(operands), **options)
    if type(found) is tuple:
        return tuple(scattered(result, rows) for result in found)
    return scattered(found, rows)


def _call_ufunc(
    recorder: Recorder,
    function: Any,
    ufunc: Any,
    args: Any,
    *,
    out: Any = (),
    where: Any = True,
    **options: Any,
) -> Any:
    """``function`` gives the value, and ``ufunc`` is how that is recorded."""
    if options.keys() - {"dtype", "order", "subok"} or not (out or where is True):
        recorder.decline(
            f"it calls {ufunc.__name__} with casting=, or with where= only"
        )
    operands = [_as_array(recorder, operand) for operand in args]
    mask = mask_of(operands)
    values = [whole(operand) for operand in operands]
    is_outside = elementwise.is_outside(ufunc)
    if is_outside and where is not True:
        recorder.decline(f"it calls {ufunc.__name__} with where=")
    if is_outside and mask is not None:
        found = _on_selection(function, operands, mask._value, plain(options))
    else:
        found = function(*values, **plain(options))
    results = found if type(found) is tuple else (found,)
    recorded: list[Any] = [None] * len(results)
    is_constant = not any(is_unknown(unmasked(operand)) for operand in operands)
    if mask is None or is_outside or not is_constant:
        shape = getattr(results[0], "shape", ())
        parts = [_spread(recorder, operand, shape) for operand in operands]
        recorder.selected = None if mask is None else parts_of(mask)[0]
        recorded = elementwise.record(recorder, ufunc, parts, values, results)
        recorder.selected = None
    tracers = [fresh(recorder, *pair, mask) for pair in zip(results, recorded)]  # noqa: B905
    for i, target in enumerate(out):
        if target is not None:
            perform(recorder, np.copyto, target, tracers[i], where=where)
            tracers[i] = target
    return tuple(tracers) if type(found) is tuple else tracers[0]


def _is_view(value: Any, tracer: Tracer) -> bool:
    return type(value) is np.ndarray and owner_of(value) is tracer._storage.owner


def _rearrange(
    recorder: Recorder, function: Any, data: Any, *args: Any, **kw: Any
) -> Any:
    """Record a function that only moves entries, by running it on their numbers."""
    if any(map(is_unknown, leaves_of([args, *kw.values()]))) or "out" in kw:
        recorder.decline("a parameter decides which rows it picks")
    args, kw, name = plain(args), plain(kw), function.__name__
    sources: list[tuple[Parts, int]] = []
    mask = data._mask if type(data) is Tracer and name in _IN_ORDER else None

    def number(value: Any) -> Any:
        if type(value) is list or type(value) is tuple:
            return [number(entry) for entry in value]
        if mask_of([_as_array(recorder, value)]) is not mask:
            recorder.decline("it moves rows that a mask selects")
        places = numbered(np.shape(whole(value)), sum(size for _, size in sources))
        sources.append((parts_of(value), places.size))
        return places

    result = function(whole(data), *args, **kw)
    if type(data) is Tracer and data._mask is mask and _is_view(result, data):
        return Tracer(recorder, result, data._storage, mask)
    places = number(data)
    places = np.array(places) if name in _IN_ORDER else function(places, *args, **kw)
    if name in ("ravel", "flatten", "item") and (args or kw) and places.size > 1:
        recorder.decline(f"it calls {name} with an order or an index")
    parts = gather(recorder, sources, places)
    before = np.asarray(whole(data)).dtype if name in _IN_ORDER else result.dtype
    parts = elementwise.cast(recorder, parts, before, np.asarray(result).dtype)
    return fresh(recorder, result, parts, mask)


def _attribute(recorder: Recorder, attribute: Attribute, tracer: Tracer) -> Any:
    value = attribute(tracer._value)
    if _is_view(value, tracer):
        return Tracer(recorder, value, tracer._storage, tracer._mask)
    parts = (*parts_of(tracer), 0.0)
    kept = {"real": parts[:1], "imag": parts[1:2], "T": parts[:-1]}[attribute.name]
    return fresh(recorder, value, kept, tracer._mask)


def _get(recorder: Recorder, function: Any, array: Any, key: Any) -> Any:
    mask = as_mask(array, key)
    if mask is None:
        if key is Ellipsis and array._mask is not None:
            return array
        return _rearrange(recorder, function, array, key)
    source = unmasked(array)
    parts = parts_of(source) if is_unknown(source) else None
    return fresh(recorder, np.ravel(whole(array)).copy(), parts, mask)


def _set(recorder: Recorder, function: Any, array: Any, key: Any, value: Any) -> None:
    if type(array) is not Tracer or array._recorder is not recorder:
        recorder.decline("it writes a parameter into a plain array")
    if not array._value.flags.writeable:
        raise ValueError("assignment destination is read-only")
    value, mask = _as_array(recorder, value), as_mask(array, key)
    if mask is not None:
        mask_of([fresh(recorder, mask._value, None, mask), value])
        before = np.ravel(unmasked(array))
        value = np.where(mask, np.ravel(unmasked(value)), before).reshape(
            whole(array).shape
        )
        key = ...
    elif mask_of([array, value]) is not None and not (
        key is Ellipsis and array._mask is not None
    ):
        recorder.decline("it moves rows that a mask selects")
    new, key = whole(value), plain(key)
    parts = elementwise.cast(
        recorder, parts_of(value), np.result_type(new), array.dtype
    )
    array._storage.write(recorder, array._value, key, parts, np.shape(new))
    array._value[key] = new


def _place(recorder: Recorder, function: Any, arr: Any, mask: Any, vals: Any) -> None:
    mask, vals = mask != 0, _as_array(recorder, vals)
    if mask_of([vals]) is None and np.size(vals) > 1 and is_unknown(mask):
        if not np.all(mask):
            recorder.decline("it moves rows that a mask selects")
        mask = ...
    perform(recorder, operator.setitem, arr, mask, vals)


def _where(recorder: Recorder, function: Any, condition: Any, *choices: Any) -> Any:
    if choices:
        return _call_ufunc(recorder, np.where, np.where, (condition, *choices))
    if np.ndim(condition) != 1:
        recorder.decline("a parameter decides which rows it picks")
    return Positions(condition != 0)


def _like(recorder: Recorder, function: Any, model: Any, *args: Any, **kw: Any) -> Any:
    """A function that looks only at shapes and types."""
    result = function(whole(model), *plain(args), **plain(kw))
    is_array = type(result) is np.ndarray
    return fresh(recorder, result, None, mask_of([model])) if is_array else result


def _broadcast(recorder: Recorder, function: Any, *arrays: Any, **kw: Any) -> Any:
    mask = mask_of(arrays)
    shape = np.broadcast_shapes(*(np.shape(whole(array)) for array in arrays))
    found = []
    for array in arrays:
        wide = perform(recorder, np.asarray, unmasked(array))
        if wide.shape != shape:
            wide = np.broadcast_to(wide, shape)
        found.append(Tracer(recorder, wide._value, wide._storage, mask))
    return tuple(found)


def _interp(
    recorder: Recorder, function: Any, x: Any, xp: Any, *rest: Any, **kw: Any
) -> Any:
    if (
        rest
        and is_unknown(rest[0])
        and not any(map(is_unknown, leaves_of([x, xp, rest[1:], *kw.values()])))
    ):
        return record_resampling(recorder, plain(x), plain(xp), *rest, **kw)
    if (
        any(map(is_unknown, leaves_of([rest, *kw.values()])))
        or mask_of([xp]) is not None
    ):
        recorder.decline("it interpolates values that have a parameter")
    x, xp = _as_array(recorder, x), _as_array(recorder, xp)
    value = function(whole(x), plain(xp), *plain(rest), **kw)
    (at,), (grid,) = parts_of(x), parts_of(xp)
    parts = interp_parts(recorder, at, grid, *plain(rest), **plain(kw))
    return fresh(recorder, value, parts, mask_of([x]))


#: Functions and methods that keep the entries in order, and may change their type.
_IN_ORDER = {
    *("array", "asarray", "asanyarray", "ascontiguousarray", "astype", "copy"),
    *("ravel", "flatten", "item", "float", "float64", "complex"),
}
#: Those that only move entries.
_MOVING = {
    *("reshape", "squeeze", "transpose", "swapaxes", "moveaxis", "expand_dims", "take"),
    *("broadcast_to", "repeat", "tile", "roll", "flip", "concatenate"),
    *("stack", "vstack", "hstack", "column_stack"),
}
_BUILT_IN = {float, complex, operator.getitem, operator.setitem}
#: How NumPy's functions and methods are recorded, by name. Any other function that is
#: written in Python is traced through its source.
_RULES: dict[str, Callable[..., Any]] = {
    **dict.fromkeys(_IN_ORDER | _MOVING, _rearrange),
    **dict.fromkeys(("zeros_like", "ones_like", "result_type", "iscomplexobj"), _like),
    "getitem": _get,
    "setitem": _set,
    "place": _place,
    "where": _where,
    "nonzero": _where,
    "broadcast_arrays": _broadcast,
    "interp": _interp,
}
