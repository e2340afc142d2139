"""Fit curves whose nonlinear parameters have no start.

A first search takes the best of one set of draws. Later rounds draw afresh, rebuild
terms, redraw single parameters, and hop about the best point. A fit is confirmed by a
round that finds nothing better, and reaches it again from nothing. With many terms that
is rare, so several such rounds also serve, if parts of it were made anew.
"""

import math
from functools import cached_property

import numpy as np

from ..._algebra.common import Array
from ..._algebra.sweep import swept
from ..._input.seeds import stream
from ..local.side_by_side import Optima
from .draws import Draws
from .finish import FEW
from .function import Axes
from .grid import Grid
from .images import Images, is_better
from .kinks import has_kinks, hops
from .rebuild import rebuilt
from .setting import Setting
from .stack import Block, Readings
from .verdict import Verdicts

#: So many starts come from fresh draws, or the second number while the ranges are mild.
_FRESH_STARTS, _MILD_STARTS = 8, 3
#: So many single parameters are redrawn, and each gives the second number of starts.
_SINGLES, _REDRAWN_STARTS = 4, 2
#: About so many curves of a block are examined for kinks.
_KINK_SAMPLE = 8
#: If there are kinks, each curve starts from so many draws.
_KINKED_STARTS = 16
#: The steps of every start, then of the better half, and then of the best few.
_STEPS, _FINALISTS = (8, 12, 50), 4
#: The first damping of a start that is near its optimum.
_NEAR_DAMPING = 1e-4
#: An optimum keeps its labels if the last steps move it by less than this share.
_NEAR = 0.1
#: A term is lost among the others if its error is this many times the data.
_VAST = 100.0
#: Two searches agree if their χ² differ by less than this many variances, or if their
#: residuals differ by less than the second share of the data.
AGREEMENT, _EXACT = 0.1, 1e-9
#: A fit that is in doubt gets a fruitless round with each of these efforts.
_EFFORTS = 1, 1, 3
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
        self._setting, self.seed = setting, seed
        self._function = function = setting.function
        self.anatomy = anatomy = setting.anatomy
        moving = typical.box.moving
        axes = tuple(i for i in moving if i not in function.linear and not is_given[i])
        self._is_given = is_given
        self._use(draws := Draws(function, anatomy, typical, axes, function.is_slow))
        if len(moving) == len(is_given):
            point = draws.coefficients.completed(draws.ranges.base, typical)[0]
            setting.judge.example = lambda: (point, typical)
        self._steps = setting.steps(moving)
        #: For one curve, every optimum that was reached.
        self.seen: list[Optima] | None = None

    @cached_property
    def _grid(self) -> Grid:
        return self.draws.grid(stream(self.seed, 0), self.draws.axes)

    def _use(self, draws: Draws) -> None:
        self.draws, self.coefficients = draws, draws.coefficients
        self.is_covered, anatomy = draws.is_covered, self.anatomy
        #: What `Images` needs to know of the function.
        self.symmetries = (
            self._is_given,
            anatomy.groups,
            anatomy.dimensions,
            draws.waves,
        )
        self._images = Images(self.coefficients, *self.symmetries)

    def _best_from(
        self, starts: Array, block: Block, fresh: int = 0, effort: int = 1
    ) -> tuple[Optima, Array]:
        """``starts`` has the shape (parameters, starts, problems).

        It gives each problem's best optimum, and the χ² that each start has led to. The
        best of the first ``fresh`` starts goes on to the end, since it may confirm a
        fit.
        """
        size, count, each = len(starts), starts.shape[1], np.arange(block.count)
        many, polished = block.repeated(count), self.coefficients.polished
        found = polished(starts.reshape(size, -1), many, _STEPS[0])

        def leaders(kept: int) -> Array:
            chi2 = found.chi2.reshape(count, -1).copy()
            if fresh:
                chi2[chi2[:fresh].argmin(axis=0), each] = -np.inf
            return np.asarray(
                np.argsort(chi2, axis=0)[:kept] * block.count + each
            ).ravel()

        for kept, steps in (
            (max(count // 2, _FINALISTS), _STEPS[1]),
            (_FINALISTS, effort**2 * _STEPS[2]),
        ):
            own = leaders(kept)
            own = own[found.is_cut[own]]
            found.put(
                own,
                polished(found.points[:, own], many.take(own), steps, _NEAR_DAMPING),
            )
        if self._steps is not None:
            part = many.take(own := leaders(2 * _FINALISTS))
            found.put(
                own, polished(self._steps.lowered(found.points[:, own], part), part)
            )
        if block.readings.x is None:
            found.chi2[self.draws.is_astray(found.points)] = np.inf
        if self.seen is not None:
            self.seen.append(found)
        return found.best_of(count), found.chi2.reshape(count, -1)

    def _first_optima(self, block: Block) -> tuple[Optima, Array]:
        """With how near a rival came for each, from zero to one."""
        draws, starts = self.draws, block.each_start()
        if block.count > FEW and draws.can_share_grid(block):
            if draws.waves:
                points, closeness = self._grid.best_and_rival(block)
            else:
                points, closeness = self._grid.best(block)[0], np.zeros(block.count)
            starts[list(draws.axes)] = points[list(draws.axes)]
        else:
            bins = draws.fresh(block, stream(self.seed, 0))
            if block.count <= FEW:  # scipy's own start is among them.
                picks = bins.peaks(_MILD_STARTS if draws.is_mild else _FRESH_STARTS)
                starts = np.hstack([picks.points, starts[:, None]])
                found = self._best_from(starts, draws.confined(block))[0]
                return found, np.zeros(block.count)
            picks = bins.peaks(2)
            first, second = block.spread - picks.chi2
            starts, closeness = picks.points[:, 0], np.clip(second / first, 0, 1)
        found = self.coefficients.from_nearby(
            starts, draws.confined(block), _NEAR_DAMPING
        )
        return found, np.nan_to_num(closeness)

    def _is_faint(self, found: Optima, block: Block) -> Array:
        """Whether the other coefficients do nearly as well without a rough term."""
        linear, dof = np.array(self._function.linear, int), block.scatter.dof
        is_faint = np.zeros(block.count, bool)
        for group in self.draws.groups:
            is_own = self.anatomy.depends[:-1, list(group)].all(axis=1)
            cells = self.draws.cells(group)
            if cells > _ROUGH and is_own.any():
                own, others = linear[is_own], linear[~is_own]
                sums, values = swept(found.sums, others)[own][:, own], found.points[own]
                gain = np.einsum("ik,ijk,jk->k", values, sums, values)
                if self._setting.judge.unknown_errors:
                    gain = dof * np.log1p(gain / (found.chi2 + 1e-300))
                is_faint |= (gain < 2 * math.log(cells / _FALSE_ALARM)) & (dof > 0)
        return is_faint

    def _mark_merged(self, verdicts: Verdicts, found: Optima, block: Block) -> None:
        """Two terms that merge, with vast and opposed coefficients, have no optimum."""
        if len(self.draws.groups) > 1:
            linear = np.array(self._function.linear, int)
            linear = linear[self.anatomy.depends[:-1].sum(axis=1) > 0]
            squares = verdicts.errors()[linear] ** 2 * found.sums[linear, linear]
            is_vast = (squares > _VAST**2 * block.scatter.size) & (squares < np.inf)
            is_merged = is_vast.sum(axis=0) > 1
            verdicts.is_loose[linear] |= is_vast & is_merged
            verdicts.flag("undetermined")[is_merged] = True
            verdicts.converged[is_merged] = False

    def _judged(self, found: Optima, block: Block) -> Verdicts:
        if self._steps is not None:
            found = self.coefficients.polished(
                self._steps.lowered(found.points, block), block
            )
        np.copyto(found.points, block.starts, where=np.isnan(found.points))  # If late.
        self._images.choose(found, block)
        verdicts = self._setting.concluded(found, block)
        has_moved = np.abs(verdicts.points - found.points) > _NEAR * np.abs(
            found.points
        )
        if len(own := np.flatnonzero(has_moved.any(axis=0))):
            self._setting.relabel(verdicts, own, block, self._images)
        self._mark_merged(verdicts, found, block)
        verdicts.is_faint[:] = self._is_faint(found, block)
        verdicts.is_unconfirmed[:] = not self.is_covered
        return verdicts

    def _keep_better(
        self, best: Verdicts, own: Array, found: Optima, block: Block
    ) -> None:
        """A run towards infinity also gives way to a finite optimum that is as good."""
        chi2 = best.chi2[own]
        is_lower = is_better(found.chi2, chi2, block.scatter)
        is_as_good = ~is_better(chi2, found.chi2, block.scatter) & ~best.converged[own]
        if len(index := np.flatnonzero(is_lower | is_as_good)):
            new = self._judged(found.take(index), block.take(index))
            is_taken = np.where(is_lower[index], new.chi2 < chi2[index], new.converged)
            best.put(own[index[is_taken]], new.take(np.flatnonzero(is_taken)))

    def _hops(self, best: Verdicts, block: Block, axes: Axes) -> Array:
        points = np.where(np.isfinite(best.points), best.points, block.each_start())
        return hops(
            points, best.inverse * block.scatter.variance(best.chi2), list(axes)
        )

    def _has_kinks(self, best: Verdicts, block: Block) -> bool:
        """Near the optima of some of the curves."""
        some = np.flatnonzero(best.converged)[:: 1 + block.count // _KINK_SAMPLE]
        axes, sample = self.draws.roughest_first(self.draws.axes), block.take(some)
        return len(some) > 0 and has_kinks(
            self._function, self._hops(best.take(some), sample, axes), sample
        )

    def _cross_kinks(self, best: Verdicts, block: Block) -> None:
        """From hops, and from other good draws, which may lie beyond a kink."""
        draws, axes = self.draws, list(self.draws.axes)
        starts = self._hops(best, block, draws.roughest_first(draws.axes))
        if draws.can_share_grid(block):
            others = np.repeat(block.each_start()[:, None], _KINKED_STARTS, axis=1)
            others[axes] = self._grid.several(block, _KINKED_STARTS)[axes]
            starts = np.hstack([starts, others])
        many = block.repeated(starts.shape[1])
        found = self.coefficients.from_nearby(
            starts.reshape(len(starts), -1), many, _NEAR_DAMPING
        )
        self._keep_better(
            best, np.arange(block.count), found.best_of(starts.shape[1]), block
        )

    def _signal_left(self, best: Verdicts, block: Block) -> Array:
        """What the best draw explains of the residuals. A missed term shows there."""
        readings = Readings(np.nan_to_num(self._function.residuals(best.points, block)))
        left = block._replace(readings=readings, curves=np.arange(block.count))
        return np.nan_to_num(self._grid.best(left)[1] / best.chi2)

    def first(self, block: Block) -> Verdicts:
        """Few curves all get further rounds, which cross any kinks too."""
        found, closeness = self._first_optima(block)
        best = self._judged(found, block)
        if block.count > FEW and self._has_kinks(best, block):
            self._cross_kinks(best, block)
        if block.count > FEW and self.draws.terms and self.draws.can_share_grid(block):
            closeness = self._signal_left(best, block)
        return best._replace(closeness=closeness)

    def _round(
        self, best: Verdicts, block: Block, number: int, effort: int
    ) -> tuple[Optima, Array]:
        """The best new optima, and how much of the old one a start has made anew.

        That is one if a start that owes it nothing has led to it, and zero if none has.
        """
        if effort > 1 and self.draws.is_mild:
            self._use(self.draws.widened())
        draws = self.draws
        rng, axes, block = (
            stream(self.seed, 1, number),
            draws.axes,
            draws.confined(block),
        )
        points = np.where(np.isfinite(best.points), best.points, block.each_start())
        fresh = draws.fresh(block, rng, effort)
        picks = fresh.peaks(_MILD_STARTS if draws.is_mild else effort * _FRESH_STARTS)
        parts = [(picks.points, np.ones(len(picks.chi2)))]
        if draws.terms:
            parts.append(rebuilt(draws, points, block, rng, effort))
        singles = [(axis,) for axis in axes if (axis,) not in (axes, *draws.terms)]
        chosen = rng.permutation(len(singles))[
            : effort * _SINGLES * (not draws.is_mild)
        ]
        for own in (*draws.bare_terms, *(singles[i] for i in chosen)):
            picks = draws.bins(own, points, block, rng).peaks(_REDRAWN_STARTS)
            share = len(own) / len(axes) * (len(draws.groups) > 1)
            parts.append((picks.points, np.full(_REDRAWN_STARTS, share)))
        along = tuple(rng.permutation(axes)[: 1 if draws.is_mild else None])
        # Terms that differ only in a bound or a fixed value may do better exchanged.
        exchanges = self._images.exchanges(points, number)
        near = np.hstack([self._hops(best, block, along), exchanges, points[:, None]])
        parts.append((near, np.zeros(near.shape[1])))
        starts, shares = (np.hstack(part) for part in zip(*parts, strict=True))
        found, chi2 = self._best_from(starts, block, len(parts[0][1]), effort)
        margin = AGREEMENT * block.scatter.variance(best.chi2)
        margin += _EXACT**2 * block.scatter.size
        return found, (shares[:, None] * (chi2 <= best.chi2 + margin)).max(axis=0)

    def further(self, block: Block, best: Verdicts) -> Verdicts:
        """Search on until each fit is confirmed, and harder while it is in doubt."""
        own, fruitless = np.arange(block.count), np.zeros(block.count, int)
        made_anew = np.zeros(block.count)
        for number in range(_ROUNDS + _ROUNDS_PER_TERM * len(self.draws.groups)):
            if len(own) == 0 or self._function.calls.clock.is_late():
                break
            part, before = block.take(own), best.take(own)
            found, share = self._round(
                before, part, number, _EFFORTS[fruitless[own].min()]
            )
            self._keep_better(best, own, found, part)
            chi2 = best.chi2[own]
            is_new = before.chi2 - chi2 > AGREEMENT * part.scatter.variance(chi2)
            made_anew[own] = np.where(is_new, 0, np.maximum(made_anew[own], share))
            fruitless[own] = np.where(is_new, 0, fruitless[own] + 1)
            is_sure = (made_anew == 1) & best.converged & ~best.fails_a_check
            own = own[~is_sure[own] & (fruitless[own] < len(_EFFORTS))]
        is_confirmed = (made_anew == 1) | (
            (made_anew > 0) & (fruitless == len(_EFFORTS))
        )
        best.is_unconfirmed[:] = ~(is_confirmed & self.is_covered)
        if self.seen is not None and best.chi2[0] < np.inf:
            images = self._images.exchanges(best.points)[..., 0]
            many = block.repeated(images.shape[1])
            self.seen.insert(0, self.coefficients.polished(images, many, 0))
        return best
