"""A mixture of Student-t densities in the coordinates, fitted to weighted points.

The points are cut in two again and again, along whichever axis helps most, and cuts
that do not pay for their parameters are undone. That needs no common scale among
the axes, so a period peak a millionth as wide as its prior gets its own component.
Only speed depends on the quality of the fit.
"""

from __future__ import annotations

import math
from typing import Protocol

import numpy as np

from ..._algebra.angles import open_circle, wrap
from ..._algebra.common import Array
from ..weights import resample
from .mixture_kernels import best_split, student_density


def _split(
    points: Array, circular: Array, smallest_group: int
) -> tuple[list[Array], float]:
    """Groups of the rows of ``points``, angles unwrapped, and how well they fit."""
    size = points.shape[1]
    for i in np.flatnonzero(circular):
        if np.ptp(points[:, i]) > np.pi:
            line = open_circle(points[:, i])
            points[:, i] = line + (points[0, i] - line[0])
    centred = points - points.mean(axis=0)
    order = np.ascontiguousarray(np.argsort(centred.T, axis=1))
    axis, place, score = best_split(centred, order, smallest_group)
    # A small group fits its own points too well: the correction of Hurvich and Tsai.
    count = len(points)
    score -= 1.25 * (size * (size + 3) / 2 + 1) * count / max(count - size - 2, 1)
    if axis >= 0:
        low, low_score = _split(points[order[axis, :place]], circular, smallest_group)
        high, high_score = _split(points[order[axis, place:]], circular, smallest_group)
        if low_score + high_score > score:
            return low + high, low_score + high_score
    return [points], score


def _is_no_outlier(offsets: Array, labels: Array) -> Array:
    """Which points lie within six quartile ranges of their group's quartiles."""
    counts = np.bincount(labels)
    starts = np.cumsum(counts) - counts
    kept = np.ones(len(labels), bool)
    for column in offsets.T:
        order = column[np.lexsort((column, labels))]
        low = order[starts + counts // 4]
        high = order[starts + 3 * counts // 4]
        kept &= np.abs(column - (0.5 * (low + high))[labels]) <= (
            6.5 * (high - low)[labels]
        )
    return kept


class Proposal(Protocol):
    """What importance sampling draws from."""

    def draw(self, rng: np.random.Generator, count: int) -> tuple[Array, Array]:
        """Independent draws, and which of them count."""

    def labelled(self, coordinates: Array, rng: np.random.Generator) -> Array:
        """Points that it has not drawn, with like terms in the order of its draws."""

    def shuffled(self, coordinates: Array, rng: np.random.Generator) -> Array:
        """Its draws, with like terms in any order."""

    def log_density(self, coordinates: Array) -> Array:
        """At its own draws, or at points that it has labelled."""


class Mixture:
    """A weighted sum of Student-t densities.

    Along a circular axis each component is cut off half a turn from its mean. The
    density then integrates to less than one, and `draw` marks the draws that are lost.
    """

    def __init__(
        self, weights: Array, means: Array, roots: Array, circular: Array
    ) -> None:
        self.weights = weights / weights.sum()
        self.means = means
        self.roots = roots
        self._circular = circular
        size = len(circular)
        self._freedom = freedom = 8 + size % 2
        self._whiteners = np.tril(np.linalg.inv(roots)) / math.sqrt(freedom)
        heights = np.log(self.weights) - np.log(np.einsum("kii->ki", roots)).sum(1)
        self._components = np.hstack(
            [
                np.exp(heights - heights.max())[:, None],
                means,
                self._whiteners.reshape(len(means), -1),
            ]
        )
        self._log_scale = (
            heights.max()
            + math.lgamma((freedom + size) / 2)
            - math.lgamma(freedom / 2)
            - 0.5 * size * math.log(freedom * math.pi)
        )

    @classmethod
    def fit(cls, coordinates: Array, circular: Array, components: int) -> Mixture:
        """Fit about that many components, or fewer, to equally weighted columns.

        Repeated columns add to a component's weight, but not to its shape.
        """
        size = len(circular)
        _, first, repeats = np.unique(
            np.sin(np.arange(1, size + 1)) @ coordinates,
            return_index=True,
            return_counts=True,
        )
        points = np.ascontiguousarray(coordinates[:, first].T)
        smallest_group = max(2 * size + 5, int(len(points) / components / 1.6))
        groups = _split(points.copy(), circular, smallest_group)[0]
        means = np.array([group.mean(axis=0) for group in groups])
        labels = np.repeat(np.arange(len(groups)), [len(group) for group in groups])
        offsets = np.concatenate(groups) - means[labels]
        # Cuts along axes leave outliers in a narrow peak's group, and one can widen
        # it a millionfold. Leave them out, hand each point to the component that
        # explains it best, if any does, and fit again.
        near = _is_no_outlier(offsets, labels)
        near |= not near.any()
        mixture = cls._of_groups(
            means, offsets[near], labels[near], np.ones(near.sum()), circular
        )
        for _ in range(4):
            labels, offsets, near = mixture._assign(points)
            mixture = cls._of_groups(
                mixture.means, offsets[near], labels[near], repeats[near], circular
            )
        return mixture

    def _assign(self, points: Array) -> tuple[Array, Array, Array]:
        """Each row's component, its offset from that, and whether it is within 10σ."""
        labels = self.density(points.T)[1]
        offsets = points - self.means[labels]
        offsets[:, self._circular] = wrap(offsets[:, self._circular])
        white = np.einsum("nij,nj->ni", self._whiteners[labels], offsets)
        squares = self._freedom * (white * white).sum(axis=1)
        return labels, offsets, squares <= np.maximum(100, np.median(squares))

    def thinned(self, components: int, rng: np.random.Generator) -> Mixture:
        """A fair sample of at most that many of the components."""
        if len(self.weights) <= components:
            return self
        chosen = resample(self.weights, components, rng)
        kept, counts = np.unique(chosen, return_counts=True)
        return Mixture(counts, self.means[kept], self.roots[kept], self._circular)

    def with_wide_copy(self, share: float, factor: float) -> Mixture:
        """With that share given to a copy of itself that is so many times as wide."""
        wide = Mixture(self.weights, self.means, factor * self.roots, self._circular)
        return Mixture.join([self, wide], [1 - share, share])

    def covering(self, coordinates: Array, share: float) -> Mixture:
        """With that share given to a copy of the nearest component at each column."""
        roots = self.roots[self.density(coordinates)[1]]
        copies = Mixture(np.ones(len(roots)), coordinates.T, roots, self._circular)
        return Mixture.join([self, copies], [1 - share, share])

    @classmethod
    def _of_groups(
        cls,
        centres: Array,
        offsets: Array,
        labels: Array,
        repeats: Array,
        circular: Array,
    ) -> Mixture:
        """One component for each label with enough points, given as offsets."""
        size = len(circular)
        counts = np.bincount(labels, minlength=len(centres))
        kept = np.flatnonzero(counts >= min(size + 3, int(counts.max())))
        order = np.argsort(labels, kind="stable")
        order = order[np.isin(labels[order], kept)]
        counts, offsets = counts[kept], offsets[order]
        starts = np.cumsum(counts) - counts
        shifts = np.add.reduceat(offsets, starts) / counts[:, None]
        offsets -= np.repeat(shifts, counts, axis=0)
        covs = np.array([group.T @ group for group in np.split(offsets, starts[1:])])
        # Few points give too narrow a covariance, and too few a singular one.
        covs /= np.maximum(counts - size - 1, 1)[:, None, None]
        means = centres[kept] + shifts
        variances = np.einsum("kii->ki", covs)
        variances *= np.where(counts > size + 1, 1 + 1e-10, 2.0)[:, None]
        variances += 1e-26 * (1 + np.abs(means)) ** 2
        weights = np.add.reduceat(repeats[order], starts)
        return cls(weights, means, np.linalg.cholesky(covs), circular)

    @classmethod
    def join(cls, parts: list[Mixture], shares: list[float]) -> Mixture:
        weights = [part.weights * s for part, s in zip(parts, shares, strict=True)]
        return cls(
            np.concatenate(weights),
            np.concatenate([part.means for part in parts]),
            np.concatenate([part.roots for part in parts]),
            parts[0]._circular,
        )

    def density(self, coordinates: Array) -> tuple[Array, Array]:
        """The log density, and the component that gives most of it."""
        power = (self._freedom + len(coordinates)) // 2
        total, labels = student_density(
            coordinates, self._components, self._circular, power
        )
        with np.errstate(divide="ignore"):
            return np.log(total) + self._log_scale, labels

    def log_density(self, coordinates: Array) -> Array:
        return self.density(coordinates)[0]

    def labelled(self, coordinates: Array, rng: np.random.Generator) -> Array:
        """It takes points as they are."""
        return coordinates

    def shuffled(self, coordinates: Array, rng: np.random.Generator) -> Array:
        """Its draws are final as they are."""
        return coordinates

    def steps(self, labels: Array, rng: np.random.Generator) -> Array:
        """Gaussian steps, each with the shape of one component."""
        normals = rng.standard_normal((len(labels), len(self._circular)))
        return np.asarray(np.einsum("nij,nj->in", self.roots[labels], normals))

    def draw(self, rng: np.random.Generator, count: int) -> tuple[Array, Array]:
        """Independent draws, and which of them count."""
        labels = np.repeat(
            np.arange(len(self.weights)), rng.multinomial(count, self.weights)
        )
        labels = rng.permutation(labels)
        steps = self.steps(labels, rng)
        steps *= np.sqrt(self._freedom / rng.chisquare(self._freedom, count))
        kept = (np.abs(steps[self._circular]) < np.pi).all(axis=0)
        return self.means.T[:, labels] + steps, np.asarray(kept)
