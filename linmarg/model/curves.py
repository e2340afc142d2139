"""The part of a model that a prediction asks for, at new x."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TypeAlias

import numpy as np

from .._algebra.common import Array, Numbers
from .._input.arrays import as_names, require_known, unique
from .._input.functions import Function, Values
from .._input.messages import listing
from .._input.tables import X, column_names, length, read_x, require_finite
from .._runtime.errors import InputWarning, warn
from ..bases.base import Basis
from ..bases.binding import BoundBasis
from ..bases.protocol import names_of
from .structure.dataset import DataSet
from .structure.structure import Structure
from .whole_x import changed_columns

Component: TypeAlias = str | Iterable[str] | Basis | None


def coefficients_of(structure: Structure, component: Component) -> set[str]:
    groups = {name: {name} for name in structure.names}
    labelled: dict[str, set[str]] = {}
    for dataset in structure.datasets:
        for label, names in dataset.basis.components:
            labelled.setdefault(label, set()).update(names)
    if isinstance(component, Basis):
        asked = names_of(component)
    else:
        asked = as_names(component or (), "components")
        groups = groups | labelled
    require_known(asked, groups, "component")
    return {name for label in asked for name in groups[label]}


def _share_a_mean(datasets: list[DataSet]) -> bool:
    means = [dataset.likelihood.mean for dataset in datasets]
    first, *rest = (
        mean.function if isinstance(mean, Function) else mean for mean in means
    )
    are_arrays = any(isinstance(mean, np.ndarray) for mean in means)
    return not are_arrays and all(mean == first for mean in rest)


class Curve:
    """Some columns of one data set's basis, or of the basis that all share.

    The likelihood's mean belongs to the whole curve of a data set, and to no component.
    It belongs to the shared curve if every data set has the same one.
    """

    def __init__(
        self, structure: Structure, component: Component, key: int | str | None
    ) -> None:
        wanted = set() if component is None else coefficients_of(structure, component)
        dataset: DataSet | None = None
        if key is not None or len(structure.datasets) == 1:
            dataset = structure.dataset(0 if key is None else key)
        elif structure.basis is None or not wanted <= set(structure.shared.names):
            having = [
                d
                for d in structure.datasets
                if d.basis.names and wanted <= set(d.basis.names)
            ]
            if len(having) != 1:
                raise ValueError(
                    "the data sets differ in this: choose one with dataset="
                )
            dataset = having[0]
        basis = structure.shared if dataset is None else dataset.basis
        names = basis.names
        if component is not None and not wanted & set(names):
            raise ValueError(
                f"data set {key!r} has no part in {listing(sorted(wanted))}"
            )
        wanted = wanted or set(names)
        self._basis = BoundBasis(tuple(t for t in basis.terms if wanted & set(t.names)))
        names = self._basis.names
        self._picked = np.array([name in wanted for name in names], bool)
        place = {name: i for i, name in enumerate(structure.names)}
        self.names = tuple(name for name in names if name in wanted)
        self.columns = np.array([place[name] for name in self.names], int)
        self._unit = (
            structure.shared_x_unit if dataset is None else dataset.likelihood.x_unit
        )
        self._with_mean = dataset if component is None else None
        if component is None and dataset is None and _share_a_mean(structure.datasets):
            self._with_mean = structure.datasets[0]
        shown = structure.datasets if dataset is None else [dataset]
        self.is_complex = any(one.is_complex for one in shown)
        self._like = shown[0]
        self._fitted_x = [one.x for one in shown]
        self.has_mean = self._with_mean is not None
        of_mean = self._with_mean.mean_parameters if self._with_mean else ()
        self.parameters = unique([*self._basis.parameters, *of_mean])
        self.reads = {column for term in self._basis.terms for column in term.reads}

    def read(self, x: object) -> X:
        """New x, in the model's units. One array can stand for a table's one column."""
        if (
            isinstance(self._unit, dict)
            and column_names(x) is None
            and len(self.reads) < 2
        ):
            x = {next(iter(self.reads), None) or next(iter(self._unit)): x}
        x = read_x(x, self._unit, keep_unit=False)[0]
        require_finite(x)
        return x

    def warn_if_changed(self, x: X, values: Values) -> None:
        """Warn if the curve at that x would not be the one that was fitted."""

        def columns(at: X) -> Array:
            mean = np.broadcast_to(self.mean(at, values), length(at))
            return np.column_stack([self.design(at, values), mean])

        names = [*map(repr, self.names), "the mean"]
        if changed := changed_columns(columns, self._fitted_x, x):
            warn(
                f"The value at one x depends on the other rows, for "
                f"{', '.join(names[i] for i in sorted(changed))}, so this is not the "
                "curve that was fitted. Take what needs the whole of x, such as "
                "x.mean(), from the data once, outside your function.",
                InputWarning,
            )

    def design(self, x: X, values: Values, count: int | None = None) -> Array:
        matrix = self._basis.matrix(x, values, count)[..., self._picked]
        return (
            matrix
            if self.is_complex
            else self._like.as_rows(matrix, "a column of the basis")
        )

    def mean(self, x: X, values: Values) -> Numbers:
        mean = self._with_mean.mean_at(values, x) if self._with_mean else 0.0
        return mean if self.is_complex else self._like.as_rows(mean, "the mean")
