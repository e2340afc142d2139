"""The last stage of `sample`: decide whether to vouch for the weighted draws.

docs/samplers.md says what each check can and cannot see.
"""

import math

import attrs
import numpy as np

from ..._algebra.common import Array
from ..._compiler.integral.mean import LARGEST_ERROR
from ..rejection import Sweep
from ..weights import resample
from .importance import Importance, log_weights
from .job import Job
from .mixture import Proposal
from .tempering import Particles, Reservoir, pooled
from .term_density import TermDensity

#: A draw that stands for less than exp(-this) of the posterior is not looked at.
_NO_MASS = 20.0


@attrs.frozen
class Verdict:
    sampler: Importance
    problems: list[str]
    diagnostics: dict[str, object]
    #: What adds to the error of ln Z: mass that may be left out, and a coarse integral.
    further_error: float
    is_tempered: bool


def has_heavy_tail(job: Job, sampler: Importance) -> bool:
    """A tail matters unless even the largest weight is a negligible share."""
    settings = job.settings
    shape, largest = sampler.tail()
    is_heavy = shape > settings.heavy_shape and largest > settings.negligible_weight
    return is_heavy or largest > settings.largest_weight


def excess_of_sweep(job: Job, sweep: Sweep, sampler: Importance) -> float:
    """The sweep's ln Z less the sampler's, over what chance allows."""
    final, error = sampler.evidence()
    swept, spread = sweep.evidence()
    allowed = job.settings.evidence_errors * math.hypot(error, spread)
    return (swept - final) / (job.settings.evidence_slack + allowed)


def _excess(
    own: Proposal, final: Proposal, coordinates: Array, posterior: Array
) -> Array:
    """ln of a replicate's density over the posterior's.

    Like terms are compared one by one, since the proposal combines their modes freely.
    The scans vouch for a term's broad peaks, as the sweep does for the whole.
    """
    if isinstance(own, TermDensity) and isinstance(final, TermDensity):
        by_part = own.log_of_parts(coordinates) - final.log_of_parts(coordinates)
        by_part[final.is_well_scanned(coordinates)] = 0.0
        return np.asarray(by_part.min(axis=0))
    return np.asarray(own.log_density(coordinates) - posterior)


def _mass_found_once(
    job: Job, sweep: Sweep, replicates: list[Particles], sampler: Importance
) -> float:
    """The posterior mass that only one replicate has found, or none.

    Over the number of replicates, that estimates the mass that all have missed, as Good
    and Turing would. The sweep vouches for broad peaks.
    """
    coordinates, weights = sampler.held()
    coordinates = coordinates[
        :, resample(weights, job.time_for(job.pool // 4), job.rng)
    ]
    values, prior = job.untimed.at_coordinates(coordinates)
    values = values - sampler.evidence()[0]
    excesses = (
        _excess(p.mixture, sampler.mixture, coordinates, values + prior)
        for p in replicates
    )
    finders = sum(excess > -math.log(job.settings.known_factor) for excess in excesses)
    is_broad = values < math.log(sweep.draws / job.settings.enough_hits)
    return float(np.mean((finders < 2) & ~is_broad))


def thin_share(
    job: Job, sampler: Importance, coordinates: Array, values: Array, prior: Array
) -> float:
    """The share of some particles that lie where the proposal seldom goes."""
    coordinates = sampler.mixture.labelled(coordinates, job.rng)
    weights = log_weights(sampler.mixture, coordinates, values, prior, sampler.share)
    limit = sampler.evidence()[0] + math.log(sampler.draws / job.settings.enough_hits)
    return float(np.mean(weights > limit))


def _unreached_in_sweep(
    job: Job, reservoirs: list[Reservoir], sampler: Importance
) -> float:
    """The same from the draws of the sweep, which know nothing of any peak."""
    space = job.target.space
    level = sampler.evidence()[0]
    total = 0.0
    limit = level + math.log(sampler.draws / job.settings.enough_hits)
    for reservoir in (reservoir for reservoir in reservoirs if reservoir.draws):
        points, values, log_mass = reservoir.weighted()
        matters = values + log_mass > level - _NO_MASS
        points = points[:, matters]
        values = values[matters]
        log_mass = log_mass[matters]
        coordinates = sampler.mixture.labelled(space.coordinates(points), job.rng)
        prior = space.log_density(coordinates)
        is_thin = (
            log_weights(sampler.mixture, coordinates, values, prior, sampler.share)
            > limit
        )
        total += np.exp(np.minimum(values + log_mass - level, 0))[is_thin].sum()
    # The sampler's own ln Z lacks this mass.
    return total / (len(reservoirs) + total) if total else 0.0


def judge(
    job: Job,
    sweep: Sweep,
    reservoirs: list[Reservoir],
    replicates: list[Particles],
    searches: int,
    sampler: Importance,
    chains: tuple[Array, Array, Array] | None = None,
) -> Verdict:
    """``searches`` counts the independent searches, even the fruitless ones.

    Without any, no mode is looked for. Without replicates, test chains stand in.
    """
    settings, size = job.settings, sampler.effective_size
    shape, largest = sampler.tail()
    unseen = 0.0
    if searches:
        unseen = _mass_found_once(job, sweep, replicates, sampler) / searches
    particles = pooled(replicates) if replicates else chains
    unreached = max(
        thin_share(job, sampler, *particles) if particles else 0.0,
        _unreached_in_sweep(job, reservoirs, sampler),
    )
    finished = [
        particles.log_evidence for particles in replicates if particles.beta == 1
    ]
    problems = []
    if len(finished) < len(replicates) or not particles:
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
            f"Earlier stages found {unreached:.1%} of the mass in places that "
            "importance sampling seldom reaches."
        )
    excess_of_tempering = np.median(finished or -np.inf) - sampler.evidence()[0]
    if (
        excess_of_sweep(job, sweep, sampler) > 1
        or excess_of_tempering > settings.tempering_slack
    ):
        problems.append("An earlier stage found more mass than importance sampling.")
    coordinates, weights = sampler.held()
    coarseness = 0.0
    if job.terms:
        drawn = resample(weights, settings.coarse_checks, job.rng)
        coarseness = job.coarseness(coordinates[:, drawn])
    if not coarseness <= LARGEST_ERROR:
        problems.append("The integral over the coefficients was too coarse.")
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
    further_error = math.hypot(unreached, coarseness)
    return Verdict(sampler, problems, diagnostics, further_error, bool(replicates))
