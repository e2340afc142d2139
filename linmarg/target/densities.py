"""What every sampler works with: the densities of the nonlinear parameters."""

from __future__ import annotations

import math
from collections.abc import Iterator

import attrs
import numpy as np

from .._algebra.common import Array
from .._input.functions import Function, Values
from .._input.seeds import stream
from .._runtime.clock import Clock
from .._runtime.processor import WIDTH
from ..model.linear_gaussian import LinearGaussianModel, router_of
from ..model.routes.route import EXACT, Request, Route
from ..model.routes.warm import WarmPath
from .bounds import DRAW_ERROR, FINE_ERROR, ROUGH_ERROR, Bounds, Manner
from .factors import is_met, log_factor_at
from .space import Space

#: A user's code is checked against its trace on this many draws from the prior.
_EXAMPLES = 64
#: A route that takes this many nanoseconds a sample may prepare for a run. It then
#: expects that many evaluations, and sees their range from that many draws.
_WORTH_PREPARING, _RUN_LENGTH, _RANGE_DRAWS = 300, 2**19, 4096
#: About how many nanoseconds it takes to draw one parameter.
_DRAW_COST = 15


@attrs.frozen(eq=False)
class Target:
    """A model with priors. Points are columns of (parameters, samples) arrays."""

    #: A coefficient that has another prior is flat here, and a fixed one is frozen.
    model: LinearGaussianModel
    #: The free parameters, and the values of the others.
    names: tuple[str, ...]
    fixed: dict[str, float]
    space: Space
    bounds: Bounds | None = None
    constraint: Function | None = None
    #: ln of the share of the prior that meets the constraint.
    log_share: float = 0.0
    log_factor: Function | None = None
    #: The coefficients that a number among the priors has frozen.
    frozen: tuple[str, ...] = ()
    #: The error in ln of the integral over the coefficients, if not the request's.
    tolerance: float | None = None
    #: Work is sized as if a sample took at least this many nanoseconds.
    least_cost: float = 0.0
    _route: Route | None = None
    _manner: Manner = "precise"
    #: Within one run, the integral that serves every point, once it is known.
    _constant_evidence: list[Array] = attrs.Factory(list)
    #: What keeps a route between the calls of a user's sampler.
    _warm: WarmPath | None = None
    #: A clock, and the share of its time after which evaluations raise
    #: `OutOfTimeError`.
    _deadline: tuple[Clock, float] | None = None

    @property
    def evaluated(self) -> LinearGaussianModel:
        """The model whose Gaussian posterior the bounds' weight functions multiply."""
        return (self.bounds and self.bounds.model) or self.model

    @property
    def _is_constant(self) -> bool:
        """Whether every point has the same posterior of the coefficients."""
        return set(self.names).isdisjoint(self.evaluated.parameters)

    def for_one_run(self) -> Target:
        """The same, with the user's code traced once, as it stands now."""
        examples = self.values(self.space.draw(stream(0), _EXAMPLES))
        route = router_of(self.evaluated).for_large_batches(examples)
        if route.cost > _WORTH_PREPARING and self.bounds is None:
            draws = self.space.draw(stream(0), _RANGE_DRAWS)
            draws = draws[:, self.is_allowed(draws)] if self.constraint else draws
            if draws.shape[1]:
                route = route.prepared_for(self.values(draws), _RUN_LENGTH)
        is_large = self.bounds and self.bounds.is_large and not self._is_constant
        manner: Manner = "unbiased" if is_large else "precise"
        return attrs.evolve(self, route=route, manner=manner, constant_evidence=[])

    @property
    def is_for_one_run(self) -> bool:
        return self._route is not None

    @property
    def is_noisy(self) -> bool:
        return self._manner == "unbiased"

    def for_results(self) -> Target:
        """The same without noise, and about as precise as a draw."""
        return attrs.evolve(self, tolerance=DRAW_ERROR) if self.is_noisy else self

    def for_climbing(self) -> Target:
        """The same without noise, but perhaps a little off."""
        return attrs.evolve(self, manner="smooth") if self.is_noisy else self

    def until(self, clock: Clock, share: float) -> Target:
        return attrs.evolve(
            self, deadline=None if clock.seconds is None else (clock, share)
        )

    def route_for(self, values: Values, count: int) -> Route:
        kept = self._warm.route(values, count) if self._warm else None
        return kept or self._route or router_of(self.evaluated).for_batch(values, count)

    @property
    def cost(self) -> float:
        """About how many nanoseconds it takes to draw and evaluate one sample."""
        of_bounds = self.bounds.cost if self.bounds and not self._is_constant else 0.0
        own = self.route_for({}, 0).cost + of_bounds + _DRAW_COST * self.space.size
        return max(own, self.least_cost)

    def values(self, points: Array) -> Values:
        shape = points.shape[1], 1
        values = {name: np.broadcast_to(v, shape) for name, v in self.fixed.items()}
        return values | dict(zip(self.names, points[..., None], strict=True))

    def is_allowed(self, points: Array) -> Array:
        """Which points meet the constraint."""
        if self.constraint is None:
            return np.ones(points.shape[1], bool)
        return is_met(self.constraint, self.values(points), points.shape[1])

    @property
    def _tile(self) -> int:
        """So many samples take no longer than one."""
        has_plans = self.bounds is not None and len(self.bounds.index) > 1
        return WIDTH if has_plans else self.route_for({}, 0).tile

    def _pieces(self, count: int, *, must_finish: bool = True) -> Iterator[slice]:
        """At the deadline it raises, or else it ends early but with some work done."""
        if self._deadline is None:
            yield from [slice(0, count)] if count else []
            return
        clock, share = self._deadline
        for piece in clock.pieces(count, self._tile):
            if must_finish:
                clock.check(share)
            elif piece.start and clock.is_late(share):
                return
            yield piece

    def first_log_likelihoods(self, points: Array, request: Request) -> Array:
        """Those of as many of the first points as there is time for."""
        untimed = self if self._deadline is None else attrs.evolve(self, deadline=None)
        pieces = self._pieces(points.shape[1], must_finish=False)
        found = [untimed.log_likelihood(points[:, p], request=request) for p in pieces]
        return found[0] if len(found) == 1 else np.concatenate(found)

    def _of_model(self, points: Array, request: Request) -> Array:
        count = points.shape[1]
        batch = self.values(points)
        route = self.route_for(batch, count)
        if self.bounds is not None:
            if not self._is_constant or request.at_best:
                return self.bounds.log_evidence(
                    route, batch, count, request, self.tolerance, self._manner
                )
            known = self._constant_evidence if self.is_for_one_run else []
            if not known:
                first = self.values(points[:, :1])
                known += [self.bounds.log_evidence(route, first, 1, EXACT, FINE_ERROR)]
            return np.repeat(known[0], count)
        if count == 1 and not request.at_best:
            return np.array(
                [route.one({k: batch[k][0, 0] for k in self.model.parameters})]
            )
        return route.many(batch, count, request)

    def log_likelihood(
        self, points: Array, where: Array | None = None, request: Request = EXACT
    ) -> Array:
        """ln p(y | points). The model is called only where asked, and -inf is left.

        The constraint and the renormalization of the prior count as part of it, so that
        samplers which draw from the priors themselves need know nothing of them.
        """
        if self.constraint is not None:
            where = np.ones(points.shape[1], bool) if where is None else where.copy()
            where[where] = self.is_allowed(points[:, where])
        is_partial = where is not None and not where.all()
        kept = points[:, where] if is_partial else points
        found = np.empty(kept.shape[1])
        for piece in self._pieces(len(found)):
            found[piece] = self._of_model(kept[:, piece], request)
        if self.constraint is not None:
            found = found - self.log_share
        if self.log_factor is not None:
            found = found + log_factor_at(
                self.log_factor, self.values(kept), kept.shape[1]
            )
        if not is_partial:
            return found
        values = np.full(points.shape[1], -np.inf)
        values[where] = found
        return values

    def draw_linear(self, points: Array, rng: np.random.Generator) -> Array:
        """A draw of the coefficients at each point, with shape (K, points).

        Many curves add their own axes.
        """
        count = points.shape[1]
        values = self.values(points)
        route = self.route_for(values, count)
        if self.bounds is None:
            return route.draw(values, count, rng)
        if self._is_constant and count:
            return self.bounds.draw(route, self.values(points[:, :1]), 1, rng, count)
        return self.bounds.draw(route, values, count, rng)

    def judge_integral(
        self, points: Array, linear: Array, rng: np.random.Generator
    ) -> tuple[float, list[str]]:
        """What bounds and other priors add to the error of ln Z, and failed checks."""
        count = points.shape[1]
        if self.bounds is None or count == 0:
            return 0.0, []
        count, tolerance = (
            (1, FINE_ERROR) if self._is_constant else (count, ROUGH_ERROR)
        )
        values = self.values(points[:, :count])
        route = self.route_for(values, count)
        error = self.bounds.error(route, values, count, linear, tolerance, rng)
        failures = self.bounds.failures(route, self.values(points), linear)
        return (math.inf if failures else error), failures

    def log_prob(self, points: Array) -> Array:
        prior = self.space.log_prior(points)
        return prior + self.log_likelihood(points, prior > -np.inf)

    def at_coordinates(
        self,
        coordinates: Array,
        allowed: Array | bool = True,
        *,
        request: Request = EXACT,
    ) -> tuple[Array, Array]:
        """ln likelihood, and ln of the prior's density in the coordinates."""
        points, slope = self.space.points(coordinates)
        prior = self.space.log_prior(points) + slope
        return self.log_likelihood(points, (prior > -np.inf) & allowed, request), prior
