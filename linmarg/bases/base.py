"""The `Basis` protocol."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable
from typing import Any

import attrs
import numpy as np

from .._algebra.common import Array, require_memory
from .._input.arrays import as_names
from .._input.functions import (
    Guard,
    Values,
    as_result,
    batch_size,
    read_values,
    require_at,
    signature_parameters,
    snapshot,
)
from .._input.messages import call_repr, describe, listing
from .._input.tables import X, length, read_x, require_finite, take
from .._input.units import Unit


@attrs.frozen(eq=False)
class Recipe:
    """A compiled way to fill a basis's columns: see `linalg.segments.Fill`.

    A string among the ``settings`` names a parameter. ``cost`` is about how many
    nanoseconds it takes for one sample and row.
    """

    module: str
    cost: float
    x: Array
    factors: Array
    settings: tuple[float | str, ...]


class UnboundError(AttributeError, ValueError):
    """A basis takes its names from data that it has not seen yet."""


class Basis(ABC):
    """The columns of a design matrix, one for each linear parameter.

    A subclass, plain or attrs, sets ``names`` and defines `columns`. Its nonlinear
    parameters are the arguments of `columns` that come after ``x`` and have no default.

    Attributes
    ----------
    names : tuple of str
        The linear parameters.
    vectorized : bool
        Set it to False to have `columns` called for one sample at a time.

    Examples
    --------
    >>> class Decay(Basis):
    ...     names = ("amplitude",)
    ...
    ...     def columns(self, x, tau):
    ...         return [np.exp(-x / tau)]
    >>> Decay().design_matrix([0, 1, 2], tau=[1, 2]).shape
    (2, 3, 1)
    """

    names: tuple[str, ...]
    vectorized: bool = True

    @property
    def parameters(self) -> tuple[str, ...]:
        """The names of its nonlinear parameters."""
        return signature_parameters(self.columns, 1)

    @abstractmethod
    def columns(self, x: Any, *args: Any, **parameters: Any) -> Iterable[Any]:
        """One array for each name, with a value for each row of ``x``.

        A parameter arrives as a scalar, or with shape (B, 1) for a batch. Batches are
        checked against scalar calls, and code that does not broadcast is looped, with
        a `VectorizationWarning`. Several threads may call this at once.
        """

    def design_matrix(self, x: Any, /, **parameters: Any) -> Array:
        """The matrix M, of shape (..., N, K). The parameters broadcast together."""
        bound = "_x_unit" in vars(self)
        x, unit = read_x(x, vars(self).get("_x_unit"), own=not bound)
        require_finite(x)
        basis = self if bound else self._bind([x], unit)
        values, shape = read_values(
            parameters, basis.parameters, basis._parameter_units(unit)
        )
        matrix = basis._matrix(x, values, int(np.prod(shape)) if shape else None)
        return matrix.reshape(*shape, *matrix.shape[-2:])

    def __add__(self, other: Basis) -> Basis:
        """The columns of both."""
        from .compose import Sum

        return Sum.of(self, other) if isinstance(other, Basis) else NotImplemented

    def __radd__(self, other: int) -> Basis:
        """Lets ``sum(bases)`` work."""
        return self if isinstance(other, int) and other == 0 else NotImplemented

    def __mul__(self, other: Basis) -> Basis:
        """The products of all pairs of columns, named ``"a*b"``."""
        from .compose import Product

        return Product((self, other)) if isinstance(other, Basis) else NotImplemented

    def rename(self, /, **changes: str) -> Basis:
        """Rename linear or nonlinear parameters: ``.rename(old="new")``."""
        from .compose import Renamed

        return Renamed(self, changes)

    def on(self, column: Any) -> Basis:
        """Read one column, where ``x`` is a mapping, a DataFrame or a Table."""
        from .compose import On

        return On(self, column)

    def named(self, name: str) -> Basis:
        """Name this part of a model, for ``predict(x, component=name)``."""
        from .compose import Named

        return Named(self, as_names([name])[0])

    def __repr__(self) -> str:
        public = {k: v for k, v in vars(self).items() if not k.startswith("_")}
        return call_repr(type(self).__name__, **public)

    # What follows is private to linmarg.

    def _bind(self, xs: list[X], unit: Unit) -> Basis:
        """A copy with all that depends on the data settled: names, ranges, units."""
        bound = snapshot(self)
        vars(bound).pop("_guard", None)
        names_of(bound)
        return bound

    def _terms(self) -> list[Basis]:
        """The bases of which this is the sum."""
        return [self]

    def _components(self) -> list[tuple[str, tuple[str, ...]]]:
        return []

    def _reads(self) -> set[Any]:
        """The columns of a table that it reads. None stands for x as a whole."""
        return {None}

    def _parameter_units(self, unit: Unit) -> dict[str, Unit]:
        """The units of those nonlinear parameters whose unit follows from x's."""
        return {}

    def _column_units(self, unit: Unit) -> list[Unit]:
        """The unit of each column: "" for a pure number, and None if unknown."""
        return [None] * len(names_of(self))

    def _recipe(self, x: X) -> Recipe | None:
        return None

    def _residues(self, x: X, values: Values) -> list[Any] | None:
        """What rounding took off each column, if this basis can tell."""
        return None

    def _residue(self, x: X, values: Values) -> Array | None:
        """The same as a matrix, over all terms."""
        found = [term._residues(x, values) for term in self._terms()]
        if not any(found):
            return None
        matrix, start = np.zeros((len(names_of(self)), length(x))), 0
        for term, columns in zip(self._terms(), found, strict=True):
            for i, column in enumerate(columns or (), start):
                matrix[i] = np.nan_to_num(column, posinf=0, neginf=0)
            start += len(names_of(term))
        return matrix.T

    @property
    def _trusted(self) -> bool:
        """Whether `columns` is linmarg's own, and not overridden by a user."""
        return type(self).columns.__module__.startswith("linmarg.")

    def _evaluate(self, x: X, values: Values) -> list[Array]:
        """The columns, each of which broadcasts to (N,), or to (B, N)."""
        state = vars(self)
        if "_guard" not in state:
            what = f"{type(self).__name__}.columns"
            state["_guard"] = Guard(what, self.vectorized), self.parameters
        guard, parameters = state["_guard"]
        own = {name: values[name] for name in parameters}
        with np.errstate(all="ignore"):
            if self._trusted:
                return list(self.columns(x, **own))
            return list(guard(lambda v: self._checked(x, v), own, length(x)))

    def _checked(self, x: X, values: Values) -> list[Array]:
        names, size, count = names_of(self), length(x), batch_size(values)
        what = f"{type(self).__name__}.columns"
        result = self.columns(dict(x) if isinstance(x, dict) else x, **values)
        probe = result
        if isinstance(result, np.ndarray) and len(names) == size:
            # An (N, K) matrix would pass for K columns. More rows tell them apart.
            probe = self.columns(take(x, np.arange(2 * size) // 2), **values)
        columns = list(result) if np.iterable(result) else []
        if len(columns) != len(names) or (
            isinstance(probe, np.ndarray) and len(probe) != len(names)
        ):
            got = f"shape {result.shape}" if hasattr(result, "shape") else len(columns)
            raise ValueError(
                f"{what} must return a list of {len(names)} arrays of shape ({size},), "
                f"one for each of {listing(names)}, but returned {got}"
                + (describe(values) if count is None else "")
            )
        shape = (size,) if count is None else (count, size)
        return [as_result(column, shape, what, values) for column in columns]

    def _matrix(self, x: X, values: Values, count: int | None = None) -> Array:
        """M with shape (N, K), or (count, N, K)."""
        names, size = names_of(self), length(x)
        batch = () if count is None else (count,)
        require_memory((count or 1) * size, len(names))
        matrix = np.empty((len(names), *batch, size))
        if matrix.size:
            columns = (c for term in self._terms() for c in term._evaluate(x, values))
            for i, column in enumerate(columns):
                matrix[i] = column
        if not np.isfinite(matrix).all():
            i = int(np.isfinite(matrix).reshape(len(names), -1).all(axis=1).argmin())
            good = np.isfinite(matrix[i])
            name = f"row {good.argmin() % size} of the basis column {names[i]!r}"
            require_at(good, matrix[i], name, "finite, and not NaN", values)
        return np.moveaxis(matrix, 0, -1)


def names_of(basis: Basis) -> tuple[str, ...]:
    """A basis's names, checked the first time that they are read."""
    try:
        names = basis.names
    except UnboundError:
        raise
    except AttributeError:
        names = ()
    state = vars(basis)
    if state.get("_names", (None,))[0] is not names:
        state["_names"] = names, as_names(names, "linear names")
    if not state["_names"][1]:
        raise TypeError(
            f"{type(basis).__name__} must set `names`, a tuple with the name of each "
            "linear parameter"
        )
    checked: tuple[str, ...] = state["_names"][1]
    return checked
