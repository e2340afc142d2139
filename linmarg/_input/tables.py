"""The x of a data set: an array, or named columns from a mapping or a table."""

from collections.abc import Hashable, Mapping
from typing import Any, NoReturn, TypeAlias

import numpy as np

from .._algebra.common import Array
from .._runtime.errors import InputWarning, warn
from .alignment import require_aligned, row_labels
from .arrays import read_only, require, require_known
from .columns import Text, read_column
from .units import Unit, convert, convertible

#: A read-only array with a row for each data point, or a dict of such arrays.
X: TypeAlias = Any


class Table(dict[Hashable, Array]):
    """Columns by name. A fault in a column is raised only if the column is used."""

    def __init__(
        self, columns: Mapping[Hashable, Array], like: "Table | None" = None
    ) -> None:
        super().__init__(columns)
        self.errors: dict[Hashable, Exception] = like.errors if like is not None else {}
        self.cautions: dict[Hashable, str] = like.cautions if like is not None else {}

    def __getitem__(self, name: Hashable) -> Array:
        if caution := self.cautions.get(name):
            warn(caution, InputWarning)
            self.cautions.pop(name, None)
        return super().__getitem__(name)

    def __missing__(self, name: Hashable) -> NoReturn:
        raise self.errors.get(name, KeyError(name))

    def copy(self) -> "Table":
        return Table(dict(self.items()), self)


def column_names(x: Any) -> list[Any] | None:
    if isinstance(x, Mapping):
        return list(x)
    for attribute in "colnames", "column_names":  # astropy, pyarrow
        if hasattr(x, attribute):
            return list(getattr(x, attribute))
    if getattr(getattr(x, "dtype", None), "names", None):
        return list(x.dtype.names)
    if hasattr(x, "columns"):
        return list(x.columns)
    is_like_a_mapping = isinstance(getattr(x, "values", None), dict)  # a best fit
    return list(x.values) if is_like_a_mapping else None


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
        array, unit, caution = read_column(x, "x", like, keep_unit)
        if caution:
            warn(caution, InputWarning)
        return read_only(np.atleast_1d(array)), unit
    if isinstance(x, Mapping) and not keep_unit:  # A likelihood checks x along with y.
        require_aligned(row_labels("x", x))
    table, columns, units = Table({}), {}, {}
    for name in names:
        wanted = like.get(name) if isinstance(like, dict) else None
        is_new = isinstance(like, dict) and name not in like
        try:
            column = read_column(x[name], f"x[{name!r}]", wanted, keep_unit or is_new)
        except (TypeError, ValueError, OverflowError) as error:
            table.errors[name] = error.with_traceback(None)
            continue
        except Exception as error:  # Another library may raise anything.
            table.errors[name] = ValueError(f"x[{name!r}] cannot be read: {error!r}")
            continue
        columns[name], units[name] = column.values, column.unit
        if column.caution:
            table.cautions[name] = column.caution
    if not columns and table.errors:
        raise next(iter(table.errors.values()))
    if not columns:
        raise ValueError("x has no columns of numbers or labels")
    lengths = {name: len(array) for name, array in columns.items() if array.ndim}
    if len(set(lengths.values())) > 1:
        raise ValueError(f"the columns of x have unequal lengths: {lengths}")
    size = max(lengths.values(), default=1)
    for name, array in columns.items():
        table[name] = read_only(array if array.ndim else np.repeat(array, size))
    return table, units


def length(x: X) -> int:
    return len(next(iter(x.values())) if isinstance(x, dict) else x)


def take(x: X, rows: Array) -> X:
    if isinstance(x, Table):
        return Table({name: take(column, rows) for name, column in x.items()}, x)
    return x if rows.dtype == bool and rows.all() else read_only(x[rows])


def require_finite(x: X, kept: Any = True, name: str = "x") -> None:
    """Check an array x. A table's columns are checked when a basis picks them."""
    if not isinstance(x, dict) and x.dtype.kind in "fc":
        good = (np.isfinite(x).T | np.logical_not(kept)).T
        require(good, x, name, "must be finite. Remove that row, or mask its y.")


def pick(x: X, column: Any) -> Array:
    if not isinstance(x, dict):
        raise TypeError(
            f"the basis reads the column {column!r}, so x must be a mapping, a "
            "DataFrame or a Table, not a plain array"
        )
    if column not in x and column not in getattr(x, "errors", ()):
        require_known(
            [column],
            [repr(n) if not isinstance(n, str) else n for n in x],
            "column of x",
        )
    require_finite(x[column], name=f"x[{column!r}]")
    picked: Array = x[column]
    return picked


def numbers(x: X, owner: str) -> Array:
    """x as one column of numbers."""
    if isinstance(x, dict):
        raise TypeError(
            f"{owner} needs one column of x, which has {list(x)}. Pick it with "
            f".on({next(iter(x))!r})."
        )
    if isinstance(x, Text):
        raise ValueError(f"{owner} needs one number a row, but {x.not_numbers()}")
    if x.dtype.kind == "c":
        raise TypeError(f"{owner} needs real numbers, but its x is complex")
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
    if isinstance(x, Table):
        return Table({k: convert_x(v, unit[k], wanted[k]) for k, v in x.items()}, x)
    return read_only(convert(x, unit, wanted, "x"))
