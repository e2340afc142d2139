"""The third stage of `sample`: fit a mixture, improve it, and draw for keeps."""

import math
from contextlib import suppress

import numpy as np

from ..._algebra.common import Array
from ..._runtime.clock import OutOfTimeError
from ..rejection import Sweep
from ..weights import resample
from .checks import has_heavy_tail, thin_share
from .folded import Folded
from .importance import Importance, log_weights
from .job import Job
from .mixture import Mixture
from .scans import move_terms
from .tempering import Particles, Population, from_prior, pooled
from .term_density import TermDensity


def covering(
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
        uncovered = points[:, thin]
        share = min(0.5, 2 * thin.mean())
        if attempt == settings.attempts or thin.sum() <= settings.few_uncovered:
            return mixture.covering(
                job.rng.permutation(uncovered, 1)[:, : settings.few_uncovered], share
            )
        more = Mixture.fit(uncovered, circular, components // 4)
        mixture = Mixture.join([mixture, more], [1 - share, share])
    return mixture


def _to_fit(job: Job, trial: Importance, coordinates: Array) -> Array:
    """Equally weighted points from the held draws, which have those coordinates."""
    weights = trial.held()[1]
    mean = weights.sum() / trial.from_mixture
    # Truncating the weights (Ionides 2008) keeps a few from ruling the fit.
    truncated = np.minimum(weights, mean * np.sqrt(trial.from_mixture))
    count = min(len(weights), job.settings.refit_points)
    return np.asarray(coordinates[:, resample(truncated, count, job.rng)])


def _near_uncovered(
    job: Job,
    trial: Importance,
    before: TermDensity,
    known: tuple[Array, Array, Array],
) -> Array:
    """Points near the heaviest draws, and near particles where the proposal is thin.

    One point in a narrow peak says nothing of its shape, so copies of it are moved.
    """
    settings, (points, values, prior) = job.settings, known
    points = before.labelled(points, job.rng)
    heights = (
        log_weights(before, points, values, prior, trial.share) - trial.evidence()[0]
    )
    drawn, weights = trial.held()
    heights = np.append(heights, np.log(weights * trial.draws / weights.sum()))
    heaviest = np.argsort(-heights)[: settings.few_uncovered // 2]
    start = np.hstack([points, before.labelled(drawn, job.rng)])[
        :, np.resize(heaviest, settings.uncovered_copies)
    ]
    try:
        found = job.target.at_coordinates(start)
    except OutOfTimeError:
        return start
    copies = Population(from_prior(job), start, *found, job.rng)
    with suppress(OutOfTimeError):
        move_terms(job, copies, before.factors)
    job.budget.spend(copies.evaluations)
    return copies.coordinates


def _refitted_terms(
    job: Job,
    trial: Importance,
    before: TermDensity,
    chains: tuple[Array, Array, Array],
    particles: tuple[Array, Array, Array],
    components: int,
) -> TermDensity:
    """Fitted to the draws, the chains, the uncovered points and some earlier ones."""
    settings = job.settings
    drawn = job.rng.permutation(_to_fit(job, trial, trial.held()[0]), axis=1)
    drawn = drawn[:, : int(settings.points_per_sample * trial.effective_size)]
    earlier = job.rng.permutation(before.points, axis=1)
    earlier = earlier[:, : int(settings.kept_share * settings.refit_points)]
    points, values, prior = map(np.hstack, zip(chains, particles, strict=True))
    uncovered = _near_uncovered(job, trial, before, (points, values, prior))
    points = np.hstack([drawn, chains[0], uncovered, earlier])
    return TermDensity(job, points, components, job.rng)


def refitted(job: Job, trial: Importance, before: Mixture, components: int) -> Mixture:
    """A mixture fitted to weighted draws, with a component at each heavy one."""
    settings = job.settings
    coordinates, weights = trial.held()
    coordinates = trial.mixture.labelled(coordinates, job.rng)
    mean = weights.sum() / trial.from_mixture
    fitted = Mixture.fit(
        _to_fit(job, trial, coordinates), job.target.space.circular, components
    )
    kept = before.thinned(components, job.rng)
    mixture = Mixture.join(
        [fitted, kept], [1 - settings.kept_share, settings.kept_share]
    )
    heaviest = np.argsort(-weights)[: settings.few_uncovered]
    heaviest = heaviest[weights[heaviest] > settings.thin_weight * mean]
    if len(heaviest) == 0:
        return mixture
    return mixture.covering(
        coordinates[:, heaviest], min(0.3, weights[heaviest].sum() / weights.sum())
    )


class TestChains:
    """Particles that start as fair draws, and wander by moves that keep the posterior.

    If the mixture has left out a ridge or a tail, some of them drift into it. No
    mixture has been fitted to where they end up, so they are an honest test.
    """

    def __init__(self, job: Job) -> None:
        self._job = job
        self._population: Population | None = None

    def move(self, trial: Importance) -> tuple[Array, Array, Array]:
        """Their coordinates, ln likelihood and ln prior density."""
        job, settings = self._job, self._job.settings
        if self._population is None or job.terms:
            coordinates, weights = trial.held()
            start = coordinates[
                :,
                resample(
                    weights, settings.test_chains.evaluations(job.target), job.rng
                ),
            ]
            start = trial.mixture.labelled(start, job.rng)
            self._population = Population(
                from_prior(job), start, *job.target.at_coordinates(start), job.rng
            )
        chains = self._population
        guide = (
            trial.mixture.inner if isinstance(trial.mixture, Folded) else trial.mixture
        )
        if isinstance(guide, Mixture):
            chains.mix(guide, job.target.space, 1.0, settings, settings.last_cycles)
        elif isinstance(guide, TermDensity):
            move_terms(job, chains, guide.factors)
        job.budget.spend(chains.evaluations)
        chains.evaluations = 0
        return chains.coordinates, chains.values, chains.base


def _share_for_half_the_time(job: Job) -> float:
    """The prior's share of the proposal at which its draws take half of the time.

    They are far cheaper than the mixture's, and cap the largest weights.
    """
    target = job.target
    mixture_cost = target.cost + target.space.size * job.settings.coordinate_cost
    return mixture_cost / (mixture_cost + target.cost)


def _pilot(job: Job, trial: Importance, effort: int) -> None:
    """Make a few draws, and if they promise well, as many as are wanted."""
    budget, settings = job.budget, job.settings
    from_mixture = max(
        settings.pilot_share * job.draws * effort, job.wanted / settings.good_efficiency
    )
    draws = min(from_mixture / (1 - trial.share), settings.pilot_budget * budget.left)
    deadline = settings.tempering_deadline
    trial.draw(
        budget,
        int(settings.pilot_aim * draws),
        settings.pilot_aim * job.wanted,
        deadline,
    )
    if trial.efficiency > settings.good_efficiency:
        trial.draw(budget, int(draws) - trial.draws, job.wanted, deadline)


def _reaches(
    job: Job,
    trial: Importance,
    chains: tuple[Array, Array, Array],
    particles: tuple[Array, Array, Array],
) -> bool:
    """Whether the draws leave out next to nothing that the chains have found.

    A spare term has a great many faint peaks, which more draws reach sooner than any
    fit would.
    """
    settings = job.settings
    if not job.terms:
        return thin_share(job, trial, *chains) <= settings.most_uncovered

    def missed() -> float:
        return max(thin_share(job, trial, *found) for found in (chains, particles))

    if settings.most_uncovered < missed() < settings.reach**2 * settings.most_uncovered:
        more = int((settings.reach - 1) * trial.draws)
        trial.draw(job.budget, more, math.inf, settings.tempering_deadline)
    return missed() <= settings.most_uncovered and not has_heavy_tail(job, trial)


def _draw_for_keeps(job: Job, sampler: Importance, effort: int) -> None:
    budget, settings = job.budget, job.settings
    from_mixture = max(
        settings.final_share * job.draws * effort,
        settings.draws_per_sample * job.wanted,
    )
    draws = int(from_mixture / (1 - sampler.share))
    sampler.draw(budget, draws, job.wanted, settings.last_deadline)


def sample_by_importance(
    job: Job, sweep: Sweep, replicates: list[Particles], effort: int
) -> Importance:
    """Draws from the first mixture that proves good. Earlier draws only refit it."""
    budget, settings = job.budget, job.settings
    budget.bar.set_description("importance sampling")
    components = settings.components * effort
    level = max(particles.log_evidence for particles in replicates)
    particles = pooled(replicates)
    mixture: Mixture | TermDensity
    if job.terms:
        job.refine_if_needed(particles[0])
        mixture = TermDensity(job, particles[0], components, job.rng)
    else:
        mixture = Mixture.fit(particles[0], job.target.space.circular, components)
        mixture = covering(job, mixture, particles, level, components)
    chains = TestChains(job)
    prior_can_help = (
        sweep.efficiency * settings.helpful_prior.evaluations(job.target) > job.wanted
    )
    share = settings.defence
    for attempt in range(settings.refits):
        path = 5, len(replicates), attempt
        trial = Importance(job.target, mixture, level, job.seed, *path, share=share)
        _pilot(job, trial, effort)
        if len(trial.held()[1]) == 0:
            break
        level = trial.evidence()[0]
        try:
            visited = chains.move(trial)
        except OutOfTimeError:
            return trial
        is_good = trial.effective_size >= job.wanted and not has_heavy_tail(job, trial)
        if budget.late(settings.tempering_deadline) or (
            is_good and _reaches(job, trial, visited, particles)
        ):
            return trial
        if isinstance(mixture, TermDensity):
            mixture = _refitted_terms(
                job, trial, mixture, visited, particles, components
            )
        else:
            mixture = refitted(job, trial, mixture, components)
            for known in visited, particles:
                mixture = covering(job, mixture, known, level, components)
        if prior_can_help:
            share = _share_for_half_the_time(job)
    if trial.efficiency < settings.bad_efficiency:
        share = _share_for_half_the_time(job)
    sampler = Importance(
        job.target, mixture, level, job.seed, 6, len(replicates), share=share
    )
    _draw_for_keeps(job, sampler, effort)
    return sampler
