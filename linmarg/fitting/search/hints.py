"""What a search should know of a model: which parameters go together, and how rough
the likelihood is along each."""

import itertools
from collections import Counter
from functools import cached_property
from typing import TypeAlias

import attrs
import numpy as np

from ..._algebra.common import Array
from ..._runtime.clock import OutOfTimeError
from .climbing import Surface
from .domain import Domain

#: Roughness is probed at so many points, with these steps along each coordinate.
_PROBES, _STEPS = 96, 3.0 ** -np.arange(16)
#: A slow model has fewer, down to this, to stay within that many nanoseconds.
_FEWEST_PROBES, _PROBING_TIME = 8, 1e8
#: So many of the longest steps show how much the likelihood varies in all.
_LONG_STEPS = 4
#: A coordinate is rough if it has more than this many separate stretches.
ROUGH_AXIS = 24.0
#: A coordinate's prior spans about this many of its standard deviations.
_SPAN = 3.5
#: The length of a stretch is measured apart in so many regions of each coordinate.
_REGIONS = 8
#: The outer regions reach this many spans beyond the probes, to cover the tails.
_MARGIN = 3
#: Even a smooth coordinate is cut into about this many places.
_FEWEST_PLACES = 4

#: Some coordinates, by their numbers.
Part: TypeAlias = tuple[int, ...]


@attrs.frozen(eq=False, slots=False)
class SearchHints:
    #: The free parameters of each part of the model, in the order of their use.
    groups: list[Part]
    #: For each coordinate, into how many stretches the likelihood's ups and downs cut
    #: it.
    stretches: Array
    #: For each coordinate, some rising values, and how many stretches lie below each.
    #: A period has far more stretches at its short end than at its long one.
    edges: Array
    stretches_below: Array
    #: About how many nanoseconds one height takes.
    cost: float

    @property
    def is_rough(self) -> Array:
        """For each coordinate, whether it has many stretches."""
        return self.stretches > ROUGH_AXIS

    def places(self, coordinates: Array) -> Array:
        """A label for each column, which is shared by those in the same stretches.

        If some coordinates are rough, only those count.
        """
        counts = self.is_rough | ~self.is_rough.any()
        labels = np.zeros(coordinates.shape[1])
        for axis in np.flatnonzero(counts).tolist():
            below = np.interp(
                coordinates[axis], self.edges[axis], self.stretches_below[axis]
            )
            # With irrational factors, no two sets of whole numbers have the same sum.
            labels += np.floor(below) * np.sqrt(axis + 2.1)
        return labels

    def stretch_lengths(self, coordinates: Array) -> Array:
        """How long a stretch is along each coordinate, at one point."""
        lengths = np.diff(self.edges) / np.diff(self.stretches_below)
        regions = (self.edges[:, 1:-1] < coordinates[:, None]).sum(axis=1)
        return np.asarray(lengths[np.arange(len(regions)), regions])

    @cached_property
    def terms(self) -> list[Part]:
        """The coordinates that each group has to itself, for those that have some."""
        uses = Counter(axis for group in self.groups for axis in group)
        own = (
            tuple(axis for axis in group if uses[axis] == 1) for group in self.groups
        )
        return [term for term in own if term]

    def like_pairs(self) -> list[tuple[Part, Part]]:
        """The pairs of terms that may be alike."""
        pairs = itertools.combinations(self.terms, 2)
        return [(a, b) for a, b in pairs if len(a) == len(b)]

    def cells(self, group: Part) -> float:
        """About how many places a search must try for those parameters."""
        stretches = self.stretches[list(group)]
        return float(np.where(stretches > ROUGH_AXIS, stretches, 2.0).prod())

    @property
    def most_cells(self) -> float:
        return max(map(self.cells, self.groups), default=1.0)

    def mirror_images(self, space: Domain, points: Array) -> Array:
        """The columns of ``points`` with two parts exchanged, or with angles reversed.

        Those are the symmetries of like terms, and of the sign of an amplitude. No
        image is trusted before it has been evaluated.
        """
        images = [points[:, :0]]
        axes = np.arange(space.size)
        for a, b in self.like_pairs():
            order = axes.copy()
            order[[*a, *b]] = *b, *a
            images.append(points[order])
        angles = axes[space.circular].tolist()
        for turned in [
            *itertools.combinations(angles, 1),
            *itertools.combinations(angles, 2),
        ]:
            images.append(points + np.pi * np.isin(axes, turned)[:, None])
        found = space.wrapped(np.hstack(images))
        return found[:, space.inside(found)]


def _mapped(
    centres: Array, spans: Array, stretches: Array
) -> tuple[Array, Array, Array]:
    """``stretches`` has how many there would be if all were as at each centre."""
    order = centres.argsort(axis=1)
    centres = np.take_along_axis(centres, order, 1)
    regions = np.array_split(np.arange(centres.shape[1]), _REGIONS)
    ordered = np.take_along_axis(stretches, order, 1)
    counts = np.transpose([np.median(ordered[:, region], axis=1) for region in regions])
    borders = centres[:, [region[0] for region in regions[1:]]]
    margin = _MARGIN * spans
    edges = np.column_stack([centres[:, 0] - margin, borders, centres[:, -1] + margin])
    lengths = np.diff(edges) * np.maximum(counts, _FEWEST_PLACES) / spans[:, None]
    stretches_below = np.pad(lengths.cumsum(axis=1), ((0, 0), (1, 0)))
    return stretches.mean(axis=1), edges, stretches_below


def measure_hints(
    space: Domain,
    groups: list[Part],
    surface: Surface,
    rng: np.random.Generator,
    cost: float,
) -> SearchHints:
    """A stretch ends where the surface has changed by half of what it does far away."""
    size = space.size
    probes = int(
        np.clip(_PROBING_TIME / (cost * size * len(_STEPS)), _FEWEST_PROBES, _PROBES)
    )
    points = space.draw(rng, probes)
    centres = space.coordinates(points)
    spans = _SPAN * centres.std(axis=1)
    moves = np.diag(spans)[..., None, None] * np.append(0, _STEPS)[:, None]
    try:
        heights = surface((centres[:, None, None] + moves).reshape(size, -1)).reshape(
            size, -1, probes
        )
    except OutOfTimeError:
        return SearchHints(
            groups, *_mapped(centres, spans, np.ones((size, probes))), cost
        )
    with np.errstate(invalid="ignore"):
        change = np.nan_to_num(np.abs(heights[:, 1:] - heights[:, :1]), posinf=0)
    typical = np.mean(change[:, :_LONG_STEPS], axis=1, keepdims=True)
    is_beyond = (change > 0.5 * typical) & (typical > 0)
    stretches = np.where(is_beyond, 1 / _STEPS[:, None], 1.0).max(axis=1)
    # By chance a few points have changed little far away, which overstates their
    # roughness.
    ceiling = np.quantile(stretches, 0.95, axis=1)
    stretches = np.minimum(stretches, ceiling[:, None])
    return SearchHints(groups, *_mapped(centres, spans, stretches), cost)
