"""From the pool of a finished stage to the samples that were asked for."""

import math

import attrs
import numpy as np

from ...results.record import Modes
from ...results.samples import Samples, with_modes
from ..answer import Report, make_samples
from ..rejection import Sweep
from ..weights import resample
from .checks import Verdict
from .job import Job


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
        pool[rows], effective_sample_size=min(effective_size, len(rows))
    )
    present, index = np.unique(labels[rows], return_inverse=True)
    weights = np.bincount(labels)[present]
    return with_modes(samples, Modes(index, weights / weights.sum()))


def samples_from_sweep(job: Job, sweep: Sweep, problems: list[str]) -> Samples:
    pool = sweep.samples(job.pool, problems, evaluations=job.budget.used)
    return _thinned(job, pool, job.n, len(pool))


def samples_from_weights(job: Job, verdict: Verdict, problems: list[str]) -> Samples:
    """It never pads: an unreliable run returns only as many samples as it is worth."""
    coordinates, weights = verdict.sampler.held()
    size = verdict.sampler.effective_size
    count = job.n if size >= job.n else max(1, int(size))
    chosen = job.rng.permutation(
        resample(weights, job.pool if size >= job.n else count, job.rng)
    )
    log_evidence, error = verdict.sampler.evidence()
    report = Report(
        "smc+importance",
        job.seed,
        problems,
        verdict.diagnostics | {"evaluations": job.budget.used},
        (log_evidence, math.hypot(error, verdict.unreached)),
    )
    points = job.target.space.points(coordinates[:, chosen])[0]
    return _thinned(job, make_samples(job.target, points, job.rng, report), count, size)
