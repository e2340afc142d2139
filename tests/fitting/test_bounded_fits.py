"""Best fits with many bounded coefficients, against scipy's solvers."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import linmarg as lm
from linmarg._algebra import optimum
from linmarg._algebra.covariance import Diagonal
from linmarg._algebra.problem import Data, Prior
from tests.target.libraries import generated, library_of, non_negative, spectra

X = np.linspace(0, 100, 300)
PRIORS = {"shift": stats.uniform(-1, 2), "width": stats.uniform(0.3, 0.7)}


def problem_of(design, y):
    size = design.shape[1]
    data = [Data(np.arange(size), design, y, Diagonal(np.ones(len(y))))]
    return data, Prior(np.zeros(size), np.full(size, np.inf))


@pytest.mark.parametrize("count", [2, 9, 40, 200])
@pytest.mark.parametrize("high", [np.inf, 0.3])
def test_the_active_set_reaches_scipys_optimum(count, high):
    rng = np.random.default_rng(count)
    for _ in range(4 if count < 100 else 1):
        design = generated(count, rng)
        y = design[:, rng.integers(count, size=3)].sum(axis=1)
        y += 10 ** rng.uniform(-4, 0) * rng.normal(size=len(y))
        limits = np.tile([0, high], (count, 1))
        found = optimum.best_within(*problem_of(design, y), limits, None)
        right = optimize.lsq_linear(design, y, (0, high), "bvls", tol=1e-14)
        assert ((found.values >= 0) & (found.values <= high)).all()
        assert np.sum((design @ found.values - y) ** 2) < 2 * right.cost * (1 + 1e-8)


def test_a_start_from_the_last_set_takes_few_trials(monkeypatch):
    rng, trials = np.random.default_rng(0), []
    templates, limits = spectra(60, 0.1, rng), np.tile([0, np.inf], (60, 1))
    y = rng.normal(templates(X)[::6].mean(axis=0), 0.002)
    for kind in optimum.PlainTrial, optimum.Coefficients:

        def holding(self, held, usual=kind.holding):
            trials.append(type(self))
            return usual(self, held)

        monkeypatch.setattr(kind, "holding", holding)
    last = optimum.best_within(*problem_of(templates(X).T, y), limits, None)
    cold = len(trials)
    optimum.best_within(*problem_of(templates(X, 1e-5).T, y), limits, last.held)
    assert len(trials) - cold <= 2 < 10 < cold
    assert optimum.Coefficients not in trials


@pytest.mark.parametrize(
    "count, objective, start",
    [
        (100, "likelihood", {"shift": 0.2, "width": 0.7}),
        (100, "posterior", {"shift": 0.2, "width": 0.7}),
        (70, "likelihood", None),
    ],
)
def test_a_library_has_the_errors_of_its_free_columns(count, objective, start):
    """There are more columns than the 61 that can be independent."""
    rng, x = np.random.default_rng(1), X[::2]
    templates = spectra(count, 0.02, rng)
    y = rng.normal(templates(x, 0.1, 0.55)[[3, 40, 60]].mean(axis=0), 0.02)

    def residuals(point):
        design = templates(x, *point).T
        return (design @ optimize.nnls(design, y, maxiter=10_000)[0] - y) / 0.02

    right = optimize.least_squares(residuals, [0.2, 0.7], bounds=([-1, 0.3], [1, 1]))
    errors = np.sqrt(np.diag(np.linalg.inv(right.jac.T @ right.jac)))
    target = non_negative(library_of(templates, count), x, y, 0.02, 2.0, PRIORS)
    best = target.optimize(objective, start=start, rng=0)
    assert best.converged and not best.diagnostics["fit_problems"]
    assert_allclose([best[k] for k in PRIORS], right.x, atol=0.02 * errors.min())
    assert_allclose([best.errors[k] for k in PRIORS], errors, rtol=0.1)
    free = sum(best[name] > 0 for name in target.model.names)
    assert best.dof == len(x) - free - 2


class Wave(lm.Basis):
    names = ("a", "b", "c")

    def columns(self, x, tau):
        decay = np.exp(-x / tau)
        return [decay, decay * np.sin(3 * x / tau), decay**2]


@pytest.mark.filterwarnings("ignore::linmarg.FitWarning")
@pytest.mark.parametrize("objective", ["likelihood", "posterior"])
@pytest.mark.parametrize("seed", range(3))
def test_bounded_curves_are_fitted_as_data_sets_are(seed, objective):
    rng = np.random.default_rng(seed)
    x = np.sort(rng.uniform(0, 10, 40))
    y = rng.normal(rng.normal(0.3, 1, (3, 3)) @ Wave().columns(x, 3.0), 0.1)

    def best(basis, data):
        model = lm.LinearGaussianModel(basis, lm.GaussianPrior(std=2), data)
        bounds, priors = (
            dict.fromkeys(model.names, (0, None)),
            {"tau": stats.uniform(1, 9)},
        )
        return lm.MarginalPosterior(model, priors, bounds=bounds).optimize(
            objective, rng=0
        )

    stack = best(Wave(), lm.Likelihood(x, y, 0.1))
    bases = [Wave().rename(**{k: f"{k}{i}" for k in "abc"}) for i in range(3)]
    apart = best(None, [lm.Likelihood(x, y[i], 0.1, basis=bases[i]) for i in range(3)])
    assert any((stack[k] == 0).any() for k in "abc") and stack.dof == apart.dof
    for ours, theirs in (stack.values, apart.values), (stack.errors, apart.errors):
        assert ours["tau"] == pytest.approx(theirs["tau"], rel=1e-3)
        for k in "abc":
            assert_allclose(ours[k], [theirs[f"{k}{i}"] for i in range(3)], 1e-3, 1e-6)


@pytest.mark.filterwarnings("ignore::linmarg.FitWarning")
@pytest.mark.parametrize("stated", [0.2, 200.0])
def test_a_search_ranks_peaks_within_the_bounds(stated):
    """The absorption is the stronger line, but only one curve may have it."""
    x = np.linspace(0, 20, 200)
    emission, absorption = (np.exp(-0.5 * ((x - mu) / 0.3) ** 2) for mu in (6, 14))
    clean = 0.3 * emission - [[0.6], [0.6], [0.6], [-0.25]] * absorption
    data = lm.Likelihood(x, np.random.default_rng(2).normal(clean, 0.2), stated)
    line = lm.GaussianLine("mu", 0.3)
    model = lm.LinearGaussianModel(line, lm.GaussianPrior(std=2), data)
    bounds = {"amplitude": (0, None)}
    target = lm.MarginalPosterior(model, {"mu": stats.uniform(0, 20)}, bounds=bounds)
    assert target.optimize("likelihood", rng=0)["mu"] == pytest.approx(6, abs=0.2)


@pytest.mark.parametrize("spread, warns", [(0.2, True), (5.0, False)])
def test_a_collapsed_population_names_the_objective_that_works(spread, warns):
    rng, x = np.random.default_rng(0), np.linspace(-3, 3, 40)
    shape = np.exp(-0.5 * x * x)
    y = rng.normal(rng.normal(0.3, spread, (300, 1)) * shape, 0.8)
    prior = lm.GaussianPrior(mean={"amplitude": "mu"}, std={"amplitude": "tau"})
    data = lm.Likelihood(x, y, 0.8)
    model = lm.LinearGaussianModel(lm.GaussianLine(0, 1), prior, data)
    priors = {"mu": stats.uniform(-1, 2), "tau": stats.uniform(0, 10)}
    target, start = lm.MarginalPosterior(model, priors), {"mu": 0, "tau": spread}
    if warns:
        with pytest.warns(lm.FitWarning, match=r'optimize\("marginal"\)') as said:
            target.optimize(start=start)
        assert "Widen" not in str(said[0].message)
    best = target.optimize("marginal" if warns else "posterior", start=start)
    right = np.sqrt(np.var(y @ shape / (shape @ shape)) - 0.8**2 / (shape @ shape))
    assert best["tau"] == pytest.approx(right, rel=0.02)
    assert not best.diagnostics["fit_problems"]
