"""The checks of a fit that need only its residuals.

The chances below are those of a false alarm on data that do come from the model.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from ..._algebra.common import Array
from ..._input.messages import listing

#: For χ² and for outliers.
_CHANCE = 5e-4
#: For the prior. It is far smaller, since a search favours columns that fit the noise.
PRIOR_CHANCE = 1e-8
#: A χ² for each degree of freedom below this is never "far too large".
_LARGE_CHI2 = 1.3
#: A Gaussian's σ over its median deviation, and the efficiency of that estimate.
_MAD_TO_STD, _MAD_EFFICIENCY = 1.4826, 0.37
#: It presses on the edge if the likelihood would peak this many errors beyond it.
PRESSING = 3.0


class Findings(NamedTuple):
    chi2: float
    dof: int
    problems: list[str]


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
    sizes, tail = np.abs(residuals), 0.5 * _CHANCE / max(len(residuals), 1)
    if dof <= 0:
        return []
    middle = [(len(sizes) - 1) // 2, len(sizes) // 2]
    median = 0.5 * np.partition(sizes, middle)[middle].sum()
    robust = _MAD_TO_STD * median * len(sizes) / dof
    by_scatter = -special.stdtrit(_MAD_EFFICIENCY * dof, tail) * robust
    by_errors = -special.ndtri(tail) * max(1.0, robust)
    limit = min(by_errors, by_scatter) if noise_is_free and robust > 1e-3 else by_errors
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
    is_large = expected > 0 and chi2 > _LARGE_CHI2 * expected
    if not (is_large and special.chdtrc(expected, chi2) < _CHANCE):
        return []
    return [
        f"χ² is {chi2:.4g} for {max(dof, 0)} degrees of freedom, which is far too "
        f"large for the stated errors. Improve the model, or {remedy}."
    ]
