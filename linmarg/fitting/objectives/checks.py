"""Checks that a model suits its data. Each failure is a sentence with a remedy.

docs/fitting.md explains them.
"""

from collections.abc import Sequence
from contextlib import suppress
from functools import partial

import attrs
import numpy as np
from scipy import special

from ..._algebra.common import Array
from ..._algebra.optimum import Coefficients, best_within
from ..._algebra.problem import Data, Prior
from ..._input.seeds import stream
from ...model.linear_gaussian import structure_of
from ...model.structure.structure import Structure
from ...results.samples import Samples
from ...target.densities import Target
from ...target.family.densities import FamilyTarget
from ..report.findings import (
    PRIOR_CHANCE,
    Findings,
    check_chi2,
    check_outliers,
    has_structure,
    order_along,
    piled_up,
    rows_named,
)
from ..report.flags import PRESSING
from .curve_checks import check_curves
from .family_checks import check_family

#: How many other places are tried, if the fit explains nothing.
_TRIALS = 12
#: A coefficient whose prior is not Gaussian is put at the mean of so many draws.
_DRAWS = 64
#: To see what the data alone would say, the prior is made this much wider.
_WIDENING = 1e6
#: A posterior is near an edge if its median is within the first share of the prior, and
#: is piled against it for certain within the second.
_NEAR_EDGE, _AT_EDGE = 0.05, 2e-4


def _residuals(data: list[Data], coefficients: Array) -> Array:
    return np.concatenate([part.residuals(coefficients) for part in data])


def _chi2(data: list[Data], coefficients: Array) -> float:
    return float(np.sum(_residuals(data, coefficients) ** 2))


def _contradicted_prior(
    structure: Structure,
    data: list[Data],
    prior: Prior,
    mean: Array,
    dof: int,
    noise_is_free: bool,
) -> tuple[str | None, Array]:
    """The complaint, and the coefficients that the data alone would choose.

    Under the model, what the prior adds to χ² is itself χ² with a degree of freedom for
    each coefficient. It is judged against the scatter that is left without the prior,
    so that no free noise can hide it.
    """
    proper = int((~prior.flat & ~structure.prior.frozen).sum())
    if proper == 0:
        return None, mean
    blocks = tuple(
        attrs.evolve(block, root=_WIDENING * block.root) for block in prior.blocks
    )
    alone = Coefficients(data, Prior(prior.mean, _WIDENING * prior.std, blocks)).values
    scores, wanted = prior.scores(np.transpose([mean, alone] - prior.mean)).T
    least = _chi2(data, alone)
    excess = max(_chi2(data, mean) + scores @ scores - least, 0.0)
    scatter = max(1.0, least / dof) if dof > 0 else 1.0
    chance = min(
        special.chdtrc(proper, excess / scatter),
        proper * special.chdtrc(1, np.max(scores**2) / scatter),
    )
    if noise_is_free and dof > 0 and least > 0:
        chance = min(
            chance, special.fdtrc(proper, dof, excess / proper / (least / dof))
        )
    if chance > PRIOR_CHANCE:
        return None, mean
    worst = int(np.abs(wanted * scores).argmax())
    return (
        f"The data contradict the prior on {structure.names[worst]!r}: alone they "
        f"would put it at {alone[worst]:.3g}, which is {abs(wanted[worst]):.3g} prior "
        "deviations from its mean. Widen the prior's std to the scale of the data, or "
        "move its mean."
    ), alone


def _contradicted_distribution(
    target: Target, found: Coefficients, dof: int
) -> tuple[str | None, Array]:
    """The same, for the distributions that have replaced Gaussians.

    Only what they add to the data's χ² counts, since they may have any shape.
    """
    index = list(target.bounds.priors) if target.bounds else []
    if not index:
        return None, found.values
    held = found.held.copy()
    held[index] = np.nan
    alone = Coefficients(found.data, found.prior, held)
    least = _chi2(found.data, alone.values)
    excess = found.residuals @ found.residuals - alone.residuals @ alone.residuals
    scatter = max(1.0, least / dof) if dof > 0 else 1.0
    if special.chdtrc(len(index), max(excess, 0) / scatter) > PRIOR_CHANCE:
        return None, found.values
    shifts = np.abs(alone.values - found.values) * found.column_norms
    worst = index[shifts[index].argmax()]
    return (
        f"The data contradict the prior on {target.model.names[worst]!r}: alone they "
        f"would put it at {alone.values[worst]:.3g}, but the prior holds it at "
        f"{found.values[worst]:.3g}. Widen that prior, or move it."
    ), alone.values


def _contradicted_elsewhere(target: Target, point: Array, dof: int) -> str | None:
    """If free noise has swallowed the signal, the curve's parameters are arbitrary."""
    structure = structure_of(target.model)
    in_noise = {name for d in structure.datasets for name in d.noise.parameters}
    stays = np.isin(target.names, list(in_noise))
    for trial in () if stays.all() else target.space.draw(stream(0), _TRIALS).T:
        moved = dict(zip(target.names, np.where(stays, point, trial), strict=True))
        with suppress(ValueError):
            data, prior = structure.at(structure.one_sample(target.fixed | moved))
            mean = Coefficients(data, prior).values
            if found := _contradicted_prior(structure, data, prior, mean, dof, True)[0]:
                return found
    return None


def _places(structure: Structure, data: list[Data], is_far: Array) -> str:
    """Name the rows of some whitened residuals, data set by data set."""
    places, start = [], 0
    for i, (dataset, part) in enumerate(zip(structure.datasets, data, strict=True)):
        rows = dataset.row_numbers[part.noise.noisy_rows]
        far = np.unique(rows[is_far[start : start + len(rows)]])
        start += len(rows)
        of = f" of data set {dataset.likelihood.name or i!r}" if len(data) > 1 else ""
        places += [rows_named(far) + of] if len(far) else []
    return "; ".join(places[:6])


def coefficients_at(target: Target, point: Array, weighted: Array) -> Coefficients:
    """The best ones, given the values of those whose priors are not Gaussian."""
    structure, bounds = structure_of(target.model), target.bounds
    named = target.fixed | dict(zip(target.names, point, strict=True))
    data, prior = structure.at({k: np.float64(value) for k, value in named.items()})
    if bounds is None:
        return Coefficients(data, prior)
    held = np.full(len(structure.names), np.nan)
    held[list(bounds.priors)] = weighted
    limits = np.where(np.isnan(held)[:, None], bounds.limits, held[:, None])
    return best_within(data, prior, limits, held)


def check_point(
    target: Target, point: Array, found: Coefficients, *, uses_prior: bool = True
) -> Findings:
    """Check the fit at one point, where those are the best coefficients."""
    structure, data, prior = structure_of(target.model), found.data, found.prior
    residuals = _residuals(data, found.values)
    in_noise = {name for d in structure.datasets for name in d.noise.parameters}
    of_curve = {
        n for d in structure.datasets for n in (*d.basis.parameters, *d.mean_parameters)
    }
    exact = sum(len(part.target) for part in data) - len(residuals)
    directions = np.count_nonzero(prior.std) + sum(len(b.flat) for b in prior.blocks)
    if target.bounds is not None:  # A coefficient on a bound takes up no noise.
        directions -= (found.held[:, None] == target.bounds.limits).any(axis=1).sum()
    linear = max(int(directions) - exact, 0)
    dof = len(residuals) - linear - len(of_curve & set(target.names))
    chi2 = float(residuals @ residuals)
    noise_is_free = bool(in_noise & set(target.names))
    of_prior = None
    if uses_prior:
        mean = Coefficients(data, prior).values if target.bounds else found.values
        of_prior, alone = _contradicted_prior(
            structure, data, prior, mean, dof, noise_is_free
        )
        if not of_prior:
            of_prior, alone = _contradicted_distribution(target, found, dof)
        residuals = _residuals(data, alone) if of_prior else residuals
        if noise_is_free and not of_prior and _chi2(data, prior.mean) - chi2 < 1:
            of_prior = _contradicted_elsewhere(target, point, dof)
    # A prior that holds the coefficients back leaves χ² above dof, but never above the
    # rows.
    expected = len(residuals) if uses_prior and not prior.flat.all() else dof
    problems = [of_prior] if of_prior else []
    of_chi2 = check_chi2(float(residuals @ residuals), expected, dof)
    places = partial(_places, structure, data)
    of_outliers = check_outliers(residuals, dof, noise_is_free, places)
    parts = (part.residuals(found.values) for part in data)
    along_x = [
        part[order_along(dataset.x, len(part))]
        for part, dataset in zip(parts, structure.datasets, strict=True)
    ]
    size = _chi2(data, 0 * found.values)
    flags = {
        "chi2": bool(of_chi2),
        "outliers": bool(of_outliers),
        "structure": has_structure(np.concatenate(along_x), dof, size),
    }
    return Findings(chi2, dof, problems + of_chi2 + of_outliers, flags)


def _gain_beyond(
    target: Target, best: Array, axis: int, edge: float, depth: float
) -> float:
    """How much ln likelihood rises past an edge, as far as the model allows."""
    point, gain = best.copy()[:, None], 0.0
    at_best = target.log_likelihood(point)[0]
    for multiple in 4.0 ** np.arange(1, 5):
        point[axis] = edge - multiple * depth
        try:
            gain = max(gain, target.log_likelihood(point)[0] - at_best)
        except Exception:  # A user's function need not work outside its prior.
            break
    return gain


def _piles(target: Target, samples: Samples, best: Array) -> list[str]:
    """An edge at zero is natural: a jitter or an eccentricity can go no further."""
    problems = []
    for axis, (name, prior) in enumerate(
        zip(target.names, target.space.priors, strict=True)
    ):
        edges: Sequence[float] = () if prior.circular else (prior.low, prior.high)
        for edge in (edge for edge in edges if edge and np.isfinite(edge)):
            offsets = np.sort(np.abs(samples[name] - edge))
            depth = offsets[len(offsets) // 2] * (1 if edge == prior.low else -1)
            if offsets[len(offsets) // 20] > 0.3 * abs(depth):
                continue
            share = abs(depth) * np.exp(
                np.ravel(prior.log_density(np.array([edge + 0.5 * depth])))[0]
            )
            if share < _AT_EDGE or (
                share < _NEAR_EDGE
                and _gain_beyond(target, best, axis, edge, depth) > 0.5 * PRESSING**2
            ):
                problems.append(piled_up(name, edge))
    return problems


def check_samples(target: Target, samples: Samples) -> dict[str, object]:
    """The diagnostics of the fit, at the best sample."""
    if len(samples) == 0:
        return {"fit_problems": []}
    best, bounds = samples.best(), target.bounds
    point = np.array([best[name] for name in target.names])
    if isinstance(target, FamilyTarget):
        coefficients = target.best_coefficients(point[:, None])[0]
        chi2, dof, problems, _ = check_family(target, point, coefficients)
    elif curves := structure_of(target.model).curves:
        drawn = np.transpose([np.ravel(best[name]) for name in target.model.names])
        chi2, dof, problems, _ = check_curves(
            target, curves, point, drawn if bounds else None
        )
    else:
        weighted = np.zeros(0)
        if bounds is not None and bounds.priors:
            draws = target.draw_linear(np.repeat(point[:, None], _DRAWS, 1), stream(0))
            weighted = draws[list(bounds.priors)].mean(axis=1)
        found = coefficients_at(target, point, weighted)
        chi2, dof, problems, _ = check_point(target, point, found)
    problems += _piles(target, samples, point)
    # A run that has not found the peak says nothing of the model.
    return {
        "chi2": chi2,
        "dof": dof,
        "fit_problems": problems if samples.reliable else [],
    }
