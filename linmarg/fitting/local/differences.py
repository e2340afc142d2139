"""Slopes by central differences, for whatever the compiler cannot trace."""

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from ..._algebra.common import EPS, Array
from .box import Box

Function: TypeAlias = Callable[[Array], Array]
#: From points, and the number of the problem that each belongs to, to a row for each.
Functions: TypeAlias = Callable[[Array, Array], Array]

#: The first step, as a share of the parameter. It is about the cube root of rounding.
_FIRST_STEP = 1e-5
#: A step is kept if its slope has about this relative error or less. A rough slope is
#: good enough to lead downhill.
GOOD_ERROR, ROUGH_ERROR, _USELESS_ERROR = 1e-9, 1e-5, 1e-3
#: Otherwise it changes by this factor while the error falls, and by the square of it
#: while the slope shows nothing. A step that is remembered has little way to go.
_STEP_FACTOR, _MOST_CHANGES, _CHANGES_IF_REMEMBERED = 20.0, 10, 2


class _Slopes(NamedTuple):
    """Each array has a row for each pair of an axis and a problem."""

    errors: Array
    steps: Array
    values: Array
    #: Whether the step changed nothing at all, so that no shorter one will.
    is_still: Array


def slopes_of(
    function: Functions,
    points: Array,
    values: Array,
    axes: Sequence[int],
    box: Box,
    sizes: Array,
    steps: Array,
    good_error: float = GOOD_ERROR,
) -> tuple[Array, Array]:
    """Slopes of the shape (axes, problems, rows), and the relative error of each.

    ``sizes`` has the norm of the terms that make up each value, which sets its
    rounding. The function gives NaN where it is not defined. ``steps`` has the shape of
    the points. Where it is not zero it is tried first, and it is left with the best.
    """
    shape = len(axes), points.shape[1]
    axis, problem = np.repeat(axes, shape[1]), np.tile(np.arange(shape[1]), shape[0])
    centres = points[axis, problem]
    below, above = (points - box.low)[axis, problem], (box.high - points)[axis, problem]

    def attempt(index: Array, step: Array) -> _Slopes:
        centre, own, count = centres[index], problem[index], len(index)
        down, up = below[index], above[index]
        step = (centre + np.minimum(step, 0.25 * (down + up))) - centre
        has_room = (step < down) & (step < up)
        near = np.where(has_room | (down < up), step, -step)
        moved, twice = points[:, np.concatenate([own, own])], np.arange(2 * count)
        moves = np.concatenate([near, np.where(has_room, -near, 2 * near)])
        moved[axis[index][twice % count], twice] += moves
        rise, other = function(moved, own[twice % count]).reshape(2, count, -1)
        rise, other = rise - values[own], other - values[own]
        first, second = 0.5 * (rise - other), rise + other
        if not has_room.all():
            first[~has_room] = (2 * rise - 0.5 * other)[~has_room]
            second[~has_room] = (other - 2 * rise)[~has_room]
        length = np.sqrt(np.einsum("ij,ij->i", first, first))
        bend = np.einsum("ij,ij->i", second, second)
        rounding = EPS * (sizes[own] / length + np.abs(centre) / step + 1)
        errors = np.fmin(bend / length / length + rounding, np.inf)
        return _Slopes(errors, step, first / near[:, None], length + bend == 0)

    known = steps[axis, problem]
    fresh = _FIRST_STEP * np.where(centres, np.abs(centres), 1.0)
    best = attempt(np.arange(len(axis)), np.where(known, known, fresh))
    if (best.errors > good_error).any():
        most = _MOST_CHANGES * (below + above > 0)
        if good_error > GOOD_ERROR:  # A rough step is renewed only once it is useless.
            renewed = _CHANGES_IF_REMEMBERED * (best.errors > _USELESS_ERROR)
            most = np.where(known, np.minimum(most, renewed), most)
        _improve(attempt, best, good_error, most)
        shows_nothing = best.errors >= 1
        best.values[shows_nothing] = best.errors[shows_nothing] = 0
    steps[axis, problem] = best.steps
    return best.values.reshape(*shape, -1), best.errors.reshape(shape)


def _improve(
    attempt: Callable[[Array, Array], _Slopes],
    best: _Slopes,
    good_error: float,
    most: Array,
) -> None:
    """Try shorter steps and then longer ones, and leave the best in ``best``."""
    first = best.steps.copy()
    for factor, is_tried in (1 / _STEP_FACTOR, ~best.is_still), (_STEP_FACTOR, True):
        index = np.flatnonzero(is_tried & (best.errors > good_error) & (most > 0))
        step, count = first[index], 0
        while len(index):
            is_blind = (best.errors[index] >= 1) & (count > 1)
            step, count = step * np.where(is_blind, factor**2, factor), count + 1
            trial = attempt(index, step)
            is_better = trial.errors < 0.5 * np.minimum(best.errors[index], 1)
            for array, new in zip(best, trial, strict=True):
                array[index[is_better]] = new[is_better]
            is_hopeful = (best.errors[index] >= 1) & (trial.is_still == (factor > 1))
            is_going = (is_better | is_hopeful) & (best.errors[index] > good_error)
            is_going &= count < most[index]
            index, step = index[is_going], step[is_going]


class Differences:
    """The same for one problem. It remembers its steps."""

    def __init__(self, low: Array, high: Array) -> None:
        self._box, self._steps = Box.of(low, high), np.zeros((len(low), 1))

    def slopes(
        self,
        function: Function,
        point: Array,
        value: Array,
        axes: Iterable[int],
        size: float,
    ) -> tuple[Array, Array]:
        """A column for each axis, and its relative error."""
        if not (chosen := list(axes)):
            return np.zeros((len(value), 0)), np.zeros(0)

        def each(points: Array, problems: Array) -> Array:
            return np.array([function(moved.copy()) for moved in points.T])

        at = point[:, None], value[None], chosen, self._box, np.array([size])
        with np.errstate(all="ignore"):
            slopes, errors = slopes_of(each, *at, self._steps)
        return slopes[:, 0].T, errors[:, 0]
