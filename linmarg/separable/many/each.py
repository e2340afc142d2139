"""Fit each curve of a block by itself."""

import math
from collections.abc import Callable

import numpy as np

from ..._algebra.common import Array
from ..._input.seeds import stream
from ...fitting.local.side_by_side import Box, Optima, polish_each
from ...fitting.objectives.scales import AllScales
from ...target.priors import Marginal, Range
from ..scales import Scales
from .blocks import CurveBlock
from .evaluator import Evaluator
from .grid import Grid
from .shapes import Shapes
from .symmetries import Symmetry, find_symmetries

#: The most entries of a grid, and of one that only checks the given starts.
_LARGEST_GRID, _CHECKING_GRID = 2048, 32
#: So many draws show what the parameters do.
EXAMPLES = 32
#: Two optima fit equally well if their χ² differ by less than this share of a variance.
EQUAL = 1e-4
#: Two images are equally near if their distances differ by less than this share.
_TIE = 1e-4


class Draws:
    """Points from the bounds, or from the scales of x. Some parameters stay put."""

    def __init__(self, evaluator: Evaluator, start: Array, is_drawn: Array) -> None:
        problem, self._start, self._is_drawn = evaluator.problem, start, is_drawn
        priors: list[Marginal] = [
            Range(low, high)
            if high - low < math.inf
            else Scales(low, high, problem.data)
            for low, high in zip(
                problem.low[is_drawn], problem.high[is_drawn], strict=True
            )
        ]
        self._space, self._rng = AllScales(priors), stream(0)

    def __call__(self, count: int) -> Array:
        points = np.repeat(self._start[:, None], count, axis=1)
        points[self._is_drawn] = self._space.draw(self._rng, count)
        return points


class EachCurve:
    """It depends on no one curve, so that a bad one changes no other."""

    def __init__(
        self,
        evaluator: Evaluator,
        box: Box,
        is_linear: Array,
        start: Array,
        is_given: Array,
        typical: float,
    ) -> None:
        """``start`` has typical values, and ``typical`` is about a curve's norm."""
        self._evaluator, self.box = evaluator, box
        is_searched = ~(is_linear | box.is_held)
        self._is_searched, self._has_starts = is_searched, is_given[is_searched].all()
        self.is_given = is_given
        if not self._has_starts:
            is_searched = is_searched & ~is_given
        draw = Draws(evaluator, start, is_searched)
        examples = np.column_stack([start, draw(EXAMPLES)])
        self.shapes = Shapes(evaluator, box, is_linear, examples)
        self.shapes.find_scaling(examples)
        self._symmetries: list[Symmetry] | None = None
        self._kept = ~is_searched & ~self.shapes.is_linear
        most = _CHECKING_GRID if self._has_starts else _LARGEST_GRID
        grid = Grid(self.shapes, draw, typical, most) if is_searched.any() else None
        self.grid = grid if grid is not None and grid.points.size else None

    def polished(
        self, block: CurveBlock, starts: Array, rows: Array | None = None
    ) -> Optima:
        """``rows`` has the curve for each start, if there is not one for each."""
        evaluate, problems = self._evaluator.on(block, rows), np.arange(starts.shape[1])
        scatter = block.scatter if rows is None else block.scatter.take(rows)
        options = self._evaluator.problem.options
        plain = self._evaluator.on(block, rows, lambda *unweighted: unweighted)
        points = self.shapes.completed(starts, lambda p: plain(p, problems))
        if options.loss is not None:
            # Outliers can make the coefficients of least squares the worse start. And
            # far from its optimum, a loss has too little curvature to guide a step.
            starts = self.box.clip(starts)
            given, solved = (evaluate(p, problems)[-1, -1] for p in (starts, points))
            points = np.where(given < solved, starts, points)
            cautious = self._evaluator.on(block, rows, options.reweighted)
            points = polish_each(cautious, points, self.box, scatter).points
        return polish_each(evaluate, points, self.box, scatter)

    def _from_grid(self, grid: Grid, entries: Array, starts: Array) -> Array:
        return np.where(self._kept[:, None], starts, grid.points[:, entries])

    def fit(self, block: CurveBlock, starts: Array) -> Optima:
        """``starts`` has a point for each curve, with ones where none was given."""
        grid, scatter = self.grid, block.scatter
        if grid is None:
            return self.polished(block, starts)
        without = grid.chi2_without(block)
        entries, rival_chi2 = grid.best(block, without, not self._has_starts)
        if self._has_starts:
            found = self.polished(block, starts)
        else:
            found = self.polished(block, self._from_grid(grid, entries, starts))
            # Another peak may be better, if no entry lies close to it.
            signal = grid.mismatch * np.abs(without - found.chi2)
            chance = 4 * np.sqrt(signal * scatter.variance(found.chi2))
            rival_chi2 -= signal + chance
        is_sure = found.converged & (found.chi2 <= rival_chi2)
        # Without a linear parameter, kinks can part optima that no grid tells apart.
        is_sure &= self.shapes.is_linear.any()
        # The grid knows only sums of squares, which say little about another loss.
        is_sure &= self._evaluator.problem.options.loss is None
        is_searched = np.full(len(is_sure), not self._has_starts)

        def try_again(is_doubted: Array, choose: Callable[[CurveBlock], Array]) -> None:
            if len(rows := np.flatnonzero(is_doubted)):
                some = block.take(rows)
                again = self._best_from(grid, choose(some), some, starts[:, rows])
                margin = EQUAL * some.scatter.variance(again.chi2)
                better = np.flatnonzero(again.chi2 + margin < found.chi2[rows])
                found.put(rows[better], again.take(better))
                is_searched[rows[better]] = True

        try_again(~is_sure, grid.several)
        # The grid ranks its entries with no regard for the bounds of coefficients.
        is_pinned = self.box.touches(found.points)[self.shapes.is_linear].any(axis=0)
        try_again(~is_sure & is_pinned, grid.unranked)
        self._to_nearest_images(block, found, starts, np.flatnonzero(is_searched))
        return found

    def _best_from(
        self, grid: Grid, entries: Array, block: CurveBlock, starts: Array
    ) -> Optima:
        """``entries`` has a column of the grid's entries for each curve."""
        rows = np.tile(np.arange(len(block.y)), len(entries))
        points = self._from_grid(grid, entries.ravel(), starts[:, rows])
        found = self.polished(block, points, rows)
        best = found.chi2.reshape(entries.shape).argmin(axis=0)
        return found.take(best * len(best) + np.arange(len(best)))

    def _is_nearer(self, images: Array, points: Array, wanted: Array) -> Array:
        """A tie is settled as in `symmetry.nearest_image`."""
        sizes = np.where(wanted, wanted, 1)
        new, old = ((((p - wanted) / sizes) ** 2).sum(axis=0) for p in (images, points))
        changes = (images - points)[self._is_searched]
        differs = ~np.isclose(images, points, _TIE, 0)[self._is_searched]
        first = np.take_along_axis(changes * differs, differs.argmax(axis=0)[None], 0)[
            0
        ]
        ours, theirs = (
            (p * wanted < 0)[self._is_searched].sum(axis=0) for p in (images, points)
        )
        wins_tie = np.where(ours == theirs, first < 0, ours < theirs)
        return np.asarray(np.where(np.isclose(new, old, _TIE, 0), wins_tie, new < old))

    def _move_to_image(
        self,
        symmetry: Symmetry,
        block: CurveBlock,
        found: Optima,
        wanted: Array,
        rows: Array,
    ) -> Array:
        """Where it is nearer, or is better off a bound. It gives those curves."""
        points = found.points[:, rows]
        images = symmetry.image(points, wanted[:, rows])
        is_stuck = self.box.touches(points)[self._is_searched].any(axis=0)
        is_tried = (images == self.box.clip(images)).all(axis=0)
        is_tried &= (images != points).any(axis=0)
        if symmetry.is_plain:
            is_tried &= is_stuck | self._is_nearer(images, points, wanted[:, rows])
        rows, points, images = rows[is_tried], points[:, is_tried], images[:, is_tried]
        if len(rows) == 0:
            return np.asarray(rows)
        new, chi2 = self.polished(block, images, rows), found.chi2[rows]
        margin = EQUAL * block.scatter.take(rows).variance(chi2)
        is_nearer = self._is_nearer(new.points, points, wanted[:, rows])
        is_nearer |= symmetry.is_alias
        moves = new.chi2 <= chi2 + np.where(is_nearer, margin, -margin)
        found.put(rows[moves], new.take(moves))
        return np.asarray(rows[moves])

    def _to_nearest_images(
        self, block: CurveBlock, found: Optima, wanted: Array, rows: Array
    ) -> None:
        """Among equal optima, take the one that is nearest to the start."""
        if len(rows) and self._symmetries is None:
            shares = found.chi2 / block.y.var(axis=1)
            clearest = np.nan_to_num(shares, nan=np.inf, posinf=np.inf).argmin()
            self._symmetries = find_symmetries(
                self.shapes, found.points[:, [clearest]], self._evaluator.problem.data
            )
        # As many rounds as there are parameters can put any terms in order.
        for _ in wanted:
            if not (len(rows) and self._symmetries):
                break
            arguments = block, found, wanted, rows
            moved = [self._move_to_image(s, *arguments) for s in self._symmetries]
            rows = np.unique(np.concatenate(moved))
