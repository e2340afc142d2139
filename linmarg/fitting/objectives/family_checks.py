"""Checks that a model with a family suits its data, from the quantiles of its rows."""

import numpy as np

from ..._algebra.common import Array
from ..._input.seeds import stream
from ...target.family.densities import FamilyTarget
from ..report.findings import (
    Findings,
    check_outliers,
    has_structure,
    order_along,
    rows_named,
)
from ..report.flags import is_chi2_large

#: No double holds a quantile beyond so many deviations.
_FARTHEST = 38.0


def check_family(target: FamilyTarget, point: Array, coefficients: Array) -> Findings:
    """χ² is the deviance. A user's family has no quantiles, so its rows pass."""
    layout, rng = target.layout, stream(0)
    (batch,) = target.batches(point[:, None])
    z = (coefficients - batch.mean) / np.where(batch.scale, batch.scale, 1.0)
    curves = batch.curves(z) + layout.clearance
    deviance, of_curve, checked = 0.0, set[str](), []
    for part, (y, mean, sigma) in batch.by_part(curves):
        family, dataset = part.family, part.dataset
        best = family.saturated(y, sigma, batch.values)
        deviance += 2 * np.sum(best - family.log_density(y, mean, sigma, batch.values))
        of_curve |= {*dataset.basis.parameters, *dataset.mean_parameters}
        if (found := family.residuals(y, mean, sigma, rng)) is not None:
            checked.append((dataset, found[0].clip(-_FARTHEST, _FARTHEST)))
    free = np.count_nonzero(batch.scale) + len(of_curve & set(target.names))
    dof = layout.size - int(free)
    if not checked:
        return Findings(float(deviance), dof, [], {})
    residuals = np.concatenate([found for _, found in checked])

    def places(is_far: Array) -> str:
        named, start = [], 0
        for dataset, found in checked:
            far = dataset.row_numbers[is_far[start : start + len(found)]]
            start += len(found)
            key = dataset.likelihood.name or layout.structure.datasets.index(dataset)
            of = f" of data set {key!r}" if len(layout.parts) > 1 else ""
            named += [rows_named(far) + of] if len(far) else []
        return "; ".join(named)

    size, squares = len(residuals), float(residuals @ residuals)
    is_large = bool(is_chi2_large(np.array([squares]), np.array([size]))[0])
    problems = check_outliers(residuals, size, False, places)
    along_x = np.concatenate([r[order_along(d.x, len(r))] for d, r in checked])
    flags = {
        "chi2": is_large,
        "outliers": bool(problems),
        "structure": has_structure(along_x, size, 0.0),
    }
    if is_large:
        problems.insert(
            0,
            f"The quantile residuals have a χ² of {squares:.4g} for {size} rows, which "
            "is far too large for this family. Improve the model, widen the priors, or "
            "use a family with more scatter.",
        )
    return Findings(float(deviance), dof, problems, flags)
