"""`sample`: a prior sweep, then rejection, or tempering and importance sampling.

docs/samplers.md states the method and what each check can and cannot see.
"""

import math
import time
from contextlib import closing
from typing import Any

import attrs
import numpy as np

from ..._algebra.common import Array
from ..._runtime.threads import check_stop, ordered_map
from ...results.samples import Samples
from ...target.densities import Target, stream, verdict
from ..rejection import Sweep, affordable
from ..weights import resample
from .importance import DEFENCE, Importance, log_weights
from .mixture import Mixture
from .tempering import Particles, Reservoir, temper

#: Independent tempering runs in each round, and the most rounds.
REPLICATES, ROUNDS = 4, 3
_MORE = "Raise max_evaluations or max_time, or narrow the priors."


class Budget:
    """Evaluations and time. Only the limit on time can make two runs differ."""

    def __init__(self, evaluations: int, seconds: float | None, bar: Any) -> None:
        self.left, self.used, self.bar = evaluations, 0, bar
        self._start, self._seconds = time.monotonic(), seconds

    def spend(self, evaluations: int) -> None:
        self.left -= evaluations
        self.used += evaluations
        self.bar.update(evaluations)

    def late(self, share: float = 1.0) -> bool:
        elapsed = time.monotonic() - self._start
        return self._seconds is not None and elapsed > share * self._seconds


def _thinned(
    pool: Samples,
    names: tuple[str, ...],
    count: int,
    rng: np.random.Generator,
    worth: float,
) -> Samples:
    """Some of a larger pool, with the modes' weights as the whole pool gives them."""
    labels, size = pool.mode_index, len(pool)
    if size == 0:
        return pool
    order = np.argsort(labels, kind="stable")
    rows = rng.permutation(order[resample(np.ones(size), min(count, size), rng)])
    free = np.array([pool[name][rows] for name in names])
    if names:
        worth = min(
            worth,
            len(rows) ** 2
            / (np.unique(free, axis=1, return_counts=True)[1] ** 2).sum(),
        )
    samples: Samples = attrs.evolve(
        pool[rows], effective_sample_size=min(worth, len(rows))
    )
    present, own = np.unique(labels[rows], return_inverse=True)
    weights = np.bincount(labels)[present]
    return samples._with_modes(own, weights / weights.sum())


class _Run:
    def __init__(self, target: Target, n: int, seed: int, budget: Budget) -> None:
        self.target, self.n, self.seed, self.budget = target, n, seed, budget
        # The pool is large enough to give each mode's weight to about 0.01.
        self.pool = max(n, affordable(target, 0.5, 4096, 1024))
        self.sweep = Sweep(target, seed, self.pool)
        size = max(target.space.size, 1)
        # Each size has a generous bound for fast models, and a floor for slow ones.
        enough = affordable(
            target, 0.02, 1024 if size < 7 else 2048, 64 * min(size + 1, 8)
        )
        self.particles = affordable(target, 0.002, 2048, enough)
        self.draws = affordable(
            target, 2.0, 2**22, affordable(target, 15.0, 2**20, 2**13)
        )
        self.rng = stream(seed, 3)
        self.replicates: list[Particles] = []

    def _sweep(self, draws: int, reservoirs: list[Reservoir], share: float) -> None:
        """With no reservoirs to fill, stop when the pool is full."""
        budget, sweep = self.budget, self.sweep
        budget.bar.set_description("prior draws", refresh=False)
        until = sweep.draws + max(1, min(draws, int(share * budget.left)))
        with closing(sweep.run(until)) as chunks:
            for chunk in chunks:
                budget.spend(len(chunk.log_likelihood))
                if reservoirs:
                    reservoirs[sweep.chunks % len(reservoirs)].add(chunk)
                if budget.late(share) or (
                    not reservoirs and sweep.accepted >= self.pool
                ):
                    break

    def _explore(self, effort: int) -> list[Reservoir]:
        room = 4 * self.particles * effort
        reservoirs = [
            Reservoir(self.target.space.size, room) for _ in range(REPLICATES)
        ]
        self._sweep(self.draws * effort, reservoirs, 0.5)
        return reservoirs

    def _by_rejection(self, effort: int) -> Samples | None:
        sweep = self.sweep
        limit = effort * affordable(self.target, 4.0, 2**25, 2 * self.draws)
        while sweep.accepted < self.pool:
            wanted = 1.1 * self.pool / max(sweep.rate, 1e-300)
            more = max(int(min(wanted, 1e18)) - sweep.draws, sweep.chunk_size)
            if (
                sweep.draws + more > limit
                or 2 * more > self.budget.left
                or self.budget.late(0.5)
            ):
                return None
            self._sweep(more, [], 0.5)
        problems = []
        if sweep.draws < self.draws and self.target.names:
            problems.append(
                f"The budget ran out after {sweep.draws:,} of {self.draws:,} prior "
                f"draws, so a narrow peak may have been missed. {_MORE}"
            )
        return self._from_sweep(problems)

    def _from_sweep(self, problems: list[str]) -> Samples:
        pool = self.sweep.samples(self.pool, problems, evaluations=self.budget.used)
        return _thinned(pool, self.target.names, self.n, self.rng, len(pool))

    def _temper(self, reservoirs: list[Reservoir], effort: int) -> None:
        budget, first = self.budget, len(self.replicates)
        allowance = 0.7 * budget.left / REPLICATES
        budget.bar.set_description("tempering")

        def spent(evaluations: int) -> bool:
            check_stop()
            budget.bar.update(0)
            return evaluations > allowance or budget.late(0.85)

        def run(number: int) -> Particles | None:
            rng = stream(self.seed, 4, effort, first + number)
            count = self.particles * effort
            return temper(self.target, reservoirs[number], count, rng, spent)

        for particles in ordered_map(run, range(REPLICATES)):
            if particles is not None:
                budget.spend(particles.evaluations)
                self.replicates.append(particles)

    def _draw(self, sampler: Importance, most: int, wanted: float) -> None:
        until = sampler.draws + min(most, self.budget.left)
        with closing(sampler.run(until)) as chunks:
            for size in chunks:
                self.budget.spend(size)
                if sampler.effective_size >= wanted or self.budget.late():
                    break

    def _cover(self, points: Array, level: float, most: int) -> Mixture:
        """A mixture fitted to particles, and added to where they show it is thin."""
        circular, densities = (
            self.target.space.circular,
            self.target.at_coordinates(points),
        )
        mixture = Mixture.fit(points, circular, most)
        for attempt in range(3):
            thin = log_weights(mixture, points, *densities) > level + math.log(30)
            left, share = points[:, thin], min(0.5, 2 * thin.mean())
            if not thin.any():
                break
            if attempt == 2 or thin.sum() <= 64:
                return mixture.covering(self.rng.permutation(left, 1)[:, :64], share)
            more = Mixture.fit(left, circular, most // 4)
            mixture = Mixture.join([mixture, more], [1 - share, share])
        return mixture

    def _reweight(self, effort: int) -> Importance:
        """Fit a mixture to the particles, improve it, and only then draw for keeps."""
        target, circular = self.target, self.target.space.circular
        self.budget.bar.set_description("importance sampling")
        level = max(particles.log_evidence for particles in self.replicates)
        points = np.hstack([particles.coordinates for particles in self.replicates])
        base = mixture = self._cover(points, level, 256 * effort)
        wanted, most = max(4 * self.n, 2 * self.pool), self.draws * effort
        for attempt in range(3):
            pilot = Importance(target, mixture, level, self.seed, 5, effort, attempt)
            self._draw(pilot, min(most // 16, self.budget.left // 8), wanted)
            coordinates, weights = pilot.held()
            if len(weights) == 0:
                break
            level = pilot.evidence()[0]
            if pilot.effective_size > 0.1 * pilot.draws:
                break
            # Truncating the weights (Ionides 2008) keeps a few from ruling the fit.
            weights = np.minimum(weights, weights.sum() / np.sqrt(pilot.draws))
            chosen = resample(weights, min(len(weights), 4 * points.shape[1]), self.rng)
            fitted = Mixture.fit(coordinates[:, chosen], circular, 256 * effort)
            mixture = Mixture.join([fitted, base], [0.7, 0.3])
        share, most = DEFENCE, max(most, 16 * wanted)
        if pilot.effective_size < 0.02 * pilot.draws:
            # Where the mixture does badly, give half of the time to prior draws. They
            # are far cheaper than its density, and tame the largest weights.
            cheap = target.cost + 60 * target.space.size
            dear = cheap + len(mixture.weights) * target.space.size
            share = min(dear / (dear + cheap), 0.97)
            most = int(min(most, 8e9 * effort / dear) / (2 * (1 - share)))
        sampler = Importance(target, mixture, level, self.seed, 6, effort, share=share)
        self._draw(sampler, max(most, 16 * wanted), wanted)
        if _heavy(*sampler.tail()) and not self.budget.late():
            self._draw(sampler, most - sampler.draws, 8 * wanted)
        return sampler

    def _unseen(self, coordinates: Array, log_evidence: float) -> float:
        """The posterior mass that no replicate has found, estimated as Good and Turing
        would from the mass that only one has. The sweep vouches for broad peaks."""
        values, prior = self.target.at_coordinates(coordinates)
        density = values + prior - log_evidence
        found = sum(
            particles.mixture.density(coordinates)[0] > density - math.log(300)
            for particles in self.replicates
        )
        broad = values - log_evidence < math.log(self.sweep.draws / 100)
        return float(np.mean((found < 2) & ~broad)) / len(self.replicates)

    def _unreached(self, sampler: Importance) -> float:
        """The share of the particles that lie where the proposal is so thin that one
        draw there would carry over 1% of the weight."""
        points = np.hstack([particles.coordinates for particles in self.replicates])
        densities = self.target.at_coordinates(points)
        found = log_weights(sampler.mixture, points, *densities, sampler.share)
        level = sampler.evidence()[0] + math.log(sampler.draws / 100)
        return float(np.mean(found > level))

    def _excess(self, sampler: Importance) -> float:
        """The sweep's ln Z less the sampler's, over what chance allows."""
        (ours, error), (theirs, spread) = sampler.evidence(), self.sweep.evidence()
        return (theirs - ours) / (0.05 + 4 * math.hypot(error, spread))

    def _judge(self, sampler: Importance) -> tuple[list[str], dict[str, Any]]:
        coordinates, weights = sampler.held()
        log_evidence, size = sampler.evidence()[0], sampler.effective_size
        shape, largest = sampler.tail()
        chosen = resample(weights, self.pool // 4, self.rng)
        unseen = self._unseen(coordinates[:, chosen], log_evidence)
        unreached = self._unreached(sampler)
        finished = [p.log_evidence for p in self.replicates if p.beta == 1]
        problems = []
        if (
            len(finished) < len(self.replicates)
            or len(finished) < 2
            or self.budget.late()
        ):
            problems.append("The budget ran out before the run had finished.")
        if size < max(self.n, self.pool / 2):
            problems.append(
                f"The importance weights are worth only {size:.0f} samples."
            )
        if _heavy(shape, largest):
            problems.append(
                f"The importance weights have a heavy tail (k = {shape:.2f})."
            )
        if unseen > 0.01:
            problems.append(
                "The independent replicates found different modes, which suggests that "
                f"all of them missed some, with about {unseen:.0%} of the mass."
            )
        if unreached > 0.005:
            problems.append(
                f"Tempering found {unreached:.1%} of the mass in places that "
                "importance sampling seldom reaches."
            )
        if (
            self._excess(sampler) > 1
            or np.median(finished or -np.inf) > log_evidence + 1
        ):
            problems.append(
                "An earlier stage found more mass than importance sampling."
            )
        return problems, {
            "draws": self.sweep.draws,
            "importance_draws": sampler.draws,
            "importance_ess": size,
            "pareto_k": shape,
            "largest_weight": largest,
            "unseen_mass": unseen,
            "unreached_mass": unreached,
            "replicate_log_evidence": finished,
        }

    def _by_importance(
        self, sampler: Importance, problems: list[str], diagnostics: dict[str, Any]
    ) -> Samples:
        coordinates, weights = sampler.held()
        size = sampler.effective_size
        # Never pad: an unreliable run returns only as many samples as it is worth.
        count = self.n if size >= self.n else max(1, int(size))
        chosen = resample(weights, self.pool if size >= self.n else count, self.rng)
        chosen = self.rng.permutation(chosen)
        log_evidence, error = sampler.evidence()
        diagnostics["evaluations"] = self.budget.used
        pool = self.target.samples(
            self.target.space.points(coordinates[:, chosen])[0],
            self.rng,
            method="smc+importance",
            log_evidence=log_evidence,
            log_evidence_error=math.hypot(error, diagnostics["unreached_mass"]),
            seed=self.seed,
            **verdict(problems + [_MORE] * bool(problems), diagnostics),
        )
        return _thinned(pool, self.target.names, count, self.rng, size)

    def run(self) -> Samples:
        budget, best = self.budget, None
        if not self.target.names:
            self._sweep(self.pool, [], 1.0)
            short = self.sweep.accepted < self.n
            return self._from_sweep(["Too few draws had any likelihood."] * short)
        for effort in 3 ** np.arange(ROUNDS):
            reservoirs = self._explore(int(effort))
            samples = self._by_rejection(int(effort))
            # Unless the sweep now agrees, it has missed what tempering has found.
            if samples is not None and not (best and self._excess(best[0]) < -1):
                return samples
            if not budget.late():
                self._temper(reservoirs, int(effort))
            if not self.replicates:
                break
            sampler = self._reweight(int(effort))
            if len(sampler.held()[1]):
                best = sampler, *self._judge(sampler)
            # Another round costs three times as much as this one.
            if (
                (best and not best[1])
                or budget.left < 2 * budget.used
                or budget.late(0.3)
            ):
                break
        if best is None:
            return self._from_sweep(
                [
                    f"Only {self.sweep.accepted} of {self.sweep.draws:,} prior draws "
                    "were accepted, and the budget ran out or no other had any "
                    f"likelihood. {_MORE}"
                ]
            )
        return self._by_importance(*best)


def _heavy(shape: float, largest: float) -> bool:
    """A tail matters unless even the largest weight is a negligible share."""
    return largest > 0.02 or (shape > 0.7 and largest > 0.003)


def sample(target: Target, n: int, seed: int, budget: Budget) -> Samples:
    return _Run(target, n, seed, budget).run()
