"""The same models in linmarg. Run as a program, it samples one star."""

import sys
import warnings

import numpy as np

import linmarg as lm
from benchmarks.peers import stars


def model_of(arrays, case="period-dependent width"):
    t, v, sigma = arrays
    prior = lm.orbits.joker_priors(stars.P_MIN, stars.P_MAX, stars.SIGMA_K0).linear
    # Given several data sets, thejoker measures phase from the first epoch.
    orbit = lm.Keplerian(t_ref=t[0] if case == "offsets" else stars.T_REF)
    basis = orbit + lm.Constant("v0")
    data = lm.Likelihood(t, v, sigma)
    widths = {"v0": stars.SIGMA_V}
    if case == "fixed width":
        prior = lm.GaussianPrior(std={"K": stars.SIGMA_K0})
    elif case == "trend":
        basis = orbit + lm.Polynomial(1, stars.T_REF, ("v0", "v1"))
        widths["v1"] = 0.01
    elif case == "offsets":
        first, second = np.split(np.array(arrays), 2, axis=1)
        data = [lm.Likelihood(*first), lm.Likelihood(*second, basis=lm.Constant("dv"))]
        widths["dv"] = 5
    elif case == "instruments":
        parts = enumerate(np.array_split(np.array(arrays), 3, axis=1))
        data = [
            lm.Likelihood(*p, jitter=f"s{j}", basis=lm.Constant(f"v{j}"))
            for j, p in parts
        ]
        basis = orbit
        widths = dict.fromkeys(("v0", "v1", "v2"), stars.SIGMA_V)
    return lm.LinearGaussianModel(basis, prior * lm.GaussianPrior(std=widths), data)


def target_of(arrays):
    priors = lm.orbits.joker_priors(stars.P_MIN, stars.P_MAX, stars.SIGMA_K0).nonlinear
    return lm.MarginalPosterior(model_of(arrays), priors)


def survey_star(key):
    return target_of(stars.star(3 + key % 10, key))


def once(epochs, count):
    with warnings.catch_warnings(action="ignore", category=lm.SamplingWarning):
        target = target_of(stars.star(epochs))
        return len(
            target.rejection_sample(256, min_draws=count, max_draws=count, rng=0)
        )


if __name__ == "__main__":
    print(once(*map(int, sys.argv[2:])))
