"""What `optimize` minimizes, with the linear parameters solved for at each point.

This is variable projection (Golub & Pereyra 1973, SIAM J. Numer. Anal. 10, 413), with
the Jacobian of Kaufman (1975, BIT 15, 49), whose gradient is exact.
"""

from collections.abc import Callable, Generator, Hashable
from contextlib import contextmanager
from typing import Any, Literal, NamedTuple, TypeAlias

import attrs
import numpy as np

from ..._algebra.common import EPS, Array, nonzero, row_norms
from ..._algebra.optimum import Coefficients, best_within, residuals_of
from ..._algebra.problem import Data, Prior
from ..._compiler.graph.derivatives import derivatives
from ..._input.functions import Values, parameters_of
from ..._input.messages import describe
from ..._input.seeds import stream
from ..._input.tables import length
from ..._runtime.errors import InputWarning, silenced
from ...model.linear_gaussian import router_of, structure_of
from ...model.marginalization import require_consistent
from ...model.structure.dataset import DataSet
from ...target.densities import Target
from ...target.factors import log_factor_at
from ..local.box import LEAST_SCATTER
from ..local.descent import descend_generally, descend_least_squares
from ..local.differences import Differences, Function
from ..local.polish import capped_axes
from ..local.problem import (
    UNDEFINED,
    Curvature,
    Estimate,
    Jacobian,
    Projected,
    involved_in,
)
from .checks import check_point, coefficients_at

Kind: TypeAlias = Literal["posterior", "likelihood", "marginal"]

#: The relative error of a slope once the coefficients have undone what they can of it.
_PROJECTION_ERROR = 1e-10
#: The steps, in errors, that give the slopes of a prior, and the Hessian of the cost.
_PRIOR_STEP, _HESSIAN_STEP = 1e-3, 1e-3
#: A prior's peak ends where ln of it has fallen by this, at two Gaussian deviations.
_DEPTH = 2.0
#: The widths that are tried for that peak, as shares of the error that the data leave.
_WIDTHS = 0.5 ** np.arange(128)
#: A curvature is due to a kink if it is this many times that over a wider step.
_SHARPER = 2.0
#: A curvature below this, in units of the rough errors, is only rounding.
_FLAT = 1e-5
#: A Hessian serves until the point has moved by this many errors.
_HESSIAN_REACH = 0.01
#: From further than this many errors, least squares goes before a general descent.
_FAR = 10.0
#: A one-sided difference moves the curve by this share of the data, about the root of
#: rounding. It serves only if the parameter then moves by less than the second share.
_STRIDE, _LONGEST_STRIDE = 1e-8, 1e-4
#: The mean of bounded coefficients is taken from this many draws.
_DRAWS_FOR_MEAN = 4096


class _Hessian(NamedTuple):
    point: Array
    #: Its square root, and the slopes of the coefficients.
    root: Array
    coefficients: Array


def or_nan(function: Function) -> Function:
    def guarded(point: Array) -> Array:
        try:
            return function(point)
        except UNDEFINED:
            return np.array(np.nan)

    return guarded


def _with_spread(root: Array, draws: Array, free: Coefficients) -> Array:
    """A root of the covariance, for coefficients whose priors give them these draws.

    If their covariance is S, and A without those priors, their mean follows the other
    parameters by S A⁻¹ times as much.
    """
    count, own = len(draws), free.solution.covariance.matrix().shape[1]
    offsets = (draws.T - draws.mean(axis=1)) / np.sqrt(draws.shape[1])
    spread = np.asarray(np.linalg.qr(offsets, mode="r")).T
    norms = free.column_norms[:, None]
    whiten = np.linalg.pinv(root[:count, :own] * norms) * norms.T
    moves = spread @ (whiten @ spread).T @ whiten @ root[:count, own:]
    zeros = np.zeros((len(root) - count, spread.shape[1]))
    return np.block([[spread, moves], [zeros, root[count:, own:]]])


def _misfit(dataset: DataSet, values: Values, coefficients: Array) -> Array:
    """The curve less the data, without the work of a design matrix."""
    terms = dataset.basis.terms
    columns = (column for term in terms for column in term.columns(dataset.x, values))
    curve: Any = np.zeros(length(dataset.x))
    for weight, column in zip(coefficients[dataset.columns], columns, strict=True):
        curve = curve + weight * column if weight else curve
    return np.asarray(dataset.as_rows(curve, "the curve") - dataset.target(values))


class Objective(Projected):
    def __init__(self, target: Target, kind: Kind, example: Array) -> None:
        self.target, self.kind = attrs.evolve(target, constraint=None), kind
        self.structure = structure = structure_of(target.model)
        self.space = space = target.space
        if target.constraint is not None:
            self.constraint = lambda points: target.is_allowed(space.wrapped(points))
        # A bound itself may be a value that the model refuses, such as a period of 0.
        ends = [
            (-np.inf, np.inf) if p.circular else (p.low, p.high) for p in space.priors
        ]
        low, high = np.reshape(np.array(ends, float), (-1, 2)).T
        self.low = np.asarray(np.where(low > -np.inf, np.nextafter(low, high), low))
        self.high = np.asarray(np.where(high < np.inf, np.nextafter(high, low), high))
        in_noise = [name for d in structure.datasets for name in d.noise.parameters]
        varying = structure.prior.varying + structure.prior.matrices
        in_prior = parameters_of(*(setting for _, _, setting in varying))
        #: Which free parameters act only through the model's curve.
        self.is_direct = ~np.isin(target.names, [*in_noise, *in_prior])
        #: Whether the checks of the fit ask if the data contradict the linear prior.
        self.judges_prior = kind != "likelihood"
        #: Whether the cost is just half the sum of the squared residuals.
        self.is_least_squares = kind == "likelihood" and not (
            target.log_factor or set(in_noise) & set(target.names)
        )
        data = (
            d.noise.at(self._values(example)).whiten(d.y[:, None])
            for d in structure.datasets
        )
        #: A scatter of the residuals below this is only rounding.
        self.rounding = (
            LEAST_SCATTER * float(np.linalg.norm(np.vstack(list(data))))
            if self.is_least_squares
            else 0.0
        )
        self.traces = router_of(target.model).traces(target.values(example[:, None]))
        self.is_traced = None not in self.traces.values()
        self._differences = Differences(self.low, self.high)
        self._untraced = Differences(self.low, self.high)
        self._last: tuple[bytes, Coefficients] | None = None
        self._last_slopes: tuple[Coefficients, Jacobian] | None = None
        self._hessian: _Hessian | None = None
        #: The step of a one-sided difference along each axis, or zero if none is known.
        self._strides = np.zeros(len(low))
        self._is_descending = False

    def _values(self, point: Array) -> Values:
        fixed = {name: np.float64(value) for name, value in self.target.fixed.items()}
        return fixed | dict(zip(self.target.names, point, strict=True))

    def _counted(self, prior: Prior) -> Prior:
        return prior.flattened() if self.kind == "likelihood" else prior

    def solve(self, point: Array) -> Coefficients:
        if self._last is not None and self._last[0] == point.tobytes():
            return self._last[1]
        values, bounds = self._values(point), self.target.bounds
        data, prior = self.structure.at(values)
        prior = self._counted(prior)
        if bounds is None or self.kind == "marginal":
            found = Coefficients(data, prior)
        else:
            guess = self._last and self._last[1].held
            found = best_within(data, prior, bounds.limits, guess)
        if not found.solution.consistent:
            require_consistent(found.solution, describe(values))
        self._last = point.tobytes(), found
        return found

    def residuals(self, point: Array) -> Array:
        return self.solve(point).residuals[: -len(self.structure.names)]

    def all_residuals(self, point: Array) -> Array:
        return self.solve(point).residuals

    def _log_factor(self, points: Array) -> Array:
        function, count = self.target.log_factor, points.shape[1]
        if function is None:
            return np.zeros(count)
        return log_factor_at(function, self.target.values(points), count)

    def _log_prior(self, points: Array) -> Array:
        if self.kind == "likelihood":
            return np.zeros(points.shape[1])
        return self.space.levelled_log_prior(self.space.wrapped(points))

    def _rest(self, point: Array, data: list[Data], prior: Prior, chi2: float) -> float:
        """The cost, without half of χ², the log_factor and the parameters' priors."""
        if self.is_least_squares:
            return 0.0
        target, column = self.target, point[:, None]
        if self.kind == "marginal":
            whole = self._log_factor(column) - target.log_likelihood(column)
            return float(whole[0] - 0.5 * chi2)
        rest = 0.5 * sum(part.noise.log_det for part in data) + prior.log_volume()
        if self.kind == "posterior" and target.bounds is not None:
            rest += np.sum(target.bounds.log_prior_mass(target.values(column), 1))
        return float(rest)

    def cost(self, point: Array) -> float:
        column = point[:, None]
        if self.constraint is not None and not self.constraint(column)[0]:
            return np.inf
        found = self.solve(point)
        density = self._log_prior(column) + self._log_factor(column)
        rest = self._beyond_chi2(point, found) - density[0]
        return float(0.5 * found.residuals @ found.residuals + rest)

    def _beyond_chi2(self, point: Array, found: Any) -> float:
        chi2 = float(found.residuals @ found.residuals)
        return self._rest(point, found.data, found.prior, chi2)

    def _traced_slopes(self, point: Array, found: Coefficients) -> Array:
        """The curve's slope against each parameter, with NaN where it is not known."""
        values, pieces = self._values(point), []
        place = {name: axis for axis, name in enumerate(self.target.names)}
        for dataset in self.structure.datasets:
            basis, piece = dataset.basis, np.zeros((dataset.size, len(point)))
            weights = dict(zip(basis.names, found.values[dataset.columns], strict=True))
            sources: list[tuple[Hashable, tuple[str, ...], list[float]]] = [
                (term, term.parameters, [weights[name] for name in term.names])
                for term in basis.terms
            ]
            sources.append(("mean", dataset.mean_parameters, [1.0]))
            for key, names, factors in sources:
                trace = self.traces.get((dataset, key))
                slopes = derivatives(trace, values, factors) if trace else None
                for name in place.keys() & names:
                    slope = np.nan if slopes is None else slopes.get(name, 0.0)
                    piece[:, place[name]] += slope
            pieces.append(piece)
        return np.vstack(pieces)

    def _curve_slopes(self, point: Array, found: Coefficients) -> tuple[Array, Array]:
        """The same, from differences where need be, and their relative errors."""
        slopes = self._traced_slopes(point, found)
        errors = np.zeros(len(point))

        def misfit(point: Array) -> Array:
            values, datasets = self._values(point), self.structure.datasets
            return np.concatenate([_misfit(d, values, found.values) for d in datasets])

        axes = np.flatnonzero(~np.isfinite(slopes).all(axis=0))
        if not len(axes):
            return slopes, errors
        here = [p.design @ found.values[p.columns] - p.target for p in found.data]
        value = np.concatenate(here)
        size = float(np.linalg.norm(np.concatenate([p.target for p in found.data])))
        if self._is_descending and self._strides[axes].all():
            ahead = self._slopes_ahead(or_nan(misfit), point, value, axes)
            if np.isfinite(ahead).all():
                slopes[:, axes], errors[axes] = ahead, _STRIDE
                return slopes, errors
        slopes[:, axes], errors[axes] = self._differences.slopes(
            or_nan(misfit), point, value, axes, size
        )
        lengths = row_norms(slopes[:, axes].T)
        strides = _STRIDE * size / np.where(lengths > 0, lengths, np.inf)
        is_near = (
            strides
            < _LONGEST_STRIDE * np.minimum(np.abs(point), self.high - self.low)[axes]
        )
        self._strides[axes] = np.where(is_near, strides, 0.0)
        return slopes, errors

    def _slopes_ahead(
        self, function: Function, point: Array, value: Array, axes: Array
    ) -> Array:
        """From one-sided differences, which are good enough to lead downhill."""
        slopes = np.empty((len(value), len(axes)))
        for i, axis in enumerate(axes):
            moved, stride = point.copy(), self._strides[axis]
            moved[axis] += stride if point[axis] + stride < self.high[axis] else -stride
            slopes[:, i] = (function(moved) - value) / (moved[axis] - point[axis])
        return slopes

    def _size(self, found: Coefficients) -> float:
        """The norm of the terms that cancel to leave the residuals."""
        data = (part.residuals(0 * found.values) for part in found.data)
        terms = np.concatenate([*data, found.values * found.column_norms])
        return float(np.linalg.norm(terms))

    def jacobian(self, point: Array) -> Jacobian:
        found = self.solve(point)
        if self._last_slopes is not None and self._last_slopes[0] is found:
            return self._last_slopes[1]
        curve, errors = self._curve_slopes(point, found)
        pieces = np.split(curve, np.cumsum([len(p.target) for p in found.data])[:-1])
        moves = -found.responses(pieces)
        pairs = list(zip(found.data, pieces, strict=True))
        scale = row_norms(np.vstack([p.noise.whiten(piece) for p, piece in pairs]).T)
        rows = [
            -p.noise.whiten(piece + p.design @ moves[p.columns]) for p, piece in pairs
        ]
        residuals = np.vstack([*rows, found.prior.scores(moves)])
        slopes = Jacobian(residuals, moves, found.residuals @ residuals, scale, errors)
        if len(axes := np.flatnonzero(~self.is_direct | (self.kind == "marginal"))):
            self._add_untraced(slopes, point, found, axes)
        slopes = slopes._replace(scale=nonzero(slopes.scale))
        self._last_slopes = found, slopes
        return slopes

    def _add_untraced(
        self, slopes: Jacobian, point: Array, found: Coefficients, axes: Array
    ) -> None:
        """Those of the noise and the prior, and of the volume of a marginal.

        At their optimum the coefficients may stay put, which spares a solve, unless
        the values that they may take change too.
        """
        structure, rows = self.structure, len(found.residuals)
        may_stay = not (
            self.kind == "marginal"
            or structure.prior.matrices
            or any(part.noise.singular for part in found.data)
            or any(
                (found.prior.std[i] == 0).any() for _, i, _ in structure.prior.varying
            )
        )

        def outcome(point: Array) -> Array:
            if may_stay:
                values, coefficients = self._values(point), found.values
                pairs = zip(structure.datasets, found.data, strict=True)
                data = [attrs.evolve(p, noise=d.noise.at(values)) for d, p in pairs]
                prior = self._counted(structure.prior.at(values))
            else:
                moved = self.solve(point)
                data, prior, coefficients = moved.data, moved.prior, moved.values
            residuals = residuals_of(data, prior, coefficients)
            rest = self._rest(point, data, prior, float(residuals @ residuals))
            return np.concatenate(
                [residuals, coefficients * found.column_norms, [rest]]
            )

        value = outcome(point)
        size = np.linalg.norm(found.residuals) if may_stay else self._size(found)
        changes, slopes.errors[axes] = self._untraced.slopes(
            or_nan(outcome), point, value, axes, float(size + abs(value[-1]))
        )
        moves = changes[rows:-1] / found.column_norms[:, None]
        slopes.residuals[:, axes] = (
            may_stay * slopes.residuals[:, axes] + changes[:rows]
        )
        slopes.coefficients[:, axes] = may_stay * slopes.coefficients[:, axes] + moves
        slopes.gradient[axes] = (
            found.residuals @ slopes.residuals[:, axes] + changes[-1]
        )
        slopes.scale[axes] = np.hypot(slopes.scale[axes], row_norms(changes[:-1].T))
        self._last = point.tobytes(), found

    def _density_slopes(
        self, log_density: Function, point: Array, scale: Array
    ) -> Array:
        """The slopes of minus a cheap function of the parameters."""
        span = np.minimum(self.high - self.low, np.abs(point) + (point == 0))
        steps = (point + _PRIOR_STEP * np.minimum(1 / scale, span)) - point
        centre = np.clip(point, self.low + steps, self.high - steps)[:, None]
        moves = np.hstack([np.diag(steps), -np.diag(steps), 0 * centre])
        found = -log_density(
            np.clip(centre + moves, self.low[:, None], self.high[:, None])
        )
        ahead, behind = (found[:-1] - found[-1]).reshape(2, -1) / steps
        return np.asarray(np.nan_to_num(0.5 * (ahead - behind), posinf=0, neginf=0))

    def _marginal_gradient(self, point: Array) -> Array:
        with silenced(InputWarning):  # The test of convergence judges the slopes.
            slopes = self.target.model.value_and_gradient(**self._values(point))[1]
        return -np.array([slopes.get(name, 0.0) for name in self.target.names])

    def gradient(self, point: Array, *, with_prior: bool = True) -> Array:
        if self.kind == "marginal" and self.target.bounds is None:
            # The scale only sets the steps along the priors, so any recent one serves.
            slopes = self._last_slopes[1] if self._last_slopes else self.jacobian(point)
            slopes = slopes._replace(gradient=self._marginal_gradient(point))
        else:
            slopes = self.jacobian(point)

        def log_density(points: Array) -> Array:
            return self._log_factor(points) + (with_prior and self._log_prior(points))

        if self.is_least_squares:
            return slopes.gradient
        return slopes.gradient + self._density_slopes(log_density, point, slopes.scale)

    def rough_curvature(
        self, point: Array, slopes: Jacobian | None = None
    ) -> Curvature:
        """That of Gauss and Newton, which is the usual one for least squares."""
        slopes, found = slopes or self.jacobian(point), self.solve(point)
        noise = 1.0
        if self.is_least_squares:
            scatter = np.linalg.norm(found.residuals) / np.sqrt(self.structure.rows)
            noise = float(scatter + LEAST_SCATTER * self._size(found)) or 1.0
        errors = np.maximum(slopes.errors, _PROJECTION_ERROR)
        return Curvature(
            self.gradient(point), slopes.residuals, slopes.scale, errors, noise
        )

    def _prior_bends(self, point: Array) -> Array:
        """A kink is sharp at one point, so no more counts than the whole peak shows."""
        bends, scale = np.zeros(len(point)), self.jacobian(point).scale
        for axis, prior in enumerate(self.space.priors):
            low, high = self.low[axis], self.high[axis]
            longest = min((prior.high - prior.low) / 2, (abs(point[axis]) + 1) / EPS)
            steps = min(1 / scale[axis], longest) * _WIDTHS
            centres = np.clip(point[axis], low + steps, high - steps)
            places = centres + np.outer([-1, 0, 1], steps)
            points = np.repeat(point[:, None], places.size, axis=1)
            points[axis] = np.clip(places.ravel(), low, high)
            left, middle, right = self._log_prior(points).reshape(places.shape)
            falls = middle - (left + right) / 2
            is_within = falls <= _DEPTH
            is_near = steps <= _PRIOR_STEP * steps[is_within.argmax()]
            chosen = [is_within.argmax(), is_near.argmax()]
            bends[axis] = (2 * falls[chosen] / steps[chosen] ** 2).min()
        return np.asarray(np.nan_to_num(bends, posinf=0, neginf=0))

    def _gradient_changes(self, point: Array, axes: Array) -> Array:
        """The slopes of the gradient and of the coefficients, along the rough errors.

        Across a kink they grow as the step shrinks, so there it is widened to an error.
        """

        def outcome(point: Array) -> Array:
            gradient = self.gradient(point, with_prior=False)
            return np.append(gradient @ axes, self.solve(point).values)

        def inside(reach: Array) -> Array:
            margin = 1.01 * np.abs(reach)
            return np.asarray(np.clip(point, self.low + margin, self.high - margin))

        centre, size = inside(_HESSIAN_STEP * np.abs(axes).max(axis=1)), len(point)
        value, changes = outcome(centre), []

        def moved(point: Array) -> Array:
            return np.asarray(or_nan(outcome)(point) - value)

        for i, axis in enumerate(axes.T):
            change = moved(centre + _HESSIAN_STEP * axis) / _HESSIAN_STEP
            while (sharpest := np.abs(change[:size]).max()) > _SHARPER:
                step = max(change[i], 1) ** -0.5
                middle = inside(step * axis)
                ends = moved(middle + step * axis) - moved(middle - step * axis)
                wide = ends / (2 * step)
                if not _SHARPER * np.abs(wide[:size]).max() < sharpest:
                    break
                change = wide
            changes.append(change)
        return np.asarray(np.nan_to_num(changes).T)

    def _hessian_near(self, point: Array) -> _Hessian:
        """From differences of the gradient. A prior counts only where it narrows."""
        last = self._hessian
        if last and np.linalg.norm(last.root @ (point - last.point)) < _HESSIAN_REACH:
            return last
        axes = capped_axes(self, point, self.rough_curvature(point))
        bends = self._prior_bends(point)
        size, changes = len(point), self._gradient_changes(point, axes)
        hessian = 0.5 * (changes[:size] + changes[:size].T)
        hessian += axes.T * np.maximum(bends, 0) @ axes
        sizes, directions = np.linalg.eigh(hessian)
        sizes = np.where(np.abs(sizes) > _FLAT, np.abs(sizes), 0.0)
        inverse = np.linalg.inv(axes)
        root = np.sqrt(sizes)[:, None] * directions.T @ inverse
        self._hessian = _Hessian(point, root, changes[size:] @ inverse)
        return self._hessian

    def curvature(self, point: Array) -> Curvature:
        if self.is_least_squares or len(point) == 0:
            return self.rough_curvature(point)
        gradient, root = self.gradient(point), self._hessian_near(point).root
        errors = np.full(len(point), _PROJECTION_ERROR)
        return Curvature(gradient, root, nonzero(row_norms(root.T)), errors, 1.0)

    @contextmanager
    def _descending(self) -> Generator[None]:
        """Within this, slopes may be rough. None of those outlasts it."""
        self._is_descending = True
        try:
            yield
        finally:
            self._is_descending = False
            self._last_slopes = self._last_slopes if self.is_traced else None

    def descend(self, start: Array, cost: Callable[[Array], float]) -> None:
        slopes = self.jacobian(start).residuals[:, self.is_direct]
        step = np.linalg.lstsq(
            slopes / nonzero(row_norms(slopes.T)), self.solve(start).residuals, None
        )[0]
        if (
            self.is_least_squares
            or np.linalg.norm(slopes / nonzero(row_norms(slopes.T)) @ step) > _FAR
        ):
            with self._descending():
                start = descend_least_squares(self, start, cost)
        if not self.is_least_squares:
            descend_generally(self, start, cost)

    def _root(self, point: Array) -> tuple[Array, Array, Array]:
        """A root of the covariance, what it leaves undetermined, and the gradient."""
        found = self.solve(point)
        if self.is_least_squares or len(point) == 0:
            slopes = self.jacobian(point)
            curvature, moves = self.rough_curvature(point, slopes), slopes.coefficients
        else:
            curvature = self.curvature(point)
            moves = self._hessian_near(point).coefficients
        # The coefficients follow the nonlinear parameters, and also vary by themselves.
        along = np.vstack([moves, np.eye(len(point))])
        own = np.pad(found.root(), ((0, len(point)), (0, 0)))
        scale = np.append(found.column_norms, curvature.scale)
        is_undetermined = involved_in(along @ curvature.flat, scale)
        is_undetermined[: len(moves)] |= found.is_undetermined
        gradient = np.append(np.zeros(len(moves)), curvature.gradient)
        return np.hstack([own, along @ curvature.axes]), is_undetermined, gradient

    def estimate(self, point: Array) -> Estimate:
        """The errors are those with the coefficients on bounds held there."""
        target, bounds, found = self.target, self.target.bounds, self.solve(point)
        root, is_undetermined, gradient = self._root(point)
        coefficients, count = found.values, len(found.values)
        point = self.space.wrapped(point[:, None])[:, 0]
        if bounds is not None and self.kind == "marginal":
            copies = np.repeat(point[:, None], _DRAWS_FOR_MEAN, 1)
            draws = target.draw_linear(copies, stream(0))
            coefficients = draws.mean(axis=1)
            free = found
            found = coefficients_at(target, point, coefficients[list(bounds.priors)])
            if bounds.priors:  # The flat model's own spread knows nothing of them.
                root = _with_spread(root, draws, free)
                is_undetermined[:count] &= ~free.is_undetermined
        findings = check_point(target, point, found, uses_prior=self.judges_prior)
        unbounded = np.tile([-np.inf, np.inf], (count, 1))
        low, high = (unbounded if bounds is None else bounds.limits).T
        names = np.array([*self.structure.names, *target.names], object)
        is_free = np.append(found.prior.flattened().flat, np.ones(len(point), bool))
        values = np.append(coefficients, point)
        fixed = dict(zip(names[~is_free], values[~is_free].tolist(), strict=True))
        return Estimate(
            tuple(names[is_free]),
            values[is_free],
            root[is_free],
            is_undetermined[is_free],
            np.append(low, self.low)[is_free],
            np.append(high, self.high)[is_free],
            gradient[is_free],
            fixed | target.fixed,
            *findings,
        )
