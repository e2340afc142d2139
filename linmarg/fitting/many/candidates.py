"""Where to start the parameters that all curves share.

Candidates come from the start, from separate fits of the strongest curves, from a
search of the sum over all curves, and from each exchange of like terms. A pilot of the
curves ranks them.
"""

from typing import NamedTuple

import numpy as np

from ..._algebra.common import Array
from ..._input.seeds import stream
from ..local.box import Box
from .blind import AGREEMENT, Blind
from .coefficients import Coefficients
from .each import on_blocks
from .images import Images, is_better, like_sets
from .scores import BINS, Bins
from .setting import Setting
from .shared import Together
from .stack import Block
from .started import FromStarts

#: The pilot has so many of the strongest curves, and as many from all over the stack.
_PILOT = 64
#: So many separate fits are candidates, and so many peaks of the sum.
_SEPARATE, _PEAKS = 8, 3
#: Candidates are ranked after so many steps, and the best few are then polished.
_TRIAL_STEPS, _FINALISTS = 6, 4
#: The sum is searched with at most so many draws of each curve's own parameters, and at
#: most so many numbers in all.
_OWN_DRAWS, _MOST_NUMBERS = 32, 2**35
#: At most so many scores are held at a time.
_MOST_SCORES = 2**22


class Candidates(NamedTuple):
    #: The shared values that are worth fitting to all curves, as columns.
    values: Array
    #: Whether the best was reached in more than one way, in ranges that were covered.
    is_confirmed: bool


def _pilot(setting: Setting) -> Block:
    """Its curves are live, and the strongest come first."""
    stack, strength = setting.stack, np.zeros(setting.stack.count)

    def measure(block: Block) -> None:
        strength[block.numbers] = block.spread

    on_blocks(stack, measure)
    live = np.flatnonzero(strength > 0)
    if len(live) == 0:
        return stack.some(_PILOT)
    spread = live[np.linspace(0, len(live) - 1, _PILOT).astype(int)]
    block = stack.read(np.union1d(spread, live[np.argsort(-strength[live])[:_PILOT]]))
    return block.take(np.argsort(-block.spread, kind="stable"))


def _peaks_of_sum(
    setting: Setting, free: Blind, shared: list[int], pilot: Block
) -> Array:
    """Each curve counts with the best of some draws of its own parameters."""
    searched = tuple(axis for axis in free.draws.axes if axis in shared)
    own = tuple(axis for axis in free.draws.axes if axis not in shared)
    if not searched or not pilot.spread.any() or not free.draws.can_share_grid(pilot):
        return np.zeros((len(pilot.starts), 0))
    count, stack = free.draws.count_for(searched), setting.stack
    room = _MOST_NUMBERS // (count * stack.count * setting.function.rows.size)
    each = max(min(free.draws.count_for(own), _OWN_DRAWS, room), 1) if own else 1
    grid, totals = (
        free.draws.grid(stream(free.seed, 0), searched, own, each),
        dict[int, Array](),
    )

    def add(block: Block) -> None:
        block = block.take(np.flatnonzero(block.spread > 0))
        if block.count:
            tops = grid.in_bins(block)[1].reshape(block.count, count, -1)
            totals[block.numbers[0]] = tops.max(axis=2).sum(axis=0)

    step = max(_MOST_SCORES // (count * each), 1)
    spans = [s[i : i + step] for s in stack.spans for i in range(0, len(s), step)]
    on_blocks(stack, add, None, spans)
    total = np.nan_to_num(
        np.sum([totals[key] for key in sorted(totals)], axis=0), nan=-np.inf
    )
    bins = total.reshape(BINS, -1)
    best = np.arange(BINS) * bins.shape[1] + bins.argmax(axis=1)
    peaks = Bins(grid.points[:, best * each, None], -total[best, None]).peaks(_PEAKS)
    return peaks.points[..., 0]


def _exchanged(
    points: Array, pairs: list[tuple[tuple[int, ...], tuple[int, ...]]]
) -> list[Array]:
    found = [points]
    for first, second in pairs:
        found.append(points.copy())
        found[-1][[*first, *second]] = points[[*second, *first]]
    return found


def find_candidates(
    setting: Setting, free: Blind | FromStarts, shared: list[int], box: Box
) -> Candidates:
    """``free`` fits all parameters of a curve. ``box`` bounds the shared ones."""
    stack, pilot = setting.stack, _pilot(setting)
    pilot = pilot._replace(numbers=np.arange(pilot.count))
    size, count = len(stack.start), pilot.count
    scatter = pilot.scatter._replace(dof=pilot.scatter.dof - len(shared))
    alone = pilot._replace(
        box=pilot.box._replace(moving=tuple(range(size))), scatter=scatter
    )
    separate = free.first(alone)
    if isinstance(free, Blind):
        few = slice(_SEPARATE)
        separate.put(few, free.further(alone.take(few), separate.take(few)))
    points = np.where(separate.chi2 < np.inf, separate.points, pilot.starts)
    middle = np.median(points[:, : max(count // 2, 1)], axis=1)
    given = np.where(stack.is_given, stack.start, middle)
    options = np.column_stack([given, middle, points[:, :_SEPARATE]])
    summed = (
        _peaks_of_sum(setting, free, shared, pilot)
        if isinstance(free, Blind)
        else options[:, :0]
    )
    # Only an exchange of a shared parameter with a curve's own changes the model.
    pairs = [
        (first, second)
        for first, second in like_sets(free.anatomy.groups, free.anatomy.dimensions)
        if any(
            (i in shared) != (j in shared) for i, j in zip(first, second, strict=True)
        )
    ]
    values = box.clip(np.hstack([summed, *_exchanged(options, pairs)])[shared])
    own = np.stack(_exchanged(points, pairs), axis=1)
    coefficients, ranked = Coefficients(setting.function, pilot.box.moving), []
    for column in values.T:
        starts = own.reshape(size, -1).copy()
        starts[shared] = column[:, None]
        found = coefficients.polished(
            starts, pilot.repeated(own.shape[1]), _TRIAL_STEPS
        )
        ranked.append(found.best_of(own.shape[1]))
    order = np.argsort([found.chi2.sum() for found in ranked], kind="stable")[
        :_FINALISTS
    ]
    # The start comes first, so that it wins a tie.
    finalists = dict.fromkeys(
        [summed.shape[1], *np.sort(order)[::-1], *[0] * (summed.size > 0)]
    )
    joint = {
        i: Together(
            coefficients, lambda work: work(pilot), ranked[i].points, shared, box
        ).polish()
        for i in finalists
    }
    best = next(iter(joint.values()))
    for other in joint.values():
        if is_better(np.array([other.chi2]), np.array([best.chi2]), other.scatter):
            best = other
    margin = AGREEMENT * best.scatter.variance(np.array(best.chi2))
    agreeing = [i for i, other in joint.items() if other.chi2 <= best.chi2 + margin]
    chosen = [best.points[:, :1]]
    if summed.size and 0 not in agreeing and count < stack.count:
        chosen.append(
            ranked[0].points[:, :1]
        )  # The pilot may hold too little of the signal.
    if not isinstance(free, Blind):
        return Candidates(np.hstack(chosen)[shared], True)
    first = pilot.repeated(len(chosen)).take(np.arange(len(chosen)) * count)
    found = coefficients.from_nearby(np.hstack(chosen), first)
    Images(free.coefficients, *free.symmetries, among=set(shared)).choose(found, first)
    is_confirmed = free.is_covered and (len(agreeing) > 1 or summed.size > 0)
    return Candidates(found.points[shared], is_confirmed)
