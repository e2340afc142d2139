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
from .findings import PRESSING, piled_up

#: An optimum is a rival if it has a hundredth of the best one's density.
RIVAL_DEPTH = math.log(100)
#: Two points are one if they differ by fewer errors than this, and so are two curves.
SAME = 0.05
#: A pull on an edge counts only if the density falls by e within this share of it.
_STEEP = 0.1
#: A parameter with an error this many times its range is not determined.
_BEYOND_RANGE = 100.0


class Fit(NamedTuple):
    """An optimum, with all that is known of it."""

    estimate: Estimate
    converged: bool
    rivals: list["Fit"]
    #: What goes into the diagnostics. The search's sentences are under "doubts".
    facts: dict[str, object]

    def is_doubtful(self) -> bool:
        """Whether its `BestFit` might have a warning. This is far quicker to tell."""
        estimate = self.estimate
        if estimate.problems or self.facts.get("doubts") or not self.converged:
            return True
        errors = np.sqrt((estimate.root**2).sum(axis=1))
        room = np.minimum(
            estimate.values - estimate.low, estimate.high - estimate.values
        )
        return bool((estimate.is_undetermined | ~(room > SAME * errors)).any())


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
    problems, notes = [], []
    columns = estimate.values, estimate.low, estimate.high, errors, estimate.gradient
    rows = np.transpose(columns).tolist()
    for name, (value, low, high, error, slope) in zip(
        estimate.names, rows, strict=True
    ):
        edge = low if value - low < high - value else high
        if name in linear:
            notes += [f"{name!r} is held at a bound."] if value == edge else []
        elif abs(value - edge) < SAME * min(error, _STEEP * (high - low)) < math.inf:
            notes.append(
                f"{name!r} is at the edge of its range, so its error is one-sided."
            )
            is_steep = _STEEP * abs(slope) * min(abs(edge), high - low) > 1
            if is_steep and abs(slope) * error > PRESSING:
                problems.append(piled_up(name, edge))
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
    is_vast = errors > _BEYOND_RANGE * (estimate.high - estimate.low)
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
    if not fit.converged and not facts.get("time_limited"):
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
