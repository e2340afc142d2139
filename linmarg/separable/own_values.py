"""Starts, bounds and fixed values that are given curve by curve."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from .._algebra.common import Array
from .._input.arrays import read_masked, require_known
from .._input.curves import laid_out_as
from .arguments import Parameters, names_of


class OwnValues(NamedTuple):
    """Each maps a name to an array that broadcasts to the shape of the curves."""

    p0: dict[str, Array]
    low: dict[str, Array]
    high: dict[str, Array]
    fixed: dict[str, Array]

    def broadcast_to(self, shape: tuple[int, ...]) -> "OwnValues":
        found = []
        for what, own in zip(("p0", "bounds", "bounds", "fixed"), self, strict=True):
            try:
                found.append({k: np.broadcast_to(v, shape) for k, v in own.items()})
            except ValueError:
                shapes = ", ".join(sorted({str(value.shape) for value in own.values()}))
                raise ValueError(
                    f"{what} has values of shape {shapes}, but the curves have shape "
                    f"{shape}. In one array, the last axis runs over the parameters."
                ) from None
        return OwnValues(*found)

    def require_valid(self, parameters: Parameters, shared: list[str]) -> None:
        for name in {*self.low, *self.high, *self.fixed}:
            if name in shared:
                raise ValueError(
                    f"{name!r} is shared, so it cannot have bounds or a fixed value "
                    "for each curve"
                )
            least, most = parameters.ranges()[name]
            low, high = self.low.get(name, least), self.high.get(name, most)
            value = self.fixed.get(name, low)
            if np.any(is_bad := (value < low) | (value > high)):
                place = ", ".join(map(str, np.argwhere(is_bad)[0]))
                fault = (
                    "is fixed outside its bounds"
                    if name in self.fixed
                    else ("has a lower bound above its upper one")
                )
                raise ValueError(f"in the curve at [{place}], {name!r} {fault}")


class _Splitter(NamedTuple):
    f: Callable[..., object]
    y: Any

    def split(
        self, value: Any, what: str, typical: Callable[[Array], Any]
    ) -> tuple[Any, dict[str, Array]]:
        """With one typical number in the place of each array, and those arrays."""
        is_named = isinstance(value, Mapping) or hasattr(value, "diagnostics")
        if is_named:
            items = dict(value)
        else:
            is_list = isinstance(value, list | tuple)
            is_ragged = is_list and len(set(map(np.shape, value))) > 1
            if not is_ragged and np.ndim(value) < 2:
                return value, {}
            columns = value if is_ragged else np.moveaxis(np.asanyarray(value), -1, 0)
            items = dict(zip(names_of(self.f, len(columns)), columns, strict=True))
        own = {}
        for name, item in items.items():
            if np.ndim(item):
                if hasattr(item, "dims") and hasattr(self.y, "dims"):
                    item = laid_out_as(item, self.y[..., 0], f"{what}[{name!r}]")
                own[name] = read_masked(item, f"{what}[{name!r}]")[0]
                known = own[name][~np.isnan(own[name])]
                items[name] = float(typical(known)) if known.size else None
        return items if is_named else list(items.values()), own


def _median(values: Array) -> Any:
    return np.median(values[np.isfinite(values)])


def split_own_values(
    f: Callable[..., object], y: Any, p0: Any, bounds: Any, fixed: Any
) -> tuple[tuple[Any, Any, Any], OwnValues]:
    """p0, bounds and fixed for a typical curve, and what differs between the curves.

    A parameter that is fixed curve by curve stays free for the typical one.
    """
    split = _Splitter(f, y).split
    p0, starts = split(p0, "p0", _median)
    lows, highs, values = (dict[str, Array]() for _ in range(3))
    if isinstance(bounds, Mapping):
        pairs = {k: list(v) for k, v in bounds.items() if np.iterable(v)}
        pairs = {name: pair for name, pair in pairs.items() if len(pair) == 2}
        low, lows = split({k: pair[0] for k, pair in pairs.items()}, "bounds", np.min)
        high, highs = split({k: pair[1] for k, pair in pairs.items()}, "bounds", np.max)
        bounds = dict(bounds) | {name: (low[name], high[name]) for name in pairs}
    elif isinstance(bounds, list | tuple) and len(bounds) == 2:
        low, lows = split(bounds[0], "bounds", np.min)
        high, highs = split(bounds[1], "bounds", np.max)
        bounds = low, high
    if isinstance(fixed, Mapping):
        typical, values = split(fixed, "fixed", _median)
        fixed = {name: value for name, value in typical.items() if name not in values}
        if values and (p0 is None or isinstance(p0, Mapping)):
            require_known(values, names_of(f, None), "parameter in fixed:")
            p0 = dict(p0 or {}) | {name: typical[name] for name in values}
        elif values:
            names = names_of(f, len(p0))
            require_known(values, names, "parameter in fixed:")
            p0 = [
                typical[k] if k in values else v for k, v in zip(names, p0, strict=True)
            ]
    return (p0, bounds, fixed), OwnValues(starts, lows, highs, values)
