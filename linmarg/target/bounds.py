"""Bounds and other priors on linear parameters, which stay marginalized.

Either one multiplies the Gaussian prior of a coefficient by a weight function. So the
evidence gains the mean of the weights under the Gaussian posterior. Each curve of a
stack has such an integral of its own.
"""

import math
from collections.abc import Mapping
from typing import Literal, TypeAlias

import attrs
import numpy as np

from .._algebra.common import Array, Numbers, nonzero
from .._algebra.pieces import Pieces
from .._compiler.integral.mean import (
    FEWEST_POINTS,
    FEWEST_UNBIASED,
    Integrals,
    Integrand,
)
from .._compiler.integral.tilting import RESOLUTION
from .._compiler.integral.weights import Weight
from .._input.arrays import read_masked, require_known
from .._input.functions import Values, sample_of, take_samples
from .._input.messages import describe
from .._input.units import Unit
from .._runtime.errors import ParameterError
from .._runtime.threads import for_each
from ..model.linear_gaussian import LinearGaussianModel
from ..model.routes.careful import solve
from ..model.routes.route import EXACT, Moments, Request, Route
from ..model.structure.structure import Structure
from .integral_checks import best_like, check_draw, check_integral, telling_draws
from .prior_mass import PriorMass
from .tabulated import TabulatedPrior

#: A block of samples is limited to about this many numbers, and nanoseconds.
_BLOCK_NUMBERS, _BLOCK_TIME = 2**17, 2e7
#: The integrals of a block come in whole multiples of this, which fill the lanes.
_FEWEST_INTEGRALS = 32
#: In a rough evaluation, a sample this far below the best of its block counts for
#: nothing, so an upper limit on its integral serves.
_NEGLIGIBLE = 40.0
#: The error in ln that an integral aims for: if one serves every sample, for a user,
#: and for a sweep of the prior.
FINE_ERROR, EXACT_ERROR, ROUGH_ERROR = 0.001, 0.005, 0.01
#: The same for the points of a draw, whose density is right to the square of this.
DRAW_ERROR = 0.03
#: The noise in ln of an unbiased integral. It costs a sampler its square in efficiency.
_NOISE = 0.1
#: Up to so many coefficients, a precise integral takes hardly more points than that.
_MOST_PRECISE = 16
#: A search narrows the Gaussian by this, which leaves its square of the bounds' volume.
#: It narrows further for a scatter below the stated errors, down to the second share.
_NARROWING, _LEAST_SCATTER = 0.03, 1e-4
#: A plan takes about this many nanoseconds, times the cube of its coefficients.
_PLAN_COST = 1.5
#: About how many nanoseconds the integral takes for one bound, and for each of several
#: on the fewest points.
_ONE_COST, _EACH_COST = 15.0, 300.0
#: A weight function of many pieces takes about this many times as long as a bound.
_PIECES_COST = 6.0
#: The error of the integral is measured so many times, as the samples allow.
_FEWEST_CHECKS, _MOST_CHECKS = 6, 16

#: How an integral is taken. A precise one over many coefficients is too slow for a
#: sampler, which averages unbiased ones, and for a search, which needs them smooth.
Manner: TypeAlias = Literal["precise", "unbiased", "smooth"]


def read_range(value: object, name: str, unit: Unit = None) -> tuple[float, float]:
    """A pair (low, high), in which None is no limit."""
    ends = list(value) if np.iterable(value) and not isinstance(value, str) else []
    if len(ends) != 2:
        raise ValueError(f"the bounds of {name!r} must be (low, high), not {value!r}")
    low, high = (
        default
        if end is None
        else float(read_masked(end, f"a bound of {name!r}", unit)[0])
        for end, default in zip(ends, (-math.inf, math.inf), strict=True)
    )
    if not low < high:
        raise ValueError(
            f"the bounds of {name!r} are ({low}, {high}): low must be below high"
        )
    return low, high


def read_limits(structure: Structure, given: Mapping[str, object]) -> Array:
    """A row (low, high) for every coefficient."""
    if nonlinear := [name for name in given if name in structure.parameters]:
        raise ParameterError(
            f"{nonlinear[0]!r} is a nonlinear parameter: its prior sets its range"
        )
    require_known(given, structure.names, "linear parameter in the bounds:")
    limits = np.tile([-np.inf, np.inf], (len(structure.names), 1))
    for name, value in given.items():
        limits[structure.names.index(name)] = read_range(
            value, name, structure.units.get(name)
        )
    return limits


def _constant_coefficients(structure: Structure, limits: Array) -> Array:
    """Which coefficients never vary. Each of those must lie within its bounds."""
    prior = structure.prior
    is_constant: Array = prior.frozen.copy()
    for _, index, _ in prior.varying:
        is_constant[index] = False
    for i in np.flatnonzero(is_constant):
        if not limits[i, 0] <= prior.constant.mean[i] <= limits[i, 1]:
            raise ValueError(f"{structure.names[i]!r} is frozen outside its bounds")
    return is_constant


class Bounds:
    """The weight functions of one model's coefficients.

    ``tables`` has the priors that replace a Gaussian, by the coefficient's index. In
    ``model``, whose ``structure`` this is, each of those has its table's own Gaussian.
    """

    def __init__(
        self,
        structure: Structure,
        given: Mapping[str, object],
        tables: Mapping[int, TabulatedPrior] | None = None,
        model: LinearGaussianModel | None = None,
    ) -> None:
        self._structure, self._tables, self.model = structure, dict(tables or {}), model
        #: The prior of each coefficient whose Gaussian is replaced, by its index.
        self.priors = {i: table.prior for i, table in self._tables.items()}
        #: A row (low, high) for every coefficient.
        self.limits = read_limits(structure, given)
        is_cut = np.isfinite(self.limits).any(axis=1)
        is_cut &= ~_constant_coefficients(structure, self.limits)
        for i, table in self._tables.items():
            self.limits[i], is_cut[i] = (table.low, table.high), False
        cut = np.flatnonzero(is_cut)
        self._prior_mass = PriorMass(structure, cut, self.limits, FINE_ERROR)
        weights = {i: Weight(Pieces.flat(*self.limits[i])) for i in cut.tolist()}
        weights |= {i: table.weight for i, table in self._tables.items()}
        #: The coefficients that have a weight function.
        self.index = np.array(sorted(weights), int)
        self._integrand = Integrand([weights[i] for i in self.index])
        #: Whether a sampler gets unbiased estimates, and not precise ones.
        self.is_large = len(weights) > _MOST_PRECISE
        points = FEWEST_POINTS + FEWEST_UNBIASED * self.is_large
        each = _ONE_COST if len(weights) == 1 else _EACH_COST * points / FEWEST_POINTS
        each += _PLAN_COST * len(weights) ** 2 * self.is_large
        self._curves = structure.curve_count
        #: About how many nanoseconds the integrals of one sample take.
        self.cost = (
            each
            * self._curves
            * sum(
                _PIECES_COST if len(weight.pieces.low) > 1 else 1
                for weight in weights.values()
            )
        )

    def as_limits_of(self, structure: Structure) -> "Bounds | None":
        """The same ranges, as plain bounds on the model with another prior."""
        found = Bounds(structure, dict(zip(structure.names, self.limits, strict=True)))
        return found if len(found.index) else None

    def log_prior_mass(self, values: Values, count: int) -> Numbers:
        """ln of the mass that the bounds leave to the Gaussian prior."""
        return self._prior_mass.at(values, count, EXACT_ERROR)

    def _summed(self, of_curves: Array) -> Array:
        """From a value for each curve of each sample, the total of each sample."""
        return np.asarray(of_curves.reshape(-1, self._curves).sum(axis=1))

    def _rows_of(self, samples: Array) -> Array:
        """Where the curves of some samples are among all the integrals."""
        return np.ravel(samples[:, None] * self._curves + np.arange(self._curves))

    def _aim(self, tolerance: float) -> float:
        """That of each curve. Errors add, but none need be finer than a user's."""
        return max(tolerance / math.sqrt(self._curves), min(tolerance, EXACT_ERROR))

    def _blocks(self, route: Route, count: int, coefficients: int) -> list[slice]:
        numbers = self._curves * coefficients * (len(self._structure.names) + 1)
        by_time = _BLOCK_TIME / (route.cost + self.cost)
        fewest = math.ceil(_FEWEST_INTEGRALS / self._curves)
        step = max(fewest, int(min(_BLOCK_NUMBERS / numbers, by_time)))
        step -= step % fewest
        return [
            slice(start, min(start + step, count)) for start in range(0, count, step)
        ]

    def _moments(
        self, route: Route, values: Values, count: int, index: Array, request: Request
    ) -> Moments:
        """As `Route.moments`, with any prior that is squeezed onto a bound frozen."""
        found, mean, factor = route.moments(values, count, index, request)
        for row, edges in self._prior_mass.squeezed(values, count):
            sample = sample_of(values, row)
            prior = self._structure.prior.at(sample)
            is_free = np.isnan(edges)
            frozen = attrs.evolve(
                prior,
                mean=np.where(is_free, prior.mean, edges),
                std=np.where(is_free, prior.std, 0.0),
            )
            solutions = [
                solve(data, frozen, self._structure.names, describe(sample))
                for data in self._structure.each_curve(sample)
            ]
            if not request.at_best:
                found[row] = sum(solution.log_evidence for solution in solutions)
            for place, solution in enumerate(solutions, row * self._curves):
                root = solution.covariance.take(index).matrix()
                root = np.asarray(np.linalg.qr(root.T, mode="r")).T
                mean[place], factor[place] = solution.mean[index], 0.0
                factor[place, :, : root.shape[1]] = root
        return Moments(found, mean, factor)

    def _gaussians(
        self,
        route: Route,
        values: Values,
        count: int,
        request: Request,
        tolerance: float,
        rng: np.random.Generator | None = None,
    ) -> tuple[Array, Integrals]:
        """ln p(y) but for the integral over the posterior, and those integrals."""
        found, mean, factor = self._moments(route, values, count, self.index, request)
        mass = self._prior_mass.at(values, count, tolerance, rng)
        found -= np.where(mass > -np.inf, self._curves * mass, np.inf)
        return found, Integrals(self._integrand, mean, factor)

    def _at_best(
        self, route: Route, values: Values, count: int, request: Request
    ) -> Array:
        """The height at the best coefficients within the bounds.

        As a Gaussian narrows, ln of its mass there comes to be half the rise in χ².
        """
        found, mean, factor = self._moments(route, values, count, self.index, request)
        # Errors may be far too large, so it narrows to below the scatter that is left.
        scatter = np.sqrt(2 * np.abs(found) / self._structure.rows)
        share = _NARROWING * np.clip(scatter, _LEAST_SCATTER, 1.0)
        narrow = factor * share.repeat(self._curves)[:, None, None]
        masses = Integrals(self._integrand, mean, narrow).approximate()
        return np.asarray(found + share**2 * self._summed(masses))

    def _rough(self, found: Array, integrals: Integrals, tolerance: float) -> Array:
        """Only the samples that may matter get an integral, and the rest a limit."""
        limit = found + self._summed(integrals.upper_limit())
        top = int(limit.argmax())
        of_top = integrals.take(self._rows_of(np.array([top])))
        first = of_top.estimate(np.full(self._curves, FEWEST_POINTS))[0]
        best = min(limit[top], found[top] + first.sum())
        needed = np.flatnonzero(limit > best - _NEGLIGIBLE)
        # One curve's integral tells how low its sample is only if there is no other.
        margin = _NEGLIGIBLE if self._curves == 1 else np.inf
        refined = integrals.take(self._rows_of(needed)).refine(
            tolerance, offsets=found[needed].repeat(self._curves), margin=margin
        )
        limit[needed] = found[needed] + self._summed(refined.log_integral)
        return np.asarray(limit)

    def log_evidence(
        self,
        route: Route,
        values: Values,
        count: int,
        request: Request,
        tolerance: float | None = None,
        manner: Manner = "precise",
    ) -> Array:
        """ln p(y) under the whole prior. By default the request sets the tolerance."""
        out = np.empty(count)
        aim = self._aim(tolerance or (EXACT_ERROR if request == EXACT else ROUGH_ERROR))

        def evaluate(rows: slice) -> None:
            block, size = take_samples(values, rows), rows.stop - rows.start
            if request.at_best:
                out[rows] = self._at_best(route, block, size, request)
                return
            found, integrals = self._gaussians(route, block, size, request, aim)
            if manner == "smooth":
                out[rows] = found + self._summed(integrals.approximate())
            elif manner == "unbiased" and not tolerance:
                noise = _NOISE / math.sqrt(self._curves)
                out[rows] = found + self._summed(integrals.unbiased(noise))
            elif request == EXACT or len(self.index) == 1:
                out[rows] = found + self._summed(integrals.log_integral(aim))
            else:
                out[rows] = self._rough(found, integrals, aim)

        for_each(evaluate, self._blocks(route, count, len(self.index)))
        return out

    def error(
        self,
        route: Route,
        values: Values,
        count: int,
        draws: Array,
        tolerance: float,
        rng: np.random.Generator,
    ) -> float:
        """The error in ln of `log_evidence` at that tolerance, over a posterior.

        Some of its samples are worked out again, with finer points that are shifted at
        random, each for one of its curves. The errors of the curves are taken to be
        independent. Each table is compared with its prior at all the ``draws``.
        """
        checks = min(max(count, self._curves, _FEWEST_CHECKS), _MOST_CHECKS)
        values = take_samples(values, np.linspace(0, count - 1, checks).astype(int))
        curves = np.linspace(0, self._curves - 1, checks).astype(int)
        rows = np.arange(checks) * self._curves + curves
        spread = math.sqrt(self._curves)

        def evaluate(aim: float, rng: np.random.Generator | None) -> Array:
            found, integrals = self._gaussians(route, values, checks, EXACT, aim, rng)
            return found + spread * integrals.take(rows).log_integral(aim, rng)

        used = evaluate(self._aim(tolerance), None)
        again = evaluate(min(tolerance, EXACT_ERROR), rng)
        misses = np.subtract(again, used, out=np.zeros(checks), where=again != used)
        of_tables = [
            spread * table.error(draws[i].ravel()) for i, table in self._tables.items()
        ]
        return math.hypot(np.sqrt(np.mean(misses**2)), *of_tables)

    def failures(self, route: Route, values: Values, draws: Array) -> list[str]:
        """What is wrong with the integrals of some samples, or with their draws."""
        structure, draws = self._structure, draws.reshape(len(draws), -1, self._curves)
        first, everything = take_samples(values, slice(1)), np.arange(len(draws))
        _, mean, factor = self._moments(route, first, 1, everything, EXACT)
        places = telling_draws(draws, mean[0], factor[0])
        samples, curves = np.divmod(places, self._curves)
        values, count = take_samples(values, samples), len(places)
        integrals = self._gaussians(route, values, count, EXACT, ROUGH_ERROR)[1]
        integrals = integrals.take(np.arange(count) * self._curves + curves)
        results, problems = integrals.log_integral(ROUGH_ERROR), []
        for row, draw in enumerate(draws[:, samples, curves].T):
            sample = sample_of(values, row)
            data = structure.one_curve(sample, curves[row])
            prior = structure.prior.at(sample)
            best = best_like(data, prior, self.limits, draw, list(self._tables))
            problems += check_integral(integrals, row, results[row], best[self.index])
            problems += check_draw(data, prior, draw, best)
        return list(dict.fromkeys(problems))

    def draw(
        self,
        route: Route,
        values: Values,
        count: int,
        rng: np.random.Generator,
        repeats: int = 1,
    ) -> Array:
        """As `Route.draw`: the weighted coefficients, and then the rest given those.

        Each sample gets ``repeats`` draws in a row.
        """
        everything = np.arange(len(self._structure.names))
        out = np.empty((count, self._curves, repeats, len(everything)))
        blocks = self._blocks(route, count, len(everything))
        seeds = rng.integers(2**63, size=len(blocks))

        def draw_block(number: int) -> None:
            rows, own = blocks[number], np.random.default_rng(seeds[number])
            block, size = take_samples(values, rows), rows.stop - rows.start
            _, mean, factor = self._moments(route, block, size, everything, EXACT)
            weighted = mean[:, self.index], factor[:, self.index]
            inside = Integrals(self._integrand, *weighted).draw(
                DRAW_ERROR, repeats, own
            )
            if len(lost := np.argwhere(np.isnan(inside))):
                raise ValueError(
                    "no coefficients within their bounds are possible"
                    f"{describe(sample_of(block, int(lost[0, 0]) // self._curves))}"
                )
            drawn = _given(mean, factor, self.index, inside, own)
            drawn[..., self.index] = inside
            out[rows] = drawn.reshape(out[rows].shape)

        for_each(draw_block, range(len(blocks)))
        shape = len(everything), count * repeats, *self._structure.stack_shape
        return out.transpose(3, 0, 2, 1).reshape(shape)


def _given(
    mean: Array, factor: Array, index: Array, known: Array, rng: np.random.Generator
) -> Array:
    """Draws of mean + factor @ normals, given the entries ``index`` of each draw.

    ``known`` and the result have the shape (Gaussians, draws, entries).
    """
    if len(index) == mean.shape[1]:
        return known
    own = factor[:, index]
    normals = rng.standard_normal((len(mean), factor.shape[2], known.shape[1]))
    miss = (known - mean[:, None, index]).swapaxes(1, 2) - own @ normals
    scale = nonzero(np.linalg.norm(own, axis=2, keepdims=True))
    normals += np.linalg.pinv(own / scale, RESOLUTION) @ (miss / scale)
    return np.asarray(mean[:, None] + (factor @ normals).swapaxes(1, 2))
