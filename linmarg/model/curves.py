"""The part of a model that a prediction asks for, at new x."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any, TypeAlias

import numpy as np

from .._algebra.common import Array
from .._input.arrays import as_names, require_known, unique
from .._input.functions import Values, parameters_of
from .._input.messages import listing
from .._input.tables import column_names, length, read_x, require_finite
from ..bases.base import Basis, names_of
from .structure import DataSet, Structure

Component: TypeAlias = str | Iterable[str] | Basis | None


def _wanted(structure: Structure, component: Component) -> set[str]:
    groups = {name: {name} for name in structure.names}
    labelled: dict[str, set[str]] = {}
    for dataset in structure.datasets:
        for label, names in dataset.basis._components() if dataset.basis else ():
            labelled.setdefault(label, set()).update(names)
    if isinstance(component, Basis):
        asked = names_of(component)
    else:
        asked, groups = as_names(component or (), "components"), groups | labelled
    require_known(asked, groups, "component")
    return {name for label in asked for name in groups[label]}


def _covers(basis: Basis | None, wanted: set[str]) -> bool:
    return basis is not None and wanted <= set(names_of(basis))


class Curve:
    """Some columns of one data set's basis, or of the basis that all share.

    The likelihood's mean belongs to the whole curve of a data set, and to no component.
    """

    def __init__(
        self, structure: Structure, component: Component, key: int | str | None
    ) -> None:
        wanted = set() if component is None else _wanted(structure, component)
        dataset: DataSet | None = None
        if key is not None or len(structure.datasets) == 1:
            dataset = structure.dataset(0 if key is None else key)
        elif not _covers(structure.basis, wanted):
            having = [own for own in structure.datasets if _covers(own.basis, wanted)]
            if len(having) != 1:
                raise ValueError(
                    "the data sets differ in this: choose one with dataset="
                )
            dataset = having[0]
        basis = structure.basis if dataset is None else dataset.basis
        names = names_of(basis) if basis else ()
        if component is not None and not wanted & set(names):
            raise ValueError(
                f"data set {key!r} has no part in {listing(sorted(wanted))}"
            )
        wanted = wanted or set(names)
        self._terms = [
            t for t in (basis._terms() if basis else ()) if wanted & set(names_of(t))
        ]
        names = tuple(name for term in self._terms for name in names_of(term))
        self._picked = np.array([name in wanted for name in names], bool)
        place = {name: i for i, name in enumerate(structure.names)}
        self.names = tuple(name for name in names if name in wanted)
        self.columns = np.array([place[name] for name in self.names], int)
        self._likelihood = (dataset or structure.datasets[0]).likelihood
        self._unit = self._likelihood.x_unit
        if dataset is None:
            self._unit = vars(basis)["_x_unit"]
        self._has_mean = dataset is not None and component is None
        own = parameters_of(self._likelihood.mean) if self._has_mean else ()
        self.parameters = unique(
            [*(n for t in self._terms for n in t.parameters), *own]
        )
        self.reads = {column for term in self._terms for column in term._reads()}

    def read(self, x: Any) -> Any:
        """New x, in the model's units. One array can stand for a table's one column."""
        if (
            isinstance(self._unit, dict)
            and column_names(x) is None
            and len(self.reads) < 2
        ):
            x = {next(iter(self.reads), None) or next(iter(self._unit)): x}
        x = read_x(x, self._unit, own=False)[0]
        require_finite(x)
        return x

    def design(self, x: Any, values: Values, count: int | None = None) -> Array:
        parts = [term._matrix(x, values, count) for term in self._terms]
        empty = np.zeros((*([count] if count else []), length(x), 0))
        return np.concatenate([empty, *parts], axis=-1)[..., self._picked]

    def mean(self, x: Any, values: Values) -> Any:
        return self._likelihood._mean_at(values, x) if self._has_mean else 0.0
