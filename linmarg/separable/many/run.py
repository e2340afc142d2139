"""From the arguments of `curve_fit` to a fit for each curve."""

import math
import threading
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from ..._algebra.common import Array
from ..._algebra.sweep import swept
from ..._runtime.progress import progress_bar
from ..._runtime.threads import for_each
from ...fitting.local.side_by_side import Box, Optima, Scatter, polish_each
from ...results.best_fit import BestFits
from ..model import caller
from ..residuals import Residuals
from ..splitting import find_linear
from .blocks import CurveBlock, Curves
from .each import EXAMPLES, Draws, EachCurve
from .evaluator import Evaluator
from .results import Results
from .shared import (
    PILOT_CURVES,
    first_guess,
    polish_shared,
    reduced,
    together,
    total_of,
)

#: Linearity is tried at the start, and at so many draws.
_LINEARITY_DRAWS = 3
#: Below this share of its usual size, a parameter counts as being near zero.
_NEAR_ZERO = 1e-3


class ManyFits:
    def __init__(
        self,
        problem: Residuals,
        curves: Curves,
        own_starts: Mapping[str, Array],
        shared: Sequence[str],
    ) -> None:
        """``own_starts`` has any starts that are given curve by curve."""
        self._problem, self._curves, self._own_starts = problem, curves, own_starts
        self._evaluator = evaluator = Evaluator(problem, curves)
        names, parameters = evaluator.names, problem.parameters
        self._start = parameters.start()[problem.free]
        self._is_given = ~np.isnan(parameters.given[problem.free])
        self._is_shared = np.isin(names, shared)
        self._unknowns = int((~self._is_shared).sum())
        self._box = Box.of(problem.low, problem.high)
        draws = Draws(evaluator, self._start, ~self._is_given)(EXAMPLES)
        points = [self._start, *draws.T[:_LINEARITY_DRAWS]]
        is_open = ~self._is_given & np.isinf(problem.high - problem.low)
        self.linear = find_linear(
            caller(problem.function, parameters),
            names,
            [dict(zip(names, point, strict=True)) for point in points],
            {name for name, flag in zip(names, is_open, strict=True) if flag},
        ).linear
        self._is_linear = np.isin(names, self.linear)
        sizes = np.quantile(np.abs(draws), 0.25, axis=1)
        evaluator.least_sizes = _NEAR_ZERO * sizes
        height = np.abs(problem.data.y).max()
        evaluator.least_sizes[self._is_linear & ~self._is_given] = _NEAR_ZERO * height
        evaluator.compile(np.column_stack([self._start, draws]))
        self._results = Results(
            problem,
            curves.shape,
            np.where(self._is_linear, np.nan, evaluator.least_sizes),
        )

    def _each(self, is_held: Array, start: Array) -> EachCurve:
        box, typical = (
            self._box.holding(is_held),
            np.linalg.norm(self._problem.whitened_y),
        )
        return EachCurve(
            self._evaluator, box, self._is_linear, start, self._is_given, float(typical)
        )

    def _starts(self, index: Array) -> Array:
        """A start that is NaN, as that of a failed fit is, gives way to the median."""
        starts = np.repeat(self._start[:, None], len(index), axis=1)
        for row, name in zip(starts, self._evaluator.names, strict=True):
            if name in self._own_starts:
                own = self._own_starts[name][
                    np.unravel_index(index, self._curves.shape)
                ]
                np.copyto(row, own, where=np.isfinite(own))
        return starts

    def _on_blocks(
        self, function: Callable[[CurveBlock], None], bar: Any = None
    ) -> None:
        lock = threading.Lock()

        def run(span: range) -> None:
            with np.errstate(all="ignore"):
                block = self._curves.read(span, self._unknowns)
                if len(block.numbers):
                    function(block)
            if bar is not None:
                with lock:
                    bar.update(len(span))

        for_each(run, self._curves.spans)

    def _fit(self, each: EachCurve, block: CurveBlock, starts: Array) -> Optima:
        """Plain calls of the function judge the compiled code at the answers."""
        was_compiled, found = self._evaluator.is_compiled, each.fit(block, starts)
        if was_compiled and not self._evaluator.is_faithful(found.points):
            return each.fit(block, starts)
        return found

    def _fit_separately(self, bar: Any) -> None:
        each = self._each(self._is_shared, self._start)

        def fit(block: CurveBlock) -> None:
            found = self._fit(each, block, self._starts(block.numbers))
            self._results.record_separate(block, found, each.box)

        self._on_blocks(fit, bar)

    def _at_shared(self, values: Array, bar: Any) -> tuple[EachCurve, Array, Scatter]:
        """The best point of each curve, given the shared values."""
        start, count = self._start.copy(), self._curves.count
        start[self._is_shared] = values
        each = self._each(self._is_shared, start)
        points = np.full((len(start), count), np.nan)
        scatter = Scatter(np.zeros(count, int), np.zeros(count))

        def fit(block: CurveBlock) -> None:
            starts = self._starts(block.numbers)
            starts[self._is_shared] = values[:, None]
            points[:, block.numbers] = self._fit(each, block, starts).points
            scatter.dof[block.numbers], scatter.size[block.numbers] = block.scatter

        self._on_blocks(fit, bar)
        return each, points, together(scatter, len(values))

    def _fit_together(self, bar: Any) -> None:
        is_shared = self._is_shared
        pilot = self._curves.some(PILOT_CURVES, self._unknowns)
        if not len(pilot.numbers):
            return
        free, held = (
            self._each(h, self._start) for h in (self._box.is_held, is_shared)
        )
        values = first_guess(free, held, pilot, self._starts(pilot.numbers), is_shared)
        each, points, scatter = self._at_shared(values, bar)
        polish_shared(each, self._on_blocks, points, is_shared, scatter)
        self._record_together(each, points, scatter)

    def _record_together(
        self, each: EachCurve, points: Array, scatter: Scatter
    ) -> None:
        """A curve's own parameters follow the shared ones, and vary by themselves."""
        is_shared, results = self._is_shared, self._results
        totals: dict[int, Array] = {}

        def optima(block: CurveBlock) -> Optima:
            own = points[:, block.numbers]
            return polish_each(
                self._evaluator.on(block), own, each.box, block.scatter, 0
            )

        def add(block: CurveBlock) -> None:
            found = optima(block)
            parts = (
                reduced(found, each.box),
                results.covariances(block, found, each.box)[0],
            )
            totals[block.numbers[0]] = np.array([total_of(p, is_shared) for p in parts])

        self._on_blocks(add)
        bounded, free = np.sum([totals[key] for key in sorted(totals)], axis=0)
        box = self._box.take(is_shared)
        values = np.nanmax(points[is_shared], axis=1, keepdims=True)
        is_sound = polish_each(lambda *_: bounded, values, box, scatter, 0).converged
        variance = bounded[-1, -1] / scatter.dof if self._problem.unknown_errors else 1
        inverse, is_singular = swept(free, box.moving)
        of_shared = -np.array(inverse)[:-1, :-1, 0]
        is_known = ~is_singular & (variance >= 0) & (variance < math.inf)

        def record(block: CurveBlock) -> None:
            found = optima(block)
            sums, is_determined = results.covariances(block, found, each.box)
            is_own = ~is_shared[:, None, None]
            identity = np.eye(len(is_shared))[:, is_shared, None]
            follows = np.where(is_own, -sums[:-1, :-1][:, is_shared], identity)
            covariance = np.einsum("isk,st,jtk->ijk", follows, of_shared, follows)
            covariance -= sums[:-1, :-1] * (is_own & ~is_shared[:, None])
            covariance *= variance
            is_determined &= is_known
            covariance[..., ~is_determined] = np.inf
            converged = found.converged & is_sound
            results.record(block, found, covariance, converged & is_determined)

        self._on_blocks(record)

    def run(self, progress: bool | None) -> tuple[Array, Array, BestFits]:
        with progress_bar(progress, self._curves.count, "curves") as bar:
            (self._fit_together if self._is_shared.any() else self._fit_separately)(bar)
        names = self._problem.parameters.names
        return self._results.finished([k for k in names if k not in self.linear])
