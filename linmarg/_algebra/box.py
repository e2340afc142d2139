"""The mass of a Gaussian in a box, and draws from inside it, for a batch of Gaussians.

One dimension is exact. Several use the separation of variables of Genz (1992, J.
Comput. Graph. Stat. 1, 141), with the minimax tilting of Botev (2017, JRSS B 79, 125),
which keeps the relative error small however far away the box is. The points are a fixed
quasi-random set, so the mass is a smooth, repeatable function of its inputs.
"""

import functools

import numpy as np
from scipy import special

from .common import LOG_2PI, Array

#: The quasi-random points. docs/accuracy.md has the error that they leave.
_POINTS = 64
#: Newton's method for the tilt ends at this residual, or after so many steps.
_TILT_TOLERANCE, _TILT_STEPS = 1e-7, 40
#: A direction with less than this share of the variance is given that much, since a box
#: cannot be separated along a direction in which the Gaussian has no width.
_LEAST_VARIANCE = 1e-14
#: After so many rejected proposals, the best of them is taken.
_MOST_PROPOSALS = 2000


def _mirrored(low: Array, high: Array) -> tuple[Array, Array, Array]:
    """The interval moved to the negative side, where tails are exact, and the sign."""
    flip = low > -high
    return (
        np.where(flip, -high, low),
        np.where(flip, -low, high),
        np.where(flip, -1.0, 1.0),
    )


def _log_tails(low: Array, high: Array) -> tuple[Array, Array]:
    """For a mirrored interval: ln Φ(high), and Φ(low) / Φ(high)."""
    upper = special.log_ndtr(high)
    if np.isneginf(low).all():
        return upper, np.zeros(())
    return upper, np.exp(special.log_ndtr(low) - upper)


def log_interval(low: Array, high: Array) -> Array:
    """ln of the standard normal's mass between the two."""
    upper, ratio = _log_tails(*_mirrored(low, high)[:2])
    return np.asarray(upper + np.log1p(-ratio))


def _quantile(low: Array, high: Array, share: Array) -> tuple[Array, Array]:
    """The point with that share of the interval's mass below it, and ln of the mass."""
    low, high, sign = _mirrored(low, high)
    upper, ratio = _log_tails(low, high)
    share = np.where(sign < 0, 1 - share, share)
    point = special.ndtri_exp(upper + np.log(ratio + share * (1 - ratio)))
    return sign * np.clip(point, low, high), upper + np.log1p(-ratio)


def _mean_and_variance(low: Array, high: Array) -> tuple[Array, Array]:
    """Those of the standard normal within an interval."""
    low, high, sign = _mirrored(low, high)
    ratio = _log_tails(low, high)[1]
    at_high = np.sqrt(2 / np.pi) / special.erfcx(-high / np.sqrt(2)) / (1 - ratio)
    at_low = np.exp(-0.5 * (low * low + LOG_2PI) - log_interval(low, high))
    mean = at_low - at_high
    edges = np.nan_to_num(low * at_low) - np.nan_to_num(high * at_high)
    return sign * mean, np.clip(1 + edges - mean * mean, 1e-12, 1)


@functools.cache
def _quasi_random(dimensions: int) -> Array:
    from scipy.stats import qmc

    unit = qmc.Sobol(dimensions, scramble=True, seed=0).random(_POINTS)
    return np.asarray((np.floor(unit * _POINTS) + 0.5).T / _POINTS)


class TiltedBox:
    """Gaussians with means (B, D) and covariances (B, D, D), in a box of D sides."""

    def __init__(self, mean: Array, cov: Array, low: Array, high: Array) -> None:
        identity = np.eye(mean.shape[1])
        variance = np.einsum("bii->bi", cov)
        self._mean = mean
        self._lower = np.linalg.cholesky(
            cov + _LEAST_VARIANCE * variance[:, None] * identity
        )
        scale = np.einsum("bii->bi", self._lower)
        self._low = (low - mean) / scale
        self._high = (high - mean) / scale
        unit = self._lower / scale[..., None]
        self._coupling = unit - identity
        with np.errstate(all="ignore"):
            pull = self._saddle(unit @ unit.swapaxes(1, 2) - identity)
        self._tilt = np.einsum("bji,bj->bi", self._coupling, pull)
        self._peak = self._tilt + pull

    def _saddle(self, interaction: Array) -> Array:
        """Solve for the mean that each coordinate's truncation gives it."""
        pull = np.zeros(self._low.shape)
        active = np.arange(len(self._low))
        identity = np.eye(pull.shape[1])
        for _ in range(_TILT_STEPS):
            shift = np.einsum("bij,bj->bi", interaction[active], pull[active])
            mean, variance = _mean_and_variance(
                self._low[active] - shift, self._high[active] - shift
            )
            miss = mean - pull[active]
            going = (np.abs(miss) > _TILT_TOLERANCE * (1 + np.abs(mean))).any(axis=1)
            active = active[going]
            miss = miss[going]
            variance = variance[going]
            if len(active) == 0:
                break
            slopes = identity + (1 - variance)[..., None] * interaction[active]
            pull[active] += np.linalg.solve(slopes, miss[..., None])[..., 0]
        return np.nan_to_num(pull, posinf=0, neginf=0)

    def _propose(self, shares: Array, rows: Array | slice) -> tuple[Array, Array]:
        """White points (B, D, P) inside the box, and their ln weights (B, P)."""
        tilt = self._tilt[rows, :, None]
        coupling = self._coupling[rows]
        points = np.zeros((*tilt.shape[:2], shares.shape[-1]))
        weights = np.zeros(points[:, 0].shape)
        for k in range(points.shape[1]):
            shift = tilt[:, k] + (coupling[:, k, None, :k] @ points[:, :k])[:, 0]
            low = self._low[rows, k, None] - shift
            high = self._high[rows, k, None] - shift
            offset, log_mass = _quantile(low, high, shares[..., k, :])
            points[:, k] = tilt[:, k] + offset
            weights += log_mass - tilt[:, k] * (0.5 * tilt[:, k] + offset)
        return points, weights

    def log_mass(self) -> Array:
        weights = self._propose(_quasi_random(self._low.shape[1]), slice(None))[1]
        peak = weights.max(axis=1)
        return np.asarray(peak + np.log(np.exp(weights - peak[:, None]).mean(axis=1)))

    def draw(self, rng: np.random.Generator) -> Array:
        """One exact draw from each, by rejection against the largest weight."""
        shift = self._tilt + np.einsum("bij,bj->bi", self._coupling, self._peak)
        terms = log_interval(self._low - shift, self._high - shift)
        largest = (terms + self._tilt * (0.5 * self._tilt - self._peak)).sum(axis=1)
        white = np.zeros(self._low.shape)
        best = np.full(len(largest), -np.inf)
        waiting = np.arange(len(largest))
        for _ in range(_MOST_PROPOSALS):
            shares = rng.uniform(2.0**-53, 1, (len(waiting), white.shape[1], 1))
            points, weights = self._propose(shares, waiting)
            keys = weights[:, 0] + rng.standard_exponential(len(waiting))
            better = keys > best[waiting]
            white[waiting[better]] = points[better, :, 0]
            best[waiting[better]] = keys[better]
            waiting = waiting[~(keys >= largest[waiting])]
            if len(waiting) == 0:
                break
        return np.asarray(self._mean + np.einsum("bij,bj->bi", self._lower, white))
