"""Where the climbs start, and the distinct modes that they reach."""

from __future__ import annotations

from collections.abc import Sequence

import attrs
import numpy as np

from ..._algebra.common import Array
from ..._input.functions import sample_of
from ..._input.messages import describe
from ..._input.seeds import stream
from .newton import Modes, climb, inverse_root, solved
from .rows import Batch

#: If the density may have several modes, curves are put through so many small sets of
#: rows, and the best few are climbed. A line through half of the points is then missed
#: once in a thousand times.
SUBSETS, CLIMBED = 24, 2
#: The weight of the rows outside such a set, which only settles what it leaves open.
_OUTSIDE = 1e-6
#: Two climbs have reached one mode if they end within so many deviations.
_SAME = 0.1
#: How often the barriers are fitted to the walls that a mode leans on.
_BARRIER_FITS = 2
#: For a best fit the barriers are weakened by this factor so many times, after which
#: each costs a millionth in ln density.
_WEAKENING, _WEAKENINGS = 0.01, 3


def least_squares(batch: Batch, shares: Array | float, y: Array) -> tuple[Array, Array]:
    """A start near the curve y, and a root of its covariance."""
    layout = batch.layout
    weights, target = np.zeros((2, *batch.offset.shape))
    with np.errstate(all="ignore"):
        for part, (own, _, sigma) in batch.by_part(batch.offset):
            variance = sigma**2 if part.family.takes_sigma else np.abs(own) + 1
            weights[:, part.rows] = 1 / variance
        weights[:, : layout.size] *= shares
        target[:, : layout.size] = y - batch.offset[:, : layout.size]
        # A flat prior's range stands in for it where the data say nothing.
        widths = np.diff(layout.limits)[layout.bounded, 0]
        weights[:, layout.size :] = widths**-2.0
        target[:, layout.size :] = np.nan_to_num(widths / 2, posinf=0)
        target[:, layout.size :] -= batch.offset[:, layout.size :]
        root = inverse_root(batch.information(weights))[0]
        return solved(root, batch.pull(weights * target)), root


def subsets(batch: Batch, count: int, rng: np.random.Generator) -> Array:
    """Rows of weights, each of which picks as many data as there are coefficients."""
    layout = batch.layout
    free = max(int((~layout.structure.prior.frozen).sum()), 1)
    first = np.where(np.arange(layout.size) < free, 1.0, _OUTSIDE)
    return rng.permuted(np.tile(first, (count, 1)), axis=1)


def _best_of_subsets(batch: Batch) -> list[tuple[Array, Array]]:
    every, layout = np.arange(len(batch)), batch.layout
    starts = [
        least_squares(batch, shares, layout.y)
        for shares in subsets(batch, SUBSETS, stream(0))
    ]
    floor = np.where(layout.is_positive, layout.floor, -np.inf)
    scores = [
        batch.log_likelihood(np.maximum(batch.curves(z), floor)) + batch.log_prior(z)
        for z, _ in starts
    ]
    z, root = map(np.array, zip(*starts, strict=True))
    order = np.argsort(-np.array(scores), axis=0, kind="stable")[:CLIMBED]
    return [(z[best, every], root[best, every]) for best in order]


def is_same(one: Modes, z: Array) -> Array:
    """Whether each z lies on the mode with which it broadcasts."""
    offsets = np.linalg.solve(one.root, (z - one.z)[..., None])[..., 0]
    return np.asarray(
        (np.linalg.norm(offsets, axis=-1) < _SAME) & (one.height > -np.inf)
    )


def find_modes(batch: Batch, curves: Sequence[Array] = ()) -> Modes:
    """With an axis of starts before that of the samples. A repeat has no height.

    ``curves`` are further places to start from.
    """
    layout = batch.layout
    starts = [least_squares(batch, 1.0, y) for y in (layout.y, *curves)]
    if not layout.is_concave:
        starts += _best_of_subsets(batch)
    found = [climb(batch, *start) for start in starts]
    has_started = np.any([modes.has_started for modes in found], axis=0)
    # Under a flat prior, a column that all but vanishes can overflow its coefficient.
    has_started |= (batch.precision == 0).any(axis=1) & layout.is_concave
    if not has_started.all():
        where = describe(sample_of(batch.values, int(has_started.argmin())))
        raise ValueError(
            f"the family's log_density is not finite near the least-squares fit{where}."
            " Check the family, its sigma and the priors of its parameters."
        )
    for i, modes in enumerate(found):
        for earlier in found[:i]:
            modes.height[is_same(earlier, modes.z)] = -np.inf
    return Modes(*map(np.array, zip(*found, strict=True)))


def without_barriers(batch: Batch, modes: Modes) -> Modes:
    """The modes of one start, moved to the very top, which may be on a wall."""
    for _ in range(_WEAKENINGS if len(batch.layout.walls) else 0):
        batch = attrs.evolve(batch, barrier=_WEAKENING * batch.barrier)
        was_found, modes = modes.height > -np.inf, climb(batch, modes.z)
        modes.height[~was_found] = -np.inf
    return modes


def centred(batch: Batch, modes: Modes) -> Modes:
    """The modes of one start, moved to about a deviation from any wall that holds them.

    Each barrier takes its row's leverage as its strength. A weak one leaves a mode too
    close to its wall, and the Gaussian there too narrow to draw from.
    """
    layout, which = batch.layout, np.flatnonzero(modes.height > -np.inf)
    walls = layout.walls
    if not ((layout.barrier[walls] < 1).any() and len(which)):
        return modes
    batch, moved = batch.take(which), Modes(*(field[which] for field in modes))
    for _ in range(_BARRIER_FITS):
        room = (batch.curves(moved.z) + layout.clearance)[:, walls]
        spread = moved.root.swapaxes(1, 2) @ batch.design[..., walls]
        leverage = batch.barrier * (spread**2).sum(axis=1) / room**2
        batch = attrs.evolve(batch, barrier=leverage.clip(layout.barrier[walls], 1))
        moved = climb(batch, moved.z)
    whole = Modes(*(field.copy() for field in modes))
    for field, new in zip(whole, moved, strict=True):
        field[which[moved.converged]] = new[moved.converged]
    return whole
