"""Parameters that all curves share: their polish, and their errors.

At each value of those, every curve's own parameters are polished and eliminated. What
is left is one small system, so the cost is linear in the curves. A dead curve, which is
a constant, has no part in that system.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from ..._algebra.common import Array
from ..._algebra.sweep import swept
from ..local.box import Box, Scatter
from ..local.curvature import INVOLVED, LARGEST_ERROR, Linearized, linearized
from ..local.polish import CONVERGED
from ..local.side_by_side import Optima, polish_each
from .coefficients import Coefficients
from .each import places_of
from .finish import Fits, curved_sums, finished
from .setting import Setting
from .stack import Block
from .verdict import Verdicts

#: It calls a function on each block.
Blocks: TypeAlias = Callable[[Callable[[Block], None]], None]


class _Total(NamedTuple):
    """Sums over curves, for the shared parameters and the residuals."""

    #: With own parameters eliminated, but for those that press on a bound.
    bounded: Array
    #: With all of them eliminated, and the squares of the slopes with none.
    free: Array
    squares: Array
    dof: Array
    size: Array


def _added(parts: dict[int, _Total]) -> _Total:
    """In the order of the blocks, whichever thread took each."""
    ordered = [parts[key] for key in sorted(parts)]
    return _Total(*(np.sum(arrays, axis=0) for arrays in zip(*ordered, strict=True)))


class Together:
    """``points`` has a column for each curve, which is NaN if it has no fit."""

    def __init__(
        self,
        coefficients: Coefficients,
        blocks: Blocks,
        points: Array,
        shared: list[int],
        box: Box,
    ) -> None:
        """``box`` has the bounds of the shared parameters."""
        self._coefficients, self._blocks, self._box = coefficients, blocks, box
        self.points, self._shared = points, shared
        self._has_fit = np.isfinite(points.sum(axis=0))
        self.chi2, self.scatter = np.inf, Scatter(np.zeros(1, int), np.zeros(1))

    @property
    def values(self) -> Array:
        return np.asarray(self.points[self._shared, self._has_fit.argmax()][:, None])

    def _with_fits(self, work: Callable[[Block], None]) -> None:
        def on_some(block: Block) -> None:
            has_fit = self._has_fit[block.numbers]
            if has_fit.any():
                work(block if has_fit.all() else block.take(np.flatnonzero(has_fit)))

        self._blocks(on_some)

    def _total(self, found: Optima, block: Block, free: Array | None = None) -> _Total:
        box, kept, is_live = block.box, [*self._shared, -1], block.spread > 0
        is_held = (
            box.pressing(found.points, found.sums[-1, :-1]) if box.is_bounded else None
        )
        bounded = swept(found.sums, box.moving, is_held)
        parts = bounded, bounded if free is None else free, found.sums
        totals = [
            part[kept][:, kept][..., is_live].sum(axis=-1, keepdims=True)
            for part in parts
        ]
        dof, size = (part[is_live].sum(keepdims=True) for part in block.scatter)
        return _Total(
            totals[0], totals[1], np.einsum("iik->ik", totals[2])[:-1], dof, size
        )

    def _evaluate(self, values: Array, problems: Array | None = None) -> Array:
        parts, trials = dict[int, _Total](), self.points.copy()

        def add(block: Block) -> None:
            starts = self.points[:, block.numbers]
            starts[self._shared] = values
            found = self._coefficients.from_nearby(starts, block)
            trials[:, block.numbers] = found.points
            parts[block.numbers[0]] = self._total(found, block)

        self._with_fits(add)
        total = _added(parts)
        self.scatter = Scatter(total.dof - len(self._shared), total.size)
        if (chi2 := total.bounded[-1, -1, 0]) <= self.chi2 + self.scatter.rounding(
            chi2
        ):
            self.chi2, self.points = float(chi2), trials
        return total.bounded

    def polish(self) -> "Together":
        known = [self._evaluate(self.values)]

        def evaluate(values: Array, problems: Array) -> Array:
            return known.pop() if known else self._evaluate(values)

        found = polish_each(evaluate, self.values, self._box, self.scatter)
        if found.chi2[0] < np.inf:  # The last short step adds digits.
            is_held = self._box.pressing(found.points, found.sums[-1, :-1])
            step = swept(found.sums, self._box.moving, is_held)[-1, :-1]
            self._evaluate(self._box.clip(found.points + step))
        return self

    def _linearized(self, sums: Array, squares: Array) -> Linearized:
        """A root of the sums stands for the Jacobian."""
        norms = np.sqrt(np.append(squares, sums[-1, -1])) + 1e-300
        sizes, directions = np.linalg.eigh(
            np.nan_to_num(sums[..., 0] / norms / norms[:, None])
        )
        columns = norms[:, None] * directions * np.sqrt(np.maximum(sizes, 0))
        errors = np.full(squares.shape, LARGEST_ERROR)
        return linearized(
            columns[None], errors, self.values, self._box, np.sqrt(squares)
        )

    def verdicts(self, setting: Setting) -> Verdicts:
        """A curve's own parameters follow the shared ones, and vary by themselves."""
        function, shared = setting.function, self._shared
        parts, own = dict[int, _Total](), dict[int, tuple[Fits, Array]]()

        def add(block: Block) -> None:
            points = self.points[:, block.numbers]
            found = Optima.at(
                points, function.sums(points, block, None, None, function.loss.curved)
            )
            free = swept(
                curved_sums(function, found, block),
                block.box.moving,
                block.box.low == block.box.high,
            )
            follows = -free[:-1, shared]
            follows[shared] = np.eye(len(shared))[..., None]
            parts[block.numbers[0]] = self._total(found, block, free)
            own[block.numbers[0]] = finished(function, found, block), follows

        self._with_fits(add)
        total = _added(parts)
        near, free = (self._linearized(sums, total.squares) for sums in total[:2])
        chi2, dof = total.bounded[-1, -1], total.dof - len(shared)
        is_sound = near.fall <= CONVERGED**2 * Scatter(dof, total.size).variance(chi2)
        variance = setting.judge.variance(chi2, dof, total.size)
        is_unknown = setting.judge.unknown_errors and dof[0] <= 0
        verdicts = Verdicts.of_none(*self.points.shape)

        def record(block: Block) -> None:
            fits, follows = own.pop(block.numbers[0])
            moves = np.einsum("isk,sa->iak", follows, free.root[..., 0])
            fits.inverse[...] += np.einsum("iak,jak->ijk", moves, moves)
            shares = np.abs(follows) * fits.scale[:, None] / fits.scale[shared]
            is_loose = fits.is_loose | ((shares > INVOLVED) & free.is_loose).any(axis=1)
            is_loose[shared], fits.pulls[shared] = free.is_loose, near.pulls
            fits = fits._replace(
                converged=fits.converged & is_sound & (block.spread > 0),
                is_loose=is_loose | is_unknown,
            )
            found = setting.judge(fits, block, np.repeat(variance, block.count))
            verdicts.put(places_of(block), found)

        self._with_fits(record)
        return verdicts
