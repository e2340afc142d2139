"""A target's densities for a sampler that calls them with a few points at a time."""

import attrs

from .._algebra.common import Array
from ..model.linear_gaussian import router_of, structure_of
from ..model.routes.warm import WarmPath
from .densities import Target


class RepeatedDensity:
    """ln(likelihood × prior), or ln likelihood within the prior's range."""

    def __init__(self, target: Target, *, with_prior: bool) -> None:
        space = target.space
        log_prior = space.log_prior_of_rows if with_prior else space.log_range_of_rows
        is_plain = not (target.bounds or target.constraint or target.log_factor)
        is_plain &= not with_prior or all(prior.is_lasting for prior in space.priors)
        self.warm: WarmPath | None = None
        self._target, self._with_prior = target, with_prior
        if structure_of(target.model).has_family:
            return
        self.warm = WarmPath(
            router_of(target.evaluated),
            target.names,
            target.fixed,
            log_prior if is_plain else None,
            target.is_for_one_run,
        )
        self._target = attrs.evolve(target, warm=self.warm)

    def __call__(self, points: Array) -> Array:
        warm, target = self.warm, self._target
        found = warm.many(points, points.shape[1]) if warm else None
        if found is not None:
            return found
        if self._with_prior:
            return target.log_prob(points)
        return target.log_likelihood(points, target.space.inside(points))
