"""Follow a plan: turn points of the unit cube into weighted values of the variables.

This is the separation of variables of Genz (1992, J. Comput. Graph. Stat. 1, 141). Each
step places one variable given the earlier ones. The mean weight is the integral.
"""

import math
import operator
import sys
from collections.abc import Callable, Iterator

from ..._runtime.kernel import CompiledKernel
from ..._runtime.lanes import (
    Integer,
    Mask,
    Real,
    at_least,
    at_most,
    multiply_add,
    smaller,
    sqrt,
    where,
)
from ..._runtime.processor import REGISTER_LANES, WIDTH
from ..._runtime.statements import (
    Matrix,
    Memory,
    Variable,
    as_long_as,
    integers_at,
    loop,
    reals_at,
    running,
    when,
)
from ..elementary.exponentials import exp, log
from .intervals import Normal, clip
from .tilting import IntegralPlan, least_std, unguided_std
from .weights import Tree

#: So many points move through `follow_plans` together, on any processor.
POINTS = 16
#: A determined variable is put this many of its least deviations inside its range, so
#: that one which sits exactly on a bound counts in full.
_INSIDE = 8.0
#: The relative rounding error of a variable's range.
_ROUNDING = 2.0**-48
#: A later variable's spike can raise a piece by up to this in ln, if the two are tied.
_SPIKE_DEPTH = 30.0
#: A shifted share is kept this far from zero and one, whose quantiles are infinite.
_LEAST_SHARE = 2.0**-50


def _settled(tree: Tree, x: Real, std: Real) -> tuple[Real, Mask]:
    """A determined variable moved clear of its bounds, and whether it lies beyond."""
    margin = _INSIDE * std
    inner = clip(x, tree.low + margin, tree.high - margin)
    return inner, abs(inner - x) > 2 * margin


class _Path:
    """The points of one sample, one in each lane."""

    def __init__(
        self,
        table: Integer,
        size: Integer,
        plan: IntegralPlan,
        lane: Integer,
        work: Integer,
    ) -> None:
        self._table, self._size, self._plan, self._lane = table, size, plan, lane
        #: The e of each step so far.
        self._normals = reals_at(work).as_vectors()
        self._work = self._normals.after(size)
        self.log_weight = Variable(self._own(plan.log_mass, 0).spread())

    def _own(self, rows: Memory[Real], row: Integer | int) -> Real:
        return rows.after(row).as_numbers()[self._lane]

    def variable(self, step: Integer) -> Integer:
        return self._own(self._plan.variable, step).bits()

    def _is_determined(self, step: Integer) -> Mask:
        return self._own(self._plan.is_determined, step) > 0

    def _centre(self, variable: Integer, steps: Integer) -> Real:
        """A variable's value if the normals after so many steps are zero."""
        row, shift = self._plan.lower.row(variable), running(0.0)
        for k in loop(steps):
            shift.value = multiply_add(self._own(row, k), self._normals[k], shift.value)
        return self._own(self._plan.centre, variable) + shift.value

    def _determined_by(self, step: Integer) -> Iterator[Integer]:
        """A machine loop over the variables that a step determines."""
        later, last = Variable(step + 1), self._size - 1
        with as_long_as(
            lambda: (
                (later.value <= last) & self._is_determined(smaller(later.value, last))
            )
        ):
            yield self.variable(later.value)
            later.value += 1

    def _divide_factor(self, variable: Integer, value: Real) -> tuple[Real, Real]:
        """Divide the weight by a variable's factor at a value.

        Return the slope of the factor's logarithm there, and its precision.
        """
        plan = self._plan
        slope = self._own(plan.slope, variable)
        precision = self._own(plan.precision, variable)
        offset = value - self._own(plan.anchor, variable)
        self.log_weight.value -= offset * (slope - 0.5 * precision * offset)
        return slope - precision * offset, precision

    def _unguided(self, step: Integer, centre: Real, std: Real) -> tuple[Real, ...]:
        """Divide out the factors of all the variables that a step places.

        Return their slope and precision along the step's variable, and the range in
        which that keeps the others within their bounds.
        """
        own = self._divide_factor(self.variable(step), centre)
        slope, precision = map(Variable, own)
        low, high = running(-math.inf), running(math.inf)
        for other in self._determined_by(step):
            rate = self._own(self._plan.lower.row(other), step) / std
            with when(abs(rate) > 0):
                tree, start = Tree(self._table, other), self._centre(other, step)
                more = self._divide_factor(other, start)
                slope.value += rate * more[0]
                precision.value += rate * rate * more[1]
                a = centre + (tree.low - start) / rate
                b = centre + (tree.high - start) / rate
                low.value = at_least(low.value, at_most(a, b))
                high.value = at_most(high.value, at_least(a, b))
        # Ranges that only touch must not overlap through rounding.
        rounding = _ROUNDING * (abs(centre) + std)
        return slope.value, precision.value, low.value + rounding, high.value - rounding

    def _gaussian(self, step: Integer) -> tuple[Tree, Normal]:
        """A step's weight function, and the Gaussian that multiplies it."""
        variable, guided = self.variable(step), self._own(self._plan.std, step)
        tree = Tree(self._table, variable)
        centre, std = Variable(self._centre(variable, step)), Variable(guided)
        pull, low, high = running(0.0), running(-math.inf), running(math.inf)
        with when(self._is_determined(step)):
            centre.value, is_beyond = _settled(tree, centre.value, guided)
            self.log_weight.value = where(is_beyond, -math.inf, self.log_weight.value)
        with when(~self._is_determined(step)):
            found = self._unguided(step, centre.value, guided)
            slope, precision, low.value, high.value = found
            std.value = unguided_std(guided, precision)
            pull.value = slope * std.value
            self.log_weight.value += log(std.value / guided)
        tree.restrict(low.value, high.value)
        return tree, Normal(centre.value, std.value, pull.value)

    def place(self, step: Integer, share: Real, caution: Real, is_drawn: Mask) -> Real:
        """Take a step, and return the value of its variable."""
        tree, normal = self._gaussian(step)
        coupling = self._own(self._plan.coupling, step)
        # A summary must not show in a draw, nor in the shifts of later variables.
        tree.coarseness = where(is_drawn, 0.0, tree.coarseness / sqrt(1 + coupling))
        tied = coupling / (1 + coupling)
        tree.depth += where(tree.spread < math.inf, _SPIKE_DEPTH * tied * tied, 0.0)
        x, log_weight = tree.propose(normal, share, caution * tied * tied, self._work)
        self._normals[step] = (x - normal.centre) * (
            1 / self._own(self._plan.std, step)
        )
        self.log_weight.value += log_weight
        return x

    def finish(self, step: Integer) -> None:
        """Take the last step, whose integral is known, without placing its variable."""
        tree, normal = self._gaussian(step)
        self.log_weight.value += tree.log_mass(normal)


def _across_lanes(
    combine: Callable[[Real, Real], Real], vector: Real, work: Memory[Real]
) -> Real:
    work.as_vectors()[0] = vector
    numbers = [work[lane] for lane in range(POINTS)]
    while len(numbers) > 1:
        numbers = list(map(combine, numbers[::2], numbers[1::2]))
    return numbers[0]


def _sum_weights(
    weights: Memory[Real], points: Integer, work: Memory[Real], sums: Memory[Real]
) -> None:
    """Turn ln weights into weights over the largest, and sum them."""
    largest, total, squares = running(-sys.float_info.max), running(0.0), running(0.0)
    for first in loop(0, points, POINTS):
        largest.value = at_least(largest.value, weights.after(first).as_vectors()[0])
    unit = sums[0] = _across_lanes(at_least, largest.value, work)
    for first in loop(0, points, POINTS):
        own = weights.after(first).as_vectors()
        weight = own[0] = exp(own[0] - unit)
        total.value += weight
        squares.value += weight * weight
    sums[1] = _across_lanes(operator.add, total.value, work)
    sums[2] = _across_lanes(operator.add, squares.value, work)


def _follow_plans(
    table: Integer,
    size: Integer,
    plans: Integer,
    samples: Integer,
    count: Integer,
    shares: Integer,
    points: Integer,
    shifts: Integer,
    caution: Real,
    work: Integer,
    weights: Integer,
    sums: Integer,
    values: Integer,
) -> None:
    """Fill ``weights`` (count, points), and any ``values`` (count, size, points).

    A row of ``sums`` gets ln of the unit of a sample's weights, their sum, and the sum
    of their squares.

    ``samples`` says whose plans to follow. ``shares`` has shape (size, points). Any
    ``shifts``, of shape (count, size), are added to them modulo one.
    """
    steps = Variable(size - 1)
    with when(values > 0):
        steps.value = size
    for row in loop(count):
        sample = integers_at(samples)[row]
        plan = IntegralPlan(plans, sample // WIDTH, size)
        own = reals_at(weights).after(row * points)
        for first in loop(0, points, POINTS):
            path = _Path(table, size, plan, sample & (WIDTH - 1), work)
            for step in loop(steps.value):
                given = reals_at(shares).after(step * points + first).as_vectors()[0]
                share = Variable(given)
                with when(shifts > 0):
                    moved = given + reals_at(shifts)[row * size + step]
                    moved = where(moved < 1, moved, moved - 1)
                    share.value = clip(moved, _LEAST_SHARE, 1 - _LEAST_SHARE)
                x = path.place(step, share.value, caution, values > 0)
                with when(values > 0):
                    place = (row * size + path.variable(step)) * points + first
                    reals_at(values).after(place).as_vectors()[0] = x
            with when(values.equals(0)):
                path.finish(size - 1)
            # A path that has left the support has no weight, whatever came after.
            found = path.log_weight.value
            out = own.after(first).as_vectors()
            out[0] = where(found < math.inf, found, -math.inf)
        _sum_weights(own, points, reals_at(work), reals_at(sums).after(3 * row))


follow_plans = CompiledKernel(_follow_plans, registers=POINTS // REGISTER_LANES)


@CompiledKernel
def integrate_alone(
    table: Integer,
    size: Integer,
    normals: Integer,
    count: Integer,
    gaussians: Integer,
    log_masses: Integer,
) -> None:
    """Each variable's integral without the others, with shape (size, count).

    ``gaussians`` is as in `plan_integrals`.
    """
    for variable in loop(size):
        tree = Tree(table, variable)
        for first in loop(0, count, WIDTH):
            start = variable * (normals + 1) * count + first
            given = Matrix(reals_at(gaussians).after(start), count)
            variance = running(0.0)
            for k in loop(normals):
                entry = given.row(k).as_vectors()[0]
                variance.value = multiply_add(entry, entry, variance.value)
            mean, std = given.row(normals).as_vectors()[0], sqrt(variance.value)
            least = least_std(mean, std)
            is_determined = std <= least
            inner, is_beyond = _settled(tree, mean, least)
            centre = where(is_determined, inner, mean)
            found = tree.log_mass(Normal(centre, at_least(std, least), Real.of(0.0)))
            out = reals_at(log_masses).after(variable * count + first).as_vectors()
            out[0] = where(is_determined & is_beyond, -math.inf, found)
