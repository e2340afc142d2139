"""A target whose likelihood is Laplace's approximation over the coefficients."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import attrs
import numpy as np

from ..._algebra.common import Array
from ..._input.messages import listing
from ..._input.seeds import stream
from ..._runtime.errors import ImproperPriorError, SamplingWarning, warn
from ...model.linear_gaussian import structure_of
from ...model.routes.route import Request
from ..densities import Target
from ..factors import log_factor_at
from .modes import CLIMBED, SUBSETS, find_modes
from .rows import Batch, Layout

#: A block of samples has about this many numbers in each array of curves, which the
#: cache holds, and at most the second number in its design.
_BLOCK_ROWS, _BLOCK_NUMBERS = 2**15, 2**20
#: About how many nanoseconds a climb takes for each sample, each row, and each entry of
#: the design. A start that is only scored takes the last share of that.
_SAMPLE_COST, _ROW_COST, _ENTRY_COST, _SCORE_SHARE = 3000.0, 200.0, 30.0, 0.08
#: Fewer samples than this take hardly less time, since NumPy's calls dominate.
_TILE = 16
#: The walls are found at the first of so many prior draws that meets the constraint.
_EXAMPLES = 256
#: A mode whose ln mass is this far below the total does not matter.
_DEPTH = 5.0


@attrs.frozen(eq=False)
class FamilyTarget(Target):
    """Its bounds are in ``layout``. Every Gaussian route refuses its model."""

    layout: Layout = attrs.field(kw_only=True)
    #: Whether a doubtful value gives a warning. A run has a verdict instead.
    warns: bool = attrs.field(default=True, kw_only=True)

    @classmethod
    def of(cls, limits: Array, *arguments: Any, **options: Any) -> FamilyTarget:
        """It takes the limits of the coefficients, and then what `Target` takes."""
        plain = Target(*arguments, **options)
        structure = structure_of(plain.model)
        if structure.families:
            raise TypeError(
                "a basis made by .repeat(n) cannot be combined with a family. Add the "
                "terms with names of their own."
            )
        points = plain.space.draw(stream(0), _EXAMPLES)
        example = plain.values(points[:, [plain.is_allowed(points).argmax()]])
        return cls(*arguments, **options, layout=Layout(structure, limits, example))

    def for_one_run(self) -> FamilyTarget:
        return attrs.evolve(self, warns=False)

    @property
    def _tile(self) -> int:
        return _TILE

    @property
    def cost(self) -> float:
        layout = self.layout
        each = _ROW_COST + _ENTRY_COST * len(layout.limits)
        climbs = 1 if layout.is_concave else 1 + CLIMBED + _SCORE_SHARE * SUBSETS
        return max(climbs * (_SAMPLE_COST + each * layout.size), self.least_cost)

    @property
    def block_size(self) -> int:
        rows = min(_BLOCK_ROWS, _BLOCK_NUMBERS // len(self.layout.limits))
        return max(1, rows // self.layout.size)

    def batches(self, points: Array, *, with_prior: bool = True) -> Iterator[Batch]:
        for start in range(0, points.shape[1], self.block_size):
            block = points[:, start : start + self.block_size]
            values = self.values(block)
            yield self.layout.at(values, block.shape[1], with_prior=with_prior)

    def log_normalization(self, batch: Batch) -> Array:
        """That of the coefficients' prior, which must be proper."""
        is_open = np.isinf(self.layout.limits).any(axis=1)
        if (is_improper := is_open & (batch.precision == 0).any(axis=0)).any():
            names = listing(np.array(self.model.names)[is_improper].tolist())
            raise ImproperPriorError(
                f"the infinitely wide prior on {names} cannot be combined with a "
                "family. Give it a finite std, or two bounds."
            )
        return batch.log_normalization()

    def _of_model(self, points: Array, request: Request) -> Array:
        return np.concatenate([self._laplace(batch) for batch in self.batches(points)])

    def _laplace(self, batch: Batch) -> Array:
        normalization, modes = self.log_normalization(batch), find_modes(batch)
        total = np.logaddexp.reduce(modes.log_mass, axis=0)
        if self.warns and (~modes.is_sound & (modes.log_mass > total - _DEPTH)).any():
            warn(
                "The coefficients did not settle on a peak at some of these points, so "
                "Laplace's approximation may be far off there. Check that the family "
                "is smooth in the mean, and that the columns are not nearly alike.",
                SamplingWarning,
            )
        return np.asarray(normalization + total)

    def log_extras(self, points: Array) -> Array:
        """What the constraint and ``log_factor`` add to the model's ln likelihood."""
        extras = np.full(points.shape[1], -self.log_share)
        if self.log_factor is not None:
            extras += log_factor_at(self.log_factor, self.values(points), len(extras))
        return extras

    def best_coefficients(self, points: Array) -> Array:
        """Those at the most massive mode of each point, with shape (points, K)."""
        found = [np.zeros((0, len(self.layout.limits)))]
        for batch in self.batches(points):
            modes = find_modes(batch)
            z = modes.z[modes.log_mass.argmax(axis=0), np.arange(len(batch))]
            found.append(batch.coefficients(z))
        return np.vstack(found)

    def draw_linear(self, points: Array, rng: np.random.Generator) -> Array:
        """Only the modes. The exact stage of `sample` replaces them with draws."""
        return self.best_coefficients(points).T
