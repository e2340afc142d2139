"""Choose the curves of a plot: one for all the data, or one for each set or band."""

from __future__ import annotations

from collections.abc import Collection, Hashable, Mapping
from typing import Any

import numpy as np

from .._input.messages import listing
from ..model.curves import Component, Curve, coefficients_of
from ..model.linear_gaussian import LinearGaussianModel, structure_of
from ..model.structure.dataset import DataSet
from .view import (
    MEAN,
    MOST_LABELS,
    CurveView,
    combinations,
    count_distinct,
    datasets_shown,
)


def require_one_curve(model: LinearGaussianModel) -> None:
    if structure_of(model).curves:
        raise ValueError(
            "this plot cannot be combined with many curves. Use plot.overview, "
            "plot.fit or plot.residuals, or draw model.curves(x, samples)."
        )


def _parts_of(datasets: list[DataSet]) -> tuple[str, ...]:
    return ("real", "imaginary") if any(d.is_complex for d in datasets) else ("",)


def _axis(shown: list[DataSet], curve: Curve, column: Hashable) -> Hashable:
    """The column to plot against: that which the curve reads and which varies most."""
    table, process = shown[0].x, shown[0].noise.process
    if not isinstance(table, dict):
        return None
    if column is not None:
        return column
    if process is not None:
        return process.column
    read: list[Hashable] = [
        c for c in table if c in curve.reads and table[c].dtype.kind == "f"
    ]
    if not read:
        raise ValueError(f"x is a table: pass column= with one of {listing(table)}")
    return max(read, key=lambda column: count_distinct(shown, column))


def _views_of_curve(
    model: LinearGaussianModel,
    dataset: int | str | None,
    component: Component,
    column: Hashable,
) -> list[CurveView]:
    structure = structure_of(model)
    curve = Curve(structure, component, dataset)
    shown = datasets_shown(model, dataset, curve)
    axis = _axis(shown, curve, column)
    others = set() if axis is None else curve.reads - {axis, None}
    terms = [
        term for term in shown[0].basis.terms if set(term.names) & set(curve.names)
    ]
    is_tied = {c for term in terms if axis in term.reads for c in term.reads}
    loose = others - is_tied
    kept = [
        n for t in terms if not t.reads & loose for n in t.names if n in curve.names
    ]
    if loose and kept:  # Offsets and other regressors are taken off the data.
        component = kept
        others = Curve(structure, component, dataset).reads - {axis, None}
    bands = combinations(shown, others)
    if len(bands) > MOST_LABELS:
        raise ValueError(
            f"the curve depends on {listing(sorted(others, key=str))} as well as on "
            f"{axis!r}, so it is no line. plot.residuals can still show the fit."
        )
    return [
        CurveView(model, dataset, component, axis, band, part)
        for band in bands
        for part in _parts_of(shown)
    ]


def views_of(
    model: LinearGaussianModel,
    dataset: int | str | None,
    component: Component,
    column: Hashable,
    values: Mapping[str, Any],
    hidden: Collection[str] = (),
) -> list[CurveView]:
    """One for each band, and for each data set if their curves differ in shape.

    The ``hidden`` coefficients are taken off the data, and so is `MEAN` if it is one.
    """
    structure = structure_of(model)

    def views(key: int | str | None) -> list[CurveView]:
        found = _views_of_curve(model, key, component, column)
        return [view.without(hidden).checked(values) for view in found]

    def can_share(found: list[CurveView]) -> bool:
        """Code that reads the whole of x gives each data set another curve."""
        return all(view.is_pointwise for view in found)

    if dataset is not None or len(structure.datasets) == 1:
        return views(dataset)
    shared = {*structure.shared.names}
    wanted = (
        structure.names if component is None else coefficients_of(structure, component)
    )
    is_shared = component is not None and shared.issuperset(wanted)
    if is_shared and can_share(together := views(None)):
        return together
    separate = [
        view
        for key, one in enumerate(structure.datasets)
        if {*one.basis.names} & {*wanted}
        for view in views(key)
    ]
    if component is not None or not shared:
        return separate
    if not can_share(together := views(None)):
        return separate
    common = shared | {MEAN} if together[0].has_mean else shared
    for view in separate:
        columns = view.columns(view.probes(), values)
        if any(np.ptp(columns[name]) for name in columns.keys() - common):
            return separate
    return together


def views_of_rows(
    model: LinearGaussianModel, dataset: int | str | None, column: Hashable
) -> list[CurveView]:
    """One for each data set, for a plot that has no curve."""
    structure, views = structure_of(model), []
    for key in range(len(structure.datasets)) if dataset is None else [dataset]:
        axis = _axis([structure.dataset(key)], Curve(structure, None, key), column)
        parts = _parts_of([structure.dataset(key)])
        views += [CurveView(model, key, None, axis, {}, part) for part in parts]
    return views
