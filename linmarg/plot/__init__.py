"""Plots. Each takes an optional matplotlib axes or figure, and returns the one it used.

Where x is a table, ``column=`` names the column to plot against. Among several data
sets, ``dataset=`` picks one with its own columns. By default all are shown, less their
own columns, with the curve that they share. ``component=`` likewise takes the rest of
the model off the data.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from .._algebra.common import Array
from .._input.arrays import Seed, as_array, as_number, require_known
from .._input.messages import listing
from .._input.tables import numbers, pick
from .._input.units import span
from .._runtime.counts import as_count
from ..model.curves import Component, Curve
from ..model.linear_gaussian import LinearGaussianModel, structure_of
from ..results.corner import axis_label
from ..results.samples import Samples
from .resolution import resolved

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["corner", "curves", "fit", "phase_fold", "scan"]

_CURVE = "C0"
_MARKS = ("k", "o"), ("C1", "s"), ("C2", "^"), ("C3", "D"), ("C4", "v"), ("C5", "P")


def _axes(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    from matplotlib import pyplot

    return pyplot.subplots(layout="constrained")[1]


class _View:
    """Some of a model's data, and the curve to draw through them."""

    def __init__(
        self,
        model: LinearGaussianModel,
        dataset: int | str | None,
        component: Component,
        column: Hashable,
    ) -> None:
        self.model, structure = model, structure_of(model)
        self.choice: dict[str, Any] = {"dataset": dataset, "component": component}
        self.curve = curve = Curve(structure, component, dataset)
        wanted = {*curve.columns.tolist()}
        self._shown = [
            (i, shown)
            for i, shown in enumerate(structure.datasets)
            if (
                wanted <= {*shown.columns.tolist()}
                if dataset is None
                else shown is structure.dataset(dataset)
            )
        ]
        first = self._shown[0][1].likelihood
        self.column, self.x_unit, self.y_unit = None, first.x_unit, first.y_unit
        if isinstance(first.x, dict):
            if len(curve.reads) > 1 or (
                column is None and curve.reads in (set(), {None})
            ):
                raise ValueError(
                    f"the curve is not a function of one known column of x "
                    f"({listing(first.x)}). Pick a component= that is, or pass column=."
                )
            self.column = next(iter(curve.reads)) if column is None else column
            self.x_unit = first.x_unit.get(self.column)

    def x_of(self, x: Any) -> Array:
        return numbers(x if self.column is None else pick(x, self.column), "a plot")

    def at(self, x: Array) -> Any:
        return x if self.column is None else {self.column: x}

    def seen(self) -> Array:
        """The x of all the data that are shown."""
        seen = np.concatenate([self.x_of(shown.x) for _, shown in self._shown])
        if len(seen) == 0:
            raise ValueError("every row is missing, so pass x= for the curve")
        return seen

    def lines(self, samples: object) -> Callable[[Array], Array]:
        return lambda x: self.model.curves(self.at(x), samples, **self.choice)

    def grid(self, x: ArrayLike | None, samples: object) -> Array:
        """The user's x, or enough points across the data to draw those samples'
        curves."""
        if x is not None:
            return as_array(x, "x", self.x_unit)
        return resolved(
            self.lines(samples), self.seen().min(), self.seen().max(), self.seen()
        )

    def draw_data(self, ax: Any, values: Mapping[str, Any], fold: Any = None) -> None:
        """The data, less whatever of the model at ``values`` is not in the curve."""
        for order, (i, dataset) in enumerate(self._shown):
            likelihood = dataset.likelihood
            x, y = self.x_of(dataset.x), dataset.y
            if len(self._shown) > 1 or self.choice["component"] is not None:
                theta = np.array([values[self.model.names[k]] for k in dataset.columns])
                theta[np.isin(dataset.columns, self.curve.columns)] = 0
                nonlinear = structure_of(self.model).one_sample(
                    {k: values[k] for k in self.model.parameters}
                )
                y = y if self.curve.has_mean else dataset.target(nonlinear)
                y = y - dataset.design(nonlinear) @ theta
            errors = dataset.noise.at(
                {k: np.float64(values[k]) for k in self.model.parameters}
            ).std()
            color, marker = _MARKS[order % len(_MARKS)]
            ax.errorbar(
                x if fold is None else fold(x),
                y,
                errors,
                color=color,
                marker=marker,
                linestyle="none",
                markersize=4 if len(y) < 50 else 2,
                elinewidth=1 if len(y) < 50 else 0.4,
                label=axis_label(likelihood.name or f"data set {i}")
                if len(self._shown) > 1
                else None,
            )
        if 1 < len(self._shown) <= len(_MARKS):
            ax.legend()
        ax.set_xlabel("phase" if fold else axis_label(self.column or "x", self.x_unit))
        ax.set_ylabel(axis_label("y", self.y_unit))


def _typical(samples: Samples) -> dict[str, float]:
    if len(samples) == 0:
        raise ValueError("there are no samples to plot")
    return samples[0] if samples.log_likelihood is None else samples.best()


def _at_mean(model: LinearGaussianModel, given: Mapping[str, Any]) -> dict[str, Any]:
    """Nonlinear values, and the posterior mean of the linear parameters given them."""
    values = structure_of(model).one_sample(
        {k: v for k, v in dict(given).items() if k not in model.names}
    )
    mean = model.marginalize(**values).posterior.mean
    return values | dict(zip(model.names, mean, strict=True))


def fit(
    model: LinearGaussianModel,
    at: Samples | Mapping[str, Any] | None = None,
    /,
    *,
    x: ArrayLike | None = None,
    level: float = 0.68,
    dataset: int | str | None = None,
    component: Component = None,
    column: Hashable = None,
    ax: Axes | None = None,
) -> Axes:
    """The data, the MAP curve, and a central credible band of probability ``level``.

    ``at`` is a mapping of the nonlinear parameters' values, for the exact band given
    those, or `Samples`, for the band over all of them and the curve of the best.
    """
    from scipy.special import ndtri

    if not 0 < level < 1:
        raise ValueError(f"level must be between 0 and 1, not {level}")
    view = _View(model, dataset, component, column)
    values = _at_mean(model, _typical(at) if isinstance(at, Samples) else at or {})
    grid = view.grid(x, values)
    nonlinear = {name: values[name] for name in model.parameters}
    best = model.predict(view.at(grid), **view.choice, **nonlinear)
    tails = 0.5 + np.array([-0.5, 0.5]) * level
    if isinstance(at, Samples):
        # A fine grid is taken in pieces, to bound the memory.
        pieces = np.array_split(grid, max(1, len(grid) * len(at) // 2**22))
        band = np.hstack(
            [np.quantile(view.lines(at)(piece), tails, axis=0) for piece in pieces]
        )
    else:
        band = best.mean + ndtri(tails)[:, None] * best.std
    ax = _axes(ax)
    ax.fill_between(
        grid, *band, color=_CURVE, alpha=0.3, linewidth=0, label=f"{level:.0%} band"
    )
    ax.plot(grid, best.mean, color=_CURVE, label="MAP", zorder=3)
    view.draw_data(ax, values)
    return ax


def curves(
    model: LinearGaussianModel,
    samples: Samples,
    /,
    *,
    n: int = 64,
    x: ArrayLike | None = None,
    dataset: int | str | None = None,
    component: Component = None,
    column: Hashable = None,
    rng: Seed = 0,
    ax: Axes | None = None,
) -> Axes:
    """The data, and the curves of ``n`` samples picked at random."""
    view = _View(model, dataset, component, column)
    values = _at_mean(model, _typical(samples))
    chosen = samples[
        np.random.default_rng(rng).permutation(len(samples))[: as_count(n, "n")]
    ]
    grid = view.grid(x, chosen)
    lines = model.curves(view.at(grid), chosen, **view.choice)
    ax = _axes(ax)
    ax.plot(
        grid,
        lines.T,
        color=_CURVE,
        alpha=min(1, 1.5 / len(lines) ** 0.5),
        linewidth=0.6,
        zorder=1,
    )
    view.draw_data(ax, values)
    return ax


def phase_fold(
    model: LinearGaussianModel,
    at: Samples | Mapping[str, Any],
    /,
    period: str | float,
    *,
    x0: float = 0.0,
    dataset: int | str | None = None,
    component: Component = None,
    column: Hashable = None,
    ax: Axes | None = None,
) -> Axes:
    """The data and the MAP curve against phase, which is zero at ``x0``.

    ``period`` is a number or a parameter's name, and ``at`` is as in `fit`. If the
    model has parts that do not share the period, pick those that do with ``component``.
    """
    view = _View(model, dataset, component, column)
    values = _at_mean(model, _typical(at) if isinstance(at, Samples) else at)
    if isinstance(period, str):
        require_known([period], model.parameters, "parameter")
        period = values[period]
    length, zero = (
        as_number(period, "period", span(view.x_unit)),
        as_number(x0, "x0", view.x_unit),
    )
    if length <= 0:
        raise ValueError(f"period must be positive, not {length}")
    start = zero + length * np.floor((np.median(view.seen()) - zero) / length)
    grid = resolved(
        view.lines(values), start, start + length, start + (view.seen() - zero) % length
    )
    phases = (grid - start) / length
    line = model.curves(view.at(start + length * phases), values, **view.choice)[0]
    ax = _axes(ax)
    ax.plot(phases, line, color=_CURVE, zorder=3)
    view.draw_data(ax, values, lambda x: (x - zero) / length % 1)
    return ax


def scan(
    model: LinearGaussianModel,
    at: Mapping[str, Any],
    /,
    *,
    log: bool = True,
    ax: Axes | None = None,
) -> Axes:
    """The marginal likelihood, or its log, along one parameter.

    ``at`` gives a 1-D array for that parameter, and one value for each of the others.
    """
    at = dict(at)
    scanned = [name for name, value in at.items() if np.ndim(value)]
    if len(scanned) != 1 or np.ndim(at[scanned[0]]) != 1:
        raise ValueError("scan needs a 1-D array for exactly one parameter")
    name, unit = scanned[0], structure_of(model).units.get(scanned[0])
    values, grid = model.log_marginal_likelihood(**at), as_array(at[name], name, unit)
    ax = _axes(ax)
    ax.plot(grid, values if log else np.exp(values), color=_CURVE, linewidth=0.8)
    if (
        len(grid) > 2
        and grid.min() > 0
        and np.allclose(np.diff(np.log(grid), 2), 0, atol=1e-14)
    ):
        ax.set_xscale("log")
    ax.set_xlabel(axis_label(name, unit))
    ax.set_ylabel(axis_label(f"ln p(y | {name})" if log else f"p(y | {name})"))
    return ax


def corner(
    samples: Samples,
    names: Sequence[str] | None = None,
    /,
    *,
    fig: Any = None,
    **options: Any,
) -> Any:
    """A corner plot of the named columns, or of all that vary.

    Angles are cut where they are sparsest, and a log-scale parameter that spans over a
    decade gets a log axis. Other keywords go to `corner.corner`.
    """
    return samples.corner(names, fig=fig, **options)
