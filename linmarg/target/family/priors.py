"""The priors that coefficients may have beside a family: Gaussians, cut by limits."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import special

from ..._algebra.common import Array
from ..._input.arrays import as_number
from ...model.linear_gaussian import LinearGaussianModel, structure_of
from ..bounds import read_limits
from ..linear_priors import with_gaussians
from ..priors import as_marginal, is_distribution


def _as_cut_gaussian(prior: Any, name: str) -> tuple[float, float, float, float]:
    """Its mean, its deviation and its two ends."""
    marginal, dist = as_marginal(prior, name), getattr(prior, "dist", None)
    low, high = marginal.low, marginal.high
    kind = getattr(dist, "name", None) if marginal.is_lasting else None
    if (gaussian := marginal.gaussian()) is not None:
        return *gaussian, low, high
    if kind == "uniform":
        return (low + high) / 2, math.inf, low, high
    if kind == "halfnorm":
        return low, float(prior.std()) / math.sqrt(1 - 2 / math.pi), low, high
    raise TypeError(
        f"the prior on the coefficient {name!r} cannot be combined with a family. Use "
        "scipy's norm, halfnorm or uniform, or bounds=, or make it a nonlinear "
        "parameter of the likelihood's mean."
    )


def with_cut_gaussians(
    model: LinearGaussianModel,
    priors: Mapping[str, object],
    bounds: Mapping[str, object],
) -> tuple[LinearGaussianModel, Array]:
    """The model with those priors, and a row (low, high) for every coefficient."""
    structure = structure_of(model)
    limits, gaussians = read_limits(structure, bounds), {}
    for name, prior in priors.items():
        if is_distribution(prior):
            mean, std, low, high = _as_cut_gaussian(prior, name)
            ends = limits[model.names.index(name)]
            ends[:] = max(low, ends[0]), min(high, ends[1])
            if not ends[0] < ends[1]:
                raise ValueError(f"the prior on {name!r} has no mass within its bounds")
            gaussians[name] = mean, std
        else:
            what = f"the prior on {name!r}, if not a scipy distribution,"
            gaussians[name] = as_number(prior, what, structure.units.get(name)), 0.0
    inner = with_gaussians(model, gaussians)
    bound = structure_of(inner).prior
    if bound.matrices or bound.constant.blocks:
        raise TypeError(
            "a prior with cov= or precision= cannot be combined with a family. Give "
            "each coefficient a std."
        )
    is_cut = np.isfinite(limits).any(axis=1)
    for _, index, _ in bound.varying:
        if (is_cut & bound.frozen)[index].any():
            raise TypeError(
                "bounds on a coefficient that is frozen at a parameter's value cannot "
                "be combined with a family. Limit that parameter's prior."
            )
    for i in np.flatnonzero(bound.frozen):
        if not limits[i, 0] <= bound.constant.mean[i] <= limits[i, 1]:
            raise ValueError(f"{model.names[i]!r} is frozen outside its bounds")
        limits[i] = -np.inf, np.inf
    return inner, limits


def log_normal_mass(low: Array, high: Array) -> Array:
    """ln of the mass of a standard normal between two limits, even far in a tail."""
    low, high = np.where(low > 0, -high, low), np.where(low > 0, -low, high)
    upper = special.log_ndtr(high)
    return np.asarray(upper + np.log(-np.expm1(special.log_ndtr(low) - upper)))
