"""`curve_fit` gives what scipy's gives, and finds the linear parameters."""

import math
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import linmarg as lm

rng = np.random.default_rng(0)
x, sigma = np.linspace(0.1, 10, 40), rng.uniform(0.05, 0.15, 40)
noise = sigma * rng.normal(size=40)


def decay(x, a, tau, c):
    return a * np.exp(-x / tau) + c


y, RANGE = decay(x, 5, 2, 1) + noise, {"tau": (0.1, 100)}
COV = np.outer(sigma, sigma) * 0.2 ** np.abs(np.subtract.outer(range(40), range(40)))


def assert_as_scipy(found, *arguments, **options):
    popt, pcov = optimize.curve_fit(*arguments, **options)
    assert_allclose(found[0], popt, 2e-5, 1e-7)
    assert_allclose(found[1], pcov, 0, 2e-3 * np.abs(pcov).max())


@pytest.mark.parametrize("errors", [None, sigma, COV])
@pytest.mark.parametrize("absolute", [False, True])
def test_sigma_means_what_it_does_in_scipy(errors, absolute):
    arguments = decay, x, y, [4, 3, 0], errors, absolute
    assert_as_scipy(lm.curve_fit(*arguments), *arguments)
    assert_as_scipy(
        lm.curve_fit(decay, x, y, None, errors, absolute, bounds=RANGE, rng=0),
        *arguments,
    )


def looped(x, a, tau, c):
    return np.array([float(a) * math.exp(-value / tau) + float(c) for value in x])


def accumulated(x, *p):
    total = np.zeros_like(x)
    total += p[0] * np.exp(-x / p[1])
    total += np.where(x > 5, p[2], 0)
    return total


@pytest.mark.parametrize(
    ("f", "truth", "linear"),
    [
        (lambda x, a, w, phi: a * np.sin(w * x + phi), [2, 1.3, 0.4], ("a",)),
        (lambda x, k, s: np.exp(-k * x) / (s + x), [0.3, 0.2], ()),
        (lambda x, a, b, c: np.polyval([a, b, c], x), [0.1, 2, 3], ("a", "b", "c")),
        (
            lambda x, a, b, c: a * (b + c * x) + np.sin(x) * (a - 1) ** 2,
            [2, 1, 0.5],
            ("b", "c"),
        ),
        (lambda x, a, t: a * x + np.arctan(x / t), [0.3, 2], ("a",)),
        (lambda x, a, t: abs(a) * np.exp(-x / t), [3, 2], ()),
        (looped, [5, 2, 1], ("a", "c")),
        (accumulated, [5, 2, 1], ("p0", "p2")),
    ],
)
def test_the_linear_parameters_are_found(f, truth, linear):
    data = f(x, *truth) + noise
    found = lm.curve_fit(f, x, data, truth, sigma)
    assert found.linear == linear
    assert_as_scipy(found, f, x, data, truth, sigma)


def test_what_only_seems_linear_is_caught_at_the_answer():
    def f(x, a, tau):
        return min(float(a), 1e3 + 0.5 * (float(a) - 1e3)) * np.exp(-x / tau)

    data = 3000 * np.exp(-x / 2) + noise
    found = lm.curve_fit(f, x, data, [4000, 1], sigma)
    assert found.linear == ()
    assert found[0][0] == pytest.approx(5000, abs=1)


def test_a_bound_on_a_linear_parameter():
    bounds = [0, 0.1, -9], [4.8, 100, 9]
    found = lm.curve_fit(decay, x, y, sigma=sigma, bounds=bounds, rng=0)
    assert found[0][0] == 4.8 and "a" in found.linear
    assert_as_scipy(found, decay, x, y, [4, 2, 1], sigma, bounds=bounds)


def test_several_predictors():
    def f(x, a, k, b):
        return a * np.exp(-k * x[0]) + b * x[1]

    both = x, np.cos(3 * x)
    data = f(both, 2, 0.5, 1) + noise
    assert_as_scipy(
        lm.curve_fit(f, both, data, bounds={"k": (0.01, 9)}, rng=0),
        f,
        both,
        data,
        [1, 1, 1],
    )


def test_carrying_on_to_the_posterior():
    fit = lm.curve_fit(decay, x, y, bounds=RANGE, prior=lm.GaussianPrior(std=50), rng=0)
    samples = pickle.loads(pickle.dumps(fit)).target.sample(2000, rng=0)
    assert samples["tau"].mean() == pytest.approx(
        fit.best["tau"], abs=0.2 * fit.best.errors["tau"]
    )
    assert samples["tau"].std() == pytest.approx(fit.best.errors["tau"], rel=0.1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bounds": {"tua": (1, 2)}}, "Did you mean 'tau'"),
        ({"bounds": {"tau": (2, 1)}}, "low must be below"),
        ({"p0": [1, 500, 1], "bounds": RANGE}, "outside its bounds"),
    ],
)
def test_bad_calls(options, message):
    with pytest.raises(ValueError, match=message):
        lm.curve_fit(decay, x, y, **options)


def test_a_search_that_cannot_cover_its_ranges_says_so(monkeypatch):
    monkeypatch.setattr("linmarg.fitting.many.draws._MOST_NUMBERS", 30 * 2**10)
    x = np.sort(np.random.default_rng(0).uniform(0, 10, 30))
    with pytest.warns(lm.FitWarning, match="more frequencies than the search"):
        fit = lm.curve_fit(
            lambda x, a, w: a * np.sin(w * x), x, np.sin(3 * x), bounds={"w": (1, 1e5)}
        )
    assert not fit.best.reliable
