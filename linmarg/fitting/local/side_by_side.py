"""Levenberg and Marquardt's method on many small problems at once, within bounds.

Points have the shape (parameters, problems). The *sums* of a problem are the products
of the columns of [J | r], so their last entry is χ². No problem affects another, so
the work between two evaluations is compiled as a function of plain numbers.
"""

import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from ..._algebra.common import EPS, Array
from ..._algebra.sweep import swept
from ..._compiler.reduction.columns import compiled_rows
from ..._runtime.threads import check_stop
from .polish import CONVERGED
from .problem import LEAST_SCATTER

#: From points, and the numbers of their problems, to their sums.
Evaluate: TypeAlias = Callable[[Array, Array], Array]
#: A sequence of arrays with a number for each problem, or of the compiler's symbols.
Rows: TypeAlias = Any

#: The polish ends with a step of fewer errors than this, or after so many steps.
_LAST_STEP, _MOST_STEPS = 2e-3, 100
#: The damping at first, the least after a failed step, and the one that ends a polish.
_FIRST_DAMPING, _DAMPING_ON_FAILURE, _MOST_DAMPING = 1e-7, 1e-4, 1e6
#: So many compiled steps are remembered.
_REMEMBERED = 64


class Box(NamedTuple):
    """The bounds of each parameter, and which of them may move."""

    low: tuple[float, ...]
    high: tuple[float, ...]
    moving: tuple[int, ...]

    @classmethod
    def of(cls, low: Array, high: Array) -> "Box":
        return cls(tuple(low.tolist()), tuple(high.tolist()), tuple(range(len(low))))

    @property
    def is_held(self) -> Array:
        return ~np.isin(range(len(self.low)), self.moving)

    def holding(self, is_held: Array) -> "Box":
        return self._replace(moving=tuple(i for i in self.moving if not is_held[i]))

    def take(self, index: Array) -> "Box":
        return Box.of(np.array(self.low)[index], np.array(self.high)[index])

    def clip(self, points: Array) -> Array:
        low, high = np.array([self.low, self.high])[..., None]
        return np.asarray(np.minimum(np.maximum(points, low), high))

    def touches(self, points: Array) -> Array:
        """Which of them lie on a bound."""
        low, high = np.array([self.low, self.high])[..., None]
        return np.asarray((points <= low) | (points >= high))

    def pressing(self, points: Rows, sums: Rows) -> Rows:
        """Which parameters lie on a bound, and are pulled beyond it."""
        return [
            np.where(row[-1] < 0, point <= low, point >= high)
            if np.isfinite([low, high]).any()
            else False
            for point, row, low, high in zip(
                points, sums[:-1], self.low, self.high, strict=True
            )
        ]


class Scatter(NamedTuple):
    """What sets the scale of each problem's errors."""

    dof: Array
    #: The squared norm of the data, which sets the rounding error of the residuals.
    size: Array

    def take(self, index: Array) -> "Scatter":
        return Scatter(self.dof[index], self.size[index])

    def variance(self, chi2: Any) -> Any:
        return chi2 / np.maximum(self.dof, 1) + LEAST_SCATTER**2 * self.size

    def rounding(self, chi2: Any) -> Any:
        """A change in χ² below this may be only rounding error."""
        return 16 * EPS * np.sqrt(np.abs(chi2 * self.size)) + EPS**2 * self.size


class Optima(NamedTuple):
    """The last axis counts problems."""

    points: Array
    #: χ² is infinite where no point has given a finite one.
    sums: Array
    #: Whether nothing lower lies more than a small share of an error away.
    converged: Array

    def take(self, index: Array) -> "Optima":
        return Optima(*(array[..., index] for array in self))

    def put(self, index: Array, other: "Optima") -> None:
        for array, new in zip(self, other, strict=True):
            array[..., index] = new

    @property
    def chi2(self) -> Array:
        return np.asarray(self.sums[-1, -1])


def _newton(
    points: Rows, sums: Rows, box: Box, damping: Rows = None
) -> tuple[Rows, Any]:
    """Where the step of Gauss and Newton leads, and the fall in χ² that it promises."""
    matrix, ends = [list(row) for row in sums], list(points)
    matrix[-1][-1] = 0 * matrix[-1][-1]
    for i in box.moving if damping else ():
        matrix[i][i] = matrix[i][i] + damping[i]
    last = swept(matrix, box.moving, box.pressing(points, sums))[0][-1]
    for i in box.moving:
        ends[i] = np.minimum(np.maximum(points[i] + last[i], box.low[i]), box.high[i])
    return ends, -last[-1]


def _square(lower: Rows, size: int) -> list[list[Any]]:
    """A symmetric matrix, from the rows of its lower triangle."""
    return [
        [lower[max(i, j) * (max(i, j) + 1) // 2 + min(i, j)] for j in range(size)]
        for i in range(size)
    ]


class _State(NamedTuple):
    """As rows, which `_advance` takes and gives in this order."""

    #: The point to be evaluated next, or the answer.
    trials: Rows
    #: The lower triangle of the sums at the lowest point so far.
    sums: Rows
    #: Whether it has converged, whether to go on, the damping, the promised fall, and
    #: the two rows of `Scatter`.
    numbers: Rows
    points: Rows
    #: As in MINPACK, the damping is in units of the largest slopes so far.
    units: Rows
    #: The sums at the trial, once they are known.
    found: Rows

    @staticmethod
    def lengths(size: int) -> list[int]:
        triangle = (size + 1) * (size + 2) // 2
        return [size, triangle, 6, size, size, triangle]

    @classmethod
    def split(cls, rows: Rows, size: int) -> "_State":
        ends = itertools.accumulate(cls.lengths(size), initial=0)
        return cls(*(rows[start:stop] for start, stop in itertools.pairwise(ends)))


def _advance(box: Box, rows: Rows) -> Rows:
    """Keep each trial if it is lower, and choose the next."""
    size = len(box.low)
    old = _State.split(rows, size)
    _, _, damping, fall, *of_scatter = old.numbers
    scatter, slopes = Scatter(*of_scatter), _square(old.found, size + 1)
    gain, rounding = old.sums[-1] - old.found[-1], scatter.rounding(old.found[-1])
    total = sum(row[i] for i, row in enumerate(slopes))
    is_lower = np.logical_and(gain >= -rounding, total < np.inf)
    # A step that kept its promise lowers the damping (Nielsen 1999).
    kept = 2 * np.where(gain + rounding < fall, gain / fall, 1) - 1
    eased = damping * np.maximum(1 - kept * kept * kept, 0.1)
    damping = np.where(is_lower, eased, np.maximum(4 * damping, _DAMPING_ON_FAILURE))
    points, lower = (
        [np.where(is_lower, *pair) for pair in zip(new, before, strict=True)]
        for new, before in ((old.trials, old.points), (old.found, old.sums))
    )
    sums, chi2 = _square(lower, size + 1), lower[-1]
    units = [np.maximum(unit, sums[i][i]) for i, unit in enumerate(old.units)]
    trials, fall = _newton(points, sums, box, [damping * unit for unit in units])
    variance, finite = scatter.variance(chi2), chi2 < np.inf
    least = _LAST_STEP**2 * variance + scatter.rounding(chi2)
    is_short = np.logical_or(fall > least, damping > _FIRST_DAMPING)
    is_going = np.logical_and(is_short, np.logical_and(damping < _MOST_DAMPING, finite))
    is_near = _newton(points, sums, box)[1] <= CONVERGED**2 * variance
    numbers = np.logical_and(is_near, finite), is_going, damping, fall, *scatter
    return [*trials, *lower, *numbers, *points, *units]


@functools.lru_cache(_REMEMBERED)
def _compiled(box: Box) -> Callable[[Array], Array]:
    count = sum(_State.lengths(len(box.low)))
    return compiled_rows(functools.partial(_advance, box), count)


def polish_each(
    evaluate: Evaluate,
    starts: Array,
    box: Box,
    scatter: Scatter,
    steps: int = _MOST_STEPS,
) -> Optima:
    """The optimum below each start. With no steps, the starts are only judged."""
    size, problems, advance = len(starts), np.arange(starts.shape[1]), _compiled(box)
    lengths = _State.lengths(size)
    rows = np.zeros((sum(lengths), len(problems)))
    first = _State.split(rows, size)
    first.points[:] = first.trials[:] = box.clip(starts)
    first.sums[-1], first.numbers[2] = np.inf, _FIRST_DAMPING
    first.numbers[4], first.numbers[5] = scatter
    ends = np.empty((sum(lengths[:2]) + 1, len(problems)))
    for count in range(steps + 1):
        check_stop()
        state = _State.split(rows, size)
        found = evaluate(state.trials, problems)
        for i, row in enumerate(found):
            state.found[i * (i + 1) // 2 :][: i + 1] = row[: i + 1]
        new = _State.split(advanced := advance(rows), size)
        is_going = new.numbers[1] > 0
        if count == steps:
            new.trials[:], is_going[:] = new.points, False
        going, ended = np.flatnonzero(is_going), np.flatnonzero(~is_going)
        ends[:, problems[ended]] = advanced[: len(ends)].take(ended, axis=1)
        if len(going) == 0:
            break
        rows, problems = np.empty((len(rows), len(going))), problems[going]
        advanced.take(going, axis=1, out=rows[: len(advanced)], mode="clip")
    points, sums = ends[:size], np.array(_square(ends[size:-1], size + 1))
    return Optima(np.where(sums[-1, -1] < np.inf, points, starts), sums, ends[-1] > 0)
