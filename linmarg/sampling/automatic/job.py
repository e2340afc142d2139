"""What every stage of one run of `sample` needs to know."""

from ..._input.seeds import stream
from ...target.densities import Target
from .budget import Budget
from .settings import Settings


class Job:
    """The sizes are for the first round. Later ones multiply them by their effort."""

    def __init__(
        self, target: Target, n: int, seed: int, budget: Budget, settings: Settings
    ) -> None:
        self.target, self.n, self.seed = target, n, seed
        self.budget, self.settings = budget, settings
        #: For the choices that are made between stages, on one thread.
        self.rng = stream(seed, 3)
        self.pool = max(n, settings.pool.evaluations(target))
        self.draws = max(
            settings.fast_sweep.evaluations(target),
            settings.slow_sweep.evaluations(target),
        )
        dimensions, slow = max(target.space.size, 1), settings.slow_particles
        if dimensions >= settings.many_dimensions:
            slow = slow._replace(ceiling=settings.fast_particles.ceiling)
        self.particles = max(
            settings.fast_particles.evaluations(target),
            slow.evaluations(target),
            settings.particles_per_dimension
            * (min(dimensions, settings.many_dimensions) + 1),
        )
        #: The effective size at which importance sampling stops.
        self.wanted = max(
            settings.surplus_of_samples * n, settings.surplus_of_pool * self.pool
        )
