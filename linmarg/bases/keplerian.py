"""Keplerian orbits, in radial velocity and in Gaia's along-scan astrometry."""

from __future__ import annotations

from typing import Any

import attrs
import numpy as np

from .._algebra import double_double as pairs
from .._algebra.common import Array
from .._algebra.kepler import eccentric_anomaly
from .._input.functions import Values
from .._input.tables import X, numbers, pick
from .._input.units import Unit, convert, span
from .base import Recipe
from .builtin import POSITIVE, BuiltIn, setting

BOUND = "at least 0 and below 1", lambda e: (e >= 0) & (e < 1)


class _Orbit(BuiltIn):
    period: Any
    eccentricity: Any
    phase: Any
    t_ref: Any

    def _times(self, x: X) -> Array:
        return numbers(x, type(self).__name__)

    def _factors(self, x: X) -> Array:
        return np.ones((1, len(x)))

    def _solve(self, x: X, values: Values) -> tuple[Any, Array, Array]:
        """e, 1 - cos E and √(1 - e²) sin E."""
        times = self._times(x) - self._value("t_ref", values)
        e = self._value("eccentricity", values)
        turns = pairs.times(times, pairs.reciprocal(self._value("period", values)))
        less = pairs.times(self._value("phase", values), pairs.PER_RADIAN)
        anomaly = eccentric_anomaly(pairs.fraction(turns, less), e)
        across = np.sqrt((1 - e) * (1 + e)) * np.sin(anomaly)
        return e, 2 * np.sin(0.5 * anomaly) ** 2, across

    def _velocity(self, x: X, values: Values) -> tuple[Array, Array]:
        """cos f + e and sin f."""
        e, versine, across = self._solve(x, values)
        radius = (1 - e) + e * versine
        return (1 - e) * (1 + e) * (1 - versine) / radius, across / radius

    def _recipe(self, x: X) -> Recipe | None:
        if not self._trusted or isinstance(self.t_ref, str):
            return None
        times = self._times(x) - self.t_ref
        omega = getattr(self, "omega", 0.0)
        settings = self.period, self.eccentricity, self.phase, omega
        return Recipe("fill_kepler", 4.0, times, self._factors(x), settings)


@attrs.frozen(eq=False, repr=False, slots=False)
class Keplerian(_Orbit):
    """The radial-velocity curve ``cos(ω + f) + e cos ω``, whose coefficient is K.

    The true anomaly f follows from the mean anomaly ``2π (t - t_ref) / P - M0``.
    Each setting is a number or a parameter's name, and angles are in radians.
    """

    period: Any = setting("length", "P", POSITIVE)
    eccentricity: Any = setting("number", "e", BOUND)
    omega: Any = setting("angle", "omega")
    phase: Any = setting("angle", "M0")
    t_ref: Any = setting("position", 0)
    name: str = "K"

    def __attrs_post_init__(self) -> None:
        super().__attrs_post_init__()
        vars(self)["names"] = (self.name,)

    def columns(self, x: Any, *args: Any, **parameters: Any) -> list[Array]:
        cos, sin = self._velocity(x, parameters)
        omega = self._value("omega", parameters)
        return [np.cos(omega) * cos - np.sin(omega) * sin]


@attrs.frozen(eq=False, repr=False, slots=False)
class LinearKeplerian(_Orbit):
    """`Keplerian` with ω linear: the coefficients are K cos ω and K sin ω.

    Equal, independent priors on them make ω uniform and K Rayleigh-distributed.
    """

    period: Any = setting("length", "P", POSITIVE)
    eccentricity: Any = setting("number", "e", BOUND)
    phase: Any = setting("angle", "M0")
    t_ref: Any = setting("position", 0)
    names: Any = None

    def __attrs_post_init__(self) -> None:
        super().__attrs_post_init__()
        self._name_columns(("K_cos", "K_sin"))

    def columns(self, x: Any, *args: Any, **parameters: Any) -> list[Array]:
        cos, sin = self._velocity(x, parameters)
        return [cos, -sin]


class _AlongScan(BuiltIn):
    """Reads times and scan angles from the named columns of a table."""

    time: str
    scan_angle: str

    def _reads(self) -> set[Any]:
        return {self.time, self.scan_angle}

    def _own_unit(self, unit: Unit) -> Unit:
        return unit.get(self.time) if isinstance(unit, dict) else None

    def _bind(self, xs: list[X], unit: Unit) -> Any:
        bound = super()._bind(xs, unit)
        angle = unit.get(self.scan_angle) if isinstance(unit, dict) else None
        vars(bound)["_radians"] = convert(1.0, angle, "rad", "the scan angle")
        return bound

    def _times(self, x: X) -> Array:
        return numbers(pick(x, self.time), type(self).__name__)

    def _factors(self, x: X) -> Array:
        angle = numbers(pick(x, self.scan_angle), type(self).__name__)
        angle = angle * vars(self).get("_radians", 1.0)
        return np.array([np.cos(angle), np.sin(angle)])


@attrs.frozen(eq=False, repr=False, slots=False)
class ThieleInnes(_AlongScan, _Orbit):
    """An orbit in along-scan astrometry: ``(BX + GY) sin ψ + (AX + FY) cos ψ``.

    Here X = cos E - e and Y = √(1 - e²) sin E, and the coefficients are A, B, F, G.
    ``time`` and ``scan_angle`` name the columns of x that hold t and ψ. The other
    settings are those of `Keplerian`, with which it can share parameters.
    """

    period: Any = setting("length", "P", POSITIVE)
    eccentricity: Any = setting("number", "e", BOUND)
    phase: Any = setting("angle", "M0")
    t_ref: Any = setting("position", 0)
    names: Any = None
    time: str = attrs.field(default="t", kw_only=True)
    scan_angle: str = attrs.field(default="psi", kw_only=True)

    def __attrs_post_init__(self) -> None:
        super().__attrs_post_init__()
        self._name_columns("ABFG")

    def columns(self, x: Any, *args: Any, **parameters: Any) -> list[Array]:
        e, versine, across = self._solve(x, parameters)
        factors = self._factors(x)
        return [axis * f for axis in ((1 - e) - versine, across) for f in factors]


@attrs.frozen(eq=False, repr=False, slots=False)
class FiveParameterAstrometry(_AlongScan):
    """A single star in along-scan astrometry.

    The position is ``Δα* sin ψ + Δδ cos ψ + parallax × factor``, with Δα* and Δδ
    linear in ``t - t_ref``. The coefficients are ra, dec, parallax, pmra and pmdec.
    Proper motions are per ``year``, which is in the unit of the times: by default a
    Julian year, with plain numbers taken as days. ``time``, ``scan_angle`` and
    ``parallax_factor`` name columns of x.
    """

    t_ref: Any = setting("position", 0)
    names: Any = None
    time: str = attrs.field(default="t", kw_only=True)
    scan_angle: str = attrs.field(default="psi", kw_only=True)
    parallax_factor: str = attrs.field(default="parallax_factor", kw_only=True)
    year: Any = setting("length", None, POSITIVE, kw_only=True)

    def __attrs_post_init__(self) -> None:
        super().__attrs_post_init__()
        self._name_columns(("ra", "dec", "parallax", "pmra", "pmdec"))

    def _reads(self) -> set[Any]:
        return {*super()._reads(), self.parallax_factor}

    def _bind(self, xs: list[X], unit: Unit) -> Any:
        bound, own = super()._bind(xs, unit), span(self._own_unit(unit))
        if self.year is None and own is not None:
            vars(bound)["year"] = float(convert(365.25, "d", own, "a year"))
        return bound

    def _column_units(self, unit: Unit) -> list[Unit]:
        years = "yr" if self.year in (None, 365.25) else None
        return ["", "", "", years, years]

    def columns(self, x: Any, *args: Any, **parameters: Any) -> list[Array]:
        year = 365.25 if self.year is None else self._value("year", parameters)
        years = (self._times(x) - self._value("t_ref", parameters)) / year
        cos, sin = self._factors(x)
        factor = numbers(pick(x, self.parallax_factor), type(self).__name__)
        return [sin, cos, factor, years * sin, years * cos]
