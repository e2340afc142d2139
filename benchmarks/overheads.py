"""What draws, the QR and a bound cost, against the plain likelihood, on one core.

python -m benchmarks.overheads
"""

import numpy as np
from scipy import stats

import linmarg as lm
from benchmarks import problems
from benchmarks.timing import race
from linmarg.posterior import target_of

RNG = np.random.default_rng(0)
PRIORS = {"tau": stats.loguniform(1, 30)}


def data(size, height=3.0, **options):
    t = RNG.uniform(0, 20, size)
    return lm.Likelihood(
        t, height * np.exp(-t / 4) + RNG.normal(size=size), 1, **options
    )


def target(likelihood, basis=None, **options):
    basis = basis or problems.Decay() + lm.Constant()
    model = lm.LinearGaussianModel(basis, lm.GaussianPrior(std=1e6), likelihood)
    return target_of(lm.MarginalPosterior(model, PRIORS, **options)).for_one_run()


def main():
    lm.set_num_threads(1)
    many = [data(20, basis=lm.Constant(f"zero{j}")) for j in range(300)]
    points = RNG.uniform(3, 5, (1, 2048))
    for name, one in {
        "10⁵ rows": target(data(10**5)),
        "300 data sets": target(many, problems.Decay()),
    }.items():
        draw, plain = race(
            lambda: one.draw_linear(points, RNG),
            lambda: one.log_likelihood(points),
            rounds=3,
        )
        print(f"a draw with {name}: {draw / plain:.1f} likelihoods")
    points = RNG.uniform(3.9999, 4.0001, (1, 2**16))
    for size in 32, 256:
        targets = (
            target(data(size)),
            target(data(size, 1e6)),
            target(data(size), bounds={"amplitude": (0, None)}),
        )
        plain, qr, bound = race(
            *(lambda one=one: one.log_likelihood(points) for one in targets)
        )
        print(
            f"N = {size}: the QR takes {1e6 * qr / points.size:.2f} µs, or "
            f"{qr / plain:.1f} likelihoods"
        )
        print(f"N = {size}: one bound takes {bound / plain:.1f} likelihoods")


if __name__ == "__main__":
    main()
