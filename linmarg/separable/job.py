"""From the arguments of `curve_fit` to a stack of curves and a function on it."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from functools import cached_property, partial
from typing import Any

import numpy as np

from .._algebra.common import Array
from .._bound_family import BoundFamily, warn_of_root_errors
from .._input.arrays import Seed, read_complex, require_known
from .._input.seeds import as_seed
from .._input.units import WithUnit, split_unit
from .._runtime.clock import Clock
from .._runtime.errors import InputWarning, warn
from .._runtime.progress import progress_bar
from ..fitting.many.calls import FAILURES, Calls
from ..fitting.many.family_loss import FamilyLoss
from ..fitting.many.finish import FEW
from ..fitting.many.function import StackFunction
from ..fitting.many.loss import Loss
from ..fitting.many.run import Outcome, fit_stack
from ..fitting.many.setting import Setting
from .arguments import read_parameters
from .curves import Curves
from .data import CurveData
from .layout import Layout, as_array, shape_of, split_errors, stand_in, with_curve
from .model import caller
from .options import Options
from .own_values import OwnValues, split_own_values
from .splitting import Split, find_linear

#: A split that fails at its own answer is made again, up to so often in all.
_MOST_SPLITS = 3


class Job:
    def __init__(
        self,
        f: Callable[..., Any],
        layout: Layout,
        limits: tuple[Any, Any, Any],
        shared: list[str],
        nan_policy: object,
        checks_x: bool,
    ) -> None:
        """``limits`` are p0, bounds and fixed."""
        has_axes, own = len(shape_of(layout.y)) > 1, OwnValues({}, {}, {}, {})
        y, y_unit = split_unit(layout.y)
        if has_axes:
            limits, own = split_own_values(f, layout.y, *limits)
        data = CurveData(layout.x, 0.0 if has_axes else layout.y, nan_policy)
        self.parameters = parameters = read_parameters(f, *limits, data.x_unit, y_unit)
        start = parameters.arguments(parameters.start())
        require_known(shared, parameters.names, "parameter in shared:")
        layout = with_curve(layout, lambda: f(data.plain_x(), *start), bool(shared))
        sigma, errors, shape = layout.sigma, None, tuple[int, ...]()
        if layout.curve is not None:
            y = as_array(y)
            shape = y.shape[: y.ndim - len(layout.curve)]
            if y.size == 0:
                raise ValueError(f"y has shape {y.shape}, so it holds no curve")
            if not parameters.is_free.any():
                raise ValueError(
                    "with many curves, at least one parameter must be free"
                )
            sigma, errors = split_errors(layout, y_unit)
            typical = stand_in(y, layout.curve, sigma, nan_policy == "omit")
            data = CurveData(layout.x, WithUnit(typical, y_unit), nan_policy)
            own = own.broadcast_to(shape)
            own.require_valid(parameters, shared)
        elif shared or any(own):
            raise ValueError(
                "shared, and a p0 for each curve, need a y with many curves, as do "
                "bounds or fixed values for each. If x has the shape of y, pass "
                "axis=-1."
            )
        elif has_axes:
            data = CurveData(layout.x, layout.y, nan_policy)
        self.data, self.free = data, np.flatnonzero(parameters.is_free)
        self.names = tuple(parameters.names[i] for i in self.free)
        self.shared = [i for i, name in enumerate(self.names) if name in shared]
        self.function = data.bind(f, start, sigma, checks_x)
        at = data, parameters, own, errors, layout.own_x, self.shared
        self.curves = Curves(y if shape else data.y, shape, *at)
        self._split: Split | None = None
        self._y, self._sigma = y if shape else layout.y, layout.sigma
        self.family: BoundFamily | None = None

    def use_family(self, family: object) -> Loss:
        curves, data = self.curves, self.data
        y = read_complex(self._y, "y", split_unit(self._y)[1])[0].reshape(
            *curves.shape, -1
        )
        y = np.where(data.missing | np.isinf(y), np.nan, y)
        self.family = bound = BoundFamily(family, y, ~data.missing)
        if bound.parameters:
            raise ValueError(
                f"curve_fit cannot fit {bound.parameters[0]!r}, a parameter of the "
                "family. Fix it in the class, or use MarginalPosterior."
            )
        if bound.takes_sigma != (self._sigma is not None):
            raise ValueError(
                f"{family!r} {'needs' if bound.takes_sigma else 'takes no'} sigma"
            )
        if curves.rows.weights is None:
            raise ValueError("a family cannot be combined with a covariance in sigma")
        return FamilyLoss(bound, curves.rows)

    def warn_of_root_errors(self) -> None:
        if self._sigma is not None and shape_of(self._sigma) == shape_of(self._y):
            some = self.curves.some(FEW)
            weights = self.curves.rows.weights
            if some.count and weights is not None and not self.curves.rows.is_complex:
                own = 1 if some.readings.weights is None else some.readings.weights
                y = np.round(some.readings.y / weights, 9)
                warn_of_root_errors(y, 1 / (weights * own))

    def _find_linear(self, examples: Array) -> tuple[int, ...]:
        curves = self.curves
        is_open = ~curves.is_given & np.isinf(curves.high - curves.low)
        self._split = find_linear(
            caller(self.function, self.parameters),
            self.names,
            [dict(zip(self.names, point, strict=True)) for point in examples.T],
            {name for name, flag in zip(self.names, is_open, strict=True) if flag},
        )
        return tuple(sorted(self.names.index(name) for name in self._split.linear))

    @property
    def split(self) -> Split:
        """A good start has no need of it, so it is found only when asked for."""
        self.setting.function.linear = self.setting.linear
        assert self._split is not None
        return self._split

    @cached_property
    def seed(self) -> int:
        """Without ``rng``, a call repeats exactly."""
        return 0 if self._rng is None else as_seed(self._rng)

    def run(
        self,
        options: Options,
        unknown_errors: bool,
        rng: Seed,
        clock: Clock,
        progress: bool | None,
    ) -> Outcome:
        self._rng, curves, parameters = rng, self.curves, self.parameters
        calls = Calls(
            self.function, parameters.arguments(parameters.low), self.free, clock
        )
        is_brief = progress is None and curves.count == 1 and curves.is_given.all()
        total, unit = (curves.count, "curves") if curves.shape else (None, "calls")
        predictors, visited = partial(self.data.variables, self.function), list[Array]()
        for _ in range(_MOST_SPLITS):
            function = StackFunction(calls, curves.rows, options.loss, curves.count)
            self.setting = Setting(
                function, curves, predictors, self._find_linear, unknown_errors
            )
            self.setting.visited, self._split = visited.copy(), None
            with progress_bar(False if is_brief else progress, total, unit) as bar:
                calls.bar = None if curves.shape else bar
                at = (
                    options,
                    lambda: self.seed,
                    self.shared,
                    bar if curves.shape else None,
                )
                outcome = fit_stack(self.setting, *at)
                calls.bar = None
            if not (exceptions := self._where_not_linear(outcome)):
                break
            visited += exceptions
        if curves.complaints:
            warn(curves.complaints[min(curves.complaints)], InputWarning)
        self._require_a_fit(outcome)
        return outcome

    def _where_not_linear(self, outcome: Outcome) -> list[Array]:
        """An answer at which the parameters that were taken as linear are not so."""
        split, verdicts = self._split, outcome.verdicts
        points = verdicts.points[:, verdicts.chi2 < np.inf]
        if split is None or not split.linear or not points.size:
            return []
        call = caller(self.function, self.parameters)
        for i in {*points.argmin(axis=1), *points.argmax(axis=1)}:
            with suppress(*FAILURES):
                if not split.holds_at(
                    call, dict(zip(self.names, points[:, i], strict=True))
                ):
                    return [points[:, i]]
        return []

    def _require_a_fit(self, outcome: Outcome) -> None:
        """An error of f is raised if it has kept every curve from its optimum."""
        verdicts, error = outcome.verdicts, self.setting.function.calls.error
        if outcome.spent and not self.curves.shape:
            raise RuntimeError(
                "Optimal parameters not found: the limit on calls of f was reached. "
                "Raise maxfev, or leave it out."
            )
        has_fit = verdicts.chi2 < np.inf
        is_sound = (
            verdicts.converged | verdicts.flag("undetermined") | outcome.is_cut_short
        )
        if error is not None and not (is_sound & has_fit).any():
            raise error
        if not self.curves.shape and not has_fit[0]:
            if outcome.was_searched:
                raise ValueError(
                    "f gives NaN or infinity wherever it was tried. Check it, or "
                    "give p0."
                )
            raise ValueError(
                "f gives NaN or infinity at the start in p0. Change that start, or "
                "leave it out to have it searched for."
            )
