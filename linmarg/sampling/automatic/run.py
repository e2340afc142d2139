"""`sample`: rounds of growing effort, until one passes its checks.

Every round sweeps the prior, and ends there if rejection sampling is cheap. Otherwise
it places particles on the posterior, by climbing in a quick round and by tempering in a
thorough one. Importance sampling from a mixture fitted to those gives the answer.
With a start, or a dear model, the round of `direct.py` comes first.
"""

import attrs
import numpy as np

from ..._algebra.common import Array
from ...fitting.search.climbing import Peaks, merged
from ...fitting.search.moves import SETTINGS as SEARCH
from ...results.samples import Samples
from ...target.densities import Target
from ...target.family.densities import FamilyTarget
from ..rejection import Sweep
from .budget import Budget
from .checks import Verdict, excess_of_sweep, judge
from .direct import peaks_above, peaks_of_smooth, weigh_directly
from .exploration import draw_from_prior, explore, fill_pool
from .job import Job
from .peaks import (
    find_peaks,
    notable,
    probe_hints,
    sweep_missed_a_peak,
    temper_from_peaks,
)
from .pool import samples_from_peaks, samples_from_sweep, samples_from_weights
from .proposal import sample_by_importance
from .scans import scan_terms
from .settings import SETTINGS
from .tempering import Particles, Reservoir, temper_from_prior
from .term_density import TermDensity


class _Rounds:
    """What the rounds have learned so far. Each adds to it."""

    def __init__(self, job: Job, before: Samples | None = None) -> None:
        self.job, self._before = job, before
        swept = job.untimed.until(job.budget.clock, job.settings.sweep_share)
        self.sweep = Sweep(swept, job.seed, job.pool)
        self.peaks: list[Peaks] = []
        self.replicates: list[Particles] = []
        self.verdict: Verdict | None = None
        #: The prior draws without which the run does not vouch for anything.
        self.needed = 0

    def probe(self) -> None:
        """Measure the roughness, which every blind round needs."""
        job = self.job
        self._hints = probe_hints(job)
        by_roughness = SEARCH.first_draws_per_cell * self._hints.most_cells
        least = job.settings.quick_sweep.evaluations(job.target)
        self.needed = int(min(max(by_roughness, least), job.draws))

    def direct_if_smooth(self) -> None:
        self.probe()
        if self._hints.is_rough.any() or self.job.budget.clock.has_interfered:
            return
        reservoirs: list[Reservoir] = []
        if peaks := peaks_of_smooth(self.job, self.sweep, reservoirs):
            if (missing := self.needed - self.sweep.draws) > 0:
                share = self.job.settings.sweep_share
                draw_from_prior(self.job, self.sweep, missing, reservoirs, share)
            self.verdict = weigh_directly(self.job, self.sweep, reservoirs, peaks)

    def direct_from(self, start: Array) -> None:
        self.peaks = [peaks_above(self.job, start)]
        self.verdict = weigh_directly(self.job, self.sweep, [], self.peaks[0])

    def tempered_from_peaks(self, effort: int) -> None:
        """A quick round that looks for no further peaks."""
        found = self.peaks * self.job.settings.replicates
        self.replicates += temper_from_peaks(self.job, found, effort)
        self._weigh([], 0, 1)

    def _rejection_suffices(self, limit: int) -> bool:
        job, sweep = self.job, self.sweep
        # Unless the sweep agrees, it has missed what another stage has found.
        return (
            fill_pool(job, sweep, limit)
            and not sweep_missed_a_peak(job, sweep, self.peaks)
            and (
                self.verdict is None
                or excess_of_sweep(job, sweep, self.verdict.sampler) >= -1
            )
        )

    def _weigh(self, reservoirs: list[Reservoir], searches: int, effort: int) -> None:
        job = self.job
        if self.replicates and not job.budget.late(job.settings.last_deadline):
            sampler = sample_by_importance(job, self.sweep, self.replicates, effort)
            if len(sampler.held()[1]):
                verdict = judge(
                    job, self.sweep, reservoirs, self.replicates, searches, sampler
                )
                # A round that was cut short must not replace a fuller one.
                is_cut = (
                    job.budget.late(job.settings.tempering_deadline)
                    and verdict.problems
                )
                if (
                    self.verdict is None
                    or not is_cut
                    or sampler.effective_size > self.verdict.sampler.effective_size
                ):
                    self.verdict = verdict

    def _scan(self, reservoirs: list[Reservoir], effort: int, number: int) -> None:
        """The scans of like terms do the work of a long sweep."""
        job = self.job
        if found := scan_terms(job, self._hints, reservoirs, self._before, effort):
            self.needed = min(self.needed, self.sweep.draws)
            self.replicates += found
            self._weigh(reservoirs, number * job.settings.replicates, 1)

    def quick(self, effort: int, number: int) -> bool:
        """Run a quick round, and say whether rejection sampling has done the job."""
        job, sweep, settings = self.job, self.sweep, self.job.settings
        limit = effort * max(
            settings.quick_rejection.evaluations(job.target), self.needed
        )
        if job.terms:
            draws = effort * settings.quick_sweep.evaluations(job.target)
            reservoirs = explore(job, sweep, draws, 1)
            if sweep.rate * limit < job.pool or self.replicates:
                self._scan(reservoirs, effort, number)
                return False
        draws = min(effort * self.needed, job.draws) - sweep.draws
        reservoirs = explore(job, sweep, draws, 1)
        is_cheap = sweep.rate * limit > job.pool
        # Where rejection is cheap, one search is only a check that it has missed no
        # needle.
        found = find_peaks(
            job,
            self._hints,
            [Reservoir.joined(reservoirs)] if is_cheap else reservoirs,
            effort,
        )
        self.peaks += found
        if self._rejection_suffices(limit):
            return True
        if job.terms:
            self._scan(reservoirs, effort, number)
            return False
        if is_cheap:
            found = find_peaks(job, self._hints, reservoirs, effort)
        if found and not self.has_many_peaks():
            self.replicates += temper_from_peaks(job, found, effort)
            self._weigh(reservoirs, number * settings.replicates, 1)
        return False

    def thorough(self, effort: int, number: int) -> bool:
        """The same for a thorough round."""
        job, settings = self.job, self.job.settings
        reservoirs = explore(job, self.sweep, job.draws * effort, effort)
        if self._rejection_suffices(
            effort * max(settings.rejection.evaluations(job.target), 2 * job.draws)
        ):
            return True
        for found in temper_from_prior(job, reservoirs, effort):
            if job.terms:
                components = settings.replicate_components
                density = TermDensity(job, found.coordinates, components, job.rng)
                found = attrs.evolve(found, mixture=density)
            self.replicates.append(found)
        self._weigh(reservoirs, number * settings.replicates, effort)
        return False

    def has_many_peaks(self) -> bool:
        counts = [len(notable(peaks).heights) for peaks in self.peaks]
        return bool(counts) and float(np.median(counts)) > self.job.settings.most_peaks

    def is_over(self) -> bool:
        """Whether the checks have passed, or the budget is too low for a round."""
        budget = self.job.budget
        has_passed = self.verdict is not None and not self.verdict.problems
        return (
            has_passed
            or budget.left < budget.used
            or budget.late(self.job.settings.last_start)
        )

    def short_sweep(self) -> list[str]:
        if self.sweep.draws >= self.needed:
            return []
        return [
            f"The budget ran out after {self.sweep.draws:,} of {self.needed:,} prior "
            "draws, so a narrow peak may have been missed."
        ]

    def best_so_far(self) -> Samples:
        job, sweep, verdict = self.job, self.sweep, self.verdict
        peaks = (
            notable(merged(self.peaks, job.target.space.circular))
            if self.peaks
            else None
        )
        fewest = min(job.n, job.settings.fewest_useful)
        if verdict is not None and (
            peaks is None or verdict.sampler.effective_size >= fewest
        ):
            return samples_from_weights(job, verdict, self.short_sweep())
        if peaks is not None and sweep.accepted < fewest:
            return samples_from_peaks(job, peaks)
        problem = (
            f"Only {sweep.accepted} of {sweep.draws:,} prior draws were accepted, and "
            "the budget ran out or no other had any likelihood."
        )
        return samples_from_sweep(job, sweep, [problem])


def _with_nothing_free(job: Job) -> Samples:
    sweep = Sweep(job.untimed, job.seed, job.pool)
    draw_from_prior(job, sweep, job.pool, [], 1.0)
    problems = ["Too few draws had any likelihood."] if sweep.accepted < job.n else []
    return samples_from_sweep(job, sweep, problems)


def _is_dear(target: Target) -> bool:
    if isinstance(target, FamilyTarget):
        return target.cost > SETTINGS.dear
    route = target.route_for({}, 0)
    return route.cost > SETTINGS.dear or route.calls_users_code


def sample_from(
    target: Target, n: int, seed: int, budget: Budget, start: Array
) -> Samples:
    """Samples of the modes that lie above the columns of ``start``."""
    rounds = direct = _Rounds(Job(target, n, seed, budget, SETTINGS, is_direct=True))
    direct.direct_from(start)
    if not direct.is_over():
        rounds = _Rounds(Job(target, n, seed, budget, SETTINGS))
        rounds.peaks, rounds.verdict = direct.peaks, direct.verdict
        for effort in SETTINGS.climbing_efforts:
            if not rounds.is_over():
                rounds.tempered_from_peaks(effort)
    samples = rounds.best_so_far()
    samples.diagnostics["from_start"] = True
    return samples


def sample(
    target: Target, n: int, seed: int, budget: Budget, before: Samples | None = None
) -> Samples:
    """``before`` are the samples of the same model with one term fewer."""
    if not target.names:
        return _with_nothing_free(Job(target, n, seed, budget, SETTINGS))
    if _is_dear(target) and budget.left >= SETTINGS.least_direct_budget:
        direct = _Rounds(Job(target, n, seed, budget, SETTINGS, is_direct=True))
        direct.direct_if_smooth()
        if direct.verdict is not None and direct.is_over():
            return direct.best_so_far()
    job = Job(target, n, seed, budget, SETTINGS)
    rounds, settings = _Rounds(job, before), job.settings
    rounds.probe()
    plan = [
        *((rounds.quick, *step) for step in enumerate(settings.climbing_efforts, 1)),
        *(
            (rounds.thorough, *step)
            for step in enumerate(settings.tempering_efforts, 1)
        ),
    ]
    for run_round, number, effort in plan:
        if run_round == rounds.quick and rounds.has_many_peaks() and not job.terms:
            continue
        if run_round(effort, number):
            return samples_from_sweep(job, rounds.sweep, rounds.short_sweep())
        if rounds.is_over():
            break
    return rounds.best_so_far()
