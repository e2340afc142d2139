"""scipy's optimizers, set to work on an objective in units that suit it."""

from collections.abc import Callable

import numpy as np

from ..._algebra.common import Array
from .polish import capped_axes
from .problem import Projected

#: The most evaluations of a least-squares run, and iterations of a general one.
_EVALUATIONS, _ITERATIONS = 200, 60
#: A run ends when its cost falls by less than this. Newton's steps do the rest.
_TOLERANCE = 1e-8


def descend_least_squares(
    objective: Projected, start: Array, cost: Callable[[Array], float]
) -> Array:
    """Over the parameters of the curve alone. It returns the lower of its two ends."""
    from scipy.optimize import least_squares

    moving = objective.is_direct | objective.is_least_squares
    first, before = objective.all_residuals(start), cost(start)
    size = float(np.linalg.norm(first))
    if not moving.any() or size == 0:
        return start
    # The first step may move the curve by about as much as it misses the data. That
    # keeps a parameter with a tiny slope from leaping out of the data's reach.
    span = np.minimum(objective.high - objective.low, np.abs(start) + (start == 0))
    units = np.minimum(size / objective.jacobian(start).scale, span)[moving]

    def placed(offsets: Array) -> Array:
        point = start.copy()
        point[moving] += units * (offsets - 1 / np.sqrt(len(units)))
        return np.clip(point, objective.low, objective.high)

    def residuals(offsets: Array) -> Array:
        point = placed(offsets)
        is_defined = cost(point) < np.inf
        return objective.all_residuals(point) / size if is_defined else first + np.inf

    def jacobian(offsets: Array) -> Array:
        slopes = objective.jacobian(placed(offsets)).residuals[:, moving]
        return np.asarray(slopes * units / size)

    # scipy takes its first trust radius from the length of the start, which is one.
    origin = np.full(len(units), 1 / np.sqrt(len(units)))
    box = [
        origin + (end - start)[moving] / units
        for end in (objective.low, objective.high)
    ]
    options = {
        "ftol": _TOLERANCE,
        "xtol": 1e-12,
        "gtol": None,
        "max_nfev": _EVALUATIONS,
    }
    try:
        end = placed(least_squares(residuals, origin, jacobian, box, **options).x)
    except ValueError:  # The start is on an edge beyond which the cost is undefined.
        return start
    return end if cost(end) < before else start


def descend_generally(
    objective: Projected, start: Array, cost: Callable[[Array], float]
) -> None:
    """A quasi-Newton run, along axes on which the errors are about one."""
    from scipy.optimize import LinearConstraint, minimize

    low, high, before = objective.low, objective.high, cost(start)
    axes = capped_axes(objective, start, objective.rough_curvature(start))
    is_bounded = np.isfinite(low) | np.isfinite(high)
    lengths = np.linalg.norm(axes, axis=1)[is_bounded]
    limits = ((end - start)[is_bounded] / lengths for end in (low, high))
    box = [LinearConstraint(axes[is_bounded] / lengths[:, None], *limits)]

    def placed(white: Array) -> Array:
        return np.asarray(np.clip(start + axes @ white, low, high))

    def gradient(white: Array) -> Array:
        is_defined = cost(placed(white)) < np.inf
        return objective.gradient(placed(white)) @ axes if is_defined else 0 * white

    minimize(
        lambda white: min(cost(placed(white)) - before, 1 / _TOLERANCE),
        np.zeros(len(start)),
        method="SLSQP",
        jac=gradient,
        constraints=box if is_bounded.any() else [],
        options={"ftol": _TOLERANCE, "maxiter": _ITERATIONS},
    )
