"""The density of the coefficients at a batch of samples, as a sum over rows.

The first rows are the data. Each bound adds one more, whose curve is the distance from
that bound. A *wall* is a row whose curve must stay positive although its density does
not fall to zero there: a bound, or an empty bin. The logarithm of a wall's curve is
added as a barrier. That keeps a mode about one deviation inside, where Laplace's
approximation still holds, as it would in the logarithm of the distance.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import attrs
import numpy as np

from ..._algebra.common import LOG_2PI, Array
from ..._bound_family import BoundFamily, Expansion
from ..._input.functions import Values, take_samples
from ...families import Censored
from ...model.structure.dataset import DataSet
from ...model.structure.structure import Structure
from .priors import log_normal_mass

#: A barrier lies this share of a typical y below zero, so that a row in which all the
#: columns vanish has room.
_CLEARANCE = 1e-10
#: Between these means, a density that falls to zero changes by far more than one in ln.
_TINY, _TINIER = 1e-50, 1e-100


class Part(NamedTuple):
    """One data set. Gaussian noise is a family with no limits."""

    dataset: DataSet
    family: BoundFamily
    rows: slice
    errors: Array

    @classmethod
    def of(cls, dataset: DataSet, start: int) -> Part:
        if dataset.is_complex or not dataset.noise.is_independent:
            raise TypeError(
                "a data set with a family cannot be combined with one that has "
                "correlated noise or complex y"
            )
        family = dataset.family or BoundFamily(Censored(upper=False), dataset.y)
        errors = dataset.noise.errors()
        if dataset.noise.jitter.is_zero and not errors.all():
            raise ValueError("a family cannot be combined with an error of zero")
        return cls(dataset, family, slice(start, start + dataset.size), errors)

    def sigma(self, values: Values) -> Array:
        noise = self.dataset.noise
        return np.hypot(noise.scale.at(values) * self.errors, noise.jitter.at(values))


class Layout:
    """What no parameter changes. ``example`` has one sample's values."""

    def __init__(self, structure: Structure, limits: Array, example: Values) -> None:
        self.structure, self.limits, self.size = structure, limits, structure.rows
        starts = np.cumsum([0, *(d.size for d in structure.datasets)]).tolist()
        pairs = zip(structure.datasets, starts, strict=False)
        self.parts = [Part.of(d, start) for d, start in pairs if d.size]
        if not self.parts:
            raise ValueError(
                "a family cannot be combined with data that are all masked"
            )
        self.is_concave = all(part.family.is_concave for part in self.parts)
        self.y = np.concatenate([part.dataset.y for part in self.parts])
        #: For each bound, its coefficient, and 0 for a lower or 1 for an upper one.
        self.bounded, self.side = np.nonzero(np.isfinite(limits))
        total = self.size + len(self.bounded)
        #: Which curves must be positive, and the strength of each one's barrier.
        self.is_positive, self.barrier = np.ones(total, bool), np.ones(total)
        #: Of a curve that must be positive: a value that is small but safe.
        self.floor = np.zeros(total)
        for part in self.parts:
            self._find_walls(part, example)
        self.walls = np.flatnonzero(self.barrier)
        self.clearance = _CLEARANCE * self.floor * (self.barrier > 0)

    def _find_walls(self, part: Part, example: Values) -> None:
        y, means = part.dataset.y, np.array([[-_TINY], [_TINY], [_TINIER]])
        below, tiny, tinier = (
            part.family.log_density(y, mean, part.sigma(example), example).ravel()
            for mean in means
        )
        is_positive = np.isinf(below) & np.isfinite(tiny)
        with np.errstate(invalid="ignore"):
            is_wall = is_positive & (tiny - tinier < 1)
        self.is_positive[part.rows] = is_positive
        # Together they act as one more count.
        self.barrier[part.rows] = is_wall / max(is_wall.sum(), 1)
        least = np.abs(y[y != 0]).min() if y.any() else 1.0
        self.floor[part.rows] = min(least, (np.abs(y).sum() + least) / len(y)) / 2

    def at(self, values: Values, count: int, *, with_prior: bool = True) -> Batch:
        """Without the prior, it is flat wherever it does not freeze a coefficient."""
        structure, size = self.structure, self.size
        values = {name: values[name] for name in structure.parameters}
        mean, std = structure.prior.moments(values, (count,))
        design = np.zeros((count, len(structure.names), len(self.barrier)))
        offset = np.zeros((count, len(self.barrier)))
        sigma = np.empty((count, size))
        for part in self.parts:
            dataset = part.dataset
            design[:, dataset.columns, part.rows] = dataset.design(
                values, count
            ).swapaxes(1, 2)
            offset[:, part.rows] = dataset.mean(values)
            sigma[:, part.rows] = part.sigma(values)
        sign = 1 - 2 * self.side
        design[:, self.bounded, size + np.arange(len(sign))] = sign
        offset[:, size:] = -sign * self.limits[self.bounded, self.side]
        is_flat = np.isinf(std) | ((std > 0) & (not with_prior))
        scale = np.where(is_flat, 1.0, std)
        mean = np.where(is_flat, 0.0, mean)
        offset += (mean[:, None] @ design)[:, 0]
        design *= scale[..., None]
        barrier = np.tile(self.barrier[self.walls], (count, 1))
        arrays = design, offset, sigma, mean, scale, 1.0 * ~is_flat, barrier
        return Batch(self, values, *arrays)


@attrs.frozen(eq=False)
class Batch:
    """Coefficients are mean + scale × z, and curves are offset + z @ design.

    Each array has the samples on its first axis.
    """

    layout: Layout
    values: Values
    design: Array
    offset: Array
    sigma: Array
    mean: Array
    scale: Array
    #: That of the prior on z: one, or zero where it is flat.
    precision: Array
    #: The strength of the barrier at each wall.
    barrier: Array

    def __len__(self) -> int:
        return len(self.design)

    def take(self, which: Array) -> Batch:
        arrays = attrs.astuple(self, recurse=False)[2:]
        values = take_samples(self.values, which)
        return Batch(self.layout, values, *(array[which] for array in arrays))

    def curves(self, z: Array) -> Array:
        return np.asarray(self.offset + (z[:, None] @ self.design)[:, 0])

    def coefficients(self, z: Array) -> Array:
        return np.asarray(self.mean + self.scale * z)

    def log_prior(self, z: Array) -> Array:
        """Up to `log_normalization`."""
        return np.asarray(-0.5 * (self.precision * z * z).sum(axis=-1))

    def log_normalization(self) -> Array:
        """What makes the prior on z integrate to one within the bounds."""
        limits = self.layout.limits
        cut = np.flatnonzero(np.isfinite(limits).any(axis=1))
        if not self.scale[:, cut].all():
            raise ValueError("a prior's std of zero cannot be combined with bounds")
        low, high = (limits[cut].T[:, None] - self.mean[:, cut]) / self.scale[:, cut]
        with np.errstate(divide="ignore"):
            mass = np.where(
                self.precision[:, cut], log_normal_mass(low, high), np.log(high - low)
            )
        mass[mass == np.inf] = 0.0  # An improper prior has a density of one.
        return np.asarray(-mass.sum(axis=1) - LOG_2PI / 2 * self.precision.sum(axis=1))

    def by_part(
        self, curves: Array
    ) -> Iterator[tuple[Part, tuple[Array, Array, Array]]]:
        """Each data set, with its y, its curves and its sigma."""
        for part in self.layout.parts:
            rows = part.rows
            yield part, (part.dataset.y, curves[..., rows], self.sigma[:, rows])

    def log_likelihood(self, curves: Array) -> Array:
        """The true one, with no barrier. It is -inf beyond a bound."""
        is_inside = (curves[:, self.layout.size :] >= 0).all(axis=1)
        total = np.where(is_inside, 0.0, -np.inf)
        for part, arguments in self.by_part(curves):
            total += part.family.log_density(*arguments, self.values).sum(axis=1)
        return total

    def expansion(self, curves: Array) -> Expansion:
        """The total ln likelihood, and each row's derivatives. It has no barrier."""
        total, (slope, curvature) = np.zeros(len(self)), np.zeros((2, *curves.shape))
        for part, arguments in self.by_part(curves):
            found = part.family.expansion(*arguments, self.values)
            total += found.value.sum(axis=1)
            slope[:, part.rows], curvature[:, part.rows] = found[1:]
        return Expansion(total, slope, curvature)

    def information(self, weights: Array) -> Array:
        """The precision of z, if each row has that weight."""
        matrix = (self.design * weights[:, None]) @ self.design.swapaxes(1, 2)
        np.einsum("ijj->ij", matrix)[...] += self.precision
        return np.asarray(matrix)

    def pull(self, by_row: Array) -> Array:
        """From slopes against the curves to slopes against z."""
        return np.asarray((self.design @ by_row[..., None])[..., 0])
