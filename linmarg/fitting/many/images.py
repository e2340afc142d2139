"""Choose among parameters that give the same curve: signs, phases, aliases, like terms.

There is one rule. Signs and the order of like terms are those of the start. Without a
start, signs are positive and terms ascend. A phase is the nearest to its start or to
zero, an epoch is the nearest to the middle of x, and a frequency is its lowest alias.
The rule looks at no other curve, so all get the same labels.
"""

import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from ..._algebra.common import Array
from ..local.box import Scatter
from ..local.side_by_side import LEAST_DAMPING, Optima
from ..search.dimensions import Dimension, Place
from ..search.spreads import Wave
from .coefficients import Coefficients
from .function import Axes
from .stack import Block

#: Two optima fit equally well if their χ² differ by less than this share of a variance.
EQUAL = 1e-4
#: The weight of each breach of the rule, so that mending one may cause lesser ones.
_ALIAS, _SIGN_OF_SIZE, _SIGN_OF_NUMBER, _ORDER, _SIGN_OF_LINEAR, _TURNS = (
    10.0 ** -np.arange(6)
)
#: The other parameters get so many steps to make up for a change.
_STEPS = 20
#: A change is no symmetry of f if it is none for so many of the clearest curves.
_PILOT = 8
#: At most so many exchanges of like terms are tried at a time.
_MOST_EXCHANGES = 3

#: From points, to the period of a phase at each.
_Turn: TypeAlias = Callable[[Array], Any]


def is_better(chi2: Array, other: Array, scatter: Scatter) -> Array:
    margin = EQUAL * scatter.variance(chi2) + scatter.rounding(chi2)
    return np.asarray(chi2 + margin < other)


class _Change(NamedTuple):
    """It is made to some parameters, which are then held while the others follow."""

    axes: Axes
    #: From the points and the wanted ones, to the new values of those parameters.
    values: Callable[[Array, Array], Array]
    #: Whether it is tried for the sake of a linear parameter's sign.
    turns_over: bool = False


def exchanged(points: Array, first: Axes, second: Axes) -> Array:
    """The points, with the values of two sets of parameters traded."""
    found = points.copy()
    found[[*first, *second]] = points[[*second, *first]]
    return found


def _swap(first: Axes, second: Axes) -> _Change:
    return _Change((*first, *second), lambda points, _: points[[*second, *first]])


def _negation(*axes: int) -> _Change:
    return _Change(axes, lambda points, _: -points[list(axes)])


def _constant(turn: float, points: Array) -> float:
    return turn


def _period(axis: int, wave: Wave, points: Array) -> Array:
    return wave.period(points[axis])


def _turning(axis: int, turn_at: _Turn, share: float) -> _Change:
    def values(points: Array, wanted: Array) -> Array:
        turn = turn_at(points)
        moved = points[axis] + share * turn
        return np.asarray(moved - turn * np.round((moved - wanted[axis]) / turn))

    return _Change((axis,), values, turns_over=share > 0)


def _folding(axis: int, wave: Wave) -> _Change:
    def values(points: Array, _: Array) -> Array:
        frequency = np.abs(points[axis]) ** wave.power
        folded = frequency - wave.repeat * np.round(frequency / wave.repeat)
        signs = np.sign(points[axis] * folded)
        return np.asarray(signs * np.abs(folded) ** (1 / wave.power))

    return _Change((axis,), values)


def like_sets(
    groups: Sequence[Axes], dimensions: Sequence[Dimension]
) -> list[tuple[Axes, Axes]]:
    """Pairs of sets of parameters that may be those of like terms, places first."""

    def kind(axis: int) -> tuple[bool, bool, float]:
        dimension = dimensions[axis]
        return not dimension.place, dimension.turn > 0, np.nan_to_num(dimension.power)

    pairs = []
    for first, second in itertools.combinations(groups, 2):
        own = [
            sorted({*a} - {*b}, key=kind) for a, b in ((first, second), (second, first))
        ]
        if own[0] and [*map(kind, own[0])] == [*map(kind, own[1])]:
            pairs.append((tuple(own[0]), tuple(own[1])))
    for group in groups:  # Like terms that have one coefficient are one term to us.
        kinds = sorted({kind(axis) for axis in group})
        by_kind = [[axis for axis in group if kind(axis) == k] for k in kinds]
        for same in by_kind:
            for i, j in itertools.combinations(range(len(same)), 2):
                pairs.append(((same[i],), (same[j],)))
                alike = [axes for axes in by_kind if len(axes) == len(same)]
                if len(alike) > 1 and alike[0] is same:
                    pairs.append(
                        (tuple(a[i] for a in alike), tuple(a[j] for a in alike))
                    )
    return list(dict.fromkeys(pairs))


class Images:
    def __init__(
        self,
        coefficients: Coefficients,
        is_given: Array,
        groups: Sequence[Axes],
        dimensions: Sequence[Dimension],
        waves: Mapping[int, Wave],
        among: set[int] | None = None,
    ) -> None:
        """``among`` has the parameters that the rule is for, if it is not for all."""
        self._coefficients, self._is_given = coefficients, is_given[:, None]
        moving = [a for a in coefficients.nonlinear if among is None or a in among]
        self._waves = {
            a: w for a, w in waves.items() if w.repeat < np.inf and a in moving
        }
        pairs = like_sets(groups, dimensions)
        self._pairs = [(a, b) for a, b in pairs if {*a, *b} <= {*moving}]
        longest = max((len(first) for first, _ in self._pairs), default=0)
        #: Their axes, of the shape (2, pairs, axes), with short sets repeated.
        self._paired = np.array(
            [[np.resize(pair[i], longest) for pair in self._pairs] for i in (0, 1)]
        )
        self._signs = np.zeros(len(is_given))
        self._signs[list(coefficients.linear)] = _SIGN_OF_LINEAR * (among is None)
        for axis in moving:
            if not dimensions[axis].is_location:
                is_pure = dimensions[axis].power == 0 and axis not in waves
                self._signs[axis] = _SIGN_OF_NUMBER if is_pure else _SIGN_OF_SIZE
        #: What each phase or place is to be near, if it has no start.
        self._usual = np.zeros((len(is_given), 1))
        self._turns: dict[int, _Turn] = {}
        for axis in moving:
            own = [a for a in waves if any({a, axis} <= {*group} for group in groups)]
            if turn := dimensions[axis].turn:
                self._turns[axis] = partial(_constant, turn)
            elif (
                own
                and (place := dimensions[axis].place)
                and place == Place(place.predictor, False, False, 1.0)
            ):
                self._turns[axis] = partial(_period, own[0], waves[own[0]])
                self._usual[axis] = waves[own[0]].middle
        self._changes = list(self._all_changes())
        self._is_symmetry: dict[int, bool] = {}

    def _all_changes(self) -> Iterator[_Change]:
        yield from (_folding(axis, wave) for axis, wave in self._waves.items())
        yield from (
            _negation(a) for a in self._coefficients.nonlinear if self._signs[a]
        )
        if (scaling := self._coefficients.scaling) and scaling.powers.sum() > 1:
            yield _negation(*np.flatnonzero(scaling.powers).tolist())
        for axis, turn in self._turns.items():
            yield from (_turning(axis, turn, 0), _turning(axis, turn, 0.5))
        yield from (_swap(*pair) for pair in self._pairs)

    def _reversals(self, points: Array, wanted: Array) -> Array:
        """How many pairs are out of order, by the parameter whose start tells most."""
        first, second = self._paired
        gaps, wanted_gaps = (
            points[second] - points[first],
            wanted[second] - wanted[first],
        )
        is_given = self._is_given[first] & self._is_given[second]
        if not is_given.any():
            return np.asarray((gaps[:, 0] < 0).sum(axis=0))
        # A start tells more about a parameter that has moved less, beside that gap.
        moved = np.abs(points[second] + points[first] - wanted[second] - wanted[first])
        clarity = np.abs(wanted_gaps) / (
            moved + np.abs(np.abs(gaps) - np.abs(wanted_gaps))
        )
        key = np.nan_to_num(clarity * is_given).argmax(axis=1)[:, None]
        signs = np.where(is_given & (wanted_gaps < 0), -1, 1)
        return np.asarray(
            (np.take_along_axis(gaps * signs, key, 1) < 0).sum(axis=(0, 1))
        )

    def _has_wrong_sign(self, points: Array, wanted: Array) -> Array:
        return np.asarray(np.where(wanted < 0, points > 0, points < 0))

    def _breaches(self, points: Array, wanted: Array) -> Array:
        total = self._signs @ self._has_wrong_sign(points, wanted)
        for axis, wave in self._waves.items():
            total += _ALIAS * (np.abs(points[axis]) ** wave.power > 0.5 * wave.repeat)
        for axis, turn in self._turns.items():
            total += _TURNS * (np.abs(points[axis] - wanted[axis]) > 0.5 * turn(points))
        if self._pairs:
            total += _ORDER / len(self._pairs) * self._reversals(points, wanted)
        return np.asarray(total)

    def _imaged(
        self, change: _Change, images: Array, chi2: Array, block: Block
    ) -> tuple[Optima, Array]:
        """With the other parameters polished, and whether that is as good."""
        held = block._replace(box=block.box.holding(change.axes))
        found = self._coefficients.polished(images, held, _STEPS, LEAST_DAMPING)
        return found, ~is_better(chi2, found.chi2, block.scatter)

    def _make(self, number: int, found: Optima, block: Block, own: Array) -> Array:
        """Make one change to those problems that gain by it, and say which did."""
        change, points, part = (
            self._changes[number],
            found.points[:, own],
            block.take(own),
        )
        wanted, images = (
            np.where(self._is_given, part.each_start(), self._usual),
            points.copy(),
        )
        images[list(change.axes)] = change.values(points, wanted)
        before = self._breaches(points, wanted)
        if change.turns_over:
            linear = list(self._coefficients.linear)
            is_tried = self._has_wrong_sign(points, wanted)[linear].any(axis=0)
        else:
            is_tried = self._breaches(images, wanted) < before
        tried = np.flatnonzero(is_tried & (images == part.box.clip(images)).all(axis=0))
        chi2 = found.chi2[own]
        if len(tried) > _PILOT and number not in self._is_symmetry:
            pilot = tried[np.argsort((chi2 / part.spread)[tried])[:_PILOT]]
            at = images[:, pilot], chi2[pilot], part.take(pilot)
            self._is_symmetry[number] = bool(self._imaged(change, *at)[1].any())
        if len(tried) == 0 or self._is_symmetry.get(number) is False:
            return own[:0]
        new, is_equal = self._imaged(
            change, images[:, tried], chi2[tried], part.take(tried)
        )
        is_taken = is_equal & (
            self._breaches(new.points, wanted[:, tried]) < before[tried]
        )
        found.put(own[tried[is_taken]], new.take(np.flatnonzero(is_taken)))
        return np.asarray(own[tried[is_taken]])

    def exchanges(self, points: Array, first: int = 0) -> Array:
        """A few with like terms exchanged, with the ways along a middle axis."""
        count = min(len(self._pairs), _MOST_EXCHANGES)
        images = np.repeat(points[:, None], count, axis=1)
        for way in range(count):
            pair = self._pairs[(first * count + way) % len(self._pairs)]
            images[:, way] = exchanged(points, *pair)
        return images

    def choose(self, found: Optima, block: Block) -> None:
        """Move each optimum to the image that the rule prefers."""
        own = np.flatnonzero(found.chi2 < np.inf)
        while len(own) and self._changes:
            wanted = np.where(self._is_given, block.take(own).each_start(), self._usual)
            own = own[self._breaches(found.points[:, own], wanted) > 0]
            numbers = [
                n for n in range(len(self._changes)) if self._is_symmetry.get(n, True)
            ]
            moved = [self._make(n, found, block, own) for n in numbers if len(own)]
            own = np.unique(np.concatenate([own[:0], *moved]))
