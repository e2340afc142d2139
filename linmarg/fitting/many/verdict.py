"""Judge the fits of a block: their errors, their flags, and how far to trust them."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..._algebra.common import EPS, Array
from ..local.curvature import Linearized
from ..report import flags
from .family_loss import FamilyLoss
from .finish import Fits, linearized_at
from .function import Axes, StackFunction
from .stack import Block

#: An example's parameters are multiplied by up to this, so that no two are alike.
_JITTER = 1.1


class Verdicts(NamedTuple):
    """The last axis counts curves."""

    points: Array
    #: It is infinite for a curve that has no fit.
    chi2: Array
    counts: Array
    dof: Array
    #: (JᵀJ)⁻¹ is to be multiplied by the variance, but for the loose parameters.
    inverse: Array
    variance: Array
    is_loose: Array
    converged: Array
    #: A row for each of `FLAGS`, and whether a nonlinear parameter presses on a bound.
    flags: Array
    is_piled: Array
    #: The correlation of neighbouring residuals, as a share of its limit.
    structure: Array
    #: The share of the curve's variance that the fit leaves.
    share_left: Array
    #: Whether a search has failed to confirm it, and whether its peak may be noise.
    is_unconfirmed: Array
    is_faint: Array
    #: How near a rival came in the first search, as a share of the signal or of χ².
    closeness: Array
    #: As in `Fits`. They have no rows unless the stack is of one curve.
    root: Array
    pulls: Array

    @classmethod
    def of_none(cls, size: int, count: int) -> "Verdicts":
        def each(value: object, *shape: int) -> Array:
            """Laid out curve by curve, so the user's arrays need be no copies."""
            return np.moveaxis(np.full((count, *shape), value), 0, -1)

        return cls(
            each(np.nan, size),
            each(np.inf),
            each(np.int32(0)),
            each(0),
            each(np.nan, size, size),
            each(np.nan),
            each(False, size),
            each(False),
            np.zeros((len(flags.FLAGS), count), bool),
            each(False),
            each(np.float32(0)),
            each(np.float32(np.inf)),
            each(False),
            each(False),
            each(np.float32(0)),
            each(np.nan, size * (count == 1), size),
            each(np.nan, size * (count == 1)),
        )

    def take(self, index: Array | slice) -> "Verdicts":
        return Verdicts(*(array[..., index] for array in self))

    def put(self, index: Array | slice, other: "Verdicts") -> None:
        for array, new in zip(self, other, strict=True):
            array[..., index] = new

    def flag(self, name: str) -> Array:
        return np.asarray(self.flags[flags.FLAGS.index(name)])

    @property
    def reliable(self) -> Array:
        return np.asarray(self.converged & ~self.is_unconfirmed & ~self.is_faint)

    @property
    def fails_a_check(self) -> Array:
        """To lie on a bound is no failure, unless the data press on it."""
        checks = [i for i, name in enumerate(flags.FLAGS) if name != "edge"]
        return np.asarray(self.flags[checks].any(axis=0) | self.is_piled)

    @property
    def is_clean(self) -> Array:
        return np.asarray(self.reliable & ~self.fails_a_check)

    def errors(self) -> Array:
        errors = np.sqrt(np.einsum("iik->ik", self.inverse) * self.variance)
        return np.where(self.is_loose, np.inf, errors)


class Judge:
    def __init__(
        self,
        function: StackFunction,
        order: Array | slice,
        unknown_errors: bool,
        linear: Callable[[], Axes],
    ) -> None:
        """``order`` sorts the kept rows along x. ``linear`` is asked only at need."""
        self._function, self._order, self._linear = function, order, linear
        self.unknown_errors = unknown_errors
        #: An ordinary point and its problem, which show what f can never determine.
        self.example: Callable[[], tuple[Array, Block]] | None = None

    @cached_property
    def ordinary(self) -> Linearized:
        """Near the example. If f is not defined there, it counts as being regular."""
        assert self.example is not None
        point, block = self.example()
        jitter = _JITTER ** np.cos(np.arange(len(point)))[:, None]
        point = block.box.clip(np.where(point, point, 1.0) * jitter)
        near, chi2 = linearized_at(self._function, point, block)
        if chi2[0] < np.inf:
            return near
        return near._replace(is_loose=near.is_loose & False, scale=near.scale + 1)

    def along_x(self, residuals: Array, block: Block) -> Array:
        """Each curve's residuals in the order of its x, and then its missing points."""
        readings, rows, order = block.readings, self._function.rows, self._order
        if readings.filled_x is not None:
            x = readings.filled_x[block.curves][:, rows.kept]
            if (x[:, 1:] < x[:, :-1]).any():
                order = np.argsort(x, axis=1, kind="stable")
        weights = readings.weights
        has_gaps = weights is not None and (block.counts < rows.length).any()
        if isinstance(order, slice) and not has_gaps:
            return residuals
        index = np.arange(len(rows.numbers)) if isinstance(order, slice) else order
        if rows.is_complex:
            index = np.concatenate([index, index + len(rows.numbers)], axis=-1)
        index = np.broadcast_to(index, residuals.shape)
        if has_gaps and weights is not None:
            is_gap = np.take_along_axis(weights[block.curves] == 0, index, 1)
            index = np.take_along_axis(index, np.argsort(is_gap, 1, "stable"), 1)
        return np.take_along_axis(residuals, index, 1)

    def variance(self, chi2: Array, dof: Array, size: Array) -> Array:
        """Even an exact fit knows the data only as far as they are rounded."""
        if not self.unknown_errors:
            return np.ones(len(chi2))
        return np.asarray(np.maximum(chi2, EPS**2 * size) / np.maximum(dof, 1))

    def tested_chi2(self, chi2: Array, deviates: Array) -> Array:
        """A deviance does not follow χ² at low counts, but its quantiles do."""
        loss = self._function.loss
        if isinstance(loss, FamilyLoss):
            return np.asarray(
                np.einsum("ij,ij->i", deviates, deviates) * loss.has_quantiles
            )
        return chi2

    def _is_nonlinear(self, size: int) -> Array:
        return ~np.isin(range(size), self._linear())[:, None]

    def __call__(
        self, fits: Fits, block: Block, variance: Array | None = None
    ) -> Verdicts:
        """``variance`` is given if it comes from the scatter of all curves together."""
        function, (dof, size), box = self._function, block.scatter, block.box
        residuals = function.residuals(fits.points, block)
        chi2 = np.where(
            fits.chi2 < np.inf, function.loss.total(residuals, block), np.inf
        )
        residuals = function.loss.deviates(residuals, block)
        is_fit = chi2 < np.inf
        own_variance = self.variance(chi2, dof, size)
        is_loose, converged = fits.is_loose, fits.converged & is_fit
        if is_loose.any():
            converged = converged & ~(is_loose & ~self.ordinary.is_loose).any(axis=0)
        if variance is None:
            variance = own_variance
            if self.unknown_errors and dof.min() <= 0:
                is_loose = is_loose | ((dof <= 0) & (box.low < box.high))
        found = np.zeros((len(flags.FLAGS), block.count), bool)
        of_chi2, of_outliers, of_structure, of_edge, of_undetermined = found
        is_inexact = chi2 > flags.EXACT**2 * size
        if not self.unknown_errors:
            of_chi2[:] = flags.is_chi2_large(self.tested_chi2(chi2, residuals), dof)
        if function.loss.has_quantiles:
            at = np.sqrt(own_variance), block.counts, dof, self.unknown_errors
            of_outliers[:] = flags.has_outliers(residuals, *at) & is_inexact
        correlation = flags.neighbour_correlation(self.along_x(residuals, block))
        structure = flags.structure_score(correlation, block.counts, dof) * is_inexact
        of_structure[:] = structure > 1
        is_piled: Any = np.zeros(block.count, bool)
        if box.is_bounded:
            errors = np.sqrt(np.einsum("iik->ik", fits.inverse) * variance)
            is_vast = errors > flags.BEYOND_RANGE * (box.high - box.low)
            if is_vast.any():
                is_loose = is_loose | (is_vast & self._is_nonlinear(len(errors)))
            at_edge = (
                fits.points,
                np.where(is_loose, np.inf, errors),
                fits.pulls / variance,
            )
            is_at_edge, presses = flags.at_edges(*at_edge, box.low, box.high)
            of_edge[:] = is_at_edge.any(axis=0)
            if presses.any():
                is_piled = (presses & self._is_nonlinear(len(errors))).any(axis=0)
        of_undetermined[:] = is_loose.any(axis=0)
        return Verdicts(
            fits.points,
            np.where(is_fit, chi2, np.inf),
            block.counts,
            dof,
            fits.inverse,
            variance,
            is_loose,
            converged,
            found & is_fit,
            is_piled & is_fit,
            structure,
            np.fmin(chi2 / block.spread, np.inf),
            np.zeros(block.count, bool),
            np.zeros(block.count, bool),
            np.zeros(block.count),
            fits.root,
            fits.pulls[: len(fits.root)],
        )
