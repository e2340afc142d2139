"""NumPy's functions of whole arrays, written with simpler ones that can be traced."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np


def clip(
    a: Any,
    a_min: Any = None,
    a_max: Any = None,
    *,
    min: Any = None,
    max: Any = None,
    out: Any = None,
) -> Any:
    low = min if a_min is None else a_min
    high = max if a_max is None else a_max
    raised = a if low is None else np.maximum(a, low)
    return np.minimum(raised, raised if high is None else high, out=out)


def rounded(a: Any, decimals: int = 0) -> Any:
    factor = 10.0 ** abs(decimals)
    found = (
        np.rint(a * factor) / factor if decimals >= 0 else np.rint(a / factor) * factor
    )
    return found.astype(np.result_type(a))


def select(condlist: Sequence[Any], choicelist: Sequence[Any], default: Any = 0) -> Any:
    for condition, choice in reversed(list(zip(condlist, choicelist, strict=True))):
        default = np.where(condition, choice, default)
    return default


def piecewise(x: Any, condlist: Any, funclist: Any, *args: Any, **kwargs: Any) -> Any:
    is_one = np.ndim(x) and not np.ndim(condlist[0])
    conditions = [c != 0 for c in ([condlist] if is_one else condlist)]
    if len(funclist) == len(conditions) + 1:
        conditions.append(~functools.reduce(np.logical_or, conditions))
    found = np.zeros_like(x)
    for condition, piece in zip(conditions, funclist, strict=True):
        found[condition] = (
            piece(x[condition], *args, **kwargs) if callable(piece) else piece
        )
    return found


def copyto(dst: Any, src: Any, casting: Any = "same_kind", where: Any = True) -> None:
    if not np.can_cast(np.result_type(src), dst.dtype, casting):
        raise TypeError(f"it casts {np.result_type(src)} to {dst.dtype}")
    dst[...] = src if where is True else np.where(where, src, dst)


def putmask(a: Any, mask: Any, values: Any) -> None:
    copyto(a, values, "safe", mask != 0)


def _count(a: Any, axis: Any, keepdims: bool) -> Any:
    return np.sum(np.ones_like(a, dtype=float), axis, keepdims=keepdims)


def mean(a: Any, axis: Any = None, *, keepdims: bool = False) -> Any:
    return np.sum(a, axis, keepdims=keepdims) / _count(a, axis, keepdims)


def var(a: Any, axis: Any = None, *, ddof: float = 0, keepdims: bool = False) -> Any:
    deviations = np.abs(a - mean(a, axis, keepdims=True))
    squares = np.sum(deviations * deviations, axis, keepdims=keepdims)
    return squares / np.maximum(_count(a, axis, keepdims) - ddof, 0)


def dot(a: Any, b: Any) -> Any:
    if not (0 < np.ndim(a) <= 2 and 0 < np.ndim(b) <= 2):
        raise TypeError("only vectors and matrices are multiplied")
    products = np.multiply(a if np.ndim(b) == 1 else np.expand_dims(a, -1), b)
    return np.add.reduce(products, -np.ndim(b), products.dtype)


def _reduction(ufunc: np.ufunc) -> Callable[..., Any]:
    def reduce(a: Any, axis: Any = None, *args: Any, **kwargs: Any) -> Any:
        array = np.stack(a) if isinstance(a, list | tuple) else a
        return ufunc.reduce(array, axis, *args, **kwargs)

    return reduce


#: By the name of the function, and of any method that takes the same arguments.
BY_NAME: dict[str, Callable[..., Any]] = {
    **{
        f.__name__: f
        for f in (clip, select, piecewise, copyto, putmask, mean, var, dot)
    },
    **dict.fromkeys(("round", "around"), rounded),
    **dict.fromkeys(("conj", "conjugate"), np.conjugate),
    **dict.fromkeys(("max", "amax"), _reduction(np.maximum)),
    **dict.fromkeys(("min", "amin"), _reduction(np.minimum)),
    "sum": _reduction(np.add),
    "prod": _reduction(np.multiply),
    "any": _reduction(np.logical_or),
    "all": _reduction(np.logical_and),
    "std": lambda *args, **kw: np.sqrt(var(*args, **kw)),
    "fill": lambda a, value: a.__setitem__(..., value),
    "extract": lambda condition, arr: arr[condition != 0],
}
#: Whatever an empty array held would differ from one trace to the next.
PREDICTABLE: dict[Any, Any] = {np.empty: np.zeros, np.empty_like: np.zeros_like}
