"""The sentences that say what the checks of one fit have found."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from ..._algebra.common import Array
from ..._input.messages import listing
from .flags import (
    EXACT,
    is_chi2_large,
    neighbour_correlation,
    outlier_limits,
    structure_score,
)

#: The chance of a false alarm about a prior. It is tiny, since a search favours columns
#: that fit the noise.
PRIOR_CHANCE = 1e-8


class Findings(NamedTuple):
    chi2: float
    dof: int
    problems: list[str]
    #: By the names in ``best.flags``.
    flags: Mapping[str, bool]


def order_along(x: Any, size: int) -> Array:
    """What sorts so many residuals along x. Any imaginary parts stay last."""
    is_numbers = isinstance(x, np.ndarray) and x.dtype.kind in "fiu" and x.size > 0
    if not is_numbers or size % len(x):
        return np.arange(size)
    order = np.lexsort(x.reshape(len(x), -1).T[::-1])
    return np.add.outer(np.arange(0, size, len(x)), order).ravel()


def has_structure(residuals: Array, dof: int, size: float) -> bool:
    """They are in the order of x. ``size`` is the squared norm of the data."""
    if not residuals @ residuals > EXACT**2 * size:
        return False
    counts = np.array([len(residuals)]), np.array([dof])
    return bool(structure_score(neighbour_correlation(residuals[None]), *counts)[0] > 1)


def piled_up(name: str, edge: float) -> str:
    return (
        f"{name!r} is piled against the edge of its prior at {edge:g}, and the data "
        "would take it further. Widen that prior."
    )


def rows_named(rows: Array) -> str:
    return f"{'rows' if len(rows) > 1 else 'row'} {listing(rows.tolist(), 20)}"


def check_outliers(
    residuals: Array, dof: int, noise_is_free: bool, name: Callable[[Array], str]
) -> list[str]:
    """``name`` says where the marked residuals are in the user's data."""
    sizes = np.abs(residuals)
    if dof <= 0:
        return []
    counts = np.array([len(sizes)]), np.array([dof])
    limit = outlier_limits(sizes[None], *counts, noise_is_free)[0]
    if sizes.max() <= limit:
        return []
    return [
        f"There are outliers, up to {sizes.max():.3g} errors from the fit, in "
        f"{name(sizes > limit)}. Check those points, and mask them or enlarge their "
        "errors."
    ]


def check_chi2(
    chi2: float,
    expected: int,
    dof: int,
    remedy: str = "fit the noise with jitter= or scale=",
) -> list[str]:
    if not is_chi2_large(np.array([chi2]), np.array([expected]))[0]:
        return []
    return [
        f"χ² is {chi2:.4g} for {max(dof, 0)} degrees of freedom, which is far too "
        f"large for the stated errors. Improve the model, or {remedy}."
    ]
