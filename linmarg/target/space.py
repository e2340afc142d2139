"""The space of the free parameters, and the coordinates in which samplers move.

Points are the columns of (parameters, samples) arrays. A coordinate has no bounds:
it is the logit of a bounded parameter (of its log, on a log scale), the log of a
half-bounded one, or an angle.
"""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from .._algebra.angles import TURN
from .._algebra.common import Array
from .._input.seeds import stream
from .priors import Marginal

#: A pole of a density is levelled off over this share of the prior's mass, which is
#: found from that many draws.
_POLE_SHARE, _POLE_DRAWS = 0.01, 2048
#: Only a value on a bound has a larger coordinate than this. It is moved off by the
#: second number, as a share of the way to the middle.
_AT_BOUND, _OFF_BOUND = 600.0, 1e-6


def _clear_of_poles(prior: Marginal) -> Array:
    """The prior's range, drawn in at an end where its density is infinite."""
    ends = np.array([prior.low, prior.high])
    with np.errstate(all="ignore"):
        is_pole = np.isposinf(prior.log_density(ends))
    if not is_pole.any():
        return ends
    draws = prior.draw(stream(0), _POLE_DRAWS)
    return np.where(is_pole, np.quantile(draws, [_POLE_SHARE, 1 - _POLE_SHARE]), ends)


def _is_within(prior: Marginal, x: Any) -> Any:
    return (x >= prior.low) & (x <= prior.high) & np.isfinite(x)


def _some_point(prior: Marginal) -> float:
    """One inside the prior's range."""
    return float(_from_coordinate(prior, np.zeros(()))[0])


def _range(prior: Marginal) -> tuple[float, float]:
    if prior.log_scale:
        return math.log(prior.low), math.log(prior.high)
    return prior.low, prior.high


def _to_coordinate(prior: Marginal, x: Array) -> Array:
    low, high = _range(prior)
    x = np.log(x) if prior.log_scale else x
    if prior.circular or (math.isinf(low) and math.isinf(high)):
        return x
    above = 0 if math.isinf(low) else np.log(np.maximum(x - low, 1e-300))
    below = 0 if math.isinf(high) else np.log(np.maximum(high - x, 1e-300))
    return np.asarray(above - below)


def _from_coordinate(prior: Marginal, z: Array) -> tuple[Array, Array | float]:
    """The parameter, and ln dx/dz."""
    low, high = _range(prior)
    if prior.circular:
        return np.clip(z - TURN * np.floor((z - low) / TURN), low, high), 0.0
    if math.isinf(high):
        return (z, 0.0) if math.isinf(low) else (low + np.exp(z), z)
    if math.isinf(low):
        return high - np.exp(-z), -z
    size = np.abs(z)
    small = np.exp(-size)
    whole = 1 + small
    near = (high - low) * small / whole
    x = np.where(z < 0, low + near, high - near)
    slope = math.log(high - low) - size - 2 * np.log(whole)
    return (np.exp(x), slope + x) if prior.log_scale else (x, slope)


class Space:
    def __init__(self, priors: list[Marginal]) -> None:
        self.priors = priors
        self.size = len(priors)
        self.circular = np.array([prior.circular for prior in priors], bool)
        self._low = np.array([prior.low for prior in priors])[:, None]
        self._high = np.array([prior.high for prior in priors])[:, None]

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        points = np.empty((self.size, count))
        for row, prior in zip(points, self.priors, strict=True):
            row[:] = prior.draw(rng, count)
        return self.nudge(points)

    def part(self, axes: Array | list[int]) -> "Space":
        """The space of some of the axes."""
        return type(self)([self.priors[axis] for axis in axes])

    def draw_coordinates(
        self, rng: np.random.Generator, count: int, axes: list[int]
    ) -> Array:
        """Those of draws, along some of the axes."""
        part = self.part(axes)
        return part.coordinates(part.draw(rng, count))

    def nudge(self, points: Array) -> Array:
        """Move points that rounding put on a bound to just inside it, in place."""
        low, high = self._inner_ends
        np.minimum(np.maximum(points, low, out=points), high, out=points)
        return points

    @cached_property
    def _inner_ends(self) -> tuple[Array, Array]:
        return np.nextafter(self._low, np.inf), np.nextafter(self._high, -np.inf)

    def off_bounds(self, points: Array) -> Array:
        """A copy in which each value that is on a bound, and so has no coordinate, is
        moved a little way towards the middle of its prior."""
        is_bounded = np.isfinite(self._low) | np.isfinite(self._high)
        is_on_bound = is_bounded & (np.abs(self.coordinates(points)) > _AT_BOUND)
        middle = self.points(np.zeros((self.size, 1)))[0]
        return np.where(is_on_bound, points + _OFF_BOUND * (middle - points), points)

    def wrapped(self, points: Array) -> Array:
        """A copy with each angle brought into its prior's turn."""
        points = points.copy()
        for row, prior in zip(points, self.priors, strict=True):
            if prior.circular:
                outside = (row < prior.low) | (row >= prior.high)
                row[outside] = prior.low + (row[outside] - prior.low) % TURN
        return points

    def inside(self, points: Array) -> Array:
        within = (points >= self._low) & (points <= self._high) & np.isfinite(points)
        return np.asarray(within.all(axis=0))

    def log_prior(self, points: Array) -> Array:
        total = np.zeros(points.shape[1])
        with np.errstate(all="ignore"):
            for row, prior in zip(points, self.priors, strict=True):
                total += prior.log_density(row)
        # A pole of the density, on a bound, holds no probability.
        return np.where(self.inside(points) & (total < np.inf), total, -np.inf)

    def log_range_of_rows(self, rows: Sequence[Any]) -> Any:
        """Zero inside the range and -inf outside, in a form that traces. NaN stays."""
        total: Any = 0.0
        for x, prior in zip(rows, self.priors, strict=True):
            outside = np.where(np.isnan(x), np.nan, -np.inf)
            total = total + np.where(_is_within(prior, x), 0.0, outside)
        return total

    def log_prior_of_rows(self, rows: Sequence[Any]) -> Any:
        """The same for `log_prior`."""
        total: Any = 0.0
        for x, prior in zip(rows, self.priors, strict=True):
            # A trace of scipy's density holds only within the range.
            within = np.where(_is_within(prior, x), x, _some_point(prior))
            total = total + prior.log_density(within)
        return self.log_range_of_rows(rows) + np.where(total < np.inf, total, -np.inf)

    @cached_property
    def _level_range(self) -> Array:
        return np.reshape([_clear_of_poles(p) for p in self.priors], (-1, 2)).T[
            ..., None
        ]

    def levelled_log_prior(self, points: Array) -> Array:
        """`log_prior` for a best fit, which would otherwise run into any pole.

        The usual prior on an eccentricity has one at zero.
        """
        levelled = self.log_prior(np.clip(points, *self._level_range))
        return np.where(self.inside(points), levelled, -np.inf)

    def coordinates(self, points: Array) -> Array:
        rows = [_to_coordinate(*pair) for pair in zip(self.priors, points, strict=True)]
        return np.array(rows).reshape(points.shape)

    def points(self, coordinates: Array) -> tuple[Array, Array]:
        """The parameters, and the log of the Jacobian: -inf beyond their precision."""
        points = np.empty(coordinates.shape)
        slope = np.zeros(coordinates.shape[1])
        with np.errstate(over="ignore"):
            for i, prior in enumerate(self.priors):
                points[i], log_derivative = _from_coordinate(prior, coordinates[i])
                slope += log_derivative
        beyond = (points <= self._low) | (points >= self._high)
        if beyond.any():
            slope[beyond[~self.circular].any(axis=0)] = -np.inf
            self.nudge(points)
        return points, slope

    def log_density(self, coordinates: Array) -> Array:
        """That of the prior, in the coordinates."""
        points, slope = self.points(coordinates)
        return np.asarray(self.log_prior(points) + slope)
