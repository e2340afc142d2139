"""thejoker's side of the benchmarks. It prints one line of JSON."""

import json
import sys
import time

import astropy.units as u
import numpy as np
import pymc as pm
import thejoker as tj
import thejoker.units as xu
from astropy.time import Time

from benchmarks.peers import stars

KMS = u.km / u.s


def data_of(t, v, sigma):
    t, t_ref = (Time(value, format="mjd", scale="tcb") for value in (t, stars.T_REF))
    return tj.RVData(t, v * KMS, sigma * KMS, t_ref=t_ref)


def prior_of(case="period-dependent width"):
    options = {"sigma_K0": stars.SIGMA_K0 * KMS, "sigma_v": stars.SIGMA_V * KMS}
    with pm.Model():
        if case == "fixed width":
            options["pars"] = {
                "K": xu.with_unit(pm.Normal("K", 0, stars.SIGMA_K0), KMS)
            }
        elif case == "trend":
            options |= {
                "poly_trend": 2,
                "sigma_v": [stars.SIGMA_V * KMS, 0.01 * KMS / u.day],
            }
        elif case == "offsets":
            options["v0_offsets"] = [xu.with_unit(pm.Normal("dv0_1", 0, 5.0), KMS)]
        return tj.JokerPrior.default(
            stars.P_MIN * u.day, stars.P_MAX * u.day, **options
        )


def samples_of(count):
    samples = tj.JokerSamples()
    units = {"P": u.day, "e": u.one, "omega": u.rad, "M0": u.rad}
    for name, values in stars.draws(count).items():
        samples[name] = values * units[name]
    samples["s"] = np.zeros(count) * KMS
    return samples


def values(epochs, count):
    found, arrays = {}, stars.star(epochs)
    for case in stars.CASES:
        data = data_of(*arrays)
        if case == "offsets":
            data = [data_of(*part) for part in np.split(np.array(arrays), 2, axis=1)]
        joker = tj.TheJoker(prior_of(case))
        found[case] = joker.marginal_ln_likelihood(
            data, samples_of(count), in_memory=True
        ).tolist()
    return found


def throughput(epochs, count):
    joker = tj.TheJoker(prior_of())
    data = data_of(*stars.star(epochs))
    samples = samples_of(count)
    times = []
    for _ in range(5):
        start = time.perf_counter()
        joker.marginal_ln_likelihood(data, samples, in_memory=True)
        times.append(time.perf_counter() - start)
    return min(times) / count


def survey(count, draws):
    """Seconds a star, with one library of prior draws made beforehand."""
    joker = tj.TheJoker(prior := prior_of(), rng=np.random.default_rng(0))
    library = prior.sample(size=draws)
    start = time.perf_counter()
    for key in range(count):
        data = data_of(*stars.star(3 + key % 10, key))
        joker.rejection_sample(data, library, max_posterior_samples=256, in_memory=True)
    return (time.perf_counter() - start) / count


def once(epochs, count):
    prior = prior_of()
    data = data_of(*stars.star(epochs))
    library = prior.sample(size=count)
    joker = tj.TheJoker(prior)
    return len(
        joker.rejection_sample(data, library, max_posterior_samples=256, in_memory=True)
    )


if __name__ == "__main__":
    print(json.dumps(globals()[sys.argv[1]](*map(int, sys.argv[2:]))))
