"""Each parameter's dimension, from how the function itself answers a change of units.

If x is stretched or shifted, the parameters can often move so that each term keeps its
shape. Their velocities solve ∂f/∂ε + Σ vᵢ Jᵢ = 0, and show what each one is. That is
asked at parameters near one and at an x near one, so the user's units play no part.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from ..._algebra.common import Array, nonzero
from .trials import MOST_TRIED, SHIFT, STRETCH, first_that_holds

#: From points, to the terms at each: (points, terms, rows). The last term is the part
#: with no coefficient.
Terms: TypeAlias = Callable[[Array], Array]

#: The velocities are found at so many points, which lie between these values.
_POINTS, _ORDINARY = 3, (0.6, 1.5)
#: The stand-in for x runs between these. Its steps are irrational, so that no
#: frequency repeats on them as a phase does.
_X_RANGE = 0.3, 0.3 + 5**0.5
#: The step of the differences. It is long enough for the noise of an ODE's solver.
_STEP = 1e-4
#: A direction whose slope is below this share of the others is the error of those.
_UNSEEN = 1e-7
#: An equation holds to this share, and a law to the second.
_SOLVED, _LAWFUL = 1e-3, 1e-2
#: A term changes if it does so by this share of all terms.
_CHANGE = 1e-9
#: A parameter moves by this share to show that, which takes an edge past some row.
_MOVE = 0.07
#: The periods that a phase may have, in cycles, radians or degrees.
_TURNS = 1.0, 2.0, np.pi, 2 * np.pi, 180.0, 360.0


class Place(NamedTuple):
    """A parameter that marks a place x₀: g(p) = factor × partner^power × h(x₀).

    Each of g and h is nothing or a logarithm. A peak's centre is the plainest case, and
    b in exp(-b exp(-c x)) has ln b = c x₀.
    """

    predictor: int
    is_log_x: bool
    is_log_value: bool
    factor: float
    partner: int = 0
    power: int = 0

    def value(self, x: Array, points: Array | list[Array]) -> Array:
        found = self.factor * (np.log(np.abs(x)) if self.is_log_x else x)
        found = found * points[self.partner] ** self.power if self.power else found
        return np.asarray(np.exp(found) if self.is_log_value else found)


class Dimension(NamedTuple):
    """What is known of one parameter."""

    #: Its unit is that of this predictor to this power. NaN says that none was found.
    predictor: int = 0
    power: float = np.nan
    place: Place | None = None
    #: Its period, if it is a phase.
    turn: float = 0.0
    #: If y is multiplied by s, it is multiplied by s to this power, or gains this
    #: multiple of ln s.
    y_power: float = 0.0
    y_shift: float = 0.0

    @property
    def is_location(self) -> bool:
        return self.place is not None or self.turn > 0


def stand_in(x: Array) -> Array:
    """Values near one in the same order. A few distinct values may be labels."""
    values, ranks = np.unique(np.nan_to_num(x), return_inverse=True)
    if len(values) <= 3:
        return x
    return np.asarray(np.interp(ranks, [0, len(values) - 1], _X_RANGE))


def dependence(terms: Terms, points: Array, axes: list[int]) -> Array:
    """Which terms change with which parameters, at any of the points."""
    size, count = points.shape
    moved = np.repeat(points[:, None], len(axes) + 1, axis=1)
    moved[axes, range(len(axes))] += _MOVE * nonzero(points[axes])
    found = terms(moved.reshape(size, -1))
    found = np.nan_to_num(found.reshape(len(axes) + 1, count, *found.shape[1:]))
    sizes = np.abs(found[-1]).max(axis=-1)
    least = _CHANGE * (sizes + _CHANGE**0.5 * sizes[:, -1:])
    depends = np.zeros((found.shape[2], size), bool)
    depends[:, axes] = (np.abs(found[:-1] - found[-1]).max(-1) > least).any(axis=1).T
    return depends


def _velocities(slopes: Array, others: Array, changes: Array, known: Array) -> Array:
    """For each change, the velocities that undo it but for a sum of the others.

    Each array has a row for each. The result is NaN where there are no such velocities.
    Where this term cannot tell some apart, as in m + gap, those ``known`` stand.
    """
    matrix = np.vstack([slopes, others]).T
    if not (np.isfinite(matrix).all() and np.isfinite(changes).all()):
        return np.full((len(slopes), len(changes)), np.nan)
    scale = nonzero(np.abs(matrix).max(axis=0))
    found, _, rank, _ = np.linalg.lstsq(matrix / scale, -changes.T, _UNSEEN)
    found = found / scale[:, None]
    for i, change in enumerate(changes) if rank < len(scale) else ():
        found[:, i] = np.append(known[:, i], np.full(len(others), np.nan))
        is_open = np.isnan(found[:, i])
        wanted = -change - matrix[:, ~is_open] @ found[~is_open, i]
        solved = np.linalg.lstsq((matrix / scale)[:, is_open], wanted, _UNSEEN)[0]
        found[is_open, i] = solved / scale[is_open]
    left = np.linalg.norm(matrix @ found + changes.T, axis=0)
    found[:, left > _SOLVED * np.linalg.norm(changes, axis=1)] = np.nan
    found[np.flatnonzero(~slopes.any(axis=1))] = np.nan
    return np.asarray(found[: len(slopes)])


def _constant(values: Array) -> float | None:
    """The value that they all have, in halves if it is that near."""
    mean = float(values.mean())
    if not np.ptp(values) <= _LAWFUL * max(abs(mean), 1):
        return None
    return round(2 * mean) / 2 if abs(round(2 * mean) / 2 - mean) < _LAWFUL else mean


def _places(
    velocity: Array, axis: int, points: Array, partners: Array, like: Place
) -> Iterator[Place]:
    options = [(0, 0), *((int(j), n) for j in partners if j != axis for n in (1, -1))]
    for partner, power in options:
        for is_log in False, True:
            ratios = velocity / points[axis] ** is_log / points[partner] ** power
            if factor := _constant(ratios):
                yield Place(
                    like.predictor, like.is_log_x, is_log, factor, partner, power
                )


def _turns(terms: Terms, point: Array, axes: list[int]) -> Array:
    moved = np.tile(point[:, None, None], (1, len(axes), len(_TURNS) + 1))
    moved[axes, range(len(axes))] += [*_TURNS, 0.37]
    found = terms(np.column_stack([moved.reshape(len(point), -1), point]))
    changes = np.abs(found[:-1] - found[-1]).max(axis=(1, 2)).reshape(len(axes), -1)
    repeats = changes[:, :-1] < _CHANGE * changes[:, -1:]
    turns = np.zeros(len(point))
    turns[axes] = np.array(_TURNS)[repeats.argmax(axis=1)] * repeats.any(axis=1)
    return turns


def _flows(predictors: list[Array]) -> list[tuple[Place, list[Array]]]:
    """Each shift of a predictor, each stretch, and a stretch of all, as velocities."""
    count, still = len(predictors), [0 * x for x in predictors]
    flows = [
        (
            Place(j, is_log, False, 1),
            [*still[:j], x if is_log else 1 + 0 * x, *still[j + 1 :]],
        )
        for is_log in (False, True)
        for j, x in enumerate(predictors)
    ]
    return flows + [(Place(0, True, False, 1), predictors)] * (count > 1)


def _with_law(
    known: Dimension, velocity: Array, axis: int, points: Array, own: Array, flow: Place
) -> Dimension:
    """The first law that is found stands, but a power of zero gives way."""
    power = _constant(velocity / points[axis]) if flow.is_log_x else None
    if power is not None:
        is_new = np.isnan(known.power) or (power and not known.power)
        return (
            known._replace(predictor=flow.predictor, power=power) if is_new else known
        )
    if known.is_location:
        return known
    return known._replace(place=next(_places(velocity, axis, points, own, flow), None))


def _try_each(
    found: list[Dimension],
    own: Array,
    term: int,
    terms_on: Callable[[list[Array]], Terms],
    predictors: list[Array],
    points: Array,
) -> None:
    """Put in ``found`` the whole powers and the plain places that keep one term."""
    expected = terms_on(predictors)(points)[:, term]
    if not np.ptp(expected, axis=1).any():
        return

    def holding(changed: list[Array], options: tuple[float, ...], change: Any) -> Any:
        terms = terms_on(changed)
        return first_that_holds(
            lambda p: terms(p)[:, term], expected, points, own, options, change
        )

    stretched = [STRETCH * x for x in predictors]
    if (powers := holding(stretched, (0, 1, -1), lambda p, k: p * STRETCH**k)) is None:
        return
    for axis, power in zip(own, powers, strict=True):
        found[axis] = found[axis]._replace(power=float(power), place=None)
    for j in range(len(predictors)):
        shifted = [x + SHIFT * (i == j) for i, x in enumerate(predictors)]
        moves = holding(shifted, (0, 1), lambda p, s: p + SHIFT * s)
        for axis in () if moves is None else own[moves == 1]:
            found[axis] = found[axis]._replace(place=Place(j, False, False, 1.0))


def find_dimensions(
    terms_on: Callable[[list[Array]], Terms],
    predictors: list[Array],
    size: int,
    axes: list[int],
) -> tuple[list[Dimension], Array]:
    """Those of some of ``size`` parameters, and which terms depend on which of them."""
    predictors = [stand_in(x) for x in predictors]
    terms = terms_on(predictors)
    points = np.random.default_rng(0).uniform(*_ORDINARY, (size, _POINTS))
    depends, values = dependence(terms, points, axes), terms(points)
    moved = np.tile(points[:, None, None], (1, 2, len(axes), 1))
    moved[axes, :, range(len(axes))] += [[_STEP], [-_STEP]]
    ahead, behind = terms(moved.reshape(size, -1)).reshape(2, len(axes), *values.shape)
    slopes = np.zeros((size, *values.shape))
    slopes[axes] = (ahead - behind) / (2 * _STEP)
    flows, changes = _flows(predictors), []
    for _, velocity in flows:
        ends = [
            terms_on([x + step * v for x, v in zip(predictors, velocity, strict=True)])
            for step in (_STEP, -_STEP)
        ]
        changes.append((ends[0](points) - ends[1](points)) / (2 * _STEP))
    all_changes = np.array([*changes, -values])  # The last is that of scaling y.
    found = [Dimension(turn=float(turn)) for turn in _turns(terms, points[:, 0], axes)]
    known = np.full((size, len(all_changes), _POINTS), np.nan)
    for term in np.argsort(depends.sum(axis=1), kind="stable"):
        own = np.flatnonzero(depends[term])
        others = np.flatnonzero((depends[:-1] <= depends[term]).all(axis=1))
        for k in range(_POINTS if len(own) else 0):
            at = slopes[own, k, term], values[k, others], all_changes[:, k, term]
            known[own, :, k] = _velocities(*at, known[own, :, k])
        for axis in own.tolist():
            *of_x, of_y = known[axis]
            for (flow, _), velocity in zip(flows, of_x, strict=True):
                found[axis] = _with_law(found[axis], velocity, axis, points, own, flow)
            if term == len(depends) - 1:
                power, shift = _constant(of_y / points[axis]), _constant(of_y)
                found[axis] = found[axis]._replace(
                    y_power=power or 0.0, y_shift=shift or 0.0
                )
    for term in np.flatnonzero(depends.any(axis=1)):
        own = np.flatnonzero(depends[term])
        # Half a power comes of slopes that cannot tell a place from an amplitude.
        if len(own) <= MOST_TRIED and any(found[axis].power % 1 for axis in own):
            _try_each(found, own, int(term), terms_on, predictors, points)
    return found, depends
