"""What the polish minimizes, and what a fit knows of itself at one point."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from types import MappingProxyType
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dgesdd

from ..._algebra.common import EPS, Array

#: The residuals' scatter counts as at least this share of the data, for an exact fit.
LEAST_SCATTER = 1e-12
#: A direction is determined if its slope is this many times its own error.
_SIGNIFICANCE = 100.0
#: A slope's error counts as at most this. A larger one is the mark of a kink.
_LARGEST_ERROR = 1e-8
#: A parameter takes part in a direction if it has this share of it.
_INVOLVED = 1e-5


class Curvature:
    """The cost near a point, as its gradient and the principal axes of JᵀJ."""

    def __init__(
        self,
        gradient: Array,
        jacobian: Array,
        scale: Array,
        errors: Array,
        noise: float,
    ) -> None:
        """``errors`` are those of J's columns, as shares of their ``scale``."""
        self.gradient, self.scale = gradient, scale
        #: The scatter of the residuals. One error is this times an axis.
        self.noise = noise
        size = len(scale)
        sizes, directions = np.zeros(0), np.zeros((0, 0))
        if size:
            scaled = jacobian / scale
            if len(scaled) < size:
                scaled = np.vstack([scaled, np.zeros((size, size))])
            _, sizes, directions, _ = dgesdd(scaled, full_matrices=False)
        # The decomposition rounds too, even a column that is exactly zero.
        floor = np.abs(directions) @ np.minimum(errors + EPS, _LARGEST_ERROR)
        is_seen = sizes > _SIGNIFICANCE * floor
        #: As columns, a root of (JᵀJ)⁻¹, and the directions that J does not see.
        self.axes = directions[is_seen].T / sizes[is_seen] / scale[:, None]
        self.flat = directions[~is_seen].T / scale[:, None]
        #: The relative error that rounding may cause in the covariance.
        self.doubt = float((floor[is_seen] / sizes[is_seen]).max(initial=0.0))


def involved_in(directions: Array, scale: Array) -> Array:
    """Which rows take part in any of the columns."""
    if directions.size == 0:
        return np.zeros(len(scale), bool)
    shares = np.abs(directions * scale[:, None])
    return np.asarray((shares > _INVOLVED * shares.max(axis=0, initial=0)).any(axis=1))


class Optimum(NamedTuple):
    point: Array
    cost: float
    converged: bool


class Estimate(NamedTuple):
    """A fit's free parameters with their errors. Each array has a row for each."""

    names: tuple[str, ...]
    values: Array
    #: A root of the covariance, in the directions that are determined.
    root: Array
    is_undetermined: Array
    low: Array
    high: Array
    #: The slope of minus the ln density, which shows a pull against a bound.
    gradient: Array
    fixed: dict[str, float]
    chi2: float
    dof: int
    problems: list[str]
    #: What the checks of the residuals found, by the names in ``best.flags``.
    flags: Mapping[str, bool] = MappingProxyType({})


class Problem(ABC):
    """A cost over a box. Where it is not defined, it raises one of `UNDEFINED`."""

    low: Array
    high: Array
    #: Says which columns of points are allowed, if the box alone does not.
    constraint: Callable[[Array], Array] | None = None

    @abstractmethod
    def cost(self, point: Array) -> float:
        """Minus the logarithm of what is maximized, but for a constant."""

    @abstractmethod
    def residuals(self, point: Array) -> Array:
        """Those of the data, whitened."""

    @abstractmethod
    def curvature(self, point: Array) -> Curvature: ...

    @abstractmethod
    def descend(self, start: Array, cost: Callable[[Array], float]) -> None:
        """Run one of scipy's optimizers. ``cost`` keeps the best point that it sees."""

    @abstractmethod
    def estimate(self, point: Array) -> Estimate: ...


class Jacobian(NamedTuple):
    """Against each free parameter, as the coefficients follow it."""

    residuals: Array
    coefficients: Array
    #: That of the cost, without the parameters' own priors.
    gradient: Array
    #: The norms of the residuals' slopes before any coefficient follows.
    scale: Array
    errors: Array


class Projected(Problem):
    """A problem whose linear parameters are solved for at each point."""

    #: Which parameters act only through the model's curve.
    is_direct: Array
    #: Whether the cost is just half the sum of the squared residuals.
    is_least_squares: bool

    @abstractmethod
    def all_residuals(self, point: Array) -> Array:
        """Those of the data, and then those of the coefficients' prior."""

    @abstractmethod
    def jacobian(self, point: Array) -> Jacobian: ...

    @abstractmethod
    def gradient(self, point: Array) -> Array: ...

    @abstractmethod
    def rough_curvature(self, point: Array) -> Curvature:
        """That of Gauss and Newton."""


#: What a model raises at values that it cannot take.
UNDEFINED = ValueError, ArithmeticError
