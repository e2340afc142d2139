"""Parameters that move the curve only in steps, as the place of an edge does.

They have no slope. Each is moved along a ladder of distances until no rung is lower,
and its error comes from the width of the range in which χ² stays near its least.
"""

import numpy as np

from ..._algebra.common import Array
from .coefficients import Coefficients, descended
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


def _chi2_at(
    coefficients: Coefficients, points: Array, axis: int, moves: Array, block: Block
) -> Array:
    """``moves`` has a row for each trial, and a column for each problem."""
    many, trials = block.repeated(len(moves)), np.tile(points, len(moves))
    trials[axis] += moves.ravel()
    is_inside = (many.box.clip(trials) == trials).all(axis=0)
    trials, function = (
        coefficients.completed(many.box.clip(trials), many)[0],
        coefficients.function,
    )
    chi2 = function.loss.total(function.residuals(trials, many))
    return np.where(is_inside & (chi2 < np.inf), chi2, np.inf).reshape(moves.shape)


def _ends(
    coefficients: Coefficients, fits: Fits, axis: int, ladder: Array, block: Block
) -> Array:
    """How far the range reaches below and above, or NaN if it has no end."""
    limit = fits.chi2 + _RISE * block.scatter.variance(fits.chi2)
    ends, each = [], np.arange(block.count)
    for rungs in -ladder, ladder:
        is_out = _chi2_at(coefficients, fits.points, axis, rungs, block) > limit
        outside = rungs[is_out.argmax(axis=0), each]
        inside = 0.5 * outside
        for _ in range(_HALVINGS):
            middle = 0.5 * (inside + outside)
            is_in = (
                _chi2_at(coefficients, fits.points, axis, middle[None], block)[0]
                <= limit
            )
            inside, outside = (
                np.where(is_in, middle, inside),
                np.where(is_in, outside, middle),
            )
        ends.append(np.where(is_out.any(axis=0), inside, np.nan))
    return np.array(ends)


def settled(
    coefficients: Coefficients, fits: Fits, axes: Array, reach: float, block: Block
) -> Fits:
    """``reach`` is the width of x. A parameter stays loose if its range has no end."""
    function, each = coefficients.function, np.arange(block.count)
    ladders = {
        a: np.outer(_LADDER, np.maximum(np.abs(fits.points[a]), reach)) for a in axes
    }
    for _ in range(_MOST_MOVES):
        points, least = fits.points.copy(), fits.chi2
        for axis, ladder in ladders.items():
            moves = np.vstack([-ladder, ladder])
            chi2 = _chi2_at(coefficients, points, axis, moves, block)
            is_lower = is_better(chi2.min(axis=0), least, block.scatter)
            points[axis] += moves[chi2.argmin(axis=0), each] * is_lower
            least = np.where(is_lower, chi2.min(axis=0), least)
        if (points == fits.points).all() or function.calls.clock.is_late():
            break
        fits = finished(function, descended(function, points, block), block)
    for axis, ladder in ladders.items():
        below, above = _ends(coefficients, fits, axis, ladder, block)
        is_found = fits.is_loose[axis] & (fits.scale[axis] == 0) & (above > below)
        middle = np.where(is_found, 0.5 * (below + above), 0)
        chi2 = _chi2_at(coefficients, fits.points, axis, middle[None], block)[0]
        fits.points[axis] += middle * ~is_better(fits.chi2, chi2, block.scatter)
        variance = np.maximum(block.scatter.variance(fits.chi2), 1e-300)
        fits.inverse[axis, axis, is_found] = ((above - below) ** 2 / 12 / variance)[
            is_found
        ]
        if function.keeps_roots and is_found[0]:
            unused = np.flatnonzero(~fits.root[..., 0].any(axis=0))[0]
            fits.root[axis, unused] = np.sqrt(fits.inverse[axis, axis])
        fits.is_loose[axis] &= ~is_found
    return fits
