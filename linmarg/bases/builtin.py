"""What the built-in bases share: settings that are a number or a parameter's name."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any, Self

import attrs
import numpy as np

from .._input.arrays import as_names, as_number
from .._input.functions import Values, parameters_of, require_at, snapshot
from .._input.messages import call_repr
from .._input.tables import X
from .._input.units import Unit, combine, has_unit, span
from .base import Basis

#: The unit of each kind of setting, given that of x.
_UNITS: dict[str, Callable[[Unit], Unit]] = {
    "position": lambda unit: unit,
    "length": span,
    "frequency": lambda unit: combine("", unit),
    "angular frequency": lambda unit: combine("rad", unit),
    "angle": lambda unit: "rad",
    "number": lambda unit: "",
}
POSITIVE = "positive", lambda value: value > 0


def setting(
    kind: str,
    default: Any = attrs.NOTHING,
    demand: tuple[str, Callable[[Any], Any]] | None = None,
    **options: Any,
) -> Any:
    """A field that holds a number, a Quantity, a parameter's name or None."""
    metadata = {"unit": _UNITS[kind], "demand": demand}
    return attrs.field(default=default, metadata=metadata, **options)


class BuiltIn(Basis):
    """A frozen attrs basis. Its ``names`` are ``name``, or a field, or defaults."""

    def _fields(self) -> list[Any]:
        return list(attrs.fields(type(self)))  # type: ignore[arg-type]

    def _settings(self) -> list[tuple[Any, Any]]:
        fields = (field for field in self._fields() if "unit" in field.metadata)
        return [(field, getattr(self, field.name)) for field in fields]

    def __attrs_post_init__(self) -> None:
        for field, value in self._settings():
            if callable(value):
                raise TypeError(
                    f"{field.name} must be a number or a parameter's name. For a "
                    "function of parameters, subclass Basis."
                )
            if value is None and field.default is None:
                continue
            if not isinstance(value, str) and not has_unit(value):
                self._settle(field, value, None)

    def _settle(self, field: Any, value: Any, unit: Unit) -> None:
        vars(self)[field.name] = as_number(value, field.name, unit)
        self._value(field.name, {})

    def _name_columns(self, defaults: Iterable[str]) -> None:
        """Check the field ``names``, or fill it in."""
        defaults, given = tuple(defaults), vars(self).get("names")
        names = defaults if given is None else as_names(given, "linear names")
        if len(names) != len(defaults):
            raise ValueError(
                f"this {type(self).__name__} has {len(defaults)} columns, but "
                f"{len(names)} names"
            )
        vars(self).update(names=names, _default_names=names == defaults)

    def _value(self, name: str, values: Values) -> Any:
        value = getattr(self, name)
        if isinstance(value, str):
            value = np.asarray(values[value], float)
        demand = getattr(attrs.fields(type(self)), name).metadata["demand"]  # type: ignore[arg-type]
        if demand is not None:
            require_at(demand[1](value), value, name, demand[0], values)
        return value

    @property
    def parameters(self) -> tuple[str, ...]:
        """The names of its nonlinear parameters."""
        own = parameters_of(*(value for _, value in self._settings()))
        return parameters_of(*own, *(() if self._trusted else super().parameters))

    def _own_unit(self, unit: Unit) -> Unit:
        """The unit of the column in which its settings are measured."""
        return None if isinstance(unit, dict) else unit

    def _bind(self, xs: list[X], unit: Unit) -> Self:
        bound = snapshot(self)
        vars(bound).pop("_guard", None)
        for field, value in self._settings():
            if has_unit(value):
                bound._settle(
                    field, value, field.metadata["unit"](self._own_unit(unit))
                )
        return bound

    def _parameter_units(self, unit: Unit) -> dict[str, Unit]:
        return {
            value: field.metadata["unit"](self._own_unit(unit))
            for field, value in self._settings()
            if isinstance(value, str)
        }

    def _column_units(self, unit: Unit) -> list[Unit]:
        return ["" if self._trusted else None] * len(self.names)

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
