"""Where to look for each parameter, and how many distinct places that has."""

import numpy as np

from ..._algebra.common import Array
from ..search.spreads import Range, Spread, mixed, places_among
from ..search.windows import NEGATIVE
from .anatomy import groups_of
from .function import Axes
from .probe import Probe
from .stack import Block
from .waves import range_of_wave

#: The share of a place's draws that come from its scan instead.
_BY_SIZE = 0.25
#: The sign of such draws changes so often from their first quantile to their last.
_SIGN_CHANGES = 61
#: A place has a cell for so many values of x, within these limits.
_VALUES_PER_PLACE, _PLACE_CELLS = 4, (8, 1024)
#: A phase has so many cells, and so has a size that only gives a sign.
_FEW_CELLS = 4
#: A parameter that no scan explains is drawn from so many decades around its value.
_WIDE = np.array([-12, -6, -3, -2, -1, -0.5, 0, 0.5, 1, 2, 3, 6, 12])
#: One whose dimension is known is drawn from so many.
_NEAR = np.linspace(-1.5, 1.5, 7)
#: The shares of the draws, beside those of a scan: for a parameter that may be a place,
#: or a width or a rate, and for the whole range between two bounds.
_MAYBE_PLACE, _MAYBE_SIZE, _BETWEEN_BOUNDS = 0.5, 0.1, 0.5


def _around(size: float, decades: Array = _WIDE) -> Spread | None:
    sizes = abs(size) * 10.0**decades
    sides = (1 - NEGATIVE, sizes), (NEGATIVE, -sizes[::-1])
    return mixed((share, Spread.between(values)) for share, values in sides)


class Ranges:
    def __init__(self, probe: Probe) -> None:
        self._probe, self.dimensions, self.base = probe, probe.dimensions, probe.base
        self.each = {axis: self._range(axis) for axis in probe.axes}
        drawn = probe.anatomy.depends & np.isin(range(len(self.base)), probe.axes)
        self.groups = groups_of(drawn)

    def _parts(self, axis: int) -> tuple[list[tuple[float, Spread | None]], float]:
        """The spreads that make up its range, with their weights, and its cells."""
        probe, dimension = self._probe, self.dimensions[axis]
        scanned, place = probe.windows[axis].spread(), dimension.place
        is_unknown = np.isnan(dimension.power)
        sizes = scanned or _around(probe.sizes[axis], _WIDE if is_unknown else _NEAR)
        x = probe.x[place.predictor if place else dimension.predictor]
        of_place = np.clip(len(x) / _VALUES_PER_PLACE, *_PLACE_CELLS)
        if place is not None and place.power:
            return [(1.0, sizes)], of_place
        if place is not None:
            return [(_BY_SIZE, scanned), (1.0, self._of_place(axis))], of_place
        if probe.is_scaled(axis) and dimension.y_power and scanned is None:
            # It only stands for the scale of the whole curve, which is solved for.
            size = probe.level**dimension.y_power
            return [(1.0, _around(size, np.array([0, 1e-3])))], _FEW_CELLS
        if is_unknown or (scanned is None and dimension.power == 1):
            parts = [(1.0, sizes), *((_MAYBE_PLACE, places_among(x)) for x in probe.x)]
            if not probe.is_mild:
                parts += [(_MAYBE_SIZE, _around(np.ptp(x) ** n)) for n in (-1, 1)]
            return parts, of_place
        return [(1.0, sizes)], probe.windows[axis].cells() if scanned else _PLACE_CELLS[
            0
        ]

    def _range(self, axis: int) -> Range:
        low, high = self._probe.low[axis], self._probe.high[axis]
        even = Spread.between(np.array([low, high])) if high - low < np.inf else None
        if half := 0.5 * self.dimensions[axis].turn:
            turn = np.clip(0, low + half, high - half) + np.array([-half, half])
            return Range(even or Spread.between(turn), _FEW_CELLS)
        if found := range_of_wave(self._probe, axis):
            return found
        parts, cells = self._parts(axis)
        inside = mixed((share, own and own.within(low, high)) for share, own in parts)
        spread = mixed([(1.0, inside), (_BETWEEN_BOUNDS, even)])
        spread = spread or _around(
            next(e for e in (low, high, 1.0) if 0 < abs(e) < np.inf)
        )
        assert spread is not None
        return Range(spread, cells)

    def _places(self, axis: int) -> Spread:
        place = self.dimensions[axis].place
        assert place is not None
        x = self._probe.x[place.predictor]
        if not place.is_log_x:
            return places_among(x)
        logs = places_among(np.unique(np.log(np.abs(x[x != 0]))))
        return logs._replace(values=np.exp(np.clip(logs.values, -700, 700)))

    def _of_place(self, axis: int) -> Spread | None:
        places = self._places(axis)
        values, weights = (
            self._probe.value_at(axis, places.values, self.base),
            np.diff(places.shares),
        )
        if not np.isfinite(values).all():
            return None
        step = 1 if values[0] < values[-1] else -1
        return Spread.between(values[::step], weights[::step])

    def _frame(self, axis: int, block: Block) -> tuple[Array | float, Array | float]:
        """A shift and a factor that carry a value over to each curve's own x."""
        dimension, x = self.dimensions[axis], block.readings.filled_x
        if x is None or self._probe.high[axis] - self._probe.low[axis] < np.inf:
            return 0.0, 1.0
        own, usual, place = x[block.curves], self._probe.x[0], dimension.place
        stretch = np.ptp(own, axis=1) / np.ptp(usual)
        stretch = np.where(stretch > 0, stretch, 1)
        if place is None or place.is_log_x or place.is_log_value:
            return 0.0, stretch ** np.nan_to_num(dimension.power)
        shift = own.min(axis=1) - stretch * usual[0]
        return shift * (1 if place.power else place.factor), stretch

    def draw(self, axes: Axes, shares: Array, points: Array, block: Block) -> Array:
        """The points, with new values of some parameters at those quantiles.

        ``shares`` has the shape (axes, draws). ``points`` has a column for each
        problem, or one for all. The result has the shape (parameters, draws, problems
        or one).
        """
        own = dict(zip(axes, shares[..., None], strict=True))
        drawn = {axis: self._by_spread(axis, own[axis], block) for axis in axes}
        rows = [drawn.get(axis, row[None]) for axis, row in enumerate(points)]
        for axis in axes:
            if (place := self.dimensions[axis].place) and place.power:
                rows[axis] = self._by_partner(axis, own[axis], rows, block)
        return np.array(np.broadcast_arrays(*rows))

    def _by_spread(self, axis: int, shares: Array, block: Block) -> Array:
        place, (shift, factor) = self.dimensions[axis].place, self._frame(axis, block)
        if place is not None and place.power:
            shift, factor, shares = 0.0, 1.0, shares / _BY_SIZE % 1
        low, high = ((end[axis] - shift) / factor for end in block.box[:2])
        return shift + factor * self.each[axis].spread.at(shares, low, high)

    def _by_partner(
        self, axis: int, shares: Array, rows: list[Array], block: Block
    ) -> Array:
        """A place whose value depends on another parameter, as an intercept's does."""
        shift, factor = self._frame(axis, block)
        x = np.interp((shares - _BY_SIZE) / (1 - _BY_SIZE), *self._places(axis)[::-1])
        value, place = (
            self._probe.value_at(axis, shift + factor * x, rows),
            self.dimensions[axis].place,
        )
        if place is not None and place.is_log_value and not self._probe.is_mild:
            value = np.where(shares * _SIGN_CHANGES % 1 < NEGATIVE, -value, value)
        value = np.clip(value, block.box.low[axis], block.box.high[axis])
        return np.where((shares < _BY_SIZE) | np.isinf(value), rows[axis], value)

    def reach(self) -> tuple[Array, Array]:
        """Limits well beyond all draws, as columns."""
        low, high = np.full((2, len(self.base), 1), [[[-np.inf]], [[np.inf]]])
        for axis, (spread, _, _) in self.each.items():
            if self._probe.is_scaled(axis):
                continue
            ends = np.interp([1e-3, 1 - 1e-3], spread.shares, spread.values)
            low[axis], high[axis] = ends + 3 * np.ptp(ends) * np.array([-1, 1])
        return np.maximum(low, self._probe.low[:, None]), high
