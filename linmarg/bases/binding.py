"""Binding a basis to data: settling what depends on them, and listing its terms."""

from __future__ import annotations

import math
from collections.abc import Hashable, Mapping
from typing import Any, TypeVar

import attrs
import numpy as np

from .._algebra.common import Array
from .._input.arrays import as_names, unique
from .._input.functions import Values, read_values, require_at, snapshot
from .._input.tables import X, length, read_x, require_finite
from .._input.units import Unit
from .._runtime.memory import require_memory
from .compose import Combination, Named, On, Product, Renamed, Repeated, Sum, Wrapper
from .families import Family
from .protocol import AnyBasis, names_of
from .terms import ProductTerm, SelfBinding, SingleTerm, Term, View

_Basis = TypeVar("_Basis", bound=AnyBasis)

#: A model's copy of a basis has this attribute, so that `Basis.design_matrix` can bring
#: a new x to the unit in which the copy's settings are given.
_SETTLED_UNIT = "_x_unit"


def _settled(basis: AnyBasis, xs: list[X], unit: Unit) -> Any:
    if isinstance(basis, Combination):
        return type(basis)(tuple(_settled(part, xs, unit) for part in basis.parts))
    if isinstance(basis, On):
        view = View((basis.column,))
        xs = [view.x(x) for x in xs]
        unit = view.unit(unit)
    if isinstance(basis, Wrapper):
        return attrs.evolve(basis, inner=_settled(basis.inner, xs, unit))
    if isinstance(basis, SelfBinding):
        return basis._settled(xs, unit)
    return snapshot(basis)


def settle(basis: _Basis, xs: list[X], unit: Unit) -> _Basis:
    """A copy with all that depends on the data filled in: names, ranges and units."""
    copy: _Basis = _settled(basis, xs, unit)
    object.__setattr__(copy, _SETTLED_UNIT, unit)
    return copy


def columns_read(basis: AnyBasis) -> set[Hashable]:
    """The columns of a table that a basis reads. None stands for x as a whole."""
    if isinstance(basis, On):
        return {basis.column}
    if isinstance(basis, Wrapper):
        return columns_read(basis.inner)
    if isinstance(basis, Combination):
        return {column for part in basis.parts for column in columns_read(part)}
    return basis._reads() if isinstance(basis, SelfBinding) else {None}


@attrs.frozen(eq=False)
class BoundBasis:
    """A sum of terms. With none, it has no columns."""

    terms: tuple[Term, ...] = ()
    #: Each name given with `Basis.named`, and the coefficients that it covers.
    components: tuple[tuple[str, tuple[str, ...]], ...] = ()
    families: tuple[Family, ...] = ()
    names: tuple[str, ...] = attrs.field(init=False)

    @names.default
    def _joined_names(self) -> tuple[str, ...]:
        return as_names(
            [name for term in self.terms for name in term.names], "linear names"
        )

    @classmethod
    def of(cls, basis: AnyBasis | None, view: View = View()) -> BoundBasis:  # noqa: B008
        """Take a basis apart."""
        if basis is None:
            return cls()
        if isinstance(basis, On):
            return cls.of(
                basis.inner, View((*view.picks, basis.column), view.renamings)
            )
        if isinstance(basis, Renamed):
            return cls.of(
                basis.inner, View(view.picks, (*view.renamings, basis.changes))
            )
        if isinstance(basis, Named):
            inner = cls.of(basis.inner, view)
            components = (basis.name, inner.names), *inner.components
            return cls(inner.terms, components, inner.families)
        if isinstance(basis, Repeated):
            return cls._of_copies(basis, view)
        if isinstance(basis, Sum):
            return cls.joined(*(cls.of(part, view) for part in basis.parts))
        if isinstance(basis, Product):
            left, right = (list(cls._unrepeated(p, view).terms) for p in basis.parts)
            return cls(
                (ProductTerm(tuple(map(view.name, names_of(basis))), left, right),)
            )
        if isinstance(basis, SelfBinding):
            return cls((basis._term(view),))
        return cls((SingleTerm(basis, view),))

    @classmethod
    def _unrepeated(cls, basis: AnyBasis, view: View) -> BoundBasis:
        bound = cls.of(basis, view)
        if bound.families:
            raise ValueError(
                f"{basis!r} has copies, so it cannot be multiplied or repeated. Call "
                "repeat last, as in (a * b).repeat(n)."
            )
        return bound

    @classmethod
    def _of_copies(cls, basis: Repeated, view: View) -> BoundBasis:
        """A component's plain name covers all the copies."""
        terms, components, copies = list[Term](), [], []
        for number, changes in enumerate(basis.copies(), 1):
            inside = View(view.picks, (*view.renamings, changes))
            copy = cls._unrepeated(basis.inner, inside)
            terms += copy.terms
            for label, names in copy.components:
                components += [(f"{label}_{number}", names), (label, names)]
            copies.append({name: inside.name(name) for name in changes})
        family = Family(
            names_of(basis.inner), basis.own_parameters, tuple(copies), basis.sort_key
        )
        return cls(tuple(terms), tuple(components), (family,))

    @classmethod
    def joined(cls, *parts: BoundBasis) -> BoundBasis:
        terms = tuple(term for part in parts for term in part.terms)
        components = tuple(found for part in parts for found in part.components)
        return cls(terms, components, tuple(f for part in parts for f in part.families))

    @property
    def parameters(self) -> tuple[str, ...]:
        return unique(name for term in self.terms for name in term.parameters)

    def parameter_units(self, unit: Unit) -> dict[str, Unit]:
        return {
            k: v for term in self.terms for k, v in term.parameter_units(unit).items()
        }

    def column_units(self, unit: Unit) -> list[Unit]:
        return [found for term in self.terms for found in term.column_units(unit)]

    def columns(self, x: X, values: Values) -> list[Array]:
        return [column for term in self.terms for column in term.columns(x, values)]

    def matrix(self, x: X, values: Values, count: int | None = None) -> Array:
        """The design matrix, with shape (N, K), or (count, N, K) for a batch."""
        names, size = self.names, length(x)
        batch = () if count is None else (count,)
        require_memory((count or 1) * size, len(names))
        matrix = np.empty((len(names), *batch, size))
        if matrix.size:
            columns = (c for term in self.terms for c in term.columns(x, values))
            for i, column in enumerate(columns):
                if np.iscomplexobj(column):
                    matrix = matrix.astype(complex, copy=False)
                matrix[i] = column
        if not np.isfinite(matrix).all():
            i = int(np.isfinite(matrix).reshape(len(names), -1).all(axis=1).argmin())
            good = np.isfinite(matrix[i])
            name = f"row {good.argmin() % size} of the basis column {names[i]!r}"
            require_at(good, matrix[i], name, "finite, and not NaN", values)
        return np.moveaxis(matrix, 0, -1)

    def residue(self, x: X, values: Values) -> Array | None:
        """What rounding took off the design matrix, if any term can tell."""
        found = [term.residues(x, values) for term in self.terms]
        if not any(found):
            return None
        matrix = np.zeros((len(self.names), length(x)))
        start = 0
        for term, columns in zip(self.terms, found, strict=True):
            for i, column in enumerate(columns, start):
                matrix[i] = np.nan_to_num(column, posinf=0, neginf=0)
            start += len(term.names)
        return matrix.T


def design_matrix(
    basis: AnyBasis, x: object, parameters: Mapping[str, object]
) -> Array:
    """What `Basis.design_matrix` returns."""
    is_settled = hasattr(basis, _SETTLED_UNIT)
    rows, unit = read_x(
        x, getattr(basis, _SETTLED_UNIT, None), keep_unit=not is_settled
    )
    require_finite(rows)
    bound = BoundBasis.of(basis if is_settled else settle(basis, [rows], unit))
    values, shape = read_values(
        parameters, bound.parameters, bound.parameter_units(unit)
    )
    matrix = bound.matrix(rows, values, math.prod(shape) if shape else None)
    return matrix.reshape(*shape, *matrix.shape[-2:])
