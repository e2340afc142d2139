"""Take some terms out of a fit, let the rest settle, and put them back one by one.

Each goes where it then helps most. That mends a fit in which two terms have taken one
peak and one has taken two, which no move of a single term can do.
"""

from typing import NamedTuple

import numpy as np

from ..._algebra.common import Array
from ..local.box import Box
from .draws import Draws
from .stack import Block

#: The other terms get so many steps after each change.
_STEPS = 5
#: So many fits are built from nothing.
_FROM_NOTHING = 2
#: A term goes to the peak of its scores with one of these ranks.
_RANKS = np.array([0, 0, 0, 1])
#: Up to so many terms that overlap are taken out together.
_MOST_TOGETHER = 4


class Rebuilt(NamedTuple):
    #: Of the shape (parameters, starts, problems).
    starts: Array
    #: For each start, the share of the terms that was taken out.
    shares: Array


def _removals(
    draws: Draws, best: Array, block: Block, rng: np.random.Generator
) -> Array:
    """Which terms go, with the shape (terms, starts, problems).

    Each goes alone, and with those that overlap it most. Then all go.
    """
    count, function = len(draws.terms), draws.coefficients.function
    removals = [
        np.broadcast_to(
            np.eye(count, dtype=bool)[..., None], (count, count, block.count)
        )
    ]
    if count > 2:
        sums = function.sums(best, block, function.linear)
        firsts = [function.linear.index(linear[0]) for linear in draws.terms.values()]
        sums = sums[firsts][:, firsts]
        overlaps = np.nan_to_num(sums**2 / np.einsum("iik->ik", sums)[:, None])
        ranks = np.argsort(np.argsort(-overlaps, axis=0), axis=0)
        sizes = rng.integers(2, min(_MOST_TOGETHER, count - 1) + 1, count)
        removals.append(ranks < sizes[:, None])
    return np.hstack([*removals, np.ones((count, _FROM_NOTHING, block.count), bool)])


def _of_one_sign(draws: Draws, best: Array, many: Block) -> Box:
    """Every other start keeps its terms to the prevailing sign, so none cancel."""
    single = [linear[0] for linear in draws.terms.values() if len(linear) == 1]
    low, high = (
        np.broadcast_to(end, (len(best), many.count)).copy() for end in many.box[:2]
    )
    if len(single) > 2:
        is_kept = np.arange(many.count) // best.shape[1] % 2 == 0
        signs = np.resize(np.sign(best[single].sum(axis=0)), many.count) * is_kept
        zero = many.box.clip(np.zeros((len(best), 1)))[single]
        low[single] = np.where(signs > 0, zero, low[single])
        high[single] = np.where(signs < 0, zero, high[single])
    return Box(low, high, many.box.moving)


def rebuilt(
    draws: Draws, best: Array, block: Block, rng: np.random.Generator, effort: int
) -> Rebuilt:
    """``best`` has a point for each problem."""
    removals = _removals(draws, best, block, rng)
    count, terms = removals.shape[1], list(draws.terms.items())
    many, points = block.repeated(count), np.tile(best, count)
    many = many._replace(box=_of_one_sign(draws, best, many))
    is_out = np.zeros(points.shape, bool)
    for (_, linear), is_removed in zip(terms, removals, strict=True):
        is_out[list(linear)] = is_removed.ravel()

    def settle(own: Array) -> None:
        part = many.take(own).pinned(np.zeros((len(points), 1)), is_out[:, own])
        points[:, own] = draws.coefficients.polished(
            points[:, own], part, _STEPS
        ).points

    settle(np.arange(many.count))
    for number in rng.permutation(len(terms)):
        (axes, linear), own = terms[number], np.flatnonzero(removals[number])
        is_out[np.ix_(linear, own)] = False
        part = many.take(own).pinned(np.zeros((len(points), 1)), is_out[:, own])
        peaks = draws.bins(axes, points[:, own], part, rng, effort).peaks(
            _RANKS.max() + 1
        )
        ranks = rng.choice(_RANKS, count)[own // block.count]
        points[:, own] = peaks.points[:, ranks, np.arange(len(own))]
        if len(own := own[is_out[:, own].any(axis=0)]):
            settle(own)
    settle(np.arange(many.count))
    return Rebuilt(
        points.reshape(len(points), count, -1), removals[..., 0].mean(axis=0)
    )
