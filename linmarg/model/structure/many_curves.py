"""A data set of many curves, which share the nonlinear parameters and the prior."""

from __future__ import annotations

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._algebra.careful import Solution, UndeterminedError
from ..._algebra.common import EPS, LOG_2PI, Array
from ..._algebra.covariance import Diagonal, Whitener
from ..._algebra.problem import Data, Prior
from ..._algebra.shared_design import Projection, SharedDesign, prior_roots
from ..._input.functions import Values, sample_of
from ..._input.messages import describe, listing
from ..._runtime.threads import check_stop
from ...likelihood import Likelihood, errors_of_curves
from .bound_prior import BoundPrior
from .dataset import DataSet

#: χ² is taken as a difference of sums only while that loses less than this a point.
_ROUNDING = 1e-11
_NO_EXACT_ROWS = (
    "exact data (sigma=0, or a singular cov) cannot be combined with many curves{}. "
    "Give every point an error, or a jitter."
)


class Weights(NamedTuple):
    """The noise at some samples. Arrays have an axis for those, or one of length 1."""

    #: What the reference noise multiplies each row by, if it is independent.
    of_rows: Array | None
    #: The inverse variances of the curves with their own errors, over the reference's.
    relative: Array
    #: -ln √det(2πC), for the reference and for each curve with its own errors.
    log_constant: Array
    own_log_constants: Array
    #: The noise of the one sample, if it is correlated.
    factor: Whitener | None = None


class Solved(NamedTuple):
    """Each array has an axis for the samples, and then one for the curves."""

    log_evidence: Array
    mean: Array
    #: A root of the covariance of each curve's coefficients.
    root: Array
    #: Which curves leave some coefficient all but free.
    is_weak: Array


class ManyCurves:
    """``dataset`` stands for any one curve, with x, the basis and a reference noise.

    Curves with that noise are *usual*. The others have their own errors or gaps.
    """

    def __init__(
        self,
        likelihood: Likelihood,
        dataset: DataSet,
        prior: BoundPrior,
        names: tuple[str, ...],
    ) -> None:
        self.likelihood, self.dataset = likelihood, dataset
        self._prior, self._names = prior, names
        self.shape = likelihood.y.shape[:-1]
        self.count = math.prod(self.shape)
        rows = dataset.row_numbers
        self.is_kept = ~likelihood.missing.reshape(self.count, -1)[:, rows]
        y = likelihood.y.reshape(self.count, -1)[:, ~dataset.likelihood.missing]
        self.y = np.where(self.is_kept, dataset.as_rows(y, "y"), 0.0)
        is_usual, sigma = self.is_kept.all(axis=1), errors_of_curves(likelihood)
        if dataset.noise.is_independent:
            self._sigma = dataset.noise.errors()
            sigma = self._sigma if sigma is None else sigma[:, rows]
            sigma = np.where(self.is_kept, sigma, np.inf)
            is_usual &= (sigma == self._sigma).all(axis=1)
            self._own_sigma = sigma[~is_usual]
        elif not is_usual.all():
            raise ValueError(
                "correlated noise cannot be combined with rows that only some curves "
                f"leave out, as curve {is_usual.argmin()} does. Mask them in all."
            )
        self.usual, self.own = np.flatnonzero(is_usual), np.flatnonzero(~is_usual)
        self._whitened: dict[str, Array] = {}
        self._fixed_weights: Weights | None = None
        if not dataset.noise.parameters:
            self._fixed_weights = self.weights({}, 1)

    @property
    def flat_names(self) -> tuple[str, ...]:
        return tuple(f"{k}[{i}]" for k in self._names for i in range(self.count))

    @property
    def is_batched(self) -> bool:
        """Whether several samples can be taken at once."""
        noise = self.dataset.noise
        return not self._prior.matrices and (
            noise.is_independent or not noise.parameters
        )

    def weights(self, values: Values, count: int) -> Weights:
        if self._fixed_weights is not None:
            return self._fixed_weights
        noise, rows = self.dataset.noise, self.dataset.size
        if not noise.is_independent:
            factor = noise.at(sample_of(values, 0))
            if factor.singular:
                raise ValueError(_NO_EXACT_ROWS.format(""))
            constant = np.full(1, -0.5 * (factor.log_det + rows * LOG_2PI))
            return Weights(
                None, np.zeros((1, 0, rows)), constant, np.zeros((1, 0)), factor
            )
        scale, jitter = (
            np.atleast_2d(level.at(values)) for level in (noise.scale, noise.jitter)
        )
        variance = (scale * self._sigma) ** 2 + jitter**2
        own = (
            np.where(self._own_sigma < np.inf, scale[:, None] * self._own_sigma, np.inf)
            ** 2
            + jitter[:, None] ** 2
        )
        if not (variance.all() and own.all()):
            raise ValueError(_NO_EXACT_ROWS.format(describe(sample_of(values, 0))))
        logs = np.where(self.is_kept[self.own], np.log(own) + LOG_2PI, 0.0)
        constant = -0.5 * (np.log(variance) + LOG_2PI).sum(axis=1)
        return Weights(
            variance**-0.5, variance[:, None] / own, constant, -0.5 * logs.sum(2)
        )

    def whiten(self, rows: Array, weights: Weights) -> Array:
        """By the reference noise. ``rows`` has the shape (samples or 1, any, rows)."""
        if (factor := weights.factor) is None:
            assert weights.of_rows is not None
            return np.asarray(rows * weights.of_rows[:, None])
        return factor.whiten(rows.reshape(-1, rows.shape[-1]).T).T.reshape(rows.shape)

    @cached_property
    def summary(self) -> tuple[Array, Array]:
        """The usual curves' mean, and few rows with the products of their scatter.

        The rows are orthogonal, and the longest come first.
        """
        mean = self.usual_y.mean(axis=0)
        rows = self.usual_y - mean
        if len(rows) > rows.shape[1]:
            rows = np.asarray(np.linalg.qr(rows, mode="r"))
        return mean, np.linalg.eigh(rows @ rows.T)[1][:, ::-1].T @ rows

    def whitened(self, what: str, weights: Weights) -> Array:
        """The "usual" curves, their "summary", or the "own" ones times weights."""
        cache = self._whitened if self._fixed_weights else {}
        if what not in cache:
            rows = self.summary[1] if what == "summary" else self.y[getattr(self, what)]
            white = self.whiten(rows[None], weights)
            cache[what] = white * weights.relative if what == "own" else white
        return np.asarray(cache[what])

    @cached_property
    def usual_y(self) -> Array:
        return self.y[self.usual] if len(self.own) else self.y

    @cached_property
    def own_squares(self) -> Array | None:
        """χ² about zero of each curve with its own errors, if its χ² may be had by
        taking the explained part off that."""
        if self._fixed_weights is None:
            return None
        weights = self._fixed_weights
        white = self.whiten(self.y[None, self.own], weights)
        squares = (white**2 * weights.relative).sum(axis=2)
        is_precise = EPS * np.linalg.norm(squares) < _ROUNDING * self.is_kept.sum()
        return squares if is_precise else None

    @property
    def made_in_full(self) -> int:
        """For how many curves a sample of a batch needs all the residuals."""
        return len(self.own) if len(self.own) and self.own_squares is None else 0

    def at(
        self,
        values: Values,
        count: int = 1,
        columns: Array | None = None,
        *,
        is_fit: bool = False,
        prior: Prior | None = None,
    ) -> Problems:
        """``values`` is a batch. ``columns`` is its Mᵀ, if that is made already."""
        if columns is None:
            columns = self.dataset.design(values, count).swapaxes(1, 2)
        if prior is None and self._prior.matrices:
            prior = self._prior.at(sample_of(values, 0))
        if prior is None:
            mean, std = self._prior.moments(values, (count,))
        else:
            mean, std = prior.mean[None], prior.std[None]
        roots = prior_roots(std, (prior or self._prior.constant).blocks)
        return Problems(self, values, columns, mean, *roots, is_fit)

    def data(self, values: Values, curves: Array | range) -> list[Data]:
        """Some curves as the careful path takes them, at one sample."""
        dataset, columns = self.dataset, np.arange(len(self._names))
        design, mean, noise = (
            dataset.design(values),
            dataset.mean(values),
            dataset.noise,
        )
        shared, data = noise.at(values), []
        for curve in curves:
            kept, target = self.is_kept[curve], self.y[curve] - mean
            place = self.own.searchsorted(curve)
            if place < len(self.own) and self.own[place] == curve:
                sigma = noise.scale.at_one(values) * self._own_sigma[place]
                own = Diagonal(np.hypot(sigma, noise.jitter.at_one(values))[kept])
                data.append(Data(columns, design[kept], target[kept], own))
            else:
                data.append(Data(columns, design, target, shared))
        return data

    def careful(self, values: Values, curves: Array) -> list[Solution]:
        prior, found = self._prior.at(values), []
        for curve, part in zip(curves, self.data(values, curves), strict=True):
            check_stop()
            try:
                found.append(Solution([part], prior))
            except UndeterminedError as error:
                raise ValueError(
                    f"curve {curve} leaves the flat prior of "
                    f"{listing(self._names[i] for i in error.args[0])} undetermined"
                    f"{describe(values)}. Give it a finite std, or drop that curve."
                ) from None
        return found


class Problems:
    """Those of all curves, at a batch of samples."""

    def __init__(
        self,
        curves: ManyCurves,
        values: Values,
        columns: Array,
        mean: Array,
        roots: Array,
        is_flat: Array,
        is_fit: bool,
    ) -> None:
        self._curves, self._values, self._is_fit = curves, values, is_fit
        self.prior_mean, self.is_flat, self._roots = mean, is_flat, roots
        self.weights = curves.weights(values, len(columns))
        self.columns = self.whiten(columns)
        self.design = SharedDesign(self.columns, roots, is_flat, is_fit)
        #: The curve at the prior's mean, whitened, unless that is zero.
        self.shift: Array | None = None
        if mean.any() or curves.dataset.likelihood.mean is not None:
            rest = np.broadcast_to(curves.dataset.mean(values), columns.shape[::2])
            self.shift = (self.whiten(rest[:, None]) + mean[:, None] @ self.columns)[
                :, 0
            ]

    def whiten(self, rows: Array) -> Array:
        return self._curves.whiten(rows, self.weights)

    def _whitened(self, what: str) -> Array:
        return self._curves.whitened(what, self.weights)

    def _shifted(self, targets: Array) -> Array:
        return targets if self.shift is None else targets - self.shift[:, None]

    def _chi2(self, targets: Array, best: Array, weights: Array | float = 1.0) -> Array:
        """From the residuals themselves, in which nothing large cancels."""
        left = targets - best @ self.design.of_data.swapaxes(1, 2)
        scores = best @ self.design.of_prior.swapaxes(1, 2)
        weighted = left if isinstance(weights, float) else left * weights
        return np.asarray(
            np.einsum("bcn,bcn->bc", weighted, left) + (scores**2).sum(axis=2)
        )

    def _total_of_usual(self) -> Array:
        """The sum of their χ², at a cost that does not grow with their number."""
        curves, size = self._curves, self.columns.shape[1]
        mean, rows = curves.summary
        mean = math.sqrt(len(curves.usual)) * self._shifted(
            self.whiten(mean[None, None])
        )
        total = self._chi2(mean, self.design.project(mean).best)[:, 0]
        # No K columns can explain more than K rows, so in the rest nothing cancels.
        strong = self.whiten(rows[None, :size])
        total += self._chi2(strong, self.design.project(strong).best).sum(axis=1)
        basis, of_rows = self.design.of_data.swapaxes(1, 2), self.weights.of_rows
        if of_rows is None or len(of_rows) == 1:
            rows = self._whitened("summary")[0, size:]
            total += np.einsum("cn,cn->", rows, rows)
        else:
            rows, basis = rows[size:], basis * of_rows[:, None]
            total += of_rows**2 @ np.einsum("cn,cn->n", rows, rows)
        along = (basis.reshape(-1, basis.shape[2]) @ rows.T).reshape(len(total), -1)
        return np.asarray(total - np.einsum("bc,bc->b", along, along))

    def _of_usual(self, with_evidence: bool) -> tuple[Projection, Array | float]:
        """The projections of the usual curves, and their χ² if that is wanted."""
        curves, design, of_rows = self._curves, self.design, self.weights.of_rows
        if with_evidence or of_rows is None:
            targets = self._shifted(self._whitened("usual"))
            found = design.project(targets)
            return found, self._chi2(targets, found.best) if with_evidence else 0.0
        found = design.project(curves.usual_y[None], of_rows)
        if self.shift is not None:
            found.best[:] -= design.project(self.shift[:, None]).best
        return found, 0.0

    def _own(self, is_brief: bool) -> tuple[Projection, Array]:
        """The projections of the curves with their own errors, and their χ²."""
        curves, shift = self._curves, self.shift
        weighted, relative = self._whitened("own"), self.weights.relative
        total = curves.own_squares
        found = self.design.project_weighted(
            weighted, relative, shift, is_brief and total is not None
        )
        if total is None:
            targets = self._shifted(self.whiten(curves.y[None, curves.own]))
            return found, self._chi2(targets, found.best, relative)
        if shift is not None:
            total = total + shift**2 @ relative[0].T - 2 * shift @ weighted[0].T
        return found, total - found.explained

    @property
    def log_noise_constant(self) -> Array:
        """-ln √det(2πC) of all the curves."""
        weights, usual = self.weights, len(self._curves.usual)
        return np.asarray(
            usual * weights.log_constant + weights.own_log_constants.sum(axis=1)
        )

    def log_evidence(self) -> Array:
        """ln p(y) of all curves together, with NaN where in doubt.

        For a fit it is ln of the joint density at the best coefficients, in which the
        factors of 2π are left out, and any others that no parameter changes.
        """
        curves, design = self._curves, self.design
        chi2, volume = np.zeros((2, len(self.columns)))
        is_weak = design.is_weak
        if len(curves.usual):
            chi2 += self._total_of_usual()
        if len(curves.own):
            found, own = self._own(is_brief=True)
            chi2, volume = chi2 + own.sum(axis=1), found.log_volume.sum(axis=1)
            is_weak = found.is_weak.any(axis=1)
        of_noise = self.log_noise_constant
        if not self._is_fit:
            total = of_noise + curves.count * design.log_constant - volume - 0.5 * chi2
            return np.where(is_weak, np.nan, total)
        sizes = np.linalg.norm(self._roots, axis=1)
        of_prior = -np.log(np.where(self.is_flat | (sizes == 0), 1, sizes)).sum(axis=1)
        varies = bool(curves.dataset.noise.parameters)
        return np.asarray(varies * of_noise + curves.count * of_prior - 0.5 * chi2)

    def solve(self, with_evidence: bool = True) -> Solved:
        """Each curve's posterior. Outside a fit, weak ones go the careful way."""
        curves, design, weights = self._curves, self.design, self.weights
        count, size, _ = self.columns.shape
        found = Solved(
            np.zeros((count, curves.count)),
            np.empty((count, curves.count, size)),
            np.empty((count, curves.count, size, size)),
            np.zeros((count, curves.count), bool),
        )
        parts = []
        if len(curves.usual):
            usual, chi2 = self._of_usual(with_evidence)
            parts.append(
                (curves.usual, usual, weights.log_constant[:, None] - 0.5 * chi2)
            )
        if len(curves.own):
            own, chi2 = self._own(is_brief=False)
            parts.append((curves.own, own, weights.own_log_constants - 0.5 * chi2))
        to_coefficients = design.to_coefficients
        for index, part, log_density in parts:
            found.log_evidence[:, index] = (
                log_density + design.log_constant[:, None] - part.log_volume
            )
            found.mean[:, index] = self.prior_mean[
                :, None
            ] + part.best @ to_coefficients.swapaxes(1, 2)
            found.root[:, index] = to_coefficients[:, None] @ part.root
            found.is_weak[:, index] = part.is_weak
        for row in () if self._is_fit else np.flatnonzero(found.is_weak.any(axis=1)):
            index = np.flatnonzero(found.is_weak[row])
            solutions = curves.careful(sample_of(self._values, int(row)), index)
            for curve, solution in zip(index, solutions, strict=True):
                root = solution.covariance.matrix()
                found.log_evidence[row, curve] = solution.log_evidence
                found.mean[row, curve] = solution.mean
                found.root[row, curve] = np.pad(
                    root, ((0, 0), (0, size - root.shape[1]))
                )
        return found

    def residuals(self, coefficients: Array) -> Array:
        """Those of every curve at the first sample, whitened, and zero in its gaps."""
        curves = self._curves
        fitted = (coefficients - self.prior_mean[0]) @ self.columns[0]
        if len(curves.own) == 0:
            return np.asarray(self._shifted(self._whitened("usual"))[0] - fitted)
        left = self._shifted(self.whiten(curves.y[None]))[0] - fitted
        left[curves.own] *= np.sqrt(self.weights.relative[0])
        return np.asarray(left)
