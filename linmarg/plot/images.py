"""Many curves as images, with x across and the curves down."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from .._algebra.common import Array
from .._input.tables import numbers, pick
from ..model.curves import Component
from ..model.curves_solver import solved_at
from ..model.linear_gaussian import LinearGaussianModel, structure_of
from ..model.structure.many_curves import ManyCurves
from ..results.best_fit import BestFit
from ..results.corner import axis_label
from ..results.samples import Samples

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: The colours span this central share of the values, so that outliers do not set them.
_SPAN = 0.998


class Images:
    """The data, the fit and the coefficients, at the best values that ``at`` gives."""

    def __init__(
        self,
        model: LinearGaussianModel,
        curves: ManyCurves,
        at: Samples | BestFit | Mapping[str, Any] | None,
        column: Hashable = None,
    ) -> None:
        structure, self._model, self._curves = structure_of(model), model, curves
        given: dict[str, Any] = dict(at or {})
        if isinstance(at, Samples):
            given = at[0] if at.log_likelihood is None else at.best()
        nonlinear = {k: v for k, v in given.items() if k in model.parameters}
        self._values = structure.one_sample(nonlinear)
        found = solved_at(curves, self._values)[1]
        self._coefficients, self._errors = (
            found.mean.T,
            np.linalg.norm(found.root, axis=2).T,
        )
        if isinstance(at, Samples):
            draws = np.array([at[name].reshape(len(at), -1) for name in model.names])
            self._errors = draws.std(axis=1)
            if at.diagnostics.get("bounded"):
                self._coefficients = np.array([np.ravel(given[k]) for k in model.names])
        elif isinstance(at, BestFit):
            self._coefficients, self._errors = (
                np.array([np.ravel(part[k]) for k in model.names])
                for part in (at.values, at.errors)
            )
        x = curves.dataset.x
        if isinstance(x, dict) and column is None and len(x) > 1:
            raise ValueError(
                "x is a table, so name the column to plot against, with column="
            )
        self._column = (
            next(iter(x)) if isinstance(x, dict) and column is None else column
        )
        self._x = numbers(
            x if self._column is None else pick(x, self._column), "a plot"
        )
        y = curves.likelihood.y.reshape(curves.count, -1)
        self._y = y[:, ~curves.dataset.likelihood.missing]

    def _fitted(self, component: Component = None) -> Array:
        dataset, model = self._curves.dataset, self._model
        if component is not None:
            values = self._values | dict(
                zip(model.names, self._coefficients, strict=True)
            )
            return model.curves(dataset.x, values, component=component).reshape(
                self._y.shape
            )
        design = dataset.basis.matrix(dataset.x, self._values, None)
        return np.asarray(
            self._coefficients.T @ design.T + dataset.mean_at(self._values)
        )

    def _draw(
        self, ax: Axes, image: Array, title: str, scale: Array | None = None
    ) -> Axes:
        """The colours are those of ``scale``, or else symmetric about zero."""
        if np.iscomplexobj(image):
            image, title = np.abs(image), f"|{title}|"
            scale = image if scale is None else np.abs(scale)
        if scale is None:
            reach = np.nanquantile(np.abs(image), _SPAN)
            colours: dict[str, Any] = {"cmap": "RdBu_r", "vmin": -reach, "vmax": reach}
        else:
            low, high = np.nanquantile(scale, [0.5 - _SPAN / 2, 0.5 + _SPAN / 2])
            colours = {"vmin": low, "vmax": high}
        order, data = np.argsort(self._x), self._curves.likelihood
        rows = np.arange(len(image))
        mesh = ax.pcolormesh(
            self._x[order], rows, image[:, order], rasterized=True, **colours
        )
        ax.figure.colorbar(mesh, ax=ax, label=axis_label("y", data.y_unit))
        unit = (
            data.x_unit.get(self._column)
            if isinstance(data.x_unit, dict)
            else data.x_unit
        )
        ax.set(
            xlabel=axis_label(self._column or "x", unit), ylabel="curve", title=title
        )
        ax.yaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
        return ax

    def data(self, ax: Axes) -> Axes:
        return self._draw(ax, self._y, "data", self._y)

    def fit(self, ax: Axes, component: Component = None) -> Axes:
        image = self._fitted(component)
        return self._draw(ax, image, "fit", self._y if component is None else image)

    def residuals(self, ax: Axes) -> Axes:
        return self._draw(ax, self._y - self._fitted(), "residuals")

    def amplitudes(self, ax: Axes) -> Axes:
        """Each coefficient across the curves, with a band of one error."""
        rows = zip(self._model.names, self._coefficients, self._errors, strict=True)
        for name, values, errors in rows:
            (line,) = ax.plot(values, label=axis_label(name))
            band = values + np.outer([-1, 1], np.where(errors < np.inf, errors, np.nan))
            ax.fill_between(
                range(len(values)), *band, color=line.get_color(), alpha=0.3, lw=0
            )
        ax.set(xlabel="curve", ylabel="amplitude", title="amplitudes")
        ax.legend()
        return ax

    def overview(self, figure: Any) -> Any:
        axes = figure.subplots(2, 2).ravel()
        for draw, ax in zip(
            (self.data, self.fit, self.residuals, self.amplitudes), axes, strict=True
        ):
            draw(ax)
        return figure
