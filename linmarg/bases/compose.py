"""Sums, products and relabellings of bases.

These only record how bases were combined. `base` makes each a `Basis`, and `binding`
takes them apart again.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterable
from contextlib import suppress
from typing import TYPE_CHECKING, Any, Self

import attrs

from .._input.arrays import as_names, require_known, unique
from .._input.messages import call_repr, listing
from .._runtime.memory import require_columns
from .protocol import AnyBasis, UnboundError, names_of


class _Record:
    if TYPE_CHECKING:  # `base` joins each record to `Basis`, which has these.
        vectorized: bool

        @property
        def names(self) -> tuple[str, ...]: ...

        @property
        def parameters(self) -> tuple[str, ...]: ...

        def columns(self, x: Any, *args: Any, **parameters: Any) -> Iterable[Any]: ...

    def __attrs_post_init__(self) -> None:
        with suppress(UnboundError):
            names_of(self)


def _bracketed(basis: AnyBasis) -> str:
    return f"({basis!r})" if isinstance(basis, Combination) else repr(basis)


@attrs.frozen(eq=False, repr=False, slots=False)
class Combination(_Record):
    """A basis made of several others."""

    parts: tuple[AnyBasis, ...]

    @property
    def parameters(self) -> tuple[str, ...]:
        return unique(name for part in self.parts for name in part.parameters)


@attrs.frozen(eq=False, repr=False, slots=False)
class Sum(Combination):
    @classmethod
    def of(cls, *bases: AnyBasis) -> Self:
        flat = (basis.parts if isinstance(basis, Sum) else [basis] for basis in bases)
        return cls(tuple(part for parts in flat for part in parts))

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(name for part in self.parts for name in names_of(part))

    def __repr__(self) -> str:
        return " + ".join(map(repr, self.parts))


@attrs.frozen(eq=False, repr=False, slots=False)
class Product(Combination):
    @property
    def names(self) -> tuple[str, ...]:
        left, right = map(names_of, self.parts)
        require_columns(len(left) * len(right), "this product of bases")
        return tuple(f"{a}*{b}" for a in left for b in right)

    def __repr__(self) -> str:
        return " * ".join(map(_bracketed, self.parts))


@attrs.frozen(eq=False, repr=False, slots=False)
class Wrapper(_Record):
    """One basis, seen through a change."""

    inner: AnyBasis

    @property
    def names(self) -> tuple[str, ...]:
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
    def names(self) -> tuple[str, ...]:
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


@attrs.frozen(eq=False, repr=False, slots=False)
class Repeated(Wrapper):
    count: int
    shared: tuple[str, ...]
    order_by: str | None

    def __attrs_post_init__(self) -> None:
        require_columns(self.count, f"n={self.count:,}")
        require_known(
            self.shared, self.inner.parameters, "nonlinear parameter to share"
        )
        if not self.own_parameters:
            raise ValueError(
                f"the copies of {self.inner!r} would all be the same. It needs a "
                "nonlinear parameter that is not shared."
            )
        with suppress(UnboundError):
            choices = names_of(self.inner) + self.own_parameters
            require_known([self.sort_key], choices, "unshared name for order_by:")
            numbered = {new for copy in self.copies() for new in copy.values()}
            if clashes := numbered.intersection(self.shared):
                raise ValueError(f"{listing(clashes)} is shared, and a copy's name too")
        super().__attrs_post_init__()

    @property
    def own_parameters(self) -> tuple[str, ...]:
        return tuple(n for n in self.inner.parameters if n not in self.shared)

    @property
    def sort_key(self) -> str:
        return self.order_by or self.own_parameters[0]

    def _numbered(self, names: tuple[str, ...]) -> list[dict[str, str]]:
        return [{n: f"{n}_{k + 1}" for n in names} for k in range(self.count)]

    def copies(self) -> list[dict[str, str]]:
        """For each copy, the full name of each plain one."""
        return self._numbered(names_of(self.inner) + self.own_parameters)

    @property
    def names(self) -> tuple[str, ...]:
        copies = self._numbered(names_of(self.inner))
        return tuple(name for copy in copies for name in copy.values())

    @property
    def parameters(self) -> tuple[str, ...]:
        copies = self._numbered(self.own_parameters)
        return unique(c.get(n, n) for c in copies for n in self.inner.parameters)

    def __repr__(self) -> str:
        options = call_repr("", shared=self.shared or None, order_by=self.order_by)
        arguments = ", ".join(filter(None, [str(self.count), options[1:-1]]))
        return f"{_bracketed(self.inner)}.repeat({arguments})"


def with_copies(basis: Any, count: int) -> Any:
    """The basis with only the first few copies of whatever it repeats."""
    if isinstance(basis, Repeated):
        return attrs.evolve(basis, count=count) if count else None
    if isinstance(basis, Sum):
        parts = (with_copies(part, count) for part in basis.parts)
        kept = tuple(part for part in parts if part is not None)
        return attrs.evolve(basis, parts=kept) if kept else None
    if not isinstance(basis, Wrapper):
        return basis
    if (inner := with_copies(basis.inner, count)) is None:
        return None
    if isinstance(basis, Renamed):
        left = names_of(inner) + inner.parameters
        changes = {k: v for k, v in basis.changes.items() if k in left}
        return attrs.evolve(basis, inner=inner, changes=changes)
    return attrs.evolve(basis, inner=inner)
