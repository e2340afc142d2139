"""Priors for orbits, and the quantities that follow from their samples.

The orbits themselves are ordinary bases: `Keplerian`, `LinearKeplerian` and
`ThieleInnes`. Where a function takes ``samples``, that is `Samples` or any mapping of
columns, and its keywords name the columns or give a fixed number.
"""

from __future__ import annotations

import functools
import inspect
from collections.abc import Sequence
from typing import Any, NamedTuple

import attrs
import numpy as np
from numpy.typing import ArrayLike

from ._algebra import double_double
from ._algebra.angles import TURN
from ._algebra.common import Array
from ._algebra.kepler import sine_and_versine
from ._input.arrays import as_array, as_names, as_number, read_masked, require
from ._input.units import convert, has_unit
from .prior import GaussianPrior
from .results.samples import Samples
from .target.priors import UniformAngle

__all__ = [
    "CampbellElements",
    "JokerPriors",
    "campbell_elements",
    "fold_amplitude",
    "joker_priors",
    "mass_function",
    "solve_kepler",
    "time_of_periastron",
]

_GM_SUN = 1.3271244e20  # m³/s², the IAU's nominal value


def _eccentricity(e: Array) -> Array:
    require((e >= 0) & (e < 1), e, "eccentricity", "must be at least 0 and below 1")
    return e


def solve_kepler(mean_anomaly: ArrayLike, eccentricity: ArrayLike) -> Any:
    """The eccentric anomaly E, with E - e sin E = M, for any M and 0 ≤ e < 1.

    Examples
    --------
    >>> round(float(solve_kepler(1.0, 0.5)), 10)
    1.4987011335
    """
    mean = as_array(mean_anomaly, "mean_anomaly", "rad")
    e = _eccentricity(as_array(eccentricity, "eccentricity"))
    near = double_double.angle_of(double_double.times(mean, double_double.PER_RADIAN))
    near = np.where(np.abs(mean) <= np.pi, mean, near)
    return (mean + e * sine_and_versine(near, e)[0])[()]


class JokerPriors(NamedTuple):
    """What `joker_priors` returns."""

    #: The prior on K. Join it to one on the other coefficients with ``*``.
    linear: GaussianPrior
    #: The priors on P, e, omega and M0, for `MarginalPosterior`.
    nonlinear: dict[str, Any]


@functools.lru_cache(16)
def _distributions(low: float, high: float) -> tuple[Any, Any]:
    from scipy import stats

    return stats.loguniform(low, high), stats.beta(0.867, 3.03)


def joker_priors(
    P_min: float,
    P_max: float,
    sigma_K0: float,
    *,
    P0: float = 365.25,
    max_K: float = 500.0,
    suffix: str = "",
) -> JokerPriors:
    """The Joker's usual priors, for a `Keplerian` with its default names.

    P is log-uniform, e follows Beta(0.867, 3.03) (Kipping 2013), the angles are
    uniform, and K is Gaussian with σ_K = min(σ_K0 (P/P0)^(-1/3) (1 - e²)^(-1/2),
    max_K).

    All values are plain numbers in the model's units. **The defaults of P0 and max_K
    are The Joker's for days and km/s**: in m/s, pass ``max_K=5e5``. ``suffix`` is added
    to every name, for one of several companions.
    """
    given = {
        "P_min": P_min,
        "P_max": P_max,
        "sigma_K0": sigma_K0,
        "P0": P0,
        "max_K": max_K,
    }
    for name, value in given.items():
        if not read_masked(value, name)[0] > 0:
            raise ValueError(f"{name} must be positive, not {value}")
    if not P_min < P_max:
        raise ValueError(f"P_min must be below P_max, but they are {P_min} and {P_max}")
    if sigma_K0 > max_K:
        raise ValueError(
            f"sigma_K0 = {sigma_K0} is above the cap max_K = {max_K}, whose default is "
            "meant for km/s. Pass max_K in the unit of the data."
        )
    names = [name + suffix for name in ("P", "e", "omega", "M0")]

    def width(**values: Array) -> object:
        P, e = values[names[0]], values[names[1]]
        std = sigma_K0 * np.cbrt(P0 / P) / np.sqrt(1 - e * e)
        return np.minimum(std, max_K)

    keyword = inspect.Parameter.KEYWORD_ONLY
    width.__signature__ = inspect.Signature(  # type: ignore[attr-defined]
        [inspect.Parameter(name, keyword) for name in names[:2]]
    )
    priors = *_distributions(float(P_min), float(P_max)), UniformAngle(), UniformAngle()
    return JokerPriors(
        GaussianPrior(std={f"K{suffix}": width}), dict(zip(names, priors, strict=True))
    )


def _column(samples: Any, key: str | float, unit: str | None = None) -> Array:
    """A column or a number, in ``unit`` if it says which unit it is in."""
    if not isinstance(key, str):
        return as_array(key, "a fixed value", unit)
    known_unit = (
        samples.units.get(key) if isinstance(samples, Samples) and unit else None
    )
    return np.asarray(convert(as_array(samples[key], key, unit), known_unit, unit, key))


def fold_amplitude(
    samples: Samples, *, amplitude: str | Sequence[str] = "K", omega: str = "omega"
) -> Samples:
    """Make K positive: (-K, ω) is the same orbit as (K, ω + π).

    For a double-lined binary, list both amplitudes. The first decides the sign.
    """
    first, *others = as_names(amplitude)
    negative, start = samples[first] < 0, samples.angles.get(omega, 0.0)
    turned = start + (samples[omega] + np.pi - start) % TURN
    columns = dict(samples) | {omega: np.where(negative, turned, samples[omega])}
    for name in first, *others:
        columns[name] = np.where(negative, -samples[name], samples[name])
    return attrs.evolve(
        samples, columns=columns, angles=samples.angles | {omega: start}
    )


def time_of_periastron(
    samples: Any, t_ref: float, *, period: str | float = "P", phase: str | float = "M0"
) -> Array:
    """``t_ref + P M0 / 2π``, with the basis's ``t_ref`` as a number in x's unit."""
    shift = _column(samples, period) * _column(samples, phase, "rad") / TURN
    return np.asarray(as_number(t_ref, "t_ref") + shift)


def mass_function(
    samples: Any,
    *,
    velocity_unit: str | None = None,
    period: str | float = "P",
    amplitude: str | float = "K",
    eccentricity: str | float = "e",
) -> Array:
    """``P |K|³ (1 - e²)^(3/2) / 2πG``, in solar masses.

    Columns that know their units are converted. Plain periods are days, and plain
    velocities need a ``velocity_unit`` of "km/s" or "m/s".
    """
    if isinstance(amplitude, str):
        known = isinstance(samples, Samples) and amplitude in samples.units
        known = known or has_unit(samples[amplitude])
    else:
        known = has_unit(amplitude)
    factors = {"m/s": 1.0, "km/s": 1e3}
    if not known and velocity_unit not in factors:
        raise ValueError('K has no unit: pass velocity_unit="km/s" or "m/s"')
    speed = np.abs(_column(samples, amplitude, "m/s"))
    speed = speed if known else speed * factors[str(velocity_unit)]
    e = _eccentricity(_column(samples, eccentricity))
    seconds = 86400 * _column(samples, period, "d")
    return np.asarray(seconds * speed**3 * (1 - e * e) ** 1.5 / (TURN * _GM_SUN))


class CampbellElements(NamedTuple):
    """An orbit's size and orientation, with angles in radians."""

    #: In the unit of the positions.
    semi_major_axis: Array
    #: From 0 to π.
    inclination: Array
    #: The argument of periastron, from 0 to 2π.
    omega: Array
    #: The position angle of the node, from 0 to π. Astrometry alone cannot tell
    #: (ω, Ω) from (ω + π, Ω + π).
    node: Array


def campbell_elements(
    samples: Any, *, names: Sequence[str] = "ABFG"
) -> CampbellElements:
    """a, i, ω and Ω from the Thiele-Innes constants A, B, F and G."""
    A, B, F, G = (_column(samples, name) for name in names)
    plus, minus = np.hypot(A + G, B - F), np.hypot(A - G, B + F)
    total, difference = np.arctan2(B - F, A + G), np.arctan2(-B - F, A - G)
    omega, node = 0.5 * (total + difference), 0.5 * (total - difference)
    half_turns = np.pi * np.floor(node / np.pi)
    inclination = 2 * np.arctan2(np.sqrt(minus), np.sqrt(plus))
    return CampbellElements(
        0.5 * (plus + minus),
        inclination,
        (omega - half_turns) % TURN,
        node - half_turns,
    )
