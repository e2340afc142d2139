"""The x of a data set: an array, or named columns from a mapping or a table."""

from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np

from .._algebra.common import Array
from .arrays import read_masked, read_only, require, require_known
from .units import Unit, convert, convertible, split_unit

#: A read-only array with a row for each data point, or a dict of such arrays.
X: TypeAlias = Any


def column_names(x: Any) -> list[Any] | None:
    if isinstance(x, Mapping):
        return list(x)
    if hasattr(x, "colnames"):
        return list(x.colnames)
    if getattr(getattr(x, "dtype", None), "names", None):
        return list(x.dtype.names)
    return list(x.columns) if hasattr(x, "columns") else None


def _read_column(
    value: Any, name: str, wanted: Unit, keep_unit: bool
) -> tuple[Array, Unit]:
    """Numbers as doubles, and anything else as text with "" where it is missing."""
    numbers, unit = split_unit(value)
    raw = np.asarray(numbers)
    if unit is None and raw.dtype.kind in "iu" and not np.ma.is_masked(numbers):
        if np.abs(raw).max(initial=0) > 2**53:  # Identifiers that doubles would merge.
            return np.array(raw, raw.dtype.newbyteorder("=")), None
    elif raw.dtype.kind in "SU" or (
        raw.dtype.kind == "O" and any(isinstance(v, str | bytes) for v in raw.flat)
    ):
        missing = value.isna() if hasattr(value, "isna") else np.ma.getmaskarray(value)
        text = [v.decode() if isinstance(v, bytes) else str(v) for v in raw.flat]
        labels = np.char.strip(np.array(text, str)).reshape(raw.shape)
        return np.where(missing, "", labels), None
    wanted = unit if keep_unit else wanted
    return read_masked(value, name, wanted)[0], wanted


def read_x(x: Any, like: Unit = None, *, keep_unit: bool = True) -> tuple[X, Unit]:
    """A copy of x and its unit, or a dict of each.

    With ``keep_unit=False`` it is converted to the unit, or dict of units, ``like``.
    """
    names = column_names(x)
    if names is None:
        if isinstance(like, dict):
            raise TypeError(
                f"x must be a table or a mapping, with columns {list(like)}"
            )
        array, unit = _read_column(x, "x", like, keep_unit)
        return read_only(np.atleast_1d(array)), unit
    columns, units = {}, {}
    for name in names:
        wanted = like.get(name) if isinstance(like, dict) else None
        unused = isinstance(like, dict) and name not in like
        try:
            array, units[name] = _read_column(
                x[name], f"x[{name!r}]", wanted, keep_unit or unused
            )
        except TypeError:
            if isinstance(x, Mapping) or not (keep_unit or unused):
                raise
            continue  # A table may hold other objects. A basis cannot ask for them.
        columns[name] = array
    if not columns:
        raise ValueError("x has no columns of numbers or labels")
    lengths = {name: len(array) for name, array in columns.items() if array.ndim}
    if len(set(lengths.values())) > 1:
        raise ValueError(f"the columns of x have unequal lengths: {lengths}")
    size = max(lengths.values(), default=1)
    return {
        name: read_only(array if array.ndim else np.full(size, array))
        for name, array in columns.items()
    }, units


def length(x: X) -> int:
    return len(next(iter(x.values())) if isinstance(x, dict) else x)


def take(x: X, rows: Array) -> X:
    if isinstance(x, dict):
        return {name: take(column, rows) for name, column in x.items()}
    return x if rows.dtype == bool and rows.all() else read_only(x[rows])


def require_finite(x: X, kept: Any = True, name: str = "x") -> None:
    """Check an array x. A table's columns are checked when a basis picks them."""
    if not isinstance(x, dict) and x.dtype.kind == "f":
        good = (np.isfinite(x).T | np.logical_not(kept)).T
        require(good, x, name, "must be finite. Remove that row, or mask its y.")


def pick(x: X, column: Any) -> Array:
    if not isinstance(x, dict):
        raise TypeError(
            f"the basis reads the column {column!r}, so x must be a mapping, a "
            "DataFrame or a Table, not a plain array"
        )
    require_known([column], list(map(str, x)) if column not in x else x, "column of x")
    require_finite(x[column], name=f"x[{column!r}]")
    return np.asarray(x[column])


def numbers(x: X, owner: str) -> Array:
    """x as one column of numbers."""
    if isinstance(x, dict):
        raise TypeError(
            f"{owner} needs one column of x, which has {list(x)}. Pick it with "
            f".on({next(iter(x))!r})."
        )
    if x.ndim != 1 or x.dtype.kind not in "fiu":
        raise ValueError(
            f"{owner} needs an x of one number a row, not {x.dtype} of shape {x.shape}"
        )
    return np.asarray(x, float)


def common_unit(units: list[Unit], unit: Unit) -> Unit:
    """The first of the units, column by column, to which ``unit`` converts."""
    if isinstance(unit, dict):
        tables = [other for other in units if isinstance(other, dict)]
        return {
            name: common_unit([table.get(name) for table in tables], column_unit)
            for name, column_unit in unit.items()
        }
    plain = [other for other in units if not isinstance(other, dict)]
    return next((other for other in plain if convertible(unit, other)), unit)


def convert_x(x: X, unit: Unit, wanted: Unit) -> X:
    if isinstance(x, dict):
        return {name: convert_x(x[name], unit[name], wanted[name]) for name in x}
    return read_only(convert(x, unit, wanted, "x"))
