"""Models of the noise covariance C: a protocol, and the built-in forms."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import attrs
import numpy as np
from numpy.typing import ArrayLike

from .._algebra import structured
from .._algebra.common import Array
from .._algebra.covariance import Diagonal, Whitener, factor_dense
from .._input.arrays import (
    as_array,
    as_number,
    as_symmetric,
    read_masked,
    read_only,
    require,
)
from .._input.functions import Function, Values, signature_parameters
from .._input.messages import brief, describe
from .._input.tables import X, length, numbers, pick, read_x, take


class Noise(ABC):
    """The covariance C of a data set, known by how to whiten and a log-determinant.

    Nonlinear parameters are read from the signature of `whiten`, and both methods get
    them, one sample at a time. Both always see every row: linmarg integrates over the
    missing ones itself. C must not be singular.

    Examples
    --------
    >>> class RandomWalk(Noise):
    ...     def whiten(self, x, values, step):
    ...         return np.diff(values, axis=0, prepend=0) / step
    ...
    ...     def log_determinant(self, x, step):
    ...         return 2 * len(x) * np.log(step)
    >>> RandomWalk().parameters
    ('step',)
    """

    @property
    def parameters(self) -> tuple[str, ...]:
        """The names of its nonlinear parameters."""
        return signature_parameters(self.whiten, 2)

    @abstractmethod
    def whiten(self, x: Any, values: Array, *args: Any, **parameters: Any) -> Array:
        """W @ values, for ``values`` of shape (N, m) and any W with WᵀW = C⁻¹."""

    @abstractmethod
    def log_determinant(self, x: Any, *args: Any, **parameters: Any) -> float:
        """ln det C."""

    def __repr__(self) -> str:
        return f"{type(self).__name__}()"


def factor_noise(
    noise: Noise, x: X, kept: Array, scale: float, jitter: float, values: Values
) -> Whitener:
    """The factor of scale² C + jitter² I on the kept rows."""
    own = {name: values[name] for name in noise.parameters}
    if not kept.any():
        return Diagonal(np.zeros(0))
    if is_built_in(noise):
        assert isinstance(noise, _BuiltIn)
        return noise._factor(x, kept, scale, jitter, own)
    name = type(noise).__name__

    def whiten(columns: Array) -> Array:
        what = f"{name}.whiten's result{describe(own)}"
        white = as_array(noise.whiten(x, columns, **own), what)
        if white.shape != columns.shape:
            raise ValueError(f"{what} has shape {white.shape}, not {columns.shape}")
        return white

    what = f"{name}.log_determinant's result{describe(own)}"
    log_det = as_number(noise.log_determinant(x, **own), what)
    return structured.scaled(structured.Opaque(whiten, log_det, kept), scale)


def is_built_in(noise: Noise) -> bool:
    """A user's subclass of a built-in form is taken at its public methods' word."""
    return all(
        getattr(type(noise), name) is getattr(_BuiltIn, name)
        for name in ("whiten", "log_determinant")
    )


class _BuiltIn(Noise):
    """A form that can also drop rows, take a jitter and be singular."""

    @property
    def parameters(self) -> tuple[str, ...]:
        """The names of its nonlinear parameters."""
        return ()

    @abstractmethod
    def _missing(self) -> Array:
        """Which rows have no finite variance: a scalar if it fits any length."""

    @abstractmethod
    def _factor(
        self, x: X, kept: Array, scale: float, jitter: float, values: Values
    ) -> Whitener: ...

    def _whole(self, x: Any, values: Values) -> Whitener:
        x = read_x(x)[0]
        factor = self._factor(x, np.ones(length(x), bool), 1.0, 0.0, values)
        if factor.singular:
            raise ValueError("a singular covariance cannot be whitened")
        return factor

    def whiten(self, x: Any, values: ArrayLike, *args: Any, **parameters: Any) -> Array:
        array = as_array(values, "values")
        white = self._whole(x, parameters).whiten(array.reshape(len(array), -1))
        return white.reshape(array.shape)

    def log_determinant(self, x: Any, *args: Any, **parameters: Any) -> float:
        return self._whole(x, parameters).log_det


def _as_sigma(value: ArrayLike) -> Array:
    sigma, masked = read_masked(value, "sigma")
    sigma[masked] = np.inf
    if sigma.ndim > 1:
        raise ValueError(f"sigma must be one number or 1-D, not shape {sigma.shape}")
    require(sigma >= 0, sigma, "sigma", "must be zero, positive or inf")
    return read_only(sigma)


def _std(sigma: Array, kept: Array, scale: float, jitter: float) -> Array:
    std = scale * np.broadcast_to(sigma, kept.shape)[kept]
    return np.asarray(np.hypot(std, jitter) if jitter else std)


@attrs.frozen(eq=False)
class DiagonalNoise(_BuiltIn):
    """Independent errors ``sigma``: 0 is an exact point, and inf a missing one."""

    sigma: Array = attrs.field(converter=_as_sigma, repr=brief)

    def _missing(self) -> Array:
        return np.asarray(np.isinf(self.sigma))

    def _factor(
        self, x: X, kept: Array, scale: float, jitter: float, values: Values
    ) -> Whitener:
        return Diagonal(_std(self.sigma, kept, scale, jitter))


def _as_dense(value: ArrayLike) -> Array:
    cov = read_masked(value, "cov")[0]
    if cov.ndim != 2 or cov.shape[0] != cov.shape[1]:
        raise ValueError(f"cov must be a square matrix, not shape {cov.shape}")
    missing = np.isposinf(np.diag(cov))
    cov[missing] = cov[:, missing] = 0
    cov = as_symmetric(cov, "cov")
    cov[missing, missing] = np.inf
    return read_only(cov)


@attrs.frozen(eq=False)
class DenseNoise(_BuiltIn):
    """A full covariance matrix. An infinite variance marks a missing point."""

    cov: Array = attrs.field(converter=_as_dense, repr=brief)

    def _missing(self) -> Array:
        return np.asarray(np.isinf(np.diag(self.cov)))

    def _factor(
        self, x: X, kept: Array, scale: float, jitter: float, values: Values
    ) -> Whitener:
        cov = scale**2 * self.cov[np.ix_(kept, kept)]
        cov[np.diag_indices_from(cov)] += jitter**2
        return factor_dense(cov)


def _as_bands(value: Any) -> Array:
    if not len(value) or np.ndim(value[0]) != 1:
        raise ValueError("bands must be a list of arrays, the main diagonal first")
    size = len(value[0])
    bands = np.zeros((min(len(value), size), size))
    for lag, row in enumerate(bands):
        band = read_masked(value[lag], f"bands[{lag}]")[0]
        if band.shape not in ((), (size - lag,)):
            raise ValueError(
                f"bands[{lag}] must be one number or have length {size - lag}, but has "
                f"shape {band.shape}"
            )
        good = np.isfinite(band) if lag else band >= 0
        require(good, band, f"bands[{lag}]", "must hold valid covariances")
        row[: size - lag] = band
    return read_only(bands)


@attrs.frozen(eq=False)
class BandedNoise(_BuiltIn):
    """Correlations between nearby rows, in O(N).

    ``bands[0]`` has the N variances, and ``bands[k]`` the N - k covariances
    ``C[i, i + k]``, or one number for all of them.
    """

    bands: Array = attrs.field(converter=_as_bands, repr=brief)

    def _missing(self) -> Array:
        return np.asarray(np.isinf(self.bands[0]))

    def _factor(
        self, x: X, kept: Array, scale: float, jitter: float, values: Values
    ) -> Whitener:
        rows = np.flatnonzero(kept)
        bands = np.zeros((min(len(self.bands), len(rows)), len(rows)))
        for lag, band in enumerate(bands):
            first = rows[: len(rows) - lag]
            apart = rows[lag:] - first
            near = np.flatnonzero(apart < len(self.bands))
            band[near] = scale**2 * self.bands[apart[near], first[near]]
        bands[0] += jitter**2
        return structured.factor_banded(bands)


def _as_vectors(value: ArrayLike) -> Array:
    vectors = as_array(value, "vectors")
    if vectors.ndim not in (1, 2):
        raise ValueError(f"vectors must have shape (N, R), not {vectors.shape}")
    return read_only(vectors if vectors.ndim == 2 else vectors[:, None])


@attrs.frozen(eq=False)
class LowRankNoise(_BuiltIn):
    """C = diag(sigma²) + vectors @ vectors.T, for ``vectors`` of shape (N, R)."""

    sigma: Array = attrs.field(converter=_as_sigma, repr=brief)
    vectors: Array = attrs.field(converter=_as_vectors, repr=brief)

    def __attrs_post_init__(self) -> None:
        if self.sigma.shape not in ((), self.vectors.shape[:1]):
            raise ValueError(
                f"sigma has length {len(self.sigma)}, but vectors has "
                f"{len(self.vectors)} rows"
            )

    def _missing(self) -> Array:
        return np.broadcast_to(np.isinf(self.sigma), len(self.vectors))

    def _factor(
        self, x: X, kept: Array, scale: float, jitter: float, values: Values
    ) -> Whitener:
        std = _std(self.sigma, kept, scale, jitter)
        return structured.factor_low_rank(std, scale * self.vectors[kept])


def _as_kernel(kernel: Callable[..., Any] | Any) -> Any:
    if isinstance(kernel, Function) or hasattr(kernel, "get_celerite_matrices"):
        return kernel
    if not callable(kernel):
        raise TypeError(
            "kernel must be a celerite2 term, or a function that returns one"
        )
    return Function(kernel, "the kernel function")


@attrs.frozen(eq=False)
class CeleriteNoise(_BuiltIn):
    """A Gaussian process in x plus independent errors, in O(N). Needs celerite2.

    Parameters
    ----------
    kernel : celerite2.terms.Term or function
        A term, or a function that returns one, whose arguments are nonlinear
        parameters: ``lambda amp, rho: terms.Matern32Term(sigma=amp, rho=rho)``.
    sigma : array_like
        The independent errors.
    column : str, optional
        The column of times, where x is a table. They need not be sorted.
    """

    kernel: Any = attrs.field(converter=_as_kernel)
    sigma: Array = attrs.field(default=0.0, converter=_as_sigma, repr=brief)
    column: str | None = attrs.field(default=None, kw_only=True)

    @property
    def parameters(self) -> tuple[str, ...]:
        """The names of its nonlinear parameters."""
        return self.kernel.parameters if isinstance(self.kernel, Function) else ()

    def _missing(self) -> Array:
        return np.asarray(np.isinf(self.sigma))

    def _factor(
        self, x: X, kept: Array, scale: float, jitter: float, values: Values
    ) -> Whitener:
        x = take(x, kept)
        if isinstance(x, dict) and self.column is None:
            raise TypeError("x is a table: name its times with CeleriteNoise(column=)")
        times = numbers(
            x if self.column is None else pick(x, self.column), "the kernel"
        )
        term = (
            self.kernel.raw(values)
            if isinstance(self.kernel, Function)
            else self.kernel
        )
        std = _std(self.sigma, kept, scale, jitter)
        return structured.factor_semiseparable(term, times, std**2, scale)
