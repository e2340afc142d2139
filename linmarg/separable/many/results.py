"""The fits of many curves, as arrays that blocks fill in."""

import numpy as np

from ..._algebra.common import Array
from ..._algebra.sweep import swept
from ...fitting.local.side_by_side import Box, Optima
from ...results.best_fit import BestFits
from ..residuals import Residuals
from .blocks import CurveBlock

#: A nonlinear parameter does nothing if it moves the curve by less than this share.
_NO_EFFECT = 1e-10


class Results:
    """A curve that no block reports keeps NaN."""

    def __init__(
        self, problem: Residuals, shape: tuple[int, ...], least_sizes: Array
    ) -> None:
        """``least_sizes`` is NaN for the linear parameters."""
        self._problem, self._shape, self._sizes = problem, shape, least_sizes[:, None]
        count, size = int(np.prod(shape)), len(problem.parameters.names)
        self._popt = np.full((count, size), np.nan)
        self._pcov = np.full((count, size, size), np.nan)
        self._chi2, self._dof = np.full(count, np.nan), np.zeros(count, int)
        self._converged = np.zeros(count, bool)

    def _has_idle_parameter(self, block: CurveBlock, found: Optima, box: Box) -> Array:
        slopes = np.einsum("iik->ik", found.sums)[:-1]
        effects = slopes * (found.points**2 + self._sizes**2)
        # Terms that cancel may be far larger than the curve.
        terms = (slopes * found.points**2)[np.isnan(self._sizes[:, 0])].sum(axis=0)
        is_idle = effects <= _NO_EFFECT**2 * (block.scatter.size + terms)
        return np.asarray(is_idle[[*box.moving]].any(axis=0))

    def covariances(
        self, block: CurveBlock, found: Optima, box: Box
    ) -> tuple[Array, Array]:
        """The sums with -(JᵀJ)⁻¹ in place of JᵀJ, and which curves that determines."""
        sums, is_singular = swept(found.sums, box.moving)
        is_free = is_singular | self._has_idle_parameter(block, found, box)
        return np.array(sums), ~is_free

    def record(
        self, block: CurveBlock, found: Optima, covariance: Array, converged: Array
    ) -> None:
        problem, index = self._problem, block.numbers
        popt, pcov = found.points.T, covariance.transpose(2, 0, 1)
        if len(problem.free) < len(problem.parameters.names):
            popt = np.tile(problem.parameters.low, (len(index), 1))
            pcov = np.zeros((len(index), *self._pcov.shape[1:]))
            popt[:, problem.free] = found.points.T
            pcov[:, problem.free[:, None], problem.free] = covariance.transpose(2, 0, 1)
        is_fit = found.chi2 < np.inf
        self._popt[index], self._pcov[index] = popt, pcov
        self._chi2[index], self._dof[index] = found.chi2, block.scatter.dof
        self._converged[index] = converged & is_fit
        lost = index[~is_fit]
        self._popt[lost] = self._pcov[lost] = self._chi2[lost] = np.nan

    def record_separate(self, block: CurveBlock, found: Optima, box: Box) -> None:
        """As in scipy, a curve that leaves any parameter free has an infinite pcov."""
        sums, is_determined = self.covariances(block, found, box)
        covariance, dof = -sums[:-1, :-1], block.scatter.dof
        if self._problem.unknown_errors:
            covariance *= found.chi2 / dof
            is_determined &= dof > 0
        covariance[..., ~is_determined] = np.inf
        converged = found.converged & is_determined
        self.record(block, found, covariance, converged)

    def finished(self, nonlinear: list[str]) -> tuple[Array, Array, BestFits]:
        names, shape = self._problem.parameters.names, self._shape
        popt = self._popt.reshape(*shape, len(names))
        pcov = self._pcov.reshape(*shape, len(names), len(names))
        chi2, dof, converged = (
            array.reshape(shape) for array in (self._chi2, self._dof, self._converged)
        )
        facts = {
            "objective": "likelihood",
            "nonlinear": nonlinear,
            "fit_problems": _problems(chi2, pcov, converged),
            "notes": [],
        }
        values = {name: popt[..., i] for i, name in enumerate(names)}
        errors = {name: np.sqrt(pcov[..., i, i]) for i, name in enumerate(names)}
        best = BestFits(values, errors, None, chi2, dof, converged, (), facts)  # type: ignore[arg-type]
        return popt, pcov, best


def _problems(chi2: Array, pcov: Array, converged: Array) -> list[str]:
    """One sentence, which counts the curves that have no sound fit."""
    if converged.all():
        return []
    failed = ~converged
    lost = np.isnan(chi2[failed]).sum()
    loose = np.isinf(pcov[failed]).any(axis=(1, 2)).sum()
    counts = {
        'have bad numbers or too few points, and get NaN (nan_policy="omit" leaves '
        "out single points)": lost,
        "do not determine every parameter, and get infinite errors (if they should, "
        "give bounds or p0)": loose,
        "did not reach an optimum": failed.sum() - lost - loose,
    }
    kinds = "; ".join(f"{count:,} {text}" for text, count in counts.items() if count)
    first = ", ".join(map(str, np.unravel_index(failed.argmax(), failed.shape)))
    return [
        f"{failed.sum():,} of the {failed.size:,} curves are marked False in "
        f".best.converged, the first at [{first}]. Of those, {kinds}."
    ]
