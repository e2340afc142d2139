"""What `optimize` minimizes for many curves, at a cost that is linear in their number.

scipy's optimizers see a few rows that have the same products as all the residuals and
their slopes. In those, the residuals are their norm followed by zeros.
"""

from typing import Any, NamedTuple

import attrs
import numpy as np

from ..._algebra.common import Array, nonzero, row_norms
from ..._algebra.problem import Prior
from ..._algebra.shared_design import ByCurve
from ..._compiler.graph.derivatives import derivatives_of_each
from ...gaussian import from_factor
from ...model.structure.many_curves import ManyCurves, Problems, Solved
from ...results.best_fit import BestFit
from ...target.densities import Target
from ..local.box import LEAST_SCATTER, Box, Scatter
from ..local.problem import Curvature, Estimate, Jacobian, involved_in
from ..local.side_by_side import polish_each
from .curve_checks import check_curves
from .objective import Kind, Objective, or_nan


class _Best(NamedTuple):
    """The best coefficients at one point. Arrays have a row for each curve."""

    problems: Problems
    solved: Solved
    prior: Prior
    coefficients: Array
    #: The whitened residuals of the data, and those of the prior.
    of_data: Array
    of_prior: Array
    residuals: Array
    #: Which coefficients lie on a bound.
    is_held: Array

    @property
    def values(self) -> Array:
        return self.coefficients.T.ravel()


def best_within_bounds(
    found: Solved, limits: Array, scatter: Scatter, chi2: Array
) -> Array:
    """Each curve's χ² is a quadratic about its free optimum, which has ``chi2``."""
    coefficients = found.mean.copy()
    is_free = found.root.any(axis=(0, 2))
    outside = np.flatnonzero(
        (np.clip(coefficients, *limits.T) != coefficients).any(axis=1)
    )
    if len(outside) == 0:
        return coefficients
    mean, root = found.mean[outside][:, is_free], found.root[outside][:, is_free]
    root = np.asarray(np.linalg.qr(root.swapaxes(1, 2), mode="r")).swapaxes(1, 2)
    sizes = np.linalg.norm(root, axis=2)
    slopes = np.linalg.inv(root / sizes[..., None]) / sizes[:, None]

    def evaluate(points: Array, problems: Array) -> Array:
        left = slopes[problems] @ (mean[problems] - points.T)[..., None]
        columns = np.concatenate([slopes[problems], left], axis=2)
        sums = (columns.swapaxes(1, 2) @ columns).transpose(1, 2, 0)
        sums[-1, -1] += chi2[outside[problems]]
        return np.asarray(sums)

    box = Box.of(*limits[is_free].T)
    best = polish_each(evaluate, mean.T, box, scatter.take(outside))
    coefficients[np.ix_(outside, is_free)] = best.points.T
    return coefficients


def _to_normals(root: Array, is_held: Array) -> Array:
    """For each curve, the least change of its normals that moves the held so much."""
    sizes = nonzero(np.linalg.norm(root, axis=2))
    unit = root * (is_held / sizes)[..., None]
    return np.asarray(np.linalg.pinv(unit) * (is_held / sizes)[:, None])


def _holding(best: _Best, moves: Array) -> tuple[Array, Array]:
    """What holding coefficients adds to the columns of [r | J], and the new moves.

    ``moves`` are those of free coefficients, with the shape (parameters, curves, K).
    """
    some = best.is_held.any(axis=1)
    root, offsets = best.solved.root[some], (best.solved.mean - best.coefficients)[some]
    undone = np.concatenate([offsets[None], moves[:, some]]).transpose(1, 2, 0)
    normals = _to_normals(root, best.is_held[some]) @ undone
    moves = moves.copy()
    moves[:, some] -= (root @ normals[..., 1:]).transpose(2, 0, 1)
    moves[:, best.is_held] = 0.0
    return normals.reshape(-1, len(undone.T)).T, moves


def _roots_with_held(best: _Best) -> Array:
    """As `Coefficients.root` gives it, for each curve."""
    root, some = best.solved.root.copy(), best.is_held.any(axis=1)
    own, is_held = root[some], best.is_held[some]
    inverse = _to_normals(own, is_held)
    # The normals that move the held ones are no longer needed, so each gets its own.
    turn, _, _ = np.linalg.svd(inverse)
    count = is_held.sum(axis=1, keepdims=True)
    is_spare = np.arange(own.shape[2]) < count
    own = own @ turn * ~is_spare[:, None] * ~is_held[..., None]
    curve, place = np.nonzero(is_held)
    errors = 1 / np.linalg.norm(inverse, axis=1)[is_held]
    own[curve, place, np.nonzero(is_spare)[1]] = errors
    root[some] = own
    return root


class CurvesObjective(Objective):
    def __init__(
        self, target: Target, curves: ManyCurves, kind: Kind, example: Array
    ) -> None:
        super().__init__(target, kind, example)
        bounds, blocks = target.bounds, self.structure.prior.constant.blocks
        if bounds is not None and bounds.priors and kind != "likelihood":
            raise ValueError(
                "with many curves, a distribution on a coefficient cannot be combined "
                f'with optimize("{kind}"). Use "likelihood", or a sampler.'
            )
        if bounds is not None and any(len(b.flat) < len(b.index) for b in blocks):
            raise ValueError(
                "with many curves, optimize cannot combine bounds with a singular prior"
            )
        self._curves = curves
        self._best: tuple[bytes, _Best] | None = None
        self._slopes_of: tuple[_Best, Jacobian] | None = None
        batch = target.values(example[:, None])
        white = curves.whiten(curves.y[None], curves.weights(batch, 1))[0]
        self._scatter = Scatter(curves.is_kept.sum(axis=1), (white**2).sum(axis=1))
        self._norm = float(np.linalg.norm(white))
        self.rounding = LEAST_SCATTER * self._norm if self.is_least_squares else 0.0

    def solve(self, point: Array) -> Any:
        if self._best is not None and self._best[0] == point.tobytes():
            return self._best[1]
        prior = self._counted(self.structure.prior.at(self._values(point)))
        problems = self._curves.at(
            self.target.values(point[:, None]), is_fit=True, prior=prior
        )
        solved = Solved(*(array[0] for array in problems.solve(with_evidence=False)))
        coefficients, of_data = solved.mean, problems.residuals(solved.mean)
        is_held = np.zeros(coefficients.shape, bool)
        if (bounds := self.target.bounds) is not None:
            chi2 = (of_data**2).sum(axis=1)
            coefficients = best_within_bounds(
                solved, bounds.limits, self._scatter, chi2
            )
            of_data = problems.residuals(coefficients)
            is_held = (coefficients[..., None] == bounds.limits).any(axis=2)
            is_held &= solved.root.any(axis=2)
        of_prior = -prior.scores((coefficients - prior.mean).T).T
        residuals = np.zeros(2 * len(point) + 1)
        residuals[0] = np.hypot(np.linalg.norm(of_data), np.linalg.norm(of_prior))
        if not np.isfinite(residuals[0]):
            raise ValueError("the columns overflow when they are divided by the noise")
        best = _Best(
            problems, solved, prior, coefficients, of_data, of_prior, residuals, is_held
        )
        self._best = point.tobytes(), best
        return best

    def residuals(self, point: Array) -> Array:
        return np.asarray(self.solve(point).of_data.ravel())

    def _size(self, found: Any) -> float:
        return self._norm

    def _beyond_chi2(self, point: Array, found: _Best) -> float:
        """The cost, without half of χ², the log_factor and the parameters' priors."""
        target, column, curves = self.target, point[:, None], self._curves
        if self.is_least_squares:
            return 0.0
        if self.kind == "marginal":
            whole = self._log_factor(column) - target.log_likelihood(column)
            return float(whole[0] - 0.5 * found.residuals[0] ** 2)
        each = found.prior.log_volume()
        if self.kind == "posterior" and target.bounds is not None:
            each += np.sum(target.bounds.log_prior_mass(target.values(column), 1))
        return float(curves.count * each - found.problems.log_noise_constant[0])

    def _column_slopes(self, point: Array, best: _Best, errors: Array) -> Array:
        """Those of Mᵀ and of the mean, with the shape (parameters, K + 1, rows).

        The relative errors of any differences are put in ``errors``.
        """
        dataset, values = self._curves.dataset, self._values(point)
        slopes = np.zeros((len(point), len(self.structure.names) + 1, dataset.size))
        sources = [
            (term, term.parameters, len(term.names)) for term in dataset.basis.terms
        ]
        start = 0
        for key, names, count in [*sources, ("mean", dataset.mean_parameters, 1)]:
            trace = self.traces.get((dataset, key))
            found = derivatives_of_each(trace, values) if trace else None
            for axis in np.flatnonzero(np.isin(self.target.names, names)):
                for i in range(count):
                    name = self.target.names[axis]
                    slopes[axis, start + i] = (
                        found[i].get(name, 0.0) if found else np.nan
                    )
            start += count

        def columns(point: Array) -> Array:
            values = self._values(point)
            mean = np.broadcast_to(dataset.mean(values), dataset.size)
            weighted = dataset.design(values).T * sizes
            return np.append(weighted, mean)

        if len(axes := np.flatnonzero(~np.isfinite(slopes).all(axis=(1, 2)))):
            sizes = nonzero(row_norms(best.coefficients.T))[:, None] / np.sqrt(
                self._curves.count
            )
            value = columns(point)
            changes, errors[axes] = self._differences.slopes(
                or_nan(columns), point, value, axes, float(np.linalg.norm(value))
            )
            slopes[axes] = changes.T.reshape(len(axes), -1, dataset.size)
            slopes[axes, :-1] /= sizes
        return slopes

    def _projected_slopes(
        self, best: _Best, slopes: Array
    ) -> tuple[Array, Array, Array]:
        """The columns of [r | J] in fewer rows, the moves of t, and the slopes' norms.

        The usual curves are first turned so that only K + 1 of them have any slope.
        """
        curves, design = self._curves, best.problems.design
        factors = np.column_stack([best.coefficients, np.ones(curves.count)])
        left = np.hstack([best.of_data, best.of_prior])
        if best.is_held.any():  # `_holding` has the rest of the residuals.
            mean = best.solved.mean
            of_prior = -best.prior.scores((mean - best.prior.mean).T).T
            left = np.hstack([best.problems.residuals(mean), of_prior])
        basis = np.vstack([design.of_data[0], design.of_prior[0]])
        moves = np.empty((len(slopes), curves.count, basis.shape[1]))
        pieces, squares = [], np.zeros(len(slopes))
        for index in (index for index in (curves.usual, curves.own) if len(index)):
            if index is curves.usual:
                turn, own = np.linalg.qr(factors[index])
                changes, residuals = own @ slopes, turn.T @ left[index]
                weights = np.ones(1)
                fitted = design.project(changes).best
                moves[:, index] = -turn @ fitted
            else:
                relative = best.problems.weights.relative
                changes, residuals = factors[index] @ slopes, left[index]
                project = design.project_weighted
                fitted = np.array(
                    [project(c * relative, relative, None).best[0] for c in changes]
                )
                moves[:, index], weights = -fitted, np.sqrt(relative)
            rows = fitted @ basis.T
            rows[..., : changes.shape[2]] -= changes
            rows[..., : changes.shape[2]] *= weights
            squares += ((changes * weights) ** 2).sum(axis=(1, 2))
            pieces.append(np.vstack([residuals.ravel(), rows.reshape(len(slopes), -1)]))
        return np.hstack(pieces), moves, np.sqrt(squares)

    def jacobian(self, point: Array) -> Jacobian:
        best, curves, size = self.solve(point), self._curves, len(point)
        if self._slopes_of is not None and self._slopes_of[0] is best:
            return self._slopes_of[1]
        errors = np.zeros(size)
        white = best.problems.whiten(
            self._column_slopes(point, best, errors).reshape(1, -1, curves.dataset.size)
        )
        white = white.reshape(size, -1, curves.dataset.size)
        columns, moves, scale = self._projected_slopes(best, white)
        moves = moves @ best.problems.design.to_coefficients[0].T
        if best.is_held.any():
            of_held, moves = _holding(best, moves)
            columns = np.hstack([columns, of_held])
        pulls = best.of_data.copy()
        pulls[curves.own] *= np.sqrt(best.problems.weights.relative[0])
        factors = np.column_stack([best.coefficients, np.ones(curves.count)])
        gradient = -np.einsum("jkn,kn->j", white, factors.T @ pulls)
        # One more row holds the part of the residuals that the turn has left out.
        norm = best.residuals[0]
        unseen = np.sqrt(max(norm**2 - columns[0] @ columns[0], 0))
        columns = np.hstack(
            [columns, unseen * np.eye(size + 1, size + 1) * np.eye(size + 1)[0]]
        )
        rows = np.zeros((2 * size + 1, size))
        rows[: size + 1] = np.asarray(np.linalg.qr(columns.T, mode="r"))[:, 1:]
        # The first row follows the residuals, whose sign the QR may have turned.
        rows[0] = gradient / norm if norm else rows[0]
        found = Jacobian(
            rows,
            moves.transpose(2, 1, 0).reshape(-1, size),
            gradient,
            scale,
            errors,
        )
        if len(axes := np.flatnonzero(~self.is_direct | (self.kind == "marginal"))):
            self._add_by_differences(found, point, best, axes)
        self._slopes_of = best, found._replace(scale=nonzero(found.scale))
        return self._slopes_of[1]

    def _add_by_differences(
        self, slopes: Jacobian, point: Array, best: _Best, axes: Array
    ) -> None:
        """Those of the noise and the prior, and of the volume of a marginal."""

        def outcome(point: Array) -> Array:
            found = self.solve(point)
            rest = self._beyond_chi2(point, found)
            return np.concatenate(
                [found.of_data.ravel(), found.of_prior.ravel(), [rest]]
            )

        value = outcome(point)
        changes, slopes.errors[axes] = self._untraced.slopes(
            or_nan(outcome), point, value, axes, self._norm + abs(value[-1])
        )
        slopes.gradient[axes] = value[:-1] @ changes[:-1] + changes[-1]
        sizes = row_norms(changes[:-1].T) * ~self.is_direct[axes]
        slopes.residuals[len(point) + 1 + axes, axes] = sizes
        slopes.scale[axes] = np.hypot(slopes.scale[axes], sizes)
        self._best = point.tobytes(), best

    def _curvature_and_moves(self, point: Array) -> tuple[Any, Array]:
        if len(point) == 0:
            empty = np.zeros(0)
            return Curvature(empty, empty, empty, empty, 1.0), np.zeros(
                (self.solve(point).values.size, 0)
            )
        if self.is_least_squares:
            return self.rough_curvature(point), self.jacobian(point).coefficients
        return self.curvature(point), self._hessian_near(point).coefficients

    def estimate(self, point: Array) -> Estimate:
        """Of the nonlinear parameters alone. `with_coefficients` adds the others."""
        curvature, best = self._curvature_and_moves(point)[0], self.solve(point)
        return Estimate(
            self.target.names,
            self.space.wrapped(point[:, None])[:, 0],
            curvature.axes,
            involved_in(curvature.flat, curvature.scale),
            self.low,
            self.high,
            curvature.gradient,
            dict(self.target.fixed),
            *check_curves(
                self.target,
                self._curves,
                point,
                best.coefficients,
                self.judges_prior,
            ),
        )

    def with_coefficients(self, fit: BestFit) -> BestFit:
        """They follow the nonlinear parameters, and also vary by themselves."""
        curves, names = self._curves, self.structure.names
        point = np.array([fit[name] for name in self.target.names])
        with np.errstate(all="ignore"):
            (curvature, moves), best = (
                self._curvature_and_moves(point),
                self.solve(point),
            )
        size, flat = len(names), curves.flat_names
        own = np.pad(
            _roots_with_held(best).swapaxes(0, 1).reshape(-1, size),
            ((0, len(point)), (0, 0)),
        )
        shared = np.vstack([moves, np.eye(len(point))]) @ curvature.axes
        curve = np.append(
            np.tile(np.arange(curves.count), size), np.zeros(len(point), int)
        )
        factor = ByCurve(curve, own, shared)
        errors = factor.std()[: len(flat)].reshape(size, -1)
        is_free = best.prior.flattened().flat
        errors[is_free[:, None] & best.solved.is_weak] = np.inf
        free = np.flatnonzero(
            np.append(is_free.repeat(curves.count), np.ones(len(point), bool))
        )
        every = np.array([*flat, *self.target.names], object)
        gaussian = from_factor(
            np.append(best.values, point)[free], factor.take(free), tuple(every[free])
        )
        if count := best.solved.is_weak.sum():
            fit.diagnostics["fit_problems"].append(
                f"The data do not determine the coefficients of {count:,} of the "
                "curves, whose errors are infinite."
            )

        def by_name(rows: Array) -> dict[str, Any]:
            return dict(zip(names, rows.reshape(size, *curves.shape), strict=True))

        return attrs.evolve(
            fit,
            values=by_name(best.values) | fit.values,
            errors=by_name(errors) | fit.errors,
            gaussian=gaussian,
            rivals=tuple(map(self.with_coefficients, fit.rivals)),
        )
