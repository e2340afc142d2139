"""Where a model's like terms lie among the coordinates, and how they are labelled.

Terms that nothing tells apart give a posterior with n! copies of every mode. A rule
that deals the terms of a point to n slots at random, with the chance r, folds those
into one: the density n! r p has the same integral as p, and the same samples but for
their labels. Any such rule is exact. A good one gives each signal a slot of its own.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._algebra.angles import wrap
from ..._algebra.common import Array
from ...model.linear_gaussian import structure_of
from ...model.structure.orbit_roles import orbits_of
from ...target.densities import Target
from ...target.like_terms import dealt, exchangeable, like_terms, shuffled
from .mixture import Mixture
from .settings import Settings

#: No slot's density is taken as less than exp of this, so that all ratios are finite.
_LEAST = -300.0


def _orbital_angles(target: Target) -> list[tuple[int, int]]:
    place: dict[object, int] = {
        n: i for i, n in enumerate(target.names) if target.space.circular[i]
    }
    orbits = (orbit["settings"] for orbit in orbits_of(structure_of(target.model)))
    pairs = [(settings.get("omega"), settings["phase"]) for settings in orbits]
    uses = Counter(name for pair in set(pairs) for name in pair)
    return [
        (place[omega], place[phase])
        for omega, phase in dict.fromkeys(pairs)
        if omega in place and phase in place and uses[omega] == 1
    ]


class Terms(NamedTuple):
    #: The coordinates of each term, and the places of its coefficients.
    axes: list[Array]
    linear: list[Array]
    #: The coordinates of none of them.
    rest: Array
    #: The terms of each kind, and each set of them that nothing tells apart.
    kinds: list[list[int]]
    sets: list[list[int]]
    #: The coordinates of ω and M0, for each orbit in which both are free angles.
    angles: list[tuple[int, int]]

    @classmethod
    def of(cls, target: Target) -> Terms | None:
        """None, unless there are like terms with free parameters."""
        if structure_of(target.model).has_family:
            return None  # Only the Gaussian algebra can tell that terms are alike.
        names, coefficients = target.names, target.model.names
        terms = cls([], [], np.arange(len(names)), [], [], _orbital_angles(target))
        for kind in like_terms(structure_of(target.model)):
            copies = [copy for copy in kind if set(copy.nonlinear) & set(names)]
            if len(copies) < 2:
                continue
            number = {copy: len(terms.axes) + i for i, copy in enumerate(copies)}
            for copy in copies:
                free = [names.index(name) for name in copy.nonlinear if name in names]
                terms.axes.append(np.array(free))
                terms.linear.append(np.array([*map(coefficients.index, copy.linear)]))
            terms.kinds.append(list(number.values()))
            terms.sets.extend(
                [number[c] for c in s] for s in exchangeable(target, copies)
            )
        if not terms.axes:
            return None
        return terms._replace(rest=np.setdiff1d(terms.rest, np.concatenate(terms.axes)))

    @property
    def parts(self) -> list[Array]:
        """The coordinates of each term, and then any others."""
        return [*self.axes, self.rest] if len(self.rest) else self.axes

    def tables(self) -> list[Array]:
        """For each set of several terms, the coordinates of each term as a row."""
        return [np.array([self.axes[i] for i in s]) for s in self.sets if len(s) > 1]

    def shuffled(self, coordinates: Array, rng: np.random.Generator) -> Array:
        """The same points, with every labelling as likely as any other."""
        for table in self.tables():
            coordinates = shuffled(coordinates, table, rng)
        return coordinates


class LabellingRule:
    """The rule for one set of terms. The slots choose in turn, narrowest first.

    Each picks one of the terms that are left, by the odds that the term belongs to it
    and to no later slot. That takes n² steps, where a sum over all labellings, which is
    a permanent, takes 2ⁿ.
    """

    def __init__(self, table: Array, densities: list[Callable[[Array], Array]]) -> None:
        self._table, self._densities = table, densities

    @classmethod
    def _around(
        cls, table: Array, coordinates: Array, circular: Array
    ) -> LabellingRule:
        """A first rule, with a slot at each term of the first point.

        Along each axis a slot is as wide as it must be to hold half a term a point.
        """
        terms = np.hstack(list(coordinates[table]))

        def density_at(centre: Array) -> Callable[[Array], Array]:
            def distances(points: Array) -> Array:
                offsets = points - centre[:, None]
                offsets[circular] = wrap(offsets[circular])
                return np.asarray(np.abs(offsets))

            widths = np.quantile(distances(terms), 0.5 / len(table), axis=1)[:, None]
            widths = np.maximum(widths, np.spacing(1 + np.abs(centre))[:, None])
            return lambda x: -np.log(widths + distances(x) ** 2 / widths).sum(axis=0)

        centres = coordinates[table, 0]
        densities = [density_at(centre) for centre in centres]
        heights = [d(c[:, None])[0] for d, c in zip(densities, centres, strict=True)]
        return cls(table, [densities[i] for i in np.argsort(heights)[::-1]])

    @classmethod
    def fit(
        cls,
        table: Array,
        coordinates: Array,
        circular: Array,
        settings: Settings,
        rng: np.random.Generator,
    ) -> LabellingRule:
        """Deal the terms, fit a density to each slot, and repeat (Stephens 2000)."""
        circular = circular[table[0]]
        coordinates = rng.permutation(coordinates, axis=1)[:, : settings.slot_points]
        slots = cls._around(table, coordinates, circular)
        for _ in range(settings.slot_fits):
            terms = slots.deal(coordinates, rng)[table]
            fits = [Mixture.fit(t, circular, settings.slot_components) for t in terms]
            heights = [
                np.median(f.log_density(t)) for f, t in zip(fits, terms, strict=True)
            ]
            slots = cls(table, [fits[i].log_density for i in np.argsort(heights)[::-1]])
        return slots

    def _odds(self, coordinates: Array) -> Array:
        """With the shape (slots, terms, points). The last slot has no choice."""
        count = len(self._table)
        terms = np.hstack(list(coordinates[self._table]))
        heights = np.array([density(terms) for density in self._densities])
        heights = np.exp(np.maximum(heights - heights.max(axis=0).clip(_LEAST), _LEAST))
        later = np.cumsum(heights[:0:-1], axis=0)[::-1]
        return np.asarray(heights[:-1] / later).reshape(count - 1, count, -1)

    def deal(self, coordinates: Array, rng: np.random.Generator) -> Array:
        count, points = len(self._table), np.arange(coordinates.shape[1])
        is_left, order = np.ones((count, len(points)), bool), []
        for odds in self._odds(coordinates):
            edges = np.cumsum(odds * is_left, axis=0)
            order.append(
                (edges < (1 - rng.random(len(points))) * edges[-1]).sum(axis=0)
            )
            is_left[order[-1], points] = False
        return dealt(
            coordinates, self._table, np.array([*order, is_left.argmax(axis=0)])
        )

    def log_gain(self, coordinates: Array) -> Array:
        """ln(n! r), where r is the chance that the terms are dealt as they stand."""
        gain = np.full(coordinates.shape[1], math.lgamma(len(self._table) + 1))
        for slot, odds in enumerate(self._odds(coordinates)):
            gain += np.log(odds[slot] / odds[slot:].sum(axis=0))
        return gain
