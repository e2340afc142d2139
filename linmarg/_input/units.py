"""Quantities and dates, turned into plain numbers where they enter.

astropy is never imported unless the user's own objects come from it.
"""

import datetime
import math
from collections.abc import Sequence
from typing import Any, TypeAlias

import attrs
import numpy as np

from .._algebra.common import Array
from .containers import as_cells, columns_of, is_gap, is_instance, opened, with_mask


@attrs.frozen
class Dates:
    """The unit of dates: Modified Julian Days on a time scale."""

    scale: str

    def __str__(self) -> str:
        return f"MJD ({self.scale.upper()})"


@attrs.frozen
class Label:
    """A unit that astropy does not know. It converts to no other."""

    text: str

    def __str__(self) -> str:
        return self.text


#: An astropy unit, `Dates`, a `Label`, the name of a unit, or None for plain numbers.
Unit: TypeAlias = Any


@attrs.frozen
class WithUnit:
    """Numbers and their unit, which `split_unit` gives back as they are."""

    numbers: Any
    unit: Unit


def _is_astropy(value: object, module: str, name: str) -> bool:
    return is_instance(value, f"astropy.{module}", name)


def split_unit(value: Any) -> tuple[Any, Unit]:
    """The numbers in a value, and their unit.

    Any container gives a plain NumPy array, or a masked one, and shares its memory
    where it can. Rows of unequal lengths give a list of those. Anything else, such as
    one number, a name or a function, comes back as it is.
    """
    if isinstance(value, float | int | str | bytes) or (
        type(value) is np.ndarray and value.dtype.kind not in "MmO"
    ):
        return value, None
    if isinstance(value, WithUnit):
        return value.numbers, value.unit
    if is_gap(value):
        return np.ma.masked, None
    if isinstance(value, datetime.date | datetime.timedelta):
        return _split_dates(_as_numpy_date(value))
    if isinstance(value, Sequence):
        return _split_items(list(value))
    if (columns := columns_of(value)) is not None:
        rows, unit = _split_items(columns)
        return np.transpose(rows), unit
    if (split := _split_astropy(value)) is not None:
        return split
    if _has_foreign_unit(value):
        raise TypeError("only astropy's units are understood. Pass plain numbers.")
    if (inner := opened(value)) is not value:
        return split_unit(inner)
    if isinstance(value, np.ndarray | np.datetime64 | np.timedelta64):
        return _split_array(value)
    return value, None


def _has_foreign_unit(value: Any) -> bool:
    """Whether it is a quantity of pint, quantities or unyt."""
    marks = "magnitude", "in_units"
    return any(hasattr(type(value), mark) for mark in marks) and hasattr(value, "units")


def _split_astropy(value: Any) -> tuple[Any, Unit] | None:
    if _is_astropy(value, "time", "Time"):
        if value.scale == "local":
            raise ValueError(
                'times on the scale "local" cannot be converted to TDB. Give them '
                "their scale, or pass their .mjd."
            )
        return split_unit(value.tdb.mjd)[0], Dates("tdb")
    if _is_astropy(value, "time", "TimeDelta"):
        return split_unit(value.jd)[0], "d"
    if _is_astropy(value, "utils.masked", "Masked"):
        numbers, unit = split_unit(value.unmasked)
        return np.ma.array(numbers, mask=value.mask), unit
    if _is_astropy(value, "nddata", "NDData"):
        numbers, unit = split_unit(value.data)
        numbers = numbers if value.mask is None else with_mask(numbers, value.mask)
    elif _is_astropy(value, "units", "Quantity") or _is_astropy(
        value, "table", "Column"
    ):
        numbers, unit = split_unit(value.value)
    else:
        return None
    if _is_astropy(value.unit, "units", "UnrecognizedUnit"):
        return numbers, Label(str(value.unit))
    return numbers, value.unit if unit is None else unit


def _split_array(array: Any) -> tuple[Any, Unit]:
    """An array of dates or of objects, a masked one, or one of a subclass."""
    if np.ma.isMaskedArray(array):
        cells = np.asarray(array.data)
        if cells.dtype == object:  # What lies under the mask may be of any type.
            cells = cells.copy()
            cells[np.ma.getmaskarray(array)] = [np.ma.masked]
        numbers, unit = split_unit(cells)
        if _has_foreign_unit(array.data):
            return split_unit(array.data)
        if hasattr(array.data, "unit"):
            unit = _hidden_unit(array)
        return np.ma.array(numbers, mask=array.mask), unit
    if array.dtype.kind in "Mm":
        return _split_dates(np.asarray(array))
    if array.dtype != object:
        return np.asarray(array), None
    cells, unit = _split_items(list(np.asarray(array).flat))
    if isinstance(cells, list):
        return cells, unit
    if cells.dtype.kind == "U":  # Objects that spell numbers may be read as numbers.
        cells = cells.astype(object)
    return cells.reshape(array.shape + cells.shape[1:]), unit


def _hidden_unit(masked: Any) -> Unit:
    """The unit of a Quantity or a column that NumPy has wrapped in a masked array."""
    kept = vars(masked).get("_optinfo", {})
    return kept.get("_unit", kept.get("unit", masked.data.unit))


def _as_numpy_date(value: Any) -> Array:
    """One date, in UTC, or one duration."""
    if isinstance(value, datetime.datetime) and value.tzinfo is not None:
        value = value.astimezone(datetime.UTC).replace(tzinfo=None)
    if hasattr(value, "to_numpy"):
        return np.asarray(value.to_numpy())
    if isinstance(value, datetime.date):
        return np.asarray(np.datetime64(value))
    return np.asarray(np.timedelta64(value))


def _split_dates(dates: Array) -> tuple[Array, Unit]:
    if dates.dtype.kind == "m":
        return dates / np.timedelta64(1, "D"), "d"
    day = dates.astype("M8[D]")
    within = (dates - day).astype("m8[ns]") / np.timedelta64(1, "D")
    whole = (day - np.datetime64("1858-11-17")) / np.timedelta64(1, "D")
    return whole + within, Dates("utc")


def _split_items(items: list[Any]) -> tuple[Any, Unit]:
    """The items of a sequence, in the unit of the first that has one."""
    if all(issubclass(kind, float | int | str) for kind in set(map(type, items))):
        return as_cells(items), None
    parts = [split_unit(item) for item in items]
    unit = next((own for _, own in parts if own is not None), None)
    if unit is None:
        return _joined([numbers for numbers, _ in parts]), None
    rows: list[Any] = []
    for numbers, own in parts:
        if numbers is None or numbers is np.ma.masked:
            rows.append(np.ma.masked)
        elif own is None:
            raise TypeError(
                "a sequence mixes plain numbers with values that have units"
            )
        else:
            rows.append(convert(numbers, own, unit, "a sequence"))
    return _joined(rows), unit


def _joined(rows: list[Any]) -> Any:
    """Rows as one array, with their masks, which NumPy would drop."""
    shapes = {row.shape if isinstance(row, np.ndarray) else () for row in rows}
    if len(shapes) > 1 or any(isinstance(row, list) for row in rows):
        return rows
    if shapes != {()}:
        has_mask = any(np.ma.isMaskedArray(row) for row in rows)
        if any(row.dtype.kind in "SUT" for row in rows):  # NumPy would make all text.
            rows = [row.astype(object) for row in rows]
        return np.ma.stack(rows) if has_mask else np.stack(rows)
    cells = [row[()] if isinstance(row, np.ndarray) else row for row in rows]
    gaps = [cell is np.ma.masked for cell in cells]
    filler = next((cell for cell in cells if cell is not np.ma.masked), np.nan)
    filled = [filler if gap else cell for cell, gap in zip(cells, gaps, strict=True)]
    return with_mask(as_cells(filled), np.array(gaps))


def _astropy_unit(unit: Unit) -> Any:
    from astropy import units

    return units.day if isinstance(unit, Dates) else units.Unit(unit)


def span(unit: Unit) -> Unit:
    """The unit of a difference of two values."""
    if isinstance(unit, Dates):
        return "d"
    return getattr(unit, "function_unit", unit)  # Magnitudes differ by plain mag.


def combine(top: Unit, bottom: Unit, power: int = 1) -> Unit:
    """top / bottom**power, or None if a unit that it needs is unknown."""
    if top is None or (power and bottom is None):
        return None
    if power == 0:
        return top
    if isinstance(top, Label) or isinstance(bottom, Label):
        return None
    if isinstance(top, str) and isinstance(span(bottom), str):
        return f"{top} {span(bottom)}{-power}".strip()
    return _astropy_unit(span(top)) / _astropy_unit(span(bottom)) ** power


def convertible(unit: Unit, other: Unit) -> bool:
    if unit is None or other is None:
        return False
    if isinstance(unit, Dates) or isinstance(other, Dates):
        return isinstance(unit, Dates) and isinstance(other, Dates)
    if isinstance(unit, Label) or isinstance(other, Label):
        return str(unit) == str(other)
    return str(unit) == str(other) or bool(
        _astropy_unit(unit).is_equivalent(_astropy_unit(other))
    )


def convert(numbers: Any, unit: Unit, wanted: Unit, name: str) -> Any:
    """Numbers in the ``wanted`` unit. Plain numbers are taken to be in it already."""
    if unit is None or (wanted is not None and str(unit) == str(wanted)):
        return numbers
    if wanted is None and convertible(unit, ""):
        wanted = ""
    if wanted is None:
        raise TypeError(
            f"{name} has the unit {unit}, but the unit that it should have is not "
            "known. Give x and y units, or pass a plain number in the model's units."
        )
    if not convertible(unit, wanted):
        raise ValueError(
            f"{name} has the unit '{unit}', which does not convert to '{wanted}'"
        )
    if isinstance(numbers, list):
        return [convert(row, unit, wanted, name) for row in numbers]
    if np.iscomplexobj(numbers):
        real, imag = np.real(numbers), np.imag(numbers)
        return convert(real, unit, wanted, name) + 1j * convert(
            imag, span(unit), span(wanted), name
        )
    values: Array = np.array(np.ma.filled(np.ma.asarray(numbers, dtype=float), np.nan))
    if isinstance(unit, Dates):
        from astropy.time import Time

        good = np.isfinite(values)
        times = Time(values[good], format="mjd", scale=unit.scale)
        values[good] = getattr(times, wanted.scale).mjd
    else:
        values = _astropy_unit(unit).to(_astropy_unit(wanted), values)
    if np.ma.isMaskedArray(numbers):
        return np.ma.array(values, mask=numbers.mask)
    return values


def has_unit(value: object) -> bool:
    return split_unit(value)[1] is not None


def is_same(unit: Unit, other: Unit) -> bool:
    """Whether two known units are one, however they are spelled."""
    if str(unit) == str(other):
        return True
    return (
        convertible(unit, other)
        and not isinstance(unit, Dates)
        and math.isclose(convert(1.0, unit, other, "a unit"), 1)
    )
