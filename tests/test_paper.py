"""The paper's identities and exercises."""

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import integrate, stats

import linmarg as lm
from tests.reference import EDGES, LOG_Z, MASSES, covariance, exercise2, textbook


def test_exercise_1():
    model = lm.LinearGaussianModel(
        lm.Polynomial(2, names=("gamma", "beta", "alpha")),
        lm.GaussianPrior(
            {"alpha": 1, "beta": 3, "gamma": 9}, std={"alpha": 5, "beta": 2, "gamma": 8}
        ),
        lm.Likelihood([-0.6, 2, 2.7, 3.6], [12.2, 4.1, 0.9, -15], [0.8, 3.2, 3.3, 3.9]),
    )
    result = model.marginalize()
    posterior = result.posterior.marginal(["alpha", "beta", "gamma"])
    assert_allclose(
        posterior.mean, [-2.70011369864, 1.75304216825, 14.0906938897], 1e-11
    )
    assert_allclose(
        posterior.std, [0.639515692692, 1.47944233141, 1.28867561942], 1e-11
    )
    assert result.log_evidence == pytest.approx(-13.98445595525, abs=1e-11)
    assert model.log_marginal_likelihood() == result.log_evidence


def test_exercise_2():
    model, expected = exercise2().model, [-76.32764625997, -12.43295193157]
    assert_allclose(model.log_marginal_likelihood(omega=[1, 1.27]), expected, 0, 1e-10)
    result = model.marginalize(omega=1.27)
    assert result.log_evidence == pytest.approx(expected[1], abs=1e-11)
    assert_allclose(
        result.posterior.mean, [3.00104021242, 2.51854083844, 13.8524802142], 1e-11
    )


def test_exercise_2_by_quadrature():
    grid = np.geomspace(0.1, 100, 400_001)
    density = np.exp(exercise2().log_prob(grid[:, None]))
    mass = integrate.cumulative_trapezoid(density, grid, initial=0)
    assert np.log(mass[-1]) == pytest.approx(LOG_Z, abs=1e-5)
    assert_allclose(np.diff(np.interp(EDGES, grid, mass)) / mass[-1], MASSES, 0, 1e-4)


@given(st.integers(1, 9), st.integers(1, 9), st.integers(0, 2**32))
@example(5, 1, 0)
@example(2, 9, 0)
@example(1, 1, 0)
def test_both_identities(rows, columns, seed):
    rng = np.random.default_rng(seed)
    M, y = rng.normal(size=(rows, columns)), rng.normal(size=rows)
    mu, theta = rng.normal(size=(2, columns))
    C, Lambda = covariance(rng, rows), covariance(rng, columns)
    result = posterior, evidence = lm.marginalize(y, M, C, mu, Lambda)
    normal = stats.multivariate_normal
    left = normal(M @ theta, C).logpdf(y) + normal(mu, Lambda).logpdf(theta)
    assert posterior.logpdf(theta) + evidence.logpdf(y) == pytest.approx(
        left, rel=1e-10
    )
    logs = [np.linalg.slogdet(V)[1] for V in (C, Lambda, posterior.cov, evidence.cov)]
    assert logs[0] + logs[1] == pytest.approx(logs[2] + logs[3], abs=1e-9)
    a, A, log_z = textbook(y, M, C, mu, Lambda)
    assert_allclose(posterior.mean, a, atol=1e-10)
    assert_allclose(posterior.cov, A, atol=1e-10)
    assert result.log_evidence == pytest.approx(log_z, rel=1e-10)
    B = C + M @ Lambda @ M.T
    assert_allclose(evidence.mean, M @ mu)
    assert_allclose(evidence.cov, B, atol=1e-11)
    assert_allclose(evidence.std**2, np.diag(B))
    assert_allclose(B @ evidence.solve(y), y, atol=1e-10)


def test_diagonals_of_variances():
    rng = np.random.default_rng(0)
    M, y, C, Lambda = rng.normal(size=(3, 3)), [1, 2, 3], [1, 4, 9], [2, 0, 5]
    expected = textbook(y, M, np.diag(C), np.ones(3), np.diag(Lambda))[2]
    assert lm.marginalize(y, M, C, 1, Lambda).log_evidence == pytest.approx(expected)


def test_light_curve_scan_then_emcee(real_data):
    from benchmarks.problems import light_curve

    data = light_curve()
    model = lm.LinearGaussianModel(
        lm.Sinusoid(frequency="f") + lm.Constant(),
        lm.GaussianPrior([0, 0, 16], std=[1, 1, 5]),
        data,
    )
    grid = np.linspace(0.5, 12, 300_000)
    peak = grid[model.log_marginal_likelihood(f=grid).argmax()]
    target = lm.MarginalPosterior(model, {"f": stats.uniform(0.5, 11.5)})
    samples = target.run_emcee(1000, start={"f": peak}, rng=0)
    assert 24 / np.median(samples["f"]) == pytest.approx(2.58014, abs=1e-4)
