"""Newton's method on a surface that has no slopes, but is cheap for many points."""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._algebra.common import Array

#: Differences step by about this many errors. The surface's skew then moves the top by
#: a thousandth of an error or less, and its rounding does not show.
_STEP = 0.03
#: A step is fitted to that size at most so many times, by at most this factor each.
_STEP_TRIALS, _STEP_CHANGE = 14, 10.0
#: A step starts at the first share of its parameter's size, and stays below the second.
_FIRST_STEP, _LARGEST_STEP = 1e-4, 0.05
#: A direction is flat if its curvature is below this share of that along an axis.
_FLAT = 1e-6
#: The climb has converged once Newton's step is below the first number of errors, or
#: below the second if it gains nothing, as at a kink.
_SETTLED, _STALLED = 1e-3, 1e-2
_MOST_STEPS = 100
#: The multiples of Newton's step that are tried together.
_LENGTHS = 2.0 ** np.arange(2, -22, -1)


class Top(NamedTuple):
    point: Array
    height: float
    converged: bool
    gradient: Array
    #: A root of the covariance, and the parameters that the curvature leaves open.
    root: Array
    is_undetermined: Array
    #: The steps that suit differences there, and a point with room for them.
    steps: Array
    centre: Array


class Stencil:
    """``surface`` gives ln density at columns of points, which lie within the box.

    ``sizes`` are the widths of the parameters' ranges, or else their typical sizes.
    """

    def __init__(
        self, surface: Callable[[Array], Array], low: Array, high: Array, sizes: Array
    ) -> None:
        self._surface, self._low, self._high, self._sizes = surface, low, high, sizes

    def _around(self, point: Array, steps: Array, moves: Array) -> tuple[Array, Array]:
        """A centre whose neighbours lie in the box, and the heights at the moves."""
        centre = point.clip(self._low + 1.5 * steps, self._high - 1.5 * steps)
        return centre, self._surface((centre + moves * steps).T)

    def _fitted(self, point: Array, steps: Array) -> Array:
        size = len(point)
        moves = np.vstack([np.zeros(size), np.eye(size), -np.eye(size)])
        for _ in range(_STEP_TRIALS):
            heights = self._around(point, steps, moves)[1]
            bend = np.abs(heights[1:].reshape(2, size).sum(axis=0) - 2 * heights[0])
            change = np.nan_to_num(_STEP / np.sqrt(bend), posinf=_STEP_CHANGE)
            change = change.clip(1 / _STEP_CHANGE, _STEP_CHANGE)
            last, steps = steps, np.minimum(steps * change, _LARGEST_STEP * self._sizes)
            if (np.abs(np.log2(steps / last)) < 1).all():
                break
        return steps

    def _shape(self, point: Array, steps: Array) -> tuple[Array, Array, Array]:
        """The centre, and the gradient and minus the Hessian in units of the steps."""
        size, unit = len(point), np.eye(len(point))
        pairs = list(itertools.combinations(range(size), 2))
        ways = np.vstack([unit, *(unit[i] + unit[j] for i, j in pairs)])
        moves = np.vstack([np.zeros(size), ways, -ways, unit / 2, -unit / 2])
        centre, heights = self._around(point, steps, moves)
        up, down = heights[1 : -2 * size].reshape(2, -1)
        bends = 2 * heights[0] - up - down
        hessian = np.diag(bends[:size])
        for (i, j), bend in zip(pairs, bends[size:], strict=True):
            hessian[i, j] = hessian[j, i] = (bend - bends[i] - bends[j]) / 2
        # Richardson's rule, since correlation magnifies any error in the gradient.
        half = heights[-2 * size : -size] - heights[-size:]
        gradient = (4 * half - (up - down)[:size] / 2) / 3
        return centre, gradient - hessian @ ((point - centre) / steps), hessian

    def climb(self, point: Array, is_late: Callable[[], bool]) -> Top:
        with np.errstate(all="ignore"):
            return self._climb(point, is_late)

    def _climb(self, point: Array, is_late: Callable[[], bool]) -> Top:
        size, height = len(point), float(self._surface(point[:, None])[0])
        steps, flat = _FIRST_STEP * self._sizes, _FLAT * _STEP**2
        zeros, is_open = np.zeros(size), np.ones(size, bool)
        top = Top(point, height, not size, zeros, np.eye(size), is_open, steps, point)
        for _ in range(_MOST_STEPS if size else 0):
            steps = self._fitted(point, steps)
            centre, gradient, hessian = self._shape(point, steps)
            if not np.isfinite(hessian.sum() + gradient.sum()):
                return top._replace(point=point, height=height)
            free = np.where(gradient > 0, point < self._high, point > self._low)
            bends, axes = np.linalg.eigh(hessian[np.ix_(free, free)])
            move = np.zeros(size)
            move[free] = axes @ (gradient[free] @ axes / np.maximum(abs(bends), flat))
            errors = np.sqrt(move @ gradient) if (bends > -flat).all() else np.inf
            trials = point + np.outer(_LENGTHS, move * steps)
            trials = trials.clip(self._low, self._high)
            heights = self._surface(trials.T)
            gains = heights.max() > height
            converged = bool(errors < (_SETTLED if gains else _STALLED))
            bends, axes = np.linalg.eigh(hessian)
            is_seen = bends > flat
            root = steps[:, None] * axes * np.where(is_seen, bends, np.inf) ** -0.5
            is_open = (axes[:, ~is_seen] ** 2 > _FLAT).any(axis=1)
            slope = gradient / steps
            top = Top(point, height, converged, slope, root, is_open, steps, centre)
            if converged or not gains or is_late():
                break
            point, height = trials[heights.argmax()], float(heights.max())
        return top
