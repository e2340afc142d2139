"""Where to look for each parameter, in its natural units, and how many places that has.

A dimension gives each parameter a mild value. A scan from there finds the sizes at
which it acts, which also serves where a constant in f has units. Places follow x.
"""

import math
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ..._algebra.common import Array
from ..._algebra.sweep import swept
from ..._runtime.errors import silenced
from ..search.spreads import Spread, mixed, places_among
from ..search.windows import NEGATIVE, Window, scan
from .anatomy import Anatomy, groups_of
from .function import Axes, StackFunction
from .stack import Block

#: The share of a place's draws that come from its scan instead.
_BY_SIZE = 0.25
#: The sign of such draws changes so often from their first quantile to their last.
_SIGN_CHANGES = 61
#: A place has a cell for so many values of x, within these limits.
_VALUES_PER_PLACE, _PLACE_CELLS = 4, (8, 1024)
_PHASE_CELLS = 4
#: With uneven x, frequencies are sought up to the limit of this quantile of its steps.
_SHORT_STEP = 0.1
#: A frequency is one of these times what makes a radian for each unit of x.
_USUAL_FACTORS = np.array([0.5, 1, 2, np.pi, 2 * np.pi, 4 * np.pi])
#: The shares of a frequency's draws from its scan, and of those that are negative.
_SLOW_WAVES, _NEGATIVE_WAVES = 0.25, 0.1
#: A parameter that no scan explains is drawn from so many decades around its value.
_WIDE = np.array([-12, -6, -3, -2, -1, -0.5, 0, 0.5, 1, 2, 3, 6, 12])
#: One whose dimension is known is drawn from so many.
_NEAR = np.linspace(-1.5, 1.5, 7)
#: A column is lost in the fixed ones if they leave less than this share of its square.
_LOST = 1e-10


class Wave(NamedTuple):
    """A parameter whose size, to a power, is in proportion to a frequency."""

    power: float
    #: That power of it at which the samples of an even x repeat, or else infinity.
    repeat: float


class Range(NamedTuple):
    spread: Spread
    #: About how many values of it give distinct curves.
    cells: float
    wave: Wave | None = None


def _around(size: float, decades: Array = _WIDE) -> Spread | None:
    sizes = abs(size) * 10.0**decades
    return mixed([(0.7, Spread.between(sizes)), (0.3, Spread.between(-sizes[::-1]))])


class Ranges:
    """It depends on the curves only through the height of a typical one."""

    def __init__(
        self,
        function: StackFunction,
        anatomy: Anatomy,
        typical: Block,
        axes: Axes,
        is_mild: bool,
    ) -> None:
        """``typical`` has one problem, with the widest bounds. ``axes`` are drawn.

        Mild ranges have only positive sizes near the natural ones. They are for a slow
        function, which a wild value may make far slower.
        """
        self._function, self._anatomy, self._typical = function, anatomy, typical
        self.axes, self.dimensions = axes, anatomy.dimensions
        self._low, self._high = typical.box.low[:, 0].copy(), typical.box.high[:, 0]
        self.is_mild = is_mild
        for axis in axes if is_mild else ():
            if self._low[axis] == -np.inf and self._high[axis] > 0:
                self._low[axis] = -np.inf if self.dimensions[axis].is_location else 0.0
        self._height = math.sqrt(typical.spread[0] or typical.scatter.size[0] or 1)
        level = function.rows.level
        self._level = math.sqrt(typical.scatter.size[0] / (level @ level)) or 1.0
        self._x = [
            anatomy.predictors.distinct(j)
            for j in range(max(len(anatomy.predictors.columns), 1))
        ]
        self._sizes = {axis: self._natural_size(axis) for axis in axes}
        #: An ordinary point, at which every parameter acts if that can be.
        self.base = self._first_base()
        anatomy.learn_dependence(self.base, typical)
        self.scaling = anatomy.scaling(self.base, typical)
        windows = self._scanned()
        self.each = {axis: self._range(axis, windows[axis]) for axis in axes}
        drawn = anatomy.depends & np.isin(range(len(self.base)), axes)
        self.groups = groups_of(drawn)

    def _natural_size(self, axis: int) -> float:
        dimension = self.dimensions[axis]
        quartiles = np.quantile(self._x[dimension.predictor], [0.25, 0.75])
        size = (0.5 * np.ptp(quartiles)) ** np.nan_to_num(dimension.power)
        size = size * self._level**dimension.y_power
        if dimension.y_shift and not dimension.place:
            size = dimension.y_shift * math.log(self._level) or 1.0
        # Like terms must differ, or each would hide the others.
        return float(size * 1.4 ** math.cos(2.4 * axis))

    def _first_base(self) -> Array:
        base = self._typical.each_start()
        for axis, size in self._sizes.items():
            low, high, turn = (
                self._low[axis],
                self._high[axis],
                self.dimensions[axis].turn,
            )
            value = 0.1 * turn or size
            if not low < value < high:
                inside = [-value, math.sqrt(max(low * high, 0)) * np.sign(high)]
                inside += [
                    0.4 * low + 0.6 * high,
                    2 * low,
                    2 * high,
                    0.5 * high,
                    0.5 * low,
                ]
                value = self._sizes[axis] = next(
                    (v for v in inside if low < v < high and v), size
                )
            base[axis] = value
        return self._placed(base, np.full(1, -1))

    def _placed(self, points: Array, kept: Array) -> Array:
        """With each place in the middle of x, but for each point's kept axis."""
        for axis in self.axes:
            if place := self.dimensions[axis].place:
                share = 0.5 + 0.1 * math.cos(2.4 * axis)
                middle = np.quantile(self._x[place.predictor], share)
                value = self._value_at(axis, middle, points) + 0 * points[axis]
                is_inside = (value > self._low[axis]) & (value < self._high[axis])
                points[axis] = np.where(is_inside & (kept != axis), value, points[axis])
        return points

    def _speeds(self, values: Array, axes: Array) -> Array:
        """The slope against each value, less what the rest of its term undoes."""
        function, depends = self._function, self._anatomy.depends
        each, linear = np.arange(len(axes)), list(function.linear)
        points, block = np.tile(self.base, len(axes)), self._typical.repeated(len(axes))
        points[axes, each] = values
        points = self._placed(points, axes)
        points[linear] = 0
        is_own = depends[:, axes]
        shares_term = (depends.T @ is_own).astype(bool)
        makes_up = np.zeros(points.shape, bool)
        makes_up[linear] = ~(depends[:-1] @ ~shares_term).astype(bool)
        is_location = np.array([d.is_location for d in self.dimensions])
        makes_up |= shares_term & is_location[:, None] & ~is_location[axes]
        if linear:
            sums = function.sums(points, block, function.linear)
            left = swept(sums, np.flatnonzero(~depends[:-1].any(axis=1)))
            whole, own = (np.einsum("iik->ik", s)[:-1] for s in (sums, left))
            is_seen = is_own[:-1] & (own > _LOST * whole)
            points[linear] = np.where(is_seen, self._height / np.sqrt(own), 0)
        sums = function.sums(points, block)
        if self.scaling is not None:
            along = self.scaling.velocity(points)
            pulls = np.einsum("ijk,jk->ik", sums[:, :-1], along)
            size = np.einsum("ik,ik->k", pulls[:-1], along)
            sums = (sums - pulls[:, None] * pulls / size) * self._height**2 / size
        # A copy of each one's own slope goes last, where no sweep of another clears it.
        rows = np.vstack([np.indices((len(sums), len(axes)))[0], axes])
        sums = sums[rows[:, None], rows, each]
        left = swept(sums, np.flatnonzero(makes_up.any(axis=1)), ~makes_up)
        speeds = np.sqrt(left[-1, -1]) * np.abs(values) / self._height
        if self.scaling is None:  # A part with no coefficient must be of the size of y.
            speeds /= np.maximum(
                np.where(is_own[-1], left[-2, -2], 0) / self._height**2, 1
            )
        return np.where(np.isfinite(speeds) & (sums[-2, -2] < np.inf), speeds, 0.0)

    def _is_scaled(self, axis: int) -> bool:
        """Whether the scale of the whole curve, which is solved for, changes it."""
        dimension = self.dimensions[axis]
        return bool(self.scaling and (dimension.y_power or dimension.y_shift))

    def _scanned(self) -> dict[int, Window]:
        """A parameter that does nothing at its mild value is moved to where it acts."""
        places = {axis for axis in self.axes if self.dimensions[axis].is_location}
        sizes = {a: s for a, s in self._sizes.items() if not self.dimensions[a].turn}
        scalers = {a for a in self.axes if self._is_scaled(a)}
        unmoved = [axis for axis in sizes if axis not in places | scalers]
        while True:
            at = self._low, self._high, self.is_mild, places | scalers
            windows = scan(self._speeds, sizes, *at)
            moves = {a: windows[a].ordinary(self._sizes[a]) for a in unmoved}
            far = [a for a, v in moves.items() if v and not 0.05 < v / sizes[a] < 20]
            if not far:
                return {a: windows.get(a, Window(*np.zeros((2, 0)))) for a in self.axes}
            axis = far[0]
            unmoved.remove(axis)
            self.base[axis] = sizes[axis] = moves[axis] or 0.0
            self.base = self._placed(self.base, np.full(1, -1))

    def _radians_per_x(self, axis: int, value: float) -> float | None:
        """How fast the parameter's terms turn along x, at that value of it."""
        anatomy, predictor = self._anatomy, self.dimensions[axis].predictor
        if anatomy.predictors.as_x is None:
            return None
        columns, point = list(anatomy.predictors.columns), self.base.copy()
        point[axis], step = value, 1e-3 * np.median(np.diff(self._x[predictor]))
        with suppress(Exception), silenced():
            before = anatomy.terms_on(columns)(point)[0]
            columns[predictor] = columns[predictor] + step
            change = anatomy.terms_on(columns)(point)[0] - before
            rates = (change.std(axis=1) / before.std(axis=1))[anatomy.depends[:, axis]]
            return float(np.nanmin(rates) / step) if np.nanmin(rates) > 0 else None
        return None

    def _of_wave(self, axis: int, window: Window, found: tuple[float, ...]) -> Range:
        """Even in frequency, up to the bounds or to what the steps of x resolve."""
        power, value, speed = found
        x, frequency = self._x[self.dimensions[axis].predictor], abs(value) ** power
        factor = (self._radians_per_x(axis, value) or speed / x.std()) / frequency
        usual = _USUAL_FACTORS[np.abs(np.log(_USUAL_FACTORS / factor)).argmin()]
        is_usual = abs(math.log(usual / factor)) < 0.2
        factor, steps = usual if is_usual else factor, np.diff(x)
        resolved = np.pi / np.quantile(steps, _SHORT_STEP) / factor
        multiples = steps / steps.min()
        is_even = is_usual and np.allclose(multiples, multiples.round(), 0, 1e-4)
        repeat = 2 * np.pi / steps.min() / factor if is_even else np.inf
        low, high, cells = self._low[axis], self._high[axis], 1.0
        parts: list[tuple[float, Spread | None]] = []
        is_real = not self._function.rows.is_complex
        radians = max(speed / frequency, factor * x.std())
        for sign, share in (1, 1.0), (-1, _NEGATIVE_WAVES if is_real else 1.0):
            sizes = np.maximum(np.sort(sign * np.array([low, high])), 0)
            least, most = np.sort(sizes**power)
            if least == most:
                continue
            most = min(most, least + repeat) if most < np.inf else least + resolved
            most = min(most, 0.5 * repeat) if least * radians < 1 else most
            ends = np.geomspace(max(least, min(0.1 / radians, 0.1 * most)), most, 256)
            values = sign * ends ** (1 / power)
            order, weights = np.argsort(values), np.diff(ends)
            weights = weights if order[0] == 0 else weights[::-1]
            slow = window.spread()
            slow = slow and slow.within(values.min(), values.max())
            parts += [(share, Spread.between(values[order], weights))]
            parts += [(share * _SLOW_WAVES, slow)]
            cells = max(cells, (most - least) * radians * (2 - is_real))
        spread = mixed(parts)
        assert spread is not None
        return Range(spread, cells, Wave(power, repeat))

    def _range(self, axis: int, window: Window) -> Range:
        dimension, size = self.dimensions[axis], self._sizes[axis]
        low, high = self._low[axis], self._high[axis]
        even = Spread.between(np.array([low, high])) if high - low < np.inf else None
        if dimension.turn:
            middle = np.clip(0, low + 0.5 * dimension.turn, high - 0.5 * dimension.turn)
            turn = Spread.between(middle + dimension.turn * np.array([-0.5, 0.5]))
            return Range(even or turn, _PHASE_CELLS)
        if dimension.place is None and (wave := window.wave()):
            return self._of_wave(axis, window, wave)
        scanned, cells = window.spread(), window.cells()
        if self.scaling and dimension.y_power and not (scanned or dimension.place):
            # It only stands for the scale of the whole curve, so its size is no matter.
            size = self._level**dimension.y_power
            scanned, cells = _around(size, np.array([0, 1e-3])), _PHASE_CELLS
        is_unknown = np.isnan(dimension.power)
        may_be_place = is_unknown or (scanned is None and dimension.power == 1)
        parts = [(1.0, scanned or _around(size, _WIDE if is_unknown else _NEAR))]
        place, x = dimension.place, self._x[dimension.predictor]
        if place is not None:
            x = self._x[place.predictor]
            parts = [(_BY_SIZE, scanned if not place.power else parts[0][1])]
            if not place.power:
                parts.append((1.0, self._of_place(axis)))
        elif may_be_place:
            parts += [(0.5, places_among(x)) for x in self._x]
            parts += [
                (0.1, _around(np.ptp(x) ** n)) for n in (-1, 1) if not self.is_mild
            ]
        if scanned is None:
            cells = _PLACE_CELLS[0]
        if place is not None or may_be_place:
            cells = np.clip(len(x) / _VALUES_PER_PLACE, *_PLACE_CELLS)
        inside = mixed((share, s and s.within(low, high)) for share, s in parts)
        near_bound = (
            _around(low if np.isfinite(low) else high) if inside is None else None
        )
        spread = mixed(
            [(1.0, inside), (0.5, even), (1.0, None if even else near_bound)]
        )
        assert spread is not None
        return Range(spread, cells)

    def _places(self, axis: int) -> Spread:
        place = self.dimensions[axis].place
        assert place is not None
        x = self._x[place.predictor]
        if not place.is_log_x:
            return places_among(x)
        logs = places_among(np.unique(np.log(np.abs(x[x != 0]))))
        return logs._replace(values=np.exp(np.clip(logs.values, -700, 700)))

    def _of_place(self, axis: int) -> Spread | None:
        places = self._places(axis)
        values, weights = (
            self._value_at(axis, places.values, self.base),
            np.diff(places.shares),
        )
        if not np.isfinite(values).all():
            return None
        step = 1 if values[0] < values[-1] else -1
        return Spread.between(values[::step], weights[::step])

    def _frame(self, axis: int, block: Block) -> tuple[Array | float, Array | float]:
        """A shift and a factor that carry a value over to each curve's own x."""
        dimension, x = self.dimensions[axis], block.readings.filled_x
        if x is None or self._high[axis] - self._low[axis] < np.inf:
            return 0.0, 1.0
        own, usual, place = x[block.curves], self._x[0], dimension.place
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
            self._value_at(axis, shift + factor * x, rows),
            self.dimensions[axis].place,
        )
        if place is not None and place.is_log_value and not self.is_mild:
            value = np.where(shares * _SIGN_CHANGES % 1 < NEGATIVE, -value, value)
        value = np.clip(value, block.box.low[axis], block.box.high[axis])
        return np.where((shares < _BY_SIZE) | np.isinf(value), rows[axis], value)

    def _value_at(self, axis: int, x: Array, points: Array | list[Array]) -> Array:
        """That of a parameter which marks a place, at that place."""
        dimension = self.dimensions[axis]
        assert dimension.place is not None
        value = dimension.place.value(x, points)
        return np.asarray(value * self._level**dimension.y_power)

    def reach(self) -> tuple[Array, Array]:
        """Limits well beyond all draws, as columns."""
        low, high = np.full((2, len(self.base), 1), [[[-np.inf]], [[np.inf]]])
        for axis, (spread, _, _) in self.each.items():
            if self._is_scaled(axis):
                continue
            ends = np.interp([1e-3, 1 - 1e-3], spread.shares, spread.values)
            low[axis], high[axis] = ends + 3 * np.ptp(ends) * np.array([-1, 1])
        return np.maximum(low, self._low[:, None]), high
