"""Keplerian orbits, in radial velocity and in Gaia's along-scan astrometry."""

from __future__ import annotations

from collections.abc import Hashable, Sequence

import attrs
import numpy as np

from .._algebra import double_double
from .._algebra.common import Array, Numbers
from .._algebra.kepler import sine_and_versine
from .._input.functions import Values
from .._input.tables import X, numbers, pick
from .._input.units import Unit, convert, span
from .builtin import POSITIVE, BuiltIn, optional_names, setting

BOUND = "at least 0 and below 1", lambda e: (e >= 0) & (e < 1)


class _Orbit(BuiltIn):
    """Has the settings period, eccentricity, phase and t_ref."""

    def _times(self, x: X) -> Array:
        return numbers(x, type(self).__name__)

    def _solve(self, x: X, values: Values) -> tuple[Numbers, Numbers, Numbers]:
        """e, and sin E and 1 - cos E of the eccentric anomaly."""
        times = self._times(x) - self._value("t_ref", values)
        e = self._value("eccentricity", values)
        rate = double_double.reciprocal(self._value("period", values))
        less = double_double.times(
            self._value("phase", values), double_double.PER_RADIAN
        )
        mean = double_double.angle_of(double_double.times(times, rate), less)
        return e, *sine_and_versine(mean, e)

    def _velocity(self, x: X, values: Values) -> tuple[Numbers, Numbers, Numbers]:
        """cos f + e and sin f, each times the radius, and the radius."""
        e, sine, versine = self._solve(x, values)
        latus = (1 - e) * (1 + e)
        return latus * (1 - versine), np.sqrt(latus) * sine, (1 - e) + e * versine


@attrs.frozen(eq=False, repr=False, slots=False)
class Keplerian(_Orbit):
    """The radial-velocity curve ``cos(ω + f) + e cos ω``, whose coefficient is K.

    The true anomaly f follows from the mean anomaly ``2π (t - t_ref) / P - M0``.
    Each setting is a number, a parameter's name or a function of parameters, and angles
    are in radians.
    """

    period: object = setting("length", "P", POSITIVE)
    eccentricity: object = setting("number", "e", BOUND)
    omega: object = setting("angle", "omega")
    phase: object = setting("angle", "M0")
    t_ref: object = setting("position", 0)
    name: str = "K"

    def __attrs_post_init__(self) -> None:
        super().__attrs_post_init__()
        vars(self)["names"] = (self.name,)

    def columns(self, x: X, *args: object, **parameters: Numbers) -> Sequence[Numbers]:
        omega = self._value("omega", parameters)
        cos, sin, radius = self._velocity(x, parameters)
        return [(np.cos(omega) * cos - np.sin(omega) * sin) / radius]


@attrs.frozen(eq=False, repr=False, slots=False)
class LinearKeplerian(_Orbit):
    """`Keplerian` with ω linear: the coefficients are K cos ω and K sin ω.

    Equal, independent priors on them make ω uniform and K Rayleigh-distributed.
    """

    period: object = setting("length", "P", POSITIVE)
    eccentricity: object = setting("number", "e", BOUND)
    phase: object = setting("angle", "M0")
    t_ref: object = setting("position", 0)
    names: tuple[str, ...] = attrs.field(default=None, converter=optional_names)

    def __attrs_post_init__(self) -> None:
        super().__attrs_post_init__()
        self._name_columns(("K_cos", "K_sin"))

    def columns(self, x: X, *args: object, **parameters: Numbers) -> Sequence[Numbers]:
        cos, sin, radius = self._velocity(x, parameters)
        inverse = 1 / radius
        return [cos * inverse, -sin * inverse]


class _AlongScan(BuiltIn):
    """Reads times and scan angles from the named columns of a table."""

    time: str
    scan_angle: str

    def _reads(self) -> set[Hashable]:
        return {self.time, self.scan_angle}

    def _settings_unit(self, unit: Unit) -> Unit:
        return unit.get(self.time) if isinstance(unit, dict) else None

    def _settle_on(self, xs: list[X], unit: Unit) -> None:
        super()._settle_on(xs, unit)
        angle = unit.get(self.scan_angle) if isinstance(unit, dict) else None
        vars(self)["_radians"] = convert(1.0, angle, "rad", "the scan angle")

    def _times(self, x: X) -> Array:
        return numbers(pick(x, self.time), type(self).__name__)

    def _cos_sin_of_scan(self, x: X) -> Array:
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

    period: object = setting("length", "P", POSITIVE)
    eccentricity: object = setting("number", "e", BOUND)
    phase: object = setting("angle", "M0")
    t_ref: object = setting("position", 0)
    names: tuple[str, ...] = attrs.field(default=None, converter=optional_names)
    time: str = attrs.field(default="t", kw_only=True)
    scan_angle: str = attrs.field(default="psi", kw_only=True)

    def __attrs_post_init__(self) -> None:
        super().__attrs_post_init__()
        self._name_columns("ABFG")

    def columns(self, x: X, *args: object, **parameters: Numbers) -> Sequence[Numbers]:
        e, sine, versine = self._solve(x, parameters)
        axes = (1 - e) - versine, np.sqrt((1 - e) * (1 + e)) * sine
        return [axis * factor for axis in axes for factor in self._cos_sin_of_scan(x)]


@attrs.frozen(eq=False, repr=False, slots=False)
class FiveParameterAstrometry(_AlongScan):
    """A single star in along-scan astrometry.

    The position is ``Δα* sin ψ + Δδ cos ψ + parallax × factor``, with Δα* and Δδ
    linear in ``t - t_ref``. The coefficients are ra, dec, parallax, pmra and pmdec.
    Proper motions are per ``year``, which is in the unit of the times: by default a
    Julian year, with plain numbers taken as days. ``time``, ``scan_angle`` and
    ``parallax_factor`` name columns of x.
    """

    t_ref: object = setting("position", 0)
    names: tuple[str, ...] = attrs.field(default=None, converter=optional_names)
    time: str = attrs.field(default="t", kw_only=True)
    scan_angle: str = attrs.field(default="psi", kw_only=True)
    parallax_factor: str = attrs.field(default="parallax_factor", kw_only=True)
    year: object = setting("length", None, POSITIVE, kw_only=True)

    def __attrs_post_init__(self) -> None:
        super().__attrs_post_init__()
        self._name_columns(("ra", "dec", "parallax", "pmra", "pmdec"))

    def _reads(self) -> set[Hashable]:
        return {*super()._reads(), self.parallax_factor}

    def _settle_on(self, xs: list[X], unit: Unit) -> None:
        super()._settle_on(xs, unit)
        time_unit = span(self._settings_unit(unit))
        if self.year is None and time_unit is not None:
            vars(self)["year"] = float(convert(365.25, "d", time_unit, "a year"))

    def _column_units(self, unit: Unit) -> list[Unit]:
        years = "yr" if self.year in (None, 365.25) else None
        return ["", "", "", years, years]

    def columns(self, x: X, *args: object, **parameters: Numbers) -> Sequence[Numbers]:
        year = 365.25 if self.year is None else self._value("year", parameters)
        years = (self._times(x) - self._value("t_ref", parameters)) / year
        cos, sin = self._cos_sin_of_scan(x)
        factor = numbers(pick(x, self.parallax_factor), type(self).__name__)
        return [sin, cos, factor, years * sin, years * cos]
