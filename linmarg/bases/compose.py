"""Sums, products and relabellings of bases.

These only record how bases were combined. `binding` takes them apart again.
"""

from __future__ import annotations

from collections.abc import Hashable
from contextlib import suppress

import attrs

from .._algebra.common import Array, Numbers
from .._input.arrays import as_names, require_known, unique
from .._input.tables import X
from .._runtime.memory import require_columns
from .base import Basis, UnboundError, names_of


class _Composite(Basis):
    def __attrs_post_init__(self) -> None:
        with suppress(UnboundError):
            names_of(self)

    def columns(self, x: X, *args: object, **parameters: Numbers) -> list[Array]:
        from .binding import BoundBasis

        return BoundBasis.of(self).columns(x, parameters)


def _bracketed(basis: Basis) -> str:
    return f"({basis!r})" if isinstance(basis, Combination) else repr(basis)


@attrs.frozen(eq=False, repr=False, slots=False)
class Combination(_Composite):
    """A basis made of several others."""

    parts: tuple[Basis, ...]

    @property
    def parameters(self) -> tuple[str, ...]:
        return unique(name for part in self.parts for name in part.parameters)


@attrs.frozen(eq=False, repr=False, slots=False)
class Sum(Combination):
    @classmethod
    def of(cls, *bases: Basis) -> Sum:
        flat = (basis.parts if isinstance(basis, Sum) else [basis] for basis in bases)
        return cls(tuple(part for parts in flat for part in parts))

    @property
    def names(self) -> tuple[str, ...]:  # type: ignore[override]
        return tuple(name for part in self.parts for name in names_of(part))

    def __repr__(self) -> str:
        return " + ".join(map(repr, self.parts))


@attrs.frozen(eq=False, repr=False, slots=False)
class Product(Combination):
    @property
    def names(self) -> tuple[str, ...]:  # type: ignore[override]
        left, right = map(names_of, self.parts)
        require_columns(len(left) * len(right), "this product of bases")
        return tuple(f"{a}*{b}" for a in left for b in right)

    def __repr__(self) -> str:
        return " * ".join(map(_bracketed, self.parts))


@attrs.frozen(eq=False, repr=False, slots=False)
class Wrapper(_Composite):
    """One basis, seen through a change."""

    inner: Basis

    @property
    def names(self) -> tuple[str, ...]:  # type: ignore[override]
        return names_of(self.inner)

    @property
    def parameters(self) -> tuple[str, ...]:
        return self.inner.parameters


@attrs.frozen(eq=False, repr=False, slots=False)
class On(Wrapper):
    column: Hashable

    def __repr__(self) -> str:
        return f"{_bracketed(self.inner)}.on({self.column!r})"


@attrs.frozen(eq=False, repr=False, slots=False)
class Named(Wrapper):
    name: str

    def __repr__(self) -> str:
        return f"{_bracketed(self.inner)}.named({self.name!r})"


@attrs.frozen(eq=False, repr=False, slots=False)
class Renamed(Wrapper):
    changes: dict[str, str]

    @property
    def names(self) -> tuple[str, ...]:  # type: ignore[override]
        names = names_of(self.inner)
        require_known(self.changes, names + self.inner.parameters, "name to rename")
        as_names(set(self.changes.values()), "new names")
        return tuple(self.changes.get(name, name) for name in names)

    @property
    def parameters(self) -> tuple[str, ...]:
        return unique(self.changes.get(name, name) for name in self.inner.parameters)

    def __repr__(self) -> str:
        changes = ", ".join(f"{old}={new!r}" for old, new in self.changes.items())
        return f"{_bracketed(self.inner)}.rename({changes})"
