"""What a search needs to know of the space that it explores."""

from typing import Protocol

import numpy as np

from ..._algebra.common import Array


class Domain(Protocol):
    """Points and their coordinates are columns. A coordinate has no bounds."""

    size: int
    #: Which coordinates are angles, in radians.
    circular: Array

    def draw(self, rng: np.random.Generator, count: int) -> Array: ...

    def draw_coordinates(
        self, rng: np.random.Generator, count: int, axes: list[int]
    ) -> Array: ...

    def coordinates(self, points: Array) -> Array: ...

    def points(self, coordinates: Array) -> tuple[Array, Array]:
        """The points, and the logarithm of the Jacobian."""

    def wrapped(self, points: Array) -> Array: ...

    def inside(self, points: Array) -> Array: ...
