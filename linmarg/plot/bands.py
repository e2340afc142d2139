"""The uncertainty of a drawn curve."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from .._algebra.common import Array
from .._input.messages import describe
from ..fitting.local.differences import Differences
from ..fitting.objectives.objective import or_nan
from ..gaussian import Gaussian, factor_of
from ..model.curves import Curve
from ..model.linear_gaussian import LinearGaussianModel, structure_of
from ..model.process import predict_process
from ..model.routes.careful import solve
from ..results.best_fit import BestFit
from ..results.samples import Samples
from .values import At, in_model
from .view import CurveView

#: A fine grid is taken in pieces of about this many numbers, to bound the memory.
_PIECE = 2**22


class Band(NamedTuple):
    #: The curve at the best values.
    line: Array
    #: The lower edge, and the upper one.
    edges: Array
    label: str


def _central(line: Array, std: Array, level: float, *, is_conditional: bool) -> Band:
    edges = line + np.outer([-1, 1], std) * special.ndtri(0.5 + level / 2)
    held = ", nonlinear parameters held" * is_conditional
    return Band(line, edges, f"{level:.0%} band{held}")


def _slope(line: Callable[[float], Array], value: float) -> Array:
    """It is taken from one side where the model is not defined on the other."""
    centre, point = line(value), np.array([value])
    defined = or_nan(lambda moved: line(moved[0]))
    for ends in (-np.inf, np.inf), (value, np.inf), (-np.inf, value):
        differences = Differences(*np.reshape(ends, (2, 1)))
        size = float(np.linalg.norm(centre))
        slope = differences.slopes(defined, point, centre, [0], size)[0][:, 0]
        if slope.any():
            break
    return slope


def _propagated(
    model: LinearGaussianModel,
    best: BestFit,
    values: Mapping[str, Any],
    line: Callable[[Mapping[str, Any]], Array],
    slopes_known: Mapping[str, Array],
) -> Array | None:
    """The error of a line from the fit's covariance, or None if it is not finite."""
    names = best.gaussian.names or ()
    slopes = np.zeros((len(line(values)), len(names)))
    for own, name in in_model(model, names).items():
        if name in model.parameters:

            def along(value: float, name: str = name) -> Array:
                return line({**values, name: value})

            slopes[:, names.index(own)] = _slope(along, float(values[name]))
        else:
            slopes[:, names.index(own)] = slopes_known.get(name, 0.0)
    if slopes[:, np.isinf(best.gaussian.std)].any():
        return None
    return factor_of(best.gaussian).transform(slopes).std()


def of_curve(
    view: CurveView, at: At, values: Mapping[str, Any], grid: Array, level: float
) -> Band:
    """Over the samples, or from the covariance of a best fit, or at given values."""
    model, line = view.model, view.lines(grid, values)[0]
    if isinstance(at, Samples):
        pieces = np.array_split(grid, max(1, len(grid) * len(at) // _PIECE))
        tails = 0.5 - level / 2, 0.5 + level / 2
        edges = [np.quantile(view.lines(piece, at), tails, axis=0) for piece in pieces]
        return Band(line, np.hstack(edges), f"{level:.0%} band")
    columns = view.columns(grid, values)
    if isinstance(at, BestFit):
        std = _propagated(model, at, values, lambda v: view.lines(grid, v)[0], columns)
        if std is not None:
            return _central(line, std, level, is_conditional=False)
    nonlinear = {name: values[name] for name in model.parameters}
    slopes = np.column_stack([columns.get(name, 0 * grid) for name in model.names])
    std = factor_of(model.marginalize(**nonlinear).posterior).transform(slopes).std()
    return _central(line, std, level, is_conditional=bool(nonlinear))


def of_process(
    view: CurveView, at: At, values: Mapping[str, Any], grid: Array, level: float
) -> Band:
    """The curve plus the process. A best fit adds its nonlinear parameters' errors."""
    model, (dataset,) = view.model, view.shown
    structure = structure_of(model)
    first_row = {} if view.column is None else {k: v[0] for k, v in dataset.x.items()}
    x = view.at(grid, first_row)
    has_array = isinstance(dataset.likelihood.mean, np.ndarray)
    names = dataset.basis.names if has_array else None
    curve = Curve(structure, names, structure.datasets.index(dataset))

    def predicted(values: Mapping[str, Any]) -> Gaussian:
        nonlinear = view.nonlinear(values)
        fit = solve(*structure.at(nonlinear), structure.names, describe(nonlinear))
        return predict_process(dataset, x, nonlinear, fit, curve, None)

    line = view.lines(grid, values)[0] + view.process(dataset, x, values)
    std, added = predicted(values).std, None
    if isinstance(at, BestFit):
        added = _propagated(model, at, values, lambda moved: predicted(moved).mean, {})
    if added is None:
        return _central(line, std, level, is_conditional=bool(model.parameters))
    return _central(line, np.hypot(std, added), level, is_conditional=False)
