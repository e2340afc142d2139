"""Forty simulated stars, sampled in parallel into a folder that can be resumed."""

import tempfile

import numpy as np
from plotting import panels, save

import linmarg as lm

amplitude, priors = lm.orbits.joker_priors(P_min=8, P_max=512, sigma_K0=3)
prior = amplitude * lm.GaussianPrior(std={"v0": 50})


def build(key):
    rng = np.random.default_rng(key)
    t = rng.uniform(0, 300, 3 + key % 4)
    signal = rng.uniform(0, 6) * np.sin(t / rng.uniform(3, 30))
    data = lm.Likelihood(t, rng.normal(signal), 1.0)
    model = lm.LinearGaussianModel(lm.Keplerian() + lm.Constant("v0"), prior, data)
    return lm.MarginalPosterior(model, priors)


with tempfile.TemporaryDirectory() as folder:
    table = lm.run_survey(
        build, range(40), folder, n=100, sampler="rejection_sample", rng=0
    )
    print(table[["key", "reliable", "n_modes", "log_evidence"]][:5])
    figure, ax = panels()
    for key, samples in lm.Survey(folder).items():
        ax.semilogy(np.full(len(samples), key), samples["P"], "C0_", alpha=0.3)
ax.set(xlabel="star", ylabel="samples of P [d]")
save(figure, "survey")
