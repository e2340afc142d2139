"""Statistical checks, shared so that each can be seen to fail on a wrong sampler."""

import numpy as np
from scipy import stats

import linmarg as lm
from tests.reference import EDGES, MASSES, exercise2, wave, wave_model


def exercise_p_value(omega):
    counts = np.histogram(omega, [EDGES[0], *EDGES[2:]])[0]
    return stats.chisquare(counts, len(omega) * MASSES[1:] / MASSES[1:].sum()).pvalue


def linear_p_value(samples):
    """Whether the linear draws of Exercise 2 follow N(a, A) at their own omega."""
    model, squares = exercise2().model, []
    for i in range(400):
        row = samples[i]
        posterior = model.marginalize(omega=row["omega"]).posterior
        miss = np.array([row[name] for name in model.names]) - posterior.mean
        squares.append(miss @ posterior.solve(miss))
    return stats.kstest(squares, stats.chi2(3).cdf).pvalue


def prior_only(priors):
    """A target with no data, whose posterior is therefore its prior."""
    basis = sum(lm.Polynomial(0, x0=name, names=[f"c_{name}"]) for name in priors)
    data = lm.Likelihood([0], [0], np.inf)
    return lm.MarginalPosterior(
        lm.LinearGaussianModel(basis, lm.GaussianPrior(std=1), data), priors
    )


def sharp():
    return lm.MarginalPosterior(
        wave_model(*wave(40, noise=1e-4)), {"P": stats.loguniform(0.05, 50)}
    )


def same(a, b):
    columns = all(np.array_equal(a[name], b[name]) for name in a.names)
    return a.names == b.names and columns and a.log_evidence == b.log_evidence
