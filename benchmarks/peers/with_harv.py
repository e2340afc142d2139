"""harv's side of the benchmarks, in 64 bits. It prints one line of JSON."""

import json
import sys
import time
from pathlib import Path

import jax

from benchmarks.peers import stars


def sampler_of(epochs, count):
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_compilation_cache_dir", str(Path(sys.prefix, "jax-cache")))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    import harv
    from unxt import Q

    t, v, sigma = stars.star(epochs)
    data = harv.RVData(time=Q(t, "day"), rv=Q(v, "km/s"), rv_err=Q(sigma, "km/s"))
    prior = harv.models.StandardRV().default_prior(
        period_min=Q(stars.P_MIN, "day"),
        period_max=Q(stars.P_MAX, "day"),
        sigma_K0=Q(stars.SIGMA_K0, "km/s"),
        sigma_v0=Q(stars.SIGMA_V, "km/s"),
    )
    sampler = harv.RejectionSampler(prior, harv.RVModel())

    def run():
        samples = sampler.run(
            data, n_prior_samples=count, max_posterior_samples=256, seed=0
        )
        jax.block_until_ready(samples["period"])
        return int(samples.n_samples)

    return run


def warm(epochs, count):
    run, times = sampler_of(epochs, count), []
    for _ in range(4):
        start = time.perf_counter()
        run()
        times.append(time.perf_counter() - start)
    return min(times[1:]) / count


def once(epochs, count):
    return sampler_of(epochs, count)()


if __name__ == "__main__":
    print(json.dumps(globals()[sys.argv[1]](*map(int, sys.argv[2:]))))
