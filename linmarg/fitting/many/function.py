"""The values, slopes and sums of a user's function, for many problems at once.

It takes the fastest route that f allows: machine code, a trace in NumPy, one call that
broadcasts, or a call for each point. Plain calls judge the others.
"""

from collections.abc import Callable, Iterator
from typing import TypeAlias

import numpy as np

from ..._algebra.common import EPS, Array
from ..._compiler.reduction.columns import Columns, Measured
from ..._compiler.tracing.branches import spread_rows
from ..local.differences import GOOD_ERROR, ROUGH_ERROR, slopes_of
from .calls import CHECKS, FEW_CALLS, Calls, agree
from .loss import Loss
from .stack import Block, Rows
from .traced import Traced

Axes: TypeAlias = tuple[int, ...]

#: NumPy works on about so many numbers of each column at a time.
_NUMBERS = 2**14
#: A change in the curve below this share of it has lost too many digits. The step of a
#: linear parameter then grows by the second number, up to so many times.
_LOST, _GROWTH, _MOST_GROWTHS = 1e-5, 2.0**30, 4
#: A stack with more numbers and more curves than these is compiled at once. That also
#: keeps the route from depending on the order in which threads take its blocks.
_LARGE_STACK, _FEW_CURVES = 2**15, 32


class StackFunction:
    """Points have a row for each free parameter, and a column for each problem."""

    def __init__(self, calls: Calls, rows: Rows, loss: Loss, curves: int) -> None:
        self.calls, self.rows, self.loss = calls, rows, loss
        #: The parameters that are known to be linear.
        self.linear: Axes = ()
        #: Only the result of one curve has a use for a root of its covariance.
        self.keeps_roots = curves == 1
        self._is_large = curves > _FEW_CURVES and curves * rows.length > _LARGE_STACK
        self._traced: Traced | None = None
        self._parts: dict[Axes, Traced] = {}

    @property
    def is_traced(self) -> bool:
        return self._traced is not None

    @property
    def is_slow(self) -> bool:
        """Whether each point takes a call of its own."""
        return not (self.is_traced or self.calls.broadcasts)

    def use_trace(self, examples: Array, block: Block) -> None:
        """Take exact slopes from now on, if f can be traced."""
        if not self.rows.is_complex:  # Differences serve for both parts at once.
            x = block.readings.filled_x
            own_x = None if x is None else float(x[block.curves[0]].mean())
            self._traced = Traced.of(self.calls, self.rows, examples, own_x)

    def try_broadcasting(self, point: Array, block: Block) -> None:
        """Find out whether f is slow, near that point."""
        if not self.is_traced and self.calls.broadcasts is None:
            points = block.box.clip(point * (1 + 1e-3 * np.arange(FEW_CALLS + 1)))
            x = block.readings.filled_x
            x = None if x is None else x[block.curves.repeat(FEW_CALLS + 1)]
            self.calls.broadcasts = self.calls.together(points, x, x) is not None

    def _along(self, axes: Axes, with_curve: bool = True) -> Traced | None:
        axes = (*axes, -1) if with_curve else axes
        if (traced := self._traced) is None:
            return None
        if axes not in self._parts:
            self._parts.setdefault(axes, traced.select(axes))
        return self._parts[axes]

    def _compiled(self, axes: Axes, block: Block) -> Columns | None:
        traced, readings = self._along(axes), block.readings
        if traced is None or block.count == 0 or self.calls.is_late():
            return None
        count = np.inf if self._is_large else block.count
        return traced.compiled(count, readings.x is not None)

    def pieces(self, count: int) -> Iterator[slice]:
        step = max(_NUMBERS // self.rows.size, 1)
        return (slice(start, start + step) for start in range(0, count, step))

    def _untraced(
        self,
        points: Array,
        block: Block,
        problems: Array | slice,
        one_by_one: bool = False,
    ) -> Array:
        """Whitened and weighted curves, from the user's own code."""
        readings, curves = block.readings, block.curves[problems]
        x, filled = (
            a if a is None else a[curves] for a in (readings.x, readings.filled_x)
        )
        found = (
            self.calls.one_by_one(points, x)
            if one_by_one
            else self.calls.curves(points, x, filled)
        )
        if x is not None:
            found = np.where(np.isnan(x), 0, found)
        found = self.rows.whiten(found[:, self.rows.kept])
        return readings.weighted(found[:, None], curves)[:, 0]

    def misfit_of(self, block: Block) -> Callable[[Array], Array | None]:
        """For one problem, the curve less the data, unless a plain call fails."""
        readings, rows = block.readings, self.rows
        y = readings.y[block.curves[0]]
        if not (is_plain := readings.x is None and readings.weights is None):
            y = readings.weighted(y[None, None], block.curves)[0, 0]
        once, whiten, kept = self.calls.once, rows.whiten, rows.kept

        def misfit(point: Array) -> Array | None:
            if is_plain:
                curve = once(point)
                return None if curve is None else whiten(curve[kept]) - y
            curve = self._untraced(point[:, None], block, slice(None))[0]
            return None if np.isnan(curve).all() else curve - y

        return misfit

    def _linear_slope(
        self, points: Array, block: Block, axis: int, values: Array
    ) -> Array:
        """Any step gives it, unless the change is lost in the rest of the curve."""
        slope, index = np.empty_like(values), np.arange(block.count)
        least = _LOST * np.abs(values).max(axis=1)
        step = np.where(points[axis], points[axis], 1.0)
        for _ in range(_MOST_GROWTHS):
            moved = points[:, index]
            moved[axis] += step[index]
            change = self._untraced(moved, block, index) - values[index]
            slope[index] = change / step[index, None]
            if not len(index := index[np.abs(change).max(axis=1) < least[index]]):
                break
            step *= _GROWTH
        return slope

    def _by_differences(
        self, points: Array, block: Block, axes: Axes, steps: Array, is_rough: bool
    ) -> tuple[Array, Array]:
        values = self._untraced(points, block, slice(None))
        columns = np.zeros((block.count, len(axes) + 1, values.shape[1]))
        columns[:, -1], errors = values, np.zeros((len(axes), block.count))
        own = np.flatnonzero(np.isfinite(np.einsum("ij,ij->i", values, values)))
        if len(own) == 0 or not axes:
            return columns, errors
        if len(own) < block.count:
            points, block, values = points[:, own], block.take(own), values[own]
        others = []
        for place, axis in enumerate(axes):
            if is_rough and axis in self.linear:
                columns[own, place] = self._linear_slope(points, block, axis, values)
            else:
                others.append(place)
        if others:
            remembered = steps[:, own]
            slopes, errors[np.array(others)[:, None], own] = slopes_of(
                lambda moved, problems: self._untraced(moved, block, problems),
                points,
                values,
                [axes[place] for place in others],
                block.box,
                np.sqrt(np.einsum("ij,ij->i", values, values)),
                remembered,
                ROUGH_ERROR if is_rough else GOOD_ERROR,
            )
            columns[own[:, None], others] = slopes.swapaxes(0, 1)
            steps[:, own] = remembered
        return columns, errors

    def _from_trace(self, traced: Traced, points: Array, block: Block) -> Array:
        readings = block.readings
        x = None if readings.filled_x is None else readings.filled_x[block.curves]
        columns = self.rows.whiten(traced.columns(points, x))
        return readings.weighted(columns, block.curves)

    def columns(self, points: Array, block: Block, linear: Axes) -> Array:
        """Those of some linear parameters. A trace skips the work of other terms."""
        if (traced := self._along(linear, with_curve=False)) is None:
            return self.slopes(points, block, linear)[0][:, :-1]
        return self._from_trace(traced, points, block)

    def slopes(
        self,
        points: Array,
        block: Block,
        axes: Axes,
        steps: Array | None = None,
        is_rough: bool = True,
    ) -> tuple[Array, Array]:
        """[J | f], of the shape (problems, columns, points), and J's relative errors.

        ``steps`` remembers those of any differences.
        """
        steps = np.zeros(points.shape) if steps is None else steps
        traced = self._along(axes)
        if traced is None or self.calls.is_late():
            return self._by_differences(points, block, axes, steps, is_rough)
        columns = self._from_trace(traced, points, block)
        errors = np.full((len(axes), block.count), EPS)
        sizes = np.einsum("kij,kij->ki", columns, columns)
        # NaN may mark a branch that was not traced, or a slope such as 0 × ∞.
        is_doubted = np.isnan(sizes).any(axis=1) & (sizes[:, -1] != np.inf)
        if not is_rough:  # A curve that is rounded has no slope, and yet it moves.
            is_doubted |= (sizes[:, :-1] == 0).any(axis=1)
        if len(own := np.flatnonzero(is_doubted)):
            at = points[:, own], block.take(own), axes, steps[:, own], is_rough
            columns[own], errors[:, own] = self._by_differences(*at)
            is_flat = (sizes[own, :-1] == 0) & np.isfinite(sizes[own, -1:])
            if not is_rough and traced.lacks_slope and columns[own, :-1][is_flat].any():
                self._traced = None
        return columns, errors

    def misfits(self, columns: Array, block: Block) -> Array:
        """[J | r], in the place of [J | f]."""
        y = block.readings.y[block.curves, None]
        if block.readings.gaps is not None and not self.loss.is_squares:
            raise ValueError(
                "a loss and a covariance in sigma cannot be combined with rows that "
                "only some curves leave out. Fit those curves one at a time."
            )
        columns[:, -1] = block.readings.weighted(y, block.curves)[:, 0] - columns[:, -1]
        return columns

    def _measured(self, block: Block) -> Measured:
        readings = block.readings
        return Measured(readings.y, readings.weights, readings.filled_x, block.curves)

    def sums(
        self,
        points: Array,
        block: Block,
        axes: Axes | None = None,
        steps: Array | None = None,
        weigh: Callable[[Array, Block], Array] | None = None,
    ) -> Array:
        """The products of the columns of [J | r], with a last axis for the problems.

        ``weigh`` is a method of the loss, whose total is then the last entry.
        """
        axes = tuple(range(len(points))) if axes is None else axes
        is_squares = weigh is None or self.loss.is_squares
        compiled = self._compiled(axes, block) if is_squares else None
        if compiled is None:
            sums = np.empty((len(axes) + 1, len(axes) + 1, block.count))
            left = np.arange(block.count)
        else:
            sums = compiled.sums(points, self._measured(block))
            if not (is_doubted := np.isnan(np.einsum("iik->k", sums))).any():
                return sums
            left = np.flatnonzero(is_doubted & (sums[-1, -1] != np.inf))
        for piece in self.pieces(len(left)):
            own = left[piece]
            part = block if len(own) == block.count else block.take(own)
            remembered = None if steps is None else steps[:, own]
            columns = self.slopes(points[:, own], part, axes, remembered)[0]
            columns = self.misfits(columns, part)
            weighted = columns if weigh is None else weigh(columns, part)
            products = weighted @ weighted.swapaxes(1, 2)
            if not is_squares:
                products[:, -1, -1] = self.loss.total(columns[:, -1], part)
            sums[..., own] = products.transpose(1, 2, 0)
            if steps is not None:
                steps[:, own] = remembered
        return sums

    def residuals(self, points: Array, block: Block) -> Array:
        """The data less the curves, with a row for each problem."""
        if block.count == 1 and not self.is_traced:
            misfit = self.misfit_of(block)(points[:, 0])
            return (
                np.full((1, self.rows.length), np.nan)
                if misfit is None
                else -misfit[None]
            )
        compiled = self._compiled(tuple(range(len(points))), block)
        if compiled is None:
            residuals = np.empty((block.count, self.rows.length))
            left = np.arange(block.count)
        else:
            residuals = compiled.residuals(points, self._measured(block)).T
            left = np.flatnonzero(np.isnan(residuals.sum(axis=1)))
        for piece in self.pieces(len(left)):
            part = block.take(own := left[piece])
            columns = self.slopes(points[:, own], part, ())[0]
            residuals[own] = self.misfits(columns, part)[:, 0]
        return residuals

    def is_faithful(self, points: Array, block: Block) -> bool:
        """Whether the trace gives f's own curves there. If not, it is given up."""
        if self._traced is None or block.count == 0 or self.calls.clock.is_late():
            return True
        ends = *points.argmin(axis=1), *points.argmax(axis=1), block.counts.argmin()
        chosen = np.unique([*spread_rows(block.count, CHECKS), *ends])
        points, block = points[:, chosen], block.take(chosen)
        y = block.readings.weighted(block.readings.y[block.curves, None], block.curves)
        plain = self._untraced(points, block, slice(None), one_by_one=True)
        ours = y[:, 0] - self.residuals(points, block)
        if not agree(np.hstack([ours, y[:, 0]]), np.hstack([plain, y[:, 0]])):
            self._traced = None
        return self.is_traced
