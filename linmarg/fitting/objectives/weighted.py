"""The posterior's peak, if some coefficients have priors that are not Gaussian.

The solver cannot place those, so the polish moves them as it does nonlinear parameters.
"""

import attrs
import numpy as np

from ..._algebra.common import Array
from ..._input.seeds import stream
from ...model.linear_gaussian import structure_of
from ...target.bounds import Bounds
from ...target.densities import Target
from ...target.linear_priors import with_gaussians
from ...target.priors import Marginal
from ...target.space import Space
from ..local.problem import Estimate
from .checks import check_point, coefficients_at
from .objective import Objective

#: The polish starts from the best of so many draws of the coefficients, and their mean.
_STARTS = 32


class _Cut(Marginal):
    """A prior within bounds. A best fit has no need of its normalization."""

    def __init__(self, prior: Marginal, low: float, high: float) -> None:
        self._prior, self.low, self.high, self.log_scale = prior, low, high, False

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        return np.clip(self._prior.draw(rng, count), self.low, self.high)

    def log_density(self, x: Array) -> Array | float:
        return self._prior.log_density(x)


class WeightedObjective(Objective):
    """Its points have the nonlinear parameters, and then those coefficients."""

    def __init__(self, target: Target, bounds: Bounds, example: Array) -> None:
        self._given, self._index = target, list(bounds.priors)
        names = target.model.names
        #: The coefficient that each added parameter sets.
        self._coefficients = {f"{names[i]}_as_polished": names[i] for i in self._index}
        model = with_gaussians(
            target.model, {k: (added, 0.0) for added, k in self._coefficients.items()}
        )
        limits = dict(zip(names, bounds.limits, strict=True))
        priors = [
            _Cut(bounds.priors[i], *limits.pop(names[i]).tolist()) for i in self._index
        ]
        others = Bounds(structure_of(model), limits)
        wider = attrs.evolve(
            target,
            model=model,
            names=(*target.names, *self._coefficients),
            space=Space([*target.space.priors, *priors]),
            bounds=others if len(others.index) else None,
        )
        super().__init__(wider, "posterior", self._starts(example)[0])

    def _starts(self, nonlinear: Array) -> Array:
        copies = np.repeat(nonlinear[:, None], _STARTS, axis=1)
        draws = self._given.draw_linear(copies, stream(0))[self._index]
        points = np.vstack([copies, draws]).T
        return np.vstack([np.append(nonlinear, draws.mean(axis=1)), points])

    def completed(self, nonlinear: Array) -> Array:
        """A start, from one that has only the nonlinear parameters."""
        return np.asarray(min(self._starts(nonlinear), key=self.cost))

    def estimate(self, point: Array) -> Estimate:
        found = super().estimate(point)
        nonlinear, weighted = np.split(point, [len(self._given.names)])
        coefficients = coefficients_at(self._given, nonlinear, weighted)
        findings = check_point(self._given, nonlinear, coefficients)
        names = tuple(self._coefficients.get(name, name) for name in found.names)
        fixed = {k: value for k, value in found.fixed.items() if k not in names}
        return found._replace(names=names, fixed=fixed, **findings._asdict())
