"""Plan each sample's integral: where its mass lies, and the order of its variables.

Expectation propagation (Minka 2001, arXiv:1301.2294) replaces each weight function by a
Gaussian factor with the same effect. It inverts no matrix, so it serves singular and
nearly singular covariances alike. The Gaussian times those factors guides the points,
so each step allows for the bounds that are still to come. The most constrained variable
is taken first, as in Gibson, Glasbey & Elston (1994). A poor plan costs points, but the
factors are divided out again, so it never biases the result.
"""

import math
from collections.abc import Iterator
from typing import TypeVar

from ..._runtime.kernel import CompiledKernel
from ..._runtime.lanes import (
    Integer,
    IntegerLike,
    Mask,
    Real,
    at_least,
    at_most,
    choose,
    multiply_add,
    sqrt,
    where,
)
from ..._runtime.processor import WIDTH
from ..._runtime.statements import (
    Matrix,
    Memory,
    Variable,
    as_long_as,
    loop,
    reals_at,
    running,
    when,
)
from ..elementary.exponentials import exp, log
from .intervals import Normal, clip
from .weights import Tree

#: A variable is determined by the earlier ones once its deviation is below this share
#: of its own size, since the rest is rounding error.
RESOLUTION = 1e-13
#: The least deviation, for a variable that is pinned at zero. Its square is not zero.
LEAST_STD = 1e-140
#: A sample has settled when a sweep moves no mean by this many deviations.
_SETTLED = 0.1
#: The same for an approximation, which one more sweep then changes by under 10⁻³.
_WELL_SETTLED = 0.02
#: Nor may it change a variance by this factor.
_SETTLED_RATIO = 1.5
#: The sweeps end here in any case. Two hundred similar columns take ten to forty.
MOST_SWEEPS = 100
#: An update changes a variance by at most this factor. Like Newton's method, the sweeps
#: diverge from afar if a bound may let go of its variable, or seize it, all at once.
_MOST_CHANGE = 16.0
#: The guide takes this share of each factor's precision. A bound leaves an exponential
#: tail, which the whole Gaussian factor would keep the points from reaching.
_GUIDING_SHARE = 0.3
#: Without its own factor, a variable keeps this share of its precision, or more. Less
#: would be lost in rounding.
_LEAST_PRECISION = 1e-7
#: A bound whose factor has this share of its variable's precision cuts off about 0.4%
#: of the mass. From there on it counts as a whole edge.
_FULL_EDGE = 0.03
#: A spike counts in full from this share of the mass on.
_NOTABLE_SPIKE = 0.01
#: How many vectors of work `plan_integrals` needs for each variable, beside its factor.
WORK_VECTORS = 5

Size = TypeVar("Size", int, Integer)


class IntegralPlan:
    """One tile's plans, as rows with an entry for each sample.

    The guide is the Gaussian times a factor exp(slope d - precision d² / 2) for each
    variable, where d is its distance from an anchor. Under the guide the variables are
    centre + lower @ e, with one standard normal e for each step.
    """

    #: The rows at the end, which have one number for the whole integral.
    TOTALS = 4

    @staticmethod
    def rows(size: Size) -> Size:
        return size * (size + 8) + IntegralPlan.TOTALS

    def __init__(self, plans: Integer, tile: Integer, size: Integer) -> None:
        memory = reals_at(plans).as_vectors().after(tile * self.rows(size))
        table = Matrix(memory, size)
        #: For each step: the bits of the number of its variable, and its deviation.
        self.variable, self.std = table.row(0), table.row(1)
        #: For each step: one if earlier steps determine its variable, and else zero.
        self.is_determined = table.row(2)
        #: For each step: the squared shift that it gives later variables, each in
        #: units of its own deviation.
        self.coupling = table.row(3)
        #: For each variable.
        self.centre, self.anchor = table.row(4), table.row(5)
        self.slope, self.precision = table.row(6), table.row(7)
        #: A row for each variable, and a column for each step.
        self.lower = table.corner(8, 0)
        #: ln of the guide's mass, and one if the sweeps have settled.
        self.log_mass = table.row(size + 8)
        self.is_settled = self.log_mass.after(1)
        #: These tell what a few points could all miss: about how many sharp edges the
        #: weights have, and how many points it takes to hit their spikes.
        self.edges, self.rarity = self.log_mass.after(2), self.log_mass.after(3)


def unguided_std(std: Real, precision: Real) -> Real:
    """What a deviation becomes once a factor with that precision is divided out."""
    return std / sqrt(at_least(1 - precision * std * std, _LEAST_PRECISION))


def least_std(mean: Real, std: Real) -> Real:
    return RESOLUTION * (abs(mean) + std) + LEAST_STD


def _dot(a: Memory[Real], b: Memory[Real], length: IntegerLike) -> Real:
    total = running(0.0)
    for i in loop(length):
        total.value = multiply_add(a[i], b[i], total.value)
    return total.value


def _add(to: Memory[Real], times: Real, row: Memory[Real], length: Integer) -> None:
    for i in loop(length):
        to[i] = multiply_add(times, row[i], to[i])


class _Planner:
    def __init__(
        self,
        table: Integer,
        size: Integer,
        normals: Integer,
        work: Integer,
        plan: IntegralPlan,
    ) -> None:
        self._table, self._size, self._normals, self._plan = table, size, normals, plan
        rows = Matrix(reals_at(work).as_vectors(), size)
        #: For each variable: its factor's precision, and its deviation at the level of
        #: rounding.
        self._precision, self._least = rows.row(0), rows.row(1)
        #: The variance that it has left, or -1 once it is taken. Then the deviation
        #: that it had without its own factor.
        self._left, self._std = rows.row(2), rows.row(3)
        #: Its variance with all the factors.
        self._variance = rows.row(4)
        #: A root of the covariance, and one more row for the step that is being taken.
        self._root = Matrix(rows.row(WORK_VECTORS), normals)

    def start(self, given: Matrix[Real]) -> None:
        """``given`` has rows for each variable: its factor, and then its mean."""
        self._given = given
        self._load()
        for i in loop(self._size):
            self._plan.anchor[i] = self._plan.centre[i]
            self._precision[i] = self._plan.slope[i] = 0.0

    def _read(self, variable: Integer, column: Integer) -> Real:
        return self._given.row(variable * (self._normals + 1) + column).as_vectors()[0]

    def _load(self) -> None:
        """Start from the given Gaussian. A row that is only rounding becomes zero."""
        for i in loop(self._size):
            variance = running(0.0)
            for k in loop(self._normals):
                entry = self._read(i, k)
                variance.value = multiply_add(entry, entry, variance.value)
            mean = self._plan.centre[i] = self._read(i, self._normals)
            least = self._least[i] = least_std(mean, sqrt(variance.value))
            varies = variance.value > least * least
            self._left[i] = where(varies, variance.value, 0.0)
            for k in loop(self._normals):
                self._root[i, k] = where(varies, self._read(i, k), 0.0)

    def _aim_at(self, i: Integer) -> Real:
        """Copy a variable's row to the spare one, and return its variance."""
        direction = self._root.row(self._size)
        for k in loop(self._normals):
            direction[k] = self._root[i, k]
        return _dot(direction, direction, self._normals)

    def _narrowed(self, shrink: Real) -> Iterator[tuple[Integer, Real]]:
        """A machine loop that shrinks the root along the spare row.

        It gives each variable, and the covariance that it had with that row.
        """
        direction = self._root.row(self._size)
        for j in loop(self._size):
            covariance = _dot(self._root.row(j), direction, self._normals)
            _add(self._root.row(j), covariance * shrink, direction, self._normals)
            yield j, covariance

    def _update(
        self, i: Integer, is_active: Mask, rule: Integer, settled: Real
    ) -> Mask:
        """Fit one variable's factor again, and return where that made a difference."""
        anchor, slopes = self._plan.anchor, self._plan.slope
        variance = self._aim_at(i)
        inverse = 1 / variance
        # The Gaussian that all but this factor give the variable.
        others = inverse - self._precision[i]
        std = 1 / sqrt(at_least(others, _LEAST_PRECISION * inverse))
        slope = slopes[i]
        tree = Tree(self._table, i, concave=True)
        mean, spread = tree.moments(Normal(anchor[i], std, slope * std), rule)
        is_active &= (self._left[i] > 0) & (spread > 0) & (abs(mean) < math.inf)
        wanted = spread * std * std * inverse
        ratio = clip(wanted, 1 / _MOST_CHANGE, _MOST_CHANGE)
        new_variance = ratio * variance
        # A factor that is to loosen goes only a share of the way, in slope as well.
        share = where(wanted > ratio, (ratio - 1) / (wanted - 1), 1.0)
        shift = where(is_active, share * mean * std, 0.0)
        move = where(is_active, shift * inverse, 0.0)
        shrink = where(is_active, (sqrt(ratio) - 1) * inverse, 0.0)
        for j, covariance in self._narrowed(shrink):
            anchor[j] += covariance * move
            slopes[j] -= self._precision[j] * (covariance * move)
        slopes[i] = where(is_active, slope + others * shift, slope)
        self._precision[i] = where(
            is_active, 1 / new_variance - others, self._precision[i]
        )
        has_moved = shift * shift > settled * settled * new_variance
        has_changed = (ratio > _SETTLED_RATIO) | (ratio < 1 / _SETTLED_RATIO)
        return is_active & (has_moved | has_changed)

    def propagate(self, rule: Integer, most_sweeps: Integer, settled: Real) -> None:
        """Sweep until each sample has settled, and then leave that sample alone."""
        is_moving = Variable(Mask.of(True).spread())
        sweeps = Variable(Integer.of(0))
        with as_long_as(lambda: is_moving.value.any() & (sweeps.value < most_sweeps)):
            has_moved = Variable(Mask.of(False).spread())
            for i in loop(self._size):
                has_moved.value |= self._update(i, is_moving.value, rule, settled)
            is_moving.value = has_moved.value
            sweeps.value += 1
        self._plan.is_settled[0] = where(is_moving.value, 0.0, 1.0)
        for i in loop(self._size):
            row = self._root.row(i)
            self._variance[i] = _dot(row, row, self._normals)

    def _multiply(self, i: Integer, share: Real) -> None:
        """Multiply the guide by one factor, in forms that do not cancel."""
        plan = self._plan
        # Only the concave part of a function with a spike is known to the sweeps.
        has_spike = Tree(self._table, i).spread < math.inf
        precision = share * at_least(self._precision[i], 0.0)
        precision = plan.precision[i] = where(has_spike, 0.0, precision)
        slope, offset = plan.slope[i], plan.centre[i] - plan.anchor[i]
        variance = self._aim_at(i)
        ratio = 1 / (1 + precision * variance)
        gain = slope * slope * variance + offset * (2 * slope - precision * offset)
        plan.log_mass[0] += 0.5 * (gain * ratio + log(ratio))
        move = (slope - precision * offset) * ratio
        for j, covariance in self._narrowed(-precision * ratio / (1 + sqrt(ratio))):
            plan.centre[j] += covariance * move
        plan.centre[i] = plan.anchor[i] + (offset + slope * variance) * ratio
        for k in loop(self._normals):
            self._root[i, k] = self._root[self._size, k] * sqrt(ratio)

    def guide(self, share: Real) -> None:
        """Build the guide afresh, so that no rounding of the sweeps is in it."""
        plan = self._plan
        self._load()
        plan.log_mass[0] = 0.0
        for i in loop(self._size):
            self._multiply(i, share)
        for i in loop(self._size):
            row = self._root.row(i)
            self._left[i] = _dot(row, row, self._normals)
            # No step moves a variable that is fixed already, so its factor is known.
            plan.log_mass[0] -= where(self._is_free(i), 0.0, self._log_factor(i))
        is_finite = abs(plan.log_mass[0]) < math.inf
        plan.is_settled[0] = where(is_finite, plan.is_settled[0], 0.0)

    def approximate(self) -> None:
        """Make the guide's mass the whole integral, as if the factors were exact.

        Each is then replaced by its weight function, with the others left as they are.
        """
        plan = self._plan
        for i in loop(self._size):
            guided, precision = sqrt(self._left[i]), plan.precision[i]
            std = unguided_std(guided, precision)
            offset = plan.centre[i] - plan.anchor[i]
            pull = (plan.slope[i] - precision * offset) * std
            mass = Tree(self._table, i).log_mass(Normal(plan.centre[i], std, pull))
            change = mass + log(std / guided) - self._log_factor(i)
            plan.log_mass[0] += where(self._is_free(i), change, 0.0)

    def _log_factor(self, i: Integer) -> Real:
        """That of a variable, at the guide's centre."""
        plan = self._plan
        offset = plan.centre[i] - plan.anchor[i]
        return offset * (plan.slope[i] - 0.5 * plan.precision[i] * offset)

    def _is_free(self, i: Integer) -> Mask:
        """Whether it would vary by more than rounding, without its own factor."""
        left, least = self._left[i], self._least[i]
        share = at_least(1 - self._plan.precision[i] * left, 0.0)
        return left > least * least * share

    def _most_constrained(self) -> Integer:
        """Of those left, a variable that is determined or has the tightest factor."""
        best, chosen = running(-1.0), Variable(Integer.of(0).spread())
        for i in loop(self._size):
            spread = Tree(self._table, i).spread
            precision = at_least(self._precision[i], 0.0) + 1 / (spread * spread)
            std = unguided_std(sqrt(self._left[i]), self._plan.precision[i])
            key = where(self._is_free(i), precision * std * std, math.inf)
            is_better = ~(self._left[i] < 0) & ~(key <= best.value)
            best.value = where(is_better, key, best.value)
            chosen.value = choose(is_better, i, chosen.value)
        return chosen.value

    def _of(
        self, chosen: Integer, values: Memory[Real], stride: IntegerLike = 1
    ) -> Real:
        found = running(0.0)
        for i in loop(self._size):
            found.value = where(chosen.equals(i), values[i * stride], found.value)
        return found.value

    def _take_step(self, step: Integer) -> None:
        """One step of Gram-Schmidt on the rows of the root."""
        plan, root, direction = self._plan, self._root, self._root.row(self._size)
        chosen = self._most_constrained()
        found = Variable(Mask.of(False).spread())
        for i in loop(self._size):
            found.value |= chosen.equals(i) & self._is_free(i)
        is_free = found.value
        std = sqrt(self._of(chosen, self._left))
        inverse = where(is_free, 1 / std, 0.0)
        for k in loop(self._normals):
            direction[k] = inverse * self._of(chosen, root.row(0).after(k), root.pitch)
        least = self._of(chosen, self._least)
        unguided = unguided_std(std, self._of(chosen, plan.precision))
        for i in loop(self._size):
            row, is_chosen = root.row(i), chosen.equals(i)
            entry = where(self._is_free(i), _dot(row, direction, self._normals), 0.0)
            plan.lower[i, step] = entry
            _add(row, -entry, direction, self._normals)
            is_taken = is_chosen | (self._left[i] < 0)
            self._left[i] = where(is_taken, -1.0, _dot(row, row, self._normals))
            own = where(is_free, unguided, least)
            self._std[i] = where(is_chosen, own, self._std[i])
        plan.variable[step] = chosen.as_bits_of_real()
        plan.std[step] = where(is_free, std, least)
        plan.is_determined[step] = where(is_free, 0.0, 1.0)

    def _rarity(self, tree: Tree, i: Integer, std: Real, fixed: Real) -> Real:
        """One over the chance that a point hits a spike, if that holds some mass."""
        normal = Normal(self._plan.anchor[i], std, self._plan.slope[i] * std)
        place = (tree.peak() - normal.centre) / std
        narrow = Normal(tree.peak().spread(), self._std[i], Real.of(0.0))
        excess = tree.log_mass(narrow) - tree.log_mass(normal)
        width = at_most(self._std[i] / std, 1.0)
        mass = width * exp(excess - place * (normal.pull + 0.5 * place))
        chance = width * exp(-0.5 * fixed * place * place)
        matters = at_most(mass * (1 / _NOTABLE_SPIKE), 1.0)
        return where(matters > 0, matters * matters / chance, 0.0)

    def _add_sharp_features(self, i: Integer) -> None:
        """A bound or a spike is sharp if earlier steps all but fix its variable."""
        tree = Tree(self._table, i)
        held = clip(self._precision[i] * self._variance[i], 0.0, 1 - _LEAST_PRECISION)
        variance = self._variance[i] / (1 - held)
        fixed = at_least(1 - self._std[i] * self._std[i] / variance, 0.0)
        # A bound that holds its variable tightly acts on every point, and is seen.
        of_bound = at_most(held * (1 / _FULL_EDGE), 1.0) * (1 - held)
        has_bound = (tree.low > -math.inf) | (tree.high < math.inf)
        sharpness = fixed * fixed * (fixed * fixed)
        self._plan.edges[0] += where(has_bound & (fixed > 0), sharpness * of_bound, 0.0)
        with when(tree.spread < math.inf):
            rarity = self._rarity(tree, i, sqrt(variance), fixed)
            self._plan.rarity[0] += where(fixed > 0, sharpness * rarity, 0.0)

    def order(self) -> None:
        plan = self._plan
        plan.edges[0] = plan.rarity[0] = 0.0
        for step in loop(self._size):
            self._take_step(step)
        for i in loop(self._size):
            self._add_sharp_features(i)
        for step in loop(self._size):
            chosen, total = plan.variable[step].bits(), running(0.0)
            widening = self._of(chosen, self._std) / plan.std[step]
            for i in loop(self._size):
                ratio = widening * plan.lower[i, step] / self._std[i]
                total.value += where(chosen.equals(i), 0.0, ratio * ratio)
            plan.coupling[step] = total.value


def _plan_integrals(
    table: Integer,
    rule: Integer,
    most_sweeps: Integer,
    size: Integer,
    normals: Integer,
    count: Integer,
    gaussians: Integer,
    work: Integer,
    plans: Integer,
    approximates: Integer,
) -> None:
    """``gaussians`` has shape (size, normals + 1, count), and the means come last.

    A plan that ``approximates`` has no steps, and its mass is that of the integral.
    """
    is_final = approximates > 0
    for first in loop(0, count, WIDTH):
        plan = IntegralPlan(plans, first // WIDTH, size)
        planner = _Planner(table, size, normals, work, plan)
        planner.start(Matrix(reals_at(gaussians).after(first), count))
        planner.propagate(rule, most_sweeps, where(is_final, _WELL_SETTLED, _SETTLED))
        planner.guide(where(is_final, 1.0, _GUIDING_SHARE))
        with when(is_final):
            planner.approximate()
        with when(~is_final):
            planner.order()


plan_integrals = CompiledKernel(_plan_integrals)
#: The same for the first register of a tile alone, which moves far less memory.
plan_few_integrals = CompiledKernel(_plan_integrals, registers=1)
