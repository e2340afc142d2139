"""Climb from many points at once, by Newton's method on differences.

Every step of all the climbers is one batch, so the work stays on the compiled path.
Each climber keeps its own axes, scaled to the curvature around it, which lets
differences serve in a valley a million times longer than it is wide.
"""

import itertools
from collections.abc import Callable
from typing import TypeAlias

import attrs
import numpy as np

from ..._algebra.angles import wrap
from ..._algebra.common import Array
from ..._runtime.clock import OutOfTimeError

#: From coordinates, as the columns of an array, to the height at each.
Surface: TypeAlias = Callable[[Array], Array]

#: The steps among which each axis first finds its scale.
_TRIAL_STEPS = 5.0 ** -np.arange(14)
#: An axis is as long as makes the second difference along it this, or this share of the
#: height if that is more, so that rounding never matters.
_BEND, _RELATIVE_BEND = 0.02, 1e-6
#: An axis may change by this factor in one step, and stays between these lengths.
_REGROWTH, _SHORTEST, _LONGEST = 8.0, 1e-13, 0.3
#: The steps that are tried: multiples of Newton's, and steps damped to these lengths.
_MULTIPLES, _LENGTHS = np.array([0.4, 1.0, 2.5]), 4.0 ** np.arange(1, 7)
#: No step is longer, so none lands at an extreme that the model may not survive.
_FARTHEST = 4.0
#: A climber has arrived once it gains less than this in a step.
_ARRIVED = 2e-3
#: Climbers closer than this, in the lengths of their axes, are on the same peak.
_SAME_PEAK = 3.0
#: What stands for an axis if there is no time to measure it.
_UNKNOWN_AXIS = 1e-4
#: A climber is credited with this many more steps at its present pace.
_PATIENCE = 12
#: Most climbers have arrived, or given up, after the first number of steps.
_USUAL_STEPS, _MOST_STEPS = 10, 30


@attrs.frozen(eq=False)
class Peaks:
    """The highest first. Each array has a row for each peak."""

    coordinates: Array
    heights: Array
    #: As columns, the principal axes of the Gaussian with the same curvature.
    widths: Array

    def take(self, index: Array | slice) -> "Peaks":
        return Peaks(self.coordinates[index], self.heights[index], self.widths[index])

    def covers(self, points: Array, circular: Array) -> Array:
        """Which rows of ``points`` lie within one width of a peak."""
        return np.asarray(
            _is_near(self.coordinates, self.widths, points, circular, 1.0).any(axis=0)
        )

    def log_masses(self) -> Array:
        """Laplace's estimate of the integral over each."""
        volume = np.linalg.slogdet(np.sqrt(2 * np.pi) * self.widths)[1]
        return np.asarray(self.heights + volume)


def _is_near(
    centres: Array, axes: Array, points: Array, circular: Array, radius: float
) -> Array:
    """For each centre and each point, whether they are within that many of its axes."""
    offsets = points[None] - centres[:, None]
    offsets[..., circular] = wrap(offsets[..., circular])
    scaled = offsets @ np.linalg.inv(axes).swapaxes(1, 2)
    return np.asarray(np.einsum("ijk,ijk->ij", scaled, scaled) < radius**2)


def _distinct(points: Array, axes: Array, circular: Array, radius: float) -> Array:
    """Which points, given highest first, are not near to a higher one."""
    return np.asarray(
        ~np.triu(_is_near(points, axes, points, circular, radius), 1).any(axis=0)
    )


def merged(parts: list[Peaks], circular: Array) -> Peaks:
    """All the peaks, each once."""
    joined = Peaks(
        *map(
            np.concatenate,
            zip(*(attrs.astuple(p, recurse=False) for p in parts), strict=True),
        )
    )
    joined = joined.take(np.argsort(-joined.heights, kind="stable"))
    return joined.take(_distinct(joined.coordinates, joined.widths, circular, 1.0))


def _heights_at(surface: Surface, points: Array) -> Array:
    flat = points.reshape(-1, points.shape[-1])
    return surface(np.ascontiguousarray(flat.T)).reshape(points.shape[:-1])


def _bend(heights: Array) -> Array:
    return np.maximum(_BEND, _RELATIVE_BEND * np.abs(heights))


def _first_axes(surface: Surface, points: Array, heights: Array) -> Array:
    """Along each coordinate, the longest step below which the surface bends little."""
    size = points.shape[1]
    moves = (
        np.eye(size)[:, None, None]
        * np.multiply.outer(_TRIAL_STEPS, [-1, 1])[..., None]
    )
    found = _heights_at(surface, points[:, None, None, None] + moves)
    bend = np.abs(found.sum(axis=-1) - 2 * heights[:, None, None])
    is_gentle = bend < 4 * _bend(heights)[:, None, None]
    gentle_count = np.cumprod(is_gentle[..., ::-1], axis=-1).sum(axis=-1)
    steps = _TRIAL_STEPS[-np.maximum(gentle_count, 1)]
    return np.asarray(np.minimum(steps, _LONGEST)[:, None] * np.eye(size))


class _Stencil:
    """The points from which differences give a gradient and a Hessian."""

    def __init__(self, size: int) -> None:
        unit = np.eye(size)
        self._pairs = (
            np.array(list(itertools.combinations(range(size), 2)), int).reshape(-1, 2).T
        )
        diagonals = unit[self._pairs[0]] + unit[self._pairs[1]]
        self.moves = np.vstack([unit, -unit, diagonals])
        self._size = size

    def derivatives(self, rises: Array) -> tuple[Array, Array]:
        """The gradient and minus the Hessian, from the rise at each move."""
        size, (i, j) = self._size, self._pairs
        forward, backward, diagonal = np.split(rises, [size, 2 * size], axis=1)
        curvature = -(forward + backward)[..., None] * np.eye(size)
        across = forward[:, i] + forward[:, j] - diagonal
        curvature[:, i, j] = curvature[:, j, i] = across
        return 0.5 * (forward - backward), curvature


def _step(
    surface: Surface, stencil: _Stencil, points: Array, heights: Array, axes: Array
) -> tuple[Array, Array, Array, Array]:
    """New points, heights and axes, and which climbers have arrived."""
    probes = points[:, None] + stencil.moves @ axes.swapaxes(1, 2)
    probed = _heights_at(surface, probes)
    bend = _bend(heights)[:, None]
    # A forbidden point counts as a steep drop, which shortens the axis that reached it.
    rises = np.where(probed > -np.inf, probed - heights[:, None], -30 * bend)
    gradient, curvature = stencil.derivatives(rises)
    sizes, directions = np.linalg.eigh(curvature)
    sizes = np.maximum(np.abs(sizes), 1e-6 * bend)  # Saddles are climbed out of, too.
    slopes = np.einsum("bi,bij->bj", gradient, directions)
    damping = np.linalg.norm(slopes, axis=1)[:, None, None] / _LENGTHS[:, None]
    newton = (slopes / sizes)[:, None] * _MULTIPLES[:, None]
    steps = np.hstack([newton, slopes[:, None] / (sizes[:, None] + damping)])
    turned = axes @ directions
    moves = steps @ turned.swapaxes(1, 2)
    lengths = np.linalg.norm(moves, axis=2, keepdims=True)
    trials = points[:, None] + moves * (_FARTHEST / np.maximum(lengths, _FARTHEST))
    options = np.hstack([points[:, None], trials, probes])
    found = np.hstack([heights[:, None], _heights_at(surface, trials), probed])
    best = np.arange(len(points)), found.argmax(axis=1)
    growth = np.clip(np.sqrt(bend / sizes), 1 / _REGROWTH, _REGROWTH)
    growth = np.minimum(growth, _LONGEST / np.linalg.norm(turned, axis=1))
    is_settled = (np.abs(np.log(growth)) < 1).all(axis=1)
    has_arrived = is_settled & (found[best] - heights < _ARRIVED * bend[:, 0] / _BEND)
    # Against a cliff the axes could shrink to nothing, or fold onto each other.
    directions, lengths, _ = np.linalg.svd(turned * growth[:, None])
    axes = directions * np.maximum(lengths, _SHORTEST)[:, None]
    return options[best], found[best], axes, has_arrived


def evaluations_of_climb(size: int) -> int:
    """About how many one climber takes, with that many coordinates."""
    return _USUAL_STEPS * (size * (size + 3) // 2 + len(_MULTIPLES) + len(_LENGTHS))


def climb(
    surface: Surface,
    starts: Array,
    heights: Array,
    circular: Array,
    depth: float,
    floor: float,
    steps: int = _MOST_STEPS,
) -> Peaks:
    """The peaks above the rows of ``starts``, which have those heights.

    A climber gives up if at its pace it would not get within ``depth`` of the highest,
    or of ``floor``. If time runs out, the peaks are where the climbers have got to.
    """
    possible = heights > -np.inf
    points = starts[possible]
    heights = heights[possible]
    size = len(circular)
    axes = np.tile(_UNKNOWN_AXIS * np.eye(size), (len(points), 1, 1))
    stencil = _Stencil(size)
    going = np.ones(len(points), bool)
    pace = np.zeros(len(points))
    for step in range(steps):
        if not going.any():
            break
        before = heights[going]
        try:
            axes = axes if step else _first_axes(surface, points, heights)
            points[going], heights[going], axes[going], arrived = _step(
                surface, stencil, points[going], before, axes[going]
            )
        except OutOfTimeError:
            break
        pace[going] = np.maximum(heights[going] - before, 0.5 * pace[going])
        going[going] = ~arrived
        if step > 1:
            going &= heights + _PATIENCE * pace > max(heights.max(), floor) - depth
        order = np.argsort(-heights, kind="stable")
        order = order[_distinct(points[order], axes[order], circular, _SAME_PEAK)]
        points, heights, axes, going, pace = (
            a[order] for a in (points, heights, axes, going, pace)
        )
    return Peaks(points, heights, axes / np.sqrt(_bend(heights))[:, None, None])
