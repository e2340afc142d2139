"""emcee (Foreman-Mackey et al. 2013, PASP 125, 306), with its chain checked.

The chain is in the parameters themselves. Only the move knows the coordinates.
"""

import math
from collections.abc import Callable
from typing import Any

import emcee
import numpy as np

from .._algebra.angles import wrap
from .._algebra.common import Array
from .._input.seeds import stream
from .._runtime.interruptions import Interruptions
from .._runtime.memory import require_room
from .._runtime.progress import progress_bar
from ..model.routes.route import ROUGH
from ..results.modes import find_modes
from ..results.samples import Samples
from ..target.densities import Target
from ..target.like_terms import with_terms_sorted
from ..target.repeated import RepeatedDensity
from ..target.space import Space
from .answer import Report, make_samples
from .rejection import affordable
from .resuming import begin, resume

#: The autocorrelation times that a chain must span, as emcee's own docs advise.
SPANS = 50


class CoordinateMove(emcee.moves.Move):  # type: ignore[misc]
    """Differential evolution (ter Braak 2006, Stat. Comput. 16, 239) in coordinates.

    It is symmetric on a circle, as the stretch move is not. One step in ten is a whole
    difference, which can jump between modes, and two are short, for narrow ones. Each
    half of the walkers moves in turn, by differences within the other half.
    """

    def __init__(self, space: Space, log_prob: Callable[[Array], Array]) -> None:
        self._space, self._log_prob = space, log_prob
        self._has_angles = bool(space.circular.any())

    def _lengths(self, random: Any, walkers: int) -> Array:
        """The multiple of its difference that each walker takes, along each axis."""
        size = self._space.size
        kind, length = random.rand(2, walkers)
        usual = 2.38 / math.sqrt(2 * size) * (0.6 + 0.8 * length)
        lengths = np.where(kind < 0.1, 1.0, np.where(kind < 0.3, 0.01**length, usual))
        return np.asarray(lengths * (1 + 1e-4 * random.randn(size, walkers)))

    def trial(self, here: Array, step: Array) -> tuple[Array, Array]:
        """The points after a step in the coordinates, and ln of Hastings's ratio."""
        count = here.shape[1]
        points, slopes = self._space.points(np.concatenate([here + step, here], axis=1))
        return points[:, :count], slopes[:count] - np.maximum(slopes[count:], -1e300)

    def propose(self, model: Any, state: Any) -> tuple[Any, Array]:
        """One step of every walker. emcee's own would take them one by one."""
        space, random, walkers = self._space, model.random, len(state.coords)
        order = random.permutation(walkers)
        points, log_prob = state.coords[order].T, state.log_prob[order]
        coordinates, lengths = space.coordinates(points), self._lengths(random, walkers)
        first, gap, luck = random.rand(3, walkers)
        accepted = np.empty(walkers, bool)
        halves = slice(walkers // 2), slice(walkers // 2, None)
        with np.errstate(divide="ignore", invalid="ignore"):
            needed = log_prob + np.log(luck)
        for own, other in halves, halves[::-1]:
            here, others = coordinates[:, own], coordinates[:, other]
            count = others.shape[1]
            one = (first[own] * count).astype(int)
            another = one - 1 - (gap[own] * (count - 1)).astype(int)
            step = others.take(one, axis=1) - others.take(another, axis=1)
            if self._has_angles:
                step[space.circular] = wrap(step[space.circular])
            step *= lengths[:, own]
            trial, log_ratio = self.trial(here, step)
            found = self._log_prob(trial)
            is_taken = accepted[order[own]] = found + log_ratio > needed[own]
            np.add(here, step, out=here, where=is_taken)
            np.copyto(points[:, own], trial, where=is_taken)
            np.copyto(log_prob[own], found, where=is_taken)
        state.coords[order], state.log_prob[order] = points.T, log_prob
        return state, accepted


def _from_prior(target: Target, walkers: int, rng: np.random.Generator) -> Array:
    """Prior draws, picked without replacement in proportion to their likelihood."""
    points = target.space.draw(rng, affordable(target, 0.5, 2**18, 8 * walkers))
    keys = target.log_likelihood(points, request=ROUGH) + rng.gumbel(
        size=points.shape[1]
    )
    best = np.argpartition(-keys, walkers)[:walkers]
    best = best[np.argsort(-keys[best])]
    if keys[best[0]] == -np.inf:
        raise ValueError("the likelihood is zero at every prior draw: pass start=")
    return points[:, best[keys[best] > -np.inf]]


def _local_scales(target: Target, centre: Array) -> Array:
    """Along each coordinate, a step over which the log density changes by under 1/2."""
    size = len(centre)
    steps = 4.0 ** np.arange(-25, 10)
    moves = np.eye(size)[:, :, None, None] * np.multiply.outer([-1, 1], steps)
    trials = centre[:, None] + np.hstack([np.zeros((size, 1)), moves.reshape(size, -1)])
    density = np.add(*target.at_coordinates(trials))
    near = (np.abs(density[1:] - density[0]) < 0.5).reshape(size, 2, -1).all(axis=1)
    return np.asarray(steps[np.maximum(np.cumprod(near, axis=1).sum(axis=1) - 1, 0)])


def _spread(
    target: Target, points: Array, walkers: int, rng: np.random.Generator
) -> Array:
    """Distinct walkers from any number of points, in balls round them if need be."""
    space = target.space
    points = np.unique(space.nudge(points.copy()), axis=1)
    points = points[:, rng.permutation(points.shape[1])[:walkers]]
    if points.shape[1] == walkers and np.ptp(points, axis=1).all():
        return points
    centres = space.coordinates(points)
    scales = np.array([_local_scales(target, centre) for centre in centres.T]).T
    which = np.arange(walkers) % points.shape[1]
    spread = points[:, which]
    waiting = np.ones(walkers, bool)
    for attempt in range(1, 40):
        step = rng.normal(size=spread.shape) * scales[:, which] / 2**attempt
        trial = space.points(centres[:, which] + step)[0]
        good = waiting & (target.log_prob(trial) > -np.inf)
        spread[:, good] = trial[:, good]
        waiting = waiting & ~good
        if not waiting.any():
            break
    return spread


def _series(space: Space, chain: Array, log_prob: Array) -> Array:
    """What is watched for convergence, as (steps, walkers, series): the normal scores
    of each parameter (an angle's cos and sin) and of the log density."""
    from scipy import special, stats

    angles = chain[..., space.circular]
    parts = (
        chain[..., ~space.circular],
        np.cos(angles),
        np.sin(angles),
        log_prob[..., None],
    )
    series = np.concatenate(parts, axis=-1)
    flat = series.reshape(-1, series.shape[-1])
    scores = special.ndtri((stats.rankdata(flat, axis=0) - 0.5) / len(flat))
    return np.asarray(scores.reshape(series.shape)[..., np.ptp(flat, axis=0) > 0])


def _autocorrelation_time(series: Array) -> float:
    moving = np.ptp(series, axis=0).all(axis=1)
    if len(series) < 4 or not moving.any() or series.shape[2] == 0:
        return float(len(series))
    times = emcee.autocorr.integrated_time(series[:, moving], tol=0)
    return max(1.0, float(np.nan_to_num(times, nan=len(series)).max()))


def _burn_in(space: Space, chain: Array, log_prob: Array) -> int:
    """Twice the time until the last walker arrives, or five autocorrelation times."""
    half = len(chain) // 2
    tau = _autocorrelation_time(_series(space, chain[half:], log_prob[half:]))
    arrival = (log_prob >= np.median(log_prob[half:], axis=0)).argmax(axis=0).max()
    return int(min(half, max(5 * tau, 2 * float(arrival))))


def _count_isolated(target: Target, chain: Array, series: Array, tau: float) -> int:
    """How many walkers keep apart from the rest."""
    steps, walkers, size = chain.shape
    # On a shared distribution, a walker's mean score has variance tau / steps.
    means = series.mean(axis=0)
    apart = np.abs(means - np.median(means, axis=0)) > 5.5 * np.sqrt(tau / steps)
    apart = apart.any(axis=1) | ~np.ptp(chain, axis=0).any(axis=1)
    coordinates = target.space.coordinates(chain[:: int(tau)].reshape(-1, size).T)
    labels = find_modes(coordinates, target.space.circular).reshape(-1, walkers)
    # Unless walkers cross between modes often, the weights are those of the start.
    if np.mean((labels[1:] != labels[:-1]).sum(axis=0)) < SPANS / 2 * np.mean(
        labels != 0
    ):
        apart |= labels[-1] != 0
    elif len(labels) >= 10:
        apart |= (labels == labels[0]).all(axis=0) & (labels[0] != 0)
    return int(apart.sum())


def _drop_unwritten_steps(backend: Any) -> None:
    """An interrupted backend in memory has spare room, which emcee cannot remove."""
    for name in "chain", "log_prob":
        if isinstance(vars(backend).get(name), np.ndarray):
            setattr(backend, name, getattr(backend, name)[: backend.iteration])


def _problems(
    isolated: int, walkers: int, steps: int, tau: float, burn_in: int
) -> list[str]:
    problems = []
    if isolated:
        problems.append(
            f"{isolated} of {walkers} walkers are stranded in separate modes, so the "
            "modes' weights are arbitrary. Use .sample(n), or start= within one mode."
        )
    if steps < SPANS * tau:
        problems.append(
            f"The chain is too short: {steps / tau:.0f} autocorrelation times "
            f"after burn-in, and it needs {SPANS}. Run at least "
            f"{int(1.5 * SPANS * tau) + burn_in} steps."
        )
    return problems


def _samples_of(target: Target, sampler: Any, first: int, seed: int) -> Samples:
    """The chain from step ``first`` on, less its burn-in, thinned and judged."""
    space, walkers = target.space, sampler.nwalkers
    chain = sampler.get_chain()
    # Walkers that differ only in the labels of like terms share a mode.
    in_order = with_terms_sorted(target, chain.reshape(-1, space.size).T)
    chain = in_order.T.reshape(chain.shape)
    log_prob = sampler.get_log_prob()
    burn_in = first + _burn_in(space, chain[first:], log_prob[first:])
    chain = chain[burn_in:]
    log_prob = log_prob[burn_in:]
    series = _series(space, chain, log_prob)
    tau = _autocorrelation_time(series)
    isolated = _count_isolated(target, chain, series, tau)
    thin = int(np.ceil(tau))
    diagnostics: dict[str, object] = {
        "steps": len(chain) + burn_in,
        "walkers": walkers,
        "burn_in": burn_in,
        "thin": thin,
        "autocorrelation_time": tau,
        "acceptance_rate": float(sampler.acceptance_fraction.mean()),
        "stranded_walkers": isolated,
    }
    kept = slice((len(chain) - 1) % thin, None, thin)
    points = chain[kept].transpose(2, 1, 0).reshape(space.size, -1)
    # Thinned by tau, neighbours still correlate by about exp(-2).
    effective_size = points.shape[1] * float(np.tanh(thin / tau))
    report = Report(
        "emcee",
        seed,
        _problems(isolated, walkers, len(chain), tau, burn_in),
        diagnostics,
        effective_size=effective_size,
        chains=walkers,
    )
    return make_samples(target, points, stream(seed, 1), report)


def run_emcee(
    target: Target,
    n_steps: int,
    start: Array | None,
    n_walkers: int | None,
    backend: Any,
    seed: int,
    progress: bool | None,
) -> Samples:
    space, rng = target.space, stream(seed, 2)
    resumed = backend is not None and backend.initialized and backend.iteration > 0
    walkers = n_walkers or (backend.shape[0] if resumed else max(32, 4 * space.size))
    if walkers < max(4, 2 * space.size):
        raise ValueError(f"n_walkers must be at least {max(4, 2 * space.size)}")
    require_room(
        3 * n_steps * walkers * (space.size + 1),
        f"{n_steps:,} steps of {walkers:,} walkers",
    )
    if backend is not None and backend.initialized:
        _drop_unwritten_steps(backend)
    sampler = emcee.EnsembleSampler(
        walkers,
        space.size,
        lambda points: target.log_prob(points.T),
        moves=CoordinateMove(space, RepeatedDensity(target, with_prior=True)),
        vectorize=True,
        backend=backend,
    )
    if resumed:
        state = sampler.get_last_sample()
        if start is not None:
            raise ValueError("the backend holds a chain to resume, so leave out start=")
        first = resume(target, backend, state)
    else:
        first = begin(sampler.backend)
        start = _from_prior(target, walkers, rng) if start is None else start
        legacy = np.random.RandomState(rng.integers(2**32)).get_state()
        state = emcee.State(_spread(target, start, walkers, rng).T, random_state=legacy)
    with (
        progress_bar(progress, n_steps, "steps") as bar,
        Interruptions() as interruptions,
    ):
        for _ in sampler.sample(
            state, iterations=n_steps, skip_initial_state_check=True
        ):
            bar.update(1)
            interruptions.check()  # Between steps, the backend is whole.
    return _samples_of(target, sampler, first, seed)
