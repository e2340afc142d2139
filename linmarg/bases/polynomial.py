"""Constants, polynomials and splines."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import Any

import attrs
import numpy as np

from .._algebra import double_double
from .._algebra.common import Array, Numbers
from .._input.arrays import as_array, read_only
from .._input.functions import Values
from .._input.tables import X, length, numbers
from .._input.units import Unit, combine, has_unit
from .builtin import BuiltIn, as_order, optional_names, setting


def _as_degree(value: int) -> int:
    return as_order(value, "degree", 0)


def _span_of(xs: list[X], owner: str) -> Array:
    x = np.concatenate([numbers(part, owner) for part in xs])
    if len(x) == 0:
        return np.array([-1.0, 1.0])
    if x.min() == x.max():
        raise ValueError(f"{owner} takes its range from x, which has only one value")
    return np.array([x.min(), x.max()])


def _increasing(value: object, name: str, unit: Unit = None) -> Array:
    points = as_array(value, name, unit)
    if points.ndim != 1 or len(points) < 2 or not (np.diff(points) > 0).all():
        raise ValueError(f"{name} must be two or more numbers in increasing order")
    return read_only(points)


@attrs.frozen(eq=False, repr=False, slots=False)
class Constant(BuiltIn):
    """A column of ones."""

    name: str = "offset"

    def __attrs_post_init__(self) -> None:
        vars(self)["names"] = (self.name,)

    def _reads(self) -> set[Hashable]:
        return set()

    def columns(self, x: X, *args: object, **parameters: Numbers) -> Sequence[Numbers]:
        return [np.ones(length(x))]


@attrs.frozen(eq=False, repr=False, slots=False)
class Polynomial(BuiltIn):
    """Increasing powers of ``x - x0``, named c0, c1, … by default."""

    degree: int = attrs.field(converter=_as_degree)
    x0: object = setting("position", 0)
    names: tuple[str, ...] = attrs.field(default=None, converter=optional_names)

    def __attrs_post_init__(self) -> None:
        super().__attrs_post_init__()
        self._name_columns(f"c{k}" for k in range(self.degree + 1))

    def _column_units(self, unit: Unit) -> list[Unit]:
        return [combine("", unit, -k) for k in range(self.degree + 1)]

    def columns(self, x: X, *args: object, **parameters: Numbers) -> Sequence[Numbers]:
        shifted = numbers(x, "Polynomial") - self._value("x0", parameters)
        return [shifted**k for k in range(self.degree + 1)]

    def _residues(self, x: X, values: Values) -> list[Numbers]:
        """Far from x0, as with Julian dates, the curvature is in the last digits."""
        if self.degree < 2:
            return []
        _, shifted, *rounded = self.columns(x, **values)
        power: double_double.DoubleDouble = shifted, 0.0
        residues: list[Numbers] = [0.0, 0.0]
        for column in rounded:
            power = double_double.times(shifted, power)
            residues.append((power[0] - column) + power[1])
        return residues


@attrs.frozen(eq=False, repr=False, slots=False)
class Chebyshev(BuiltIn):
    """Chebyshev polynomials T0, T1, … on ``domain=(low, high)``.

    By default the domain is the range of a model's data, and stays so in predictions.
    """

    degree: int = attrs.field(converter=_as_degree)
    domain: Any = None
    names: tuple[str, ...] = attrs.field(default=None, converter=optional_names)

    def __attrs_post_init__(self) -> None:
        self._name_columns(f"T{k}" for k in range(self.degree + 1))
        if self.domain is not None and not has_unit(self.domain):
            self._set_domain(self.domain)

    def _set_domain(self, domain: object, unit: Unit = None) -> None:
        vars(self)["domain"] = _increasing(domain, "domain", unit)
        if len(self.domain) != 2:
            raise ValueError("domain must be two numbers, (low, high)")

    def _settle_on(self, xs: list[X], unit: Unit) -> None:
        super()._settle_on(xs, unit)
        domain = _span_of(xs, "Chebyshev") if self.domain is None else self.domain
        self._set_domain(domain, unit)

    def columns(self, x: X, *args: object, **parameters: Numbers) -> Sequence[Numbers]:
        low, high = _span_of([x], "Chebyshev") if self.domain is None else self.domain
        x = numbers(x, "Chebyshev")
        unit = ((x - low) - (high - x)) / (high - low)
        return list(np.polynomial.chebyshev.chebvander(unit, self.degree).T)


@attrs.frozen(eq=False, repr=False, slots=False)
class BSpline(BuiltIn):
    """B-splines B0, B1, …: ``len(knots) + degree - 1`` of them, which sum to one.

    ``knots`` are the increasing break points, both ends included, or the number of
    them to spread evenly over a model's data. Beyond the ends, the end polynomials
    carry on.
    """

    knots: Any
    degree: int = attrs.field(default=3, converter=_as_degree)
    names: tuple[str, ...] = attrs.field(default=None, converter=optional_names)

    def __attrs_post_init__(self) -> None:
        if not has_unit(self.knots):
            vars(self)["knots"] = (
                _increasing(self.knots, "knots")
                if np.ndim(self.knots)
                else as_order(self.knots, "the number of knots", 2)
            )
        count = self.knots if isinstance(self.knots, int) else len(self.knots)
        self._name_columns(f"B{k}" for k in range(count + self.degree - 1))

    def _knots(self, xs: list[X], unit: Unit = None) -> Array:
        if isinstance(self.knots, int):
            low, high = _span_of(xs, "BSpline")
            return np.linspace(low, high, self.knots)
        return _increasing(self.knots, "knots", unit)

    def _settle_on(self, xs: list[X], unit: Unit) -> None:
        super()._settle_on(xs, unit)
        vars(self)["knots"] = self._knots(xs, unit)

    def columns(self, x: X, *args: object, **parameters: Numbers) -> Sequence[Numbers]:
        from scipy import interpolate

        knots = np.pad(self._knots([x]), self.degree, mode="edge")
        matrix = interpolate.BSpline.design_matrix(
            np.array(numbers(x, "BSpline")), knots, self.degree, extrapolate=True
        )
        return list(matrix.toarray(order="F").T)
