"""Put other priors and fixed values in the place of some coefficients' Gaussians."""

from collections.abc import Mapping

import numpy as np

from .._input.arrays import as_number
from .._runtime.errors import silenced
from ..model.linear_gaussian import LinearGaussianModel, structure_of
from ..model.structure.prior_parts import without
from ..prior import GaussianPrior, from_parts, parts_of
from .bounds import Bounds, read_limits
from .priors import as_marginal, is_distribution
from .tabulated import TabulatedPrior

_REFUSAL = "cannot be replaced"


def with_gaussians(
    model: LinearGaussianModel, gaussians: Mapping[str, tuple[float | str, float]]
) -> LinearGaussianModel:
    """The model with another mean and std for some coefficients."""
    if not gaussians:
        return model
    parts = [
        left
        for part in parts_of(structure_of(model).prior_in_full)
        for left in without(part, part.names or model.names, set(gaussians), _REFUSAL)
    ]
    mean, std = zip(*gaussians.values(), strict=True)
    new = GaussianPrior(mean, std=std, names=list(gaussians), improper_evidence=True)
    prior = from_parts((*parts, *parts_of(new)))
    with silenced():  # The user's model has given them.
        return LinearGaussianModel(model.basis, prior, model.likelihood)


def with_linear_priors(
    model: LinearGaussianModel,
    priors: Mapping[str, object],
    bounds: Mapping[str, object],
) -> tuple[LinearGaussianModel, Bounds | None]:
    """The model with replaced priors flat and fixed values frozen, and its `Bounds`."""
    structure = structure_of(model)
    limits = read_limits(structure, bounds)
    tables: dict[int, TabulatedPrior] = {}
    flat: dict[str, tuple[float, float]] = {}
    wide: dict[str, tuple[float, float]] = {}
    for name, prior in priors.items():
        if is_distribution(prior):
            i = model.names.index(name)
            low, high = limits[i]
            tables[i] = TabulatedPrior(as_marginal(prior, name), low, high, name)
            flat[name], wide[name] = (0.0, np.inf), (tables[i].mean, tables[i].std)
        else:
            what = f"the prior on {name!r}, if not a scipy distribution,"
            value = as_number(prior, what, structure.units.get(name))
            flat[name] = wide[name] = value, 0.0
    inner = with_gaussians(model, flat)
    if not (bounds or tables):
        return inner, None
    weighted = with_gaussians(model, wide) if tables else None
    found = Bounds(structure_of(weighted or inner), bounds, tables, weighted)
    return inner, found if len(found.index) else None
