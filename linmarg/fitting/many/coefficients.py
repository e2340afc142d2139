"""Solve for the linear parameters, and polish with them always at their best."""

from typing import NamedTuple

import numpy as np

from ..._algebra.common import Array
from ..._algebra.sweep import swept
from ..local.side_by_side import LEAST_DAMPING, MOST_STEPS, Optima, polish_each
from .function import StackFunction
from .stack import Block

#: The first damping of a start that may be far from any optimum.
FAR_DAMPING = 1e-2
#: From a good start, all but a few problems need at most so many steps.
_PLAIN_STEPS = 16
#: The data are raised up to so often to make a start possible.
_MOST_LIFTS = 8
#: A scale below this is lost in rounding, so the curve is scaled again, up to so often.
_LEAST_SCALE, _MOST_SCALINGS = 1e-6, 8


class Scaling(NamedTuple):
    """How the parameters change when the whole curve is multiplied by a number.

    Each is multiplied by a power of the number, as a and b are in abs(a + b x), or
    gains a multiple of its logarithm, as a does in exp(a + b x).
    """

    powers: Array
    shifts: Array

    def velocity(self, points: Array) -> Array:
        return np.asarray(self.powers[:, None] * points + self.shifts[:, None])

    def scaled(self, points: Array, scale: Array) -> Array:
        moved = points * scale ** self.powers[:, None]
        return np.asarray(moved + self.shifts[:, None] * np.log(scale))


def _bounded(sums: Array, low: Array, high: Array) -> Array:
    """The coefficients within bounds, by turns of holding those that press on one."""
    size = len(sums) - 1
    values = swept(sums, range(size))[-1, :-1]
    inside = np.clip(values, low, high)
    own = np.flatnonzero((inside != values).any(axis=0))
    low, high = (np.broadcast_to(end, values.shape) for end in (low, high))
    for _ in range(size - 1):
        if len(own) == 0:
            break
        matrix, start = sums[..., own], inside[:, own]
        pulls = matrix[-1, :-1] - np.einsum("ijk,jk->ik", matrix[:-1, :-1], start)
        matrix[-1, :-1] = matrix[:-1, -1] = pulls
        is_held = np.where(pulls < 0, start <= low[:, own], start >= high[:, own])
        ends = start + swept(matrix, range(size), is_held)[-1, :-1]
        inside[:, own] = np.clip(ends, low[:, own], high[:, own])
        own = own[(inside[:, own] != ends).any(axis=0)]
    return np.asarray(inside)


class Coefficients:
    """If nothing is linear, the scale of the whole curve may serve in their place."""

    def __init__(
        self,
        function: StackFunction,
        moving: tuple[int, ...],
        scaling: Scaling | None = None,
    ) -> None:
        self.function = function
        self.linear = tuple(i for i in function.linear if i in moving)
        self.nonlinear = tuple(i for i in moving if i not in function.linear)
        self.scaling = None
        if scaling is not None and not function.linear:
            takes_part = np.flatnonzero(np.abs(scaling.powers) + np.abs(scaling.shifts))
            self.scaling = scaling if set(takes_part) <= set(moving) else None

    def _along_curve(self, points: Array, block: Block, scaling: Scaling) -> Array:
        """The products f f, f r and r r. By Euler, f is a sum of its slopes."""
        function, found = self.function, np.empty((3, block.count))
        if function.is_traced:
            sums, along = function.sums(points, block), scaling.velocity(points)
            size = np.einsum("ik,ijk,jk->k", along, sums[:-1, :-1], along)
            return np.array(
                [size, np.einsum("ik,ik->k", along, sums[-1, :-1]), sums[-1, -1]]
            )
        for piece in function.pieces(block.count):
            curves = function.slopes(points[:, piece], block.take(piece), ())[0]
            both = function.misfits(curves.repeat(2, axis=1), block.take(piece))
            found[:, piece] = (both @ both.swapaxes(1, 2)).reshape(-1, 4).T[[0, 1, 3]]
        return found

    def _scaled(
        self, points: Array, block: Block, scaling: Scaling
    ) -> tuple[Array, Array]:
        points, chi2 = points.copy(), np.empty(block.count)
        own = np.arange(block.count)
        for _ in range(_MOST_SCALINGS):
            size, pull, left = self._along_curve(
                points[:, own], block.take(own), scaling
            )
            best = np.nan_to_num(1 + pull / size, nan=1, posinf=1, neginf=1)
            scale = np.maximum(np.abs(best), _LEAST_SCALE**2)
            chi2[own] = left + (scale - 1) * ((scale - 1) * size - 2 * pull)
            points[:, own] = scaling.scaled(points[:, own], scale)
            if not len(own := own[scale < _LEAST_SCALE]):
                break
        return block.box.clip(points), chi2

    def completed(self, points: Array, block: Block) -> tuple[Array, Array]:
        """The points with their best coefficients, and about the χ² there."""
        if self.scaling is not None:
            points, chi2 = self._scaled(points, block, self.scaling)
            return points, np.fmin(chi2, np.inf)
        linear, points = list(self.linear), points.copy()
        points[linear] = 0
        sums = self.function.sums(points, block, self.linear)
        values = _bounded(sums, block.box.low[linear], block.box.high[linear])
        points[linear] = values
        pulls = 2 * sums[-1, :-1] - np.einsum("ijk,jk->ik", sums[:-1, :-1], values)
        chi2 = sums[-1, -1] - np.einsum("ik,ik->k", values, pulls)
        return points, np.fmin(chi2, np.inf)

    def from_nearby(
        self, starts: Array, block: Block, damping: float = LEAST_DAMPING
    ) -> Optima:
        """Plain steps are the quickest from a good start. Stragglers get others."""
        if not self.function.loss.is_squares:
            return self.polished(starts, block)
        starts = self.completed(block.box.clip(starts), block)[0]
        found = descended(self.function, starts, block, _PLAIN_STEPS, damping)
        if len(own := np.flatnonzero(found.is_cut)):
            found.put(
                own,
                self.polished(found.points[:, own], block.take(own), damping=damping),
            )
        return found

    def polished(
        self,
        starts: Array,
        block: Block,
        steps: int = MOST_STEPS,
        damping: float = FAR_DAMPING,
    ) -> Optima:
        """Each trial gets its best coefficients, which widens the way to an optimum."""
        function = self.function
        if not function.loss.is_squares:
            starts = self._for_loss(block.box.clip(starts), block, steps)
            return descended(function, starts, block, 2 * steps, damping)
        return self._least_squares(starts, block, steps, damping)

    def _for_loss(self, starts: Array, block: Block, steps: int) -> Array:
        """The start as it is, or from least squares, which outliers can make worse."""
        function, loss = self.function, self.function.loss
        solved = self.completed(starts, block)[0]
        if not loss.has_outliers:
            solved = self._least_squares(solved, block, steps // 2, FAR_DAMPING).points
        residuals, raised = function.residuals(solved, block), np.zeros(block.count)
        for _ in range(_MOST_LIFTS):
            # A curve that is impossible, as a negative rate is, is fitted to higher
            # data.
            if not (lifts := 2 * loss.shortfall(residuals, block)).any():
                break
            own = np.flatnonzero(lifts)
            part = block.take(own)
            raised[own] += lifts[own]
            part = part.with_y(part.readings.y[part.curves] + raised[own, None])
            solved[:, own] = self.completed(solved[:, own], part)[0]
            residuals[own] = function.residuals(solved[:, own], block.take(own))
        given = loss.total(function.residuals(starts, block), block)
        return np.where(given < loss.total(residuals, block), starts, solved)

    def _least_squares(
        self, starts: Array, block: Block, steps: int, damping: float
    ) -> Optima:
        function = self.function
        remembered = np.zeros(starts.shape)

        def evaluate(points: Array, problems: Array) -> Array:
            part, own = block.take(problems), remembered[:, problems]
            if self.linear or self.scaling:
                points[:] = self.completed(points, part)[0]
            sums = function.sums(points, part, None, own)
            remembered[:, problems] = own
            return sums

        at = evaluate, starts, block.box, block.scatter
        return polish_each(*at, steps, self.linear, damping)


def descended(
    function: StackFunction,
    starts: Array,
    block: Block,
    steps: int = MOST_STEPS,
    damping: float = LEAST_DAMPING,
) -> Optima:
    """With all parameters treated alike, which is the quickest from a good start."""
    remembered = None if function.is_traced else np.zeros(starts.shape)

    def evaluate(points: Array, problems: Array) -> Array:
        own = None if remembered is None else remembered[:, problems]
        part = block if len(problems) == block.count else block.take(problems)
        sums = function.sums(points, part, None, own, function.loss.cautious)
        if remembered is not None:
            remembered[:, problems] = own
        return sums

    return polish_each(evaluate, starts, block.box, block.scatter, steps, (), damping)
