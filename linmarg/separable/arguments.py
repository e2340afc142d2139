"""The parameters of `curve_fit`: their names, starts, ranges and fixed values."""

import inspect
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from .._algebra.common import Array
from .._input.alignment import in_order
from .._input.arrays import read_masked, require_known
from .._input.messages import listing
from .._input.signatures import arguments_of
from .._input.units import Dates, Unit, combine, convertible, is_same, span, split_unit
from ..results.best_fit import BestFit

_POSITIONAL = inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD
#: Reading a signature takes as long as ten calls of a typical function.
_signatures: WeakKeyDictionary[object, tuple[list[str], list[str]]] = (
    WeakKeyDictionary()
)


class Parameters(NamedTuple):
    """Each array has an entry for each name, in the order of the function."""

    names: tuple[str, ...]
    #: The given start, with NaN where there is none.
    given: Array
    #: A fixed parameter has its value as both.
    low: Array
    high: Array
    #: The places of the fixed values that were given as integers.
    integers: tuple[int, ...] = ()

    @property
    def is_free(self) -> Array:
        return np.asarray(self.low < self.high)

    @property
    def is_bounded(self) -> bool:
        return bool(
            (self.is_free & (np.isfinite(self.low) | np.isfinite(self.high))).any()
        )

    def start(self) -> Array:
        """Where none is given it is scipy's: one, or within the bounds."""
        if not np.isnan(self.given).any():
            return self.given
        has_low, has_high = np.isfinite(self.low), np.isfinite(self.high)
        with np.errstate(invalid="ignore"):
            choices = (
                self.given,
                0.5 * (self.low + self.high),
                self.low + 1,
                self.high - 1,
            )
        cases = ~np.isnan(self.given), has_low & has_high, has_low, has_high
        return np.asarray(np.select(cases, choices, 1.0))

    def arguments(self, values: Array) -> list[Any]:
        """Those of f. A fixed integer stays one, since it may count something."""
        return [int(v) if i in self.integers else v for i, v in enumerate(values)]

    def ranges(self) -> dict[str, tuple[float, float]]:
        ends = zip(self.low.tolist(), self.high.tolist(), strict=True)
        return dict(zip(self.names, ends, strict=True))


def _signature(f: Callable[..., object]) -> tuple[list[str], list[str]]:
    """The names after x, and that of any *args."""
    try:
        arguments = arguments_of(f)
    except ValueError:  # A compiled function may have no signature.
        return [], ["p"]
    names = [argument.name for argument in arguments if argument.kind in _POSITIONAL]
    return names[1:], [a.name for a in arguments if a.kind is a.VAR_POSITIONAL]


def names_of(f: Callable[..., object], count: int | None) -> tuple[str, ...]:
    """As in scipy, the length of p0 decides how many arguments are fitted."""
    try:
        names, rest = _signatures.get(f) or _signatures.setdefault(f, _signature(f))
    except TypeError:  # It cannot be a weak key.
        names, rest = _signature(f)
    names = list(names)
    if count is not None:
        for i in range(count - len(names)) if rest else ():
            names.append(f"{rest[0]}{i}" + "_" * (f"{rest[0]}{i}" in names))
        if count > len(names):
            raise ValueError(
                f"p0 has {count} values, but f takes only {listing(names)}"
            )
        names = names[:count]
    if not names:
        raise ValueError(
            "f must name its parameters after x, or p0 must say how many it has"
        )
    return tuple(names)


class _Reader(NamedTuple):
    """f sees plain numbers in the units of x and y, and so must its parameters be."""

    names: tuple[str, ...]
    x_unit: Unit
    y_unit: Unit

    def number(self, value: object, what: str, default: float = math.nan) -> float:
        if isinstance(value, float | int) or value is None:
            return default if value is None else float(value)
        unit, wanted = split_unit(value)[1], None
        if unit is not None:
            x, y = self.x_unit, self.y_unit
            known = [x, span(x), combine("", x), y, combine(y, x), ""]
            matches = [other for other in known if convertible(unit, other)]
            if not matches or not all(is_same(matches[0], other) for other in matches):
                remedy = (
                    "as a Modified Julian Day"
                    if isinstance(unit, Dates)
                    else "that f takes"
                )
                raise TypeError(
                    f"{what} has the unit '{unit}', but x and y do not show what it "
                    f"should have. Pass the plain number {remedy}."
                )
            wanted = matches[0]
        number = read_masked(value, what, wanted)[0]
        if number.size != 1:
            raise ValueError(f"{what} must be one number, but has shape {number.shape}")
        return float(number.item())

    def each(self, value: Any, what: str, default: float = math.nan) -> Array:
        """One number for each name, from one for all, a sequence or a mapping."""
        names = self.names
        if isinstance(value, Mapping):
            require_known(value, names, f"parameter in {what}:")
            items = [value.get(name) for name in names]
        else:
            items = _items(in_order(value, names, what))
            if len(items) not in (1, len(names)):
                raise ValueError(
                    f"{what} has {len(items)} values, but must have one for each of "
                    f"{listing(names)}"
                )
            items *= len(names) // len(items)
        numbers = [
            self.number(item, f"{what}[{name!r}]", default)
            for name, item in zip(names, items, strict=True)
        ]
        for name, item, number in zip(names, items, numbers, strict=True):
            is_valid = (
                not math.isnan(number) if math.isinf(default) else math.isfinite(number)
            )
            if item is not None and not is_valid:
                raise ValueError(f"{what}[{name!r}] is {number}, which is not allowed")
        return np.array(numbers)

    def ranges(self, bounds: Any) -> tuple[Array, Array]:
        if isinstance(bounds, Mapping):
            ends = {name: _items(pair) for name, pair in bounds.items()}
            if bad := [name for name, pair in ends.items() if len(pair) != 2]:
                raise ValueError(f"the bounds of {bad[0]!r} must be (low, high)")
            bounds = [{name: pair[i] for name, pair in ends.items()} for i in (0, 1)]
        pair: Any = (bounds.lb, bounds.ub) if hasattr(bounds, "lb") else bounds
        if not np.iterable(pair) or len(list(pair)) != 2:
            raise ValueError(
                "bounds must be a mapping by name, or (lows, highs) for "
                f"{listing(self.names)}"
            )
        low, high = pair
        return self.each(low, "the bounds", -math.inf), self.each(
            high, "the bounds", math.inf
        )


def _items(value: Any) -> list[Any]:
    if type(value) is np.ndarray and value.dtype.kind in "fiu":
        return list(value.ravel().tolist())
    is_several = np.iterable(value) and not isinstance(value, str)
    return list(value) if is_several else [value]


def _count_in(bounds: Any, f: Callable[..., object]) -> int | None:
    """How many parameters scipy's form of the bounds has, if f takes any number."""
    ends = (bounds.lb, bounds.ub) if hasattr(bounds, "lb") else bounds
    if not isinstance(ends, list | tuple | np.ndarray) or len(ends) != 2:
        return None
    names, rest = _signature(f)
    count = max(len(_items(end)) for end in ends)
    return count if rest and count > max(len(names), 1) else None


def read_parameters(
    f: Callable[..., object],
    p0: object,
    bounds: object,
    fixed: Any,
    x_unit: Unit,
    y_unit: Unit,
) -> Parameters:
    p0 = dict(p0) if isinstance(p0, BestFit) else p0
    is_sequence = p0 is not None and not isinstance(p0, Mapping)
    count = len(_items(p0)) if is_sequence else _count_in(bounds, f)
    reader = _Reader(names_of(f, count), x_unit, y_unit)
    names, given = reader.names, reader.each(p0, "p0")
    low, high = np.full(len(names), -np.inf), np.full(len(names), np.inf)
    if bounds is not None:
        low, high = reader.ranges(bounds)
    if fixed is not None:
        if not isinstance(fixed, Mapping):
            raise TypeError('fixed must be a mapping from names to values: {"c": 0}')
        values = reader.each(fixed, "fixed")
        given = np.where(np.isnan(values), given, values)
    for name, *numbers in zip(
        names, given.tolist(), low.tolist(), high.tolist(), strict=True
    ):
        value, least, most = numbers
        if least > most or least == math.inf or most == -math.inf:
            raise ValueError(
                f"the bounds of {name!r} are ({least}, {most}): low must be below high"
            )
        if (value < least or value > most) and least != most:
            what = "fixed" if name in (fixed or ()) else "p0"
            raise ValueError(f"{what} has {name}={value}, which is outside its bounds")
    if fixed is not None:
        low, high = (np.where(np.isnan(values), end, values) for end in (low, high))
    whole = [k for k, v in (fixed or {}).items() if isinstance(v, int | np.integer)]
    integers = tuple(map(names.index, whole))
    return Parameters(names, np.where(low == high, low, given), low, high, integers)
