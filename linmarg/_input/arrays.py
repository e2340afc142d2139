"""Checks and copies of users' arrays, names and counts."""

import difflib
from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from typing import Any, TypeAlias, cast

import numpy as np

from .._algebra.common import Array, Numbers
from .._algebra.covariance import NotPositiveError, Root, factor_dense
from .._compiler.tracing.tracer import Tracer, assume
from .._runtime.errors import ParameterError
from .containers import is_gap
from .messages import listing
from .units import Unit, convert, split_unit

Seed: TypeAlias = (
    int | Sequence[int] | np.random.SeedSequence | np.random.Generator | None
)


def read_only(array: Array) -> Array:
    array.flags.writeable = False
    return array


def is_missing(cell: object) -> bool:
    """Whether one cell of an array of objects stands for no value."""
    is_nan = isinstance(cell, float | np.floating) and bool(np.isnan(cell))
    return cell is None or is_nan or is_gap(cell)


def _complaint(raw: Array, name: str) -> str:
    """Name the first cell that is not a real number."""
    if raw.dtype.kind in "SUTO" and raw.size:
        cells = list(np.ndenumerate(raw.astype(object)))
        where, cell = next(
            (item for item in cells if not _is_number(item[1])), cells[0]
        )
        index = f"[{', '.join(map(str, where))}]" if where else ""
        return f"{name}{index} is {cell!r}"
    return f"it holds {raw.dtype}"


def _is_number(cell: Any) -> bool:
    try:
        float(np.nan if cell is None else cell)
    except (TypeError, ValueError):
        return False
    return True


def read_masked(value: object, name: str, unit: Unit = None) -> tuple[Array, Array]:
    """A copy as doubles in the given unit, and where it is masked (and NaN)."""
    plain = convert(*split_unit(value), unit, name)
    mask = None
    if np.ma.isMaskedArray(plain):
        plain, mask = plain.data, np.ma.getmaskarray(plain).copy()
    try:
        raw = np.asarray(plain)
    except ValueError as error:
        raise TypeError(f"{name} must be an array of real numbers: {error}") from None
    if raw.dtype == object and mask is not None:
        raw = np.where(mask, np.nan, raw)
    is_real = raw.dtype.kind in "biuf" or (
        raw.dtype == object and value is not None and all(map(_is_number, raw.flat))
    )
    if not is_real:
        raise TypeError(
            f"{name} must be an array of real numbers, but {_complaint(raw, name)}"
        )
    array = np.array(raw, dtype=float, order="K")
    if mask is None:
        return array, np.broadcast_to(False, array.shape)
    array[mask] = np.nan
    return array, mask


def read_complex(value: Any, name: str, unit: Unit = None) -> tuple[Array, Array]:
    """`read_masked`, which also takes complex numbers, and keeps them so."""
    plain = convert(*split_unit(value), unit, name)
    if isinstance(plain, list) or not np.iscomplexobj(plain):
        return read_masked(plain, name)
    real, mask = read_masked(np.real(plain), name)
    array = real.astype(complex)
    array.imag = read_masked(np.imag(plain), name)[0]
    return array, mask


def stack_parts(values: Numbers, size: int, axis: int = -1) -> Array:
    """The real parts of ``size`` rows along an axis, and then the imaginary parts."""
    shape = list(np.shape(values) or (1,))
    shape[axis] = size
    rows = np.broadcast_to(values, shape)
    return np.concatenate([rows.real, rows.imag], axis)


def join_parts(rows: Array) -> Array:
    """The complex values that `stack_parts` took apart along the last axis."""
    real, imag = np.split(rows, 2, axis=-1)
    joined = real.astype(complex)
    joined.imag = imag
    return joined


def as_array(value: object, name: str, unit: Unit = None) -> Array:
    """A copy as doubles, all finite."""
    if isinstance(value, Tracer):
        assume(np.isfinite(value))
        return cast(Array, value.astype(float))
    array = read_masked(value, name, unit)[0]
    require(np.isfinite(array), array, name, "must be finite")
    return array


def as_number(value: object, name: str, unit: Unit = None) -> float:
    array = as_array(value, name, unit)
    if array.ndim:
        raise ValueError(f"{name} must be one number, but has shape {array.shape}")
    return float(array)


def holds(condition: Numbers) -> bool:
    """Whether a condition is true throughout.

    In a trace that is not known yet. There the compiled code is made to leave any
    sample that fails it to NumPy, which then raises the error.
    """
    assume(condition)
    return isinstance(condition, Tracer) or bool(np.all(condition))


def require(good: Numbers, array: Numbers | str, name: str, demand: str) -> None:
    """Name the first entry of the array that is not good."""
    if not holds(good):
        where = np.unravel_index(np.argmin(good), np.shape(good))
        index = f"[{', '.join(map(str, where))}]" if where else ""
        value = np.broadcast_to(array, np.shape(good))[where]
        raise ValueError(f"{name}{index} is {value}, but {name} {demand}")


def as_seconds(max_time: object) -> float | None:
    seconds = None if max_time is None else as_number(max_time, "max_time", "s")
    if seconds is not None and seconds <= 0:
        raise ValueError(f"max_time must be positive, not {seconds}")
    return seconds


def as_names(names: str | Iterable[str], what: str = "names") -> tuple[str, ...]:
    names = (names,) if isinstance(names, str) else tuple(names)
    for name in names:
        if not isinstance(name, str) or not name:
            raise TypeError(f"{what} must be non-empty strings, not {name!r}")
    repeated = [name for name, count in Counter(names).items() if count > 1]
    if repeated:
        raise ValueError(
            f"duplicate {what}: {listing(repeated)}. Give each its own name, with "
            "names= or .rename()."
        )
    return tuple(map(str, names))


def unique(names: Iterable[str]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(names))


def require_known(names: Iterable[str], known: Collection[str], what: str) -> None:
    for name in names:
        if name not in known:
            close = difflib.get_close_matches(str(name), list(known), 1, 0.5)
            close += [other for other in known if other.lower() == str(name).lower()]
            hint = f" Did you mean {close[-1]!r}?" if close else ""
            raise ParameterError(
                f"unknown {what} {name!r}.{hint} The choices are: {listing(known)}."
            )


def as_symmetric(matrix: Array, name: str, size: int | None = None) -> Array:
    if matrix.ndim != 2 or matrix.shape != (size or len(matrix),) * 2:
        wanted = "square" if size is None else f"of shape {(size, size)}"
        raise ValueError(f"{name} must be {wanted}, but has shape {matrix.shape}")
    require(np.isfinite(matrix), matrix, name, "must be finite")
    scale = np.sqrt(np.abs(np.diag(matrix)))
    bad = np.abs(matrix - matrix.T) > 1e-8 * np.outer(scale, scale)
    if bad.any():
        i, j = np.argwhere(bad)[0]
        raise ValueError(
            f"{name} is not symmetric: [{i}, {j}] is {matrix[i, j]} and [{j}, {i}] is "
            f"{matrix[j, i]}. If that is only rounding, pass (V + V.T) / 2."
        )
    return np.asarray(0.5 * matrix + 0.5 * matrix.T)


def not_positive(name: str) -> ValueError:
    return ValueError(
        f"{name} has a negative eigenvalue, but must be positive semi-definite"
    )


def as_factor(matrix: Array, name: str, size: int | None = None) -> Root:
    try:
        return factor_dense(as_symmetric(matrix, name, size))
    except NotPositiveError:
        raise not_positive(name) from None
