"""The second stage of a quick round for like terms: find them one at a time.

A scan draws one term from its prior with the others held, and tempers the draws into a
density for that term. Chains then move each term by its density. They only show where
the mass lies, and importance sampling weighs it.
"""

import itertools
from contextlib import suppress

import attrs
import numpy as np

from ..._algebra.common import Array
from ..._input.seeds import stream
from ..._runtime.clock import OutOfTimeError
from ..._runtime.threads import check_stop, ordered_map
from ...fitting.search.climbing import Peaks
from ...fitting.search.hints import SearchHints
from ...fitting.search.moves import Search
from ...model.routes.route import ROUGH
from ...results.samples import Samples
from ..weights import effective_size, normalized, resample
from .job import Job
from .peaks import mixture_at, notable
from .tempering import (
    Particles,
    Population,
    Reservoir,
    from_prior,
    next_step,
    raise_beta,
)
from .term_density import Factor, TermDensity

#: `Population.mix` evaluates each particle this often in a cycle.
_MOVES_PER_CYCLE = 4


def _population(job: Job, coordinates: Array, rng: np.random.Generator) -> Population:
    found = job.target.at_coordinates(coordinates, request=ROUGH)
    return Population(from_prior(job), coordinates, *found, rng)


def _along(job: Job, whole: Population, axes: Array) -> Population:
    """The same particles, or many at the place of one, free only along some axes."""

    def bridge(trial: Array, allowed: Array) -> tuple[Array, Array]:
        coordinates = np.empty((len(whole.coordinates), trial.shape[1]))
        coordinates[:] = whole.coordinates
        coordinates[axes] = trial
        whole.evaluations += trial.shape[1]
        return from_prior(job)(coordinates, allowed)

    return Population(
        bridge, whole.coordinates[axes], whole.values, whole.base, whole.rng
    )


def _trade(job: Job, chains: Population, first: Array, second: Array) -> None:
    """Offer to exchange two like terms whose priors differ."""
    space = job.target.space
    points, slope = space.points(chains.coordinates)
    points[first], points[second] = points[second], points[first]
    allowed = space.inside(points)
    trial = chains.coordinates.copy()
    trial[:, allowed] = space.coordinates(points[:, allowed])
    with np.errstate(invalid="ignore"):
        chains.offer(trial, allowed, 1.0, slope - space.points(trial)[1])


def move_terms(job: Job, chains: Population, factors: list[Factor]) -> None:
    """Move each part in turn by its density, and then all parts together."""
    terms, space = job.terms, job.target.space
    assert terms is not None
    settings = attrs.evolve(job.settings, cycles=job.settings.fewest_cycles)
    for factor in factors:
        check_stop()
        part = _along(job, chains, factor.axes)
        try:
            part.mix(factor, factor.space, 1.0, settings, settings.cycles)
        finally:
            chains.coordinates[factor.axes] = part.coordinates
    for pair in (p for kind in terms.kinds for p in itertools.combinations(kind, 2)):
        first, second = (terms.axes[i] for i in pair)
        if len(first) == len(second) and not any({*pair} <= {*s} for s in terms.sets):
            _trade(job, chains, first, second)
    joint = Factor(
        job, np.arange(space.size), chains.coordinates, settings.slot_components
    )
    chains.mix(joint, space, 1.0, settings, settings.cycles)


class _Scanner:
    """One replicate's search. Its state is a population of one point."""

    def __init__(
        self, job: Job, start: Array, rng: np.random.Generator, allowance: float
    ) -> None:
        self._job, self._rng, self._allowance = job, rng, allowance
        self.state = _population(job, start, rng)
        #: Whether the budget has let it scan all that it meant to.
        self.is_finished = False

    @property
    def height(self) -> float:
        return float(self.state.values[0] + self.state.base[0])

    def _take_best(self, trials: Array) -> Array:
        """Move to the highest of some points, if it is higher. Return their heights."""
        state = self.state
        if state.evaluations + trials.shape[1] > self._allowance:
            raise OutOfTimeError
        values, base = from_prior(self._job)(trials, np.ones(trials.shape[1], bool))
        state.evaluations += len(values)
        best = [int((values + base).argmax())]
        if (values + base)[best] > self.height:
            state.coordinates, state.values, state.base = (
                trials[:, best],
                values[best],
                base[best],
            )
        return np.asarray(values + base)

    def polish(self) -> None:
        """Step along each axis at many scales, and then take the best steps at once."""
        settings, size = self._job.settings, len(self.state.coordinates)
        scales = settings.polish_scales
        for _ in range(settings.polish_steps):
            centre, before = self.state.coordinates, self.height
            lengths = np.geomspace(1, settings.finest_step, scales)
            steps = lengths * self._rng.standard_normal((size, scales))
            trials = centre + (np.eye(size)[:, :, None] * steps).reshape(size, -1)
            heights = self._take_best(trials).reshape(size, scales)
            best = steps[np.arange(size), heights.argmax(axis=1)] * (
                heights.max(axis=1) > before
            )
            self._take_best(
                centre + best[:, None] * self._rng.uniform(0, 1.5, (size, scales))
            )
            if self.height < before + settings.polish_gain:
                break

    def scan(self, axes: Array, draws: int) -> Factor | None:
        """The density of some axes with the others held. The state goes to its peak."""
        job, state = self._job, self.state
        space = job.target.space.part(axes)
        is_late = job.budget.late(job.settings.sweep_share)
        if is_late or state.evaluations + draws > self._allowance:
            raise OutOfTimeError
        part = _along(job, state, axes)
        trials = space.coordinates(space.draw(self._rng, draws))
        values, base = part.bridge(trials, np.ones(draws, bool))
        if (kept := values > -np.inf).sum() < job.settings.fewest_useful:
            return None
        part = Population(
            part.bridge, trials[:, kept], values[kept], base[kept], self._rng
        )
        settings = attrs.evolve(
            job.settings,
            cycles=job.settings.fewest_cycles,
            move_components=job.settings.slot_components,
        )
        room = self._allowance - state.evaluations
        raise_beta(
            job,
            part,
            np.zeros(kept.sum()),
            settings.scan_particles,
            room,
            space,
            settings,
        )
        best = state.coordinates.copy()
        best[axes, 0] = part.coordinates[:, (part.values + part.base).argmax()]
        self._take_best(best)
        return Factor(job, axes, part.coordinates, settings.move_components)

    def climb(self, hints: SearchHints, draws: Array, effort: int) -> Peaks | None:
        """The search for peaks, from here and from some prior draws.

        It splits and rebuilds terms that blend, which must move together.
        """
        job, state = self._job, self.state

        def surface(coordinates: Array) -> Array:
            try:
                if job.budget.late(job.settings.sweep_share):
                    raise OutOfTimeError
                return self._take_best(coordinates) if coordinates.size else np.zeros(0)
            except OutOfTimeError:  # The search keeps what it has, and does not tell.
                self.is_finished = False
                raise

        search = Search(
            surface, job.target.space, hints, self._rng, effort, wants_only_best=True
        )
        starts = np.hstack([state.coordinates, draws])
        try:
            peaks = search.run(starts, surface(starts), 0)
        except OutOfTimeError:
            return None
        return notable(peaks) if len(peaks.heights) else None

    def run(self, parts: list[tuple[Array, int]]) -> list[Factor]:
        """Scan each part in turn, until none of them has moved to a better place."""
        settings, factors, unchanged = self._job.settings, {}, 0
        self.is_finished = False
        with suppress(OutOfTimeError):
            for number in list(range(len(parts))) * settings.most_passes:
                check_stop()
                before = self.height
                if factor := self.scan(*parts[number]):
                    factors[number] = factor
                has_moved = self.height > before + settings.scan_gain
                unchanged = 1 if has_moved else unchanged + 1
                if has_moved:
                    self.polish()
                if unchanged == len(parts):
                    break
            self.is_finished = True
        return list(factors.values())


def _depth(job: Job) -> float:
    """A point this far below the highest ln likelihood is stranded on a lesser peak."""
    return job.settings.stranded_depth + job.target.space.size


def _drop_stranded(job: Job, chains: Population) -> None:
    kept = np.flatnonzero(chains.values >= chains.values.max() - _depth(job))
    chains.take(np.resize(chains.rng.permutation(kept), len(chains.values)))


def _weigh(job: Job, chains: Population) -> tuple[Particles, bool]:
    """Fit the chains, draw from the fit, and say whether that went well.

    Half of the chains then start again from the draws, by weight. That brings them to
    their right shares far sooner than moves would. The weights are evened out until
    enough draws count.
    """
    settings, rng, count = job.settings, chains.rng, len(chains.values)
    density = TermDensity(job, chains.coordinates, settings.slot_components, rng)
    trials, allowed = density.draw(rng, settings.reservoir_per_particle * count)
    values, prior = from_prior(job)(trials, allowed)
    chains.evaluations += len(values)
    kept = np.flatnonzero(values > -np.inf)
    state = chains.coordinates.copy(), chains.values.copy(), chains.base.copy()
    if len(kept) < settings.fewest_useful:
        return Particles(*state, 1.0, chains.values.min(), density, 0), False
    log_weights = (values + prior)[kept] - density.log_density(trials[:, kept])
    weights, total = normalized(log_weights)
    found = Particles(*state, 1.0, total - np.log(len(values)), density, 0)
    size = min(settings.good_efficiency * len(values), len(kept) / 2)
    power = next_step(np.zeros(len(kept)), log_weights, 1.0, size / 2)
    chosen = kept[resample(normalized(power * log_weights)[0], count // 2, rng)]
    places = rng.permutation(count)[: count // 2]
    chains.coordinates = density.points.copy()
    chains.coordinates[:, places] = trials[:, chosen]
    chains.values[places], chains.base[places] = values[chosen], prior[chosen]
    return found, effective_size(weights) > size


def _spread(
    job: Job, chains: Population, scanned: list[Factor], allowance: float
) -> Particles | None:
    """Move the chains until a density that is fitted to them matches the posterior."""
    settings = job.settings
    found, factors = None, scanned
    with suppress(OutOfTimeError):
        for sweep in range(1, settings.most_sweeps + 1):
            move_terms(job, chains, factors)
            _drop_stranded(job, chains)
            is_spent = chains.evaluations * (sweep + 1) > allowance * sweep
            if sweep >= settings.fewest_sweeps or is_spent:
                found, is_good = _weigh(job, chains)
                if is_good or is_spent or job.budget.late(settings.climbing_deadline):
                    break
                assert isinstance(found.mixture, TermDensity)
                factors = found.mixture.factors
    return found


def _peaks(job: Job, stretches: Array) -> float:
    """How many a term may have. Beside its roughest axis, each adds only a few."""
    *others, roughest = np.sort(stretches)
    return float(roughest * np.minimum(others, job.settings.other_stretches).prod())


def _parts_to_scan(
    job: Job, hints: SearchHints, known: list[int], effort: int
) -> list[tuple[Array, int]]:
    """The axes of each part and its draws. Those with a known place come last."""
    assert job.terms is not None
    settings = job.settings
    fewest = settings.least_scan.evaluations(job.target)
    most = settings.most_scan.evaluations(job.target)
    parts = []
    for axes in sorted(job.terms.parts, key=lambda axes: set(axes) <= set(known)):
        wanted = settings.scan_draws * _peaks(job, hints.stretches[axes])
        parts.append((axes, effort * int(np.clip(wanted, fewest, most))))
    return parts


def _starting_chains(
    job: Job,
    best: Array,
    swept: Array,
    peaks: Peaks | None,
    count: int,
    rng: np.random.Generator,
) -> Population | None:
    """The peaks' shapes show the correlations, and the prior draws add variety."""
    start = np.repeat(best, count, axis=1)
    start[:, : swept.shape[1]] = swept
    if peaks is not None:
        around = mixture_at(peaks, job.target.space.circular, 0.5)
        start[:, -(count // 2) :] = around.draw(rng, count // 2)[0]
    try:
        chains = _population(job, start, rng)
    except OutOfTimeError:
        return None
    if not len(possible := np.flatnonzero(chains.values > -np.inf)):
        return None
    chains.take(np.resize(possible, count))
    return chains


def scan_terms(
    job: Job,
    hints: SearchHints,
    reservoirs: list[Reservoir],
    before: Samples | None,
    effort: int,
) -> list[Particles]:
    """One search from each reservoir, or from a sample of the run with a term fewer."""
    settings, target, budget = job.settings, job.target, job.budget
    allowance = settings.tempering_share * budget.left / len(reservoirs)
    budget.bar.set_description("scanning")
    known = []
    if before is not None and len(before):
        known = [i for i, name in enumerate(target.names) if name in before]
    parts = _parts_to_scan(job, hints, known, effort)
    per_sweep = _MOVES_PER_CYCLE * settings.fewest_cycles * (len(parts) + 1)
    count = int(min(settings.chains * min(effort, 2), allowance / 2 / per_sweep))
    if count < settings.particles_per_dimension:
        return []
    scanned = [False] * len(reservoirs)

    def run(number: int) -> tuple[Particles | None, int]:
        rng = stream(job.seed, 10, effort, number)
        points, values, _ = reservoirs[number].weighted()
        if len(values) == 0:
            return None, 0
        points = points[:, np.argsort(-values)[: int(settings.swept_chains * count)]]
        start = points[:, :1].copy()
        if before is not None and known:
            row = before[int(rng.integers(len(before)))]
            start[known, 0] = [row[target.names[i]] for i in known]
        try:
            search = _Scanner(job, target.space.coordinates(start), rng, allowance / 2)
        except OutOfTimeError:
            return None, 0
        factors = search.run(parts)
        height = search.height
        swept = target.space.coordinates(points)
        peaks = search.climb(hints, swept, effort)
        if search.height > height + settings.scan_gain:
            factors = search.run(parts)
        best, spent = search.state.coordinates, search.state.evaluations
        if (chains := _starting_chains(job, best, swept, peaks, count, rng)) is None:
            return None, spent
        found = _spread(job, chains, factors, allowance - spent)
        if found and not search.is_finished:
            found = attrs.evolve(found, beta=0.0)
        scanned[number] = search.is_finished
        return found, spent + chains.evaluations

    results = list(ordered_map(run, range(len(reservoirs))))
    budget.spend(sum(count for _, count in results))
    for axes, draws in parts:
        job.scanned[axes] += draws * sum(scanned)
    found = [particles for particles, _ in results if particles is not None]
    top = max((particles.log_likelihood.max() for particles in found), default=0.0)
    return [p for p in found if p.log_likelihood.max() > top - _depth(job)]
