"""How often the checks of a fit warn on data from the model, and what they cost.

python -m benchmarks.fit_checks
"""

import warnings

import numpy as np
from scipy import stats

import linmarg as lm
from benchmarks import problems
from benchmarks.timing import race
from linmarg.fitting.objectives.checks import check_samples
from linmarg.posterior import target_of


def simulated(seed):
    """A decay or a sinusoid, with or without a jitter, and data from its own prior."""
    rng = np.random.default_rng([12, seed])
    x = rng.uniform(0, 20, rng.choice([8, 20, 100]))
    basis = (problems.Decay() if seed % 2 else lm.Sinusoid("tau")) + lm.Constant()
    priors = {"tau": stats.loguniform(2, 40)} | (
        {"s": stats.loguniform(0.1, 3)} if seed % 3 else {}
    )

    def model(y):
        data = lm.Likelihood(x, y, 1, jitter="s" if "s" in priors else None)
        return lm.LinearGaussianModel(basis, lm.GaussianPrior(std=3), data)

    truth = {name: prior.rvs(random_state=rng) for name, prior in priors.items()}
    return lm.MarginalPosterior(model(model(0 * x).simulate(rng=rng, **truth)), priors)


def false_alarms(count, method):
    arguments = () if method == "optimize" else (200,)
    with warnings.catch_warnings(action="ignore"):
        runs = (
            getattr(simulated(seed), method)(*arguments, rng=seed)
            for seed in range(count)
        )
        return sum(bool(run.diagnostics["fit_problems"]) for run in runs)


def main():
    for method in "rejection_sample", "optimize":
        print(f"{method}: {false_alarms(600, method)} of 600 runs warn")
    target = problems.first_fit()
    samples = target.sample(1000, rng=0)
    check, run = race(
        lambda: check_samples(target_of(target), samples),
        lambda: target.sample(1000, rng=0),
    )
    print(f"the checks take {check / run:.1%} of the README's fit")


if __name__ == "__main__":
    main()
