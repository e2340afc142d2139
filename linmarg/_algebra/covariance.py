"""What a covariance held as a factor can do, and its diagonal and dense forms.

Vectors are the columns of 2-D arrays throughout.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np
import scipy.linalg

from .._runtime.errors import InputWarning, warn
from .._runtime.memory import require_memory
from .common import (
    EPS,
    LOG_2PI,
    Array,
    identity,
    log_volume,
    nonzero,
    row_norms,
    solve_triangle,
)


class Covariance(ABC):
    """V = LLᵀ, for an L of shape (size, width) that need never be formed."""

    size: int

    @property
    def width(self) -> int:
        return self.size

    @abstractmethod
    def color(self, normals: Array) -> Array:
        """L @ normals."""

    def matrix(self) -> Array:
        """L itself."""
        require_memory(self.size, self.width)
        return self.color(identity(self.width))

    def root(self) -> Array:
        """A square root of V whose columns are independent."""
        return self._explicit.root()

    def std(self) -> Array:
        return row_norms(self.matrix())

    def dense(self) -> Array:
        require_memory(self.size, self.size)
        matrix = self.matrix()
        return np.asarray(matrix @ matrix.T)

    def transform(self, operator: Array) -> Covariance:
        """The covariance of ``operator @ v``."""
        return Root(operator @ self.matrix())

    def take(self, index: Array) -> Covariance:
        """The covariance of some entries."""
        return Root(self.matrix()[index], independent_rows=not self.singular)

    @property
    def singular(self) -> bool:
        return self._explicit.singular

    def log_density(self, points: Array, mean: Array) -> Array:
        """ln N(points | mean, V). A singular V has a density on its subspace."""
        return self._explicit.log_density(points, mean)

    def solve(self, values: Array) -> Array:
        """V⁻¹ @ values, for a V that is not singular."""
        return self._explicit.solve(values)

    @cached_property
    def _explicit(self) -> Root:
        return Root(self.matrix())


class Whitener(Covariance):
    """A covariance that splits a vector into white noise and parts with no noise.

    The split has Jacobian exp(-log_det / 2).
    """

    @property
    @abstractmethod
    def log_det(self) -> float: ...

    @abstractmethod
    def whiten(self, values: Array) -> Array:
        """W @ values, with one row for each of `noisy_rows`."""

    def whiten_transpose(self, white: Array) -> Array:
        return np.asarray(self._whitening.T @ white)

    def color(self, normals: Array) -> Array:
        return np.asarray(np.linalg.solve(self._whitening, normals))

    @property
    def noisy_rows(self) -> Array:
        return np.arange(self.size)

    def exact(self, values: Array, magnitude: Array) -> tuple[Array, Array]:
        """The combinations of rows that have no noise, and their rounding error.

        ``magnitude`` is the size of the numbers from which ``values`` came.
        """
        return values[:0], values[:0]

    def exact_slopes(self) -> Array:
        """How the exact rows follow from the noisy ones. No columns if they don't."""
        return np.zeros((self.size - len(self.noisy_rows), 0))

    @property
    def singular(self) -> bool:
        return len(self.noisy_rows) < self.size

    def log_density(self, points: Array, mean: Array) -> Array:
        residual = points - mean[:, None]
        white = self.whiten(residual)
        squares = np.einsum("ij,ij->j", white, white)
        density: Array = -0.5 * (squares + self.log_det + len(white) * LOG_2PI)
        if not self.singular:
            return density
        off, error = self.exact(residual, np.abs(points) + np.abs(mean)[:, None])
        density -= log_volume(self.exact_slopes())
        return np.where((np.abs(off) <= error).all(axis=0), density, -np.inf)

    def solve(self, values: Array) -> Array:
        return self.whiten_transpose(self.whiten(values))

    def precision_diagonal(self) -> Array:
        """diag(WᵀW), from a few unit vectors at a time."""
        step = max(1, 2**21 // max(self.size, 1))
        parts = [
            row_norms(self.whiten(np.eye(self.size, min(step, self.size - i), -i)).T)
            for i in range(0, self.size, step)
        ]
        return np.asarray(np.concatenate([np.zeros(0), *parts]) ** 2)

    @cached_property
    def _whitening(self) -> Array:
        return self.whiten(identity(self.size))


class Diagonal(Whitener):
    """Independent entries. A standard deviation of zero makes an entry exact."""

    def __init__(self, std: Array) -> None:
        self.size = len(std)
        self._std = std
        self._noisy = slice(None) if std.all() else std > 0

    @cached_property
    def log_det(self) -> float:
        return 2 * float(np.log(self._std[self._noisy]).sum())

    @property
    def noisy_rows(self) -> Array:
        return np.arange(self.size)[self._noisy]

    @property
    def singular(self) -> bool:
        return not isinstance(self._noisy, slice)

    def whiten(self, values: Array) -> Array:
        return np.asarray(values[self._noisy] / self._std[self._noisy, None])

    def whiten_transpose(self, white: Array) -> Array:
        values = np.zeros((self.size, white.shape[1]))
        values[self._noisy] = white / self._std[self._noisy, None]
        return values

    def exact(self, values: Array, magnitude: Array) -> tuple[Array, Array]:
        return values[self._std == 0], 8 * EPS * magnitude[self._std == 0]

    def color(self, normals: Array) -> Array:
        return np.asarray(self._std[:, None] * normals)

    def std(self) -> Array:
        return self._std

    def root(self) -> Array:
        return self.matrix()[:, self._noisy]

    def take(self, index: Array) -> Diagonal:
        return Diagonal(self._std[index])

    def precision_diagonal(self) -> Array:
        return np.where(self._std > 0, nonzero(self._std) ** -2.0, 0.0)


class Root(Whitener):
    """V = LLᵀ for an explicit L of any shape and rank.

    The flags pass on what the caller knows about the rank, so that a matrix that is
    merely ill-conditioned is never taken for a singular one. ``tolerance`` is the
    relative error of the covariance from which L came, if it came from one.
    """

    def __init__(
        self,
        matrix: Array,
        *,
        independent_rows: bool = False,
        independent_columns: bool = False,
        tolerance: float = 0.0,
    ) -> None:
        self.size = len(matrix)
        self._matrix = matrix
        self._independent_rows = independent_rows
        self._independent_columns = independent_columns
        self._tolerance = tolerance

    @property
    def width(self) -> int:
        return int(self._matrix.shape[1])

    def matrix(self) -> Array:
        return self._matrix

    def color(self, normals: Array) -> Array:
        return np.asarray(self._matrix @ normals)

    def root(self) -> Array:
        return self._root

    @cached_property
    def _scale(self) -> Array:
        return nonzero(row_norms(self._matrix))[:, None]

    @cached_property
    def _root(self) -> Array:
        if self._independent_columns or self._matrix.size == 0:
            return self._matrix[:, : self.size]
        if self._independent_rows and self.size == self.width:
            return self._matrix
        unit = self._matrix / self._scale
        # Householder QR keeps small columns of L accurate if they come last.
        unit = unit[:, np.argsort(-np.abs(unit).max(axis=0), kind="stable")]
        upper, order = scipy.linalg.qr(unit.T, mode="r", pivoting=True)
        floor = 0.0 if self._independent_rows else 16 * EPS * np.sqrt(self.width)
        rank = int((np.abs(np.diag(upper)) > floor).sum())
        return np.asarray(upper[:rank, np.argsort(order)].T * self._scale)

    @cached_property
    def _lu(self) -> tuple[Array, Array, Array]:
        """Row order, trapezoid and triangle: root[order] = trapezoid @ triangle.

        The triangle has no rows where the root needs none.
        """
        root = self._root
        rank = root.shape[1]
        if not np.triu(root[:rank], 1).any() and np.diag(root).all():
            return np.arange(self.size), root, root[:0]
        place, lower, upper = scipy.linalg.lu(root / self._scale, p_indices=True)
        order = np.argsort(place)
        return order, lower * self._scale[order], upper

    @property
    def noisy_rows(self) -> Array:
        return self._lu[0][: self._root.shape[1]]

    @cached_property
    def log_det(self) -> float:
        diagonals = np.concatenate([np.diag(part) for part in self._lu[1:]])
        return 2 * float(np.log(np.abs(diagonals)).sum())

    def whiten(self, values: Array) -> Array:
        _, lower, upper = self._lu
        rows = self.noisy_rows
        white = solve_triangle(lower[: len(rows)], values[rows], lower=True)
        return solve_triangle(upper, white) if len(upper) else white

    def whiten_transpose(self, white: Array) -> Array:
        _, lower, upper = self._lu
        if len(upper):
            white = solve_triangle(upper, white, transpose=True)
        values = np.zeros((self.size, white.shape[1]))
        values[self.noisy_rows] = solve_triangle(
            lower[: len(white)], white, lower=True, transpose=True
        )
        return values

    def exact_slopes(self) -> Array:
        lower = self._lu[1]
        rank = lower.shape[1]
        return solve_triangle(
            lower[:rank], lower[rank:].T, lower=True, transpose=True
        ).T

    def exact(self, values: Array, magnitude: Array) -> tuple[Array, Array]:
        if not self.singular:
            return super().exact(values, magnitude)
        noisy = self.noisy_rows
        rest = self._lu[0][len(noisy) :]
        slopes = self.exact_slopes()
        std = self.std()[:, None]
        # The slopes are themselves only as good as the factor is.
        white = self.whiten(values)
        drift = EPS * np.abs(white).sum(axis=0)
        if self._tolerance:
            pull = np.abs(self.whiten_transpose(white) * std).sum(axis=0)
            drift = drift + self._tolerance * pull
        error = 16 * (EPS * magnitude + std * drift)
        return (
            values[rest] - slopes @ values[noisy],
            error[rest] + np.abs(slopes) @ error[noisy],
        )


class NearlySingular(Root):
    """A matrix whose smallest variances are lost in rounding.

    Draws from it are sound. What needs its inverse is not, and so comes with a warning.
    """

    def _warn(self) -> None:
        warn(
            f"A covariance or precision matrix of size {self.size} is singular to "
            "within rounding, so likelihoods and fits that use it may be far off. A "
            "smooth kernel with little noise does that. Add a variance of at least "
            f"{10 * resolved_share(self.size):.0e} of its diagonal, "
            "with a larger sigma or a jitter.",
            InputWarning,
        )

    @property
    def log_det(self) -> float:
        self._warn()
        return super().log_det

    def whiten(self, values: Array) -> Array:
        self._warn()
        return super().whiten(values)

    def whiten_transpose(self, white: Array) -> Array:
        self._warn()
        return super().whiten_transpose(white)


class SumOfCovariances(Covariance):
    """The covariance of the sum of two independent vectors."""

    def __init__(self, first: Covariance, second: Covariance) -> None:
        self.size, self._first, self._second = first.size, first, second

    @property
    def width(self) -> int:
        return self._first.width + self._second.width

    def color(self, normals: Array) -> Array:
        first, second = np.split(normals, [self._first.width])
        return self._first.color(first) + self._second.color(second)

    def std(self) -> Array:
        return np.asarray(np.hypot(self._first.std(), self._second.std()))


class NotPositiveError(ValueError):
    """A matrix has a negative eigenvalue."""


def rank_tolerance(size: int) -> float:
    """The share of a variance below which what is left of it counts as rounding."""
    return 4 * (size + 4) * EPS


def resolved_share(size: int) -> float:
    """The share of a variance above which rounding changes it by well under 1%."""
    return 64 * rank_tolerance(size)


def _lifted(unit: Array) -> Array:
    """The Cholesky factor, with no more on the diagonal than it takes to have one."""
    added = 0.0
    while True:
        raised = unit + added * identity(len(unit))
        lower, failed = scipy.linalg.lapack.dpotrf(raised, lower=True)
        if not failed:
            return np.asarray(lower)
        added = max(8 * added, rank_tolerance(len(unit)))


def factor_dense(matrix: Array, is_definite: bool = False) -> Root:
    """Factor a symmetric matrix with no negative eigenvalue.

    The rank is decided on the correlation matrix, and so does not depend on units. It
    is cut only at a gap. Variances that fade away into rounding show no rank, and nor
    does a matrix that the caller knows to be definite.
    """
    size = len(matrix)
    variance = np.diag(matrix)
    if (variance < 0).any() or matrix[variance == 0].any():
        raise NotPositiveError
    if not variance.any():
        return Root(np.zeros((size, 0)), independent_columns=True)
    scale = nonzero(np.sqrt(variance))[:, None]
    unit = matrix / scale / scale.T
    tolerance = rank_tolerance(size)
    lower, failed = scipy.linalg.lapack.dpotrf(unit, lower=True)
    if not failed and np.diag(lower).min() ** 2 > 1e-6:
        return Root(lower * scale, independent_columns=True)
    pivoted, order, rank, _ = scipy.linalg.lapack.dpstrf(unit, tolerance, lower=True)
    least = pivoted[rank - 1, rank - 1] ** 2
    if rank == size and not failed and least > resolved_share(size):
        return Root(lower * scale, independent_columns=True)
    pivoted = np.tril(pivoted)[:, :rank]
    rest = order[rank:] - 1
    left = unit[np.ix_(rest, rest)] - pivoted[rank:] @ pivoted[rank:].T
    if np.abs(left).max(initial=0.0) > resolved_share(size):
        raise NotPositiveError
    if is_definite or least < np.sqrt(tolerance):
        varies = variance > 0  # The other rows are exact in any case.
        root = np.zeros((size, varies.sum()))
        root[varies] = _lifted(unit[np.ix_(varies, varies)])
        return NearlySingular(root * scale, independent_columns=True)
    root = pivoted[np.argsort(order)] * scale
    return Root(root, independent_columns=True, tolerance=tolerance)
