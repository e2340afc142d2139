"""One mixture for all the labellings of a model's like terms, if it has any."""

from __future__ import annotations

import math

import numpy as np

from ..._algebra.common import Array
from ...fitting.search.climbing import Peaks
from .job import Job
from .mixture import Mixture
from .terms import LabellingRule


def in_one_labelling(job: Job, peaks: Peaks) -> Peaks:
    """The same peaks, with like terms in order of their first coordinate."""
    axes = np.tile(np.arange(job.target.space.size), (len(peaks.heights), 1))
    for table in job.terms.tables() if job.terms else ():
        axes[:, table] = table[peaks.coordinates[:, table[:, 0]].argsort(axis=1)]
    coordinates = np.take_along_axis(peaks.coordinates, axes, 1)
    widths = np.take_along_axis(peaks.widths, axes[..., None], 1)
    return Peaks(coordinates, peaks.heights, widths)


class Folded:
    """``inner`` covers one labelling. `terms.py` says how that stands for them all."""

    def __init__(self, job: Job, inner: Mixture, rules: list[LabellingRule]) -> None:
        self._job, self.inner, self._rules = job, inner, rules

    @classmethod
    def of(cls, job: Job, inner: Mixture) -> Folded:
        settings, circular, rules = job.settings, job.target.space.circular, []
        for table in job.terms.tables() if job.terms else ():
            draws = inner.draw(job.rng, settings.slot_points)[0]
            rule = LabellingRule.fit(table, draws, circular, settings, job.rng)
            inner = Mixture.fit(rule.deal(draws, job.rng), circular, len(inner.weights))
            rules.append(rule)
        return cls(job, inner, rules)

    @property
    def log_copies(self) -> float:
        """ln of the number of labellings."""
        tables = self._job.terms.tables() if self._job.terms else []
        return sum(math.lgamma(len(table) + 1) for table in tables)

    def with_inner(self, inner: Mixture) -> Folded:
        return Folded(self._job, inner, self._rules)

    def draw(self, rng: np.random.Generator, count: int) -> tuple[Array, Array]:
        return self.inner.draw(rng, count)

    def labelled(self, coordinates: Array, rng: np.random.Generator) -> Array:
        for rule in self._rules:
            coordinates = rule.deal(coordinates, rng)
        return coordinates

    def shuffled(self, coordinates: Array, rng: np.random.Generator) -> Array:
        terms = self._job.terms
        return terms.shuffled(coordinates, rng) if terms else coordinates

    def log_density(self, coordinates: Array) -> Array:
        gain = sum(rule.log_gain(coordinates) for rule in self._rules)
        return np.asarray(self.inner.log_density(coordinates) - gain)
