"""Plan each sample's integral: where its mass lies, and the order of its variables.

Expectation propagation (Minka 2001, arXiv:1301.2294) replaces each weight function by a
Gaussian factor with the same effect. It inverts no matrix, so it serves singular and
nearly singular covariances alike. The slopes of those factors tilt the proposal, as in
Botev (2017, JRSS B 79, 125). The most constrained variable is then taken first, as in
Gibson, Glasbey & Elston (1994). A poor plan costs points, but never biases the result.
"""

import math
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
from ..elementary.exponentials import exp
from .intervals import Normal, clip
from .weights import Tree

#: A variable is determined by the earlier ones once its deviation is below this share
#: of its own size, since the rest is rounding error.
RESOLUTION = 1e-13
#: The least deviation, for a variable that is pinned at zero. Its square is not zero.
LEAST_STD = 1e-140
#: A sample has settled when a sweep moves no mean by this many deviations.
_SETTLED = 0.1
#: The sweeps end here in any case. Twenty similar columns take ten to thirty.
_MOST_SWEEPS = 100
#: Sweeps converge on weight functions that are within this many deviations, and keep
#: doing so while each narrows the Gaussian by the second number.
_NEAR, _NARROWING = 10.0, 4.0
#: Without its own factor, a variable keeps this share of its precision, or more. Less
#: would be lost in rounding.
_LEAST_PRECISION = 1e-7
#: A bound whose factor has this share of its variable's precision cuts off about 0.4%
#: of the mass. From there on it counts as a whole edge.
_FULL_EDGE = 0.03
#: A spike counts in full from this share of the mass on.
_NOTABLE_SPIKE = 0.01
#: How many vectors of work `plan_integrals` needs for each variable, beside its factor.
WORK_VECTORS = 7

Size = TypeVar("Size", int, Integer)


class IntegralPlan:
    """One tile's plans, as rows with an entry for each sample.

    The variables are centre + lower @ e, with one standard normal e for each step.
    """

    @staticmethod
    def rows(size: Size) -> Size:
        return size * (size + 7) + 3

    def __init__(self, plans: Integer, tile: Integer, size: Integer) -> None:
        memory = reals_at(plans).as_vectors().after(tile * self.rows(size))
        table = Matrix(memory, size)
        #: For each step: the bits of the number of its variable, and its deviation.
        self.variable, self.std = table.row(0), table.row(1)
        #: For each step: one if earlier steps determine its variable, and else zero.
        self.is_determined = table.row(2)
        #: For each step: the slope of -ln Gaussian at the centre, and the slope of the
        #: later weight functions.
        self.pull, self.tilt = table.row(3), table.row(4)
        #: For each step: the squared shift that it gives later variables, each in
        #: units of its own deviation.
        self.coupling = table.row(5)
        #: For each variable.
        self.centre = table.row(6)
        #: A row for each variable, and a column for each step.
        self.lower = table.corner(7, 0)
        #: ln of the Gaussian at the centre, over its peak.
        self.height = table.row(size + 7)
        #: The last two rows tell what a few points could all miss: about how many sharp
        #: edges the weights have, and how many points it takes to hit their spikes.
        self.edges, self.rarity = self.height.after(1), self.height.after(2)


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
        #: For each variable: its factor's precision, and its slope at the centre.
        self._precision, self._slope = rows.row(0), rows.row(1)
        #: Its deviation at the level of rounding, and the centre less its mean.
        self._least, self._offset = rows.row(2), rows.row(3)
        #: The variance that it has left, or -1 once it is taken. Then its deviation.
        self._left, self._std = rows.row(4), rows.row(5)
        #: Its variance with all the factors.
        self._variance = rows.row(6)
        #: A root of the covariance, and one more row for the step that is being taken.
        self._root = Matrix(rows.row(WORK_VECTORS), normals)

    def start(self, given: Matrix[Real]) -> None:
        """``given`` has rows for each variable: its factor, and then its mean."""
        self._given = given
        self._load_root()
        for i in loop(self._size):
            mean = self._plan.centre[i] = self._read(i, self._normals)
            self._least[i] = least_std(mean, sqrt(self._left[i]))
            self._precision[i] = self._slope[i] = 0.0

    def _read(self, variable: Integer, column: Integer) -> Real:
        return self._given.row(variable * (self._normals + 1) + column).as_vectors()[0]

    def _load_root(self) -> None:
        for i in loop(self._size):
            for k in loop(self._normals):
                self._root[i, k] = self._read(i, k)
            self._left[i] = _dot(self._root.row(i), self._root.row(i), self._normals)

    def _update(
        self, i: Integer, is_active: Mask, farthest: Real, rule: Integer
    ) -> tuple[Mask, Real]:
        """Fit one variable's factor again, unless its weight function is too far away.

        Return where that made a difference, and the distance in deviations.
        """
        centre, root = self._plan.centre, self._root
        direction = root.row(self._size)
        for k in loop(self._normals):
            direction[k] = root[i, k]
        variance = _dot(direction, direction, self._normals)
        inverse = 1 / variance
        # The Gaussian that all but this factor give the variable.
        precision = at_least(inverse - self._precision[i], _LEAST_PRECISION * inverse)
        std = 1 / sqrt(precision)
        slope = self._slope[i]
        tree = Tree(self._table, i, concave=True)
        mean, spread = tree.moments(Normal(centre[i], std, slope * std), rule)
        is_active &= self._is_free(i) & (spread > 0) & (abs(mean) < math.inf)
        distance = where(is_active, abs(mean + slope * std), 0.0)
        is_active &= distance <= farthest
        new_variance = at_least(spread * std * std, _LEAST_PRECISION**2 * variance)
        shift = where(is_active, mean * std, 0.0)
        move = where(is_active, shift * inverse, 0.0)
        shrink = where(is_active, (sqrt(new_variance * inverse) - 1) * inverse, 0.0)
        for j in loop(self._size):
            covariance = _dot(root.row(j), direction, self._normals)
            centre[j] += covariance * move
            self._slope[j] -= self._precision[j] * (covariance * move)
            _add(root.row(j), covariance * shrink, direction, self._normals)
        self._slope[i] = where(is_active, slope + precision * shift, slope)
        self._precision[i] = where(
            is_active, 1 / new_variance - precision, self._precision[i]
        )
        return is_active & (shift * shift > _SETTLED**2 * new_variance), distance

    def _widen(self, factor: Real) -> None:
        """Widen the Gaussian and all the factors alike, which keeps the centre."""
        with when((~factor.equals(1.0)).any()):
            for i in loop(self._size):
                self._precision[i] /= factor * factor
                self._slope[i] /= factor * factor
                for k in loop(self._normals):
                    self._root[i, k] *= factor

    def propagate(self, rule: Integer) -> None:
        """Sweep until each sample has settled, and then leave that sample alone.

        From very far away the sweeps can diverge. So the Gaussian is first widened
        until they settle within `_NEAR` of it, and is then narrowed again in steps.
        """
        is_moving = Variable(Mask.of(True).spread())
        farthest, widened = running(_NEAR), running(1.0)
        sweeps = Variable(Integer.of(0))
        with as_long_as(lambda: is_moving.value.any() & (sweeps.value < _MOST_SWEEPS)):
            has_moved, largest = Variable(Mask.of(False).spread()), running(0.0)
            for i in loop(self._size):
                moved, distance = self._update(i, is_moving.value, farthest.value, rule)
                has_moved.value |= moved
                largest.value = at_least(largest.value, distance)
            is_far = largest.value > farthest.value
            farthest.value = where(is_far | has_moved.value, farthest.value, math.inf)
            narrowing = where(
                farthest.value < math.inf, 1.0, at_most(widened.value, _NARROWING)
            )
            is_moving.value = has_moved.value | is_far | (widened.value > 1)
            widening = where(is_far, largest.value * (_NARROWING / _NEAR), 1.0)
            widened.value = widened.value * widening / narrowing
            self._widen(widening / narrowing)
            sweeps.value += 1

    def _is_free(self, i: Integer) -> Mask:
        return self._left[i] > self._least[i] * self._least[i]

    def _most_constrained(self) -> Integer:
        """Of those left, a variable that is determined or has the tightest factor."""
        best, chosen = running(-1.0), Variable(Integer.of(0).spread())
        for i in loop(self._size):
            spread = Tree(self._table, i).spread
            precision = at_least(self._precision[i], 0.0) + 1 / (spread * spread)
            key = where(self._is_free(i), precision * self._left[i], math.inf)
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
        least, std = self._of(chosen, self._least), sqrt(self._of(chosen, self._left))
        is_free = self._of(chosen, self._left) > least * least
        inverse = where(is_free, 1 / std, 0.0)
        for k in loop(self._normals):
            direction[k] = inverse * self._of(chosen, root.row(0).after(k), root.pitch)
        pull = self._of(chosen, self._offset) * inverse
        std = where(is_free, std, least)
        tilt = running(0.0)
        for i in loop(self._size):
            row, is_chosen = root.row(i), chosen.equals(i)
            entry = where(self._is_free(i), _dot(row, direction, self._normals), 0.0)
            plan.lower[i, step] = entry
            _add(row, -entry, direction, self._normals)
            self._offset[i] -= entry * pull
            is_taken = is_chosen | (self._left[i] < 0)
            self._left[i] = where(is_taken, -1.0, _dot(row, row, self._normals))
            self._std[i] = where(is_chosen, std, self._std[i])
            # A variable that this step determines limits its range, and needs no tilt.
            tilt.value += where(self._is_free(i), entry * self._slope[i], 0.0)
            plan.centre[i] -= where(is_chosen & ~is_free, self._offset[i], 0.0)
        plan.variable[step] = chosen.as_bits_of_real()
        plan.std[step], plan.pull[step] = std, pull
        plan.tilt[step] = tilt.value
        plan.is_determined[step] = where(is_free, 0.0, 1.0)
        plan.height[0] -= 0.5 * pull * pull

    def _rarity(self, tree: Tree, i: Integer, std: Real, fixed: Real) -> Real:
        """One over the chance that a point hits a spike, if that holds some mass."""
        normal = Normal(self._plan.centre[i], std, self._slope[i] * std)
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
        for i in loop(self._size):
            row = self._root.row(i)
            self._variance[i] = _dot(row, row, self._normals)
        self._load_root()
        plan.height[0] = plan.edges[0] = plan.rarity[0] = 0.0
        for i in loop(self._size):
            self._offset[i] = plan.centre[i] - self._read(i, self._normals)
        for step in loop(self._size):
            self._take_step(step)
        for i in loop(self._size):
            self._add_sharp_features(i)
        for step in loop(self._size):
            total = running(0.0)
            for i in loop(self._size):
                ratio = plan.lower[i, step] / self._std[i]
                is_own = plan.variable[step].bits().equals(i)
                total.value += where(is_own, 0.0, ratio * ratio)
            plan.coupling[step] = total.value


@CompiledKernel
def plan_integrals(
    table: Integer,
    rule: Integer,
    size: Integer,
    normals: Integer,
    count: Integer,
    gaussians: Integer,
    work: Integer,
    plans: Integer,
) -> None:
    """``gaussians`` has shape (size, normals + 1, count), and the means come last."""
    for first in loop(0, count, WIDTH):
        plan = IntegralPlan(plans, first // WIDTH, size)
        planner = _Planner(table, size, normals, work, plan)
        planner.start(Matrix(reals_at(gaussians).after(first), count))
        planner.propagate(rule)
        planner.order()
