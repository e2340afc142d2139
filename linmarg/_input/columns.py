"""One column of x: doubles, text, or whole numbers that are too large for doubles."""

from __future__ import annotations

import numbers
import unicodedata
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from .._algebra.common import Array
from .._runtime.errors import InputWarning, warn
from .arrays import is_missing, read_complex
from .containers import EXACT_INTEGERS
from .messages import listing
from .units import Unit, WithUnit, split_unit

#: Single precision is too coarse if its step is this share of the typical spacing.
_COARSE_STEP = 0.05
#: Numbers above the first look like dates, for which a step above the second, as a
#: share of their range, would blur the phase of a short period.
_DATE_LIKE, _COARSE_DATE_STEP = 3e4, 5e-7


class _Special(np.ndarray[Any, Any]):
    @staticmethod
    def _plain(values: Iterable[object]) -> list[Any]:
        return [np.asarray(v) if isinstance(v, _Special) else v for v in values]


class Text(_Special):
    """Labels, with "" for a missing one. Arithmetic on them names their column."""

    name = "x"

    def __array_finalize__(self, source: object) -> None:
        self.name = getattr(source, "name", "x")

    def not_numbers(self) -> str:
        """A phrase that names the first cell that is not a number."""
        cells = np.asarray(self).ravel().tolist()
        for row, cell in enumerate(cells):
            try:
                float(cell or 0)
            except ValueError:
                return f"{self.name}[{row}] is the text {cell!r}"
        return (
            f"{self.name}[0] is the text {cells[0]!r}"
            if cells
            else f"{self.name} is text"
        )

    def __array_ufunc__(
        self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any
    ) -> Any:
        try:
            return getattr(ufunc, method)(*self._plain(inputs), **options)
        except TypeError as error:
            if ufunc in (np.equal, np.not_equal):
                raise
            raise TypeError(f"{self.not_numbers()}, but is used as a number") from error


class LargeIntegers(_Special):
    """Exact whole numbers, whose arithmetic turns to doubles before it overflows."""

    _GROWING = np.add, np.subtract, np.multiply, np.negative, np.square, np.power

    def __array_ufunc__(
        self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any
    ) -> Any:
        operation = getattr(ufunc, method)
        operands = self._plain(inputs)
        targets = self._plain(options.pop("out", ()))
        is_whole = (
            isinstance(v, int | np.integer | np.ndarray)
            and np.asarray(v).dtype.kind in "biu"
            for v in operands
        )
        result = None
        if ufunc in self._GROWING and all(is_whole):
            with np.errstate(all="ignore"):
                rough = operation(*(np.asarray(v, float) for v in operands), **options)
            is_fraction = ufunc is np.power and np.any(np.asarray(operands[-1]) < 0)
            if is_fraction or not np.all(np.abs(rough) < 2.0**62):
                result = rough
            else:  # Signed, so that the difference of unsigned numbers can be negative.
                operands = [np.asarray(v).astype(np.int64) for v in operands]
        result = operation(*operands, **options) if result is None else result
        if targets:
            np.copyto(targets[0], result, casting="same_kind")
            result = targets[0]
        is_integer = isinstance(result, np.ndarray) and result.dtype.kind in "iu"
        return result.view(LargeIntegers) if is_integer else result


class Column(NamedTuple):
    values: Array
    unit: Unit
    #: What to warn of if the column is used.
    caution: str | None = None


def label_text(label: object) -> str:
    if isinstance(label, bytes):
        label = label.decode(errors="backslashreplace")
    if isinstance(label, float | np.floating) and float(label).is_integer():
        label = int(label)
    return "" if is_missing(label) else str(label).strip()


def _as_text(cells: Array, name: str) -> Array:
    labels = [label_text(cell) for cell in cells.flat]
    text = np.array(labels, str).reshape(cells.shape).view(Text)
    text.name = name
    return text


def _cells(value: Any) -> Array:
    """The values as Python objects, with None where they are masked."""
    cells = np.array(value, object)
    if np.ma.isMaskedArray(value):
        cells[np.ma.getmaskarray(value)] = None
    return cells


def _may_hold_large_integers(raw: Array) -> bool:
    if raw.dtype.kind not in "iu":
        return raw.dtype.kind == "O"
    return bool((np.abs(raw.astype(float)) >= EXACT_INTEGERS).any())


def _caution(raw: Array, name: str) -> str | None:
    """Whether single precision has rounded the values by enough to matter."""
    if raw.dtype.kind != "f" or raw.dtype.itemsize >= 8:
        return None
    distinct = np.unique(raw[np.isfinite(raw)])
    if len(distinct) < 2:
        return None
    largest = np.abs(distinct).max()
    step = float(np.spacing(largest))
    gaps = np.diff(distinct.astype(float))
    are_counts = step < 0.5 and (distinct == np.rint(distinct)).all()
    blurs_dates = largest > _DATE_LIKE and step > _COARSE_DATE_STEP * gaps.sum()
    if are_counts or not (blurs_dates or step > _COARSE_STEP * np.median(gaps)):
        return None
    return (
        f"{name} is {raw.dtype.name}, which has rounded it to steps of {step:.2g}. "
        "Read it as float64, or subtract an offset before it is stored."
    )


def read_column(value: object, name: str, wanted: Unit, keep_unit: bool) -> Column:
    """A copy, in the ``wanted`` unit unless it is to keep its own."""
    plain, unit = split_unit(value)
    raw = np.asarray(plain)
    if raw.dtype.kind in "SUT" or (
        raw.dtype.kind == "O" and any(isinstance(v, str | bytes) for v in raw.flat)
    ):
        return Column(_as_text(_cells(plain), name), None)
    if unit is None and _may_hold_large_integers(raw):
        cells = _cells(plain)
        present = [cell for cell in cells.flat if not is_missing(cell)]
        is_whole = all(isinstance(cell, numbers.Integral) for cell in present)
        if is_whole and max(map(abs, present), default=0) > EXACT_INTEGERS:
            exact = np.array(cells.tolist())
            if exact.dtype.kind in "iu":
                return Column(exact.view(LargeIntegers), None)
            return Column(
                _as_text(cells, name), None
            )  # With gaps, they are only labels.
    wanted = unit if keep_unit else wanted
    values = read_complex(WithUnit(plain, unit), name, wanted)[0]
    return Column(values, wanted, _caution(raw, name))


def warn_of_lookalikes(labels: Iterable[str], what: str) -> None:
    """Warn of labels that differ only in case, Unicode form or unseen characters."""
    alike: dict[str, list[str]] = {}
    for label in labels:
        folded = unicodedata.normalize("NFKC", label).casefold()
        seen = "".join(c for c in folded if unicodedata.category(c)[0] not in "CZ")
        alike.setdefault(seen, []).append(label)
    for group in alike.values():
        if len(group) > 1:
            warn(
                f"{what} has the labels {listing(group)}, which look alike but are "
                "kept apart. If they are one thing, spell them the same.",
                InputWarning,
            )
