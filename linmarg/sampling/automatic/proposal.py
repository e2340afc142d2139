"""The third stage of `sample`: fit a mixture, improve it, and draw for keeps."""

import math

import numpy as np

from ..._algebra.common import Array
from ..._runtime.clock import OutOfTimeError
from ..weights import resample
from .checks import has_heavy_tail, thin_share
from .importance import Importance, log_weights
from .job import Job
from .mixture import Mixture
from .tempering import Particles, Population, from_prior, pooled


def cover_particles(
    job: Job, replicates: list[Particles], level: float, components: int
) -> Mixture:
    points, values, prior = pooled(replicates)
    mixture = Mixture.fit(points, job.target.space.circular, components)
    return _covering(job, mixture, (points, values, prior), level, components)


def _covering(
    job: Job,
    mixture: Mixture,
    particles: tuple[Array, Array, Array],
    level: float,
    components: int,
) -> Mixture:
    """The mixture, added to where some particles show that it is thin."""
    settings = job.settings
    circular = job.target.space.circular
    points, values, prior = particles
    for attempt in range(1, settings.attempts + 1):
        weights = log_weights(mixture, points, values, prior, settings.defence)
        thin = weights > level + math.log(settings.thin_weight)
        if not thin.any():
            break
        strays = points[:, thin]
        share = min(0.5, 2 * thin.mean())
        if attempt == settings.attempts or thin.sum() <= settings.few_strays:
            return mixture.covering(
                job.rng.permutation(strays, 1)[:, : settings.few_strays], share
            )
        more = Mixture.fit(strays, circular, components // 4)
        mixture = Mixture.join([mixture, more], [1 - share, share])
    return mixture


def _refitted(job: Job, trial: Importance, components: int) -> Mixture:
    """A mixture fitted to weighted draws, with a component at each heavy one."""
    settings = job.settings
    coordinates, weights = trial.held()
    mean = weights.sum() / trial.draws
    # Truncating the weights (Ionides 2008) keeps a few from ruling the fit.
    truncated = np.minimum(weights, mean * np.sqrt(trial.draws))
    chosen = resample(truncated, min(len(weights), settings.refit_points), job.rng)
    fitted = Mixture.fit(coordinates[:, chosen], job.target.space.circular, components)
    mixture = Mixture.join(
        [fitted, trial.mixture], [1 - settings.kept_share, settings.kept_share]
    )
    heaviest = np.argsort(-weights)[: settings.few_strays]
    heaviest = heaviest[weights[heaviest] > settings.thin_weight * mean]
    if len(heaviest) == 0:
        return mixture
    return mixture.covering(
        coordinates[:, heaviest], min(0.3, weights[heaviest].sum() / weights.sum())
    )


class _Scouts:
    """Particles that start as fair draws, and wander by moves that keep the posterior.

    If the mixture has left out a ridge or a tail, some of them drift into it. No
    mixture has been fitted to where they end up, so they are an honest test.
    """

    def __init__(self, job: Job) -> None:
        self._job = job
        self._population: Population | None = None

    def wander(self, trial: Importance) -> tuple[Array, Array, Array]:
        """Their coordinates, ln likelihood and ln prior density."""
        job, settings = self._job, self._job.settings
        if self._population is None:
            coordinates, weights = trial.held()
            start = coordinates[
                :, resample(weights, settings.scouts.evaluations(job.target), job.rng)
            ]
            self._population = Population(
                from_prior(job), start, *job.target.at_coordinates(start), job.rng
            )
        scouts = self._population
        scouts.mix(
            trial.mixture,
            job.target.space,
            1.0,
            settings,
            settings.last_cycles,
        )
        job.budget.spend(scouts.evaluations)
        scouts.evaluations = 0
        return scouts.coordinates, scouts.values, scouts.base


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
    """Draws from the first mixture that proves good. Earlier draws only refit it."""
    budget = job.budget
    settings = job.settings
    components = job.settings.components * effort
    budget.bar.set_description("importance sampling")
    level = max(particles.log_evidence for particles in replicates)
    efficiency = 1.0
    mixture = cover_particles(job, replicates, level, components)
    deadline = settings.tempering_deadline
    scouts = _Scouts(job)
    for attempt in range(settings.refits):
        trial = Importance(
            job.target,
            mixture,
            level,
            job.seed,
            5,
            len(replicates),
            attempt,
            share=settings.defence,
        )
        pilot_draws = max(
            settings.pilot_share * job.draws * effort,
            job.wanted / settings.good_efficiency,
        )
        pilot_draws = min(pilot_draws, settings.pilot_budget * budget.left)
        trial.draw(
            budget,
            int(settings.pilot_aim * pilot_draws),
            settings.pilot_aim * job.wanted,
            deadline,
        )
        if trial.effective_size > settings.good_efficiency * trial.draws:
            trial.draw(budget, int(pilot_draws) - trial.draws, job.wanted, deadline)
        if len(trial.held()[1]) == 0:
            break
        level = trial.evidence()[0]
        efficiency = trial.effective_size / trial.draws
        try:
            scouted = scouts.wander(trial)
        except OutOfTimeError:
            return trial
        is_good = trial.effective_size >= job.wanted and not has_heavy_tail(job, trial)
        if budget.late(deadline) or (
            is_good and thin_share(job, trial, *scouted) <= settings.most_leaked
        ):
            return trial
        mixture = _covering(
            job, _refitted(job, trial, components), scouted, level, components
        )
    share, draws = _share_of_prior(job, mixture, efficiency, effort)
    sampler = Importance(
        job.target, mixture, level, job.seed, 6, len(replicates), share=share
    )
    sampler.draw(budget, draws, job.wanted, settings.last_deadline)
    if has_heavy_tail(job, sampler) and not budget.late():
        sampler.draw(
            budget,
            draws - sampler.draws,
            settings.heavy_tail_factor * job.wanted,
            settings.last_deadline,
        )
    return sampler
