"""The one reader of y and sigma: a block of curves at a time, be there one or many."""

import math
from functools import cached_property
from typing import Any

import numpy as np

from .._algebra.common import EPS, Array
from .._input.arrays import read_complex, read_masked
from ..fitting.local.box import Box, Scatter
from ..fitting.many.stack import Block, Readings, Rows
from .arguments import Parameters
from .data import CurveData
from .errors import complaint_about, positive
from .own_values import OwnValues

#: A block has at most so many curves, and so many numbers. Its sums then stay in cache,
#: which rows that lie a power of two apart would not.
_BLOCK_CURVES, _BLOCK_NUMBERS = 4400, 10**6
#: A difference of two sums below this share of them is worked out again with care.
_CANCELLED = 1e-8


class Curves:
    """``data`` has x, the rows that count, and the errors that all curves share."""

    def __init__(
        self,
        y: Array,
        shape: tuple[int, ...],
        data: CurveData,
        parameters: Parameters,
        own: OwnValues,
        errors: Array | None = None,
        x: Array | None = None,
        shared: list[int] | None = None,
    ) -> None:
        """``shape`` is that of the axes of y that count curves."""
        self._y, self._errors, self._x, self._data = y, errors, x, data
        self.shape, self.count, self._own = shape, math.prod(shape), own
        size = len(data.rows) if isinstance(data.kept, slice) else len(data.y)
        numbers = np.arange(size) if isinstance(data.kept, slice) else data.rows
        self.rows = Rows(numbers, size, data.noise, np.iscomplexobj(data.y))
        self._kept = slice(None) if len(data.rows) == len(data.y) else data.rows
        step = min(_BLOCK_CURVES, max(_BLOCK_NUMBERS // len(data.rows), 1))
        self.spans = [
            range(self.count)[i : i + step] for i in range(0, self.count, step)
        ]
        free = parameters.is_free
        self.names = [
            k for k, is_free in zip(parameters.names, free, strict=True) if is_free
        ]
        self.start, self.is_given = (
            parameters.start()[free],
            ~np.isnan(parameters.given[free]),
        )
        self.low, self.high = parameters.low[free], parameters.high[free]
        self._box = Box.of(self.low, self.high).holding(shared or ())
        #: What is odd about each curve's own errors, by the number of the curve.
        self.complaints: dict[int, str] = {}
        self._only: Block | None = None

    @cached_property
    def order(self) -> Array | slice:
        columns = [
            c[self._kept]
            for c in self._data.predictors()
            if len(c) == len(self._data.y)
        ]
        if not columns or (
            len(columns) == 1 and (columns[0][1:] >= columns[0][:-1]).all()
        ):
            return slice(None)
        return np.lexsort(columns[::-1])

    def _own_errors(self, where: tuple[Array, ...], is_gap: Array, first: int) -> Array:
        if self._errors is None:
            return np.where(is_gap, np.inf, 1.0)
        sigma = read_masked(self._errors[where], "sigma")[0].reshape(is_gap.shape)
        sigma[is_gap] = np.inf
        if (sigma <= 0).any():
            curve, row = np.argwhere(sigma <= 0)[0]
            place = ", ".join(str(n) for n in (*(axis[curve] for axis in where), row))
            self.complaints[first] = complaint_about(sigma[curve, row], place)
            return positive(sigma)
        return sigma

    def _gaps(self, is_gap: Array) -> Array:
        """With correlated errors, a missing point frees its own direction."""
        places = np.argsort(~is_gap, axis=1, kind="stable")[
            :, : is_gap.sum(axis=1).max()
        ]
        counts = np.take_along_axis(is_gap, places, 1)
        units = (places[..., None] == np.arange(is_gap.shape[1])) * 1.0
        parts = [units, 1j * units] if self.rows.is_complex else [units]
        directions = np.stack([self.rows.whiten(part) for part in parts], axis=2)
        directions = directions.reshape(len(is_gap), -1, self.rows.length)
        found = np.linalg.qr(directions.swapaxes(1, 2))[0].swapaxes(1, 2)
        return np.asarray(found * counts.repeat(len(parts), axis=1)[..., None])

    def _readings(
        self, index: Array, where: tuple[Array, ...], is_run: bool
    ) -> Readings:
        if self.shape == ():
            return Readings(self.rows.whiten(self._y[None, self._kept].copy()))
        y, is_gap = read_complex(
            self._y[index[0] : index[-1] + 1] if is_run else self._y[where], "y"
        )
        y, is_gap = y.reshape(len(y), -1), is_gap.reshape(len(y), -1)
        x = filled_x = None
        if self._x is not None:
            x = filled_x = self._x[index]
            if (is_absent := np.isnan(x)).any():
                first = x[np.arange(len(x)), is_absent.argmin(axis=1), None]
                filled_x, is_gap = np.where(is_absent, first, x), is_gap | is_absent
        if self._data.nan_policy == "omit":
            is_gap = is_gap | np.isnan(y)
        elif self._data.nan_policy == "raise" and (np.isnan(y) & ~is_gap).any():
            raise ValueError('y has NaN. To leave it out, pass nan_policy="omit".')
        weights = gaps = None
        if self._errors is not None or is_gap[:, self._kept].any():
            weights = 1 / self._own_errors(where, is_gap, index[0])[:, self._kept]
            y = np.where(weights == 0, 0, y[:, self._kept])
            if self.rows.weights is None:
                gaps = self._gaps(weights == 0)
            weights = np.ascontiguousarray(np.tile(weights, 1 + self.rows.is_complex))
        else:
            y = y[:, self._kept]
        return Readings(
            np.ascontiguousarray(self.rows.whiten(y)), weights, gaps, x, filled_x
        )

    def _sizes(self, readings: Readings) -> tuple[Array, Array]:
        """Each curve's squared norm, and the χ² that the best constant leaves."""
        every = slice(None)
        y, level = readings.weighted(readings.y[:, None], every)[:, 0], self.rows.level
        size = np.einsum("ij,ij->i", y, y)
        if readings.weights is None:
            along, norms = y @ level, level @ level
        else:
            level = readings.weighted(np.broadcast_to(level, y.shape)[:, None], every)[
                :, 0
            ]
            along, norms = (np.einsum("ij,ij->i", level, a) for a in (y, level))
        spread = size - along * (along / norms)
        if len(own := np.flatnonzero(spread < _CANCELLED * size)):
            left = (
                y[own]
                - (along / norms)[own, None] * np.broadcast_to(level, y.shape)[own]
            )
            spread[own] = np.einsum("ij,ij->i", left, left)
            spread[spread < (y.shape[1] * EPS) ** 2 * size] = 0
        return size, spread

    def _limits(self, where: tuple[Array, ...]) -> tuple[Array, Box]:
        """A start that is NaN, as that of a failed fit is, gives way to the median."""
        own, count = self._own, len(where[0]) if where else 1

        def filled(usual: Array, values: dict[str, Array]) -> Array:
            if not values:
                return usual
            found = np.repeat(usual, count, axis=1)
            for row, name in zip(found, self.names, strict=True):
                row[:] = values[name][where] if name in values else row
            return found

        low, high = (
            filled(self._box.low, own.low | own.fixed),
            filled(self._box.high, own.high | own.fixed),
        )
        starts = filled(self.start[:, None], own.p0 | own.fixed)
        if own.p0:
            starts = np.where(np.isfinite(starts), starts, self.start[:, None])
        return starts, Box(low, high, self._box.moving)

    def read(self, numbers: range | Array) -> Block:
        """Those with a bad number, or with fewer points than unknowns, are left out."""
        if self._only is not None:
            return self._only
        index = (
            np.arange(numbers.start, numbers.stop)
            if isinstance(numbers, range)
            else numbers
        )
        where = np.unravel_index(index, self.shape) if self.shape else ()
        readings = self._readings(
            index, where, isinstance(numbers, range) and len(self.shape) == 1
        )
        (starts, box), (size, spread) = self._limits(where), self._sizes(readings)
        counts = np.full(len(index), self.rows.length)
        if readings.weights is not None:
            counts = np.count_nonzero(readings.weights, axis=1)
        unknowns: Any = (box.low < box.high)[list(box.moving)].sum(axis=0)
        scatter, curves = Scatter(counts - unknowns, size), np.arange(len(index))
        block = Block(readings, curves, index, starts, box, scatter, counts, spread)
        if self.shape == ():
            self._only = block
            return block
        is_usable = np.isfinite(size) & (counts >= np.maximum(unknowns, 1))
        is_usable &= (box.low <= box.high).all(axis=0)
        return block if is_usable.all() else block.take(np.flatnonzero(is_usable))

    def some(self, count: int) -> Block:
        """Up to that many curves from all over the array, if any can be fitted."""
        step = len(self.spans[0])
        for tried in count, 64 * count, self.count:
            spread = np.unique(
                np.linspace(0, self.count - 1, min(tried, self.count)).astype(int)
            )
            for start in range(0, len(spread), step):
                block = self.read(spread[start : start + step])
                if block.count:
                    chosen = np.linspace(0, block.count - 1, min(count, block.count))
                    return block.take(chosen.astype(int))
        return block
