"""Importance sampling from a fixed mixture with a defensive share of the prior.

The share (Hesterberg 1995, Technometrics 37, 185) bounds every weight, so ln Z and the
mass of each mode converge to the right values whatever the mixture is.
"""

from collections.abc import Generator
from contextlib import closing, suppress
from typing import NamedTuple

import numpy as np

from ..._algebra.common import Array
from ..._input.seeds import stream
from ..._runtime.clock import OutOfTimeError
from ..._runtime.threads import ordered_map
from ...target.densities import Target
from ..rejection import affordable
from ..weights import pareto_shape
from .budget import Budget
from .mixture import Proposal

#: A draw is always held if its weight is this share of the expected mean, or more.
_FLOOR = 0.25
#: A chunk takes at most these seconds, and has at most so many draws from the mixture.
_CHUNK_SECONDS, _CHUNK_FROM_MIXTURE = 0.01, 2**12


def log_weights(
    mixture: Proposal,
    coordinates: Array,
    values: Array,
    prior: Array,
    share: float,
) -> Array:
    """ln of likelihood × prior over the proposal, given the logs of the first two."""
    fitted = np.log1p(-share) + mixture.log_density(coordinates)
    return np.asarray(values + prior - np.logaddexp(fitted, np.log(share) + prior))


class _Draws(NamedTuple):
    """Each draw is a column."""

    coordinates: Array
    #: The same, with like terms in the order of the mixture's own draws.
    labelled: Array
    log_likelihood: Array
    log_prior: Array

    def take(self, which: Array) -> "_Draws":
        return _Draws(*(field[..., which] for field in self))


class Importance:
    """Weighted draws. ``level`` is a guess of ln Z, which only sets the weights' unit.

    Light draws are thinned twice, in ways that keep the mean weight. One whose weight
    cannot reach the floor is worked out only by chance, which spares the mixture's
    density for nearly all draws from the prior. One whose weight is below the floor is
    held only by chance, which bounds memory.
    """

    def __init__(
        self,
        target: Target,
        mixture: Proposal,
        level: float,
        seed: int,
        *path: int,
        share: float,
    ) -> None:
        self._target, self.mixture, self._level = target, mixture, level
        self._seed, self._path = seed, path
        largest = int(_CHUNK_FROM_MIXTURE / (1 - share))
        self.chunk_size = affordable(target, _CHUNK_SECONDS, largest, 64)
        self.share = np.floor(share * self.chunk_size) / self.chunk_size
        self._chunks = self.draws = 0
        self._sums = np.zeros(2)
        self._parts: list[Array] = []

    def _chance(self, log_likelihood: Array) -> Array:
        """That of being worked out. The prior's share sets the limit on a weight."""
        limit = log_likelihood - self._level - np.log(self.share)
        return np.asarray(np.exp(np.clip(limit - np.log(_FLOOR), -300, 0)))

    def _kept(self, log_likelihood: Array, rng: np.random.Generator) -> Array:
        uniform = 1 - rng.random(len(log_likelihood))
        return np.flatnonzero(uniform <= self._chance(log_likelihood))

    def _from_prior(self, rng: np.random.Generator, count: int) -> _Draws:
        space = self._target.space
        points = space.draw(rng, count)
        values = self._target.log_likelihood(points)
        kept = self._kept(values, rng)
        coordinates = space.coordinates(points[:, kept])
        labelled = self.mixture.labelled(coordinates, rng)
        prior = space.log_density(coordinates)
        return _Draws(coordinates, labelled, values[kept], prior).take(prior > -np.inf)

    def _from_mixture(self, rng: np.random.Generator, count: int) -> _Draws:
        """Each is evaluated in a random labelling, so no weight assumes a symmetry."""
        labelled, allowed = self.mixture.draw(rng, count)
        coordinates = self.mixture.shuffled(labelled, rng)
        values, prior = self._target.at_coordinates(coordinates, allowed)
        draws = _Draws(coordinates, labelled, values, prior)
        return draws.take(self._kept(values, rng))

    def _chunk(self, number: int) -> tuple[Array, Array]:
        rng = stream(self._seed, *self._path, number)
        defending = round(self.share * self.chunk_size)
        both = zip(
            self._from_prior(rng, defending),
            self._from_mixture(rng, self.chunk_size - defending),
            strict=True,
        )
        trial, labelled, values, prior = map(np.hstack, both)
        ratios = log_weights(self.mixture, labelled, values, prior, self.share)
        weights = np.exp(np.clip(ratios - self._level, -300, 300))
        weights /= self._chance(values)
        held = np.flatnonzero(rng.random(len(weights)) * _FLOOR < weights)
        part = np.vstack(
            [trial[:, held], values[held], np.maximum(weights[held], _FLOOR)]
        )
        return part, np.array([weights.sum(), (weights * weights).sum()])

    def _run(self, until: int) -> Generator[int]:
        """Carry on to at most that many draws, and yield the size of each chunk."""
        numbers = range(self._chunks, until // self.chunk_size)
        with closing(ordered_map(self._chunk, numbers)) as chunks:
            for part, sums in chunks:
                self._parts.append(part)
                self._sums += sums
                self._chunks += 1
                self.draws += self.chunk_size
                yield self.chunk_size

    def draw(self, budget: Budget, draws: int, wanted: float, share: float) -> None:
        """Make up to that many more draws, or until they are worth ``wanted``.

        It also stops at that share of the time.
        """
        with (
            suppress(OutOfTimeError),
            closing(self._run(self.draws + min(draws, budget.left))) as chunks,
        ):
            for size in chunks:
                budget.spend(size)
                if self.effective_size >= wanted or budget.late(share):
                    break

    def held(self) -> tuple[Array, Array]:
        """Coordinates, with like terms in any order, and weights."""
        self._parts = [
            np.hstack([np.zeros((self._target.space.size + 2, 0)), *self._parts])
        ]
        return self._parts[0][:-2], self._parts[0][-1]

    def held_log_likelihood(self) -> Array | None:
        """That of the same draws, unless a result needs a finer integral."""
        return None if self._target.bounds else np.hstack(self._parts)[-2]

    @property
    def effective_size(self) -> float:
        return float(self._sums[0] ** 2 / self._sums[1]) if self._sums[1] else 0.0

    @property
    def from_mixture(self) -> float:
        """How many of the draws came from the mixture. They set the cost."""
        return float(self.draws * (1 - self.share))

    @property
    def efficiency(self) -> float:
        """The effective samples for each draw from the mixture."""
        return self.effective_size / max(self.from_mixture, 1)

    def evidence(self) -> tuple[float, float]:
        spread = 1 / self.effective_size - 1 / self.draws
        mean = self._sums[0] / self.draws
        return self._level + float(np.log(mean)), float(np.sqrt(max(spread, 0)))

    def tail(self) -> tuple[float, float]:
        """The Pareto shape of the largest weights, and the very largest's share."""
        weights = self.held()[1]
        if len(weights) == 0:
            return np.inf, 1.0
        size = int(min(len(weights) / 5, 3 * np.sqrt(self.draws)))
        return pareto_shape(weights, size), float(weights.max() / self._sums[0])
