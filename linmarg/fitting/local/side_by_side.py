"""Levenberg and Marquardt's method on many small problems at once, within bounds.

Points have the shape (parameters, problems). The *sums* of a problem are the products
of the columns of [J | r], so their last entry is χ². No problem affects another, so
for very many of them the work between two evaluations is compiled.
"""

import functools
import itertools
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from ..._algebra.common import Array
from ..._algebra.sweep import swept
from ..._compiler.reduction.columns import compiled_rows
from ..._runtime.threads import check_stop
from .box import Box, Scatter

#: From points, and the numbers of their problems, to their sums. It may move the points
#: first, in place, to where the linear parameters are at their best.
Evaluate: TypeAlias = Callable[[Array, Array], Array]

#: The polish ends before a step of fewer errors than this, or after so many steps.
_LAST_STEP, MOST_STEPS = 3e-3, 100
#: The least damping that counts, the least after a failed step, and the one that ends
#: a polish.
LEAST_DAMPING, _DAMPING_ON_FAILURE, _MOST_DAMPING = 1e-7, 1e-4, 1e6
#: Compiling a step pays from so many problems, with up to so many parameters.
_WORTH_COMPILING, _LARGEST_COMPILED = 1024, 9
#: So many compiled steps are remembered.
_REMEMBERED = 64


class Optima(NamedTuple):
    """The last axis counts problems."""

    points: Array
    #: χ² is infinite where no point has given a finite one.
    sums: Array
    #: Whether the limit on steps has ended the polish.
    is_cut: Array

    def take(self, index: Array | slice) -> "Optima":
        return Optima(*(array[..., index] for array in self))

    def put(self, index: Array, other: "Optima") -> None:
        for array, new in zip(self, other, strict=True):
            array[..., index] = new

    def best_of(self, starts: int) -> "Optima":
        """If all problems were polished from one start, and then from each other."""
        chi2 = self.chi2.reshape(starts, -1)
        return self.take(chi2.argmin(axis=0) * chi2.shape[1] + np.arange(chi2.shape[1]))

    @classmethod
    def at(cls, points: Array, sums: Array) -> "Optima":
        return cls(points, sums, np.zeros(points.shape[1], bool))

    @property
    def chi2(self) -> Array:
        return np.asarray(self.sums[-1, -1])


class _Form(NamedTuple):
    """What all the problems have in common, and so decides the code of a step."""

    size: int
    moving: tuple[int, ...]
    #: Those that the evaluation solves for. They need no damping.
    solved: tuple[int, ...]
    is_bounded: bool


class _State(NamedTuple):
    """As rows, which `_advance` takes and gives in this order."""

    points: Array
    #: The lower triangle of the sums at those points, which are the lowest so far.
    sums: Array
    #: Whether to go on, the damping, the promised fall, and the two rows of `Scatter`.
    numbers: Array
    #: The points to be evaluated next.
    trials: Array
    #: As in MINPACK, the damping is in units of the largest slopes so far.
    units: Array
    #: The lower bounds and then the upper ones, if there are any.
    bounds: Array
    #: The sums at the trials, once they are known.
    found: Array

    @staticmethod
    def lengths(form: _Form) -> list[int]:
        size = form.size
        triangle = (size + 1) * (size + 2) // 2
        return [size, triangle, 5, size, size, 2 * size * form.is_bounded, triangle]

    @classmethod
    def split(cls, rows: Array, form: _Form) -> "_State":
        ends = itertools.accumulate(cls.lengths(form), initial=0)
        return cls(*(rows[start:stop] for start, stop in itertools.pairwise(ends)))


@functools.cache
def _places(size: int) -> Array:
    """For each entry of a symmetric matrix, its place in the lower triangle."""
    row, column = np.indices((size, size))
    later, earlier = np.maximum(row, column), np.minimum(row, column)
    return np.asarray(later * (later + 1) // 2 + earlier)


def _step(form: _Form, state: _State, damping: Array) -> tuple[Array, Array]:
    """Where a damped step leads, and the fall in χ² that it promises."""
    matrix = state.sums[_places(form.size + 1)]
    matrix[-1, -1] = 0
    damped = [i for i in form.moving if i not in form.solved]
    matrix[damped, damped] = matrix[damped, damped] + damping * state.units[damped]
    box = Box(state.bounds[: form.size], state.bounds[form.size :], form.moving)
    is_held = box.pressing(state.points, matrix[-1, :-1]) if form.is_bounded else None
    last = swept(matrix, form.moving, is_held)[-1]
    ends, moving = state.points.copy(), list(form.moving)
    ends[moving] = ends[moving] + last[moving]
    if form.is_bounded:
        ends = np.minimum(np.maximum(ends, box.low), box.high)
    return ends, -last[-1]


def _advance(form: _Form, rows: Array) -> Array:
    """Keep each trial if it is lower, and choose the next."""
    old, diagonal = _State.split(rows, form), _places(form.size + 1).diagonal()
    _, damping, fall, *of_scatter = old.numbers
    scatter = Scatter(*of_scatter)
    gain, rounding = old.sums[-1] - old.found[-1], scatter.rounding(old.found[-1])
    is_finite = functools.reduce(np.add, old.found[diagonal]) < np.inf
    is_lower = np.logical_and(gain >= -rounding, is_finite)
    # A step that kept its promise lowers the damping (Nielsen 1999).
    kept = 2 * np.where(gain + rounding < fall, gain / fall, 1) - 1
    eased = damping * np.maximum(1 - kept * kept * kept, 0.1)
    damping = np.where(is_lower, eased, np.maximum(4 * damping, _DAMPING_ON_FAILURE))
    sums = np.where(is_lower, old.found, old.sums)
    new = old._replace(
        points=np.where(is_lower, old.trials, old.points),
        sums=sums,
        units=np.maximum(old.units, sums[diagonal[:-1]]),
    )
    trials, fall = _step(form, new, damping)
    least = _LAST_STEP**2 * scatter.variance(sums[-1]) + scatter.rounding(sums[-1])
    # Without its damping, a step would promise at most so much more.
    is_short = fall * np.maximum(damping / LEAST_DAMPING, 1) > least
    can_go = np.logical_and(damping < _MOST_DAMPING, sums[-1] < np.inf)
    numbers = [np.logical_and(is_short, can_go), damping, fall, *scatter]
    parts = [new.points, sums, *(row[None] for row in numbers), trials, new.units]
    return np.concatenate([*parts, new.bounds])


@functools.lru_cache(_REMEMBERED)
def _compiled(form: _Form) -> Callable[[Array], Array]:
    return compiled_rows(functools.partial(_advance, form), sum(_State.lengths(form)))


def polish_each(
    evaluate: Evaluate,
    starts: Array,
    box: Box,
    scatter: Scatter,
    steps: int = MOST_STEPS,
    solved: tuple[int, ...] = (),
    damping: float = LEAST_DAMPING,
) -> Optima:
    """The lowest point that was reached from each start, in at most so many steps."""
    size, problems = len(starts), np.arange(starts.shape[1])
    form = _Form(size, box.moving, solved, box.is_bounded)
    is_compiled = len(problems) >= _WORTH_COMPILING and size <= _LARGEST_COMPILED
    advance = _compiled(form) if is_compiled else functools.partial(_advance, form)
    lengths, triangle = _State.lengths(form), np.tril_indices(size + 1)
    rows = np.zeros((sum(lengths), len(problems)))
    state = _State.split(rows, form)
    state.points[:] = state.trials[:] = box.clip(starts)
    state.sums[-1], state.numbers[1] = np.inf, damping
    state.numbers[3], state.numbers[4] = scatter
    if form.is_bounded:
        state.bounds[:size], state.bounds[size:] = box.low, box.high
    ends = np.empty((sum(lengths[:2]) + 1, len(problems)))
    for count in range(steps + 1 if len(problems) else 0):
        check_stop()
        state.found[:] = evaluate(state.trials, problems)[triangle]
        advanced = advance(rows)
        is_going = (advanced[len(ends) - 1] > 0) & (count < steps)
        going, ended = np.flatnonzero(is_going), np.flatnonzero(~is_going)
        if len(ended) == 0:
            rows[: len(advanced)] = advanced
            continue
        ends[:, problems[ended]] = advanced[: len(ends)].take(ended, axis=1)
        if len(going) == 0:
            break
        rows, problems = np.empty((len(rows), len(going))), problems[going]
        advanced.take(going, axis=1, out=rows[: len(advanced)], mode="clip")
        state = _State.split(rows, form)
    return Optima(ends[:size], ends[size:][_places(size + 1)], ends[-1] > 0)
