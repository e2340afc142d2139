"""Line profiles and tabulated templates."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np

from .._algebra.common import Numbers
from .._compiler.elementary.piecewise import Piecewise, evaluate_piecewise
from .._input.alignment import require_values_aligned
from .._input.arrays import as_array, as_number, read_only, require
from .._input.functions import require_at
from .._input.tables import X, numbers
from .._input.units import Unit, convert, split_unit
from .builtin import POSITIVE, BuiltIn, setting

#: Below this, exp would spend most of its time on subnormal numbers.
_NEGLIGIBLE = -700.0


@attrs.frozen(eq=False, repr=False, slots=False)
class GaussianLine(BuiltIn):
    """``exp(-((x - center) / width)² / 2)``, so its coefficient is the peak height."""

    center: object = setting("position")
    width: object = setting("length", demand=POSITIVE)
    name: str = "amplitude"

    def __attrs_post_init__(self) -> None:
        super().__attrs_post_init__()
        vars(self)["names"] = (self.name,)

    def columns(self, x: X, *args: object, **parameters: Numbers) -> Sequence[Numbers]:
        offset = numbers(x, "GaussianLine") - self._value("center", parameters)
        exponent = -0.5 * np.square(offset / self._value("width", parameters))
        in_wings = exponent < _NEGLIGIBLE
        return [np.where(in_wings, 0.0, np.exp(np.maximum(exponent, _NEGLIGIBLE)))]


@attrs.frozen(eq=False, repr=False, slots=False)
class Template(BuiltIn):
    """A tabulated curve T, as the column ``T((x - shift) / stretch)``.

    Parameters
    ----------
    x, y : array_like
        The table, in any order.
    shift, stretch : float, str or function
        A number, a parameter's name or a function of parameters. For a redshift z,
        pass ``stretch=lambda z: 1 + z``.
    name : str
        The coefficient that scales it.
    degree : {3, 1}
        Interpolate with a cubic spline, or linearly.
    outside : float, optional
        The value beyond the table. By default, reaching beyond it is an error.
    """

    x: Any
    y: Any
    shift: object = setting("length", 0)
    stretch: object = setting("number", 1, POSITIVE)
    name: str = "scale"
    degree: int = attrs.field(default=3, kw_only=True)
    outside: float | None = attrs.field(default=None, kw_only=True)

    def __attrs_post_init__(self) -> None:
        super().__attrs_post_init__()
        require_values_aligned({"the template's x": self.x, "its y": self.y})
        x_unit = split_unit(self.x)[1]
        y_unit = split_unit(self.y)[1]
        x = as_array(self.x, "the template's x", x_unit)
        y = as_array(self.y, "the template's y", y_unit)
        if x.ndim != 1 or x.shape != y.shape or len(x) < 2:
            raise ValueError(
                "the template's x and y must be 1-D, with one length of at least 2, "
                f"but have shapes {x.shape} and {y.shape}"
            )
        if self.degree not in (1, 3):
            raise ValueError(f"degree must be 1 or 3, not {self.degree!r}")
        if self.outside is not None:
            vars(self)["outside"] = as_number(self.outside, "outside", y_unit)
        order = np.argsort(x, kind="stable")
        fresh = np.diff(x[order], prepend=-np.inf)[np.argsort(order)] > 0
        require(fresh, x, "the template's x", "must not repeat a value")
        table = {"x": read_only(x[order]), "y": read_only(y[order])}
        vars(self).update(table, names=(self.name,), _units=(x_unit, y_unit))
        self._interpolate()

    def _settle_on(self, xs: list[X], unit: Unit) -> None:
        super()._settle_on(xs, unit)
        x_unit, y_unit = vars(self)["_units"]
        x = read_only(convert(self.x, x_unit, unit, "the template's x"))
        vars(self).update(x=x, _units=(None if x_unit is None else unit, y_unit))
        self._interpolate()

    def _column_units(self, unit: Unit) -> list[Unit]:
        return [vars(self)["_units"][1]]

    def _interpolate(self) -> None:
        from scipy.interpolate import CubicSpline

        if self.degree == 3:
            coefficients = CubicSpline(self.x, self.y).c[::-1].T
        else:
            coefficients = np.column_stack(
                [self.y[:-1], np.diff(self.y) / np.diff(self.x)]
            )
        at_end = np.pad(self.y[-1:], (0, self.degree))
        vars(self)["_curve"] = Piecewise.of(self.x, np.vstack([coefficients, at_end]))

    def columns(self, x: X, *args: object, **parameters: Numbers) -> Sequence[Numbers]:
        at = numbers(x, "Template") - self._value("shift", parameters)
        at = at / self._value("stretch", parameters)
        inside = (at >= self.x[0]) & (at <= self.x[-1])
        curve = evaluate_piecewise(
            np.clip(at, self.x[0], self.x[-1]), vars(self)["_curve"]
        )
        if self.outside is not None:
            return [np.where(inside, curve, self.outside)]
        demand = (
            f"in the template's range, {self.x[0]} to {self.x[-1]}, or set outside="
        )
        require_at(inside, at, "(x - shift) / stretch", demand, parameters)
        return [curve]
