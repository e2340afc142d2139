"""Judge the integral over bounded coefficients, and its draws, by the careful path."""

import numpy as np

from .._algebra.common import Array, nonzero, row_norms
from .._algebra.optimum import best_within, residuals_of
from .._algebra.problem import Data, Prior
from .._compiler.integral.mean import Integrals
from .._compiler.integral.tilting import RESOLUTION

#: The chance that a right draw is called wrong.
_FALSE_ALARM = 1e-9
#: An integral may pass its limits by this in ln, which is ten times its rough error,
#: and by this share of itself, which rounding takes from a very bad fit.
_SLACK, _ROUNDING = 0.1, 1e-6
#: So many draws are judged from all over a run, and so many of the most unusual.
_SPREAD_DRAWS, _UNUSUAL_DRAWS = 3, 2
_ADVICE = "Use fewer or less similar columns, or a narrower prior."


def telling_draws(draws: Array, mean: Array, factor: Array) -> Array:
    """Flat places in (samples, curves) of the draws to judge.

    The Gaussian of the first sample's first curve tells which are unusual.
    """
    _, samples, curves = draws.shape
    scale = nonzero(row_norms(factor))[:, None]
    offsets = np.nan_to_num(draws[..., 0] - mean[:, None]) / scale
    white = np.linalg.pinv(factor / scale, RESOLUTION) @ offsets
    unusual = np.argsort(row_norms(white.T))[-_UNUSUAL_DRAWS:] * curves
    spread = np.linspace(0, samples * curves - 1, _SPREAD_DRAWS).astype(int)
    return np.union1d(spread, unusual)


def best_like(
    data: list[Data], prior: Prior, limits: Array, draw: Array, held: list[int]
) -> Array:
    """The best coefficients within the limits, with some held as they are in a draw."""
    guess = np.full(len(draw), np.nan)
    guess[held] = draw[held]
    limits = np.where(np.isnan(guess)[:, None], limits, guess[:, None])
    try:
        return best_within(data, prior, limits, guess).values
    except ValueError:  # Exact data leave room only to within rounding.
        return draw


def check_draw(data: list[Data], prior: Prior, draw: Array, best: Array) -> list[str]:
    """A log-concave density's draws fall below its peak by at most a gamma variate."""
    from scipy.special import gammainccinv

    found, least = (np.sum(residuals_of(data, prior, v) ** 2) for v in (draw, best))
    allowed = 2 * gammainccinv(len(draw), _FALSE_ALARM) + _ROUNDING * least
    if found - least <= allowed:
        return []
    return [
        "Draws of the bounded coefficients fit far worse than their best values do, so "
        f"they are wrong. {_ADVICE}"
    ]


def check_integral(
    integrals: Integrals, sample: int, found: float, inside: Array
) -> list[str]:
    """For one sample, whose weighted coefficients may take the values ``inside``."""
    if not integrals.is_settled()[sample]:
        return [
            "The search for the mass of the bounded coefficients has not converged, so "
            f"the evidence and the draws may be far off. {_ADVICE}"
        ]
    low, high = integrals.at_least(sample, inside), integrals.at_most(sample)
    slack = _SLACK + _ROUNDING * min(abs(low), abs(high))
    if low - slack <= found <= high + slack:
        return []
    return [
        "The integral over the bounded coefficients lies outside limits that it must "
        f"keep, so the evidence is wrong. {_ADVICE}"
    ]
