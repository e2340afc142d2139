"""What every stage of one run of `sample` needs to know."""

import math

import attrs
import numpy as np

from ..._algebra.common import Array
from ..._input.seeds import stream
from ...target.densities import Target
from .budget import Budget
from .settings import Settings
from .terms import Terms


class Job:
    """The sizes are for the first round. Later ones multiply them by their effort."""

    def __init__(
        self,
        target: Target,
        n: int,
        seed: int,
        budget: Budget,
        settings: Settings,
        *,
        is_direct: bool = False,
    ) -> None:
        self.terms = Terms.of(target)
        if is_direct:
            settings = settings.for_direct_round()
            target = attrs.evolve(target, least_cost=settings.least_direct_cost)
        elif self.terms:
            settings = settings.for_like_terms()
        #: The target without a deadline, for the final draws, and with one.
        self.untimed, self.n, self.seed = target, n, seed
        self.target = target.until(budget.clock, settings.last_deadline)
        if self.terms and not is_direct:
            self.target = attrs.evolve(self.target, tolerance=math.inf)
        self.budget, self.settings = budget, settings
        #: For the choices that are made between stages, on one thread.
        self.rng = stream(seed, 3)
        #: For each coordinate, how many prior draws the scans of like terms have made.
        self.scanned = np.zeros(target.space.size)
        self.pool = max(n, settings.pool.evaluations(target))
        self.draws = max(
            settings.fast_sweep.evaluations(target),
            settings.slow_sweep.evaluations(target),
        )
        dimensions = max(target.space.size, 1)
        self.particles = max(
            settings.fast_particles.evaluations(target),
            settings.slow_particles.evaluations(target),
            settings.particles_per_dimension * (dimensions + 1),
        )
        self.quick_particles = min(
            2 * self.particles,
            settings.quick_particles_per_dimension * (dimensions + 1),
        )
        #: The effective size at which importance sampling stops.
        self.wanted = max(
            settings.surplus_of_samples * n, settings.surplus_of_pool * self.pool
        )

    def coarseness(self, coordinates: Array) -> float:
        """The mean error in ln likelihood from `target`'s tolerance, at some points.

        With bounds or other priors, like terms start with the integral's fewest points,
        which take a sixth of the time and are usually enough.
        """
        if self.target.tolerance is None or self.target.bounds is None:
            return 0.0
        some = self.rng.permutation(coordinates, axis=1)[
            :, : self.settings.coarse_checks
        ]
        used = attrs.evolve(self.untimed, tolerance=self.target.tolerance)
        coarse, fine = (t.at_coordinates(some)[0] for t in (used, self.untimed))
        return float(
            np.abs(coarse[coarse != fine] - fine[coarse != fine]).sum()
            / max(len(fine), 1)
        )

    def refine_if_needed(self, coordinates: Array) -> None:
        if self.coarseness(coordinates) > self.settings.most_coarseness:
            self.target = attrs.evolve(self.target, tolerance=None)

    def time_for(self, count: int) -> int:
        """As many of that many final samples as there is time to complete."""
        clock, (multiple, more) = self.budget.clock, self.settings.overtime
        if clock.seconds is None or clock.seconds_each == 0:
            return count
        # A final sample takes a draw of the coefficients, and an exact likelihood. Each
        # of those takes about ten times the points of a noisy integral.
        evaluations = 30 if self.target.is_noisy else 3
        affordable = (multiple * clock.seconds + more - clock.elapsed) / (
            evaluations * clock.seconds_each
        )
        clock.has_interfered |= affordable < count
        return min(count, max(int(affordable), 4))
