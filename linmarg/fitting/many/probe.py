"""An ordinary point of a function, and the sizes at which each parameter acts there.

A dimension gives each parameter a mild value. A scan from there finds its sizes, which
also serves where a constant in f has units.
"""

import math

import numpy as np

from ..._algebra.common import Array
from ..._algebra.sweep import swept
from ..search.windows import Window, scan
from .anatomy import Anatomy
from .function import Axes, StackFunction
from .stack import Block

#: A column is lost in the fixed ones if they leave less than this share of its square.
_LOST = 1e-10
#: Like terms must differ, or each would hide the others. So their sizes differ by up to
#: this factor, and their places by up to this share of x.
_SIZES_APART, _PLACES_APART = 1.4, 0.1
#: A parameter is moved to where it acts if that is more than this factor away.
_FAR = 20


def _offset(axis: int) -> float:
    """From -1 to 1, and unlike that of nearby axes. It turns by the golden angle."""
    return math.cos(2.4 * axis)


class Probe:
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
        self.function, self.anatomy, self._typical = function, anatomy, typical
        self.axes, self.dimensions = axes, anatomy.dimensions
        self.low, self.high = typical.box.low[:, 0].copy(), typical.box.high[:, 0]
        self.is_mild = is_mild
        for axis in axes if is_mild else ():
            if self.low[axis] == -np.inf and self.high[axis] > 0:
                self.low[axis] = -np.inf if self.dimensions[axis].is_location else 0.0
        self._height = math.sqrt(typical.spread[0] or typical.scatter.size[0] or 1)
        level = function.rows.level
        #: The typical size of y, and the distinct values of each predictor.
        self.level = math.sqrt(typical.scatter.size[0] / (level @ level)) or 1.0
        self.x = [
            anatomy.predictors.distinct(j)
            for j in range(max(len(anatomy.predictors.columns), 1))
        ]
        self.sizes = {axis: self._natural_size(axis) for axis in axes}
        #: An ordinary point, at which every parameter acts if that can be.
        self.base = self._first_base()
        anatomy.learn_dependence(self.base, typical)
        self.scaling = anatomy.scaling(self.base, typical)
        self.windows = self._scanned()

    def _natural_size(self, axis: int) -> float:
        dimension = self.dimensions[axis]
        quartiles = np.quantile(self.x[dimension.predictor], [0.25, 0.75])
        size = (0.5 * np.ptp(quartiles)) ** np.nan_to_num(dimension.power)
        size = size * self.level**dimension.y_power
        if dimension.y_shift and not dimension.place:
            size = dimension.y_shift * math.log(self.level) or 1.0
        return float(size * _SIZES_APART ** _offset(axis))

    def _first_base(self) -> Array:
        """A size beyond the bounds gives way to one within them."""
        base = self._typical.each_start()
        for axis, size in self.sizes.items():
            low, high = self.low[axis], self.high[axis]
            size = 0.1 * self.dimensions[axis].turn or size
            between = np.sqrt(low * high) * np.sign(high), 0.4 * low + 0.6 * high
            options = size, -size, *between, 2 * low, 2 * high, high / 2, low / 2
            inside = (value for value in options if value and low < value < high)
            base[axis] = self.sizes[axis] = next(inside, size)
        # A pole is a place too, and f may be undefined with one among the data.
        both = np.hstack([self._placed(base.copy(), np.full(1, -1)), base])
        residuals = self.function.residuals(both, self._typical.repeated(2))
        is_defined = np.isfinite(residuals.sum(axis=1))
        if is_defined[1] and not is_defined[0]:
            self.dimensions = [each._replace(place=None) for each in self.dimensions]
        return self._placed(base, np.full(1, -1))

    def value_at(self, axis: int, x: Array, points: Array | list[Array]) -> Array:
        """That of a parameter which marks a place, for a curve as high as the data."""
        dimension = self.dimensions[axis]
        assert dimension.place is not None
        value = dimension.place.value(x, points) * self.level**dimension.y_power
        return np.asarray(value + dimension.y_shift * math.log(self.level))

    def _placed(self, points: Array, kept: Array) -> Array:
        """With each place in the middle of x, but for each point's kept axis."""
        for axis in self.axes:
            if place := self.dimensions[axis].place:
                share = 0.5 + _PLACES_APART * _offset(axis)
                middle = np.quantile(self.x[place.predictor], share)
                value = self.value_at(axis, middle, points) + 0 * points[axis]
                is_inside = (value > self.low[axis]) & (value < self.high[axis])
                points[axis] = np.where(is_inside & (kept != axis), value, points[axis])
        return points

    def _speeds(self, values: Array, axes: Array) -> Array:
        """The slope against each value, less what the rest of its term undoes."""
        function, depends = self.function, self.anatomy.depends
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

    def is_scaled(self, axis: int) -> bool:
        """Whether the scale of the whole curve, which is solved for, changes it."""
        dimension = self.dimensions[axis]
        return bool(self.scaling and (dimension.y_power or dimension.y_shift))

    def _scanned(self) -> dict[int, Window]:
        """A parameter that does nothing at its mild value is moved to where it acts."""
        places = {axis for axis in self.axes if self.dimensions[axis].is_location}
        sizes = {a: s for a, s in self.sizes.items() if not self.dimensions[a].turn}
        scalers = {a for a in self.axes if self.is_scaled(a)}
        unmoved = [axis for axis in sizes if axis not in places | scalers]
        while True:
            at = self.low, self.high, self.is_mild, places | scalers
            windows = scan(self._speeds, sizes, *at)
            moves = {a: windows[a].ordinary(self.sizes[a]) for a in unmoved}
            far = [
                a for a, v in moves.items() if v and not 1 / _FAR < v / sizes[a] < _FAR
            ]
            if not far:
                return {a: windows.get(a, Window(*np.zeros((2, 0)))) for a in self.axes}
            axis = far[0]
            unmoved.remove(axis)
            self.base[axis] = sizes[axis] = moves[axis] or 0.0
            self.base = self._placed(self.base, np.full(1, -1))
