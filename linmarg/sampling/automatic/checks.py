"""The last stage of `sample`: decide whether to vouch for the weighted draws.

docs/samplers.md says what each check can and cannot see.
"""

import math

import attrs
import numpy as np

from ..rejection import Sweep
from ..weights import resample
from .importance import Importance, log_weights
from .job import Job
from .tempering import Particles, pooled


@attrs.frozen
class Verdict:
    sampler: Importance
    problems: list[str]
    diagnostics: dict[str, object]
    #: The mass that the draws may have left out, which adds to the error of ln Z.
    unreached: float


def has_heavy_tail(job: Job, sampler: Importance) -> bool:
    """A tail matters unless even the largest weight is a negligible share."""
    settings, (shape, largest) = job.settings, sampler.tail()
    is_heavy = shape > settings.heavy_shape and largest > settings.negligible_weight
    return is_heavy or largest > settings.largest_weight


def excess_of_sweep(job: Job, sweep: Sweep, sampler: Importance) -> float:
    """The sweep's ln Z less the sampler's, over what chance allows."""
    (final, error), (swept, spread) = sampler.evidence(), sweep.evidence()
    allowed = job.settings.evidence_errors * math.hypot(error, spread)
    return (swept - final) / (job.settings.evidence_slack + allowed)


def _unseen_mass(
    job: Job, sweep: Sweep, replicates: list[Particles], sampler: Importance
) -> float:
    """The posterior mass that no replicate has found.

    It is estimated as Good and Turing would, from the mass that only one has found. The
    sweep vouches for broad peaks.
    """
    coordinates, weights = sampler.held()
    coordinates = coordinates[:, resample(weights, job.pool // 4, job.rng)]
    values, prior = job.target.at_coordinates(coordinates)
    values = values - sampler.evidence()[0]
    threshold = values + prior - math.log(job.settings.known_factor)
    finders = sum(p.mixture.density(coordinates)[0] > threshold for p in replicates)
    is_broad = values < math.log(sweep.draws / job.settings.enough_hits)
    return float(np.mean((finders < 2) & ~is_broad)) / len(replicates)


def _unreached_mass(
    job: Job, replicates: list[Particles], sampler: Importance
) -> float:
    """The share of the particles that lie where the proposal seldom goes."""
    weights = log_weights(sampler.mixture, *pooled(replicates), sampler.share)
    limit = sampler.evidence()[0] + math.log(sampler.draws / job.settings.enough_hits)
    return float(np.mean(weights > limit))


def judge(
    job: Job, sweep: Sweep, replicates: list[Particles], sampler: Importance
) -> Verdict:
    settings, size = job.settings, sampler.effective_size
    shape, largest = sampler.tail()
    unseen = _unseen_mass(job, sweep, replicates, sampler)
    unreached = _unreached_mass(job, replicates, sampler)
    finished = [
        particles.log_evidence for particles in replicates if particles.beta == 1
    ]
    problems = []
    if len(finished) < max(len(replicates), 2) or job.budget.late():
        problems.append("The budget ran out before the run had finished.")
    if size < max(job.n, job.pool / 2):
        problems.append(f"The importance weights are worth only {size:.0f} samples.")
    if has_heavy_tail(job, sampler):
        problems.append(f"The importance weights have a heavy tail (k = {shape:.2f}).")
    if unseen > settings.most_unseen:
        problems.append(
            "The independent replicates found different modes, which suggests that "
            f"all of them missed some, with about {unseen:.0%} of the mass."
        )
    if unreached > settings.most_unreached:
        problems.append(
            f"Tempering found {unreached:.1%} of the mass in places that "
            "importance sampling seldom reaches."
        )
    excess_of_tempering = np.median(finished or -np.inf) - sampler.evidence()[0]
    if (
        excess_of_sweep(job, sweep, sampler) > 1
        or excess_of_tempering > settings.tempering_slack
    ):
        problems.append("An earlier stage found more mass than importance sampling.")
    diagnostics = {
        "draws": sweep.draws,
        "importance_draws": sampler.draws,
        "importance_ess": size,
        "pareto_k": shape,
        "largest_weight": largest,
        "unseen_mass": unseen,
        "unreached_mass": unreached,
        "replicate_log_evidence": finished,
    }
    return Verdict(sampler, problems, diagnostics, unreached)
