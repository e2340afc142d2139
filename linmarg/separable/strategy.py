"""How `curve_fit` reaches its answer.

It first polishes all parameters from the start, as scipy would. If the start was given
and proves good, that is the answer. Otherwise the linear parameters are solved for, the
others are searched or polished, and plain calls of f choose among the optima.
"""

import math
import time
import warnings
from collections.abc import Mapping
from contextlib import suppress
from functools import cached_property

import numpy as np

from .._algebra.common import Array
from .._input.arrays import Seed
from .._input.seeds import as_seed, stream
from .._runtime.clock import Clock
from .._runtime.errors import VectorizationWarning
from ..fitting.local.polish import polish, settle
from ..fitting.local.problem import UNDEFINED, Optimum
from ..fitting.objectives.groups import parameter_groups
from ..fitting.objectives.objective import Objective
from ..fitting.objectives.optimize import find_optima
from ..fitting.objectives.scales import AllScales
from ..fitting.report.fit import Fit, with_rivals
from ..posterior import target_of
from ..target.priors import Range
from .model import caller, model_name, posterior_of
from .residuals import Residuals
from .scales import Scales
from .splitting import Split, find_linear
from .symmetry import distance, nearest_image

#: A start was good if its curve has this correlation with the fitted one.
_SAME_SHAPE = 0.8
#: From a good start, the polish ends after a step of fewer errors than this. The
#: covariance must then be good to the second number.
_LAST_STEP, _LARGEST_DOUBT = 1e-6, 1e-5
#: A parameter has changed sides if it is this many errors beyond zero.
_BEYOND_ZERO = 3.0
#: Two optima fit equally well if their costs differ by less than this share.
_EQUAL = 1e-9
#: Linearity is tried at this many draws, beside the start and scipy's answer.
_EXAMPLES = 3
#: The time of a function that is not traced is taken from a batch of this many.
_BATCH = 64
#: An optimum is an alias of an equal one if it is this much sharper.
_ALIAS = 1.01


class Fitter:
    def __init__(self, problem: Residuals, rng: Seed) -> None:
        self.problem, self._rng = problem, rng
        self.parameters = parameters = problem.parameters
        self.names = tuple(parameters.names[i] for i in problem.free)
        self._start = parameters.start()[problem.free]
        self._given = parameters.given[problem.free]
        self._visited = [self._start]
        self._doubts: list[str] = []
        self._projected: Objective | None = None

    @cached_property
    def seed(self) -> int:
        return as_seed(self._rng)

    def _priors(self) -> dict[str, Range]:
        """Where to search for each parameter that has no start."""
        problem = self.problem
        ranges = zip(self.names, self._given, problem.low, problem.high, strict=True)
        return {
            name: Range(low, high)
            if high - low < math.inf
            else Scales(low, high, problem.data)
            for name, given, low, high in ranges
            if math.isnan(given)
        }

    def _named(self, point: Array) -> dict[str, float]:
        return dict(zip(self.names, point, strict=True))

    @cached_property
    def split(self) -> Split:
        """Linearity is tested wherever the fit has been, and may go."""
        priors = self._priors()
        draws = AllScales(list(priors.values())).draw(
            stream(0), _EXAMPLES if priors else 0
        )
        examples = [self._named(point) for point in reversed(self._visited)]
        examples += [
            examples[0] | dict(zip(priors, draw, strict=True)) for draw in draws.T
        ]
        call = caller(self.problem.function, self.parameters)
        unbounded = {
            name for name, prior in priors.items() if isinstance(prior, Scales)
        }
        return find_linear(call, self.names, examples, unbounded)

    def _was_good(self, first: Array, optimum: Optimum) -> Fit | None:
        """The fit, if solving for the linear parameters could not lead elsewhere."""
        problem = self.problem
        if not optimum.converged or np.isnan(self._given).any():
            return None
        if not self.names:
            return Fit(problem.estimate(optimum.point), True, [], {})
        curvature = problem.last_curvature
        if curvature.flat.size or curvature.doubt > _LARGEST_DOUBT:
            return None
        curves = (
            np.array([first, problem.residuals(optimum.point)]) + problem.whitened_y
        )
        level = problem.whitened_level
        curves -= np.outer(curves @ level, level)
        products = curves @ curves.T
        if products[0, 1] < _SAME_SHAPE * math.sqrt(products[0, 0] * products[1, 1]):
            return None
        errors = curvature.noise * np.sqrt((curvature.axes**2).sum(axis=1))
        if (optimum.point * np.sign(self._given) < -_BEYOND_ZERO * errors).any():
            return None
        return Fit(problem.estimate(optimum.point, curvature), True, [], {})

    def _objective(self, priors: Mapping[str, object]) -> Objective:
        problem, named = self.problem, self._named(self._start)
        arguments = problem.function, problem.data.softened(), self.parameters
        target = target_of(posterior_of(*arguments, self.split, priors))
        example = [named[k] for k in self.names if model_name(k) in target.names]
        return Objective(target, "likelihood", np.array(example))

    @staticmethod
    def _cost_of_calls(objective: Objective) -> float:
        """The nanoseconds that f takes for a sample, as a power of ten.

        Nothing else tells a formula from a differential equation, if f is not traced.
        """
        target, dataset = objective.target, objective.structure.datasets[0]
        if objective.is_traced:
            return 0.0
        values = target.values(target.space.draw(stream(0), _BATCH))
        for _ in range(2):  # The first batch finds out whether f broadcasts.
            began = time.thread_time_ns()
            dataset.basis.columns(dataset.x, values)
        each = max(time.thread_time_ns() - began, 1) / _BATCH
        return 10.0 ** round(math.log10(each))

    def _search(self, objective: Objective) -> list[Array]:
        optima, self._doubts = find_optima(
            objective.target,
            objective,
            self.seed,
            Clock(None),
            extra_cost=self._cost_of_calls(objective),
            unknown_errors=self.problem.unknown_errors,
        )
        return [optimum.point for optimum in optima]

    def _completed(self, objective: Objective, nonlinear: Array) -> Array:
        """A point of all the parameters, with the best linear ones."""
        point, is_nonlinear = np.empty(len(self.names)), self._is_nonlinear
        point[is_nonlinear] = nonlinear
        point[~is_nonlinear] = objective.solve(nonlinear).values[
            : len(self.split.linear)
        ]
        return point

    @property
    def _is_nonlinear(self) -> Array:
        return np.array([name not in self.split.linear for name in self.names], bool)

    def _by_split(self) -> list[Array]:
        """Those without a start are searched while the rest stay, and then all move."""
        nonlinear = [name for name in self.names if name not in self.split.linear]
        priors = {k: v for k, v in self._priors().items() if k in nonlinear}
        named = self._named(self._start)
        held = {name: named[name] for name in nonlinear if name not in priors}
        objective = self._objective({} if held else priors)
        points = [self._start[self._is_nonlinear]]
        if priors:
            searched = self._objective({**priors, **held}) if held else objective
            with warnings.catch_warnings(
                action="ignore", category=VectorizationWarning
            ):
                found = self._search(searched)
            points = list(np.tile(points[0], (len(found), 1)))
            for point, values in zip(points, found, strict=True):
                point[np.isin(nonlinear, list(priors))] = values
        if held:
            points = [polish(objective, point).point for point in points]
        self._projected = objective
        return [self._completed(objective, point) for point in points]

    def _candidates(self) -> list[Array]:
        """A split that fails at its own answer is made again, and then given up."""
        call = caller(self.problem.function, self.parameters)
        with suppress(*UNDEFINED):
            for _ in range(2):
                points = self._by_split()
                if self.split.holds_at(call, self._named(points[0])):
                    return points
                self._visited.append(points[0])
                del self.split
        self.split = Split()
        try:
            return self._by_split()
        except UNDEFINED as error:
            if np.isnan(self._given).any():
                self._doubts = [
                    "The search failed, so a better optimum may exist. Narrow the "
                    f"ranges, or give a start. The cause is: {error}"
                ]
        return []

    def _has_ranges(self) -> bool:
        """Whether every nonlinear parameter is to be searched for within its bounds."""
        if np.isinf(self.problem.high - self.problem.low).all():
            return False
        priors = self._priors()
        bounded = {name for name in priors if not isinstance(priors[name], Scales)}
        return bool(bounded) and set(self.names) <= bounded | set(self.split.linear)

    def fit(self) -> Fit:
        problem = self.problem
        with np.errstate(all="ignore"):
            first = problem.residuals(self._start)
            points = self._candidates() if self._has_ranges() else None
            start = points[0] if points else self._start
            plain = polish(problem, start, last_step=_LAST_STEP)
            if problem.is_spent:
                raise RuntimeError(
                    "Optimal parameters not found: the limit on calls of f was "
                    "reached. Raise maxfev, or leave it out."
                )
            if plain.cost < np.inf:
                self._visited.append(plain.point)
            return self._was_good(first, plain) or self._best_of(
                plain, self._candidates() if points is None else points
            )

    def _best_of(self, plain: Optimum, points: list[Array]) -> Fit:
        problem = self.problem
        problem.use_trace()
        is_robust = problem.options.loss is not None
        optima = [polish(problem, point, descends=is_robust) for point in points]
        optima.append(polish(problem, plain.point, descends=False))
        optima = sorted((o for o in optima if o.cost < np.inf), key=lambda o: o.cost)
        if not optima:
            raise problem.error or ValueError(
                "f gives NaN or infinity wherever it was tried. Check it, or give p0."
            )
        optima[0] = settle(problem, optima[0])
        if not optima[0].converged and problem.error is not None:
            raise problem.error
        rounding = problem.rounding(optima[0].point) ** 2
        optima.insert(
            0, self._nearest(optima, optima[0].cost * (1 + _EQUAL) + rounding)
        )
        dof = max(len(problem.whitened_y) - len(self.names), 1)
        variance = 2 * optima[0].cost / dof + rounding if problem.unknown_errors else 1
        fit = with_rivals(
            problem, optima, np.zeros(len(self.names), bool), variance or 1
        )
        return fit._replace(facts={"doubts": self._doubts})

    def _sharpness(self, point: Array) -> float:
        """How fast the curve changes with the logarithm of a nonlinear parameter."""
        slopes = np.abs(point) * self.problem.curvature(point).scale
        return float(slopes[self._is_nonlinear].max(initial=0.0))

    def _nearest(self, optima: list[Optimum], limit: float) -> Optimum:
        """Of the optima within a limit on the cost, and their images, the nearest."""
        problem, objective = self.problem, self._projected
        wanted = np.where(np.isnan(self._given), 1.0, self._given)
        equals = [o for o in optima if o.cost <= limit and o.converged] or optima[:1]

        def completed(nonlinear: Array) -> Array | None:
            assert objective is not None
            if ((nonlinear >= objective.low) & (nonlinear <= objective.high)).all():
                with suppress(*UNDEFINED):
                    point = self._completed(objective, nonlinear)
                    return point if problem.cost(point) <= limit else None
            return None

        def moved(optimum: Optimum) -> Optimum:
            if objective is None:
                return optimum
            nearby = np.outer(optimum.point[self._is_nonlinear], [1, 1.001])
            groups = parameter_groups(objective.target, nearby)
            point = nearest_image(
                optimum.point, wanted, self._is_nonlinear, groups, completed
            )
            return optimum._replace(point=point)

        if np.isnan(self._given).any() and len(equals) > 1:
            # On evenly spaced x a frequency has aliases, which are sharper than it.
            sharpness = [self._sharpness(o.point) for o in equals]
            least = _ALIAS * min(sharpness)
            equals = [o for o, s in zip(equals, sharpness, strict=True) if s <= least]
        return moved(min(equals, key=lambda o: distance(o.point, wanted)))
