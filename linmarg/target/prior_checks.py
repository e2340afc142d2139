"""Check, once, that a distribution's density, quantiles, support and draws agree."""

from typing import Protocol

import numpy as np

from .._algebra.common import Array, Numbers

#: The shares at which the quantiles are compared, and the step for their slope.
_SHARES, _STEP = np.linspace(0.04, 0.96, 12), 1e-4
#: The density may differ from that slope by this much, except at a few jumps.
_SLOPE_TOLERANCE = 0.02
#: Beyond these outer quantiles, the density may not hold more than the second share.
_TAIL, _LARGEST_TAIL = 1e-3, 1e-2
#: So many draws may stray from the quantiles by so many standard errors.
_DRAWS, _ERRORS = 4000, 5.5


class Distribution(Protocol):
    low: float
    high: float

    def draw(self, rng: np.random.Generator, count: int) -> Array: ...
    def quantile(self, share: Array) -> Array: ...
    def log_density(self, x: Array) -> Numbers: ...


def _tail_mass(prior: Distribution, start: float, end: float, width: float) -> float:
    reach = np.clip(end - start, -20 * width, 20 * width)
    edges = start + reach * np.linspace(0, 1, 400) ** 3
    density = np.exp(prior.log_density(0.5 * (edges[1:] + edges[:-1])))
    return float(np.sum(np.nan_to_num(density, posinf=0) * np.abs(np.diff(edges))))


def density_problem(prior: Distribution) -> str | None:
    below, points, above = (prior.quantile(_SHARES + s) for s in (-_STEP, 0, _STEP))
    if not ((points >= prior.low) & (points <= prior.high)).all():
        return "its quantiles lie outside its support"
    resolved = np.abs(above - below) > 1e3 * np.spacing(np.abs(points))
    ratio = np.exp(prior.log_density(points)) * (above - below) / (2 * _STEP)
    if np.sum(resolved & ~(np.abs(ratio - 1) < _SLOPE_TOLERANCE)) > len(points) / 4:
        return "its density is not the slope of its distribution function"
    first, last = prior.quantile(np.array([_TAIL, 1 - _TAIL]))
    for start, end in (first, prior.low), (last, prior.high):
        if _tail_mass(prior, start, end, points[-1] - points[0]) > _LARGEST_TAIL:
            return "its density integrates to more than one"
    return None


def draws_problem(prior: Distribution) -> str | None:
    draws = prior.draw(np.random.default_rng(0), _DRAWS)
    points = prior.quantile(_SHARES)[:, None]
    allowed = _ERRORS * np.sqrt(_SHARES * (1 - _SHARES) / _DRAWS)
    too_many = (draws < points).mean(axis=1) > _SHARES + allowed
    too_few = (draws <= points).mean(axis=1) < _SHARES - allowed
    return (
        "its draws do not follow its quantiles" if (too_many | too_few).any() else None
    )
