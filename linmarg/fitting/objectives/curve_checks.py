"""The checks of a fit, for a model of many curves."""

import numpy as np
from scipy import special

from ..._algebra.common import Array
from ..._input.messages import listing
from ...model.linear_gaussian import structure_of
from ...model.structure.many_curves import ManyCurves
from ...target.densities import Target
from ..report.findings import (
    PRIOR_CHANCE,
    Findings,
    check_chi2,
    check_outliers,
    has_structure,
    order_along,
)


def check_curves(
    target: Target,
    curves: ManyCurves,
    point: Array,
    coefficients: Array | None = None,
    uses_prior: bool = True,
) -> Findings:
    """At one point, by default with the mean of the coefficients' posterior there."""
    structure, dataset = structure_of(target.model), curves.dataset
    values = target.values(point[:, None])
    prior = structure.prior.at({k: np.ravel(v)[0] for k, v in values.items()})
    with np.errstate(all="ignore"):
        given, alone = (
            curves.at(values, is_fit=True, prior=p) for p in (prior, prior.flattened())
        )
        mean, wanted = (p.solve(with_evidence=False).mean[0] for p in (given, alone))
        by_curve = given.residuals(mean if coefficients is None else coefficients)
        residuals = by_curve[curves.is_kept]
        size = np.sum(given.residuals(0 * mean) ** 2)
        least = np.sum(alone.residuals(wanted) ** 2)
    of_curve = {*dataset.basis.parameters, *dataset.mean_parameters} & {*target.names}
    is_free = prior.flattened().flat
    is_moving = np.tile(is_free, (curves.count, 1))
    if target.bounds is not None and coefficients is not None:
        is_moving &= (coefficients[..., None] != target.bounds.limits).all(axis=2)
    linear = np.minimum(curves.is_kept.sum(axis=1), is_moving.sum(axis=1)).sum()
    chi2, dof = (
        float(residuals @ residuals),
        int(len(residuals) - linear - len(of_curve)),
    )
    problems = []
    # Under the model, what the prior adds is χ² with a degree for each coefficient.
    proper = int((is_free & ~prior.flat).sum()) * curves.count * uses_prior
    scores = prior.scores((mean - prior.mean).T)
    excess = np.sum(given.residuals(mean) ** 2) + np.sum(scores**2) - least
    scatter = max(1.0, least / dof) if dof > 0 else 1.0
    if proper and special.chdtrc(proper, max(excess, 0) / scatter) < PRIOR_CHANCE:
        name, curve = np.unravel_index(np.abs(scores).argmax(), scores.shape)
        problems.append(
            f"The data contradict the prior on {structure.names[name]!r}: alone, curve "
            f"{curve} would put it at {wanted[curve, name]:.3g}. Widen the prior's std "
            "to the scale of the data, or move its mean."
        )

    def places(is_far: Array) -> str:
        curve, row = (axis[is_far] for axis in np.nonzero(curves.is_kept))
        pairs = dict.fromkeys(
            zip(curve.tolist(), dataset.row_numbers[row].tolist(), strict=True)
        )
        return f"(curve, row) {listing(pairs, 10)}"

    noise_is_free = bool({*dataset.noise.parameters} & {*target.names})
    of_chi2 = check_chi2(chi2, len(residuals) if proper else dof, dof)
    of_outliers = check_outliers(residuals, dof, noise_is_free, places)
    order = order_along(dataset.x, by_curve.shape[1])
    along_x = by_curve[:, order][curves.is_kept[:, order]]
    flags = {
        "chi2": bool(of_chi2),
        "outliers": bool(of_outliers),
        "structure": has_structure(along_x, dof, size),
    }
    return Findings(chi2, dof, problems + of_chi2 + of_outliers, flags)
