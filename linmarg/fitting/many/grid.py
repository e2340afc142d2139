"""One grid of orthonormal columns, against which many curves are searched."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..._algebra.common import Array
from ..._algebra.sweep import swept
from .anatomy import terms_of
from .coefficients import Coefficients
from .stack import Block

#: The most numbers in the columns of one piece of a grid, and in all that are kept.
_PIECE_NUMBERS, _KEPT_NUMBERS = 2**19, 2**23
#: So many scores are worked on at a time, which keeps them in cache.
_SCORES = 2**16
#: A column counts if this share of it is left once the earlier ones are taken off.
_INDEPENDENT = 1e-7


class _Piece(NamedTuple):
    #: Orthonormal for each draw, with the shape (columns, draws, points).
    columns: Array
    #: What they and the fixed columns leave of the part with no coefficient, if any.
    rest: Array | None
    is_bad: Array


class Grid:
    """Orthonormal columns for draws that serve all curves, taken a piece at a time."""

    def __init__(
        self,
        coefficients: Coefficients,
        is_fixed: Array,
        points: Array,
        each: int,
        typical: Block,
    ) -> None:
        """``is_fixed`` marks the linear parameters whose columns never change.

        A bin has ``each`` of the points, or a part of those if they fill a piece.
        """
        numbers = coefficients.function.rows.length * (len(is_fixed) + 1)
        room = max(_PIECE_NUMBERS // numbers, 1)
        self.each = max(n for n in range(1, min(each, room) + 1) if each % n == 0)
        self.points, self._step = points, room // self.each * self.each
        plain = typical.readings._replace(weights=None, gaps=None)
        self._terms = terms_of(coefficients.function, typical._replace(readings=plain))
        self._is_late = coefficients.function.calls.is_late
        self._is_scaled, self._is_fixed = coefficients.scaling is not None, is_fixed
        fixed = self._terms(points[:, :1])[0, :-1][is_fixed]
        self._fixed = np.linalg.qr(np.nan_to_num(fixed).T)[0].T
        is_small = numbers * points.shape[1] <= _KEPT_NUMBERS
        self._kept: dict[int, _Piece] | None = {} if is_small else None

    def _left(self, rows: Array, columns: Array) -> Array:
        """Each row, less its parts along the fixed columns and its own columns."""
        rows = rows - (rows @ self._fixed.T) @ self._fixed
        for column in columns:
            rows = rows - column * np.einsum("ij,ij->i", column, rows)[:, None]
        return np.asarray(rows)

    def _piece(self, start: int) -> _Piece:
        if self._kept is not None and start in self._kept:
            return self._kept[start]
        terms = self._terms(self.points[:, start : start + self._step]).swapaxes(0, 1)
        is_bad = ~np.isfinite(terms.sum(axis=(0, 2)))
        terms[:, is_bad] = 0
        is_varying = np.append(~self._is_fixed, self._is_scaled)
        columns = np.ascontiguousarray(terms[is_varying])
        for i, column in enumerate(columns):
            column = column / (np.abs(column).max(axis=1, keepdims=True) + 1e-300)
            before = np.linalg.norm(column, axis=1)
            for _ in range(2):  # Once leaves a rounding error that is not orthogonal.
                column = self._left(column, columns[:i])
            after = np.linalg.norm(column, axis=1)
            columns[i] = (
                column / np.where(after > _INDEPENDENT * before, after, np.inf)[:, None]
            )
        has_rest = terms[-1].any() and not self._is_scaled
        piece = _Piece(
            columns, self._left(terms[-1], columns) if has_rest else None, is_bad
        )
        if self._kept is not None:
            self._kept[start] = piece
        return piece

    def _gains(self, piece: _Piece, y: Array) -> Array:
        """How far each draw lowers χ² below that of the fixed columns alone."""
        gains: Array = np.zeros((1, 1))
        for i, column in enumerate(piece.columns):
            along = y @ column.T
            along *= along
            gains = np.add(gains, along, out=along) if i else along
        if piece.rest is not None:
            gains = gains + 2 * y @ piece.rest.T - (piece.rest**2).sum(axis=1)
        return gains

    def _weighted_gains(self, piece: _Piece, y: Array, weights: Array) -> Array:
        """For curves with weights of their own, which need their own sums."""
        shape = len(piece.is_bad), y.shape[1]
        rest = np.zeros(shape) if piece.rest is None else piece.rest
        fixed = np.broadcast_to(self._fixed[:, None], (len(self._fixed), *shape))
        columns, squares = (
            np.concatenate([fixed, piece.columns, rest[None]]),
            weights**2,
        )
        size = len(columns)
        sums = np.zeros((size, size, len(y), shape[0]))
        for i in range(size - (piece.rest is None)):
            for j in range(i + 1):
                sums[i, j] = sums[j, i] = squares @ (columns[i] * columns[j]).T
        along = (squares * y) @ columns.swapaxes(1, 2)
        sums[-1, -1] -= 2 * along[-1]
        sums[-1, :-1] = sums[:-1, -1] = along[:-1] - sums[:-1, -1]
        return np.asarray(-swept(sums, range(size - 1))[-1, -1])

    def gains(self, block: Block) -> Iterator[tuple[slice, slice, Array]]:
        """For some curves and draws at a time: -χ², but for each curve's constant."""
        readings = block.readings
        for start in range(0, self.points.shape[1], self._step):
            if self._is_late():
                return
            piece = self._piece(start)
            draws = slice(start, start + len(piece.is_bad))
            step = max(_SCORES // len(piece.is_bad), 32)
            for first in range(0, block.count, step):
                own = block.curves[curves := slice(first, first + step)]
                gains = self._gains(piece, readings.y[own])
                if readings.weights is not None:
                    weights = readings.weights[own]
                    gains *= weights[:, :1] ** 2
                    uneven = np.flatnonzero((weights != weights[:, :1]).any(axis=1))
                    if len(uneven):
                        at = readings.y[own[uneven]], weights[uneven]
                        gains[uneven] = self._weighted_gains(piece, *at)
                gains[:, piece.is_bad] = -np.inf
                yield curves, draws, gains

    def best(self, block: Block) -> tuple[Array, Array]:
        """Each curve's best point, and its gain."""
        draws, most = np.zeros(block.count, int), np.full(block.count, -np.inf)
        for curves, own, gains in self.gains(block):
            first = gains.argmax(axis=1)
            top = gains[np.arange(len(gains)), first]
            np.copyto(draws[curves], first + own.start, where=top > most[curves])
            most[curves] = np.maximum(most[curves], top)
        return self.points[:, draws], most

    def in_bins(self, block: Block) -> tuple[Array, Array]:
        """For each curve and each bin, the number of the best draw and its gain."""
        shape = block.count, self.points.shape[1] // self.each
        draws, tops = np.zeros(shape, int), np.full(shape, -np.inf)
        for curves, own, gains in self.gains(block):
            bins = slice(own.start // self.each, own.stop // self.each)
            best = gains.reshape(len(gains), -1, self.each).argmax(axis=2)
            best += self.each * np.arange(best.shape[1])
            draws[curves, bins] = best + own.start
            tops[curves, bins] = np.take_along_axis(gains, best, 1)
        return draws, tops

    def best_and_rival(self, block: Block) -> tuple[Array, Array]:
        """With how near a draw in a far bin comes, from zero to one."""
        draws, tops = self.in_bins(block)
        each, first = np.arange(block.count), tops.argmax(axis=1)
        most = tops[each, first]
        tops[np.abs(np.arange(tops.shape[1]) - first[:, None]) <= 1] = 0
        return self.points[:, draws[each, first]], np.clip(
            tops.max(axis=1) / most, 0, 1
        )

    def several(self, block: Block, count: int) -> Array:
        """The best point in each of so many runs of bins, along a middle axis."""
        draws, tops = self.in_bins(block)
        runs = tops.reshape(len(tops), count, -1)
        chosen = runs.argmax(axis=2) + runs.shape[2] * np.arange(count)
        return np.asarray(self.points[:, np.take_along_axis(draws, chosen, 1).T])
