"""Find the peaks of a surface, from draws that cover the priors' ranges.

The best draw in each of several places is climbed. Then each part of the model is drawn
afresh while the rest stays at the best peak, which finds a second signal without a
search of all pairs. Last, like parts are exchanged and angles reversed, which finds the
mirror images of each peak.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress

import attrs
import numpy as np

from .._algebra.common import Array
from .._runtime.clock import OutOfTimeError
from ..target.space import Space
from .climbing import Peaks, Surface, climb, merged
from .terrain import ROUGH_AXIS, Terrain

#: A redraw is repeated, up to so many times, while it raises the best peak by this
#: much.
_ROUNDS, _GAIN = 5, 0.5
#: The most peaks that are kept, and that are mirrored.
_MOST_PEAKS, _MOST_MIRRORED = 96, 48
#: Starts are picked among this many of the best draws for each.
_POOL = 200


@attrs.frozen
class Effort:
    #: The climbers from the first draws, and from each redraw.
    starts: int
    restarts: int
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
        """The best draws, but only one from each place along the rough coordinates."""
        pool = min(_POOL * count, len(heights))
        order = np.argpartition(-heights, pool - 1)[:pool]
        order = order[np.argsort(-heights[order], kind="stable")]
        order = order[heights[order] > -np.inf]
        points = coordinates.T[order]
        is_rough = self.terrain.stretches > ROUGH_AXIS
        axes = is_rough if is_rough.any() else ~is_rough
        # Beyond the very best few, a place is wider, so that no broad peak takes them
        # all.
        chosen: list[int] = []
        for width in 1, 8:
            places = np.floor(points[:, axes] / (width * self.terrain.resolution[axes]))
            firsts = np.sort(
                np.unique(
                    places @ np.sqrt(np.arange(2, axes.sum() + 2) + 0.1),
                    return_index=True,
                )[1]
            )
            chosen += [i for i in firsts[:count].tolist() if i not in chosen][
                : -(-count // 2)
            ]
        return order[chosen]

    def _climb(
        self, starts: Array, heights: Array, known: Peaks | None = None
    ) -> Peaks:
        floor = -np.inf if known is None else known.heights[0]
        effort, circular = self.effort, self.space.circular
        found = climb(
            self.surface,
            starts.T.copy(),
            heights,
            circular,
            steps=effort.steps,
            depth=effort.depth,
            floor=floor,
        )
        return merged([found] if known is None else [known, found], circular).take(
            slice(_MOST_PEAKS)
        )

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

    def _improvements(self, peaks: Peaks) -> Iterator[Peaks]:
        """Ever fuller lists of peaks, from redraws and then from mirror images."""
        space, terrain = self.space, self.terrain
        rough = [
            (axis,) for axis in np.flatnonzero(terrain.stretches > ROUGH_AXIS).tolist()
        ]
        groups = terrain.groups if len(terrain.groups) > 1 else []
        parts = [
            part for part in dict.fromkeys([*groups, *rough]) if len(part) < space.size
        ]
        for _ in range(_ROUNDS if parts else 0):
            before = peaks.heights[0]
            starts = [self._redrawn(peaks.coordinates[0], part) for part in parts]
            points, heights = (np.hstack(part) for part in zip(*starts, strict=True))
            yield (peaks := self._climb(points, heights, peaks))
            if peaks.heights[0] < before + _GAIN:
                break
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
            yield (peaks := self._climb(images[:, order], heights[order], peaks))
            if np.sum(peaks.heights > floor) <= before:
                break

    def run(self, coordinates: Array, heights: Array) -> Peaks:
        """The peaks that time allows, from the first draws and their heights."""
        chosen = self._starts(coordinates, heights, self.effort.starts)
        peaks = self._climb(coordinates[:, chosen], heights[chosen])
        with suppress(OutOfTimeError):
            for improved in self._improvements(peaks) if len(peaks.heights) else ():
                peaks = improved
        return peaks
