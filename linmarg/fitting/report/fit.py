"""From the optima of a problem to a `BestFit`, with its rivals and its warnings."""

import math
from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from ..._algebra.angles import wrap
from ..._algebra.common import Array
from ..._input.messages import listing
from ..._runtime.errors import FitWarning, warn
from ...gaussian import from_factor
from ...results.best_fit import BestFit, covariance_of
from ..local.problem import Estimate, Optimum, Problem
from .findings import piled_up
from .flags import BEYOND_RANGE, FLAGS, SAME, at_edges

#: An optimum is a rival if it has a hundredth of the best one's density.
RIVAL_DEPTH = math.log(100)
_STRUCTURE = (
    "Neighbouring residuals are correlated along x, as a wrong optimum or a wrong "
    "model leaves them. Plot the fit. If the noise itself is correlated, the errors "
    "are too small."
)


class Fit(NamedTuple):
    """An optimum, with all that is known of it."""

    estimate: Estimate
    converged: bool
    rivals: list["Fit"]
    #: What goes into the diagnostics. The search's sentences are under "doubts".
    facts: dict[str, object]

    def may_warn(self) -> bool:
        """Whether its `BestFit` might have a warning. This is far quicker to tell."""
        flags, facts = self.estimate.flags, self.facts
        is_flagged = any(
            is_set for name, is_set in flags.items() if name != "structure"
        )
        has_structure = flags["structure"] and facts["searched"]
        return bool(
            is_flagged or has_structure or facts["doubts"] or not self.converged
        )


def _is_among(point: Array, known: list[tuple[Array, Array]], circular: Array) -> bool:
    for other, errors in known:
        offsets = np.where(circular, wrap(point - other), point - other)
        if (np.abs(offsets) <= SAME * errors + 1e-9 * np.abs(other)).all():
            return True
    return False


def with_rivals(
    problem: Problem, optima: list[Optimum], circular: Array, variance: float = 1.0
) -> Fit:
    """The first optimum, and each other one that is distinct and nearly as good."""
    fits: list[Fit] = []
    known: list[tuple[Array, Array]] = []
    for point, cost, converged in optima:
        shortfall = (cost - optima[0].cost) / variance
        if shortfall > RIVAL_DEPTH or _is_among(point, known, circular):
            continue
        with np.errstate(all="ignore"):
            estimate = problem.estimate(point)
        errors = np.linalg.norm(estimate.root, axis=1)
        errors[estimate.is_undetermined] = np.inf
        known.append((point, errors[len(errors) - len(point) :]))
        fits.append(Fit(estimate, converged, [], {}))
        if len(fits) > 1:
            change = problem.residuals(point) - problem.residuals(optima[0].point)
            is_same_curve = bool(change @ change < SAME**2 * variance)
            fits[-1].facts.update(shortfall=shortfall, relabelling=is_same_curve)
    return fits[0]._replace(rivals=fits[1:])


def _of_edges(
    estimate: Estimate, errors: Array, linear: Collection[str]
) -> tuple[list[str], list[str]]:
    """The problems and the notes of parameters that lie at an end of their range."""
    problems, notes, low, high = [], [], estimate.low, estimate.high
    with np.errstate(invalid="ignore"):
        found = at_edges(estimate.values, errors, estimate.gradient, low, high)
    for i in np.flatnonzero(found[0]):
        name, value = estimate.names[i], estimate.values[i]
        if name in linear:
            notes.append(f"{name!r} is held at a bound.")
            continue
        notes.append(
            f"{name!r} is at the edge of its range, so its error is one-sided."
        )
        if found[1][i]:
            problems.append(
                piled_up(name, min(low[i], high[i], key=lambda e: abs(e - value)))
            )
    return problems, notes


def _of_rivals(rivals: list[Fit]) -> list[str]:
    notes = []
    if relabelled := sum(rival.facts["relabelling"] is True for rival in rivals):
        notes.append(
            f"Rivals that are only a relabelling, with the same curve: {relabelled}."
        )
    if len(rivals) > relabelled:
        notes.append(
            f"Other optima that fit nearly as well: {len(rivals) - relabelled}. See "
            ".rivals, or weigh them with .sample(n)."
        )
    return notes


def as_best_fit(
    fit: Fit, objective: str, linear: tuple[str, ...], nonlinear: tuple[str, ...]
) -> BestFit:
    """Its values are in the order of those names."""
    estimate = fit.estimate
    place = {name: i for i, name in enumerate(estimate.names)}
    free = tuple(name for name in linear + nonlinear if name in place)
    order = [place[name] for name in free]
    errors = covariance_of(estimate.root, estimate.is_undetermined).std()
    is_vast = errors > BEYOND_RANGE * (estimate.high - estimate.low)
    errors[is_vast & np.isin(estimate.names, nonlinear)] = np.inf
    covariance = covariance_of(estimate.root[order], np.isinf(errors[order]))
    values = {
        name: float(estimate.values[place[name]])
        if name in place
        else estimate.fixed[name]
        for name in linear + nonlinear
    }
    problems = list(estimate.problems)
    if loose := [name for name in free if errors[place[name]] == math.inf]:
        problems.append(
            f"The data do not determine {listing(loose)}, whose errors are infinite. "
            "Fix a parameter, give it a prior, or simplify the model."
        )
    piled, notes = _of_edges(estimate, errors, set(linear))
    facts = dict(fit.facts)
    doubts: list[str] = facts.pop("doubts", [])  # type: ignore[assignment]
    found = {"edge": bool(notes), "undetermined": bool(loose)}
    flags = dict.fromkeys(FLAGS, False) | dict(estimate.flags) | found
    if flags["structure"]:
        (problems if facts.get("searched") else notes).append(_STRUCTURE)
    facts.update(flags=flags, reliable=fit.converged and not doubts)
    if not (fit.converged or loose or facts.get("time_limited")):
        doubts = [
            "The optimizer stopped before it had converged. Check the model, or polish "
            "again from this result.",
            *doubts,
        ]
    diagnostics = {
        "objective": objective,
        "nonlinear": list(nonlinear),
        "fit_problems": doubts + problems + piled,
        "notes": notes + _of_rivals(fit.rivals),
    }
    return BestFit(
        values,
        {name: float(errors[place[name]]) if name in place else 0.0 for name in values},
        from_factor(estimate.values[order], covariance, free),
        estimate.chi2,
        estimate.dof,
        fit.converged,
        tuple(as_best_fit(rival, objective, linear, nonlinear) for rival in fit.rivals),
        diagnostics | facts,
    )


def warn_of_fit(best: BestFit, category: type[Warning] = FitWarning) -> None:
    if problems := best.diagnostics["fit_problems"]:
        warn(" ".join(problems), category)
