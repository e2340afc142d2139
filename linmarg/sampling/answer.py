"""The last step of every sampler: from points to `Samples`, with a verdict."""

import math
from contextvars import ContextVar

import attrs
import numpy as np

from .._algebra.common import Array
from .._compiler.integral.mean import LARGEST_ERROR
from .._runtime.errors import FitWarning, SamplingWarning, silenced, warn
from ..fitting.objectives.checks import check_samples
from ..model.linear_gaussian import structure_of
from ..model.structure.orbit_roles import orbits_of
from ..results.samples import Samples
from ..target.densities import Target
from ..target.like_terms import in_order, repeated_terms, sorted_sets

#: Set while a survey runs an object, since it gives one warning for them all.
QUIET = ContextVar("quiet", default=False)


@attrs.frozen
class Report:
    """What a sampler says of its run. It vouches for the run if it lists no problem."""

    method: str
    seed: int
    problems: list[str]
    diagnostics: dict[str, object] = attrs.Factory(dict)
    #: ln Z and its standard error.
    evidence: tuple[float, float] | tuple[None, None] = None, None
    effective_size: float | None = None
    chains: int = 1


def _improper(target: Target) -> list[int]:
    """The coefficients with a flat prior that nothing has replaced or closed."""
    prior, bounds = structure_of(target.model).prior.constant, target.bounds
    is_improper = prior.flat.copy()
    if bounds is not None:
        is_improper[list(bounds.priors)] = False
        is_improper[np.isinf(prior.std) & np.isfinite(bounds.limits).all(axis=1)] = (
            False
        )
    return np.flatnonzero(is_improper).tolist()


def _about_model(target: Target) -> dict[str, object]:
    """What must be known later, when the model may no longer be at hand."""
    structure = structure_of(target.model)
    flat = _improper(target)
    bounded = () if target.bounds is None else target.bounds.index
    facts = {
        "data_fingerprint": structure.fingerprint(),
        "nonlinear": list(structure.parameters),
        # The coefficients whose posterior the user's model alone does not give.
        "bounded": [*(structure.names[i] for i in bounded), *target.frozen],
        "linear": len(structure.names),
        "flat_prior": [structure.names[i] for i in flat],
        "orbits": orbits_of(structure),
        "terms": [list(c.names) for kind in repeated_terms(structure) for c in kind],
    }
    return {name: fact for name, fact in facts.items() if fact}


def _with_integral_error(report: Report, error: float, failures: list[str]) -> Report:
    log_evidence, own_error = report.evidence
    if log_evidence is not None and own_error is not None:
        evidence = log_evidence, math.hypot(own_error, error)
        report = attrs.evolve(report, evidence=evidence)
    problems = report.problems + failures
    if not error <= LARGEST_ERROR:
        problems.append(
            "The integral over the coefficients with bounds or other priors has an "
            f"error of {error:.2g} in ln Z. Use fewer or less similar columns, or "
            "priors that the data contradict less."
        )
    diagnostics = report.diagnostics | {"integral_error": error}
    return attrs.evolve(report, problems=problems, diagnostics=diagnostics)


def make_samples(
    target: Target,
    points: Array,
    rng: np.random.Generator,
    report: Report,
    log_likelihood: Array | None = None,
) -> Samples:
    """Add a draw of the linear parameters to each point."""
    model = target.model
    values = target.values(points)
    linear = target.draw_linear(points, rng)
    with silenced(SamplingWarning):  # The verdict says it.
        if log_likelihood is None:
            log_likelihood = target.for_results().log_likelihood(points)
        is_cut_short = report.problems and report.diagnostics.get("time_limited")
        if is_cut_short and target.is_noisy:  # There is no time to measure the error.
            if (log_evidence := report.evidence[0]) is not None:
                report = attrs.evolve(report, evidence=(log_evidence, math.inf))
        elif target.bounds is not None:
            error, failures = target.judge_integral(points, linear, rng)
            report = _with_integral_error(report, error, failures)
    columns = dict(zip(model.names, linear, strict=True))
    columns |= {name: values[name][:, 0] for name in (*target.names, *target.fixed)}
    priors = dict(zip(target.names, target.space.priors, strict=True))
    return Samples(
        in_order(sorted_sets(target, points), columns),
        method=report.method,
        log_evidence=report.evidence[0],
        log_evidence_error=report.evidence[1],
        effective_sample_size=report.effective_size,
        reliable=not report.problems,
        diagnostics=report.diagnostics
        | {"problems": report.problems}
        | _about_model(target),
        seed=report.seed,
        log_likelihood=log_likelihood,
        log_prior=target.space.log_prior(points),
        chains=report.chains,
        angles={name: prior.low for name, prior in priors.items() if prior.circular},
        log_scaled=tuple(name for name, prior in priors.items() if prior.log_scale),
        units={k: str(v) for k, v in structure_of(model).units.items() if str(v)},
    )


def announce(target: Target, samples: Samples, *, judges_fit: bool = True) -> Samples:
    """Check the fit of a run's final samples, and warn of whatever is wrong.

    A model with too few terms on purpose is expected to fit badly, and is not judged.
    """
    samples.diagnostics.update(check_samples(target, samples))
    if judges_fit and samples.diagnostics["fit_problems"] and not QUIET.get():
        warn(" ".join(samples.diagnostics["fit_problems"]), FitWarning)
    if not samples.reliable and not QUIET.get():
        message = " ".join(samples.diagnostics["problems"])
        warn(message, SamplingWarning)
    return samples
