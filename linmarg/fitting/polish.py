"""Take one candidate to its optimum, with scipy's optimizers."""

from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from .._algebra.common import Array, nonzero
from .._runtime.clock import OutOfTimeError
from .objective import Objective

#: The most evaluations of one least-squares run, and iterations of one general run.
_EVALUATIONS, _ITERATIONS = 400, 60
#: A general run is repeated from fresh scales up to this often.
_RESTARTS = 4
#: Plain Gauss-Newton steps finish the job, since they need no visible fall in χ². They
#: end after so many, or once a step moves the residuals by this share of themselves.
_FINAL_STEPS, _FINAL_SHARE = 30, 2e-9
#: A fit has converged if one more step would move it by less than this many errors.
_CONVERGED = 0.02
#: The step of a gradient, in errors with the other parameters held.
_GRADIENT_STEP = 1e-3
#: What stands for the residuals, or the cost, where the model cannot be evaluated.
_FORBIDDEN = 1e100


class Optimum(NamedTuple):
    point: Array
    cost: float
    converged: bool


class _Polisher:
    def __init__(
        self, objective: Objective, start: Array, is_late: Callable[[], bool]
    ) -> None:
        self._objective, self._is_late = objective, is_late
        # A bound itself may be a value that the model refuses, such as a period of
        # zero.
        self.low = np.nextafter(objective.low, np.inf)
        self.high = np.nextafter(objective.high, -np.inf)
        self.point = np.clip(start, self.low, self.high)
        self.cost = objective.cost(self.point)

    def _cost(self, point: Array) -> float:
        """The cost at a point, which becomes the best so far if it is lower."""
        if self._is_late():
            raise OutOfTimeError
        try:
            cost = self._objective.cost(point)
        except (ValueError, ArithmeticError):
            return _FORBIDDEN
        if cost < self.cost:
            self.point, self.cost = point.copy(), cost
        return cost if cost < _FORBIDDEN else _FORBIDDEN

    def least_squares(self) -> None:
        """Over the parameters of the curve alone, with any others held."""
        from scipy import optimize

        objective, start = self._objective, self.point
        moving = ~objective.is_indirect | objective.is_least_squares
        low, high = self.low[moving], self.high[moving]
        rows = len(objective.project(start).residuals)
        if not moving.any():
            return

        def placed(values: Array) -> Array:
            point = start.copy()
            point[moving] = values
            return point

        hit_bound = rows < moving.sum()

        def residuals(values: Array) -> Array:
            nonlocal hit_bound
            is_outside = bool(((values < low) | (values > high)).any())
            hit_bound |= is_outside
            if is_outside or self._cost(placed(values)) == _FORBIDDEN:
                return np.full(rows, _FORBIDDEN)
            return objective.project(placed(values)).residuals

        def jacobian(values: Array) -> Array:
            return objective.jacobian(placed(values))[:, moving]

        # MINPACK is far quicker, but knows no bounds.
        if not hit_bound:
            optimize.leastsq(
                residuals,
                start[moving],
                Dfun=jacobian,
                full_output=True,
                ftol=1e-9,
                xtol=1e-14,
                maxfev=_EVALUATIONS,
            )
        if hit_bound and self._newton_step(moving)[1] > _CONVERGED:
            optimize.least_squares(
                residuals,
                self.point[moving],
                jacobian,
                (low, high),
                ftol=1e-12,
                xtol=1e-14,
                gtol=None,
                x_scale="jac",
                max_nfev=_EVALUATIONS,
            )

    def _newton_step(self, moving: Array) -> tuple[Array, float]:
        """The Gauss-Newton step within the bounds, and its size in errors."""
        objective, point = self._objective, self.point
        residuals = objective.project(point).residuals
        jacobian = objective.jacobian(point)
        scale = nonzero(np.linalg.norm(jacobian, axis=0))
        step, free = np.zeros(len(point)), moving.copy()
        while free.any():
            right = -(residuals + jacobian @ (step * ~free))
            step[free] = (
                np.linalg.lstsq(jacobian[:, free] / scale[free], right, 1e-9)[0]
                / scale[free]
            )
            allowed = np.clip(step, self.low - point, self.high - point)
            if (allowed == step).all():
                break
            free, step = free & (allowed == step), allowed
        found = objective.project(point)
        noise = np.linalg.norm(residuals) / np.sqrt(
            len(residuals) or 1
        ) + 1e-12 * np.linalg.norm(found.system.target)
        return step, float(np.linalg.norm(jacobian @ step) / (noise or 1))

    def finish_least_squares(self) -> bool:
        everything = np.ones(len(self.point), bool)
        last = np.inf
        enough = _FINAL_SHARE * np.sqrt(
            len(self._objective.project(self.point).residuals)
        )
        for _ in range(_FINAL_STEPS):
            step, size = self._newton_step(everything)
            if size < enough or size >= last:
                break
            trial = np.clip(self.point + step, self.low, self.high)
            last = size
            before = self.cost
            cost = self._cost(trial)
            if cost > before * (1 + 1e-9):
                break
            self.point, self.cost = trial, cost
        return size < _CONVERGED

    def _gradient(self, point: Array, steps: Array) -> Array:
        gradient = np.zeros(len(point))
        for axis, step in enumerate(np.diag(steps)):
            ahead, behind = (
                np.clip(point + s, self.low, self.high) for s in (step, -step)
            )
            costs = [self._cost(ahead), self._cost(behind)]
            if max(costs) < _FORBIDDEN and ahead[axis] > behind[axis]:
                gradient[axis] = (costs[0] - costs[1]) / (ahead - behind)[axis]
        return gradient

    def general(self) -> bool:
        """A quasi-Newton run along axes in which the errors are about one."""
        from scipy import optimize

        start, before = self.point, self.cost
        axes, steps = error_axes(self._objective, start)

        def placed(white: Array) -> Array:
            return np.asarray(np.clip(start + axes @ white, self.low, self.high))

        lengths = np.linalg.norm(axes, axis=1)
        is_bounded = np.isfinite(self._objective.low) | np.isfinite(
            self._objective.high
        )
        limits = (
            (edge - start)[is_bounded] / lengths[is_bounded]
            for edge in (self._objective.low, self._objective.high)
        )
        box = (
            [optimize.LinearConstraint((axes / lengths[:, None])[is_bounded], *limits)]
            if is_bounded.any()
            else []
        )
        optimize.minimize(
            lambda white: min(self._cost(placed(white)) - before, 1e8),
            np.zeros(len(start)),
            method="SLSQP",
            jac=lambda white: (
                self._gradient(placed(white), _GRADIENT_STEP * steps) @ axes
            ),
            constraints=box,
            options={
                "ftol": 1e-11 * max(1, 1e-3 * abs(before)),
                "maxiter": _ITERATIONS,
            },
        )
        return before - self.cost < 0.5 * _CONVERGED**2


def error_axes(objective: Objective, point: Array) -> tuple[Array, Array]:
    """Rough principal errors as columns, and each parameter's error with the rest held.

    They come from the residuals' slopes. None is longer than a share of the prior's
    range.
    """
    spans = np.minimum(objective.high - objective.low, np.maximum(np.abs(point), 1.0))
    jacobian = np.vstack([objective.jacobian(point), np.diag(4 / spans)])
    held = 1 / np.linalg.norm(jacobian, axis=0)
    _, sizes, directions = np.linalg.svd(jacobian * held, full_matrices=False)
    return held[:, None] * directions.T / sizes, held


def polish(objective: Objective, start: Array, is_late: Callable[[], bool]) -> Optimum:
    polisher = _Polisher(objective, start, is_late)
    converged = len(start) == 0
    with suppress(OutOfTimeError), np.errstate(all="ignore"):
        if not converged and polisher.cost < np.inf:
            polisher.least_squares()
            if objective.is_least_squares:
                converged = polisher.finish_least_squares()
            else:
                converged = any(polisher.general() for _ in range(_RESTARTS))
    return Optimum(polisher.point, polisher.cost, bool(converged))
