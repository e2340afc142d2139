"""Simulation-based calibration of `sample` on orbits with 3 to 60 epochs.

    python -m benchmarks.calibration [orbits]

Each truth is drawn from the prior, so its rank among the samples must be uniform.
"""

import sys
import time
import warnings

import numpy as np
from scipy import stats

import linmarg as lm

NAMES = "P", "e", "K", "v0"


def simulated_orbit(seed, epochs=None):
    """A target whose data come from its own prior, and the truth."""
    rng = np.random.default_rng([2020, seed])
    epochs = epochs or round(stats.loguniform(2.6, 60.4).rvs(random_state=rng))
    t = rng.uniform(-500, 500, epochs)
    sigma = rng.uniform(0.5, 1.5, epochs)
    linear, priors = lm.orbits.joker_priors(2, 2000, 5.0)

    def target(y):
        model = lm.LinearGaussianModel(
            lm.Keplerian() + lm.Constant("v0"),
            linear * lm.GaussianPrior(std={"v0": 20}),
            lm.Likelihood(t, y, sigma),
        )
        return lm.MarginalPosterior(model, priors)

    blank = lm.MarginalPosterior(
        target(np.ma.masked_all(epochs)).model, priors
    )  # With every row missing, the posterior is the prior.
    truth = blank.complete(blank.prior_transform(rng.random((1, 4))), rng=rng)[0]
    return target(target(0 * t).model.simulate(rng=rng, **truth)), truth


def mass_near_truth(target, truth, samples, seed):
    """The posterior mass within one alias of the true period: from a run confined to
    it, which cannot miss it, and as the blind run has it."""
    width = 0.5 / np.ptp(target.model.likelihood.x)
    frequency = 1 / truth["P"]
    low = max(2, 1 / (frequency + width))
    high = 1 / max(frequency - width, 1 / 2000)
    priors = {**target.priors, "P": stats.loguniform(low, high)}
    local = lm.MarginalPosterior(target.model, priors).sample(
        200, rng=seed, max_evaluations=2_000_000
    )
    share = np.log(high / low) / np.log(1000)
    mass = share * np.exp(local.log_evidence - samples.log_evidence)
    return mass, np.mean((samples["P"] > low) & (samples["P"] < high))


def main(count=200):
    warnings.simplefilter("ignore", lm.SamplingWarning)
    ranks = []
    reliable = []
    missed = 0
    times = []
    methods = []
    for seed in range(count):
        target, truth = simulated_orbit(seed)
        start = time.perf_counter()
        samples = target.sample(1000, rng=seed)
        times.append(time.perf_counter() - start)
        mass, found = mass_near_truth(target, truth, samples, seed)
        ranks.append([np.mean(samples[name] < truth[name]) for name in NAMES])
        reliable.append(samples.reliable)
        methods.append(samples.method)
        missed += samples.reliable and mass > 0.05 and found < mass / 2
        print(
            f"{seed:3} N={len(target.model.likelihood.y):2} {samples.method:14} "
            f"{times[-1]:5.1f} s, {len(samples.modes):3} modes, mass near the truth "
            f"{found:.3f} (local run {mass:.3f})",
            *samples.diagnostics["problems"][:-1],
            flush=True,
        )
    print(
        f"\nreliable: {sum(reliable)} of {count}; reliable and missed the truth: "
        f"{missed}"
    )
    print(f"by rejection: {methods.count('rejection')}")
    print(f"time: median {np.median(times):.1f} s, longest {max(times):.0f} s")
    for name, column in zip(NAMES, np.transpose(ranks), strict=True):
        print(f"rank of {name}: KS p = {stats.kstest(column, 'uniform').pvalue:.2f}")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
