"""`optimize` at bounds, constraints, kinks, singular priors and limits on time."""

import time

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import linmarg as lm
from linmarg._compiler.graph.derivatives import derivatives
from linmarg._compiler.tracing.branches import trace

x = np.linspace(0, 10, 40)
y = 2 * np.exp(-x / 2) + 0.05 + np.random.default_rng(0).normal(0, 0.2, 40)
TAU = {"tau": stats.uniform(0.1, 20)}
TIGHT = {"xatol": 1e-9, "fatol": 1e-12, "maxfev": 10_000}


class Decay(lm.Basis):
    names = ("a", "c")

    def columns(self, x, tau):
        return [np.exp(-x / tau), 1]


def model(prior=None, basis=None):
    prior = prior or lm.GaussianPrior(std=10)
    return lm.LinearGaussianModel(basis or Decay(), prior, lm.Likelihood(x, y, 0.2))


def half_chi2(a, c, tau):
    return 0.5 * np.sum((a * np.exp(-x / tau) + c - y) ** 2) / 0.2**2


def minimized(cost, start):
    return optimize.minimize(cost, start, method="Nelder-Mead", options=TIGHT).x


@pytest.mark.parametrize(
    ("of_a", "of_c"),
    [
        (stats.loguniform(0.01, 100), stats.norm(0, 10)),
        (stats.norm(1.8, 0.1), stats.laplace(0, 0.01)),
        (stats.uniform(0, 1.9), stats.laplace(0, 0.3)),
    ],
)
def test_other_priors_on_coefficients_are_honoured(of_a, of_c):
    narrow = model(lm.GaussianPrior(-3, std=1e-3))
    best = lm.MarginalPosterior(narrow, TAU | {"a": of_a, "c": of_c}).optimize(rng=0)
    expected = minimized(
        lambda p: half_chi2(*p) - of_a.logpdf(p[0]) - of_c.logpdf(p[1]), [1.5, 0.1, 2]
    )
    assert best.converged and best.dof == 37
    assert_allclose([best["a"], best["c"], best["tau"]], expected, atol=3e-3)


def test_a_replaced_prior_that_the_data_contradict():
    target = lm.MarginalPosterior(model(), TAU | {"a": stats.norm(0.3, 0.01)})
    for run in target.optimize, lambda rng: target.sample(200, rng=rng):
        with pytest.warns(lm.FitWarning, match="contradict the prior on 'a'"):
            run(rng=0)


@pytest.mark.filterwarnings("ignore::linmarg.FitWarning")
def test_a_bound_under_a_singular_prior():
    tied = model(lm.GaussianPrior(cov=100 * np.outer([1, 0.1], [1, 0.1])))
    best = lm.MarginalPosterior(tied, TAU, bounds={"a": (0, 1.5)}).optimize(rng=0)
    tau = minimized(lambda p: half_chi2(1.5, 0.15, p[0]), [2])[0]
    assert_allclose([best["a"], best["c"], best["tau"]], [1.5, 0.15, tau], 1e-5)


def test_the_polish_slides_along_a_constraint():
    class Stretched(lm.Basis):
        names = ("a",)

        def columns(self, x, tau, beta):
            return [np.exp(-((x / tau) ** beta))]

    def cost(p):
        curve = p[0] * np.exp(-((x / p[1]) ** (2.5 - p[1])))
        return np.sum((curve - y) ** 2)

    target = lm.MarginalPosterior(
        model(basis=Stretched()),
        TAU | {"beta": stats.uniform(0.2, 3)},
        constraint=lambda tau, beta: tau + beta < 2.5,
    )
    best = target.optimize("likelihood", rng=0)
    assert best.converged
    assert_allclose([best["a"], best["tau"]], minimized(cost, [2, 1.6]), 1e-3)


def test_a_search_that_is_cut_short_says_so():
    class Slow(Decay):
        vectorized = False

        def columns(self, x, tau):
            time.sleep(0.002)
            return super().columns(x, tau)

    target = lm.MarginalPosterior(model(basis=Slow()), TAU)
    with pytest.warns(lm.FitWarning, match="max_time"):
        best = target.optimize(rng=0, max_time=0.05)
    assert not best.converged and best.diagnostics["time_limited"]


def test_a_limit_that_is_not_reached_changes_nothing():
    target = lm.MarginalPosterior(model(), TAU)
    assert target.optimize(rng=0, max_time=1e4).values == target.optimize(rng=0).values


def test_many_data_sets_with_their_own_coefficients():
    sizes = np.linspace(1, 3, 60)
    data = [
        lm.Likelihood(
            x, size * y, 0.2 * size, basis=Decay().rename(a=f"a{i}", c=f"c{i}")
        )
        for i, size in enumerate(sizes)
    ]
    whole = lm.LinearGaussianModel(None, lm.GaussianPrior(std=np.inf), data)
    best = lm.MarginalPosterior(whole, TAU).optimize("likelihood", rng=0)
    a, _, tau = minimized(lambda p: half_chi2(*p), [2, 0, 2])
    assert_allclose([best["a59"], best["tau"]], [3 * a, tau], 1e-5)


def test_slopes_follow_a_branch_that_the_start_did_not_take():
    class Branching(Decay):
        def columns(self, x, tau):
            return [np.exp(-x / tau) if tau < 5 else np.exp(-x * tau / 25), 1]

    target = lm.MarginalPosterior(model(basis=Branching()), TAU)
    best = target.optimize("likelihood", start={"tau": 4.9})
    mirrored = target.optimize("likelihood", start={"tau": 5.1})
    assert_allclose(best["tau"] * mirrored["tau"], 25, 1e-6)
    found = trace(lambda v: Branching().columns(x, **v)[:1], ["tau"], len(x))
    assert derivatives(found, {"tau": 2.0}, [1.0]) is not None
    assert derivatives(found, {"tau": 6.0}, [1.0]) is None


@pytest.mark.parametrize("objective", ["posterior", "marginal"])
@pytest.mark.parametrize(
    ("prior", "log_factor"),
    [
        (stats.laplace(2, 0.1), None),
        (stats.triang(0.5, 1.8, 0.4), None),
        (TAU["tau"], lambda tau: -abs(tau - 2) / 0.1),
    ],
)
def test_a_kink_at_the_best_fit_does_not_shrink_its_error(objective, prior, log_factor):
    target = lm.MarginalPosterior(model(), {"tau": prior}, log_factor=log_factor)
    best = target.optimize(objective, rng=0)
    assert best.converged and best["tau"] == pytest.approx(2, abs=2e-3)
    assert 0.5 < best.errors["tau"] / spread_of(target, 1.2, 2.8) < 4


def spread_of(target, low, high):
    grid = np.linspace(low, high, 801)
    weights = np.exp(target.log_prob(grid[:, None]))
    return np.cov(grid, aweights=weights, ddof=0) ** 0.5


def test_a_hinge_on_a_data_point_has_an_error():
    class Hinge(lm.Basis):
        names = ("slope", "level")

        def columns(self, x, knee):
            return [np.maximum(x - knee, 0), 1]

    t = np.arange(11.0)
    data = np.maximum(t - 5, 0) + np.random.default_rng(24).normal(0, 0.2, 11)
    hinge = lm.LinearGaussianModel(
        Hinge(), lm.GaussianPrior(std=10), lm.Likelihood(t, data, 0.2)
    )
    target = lm.MarginalPosterior(hinge, {"knee": stats.uniform(1, 8)})
    best = target.optimize(rng=0)
    assert best["knee"] == pytest.approx(5)
    assert best.errors["knee"] == pytest.approx(spread_of(target, 4, 6), 0.3)


def test_a_laplace_prior_at_zero_narrows_the_error():
    priors = TAU | {"c": stats.laplace(0, 0.003)}
    best = lm.MarginalPosterior(model(), priors).optimize(rng=0)
    assert best.errors["c"] == pytest.approx(0.003, 0.3)


@pytest.mark.filterwarnings("ignore::linmarg.FitWarning")
def test_a_circular_orbit_has_the_error_that_the_data_give_its_eccentricity():
    rng = np.random.default_rng(1)
    t = rng.uniform(-100, 100, 60)
    data = lm.Likelihood(t, 10 * np.cos(2 * np.pi * t / 17), 1)
    orbit = lm.LinearGaussianModel(lm.Keplerian(), lm.GaussianPrior(std=30), data)
    priors = {"P": 17, "e": stats.beta(0.867, 3.03), "omega": 0, "M0": 0}
    best = lm.MarginalPosterior(orbit, priors).optimize(start={"e": 0.002})
    assert best.errors["e"] == pytest.approx(np.sqrt(2 / 60) / 10, 0.3)


@pytest.mark.parametrize("prior", [stats.laplace(0, 0.003), stats.uniform(-5, 10)])
def test_the_marginal_errors_of_coefficients_obey_their_priors(prior):
    target = lm.MarginalPosterior(model(), TAU | {"c": prior})
    best, samples = target.optimize("marginal", rng=0), target.sample(1000, rng=0)
    for name in "a", "c":
        assert best.errors[name] == pytest.approx(samples[name].std(), 0.15)
