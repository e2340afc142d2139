"""Curves as the fit sees them: whitened, and a block at a time."""

from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from ..._algebra.common import Array
from ..._algebra.covariance import Diagonal, Whitener
from ..local.box import Box, Scatter, columns_of


class Rows:
    """The rows that count in any curve, and the errors that all curves share."""

    def __init__(
        self, numbers: Array, size: int, noise: Whitener, is_complex: bool
    ) -> None:
        self.numbers, self.size, self.is_complex = numbers, size, is_complex
        self.kept = slice(None) if size == len(numbers) else numbers
        self._noise = noise
        #: What each row is multiplied by, unless the errors are correlated.
        self.weights = 1 / noise.std() if isinstance(noise, Diagonal) else None
        self._is_white = self.weights is not None and (self.weights == 1).all()
        #: How many numbers a whitened curve has.
        self.length = len(numbers) * (1 + is_complex)

    def whiten(self, curves: Array) -> Array:
        """The last axis runs over the kept rows. Any imaginary parts come last.

        The result may be the same array.
        """
        if not self.is_complex:
            return curves if self._is_white else self._whiten_real(curves)
        parts = self._whiten_real(curves.real), self._whiten_real(curves.imag)
        return np.concatenate(parts, axis=-1)

    def _whiten_real(self, curves: Array) -> Array:
        if self.weights is not None:
            return np.asarray(curves * self.weights)
        flat = curves.reshape(-1, curves.shape[-1])
        return self._noise.whiten(flat.T).T.reshape(curves.shape)

    @cached_property
    def level(self) -> Array:
        """A constant, whitened."""
        return self.whiten(np.ones(len(self.numbers)))


class Readings(NamedTuple):
    """Each array has a row for each curve."""

    #: Whitened by the errors that all curves share.
    y: Array
    #: What each point must yet be multiplied by, which is zero if it is left out.
    weights: Array | None = None
    #: With correlated errors, orthonormal directions that its missing points leave
    #: free.
    gaps: Array | None = None
    #: Its own x, with NaN beyond its end, and the same with one of its values there.
    x: Array | None = None
    filled_x: Array | None = None

    def weighted(self, columns: Array, curves: Array | slice) -> Array:
        """``columns`` has the shape (curves, columns, points)."""
        if self.gaps is not None:
            gaps = self.gaps[curves]
            return np.asarray(columns - columns @ gaps.swapaxes(1, 2) @ gaps)
        if self.weights is None:
            return columns
        weights = self.weights[curves, None]
        return np.where(weights == 0, 0.0, columns * weights)


class Block(NamedTuple):
    """Some problems, each of which is to fit one of the curves that were read."""

    readings: Readings
    #: For each problem, its row in the readings, and its number in the whole stack.
    curves: Array
    numbers: Array
    #: A column for each problem, or one for all.
    starts: Array
    box: Box
    scatter: Scatter
    #: How many points count, and the χ² that the best constant leaves.
    counts: Array
    spread: Array

    @property
    def count(self) -> int:  # type: ignore[override]
        return len(self.curves)

    def take(self, index: Array | slice) -> "Block":
        return Block(
            self.readings,
            self.curves[index],
            self.numbers[index],
            columns_of(self.starts, index),
            self.box.take(index),
            self.scatter.take(index),
            self.counts[index],
            self.spread[index],
        )

    def repeated(self, times: int) -> "Block":
        """All of its problems, and then all of them again."""
        return self.take(np.tile(np.arange(self.count), times))

    def with_y(self, y: Array) -> "Block":
        """With other data, which have a row for each problem."""
        own = (a if a is None else a[self.curves] for a in self.readings[1:])
        return self._replace(readings=Readings(y, *own), curves=np.arange(self.count))

    def each_start(self) -> Array:
        return self.starts.repeat(
            self.count if self.starts.shape[1] == 1 else 1, axis=1
        )

    def pinned(self, points: Array, is_held: Array) -> "Block":
        """With the marked entries of the points as both of their bounds."""
        low, high = (np.where(is_held, points, end) for end in self.box[:2])
        return self._replace(box=Box(low, high, self.box.moving))


class Stack(Protocol):
    """All the curves. They are read on demand, so a large array is never copied."""

    #: The shape of the axes that count curves, which is () for one curve.
    shape: tuple[int, ...]
    count: int
    #: The numbers of the curves in each block.
    spans: list[range]
    #: Of each free parameter: a typical start, whether it was given, and the widest
    #: bounds of any curve.
    start: Array
    is_given: Array
    low: Array
    high: Array

    @property
    def order(self) -> Array | slice:
        """What sorts the kept rows along x."""

    def read(self, numbers: range | Array) -> Block:
        """Those with a bad number, or with fewer points than unknowns, are left out."""

    def some(self, count: int) -> Block:
        """Up to that many curves from all over the stack."""
