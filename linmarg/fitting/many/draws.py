"""How many draws the ranges need, and the best of them for each curve."""

import math

import numpy as np

from ..._algebra.common import Array
from ..local.box import Box
from ..search.spreads import lattice
from .anatomy import Anatomy
from .coefficients import Coefficients
from .function import Axes, StackFunction
from .grid import Grid
from .probe import Probe
from .ranges import Ranges
from .scores import BINS, Bins, Score, beside_the_rest, best_in_bins, with_coefficients
from .stack import Block

#: There are so many draws for each cell of the ranges. Beside a frequency, the other
#: parameters multiply them by at most the second number.
_DRAWS_PER_CELL, _BESIDE_WAVE = 4, 4
#: The most draws for a smooth term, and the most if f is slow.
_MOST_SMOOTH, _MOST_SLOW = 1024, 64
#: The draws of a frequency have at most so many numbers, or take so many slow calls.
_MOST_NUMBERS, _MOST_SLOW_WAVES = 2**28, 2**14
#: A draw costs as much as so many numbers, beside its own.
_OVERHEAD = 100
#: A frequency is astray if it is this many times the highest that is drawn.
_ASTRAY = 100.0


class Draws:
    def __init__(
        self,
        function: StackFunction,
        anatomy: Anatomy,
        typical: Block,
        axes: Axes,
        is_mild: bool,
    ) -> None:
        """The arguments are those of `Probe`."""
        self._function, self._anatomy, self._typical = function, anatomy, typical
        probe = Probe(function, anatomy, typical, axes, is_mild)
        self.ranges = ranges = Ranges(probe)
        self.axes, self.is_mild, self.groups = axes, is_mild, ranges.groups
        self.coefficients = Coefficients(function, typical.box.moving, probe.scaling)
        self.waves = {a: each.wave for a, each in ranges.each.items() if each.wave}
        others = [
            {a for g in self.groups if g != own for a in g} for own in self.groups
        ]
        pairs = zip(self.groups, others, strict=True)
        alone = (tuple(a for a in own if a not in other) for own, other in pairs)
        terms = {
            own: self._own_coefficients(own) for own in alone if own and own != axes
        }
        #: For each of several terms, the parameters that shape no other, and its
        #: coefficients. The second has the parameters of the terms that have none.
        self.terms = {own: linear for own, linear in terms.items() if linear}
        self.bare_terms = [own for own, linear in terms.items() if not linear]
        most = _MOST_NUMBERS // (function.rows.size + _OVERHEAD)
        self._most = _MOST_SLOW_WAVES if function.is_slow else most
        #: Whether the draws are dense enough for every frequency in its range.
        self.is_covered = all(
            _DRAWS_PER_CELL * self._cells_of_waves(group) <= self._most
            for group in self.groups
        )

    def widened(self) -> "Draws":
        return Draws(self._function, self._anatomy, self._typical, self.axes, False)

    def cells(self, axes: Axes) -> float:
        return math.prod(self.ranges.each[axis].cells for axis in axes)

    def _cells_of_waves(self, axes: Axes) -> float:
        return self.cells(tuple(axis for axis in axes if axis in self.waves))

    def count_for(self, axes: Axes, effort: int = 1) -> int:
        """So many cover the roughest term that those parameters have a part in."""
        wanted, most = 1.0, _MOST_SLOW if self._function.is_slow else _MOST_SMOOTH
        for group in self.groups:
            own = tuple(axis for axis in group if axis in axes)
            smooth = min(_DRAWS_PER_CELL * self.cells(own), most)
            rough = min(self.cells(own), _BESIDE_WAVE * self._cells_of_waves(own))
            wanted = max(wanted, smooth, _DRAWS_PER_CELL * rough)
        return BINS * math.ceil(min(effort * wanted, self._most) / BINS)

    def roughest_first(self, axes: Axes) -> Axes:
        return tuple(sorted(axes, key=lambda axis: -self.ranges.each[axis].cells))

    def _own_coefficients(self, axes: Axes) -> Axes:
        """Those of the terms that these parameters shape, if other terms stay."""
        is_shaped = self._anatomy.depends[:, list(axes)].sum(axis=1) > 0
        linear = tuple(np.array(self._function.linear, int)[is_shaped[:-1]].tolist())
        is_free = set(linear) <= set(self.coefficients.linear) and not is_shaped[-1]
        others_stay = self._anatomy.depends[~is_shaped].any()
        return linear if is_free and others_stay else ()

    def bins(
        self,
        axes: Axes,
        points: Array,
        block: Block,
        rng: np.random.Generator,
        effort: int = 1,
    ) -> Bins:
        """New draws of some parameters, with the others as in the points."""
        axes, count = self.roughest_first(axes), self.count_for(axes, effort)
        shares = lattice(rng, len(axes), count)
        linear = () if set(axes) == set(self.axes) else self._own_coefficients(axes)
        is_common = bool(linear) and self._is_common(axes, block)

        def draw(some: slice, curves: slice) -> Array:
            at = shares[:, some], points[:, curves], block.take(curves)
            return self.ranges.draw(axes, *at)

        def score_for(curves: slice) -> Score:
            part = block.take(curves)
            if not linear:
                return with_coefficients(self.coefficients, part)
            at = points[:, curves], axes, linear, part, is_common
            return beside_the_rest(self._function, *at)

        return best_in_bins(
            draw, score_for, count, block, is_common, self._function.calls.is_late
        )

    def fresh(self, block: Block, rng: np.random.Generator, effort: int = 1) -> Bins:
        """New draws of all parameters. A grid scores many for several curves."""
        ends = (end[list(self.coefficients.linear)] for end in block.box[:2])
        is_large = block.count > 2 and self.count_for(self.axes, effort) > _MOST_SMOOTH
        if (
            is_large
            and all(np.isinf(end).all() for end in ends)
            and self.can_share_grid(block)
        ):
            grid = self.grid(rng, self.axes, effort=effort)
            draws, gains = grid.in_bins(block)
            return Bins(grid.points[:, draws.T], -gains.T)
        return self.bins(self.axes, block.each_start(), block, rng, effort)

    def _is_common(self, axes: Axes, block: Block) -> bool:
        """Whether those parameters alone shape a term, and alike in all problems."""
        readings, ends = block.readings, (end[list(axes)] for end in block.box[:2])
        is_one_curve = (block.curves == block.curves[0]).all()
        is_plain = readings.weights is None and readings.x is None
        has_same_bounds = all((end == end[:, :1]).all() for end in ends)
        is_whole_term = tuple(sorted(axes)) in self._anatomy.groups
        return bool((is_one_curve or is_plain) and has_same_bounds and is_whole_term)

    def can_share_grid(self, block: Block) -> bool:
        """Whether the curves differ only in their values and their weights."""
        readings, nonlinear = block.readings, list(self.coefficients.nonlinear)
        limits = block.box.low, block.box.high, block.starts
        differs = any((each[nonlinear] != each[nonlinear, :1]).any() for each in limits)
        is_all_solved = self.coefficients.linear == self._function.linear
        is_plain = readings.x is None and readings.gaps is None
        return is_plain and is_all_solved and not differs

    def grid(
        self,
        rng: np.random.Generator,
        axes: Axes,
        others: Axes = (),
        each: int = 0,
        effort: int = 1,
    ) -> Grid:
        """Draws of some parameters, and with each of those ``each`` draws of others.

        Those then make a bin.
        """
        axes, count = self.roughest_first(axes), self.count_for(axes, effort)
        shares = lattice(rng, len(axes), count).repeat(each or 1, axis=1)
        if others:
            of_others = np.tile(lattice(rng, len(others), each), count)
            shares = np.vstack([shares, of_others])
        at = shares, self.ranges.base, self._typical
        points = self.ranges.draw((*axes, *others), *at)[..., 0]
        is_fixed = self._anatomy.depends[:-1].sum(axis=1) == 0
        in_bin = each or count // BINS
        return Grid(self.coefficients, is_fixed, points, in_bin, self._typical)

    def is_astray(self, points: Array) -> Array:
        """Which have a frequency so far above the draws that it must be an alias."""
        is_astray = np.zeros(points.shape[1], bool)
        for axis, wave in self.waves.items():
            is_astray |= np.abs(points[axis]) ** wave.power > _ASTRAY * wave.highest
        return is_astray

    def confined(self, block: Block) -> Block:
        """While the ranges are mild, a polish is kept from values far beyond them."""
        if not self.is_mild or block.readings.x is not None:
            return block
        low, high = map(block.box.clip, self.ranges.reach())
        return block._replace(box=Box(low, high, block.box.moving))
