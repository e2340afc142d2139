"""Fit curves whose nonlinear parameters have no start.

A first search takes the best of one set of draws. Later rounds draw afresh, redraw each
term and each parameter while the others stay, and hop about the best point. A fit is
confirmed by a round that reaches it again and finds nothing better.
"""

import math
from functools import cached_property

import numpy as np

from ..._algebra.common import Array
from ..._algebra.sweep import swept
from ..._input.seeds import stream
from ..local.box import Box
from ..local.side_by_side import Optima
from ..search.spreads import lattice
from .coefficients import Coefficients, descended
from .finish import FEW
from .function import Axes
from .grid import Bins, Grid, scored_directly
from .images import Images, is_better
from .kinks import has_kinks, hops
from .ranges import Ranges
from .setting import Setting
from .stack import Block
from .verdict import Verdicts

#: There are so many draws for each cell of the ranges. Beside a frequency, the other
#: parameters multiply them by at most the second number.
_DRAWS_PER_CELL, _BESIDE_WAVE = 4, 4
#: The fewest draws, the most for a smooth term, and the most if f is slow.
_FEWEST_DRAWS, _MOST_SMOOTH, _MOST_SLOW = 32, 1024, 64
#: The draws of a frequency have at most so many numbers, or take so many slow calls.
_MOST_NUMBERS, _MOST_SLOW_WAVES = 2**28, 2**14
#: Draws are cut into so many bins.
_BINS = 32
#: So many starts come from fresh draws, and from those of one term or one parameter.
_FRESH_STARTS, _TERM_STARTS, _SINGLE_STARTS = 8, 3, 4
#: While the ranges are mild, a search has only so many fresh starts.
_MILD_STARTS = 3
#: About so many curves of a block are examined for kinks.
_KINK_SAMPLE = 16
#: Every start gets so many steps. The best few of each curve then get the third number.
_TRIAL_STEPS, _FINALISTS, _FINAL_STEPS = 20, 3, 300
#: Two searches agree if their χ² differ by less than this many variances.
AGREEMENT = 0.1
#: Residuals below this share of the data are as good as none.
_EXACT = 1e-9
#: A fit that is in doubt gets so many fruitless rounds, each twice as hard.
_PATIENCE = 3
#: The most rounds are the first number, and the second for each term.
_ROUNDS, _ROUNDS_PER_TERM = 6, 3
#: A term with more cells than this may fit noise. It is faint if noise alone would do
#: as well somewhere with this chance.
_ROUGH, _FALSE_ALARM = 20, 0.01


class Blind:
    def __init__(
        self, setting: Setting, typical: Block, is_given: Array, seed: int
    ) -> None:
        """``typical`` has one problem, with the widest bounds and typical starts."""
        self._setting, self._typical, self._seed = setting, typical, seed
        self._function = function = setting.function
        self.anatomy = anatomy = setting.anatomy
        moving = typical.box.moving
        drawn = tuple(i for i in moving if i not in function.linear and not is_given[i])
        self.ranges = ranges = Ranges(
            function, anatomy, typical, drawn, function.is_slow
        )
        self.coefficients = Coefficients(function, moving, ranges.scaling)
        waves = {a: each.wave for a, each in ranges.each.items() if each.wave}
        #: What `Images` needs to know of the function.
        self.symmetries = is_given, anatomy.groups, anatomy.dimensions, waves
        self.images = Images(self.coefficients, *self.symmetries)
        self._waves = set(waves)
        if len(moving) == len(is_given):
            setting.judge.example = lambda: (ranges.base, typical)
        #: Whether the draws are dense enough for every frequency in its range.
        self.is_covered = all(
            _DRAWS_PER_CELL * self._cells(group, self._waves) <= self._most_of_waves
            for group in ranges.groups
        )
        #: For one curve, every optimum that was reached.
        self.seen: list[Optima] | None = None

    def _cells(self, axes: Axes, among: set[int] | None = None) -> float:
        chosen = axes if among is None else among.intersection(axes)
        return math.prod(self.ranges.each[axis].cells for axis in chosen)

    @property
    def _most_of_waves(self) -> int:
        is_slow = self._function.is_slow
        return (
            _MOST_SLOW_WAVES if is_slow else _MOST_NUMBERS // self._function.rows.size
        )

    def draws_for(self, axes: Axes, effort: int = 1) -> int:
        """So many cover the roughest term that those parameters have a part in."""
        wanted = float(_FEWEST_DRAWS)
        for group in self.ranges.groups:
            own = tuple(axis for axis in group if axis in axes)
            cells, of_waves = self._cells(own), self._cells(own, self._waves)
            most = _MOST_SLOW if self._function.is_slow else _MOST_SMOOTH
            smooth = min(_DRAWS_PER_CELL * cells, most)
            rough = _DRAWS_PER_CELL * min(cells, _BESIDE_WAVE * of_waves)
            wanted = max(wanted, smooth, rough)
        return _BINS * math.ceil(min(effort * wanted, self._most_of_waves) / _BINS)

    def roughest_first(self, axes: Axes) -> Axes:
        return tuple(sorted(axes, key=lambda axis: -self.ranges.each[axis].cells))

    def _bins(
        self,
        axes: Axes,
        points: Array,
        block: Block,
        rng: np.random.Generator,
        effort: int,
    ) -> Bins:
        """New draws of some parameters, with the others as in the points."""
        axes, count = self.roughest_first(axes), self.draws_for(axes, effort)
        shares, place = (
            lattice(rng, len(axes), count),
            np.zeros(block.curves.max() + 1, int),
        )
        place[block.curves] = np.arange(block.count)

        def draw(some: slice, part: Block) -> Array:
            own = points[:, place[part.curves]]
            return self.ranges.draw(axes, shares[:, some], own, part)

        return scored_directly(self.coefficients, draw, count, _BINS, block)

    def product_grid(self, axes: Axes, count: int, others: Axes, each: int) -> Grid:
        """So many draws of some parameters, and with each one some draws of others."""
        rng, axes = stream(self._seed, 0), self.roughest_first(axes)
        shares = lattice(rng, len(axes), count).repeat(each, axis=1)
        if others:
            shares = np.vstack(
                [shares, np.tile(lattice(rng, len(others), each), count)]
            )
        base = self.ranges.base
        points = self.ranges.draw((*axes, *others), shares, base, self._typical)[..., 0]
        is_fixed = self.anatomy.depends[:-1].sum(axis=1) == 0
        bins = _BINS if self._waves else 1
        return Grid(self.coefficients, is_fixed, points, bins, each, self._typical)

    @cached_property
    def _grid(self) -> Grid:
        return self.product_grid(
            self.ranges.axes, self.draws_for(self.ranges.axes), (), 1
        )

    def can_share_grid(self, block: Block) -> bool:
        """Whether the curves differ only in their values and their weights."""
        readings, nonlinear = block.readings, list(self.coefficients.nonlinear)
        own = [
            np.ptp(a[nonlinear], axis=1).any()
            for a in (*block.box[:2], block.starts)
            if a.shape[1] > 1
        ]
        is_all_solved = self.coefficients.linear == self._function.linear
        return (
            readings.x is None
            and readings.gaps is None
            and is_all_solved
            and not any(own)
        )

    def _confined(self, block: Block) -> Block:
        """A slow function is kept from values far beyond the draws."""
        if not self.ranges.is_mild or block.readings.x is not None:
            return block
        low, high = self.ranges.reach()
        box = Box(block.box.clip(low), block.box.clip(high), block.box.moving)
        return block._replace(box=box)

    def best_from(self, starts: Array, block: Block) -> tuple[Optima, Array]:
        """``starts`` has the shape (parameters, starts, problems).

        It gives each problem's best optimum, and the χ² that each start has led to.
        """
        size, count, each = len(starts), starts.shape[1], np.arange(block.count)
        many = self._confined(block).repeated(count)
        found = self.coefficients.polished(starts.reshape(size, -1), many, _TRIAL_STEPS)
        ranks = np.argsort(found.chi2.reshape(count, -1), axis=0)[:_FINALISTS]
        finalists = (ranks * block.count + each).ravel()
        at = found.points[:, finalists], many.take(finalists), _FINAL_STEPS
        found.put(finalists, self.coefficients.polished(*at, damping=1e-7))
        if self.seen is not None:
            self.seen.append(found)
        chi2 = found.chi2.reshape(count, -1)
        return found.take(chi2.argmin(axis=0) * block.count + each), chi2

    def first_optima(self, block: Block) -> tuple[Optima, Array]:
        """With how near a rival came for each."""
        starts, closeness = block.each_start(), np.zeros(block.count)
        if block.count > FEW and self.can_share_grid(block):
            points, closeness = self._grid.best(block)
            starts[list(self.ranges.axes)] = points[list(self.ranges.axes)]
        else:
            bins = self._bins(self.ranges.axes, starts, block, stream(self._seed, 0), 1)
            if block.count <= FEW:  # scipy's own start is among them.
                count = _MILD_STARTS if self.ranges.is_mild else _FRESH_STARTS
                picks = np.hstack([bins.peaks(count).points, starts[:, None]])
                return self.best_from(picks, block)[0], closeness
            picks, chi2 = bins.peaks(2)
            starts = picks[:, 0]
            closeness = np.clip(
                (block.spread - chi2[1]) / (block.spread - chi2[0]), 0, 1
            )
        starts = self.coefficients.completed(starts, block)[0]
        return descended(
            self._function, starts, self._confined(block), damping=1e-4
        ), closeness

    def _is_faint(self, found: Optima, block: Block) -> Array:
        """Whether the other coefficients do nearly as well without a rough term."""
        linear, depends = (
            np.array(self._function.linear, int),
            self.anatomy.depends[:-1],
        )
        is_faint, dof = np.zeros(block.count, bool), block.scatter.dof
        for group in self.ranges.groups:
            is_own = depends[:, list(group)].all(axis=1)
            cells = self._cells(group)
            if cells > _ROUGH and is_own.any():
                own, others = linear[is_own], linear[~is_own]
                sums, values = swept(found.sums, others)[own][:, own], found.points[own]
                gain = np.einsum("ik,ijk,jk->k", values, sums, values)
                if self._setting.judge.unknown_errors:
                    gain = dof * np.log1p(gain / (found.chi2 + 1e-300))
                is_faint |= (gain < 2 * math.log(cells / _FALSE_ALARM)) & (dof > 0)
        return is_faint

    def judged(self, found: Optima, block: Block) -> Verdicts:
        self.images.choose(found, block)
        verdicts = self._setting.concluded(found, block)
        verdicts.is_faint[:] = self._is_faint(found, block)
        verdicts.is_unconfirmed[:] = not self.is_covered
        return verdicts

    def _hops(self, best: Verdicts, block: Block, axes: list[int]) -> Array:
        points = np.where(np.isfinite(best.points), best.points, block.each_start())
        return hops(points, best.inverse * block.scatter.variance(best.chi2), axes)

    def first(self, block: Block) -> Verdicts:
        """Few curves all get further rounds, which hop too."""
        found, closeness = self.first_optima(block)
        best, axes = (
            self.judged(found, block),
            list(self.roughest_first(self.ranges.axes)),
        )
        some = np.flatnonzero(best.converged)[:: 1 + block.count // _KINK_SAMPLE]
        if block.count > FEW and len(some):
            sample = block.take(some)
            if has_kinks(
                self._function, self._hops(best.take(some), sample, axes), sample
            ):
                starts = self._hops(best, block, axes)
                many = block.repeated(starts.shape[1])
                found = descended(self._function, starts.reshape(len(starts), -1), many)
                lowest = found.chi2.reshape(-1, block.count).argmin(axis=0)
                found = found.take(lowest * block.count + np.arange(block.count))
                self._keep_better(best, np.arange(block.count), found, block)
        return best._replace(closeness=np.nan_to_num(closeness))

    def _keep_better(
        self, best: Verdicts, own: Array, found: Optima, block: Block
    ) -> None:
        """A run towards infinity also gives way to a finite optimum that is as good."""
        chi2 = best.chi2[own]
        is_lower = is_better(found.chi2, chi2, block.scatter)
        is_as_good = ~is_better(chi2, found.chi2, block.scatter) & ~best.converged[own]
        if len(index := np.flatnonzero(is_lower | is_as_good)):
            new = self.judged(found.take(index), block.take(index))
            is_taken = np.where(is_lower[index], new.chi2 < chi2[index], new.converged)
            best.put(own[index[is_taken]], new.take(np.flatnonzero(is_taken)))

    def _round(
        self, best: Verdicts, block: Block, number: int, effort: int
    ) -> tuple[Optima, Array]:
        """The best new optima, and whether a new draw has led back to the old one."""
        rng, axes = stream(self._seed, 1, number), self.ranges.axes
        if self.ranges.is_mild and effort > 1:
            self.ranges = Ranges(
                self._function, self.anatomy, self._typical, axes, False
            )
        is_mild = self.ranges.is_mild
        points = np.where(np.isfinite(best.points), best.points, block.each_start())
        fresh = self._bins(axes, block.each_start(), block, rng, effort)
        parts = [
            fresh.peaks(_MILD_STARTS if is_mild else effort * _FRESH_STARTS).points
        ]
        for group in (group for group in self.ranges.groups if group != axes):
            bins = self._bins(group, points, block, rng, effort)
            parts.append(bins.peaks(effort * _TERM_STARTS).points)
        singles = [
            (axis,) for axis in axes if (axis,) not in (axes, *self.ranges.groups)
        ]
        for own in rng.permutation(singles)[
            : 0 if is_mild else effort * _SINGLE_STARTS
        ].tolist():
            parts.append(self._bins(tuple(own), points, block, rng, 1).peaks(2).points)
        drawn = sum(part.shape[1] for part in parts)
        along = rng.permutation(axes)[: 1 if is_mild else None].tolist()
        found, chi2 = self.best_from(
            np.hstack([*parts, self._hops(best, block, along)]), block
        )
        margin = AGREEMENT * block.scatter.variance(best.chi2)
        margin += _EXACT**2 * block.scatter.size
        return found, chi2[:drawn].min(axis=0) <= best.chi2 + margin

    def further(self, block: Block, best: Verdicts) -> Verdicts:
        """Search on until each fit is confirmed, and harder while it fails a check."""
        own, fruitless = np.arange(block.count), np.zeros(block.count, int)
        is_confirmed = np.zeros(block.count, bool)
        for number in range(_ROUNDS + _ROUNDS_PER_TERM * len(self.ranges.groups)):
            if len(own) == 0 or self._function.calls.clock.is_late():
                break
            part, before = block.take(own), best.take(own)
            found, is_again = self._round(
                before, part, number, 2 ** fruitless[own].min()
            )
            self._keep_better(best, own, found, part)
            gain = (before.chi2 - best.chi2[own]) / part.scatter.variance(
                best.chi2[own]
            )
            is_new = gain > AGREEMENT
            is_confirmed[own] = ~is_new & (is_confirmed[own] | is_again)
            fruitless[own] = np.where(is_new, 0, fruitless[own] + 1)
            is_sure = is_confirmed & best.converged & ~best.flags.any(axis=0)
            own = own[~is_sure[own] & (fruitless[own] < _PATIENCE)]
        best.is_unconfirmed[:] = ~(is_confirmed & self.is_covered)
        return best
