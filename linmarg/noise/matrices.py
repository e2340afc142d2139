"""Noise given as a matrix: diagonal, dense, banded, or diagonal plus low rank."""

from __future__ import annotations

from typing import Any

import attrs
import numpy as np
from numpy.typing import ArrayLike

from .._algebra import structured
from .._algebra.common import Array, Numbers
from .._algebra.covariance import Diagonal, Whitener, factor_dense
from .._input.arrays import (
    as_array,
    as_symmetric,
    read_masked,
    read_only,
    require,
)
from .._input.functions import Values
from .._input.messages import brief
from .._input.tables import X
from .base import BuiltInNoise


def as_sigma(value: ArrayLike) -> Array:
    sigma, masked = read_masked(value, "sigma")
    sigma[masked] = np.inf
    if sigma.ndim > 1:
        raise ValueError(f"sigma must be one number or 1-D, not shape {sigma.shape}")
    require(sigma >= 0, sigma, "sigma", "must be zero, positive or inf")
    return read_only(sigma)


def total_std(sigma: Array, kept: Array, scale: Numbers, jitter: Numbers) -> Array:
    std = scale * np.broadcast_to(sigma, kept.shape)[kept]
    return np.asarray(np.hypot(std, jitter) if np.any(jitter) else std)


@attrs.frozen(eq=False)
class DiagonalNoise(BuiltInNoise):
    """Independent errors ``sigma``: 0 is an exact point, and inf a missing one."""

    sigma: Array = attrs.field(converter=as_sigma, repr=brief)

    def _missing(self) -> Array:
        return np.asarray(np.isinf(self.sigma))

    def _factor(
        self, x: X, kept: Array, scale: Numbers, jitter: Numbers, values: Values
    ) -> Whitener:
        return Diagonal(total_std(self.sigma, kept, scale, jitter))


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
class DenseNoise(BuiltInNoise):
    """A full covariance matrix. An infinite variance marks a missing point."""

    cov: Array = attrs.field(converter=_as_dense, repr=brief)

    def _missing(self) -> Array:
        return np.asarray(np.isinf(np.diag(self.cov)))

    def _factor(
        self, x: X, kept: Array, scale: Numbers, jitter: Numbers, values: Values
    ) -> Whitener:
        cov = np.outer(scale, scale) * self.cov[np.ix_(kept, kept)]
        cov[np.diag_indices_from(cov)] += jitter**2
        return factor_dense(cov, bool(np.all(jitter)))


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
class BandedNoise(BuiltInNoise):
    """Correlations between nearby rows, in O(N).

    ``bands[0]`` has the N variances, and ``bands[k]`` the N - k covariances
    ``C[i, i + k]``, or one number for all of them.
    """

    bands: Array = attrs.field(converter=_as_bands, repr=brief)

    def _missing(self) -> Array:
        return np.asarray(np.isinf(self.bands[0]))

    def _factor(
        self, x: X, kept: Array, scale: Numbers, jitter: Numbers, values: Values
    ) -> Whitener:
        rows = np.flatnonzero(kept)
        scales = np.broadcast_to(scale, rows.shape)
        bands = np.zeros((min(len(self.bands), len(rows)), len(rows)))
        for lag, band in enumerate(bands):
            first = rows[: len(rows) - lag]
            apart = rows[lag:] - first
            near = np.flatnonzero(apart < len(self.bands))
            both = scales[near] * scales[near + lag]
            band[near] = both * self.bands[apart[near], first[near]]
        bands[0] += jitter**2
        return structured.factor_banded(bands)


def _as_vectors(value: ArrayLike) -> Array:
    vectors = as_array(value, "vectors")
    if vectors.ndim not in (1, 2):
        raise ValueError(f"vectors must have shape (N, R), not {vectors.shape}")
    return read_only(vectors if vectors.ndim == 2 else vectors[:, None])


@attrs.frozen(eq=False)
class LowRankNoise(BuiltInNoise):
    """C = diag(sigma²) + vectors @ vectors.T, for ``vectors`` of shape (N, R)."""

    sigma: Array = attrs.field(converter=as_sigma, repr=brief)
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
        self, x: X, kept: Array, scale: Numbers, jitter: Numbers, values: Values
    ) -> Whitener:
        std = total_std(self.sigma, kept, scale, jitter)
        return structured.factor_low_rank(
            std, np.reshape(scale, (-1, 1)) * self.vectors[kept]
        )
