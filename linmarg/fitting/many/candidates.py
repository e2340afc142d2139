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
from ..local.side_by_side import Optima
from .blind import AGREEMENT, Blind
from .coefficients import Coefficients
from .each import on_blocks
from .function import Axes
from .images import Images, exchanged, is_better, like_sets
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


def _with_exchanges(points: Array, pairs: list[tuple[Axes, Axes]]) -> list[Array]:
    return [points, *(exchanged(points, *pair) for pair in pairs)]


def _separate_fits(free: Blind | FromStarts, pilot: Block, shared: list[int]) -> Array:
    """The point of each curve when it shares nothing."""
    box = pilot.box._replace(moving=tuple(range(len(pilot.starts))))
    scatter = pilot.scatter._replace(dof=pilot.scatter.dof - len(shared))
    alone = pilot._replace(box=box, scatter=scatter)
    found = free.first(alone)
    if isinstance(free, Blind):
        few = slice(_SEPARATE)
        found.put(few, free.further(alone.take(few), found.take(few)))
    return np.where(found.chi2 < np.inf, found.points, pilot.starts)


def _pairs_that_matter(
    free: Blind | FromStarts, shared: list[int]
) -> list[tuple[Axes, Axes]]:
    """Only an exchange of a shared parameter with a curve's own changes the model."""
    pairs = like_sets(free.anatomy.groups, free.anatomy.dimensions)
    return [
        (a, b) for a, b in pairs if (np.isin(a, shared) != np.isin(b, shared)).any()
    ]


def _tried(
    coefficients: Coefficients,
    own: Array,
    shared: list[int],
    values: Array,
    pilot: Block,
) -> Optima:
    """A few steps at those shared values. ``own`` has several starts for each curve."""
    starts, count = own.reshape(len(own), -1).copy(), own.shape[1]
    starts[shared] = values[:, None]
    return coefficients.polished(starts, pilot.repeated(count), _TRIAL_STEPS).best_of(
        count
    )


def _best_of(joint: dict[int, Together]) -> tuple[Together, list[int]]:
    """With the numbers of those that agree with it. An earlier one wins a tie."""
    best = next(iter(joint.values()))
    for other in joint.values():
        if is_better(np.array([other.chi2]), np.array([best.chi2]), other.scatter):
            best = other
    limit = best.chi2 + AGREEMENT * best.scatter.variance(np.array(best.chi2))
    return best, [i for i, other in joint.items() if other.chi2 <= limit]


def find_candidates(
    setting: Setting, free: Blind | FromStarts, shared: list[int], box: Box
) -> Candidates:
    """``free`` fits all parameters of a curve. ``box`` bounds the shared ones."""
    stack, pilot = setting.stack, _pilot(setting)
    pilot = pilot._replace(numbers=np.arange(pilot.count))
    points, pairs = (
        _separate_fits(free, pilot, shared),
        _pairs_that_matter(free, shared),
    )
    middle = np.median(points[:, : max(pilot.count // 2, 1)], axis=1)
    given = np.where(stack.is_given, stack.start, middle)
    options = np.column_stack([given, middle, points[:, :_SEPARATE]])
    peaks = options[:, :0]
    if isinstance(free, Blind):
        peaks = _peaks_of_sum(setting, free, shared, pilot)
    values = box.clip(np.hstack([peaks, *_with_exchanges(options, pairs)])[shared])
    own = np.stack(_with_exchanges(points, pairs), axis=1)
    coefficients = Coefficients(setting.function, pilot.box.moving)
    tried = [_tried(coefficients, own, shared, column, pilot) for column in values.T]
    leaders = np.argsort([found.chi2.sum() for found in tried], kind="stable")
    # The start comes first. The peaks come last, since their labels follow no rule.
    of_start, of_top_peak = peaks.shape[1], 0
    finalists = [of_start, *np.sort(leaders[:_FINALISTS])[::-1], of_top_peak]
    joint = {
        i: Together(
            coefficients, lambda work: work(pilot), tried[i].points, shared, box
        ).polish()
        for i in dict.fromkeys(finalists)
    }
    best, agreeing = _best_of(joint)
    chosen = [best.points[:, :1]]
    # The pilot may hold too little of a signal that the sum of all curves shows.
    if peaks.size and of_top_peak not in agreeing and pilot.count < stack.count:
        chosen.append(tried[of_top_peak].points[:, :1])
    if not isinstance(free, Blind):
        return Candidates(np.hstack(chosen)[shared], True)
    strongest = pilot.take(np.zeros(len(chosen), int))
    found = coefficients.from_nearby(np.hstack(chosen), strongest)
    images = Images(free.coefficients, *free.symmetries, among=set(shared))
    images.choose(found, strongest)
    is_confirmed = free.is_covered and (len(agreeing) > 1 or peaks.size > 0)
    return Candidates(found.points[shared], is_confirmed)
