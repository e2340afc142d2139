"""`sample`: a prior sweep, then rejection, or tempering and importance sampling."""

from ...results.samples import Samples
from ...target.densities import Target
from ..rejection import Sweep
from .budget import Budget
from .checks import Verdict, excess_of_sweep, judge
from .exploration import draw_from_prior, explore, fill_pool
from .job import Job
from .pool import samples_from_sweep, samples_from_weights
from .proposal import sample_by_importance
from .settings import SETTINGS
from .tempering import Particles, temper_replicates

_MORE = "Raise max_evaluations or max_time, or narrow the priors."


def _by_rejection(job: Job, sweep: Sweep) -> Samples:
    problems = []
    if sweep.draws < job.draws:
        problems.append(
            f"The budget ran out after {sweep.draws:,} of {job.draws:,} prior draws, "
            f"so a narrow peak may have been missed. {_MORE}"
        )
    return samples_from_sweep(job, sweep, problems)


def _with_nothing_free(job: Job, sweep: Sweep) -> Samples:
    draw_from_prior(job, sweep, job.pool, [], 1.0)
    problems = ["Too few draws had any likelihood."] if sweep.accepted < job.n else []
    return samples_from_sweep(job, sweep, problems)


def sample(target: Target, n: int, seed: int, budget: Budget) -> Samples:
    job = Job(target, n, seed, budget, SETTINGS)
    settings, sweep = job.settings, Sweep(target, seed, job.pool)
    if not target.names:
        return _with_nothing_free(job, sweep)
    replicates: list[Particles] = []
    verdict: Verdict | None = None
    for effort in (settings.growth**i for i in range(settings.rounds)):
        reservoirs = explore(job, sweep, effort)
        # Unless the sweep now agrees, it has missed what tempering has found.
        if fill_pool(job, sweep, effort) and (
            verdict is None or excess_of_sweep(job, sweep, verdict.sampler) >= -1
        ):
            return _by_rejection(job, sweep)
        if not budget.late():
            replicates += temper_replicates(job, reservoirs, effort, len(replicates))
        if not replicates:
            break
        sampler = sample_by_importance(job, replicates, effort)
        if len(sampler.held()[1]):
            verdict = judge(job, sweep, replicates, sampler)
        can_afford_more = budget.left >= (settings.growth - 1) * budget.used
        if (
            (verdict and not verdict.problems)
            or not can_afford_more
            or budget.late(settings.last_start)
        ):
            break
    if verdict is None:
        problem = (
            f"Only {sweep.accepted} of {sweep.draws:,} prior draws were accepted, and "
            f"the budget ran out or no other had any likelihood. {_MORE}"
        )
        return samples_from_sweep(job, sweep, [problem])
    return samples_from_weights(
        job, verdict, [*verdict.problems, _MORE] if verdict.problems else []
    )
