"""What a plot shows of a model: series of data, and the curves that go through them."""

from __future__ import annotations

import copy
from collections.abc import Hashable, Iterable, Iterator, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .._algebra.common import Array
from .._input.arrays import as_array
from .._input.columns import label_text
from .._input.functions import Values
from .._input.tables import X, length, numbers, pick
from ..model.curves import Component, Curve
from ..model.linear_gaussian import LinearGaussianModel, structure_of
from ..model.process import conditioned
from ..model.structure.dataset import DataSet
from ..results.samples import Samples
from .resolution import resolved
from .rows import Columns, FittedRows

#: A column with no more distinct values than this can be taken for labels.
MOST_LABELS = 24
#: More rows than this would only slow the tests of a column's shape.
_MOST_PROBES = 20_000
#: Where columns are listed by their coefficients, this names the likelihood's mean.
MEAN = "(mean)"


class Series(NamedTuple):
    """The rows of one data set that have the same labels."""

    label: str
    x: Array
    y: Array
    #: The errors without the jitter, and with it. Neither includes a process.
    errors: Array
    total_errors: Array


class CurveView:
    """One curve, and the rows that it goes through.

    ``band`` gives the value of each other column of x that the curve reads. Complex
    data have a view for each ``part``, "real" and "imaginary".
    """

    def __init__(
        self,
        model: LinearGaussianModel,
        dataset: int | str | None,
        component: Component,
        column: Hashable,
        band: dict[Hashable, Any],
        part: str = "",
    ) -> None:
        self.model, self.column, self.band, self.part = model, column, band, part
        self.choice: dict[str, Any] = {"dataset": dataset, "component": component}
        self._structure = structure_of(model)
        self._structure.require_gaussian("a plot of the data")
        self._curve = Curve(self._structure, component, dataset)
        self.shown = datasets_shown(model, dataset, self._curve)
        self.basis, self.parameters = self.shown[0].basis, self._curve.parameters
        self.terms = [t for t in self.basis.terms if {*t.names} & {*self._curve.names}]
        self._hidden: set[str] = set()
        #: Whether the curve at one x is the same whatever other x it is given with.
        self.is_pointwise = True
        if self._curve.has_mean and isinstance(
            self.shown[0].likelihood.mean, np.ndarray
        ):
            self.choice["component"] = self._curve.names
        first = self.shown[0].likelihood
        self.x_unit, self.y_unit = first.x_unit, first.y_unit
        if column is not None:
            self.x_unit = first.x_unit.get(column)

    def x_of(self, x: X) -> Array:
        return numbers(x if self.column is None else pick(x, self.column), "a plot")

    def at(self, x: Array, labels: Mapping[Hashable, Any] | None = None) -> X:
        if self.column is None:
            return x
        others = {**(labels or {}), **self.band}
        return {k: np.full(len(x), value) for k, value in others.items()} | {
            self.column: x
        }

    def _in_band(self, dataset: DataSet) -> Array:
        rows = np.ones(length(dataset.x), bool)
        for column, value in self.band.items():
            rows &= pick(dataset.x, column) == value
        return rows

    def seen(self) -> Array:
        """The x of all data sets that are shown."""
        seen = np.concatenate([self.x_of(dataset.x) for dataset in self.shown])
        if len(seen) == 0:
            raise ValueError("every row is missing, so pass x= for the curve")
        return seen

    def lines(self, x: Array, samples: Samples | Mapping[str, Any]) -> Array:
        """The curve of each sample."""
        if self.is_pointwise and not self._hidden:
            return self.part_of(self.model.curves(self.at(x), samples, **self.choice))
        if isinstance(samples, Samples):
            return np.vstack([self.lines(x, samples[i]) for i in range(len(samples))])
        line = np.zeros((1, len(x)))
        for name, column in self.columns(x, samples).items():
            line += column if name == MEAN else column * samples[name]
        return line

    def without(self, names: Iterable[str]) -> CurveView:
        """This view, with some coefficients or `MEAN` taken off the data."""
        view = copy.copy(self)
        view._hidden = self._hidden | {*names}
        return view

    @property
    def has_mean(self) -> bool:
        """An array has no value between the rows, so it is taken off the data."""
        mean = self.shown[0].likelihood.mean
        is_drawable = mean is not None and not isinstance(mean, np.ndarray)
        return is_drawable and self._curve.has_mean and MEAN not in self._hidden

    def _evaluated(self, table: X, values: Mapping[str, Any]) -> Columns:
        at = self.nonlinear(values)
        design = self.part_of(self._curve.design(table, at))
        columns = dict(zip(self._curve.names, design.T, strict=True))
        if self.has_mean:
            mean = np.broadcast_to(self._curve.mean(table, at), length(table))
            columns[MEAN] = self.part_of(mean)
        return {k: column for k, column in columns.items() if k not in self._hidden}

    def _called(self, x: Array, values: Mapping[str, Any]) -> Columns:
        return self._evaluated(self._curve.read(self.at(x)), values)

    def _fitted(self, dataset: DataSet, values: Mapping[str, Any]) -> FittedRows:
        rows, columns = self._in_band(dataset), self._evaluated(dataset.x, values)
        in_band = {name: column[rows] for name, column in columns.items()}
        return FittedRows(self.x_of(dataset.x)[rows], in_band)

    def checked(self, values: Mapping[str, Any]) -> CurveView:
        """This view, once it has found out whether it `is_pointwise`."""
        view, call = copy.copy(self), partial(self._called, values=values)
        fitted = (self._fitted(one, values) for one in self.shown if one.size)
        view.is_pointwise = all(rows.are_pointwise(call) for rows in fitted)
        return view

    def columns(self, x: Array, values: Mapping[str, Any]) -> Columns:
        """The column of each coefficient that is drawn, and the mean under `MEAN`."""
        if self.is_pointwise:
            return self._called(x, values)
        rows = self._fitted(self.shown[0], values)
        known = rows.continued(partial(self._called, values=values), x)
        return {
            name: known[name] if name in known else rows.interpolated(name, x)
            for name in rows.columns
        }

    def is_known_at(self, x: Array, values: Mapping[str, Any]) -> bool:
        """If it is not, `columns` only joins the rows by straight lines."""
        if self.is_pointwise:
            return True
        rows = self._fitted(self.shown[0], values)
        known = rows.continued(partial(self._called, values=values), x)
        return known.keys() == rows.columns.keys()

    def probes(self) -> Array:
        """Enough of the data's x to show the shape of each column."""
        seen = np.concatenate([self.x_of(dataset.x) for dataset in self.shown])
        return seen[:: 1 + len(seen) // _MOST_PROBES]

    def taken_off(self, values: Mapping[str, Any]) -> Iterator[str]:
        """Words for the parts of the model that are not drawn."""
        at = self.nonlinear(values)
        if self._hidden:
            yield "other terms"
        for dataset in self.shown:
            left = list(dataset.design(at).T[~self._is_drawn(dataset)])
            if dataset.likelihood.mean is not None and not self.has_mean:
                left.append(np.asarray(dataset.mean(at)))
            for column in left:
                is_level = len(np.unique(column[column != 0])) < 2
                yield "offsets" if is_level else "other terms"

    def _is_drawn(self, dataset: DataSet) -> Array:
        drawn = {*self._curve.names} - self._hidden
        return np.array([name in drawn for name in dataset.basis.names], bool)

    def part_of(self, values: Array) -> Array:
        return values.imag if self.part == "imaginary" else values.real

    def grid(self, x: ArrayLike | None, samples: Samples | Mapping[str, Any]) -> Array:
        """The user's x, or enough points across the data to draw those samples."""
        if x is None:
            seen, lines = self.seen(), partial(self.lines, samples=samples)
            return resolved(lines, seen.min(), seen.max(), seen)
        grid = as_array(x, "x", self.x_unit)
        if self.is_pointwise:
            return grid
        is_known = np.isfinite(self.lines(grid, samples)).all(axis=0)
        if not is_known.any():
            raise ValueError(
                "the curve depends on the whole of x, so it ends where the data do"
            )
        return np.asarray(grid[is_known])

    @property
    def has_process(self) -> bool:
        return any(dataset.noise.process for dataset in self.shown)

    @property
    def can_draw_process(self) -> bool:
        """Whether all of the rows have one process, along the axis that is drawn."""
        process = self.shown[0].noise.process
        has_one_scale = len(set(self.shown[0].noise.scale.settings)) == 1
        return (
            has_one_scale
            and self.is_pointwise
            and len(self.shown) == 1
            and bool(process and process.column == self.column)
        )

    def _parts(
        self, dataset: DataSet, values: Mapping[str, Any]
    ) -> tuple[Array, Array]:
        """The data less the whole model, and the curve at their rows."""
        at = self.nonlinear(values)
        theta = np.array([values[self.model.names[k]] for k in dataset.columns])
        design = dataset.design(at)
        curve = design @ (theta * self._is_drawn(dataset))
        mean = dataset.mean(at) if self.has_mean else 0.0
        return dataset.target(at) - design @ theta, curve + mean

    def process(self, dataset: DataSet, x: X, values: Mapping[str, Any]) -> Array:
        """The process at x, given the coefficients in ``values``."""
        left = self._parts(dataset, values)[0]
        given_curve = conditioned(dataset, x, self.nonlinear(values))
        return given_curve.mean(left[:, None])[:, 0]

    def nonlinear(self, values: Mapping[str, Any]) -> Values:
        return {name: np.float64(values[name]) for name in self.model.parameters}

    def series(
        self, values: Mapping[str, Any], *, with_curve: bool, with_process: bool
    ) -> Iterator[Series]:
        """The data, less whatever of the model at ``values`` is not drawn."""
        at = self.nonlinear(values)
        for dataset in self.shown:
            if not dataset.size or (
                self.part == "imaginary" and not dataset.is_complex
            ):
                continue
            noise = dataset.noise
            y, curve = self._parts(dataset, values)
            total = noise.at(at).std()
            if noise.process is not None:
                total = np.sqrt(noise.observed(at).noise)
                if not with_process:
                    y = y - self.process(dataset, dataset.x, values)
            errors = np.sqrt(np.maximum(total**2 - noise.jitter.at_one(at) ** 2, 0))
            x = self.x_of(dataset.x)
            own = slice(len(x), None) if self.part == "imaginary" else slice(len(x))
            columns = x, (y + with_curve * curve)[own], errors[own], total[own]
            for label, rows in self._labelled_rows(dataset):
                yield Series(label, *(column[rows] for column in columns))

    def _labelled_rows(self, dataset: DataSet) -> Iterator[tuple[str, Array]]:
        datasets, likelihood = self._structure.datasets, dataset.likelihood
        name = likelihood.name or f"data set {datasets.index(dataset)}"
        columns = {*self.band, likelihood.groups, *_label_columns(dataset, self.column)}
        for labels in combinations([dataset], columns - {None}):
            rows = self._in_band(dataset)
            for column, value in labels.items():
                rows &= pick(dataset.x, column) == value
            words = [name] * (len(datasets) > 1) + list(
                map(label_text, labels.values())
            )
            words += [self.part] * dataset.is_complex
            if rows.any():
                yield ", ".join(words), rows


def datasets_shown(
    model: LinearGaussianModel, key: int | str | None, curve: Curve
) -> list[DataSet]:
    structure = structure_of(model)
    if key is not None:
        return [structure.dataset(key)]
    return [d for d in structure.datasets if np.isin(curve.columns, d.columns).all()]


def count_distinct(datasets: list[DataSet], column: Hashable) -> int:
    return max(len(np.unique(pick(dataset.x, column))) for dataset in datasets)


def _label_columns(dataset: DataSet, axis: Hashable) -> set[Hashable]:
    """The other columns that the basis reads, if they have few values, which repeat."""
    if not isinstance(dataset.x, dict):
        return set()
    read = {c for term in dataset.basis.terms for c in term.reads} - {axis, None}
    limit = min(MOST_LABELS, length(dataset.x) // 2)
    return {column for column in read if count_distinct([dataset], column) <= limit}


def combinations(
    datasets: list[DataSet], columns: set[Hashable]
) -> list[dict[Hashable, Any]]:
    names = sorted(columns, key=str)
    found = dict[tuple[object, ...], None]()
    for dataset in datasets:
        rows = zip(
            *(np.asarray(pick(dataset.x, name)).tolist() for name in names), strict=True
        )
        found |= dict.fromkeys(sorted(set(rows)))
    return [dict(zip(names, row, strict=True)) for row in found] or [{}]


def series_of(
    views: list[CurveView],
    values: Mapping[str, Any],
    *,
    with_curve: bool = True,
    with_process: bool = False,
) -> list[Series]:
    options = {"with_curve": with_curve, "with_process": with_process}
    return [series for view in views for series in view.series(values, **options)]
