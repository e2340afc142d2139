"""The one search for peaks, which `optimize`, `curve_fit` and `sample` share.

It climbs from the best of many draws. Where those cannot cover the combinations of the
terms, it adds the terms one by one, and then drops and adds again the weakest and the
most blended. Each term is then drawn afresh with the rest held. Last, a fine scan finds
close aliases, and exchanging like terms or reversing angles finds mirror images.
"""

from collections.abc import Iterator
from contextlib import suppress

import attrs
import numpy as np

from ..._algebra.common import Array
from ..._runtime.clock import OutOfTimeError
from .climbing import Peaks, Surface, climb, evaluations_of_climb, merged
from .domain import Domain
from .hints import Part, SearchHints


@attrs.frozen
class SearchSettings:
    """Every constant that tunes the search. A greater effort multiplies the counts."""

    #: Peaks this far below the highest hold no mass to speak of.
    depth: float = 15.0
    #: The first draws for each cell of the likelihood's ups and downs, in all searches.
    first_draws_per_cell: float = 8.0
    #: The climbers from the first draws, and from each part that is drawn again.
    starts: int = 12
    restarts: int = 4
    #: They are picked among this many of the best draws for each.
    pool: int = 200
    #: The most further climbers, if the order of the first draws proves to say little.
    #: They go in waves, since a step's cost is quadratic in their number.
    later_starts: int = 384
    wave: int = 128
    #: If no climber gains more than this, the draws themselves have reached the peaks.
    resolved: float = 4.0
    #: A climber that has yet to start might gain this many times the most so far.
    gain_factor: float = 3.0
    #: A part is drawn again so often for each cell, between a least and a most in all.
    draws_per_cell: float = 2.0
    fewest_draws: int = 256
    most_draws: int = 2**17
    #: Climbers that only seek the highest peak take about so many nanoseconds at a
    #: time, but there are always this many.
    climb_time: float = 2e7
    fewest_climbers: int = 2
    #: The most nanoseconds of those draws, for a slow model.
    redraw_time: float = 2e8
    #: A round of moves is repeated while it raises the best peak by this much, up to so
    #: many times and once more for each term.
    gain: float = 0.5
    rounds: int = 5
    #: While terms are added, the others take only so many steps. More would let two of
    #: them cancel, to mimic those that are still absent.
    steps_between_terms: int = 6
    #: The draws that drop a term, weigh it, or split another with it.
    few_draws: int = 48
    #: The halves of a split term part by about this many stretches. Terms that are
    #: within the second number are blended.
    parting: float = 2.5
    blended: float = 8.0
    #: The most peaks that are kept, and the most images or aliases that are climbed.
    most_peaks: int = 96
    most_images: int = 48
    #: Beside so many peaks, the scan for aliases takes these steps, in widths.
    scanned_peaks: int = 4
    scan_steps: range = range(-512, 513, 2)


SETTINGS = SearchSettings()


@attrs.frozen(eq=False)
class Search:
    surface: Surface
    space: Domain
    hints: SearchHints
    rng: np.random.Generator
    effort: int
    #: Whether only the highest peak is wanted, and not its images or lesser modes.
    wants_only_best: bool = False

    def _starts(self, coordinates: Array, heights: Array, count: int) -> Array:
        """The best draw of each place, best first, and then the second best of each."""
        pool = min(SETTINGS.pool * count, len(heights))
        order = np.argpartition(-heights, pool - 1)[:pool]
        order = order[np.argsort(-heights[order], kind="stable")]
        order = order[heights[order] > -np.inf]
        places = self.hints.places(coordinates[:, order])
        by_place = np.argsort(places, kind="stable")
        grouped = places[by_place]
        rank_in_place = np.empty(len(order), int)
        rank_in_place[by_place] = np.arange(len(order)) - grouped.searchsorted(grouped)
        return np.asarray(order[np.argsort(rank_in_place, kind="stable")[:count]])

    def _affordable(self, size: int) -> int:
        """How many climbers may go at once, with that many coordinates."""
        each = evaluations_of_climb(size) * self.hints.cost
        count = max(int(SETTINGS.climb_time / each), SETTINGS.fewest_climbers)
        return self.effort * count

    def _climb(
        self, starts: Array, heights: Array, known: Peaks | None
    ) -> tuple[Peaks, float]:
        """The known peaks with those above the starts, and the most that was gained."""
        circular = self.space.circular
        floor = -np.inf if known is None else known.heights[0]
        found = climb(
            self.surface, starts.T.copy(), heights, circular, SETTINGS.depth, floor
        )
        # Climbers that meet become one, so starts and peaks are paired by rank.
        gains = found.heights - np.sort(heights)[::-1][: len(found.heights)]
        peaks = merged([found] if known is None else [known, found], circular)
        return peaks.take(slice(SETTINGS.most_peaks)), gains.max(initial=0.0)

    def _in_waves(self, coordinates: Array, heights: Array, allowance: int) -> Peaks:
        """Climb from the best draws, and then from lower ones while those might win.

        With a strong signal in few data, a draw at the foot of the highest peak can
        rank below hundreds that lie near the tops of lesser ones. The sign of that is
        that climbers gain about as much as separates them.
        """
        starts, later = self.effort * SETTINGS.starts, 0
        if self.wants_only_best:
            starts = min(starts, self._affordable(self.space.size))
        if self.hints.is_rough.any():
            affordable = allowance // evaluations_of_climb(self.space.size)
            later = min(self.effort * SETTINGS.later_starts, affordable)
        order = self._starts(coordinates, heights, starts + later)
        first, *waves = np.split(order, range(starts, len(order), SETTINGS.wave))
        peaks, gain = self._climb(coordinates[:, first], heights[first], None)
        for wave in waves:
            reachable = heights[wave].max() + SETTINGS.gain_factor * gain
            if gain < SETTINGS.resolved or reachable < peaks.heights[0]:
                break
            peaks, latest = self._climb(coordinates[:, wave], heights[wave], peaks)
            gain = max(gain, latest)
        return peaks

    def _best_of(self, coordinates: Array, count: int) -> tuple[Array, Array]:
        """That many starts, and their heights."""
        heights = self.surface(coordinates)
        chosen = self._starts(coordinates, heights, count)
        return coordinates[:, chosen], heights[chosen]

    def _redrawn(self, point: Array, part: Part, count: int = 0) -> Array:
        """Copies of a point with one part drawn afresh, by default to cover it."""
        space, hints, axes = self.space, self.hints, list(part)
        most = min(SETTINGS.most_draws, SETTINGS.redraw_time / hints.cost)
        wanted = min(SETTINGS.draws_per_cell * hints.cells(part), most)
        count = count or self.effort * max(int(wanted), SETTINGS.fewest_draws)
        coordinates = np.repeat(point[:, None], count, axis=1)
        coordinates[axes] = space.draw_coordinates(self.rng, count, axes)
        return coordinates

    def _splits(self, point: Array, spare: Part, others: list[Part]) -> Array:
        """For each other term, a good way for the spare one to share its place."""
        count, lengths = SETTINGS.few_draws, self.hints.stretch_lengths(point)
        draws = np.tile(point[:, None, None], (1, len(others), count))
        for i, other in enumerate(map(list, others)):
            steps = SETTINGS.parting * self.rng.normal(size=(2, len(other), count))
            shift, parting = lengths[other, None] * steps
            draws[[*spare], i] = draws[other, i] + shift + parting
            draws[other, i] += shift - parting
        heights = self.surface(draws.reshape(len(point), -1)).reshape(-1, count)
        return draws[:, np.arange(len(others)), heights.argmax(axis=1)]

    def _dropped(self, point: Array, term: Part) -> tuple[Array, float]:
        """The point with a term put where it does least, and its height there."""
        draws = self._redrawn(point, term, SETTINGS.few_draws)
        heights = self.surface(draws)
        lowest = np.where(heights > -np.inf, heights, np.inf).argmin()
        return draws[:, lowest], heights[lowest]

    def _relaxed(self, starts: Array, absent: list[Part]) -> Array:
        """The highest start after a few steps, in which the absent terms stay put."""
        moves = ~np.isin(np.arange(len(starts)), [i for term in absent for i in term])
        heights = self.surface(starts)
        order = np.argsort(-heights)[: self._affordable(moves.sum())]
        point = starts[:, order[0]].copy()

        def surface(part: Array) -> Array:
            coordinates = np.repeat(point[:, None], part.shape[1], axis=1)
            coordinates[moves] = part
            return self.surface(coordinates)

        if moves.any() and heights.max() > -np.inf:
            point[moves] = climb(
                surface,
                starts[moves].T[order],
                heights[order],
                self.space.circular[moves],
                depth=0.0,
                floor=-np.inf,
                steps=SETTINGS.steps_between_terms,
            ).coordinates[0]
        return point

    def _rebuilt(self, point: Array, terms: list[Part], known: Peaks | None) -> Peaks:
        """Drop some terms, and add each again, in a new place or beside another."""
        for term in terms:
            point = self._dropped(point, term)[0]
        point = self._relaxed(point[:, None], terms)
        for count, term in enumerate(terms):
            present = [t for t in self.hints.terms if t not in terms[count:]]
            fresh = self._best_of(self._redrawn(point, term), SETTINGS.fewest_climbers)
            like = [other for other in present if len(other) == len(term)]
            starts = np.column_stack([fresh[0], self._splits(point, term, like), point])
            point = self._relaxed(starts, terms[count + 1 :])
        return self._climb(point[:, None], self.surface(point[:, None]), known)[0]

    def _suspects(self, point: Array) -> list[list[Part]]:
        """The sets of terms to rebuild: the weakest, and those that blend the most."""
        hints = self.hints
        weakest, second, *_ = sorted(
            hints.terms, key=lambda t: -self._dropped(point, t)[1]
        )
        lengths = hints.stretch_lengths(point)
        gaps = {
            (a, b): np.linalg.norm((point[[*a]] - point[[*b]]) / lengths[[*a]])
            for a, b in hints.like_pairs()
        }
        blends = sorted(
            (p for p in gaps if gaps[p] < SETTINGS.blended), key=gaps.__getitem__
        )
        sets: list[tuple[Part, ...]] = [(weakest,)]
        if blends:
            closest, next_closest = blends[0], blends[:2][-1]
            sets = [closest[:1], *sets, closest, (*closest, weakest), (second,)]
            sets += [next_closest, closest + next_closest]
        # All the terms together have been rebuilt already.
        sets = [terms for terms in sets if len(set(terms)) < len(hints.terms)]
        return list({frozenset(s): list(dict.fromkeys(s)) for s in sets}.values())

    def _moved(self, peaks: Peaks, rebuilds: bool) -> Peaks:
        """The peaks after the first move that gains, or after them all."""
        best, enough = peaks.coordinates[0], peaks.heights[0] + SETTINGS.gain
        for terms in self._suspects(best) if rebuilds else ():
            peaks = self._rebuilt(best, terms, peaks)
            if peaks.heights[0] > enough:
                return peaks
        found = [
            self._best_of(self._redrawn(best, part), SETTINGS.restarts)
            for part in self._parts()
        ]
        if not found:
            return peaks
        points, heights = (np.hstack(part) for part in zip(*found, strict=True))
        # Most redraws of a strong term lead straight back to where it was.
        is_moved = np.abs(points.T - best) > self.hints.stretch_lengths(best)
        order = np.lexsort((-heights, ~is_moved.any(axis=1)))
        order = order[: 2 * self.effort * SETTINGS.starts]
        if self.wants_only_best:
            order = order[: self._affordable(self.space.size)]
        return self._climb(points[:, order], heights[order], peaks)[0]

    def _aliases(self, peaks: Peaks) -> tuple[Array, Array]:
        """Starts, and their heights, on unknown peaks that lie beside the best ones.

        A gap between seasons splits a peak into fringes. They are too fine for the
        hints to show, so they all share one place.
        """
        floor = peaks.heights[0] - SETTINGS.depth
        notable = peaks.take(peaks.heights > floor)
        count = 1 if self.wants_only_best else SETTINGS.scanned_peaks
        scanned = notable.take(
            self._starts(notable.coordinates.T, notable.heights, count)
        )
        # The width of each along each coordinate, with the others held.
        widths = 1 / np.linalg.norm(np.linalg.inv(scanned.widths), axis=1)
        rough_axes = np.eye(self.space.size)[self.hints.is_rough]
        strides = widths[:, None] * rough_axes
        steps = np.array(SETTINGS.scan_steps)[:, None]
        lines = scanned.coordinates[:, None, None] + strides[:, :, None] * steps
        points = lines.reshape(-1, self.space.size)
        heights = self.surface(points.T.copy())
        padded = np.pad(heights, 1, constant_values=np.inf)
        is_top = (heights > padded[:-2]) & (heights > padded[2:])
        tops = np.flatnonzero(is_top & (heights > floor))
        tops = tops[~peaks.covers(points[tops], self.space.circular)]
        tops = tops[np.argsort(-heights[tops], kind="stable")[: SETTINGS.most_images]]
        return points[tops].T, heights[tops]

    def _parts(self) -> list[Part]:
        """The sets of coordinates that are worth drawing afresh, with the rest held."""
        hints = self.hints
        rough = np.flatnonzero(hints.is_rough).tolist()
        parts = [*hints.groups, *((axis,) for axis in rough)]
        # At the right period, an orbit's shape may still have several peaks.
        for group in hints.groups:
            if set(group) & set(rough):
                parts.append(tuple(axis for axis in group if axis not in rough))
        return [p for p in dict.fromkeys(parts) if 0 < len(p) < self.space.size]

    def _improvements(self, peaks: Peaks, rebuilds: bool) -> Iterator[Peaks]:
        """Ever fuller lists of peaks, from moves, aliases and mirror images."""
        space, hints = self.space, self.hints
        for _ in range(SETTINGS.rounds + len(hints.terms)):
            before = peaks.heights[0]
            yield (peaks := self._moved(peaks, rebuilds))
            if peaks.heights[0] < before + SETTINGS.gain:
                break
        if hints.is_rough.any():
            points, heights = self._aliases(peaks)
            if len(heights):
                yield (peaks := self._climb(points, heights, peaks)[0])
        for _ in range(SETTINGS.rounds):
            top = peaks.heights[0] + SETTINGS.gain
            floor = peaks.heights[0] - SETTINGS.depth
            notable = peaks.coordinates[peaks.heights > floor][: SETTINGS.most_images]
            images = space.coordinates(
                hints.mirror_images(space, space.points(notable.T)[0])
            )
            images = images[:, ~peaks.covers(images.T, space.circular)]
            heights = self.surface(images)
            order = np.argsort(-heights, kind="stable")[: SETTINGS.most_images]
            order = order[heights[order] > (top if self.wants_only_best else floor)]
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
        terms = self.hints.terms
        combinations = self.hints.cells(tuple(range(self.space.size)))
        rebuilds = len(terms) > 1 and combinations > allowance
        peaks = self._in_waves(
            coordinates, heights, 0 if rebuilds and self.wants_only_best else allowance
        )
        with suppress(OutOfTimeError):
            if rebuilds and len(peaks.heights):
                peaks = self._rebuilt(peaks.coordinates[0], terms, peaks)
            for improved in (
                self._improvements(peaks, rebuilds) if len(peaks.heights) else ()
            ):
                peaks = improved
        return peaks
