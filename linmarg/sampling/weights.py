"""Arithmetic on log weights."""

import numpy as np

from .._algebra.common import Array


def normalized(log_weights: Array) -> tuple[Array, float]:
    """Weights that sum to one, and the log of their sum before."""
    peak = log_weights.max()
    weights = np.exp(np.maximum(log_weights - peak, -700)) * (log_weights > -np.inf)
    total = weights.sum()
    return weights / total, float(peak + np.log(total))


def effective_size(weights: Array) -> float:
    """Kish's effective sample size."""
    return float(weights.sum() ** 2 / (weights * weights).sum())


def resample(weights: Array, count: int, rng: np.random.Generator) -> Array:
    """Systematic resampling, which repeats an index only if it must."""
    edges = np.cumsum(weights)
    places = (rng.random() + np.arange(count)) * (edges[-1] / count)
    return np.asarray(np.minimum(edges.searchsorted(places, "right"), len(edges) - 1))


def pareto_shape(weights: Array, size: int) -> float:
    """The shape k of a generalized Pareto fit to the ``size`` largest weights.

    The weights have a variance for k < 1/2, and a usable mean for k < 0.7 (Vehtari et
    al., arXiv:1507.02646). The estimator is that of Zhang and Stephens (2009).
    """
    size = min(size, len(weights) - 1)
    if size < 10:
        return np.inf
    top = np.sort(np.partition(weights, -size - 1)[-size - 1 :])
    tail = top[1:] - top[0]
    quartile = tail[int(size / 4 + 0.5) - 1]
    if quartile <= 1e-12 * top[-1]:
        return 0.0 if top[-1] < 2 * top[0] else np.inf
    count = 30 + int(np.sqrt(size))
    rates = 1 / tail[-1] + (1 - np.sqrt(count / (np.arange(count) + 0.5))) / (
        3 * quartile
    )
    shapes = np.log1p(-rates[:, None] * tail).mean(axis=1)
    belief = normalized(size * (np.log(-rates / shapes) - shapes - 1))[0]
    return float(np.log1p(-(belief @ rates) * tail).mean())
