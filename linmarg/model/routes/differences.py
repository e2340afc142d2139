"""Slopes of ln p(y) by differences, for parameters that the algebra cannot follow.

All the points of one attempt are one batch, so a compiled model takes them at once.
"""

from typing import NamedTuple

import numpy as np

from ..._algebra.common import EPS, Array
from ..._input.functions import Values, sample_of
from ..._runtime.errors import InputWarning, VectorizationWarning, silenced, warn
from .route import Route

#: The first step, as a share of the parameter, and those that are tried if it is poor.
_FIRST_STEP, _OTHER_STEPS = np.array([1e-4]), 1e-4 * 16.0 ** np.arange(-7, 3)
#: A slope is good, and is worth a warning, at these relative errors.
_GOOD, _DOUBTFUL = 1e-6, 1e-3
#: ln p(y) is taken to be rounded by this many of its last digits.
_ROUNDING = 4 * EPS
#: Multiples of a step, for both sides and for one. Their ratio is irrational, so that
#: they cannot all skip whole turns of a periodic model.
_RATIO = (3 + 5**0.5) / 2
_CENTRAL, _ONE_SIDED = np.array([-1, 1, -_RATIO, _RATIO]), _RATIO ** np.arange(4)


class _Slope(NamedTuple):
    #: As a share of the slope, or of that one deviation from a peak if that is more.
    relative_error: float
    error: float
    value: float


_UNKNOWN = _Slope(np.inf, np.inf, np.nan)


def _or_nan(route: Route, batch: Values, count: int) -> Array:
    """NaN where the model refuses a value that the user did not ask for."""
    try:
        return route.many(batch, count)
    except (ValueError, ArithmeticError):
        found = np.full(count, np.nan)
    for row in range(count):
        try:
            found[row] = route.one(sample_of(batch, row))
        except (ValueError, ArithmeticError):
            continue
    return found


def _at_zero(places: Array) -> Array:
    """The weights on values at those places that give their polynomial at zero."""
    gaps = places[:, None, :] - places[:, :, None]
    factors = np.where(np.eye(places.shape[1]), 1.0, places[:, None, :] / gaps)
    return np.asarray(factors.prod(axis=2))


def _best(offsets: Array, changes: Array, rounding: float) -> _Slope:
    """Both arrays have a row for each step, from the shortest on.

    Their ratios are extrapolated to zero. The farthest shows the error by what it adds.
    """
    ratios, weights = changes / offsets, _at_zero(offsets)
    value = (weights * ratios).sum(axis=1)
    rougher = (_at_zero(offsets[:, :-1]) * ratios[:, :-1]).sum(axis=1)
    # A step may hide noise by chance, but not that which shorter steps have shown.
    gain = np.abs(weights / offsets).sum(axis=1)
    error = gain * (np.fmax.accumulate(np.abs(value - rougher) / gain) + rounding)
    bend = 2 * (ratios[:, 1] - ratios[:, 0]) / (offsets[:, 1] - offsets[:, 0])
    size = np.max([np.abs(value), np.sqrt(np.abs(bend)), error], axis=0)
    found = np.transpose([error / size, error, value])
    slopes = [_Slope(*row) for row in found[np.isfinite(found).all(axis=1)].tolist()]
    return min(slopes, default=_UNKNOWN)


def _attempt(
    route: Route, values: Values, names: list[str], shares: Array, multiples: Array
) -> list[_Slope]:
    centres = np.array([values[name] for name in names])[:, None, None]
    sizes = np.abs(centres) + (centres == 0)
    places = centres + sizes * np.outer(shares, multiples)
    batch = {k: np.full((places.size + 1, 1), value) for k, value in values.items()}
    for i, name in enumerate(names):
        batch[name][:-1].reshape(places.shape)[i] = places[i]
    found = _or_nan(route, batch, places.size + 1)
    changes = (found[:-1] - found[-1]).reshape(places.shape)
    rounding = _ROUNDING * (abs(found[-1]) + route.structure.rows)
    pairs = zip(places - centres, changes, strict=True)
    return [_best(*pair, rounding) for pair in pairs]


def slopes_by_differences(
    route: Route, values: Values, names: list[str]
) -> dict[str, float]:
    """Each parameter tries more steps until its slope is good."""
    best = dict.fromkeys(names, _UNKNOWN)
    attempts = [
        (_GOOD, _FIRST_STEP, _CENTRAL),
        (_GOOD, _OTHER_STEPS, _CENTRAL),
        (_DOUBTFUL, np.outer(_OTHER_STEPS, [1, -1]).ravel(), _ONE_SIDED),
    ]
    with np.errstate(all="ignore"), silenced(VectorizationWarning):
        for enough, shares, multiples in attempts:
            if poor := [name for name in names if best[name].relative_error > enough]:
                found = _attempt(route, values, poor, shares, multiples)
                best |= {k: min(best[k], s) for k, s in zip(poor, found, strict=True)}
    for name, slope in best.items():
        if np.isnan(slope.value):
            raise ValueError(
                f"there is no slope against {name!r}, since the likelihood is not "
                f"defined on either side of {values[name]:g}"
            )
        change = slope.error * (abs(values[name]) or 1)
        if min(slope.relative_error, change) > _DOUBTFUL:
            warn(
                f"The slope against {name!r} comes from differences, and is uncertain, "
                "since the likelihood is not smooth in it. If the model calls a "
                "solver, tighten that solver's tolerance.",
                InputWarning,
            )
    return {name: slope.value for name, slope in best.items()}
