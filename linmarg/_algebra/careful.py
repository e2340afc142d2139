"""The careful path: the posterior (a, A) and ln N(y | b, B) from one QR.

The QR is repeated in extended precision when its own error estimate asks for that.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from .._runtime.memory import require_memory
from .common import LOG_2PI, Array, identity
from .compression import WideCovariance, compress
from .covariance import Covariance, Root
from .factorization import LARGEST_LOSS, Factorization, needs_more_precision
from .problem import Data, Prior
from .system import System, undetermined


class UndeterminedError(ValueError):
    """The data leave a flat direction free. ``args[0]`` indexes its coefficients."""


class _Posterior(Covariance):
    """A = (TR⁻¹)(TR⁻¹)ᵀ, where T maps the system's variables to coefficients."""

    def __init__(self, system: System, factors: Factorization) -> None:
        self.size = system.size
        self._back: Callable[..., Array] = factors.back_substitute
        # Keep the map, and not the rows of data.
        system.rows = []
        self._system = system

    @property
    def width(self) -> int:
        return int(self._system.active.sum())

    @property
    def singular(self) -> bool:
        return self.width < self.size

    def color(self, normals: Array) -> Array:
        return self._system.coefficients(self._back(normals), offsets=False)

    def matrix(self) -> Array:
        return self._explicit.matrix()

    @cached_property
    def _explicit(self) -> Root:
        require_memory(self.size, self.width)
        return Root(self.color(identity(self.width)), independent_columns=True)


class Solution:
    """The refactored product. Exact data that contradict each other give -inf."""

    log_evidence: float
    consistent: bool
    mean: Array
    covariance: Covariance

    def __init__(self, data: list[Data], prior: Prior) -> None:
        compression = compress(data, prior)
        if compression is None:
            self._solve(data, prior)
            return
        try:
            self._solve(compression.data, compression.prior)
        except UndeterminedError as error:
            raise UndeterminedError(compression.kept[error.args[0]]) from None
        self.mean = compression.mean + compression.expand(self.mean[:, None])[:, 0]
        self.covariance = WideCovariance(compression, self.covariance)

    def _solve(self, data: list[Data], prior: Prior) -> None:
        system = System(data, prior)
        factors = Factorization(*system.least_squares)
        loss, error = factors.error()
        # A substitution can hide a dependence among columns from the QR.
        if prior.flat.any() and (
            system.constrained or prior.blocks or not loss < LARGEST_LOSS
        ):
            require_determined(data, prior)
        if not loss < LARGEST_LOSS or needs_more_precision(
            error, _integral(system, factors)
        ):
            system = System(data, prior, residues=True)
            factors = Factorization(*system.least_squares, extended=True)
        self.consistent = system.consistent
        self.log_evidence = _integral(system, factors) if system.consistent else -np.inf
        self.mean = system.coefficients(factors.back_substitute(), offsets=True)[:, 0]
        if np.isnan(self.log_evidence) or not np.isfinite(self.mean).all():
            raise ValueError(
                "the data, the columns or the prior overflow double precision when "
                "divided by the noise. Use units that bring them nearer to one."
            )
        self.covariance = _Posterior(system, factors)


def require_determined(data: list[Data], prior: Prior) -> None:
    free = undetermined(data, prior)
    if len(free):
        raise UndeterminedError(free)


def log_normalization(system: System, factors: Factorization) -> float:
    """ln Z, but for the -χ²/2 of the best fit."""
    with np.errstate(all="ignore"):
        volume = 0.5 * LOG_2PI - np.log(factors.pivots)
    return system.log_constant + float(volume.sum())


def _integral(system: System, factors: Factorization) -> float:
    residual = factors.residual
    return log_normalization(system, factors) - 0.5 * residual * residual
