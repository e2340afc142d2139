"""Kinks near an optimum, as in abs(f), and hops that lead over them.

A kink can part two optima that lie only a few errors apart, which no draws tell apart.
"""

import numpy as np

from ..._algebra.common import Array
from .function import StackFunction
from .stack import Block

#: Hops are so many errors long, and go along at most so many parameters.
_HOPS, _MOST_AXES = np.array([2.5, -2.5, 7.0, -7.0]), 3
#: A way is cut into so many parts, and the two at its sharpest bend are cut again.
_PARTS, _CUTS = 16, 3
#: A bend below this share of the curve is rounding.
_ROUNDING = 1e-12


def hops(points: Array, covariance: Array, axes: list[int]) -> Array:
    """Starts of the shape (parameters, hops, problems), at equal rises of χ².

    Each direction leaves the axes before it alone, so narrow ways are tried too.
    """
    columns = []
    for axis in axes[:_MOST_AXES]:
        columns.append(covariance[:, axis] / np.sqrt(covariance[axis, axis]))
        covariance = covariance - columns[-1][:, None] * columns[-1]
    directions = np.stack(columns, axis=1)
    moves = np.nan_to_num(directions, posinf=0, neginf=0)[:, :, None] * _HOPS[:, None]
    return np.asarray(points[:, None] + moves.reshape(len(points), -1, points.shape[1]))


def has_kinks(function: StackFunction, starts: Array, block: Block) -> bool:
    """Whether there is one between any pair of the longest hops.

    With each cut, a smooth bend shrinks as the square of the way, and a kink only as
    the way itself.
    """
    ends = starts.reshape(len(starts), -1, len(_HOPS), block.count)[:, :, -2:]
    first, last = (ends[:, :, i].reshape(len(starts), -1) for i in (0, 1))
    count, shares = first.shape[1], np.linspace(0, 1, _PARTS + 1)[:, None]
    many, each, bends = (
        block.repeated(len(shares) * ends.shape[1]),
        np.arange(count),
        [],
    )
    for _ in range(_CUTS):
        way = first[:, None] + shares * (last - first)[:, None]
        points = way.reshape(len(way), -1)
        curves = function.residuals(many.box.clip(points), many)
        curves[(many.box.clip(points) != points).any(axis=0)] = np.nan
        second = np.diff(curves.reshape(len(shares), count, -1), 2, axis=0)
        sizes = np.abs(second).max(axis=2)
        sizes[~np.isfinite(sizes)] = 0
        sharpest = sizes.argmax(axis=0)
        first, last = way[:, sharpest, each], way[:, sharpest + 2, each]
        bends.append(sizes.max(axis=0))
    least = _ROUNDING * np.sqrt(many.scatter.size[:count])
    return bool((bends[-1] > np.maximum(bends[-2] * (2 / _PARTS) ** 1.5, least)).any())
