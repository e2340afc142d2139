"""Priors for orbits, and the quantities that follow from their samples.

The orbits themselves are ordinary bases: `Keplerian`, `LinearKeplerian` and
`ThieleInnes`. Where a function takes ``samples``, that is `Samples` or any mapping of
columns, and its keywords name the columns or give a fixed number. Samples, and the
tables made from them, know which names belong to which orbit, so one keyword is enough
to pick an orbit, and with a single orbit none is needed.
"""

from __future__ import annotations

import functools
import inspect
from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias

import attrs
import numpy as np
from numpy.typing import ArrayLike

from ._algebra import double_double
from ._algebra.angles import TURN, open_circle
from ._algebra.common import Array
from ._algebra.kepler import sine_and_versine
from ._input.alignment import require_values_aligned
from ._input.arrays import as_array, as_names, read_masked, require
from ._input.messages import listing
from ._input.tables import column_names
from ._input.units import (
    Dates,
    Label,
    Unit,
    convert,
    convertible,
    span,
    split_unit,
)
from ._runtime.errors import ParameterError
from .model.structure.orbit_roles import Orbit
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

#: A column's name, or a fixed value.
Key: TypeAlias = str | float

_GM_SUN = 1.3271244e20  # m³/s², the IAU's nominal value


def _eccentricity(e: Array) -> Array:
    require((e >= 0) & (e < 1), e, "eccentricity", "must be at least 0 and below 1")
    return e


def solve_kepler(mean_anomaly: ArrayLike, eccentricity: ArrayLike) -> Any:
    """The eccentric anomaly E, with E - e sin E = M, for any M and 0 ≤ e < 1.

    Returns
    -------
    float or numpy.ndarray

    Raises
    ------
    ValueError
        If an eccentricity is outside that range.

    Examples
    --------
    >>> round(float(solve_kepler(1.0, 0.5)), 10)
    1.4987011335
    """
    require_values_aligned({"mean_anomaly": mean_anomaly, "eccentricity": eccentricity})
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


class _Default(float):
    """A default that is in days or km/s, whatever the model's units are."""


@attrs.frozen
class _AmplitudeWidth:
    """σ_K as a function of the period and the eccentricity."""

    sigma_K0: float
    P0: float
    max_K: float
    roles: dict[str, str] = attrs.field(hash=False)

    @property
    def __signature__(self) -> inspect.Signature:
        kind = inspect.Parameter.KEYWORD_ONLY
        return inspect.Signature(
            [inspect.Parameter(n, kind) for n in self.roles.values()]
        )

    def __call__(self, **values: Array) -> object:
        P = values[self.roles["period"]]
        e = values[self.roles["eccentricity"]]
        std = self.sigma_K0 * np.cbrt(self.P0 / P) / np.sqrt(1 - e * e)
        return np.minimum(std, float(self.max_K))

    def in_units(
        self, coefficient: Unit, parameters: dict[str, Unit]
    ) -> _AmplitudeWidth:
        def converted(value: float, unit: str, wanted: Unit) -> float:
            is_known = isinstance(value, _Default) and convertible(unit, wanted)
            return float(
                convert(value, unit, wanted, "a default") if is_known else value
            )

        P0 = converted(self.P0, "d", parameters.get(self.roles["period"]))
        return attrs.evolve(
            self, P0=P0, max_K=converted(self.max_K, "km/s", coefficient)
        )


def joker_priors(
    P_min: float,
    P_max: float,
    sigma_K0: float,
    *,
    P0: float = _Default(365.25),
    max_K: float = _Default(500.0),
    suffix: str = "",
) -> JokerPriors:
    """The Joker's usual priors, for a `Keplerian` with its default names.

    P is log-uniform, e follows Beta(0.867, 3.03) (Kipping 2013), the angles are
    uniform, and K is Gaussian with σ_K = min(σ_K0 (P/P0)^(-1/3) (1 - e²)^(-1/2),
    max_K).

    All values are plain numbers in the model's units. The defaults of P0 and max_K are
    The Joker's, 365.25 days and 500 km/s. They are converted if x and y have units.
    **For plain numbers in m/s**, pass ``max_K=5e5``. ``suffix`` is added to every name,
    for one of several companions.

    Returns
    -------
    JokerPriors

    Raises
    ------
    ValueError
        If a setting is not positive, the periods are out of order, or ``sigma_K0`` is
        above ``max_K``.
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
    roles = {"period": names[0], "eccentricity": names[1]}
    width = _AmplitudeWidth(sigma_K0, P0, max_K, roles)
    priors = *_distributions(float(P_min), float(P_max)), UniformAngle(), UniformAngle()
    return JokerPriors(
        GaussianPrior(std={f"K{suffix}": width}), dict(zip(names, priors, strict=True))
    )


def _orbits(samples: Any) -> list[Orbit]:
    """What the samples, or a table that was made from them, know of their orbits."""
    facts = (getattr(samples, name, None) for name in ("diagnostics", "meta", "attrs"))
    return next(
        (list(f["orbits"]) for f in facts if isinstance(f, dict) and "orbits" in f), []
    )


_USUAL_NAMES = {
    "amplitude": "K",
    "period": "P",
    "eccentricity": "e",
    "omega": "omega",
    "phase": "M0",
}


def _roles(samples: Any, **given: Key | None) -> tuple[dict[str, Key], Orbit | None]:
    """What plays each of those parts, and the orbit to which the given names point."""
    named = {role: key for role, key in given.items() if isinstance(key, str)}
    orbits = [
        orbit
        for orbit in _orbits(samples)
        if "omega" in orbit["settings"] or "amplitude" not in given
    ]
    parts = [orbit["settings"] | {"amplitude": orbit["names"][0]} for orbit in orbits]
    matching = [i for i, part in enumerate(parts) if named.items() & part.items()]
    if not matching and len(parts) > 1 and not named:
        matching = [
            i
            for i, part in enumerate(parts)
            if any(part.get(r) == _USUAL_NAMES.get(r) for r in given)
        ]
    matching = matching or list(range(len(parts)))
    # Without an orbit's word, "K_b" goes with "P_b".
    suffixes = {
        key.removeprefix(_USUAL_NAMES[role])
        for role, key in named.items()
        if key.startswith(_USUAL_NAMES[role])
    }
    suffix = suffixes.pop() if len(suffixes) == 1 else ""
    found: dict[str, Key] = {}
    for role, key in given.items():
        usual = _USUAL_NAMES[role]
        choices = {parts[i].get(role) for i in matching} or {
            usual + suffix if _has(samples, usual + suffix) else usual
        }
        if key is None and len(choices) > 1 and usual in choices:
            choices = {usual}
        choice = choices.pop() if key is None else key
        if choice is None or (key is None and choices):
            raise ParameterError(
                f"these samples do not settle the orbit's {role}: pass {role}="
            )
        found[role] = choice
    require_values_aligned(
        {
            k: samples[k]
            for k in found.values()
            if isinstance(k, str) and _has(samples, k)
        }
    )
    return found, orbits[matching[0]] if matching else None


def _has(samples: Any, name: str) -> bool:
    return name in (
        samples.names if isinstance(samples, Samples) else column_names(samples) or ()
    )


def _unit_of(samples: Any, key: Key) -> Unit:
    if not isinstance(key, str):
        return split_unit(key)[1]
    units = getattr(samples, "units", None) or getattr(samples, "attrs", {}).get(
        "units", {}
    )
    return split_unit(samples[key])[1] or (
        units.get(key) if isinstance(units, dict) else None
    )


def _column(samples: Any, key: Key, unit: Unit = None) -> Array:
    """A column or a number, converted to ``unit`` if both units are known."""
    value = samples[key] if isinstance(key, str) else key
    known_unit = _unit_of(samples, key)
    name = key if isinstance(key, str) else "a fixed value"
    plain = as_array(value, name, known_unit)
    return plain if unit is None else np.asarray(convert(plain, known_unit, unit, name))


def _angle_to_turn(
    samples: Samples, amplitude: str, omega: str | None
) -> tuple[str, list[str]]:
    """The angle whose half turn changes the sign of K, and every K that it changes."""
    roles, orbit = _roles(samples, amplitude=amplitude, omega=omega)
    if orbit is None or amplitude not in orbit["names"]:
        angles = [name for name in samples.names if name.startswith("omega")]
        if (
            omega is None
            and len(angles) > 1
            and roles["omega"] == "omega"
            and amplitude != "K"
        ):
            raise ParameterError(
                f"say which of {listing(angles)} goes with {amplitude!r}: pass omega="
            )
        return str(roles["omega"]), []
    settings = orbit["settings"]
    angle = roles["omega"]
    is_fixed = not isinstance(angle, str) or np.ptp(samples[angle]) == 0
    e = settings["eccentricity"]
    if omega is None and is_fixed and e is not None and not _column(samples, e).any():
        angle = settings["phase"] if isinstance(settings["phase"], str) else angle
    if omega is not None and omega not in (settings["omega"], settings["phase"]):
        raise ParameterError(f"{omega!r} is not an angle of the orbit of {amplitude!r}")
    if not isinstance(angle, str) or angle in orbit["entangled"]:
        raise ValueError(
            f"the sign of {amplitude!r} is no symmetry of this model, since its omega "
            "is fixed or is used elsewhere"
        )
    sharing = [
        other for other in _orbits(samples) if angle in other["settings"].values()
    ]
    return angle, [name for other in sharing for name in other["names"]]


def fold_amplitude(
    samples: Samples,
    *,
    amplitude: str | Sequence[str] | None = None,
    omega: str | None = None,
) -> Samples:
    """Make K positive: (-K, ω) is the same orbit as (K, ω + π).

    For a circular orbit with a fixed ω, the phase turns instead. Any other amplitude
    that shares the angle, as in a double-lined binary, changes sign with the first. The
    default is the amplitude named K, or if there is none, every orbit in turn.

    Returns
    -------
    Samples

    Raises
    ------
    ValueError
        If it is unclear which angle goes with K, or the sign of K is no symmetry of the
        model.
    """
    if amplitude is None and "K" not in samples.names:
        orbits = [
            o
            for o in _orbits(samples)
            if "omega" in o["settings"]
            and omega in (None, o["settings"]["omega"], o["settings"]["phase"])
        ]
        for name in [orbit["names"][0] for orbit in reversed(orbits)] or ["K"]:
            samples = fold_amplitude(samples, amplitude=name, omega=omega)
        return samples
    first, *others = as_names(amplitude or "K")
    angle, sharing = _angle_to_turn(samples, first, omega)
    negative = samples[first] < 0
    start = samples.angles.get(angle, 0.0)
    turned = start + (samples[angle] + np.pi - start) % TURN
    columns = dict(samples) | {angle: np.where(negative, turned, samples[angle])}
    for name in {first, *others, *sharing}:
        columns[name] = np.where(negative, -samples[name], samples[name])
    return attrs.evolve(
        samples, columns=columns, angles=samples.angles | {angle: start}
    )


#: Phases are rejoined across the end of their range if there are at least so many, and
#: that shrinks their spread to this share.
_FEWEST_TO_REJOIN, _REJOINED_SPREAD = 8, 0.7


def _in_one_piece(phases: Array) -> Array:
    """Phases with a peak that the end of their range has cut in two put together."""
    if phases.size < _FEWEST_TO_REJOIN or np.ptp(phases) < np.pi:
        return phases
    line = open_circle(phases)
    joined = line + (phases.min() - line[phases.argmin()])
    return joined if joined.std() < _REJOINED_SPREAD * phases.std() else phases


def time_of_periastron(
    samples: Any,
    t_ref: object = None,
    *,
    period: Key | None = None,
    phase: Key | None = None,
) -> Array:
    """``t_ref + P M0 / 2π``, as plain numbers in the unit of x.

    ``t_ref`` is the basis's, which samples know. A peak of M0 that straddles the end of
    its range gives one passage, and not two that are a period apart.

    Returns
    -------
    numpy.ndarray
        A value for each sample.

    Raises
    ------
    ValueError
        If the samples do not say which columns are the orbit's, or do not know
        ``t_ref``.
    """
    roles, orbit = _roles(samples, period=period, phase=phase)
    if t_ref is None:
        t_ref = orbit["settings"]["t_ref"] if orbit else None
        if t_ref is None:
            raise ParameterError("these samples do not know their t_ref: pass it")
    unit: Unit = orbit["time_unit"] if orbit else None
    if unit is not None and unit.startswith("MJD"):
        unit = Dates(unit[len("MJD (") : -1].lower())
    if isinstance(t_ref, str):
        epoch = np.asarray(samples[t_ref], float)
    else:
        unit = unit or split_unit(t_ref)[1]
        epoch = as_array(t_ref, "t_ref", unit)
    phases = np.array(_column(samples, roles["phase"], "rad"))
    if phases.ndim == 1:
        modes = (
            samples.mode_index
            if isinstance(samples, Samples)
            else np.zeros(len(phases))
        )
        phases = _in_one_piece(phases)
        for mode in np.unique(modes):
            phases[modes == mode] = _in_one_piece(phases[modes == mode])
    return np.asarray(
        epoch + _column(samples, roles["period"], span(unit)) * phases / TURN
    )


def mass_function(
    samples: Any,
    *,
    velocity_unit: str | None = None,
    period: Key | None = None,
    amplitude: Key | None = None,
    eccentricity: Key | None = None,
) -> Array:
    """``P |K|³ (1 - e²)^(3/2) / 2πG``, in solar masses.

    Columns that know their units are converted. Plain periods are days, and plain
    velocities need a ``velocity_unit`` of "km/s" or "m/s".

    Returns
    -------
    numpy.ndarray
        A value for each sample.

    Raises
    ------
    ValueError
        If the samples do not say which columns are the orbit's, or K has no unit.
    """
    roles, orbit = _roles(
        samples, period=period, amplitude=amplitude, eccentricity=eccentricity
    )
    is_known = convertible(_unit_of(samples, roles["amplitude"]), "m/s")
    factors = {"m/s": 1.0, "km/s": 1e3}
    if not is_known and velocity_unit not in factors:
        raise ValueError('K has no unit: pass velocity_unit="km/s" or "m/s"')
    is_label = isinstance(_unit_of(samples, roles["amplitude"]), Label)
    speed = np.abs(_column(samples, roles["amplitude"], None if is_label else "m/s"))
    speed = speed if is_known else speed * factors[str(velocity_unit)]
    e = _eccentricity(_column(samples, roles["eccentricity"]))
    days = _column(samples, roles["period"], "d")
    unit = orbit["time_unit"] if orbit else None
    if (
        period is None
        and not isinstance(roles["period"], str)
        and unit
        and "JD" not in unit
    ):
        days = convert(days, unit, "d", "the orbit's period")
    return np.asarray(86400 * days * speed**3 * (1 - e * e) ** 1.5 / (TURN * _GM_SUN))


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
    """a, i, ω and Ω from the Thiele-Innes constants A, B, F and G.

    Returns
    -------
    CampbellElements
    """
    require_values_aligned({name: samples[name] for name in names})
    A, B, F, G = (_column(samples, name, _unit_of(samples, names[0])) for name in names)
    plus = np.hypot(A + G, B - F)
    minus = np.hypot(A - G, B + F)
    total = np.arctan2(B - F, A + G)
    difference = np.arctan2(-B - F, A - G)
    omega = 0.5 * (total + difference)
    node = 0.5 * (total - difference)
    half_turns = np.pi * np.floor(node / np.pi)
    inclination = 2 * np.arctan2(np.sqrt(minus), np.sqrt(plus))
    return CampbellElements(
        0.5 * (plus + minus),
        inclination,
        (omega - half_turns) % TURN,
        node - half_turns,
    )
