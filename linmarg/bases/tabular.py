"""Bases that take their columns straight from x."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import Any

import attrs
import numpy as np

from .._algebra.common import Array, Numbers
from .._input.arrays import as_names, require
from .._input.columns import label_text, warn_of_lookalikes
from .._input.messages import listing
from .._input.tables import X, numbers, pick
from .._input.units import Unit
from .._runtime.errors import InputWarning, warn
from .builtin import BuiltIn
from .protocol import UnboundError


@attrs.frozen(eq=False, repr=False, slots=False)
class Linear(BuiltIn):
    """The columns of x as they are: of an (N, K) array, or of a table by name."""

    names: tuple[str, ...] = attrs.field(converter=as_names)

    def _reads(self) -> set[Hashable]:
        return set(self.names)

    def _column_units(self, unit: Unit) -> list[Unit]:
        return [unit.get(n) if isinstance(unit, dict) else unit for n in self.names]

    def columns(self, x: X, *args: object, **parameters: Numbers) -> Sequence[Numbers]:
        if isinstance(x, dict):
            picked = [pick(x, name) for name in self.names]
            return [c if c.dtype == complex else numbers(c, "Linear") for c in picked]
        matrix = x[:, None] if x.ndim == 1 else x
        if matrix.shape[1:] != (len(self.names),):
            raise ValueError(
                f"Linear has {len(self.names)} names, so x must have shape "
                f"(N, {len(self.names)}), not {x.shape}"
            )
        return list(matrix.T)


def _sorted_labels(columns: list[Array]) -> tuple[str, ...]:
    """In the order of their values if all are numbers, and otherwise as text."""
    found = {label for column in columns for label in np.unique(column).tolist()}
    if any(isinstance(label, str) for label in found):
        return tuple(sorted(set(map(label_text, found))))
    return tuple(map(label_text, sorted(found)))


@attrs.frozen(eq=False, repr=False, slots=False)
class Offsets(BuiltIn):
    """One constant for each label in a column of x, named ``offset_<label>``.

    Parameters
    ----------
    column : str
        The column of labels, which may be text or numbers.
    labels : sequence, optional
        The labels, in order. By default they are those of a model's data, sorted.
    prefix : str
        What the names start with.
    """

    column: Hashable
    labels: Any = None
    prefix: str = "offset_"

    def __attrs_post_init__(self) -> None:
        if self.labels is not None:
            vars(self)["labels"] = as_names(map(label_text, self.labels), "labels")

    @property
    def names(self) -> tuple[str, ...]:  # type: ignore[override]
        """The linear parameters."""
        if self.labels is None:
            raise UnboundError(
                "Offsets takes its names from the data. Read them from the model, or "
                "pass labels=."
            )
        return tuple(self.prefix + label for label in self.labels)

    def _reads(self) -> set[Hashable]:
        return {self.column}

    def _read(self, x: X) -> Array:
        column = np.asarray(pick(x, self.column))
        if column.dtype.kind == "U":
            require(column != "", "missing", f"x[{self.column!r}]", "must have labels")
        return column

    def _settle_on(self, xs: list[X], unit: Unit) -> None:
        super()._settle_on(xs, unit)
        if self.labels is None:
            found = _sorted_labels([self._read(x) for x in xs])
            if len(found) == 0:
                raise ValueError("every row is missing, so Offsets needs labels=")
            vars(self)["labels"] = found
        warn_of_lookalikes(self.labels, f"x[{self.column!r}]")
        floats = [column for column in map(self._read, xs) if column.dtype.kind == "f"]
        if any((np.spacing(np.abs(column)) > 1).any() for column in floats):
            warn(
                f"x[{self.column!r}] holds labels as doubles, which are too large to "
                "tell neighbours apart. Read the column as integers or as text.",
                InputWarning,
            )

    def columns(self, x: X, *args: object, **parameters: Numbers) -> Sequence[Numbers]:
        found, which = np.unique(self._read(x), return_inverse=True)
        place = {label_text(label): i for i, label in enumerate(found)}
        labels = self.labels or tuple(place)
        if unknown := sorted(place.keys() - set(labels)):
            raise ValueError(
                f"x[{self.column!r}] has the label {listing(unknown)}, but there are "
                f"offsets only for {listing(labels)}"
            )
        return [(which == place.get(label, -1)) * 1.0 for label in labels]
