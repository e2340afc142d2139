"""The direct round of `sample`: importance sampling straight from the peaks.

It spends few evaluations, and serves a user's start, or a smooth likelihood that is
dear. If it cannot vouch for its draws, the usual rounds follow.
"""

import math
from contextlib import suppress

import attrs
import numpy as np

from ..._algebra.common import Array
from ..._runtime.clock import OutOfTimeError
from ...fitting.search.climbing import Peaks, climb, merged
from ...fitting.search.moves import SETTINGS as SEARCH
from ...model.routes.route import ROUGH
from ...results.modes import find_modes
from ..rejection import Sweep
from ..weights import normalized
from .checks import Verdict, has_heavy_tail, judge
from .exploration import draw_from_prior
from .folded import Folded, in_one_labelling
from .importance import Importance
from .job import Job
from .peaks import mixture_at, notable
from .proposal import TestChains, covering, refitted
from .tempering import MOVES_IN_CYCLE, Reservoir


def _climbed(job: Job, start: Array, floor: float) -> Peaks:
    """The peak above one point, or none. Far below ``floor``, the climb is given up."""
    budget = job.budget
    smooth = job.untimed.for_climbing()
    target = smooth.until(budget.clock, job.settings.climbing_deadline)

    def surface(coordinates: Array) -> Array:
        if coordinates.shape[1] > budget.left:
            raise OutOfTimeError
        budget.spend(coordinates.shape[1])
        return np.asarray(np.add(*target.at_coordinates(coordinates, request=ROUGH)))

    budget.spend(1)
    height = np.add(*smooth.at_coordinates(start[:, None], request=ROUGH))
    circular = target.space.circular
    found = climb(surface, start[None].copy(), height, circular, SEARCH.depth, floor)
    return in_one_labelling(job, found)


def peaks_above(job: Job, points: Array) -> Peaks:
    """Those above a user's points. Of many points, one in each mode is enough."""
    space = job.target.space
    job.budget.bar.set_description("climbing")
    starts = space.coordinates(space.off_bounds(points))
    if starts.shape[1] > job.settings.most_climbers:
        labels = find_modes(starts, space.circular)
        starts = starts[:, np.unique(labels, return_index=True)[1]]
    found = _climbed(job, starts[:, 0], -np.inf)
    for start in starts.T[1:]:
        widened = attrs.evolve(found, widths=job.settings.same_peak * found.widths)
        if not widened.covers(start[None], space.circular)[0]:
            found = merged([found, _climbed(job, start, -np.inf)], space.circular)
    if len(found.heights) == 0:
        raise ValueError("the posterior is zero at start")
    return found


def _is_each_confirmed(job: Job, sweep: Sweep, climbs: list[Peaks]) -> bool:
    """Whether several climbers have found each peak that holds mass.

    A peak that few have found suggests others that none has.
    """
    settings, space = job.settings, job.target.space
    peaks = merged(climbs, space.circular)
    shares, level = normalized(peaks.log_masses())
    ends = np.vstack([found.coordinates for found in climbs])
    finders = [
        peaks.take(slice(i, i + 1)).covers(ends, space.circular).sum()
        for i in range(len(shares))
    ]
    values = peaks.heights - space.log_density(peaks.coordinates.T)
    is_broad = values - level < math.log(sweep.draws / settings.enough_hits)
    is_lonely = (np.array(finders) < settings.fewest_finders) & ~is_broad
    return bool(shares[is_lonely].sum() <= settings.most_unseen)


def _swept(job: Job, sweep: Sweep) -> Reservoir:
    """One more chunk of prior draws."""
    own = Reservoir(job.target.space.size, sweep.chunk_size)
    draw_from_prior(job, sweep, sweep.chunk_size, [own], job.settings.sweep_share)
    return own


def _must_end(job: Job) -> bool:
    budget = job.budget
    return budget.late(job.settings.climbing_deadline) or budget.left < budget.used


def peaks_of_smooth(
    job: Job, sweep: Sweep, reservoirs: list[Reservoir]
) -> Peaks | None:
    """Each climber starts at the best of its own prior draws, until they all agree.

    Those draws are added to the list, and then more, which would show a needle.
    """
    settings, space = job.settings, job.target.space
    climbs: list[Peaks] = []
    while len(climbs) < settings.fewest_climbers or not _is_each_confirmed(
        job, sweep, climbs
    ):
        if len(reservoirs) >= settings.most_climbers or _must_end(job):
            return None
        reservoirs.append(_swept(job, sweep))
        points, values, _ = reservoirs[-1].weighted()
        if len(values):
            coordinates = space.coordinates(points)
            best = (values + space.log_density(coordinates)).argmax()
            floor = max((p.heights[0] for p in climbs), default=-np.inf)
            found = _climbed(job, coordinates[:, best], floor)
            climbs += [found] if len(found.heights) else []
    while job.budget.used < settings.direct_search and not _must_end(job):
        reservoirs.append(_swept(job, sweep))
    return merged(climbs, space.circular)


def _draw_while_good(job: Job, trial: Importance, efficiency: float) -> bool:
    """Draw until the weights will do, and say whether they stayed that efficient."""
    budget, settings = job.budget, job.settings
    deadline = settings.last_deadline
    trial.draw(budget, settings.direct_pilot, math.inf, deadline)
    while trial.efficiency > efficiency:
        before = trial.draws
        is_enough = trial.effective_size >= job.wanted
        if is_enough and not has_heavy_tail(job, trial):
            return True
        if trial.draws > settings.draws_per_sample * job.wanted:
            return True
        trial.draw(budget, trial.chunk_size, math.inf, deadline)
        if trial.draws == before or budget.late(deadline):
            return True
    return False


def _tested(job: Job, trial: Importance) -> tuple[Array, Array, Array] | None:
    """Where test chains get to, unless the budget is too low for them."""
    settings = job.settings
    moves = 1 + MOVES_IN_CYCLE * settings.cycles
    if job.budget.left >= moves * settings.test_chains.evaluations(job.target):
        with suppress(OutOfTimeError):
            return TestChains(job).move(trial)
    return None


def weigh_directly(
    job: Job, sweep: Sweep, reservoirs: list[Reservoir], peaks: Peaks
) -> Verdict | None:
    """Start from the curvature at the peaks, and refit until the checks pass."""
    budget, settings, peaks = job.budget, job.settings, notable(peaks)
    budget.bar.set_description("importance sampling")
    proposal = Folded.of(job, mixture_at(peaks, job.target.space.circular))
    mixture, level = proposal.inner, normalized(peaks.log_masses())[1]
    components = settings.components * len(peaks.heights)
    verdict = None
    for attempt in range(settings.refits):
        mixture = mixture.with_wide_copy(settings.wide_share, settings.widening)
        path, share = (10, attempt), settings.defence
        trial = Importance(
            job.target,
            proposal.with_inner(mixture),
            level,
            job.seed,
            *path,
            share=share,
        )
        # The more refits have been tried, the less is asked of the next.
        is_good = _draw_while_good(job, trial, settings.good_efficiency / (attempt + 1))
        if len(trial.held()[1]) == 0:
            break
        level, chains = trial.evidence()[0], None
        if is_good:
            chains = _tested(job, trial)
            verdict = judge(job, sweep, reservoirs, [], 0, trial, chains)
            if not verdict.problems:
                break
        if budget.left <= 0 or budget.late(settings.tempering_deadline):
            break
        mixture = refitted(job, trial, mixture, components)
        if chains is not None:
            of_one = level - proposal.log_copies
            mixture = covering(job, mixture, chains, of_one, components)
    return verdict
