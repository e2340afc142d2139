"""What the polish minimizes, and what a fit knows of itself at one point."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from types import MappingProxyType
from typing import NamedTuple

import numpy as np

from ..._algebra.common import Array
from .curvature import INVOLVED, PrincipalAxes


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
        found = PrincipalAxes.of((jacobian / scale).T[None], errors[None])
        directions, is_seen = found.directions[0], found.lengths[0] > 0
        #: As columns, a root of (JᵀJ)⁻¹, and the directions that J does not see.
        self.axes = found.root()[0][:, is_seen] / scale[:, None]
        self.flat = directions[~is_seen].T / scale[:, None]


def involved_in(directions: Array, scale: Array) -> Array:
    """Which rows take part in any of the columns."""
    if directions.size == 0:
        return np.zeros(len(scale), bool)
    shares = np.abs(directions * scale[:, None])
    return np.asarray((shares > INVOLVED * shares.max(axis=0, initial=0)).any(axis=1))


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
