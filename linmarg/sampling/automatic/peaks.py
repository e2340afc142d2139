"""The second stage of a quick round: climb the peaks, and start particles there.

Each replicate searches from its own share of the sweep, so that the checks can still
tell from their agreement whether anything has been missed.
"""

import numpy as np

from ..._algebra.common import Array
from ..._input.seeds import stream
from ..._runtime.clock import OutOfTimeError
from ..._runtime.threads import ordered_map
from ...fitting.objectives.groups import parameter_groups
from ...fitting.search.climbing import Peaks, merged
from ...fitting.search.hints import SearchHints, measure_hints
from ...fitting.search.moves import SETTINGS, Search
from ...model.routes.route import ROUGH
from ..rejection import Sweep
from ..weights import normalized
from .job import Job
from .mixture import Mixture
from .tempering import Particles, Population, Reservoir, temper


def probe_hints(job: Job) -> SearchHints:
    smooth = job.untimed.for_climbing()
    target = smooth.until(job.budget.clock, job.settings.probing_deadline)

    allowance = job.settings.probing_deadline * job.budget.left

    def surface(coordinates: Array) -> Array:
        if job.budget.used + coordinates.shape[1] > allowance:
            raise OutOfTimeError
        job.budget.spend(coordinates.shape[1])
        return target.at_coordinates(coordinates, request=ROUGH)[0]

    # The same probes serve every seed, so that all seeds make the same effort.
    return measure_hints(
        target.space, parameter_groups(target), surface, stream(0, 7), target.cost
    )


def find_peaks(
    job: Job, hints: SearchHints, reservoirs: list[Reservoir], effort: int
) -> list[Peaks]:
    """One search from each reservoir. Those that find nothing are left out."""
    budget, settings, space = job.budget, job.settings, job.target.space
    target = job.untimed.for_climbing().until(budget.clock, settings.climbing_deadline)
    allowance = settings.sweep_share * budget.left / len(reservoirs)
    budget.bar.set_description("climbing")

    def search(number: int) -> tuple[Peaks | None, int]:
        rng = stream(job.seed, 8, effort, number)
        counts = [0]

        def surface(coordinates: Array) -> Array:
            if sum(counts) + coordinates.shape[1] > allowance:
                raise OutOfTimeError
            counts.append(coordinates.shape[1])
            return np.asarray(
                np.add(*target.at_coordinates(coordinates, request=ROUGH))
            )

        points, values, _ = reservoirs[number].weighted()
        if len(values) == 0:
            return None, 0
        coordinates = space.coordinates(points)
        heights = values + space.log_density(coordinates)
        if job.untimed.is_noisy:  # A climb takes differences from where it starts.
            coordinates = coordinates[:, np.argsort(-heights)[: settings.smooth_starts]]
            try:
                heights = surface(coordinates)
            except OutOfTimeError:
                return None, sum(counts)
        found = Search(surface, space, hints, rng, effort).run(
            coordinates, heights, reservoirs[number].draws
        )
        return found if len(found.heights) else None, sum(counts)

    results = list(ordered_map(search, range(len(reservoirs))))
    budget.spend(sum(count for _, count in results))
    return [peaks for peaks, _ in results if peaks is not None]


def notable(peaks: Peaks) -> Peaks:
    masses = peaks.log_masses()
    return peaks.take(masses > masses.max() - SETTINGS.depth)


def sweep_missed_a_peak(job: Job, sweep: Sweep, found: list[Peaks]) -> bool:
    """Whether climbing has found mass that is higher than all the sweep's draws."""
    if not found:
        return False
    space, settings = job.target.space, job.settings
    peaks = merged(found, space.circular)
    points, slope = space.points(peaks.coordinates.T)
    is_higher = (
        peaks.heights - space.log_prior(points) - slope
        > sweep.peak + settings.missed_height
    )
    shares = np.exp(np.minimum(peaks.log_masses()[is_higher] - sweep.evidence()[0], 0))
    return bool(shares.sum() > settings.missed_mass)


def mixture_at(peaks: Peaks, circular: Array, power: float = 1.0) -> Mixture:
    """A component at each peak, weighted by that power of its estimated mass."""
    upper = np.asarray(np.linalg.qr(peaks.widths.swapaxes(1, 2), mode="r"))
    roots = (upper * np.sign(np.einsum("kii->ki", upper))[..., None]).swapaxes(1, 2)
    return Mixture(
        normalized(power * peaks.log_masses())[0], peaks.coordinates, roots, circular
    )


def temper_from_peaks(job: Job, found: list[Peaks], effort: int) -> list[Particles]:
    """One run from each search that has found the main peaks."""
    target = job.target
    space = job.target.space
    settings = job.settings
    budget = job.budget
    count = job.quick_particles * min(effort, 2)
    share = settings.start_defence
    allowance = settings.tempering_share * budget.left / len(found)
    top = max(peaks.log_masses().max() for peaks in found)
    budget.bar.set_description("tempering")

    def run(number: int) -> Particles | None:
        rng = stream(job.seed, 9, effort, number)
        peaks = notable(found[number])
        if peaks.log_masses().max() < top - SETTINGS.depth:
            return None
        # Laplace's estimates are rough, so the weights are evened out.
        mixture = mixture_at(peaks, space.circular, 0.5)

        def bridge(coordinates: Array, allowed: Array) -> tuple[Array, Array]:
            values, prior = target.at_coordinates(coordinates, allowed, request=ROUGH)
            base = np.logaddexp(
                np.log1p(-share) + mixture.density(coordinates)[0],
                np.log(share) + prior,
            )
            return np.where(
                values > -np.inf, values + prior - np.maximum(base, -1e300), -np.inf
            ), base

        draws = settings.reservoir_per_particle * count
        if draws > allowance:
            return None
        from_prior = space.coordinates(space.draw(rng, round(share * draws)))
        coordinates, allowed = mixture.draw(rng, draws - from_prior.shape[1])
        coordinates = np.hstack([coordinates[:, allowed], from_prior])
        try:
            values, base = bridge(coordinates, np.ones(coordinates.shape[1], bool))
        except OutOfTimeError:
            return None
        kept = values > -np.inf
        if kept.sum() < 2:
            return None
        population = Population(
            bridge, coordinates[:, kept], values[kept], base[kept], rng
        )
        population.evaluations = draws
        return temper(
            job, population, np.full(kept.sum(), -np.log(draws)), count, allowance
        )

    replicates = [p for p in ordered_map(run, range(len(found))) if p is not None]
    budget.spend(sum(particles.evaluations for particles in replicates))
    return replicates
