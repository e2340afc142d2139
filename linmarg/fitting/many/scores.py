"""Score many draws against a few curves, and pick the starts that are worth a polish.

Draws come in the order of their roughest parameter. They are cut into bins along it, so
the best of each bin shows where the distinct peaks lie.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from ..._algebra.common import Array
from ..._algebra.sweep import swept
from .coefficients import Coefficients
from .function import Axes, StackFunction
from .stack import Block

#: From points of the shape (parameters, draws, problems), to about the χ² of each.
Score: TypeAlias = Callable[[Array], Array]

BINS = 32
#: A chunk of the work has at most so many pairs of a draw and a curve, and numbers.
_PAIRS, _NUMBERS = 2**13, 2**18
#: So many problems are scored together against columns that they have in common.
_COMMON = 32
#: A redrawn term pays this share of its own square. The others follow it only to first
#: order, so one that they nearly cancel would promise far too much.
_RIDGE = 3e-3


class Bins(NamedTuple):
    """The best draw in each. The last two axes count bins and problems."""

    points: Array
    chi2: Array

    def peaks(self, count: int) -> "Bins":
        """The best of those that are better than their neighbours, and then others."""
        chi2, each = self.chi2, np.arange(self.chi2.shape[1])
        is_slope = np.zeros(chi2.shape, bool)
        is_slope[1:] = chi2[1:] >= chi2[:-1]
        is_slope[:-1] |= chi2[:-1] > chi2[1:]
        order = np.lexsort((chi2, is_slope), axis=0)[:count]
        return Bins(self.points[:, order, each], chi2[order, each])


def with_coefficients(coefficients: Coefficients, block: Block) -> Score:
    """Each draw gets its best coefficients."""

    def score(points: Array) -> Array:
        many = block.repeated(points.shape[1])
        chi2 = coefficients.completed(points.reshape(len(points), -1), many)[1]
        return chi2.reshape(points.shape[1:])

    return score


def beside_the_rest(
    function: StackFunction,
    best: Array,
    redrawn: Axes,
    linear: Axes,
    block: Block,
    is_common: bool,
) -> Score:
    """One term is redrawn, and all other parameters follow it to first order.

    So a draw that splits a blend shows its worth, though the blend's term must give
    way. ``linear`` are the coefficients of the redrawn term. With ``is_common``, a draw
    gives it the same columns in every problem.
    """
    others = [i for i in block.box.moving if i not in (*redrawn, *linear)]
    without = best.copy()
    without[list(linear)] = 0
    columns = function.slopes(without, block, tuple(range(len(best))))[0]
    columns = np.nan_to_num(function.misfits(columns, block), posinf=0, neginf=0)
    slopes = columns[:, others] * (block.box.low < block.box.high)[others].T[..., None]
    # Those that are zero go last, where the directions that stand for them are dropped.
    order = np.argsort(~slopes.any(axis=2), axis=1, kind="stable")[..., None]
    slopes = np.take_along_axis(slopes, order, 1)[:, : slopes.shape[2] - 1]
    basis = (
        np.linalg.qr(slopes.swapaxes(1, 2))[0]
        * (np.abs(slopes).sum(axis=2) > 0)[:, None]
    )
    left = columns[:, -1:] - columns[:, -1:] @ basis @ basis.swapaxes(1, 2)

    low, high = (end[list(linear), None] for end in block.box[:2])

    def score(points: Array) -> Array:
        points = points[..., : 1 if is_common else None]
        size, draws, count = points.shape
        many = block.take(np.arange(count).repeat(draws))
        own = function.columns(points.swapaxes(1, 2).reshape(size, -1), many, linear)
        rows, shape = own.reshape(count, -1, own.shape[-1]), (draws, len(linear), -1)
        own, along = (
            own.reshape(count, *shape),
            (rows @ basis).reshape(block.count, *shape),
        )
        sums = np.zeros((len(linear) + 1, len(linear) + 1, draws, block.count))
        sums[:-1, :-1] = np.einsum("kdin,kdjn->ijdk", own, own)
        sums[range(len(linear)), range(len(linear))] *= 1 + _RIDGE
        sums[:-1, :-1] -= np.einsum("kdin,kdjn->ijdk", along, along)
        pulls = (rows @ left.swapaxes(1, 2)).reshape(block.count, draws, -1).T
        sums[-1, :-1] = sums[:-1, -1] = pulls
        values = np.clip(swept(sums, range(len(linear)))[-1, :-1], low, high)
        rises = np.einsum("ijdk,jdk->idk", sums[:-1, :-1], values) - 2 * pulls
        return np.asarray(np.fmin((values * rises).sum(axis=0), np.inf))

    return score


def best_in_bins(
    draw: Callable[[slice, slice], Array],
    score_for: Callable[[slice], Score],
    draws: int,
    block: Block,
    is_common: bool,
    is_late: Callable[[], bool],
) -> Bins:
    """``draw`` gives some of the draws for some of the problems."""
    each, size = draws // BINS, len(block.box.low)
    found = Bins(
        np.full((size, BINS, block.count), np.nan), np.full((BINS, block.count), np.inf)
    )
    pairs = min(_PAIRS, _NUMBERS // block.readings.y.shape[1])
    some_bins = min(max(pairs // each, 1), BINS)
    some_curves = _COMMON if is_common else max(pairs // (each * some_bins), 1)
    for first in range(0, block.count, some_curves):
        curves = slice(first, min(first + some_curves, block.count))
        score, problems = score_for(curves), np.arange(curves.stop - first)
        for start in range(0, BINS, some_bins):
            if is_late():
                return found
            bins = slice(start, min(start + some_bins, BINS))
            points = draw(slice(bins.start * each, bins.stop * each), curves)
            points = np.broadcast_to(points, (*points.shape[:2], len(problems)))
            chi2 = score(points)
            best = chi2.reshape(-1, each, len(problems)).argmin(axis=1)
            best += each * np.arange(len(best))[:, None]
            found.chi2[bins, curves] = chi2[best, problems]
            found.points[:, bins, curves] = points[:, best, problems]
    return found
