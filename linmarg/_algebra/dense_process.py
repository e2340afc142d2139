"""Gaussian processes with any stationary kernel, by dense algebra."""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple, TypeAlias

import numpy as np

from .._runtime.memory import require_memory
from .common import Array
from .covariance import Covariance, factor_dense

#: The covariance at each lag of a 1-D array.
OfLags: TypeAlias = Callable[[Array], Array]
#: Working out a kernel takes about this many arrays of its size.
_COPIES = 4


def _between(kernel: OfLags, first: Array, second: Array) -> Array:
    require_memory(len(first), _COPIES * len(second))
    lags = np.abs(first[:, None] - second)
    return kernel(lags.ravel()).reshape(lags.shape)


class DenselyObserved(NamedTuple):
    """Rows that are each ``scale`` times a process, plus independent errors."""

    kernel: OfLags
    times: Array
    scale: Array
    #: The variance of the independent errors.
    noise: Array

    def dense(self) -> Array:
        matrix = _between(self.kernel, self.times, self.times)
        return np.asarray(
            matrix * np.outer(self.scale, self.scale) + np.diag(self.noise)
        )


class DenselyConditioned(Covariance):
    """``scale`` times a term of the process at new times, given the rows."""

    def __init__(
        self, observed: DenselyObserved, term: OfLags, times: Array, scale: Array
    ) -> None:
        self.size = len(times)
        self._term, self._times, self._scale = term, times, scale
        self._rows = factor_dense(observed.dense(), bool(observed.noise.all()))
        cross = _between(term, observed.times, times) * np.outer(observed.scale, scale)
        self._white = self._rows.whiten(cross)

    def mean(self, values: Array) -> Array:
        """For each column of values at the rows."""
        return np.asarray(self._white.T @ self._rows.whiten(values))

    def std(self) -> Array:
        before = self._scale**2 * self._term(np.zeros(1))
        return np.asarray(np.sqrt(np.maximum(before - (self._white**2).sum(axis=0), 0)))

    @cached_property
    def _root(self) -> Array:
        """A smooth kernel is singular, and rounding leaves eigenvalues below zero."""
        before = _between(self._term, self._times, self._times)
        before = before * np.outer(self._scale, self._scale)
        variances, axes = np.linalg.eigh(before - self._white.T @ self._white)
        return np.asarray(axes * np.sqrt(np.maximum(variances, 0)))

    def color(self, normals: Array) -> Array:
        return np.asarray(self._root @ normals)
