"""`Basis`, the class from which users and the built-in families derive."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterable
from typing import Any

from .._algebra.common import Array
from .._input.arrays import as_names
from .._input.functions import signature_parameters
from .._input.messages import call_repr
from .._runtime.counts import as_count
from . import compose
from .binding import BoundBasis, design_matrix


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
    >>> import numpy as np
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
        a `VectorizationWarning`. Several threads may call this at once. For large
        batches, most code is traced and compiled. Code that writes to x gets a copy.

        Returns
        -------
        list of array_like
            In the order of ``names``. A number stands for a constant column.
        """

    def design_matrix(self, x: object, /, **parameters: object) -> Array:
        """The matrix M, of shape (..., N, K). The parameters broadcast together.

        Returns
        -------
        numpy.ndarray

        Raises
        ------
        ValueError
            If a parameter's value is missing or not allowed, or a column is not finite.
        """
        return design_matrix(self, x, parameters)

    def __add__(self, other: Basis) -> Basis:
        """The columns of both."""
        return Sum.of(self, other) if isinstance(other, Basis) else NotImplemented

    def __radd__(self, other: int) -> Basis:
        """Lets ``sum(bases)`` work."""
        return self if isinstance(other, int) and other == 0 else NotImplemented

    def __mul__(self, other: Basis) -> Basis:
        """The products of all pairs of columns, named ``"a*b"``."""
        return Product((self, other)) if isinstance(other, Basis) else NotImplemented

    def rename(self, /, **changes: str) -> Basis:
        """Rename linear or nonlinear parameters: ``.rename(old="new")``.

        Returns
        -------
        Basis
            A new one. This one is unchanged.

        Raises
        ------
        ValueError
            If an old name is unknown, or two parameters would have one linear name.
        """
        return Renamed(self, changes)

    def on(self, column: Hashable) -> Basis:
        """Read one column, where ``x`` is a mapping, a DataFrame or a Table.

        Returns
        -------
        Basis
            A new one, which gets that column as its x.
        """
        return On(self, column)

    def named(self, name: str) -> Basis:
        """Name this part of a model, for ``predict(x, component=name)``.

        Returns
        -------
        Basis
            A new one, with the same columns.
        """
        return Named(self, as_names([name])[0])

    def repeat(
        self, n: int, *, shared: Iterable[str] = (), order_by: str | None = None
    ) -> Basis:
        """The sum of n copies, with ``_1`` to ``_n`` added to their names.

        A prior, a ``std`` or a bound under the plain name serves every copy, and one
        under a full name overrides it. ln Z is that of the same sum written by hand.

        Parameters
        ----------
        n : int
        shared : sequence of str, optional
            Nonlinear parameters that all the copies have in common.
        order_by : str, optional
            Where nothing tells the copies apart, results list them in ascending order
            of this. By default it is the first nonlinear parameter that is not shared.

        Returns
        -------
        Basis

        Raises
        ------
        ValueError
            If a name is unknown, or if every nonlinear parameter is shared.

        Examples
        --------
        >>> import linmarg as lm
        >>> lm.GaussianLine("center", "width").repeat(2, shared=["width"]).parameters
        ('center_1', 'width', 'center_2')
        """
        common = as_names([shared] if isinstance(shared, str) else shared, "shared")
        return Repeated(self, as_count(n, "n"), common, order_by)

    def __repr__(self) -> str:
        public = {k: v for k, v in vars(self).items() if not k.startswith("_")}
        return call_repr(type(self).__name__, **public)


class _Composite(Basis):
    """What makes a record of `compose` a basis."""

    def columns(self, x: Any, *args: Any, **parameters: Any) -> Iterable[Any]:
        return BoundBasis.of(self).columns(x, parameters)


class Sum(compose.Sum, _Composite):  # type: ignore[override]
    pass


class Product(compose.Product, _Composite):  # type: ignore[override]
    pass


class On(compose.On, _Composite):  # type: ignore[override]
    pass


class Named(compose.Named, _Composite):  # type: ignore[override]
    pass


class Renamed(compose.Renamed, _Composite):  # type: ignore[override]
    pass


class Repeated(compose.Repeated, _Composite):  # type: ignore[override]
    pass
