"""Prior draws in chunks, and the rejection sampler that streams them.

This is the method of The Joker (Price-Whelan et al. 2017, ApJ 837, 20). A draw with
likelihood L and a uniform u is accepted if L/u exceeds the largest L of the whole
run. Only the draws with the largest L/u are held, so memory does not grow.
"""

from collections.abc import Generator
from contextlib import closing

import attrs
import numpy as np

from .._algebra.common import Array
from .._input.seeds import stream
from .._runtime.progress import progress_bar
from .._runtime.threads import ordered_map
from ..model.routes.route import ROUGH
from ..results.samples import Samples
from ..target.densities import Target
from .answer import Report, make_samples

#: With fewer accepted draws than this, the largest likelihood is not yet known.
FEWEST = 32


@attrs.frozen(eq=False)
class Chunk:
    points: Array
    log_likelihood: Array
    peak: float
    #: The sums of L/peak and of its square.
    sums: Array
    #: The draws accepted against this chunk's own peak, and their ln(L/u).
    candidates: Array
    keys: Array


def affordable(target: Target, seconds: float, ceiling: int, floor: int = 1) -> int:
    """A power of two of evaluations that takes about that long on one core."""
    count = 2 ** int(np.log2(max(seconds * 1e9 / target.cost, 1)))
    return max(floor, min(ceiling, count))


class Sweep:
    """The chunks of one seed, in order, and what rejection sampling makes of them."""

    def __init__(self, target: Target, seed: int, room: int) -> None:
        self._target, self._seed, self._room = target, seed, room
        self.chunk_size = affordable(target, 0.02, 2**14, 32)
        self.chunks = self.draws = 0
        self.peak = -np.inf
        self._sums = np.zeros(2)
        #: Accepted draws, each with its ln(L/u) in a last row, and how many they are.
        self._parts = [np.zeros((target.space.size + 1, 0))]
        self._count = 0

    def _chunk(self, task: tuple[int, int]) -> Chunk:
        rng = stream(self._seed, 0, task[0])
        points = self._target.space.draw(rng, task[1])
        values = self._target.first_log_likelihoods(points, ROUGH)
        points = points[:, : len(values)]
        peak = float(values.max())
        near = np.flatnonzero(values > peak - 40)
        ratio = np.exp(values[near] - peak)
        uniform = 1 - rng.random(len(near))
        passed = np.flatnonzero(uniform <= ratio)
        keys = values[near[passed]] - np.log(uniform[passed])
        sums = np.array([ratio.sum(), (ratio * ratio).sum()])
        return Chunk(points, values, peak, sums, near[passed], keys)

    def run(self, until: int) -> Generator[Chunk]:
        """Carry on to that many draws in all, and yield each chunk once it is in."""
        size = self.chunk_size
        tasks = enumerate(
            (min(size, until - start) for start in range(self.draws, until, size)),
            self.chunks,
        )
        with closing(ordered_map(self._chunk, tasks)) as chunks:
            for chunk in chunks:
                self._add(chunk)
                yield chunk

    def _add(self, chunk: Chunk) -> None:
        self.chunks += 1
        self.draws += len(chunk.log_likelihood)
        if chunk.peak == -np.inf:
            return
        peak = max(self.peak, chunk.peak)
        powers = np.array([1, 2])
        self._sums *= np.exp(powers * (self.peak - peak))
        self._sums += chunk.sums * np.exp(powers * (chunk.peak - peak))
        has_risen, self.peak = peak > self.peak, peak
        new = np.vstack([chunk.points[:, chunk.candidates], chunk.keys])[
            :, chunk.keys >= peak
        ]
        self._parts.append(new)
        self._count += new.shape[1]
        # The peak seldom rises, so the time to gather the parts stays linear in all.
        if has_risen or self._count > 2 * self._room:
            self._gather()

    def _gather(self) -> Array:
        held = np.hstack(self._parts)
        held = held[:, held[-1] >= self.peak]
        if held.shape[1] > self._room:
            # Given acceptance, L/u says nothing of the draw: this subset is a fair one.
            held = held[:, np.argpartition(-held[-1], self._room)[: self._room]]
        self._parts, self._count = [held], held.shape[1]
        return held

    @property
    def accepted(self) -> int:
        """How many draws pass, up to the room for them."""
        return min(self._count, self._room)

    @property
    def rate(self) -> float:
        return float(self._sums[0] / max(self.draws, 1))

    @property
    def efficiency(self) -> float:
        """The effective samples for each draw, if they are weighted and not rejected.

        The first does not count, since even a hopeless sweep has a best draw.
        """
        if self.peak == -np.inf:
            return 0.0
        return float(self._sums[0] ** 2 / self._sums[1] - 1) / self.draws

    def evidence(self) -> tuple[float, float]:
        """ln of the mean likelihood, and its standard error."""
        if self.peak == -np.inf:
            return -np.inf, np.inf
        spread = self._sums[1] / self._sums[0] ** 2 - 1 / self.draws
        return self.peak + float(np.log(self.rate)), float(np.sqrt(max(spread, 0)))

    def samples(
        self, target: Target, count: int, problems: list[str], **diagnostics: object
    ) -> Samples:
        rng = stream(self._seed, 1)
        held = self._gather()
        held = held[:, np.argsort(-held[-1], kind="stable")]
        held = held[:, rng.permutation(self.accepted)[:count]]
        diagnostics |= {"draws": self.draws, "acceptance_rate": self.rate}
        report = Report(
            "rejection",
            self._seed,
            problems,
            diagnostics,
            self.evidence(),
            held.shape[1],
        )
        return make_samples(target, held[:-1], rng, report)


def rejection_sample(
    target: Target,
    n: int,
    min_draws: int | None,
    max_draws: int | None,
    seed: int,
    progress: bool | None,
) -> Samples:
    fewest_draws = affordable(target, 0.25, 2**20) if min_draws is None else min_draws
    most_draws = max_draws or max(fewest_draws, min(10**8, int(2e11 / target.cost)))
    needed = max(n, FEWEST)
    sweep = Sweep(target, seed, needed)
    with (
        progress_bar(progress, most_draws, "draws") as bar,
        closing(sweep.run(most_draws)) as chunks,
    ):
        for chunk in chunks:
            bar.set_postfix(accepted=sweep.accepted, refresh=False)
            bar.update(len(chunk.log_likelihood))
            if sweep.accepted >= needed and sweep.draws >= fewest_draws:
                break
    problems = []
    if sweep.accepted < needed:
        more = f"about {needed / sweep.rate:.0e} or more" if sweep.rate else "more"
        problems.append(
            f"Rejection sampling accepted only {sweep.accepted} of {sweep.draws:,} "
            f"prior draws, and needs {needed}. Use .sample(n), which carries on from "
            f"there, or raise max_draws to {more}."
        )
    return sweep.samples(target, n, problems)
