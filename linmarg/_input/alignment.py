"""The one rule for arrays that carry labels, such as those of pandas and xarray.

linmarg pairs rows by position. Labels that say otherwise are refused, or if position
may well be what was meant, warned of. Labels that are the names of parameters are
obeyed.
"""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np

from .._algebra.common import Array
from .._runtime.errors import InputWarning, warn
from .messages import listing

_REMEDY = "Align them, or pass .to_numpy() to pair them by position."


def axis_labels(value: Any) -> list[Any]:
    """The pandas index of each axis, or nothing for a value without labels."""
    if hasattr(value, "iloc") and hasattr(value, "axes"):
        return list(value.axes)
    if hasattr(value, "dims") and hasattr(value, "indexes"):
        indexes = [value.indexes.get(dimension) for dimension in value.dims]
        return [] if any(index is None for index in indexes) else indexes
    return []


def row_labels(name: str, value: object, *, square: bool = False) -> dict[str, Any]:
    """The labels along the rows of an array, or of each column of a mapping.

    Both axes of a ``square`` matrix run along the rows.
    """
    if isinstance(value, Mapping):
        parts = (
            row_labels(f"{name}[{key!r}]", column) for key, column in value.items()
        )
        return {where: labels for part in parts for where, labels in part.items()}
    places = [name, f"the columns of {name}"] if square else [name]
    return dict(zip(places, axis_labels(value), strict=False))


def _is_default(index: Any) -> bool:
    return bool(index.dtype.kind in "iu" and (index == np.arange(len(index))).all())


def require_aligned(*labelled: Mapping[str, Any]) -> None:
    """Check that all the labels from `row_labels` pair up as the positions do."""
    indexes = [item for part in labelled for item in part.items()]
    # A default index says little, so the others are compared with one that is not.
    indexes.sort(key=lambda item: _is_default(item[1]))
    for name, index in indexes[1:]:
        first_name, first = indexes[0]
        if len(index) != len(first) or index.equals(first):
            continue
        both = f"{first_name} and {name}"
        ours = list(first)
        theirs = list(index)
        if set(ours) == set(theirs):
            raise ValueError(
                f"{both} have the same pandas index in different orders. {_REMEDY}"
            )
        row = next((i for i in range(len(ours)) if ours[i] != theirs[i]), 0)
        problem = (
            f"{both} have different indexes: row {row} is "
            f"{ours[row]!r} and {theirs[row]!r}"
        )
        if set(ours) & set(theirs) and not _is_default(index):
            raise ValueError(f"{problem}. {_REMEDY}")
        warn(f"{problem}. They are paired by position. {_REMEDY}", InputWarning)


def require_values_aligned(values: Mapping[str, object]) -> None:
    require_aligned(*(row_labels(name, value) for name, value in values.items()))


def warn_of_unit_attributes(y: object, sigma: object) -> None:
    """``attrs["units"]`` is free text, which arithmetic leaves stale. None converts."""
    notes = [getattr(value, "attrs", None) for value in (y, sigma)]
    ours, theirs = (n.get("units") if isinstance(n, Mapping) else None for n in notes)
    if isinstance(ours, str) and isinstance(theirs, str) and ours != theirs:
        warn(
            f"the attrs of y and sigma give the units {ours!r} and {theirs!r}, which "
            "are not converted. Put both in one unit, or pass Quantities.",
            InputWarning,
        )


def names_on(value: object, axis: int = 0) -> tuple[str, ...] | None:
    """The labels of one axis, if they are text and so may be names."""
    labels = axis_labels(value)
    if labels and all(isinstance(label, str) for label in labels[axis]):
        return tuple(labels[axis])
    return None


def order_of(
    labels: Sequence[Hashable] | None, names: Sequence[str] | None, what: str
) -> Array | slice:
    """Where each name is among the labels."""
    if labels is None or names is None or len(labels) != len(names):
        return slice(None)
    if set(labels) == set(names):
        return np.array([labels.index(name) for name in names], int)
    problem = f"{what} is labelled {listing(labels)}, but is for {listing(names)}"
    if set(labels) & set(names):
        raise ValueError(f"{problem}. Correct the labels, or pass .to_numpy().")
    warn(f"{problem}. It is read by position.", InputWarning)
    return slice(None)


def in_order(
    value: Any, names: Sequence[str] | None, what: str, axes: Sequence[int] = (0, 1)
) -> Any:
    """The value, with any axis that is labelled by name put in the names' order."""
    count = len(axis_labels(value))
    if count == 0:
        return value
    index: list[Array | slice] = [slice(None)] * count
    for axis in (axis for axis in axes if axis < count):
        index[axis] = order_of(names_on(value, axis), names, what)
    return getattr(value, "iloc", value)[tuple(index) if count > 1 else index[0]]
