"""Periodograms of long light curves, with the model built afresh, on one core.

python -m benchmarks.long_series
"""

import time

import numpy as np
from scipy import stats

import linmarg as lm
from benchmarks.timing import header, race, row

SPAN = 1000.0


def light_curve(size, height=0.1):
    rng = np.random.default_rng(0)
    t = np.sort(rng.uniform(0, SPAN, size))
    sigma = rng.uniform(0.5, 1.5, size)
    return t, 10 + height * np.sin(2 * np.pi * 1.234 * t) + rng.normal(0, sigma), sigma


def model_of(t, y, sigma):
    basis = lm.Constant() + lm.Sinusoid(frequency="f")
    return lm.LinearGaussianModel(
        basis, lm.GaussianPrior(std=30), lm.Likelihood(t, y, sigma)
    )


def periodograms(size, count):
    """Seconds for each program, on a grid with five points to the width of a peak."""
    import nifty_ls
    from astropy.timeseries import LombScargle

    data = light_curve(size)
    f = np.arange(1, count + 1) / (5 * SPAN)
    return race(
        lambda: model_of(*data).log_marginal_likelihood(f=f),
        lambda: nifty_ls.lombscargle(
            *data, fmin=f[0], fmax=f[-1], Nf=count, nthreads=1
        ),
        lambda: LombScargle(*data).power(f, method="fast"),
        rounds=5 if size < 10**6 else 2,
    )


def blind():
    """The seconds of a blind `sample` on 10⁵ points. Any release can run this."""
    target = lm.MarginalPosterior(
        model_of(*light_curve(10**5)), {"f": stats.loguniform(0.01, 10)}
    )
    start = time.perf_counter()
    samples = target.sample(1000, rng=0)
    found = f"f = {np.median(samples['f']):.5f}, reliable={samples.reliable}"
    print(
        f"{time.perf_counter() - start:.1f} s, {found}, ln Z = "
        f"{samples.log_evidence:.2f}"
    )


def main():
    blind()
    lm.set_num_threads(1)
    header(
        "points",
        "frequencies",
        "linmarg, ms",
        "nifty-ls ÷ linmarg",
        "astropy ÷ linmarg",
    )
    for size in 100, 1000, 10**4, 50_000, 10**6:
        ours, nifty, astropy = periodograms(size, 200_000)
        row(
            f"{size:,}",
            "200,000",
            f"{1e3 * ours:.0f}",
            f"{nifty / ours:.2f}",
            f"{astropy / ours:.1f}",
        )


if __name__ == "__main__":
    main()
