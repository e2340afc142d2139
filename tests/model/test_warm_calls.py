"""Calls that come again and again are compiled, and still follow every change."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import linmarg as lm
from linmarg._compiler.tracing.reads import Reads
from linmarg.model.routes.kept import KeptRoute

RNG = np.random.default_rng(0)
X = np.linspace(0, 10, 53)
Y = 2 * np.exp(-X / 3) + 1 + 0.2 * RNG.normal(size=len(X))
PRIORS = {"tau": stats.loguniform(0.1, 10), "c": stats.gamma(2, scale=2)}
WALKERS = RNG.uniform(1, 4, (16, 2))
WALKERS[0, 0] = 1.0
LIMIT = 5.0


def basis_of(function):
    class Mine(lm.Basis):
        names = ("a", "b")

        def columns(self, x, tau, c):
            return [function(x, tau), np.exp(-((x - c) ** 2))]

    return Mine() + lm.Constant()


def decay(x, tau):
    return np.exp(-x / tau)


def target_of(function=decay, y=Y, priors=PRIORS, data=None, **options):
    likelihood = lm.Likelihood(X, y, **({"sigma": 0.2} | (data or {})))
    prior = lm.GaussianPrior(std=10)
    model = lm.LinearGaussianModel(basis_of(function), prior, likelihood)
    return lm.MarginalPosterior(model, priors, **options)


def by_scipy(function, points):
    found = []
    for tau, c in points:
        M = np.column_stack([function(X, tau), np.exp(-((X - c) ** 2)), X**0])
        evidence = stats.multivariate_normal(cov=100 * M @ M.T + 0.04 * np.eye(len(X)))
        found.append(
            evidence.logpdf(Y) + PRIORS["tau"].logpdf(tau) + PRIORS["c"].logpdf(c)
        )
    return np.array(found)


def warmed(function, argument):
    return [function(argument) for _ in range(12)][-1]


def test_a_warm_batch_calls_the_code_once_with_one_sample():
    shapes = []

    def counted(x, tau):
        shapes.append(np.shape(tau))
        return decay(x, tau)

    target = target_of(counted)
    warmed(target.log_prob, WALKERS)
    for count in 2, 9, 16, 33:
        points = RNG.uniform(1, 4, (count, 2))
        shapes.clear()
        found = target.log_prob(points)
        assert shapes == [()]
        np.testing.assert_allclose(found, by_scipy(decay, points), 0, 1e-7)


def test_one_point_and_the_model_agree_with_scipy():
    target, expected = target_of(), by_scipy(decay, WALKERS)
    assert warmed(target.log_prob, WALKERS[3]) == pytest.approx(expected[3], abs=1e-7)
    assert target._posterior.warm.one(WALKERS[4]) == pytest.approx(
        expected[4], abs=1e-7
    )
    expected -= PRIORS["tau"].logpdf(WALKERS[:, 0]) + PRIORS["c"].logpdf(WALKERS[:, 1])
    np.testing.assert_allclose(
        warmed(target.log_likelihood, WALKERS), expected, 0, 1e-7
    )

    def of_model(rows):
        return target.model.log_marginal_likelihood(c=rows[1], tau=rows[0])

    np.testing.assert_allclose(warmed(of_model, WALKERS.T), expected, 0, 1e-7)
    assert warmed(of_model, WALKERS[5]) == pytest.approx(expected[5], abs=1e-7)
    for bad in [np.inf, 1.0], np.array([[1.0, np.nan], [1.0, 1.0]]):
        with pytest.raises(ValueError, match="tau"):
            of_model(bad)


@pytest.mark.parametrize(
    "options",
    [
        {"data": {"jitter": "s"}, "priors": {"s": stats.halfnorm(0, 3)} | PRIORS},
        {"data": {"jitter": "s"}, "priors": PRIORS | {"tau": 3, "s": stats.expon()}},
        {"data": {"sigma": None, "cov": 0.04 * 0.5 ** abs(X - X[:, None])}},
        {"data": {"sigma": 1e-7}, "y": 2 * decay(X, 3)},
        {"bounds": {"a": (0, None)}},
        {"constraint": lambda tau, c: tau < c, "log_factor": lambda c: -c},
    ],
    ids=["jitter", "fixed", "dense", "needs a QR", "bounds", "constraint"],
)
def test_warm_calls_equal_cold_ones(options):
    target = target_of(**options)
    points = RNG.uniform(2.999999, 3.000001, (16, len(target.parameters)))
    for given in points, points[0]:
        cold = target.log_prob(given)
        np.testing.assert_allclose(warmed(target.log_prob, given), cold, 1e-9, 1e-6)


def test_outside_the_prior_the_code_is_not_called_and_nan_is_refused():
    def strict(x, tau):
        if np.any(tau < 0.1):
            raise AssertionError
        return decay(x, tau)

    target, points = target_of(strict), WALKERS.copy()
    warmed(target.log_prob, WALKERS), warmed(target.log_prob, WALKERS[0])
    points[:4] = [[-1, 1], [11, 1], [1, -1], [1, np.inf]]
    found = target._posterior.warm.many(points.T, 16)
    assert (found[:4] == -np.inf).all()
    np.testing.assert_allclose(found[4:], by_scipy(decay, points[4:]), 0, 1e-7)
    assert [target.log_prob(point) for point in points[:4]] == [-np.inf] * 4
    points[7, 1] = np.nan
    for given in points, points[7]:
        with pytest.raises(ValueError, match="NaN"):
            target.log_prob(given)


def with_changes():
    """Functions, and what changes each. The first two spare the first walker."""
    template, table = np.ones(len(X)), pd.Series(np.ones(len(X)))

    def of_global(x, tau):
        return np.where(tau > LIMIT, 0.5, 1) * decay(x, tau)

    def of_array(x, tau):
        return np.where(tau > 2, template, 1) * decay(x, tau)

    def of_series(x, tau):
        return table.to_numpy().copy() * decay(x, tau)

    return {
        "global": (of_global, lambda patch: patch.setitem(globals(), "LIMIT", 2.0)),
        "array": (of_array, lambda patch: template.put(3, 2.0)),
        "series": (of_series, lambda patch: table.__setitem__(3, 2.0)),
    }


def follows(kind, patch):
    function, change = with_changes()[kind]
    target = target_of(function)
    warmed(target.log_prob, WALKERS)
    assert target._posterior.warm.many(WALKERS.T, 16) is not None
    change(patch)
    return np.allclose(target.log_prob(WALKERS), by_scipy(function, WALKERS), 0, 1e-7)


@pytest.mark.parametrize("kind", ["global", "array", "series"])
def test_a_change_shows_in_the_next_call(kind, monkeypatch):
    assert follows(kind, monkeypatch)


def test_each_of_the_two_checks_is_needed(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(Reads, "watch", lambda *arguments: lambda: True)
        assert not follows("array", patch)
    monkeypatch.setattr(KeptRoute, "_gives_the_same", lambda self: True)
    assert not follows("series", monkeypatch)


def test_a_branch_that_was_not_traced_and_a_fault_reach_numpy():
    def branching(x, tau):
        if tau > 9:
            raise KeyError("too slow")
        return decay(x, tau) if tau < 5 else 1 / (1 + x / tau)

    target, points = target_of(branching), WALKERS.copy()
    with pytest.warns(lm.VectorizationWarning):
        warmed(target.log_prob, WALKERS)
    warmed(target.log_prob, WALKERS[0])
    points[5, 0] = 7
    np.testing.assert_allclose(target.log_prob(points), by_scipy(branching, points))
    points[5, 0] = 9.5
    for given in points, points[5]:
        with pytest.raises(KeyError, match="too slow"):
            target.log_prob(given)


def test_threads_and_copies_of_a_warm_target():
    basis = lm.GaussianLine("c", "tau") + lm.Constant()
    model = lm.LinearGaussianModel(
        basis, lm.GaussianPrior(std=9), lm.Likelihood(X, Y, 1)
    )
    target = lm.MarginalPosterior(model, PRIORS)
    batches = RNG.uniform(1, 4, (400, 16, 2))
    expected = target.log_prob(batches)
    with ThreadPoolExecutor(4) as pool:
        np.testing.assert_allclose(list(pool.map(target.log_prob, batches)), expected)
    copy = pickle.loads(pickle.dumps(target))
    np.testing.assert_allclose(warmed(copy.log_prob, batches[0]), expected[0])
