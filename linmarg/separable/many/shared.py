"""Parameters that all curves share.

At each value of those, every curve's own parameters are polished and eliminated. What
is left is one small system, so the cost is linear in the curves.
"""

from collections.abc import Callable

import numpy as np

from ..._algebra.common import Array
from ..._algebra.sweep import swept
from ...fitting.local.side_by_side import Box, Optima, Scatter, polish_each
from .blocks import CurveBlock
from .each import EQUAL, EachCurve

#: The shared values are first sought on so many curves. That many of their separate
#: fits are tried as starts, and the best few are polished.
PILOT_CURVES, _STARTS, _POLISHED = 256, 32, 3

#: It calls a function on each block.
Blocks = Callable[[Callable[[CurveBlock], None]], None]


def reduced(found: Optima, box: Box) -> Array:
    """The sums, with each curve's own parameters eliminated."""
    return np.array(
        swept(found.sums, box.moving, box.pressing(found.points, found.sums))[0]
    )


def total_of(sums: Array, is_shared: Array) -> Array:
    """The one system of the shared parameters, from swept sums."""
    kept = np.append(is_shared, True)
    return np.asarray(sums[kept][:, kept].sum(axis=-1, keepdims=True))


def polish_shared(
    each: EachCurve, blocks: Blocks, points: Array, is_shared: Array, scatter: Scatter
) -> float:
    """Move ``points``, which has a column for each curve, and return the total χ².

    ``each`` holds the shared parameters, and ``scatter`` is that of all the curves.
    """
    least, trials = np.inf, points.copy()

    def evaluate(shared: Array, problems: Array) -> Array:
        nonlocal least
        totals: dict[int, Array] = {}

        def add(block: CurveBlock) -> None:
            starts = points[:, block.numbers]
            starts[is_shared] = shared
            found = each.polished(block, starts)
            trials[:, block.numbers] = found.points
            totals[block.numbers[0]] = total_of(reduced(found, each.box), is_shared)

        blocks(add)
        total = np.sum([totals[key] for key in sorted(totals)], axis=0)
        if (chi2 := total[-1, -1, 0]) <= least + scatter.rounding(chi2):
            least, points[:] = chi2, trials
        return np.asarray(total)

    box = each.box.take(is_shared)
    start = np.nanmax(points[is_shared], axis=1, keepdims=True)
    evaluate(polish_each(evaluate, start, box, scatter).points, np.zeros(1))
    return float(least)


def together(scatter: Scatter, shared: int) -> Scatter:
    """That of all the curves as one problem."""
    return Scatter(
        scatter.dof.sum(keepdims=True) - shared, scatter.size.sum(keepdims=True)
    )


def first_guess(
    free: EachCurve, held: EachCurve, pilot: CurveBlock, starts: Array, is_shared: Array
) -> Array:
    """Shared values that suit some curves, from those curves' separate fits.

    ``free`` fits all parameters, and ``held`` all but the shared ones.
    """
    count = len(pilot.y)
    pilot = pilot._replace(numbers=np.arange(count))
    separate = free.fit(pilot, starts)
    strongest = np.argsort(separate.chi2 / pilot.scatter.size)[:_STARTS]
    middle = np.median(separate.points, axis=1)
    given = np.where(free.is_given, np.median(starts, axis=1), middle)
    options = []
    for values in given, middle, *separate.points.T[strongest]:
        points = np.where(is_shared[:, None], values[:, None], separate.points)
        options.append(held.polished(pilot, points))
    # The given start comes first, so that it wins a tie.
    ranked = sorted(options[1:], key=lambda found: found.chi2.sum())
    scatter, best, least = together(pilot.scatter, is_shared.sum()), given, np.inf
    for points, *_ in options[0], *ranked[: _POLISHED - 1]:
        chi2 = polish_shared(held, lambda add: add(pilot), points, is_shared, scatter)
        if chi2 + EQUAL * scatter.variance(np.array(chi2)) < least:
            best, least = points[:, 0], chi2
    return np.asarray(best[is_shared])
