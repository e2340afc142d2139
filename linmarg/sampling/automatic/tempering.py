"""Tempered sequential Monte Carlo (Del Moral, Doucet & Jasra 2006, JRSS B 68, 411).

Particles go from the prior to the posterior through likelihood^β × prior. The first
step starts from a whole prior sweep, so it sees peaks far narrower than the number
of particles alone could. A quick round starts instead from a density q around the
peaks, and goes through q^(1 - β) × posterior^β.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import Protocol, TypeAlias

import attrs
import numpy as np

from ..._algebra.common import Array
from ..._input.seeds import stream
from ..._runtime.clock import OutOfTimeError
from ..._runtime.threads import check_stop, ordered_map
from ...model.routes.route import ROUGH
from ...target.space import Space
from ..rejection import Chunk
from ..weights import effective_size, normalized, resample
from .job import Job
from .mixture import Mixture, Proposal
from .settings import Settings

#: From coordinates, and which of them to evaluate, to the logarithms of the factor that
#: is tempered and of the density that it multiplies.
Bridge: TypeAlias = Callable[[Array, Array], tuple[Array, Array]]
#: The most evaluations of each particle in one cycle of `Population.mix`.
MOVES_IN_CYCLE = 4


class Reservoir:
    """A prior sweep in bounded memory: its best draws, and a sample of the rest."""

    def __init__(self, size: int, room: int) -> None:
        self._room = room
        self._first, self._best = np.zeros((2, size + 1, 0))
        self._fresh: list[Array] = []
        self._threshold = -np.inf
        self.draws = 0

    def add(self, chunk: Chunk) -> None:
        points, values = chunk.points, chunk.log_likelihood
        self.draws += len(values)
        if (wanted := self._room - self._first.shape[1]) > 0:
            new = np.vstack([points[:, :wanted], values[:wanted]])
            self._first = np.hstack([self._first, new])
        better = np.flatnonzero(values > self._threshold)
        self._fresh.append(np.vstack([points[:, better], values[better]]))
        if sum(part.shape[1] for part in self._fresh) > self._room:
            self._compact()

    @classmethod
    def joined(cls, parts: list["Reservoir"]) -> "Reservoir":
        """The best draws of them all."""
        whole = cls(len(parts[0]._best) - 1, parts[0]._room)
        whole.draws = sum(part.draws for part in parts)
        whole._fresh = [held for part in parts for held in (part._best, *part._fresh)]
        return whole

    def _compact(self) -> None:
        best = np.hstack([self._best, *self._fresh])
        self._fresh = []
        if best.shape[1] > self._room:
            self._threshold = np.partition(best[-1], -self._room - 1)[-self._room - 1]
        self._best = best[:, best[-1] > self._threshold]

    def weighted(self) -> tuple[Array, Array, Array]:
        """Points, their ln likelihood, and the ln of the prior mass each stands for."""
        self._compact()
        rest = self._first[:, self._first[-1] <= self._threshold]
        each = (self.draws - self._best.shape[1]) / max(rest.shape[1], 1)
        counts = np.append(np.ones(self._best.shape[1]), np.full(rest.shape[1], each))
        held = np.hstack([self._best, rest])
        possible = held[-1] > -np.inf
        return (
            held[:-1, possible],
            held[-1, possible],
            np.log(counts[possible] / max(self.draws, 1)),
        )


@attrs.frozen(eq=False)
class Particles:
    """The end of one run. ``beta`` is below one if the budget ran out first."""

    coordinates: Array
    #: The ln likelihood and the ln prior density of each particle.
    log_likelihood: Array
    log_prior: Array
    beta: float
    log_evidence: float
    mixture: Proposal
    evaluations: int


def next_step(log_mass: Array, values: Array, room: float, wanted: float) -> float:
    """The largest rise in β, up to ``room``, that leaves the wanted effective size."""

    def fits(step: float) -> bool:
        return effective_size(normalized(log_mass + step * values)[0]) >= wanted

    if fits(room):
        return room
    high, low = room, room / 16
    while not fits(low) and low > 1e-200:
        high, low = low, low / 16
    for _ in range(7):
        middle = float(np.sqrt(low * high))
        low, high = (middle, high) if fits(middle) else (low, middle)
    return low


def _resample_halves(log_weights: Array, count: int, rng: np.random.Generator) -> Array:
    """Each half from itself, so that no particle has relatives in the other."""
    halves = np.array_split(np.arange(len(log_weights)), 2)
    return np.concatenate(
        [
            half[resample(normalized(log_weights[half])[0], count // 2, rng)]
            for half in halves
        ]
    )


class _Guide(Protocol):
    """What shapes the moves of particles. Its methods are those of `Mixture`."""

    def density(self, coordinates: Array) -> tuple[Array, Array]: ...

    def draw(self, rng: np.random.Generator, count: int) -> tuple[Array, Array]: ...

    def steps(self, labels: Array, rng: np.random.Generator) -> Array: ...


class _Halves:
    """For each half of the particles, a mixture fitted to the other half.

    A proposal fitted to the particle that it moves, or to its relatives, would bias the
    move.
    """

    def __init__(self, coordinates: Array, circular: Array, components: int) -> None:
        self._cut = coordinates.shape[1] // 2
        halves = np.split(coordinates, [self._cut], axis=1)
        self._parts = [
            Mixture.fit(half, circular, components) for half in reversed(halves)
        ]

    def _with_halves(self, array: Array) -> list[tuple[Mixture, Array]]:
        return list(
            zip(self._parts, np.split(array, [self._cut], axis=-1), strict=True)
        )

    def density(self, coordinates: Array) -> tuple[Array, Array]:
        first, second = (
            part.density(half) for part, half in self._with_halves(coordinates)
        )
        return np.append(first[0], second[0]), np.append(first[1], second[1])

    def draw(self, rng: np.random.Generator, count: int) -> tuple[Array, Array]:
        first, second = (part.draw(rng, count // 2) for part in self._parts)
        return np.hstack([first[0], second[0]]), np.append(first[1], second[1])

    def steps(self, labels: Array, rng: np.random.Generator) -> Array:
        return np.hstack(
            [part.steps(half, rng) for part, half in self._with_halves(labels)]
        )


class Population:
    """Metropolis-Hastings moves that leave exp(β values + base) as it is."""

    def __init__(
        self,
        bridge: Bridge,
        coordinates: Array,
        values: Array,
        base: Array,
        rng: np.random.Generator,
    ) -> None:
        self.bridge, self.rng = bridge, rng
        self.coordinates, self.values, self.base = coordinates, values, base
        self.evaluations = 0

    def take(self, index: Array) -> None:
        self.coordinates = self.coordinates[:, index]
        self.values = self.values[index]
        self.base = self.base[index]

    def offer(
        self, trial: Array, allowed: Array, beta: float, bias: Array | float
    ) -> Array:
        values, base = self.bridge(trial, allowed)
        self.evaluations += len(values)
        with np.errstate(invalid="ignore"):
            gain = beta * (values - self.values) + (base - self.base) + bias
        taken = gain > -self.rng.standard_exponential(len(gain))
        np.copyto(self.coordinates, trial, where=taken)
        np.copyto(self.values, values, where=taken)
        np.copyto(self.base, base, where=taken)
        return np.asarray(taken)

    def _turned(self, angles: Array) -> Array:
        """Two angles turned together, as along the ridge of a nearly circular orbit."""
        rng, trial = self.rng, self.coordinates.copy()
        columns = np.arange(trial.shape[1])
        first = rng.integers(len(angles), size=len(columns))
        second = (first + rng.integers(1, len(angles), size=len(columns))) % len(angles)
        turn = rng.uniform(-np.pi, np.pi, len(columns))
        trial[angles[first], columns] += turn
        trial[angles[second], columns] += turn * rng.choice([-1, 1], len(columns))
        return trial

    def mix(
        self,
        mixture: _Guide,
        space: Space,
        beta: float,
        settings: Settings,
        fewest_cycles: int,
    ) -> None:
        """Move until most particles have jumped afresh."""
        rng, (size, count) = self.rng, self.coordinates.shape
        jumped = np.zeros(count, bool)
        everyone = np.ones(count, bool)
        widths = self.coordinates.std(axis=1)
        offsets = rng.integers(size, size=count)
        for cycle in range(settings.cycles):
            if cycle % size == 0:
                fresh = space.coordinates(space.draw(rng, count))
            # An independent draw, which moves mass between modes.
            density, labels = mixture.density(self.coordinates)
            trial, allowed = mixture.draw(rng, count)
            there, new_labels = mixture.density(trial)
            taken = self.offer(trial, allowed, beta, density - there)
            jumped |= taken
            labels = np.where(taken, new_labels, labels)
            # A local step. It is symmetric as long as it stays in its component.
            lengths = 2.0 / np.sqrt(size) * 0.1 ** rng.random(count) ** 2
            trial = self.coordinates + lengths * mixture.steps(labels, rng)
            self.offer(trial, mixture.density(trial)[1] == labels, beta, 0.0)
            if cycle % 2 == 0:
                # One axis at any scale, for a mode that the mixture does not know.
                axes = rng.integers(size, size=count)
                trial = self.coordinates.copy()
                lengths = 2 * widths[axes] * 1e-6 ** rng.random(count) ** 2
                trial[axes, np.arange(count)] += lengths * rng.standard_normal(count)
                self.offer(trial, everyone, beta, 0.0)
            elif space.circular.sum() > 1:
                self.offer(
                    self._turned(np.flatnonzero(space.circular)), everyone, beta, 0.0
                )
            # One axis drawn from its prior, for a plateau such as a negligible
            # jitter's.
            trial = self.coordinates.copy()
            chosen = ((offsets + cycle) % size, np.arange(count))
            trial[chosen] = fresh[chosen]
            with np.errstate(invalid="ignore"):
                bias = space.log_density(self.coordinates) - space.log_density(trial)
            self.offer(trial, everyone, beta, bias)
            if cycle + 1 >= fewest_cycles and jumped.mean() > settings.refreshed_share:
                break


def from_prior(job: Job) -> Bridge:
    return lambda trial, allowed: job.target.at_coordinates(
        trial, allowed, request=ROUGH
    )


def raise_beta(
    job: Job,
    population: Population,
    log_mass: Array,
    count: int,
    allowance: float,
    space: Space,
    settings: Settings,
) -> tuple[float, float]:
    """Take weighted points to β = 1, as an even ``count`` of particles.

    It returns the β that it reached, and ln Z there.
    """
    rng = population.rng
    order = rng.permutation(len(log_mass))
    population.take(order)
    log_mass = log_mass[order]
    beta = log_evidence = 0.0
    while beta < 1:
        start = effective_size(normalized(log_mass)[0])
        step = next_step(log_mass, population.values, 1 - beta, 0.5 * min(count, start))
        beta = 1.0 if step == 1 - beta else beta + step
        log_weights = log_mass + step * population.values
        weights, gain = normalized(log_weights)
        log_evidence += gain
        population.take(_resample_halves(log_weights, count, rng))
        log_mass = np.full(count, -np.log(count))
        check_stop()
        job.budget.bar.update(0)
        are_distinct = beta == 1 and effective_size(weights) > count
        is_spent = (
            population.evaluations + MOVES_IN_CYCLE * count * settings.cycles
            > allowance
        )
        if are_distinct or is_spent or job.budget.late(settings.tempering_deadline):
            break
        with suppress(OutOfTimeError):
            halves = _Halves(
                population.coordinates, space.circular, settings.move_components
            )
            population.mix(
                halves,
                space,
                beta,
                settings,
                settings.last_cycles if beta == 1 else settings.fewest_cycles,
            )
    return beta, log_evidence


def temper(
    job: Job, population: Population, log_mass: Array, count: int, allowance: float
) -> Particles:
    """`raise_beta` along all the axes."""
    space, settings = job.target.space, job.settings
    beta, log_evidence = raise_beta(
        job, population, log_mass, count, allowance, space, settings
    )
    prior = space.log_density(population.coordinates)
    return Particles(
        population.coordinates,
        population.values + population.base - prior,
        prior,
        beta,
        log_evidence,
        Mixture.fit(
            population.coordinates, space.circular, settings.replicate_components
        ),
        population.evaluations,
    )


def temper_from_prior(
    job: Job, reservoirs: list[Reservoir], effort: int
) -> list[Particles]:
    """One run from each reservoir."""
    target, budget = job.target, job.budget
    allowance = job.settings.tempering_share * budget.left / len(reservoirs)
    budget.bar.set_description("tempering")

    def run(number: int) -> Particles | None:
        points, values, log_mass = reservoirs[number].weighted()
        if len(values) < 2:
            return None
        coordinates = target.space.coordinates(points)
        prior = target.space.log_density(coordinates)
        population = Population(
            from_prior(job),
            coordinates,
            values,
            prior,
            stream(job.seed, 4, effort, number),
        )
        return temper(job, population, log_mass, job.particles * effort, allowance)

    replicates = [p for p in ordered_map(run, range(len(reservoirs))) if p is not None]
    budget.spend(sum(particles.evaluations for particles in replicates))
    return replicates


def pooled(replicates: list[Particles]) -> tuple[Array, Array, Array]:
    """The coordinates, ln likelihood and ln prior density of all particles."""
    return (
        np.hstack([particles.coordinates for particles in replicates]),
        np.hstack([particles.log_likelihood for particles in replicates]),
        np.hstack([particles.log_prior for particles in replicates]),
    )
