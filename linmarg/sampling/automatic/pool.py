"""From the pool of a finished stage to the samples that were asked for."""

import math

import attrs
import numpy as np

from ..._algebra.common import Array
from ...fitting.search.climbing import Peaks
from ...results.record import Modes
from ...results.samples import Samples, with_modes
from ..answer import Report, make_samples
from ..rejection import Sweep
from ..weights import normalized, resample
from .advice import advice
from .checks import Verdict
from .job import Job
from .peaks import mixture_at


def _thinned(job: Job, pool: Samples, count: int, effective_size: float) -> Samples:
    """Some of a larger pool, with the modes' weights as the whole pool gives them."""
    labels, size = pool.mode_index, len(pool)
    if size == 0:
        return pool
    order = np.argsort(labels, kind="stable")
    rows = job.rng.permutation(
        order[resample(np.ones(size), min(count, size), job.rng)]
    )
    if job.target.names:
        points = np.array([pool[name][rows] for name in job.target.names])
        repeats = np.unique(points, axis=1, return_counts=True)[1]
        effective_size = min(effective_size, len(rows) ** 2 / (repeats**2).sum())
    samples = attrs.evolve(
        pool[rows],
        log_evidence=pool.log_evidence,
        log_evidence_error=pool.log_evidence_error,
        effective_sample_size=min(effective_size, len(rows)),
    )
    present, index = np.unique(labels[rows], return_inverse=True)
    weights = np.bincount(labels)[present]
    return with_modes(samples, Modes(index, weights / weights.sum()))


def _with_advice(job: Job, problems: list[str], count: int) -> list[str]:
    if count < job.n and not problems:
        problems = [f"There was time to complete only {count:,} samples."]
    return [*problems, advice(job)] if problems else []


def _figures(job: Job) -> dict[str, object]:
    return {
        "evaluations": job.budget.used,
        "time_limited": job.budget.clock.has_interfered,
    }


def samples_from_sweep(job: Job, sweep: Sweep, problems: list[str]) -> Samples:
    count = job.time_for(job.pool)
    pool = sweep.samples(
        job.untimed, count, _with_advice(job, problems, count), **_figures(job)
    )
    return _thinned(job, pool, job.n, len(pool))


def _from_coordinates(
    job: Job,
    coordinates: Array,
    report: Report,
    count: int,
    size: float,
    log_likelihood: Array | None = None,
) -> Samples:
    report = attrs.evolve(
        report,
        problems=_with_advice(job, report.problems, coordinates.shape[1]),
        diagnostics=report.diagnostics | _figures(job),
    )
    points = job.target.space.points(coordinates)[0]
    return _thinned(
        job,
        make_samples(job.untimed, points, job.rng, report, log_likelihood),
        count,
        size,
    )


def samples_from_weights(job: Job, verdict: Verdict, problems: list[str]) -> Samples:
    """It never pads: an unreliable run returns only as many samples as it is worth."""
    coordinates, weights = verdict.sampler.held()
    size = verdict.sampler.effective_size
    count = job.n if size >= job.n else max(1, int(size))
    chosen = job.rng.permutation(
        resample(weights, job.time_for(job.pool if size >= job.n else count), job.rng)
    )
    log_evidence, error = verdict.sampler.evidence()
    evidence = log_evidence, math.hypot(error, verdict.further_error)
    report = Report(
        "smc+importance" if verdict.is_tempered else "importance",
        job.seed,
        verdict.problems + problems,
        verdict.diagnostics,
        evidence,
    )
    values = verdict.sampler.held_log_likelihood()
    values = None if values is None else values[chosen]
    return _from_coordinates(job, coordinates[:, chosen], report, count, size, values)


def samples_from_peaks(job: Job, peaks: Peaks) -> Samples:
    """For a run that was cut short: draws from the curvature at its peaks."""
    space = job.target.space
    coordinates = mixture_at(peaks, space.circular).draw(job.rng, job.time_for(job.n))[
        0
    ]
    points, slope = space.points(
        np.hstack([peaks.coordinates[:1].T, coordinates[:, 1:]])
    )
    is_valid = (slope > -np.inf) & job.target.is_allowed(points)
    problem = (
        "The budget ran out before the run had finished. These samples only sketch the "
        "highest peaks that it had found, from their curvature."
    )
    evidence = normalized(peaks.log_masses())[1], math.inf
    report = Report("laplace", job.seed, [problem], evidence=evidence)
    return _from_coordinates(
        job, space.coordinates(points[:, is_valid]), report, job.n, 1.0
    )
