"""Numbers that an integral must lie between, found without its plan or its points.

The Gaussian is mean + factor @ normals, for one sample.
"""

import math
from collections.abc import Sequence

import numpy as np

from ..._algebra.common import LOG_2PI, Array, solve_triangle
from ..._algebra.pieces import Pieces
from .tilting import RESOLUTION

#: The sizes of box that are tried for the lower limit, in units of the room that each
#: variable has if it moves alone. Variables that move together need less.
_BOX_SIZES = 4.0 ** np.arange(1, -6, -1)
#: The lower limit needs a density, whose digits last while each variable keeps this
#: share of its size, given the others.
_LEAST_FREEDOM = 10 * RESOLUTION
#: Steps of scipy's active set for each bound. It usually takes one or two.
_STEPS_EACH = 30


def _ends(weights: Sequence[Pieces]) -> Array:
    return np.array([(pieces.low[0], pieces.high[-1]) for pieces in weights]).T


def log_mass_at_most(weights: Sequence[Pieces], mean: Array, factor: Array) -> float:
    """ln of the mass of a half-space that holds all the weight functions' support.

    Any positive sum of the bounds gives one. The best comes from the problem of least
    distance of Lawson & Hanson (1974, Solving Least Squares Problems, chapter 23).
    """
    from scipy.optimize import nnls
    from scipy.special import log_ndtr

    low, high = _ends(weights)
    std = np.tile(np.linalg.norm(factor, axis=1), 2)
    gaps = np.append(low - mean, mean - high)
    gaps -= RESOLUTION * np.tile(np.abs(mean), 2)
    counts = (gaps > -math.inf) & (std > 0)
    if not (gaps[counts] > 0).any():
        return 0.0
    normals = np.vstack([factor, -factor])[counts] / std[counts, None]
    gaps = gaps[counts] / std[counts]
    system = np.vstack([normals.T, gaps / gaps.max()])
    last = np.append(np.zeros(len(system) - 1), 1.0)
    try:
        shares = nnls(system, last, maxiter=_STEPS_EACH * len(gaps))[0]
    except (RuntimeError, ValueError):  # The farthest bound alone gives one too.
        shares = 1.0 * (gaps == gaps.max())
    reach, length = shares @ gaps, np.linalg.norm(shares @ normals)
    if not reach > 0:
        return 0.0
    is_contradiction = length <= RESOLUTION * shares.sum()
    return -math.inf if is_contradiction else float(log_ndtr(-reach / length))


def _mean_logarithm(pieces: Pieces, low: Array, high: Array) -> Array:
    """That of a weight function, over each of some intervals."""
    start, stop = (
        np.clip(end[:, None], pieces.low, pieces.high) for end in (low, high)
    )
    total = ((stop - start) * pieces.line_at(0.5 * (start + stop))).sum(axis=1)
    is_covered = np.isclose((stop - start).sum(axis=1), high - low, RESOLUTION**0.5, 0)
    return np.where(is_covered, total / (high - low), -math.inf)


def log_integral_at_least(
    weights: Sequence[Pieces], mean: Array, factor: Array, inside: Array
) -> float:
    """By Jensen's inequality, on a box around a point that lies inside the support.

    It is -inf for a singular Gaussian.
    """
    size = len(mean)
    lower = np.asarray(np.linalg.qr(factor.T, mode="r")).T
    least = _LEAST_FREEDOM * (np.abs(mean) + np.linalg.norm(factor, axis=1))
    if lower.shape[1] < size or not (np.abs(np.diag(lower)) > least).all():
        return -math.inf
    whitening = solve_triangle(lower, np.eye(size), lower=True)
    white = solve_triangle(lower, (inside - mean)[:, None], lower=True)[:, 0]
    stiffness = np.linalg.norm(whitening, axis=0)
    reach = _BOX_SIZES[:, None] / (stiffness + np.abs(white @ whitening))
    low, high = np.clip([inside - reach, inside + reach], *_ends(weights))
    middles = white + (0.5 * (low + high) - inside) @ whitening.T
    squares = middles**2 + (stiffness * (high - low)) ** 2 / 12
    with np.errstate(all="ignore"):
        terms = np.log((high - low) / np.abs(np.diag(lower))) - (squares + LOG_2PI) / 2
        found = terms.sum(axis=1) + sum(map(_mean_logarithm, weights, low.T, high.T))
    return float(np.max(found, initial=-math.inf, where=~np.isnan(found)))
