"""What every sampler works with: the densities of the nonlinear parameters."""

from __future__ import annotations

import attrs
import numpy as np

from .._algebra.common import Array
from .._input.functions import Values
from .._input.seeds import stream
from ..model.linear_gaussian import LinearGaussianModel, router_of
from ..model.route import EXACT, ROUGH, Route
from .space import Space

#: A user's code is checked against its trace on this many draws from the prior.
_EXAMPLES = 64


@attrs.frozen(eq=False)
class Target:
    """A model with priors. Points are columns of (parameters, samples) arrays."""

    model: LinearGaussianModel
    #: The free parameters, and the values of the others.
    names: tuple[str, ...]
    fixed: dict[str, float]
    space: Space
    _route: Route | None = None

    def for_one_run(self) -> Target:
        """The same, with the user's code traced once, as it stands now."""
        examples = self.values(self.space.draw(stream(0), _EXAMPLES))
        return attrs.evolve(
            self, route=router_of(self.model).for_large_batches(examples)
        )

    def route_for(self, values: Values, count: int) -> Route:
        return self._route or router_of(self.model).for_batch(values, count)

    @property
    def cost(self) -> float:
        """About how many nanoseconds it takes to draw and evaluate one sample."""
        return self.route_for({}, 0).cost + 15 * self.space.size

    def values(self, points: Array) -> Values:
        shape = points.shape[1], 1
        values = {name: np.broadcast_to(v, shape) for name, v in self.fixed.items()}
        return values | dict(zip(self.names, points[..., None], strict=True))

    def log_likelihood(
        self, points: Array, where: Array | None = None, *, rough: bool = False
    ) -> Array:
        """ln p(y | points). The model is called only where asked, and -inf is left."""
        if where is not None and not where.all():
            values = np.full(len(where), -np.inf)
            values[where] = self.log_likelihood(points[:, where], rough=rough)
            return values
        count = points.shape[1]
        if count == 1:
            given = self.fixed | dict(zip(self.names, points[:, 0], strict=True))
            in_order = {name: given[name] for name in self.model.parameters}
            return np.array([self.route_for({}, 0).one(in_order)])
        batch = self.values(points)
        return self.route_for(batch, count).many(
            batch, count, ROUGH if rough else EXACT
        )

    def log_prob(self, points: Array) -> Array:
        prior = self.space.log_prior(points)
        return prior + self.log_likelihood(points, prior > -np.inf)

    def at_coordinates(
        self, coordinates: Array, allowed: Array | bool = True, *, rough: bool = False
    ) -> tuple[Array, Array]:
        """ln likelihood, and ln of the prior's density in the coordinates."""
        points, slope = self.space.points(coordinates)
        prior = self.space.log_prior(points) + slope
        return self.log_likelihood(
            points, (prior > -np.inf) & allowed, rough=rough
        ), prior
