"""51 Peg by `sample`, by nested samplers, and by emcee with nothing marginalized.

    python -m benchmarks.other_samplers [linmarg | nautilus | dynesty | emcee] ...

It needs dynesty and nautilus-sampler. Each runs blind, on both cores where it can use
them, until it has an effective sample size of 1,000 or has spent 200 s.
"""

import sys
import time

import numpy as np

from benchmarks import problems
from benchmarks.timing import header, row

LIMIT = 200


def by_linmarg(target, seed):
    samples = target.sample(1200, rng=seed)
    return samples["P"], None, samples.effective_sample_size, samples.log_evidence


def by_nautilus(target, seed):
    from nautilus import Sampler

    sampler = Sampler(
        target.prior_transform,
        target.log_likelihood,
        n_dim=5,
        vectorized=True,
        periodic=np.array([2, 3]),
        pool=(None, 2),
        seed=seed,
    )
    sampler.run(n_eff=1000, timeout=LIMIT)
    points, log_weights, _ = sampler.posterior()
    return points[:, 0], np.exp(log_weights), sampler.n_eff, sampler.log_z


def by_dynesty(target, seed):
    from dynesty import NestedSampler

    rng = np.random.default_rng(seed)
    start = time.perf_counter()
    sampler = NestedSampler(
        target.log_likelihood,
        target.prior_transform,
        5,
        periodic=[2, 3],
        rstate=rng,
        sample="rwalk",
    )
    for _ in sampler.sample(dlogz=0.5):
        if time.perf_counter() - start > LIMIT:
            break
    sampler.add_final_live(print_progress=False)
    weights = sampler.results.importance_weights()
    return (
        sampler.results.samples[:, 0],
        weights,
        1 / (weights**2).sum(),
        sampler.results.logz[-1],
    )


def by_emcee(target, seed):
    """All seven parameters, in the unit cube and the prior's sigmas, from the prior."""
    import emcee
    from radvel.kepler import rv_drive

    data = target.model.likelihood
    rng = np.random.default_rng(seed)
    t = data.x - data.x.mean()

    def log_prob(points):
        out = np.full(len(points), -np.inf)
        inside = np.flatnonzero((abs(points[:, :5] - 0.5) < 0.5).all(axis=1))
        for i, (P, e, omega, M0, s) in zip(
            inside, target.prior_transform(points[inside, :5]), strict=True
        ):
            K = points[i, 5] * min(30 * np.cbrt(365.25 / P) / np.sqrt(1 - e * e), 500)
            curve = rv_drive(t, np.array([P, P * M0 / (2 * np.pi), e, omega, K]))
            variance = data.noise.sigma**2 + s * s
            misfit = (data.y - curve - 100 * points[i, 6]) ** 2 / variance + np.log(
                variance
            )
            out[i] = -0.5 * (misfit.sum() + points[i, 5:] @ points[i, 5:])
        return out

    moves = [(emcee.moves.DEMove(), 0.8), (emcee.moves.DESnookerMove(), 0.2)]
    sampler = emcee.EnsembleSampler(64, 7, log_prob, moves=moves, vectorize=True)
    points = np.hstack([rng.random((64, 5)), rng.normal(size=(64, 2))])
    state = emcee.State(points, random_state=np.random.RandomState(seed).get_state())
    start = time.perf_counter()
    while True:
        state = sampler.run_mcmc(state, 50, thin_by=10)
        chain = sampler.get_chain(discard=sampler.iteration // 2)
        spans = len(chain) / np.nanmax(emcee.autocorr.integrated_time(chain, tol=0))
        if 64 * spans > 1000 or time.perf_counter() - start > LIMIT:
            periods = target.prior_transform(chain[-1, :, :5])[:, 0]
            return periods, None, 64 * spans, np.nan


def main(*names):
    target = problems.peg51()
    target.sample(100, rng=0)  # Compile, or load the cache.
    header("sampler", "seed", "s", "ESS", "ln Z", "share at the right period")
    for name in names or ("linmarg", "nautilus", "dynesty", "emcee"):
        for seed in range(1 if name == "nautilus" else 2):
            start = time.perf_counter()
            periods, weights, size, log_z = globals()[f"by_{name}"](target, seed)
            seconds = time.perf_counter() - start
            share = np.average(abs(periods - 4.23073) < 1e-3, weights=weights)
            row(
                name,
                seed,
                f"{seconds:.1f}",
                f"{size:.0f}",
                f"{log_z:.2f}",
                f"{share:.0%}",
            )


if __name__ == "__main__":
    main(*sys.argv[1:])
