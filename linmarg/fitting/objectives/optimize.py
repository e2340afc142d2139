"""`optimize`: search until independent searches agree, and polish what they find."""

import itertools
import math
from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import Any, NamedTuple

import attrs
import numpy as np

from ..._algebra.angles import wrap
from ..._algebra.common import EPS, Array, row_norms
from ..._algebra.optimum import Coefficients
from ..._input.seeds import stream
from ..._runtime.clock import Clock, OutOfTimeError
from ..._runtime.errors import silenced
from ..._runtime.threads import ordered_map
from ...model.linear_gaussian import LinearGaussianModel, structure_of
from ...model.routes.route import ROUGH, SEARCH
from ...prior import GaussianPrior, with_flat_density
from ...results.best_fit import BestFit
from ...target.densities import Target
from ...target.like_terms import sorted_sets
from ..local.polish import polish, settle
from ..local.problem import UNDEFINED, Optimum
from ..report.fit import RIVAL_DEPTH, as_best_fit, with_rivals
from ..search.climbing import Peaks, Surface, merged
from ..search.hints import SearchHints, measure_hints
from ..search.moves import SETTINGS, Search
from .curves import CurvesObjective
from .groups import parameter_groups
from .objective import Kind, Objective
from .order import labelled_alike, with_copies_in_order
from .scales import AllScales
from .weighted import WeightedObjective
from .widths import doubts_of_widths

#: The efforts of the searches. They run in pairs until two agree on the best optimum.
_EFFORTS = (1, 1), (1, 1), (1, 2)
#: Searches of a model that takes fewer nanoseconds than this would only contend for
#: Python's lock, if they ran on threads.
_WORTH_THREADS = 1e3
#: Searches agree if their ln densities differ by less than this.
_AGREEMENT = 0.5
#: The first draws of a search take between these nanoseconds, and have these limits.
_DRAW_TIMES, _DRAW_COUNTS = (3e6, 5e8), (512, 2**20)
#: The draws of a library are dear, so they may be as few as its stretches, or these.
_FEWEST_LIBRARY_DRAWS = 128
#: The most rivals that are polished, and the most relabellings that are listed.
_MOST_RIVALS, _MOST_RELABELLINGS = 5, 6
#: Only a degenerate peak takes more evaluations to polish, and only the best gets them.
_BRIEF_POLISH = 40
#: The polish of a library ends after a step of so few errors, since each is costly.
_LAST_LIBRARY_STEP = 3e-3
#: The shares of the time by which the probing, the first draws and the climbing end.
_DEADLINES = 0.1, 0.4, 0.75
#: What stands for the height of a draw, if there is no time to evaluate it.
_UNKNOWN_HEIGHT = -1e300
#: Where ln dx/dz averages below this, a point is too near an edge to try.
_REMOTE = -70.0
#: Two points are on one peak if the surface dips less than this at these shares of the
#: way between them.
_DIP, _WAY = 0.1, np.linspace(0, 1, 16)
#: Columns are redundant if they are so at each of this many draws.
_EXAMPLES = 4
#: A bounded coefficient is reined in once its term is this many times the data.
#: That adds about its inverse square to χ².
_REIN = 30.0


class Found(NamedTuple):
    """The optima, best first, and why a better one may exist."""

    optima: list[Optimum]
    doubts: list[str]


def _without_redundant(objective: Objective, examples: Array) -> Array:
    """Which coefficients a search should solve for. The rest add nothing."""
    best = ~objective.structure.prior.frozen
    choices = []
    for point in () if objective.structure.curves else examples.T:
        with suppress(*UNDEFINED):
            found = objective.solve(point)
            held = np.full(len(best), np.nan)
            while found.is_undetermined.any():
                held[np.flatnonzero(found.is_undetermined)[-1]] = 0.0
                found = Coefficients(found.data, found.prior, held.copy())
            choices.append(np.isnan(held) & found.prior.flattened().flat)
            if np.isnan(held).all():
                break
    return np.asarray(np.any(choices, axis=0) if choices else best)


def _reins(objective: Objective, examples: Array) -> Array:
    """Wide priors for bounded columns that are nearly redundant, and else infinity.

    Under bounds such columns all count, and a search cannot solve for them without.
    """
    bounds, widths = objective.target.bounds, []
    for point in examples.T if bounds and not objective.structure.curves else ():
        with suppress(*UNDEFINED):
            found = objective.solve(point)
            if bounds and found.plain:
                unit = found.plain.matrix / found.plain.norms
                size = _REIN * np.linalg.norm(found.plain.target)
                is_loose = _errors_of(unit) > size
                is_loose &= np.isfinite(bounds.limits).any(axis=1)
                widths.append([is_loose, size / found.plain.norms])
    if not widths:
        return np.full(len(objective.structure.names), np.inf)
    is_loose, sizes = np.swapaxes(widths, 0, 1)
    return np.where(is_loose.all(axis=0), sizes.max(axis=0), np.inf)


def _errors_of(columns: Array) -> Array:
    """Those of their coefficients, which rounding alone keeps finite."""
    floor = EPS * np.eye(columns.shape[1])
    upper = np.linalg.qr(np.vstack([columns, floor]), mode="r")
    return row_norms(np.linalg.inv(upper))


def _for_search(target: Target, objective: Objective) -> Target:
    """The target with a prior that the compiled path can take for this objective."""
    model, given = target.model, objective.structure.prior
    space = AllScales(target.space.priors)
    if objective.kind == "likelihood":
        means = list[object](given.constant.mean)
        for what, index, setting in given.varying:
            if what == "mean" and len(index) == 1 and given.frozen[index[0]]:
                means[index[0]] = setting
        examples = space.draw(stream(0), _EXAMPLES)
        std = np.where(_without_redundant(objective, examples), np.inf, 0)
        std = np.fmin(std, _reins(objective, examples))
        prior = GaussianPrior(means, std=std, improper_evidence=True)
    elif objective.kind == "posterior" and given.constant.flat.any():
        prior = with_flat_density(model.prior)
    else:
        return attrs.evolve(target, space=space)
    with silenced():  # The first model gave them.
        model = LinearGaussianModel(model.basis, prior, model.likelihood)
    bounds = target.bounds and target.bounds.as_limits_of(structure_of(model))
    return attrs.evolve(target, model=model, bounds=bounds, space=space)


def _surface(target: Target, objective: Objective) -> Surface:
    space, structure = target.space, objective.structure
    is_served = bool(structure.curves) or target.route_for({}, 0).serves_searches
    request = SEARCH if is_served and objective.kind != "marginal" else ROUGH
    is_chi2 = is_served and objective.is_least_squares
    is_chi2 = is_chi2 and not structure.has_varying_noise
    # Under a log-uniform prior, a weak jitter is densest at the prior's lower end. The
    # peak that holds the mass is the one in its logarithm.
    is_scale = ~objective.is_direct & [prior.log_scale for prior in space.priors]

    def surface(coordinates: Array) -> Array:
        with np.errstate(all="ignore"):
            points, slope = space.points(coordinates)
            is_near = slope > _REMOTE * space.size
            heights = target.log_likelihood(points, is_near, request)
        if is_chi2:  # Its logarithm ranks alike, whether or not the errors are right.
            half = np.abs(heights + target.log_share) + 1e-300
            return -0.5 * structure.rows * np.log(half)
        if objective.kind == "likelihood":
            return heights
        per_logarithm = np.log(points[is_scale]).sum(axis=0)
        return np.asarray(heights + space.levelled_log_prior(points) + per_logarithm)

    return surface


class _Searches:
    """Independent searches of one objective, and the optima that they have found."""

    def __init__(
        self, target: Target, objective: Objective, seed: int, clock: Clock, cost: float
    ) -> None:
        self._objective, self._seed, self._clock = objective, seed, clock
        searched = _for_search(target, objective).for_one_run().for_climbing()
        self._space = searched.space
        probing, self._sweeping, self._climbing = (
            _surface(searched.until(clock, share), objective) for share in _DEADLINES
        )
        self._untimed = _surface(searched, objective)
        cost += searched.cost
        self.hints = measure_hints(
            self._space, parameter_groups(searched), probing, stream(0, 7), cost
        )
        wanted = SETTINGS.first_draws_per_cell * self.hints.most_cells / 2
        affordable = np.clip(wanted, *np.divide(_DRAW_TIMES, cost))
        fewest, most = _DRAW_COUNTS
        if searched.bounds is not None and searched.bounds.is_large:
            fewest = np.clip(self.hints.stretches.prod(), _FEWEST_LIBRARY_DRAWS, fewest)
        self._draws = int(np.clip(affordable, fewest, most))
        self._drawn = 0
        self._peaks: list[Peaks] = []
        self._polished: dict[bytes, Optimum] = {}
        self.optima: list[Optimum] = []
        self.errors: list[Exception] = []

    def _first_draws(self, rng: np.random.Generator, count: int) -> tuple[Array, Array]:
        """Coordinates and heights. The pieces grow, so a short time leaves some."""
        space, done = self._space, 0
        parts: list[tuple[Array, Array]] = []
        while done < count:
            size = min(max(3 * done, _DRAW_COUNTS[0]), count - done)
            drawn = space.coordinates(space.draw(rng, size))
            try:
                parts.append((drawn, self._sweeping(drawn)))
            except OutOfTimeError:
                parts.append((drawn[:, :1], np.full(1, _UNKNOWN_HEIGHT)))
                break
            done += size
        coordinates, heights = zip(*parts, strict=True)
        return np.hstack(coordinates), np.hstack(heights)

    def _search(self, effort: int, number: int) -> Peaks:
        rng, count = stream(self._seed, 7, number), effort * self._draws
        search = Search(
            self._climbing, self._space, self.hints, rng, effort, wants_only_best=True
        )
        return search.run(*self._first_draws(rng, count), 2 * count)

    def run(self, efforts: tuple[int, ...]) -> list[float]:
        """Run more searches, and give the least cost that each so far has reached."""
        jobs = [(effort, len(self._peaks) + i) for i, effort in enumerate(efforts)]
        self._drawn += sum(efforts) * self._draws
        each: Any = ordered_map if self.hints.cost > _WORTH_THREADS else map
        self._peaks += each(lambda job: self._search(*job), jobs)
        tops = [peaks.take(slice(1)) for peaks in self._peaks if len(peaks.heights)]
        tops.sort(key=lambda top: -top.heights[0])
        return sorted(self._polish(top).cost for top in tops)

    def doubts_of_coverage(self) -> list[str]:
        """Searches that agree show only that a peak is easy to find."""
        cells = self.hints.most_cells
        if self._drawn >= cells:
            return []
        return [
            f"The ranges have room for about {cells:.0e} peaks, and the search "
            f"tried only {self._drawn:.0e} places, so a better optimum may exist. "
            "Narrow the ranges, give a start, or use sample."
        ]

    def _heights(self, points: Array) -> Array:
        space = self._space
        return self._untimed(space.coordinates(space.nudge(space.wrapped(points))))

    def _polish(self, peak: Peaks) -> Optimum:
        """A peak on the slope of a known optimum, or of its image, needs no polish."""
        space, key = self._space, peak.coordinates.tobytes()
        start = space.points(peak.coordinates.T)[0][:, 0]
        for optimum in self.optima:
            way = optimum.point - start
            way = np.where(space.circular, wrap(way), way)
            heights = self._heights(start[:, None] + np.outer(way, _WAY))
            if (
                heights.min() > min(heights[0], heights[-1]) - _DIP
                and heights[-1] > heights[0] - _DIP
            ):
                return optimum
        if key in self._polished or (self.optima and self._clock.is_late()):
            return self._polished.get(key, self.optima[0])
        objective, clock, calls = self._objective, self._clock, itertools.count()

        def is_late() -> bool:
            return next(calls) > _BRIEF_POLISH or clock.is_late()

        found = _polished(objective, start, is_late, self.errors)
        if found.cost < min((o.cost for o in self.optima), default=np.inf):
            self.optima += _with_images(objective, found, self.hints, clock)
        else:
            self.optima.append(found)
        self._polished[key] = found
        return found

    def polish_rivals(self, depth: float) -> None:
        """The lesser peaks that are within a depth, the most massive first."""
        peaks = merged(self._peaks, self._space.circular)
        known = np.reshape([o.point for o in self.optima], (-1, self._space.size))
        top = np.append(peaks.heights, self._heights(known.T)).max(initial=-np.inf)
        peaks = peaks.take(peaks.heights > top - depth)
        most = len(self._polished) + _MOST_RIVALS
        for index in np.argsort(-peaks.log_masses()):
            if len(self._polished) < most:
                self._polish(peaks.take(np.array([index])))


def _polished(
    objective: Objective,
    start: Array,
    is_late: Callable[[], bool],
    errors: list[Exception],
) -> Optimum:
    try:
        if (bounds := objective.target.bounds) is not None and bounds.is_large:
            return polish(objective, start, is_late, last_step=_LAST_LIBRARY_STEP)
        return polish(objective, start, is_late)
    except UNDEFINED as error:
        errors.append(error)
        return Optimum(start, np.inf, False)


def _best_first(optima: list[Optimum], errors: list[Exception]) -> list[Optimum]:
    """An error is raised only if every start gave one."""
    optima = sorted((o for o in optima if o.cost < np.inf), key=lambda o: o.cost)
    if not optima:
        raise (errors or [ValueError("the objective is zero wherever it was tried")])[0]
    return optima


def _is_as_good(cost: float, other: float) -> bool:
    return math.isclose(cost, other, rel_tol=1e-7)


def _with_images(
    objective: Objective, best: Optimum, hints: SearchHints, clock: Clock
) -> list[Optimum]:
    """An optimum, and those of its mirror images that are exactly as good."""
    space, found = objective.space, [best]
    seen = space.wrapped(best.point[:, None])
    for optimum in found:
        for image in hints.mirror_images(space, optimum.point[:, None]).T:
            is_seen = np.isclose(image, seen.T, 1e-12, 1e-12 * space.circular)
            if len(found) == _MOST_RELABELLINGS or clock.is_late():
                return found
            if not is_seen.all(axis=1).any():
                seen = np.column_stack([seen, image])
                with suppress(*UNDEFINED):
                    if _is_as_good(objective.cost(image), best.cost):
                        found.append(best._replace(point=image))
    return found


def find_optima(
    target: Target,
    objective: Objective,
    seed: int,
    clock: Clock,
    *,
    extra_cost: float = 0.0,
    unknown_errors: bool = False,
) -> Found:
    """Search the priors' ranges. A sample takes ``extra_cost`` more nanoseconds."""
    searches = _Searches(target, objective, seed, clock, extra_cost)
    doubts, scatter = [], 1.0
    for efforts in _EFFORTS:
        costs = searches.run(efforts)
        if costs and objective.is_least_squares:
            scatter = 2 * costs[0] / objective.structure.rows + objective.rounding**2
        agree = len(costs) > 1 and costs[1] - costs[0] <= _AGREEMENT * scatter
        if agree or clock.has_interfered:
            break
    else:
        doubts.append(
            f"Only one of {sum(map(len, _EFFORTS))} independent searches found this "
            "optimum, so a better one may exist. Narrow the ranges, or give a start."
        )
    doubts = doubts or searches.doubts_of_coverage()
    # Where χ² is far below the stated errors, a rival is far down in its logarithm.
    stretch = 1 if unknown_errors else max(1, 1 / (scatter or 1))
    searches.polish_rivals(1 + RIVAL_DEPTH * stretch)
    optima = _best_first(searches.optima, searches.errors)
    if not optima[0].converged:
        best = polish(objective, optima[0].point, clock.is_late)
        best = settle(objective, best, clock.is_late)
        others = [o for o in optima if not _is_as_good(o.cost, optima[0].cost)]
        optima = _with_images(objective, best, searches.hints, clock) + others
    return Found(optima, doubts)


def _from_starts(
    objective: Objective, starts: Iterable[Array], clock: Clock
) -> list[Optimum]:
    errors = list[Exception]()
    optima = [_polished(objective, start, clock.is_late, errors) for start in starts]
    best, *others = _best_first(optima, errors)
    return [settle(objective, best, clock.is_late), *others]


def optimize(
    target: Target, kind: Kind, starts: Array | None, seed: int, clock: Clock
) -> BestFit:
    """``starts`` has a row for each point to polish, or is None for a search."""
    if starts is None and not target.names:
        starts = np.zeros((1, 0))
    is_searched = starts is None
    example = target.space.draw(stream(0), 1)[:, 0] if starts is None else starts[0]
    bounds, structure = target.bounds, structure_of(target.model)
    curves, doubts = structure.curves, list[str]()
    if kind == "posterior" and bounds is not None and bounds.priors and not curves:
        if starts is None:  # The marginal has the same peaks, in fewer dimensions.
            marginal = Objective(target, "marginal", example)
            optima, doubts = find_optima(target, marginal, seed, clock)
            starts = np.array([optimum.point for optimum in optima])
        objective: Objective = (
            weighted := WeightedObjective(target, bounds, starts[0])
        )
        optima = _from_starts(objective, map(weighted.completed, starts), clock)
    else:
        if curves is None:
            objective = Objective(target, kind, example)
        else:
            objective = CurvesObjective(target, curves, kind, example)
        if starts is None:
            optima, doubts = find_optima(target, objective, seed, clock)
        else:
            optima = _from_starts(objective, starts, clock)
    if clock.has_interfered:
        optima = [optima[0]._replace(converged=False)]
        doubts = [
            "max_time cut the work short, so this may not be the best optimum. Raise "
            "max_time, or narrow the priors."
        ]
    points = np.array([optimum.point[: len(target.names)] for optimum in optima])
    if kind == "posterior" and (of_widths := doubts_of_widths(target, points[0])):
        doubts, objective.judges_prior = doubts + of_widths, False
    sets = sorted_sets(target, points.T)
    if not isinstance(objective, WeightedObjective):  # Its points hold coefficients.
        optima = labelled_alike(target, sets, optima)
    fit = with_rivals(objective, optima, objective.space.circular)
    fit = with_copies_in_order(target, sets, fit)
    fit.facts.update(searched=is_searched)
    fit.facts.update(doubts=doubts, seed=seed, time_limited=clock.has_interfered)
    nonlinear = *target.names, *target.fixed
    if isinstance(objective, CurvesObjective):
        return objective.with_coefficients(as_best_fit(fit, kind, (), nonlinear))
    return as_best_fit(fit, kind, structure.names, nonlinear)
