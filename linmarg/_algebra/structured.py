"""Covariances whose structure lets them whiten in O(N)."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
import scipy.linalg
from scipy.linalg import lapack

from .._runtime.memory import require_memory
from .common import Array, identity, row_norms
from .covariance import (
    Diagonal,
    Root,
    Whitener,
    factor_dense,
    resolved_share,
)


class Scaled(Whitener):
    """scale² V, from the factor of V."""

    def __init__(self, inner: Whitener, scale: float) -> None:
        self.size = inner.size
        self._inner = inner
        self._scale = scale

    @property
    def width(self) -> int:
        return self._inner.width

    @property
    def log_det(self) -> float:
        shift = 2 * len(self.noisy_rows) * float(np.log(self._scale))
        return self._inner.log_det + shift

    @property
    def noisy_rows(self) -> Array:
        return self._inner.noisy_rows

    def whiten(self, values: Array) -> Array:
        return self._inner.whiten(values) / self._scale

    def whiten_transpose(self, white: Array) -> Array:
        return self._inner.whiten_transpose(white) / self._scale

    def exact(self, values: Array, magnitude: Array) -> tuple[Array, Array]:
        return self._inner.exact(values, magnitude)

    def exact_slopes(self) -> Array:
        return self._inner.exact_slopes()

    def color(self, normals: Array) -> Array:
        return self._inner.color(normals) * self._scale

    def std(self) -> Array:
        return self._inner.std() * self._scale


def scaled(inner: Whitener, scale: float) -> Whitener:
    if scale == 1:
        return inner
    if scale == 0 or isinstance(inner, Diagonal):
        return Diagonal(scale * inner.std() if scale else np.zeros(inner.size))
    return Scaled(inner, scale)


class Banded(Whitener):
    """A banded Cholesky factor, in LAPACK's lower storage."""

    def __init__(self, lower: Array, std: Array) -> None:
        self.size = len(std)
        self._lower = lower
        self._std = std

    @cached_property
    def log_det(self) -> float:
        return 2 * float(np.log(self._lower[0]).sum())

    def _solve(self, values: Array, trans: str) -> Array:
        if values.size == 0:
            return values
        return np.asarray(lapack.dtbtrs(self._lower, values, "L", trans)[0])

    def whiten(self, values: Array) -> Array:
        return self._solve(values, "N")

    def whiten_transpose(self, white: Array) -> Array:
        return self._solve(white, "T")

    def color(self, normals: Array) -> Array:
        values = np.zeros(normals.shape)
        for lag, band in enumerate(self._lower):
            values[lag:] += (band[:, None] * normals)[: self.size - lag]
        return values

    def std(self) -> Array:
        return self._std


def factor_banded(bands: Array) -> Whitener:
    """Factor V, where bands[k, i] = V[i + k, i]. A singular V is held dense."""
    size = bands.shape[1]
    bands = bands[:size]
    lower, failed = lapack.dpbtrf(bands, lower=True)
    if not failed and (lower[0] ** 2 > resolved_share(size) * bands[0]).all():
        return Banded(lower, np.sqrt(bands[0]))
    require_memory(size, size)
    dense = np.zeros((size, size))
    for lag, band in enumerate(bands):
        i = np.arange(size - lag)
        dense[i + lag, i] = dense[i, i + lag] = band[i]
    return factor_dense(dense)


class LowRank(Whitener):
    """diag(std²) + UUᵀ, whitened with a symmetric square root."""

    def __init__(self, std: Array, vectors: Array) -> None:
        self.size = len(std)
        self._std = std[:, None]
        self._vectors = vectors
        self._axes, lengths, _ = scipy.linalg.svd(
            vectors / self._std, full_matrices=False, lapack_driver="gesvd"
        )
        self._stretch = np.hypot(1, lengths)[:, None]

    @cached_property
    def log_det(self) -> float:
        return 2 * float(np.log(self._std).sum() + np.log(self._stretch).sum())

    def _apply(self, values: Array, stretch: Array) -> Array:
        along = self._axes.T @ values
        return np.asarray(values + self._axes @ ((stretch - 1) * along))

    def whiten(self, values: Array) -> Array:
        return self._apply(values / self._std, 1 / self._stretch)

    def whiten_transpose(self, white: Array) -> Array:
        return np.asarray(self._apply(white, 1 / self._stretch) / self._std)

    def color(self, normals: Array) -> Array:
        return np.asarray(self._apply(normals, self._stretch) * self._std)

    def std(self) -> Array:
        return np.asarray(np.hypot(self._std[:, 0], row_norms(self._vectors)))


def factor_low_rank(std: Array, vectors: Array) -> Whitener:
    """Factor diag(std²) + UUᵀ. With a zero in ``std`` it is held dense."""
    if vectors.size == 0:
        return Diagonal(std)
    if std.all():
        return LowRank(std, vectors)
    return Root(np.hstack([identity(len(std)) * std, vectors]))


class RotatedIdentity(Whitener):
    """The identity, whitened by a turn onto some orthonormal axes."""

    def __init__(self, axes: Array) -> None:
        self.size, self._axes = len(axes), axes

    @property
    def log_det(self) -> float:
        return 0.0

    def whiten(self, values: Array) -> Array:
        return np.asarray(self._axes.T @ values)


class Opaque(Whitener):
    """The kept rows of a covariance known only through a function that whitens.

    Integrating over a missing row removes its direction from the whitened space.
    """

    def __init__(self, whiten: Callable[[Array], Array], log_det: float, kept: Array):
        self.size = int(kept.sum())
        self._whiten = whiten
        self._kept = kept
        self._log_det = log_det
        self._missing = missing = len(kept) - self.size
        if missing:
            require_memory(len(kept), missing)
            units = np.zeros((len(kept), missing))
            units[~kept, np.arange(missing)] = 1
            self._reflectors, upper = scipy.linalg.qr(whiten(units), mode="raw")
            self._log_det += 2 * float(np.log(np.abs(np.diag(upper))).sum())

    @property
    def log_det(self) -> float:
        return self._log_det

    def whiten(self, values: Array) -> Array:
        if values.size == 0:
            return values
        full = np.zeros((len(self._kept), values.shape[1]))
        full[self._kept] = values
        white = self._whiten(full)
        if self._missing:
            work = 64 * white.shape[1]
            white = lapack.dormqr("L", "T", *self._reflectors, white, work)[0]
        return white[self._missing :]
