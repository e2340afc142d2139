"""The space that a best fit searches, in which every scale of a range gets its turn."""

from functools import cached_property

import numpy as np

from ..._algebra.common import Array
from ..._input.seeds import stream
from ...target.space import Space

#: A range is wide if its ends differ by this factor. It is then drawn over up to so
#: many decades.
_WIDE, _DECADES = 30, 9
#: The least of this many draws shows the smallest scale of an unbounded parameter.
_DRAWS = 256


class AllScales(Space):
    """Half of the draws from a wide range have sizes spread evenly over its decades.

    The coordinate of an unbounded parameter is logarithmic on both sides of zero.
    """

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        points = super().draw(rng, count)
        for row, prior in zip(points, self.priors, strict=True):
            largest = max(abs(prior.low), abs(prior.high))
            smallest = max(prior.low, -prior.high, largest * 10.0**-_DECADES)
            is_wide = _WIDE * smallest < largest < np.inf
            if is_wide and not prior.circular and not prior.log_scale:
                sizes = np.exp(rng.uniform(np.log(smallest), np.log(largest), count))
                values = np.copysign(sizes, row)
                is_inside = (values > prior.low) & (values < prior.high)
                np.copyto(row, values, where=is_inside & (rng.random(count) < 0.5))
        return points

    @cached_property
    def _units(self) -> dict[int, float]:
        return {
            axis: np.abs(prior.draw(stream(0), _DRAWS)).min()
            for axis, prior in enumerate(self.priors)
            if np.isinf([prior.low, prior.high]).all()
        }

    def coordinates(self, points: Array) -> Array:
        coordinates = super().coordinates(points)
        for axis, unit in self._units.items():
            coordinates[axis] = np.arcsinh(coordinates[axis] / unit)
        return coordinates

    def points(self, coordinates: Array) -> tuple[Array, Array]:
        """A search has no use for the Jacobian, but to know where it is -inf."""
        coordinates = coordinates.copy() if self._units else coordinates
        for axis, unit in self._units.items():
            coordinates[axis] = unit * np.sinh(coordinates[axis])
        return super().points(coordinates)
