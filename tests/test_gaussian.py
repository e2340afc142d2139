import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import linmarg as lm
from tests.reference import covariance


@given(st.integers(0, 2**32))
def test_against_scipy(seed):
    rng = np.random.default_rng(seed)
    mean, V, x = rng.normal(size=4), covariance(rng, 4), rng.normal(size=(2, 3, 4))
    g, expected = lm.Gaussian(mean, V, list("abcd")), stats.multivariate_normal(mean, V)
    assert_allclose(g.logpdf(x), expected.logpdf(x))
    assert_allclose(g.to_scipy().logpdf(x), expected.logpdf(x))
    assert_allclose(g.precision @ V, np.eye(4), atol=1e-10)
    assert_allclose(g.marginal(["c", "a"]).cov, V[np.ix_([2, 0], [2, 0])])
    a, b, c, d = point = x[0, 0]
    chain = g.marginal(["b", "d"]).logpdf([b, d]) + g.condition(d=d, b=b).logpdf([a, c])
    assert chain == pytest.approx(expected.logpdf(point))
    H, eta, xi = g.canonical()
    assert -point @ H @ point / 2 + eta @ point - xi / 2 == pytest.approx(chain)
    assert lm.Gaussian.from_canonical(H, eta).logpdf(point) == pytest.approx(chain)


def test_samples_have_the_right_distribution():
    V = covariance(np.random.default_rng(0), 3)
    draws = lm.Gaussian([1, 2, 3], V).sample(4000, rng=1) - [1, 2, 3]
    squares = np.einsum("ni,ni->n", draws, np.linalg.solve(V, draws.T).T)
    assert stats.kstest(squares, stats.chi2(3).cdf).pvalue > 0.01
    assert stats.kstest(1.2 * squares, stats.chi2(3).cdf).pvalue < 1e-6


@given(st.integers(0, 2**32), st.integers(1, 4), st.booleans())
def test_degenerate_in_any_units(seed, rank, wild):
    rng = np.random.default_rng(seed)
    root, mean = rng.normal(size=(5, rank)), rng.normal(size=5)
    units = 10.0 ** rng.integers(-15, 16, 5) if wild else np.ones(5)
    g = lm.Gaussian(mean * units, np.outer(units, units) * (root @ root.T))
    draws = g.sample(20, rng)
    null = np.linalg.svd(root)[0][:, rank:]
    assert_allclose((draws / units - mean) @ null, 0, atol=1e-9)
    assert np.isfinite(g.logpdf(draws)).all()
    assert np.isfinite(g.logpdf((mean + root @ rng.normal(size=rank)) * units))
    assert (g.logpdf(draws + 1e-5 * null[:, 0] * units) == -np.inf).all()
    if not wild:
        assert_allclose(g.logpdf(draws), g.to_scipy().logpdf(draws), 1e-7)
    with pytest.raises(ValueError, match="degenerate"):
        g.precision  # noqa: B018


def test_frozen_read_only_and_picklable():
    mean = np.zeros(2)
    g = lm.Gaussian(mean, [1, 4])
    mean[0] = 5
    assert g.mean[0] == 0
    with pytest.raises(AttributeError):
        g.mean = mean
    assert not any(a.flags.writeable for a in (g.mean, g.cov, g.std, g.precision))
    assert pickle.loads(pickle.dumps(g)).logpdf([1, 1]) == g.logpdf([1, 1])


@pytest.mark.parametrize(
    ("cov", "message"),
    [
        ([[1, 0.5], [0.2, 1]], "not symmetric"),
        ([[1, 2], [2, 1]], "negative eigenvalue"),
        ([[1e-30, 2], [2, 1e30]], "negative eigenvalue"),
        ([[0, 1e-20], [1e-20, 1]], "negative eigenvalue"),
        ([[1, np.nan], [np.nan, 1]], r"cov\[0, 1\] is nan"),
        (np.eye(3), "shape"),
        ([1, -1], "negative variance"),
    ],
)
def test_bad_covariance(cov, message):
    with pytest.raises(ValueError, match=message):
        lm.Gaussian([0, 0], cov)


def test_condition_off_the_subspace():
    g = lm.Gaussian([0, 0, 0], [[1, 1, 0], [1, 1, 0], [0, 0, 4]], list("abc"))
    assert_allclose(g.condition(a=2).mean, [2, 0])
    assert_allclose(g.condition(a=2, b=2).std, [2])
    with pytest.raises(ValueError, match="subspace"):
        g.condition(a=1, b=2)
