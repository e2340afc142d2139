"""Find the peaks of a surface, from draws that cover the priors' ranges.

The best draw in each of many places is climbed. Then each part of the model is drawn
afresh while the rest stays at the best peak, which finds a second signal without a
search of all pairs. A fine scan beside the best peaks finds close aliases. Last,
like parts are exchanged and angles reversed, which finds each peak's mirror images.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress

import attrs
import numpy as np

from .._algebra.common import Array
from .._runtime.clock import OutOfTimeError
from ..target.space import Space
from .climbing import Peaks, Surface, climb, evaluations_of_climb, merged
from .terrain import Terrain

#: A redraw is repeated, up to so many times, while it raises the best peak by this
#: much.
_ROUNDS, _GAIN = 5, 0.5
#: The most peaks that are kept, and that are mirrored.
_MOST_PEAKS, _MOST_MIRRORED = 96, 48
#: Starts are picked among this many of the best draws for each.
_POOL = 200
#: Each later wave has this many climbers. A step's cost is quadratic in their number.
_WAVE = 128
#: If no climber gains more than this, the draws themselves have reached the peaks.
_RESOLVED = 4.0
#: A climber that has yet to start might gain this many times the most so far.
_LUCK = 3.0
#: The scan for aliases takes so many steps to each side, each this many widths long.
_SCAN_STEPS, _SCAN_STRIDE = 256, 2.0
#: The most peaks beside which it looks, and the most aliases that are climbed.
_MOST_SCANNED, _MOST_ALIASES = 4, 48


@attrs.frozen
class Effort:
    #: The climbers from the first draws, and from each redraw.
    starts: int
    restarts: int
    #: The most further climbers, if the order of the first draws proves to say little.
    later_starts: int
    #: The most steps of a climb.
    steps: int
    #: Peaks this far below the highest are of no interest.
    depth: float
    #: The draws for each cell of a part that is redrawn, and their least and most in
    #: all.
    draws_per_cell: float
    fewest_draws: int
    most_draws: int


@attrs.frozen(eq=False)
class Search:
    surface: Surface
    space: Space
    terrain: Terrain
    effort: Effort
    #: Gives that many draws, as coordinates.
    draw: Callable[[int], Array]

    def _starts(self, coordinates: Array, heights: Array, count: int) -> Array:
        """The best draw of each place, best first, and then the second best of each."""
        pool = min(_POOL * count, len(heights))
        order = np.argpartition(-heights, pool - 1)[:pool]
        order = order[np.argsort(-heights[order], kind="stable")]
        order = order[heights[order] > -np.inf]
        places = self.terrain.places(coordinates[:, order])
        by_place = np.argsort(places, kind="stable")
        grouped = places[by_place]
        rank_in_place = np.empty(len(order), int)
        rank_in_place[by_place] = np.arange(len(order)) - grouped.searchsorted(grouped)
        return np.asarray(order[np.argsort(rank_in_place, kind="stable")[:count]])

    def _climb(
        self, starts: Array, heights: Array, known: Peaks | None
    ) -> tuple[Peaks, float]:
        """The known peaks with those above the starts, and the most that was gained."""
        effort, circular = self.effort, self.space.circular
        floor = -np.inf if known is None else known.heights[0]
        found = climb(
            self.surface,
            starts.T.copy(),
            heights,
            circular,
            steps=effort.steps,
            depth=effort.depth,
            floor=floor,
        )
        # Climbers that meet become one, so starts and peaks are paired by rank.
        gains = found.heights - np.sort(heights)[::-1][: len(found.heights)]
        peaks = merged([found] if known is None else [known, found], circular)
        return peaks.take(slice(_MOST_PEAKS)), gains.max(initial=0.0)

    def _in_waves(self, coordinates: Array, heights: Array, allowance: int) -> Peaks:
        """Climb from the best draws, and then from lower ones while those might win.

        With a strong signal in few data, a draw at the foot of the highest peak can
        rank below hundreds that lie near the tops of lesser ones. The sign of that is
        that climbers gain about as much as separates them.
        """
        effort = self.effort
        is_rough = self.terrain.is_rough.any()
        affordable = allowance // evaluations_of_climb(self.space.size)
        later = min(effort.later_starts, affordable) if is_rough else 0
        order = self._starts(coordinates, heights, effort.starts + later)
        first, *waves = np.split(order, range(effort.starts, len(order), _WAVE))
        peaks, gain = self._climb(coordinates[:, first], heights[first], None)
        for wave in waves:
            hope = heights[wave].max() + _LUCK * gain
            if gain < _RESOLVED or hope < peaks.heights[0]:
                break
            peaks, latest = self._climb(coordinates[:, wave], heights[wave], peaks)
            gain = max(gain, latest)
        return peaks

    def _redrawn(self, best: Array, part: tuple[int, ...]) -> tuple[Array, Array]:
        """Starts, and their heights, with one part drawn afresh."""
        effort, axes = self.effort, list(part)
        count = np.clip(
            effort.draws_per_cell * self.terrain.cells(part),
            effort.fewest_draws,
            effort.most_draws,
        )
        coordinates = np.repeat(best[:, None], int(count), axis=1)
        coordinates[axes] = self.draw(int(count))[axes]
        heights = self.surface(coordinates)
        chosen = self._starts(coordinates, heights, effort.restarts)
        return coordinates[:, chosen], heights[chosen]

    def _aliases(self, peaks: Peaks) -> tuple[Array, Array]:
        """Starts, and their heights, on unknown peaks that lie beside the best ones.

        A gap between seasons splits a peak into fringes. They are too fine for the
        terrain to show, so they all share one place.
        """
        floor = peaks.heights[0] - self.effort.depth
        notable = peaks.take(peaks.heights > floor)
        scanned = notable.take(
            self._starts(notable.coordinates.T, notable.heights, _MOST_SCANNED)
        )
        # The width of each along each coordinate, with the others held.
        widths = 1 / np.linalg.norm(np.linalg.inv(scanned.widths), axis=1)
        rough_axes = np.eye(self.space.size)[self.terrain.is_rough]
        strides = _SCAN_STRIDE * widths[:, None] * rough_axes
        steps = np.arange(-_SCAN_STEPS, _SCAN_STEPS + 1)[:, None]
        lines = scanned.coordinates[:, None, None] + strides[:, :, None] * steps
        points = lines.reshape(-1, self.space.size)
        heights = self.surface(points.T.copy())
        padded = np.pad(heights, 1, constant_values=np.inf)
        is_top = (heights > padded[:-2]) & (heights > padded[2:])
        tops = np.flatnonzero(is_top & (heights > floor))
        tops = tops[~peaks.covers(points[tops], self.space.circular)]
        tops = tops[np.argsort(-heights[tops], kind="stable")[:_MOST_ALIASES]]
        return points[tops].T, heights[tops]

    def _parts(self) -> list[tuple[int, ...]]:
        """The sets of coordinates that are worth drawing afresh, with the rest held."""
        terrain = self.terrain
        rough = np.flatnonzero(terrain.is_rough).tolist()
        parts = list(terrain.groups) if len(terrain.groups) > 1 else []
        parts += [(axis,) for axis in rough]
        # At the right period, an orbit's shape may still have several peaks.
        for group in terrain.groups:
            if set(group) & set(rough):
                parts.append(tuple(axis for axis in group if axis not in rough))
        return [
            part for part in dict.fromkeys(parts) if 0 < len(part) < self.space.size
        ]

    def _improvements(self, peaks: Peaks) -> Iterator[Peaks]:
        """Ever fuller lists of peaks, from redraws, aliases and mirror images."""
        space, terrain = self.space, self.terrain
        parts = self._parts()
        for _ in range(_ROUNDS if parts else 0):
            before = peaks.heights[0]
            starts = [self._redrawn(peaks.coordinates[0], part) for part in parts]
            points, heights = (np.hstack(part) for part in zip(*starts, strict=True))
            yield (peaks := self._climb(points, heights, peaks)[0])
            if peaks.heights[0] < before + _GAIN:
                break
        if terrain.is_rough.any():
            points, heights = self._aliases(peaks)
            if len(heights):
                yield (peaks := self._climb(points, heights, peaks)[0])
        for _ in range(_ROUNDS):
            floor = peaks.heights[0] - self.effort.depth
            notable = peaks.coordinates[peaks.heights > floor][:_MOST_MIRRORED]
            images = space.coordinates(
                terrain.mirror_images(space, space.points(notable.T)[0])
            )
            images = images[:, ~peaks.covers(images.T, space.circular)]
            heights = self.surface(images)
            order = np.argsort(-heights, kind="stable")[:_MOST_MIRRORED]
            order = order[heights[order] > floor]
            if len(order) == 0:
                break
            before = np.sum(peaks.heights > floor)
            yield (peaks := self._climb(images[:, order], heights[order], peaks)[0])
            if np.sum(peaks.heights > floor) <= before:
                break

    def run(self, coordinates: Array, heights: Array, allowance: int) -> Peaks:
        """The peaks that time allows, from the first draws and their heights.

        The later climbers may take about ``allowance`` evaluations.
        """
        peaks = self._in_waves(coordinates, heights, allowance)
        with suppress(OutOfTimeError):
            for improved in self._improvements(peaks) if len(peaks.heights) else ():
                peaks = improved
        return peaks
