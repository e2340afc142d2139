"""The user's function and its normal equations, for many points at once."""

import math
import threading
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeAlias

import attrs
import numpy as np

from ..._algebra.common import Array
from ..._algebra.covariance import Diagonal
from ..._compiler.graph.derivatives import with_slopes
from ..._compiler.reduction.columns import Columns, Measured
from ..._compiler.tracing.branches import is_close, spread_rows, trace
from ..._runtime.kernel import can_compile
from ...fitting.local.problem import UNDEFINED
from ...fitting.local.side_by_side import Evaluate
from ..residuals import Residuals
from .blocks import CurveBlock, Curves

#: From residuals and their Jacobian, to those whose products make the sums.
Weigh: TypeAlias = Callable[[Array, Array], tuple[Array, Array]]

#: The step of central differences, as a share of a parameter's size.
_STEP = 6e-6
#: NumPy works on about so many numbers at a time.
_NUMBERS = 2**16
#: A batch is compared with plain calls at so many points.
_CHECKS = 3


class Evaluator:
    """Points have a row for each free parameter, and a column for each problem."""

    def __init__(self, problem: Residuals, curves: Curves) -> None:
        self.problem, self._curves = problem, curves
        self.names = tuple(problem.parameters.names[i] for i in problem.free)
        #: The size below which each parameter counts as being near zero.
        self.least_sizes = np.zeros(len(self.names))
        self._compiled: Columns | None = None
        self._broadcasts: bool | None = None
        self._lock = threading.Lock()  # The user's function may keep state.

    def _plain(self, points: Array) -> Array:
        problem = self.problem
        out = np.full(
            (points.shape[1], len(problem.data.y)), np.nan, problem.data.y.dtype
        )
        for row, point in zip(out, points.T, strict=True):
            try:
                row[:] = problem.function(problem.values(point.copy()))
            except UNDEFINED as error:
                problem.error = error
        return out

    def _together(self, points: Array) -> Array:
        function, count = self.problem.function, points.shape[1]
        values = list[Any](self.problem.parameters.low)
        for i, row in zip(self.problem.free, points, strict=True):
            values[i] = row.reshape(-1, *[1] * len(function.shape)).copy()
        found = np.asarray(function.raw(values), function.dtype)
        return np.broadcast_to(found, (count, *function.shape)).reshape(count, -1)

    def curves(self, points: Array) -> Array:
        """A whitened row for each point, from one call if the function broadcasts."""
        with self._lock:
            if self._broadcasts is not False and points.shape[1] > _CHECKS:
                with suppress(Exception):
                    found, rows = (
                        self._together(points),
                        spread_rows(len(points.T), _CHECKS),
                    )
                    plain = self._plain(points[:, rows])
                    if np.allclose(found[rows], plain, 1e-11, 0, equal_nan=True):
                        self._broadcasts = True
                        return self._curves.whiten(found)
                self._broadcasts = self._broadcasts or False
            return self._curves.whiten(self._plain(points))

    def compile(self, examples: Array) -> None:
        """Use compiled code from now on, if the function and the options allow it."""
        problem, data = self.problem, self.problem.data
        is_plain = isinstance(data.noise, Diagonal) and problem.options.loss is None
        if self._curves.is_complex or not is_plain or not can_compile():
            return

        def curve(values: dict[str, Any]) -> list[Any]:
            named = dict(
                zip(problem.parameters.names, problem.parameters.low, strict=True)
            )
            return [problem.function.raw((named | values).values())]

        batch = dict(zip(self.names, examples[..., None], strict=True))
        found = trace(curve, self.names, math.prod(problem.function.shape), batch)
        whole = None if isinstance(found, str) else with_slopes(found, self.names)
        if whole is not None:
            whole = attrs.evolve(whole.reordered(data.rows), size=len(data.rows))
            places = [len(self.names), *range(len(self.names))]
            self._compiled = Columns(whole, self.names, 1 / data.noise.std(), places)

    def is_faithful(self, points: Array) -> bool:
        """Whether compiled code gives f's own curves there. If not, it is given up."""
        compiled = self._compiled
        if compiled is None:
            return False
        ends = np.concatenate([points.argmin(axis=1), points.argmax(axis=1)])
        points = points[:, [*spread_rows(points.shape[1], _CHECKS), *ends]]
        with self._lock:
            plain = self._curves.whiten(self._plain(points))
        for ours, own in zip(
            np.moveaxis(compiled.at(points), -1, 0), plain, strict=True
        ):
            if np.isfinite(ours).all() and not is_close(ours[-1], own, 1e-11):
                self._compiled = None
                return False
        return True

    @property
    def is_compiled(self) -> bool:
        return self._compiled is not None

    def _slopes(self, points: Array, axis: int) -> Array:
        problem, ahead, behind = self.problem, points.copy(), points.copy()
        step = _STEP * (np.abs(points[axis]) + (self.least_sizes[axis] or 1))
        ahead[axis] = np.minimum(points[axis] + step, problem.high[axis])
        behind[axis] = np.maximum(points[axis] - step, problem.low[axis])
        change = self.curves(ahead) - self.curves(behind)
        return np.asarray(change / (ahead[axis] - behind[axis])[:, None])

    def _in_numpy(
        self, points: Array, block: CurveBlock, rows: Array, weigh: Weigh | None
    ) -> Array:
        options, size = self.problem.options, len(points)
        sums = np.empty((size + 1, size + 1, len(rows)))
        step = max(_NUMBERS // block.y.shape[1], 1)
        for start in range(0, len(rows), step):
            part, own = points[:, start : start + step], rows[start : start + step]
            slopes = [self._slopes(part, axis) for axis in range(size)]
            columns = np.stack([*slopes, block.y[own] - self.curves(part)], axis=1)
            if block.weights is not None:
                weights = block.weights[own, None]
                columns = np.where(weights == 0, 0.0, columns * weights)
            residuals = columns[:, -1].copy()
            pulls, weighted = (weigh or options.weighted)(
                residuals, columns[:, :-1].swapaxes(1, 2)
            )
            columns[:, -1], columns[:, :-1] = pulls, weighted.swapaxes(1, 2)
            products = columns @ columns.swapaxes(1, 2)
            products[:, -1, -1] = options.losses(residuals).sum(axis=1)
            sums[..., start : start + step] = products.transpose(1, 2, 0)
        return sums

    def on(
        self, block: CurveBlock, rows: Array | None = None, weigh: Weigh | None = None
    ) -> Evaluate:
        """Each problem is a curve of the block, or the one that ``rows`` gives it.

        Under a loss the sums have its curvature, unless ``weigh`` gives another.
        """

        def evaluate(points: Array, problems: Array) -> Array:
            own, compiled = problems if rows is None else rows[problems], self._compiled
            if compiled is None or len(own) == 0:
                return self._in_numpy(points, block, own, weigh)
            sums = compiled.sums(points, Measured(block.y, block.weights, None, own))
            # NaN may mark a branch that was not traced, or a slope such as 0 × ∞.
            doubted = np.flatnonzero(np.isnan(np.trace(sums)))
            if len(doubted):
                sums[..., doubted] = self._in_numpy(
                    points[:, doubted], block, own[doubted], weigh
                )
            return sums

        return evaluate
