"""A term: one summand of a basis, ready to be evaluated under the model's names."""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable
from typing import Any

import attrs
import numpy as np

from .._algebra.common import Array, Numbers
from .._input.arrays import unique
from .._input.functions import (
    Guard,
    Values,
    as_result,
    batch_size,
    call_on_rows,
    is_traced,
)
from .._input.messages import describe, listing
from .._input.tables import X, length, pick, take
from .._input.units import Unit
from .protocol import AnyBasis, names_of


@attrs.frozen
class View:
    """What the `on` and `rename` calls around a basis do, outermost first."""

    picks: tuple[Hashable, ...] = ()
    renamings: tuple[dict[str, str], ...] = ()

    def name(self, name: str) -> str:
        """What the model calls a name of the basis."""
        for changes in reversed(self.renamings):
            name = changes.get(name, name)
        return name

    def x(self, x: X) -> X:
        for column in self.picks:
            x = pick(x, column)
        return x

    def unit(self, unit: Unit) -> Unit:
        for column in self.picks:
            unit = unit.get(column) if isinstance(unit, dict) else None
        return unit


class Term(ABC):
    """Its methods take the whole x of a data set, or its unit."""

    names: tuple[str, ...]
    parameters: tuple[str, ...]
    #: What to call it in a message.
    label: str
    #: The columns of a table that it reads. None stands for x as a whole.
    reads: set[Hashable]
    #: Whether any code of the user's runs in `columns`.
    runs_users_code: bool

    @abstractmethod
    def columns(self, x: X, values: Values) -> list[Array]:
        """The columns, each of which broadcasts to (N,), or to (B, N)."""

    def bare(self, x: X) -> Callable[[Values], Any] | None:
        """What calls the basis for one sample and checks nothing, if that will do."""
        return None

    def residues(self, x: X, values: Values) -> list[Numbers]:
        """What rounding took off each column, or nothing if that is not known."""
        return []

    def parameter_units(self, unit: Unit) -> dict[str, Unit]:
        """The units of those nonlinear parameters whose unit follows from x's."""
        return {}

    def column_units(self, unit: Unit) -> list[Unit]:
        """The unit of each column: "" for a pure number, and None if unknown."""
        return [None] * len(self.names)


class SingleTerm(Term):
    """One `Basis` that is not made of others. What it returns is checked."""

    def __init__(self, basis: AnyBasis, view: View) -> None:
        self.basis, self.view = basis, view
        self._names_inside = names_of(basis)
        self._sources = {name: view.name(name) for name in basis.parameters}
        self.names = tuple(map(view.name, self._names_inside))
        self.parameters = unique(self._sources.values())
        self.label = f"{type(basis).__name__}.columns"
        self.reads = {view.picks[0] if view.picks else None}
        self.runs_users_code = True
        self._guard = Guard(self.label, basis.vectorized)

    def arguments(self, values: Values) -> Values:
        """The values under the names by which the basis knows them."""
        return {inside: values[outside] for inside, outside in self._sources.items()}

    def columns(self, x: X, values: Values) -> list[Array]:
        x = self.view.x(x)
        with np.errstate(all="ignore"):
            return self._guard(
                lambda v: self._checked(x, v), self.arguments(values), length(x)
            )

    def bare(self, x: X) -> Callable[[Values], Any] | None:
        rows, basis, arguments = self.view.x(x), self.basis, self.arguments
        if not isinstance(rows, np.ndarray):  # The code might change a table.
            return None
        return lambda values: basis.columns(rows, **arguments(values))

    def _checked(self, x: X, values: Values) -> list[Array]:
        names = self._names_inside
        size = length(x)
        count = batch_size(values)
        # A basis that keeps its last result must not be left holding a tracer.
        basis = copy.copy(self.basis) if is_traced(values) else self.basis
        result = probe = call_on_rows(basis.columns, x, values)
        if isinstance(result, np.ndarray) and len(names) == size:
            # An (N, K) matrix would pass for K columns. More rows tell them apart.
            more = take(x, np.arange(2 * size) // 2)
            probe = call_on_rows(basis.columns, more, values)
        columns = list(result) if np.iterable(result) else []
        is_transposed = isinstance(probe, np.ndarray) and len(probe) != len(names)
        if len(columns) != len(names) or is_transposed:
            got = f"shape {result.shape}" if hasattr(result, "shape") else len(columns)
            raise ValueError(
                f"{self.label} must return a list of {len(names)} arrays of shape "
                f"({size},), one for each of {listing(names)}, but returned {got}"
                + (describe(values) if count is None else "")
            )
        shape = (size,) if count is None else (count, size)
        return [as_result(column, shape, self.label, values) for column in columns]


class SelfBinding(ABC):
    """A basis that knows more than its columns, as the built-in ones do."""

    @abstractmethod
    def _settled(self, xs: list[X], unit: Unit) -> Any:
        """A copy with all that depends on the data filled in."""

    @abstractmethod
    def _reads(self) -> set[Hashable]:
        """The columns of a table that it reads. None stands for x as a whole."""

    @abstractmethod
    def _term(self, view: View) -> Term: ...


class ProductTerm(Term):
    """The products of all pairs of columns from two sums of terms."""

    def __init__(self, names: tuple[str, ...], left: list[Term], right: list[Term]):
        self._sides = (left, right)
        self._factors = left + right
        self.names = names
        self.parameters = unique(n for term in self._factors for n in term.parameters)
        self.label = "the product of " + " and ".join(t.label for t in self._factors)
        self.reads = {column for term in self._factors for column in term.reads}
        self.runs_users_code = any(term.runs_users_code for term in self._factors)

    def columns(self, x: X, values: Values) -> list[Array]:
        left, right = (
            [column for term in side for column in term.columns(x, values)]
            for side in self._sides
        )
        return [a * b for a in left for b in right]

    def parameter_units(self, unit: Unit) -> dict[str, Unit]:
        return {
            k: v
            for term in self._factors
            for k, v in term.parameter_units(unit).items()
        }
