"""`optimize` for data with a family: a search and a polish of the profile."""

from collections.abc import Sequence

import attrs
import numpy as np

from ..._algebra.angles import wrap
from ..._algebra.common import Array
from ..._input.functions import parameters_of
from ..._input.seeds import stream
from ..._runtime.clock import Clock, OutOfTimeError
from ...results.best_fit import BestFit
from ...target.family.densities import FamilyTarget
from ...target.family.draws import scout
from ...target.family.modes import find_modes, is_same, without_barriers
from ...target.family.newton import MOST_INFLATION, Modes, inverse_root
from ...target.family.rows import Batch
from ..local.problem import Estimate
from ..local.stencil import Stencil, Top
from ..report.fit import RIVAL_DEPTH, Fit, as_best_fit
from ..report.flags import SAME
from ..search.climbing import merged
from ..search.hints import measure_hints
from ..search.moves import SETTINGS, Search
from .family_checks import check_family
from .groups import parameter_groups
from .objective import Kind
from .scales import AllScales

#: Searches run until two reach heights within the second number, or so many have run.
_MOST_SEARCHES, _AGREEMENT = 6, 0.5
#: The first draws of a search take at most these nanoseconds, and have these limits.
_DRAW_TIME, _FEWEST_DRAWS, _MOST_DRAWS = 2e9, 256, 2**18
#: The most peaks that are polished. The barriers may lower one by the second number.
_MOST_POLISHED, _BARRIER_DEPTH = 6, 2.0
#: The share of the time by which the searches end.
_SEARCH_DEADLINE = 0.75
#: A mode is on a wall if it is within so many deviations of it.
_ON_WALL = 0.01
#: The typical size of a parameter with no limits is the gap between these quantiles.
_QUANTILES = np.array([0.05, 0.95])


@attrs.frozen(eq=False)
class _Profile:
    """The objective at the best coefficients. ``curves`` are more starts for them."""

    target: FamilyTarget
    kind: Kind
    curves: Sequence[Array] = ()

    def batches(self, points: Array) -> list[Batch]:
        return list(self.target.batches(points, with_prior=self.kind != "likelihood"))

    def modes(self, batch: Batch) -> Modes:
        found = zip(*find_modes(batch, self.curves), strict=True)
        each = [without_barriers(batch, Modes(*one)) for one in found]
        return Modes(*map(np.array, zip(*each, strict=True)))

    def _of_batch(self, batch: Batch, is_rough: bool) -> Array:
        if self.kind == "marginal":
            masses = np.logaddexp.reduce(find_modes(batch, self.curves).log_mass)
            return np.asarray(masses + self.target.log_normalization(batch))
        modes = find_modes(batch, self.curves) if is_rough else self.modes(batch)
        return np.asarray(modes.height.max(axis=0))

    def heights(self, points: Array, *, is_rough: bool = False) -> Array:
        """A rough one keeps the barriers, which is enough for a search."""
        target, space = self.target, self.target.space
        points, found = space.wrapped(points), np.full(points.shape[1], -np.inf)
        inside = space.inside(points)
        inside[inside] = target.is_allowed(points[:, inside])
        points, size = points[:, inside], target.block_size
        parts = [np.zeros(0)]
        for start in range(0, points.shape[1], size):
            (batch,) = self.batches(points[:, start : start + size])
            parts.append(self._of_batch(batch, is_rough))
            if self.kind == "posterior":
                parts[-1] = parts[-1] + batch.log_normalization()
        found[inside] = np.concatenate(parts) + target.log_extras(points)
        if self.kind != "likelihood":
            found[inside] += space.levelled_log_prior(points)
        return found


def _search(profile: _Profile, seed: int, clock: Clock) -> tuple[Array, list[str]]:
    """A row for each peak that is worth a polish, and why a better one may exist."""
    target = profile.target
    space = AllScales(target.space.priors)

    # Under a log-uniform prior, a weak jitter is densest at the prior's lower end. The
    # peak that holds the mass is the one in its logarithm.
    of_noise = [
        name
        for part in target.layout.parts
        for name in part.dataset.noise.parameters + part.family.parameters
    ]
    is_scale = np.isin(target.names, of_noise) & [p.log_scale for p in space.priors]
    is_scale &= profile.kind != "likelihood"

    def untimed(coordinates: Array) -> Array:
        with np.errstate(all="ignore"):
            points = space.points(coordinates)[0]
            heights = profile.heights(points, is_rough=True)
            return np.asarray(heights + np.log(points[is_scale]).sum(axis=0))

    def surface(coordinates: Array) -> Array:
        if clock.is_late(_SEARCH_DEADLINE):
            raise OutOfTimeError
        return untimed(coordinates)

    groups = parameter_groups(target)
    hints = measure_hints(space, groups, surface, stream(0, 7), target.cost)
    wanted = SETTINGS.first_draws_per_cell * hints.most_cells / 2
    count = int(
        np.clip(min(wanted, _DRAW_TIME / target.cost), _FEWEST_DRAWS, _MOST_DRAWS)
    )
    found, doubts, tops = [], [], [-np.inf, -np.inf]
    for number in range(_MOST_SEARCHES):
        rng = stream(seed, 7, number)
        drawn = space.coordinates(space.draw(rng, count))
        search = Search(surface, space, hints, rng, 1, wants_only_best=True)
        found.append(search.run(drawn, untimed(drawn), 2 * count))
        tops = sorted([*tops, found[-1].heights.max(initial=-np.inf)])
        if tops[-2] > tops[-1] - _AGREEMENT or clock.has_interfered:
            break
    else:
        doubts.append(
            f"Only one of {_MOST_SEARCHES} independent searches found this optimum, so "
            "a better one may exist. Narrow the ranges, or give a start."
        )
    if not doubts and count * len(found) < hints.most_cells:
        doubts.append(
            f"The ranges have room for about {hints.most_cells:.0e} peaks, and the "
            f"search tried only {count * len(found):.0e} places, so a better optimum "
            "may exist. Narrow the ranges, give a start, or use sample."
        )
    peaks = merged(found, space.circular)
    peaks = peaks.take(peaks.heights > tops[-1] - RIVAL_DEPTH - _BARRIER_DEPTH)
    best = peaks.coordinates[np.argsort(-peaks.heights)[:_MOST_POLISHED]]
    return (
        space.points(best.T)[0] if len(best) else space.points(drawn[:, :1])[0]
    ).T, doubts


def _box(target: FamilyTarget) -> tuple[Array, Array]:
    priors = target.space.priors
    low = np.array([-np.inf if p.circular else p.low for p in priors])
    return low, np.array([np.inf if p.circular else p.high for p in priors])


def _polished(profile: _Profile, starts: Array, clock: Clock) -> list[Top]:
    """The distinct tops that are nearly as good as the best, best first."""
    space = profile.target.space
    ends = np.array([[p.low, p.high] for p in space.priors]).reshape(-1, 2)
    inner = space.nudge(ends.copy())  # A model need not work at the very ends.
    low, high = np.where(
        np.isfinite(box := np.array(_box(profile.target))), inner.T, box
    )
    sizes = np.array([np.ptp(p.quantile(_QUANTILES)) for p in space.priors])
    stencil = Stencil(profile.heights, low, high, sizes)
    tops = [stencil.climb(start.clip(low, high), clock.is_late) for start in starts]
    tops.sort(key=lambda top: -top.height)
    if tops[0].height == -np.inf:
        raise ValueError("the objective is zero wherever it was tried")
    distinct: list[Top] = []
    for top in tops:
        is_new = top.height > tops[0].height - RIVAL_DEPTH
        for other in distinct:
            way = top.point - other.point
            way = np.abs(np.where(space.circular, wrap(way), way))
            errors = np.linalg.norm(other.root, axis=1)
            is_new &= bool(((way > SAME * errors) & ~other.is_undetermined).any())
        distinct += [top] if is_new else []
    return distinct


def _follow(profile: _Profile, top: Top, mode: Modes, own: Batch) -> Array:
    """The slopes of one mode's coefficients against the nonlinear parameters."""
    size, rows = len(top.point), own.layout.size
    moves = np.vstack([np.eye(size), -np.eye(size)]) * top.steps
    curve = own.curves(mode.z[None])[0, :rows]
    near = attrs.evolve(profile, curves=[curve])
    found = [np.zeros((0, len(mode.z)))]
    for batch in near.batches(profile.target.space.wrapped((top.centre + moves).T)):
        modes = near.modes(batch)
        misses = [np.abs(batch.curves(z)[:, :rows] - curve).sum(1) for z in modes.z]
        nearest = np.where(modes.height > -np.inf, misses, np.inf).argmin(axis=0)
        found.append(batch.coefficients(modes.z[nearest, np.arange(len(batch))]))
    up, down = np.split(np.vstack(found), 2)
    return np.asarray((up - down).T / (2 * top.steps))


def _fit_at(profile: _Profile, top: Top, batch: Batch, mode: Modes) -> Fit:
    """The covariance is that of the coefficients at the top, and of how they move."""
    target, layout, walls = profile.target, batch.layout, batch.layout.walls
    point = target.space.wrapped(top.point[:, None])[:, 0]
    curves = batch.curves(mode.z[None]) + layout.clearance
    with np.errstate(all="ignore"):
        information = batch.information(-batch.expansion(curves).curvature)
        (root,), (is_peaked,) = inverse_root(information)
    scale, linear = batch.scale[0], batch.coefficients(mode.z)[0]
    is_open = (root**2).sum(axis=1) * np.diag(information[0]) > MOST_INFLATION
    is_open |= not is_peaked
    spread = np.linalg.norm(root.T @ batch.design[0][:, walls], axis=0)
    held = walls[(curves - layout.clearance)[0, walls] < _ON_WALL * spread]
    findings = check_family(target, point, linear)
    problems = list(findings.problems)
    if len(held):
        problems.append(
            "The best coefficients lie on a bound, or where the rate in an empty bin "
            "is zero, so errors from the curvature are only rough. Use sample."
        )
    if np.isfinite(top.root).all() and not top.is_undetermined.all():
        moved = _follow(profile, top, mode, batch) @ top.root
    else:
        moved = np.zeros((len(linear), len(point)))
    if top.is_undetermined.any():
        problems.append(
            "The errors of the coefficients leave out the nonlinear parameters that "
            "are not determined."
        )
    below = np.zeros((len(point), len(linear)))
    whole = np.block([[scale[:, None] * root, moved], [below, top.root]])
    is_free = np.append(scale > 0, np.ones(len(point), bool))
    names, values = (
        np.array(target.model.names + target.names),
        np.append(linear, point),
    )
    low, high = np.hstack([layout.limits.T, _box(target)])
    estimate = Estimate(
        tuple(names[is_free].tolist()),
        values[is_free],
        whole[is_free],
        np.append(is_open, top.is_undetermined)[is_free],
        low[is_free],
        high[is_free],
        np.append(np.zeros(len(linear)), -top.gradient)[is_free],
        dict(zip(names[~is_free].tolist(), values[~is_free].tolist(), strict=True))
        | target.fixed,
        findings.chi2,
        findings.dof,
        problems,
        findings.flags,
    )
    return Fit(estimate, top.converged and bool(mode.converged), [], {})


def _fits(profile: _Profile, tops: list[Top]) -> list[Fit]:
    """One for each mode of the coefficients at each top, best first."""
    fits = []
    for top in tops:
        (batch,) = profile.batches(profile.target.space.wrapped(top.point[:, None]))
        modes = Modes(*(field[:, 0] for field in profile.modes(batch)))
        seen: list[Modes] = []
        for i in np.argsort(-modes.height):
            mode = Modes(*(field[i] for field in modes))
            shortfall = tops[0].height - top.height + modes.height.max() - mode.height
            if shortfall < RIVAL_DEPTH and not any(is_same(m, mode.z) for m in seen):
                seen.append(mode)
                fits.append((float(shortfall), _fit_at(profile, top, batch, mode)))
    fits.sort(key=lambda pair: pair[0])
    for shortfall, fit in fits[1:]:
        fit.facts.update(shortfall=shortfall, relabelling=False)
    return [fit for _, fit in fits]


def _require_fixed_widths(target: FamilyTarget) -> None:
    structure = target.layout.structure
    for what, _, setting in structure.prior.varying:
        if what == "std" and set(parameters_of(setting)) & set(target.names):
            raise TypeError(
                'optimize("posterior") cannot be combined with a family and a free '
                'width of the prior. Use optimize("marginal"), or sample.'
            )


def optimize_with_family(
    target: FamilyTarget, kind: Kind, starts: Array | None, seed: int, clock: Clock
) -> BestFit:
    """It takes what `optimize` does."""
    if kind == "posterior":
        _require_fixed_widths(target)
    if not target.names:
        starts = np.zeros((1, 0))

    def tops_of(profile: _Profile) -> tuple[list[Top], list[str]]:
        found, doubts = (
            _search(profile, seed, clock) if starts is None else (starts, [])
        )
        return _polished(profile, found, clock), doubts

    profile = _Profile(target, kind)
    tops, doubts = tops_of(profile)
    best = target.space.wrapped(tops[0].point[:, None])
    scouted = scout(target, best, stream(seed, 20), with_prior=kind != "likelihood")
    if scouted.curves:
        profile = _Profile(target, kind, scouted.curves)
        tops, doubts = tops_of(profile)
    fit, *rivals = _fits(profile, tops)
    doubts += scouted.problems
    if clock.has_interfered:
        fit = fit._replace(converged=False)
        doubts = [
            "max_time cut the work short, so this may not be the best optimum. Raise "
            "max_time, or narrow the priors."
        ]
    fit.facts.update(searched=starts is None, doubts=doubts, seed=seed)
    fit.facts.update(time_limited=clock.has_interfered)
    nonlinear = *target.names, *target.fixed
    return as_best_fit(fit._replace(rivals=rivals), kind, target.model.names, nonlinear)
