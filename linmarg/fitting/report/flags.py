"""The checks of a fit, for any number of curves. One curve is a stack of one.

The chances below are those of a false alarm on data that do come from the model.
"""

import numpy as np
from scipy import special

from ..._algebra.common import Array

#: The names in ``best.flags``.
FLAGS = "chi2", "outliers", "structure", "edge", "undetermined"
#: For χ², for outliers and for structure.
CHANCE = 5e-4
#: Residuals below this share of the data are the errors of arithmetic, or of a solver.
EXACT = 1e-7
#: A χ² for each degree of freedom below this is never "far too large".
_LARGE_CHI2 = 1.3
#: A Gaussian's σ over its median deviation, and the efficiency of that estimate.
_MAD_TO_STD, _MAD_EFFICIENCY = 1.4826, 0.37
#: A robust scatter below this share of the errors is that of data with ties.
_TIED = 1e-3
#: It presses on the edge if the likelihood would peak this many errors beyond it.
PRESSING = 3.0
#: Two points are one if they differ by fewer errors than this, and so are two curves.
SAME = 0.05
#: A pull on an edge counts only if the density falls by e within this share of it.
_STEEP = 0.1
#: A nonlinear parameter with an error this many times its range is not determined.
BEYOND_RANGE = 100.0


def is_chi2_large(chi2: Array, expected: Array) -> Array:
    is_large = (expected > 0) & (chi2 > _LARGE_CHI2 * expected)
    is_large[is_large] = special.chdtrc(expected[is_large], chi2[is_large]) < CHANCE
    return np.asarray(is_large)


def _deviations(counts: Array) -> Array:
    """So many are reached by the largest of that many residuals, at that chance."""
    return np.asarray(-special.ndtri(0.5 * CHANCE / np.maximum(counts, 1)))


def outlier_limits(
    sizes: Array, counts: Array, dof: Array, noise_is_free: bool
) -> Array:
    """``sizes`` has a row for each curve, in errors, with zeros for missing points."""
    ordered, missing = np.sort(sizes, axis=1), sizes.shape[1] - counts
    each = np.arange(len(sizes))
    lower, upper = (ordered[each, missing + n // 2] for n in (counts - 1, counts))
    robust = _MAD_TO_STD * 0.5 * (lower + upper) * counts / dof
    by_errors = _deviations(counts) * np.maximum(1.0, robust)
    if not noise_is_free:
        return np.asarray(by_errors)
    by_scatter = -special.stdtrit(_MAD_EFFICIENCY * dof, 0.5 * CHANCE / counts) * robust
    return np.asarray(
        np.minimum(by_errors, np.where(robust > _TIED, by_scatter, np.inf))
    )


def has_outliers(
    residuals: Array, errors: Array, counts: Array, dof: Array, noise_is_free: bool
) -> Array:
    """``errors`` has one for each curve. A count rules most out, without a median."""
    sizes = np.abs(residuals)
    largest = sizes.max(axis=1)
    least_ratio = _MAD_TO_STD * _deviations(counts.min())
    above = np.count_nonzero(sizes >= (largest / least_ratio)[:, None], axis=1)
    is_found = (2 * above <= counts) & (dof > 0) & (largest > 0)
    if is_found.any():
        own = np.flatnonzero(is_found)
        at = sizes[own] / errors[own, None], counts[own], dof[own], noise_is_free
        is_found[own] = largest[own] > outlier_limits(*at) * errors[own]
    return np.asarray(is_found)


def neighbour_correlation(residuals: Array) -> Array:
    """Each row is in the order of its x, and has any missing points at its end."""
    products = np.einsum("ij,ij->i", residuals[:, 1:], residuals[:, :-1])
    return np.asarray(products / (np.einsum("ij,ij->i", residuals, residuals) + 1e-300))


def structure_score(correlation: Array, counts: Array, dof: Array) -> Array:
    """That correlation in deviations, which is above one if it is beyond chance.

    A fit can lower it by up to its number of parameters over that of the points.
    """
    lowest = -(counts - dof) / np.maximum(counts, 1)
    excess = np.maximum(correlation + 1 / counts, lowest - correlation)
    score = np.arctanh(np.clip(excess, -0.999, 0.999)) * np.sqrt(np.maximum(dof, 0))
    return np.asarray(score / -special.ndtri(0.5 * CHANCE))


def at_edges(
    values: Array, errors: Array, slopes: Array, low: Array, high: Array
) -> tuple[Array, Array]:
    """Which lie at an end of their range, and which the data would take far beyond it.

    ``slopes`` are those of the ln likelihood.
    """
    edge = np.where(values - low < high - values, low, high)
    reach = SAME * np.fmin(errors, _STEEP * (high - low))
    is_at_edge = ((np.abs(values - edge) < reach) & (reach < np.inf)) | (values == edge)
    is_at_edge &= low < high
    is_steep = _STEEP * np.abs(slopes) * np.minimum(np.abs(edge), high - low) > 1
    return is_at_edge, is_at_edge & is_steep & (np.abs(slopes) * errors > PRESSING)
