"""The function that a best fit minimizes, with the linear parameters eliminated.

This is variable projection (Golub & Pereyra 1973, SIAM J. Numer. Anal. 10, 413). At
given nonlinear parameters the best coefficients follow from one linear least-squares
problem, whose rows are the whitened data and, unless the prior is ignored, the whitened
prior.
"""

from collections.abc import Hashable
from typing import Literal, NamedTuple, TypeAlias

import attrs
import numpy as np
import scipy.linalg

from .._algebra.common import EPS, Array, nonzero
from .._algebra.problem import Data, Prior
from .._compiler.derivatives import derivatives
from .._compiler.graph import Trace
from .._input.functions import Values, parameters_of
from ..model.linear_gaussian import router_of, structure_of
from ..target.densities import Target
from ..target.factors import log_factor_at

Kind: TypeAlias = Literal["posterior", "likelihood", "marginal"]

#: Exact rows weigh this much more than the largest other, which meets them to rounding.
_EXACT_WEIGHT = 1e7
#: A difference is good when the second is between these shares of the first.
_CURVING = 1e-7, 1e-4
#: The most attempts at finding such a step.
_STEP_ATTEMPTS = 6


class System(NamedTuple):
    """A linear least-squares problem in the variables z.

    The residuals are target - matrix @ z, and the coefficients origin + mapping @ z.
    """

    matrix: Array
    target: Array
    origin: Array
    mapping: Array
    data: list[Data]
    prior: Prior


class Projection(NamedTuple):
    """The best coefficients at one point."""

    point: Array
    system: System
    variables: Array
    coefficients: Array
    residuals: Array
    #: An orthonormal basis of the columns that are not held at a bound, and the map
    #: from its coordinates to the variables.
    span: Array
    inverse: Array
    #: Directions of the variables that no row sees, as columns.
    unseen: Array


def decomposed(matrix: Array) -> tuple[Array, Array, Array]:
    """A basis of the columns, the map back from it, and the null space."""
    if matrix.shape[1] == 0:
        return matrix, np.zeros((0, 0)), np.zeros((0, 0))
    scale = nonzero(np.abs(matrix).max(axis=0, initial=0.0))
    scaled = matrix / scale
    if len(matrix) < matrix.shape[1]:
        scaled = np.pad(scaled, ((0, matrix.shape[1] - len(matrix)), (0, 0)))
    left, sizes, right, _ = scipy.linalg.lapack.dgesdd(scaled, full_matrices=False)
    rank = np.count_nonzero(sizes > 64 * EPS * sizes[0])
    return (
        left[: len(matrix), :rank],
        right[:rank].T / sizes[:rank] / scale[:, None],
        right[rank:].T,
    )


class Objective:
    def __init__(self, target: Target, kind: Kind, example: Array) -> None:
        self.target, self.kind = target, kind
        self.structure = structure = structure_of(target.model)
        self.low = np.array(
            [-np.inf if p.circular else p.low for p in target.space.priors]
        )
        self.high = np.array(
            [np.inf if p.circular else p.high for p in target.space.priors]
        )
        in_noise = {
            name for dataset in structure.datasets for name in dataset.noise.parameters
        }
        varying = [*structure.prior.varying, *structure.prior.matrices]
        settings = [
            s for what, _, s in varying if what == "mean" or kind != "likelihood"
        ]
        #: Which free parameters act otherwise than through the model's curve.
        self.is_indirect = np.array(
            [name in in_noise | set(parameters_of(*settings)) for name in target.names],
            bool,
        )
        #: Whether the objective is just half the sum of the squared residuals.
        self.is_least_squares = (
            kind == "likelihood"
            and not in_noise & set(target.names)
            and not target.log_factor
        )
        self._traces: dict[Hashable, Trace | None] = router_of(target.model).traces(
            target.values(example[:, None])
        )
        self._unconstrained = attrs.evolve(target, constraint=None)
        self._steps = np.zeros(len(target.names))
        self._last: Projection | None = None
        self._last_slopes: tuple[Projection, Array] | None = None
        self._exact_weight: float | None = None
        self.evaluations = 0

    def values(self, point: Array) -> Values:
        fixed = {name: np.float64(value) for name, value in self.target.fixed.items()}
        return fixed | dict(zip(self.target.names, point, strict=True))

    def _prior_rows(self, prior: Prior) -> tuple[Array, Array, Array, Array]:
        """The origin and the mapping, and the prior's rows with their targets."""
        frozen = self.structure.prior.frozen
        size = len(prior.mean)
        origin = np.where(frozen, prior.mean, 0.0)
        free = ~frozen
        if self.kind == "likelihood":
            return origin, np.eye(size)[:, free], np.zeros((0, free.sum())), np.zeros(0)
        rows = np.diag(1 / np.maximum(prior.std, 1e-150))
        subspaces = []
        for block in prior.blocks:
            rows[block.index] = 0
            inverse = np.linalg.pinv(block.root) * ~block.flat[:, None]
            if block.root.shape[1] < len(block.index):
                free[block.index] = False
                origin[block.index] = prior.mean[block.index]
                subspaces.append(np.eye(size)[:, block.index] @ block.root)
            rows[np.ix_(block.index[: len(inverse)], block.index)] = inverse
        mapping = np.hstack([np.eye(size)[:, free], *subspaces])
        rows = rows[~frozen]
        return origin, mapping, rows @ mapping, rows @ (prior.mean - origin)

    def _whitened(self, data: list[Data], pieces: list[Array]) -> Array:
        """Rows of each data set, stacked: first all the noisy ones, then the exact."""
        white = [
            part.noise.whiten(piece) for part, piece in zip(data, pieces, strict=True)
        ]
        exact = [
            p.noise.exact(piece, np.abs(piece))[0]
            for p, piece in zip(data, pieces, strict=True)
            if p.noise.singular
        ]
        if exact and self._exact_weight is None:
            largest = np.abs(np.vstack(white)).max(initial=1.0)
            self._exact_weight = (
                _EXACT_WEIGHT * largest / (np.abs(np.vstack(exact)).max() or 1)
            )
        return np.concatenate([*white, *(rows * self._exact_weight for rows in exact)])

    def system(self, point: Array) -> System:
        self.evaluations += 1
        data, prior = self.structure.at(self.values(point))
        origin, mapping, prior_matrix, prior_target = self._prior_rows(prior)
        pieces = [
            np.column_stack(
                [p.design @ mapping[p.columns], p.target - p.design @ origin[p.columns]]
            )
            for p in data
        ]
        rows = self._whitened(data, pieces)
        matrix = np.concatenate([rows[:, :-1], prior_matrix])
        target = np.concatenate([rows[:, -1], prior_target])
        return System(matrix, target, origin, mapping, data, prior)

    def _held_at_bounds(
        self, system: System, variables: Array
    ) -> tuple[Array, Array] | None:
        """The bounded solution and which variables it holds, if any bound acts."""
        if self.target.bounds is None or self.kind == "marginal":
            return None
        is_direct = np.count_nonzero(system.mapping, axis=0) == 1
        limits = self.target.bounds.limits[np.abs(system.mapping).argmax(axis=0)]
        low, high = np.where(is_direct[:, None], limits, [-np.inf, np.inf]).T
        if ((variables >= low) & (variables <= high)).all():
            return None
        from scipy.optimize import lsq_linear

        scale = nonzero(np.abs(system.matrix).max(axis=0))
        found = lsq_linear(
            system.matrix / scale,
            system.target,
            (low * scale, high * scale),
            "bvls",
            1e-14,
        )
        return np.where(found.active_mask < 0, low, high), found.active_mask != 0

    def project(self, point: Array) -> Projection:
        if self._last is not None and (self._last.point == point).all():
            return self._last
        system = self.system(point)
        matrix, target = system.matrix, system.target
        span, inverse, unseen = decomposed(matrix)
        variables = inverse @ (target @ span)
        if bounded := self._held_at_bounds(system, variables):
            limits, held = bounded
            span, inverse, unseen = decomposed(matrix * ~held)
            variables = np.where(held, limits, 0.0)
            inverse[held] = 0
            variables += inverse @ ((target - matrix @ variables) @ span)
        # One step of refinement recovers the digits that a large signal cost.
        variables += inverse @ ((target - matrix @ variables) @ span)
        coefficients = system.origin + system.mapping @ variables
        residuals = target - matrix @ variables
        self._last = Projection(
            point.copy(),
            system,
            variables,
            coefficients,
            residuals,
            span,
            inverse,
            unseen,
        )
        return self._last

    def cost(self, point: Array) -> float:
        """Minus the logarithm of what is maximized, but for a constant."""
        is_allowed = (
            self.target.constraint is None or self.target.is_allowed(point[:, None])[0]
        )
        return self.unconstrained_cost(point) if is_allowed else np.inf

    def unconstrained_cost(self, point: Array) -> float:
        target = self._unconstrained
        column = point[:, None]
        total = 0.0 if self.kind == "likelihood" else -self.log_prior(point)
        if self.kind == "marginal":
            return total - float(target.log_likelihood(column)[0])
        found = self.project(point)
        total += 0.5 * (found.residuals @ found.residuals)
        if not self.is_least_squares:
            total += 0.5 * sum(part.noise.log_det for part in found.system.data)
        if target.log_factor:
            total -= log_factor_at(target.log_factor, target.values(column), 1)[0]
        if self.kind == "posterior":
            total += _log_volume(found.system.prior)
            if target.bounds:
                total += np.sum(target.bounds.log_prior_mass(target.values(column), 1))
        return float(total)

    def log_prior(self, point: Array) -> float:
        space = self.target.space
        return float(space.levelled_log_prior(space.wrapped(point[:, None]))[0])

    def _traced_slopes(self, found: Projection) -> Array | None:
        """The whitened curve's slope against each free parameter, from the traces."""
        values, pieces = self.values(found.point), []
        for dataset in self.structure.datasets:
            weights = dict(
                zip(
                    dataset.basis.names,
                    found.coefficients[dataset.columns],
                    strict=True,
                )
            )
            sources: list[tuple[Hashable, list[float]]] = [
                (term, [weights[n] for n in term.names])
                for term in dataset.basis.terms
                if term.parameters
            ]
            sources += [("mean", [1.0])] if dataset.mean_parameters else []
            pieces.append(np.zeros((dataset.size, len(found.point))))
            for key, factors in sources:
                trace = self._traces[dataset, key]
                slopes = None if trace is None else derivatives(trace, values, factors)
                if slopes is None:
                    return None
                for i, name in enumerate(self.target.names):
                    if name in slopes:
                        pieces[-1][:, i] += slopes[name]
        return self._whitened(found.system.data, pieces)

    def _difference(self, found: Projection, axis: int) -> Array:
        """The residuals' slope along one axis, with a step that suits their scale."""
        centre = found.point[axis]
        low = self.low[axis]
        high = self.high[axis]
        size = abs(centre) or min(1.0, high - low)
        longest = min(0.01 * (high - low), max(size, 1.0))

        def change(step: float) -> Array:
            point = found.point.copy()
            point[axis] += step
            system = self.system(point)
            return np.asarray(
                system.target - system.matrix @ found.variables - found.residuals
            )

        step = self._steps[axis] or min(1e-6 * size, longest)
        for _ in range(_STEP_ATTEMPTS):
            step = self._steps[axis] = (centre + max(step, 64 * EPS * size)) - centre
            if low < centre - step and centre + step < high:
                ahead, behind = change(step), change(-step)
                first = 0.5 * (ahead - behind)
                second = ahead + behind
            else:
                inward = 1 if centre - low < high - centre else -1
                near = change(inward * step)
                far = change(2 * inward * step)
                first = inward * (2 * near - 0.5 * far)
                second = far - 2 * near
            rounding = 1e3 * EPS * np.linalg.norm(found.system.target)
            length = np.linalg.norm(first)
            curving = np.linalg.norm(second)
            if curving > max(_CURVING[1] * length, rounding):
                step *= max(1e-3, 0.1 * _CURVING[1] * length / curving)
            elif (
                curving < _CURVING[0] * length + rounding
                and length < 1e7 * rounding
                and step < longest
            ):
                step = min(100 * step, longest)
            else:
                break
        return np.asarray(first / self._steps[axis] * (length > rounding))

    def slopes(self, found: Projection) -> Array:
        """The residuals' slope against each free parameter, at fixed coefficients."""
        if self._last_slopes is not None and self._last_slopes[0] is found:
            return self._last_slopes[1]
        slopes = np.zeros((len(found.residuals), len(found.point)))
        by_difference = np.ones(len(found.point), bool)
        traced = self._traced_slopes(found)
        if traced is not None:
            slopes[: len(traced)] = -traced
            by_difference = self.is_indirect | ~np.isfinite(traced).all(axis=0)
        for axis in np.flatnonzero(by_difference).tolist():
            slopes[:, axis] = self._difference(found, axis)
        self._last_slopes = found, slopes
        return slopes

    def jacobian(self, point: Array) -> Array:
        """That of the projected residuals, as Kaufman (1975) simplifies it."""
        found = self.project(point)
        slopes = self.slopes(found)
        return np.asarray(slopes - found.span @ (found.span.T @ slopes))


def _log_volume(prior: Prior) -> float:
    """ln √det Λ, over the directions in which it is neither zero nor infinite."""
    total = float(np.log(prior.std[(prior.std > 0) & (prior.std < np.inf)]).sum())
    for block in prior.blocks:
        total += float(
            np.log(np.linalg.svd(block.root[:, ~block.flat], compute_uv=False)).sum()
        )
    return total
