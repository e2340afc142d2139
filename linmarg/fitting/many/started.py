"""Fit curves from their starts, and call f only near the way from there.

A few curves get the very run that scipy would make. Many are polished side by side. If
a start proves poor, each other way is tried from it too.
"""

import itertools
from collections.abc import Callable
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from ..._algebra.common import Array
from ..local.side_by_side import MOST_STEPS, Optima
from .anatomy import Anatomy
from .calls import Calls
from .coefficients import Coefficients
from .family_loss import FamilyLoss
from .finish import FEW
from .images import Images, is_better
from .setting import Setting
from .stack import Block
from .verdict import Verdicts

#: A start was good if its curve has this correlation with the fitted one.
_SAME_SHAPE = 0.8
#: From a good start, the polish ends with a step of fewer errors than this.
_LAST_STEP = 1e-6
#: A parameter has changed sides if it is this many errors beyond zero.
_BEYOND_ZERO = 3.0
#: A parameter is linear if over this share of it the curve bends by less than the
#: second share of its change.
_NEARBY, _STRAIGHT = 0.02, 1e-7
#: What scipy's optimizers see as each residual where the function fails.
_FORBIDDEN = 1e100


class Optimizer(Protocol):
    """scipy's, with the user's options."""

    def run(
        self,
        calls: Calls,
        residuals: Callable[[Array], Array],
        transform: Callable[[Array], Array],
        start: Array,
        ends: tuple[Array, Array],
        x: Array | None,
    ) -> tuple[Array, bool]:
        """Where it ends, and whether the user's limit on calls ended it.

        ``transform`` whitens the rows of a user's Jacobian, which takes that ``x``.
        """


class FromStarts:
    def __init__(
        self,
        setting: Setting,
        optimizer: Optimizer,
        moving: tuple[int, ...],
        is_given: Array,
    ) -> None:
        self._setting, self._optimizer, self._function = (
            setting,
            optimizer,
            setting.function,
        )
        self._moving, self._is_given = moving, is_given
        is_family = isinstance(self._function.loss, FamilyLoss)
        self._suits_scipy = len(moving) == len(is_given) and not is_family
        self._uses_scipy = self._suits_scipy and setting.stack.count <= FEW
        #: The curves whose runs used up the user's limit on calls.
        self.spent: list[int] = []
        self.seen: list[Optima] | None = None
        if not self._uses_scipy:
            setting.prepare()

    @cached_property
    def coefficients(self) -> Coefficients:
        self._setting.prepare()
        return Coefficients(self._function, self._moving)

    @cached_property
    def anatomy(self) -> Anatomy:
        """Only a traced f is asked for its dimensions, which takes it far afield."""
        setting, typical = self._setting, self._setting.typical
        setting.prepare()
        if self._function.is_traced:
            anatomy = setting.anatomy
        else:
            unasked = setting.predictors._replace(as_x=None)
            anatomy = Anatomy(self._function, unasked, len(self._is_given))
        anatomy.learn_dependence(typical.each_start(), typical)
        return anatomy

    @cached_property
    def _images(self) -> Images:
        groups, dimensions = self.anatomy.groups, self.anatomy.dimensions
        return Images(self.coefficients, self._is_given, groups, dimensions, {})

    def _starts(self, block: Block) -> Array:
        """Only a linear parameter can lack one."""
        starts = block.box.clip(block.each_start())
        return (
            starts
            if self._is_given.all()
            else self.coefficients.completed(starts, block)[0]
        )

    def _run_scipy(self, start: Array, block: Block) -> Array:
        function, calls = self._function, self._function.calls
        low, high = block.box.low[:, 0], block.box.high[:, 0]
        is_free, misfit = low < high, function.misfit_of(block)
        if not is_free.any():
            return start
        lowest: list[Any] = [np.inf, start]
        squares = [0.0]

        def residuals(point: Array) -> Array:
            if (found := misfit(point)) is None:
                return np.full(function.rows.length, _FORBIDDEN)
            squares.append(float(found @ found))
            if calls.clock.seconds is not None and squares[-1] < lowest[0]:
                lowest[:] = squares[-1], point.copy()
            return found

        def transform(slopes: Array) -> Array:
            whitened = function.rows.whiten(slopes.T[None, :, function.rows.kept])
            return np.asarray(block.readings.weighted(whitened, block.curves)[0].T)

        x = None if block.readings.x is None else block.readings.x[block.curves[0]]
        try:
            end, is_spent = self._optimizer.run(
                calls, residuals, transform, start, (low, high), x
            )
        except ValueError:
            if np.isfinite(sum(squares)):
                raise
            return start  # scipy gives up at a slope that is NaN. Other ways follow.
        self.spent += [block.numbers[0]] * is_spent
        if calls.clock.has_interfered:
            return np.asarray(lowest[1])
        return end if np.isfinite(end).all() else start

    def _by_scipy(self, block: Block) -> Array:
        starts = self._starts(block)
        if block.count == 1:
            return self._run_scipy(starts[:, 0], block)[:, None]
        ends = [
            self._run_scipy(p, block.take(slice(i, i + 1)))
            for i, p in enumerate(starts.T)
        ]
        return np.transpose(ends)

    def _is_relabelled(self, points: Array, errors: Array, block: Block) -> Array:
        """Whether a sign has changed, or the order of two nonlinear parameters."""
        starts = block.starts * self._is_given[:, None]
        has_flipped = (points * np.sign(starts) < -_BEYOND_ZERO * errors).any(axis=0)
        axes = [axis for axis in self._moving if axis not in self._function.linear]
        first, second = (
            np.array([*itertools.combinations(axes, 2)], int).reshape(-1, 2).T
        )
        gaps = (points[first] - points[second]) * np.sign(
            starts[first] - starts[second]
        )
        is_reversed = gaps < 0
        for pair in np.flatnonzero(is_reversed.any(axis=1)):
            own = is_reversed[pair].argmax(keepdims=True)
            at = points[:, own], block.take(own)
            is_reversed[pair] &= self._bends(first[pair], *at) and self._bends(
                second[pair], *at
            )
        return np.asarray(has_flipped | is_reversed.any(axis=0))

    def _bends(self, axis: int, point: Array, block: Block) -> bool:
        """Whether f is nonlinear in that parameter, which takes only three calls."""
        near = np.repeat(point, 3, axis=1)
        near[axis] *= 1 - _NEARBY * np.arange(3)
        residuals = self._function.residuals(near, block.repeated(3))
        return (
            not np.abs(np.diff(residuals, 2, 0)).max()
            <= _STRAIGHT * np.ptp(residuals, 0).max()
        )

    def _concluded(self, found: Optima | Array, block: Block) -> Verdicts:
        verdicts = self._setting.concluded(found, block, _LAST_STEP)
        is_relabelled = self._is_relabelled(verdicts.points, verdicts.errors(), block)
        if len(own := np.flatnonzero(is_relabelled & (verdicts.chi2 < np.inf))):
            self._setting.visited.append(verdicts.points[:, own[0]])
            self._setting.relabel(verdicts, own, block, self._images, _LAST_STEP)
        return verdicts

    def first(self, block: Block) -> Verdicts:
        if self._uses_scipy:
            return self._concluded(self._by_scipy(block), block)
        found = self.coefficients.from_nearby(block.each_start(), block)
        return self._concluded(found, block)

    def _was_poor(self, block: Block, best: Verdicts) -> Array:
        """Whether the start's curve is unlike the fitted one, or led to no optimum."""
        readings, function = block.readings, self._function
        columns = np.empty((block.count, 3, function.rows.length))
        columns[:, 0], columns[:, 1] = function.rows.level, readings.y[block.curves]
        columns[:, :2] = readings.weighted(columns[:, :2], block.curves)
        columns[:, 2] = columns[:, 1] - function.residuals(self._starts(block), block)
        sums = columns @ columns.swapaxes(1, 2)
        sums = sums - sums[:, :1] * sums[:, :, :1] / sums[:, :1, :1]
        explained = np.maximum(sums[:, 1, 1] - best.chi2 * function.loss.is_squares, 0)
        is_alike = sums[:, 1, 2] >= _SAME_SHAPE * np.sqrt(sums[:, 2, 2] * explained)
        return np.asarray(~(is_alike & best.converged) | best.flag("undetermined"))

    def further(self, block: Block, best: Verdicts) -> Verdicts:
        is_poor = self._was_poor(block, best) & ~np.isin(block.numbers, self.spent)
        if not len(own := np.flatnonzero(is_poor)):
            return best
        part = block.take(own)
        self._setting.visited += list(best.points.T[own[best.converged[own]][:1]])
        ways: list[Optima | Array] = [
            self.coefficients.polished(part.each_start(), part, 3 * MOST_STEPS)
        ]
        if self._suits_scipy and not self._uses_scipy:
            ways.append(self._by_scipy(part))
        if not best.converged[own].all():
            ends = np.where(best.chi2 < np.inf, best.points, block.starts)[:, own]
            ways.append(self.coefficients.polished(ends, part, 3 * MOST_STEPS))
        for found in ways:
            new, old = self._concluded(found, part), best.take(own)
            if self.seen is not None:
                self.seen += [
                    Optima.at(v.points, v.chi2[None, None]) for v in (old, new)
                ]
            # A run towards infinity is never preferred to an optimum.
            is_lower = is_better(new.chi2, old.chi2, part.scatter) & (
                new.converged | ~old.converged
            )
            is_as_good = (
                ~is_better(old.chi2, new.chi2, part.scatter)
                & new.converged
                & ~old.converged
            )
            taken = np.flatnonzero(is_lower | is_as_good)
            best.put(own[taken], new.take(taken))
        return best
