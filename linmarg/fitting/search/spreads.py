"""Distributions of one parameter, as tables of their quantiles, and even draws."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ..._algebra.common import Array

#: Places beyond the data lie up to so many of its widths away, with these shares on
#: each side.
_BEYOND, _SHARES_BEYOND = (
    np.array([0.3, 1.0, 3.0, 10.0]),
    np.array([3, 2, 1.5, 1]) / 100,
)
#: The values of x are followed by so many quantiles.
_QUANTILES = 17


class Spread(NamedTuple):
    """The share of the draws below each of some values. It is even between them."""

    values: Array
    shares: Array

    @classmethod
    def between(cls, values: Array, weights: Array | None = None) -> "Spread":
        """``values`` ascend, and there is a weight for each interval."""
        weights = np.ones(len(values) - 1) if weights is None else weights
        return cls(values, np.append(0, np.cumsum(weights)) / weights.sum())

    def at(self, shares: Array, low: Array, high: Array) -> Array:
        """Quantiles of the part within bounds, or of those bounds if it has none."""
        first, last = (np.interp(end, *self) for end in (low, high))
        found = np.interp(first + shares * (last - first), self.shares, self.values)
        is_even = (last <= first) & np.isfinite(high - low)
        return np.clip(np.where(is_even, low + shares * (high - low), found), low, high)

    def within(self, low: float, high: float) -> "Spread | None":
        ends = np.clip(self.values[[0, -1]], low, high)
        values = np.unique([*ends, *np.clip(self.values, *ends)])
        weights = np.diff(np.interp(values, *self))
        return Spread.between(values, weights) if weights.sum() > 0 else None


class Wave(NamedTuple):
    """A parameter whose size, to a power, is in proportion to a frequency."""

    power: float
    #: That power of it at which the samples of an even x repeat, or else infinity.
    repeat: float
    #: The highest power of it that is drawn.
    highest: float
    #: The radians in a unit of x at a value of one, and the middle of x.
    factor: float
    middle: float

    def period(self, value: Array) -> Array:
        return np.asarray(2 * np.pi / self.factor / np.abs(value) ** self.power)


class Range(NamedTuple):
    spread: Spread
    #: About how many values of it give distinct curves.
    cells: float
    wave: Wave | None = None


def mixed(parts: Iterable[tuple[float, Spread | None]]) -> Spread | None:
    known = [(weight, spread) for weight, spread in parts if spread and weight > 0]
    if not known:
        return None
    values = np.unique(np.concatenate([spread.values for _, spread in known]))
    shares = sum(weight * np.interp(values, *spread) for weight, spread in known)
    return Spread.between(values, np.diff(shares))


def places_among(x: Array, reaches_beyond: bool = True) -> Spread:
    """``x`` has distinct values in order. Half follow them, and half are even."""
    quantiles = Spread.between(np.quantile(x, np.linspace(0, 1, _QUANTILES)))
    parts = [(1.0, quantiles), (1.0, Spread.between(x[[0, -1]]))]
    if reaches_beyond:
        reach, weight = (x[-1] - x[0]) * np.append(0, _BEYOND), 2 * _SHARES_BEYOND.sum()
        parts.append((weight, Spread.between(x[-1] + reach, _SHARES_BEYOND)))
        parts.append((weight, Spread.between(x[0] - reach[::-1], _SHARES_BEYOND[::-1])))
    found = mixed(parts)
    assert found is not None
    return found


def lattice(rng: np.random.Generator, size: int, count: int) -> Array:
    """Points that fill a unit cube evenly, in the order of their first coordinate.

    The others step by the powers of a generalized golden ratio (Roberts 2018).
    """
    ratio = 2.0
    for _ in range(30):
        ratio = (1 + ratio) ** (1 / max(size, 2))
    steps = np.append(1 / count, ratio ** -np.arange(1.0, size))
    first = rng.random(size)
    first[0] /= count
    return np.asarray((first[:, None] + np.outer(steps, np.arange(count))) % 1)
