"""What every way of fitting a stack needs to know, each part found when first asked."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from ..._algebra.common import Array
from ..local.box import Box
from ..local.side_by_side import Optima
from .anatomy import Anatomy, Predictors
from .coefficients import Coefficients
from .finish import FEW, LAST_STEP, finished
from .function import Axes, StackFunction
from .images import Images
from .stack import Block, Stack
from .steps import Steps
from .verdict import Judge, Verdicts


class Setting:
    def __init__(
        self,
        function: StackFunction,
        stack: Stack,
        predictors: Callable[[], Predictors],
        find_linear: Callable[[Array], Axes],
        unknown_errors: bool,
    ) -> None:
        """``find_linear`` takes examples of points, as columns."""
        self.function, self.stack = function, stack
        self._predictors, self._find_linear = predictors, find_linear
        self.judge = Judge(function, stack.order, unknown_errors, lambda: self.linear)
        self.judge.example = lambda: (self.typical.each_start(), self.typical)
        #: Points that a fit has reached, at which linearity is tested too.
        self.visited: list[Array] = []
        self._is_prepared = False

    @cached_property
    def predictors(self) -> Predictors:
        return self._predictors()

    @cached_property
    def typical(self) -> Block:
        """A curve of middling strength, with the typical start and widest bounds."""
        stack = self.stack
        some = stack.some(FEW)
        order = np.argsort(some.spread, kind="stable")
        order = order[some.spread[order] > 0] if some.spread.any() else order
        one = some.take(order[len(order) // 2 :][:1])
        readings = one.readings
        if readings.x is not None:  # It is put on the x of `predictors`.
            x = np.tile(self.predictors.columns[0], (len(readings.x), 1))
            readings = readings._replace(x=x, filled_x=x, weights=None)
        box = Box.of(stack.low, stack.high)
        return one._replace(readings=readings, starts=stack.start[:, None], box=box)

    @cached_property
    def _examples(self) -> Array:
        """Where there is no start, values like a place in x, a width and a rate."""
        stack = self.stack
        examples = [*self.visited, stack.start]
        if not stack.is_given.all():
            x = self.predictors.distinct(0)
            sizes = np.array([np.median(x), np.ptp(x) / 3, 3 / np.ptp(x), 1.0])
            turns = np.arange(len(stack.start))
            mixes = [*sizes[:3, None], *(sizes[(turns + i) % 4] for i in range(4))]
            for mix in mixes:
                values = np.clip(mix * 1.1 ** np.cos(turns), stack.low, stack.high)
                is_new = ~stack.is_given & (stack.low < values) & (values < stack.high)
                examples.append(np.where(is_new, values, stack.start))
        return np.column_stack(examples)

    @cached_property
    def linear(self) -> Axes:
        with np.errstate(all="ignore"):
            self.function.linear = self._find_linear(self._examples)
        return self.function.linear

    def prepare(self) -> None:
        """Find the linear parameters, and trace f, as any work beyond scipy's needs."""
        self.function.linear = self.linear
        if not self._is_prepared:
            self._is_prepared, typical = True, self.typical
            self.function.use_trace(self._examples, typical)
            self.function.try_broadcasting(self._examples[:, :1], typical)

    @cached_property
    def anatomy(self) -> Anatomy:
        return Anatomy(self.function, self.predictors, len(self.stack.start))

    def concluded(
        self, found: Optima | Array, block: Block, last_step: float = LAST_STEP
    ) -> Verdicts:
        """From the ends of a polish to the verdicts on them."""
        with self.function.calls.unhurried():
            return self._concluded(found, block, last_step)

    def relabel(
        self,
        verdicts: Verdicts,
        own: Array,
        block: Block,
        images: Images,
        last_step: float = LAST_STEP,
    ) -> None:
        """Move some of the finished fits to the images that the rule prefers."""
        part, points, function = block.take(own), verdicts.points[:, own], self.function
        sums = function.sums(points, part, None, None, function.loss.cautious)
        images.choose(optima := Optima.at(points.copy(), sums), part)
        if len(moved := np.flatnonzero((optima.points != points).any(axis=0))):
            found = self.concluded(optima.take(moved), part.take(moved), last_step)
            verdicts.put(own[moved], found)

    def _concluded(
        self, found: Optima | Array, block: Block, last_step: float
    ) -> Verdicts:
        fits = finished(self.function, found, block, last_step)
        is_flat = (fits.is_loose & (fits.scale == 0)).any(axis=0)
        if is_flat.any() and (steps := self.steps(block.box.moving)):
            own = np.flatnonzero(is_flat)
            fits.put(own, steps.settled(fits.take(own), block.take(own)))
        return self.judge(fits, block)

    def steps(self, moving: Axes) -> Steps | None:
        """For the parameters that have no slope even at an ordinary point, if any."""
        axes = np.intersect1d(np.flatnonzero(self.judge.ordinary.scale == 0), moving)
        if len(axes) == 0:
            return None
        self.prepare()
        reach = float(np.ptp(self.predictors.distinct(0)))
        return Steps(Coefficients(self.function, moving), axes, reach)
