"""Many more coefficients than data: O(N²K) in place of O(K³).

The data see at most N combinations of the coefficients. The N columns that they
determine best are kept as they are, so that no small posterior variance is found as
a difference. The other independent, proper ones are rotated into N variables.
"""

import attrs
import numpy as np
import scipy.linalg

from .._runtime.memory import require_memory
from .common import LOG_2PI, Array, nonzero, row_norms
from .covariance import Covariance, Diagonal, Root
from .problem import Data, Prior, split_rows, stack_designs


def is_wide(rows: int, columns: int) -> bool:
    return columns > 2 * rows + 64


@attrs.frozen(eq=False)
class Compression:
    """A small problem in θ[kept] and in axesᵀ (θ[rest] - μ[rest]) / std."""

    data: list[Data]
    prior: Prior
    kept: Array
    rest: Array
    mean: Array
    std: Array
    axes: Array

    def expand(self, small: Array) -> Array:
        """Columns of the small problem's variables, as coefficients less `mean`."""
        full = np.empty((len(self.kept) + len(self.rest), small.shape[1]))
        full[self.kept] = small[: len(self.kept)]
        full[self.rest] = self.std * (self.axes @ small[len(self.kept) :])
        return full

    def unseen(self, values: Array) -> Array:
        return np.asarray(values - self.axes @ (self.axes.T @ values))


def compress(data: list[Data], prior: Prior) -> Compression | None:
    size = len(prior.mean)
    rows = sum(len(part.target) for part in data)
    free = np.flatnonzero((prior.std > 0) & np.isfinite(prior.std))
    if not is_wide(rows, len(free)):
        return None
    scaled = stack_designs(data, free, size) * prior.std[free]
    unit = scaled / nonzero(row_norms(scaled))[:, None]
    singular = any(part.noise.singular for part in data)
    if singular and np.linalg.svd(unit, compute_uv=False).min() < 1e-10:
        return None  # Rotating would blur which exact rows repeat each other.
    others = np.arange(len(free))
    axes = np.zeros((len(free), 0))
    if rows:
        others = scipy.linalg.qr(unit, mode="r", pivoting=True)[1][rows:]
        others = others[np.argsort(-row_norms(unit.T[others]), kind="stable")]
        axes = scipy.linalg.qr(unit.T[others], mode="economic", pivoting=True)[0]
    rest = free[others]
    kept = np.setdiff1d(np.arange(size), rest)
    mean = np.zeros(size)
    mean[rest] = prior.mean[rest]
    design = np.hstack([stack_designs(data, kept, size), scaled[:, others] @ axes])
    columns = np.arange(design.shape[1])
    small = [
        Data(columns, piece, part.target - part.design @ mean[part.columns], part.noise)
        for part, piece in zip(data, split_rows(data, design), strict=True)
    ]
    held = prior.take(kept)
    small_prior = Prior(
        np.append(held.mean, np.zeros(rows)),
        np.append(held.std, np.ones(rows)),
        held.blocks,
    )
    std = prior.std[rest, None]
    return Compression(small, small_prior, kept, rest, mean, std, axes)


class WideCovariance(Covariance):
    """The small problem's posterior, and the prior in the directions unseen."""

    def __init__(self, compression: Compression, small: Covariance) -> None:
        self.size = len(compression.mean)
        self._compression = compression
        self._small = small

    @property
    def width(self) -> int:
        return self._small.width + len(self._compression.rest)

    @property
    def singular(self) -> bool:
        return self._small.singular

    def color(self, normals: Array) -> Array:
        compression, split = self._compression, self._small.width
        values = compression.expand(self._small.color(normals[:split]))
        values[compression.rest] += compression.std * compression.unseen(
            normals[split:]
        )
        return values

    def root(self) -> Array:
        compression = self._compression
        require_memory(self.size, self.size)
        rest = np.zeros((self.size, len(compression.rest) - compression.axes.shape[1]))
        complete = np.linalg.qr(compression.axes, mode="complete")[0]
        rest[compression.rest] = (
            compression.std * complete[:, compression.axes.shape[1] :]
        )
        return np.hstack([compression.expand(self._small.root()), rest])

    def std(self) -> Array:
        compression = self._compression
        std = row_norms(compression.expand(self._small.matrix()))
        unseen = np.sqrt(np.maximum(1 - (compression.axes**2).sum(axis=1), 0))
        std[compression.rest] = np.hypot(
            std[compression.rest], compression.std[:, 0] * unseen
        )
        return std

    def transform(self, operator: Array) -> Covariance:
        compression = self._compression
        seen = operator @ compression.expand(self._small.matrix())
        unseen = compression.unseen(compression.std * operator[:, compression.rest].T).T
        return Root(np.hstack([seen, unseen]))

    def take(self, index: Array) -> Covariance:
        selection = np.zeros((len(index), self.size))
        selection[np.arange(len(index)), index] = 1
        matrix = self.transform(selection).matrix()
        return Root(matrix, independent_rows=not self.singular)

    def _shrink(self, rest: Array, values: Array) -> Array:
        return np.vstack(
            [values[self._compression.kept], self._compression.axes.T @ rest]
        )

    def log_density(self, points: Array, mean: Array) -> Array:
        compression = self._compression
        rest = (
            points[compression.rest] - mean[compression.rest, None]
        ) / compression.std
        seen = compression.axes.shape[1]
        centre = np.append(mean[compression.kept], np.zeros(seen))
        density = self._small.log_density(self._shrink(rest, points), centre)
        squares = (compression.unseen(rest) ** 2).sum(axis=0)
        constant = (
            Diagonal(compression.std[:, 0]).log_det + (len(rest) - seen) * LOG_2PI
        )
        return np.asarray(density - 0.5 * (squares + constant))

    def solve(self, values: Array) -> Array:
        compression = self._compression
        rest = values[compression.rest] / compression.std
        small = self._small.solve(self._shrink(rest, values))
        solved = np.empty(values.shape)
        solved[compression.kept] = small[: len(compression.kept)]
        seen = compression.axes @ small[len(compression.kept) :]
        solved[compression.rest] = (seen + compression.unseen(rest)) / compression.std
        return solved
