"""The third stage of `sample`: fit a mixture, improve it, and draw for keeps."""

import math

import numpy as np

from ..weights import resample
from .checks import has_heavy_tail
from .importance import Importance, log_weights
from .job import Job
from .mixture import Mixture
from .tempering import Particles, pooled


def cover_particles(
    job: Job, replicates: list[Particles], level: float, components: int
) -> Mixture:
    """A mixture fitted to the particles, and added to where they show it is thin."""
    settings, circular = job.settings, job.target.space.circular
    points, values, prior = pooled(replicates)
    mixture = Mixture.fit(points, circular, components)
    for attempt in range(1, settings.attempts + 1):
        weights = log_weights(mixture, points, values, prior, settings.defence)
        thin = weights > level + math.log(settings.thin_weight)
        if not thin.any():
            break
        strays, share = points[:, thin], min(0.5, 2 * thin.mean())
        if attempt == settings.attempts or thin.sum() <= settings.few_strays:
            return mixture.covering(
                job.rng.permutation(strays, 1)[:, : settings.few_strays], share
            )
        more = Mixture.fit(strays, circular, components // 4)
        mixture = Mixture.join([mixture, more], [1 - share, share])
    return mixture


def _improve(
    job: Job, replicates: list[Particles], effort: int
) -> tuple[Mixture, float, float]:
    """A mixture refined on pilot draws, a guess of ln Z, and the pilot's efficiency."""
    settings, target = job.settings, job.target
    level = max(particles.log_evidence for particles in replicates)
    first = mixture = cover_particles(
        job, replicates, level, settings.components * effort
    )
    most_points = 4 * sum(particles.coordinates.shape[1] for particles in replicates)
    for attempt in range(settings.attempts):
        pilot = Importance(
            target,
            mixture,
            level,
            job.seed,
            5,
            len(replicates),
            attempt,
            share=settings.defence,
        )
        draws = min(
            settings.pilot_share * job.draws * effort,
            settings.pilot_budget * job.budget.left,
        )
        pilot.draw(
            job.budget,
            int(draws),
            job.wanted * settings.pilot_aim,
            settings.tempering_deadline,
        )
        coordinates, weights = pilot.held()
        efficiency = pilot.effective_size / pilot.draws if pilot.draws else 1.0
        if len(weights) == 0:
            break
        level = pilot.evidence()[0]
        if efficiency > settings.good_efficiency:
            break
        # Truncating the weights (Ionides 2008) keeps a few from ruling the fit.
        weights = np.minimum(weights, weights.sum() / np.sqrt(pilot.draws))
        chosen = resample(weights, min(len(weights), most_points), job.rng)
        fitted = Mixture.fit(
            coordinates[:, chosen], target.space.circular, settings.components * effort
        )
        mixture = Mixture.join(
            [fitted, first], [1 - settings.kept_share, settings.kept_share]
        )
    return mixture, level, efficiency


def _share_of_prior(
    job: Job, mixture: Mixture, efficiency: float, effort: int
) -> tuple[float, int]:
    """The prior's share of the proposal, and how many draws are allowed.

    Where the mixture does badly, half of the time goes to prior draws. They are far
    cheaper than its density, and tame the largest weights.
    """
    settings, size = job.settings, job.target.space.size
    draws = max(job.draws * effort, settings.draws_per_sample * job.wanted)
    if efficiency >= settings.bad_efficiency:
        return settings.defence, draws
    prior_cost = job.target.cost + settings.coordinate_cost * size
    mixture_cost = prior_cost + len(mixture.weights) * size
    share = min(mixture_cost / (mixture_cost + prior_cost), settings.largest_defence)
    from_mixture = min(draws, settings.bad_mixture_time * effort / mixture_cost) / 2
    return share, max(
        int(from_mixture / (1 - share)), settings.draws_per_sample * job.wanted
    )


def sample_by_importance(
    job: Job, replicates: list[Particles], effort: int
) -> Importance:
    budget = job.budget
    budget.bar.set_description("importance sampling")
    mixture, level, efficiency = _improve(job, replicates, effort)
    share, draws = _share_of_prior(job, mixture, efficiency, effort)
    sampler = Importance(
        job.target, mixture, level, job.seed, 6, len(replicates), share=share
    )
    sampler.draw(budget, draws, job.wanted, job.settings.last_deadline)
    if has_heavy_tail(job, sampler) and not budget.late():
        sampler.draw(
            budget,
            draws - sampler.draws,
            job.settings.heavy_tail_factor * job.wanted,
            job.settings.last_deadline,
        )
    return sampler
