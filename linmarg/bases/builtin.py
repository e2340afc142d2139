"""What the built-in bases share: settings that are a number, a name or a function."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable
from typing import Any, TypeAlias

import attrs
import numpy as np

from .._algebra.common import Array, Numbers
from .._input.arrays import as_names, as_number
from .._input.functions import (
    Function,
    Values,
    is_linmargs,
    is_traced,
    parameters_of,
    require_at,
    snapshot,
    value_of,
)
from .._input.messages import call_repr
from .._input.tables import X
from .._input.units import Label, Unit, combine, has_unit, span
from .._runtime.counts import as_count
from .._runtime.memory import require_columns
from .base import Basis
from .terms import SelfBinding, SingleTerm, View

#: The unit of each kind of setting, given that of x.
_UNITS: dict[str, Callable[[Unit], Unit]] = {
    "position": lambda unit: unit,
    "length": lambda unit: None if isinstance(unit, Label) else span(unit),
    "frequency": lambda unit: combine("", unit),
    "angular frequency": lambda unit: combine("rad", unit),
    "angle": lambda unit: "rad",
    "number": lambda unit: "",
}
Field: TypeAlias = "attrs.Attribute[object]"
POSITIVE = "positive", lambda value: value > 0


def setting(
    kind: str,
    default: object = attrs.NOTHING,
    demand: tuple[str, Callable[[Numbers], Numbers]] | None = None,
    *,
    kw_only: bool = False,
) -> Any:
    """A field for a number, a Quantity, a parameter's name, a function or None."""
    metadata = {"unit": _UNITS[kind], "demand": demand}
    return attrs.field(default=default, metadata=metadata, kw_only=kw_only)


def as_order(value: object, name: str, least: int = 1) -> int:
    """A degree or a number of terms, which sets how many columns there are."""
    count = as_count(value, name, least)
    require_columns(count, f"{name}={count:,}")
    return count


def optional_names(names: Iterable[str] | None) -> tuple[str, ...]:
    """The names that a user gave. With none, the family's defaults are filled in."""
    return () if names is None else as_names(names, "linear names")


class BuiltIn(Basis, SelfBinding):
    """A frozen attrs basis. Its ``names`` are ``name``, or a field, or defaults.

    A family may override the methods `_settle_on`, `_reads`, `_column_units` and
    `_residues`, which `BuiltInTerm` offers to the rest of the library.
    """

    def _fields(self) -> list[Field]:
        return list(attrs.fields(type(self)))  # type: ignore[arg-type]

    def _settings(self) -> list[tuple[Field, object]]:
        fields = (field for field in self._fields() if "unit" in field.metadata)
        return [(field, getattr(self, field.name)) for field in fields]

    def __attrs_post_init__(self) -> None:
        for field, value in self._settings():
            if isinstance(value, str | Function) or (
                value is None and field.default is None
            ):
                continue
            if callable(value):
                function = Function(value, f"the function for {field.name}")
                vars(self)[field.name] = function
            elif not has_unit(value):
                self._set_number(field, value, None)

    def _set_number(self, field: Field, value: object, unit: Unit) -> None:
        vars(self)[field.name] = as_number(value, field.name, unit)
        self._value(field.name, {})

    def _name_columns(self, defaults: Iterable[str]) -> None:
        """Check the field ``names``, or fill it in."""
        defaults = tuple(defaults)
        names = self.names or defaults
        if len(names) != len(defaults):
            raise ValueError(
                f"this {type(self).__name__} has {len(defaults)} columns, but "
                f"{len(names)} names"
            )
        vars(self).update(names=names, _default_names=names == defaults)

    def _value(self, name: str, values: Values) -> Numbers:
        value = value_of(getattr(self, name), values)
        if not is_traced(values):
            value = np.asarray(value, float)
        demand = getattr(attrs.fields(type(self)), name).metadata["demand"]  # type: ignore[arg-type]
        if demand is not None:
            require_at(demand[1](value), value, name, demand[0], values)
        return value

    @property
    def parameters(self) -> tuple[str, ...]:
        """The names of its nonlinear parameters."""
        settings = [value for _, value in self._settings()]
        if is_linmargs(type(self).columns):
            return parameters_of(*settings)
        return parameters_of(*settings, *super().parameters)

    def _settings_unit(self, unit: Unit) -> Unit:
        """The unit of the column of x in which its settings are measured."""
        return None if isinstance(unit, dict) else unit

    def _settle_on(self, xs: list[X], unit: Unit) -> None:
        """Fill in, on a fresh copy, all that depends on the data."""
        for field, value in self._settings():
            if has_unit(value):
                wanted = field.metadata["unit"](self._settings_unit(unit))
                self._set_number(field, value, wanted)

    def _settled(self, xs: list[X], unit: Unit) -> BuiltIn:
        copy = snapshot(self)
        copy._settle_on(xs, unit)
        return copy

    def _term(self, view: View) -> BuiltInTerm:
        return BuiltInTerm(self, view)

    def _reads(self) -> set[Hashable]:
        return {None}

    def _column_units(self, unit: Unit) -> list[Unit]:
        return ["" if is_linmargs(type(self).columns) else None] * len(self.names)

    def _residues(self, x: X, values: Values) -> list[Numbers]:
        return []

    def __repr__(self) -> str:
        shown = {}
        for field in self._fields():
            value = vars(self).get(field.name)
            plain = isinstance(value, int | float | str)
            default = plain and "unit" not in field.metadata and value == field.default
            if not (default or (plain and value == 0 == field.default)):
                shown[field.name] = value
        if vars(self).get("_default_names"):
            shown.pop("names", None)
        return call_repr(type(self).__name__, **shown)


class BuiltInTerm(SingleTerm):
    """A built-in basis knows its units, and its columns need no checks."""

    basis: BuiltIn

    def __init__(self, basis: Basis, view: View) -> None:
        super().__init__(basis, view)
        self._is_overridden = not is_linmargs(type(basis).columns)
        functions = [v for _, v in self.basis._settings() if isinstance(v, Function)]
        self.runs_users_code = self._is_overridden or bool(functions)
        if not view.picks:
            self.reads = self.basis._reads()

    def settings(self) -> dict[str, object]:
        """Its settings, with parameters under the model's names."""
        return {
            field.name: self.view.name(value) if isinstance(value, str) else value
            for field, value in self.basis._settings()
        }

    def settings_unit(self, unit: Unit) -> Unit:
        return self.basis._settings_unit(self.view.unit(unit))

    def columns(self, x: X, values: Values) -> list[Array]:
        if self._is_overridden:
            return super().columns(x, values)
        with np.errstate(all="ignore"):
            return list(self.basis.columns(self.view.x(x), **self.arguments(values)))

    def residues(self, x: X, values: Values) -> list[Numbers]:
        if self._is_overridden:
            return []
        return self.basis._residues(self.view.x(x), self.arguments(values))

    def parameter_units(self, unit: Unit) -> dict[str, Unit]:
        unit = self.settings_unit(unit)
        return {
            self.view.name(value): field.metadata["unit"](unit)
            for field, value in self.basis._settings()
            if isinstance(value, str)
        }

    def column_units(self, unit: Unit) -> list[Unit]:
        return self.basis._column_units(self.view.unit(unit))
