"""The curves, read a block at a time so that a large array is never copied whole."""

import math
from typing import Any, NamedTuple

import numpy as np

from ..._algebra.common import Array
from ..._algebra.covariance import Diagonal
from ..._input.arrays import read_complex, read_masked
from ..._input.curves import laid_out_as
from ..._input.units import convert, span, split_unit
from ..._runtime.errors import InputWarning, warn
from ...fitting.local.side_by_side import Scatter
from ..data import CurveData

#: A block has at most so many curves, and so many numbers. Its sums then stay in cache,
#: which rows that lie a power of two apart would not.
_BLOCK_CURVES, _BLOCK_NUMBERS = 4400, 10**6


class CurveBlock(NamedTuple):
    """The curves of a block that can be fitted."""

    #: Their numbers among all curves.
    numbers: Array
    #: A row for each, whitened by the errors that all curves share.
    y: Array
    #: What each row must yet be multiplied by, unless that is one throughout.
    weights: Array | None
    scatter: Scatter

    def take(self, index: Array) -> "CurveBlock":
        weights = None if self.weights is None else self.weights[index]
        return CurveBlock(
            self.numbers[index], self.y[index], weights, self.scatter.take(index)
        )


def _as_array(value: Any) -> Array:
    """Without a copy, if it is an array already."""
    return np.asanyarray(value if np.ma.isMaskedArray(value) else np.asarray(value))


def split_errors(sigma: Any, ydata: Any, curve: tuple[int, ...]) -> tuple[Any, Any]:
    """sigma as the errors that all curves share, or else as those of each."""
    if sigma is None:
        return None, None
    sigma, shape = laid_out_as(sigma, ydata, "sigma"), np.shape(ydata)
    own, size = np.shape(sigma), math.prod(curve)
    if own == (size, size) != shape[-2:]:
        return sigma, None
    plain, unit = split_unit(sigma)
    plain = _as_array(convert(plain, unit, span(split_unit(ydata)[1]), "sigma"))
    if (
        own == (size, size)
        and np.ptp(plain) > 0
        and np.allclose(plain, plain.T, atol=0)
    ):
        warn(
            f"sigma is symmetric, as a covariance is, but y has {size} curves of "
            f"{size} points, so it is read as the error of each point. If it is a "
            "covariance, pass y[..., None, :].",
            InputWarning,
        )
    try:
        whole = np.broadcast_to(np.ma.filled(plain, np.inf), shape)
    except ValueError:
        raise ValueError(
            f"sigma has shape {own}, which does not broadcast to that of y, {shape}"
        ) from None
    counted = len(shape) - len(curve)
    if math.prod(own[: max(len(own) - len(curve), 0)]) == 1:
        return whole[(0,) * counted], None
    return None, whole


class Curves:
    """``data`` has x, the rows that count, and the errors that all curves share."""

    def __init__(
        self,
        ydata: Any,
        errors: Array | None,
        data: CurveData,
        axes: int,
        policy: object,
    ) -> None:
        self._y = _as_array(split_unit(ydata)[0])
        self._errors, self._data, self._policy = errors, data, policy
        #: The shape of the axes that count curves.
        self.shape = self._y.shape[: self._y.ndim - axes]
        self.count = math.prod(self.shape)
        self.is_complex = np.iscomplexobj(data.y)
        step = min(_BLOCK_CURVES, max(_BLOCK_NUMBERS // len(data.rows), 1))
        self.spans = [
            range(self.count)[i : i + step] for i in range(0, self.count, step)
        ]

    def whiten(self, curves: Array) -> Array:
        """Rows over all of x, as real rows over the points that count."""
        curves, noise = curves[:, self._data.kept], self._data.noise
        parts = [curves.real, curves.imag] if self.is_complex else [curves]
        if isinstance(noise, Diagonal):
            parts = [part * (1 / noise.std()) for part in parts]
        else:
            parts = [noise.whiten(part.T).T for part in parts]
        return np.ascontiguousarray(np.hstack(parts) if self.is_complex else parts[0])

    def _weights(self, where: tuple[Array, ...], is_gap: Array) -> Array | None:
        if self._errors is None and not is_gap.any():
            return None
        if not isinstance(self._data.noise, Diagonal):
            raise ValueError(
                "a covariance in sigma cannot be combined with rows that only some "
                "curves leave out. Fit those curves one at a time."
            )
        sigma = np.ones(is_gap.shape)
        if self._errors is not None:
            sigma = read_masked(self._errors[where], "sigma")[0].reshape(is_gap.shape)
        sigma[is_gap] = np.inf
        if (sigma <= 0).any():
            curve, row = np.argwhere(sigma <= 0)[0]
            place = ", ".join(str(axis[curve]) for axis in where)
            raise ValueError(
                f"sigma[{place}, {row}] is {sigma[curve, row]}, but with many curves "
                "it must be positive. To leave a point out, mask it or set its sigma "
                "to inf."
            )
        weights = np.tile(1 / sigma[:, self._data.kept], 1 + self.is_complex)
        return np.ascontiguousarray(weights)

    def read(self, span: range | Array, unknowns: int) -> CurveBlock:
        """Those with a bad number, or with fewer points than unknowns, are left out."""
        index = np.arange(span.start, span.stop) if isinstance(span, range) else span
        where = np.unravel_index(index, self.shape)
        is_run = isinstance(span, range) and len(self.shape) == 1
        y, is_gap = read_complex(
            self._y[index[0] : index[-1] + 1] if is_run else self._y[where], "y"
        )
        y, is_gap = y.reshape(len(y), -1), is_gap.reshape(len(y), -1)
        if self._policy == "omit":
            is_gap = is_gap | np.isnan(y)
        elif self._policy == "raise" and (np.isnan(y) & ~is_gap).any():
            raise ValueError('y has NaN. To leave it out, pass nan_policy="omit".')
        weights = self._weights(where, is_gap)
        y = self.whiten(y)
        points, weighted = np.full(len(y), y.shape[1]), y
        if weights is not None:
            y[weights == 0] = 0
            points, weighted = np.count_nonzero(weights, axis=1), y * weights
        size = np.einsum("ij,ij->i", weighted, weighted)
        block = CurveBlock(index, y, weights, Scatter(points - unknowns, size))
        is_usable = np.isfinite(size) & (points >= max(unknowns, 1))
        return block if is_usable.all() else block.take(np.flatnonzero(is_usable))

    def some(self, count: int, unknowns: int) -> CurveBlock:
        """Up to that many curves from all over the array, if any can be fitted."""
        for tried in count, 64 * count, self.count:
            spread = np.unique(np.linspace(0, self.count - 1, tried).astype(int))
            for start in range(0, len(spread), _BLOCK_CURVES):
                block = self.read(spread[start : start + _BLOCK_CURVES], unknowns)
                if usable := len(block.numbers):
                    chosen = np.linspace(0, usable - 1, min(count, usable))
                    return block.take(chosen.astype(int))
        return block
