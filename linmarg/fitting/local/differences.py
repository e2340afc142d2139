"""Slopes by central differences, for whatever the compiler cannot trace."""

import math
from collections.abc import Callable, Iterable
from typing import NamedTuple, TypeAlias

import numpy as np

from ..._algebra.common import EPS, Array

Function: TypeAlias = Callable[[Array], Array]

#: The first step, as a share of the parameter. It is about the cube root of rounding.
_FIRST_STEP = 1e-5
#: A step is kept if its slope has about this relative error or less.
_GOOD_ERROR = 1e-9
#: Otherwise it changes by this factor, up to so many times, while the error falls.
_STEP_FACTOR, _MOST_CHANGES = 20.0, 10


class _Slope(NamedTuple):
    error: float
    step: float
    values: Array


class Differences:
    """It finds a step that suits each parameter's own scale, and remembers it."""

    def __init__(self, low: Array, high: Array) -> None:
        self._ranges = list(zip(low.tolist(), high.tolist(), strict=True))
        self._steps = [0.0] * len(low)

    def slopes(
        self,
        function: Function,
        point: Array,
        value: Array,
        axes: Iterable[int],
        size: float,
    ) -> tuple[Array, Array]:
        """A column for each axis, and its relative error.

        ``size`` is the norm of the terms that make up the value, which sets its
        rounding. The function gives NaN where it is not defined.
        """
        found = [self._along(function, point, value, axis, size) for axis in axes]
        columns = np.array([slope.values for slope in found]).reshape(-1, len(value))
        return columns.T, np.array([slope.error for slope in found])

    def _along(
        self, function: Function, point: Array, value: Array, axis: int, size: float
    ) -> _Slope:
        centre = float(point[axis])
        low, high = self._ranges[axis]

        def change(step: float) -> Array:
            moved = point.copy()
            moved[axis] += step
            return np.asarray(function(moved) - value)

        def attempt(step: float) -> _Slope:
            step = (centre + min(step, 0.25 * (high - low))) - centre
            if low < centre - step and centre + step < high:
                rise, fall = change(step), change(-step)
                first, second = 0.5 * (rise - fall), rise + fall
            else:
                inward = 1 if centre - low < high - centre else -1
                near, far = change(inward * step), change(2 * inward * step)
                first, second = inward * (2 * near - 0.5 * far), far - 2 * near
            length = math.sqrt(first @ first)
            if not 0 < length < math.inf:
                return _Slope(math.inf, step, np.zeros(len(value)))
            truncation = float(second @ second) / length / length
            rounding = EPS * (size / length + abs(centre) / step + 1)
            return _Slope(truncation + rounding, step, first / step)

        best = first = attempt(self._steps[axis] or _FIRST_STEP * (abs(centre) or 1))
        for factor in 1 / _STEP_FACTOR, _STEP_FACTOR:
            for count in range(1, _MOST_CHANGES + 1):
                if best.error < _GOOD_ERROR:
                    break
                trial = attempt(first.step * factor**count)
                if trial.error < 0.5 * min(best.error, 1):
                    best = trial
                elif best.error < 1:
                    break
        self._steps[axis] = best.step
        return best if best.error < 1 else _Slope(0.0, best.step, np.zeros(len(value)))
