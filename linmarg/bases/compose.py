"""Sums, products and relabellings of bases."""

from __future__ import annotations

from abc import abstractmethod
from contextlib import suppress
from functools import cached_property
from typing import Any

import attrs

from .._algebra.common import Array
from .._input.arrays import as_names, require_known, unique
from .._input.functions import Values
from .._input.tables import X, pick
from .._input.units import Unit
from .base import Basis, Recipe, UnboundError, names_of


class _Composite(Basis):
    """A basis made of others, which check their own columns."""

    def __attrs_post_init__(self) -> None:
        with suppress(UnboundError):
            names_of(self)

    def columns(self, x: Any, *args: Any, **parameters: Any) -> list[Array]:
        return self._evaluate(x, parameters)

    @abstractmethod
    def _evaluate(self, x: X, values: Values) -> list[Array]: ...


def _bracketed(basis: Basis) -> str:
    return f"({basis!r})" if isinstance(basis, Sum | Product) else repr(basis)


class _Several(_Composite):
    parts: tuple[Basis, ...]

    @cached_property
    def parameters(self) -> tuple[str, ...]:
        return unique(name for part in self.parts for name in part.parameters)

    def _reads(self) -> set[Any]:
        return {column for part in self.parts for column in part._reads()}

    def _parameter_units(self, unit: Unit) -> dict[str, Unit]:
        found = (part._parameter_units(unit) for part in self.parts)
        return {name: own for units in found for name, own in units.items()}


@attrs.frozen(eq=False, repr=False, slots=False)
class Sum(_Several):
    parts: tuple[Basis, ...]

    @classmethod
    def of(cls, *bases: Basis) -> Sum:
        flat = (basis.parts if isinstance(basis, Sum) else [basis] for basis in bases)
        return cls(tuple(part for parts in flat for part in parts))

    @cached_property
    def names(self) -> tuple[str, ...]:  # type: ignore[override]
        return tuple(name for part in self.parts for name in names_of(part))

    @cached_property
    def _flat(self) -> list[Basis]:
        return [term for part in self.parts for term in part._terms()]

    def _bind(self, xs: list[X], unit: Unit) -> Basis:
        return Sum(tuple(part._bind(xs, unit) for part in self.parts))

    def _terms(self) -> list[Basis]:
        return self._flat

    def _components(self) -> list[tuple[str, tuple[str, ...]]]:
        return [found for part in self.parts for found in part._components()]

    def _column_units(self, unit: Unit) -> list[Unit]:
        return [own for part in self.parts for own in part._column_units(unit)]

    def _evaluate(self, x: X, values: Values) -> list[Array]:
        return [column for part in self.parts for column in part._evaluate(x, values)]

    def __repr__(self) -> str:
        return " + ".join(map(repr, self.parts))


@attrs.frozen(eq=False, repr=False, slots=False)
class Product(_Several):
    parts: tuple[Basis, Basis]

    @cached_property
    def names(self) -> tuple[str, ...]:  # type: ignore[override]
        left, right = map(names_of, self.parts)
        return tuple(f"{a}*{b}" for a in left for b in right)

    def _bind(self, xs: list[X], unit: Unit) -> Basis:
        left, right = (part._bind(xs, unit) for part in self.parts)
        return Product((left, right))

    def _evaluate(self, x: X, values: Values) -> list[Array]:
        left, right = (part._evaluate(x, values) for part in self.parts)
        return [a * b for a in left for b in right]

    def __repr__(self) -> str:
        return " * ".join(map(_bracketed, self.parts))


@attrs.frozen(eq=False, repr=False, slots=False)
class _Wrapper(_Composite):
    """One basis, seen through a change. By default nothing changes."""

    inner: Basis

    @property
    def names(self) -> tuple[str, ...]:  # type: ignore[override]
        return names_of(self.inner)

    @cached_property
    def parameters(self) -> tuple[str, ...]:
        return self.inner.parameters

    def _around(self, inner: Basis) -> Basis:
        return attrs.evolve(self, inner=inner)

    def _x(self, x: X) -> X:
        return x

    def _unit(self, unit: Unit) -> Unit:
        return unit

    def _bind(self, xs: list[X], unit: Unit) -> Basis:
        inner = self.inner._bind([self._x(x) for x in xs], self._unit(unit))
        return attrs.evolve(self, inner=inner)

    @cached_property
    def _flat(self) -> list[Basis]:
        return [self._around(term) for term in self.inner._terms()]

    def _terms(self) -> list[Basis]:
        return self._flat

    def _components(self) -> list[tuple[str, tuple[str, ...]]]:
        return self.inner._components()

    def _reads(self) -> set[Any]:
        return self.inner._reads()

    def _parameter_units(self, unit: Unit) -> dict[str, Unit]:
        return self.inner._parameter_units(self._unit(unit))

    def _column_units(self, unit: Unit) -> list[Unit]:
        return self.inner._column_units(self._unit(unit))

    def _recipe(self, x: X) -> Recipe | None:
        return self.inner._recipe(self._x(x))

    def _values(self, values: Values) -> Values:
        return values

    def _residues(self, x: X, values: Values) -> list[Any] | None:
        return self.inner._residues(self._x(x), self._values(values))

    def _evaluate(self, x: X, values: Values) -> list[Array]:
        return self.inner._evaluate(self._x(x), self._values(values))


@attrs.frozen(eq=False, repr=False, slots=False)
class On(_Wrapper):
    column: Any

    def _x(self, x: X) -> X:
        return pick(x, self.column)

    def _unit(self, unit: Unit) -> Unit:
        return unit.get(self.column) if isinstance(unit, dict) else None

    def _reads(self) -> set[Any]:
        return {self.column}

    def __repr__(self) -> str:
        return f"{_bracketed(self.inner)}.on({self.column!r})"


@attrs.frozen(eq=False, repr=False, slots=False)
class Named(_Wrapper):
    name: str

    def _components(self) -> list[tuple[str, tuple[str, ...]]]:
        return [(self.name, self.names), *self.inner._components()]

    def __repr__(self) -> str:
        return f"{_bracketed(self.inner)}.named({self.name!r})"


@attrs.frozen(eq=False, repr=False, slots=False)
class Renamed(_Wrapper):
    changes: dict[str, str]

    def _new(self, names: tuple[str, ...]) -> tuple[str, ...]:
        return tuple(self.changes.get(name, name) for name in names)

    @cached_property
    def names(self) -> tuple[str, ...]:  # type: ignore[override]
        names = names_of(self.inner)
        require_known(self.changes, names + self.inner.parameters, "name to rename")
        as_names(set(self.changes.values()), "new names")
        return self._new(names)

    @cached_property
    def _sources(self) -> dict[str, str]:
        old = self.inner.parameters
        return dict(zip(old, self._new(old), strict=True))

    @cached_property
    def parameters(self) -> tuple[str, ...]:
        return unique(self._sources.values())

    def _around(self, inner: Basis) -> Basis:
        own = {*names_of(inner), *inner.parameters}
        return Renamed(inner, {k: v for k, v in self.changes.items() if k in own})

    def _components(self) -> list[tuple[str, tuple[str, ...]]]:
        return [(name, self._new(names)) for name, names in self.inner._components()]

    def _parameter_units(self, unit: Unit) -> dict[str, Unit]:
        units = self.inner._parameter_units(unit)
        return {self._sources[name]: own for name, own in units.items()}

    def _recipe(self, x: X) -> Recipe | None:
        if (recipe := self.inner._recipe(x)) is None:
            return None
        renamed = (
            self._sources[s] if isinstance(s, str) else s for s in recipe.settings
        )
        return attrs.evolve(recipe, settings=tuple(renamed))

    def _values(self, values: Values) -> Values:
        return {old: values[new] for old, new in self._sources.items()}

    def __repr__(self) -> str:
        changes = ", ".join(f"{old}={new!r}" for old, new in self.changes.items())
        return f"{_bracketed(self.inner)}.rename({changes})"
