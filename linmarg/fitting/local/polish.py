"""Take one start to its optimum, and test that it is one.

One of scipy's optimizers does most of the way. Newton's steps then add the digits that
no fall in the cost would show, and the size of the next one is the test. At a kink no
such step is small, so there a simplex must fail to find anything lower.
"""

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from ..._algebra.common import Array
from ..._runtime.clock import OutOfTimeError
from .problem import UNDEFINED, Curvature, Optimum, Problem
from .steps import newton_step

#: A fit has converged if nothing lower lies more than this many errors away.
CONVERGED = 0.02
#: Newton's steps end after one of fewer errors than this, or after so many.
_LAST_STEP, _MOST_STEPS = 1e-8, 40
#: The shares of a step that are tried, until one leads downhill.
_SHARES = 0.25 ** np.arange(5)
#: A rise in the cost of this share of a squared error may be only rounding.
_ROUNDING = 1e-7
#: A simplex starts afresh up to so often, with so many evaluations for each parameter.
_RESTARTS, _SIMPLEX_EVALUATIONS = 4, 150


def capped_axes(problem: Problem, point: Array, curvature: Curvature) -> Array:
    """The errors' principal axes as columns, none longer than the parameters' sizes."""
    span = np.minimum(problem.high - problem.low, np.maximum(np.abs(point), 1.0))
    longest = 0.25 * span[:, None]
    flat = curvature.flat / np.linalg.norm(curvature.flat / longest, axis=0)
    axes = np.hstack([curvature.noise * curvature.axes, flat])
    directions, lengths, _ = np.linalg.svd(axes / longest)
    return np.asarray(longest * directions * np.minimum(lengths, 1))


class _Polish:
    """It holds the lowest point so far."""

    def __init__(self, problem: Problem, start: Array, is_late: Callable[[], bool]):
        self._problem, self._is_late = problem, is_late
        self.point = np.minimum(np.maximum(start, problem.low), problem.high)
        self.least = problem.cost(self.point)
        self.converged = len(start) == 0

    def cost(self, point: Array, slack: float = 0.0) -> float:
        if self._is_late():
            raise OutOfTimeError
        try:
            cost = self._problem.cost(point)
        except UNDEFINED:
            return np.inf
        if cost < self.least + slack:
            self.point, self.least = point.copy(), cost
        return cost

    def take_newton_steps(self, last_step: float) -> None:
        before = np.inf
        for _ in range(_MOST_STEPS):
            start, self.converged = self.point, False
            curvature = self._problem.curvature(start)
            step = newton_step(self._problem, start, curvature)
            self.converged = step.size < CONVERGED
            if self.converged and step.size >= before:
                return
            slack = self.converged * _ROUNDING * curvature.noise**2
            for share in _SHARES:
                self.cost(step.reach(share), slack)
                if self.point is not start or step.size < last_step:
                    break
            if self.point is start or step.size < last_step:
                return
            before = step.size

    def run_simplex(self) -> None:
        from scipy.optimize import minimize

        problem, start, before = self._problem, self.point, self.least
        curvature = problem.curvature(start)
        axes, size = capped_axes(problem, start, curvature), len(start)

        def fall(white: Array) -> float:
            point = np.clip(start + axes @ white, problem.low, problem.high)
            return (self.cost(point) - before) / curvature.noise**2

        options = {
            "initial_simplex": np.eye(size + 1, size, -1),
            "maxfev": _SIMPLEX_EVALUATIONS * size,
            "xatol": 1e-5,
            "adaptive": size > 2,
        }
        found = minimize(fall, np.zeros(size), method="Nelder-Mead", options=options)
        self.converged = bool(found.success and -found.fun < 0.5 * CONVERGED**2)


def _never() -> bool:
    return False


def polish(
    problem: Problem,
    start: Array,
    is_late: Callable[[], bool] = _never,
    *,
    descends: bool = True,
    last_step: float = _LAST_STEP,
) -> Optimum:
    """The optimum below a start. An error at the start itself is raised."""
    with np.errstate(all="ignore"):
        run = _Polish(problem, start, is_late)
        with suppress(OutOfTimeError):
            if not run.converged and run.least < np.inf:
                if descends:
                    problem.descend(run.point, run.cost)
                with suppress(*UNDEFINED):  # Slopes may overflow.
                    run.take_newton_steps(last_step)
    return Optimum(run.point, run.least, run.converged)


def settle(
    problem: Problem, optimum: Optimum, is_late: Callable[[], bool] = _never
) -> Optimum:
    """Carry on without slopes, if they have not led to convergence."""
    if optimum.converged:
        return optimum
    with np.errstate(all="ignore"):
        run = _Polish(problem, optimum.point, is_late)
        with suppress(OutOfTimeError, *UNDEFINED):
            for _ in range(_RESTARTS):
                run.run_simplex()
                if not run.converged:
                    run.take_newton_steps(_LAST_STEP)
                if run.converged:
                    break
    return Optimum(run.point, run.least, run.converged)
