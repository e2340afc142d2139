"""Choose enough points to draw a curve, so that a short period is never aliased."""

from collections.abc import Callable

import numpy as np

from .._algebra.common import Array
from .._runtime.errors import InputWarning, warn

#: A grid starts with the first number of points, and may grow to the second.
_FEWEST, _MOST = 1000, 2**19
#: The drawn line may miss the curve by this share of the curve's range.
_TOLERANCE = 0.01
#: The most places at which that is tested.
_PROBES = 2000


def resolved(
    curves: Callable[[Array], Array], low: float, high: float, data_x: Array
) -> Array:
    """An even grid, between whose points straight lines follow the curves.

    They are tested at random places, which no period can alias, and at the data. A jump
    cannot be followed at any spacing, so a few of the places may miss.
    """
    rng = np.random.default_rng(0)
    probes = np.append(
        rng.uniform(low, high, _PROBES), rng.permutation(data_x)[:_PROBES]
    )
    exact, count = curves(probes), _FEWEST
    allowed = _TOLERANCE * np.ptp(exact, axis=1, keepdims=True) + 1e-12 * np.abs(exact)
    while high > low:
        step = (high - low) / (count - 1)
        left = np.clip(low + step * np.floor((probes - low) / step), low, high - step)
        share = (probes - left) / step
        drawn = (1 - share) * curves(left) + share * curves(
            np.minimum(left + step, high)
        )
        if np.mean(np.abs(drawn - exact) > allowed) < 1 / _PROBES:
            break
        if 2 * count > _MOST:
            warn(
                f"The curve changes too fast to draw with {count:,} points, so it is "
                "aliased. Use phase_fold, or pass a shorter range as x=.",
                InputWarning,
            )
            break
        count *= 2
    return np.linspace(low, high, count)
