"""The data of `curve_fit`: x in the form that f takes, y, and the rows that count."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from .._algebra.common import Array
from .._input.alignment import require_aligned, row_labels
from .._input.arrays import read_complex, read_masked, require
from .._input.tables import column_names, read_x
from .._input.units import Unit, WithUnit, split_unit
from .._runtime.errors import InputWarning, warn
from ..fitting.many.anatomy import Predictors
from ..fitting.many.plain import CurveFunction, copied
from ..likelihood import Likelihood
from .errors import kept_errors, read_errors, softened

#: From a model's x, which has a row for each point, to the x that f takes.
Form: TypeAlias = Callable[[Array], Array]

_REMEDY = 'must be finite. To leave a row out, mask it or pass nan_policy="omit".'


class Numbers(NamedTuple):
    """x as plain numbers, where it is masked, and its unit."""

    values: Array
    mask: Array
    unit: Unit


def _read_numbers(xdata: Any) -> Numbers | None:
    """None for an x that is not an array of numbers, such as a table."""
    if isinstance(xdata, list | tuple) and len(xdata) and np.ndim(xdata[0]):
        parts = [_read_numbers(item) for item in xdata]
        known = [part for part in parts if part is not None]
        if len(known) < len(parts) or len({part.values.shape for part in known}) > 1:
            return None
        values, masks, units = zip(*known, strict=True)
        unit = units[0] if len(set(map(str, units))) == 1 else None
        return Numbers(np.array(values), np.array(masks), unit)
    is_array = isinstance(xdata, list | tuple | range | WithUnit) or hasattr(
        xdata, "dtype"
    )
    if not (is_array or hasattr(xdata, "mjd")) or column_names(xdata):
        return None
    plain, unit = split_unit(xdata)
    try:
        numbers, mask = read_masked(xdata, "x", unit)
    except TypeError:
        return None
    if np.ma.isMaskedArray(plain) and plain.dtype.kind in "fiu":
        numbers[mask] = plain.data[mask]  # f may look at a row's neighbours.
    if getattr(xdata, "dtype", None) == np.float32 and numbers.ndim == 1:
        read_x(xdata)  # It warns if single precision is too coarse.
    return Numbers(numbers, mask, unit)


def _warn_of_numpy_dates(x: Any) -> None:
    if type(x) is np.ndarray and x.dtype.kind in "mM" and x.dtype != "m8[D]":
        given = "days" if x.dtype.kind == "m" else "Modified Julian Days"
        warn(
            f"x is {x.dtype}, which f gets as {given}. scipy would pass its raw "
            "counts. To choose the unit, pass plain numbers.",
            InputWarning,
        )


def _columns_in(values: Array, size: int) -> Array:
    """A view of x with a row for each predictor, if there are ``size`` points."""
    if values.ndim == 2 and len(values) == size != values.shape[1]:
        return values.T
    return values.reshape(-1, size if values.size % size == 0 else values.size)


def _by_row(flags: Array, shape: tuple[int, ...]) -> Array | None:
    """Flags on x, for each entry of y. As in scipy, predictors come first in x."""
    extra = flags.ndim - len(shape)
    if extra >= 0 and flags.shape[extra:] == shape:
        return np.asarray(flags.any(axis=tuple(range(extra))))
    return np.asarray(flags.any(axis=1)) if flags.shape[:-1] == shape != () else None


class CurveData:
    """y and sigma as flat arrays, and which of their rows are kept."""

    def __init__(self, xdata: Any, ydata: Any, nan_policy: object) -> None:
        if nan_policy not in (None, "raise", "omit"):
            raise ValueError(
                f'nan_policy must be None, "raise" or "omit", not {nan_policy!r}'
            )
        self.xdata, self.ydata, self._omits = xdata, ydata, nan_policy == "omit"
        self.nan_policy, self.x = nan_policy, _read_numbers(xdata)
        self.x_unit = self.x and self.x.unit
        self.y_unit = split_unit(ydata)[1]
        self._y, self._y_mask = read_complex(ydata, "y", self.y_unit)
        if self._y.size == 0:
            raise ValueError("y is empty: a fit needs at least one data point")

    def _require_aligned(self, sigma: Any) -> None:
        if type(self.xdata) is type(self.ydata) is np.ndarray and np.ndim(sigma) < 2:
            return
        predictors = self.xdata if isinstance(self.xdata, list | tuple) else ()
        several = {f"x[{i}]": item for i, item in enumerate(predictors[:16])}
        named = {"x": self.xdata, "y": self.ydata, **several}
        require_aligned(
            *(row_labels(name, value) for name, value in named.items()),
            row_labels("sigma", sigma, square=self._y.ndim == 1),
        )

    def _left_out(self) -> Array:
        """Where x or y is masked, or NaN if that is to be omitted."""
        missing = self._y_mask | (self._omits and np.isnan(self._y))
        if self.x is not None:
            flags = self.x.mask | (self._omits and np.isnan(self.x.values))
            rows = _by_row(flags, missing.shape) if flags.any() else False
            if rows is None:
                raise ValueError(
                    f"x has masked or NaN entries, but its shape {flags.shape} does "
                    "not show which rows they belong to. Mask y instead."
                )
            missing = missing | rows
        return np.asarray(missing)

    def plain_x(self) -> Any:
        """As f would get it, if it takes plain numbers."""
        return self.xdata if self.x is None else self.x.values.copy()

    def _xs(self, missing: Array) -> Iterator[tuple[Any, bool]]:
        """What f may get as x, and whether its rows are all there."""
        x, own = self.x, self.xdata
        if x is not None:
            yield x.values, True
        if x is None or isinstance(own, range):  # scipy passes a range on as it is.
            yield own, True
        if x is not None and self._omits and np.isnan(x.values).any():
            with suppress(IndexError):
                yield x.values[..., ~missing], False

    def _require_finite(self, missing: Array, checks_x: bool) -> None:
        require(np.isfinite(self._y) | missing, self._y, "y", _REMEDY)
        if checks_x and self.x is not None and not np.isfinite(self.x.values).all():
            is_bad = ~np.isfinite(self.x.values)
            rows = _by_row(is_bad, missing.shape)
            if rows is None or (rows & ~missing).any():
                require(~is_bad, self.x.values, "x", _REMEDY)

    def bind(
        self, f: Callable[..., Any], start: list[Any], sigma: object, check: bool
    ) -> CurveFunction:
        """Read sigma, and find the form of x that f takes."""
        self._require_aligned(sigma)
        _warn_of_numpy_dates(self.xdata)
        errors = read_errors(sigma, self._y.shape, self.y_unit)
        is_infinite = np.isinf(errors if errors.ndim == 1 else np.diag(errors))
        missing = self._left_out()
        is_each = is_infinite.size == missing.size
        missing = missing | (
            is_infinite.reshape(missing.shape) if is_each else is_infinite[0]
        )
        self._require_finite(missing, check)
        function = self._function(f, start, missing)
        size = math.prod(function.shape)
        if self._y.size == 1:
            self._y, missing = (np.full(size, a.item()) for a in (self._y, missing))
        #: All of y, and the rows of it that count.
        self.y, self.missing = self._y.reshape(-1), missing.reshape(-1)
        self.rows = np.flatnonzero(~self.missing)
        if len(self.rows) == 0:
            raise ValueError(
                "every row is masked or left out, so there is nothing to fit"
            )
        #: What picks those rows from a result of the function.
        self.kept = slice(None) if size == len(self.rows) else self.rows
        self._sigma = kept_errors(errors, self.missing)
        self.noise = softened(self._sigma, self.rows)
        return function

    def _function(
        self, f: Callable[..., Any], start: list[Any], missing: Array
    ) -> CurveFunction:
        """Plain numbers are the quickest x, and serve if f makes the same of them."""
        own, expected, shape = None, None, self._y.shape
        is_labelled = hasattr(self.xdata, "axes") or hasattr(self.xdata, "dims")
        failure: Exception | None = None
        if self.x is not None and is_labelled and not self.x.mask.any():
            try:
                own = CurveFunction(f, self.xdata.copy(), shape, self._y.dtype)
                expected = own.begin(start)
            except Exception as error:
                own, failure = None, error if self.x_unit is None else None
        for x, is_whole in self._xs(missing):
            rows = shape if is_whole else (np.sum(~missing),)
            function = CurveFunction(f, x, rows, self._y.dtype)
            try:
                curve = function.begin(start)
            except Exception as error:
                failure = failure or error
                continue
            if (
                expected is not None
                and is_whole
                and self.x_unit is None
                and not np.allclose(curve, expected, 1e-12, 0, True)
            ):
                break
            has_gaps = (
                is_whole and self._omits and self.x and np.isnan(self.x.values).any()
            )
            if not has_gaps or np.isfinite(curve[~missing.reshape(-1)]).all():
                return function
            own = own or function
        if own is None:
            assert failure is not None
            raise failure
        return own

    def predictors(self) -> list[Array]:
        """The numbers of each variable in x, from which scales are taken."""
        if self.x is None:
            names = column_names(self.xdata)
            items = self.xdata if isinstance(self.xdata, list | tuple) else ()
            parts = map(
                _read_numbers, [self.xdata[k] for k in names] if names else items
            )
            return [part.values.ravel() for part in parts if part is not None]
        values = np.where(self.x.mask, np.nan, self.x.values)
        return list(_columns_in(values, len(self.y)))

    def variables(self, function: CurveFunction) -> Predictors:
        """The predictors in the x that f takes, and how to replace them."""
        x, columns = function.x, self.predictors()
        counted = [c[self.rows] if len(c) == len(self.y) else c for c in columns]
        if self.x is not None and type(x) is np.ndarray:

            def as_array(others: list[Array]) -> Array:
                found = np.empty(x.shape)
                _columns_in(found, function.size)[:] = others
                return found

            return Predictors(list(_columns_in(x, function.size)), counted, as_array)
        names = [k for k in column_names(x) or () if _read_numbers(x[k]) is not None]

        def as_table(others: list[Array]) -> Any:
            found = copied(x)
            for name, column in zip(names, others, strict=True):
                found[name] = column.reshape(np.shape(x[name]))
            return found

        return Predictors(columns, counted, as_table if names else None)

    def likelihood(
        self, function: CurveFunction, **options: Any
    ) -> tuple[Likelihood, Form | None]:
        """It keeps the units. If x has no row for each point, they are numbered."""
        size, x = len(self.y), np.arange(len(self.y))
        form: Form | None = None
        if self.x is not None and type(function.x) is np.ndarray and self._y.ndim == 1:
            values = self.x.values
            if values.ndim == 2 and values.shape[1] == size:
                x, form = values.T, np.transpose
            elif values.shape[:1] == (size,):
                x, form = self.xdata if self.x_unit is not None else values, np.asarray
        y = (
            self.ydata
            if self.y_unit is not None and np.shape(self.ydata) == (size,)
            else self.y
        )
        if self._sigma.ndim == 1:
            sigma = np.full(size, np.inf)
            sigma[self.rows] = np.abs(self._sigma)
            return Likelihood(x, y, sigma, **options), form
        cov = np.diag(np.where(self.missing, np.inf, 0.0))
        cov[np.ix_(self.rows, self.rows)] = self._sigma
        return Likelihood(x, y, cov=cov, **options), form
