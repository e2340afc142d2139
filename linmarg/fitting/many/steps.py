"""Parameters that move the curve only in steps, as the place of an edge does.

They have no slope. Each is moved along a ladder of distances, and several are moved
together at random, until nothing is lower. The error of each comes from the width of
the range in which χ² stays near its least.
"""

import numpy as np

from ..._algebra.common import Array
from ..._input.seeds import stream
from .coefficients import Coefficients
from .finish import Fits, finished
from .images import is_better
from .stack import Block

#: The distances that are tried, as shares of the largest.
_LADDER = 2.0 ** np.arange(-44, 1)
#: The most moves, and the halvings that find each end of the range.
_MOST_MOVES, _HALVINGS = 30, 12
#: The range is where χ² rises by less than so many variances. For a Gaussian and for a
#: flat top alike, its width is then about √12 errors.
_RISE = 4.0
#: So many random moves are tried at a time, of up to so many doublings of the ranges.
_RANDOM_MOVES, _DOUBLINGS = 512, 5


class Steps:
    def __init__(self, coefficients: Coefficients, axes: Array, reach: float) -> None:
        """``reach`` is the width of x."""
        self._coefficients, self._axes, self._reach = coefficients, axes, reach
        rng, shape = stream(0), (len(axes), _RANDOM_MOVES, 1)
        self._random = rng.uniform(-1, 1, shape) * 2 ** rng.uniform(
            -1, _DOUBLINGS, shape[1:]
        )

    def _chi2_at(self, points: Array, moves: Array, block: Block) -> Array:
        """``moves`` has the shape (axes, trials, problems)."""
        many, trials = block.repeated(moves.shape[1]), np.tile(points, moves.shape[1])
        trials[self._axes] += moves.reshape(len(moves), -1)
        is_inside = (many.box.clip(trials) == trials).all(axis=0)
        trials, chi2 = self._coefficients.completed(many.box.clip(trials), many)
        if not (function := self._coefficients.function).loss.is_squares:
            chi2 = function.loss.total(function.residuals(trials, many), many)
        return np.where(is_inside & (chi2 < np.inf), chi2, np.inf).reshape(
            moves.shape[1:]
        )

    def _along_each(self, distances: Array) -> Array:
        """From (axes, sides, rungs, problems), to moves of one axis at a time."""
        moves = np.eye(len(distances))[..., None, None, None] * distances
        return moves.reshape(len(distances), -1, distances.shape[-1])

    def _survey(self, points: Array, block: Block) -> tuple[Array, Array, Array]:
        """Some moves, the χ² of each, and the first rung beyond each end of each range.

        The first move is none. An end is NaN if no rung lies beyond it.
        """
        sizes = np.maximum(np.abs(points[self._axes]), self._reach)
        rungs = np.outer([-1, 1], _LADDER)[..., None] * sizes[:, None, None]
        moves = self._along_each(rungs)
        moves = np.hstack([0 * moves[:, :1], moves])
        chi2 = self._chi2_at(points, moves, block)
        limit = chi2[0] + _RISE * block.scatter.variance(chi2[0])
        is_out = chi2[1:].reshape(rungs.shape) > limit
        ends = np.take_along_axis(rungs, is_out.argmax(axis=2)[:, :, None], 2)[:, :, 0]
        ends[~is_out.any(axis=2)] = np.nan
        if len(self._axes) > 1:
            random = self._random * np.nan_to_num(np.ptp(ends, axis=1))[:, None]
            chi2 = np.vstack([chi2, self._chi2_at(points, random, block)])
            moves = np.hstack([moves, random])
        return moves, chi2, ends

    def lowered(self, points: Array, block: Block) -> Array:
        """The points after the moves that lower χ², with the others polished."""
        points, own = points.copy(), np.arange(block.count)
        for _ in range(_MOST_MOVES):
            if len(own) == 0 or self._coefficients.function.calls.clock.is_late():
                break
            part = block.take(own)
            moves, chi2, _ = self._survey(points[:, own], part)
            lower = np.flatnonzero(is_better(chi2.min(axis=0), chi2[0], part.scatter))
            own = own[lower]
            points[np.ix_(self._axes, own)] += moves[
                :, chi2.argmin(axis=0)[lower], lower
            ]
            points[:, own] = self._coefficients.polished(
                points[:, own], part.take(lower)
            ).points
        return points

    def _ranges(self, points: Array, block: Block) -> tuple[Array, Array]:
        """Each one's ends with the others held, and its width as the others follow."""
        moves, chi2, outside = self._survey(points, block)
        limit = chi2[0] + _RISE * block.scatter.variance(chi2[0])
        inside = 0.5 * outside
        for _ in range(_HALVINGS):
            middle = 0.5 * (inside + outside)
            trials = self._along_each(np.nan_to_num(middle)[:, :, None])
            is_in = (self._chi2_at(points, trials, block) <= limit).reshape(
                middle.shape
            )
            inside, outside = (
                np.where(is_in, middle, inside),
                np.where(is_in, outside, middle),
            )
        is_random = np.arange(len(chi2))[:, None] > outside.size // block.count * len(
            _LADDER
        )
        reached = np.where(is_random & (chi2 <= limit), moves, 0)
        return inside, np.ptp(np.hstack([inside, reached]), axis=1)

    def settled(self, fits: Fits, block: Block) -> Fits:
        """A parameter stays loose if its range has no end."""
        function, axes = self._coefficients.function, self._axes
        fits = finished(function, self.lowered(fits.points, block), block)
        ends, widths = self._ranges(fits.points, block)
        is_found = fits.is_loose[axes] & (fits.scale[axes] == 0) & (widths > 0)
        middle = np.where(is_found, ends.mean(axis=1), 0)[:, None]
        before, after = self._chi2_at(
            fits.points, np.hstack([0 * middle, middle]), block
        )
        fits.points[axes] += middle[:, 0] * ~is_better(before, after, block.scatter)
        variances = (
            widths**2 / 12 / np.maximum(block.scatter.variance(fits.chi2), 1e-300)
        )
        for axis, is_own, variance in zip(axes, is_found, variances, strict=True):
            fits.inverse[axis, axis, is_own] = variance[is_own]
            if function.keeps_roots and is_own[0]:
                unused = np.flatnonzero(~fits.root[..., 0].any(axis=0))[0]
                fits.root[axis, unused] = np.sqrt(variance)
        fits.is_loose[axes] &= ~is_found
        return fits
