"""`optimize`: search the priors' ranges, polish the best candidates, and report."""

import math
import warnings
from contextlib import suppress

import attrs
import numpy as np

from .._algebra.angles import wrap
from .._algebra.common import Array
from .._input.messages import listing
from .._input.seeds import stream
from .._runtime.clock import Clock, OutOfTimeError
from .._runtime.errors import FitWarning, warn
from ..gaussian import from_factor
from ..model.linear_gaussian import LinearGaussianModel, structure_of
from ..model.route import ROUGH, SEARCH
from ..prior import GaussianPrior, with_flat_density
from ..results.best_fit import BestFit, covariance_of
from ..target.bounds import Bounds
from ..target.densities import Target
from ..target.space import Space
from .checks import PRESSING, check_point, piled_up
from .climbing import Surface, merged
from .objective import Kind, Objective
from .polish import Optimum, polish
from .search import Effort, Search
from .terrain import Terrain, survey_terrain
from .uncertainty import uncertainty

_EFFORT = Effort(
    starts=48,
    restarts=8,
    later_starts=3072,
    steps=40,
    depth=12.0,
    draws_per_cell=12,
    fewest_draws=1024,
    most_draws=2**20,
)
#: The first draws take at least the first number of seconds, and at most the second.
_SWEEP_SECONDS = 0.008, 8.0
#: The most first draws, the most peaks that are polished, and the most relabellings
#: listed.
_MOST_DRAWS, _CANDIDATES, _MOST_RELABELLINGS = 2**22, 6, 24
#: The later climbers may take this many evaluations for each of the first draws. That
#: is generous, since no second search is there to catch what this one misses.
_CLIMBING = 8
#: The shares of the time by which the probing, the first draws and the climbing must
#: end.
_DEADLINES = 0.1, 0.4, 0.75
#: An optimum is a rival if its ln density is within this of the best's.
_RIVAL_DEPTH = 4.6
#: Two optima are one if no parameter differs by more than this many errors. The same
#: share of the residuals tells whether two give the same curve.
_SAME = 0.05
#: A pull on an edge counts only if the density falls by e within this share of it.
_STEEP = 0.1
#: Half of the draws have sizes spread evenly over up to this many decades.
_DECADES = 9
#: Where ln dx/dz of the coordinates averages below this, a point is too near an edge to
#: try.
_REMOTE = -70.0


def _for_search(target: Target, kind: Kind) -> Target:
    """The target with a prior that the compiled path can take for this objective."""
    model = target.model
    structure = structure_of(target.model)
    if kind == "marginal":
        return target
    prior = with_flat_density(model.prior)
    if kind == "likelihood":
        frozen = structure.prior.frozen
        means = list[object](structure.prior.constant.mean)
        for what, index, setting in structure.prior.varying:
            if what == "mean" and len(index) == 1 and frozen[index[0]]:
                means[index[0]] = setting
        prior = GaussianPrior(
            means, std=np.where(frozen, 0, np.inf), improper_evidence=True
        )
    with warnings.catch_warnings(
        action="ignore"
    ):  # They were given for the first model.
        searched = LinearGaussianModel(model.basis, prior, model.likelihood)
    bounds = target.bounds and Bounds(
        structure_of(searched),
        dict(zip(model.names, target.bounds.limits, strict=True)),
    )
    return attrs.evolve(target, model=searched, bounds=bounds)


def _ranks_by_chi2(target: Target, objective: Objective) -> bool:
    return (
        objective.is_least_squares
        and objective.kind != "marginal"
        and target.route_for({}, 0).compiled is not None
        and not objective.structure.has_varying_noise
    )


def _surface(target: Target, objective: Objective) -> Surface:
    space, rows = target.space, objective.structure.rows
    is_compiled = target.route_for({}, 0).compiled is not None
    request = SEARCH if is_compiled and objective.kind != "marginal" else ROUGH
    is_chi2 = _ranks_by_chi2(target, objective)

    def surface(coordinates: Array) -> Array:
        points, slope = space.points(coordinates)
        heights = target.log_likelihood(points, slope > _REMOTE * space.size, request)
        if is_chi2:  # Its logarithm ranks alike, whether or not the errors are right.
            return -0.5 * rows * np.log(np.abs(heights + target.log_share) + 1e-300)
        return (
            heights
            if objective.kind == "likelihood"
            else heights + space.levelled_log_prior(points)
        )

    return surface


def _draw_all_scales(space: Space, rng: np.random.Generator, count: int) -> Array:
    """Coordinates from the priors. A range of many decades is tried in each."""
    points = space.draw(rng, count)
    for row, prior in zip(points, space.priors, strict=True):
        largest = max(abs(prior.low), abs(prior.high))
        smallest = max(prior.low, -prior.high, largest * 10.0**-_DECADES)
        if (
            not prior.circular
            and not prior.log_scale
            and 30 * smallest < largest < np.inf
        ):
            sizes = np.exp(rng.uniform(np.log(smallest), np.log(largest), count))
            values = (
                np.where(rng.random(count) < 0.5, sizes, -sizes)
                if prior.low < 0 < prior.high
                else np.copysign(sizes, row)
            )
            np.copyto(
                row,
                values,
                where=(rng.random(count) < 0.5)
                & (values > prior.low)
                & (values < prior.high),
            )
    return space.coordinates(points)


def _candidates(
    target: Target, objective: Objective, seed: int, clock: Clock, unknown_errors: bool
) -> tuple[Array, Terrain]:
    """Points near the highest peaks, as rows."""
    searched = _for_search(target, objective.kind).for_one_run()
    space = target.space
    rng = stream(seed, 7)
    probing, sweeping, climbing = (
        _surface(searched.until(clock, share), objective) for share in _DEADLINES
    )
    terrain = survey_terrain(searched, probing, rng)
    shortest, longest = (int(s * 1e9 / searched.cost) for s in _SWEEP_SECONDS)
    by_roughness = _EFFORT.draws_per_cell * terrain.most_cells
    affordable = min(max(by_roughness, shortest), longest, _MOST_DRAWS)
    count = max(int(affordable), _EFFORT.fewest_draws)
    redraws = min(_EFFORT.most_draws, longest // 4)
    effort = attrs.evolve(_EFFORT, most_draws=max(redraws, _EFFORT.fewest_draws))
    coordinates = _draw_all_scales(space, rng, count)
    heights = np.full(count, -np.inf)
    with suppress(OutOfTimeError):
        for piece in np.array_split(
            np.arange(count), 1 if clock.seconds is None else count // 64
        ):
            heights[piece] = sweeping(coordinates[:, piece])
    search = Search(
        climbing, space, terrain, effort, lambda n: _draw_all_scales(space, rng, n)
    )
    allowance = _CLIMBING * count
    peaks = search.run(coordinates, heights, allowance)
    if (
        len(peaks.heights)
        and not unknown_errors
        and _ranks_by_chi2(searched, objective)
    ):
        # Where χ² is far below the stated errors, a rival is far down in its logarithm.
        half = 0.5 * objective.structure.rows
        depth = half * np.logaddexp(0, np.log(_RIVAL_DEPTH) + peaks.heights[0] / half)
        if depth > effort.depth:
            effort = attrs.evolve(effort, depth=depth)
            deeper = attrs.evolve(search, effort=effort).run(
                coordinates, heights, allowance
            )
            peaks = merged([peaks, deeper], space.circular)
    if len(peaks.heights):
        coordinates = peaks.coordinates[
            peaks.heights > peaks.heights[0] - effort.depth
        ].T
    return space.points(coordinates[:, :_CANDIDATES])[0].T, terrain


def _polished(objective: Objective, starts: Array, clock: Clock) -> list[Optimum]:
    """Best first. An error is raised only if every start gives one."""
    optima = list[Optimum]()
    errors = list[ValueError]()
    for start in starts:
        if optima and clock.is_late():
            break
        try:
            optima.append(polish(objective, start, clock.is_late))
        except ValueError as error:
            errors.append(error)
    optima = sorted(
        (o for o in optima if o.cost < np.inf), key=lambda optimum: optimum.cost
    )
    if not optima:
        raise (
            errors[0]
            if errors
            else ValueError("the objective is zero wherever it was tried")
        )
    return optima


def _relabellings(
    objective: Objective, best: Optimum, terrain: Terrain
) -> list[Optimum]:
    """The mirror images of an optimum that are exactly as good."""
    space = objective.target.space
    found = [best]
    waiting = [best]
    while waiting and len(found) < _MOST_RELABELLINGS:
        for image in terrain.mirror_images(space, waiting.pop().point[:, None]).T:
            if not any(
                np.allclose(
                    image,
                    space.wrapped(o.point[:, None])[:, 0],
                    1e-12,
                    1e-12 * space.circular,
                )
                for o in found
            ):
                with suppress(ValueError):
                    if math.isclose(
                        cost := objective.cost(image), best.cost, rel_tol=1e-7
                    ):
                        found.append(Optimum(image, cost, best.converged))
                        waiting.append(found[-1])
    return found[1:]


def _report(objective: Objective, optimum: Optimum, unknown_errors: bool) -> BestFit:
    target, structure = objective.target, objective.structure
    found = objective.project(optimum.point)
    chi2, dof, problems = check_point(
        target,
        optimum.point,
        found.system.data,
        found.system.prior,
        found.coefficients,
        uses_prior=objective.kind != "likelihood",
        unknown_errors=unknown_errors,
    )
    noise_scale = math.sqrt(chi2 / dof) if unknown_errors and dof > 0 else 1.0
    root, is_undetermined, pulls = uncertainty(objective, found, noise_scale)
    if unknown_errors and dof <= 0:
        is_undetermined = np.ones(len(root), bool)
    point = target.space.wrapped(optimum.point[:, None])[:, 0]
    names = (*structure.names, *target.names)
    coefficients = found.coefficients
    if objective.kind == "marginal" and target.bounds is not None:
        coefficients = target.draw_linear(
            np.repeat(point[:, None], 4096, 1), stream(0)
        ).mean(axis=1)
    is_free = np.append(~structure.prior.frozen, np.ones(len(point), bool))
    numbers = np.append(coefficients, point)
    free = tuple(np.array(names, object)[is_free])
    gaussian = from_factor(
        numbers[is_free], covariance_of(root[is_free], is_undetermined[is_free]), free
    )
    values = dict(zip(names, numbers.tolist(), strict=True)) | target.fixed
    errors = dict.fromkeys(values, 0.0) | dict(
        zip(free, gaussian.std.tolist(), strict=True)
    )
    notes = []
    if loose := [name for name in free if errors[name] == math.inf]:
        problems.append(
            f"The data do not determine {listing(loose)}, whose errors are infinite. "
            "Fix a parameter, give it a prior, or simplify the model."
        )
    for name, low, high, pull in zip(
        target.names, objective.low, objective.high, pulls, strict=True
    ):
        edge = low if values[name] - low < high - values[name] else high
        if (
            abs(values[name] - edge)
            < _SAME * min(errors[name], 0.1 * (high - low))
            < math.inf
        ):
            notes.append(
                f"{name!r} is at the edge of its range, so its error is one-sided."
            )
            is_steep = errors[name] < _STEEP * pull * min(abs(edge), high - low)
            problems += [piled_up(name, edge)] if is_steep and pull > PRESSING else []
    limits = () if target.bounds is None else target.bounds.limits
    notes += [
        f"{name!r} is held at a bound."
        for name, ends in zip(structure.names, limits, strict=False)
        if values[name] in ends
    ]
    diagnostics = {
        "objective": objective.kind,
        "nonlinear": list(structure.parameters),
        "fit_problems": problems,
        "notes": notes,
    }
    return BestFit(
        values, errors, gaussian, chi2, dof, optimum.converged, (), diagnostics
    )


def _is_same(a: BestFit, b: BestFit, target: Target) -> bool:
    offsets = np.array([a[name] - b[name] for name in target.names])
    offsets = np.where(target.space.circular, wrap(offsets), offsets)
    errors = np.array([a.errors[name] for name in target.names])
    return bool(
        (
            np.abs(offsets)
            <= _SAME * errors + 1e-9 * np.abs([a[name] for name in target.names])
        ).all()
    )


def _with_rivals(
    objective: Objective, optima: list[Optimum], unknown_errors: bool
) -> BestFit:
    top = optima[0]
    best = _report(objective, top, unknown_errors)
    curve = objective.project(top.point).residuals
    variance = best.chi2 / best.dof if unknown_errors and best.dof > 0 else 1.0
    rows = objective.structure.rows
    rivals = list[BestFit]()
    for optimum in optima[1:]:
        shortfall = (optimum.cost - top.cost) / (variance or 1.0)
        seen = attrs.evolve(
            best,
            values=dict(
                zip(objective.target.names, optimum.point.tolist(), strict=True)
            ),
        )
        if shortfall > _RIVAL_DEPTH or any(
            _is_same(known, seen, objective.target) for known in (best, *rivals)
        ):
            continue
        rival = _report(objective, optimum, unknown_errors)
        change = (objective.project(optimum.point).residuals - curve)[:rows]
        rival.diagnostics.update(
            shortfall=shortfall, relabelling=bool(change @ change < _SAME**2 * variance)
        )
        rivals.append(rival)
    relabelled = sum(rival.diagnostics["relabelling"] for rival in rivals)
    if relabelled:
        best.diagnostics["notes"].append(
            f"Rivals that are only a relabelling, with the same curve: {relabelled}."
        )
    if len(rivals) > relabelled:
        best.diagnostics["notes"].append(
            f"Other optima that fit nearly as well: {len(rivals) - relabelled}. See "
            ".rivals, or weigh them with .sample(n)."
        )
    return attrs.evolve(best, rivals=tuple(rivals))


def optimize(
    target: Target,
    kind: Kind,
    starts: Array | None,
    seed: int,
    clock: Clock,
    *,
    unknown_errors: bool = False,
) -> BestFit:
    """``starts`` has a row for each point to polish, or is None for a search.

    With ``unknown_errors`` the errors are scaled to make χ² equal its degrees of
    freedom.
    """
    if starts is None and not target.names:
        starts = np.zeros((1, 0))
    example = target.space.draw(stream(0), 1)[:, 0] if starts is None else starts[0]
    objective = Objective(target, kind, example)
    if starts is None:
        starts, terrain = _candidates(target, objective, seed, clock, unknown_errors)
        optima = _polished(objective, starts, clock)
        optima[1:1] = _relabellings(objective, optima[0], terrain)
    else:
        optima = _polished(objective, starts, clock)
    best = _with_rivals(objective, optima, unknown_errors)
    if clock.has_interfered:
        best.diagnostics["notes"].append(
            "max_time cut the work short, so a better optimum may exist."
        )
    best.diagnostics.update(seed=seed, time_limited=clock.has_interfered)
    return best


def warn_of_fit(best: BestFit) -> None:
    stopped = (
        []
        if best.converged
        else [
            "The optimizer stopped before it had converged. Check the model, or polish "
            "again with start=."
        ]
    )
    if problems := stopped + best.diagnostics["fit_problems"]:
        warn(" ".join(problems), FitWarning)
