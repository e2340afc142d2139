"""What another library's container holds, with its mask and its unit still on it.

No such library is imported. Its objects are known by their types.
"""

import sys
from typing import Any

import numpy as np

from .._algebra.common import Array
from .._compiler.tracing.tracer import Tracer

#: Doubles hold every whole number up to this. Beyond it they would merge identifiers.
EXACT_INTEGERS = 2**53


def is_instance(value: object, module: str, name: str) -> bool:
    """`isinstance`, for a class whose module may never have been imported."""
    kind = getattr(sys.modules.get(module), name, None)
    return kind is not None and isinstance(value, kind)


def is_gap(cell: object) -> bool:
    """Whether one cell says that it is masked. NaN and None are bad numbers instead."""
    return cell is np.ma.masked or type(cell).__name__ in ("NAType", "NaTType")


def with_mask(values: Array, mask: Array) -> Array:
    """The values, with these entries masked too. Nothing is copied."""
    return np.ma.array(values, mask=mask) if np.any(mask) else values


def _library(value: object) -> set[str]:
    """The packages that define its class and the classes that this derives from."""
    return {kind.__module__.partition(".")[0] for kind in type(value).__mro__}


def columns_of(value: Any) -> list[Any] | None:
    """The columns of a data frame that cannot become one array without a loss."""
    if is_instance(value, "pandas", "DataFrame") and not _is_plain_frame(value):
        return [column for _, column in value.items()]
    if is_instance(value, "polars", "DataFrame"):
        return list(value.get_columns())
    if is_instance(value, "pyarrow", "Table"):
        return list(value.columns)
    return None


def _is_plain_frame(frame: Any) -> bool:
    return all(
        isinstance(kind, np.dtype) and kind.kind not in "Mm" for kind in frame.dtypes
    )


def _from_pandas(column: Any) -> Array:
    """pandas.NA is a mask. NaN in an ordinary column is a bad number."""
    kind = getattr(column, "dtype", None)
    if kind is None or isinstance(kind, np.dtype):
        return np.asarray(column)
    if kind.kind in "Mm":
        # Nanoseconds reach back only to 1678, so the column keeps its own resolution.
        resolution = getattr(getattr(kind, "pyarrow_dtype", kind), "unit", "us")
        return np.asarray(column.to_numpy(dtype=f"{kind.kind}8[{resolution}]"))
    mask = np.asarray(column.isna())
    if kind.kind in "biuf" and hasattr(kind, "numpy_dtype"):
        filler = kind.numpy_dtype.type(0)
        return with_mask(column.to_numpy(kind.numpy_dtype, na_value=filler), mask)
    return with_mask(np.asarray(column.astype(object)), mask)


def _from_arrow(column: Any) -> Array:
    """A column of polars or Arrow, whose nulls are a mask."""
    values = np.asarray(column)
    kind = str(getattr(column, "dtype", None) or column.type).lower()
    if values.dtype.kind == "f" and kind.startswith(("int", "uint")):
        values = np.asarray(column.fill_null(0))  # Doubles could merge identifiers.
    mask = np.broadcast_to(np.asarray(column.is_null()), values.shape[::-1]).T
    return with_mask(values, mask.copy())


def opened(value: Any) -> Any:
    """What is one layer further in, or the value itself if it is no such container."""
    kind, library = type(value), _library(value)
    if isinstance(value, np.ndarray | np.generic | Tracer):
        return value
    if "xarray" in library:
        return value.data if hasattr(kind, "data") else value
    if hasattr(kind, "__dask_graph__") and hasattr(kind, "compute"):
        return value.compute()
    if not hasattr(kind, "__array__"):
        return value
    if "pandas" in library:
        return _from_pandas(value)
    if library & {"polars", "pyarrow"} and hasattr(kind, "is_null"):
        return _from_arrow(value)
    return np.asanyarray(value)  # A variable of netCDF gives a masked array.


def as_cells(items: list[Any]) -> Array:
    """One array of single values: of numbers if that loses nothing, else of objects."""
    kinds = set(map(type, items))
    if kinds and all(issubclass(kind, str) for kind in kinds):
        return np.array(items)
    numeric = int, float, complex, np.number, np.bool_, type(None)
    if all(issubclass(kind, numeric) for kind in kinds):
        has_none = type(None) in kinds
        array = np.array(
            [np.nan if item is None else item for item in items] if has_none else items
        )
        has_integers = any(issubclass(kind, int | np.integer) for kind in kinds)
        may_round = has_integers and array.dtype.kind == "f"
        if not (may_round and (np.abs(array) >= np.float64(EXACT_INTEGERS)).any()):
            return array
    return np.fromiter(items, object, len(items))
