"""A covariance loses rank only where it clearly has none."""

import warnings

import mpmath
import numpy as np
import pytest
from scipy import stats

import linmarg as lm

T = np.linspace(0, 10, 24)


def smooth(tau):
    return np.exp(-0.5 * ((T[:, None] - T) / tau) ** 2)


def exact_log_evidence(y, tau, sigma):
    with mpmath.workdps(50):
        cov = mpmath.matrix(len(T))
        for i, j in np.ndindex(len(T), len(T)):
            lag = (mpmath.mpf(T[i]) - T[j]) / tau
            cov[i, j] = mpmath.exp(-(lag**2) / 2) + 1 + (i == j) * sigma**2
        lower, white = mpmath.cholesky(cov), []
        for i, value in enumerate(y):
            known = mpmath.fsum(lower[i, j] * white[j] for j in range(i))
            white.append((value - known) / lower[i, i])
        total = sum(w**2 / 2 + mpmath.log(lower[i, i]) for i, w in enumerate(white))
    return -float(total) - len(T) / 2 * np.log(2 * np.pi)


@pytest.mark.parametrize("sigma", [1e-5, 2e-6, 1e-6, 1e-7, 1e-9])
@pytest.mark.parametrize("tau", [0.7, 2.0, 1e5])
def test_a_smooth_kernel_is_right_or_warns(sigma, tau):
    y = np.sin(T / tau) + np.random.default_rng(1).normal(0, sigma, len(T))
    noise = lm.ProcessNoise(lm.kernels.SquaredExponential(1, "tau"), sigma)
    data = lm.Likelihood(T, y, noise=noise)
    model = lm.LinearGaussianModel(lm.Constant(), lm.GaussianPrior(std=1), data)
    with warnings.catch_warnings(record=True, action="always") as said:
        found = model.log_marginal_likelihood(tau=tau)
    miss = abs(found - exact_log_evidence(y, tau, sigma))
    assert all("singular to within rounding" in str(w.message) for w in said)
    assert said or miss < 0.01
    if sigma >= 1e-7:  # No row is dropped, so even a doubtful value is near.
        assert miss < 2
    if sigma >= 1e-5 or tau < 1:
        assert not said


def test_a_given_matrix_warns_only_where_its_inverse_is_needed():
    gaussian = lm.Gaussian(np.zeros(len(T)), smooth(2.0))
    draws = gaussian.sample(4000, rng=0)
    assert np.abs(np.cov(draws.T) - smooth(2.0)).max() < 0.1
    with pytest.warns(lm.InputWarning, match="singular to within rounding"):
        gaussian.logpdf(draws[0])
    with pytest.warns(lm.InputWarning, match="singular to within rounding"):
        lm.GaussianPrior(precision=smooth(2.0))


def test_a_clear_rank_is_still_a_subspace():
    root = np.random.default_rng(0).normal(size=(6, 3))
    point, cov = root @ [1.0, 2, -1], root @ root.T
    expected = stats.multivariate_normal(cov=cov, allow_singular=True).logpdf(point)
    assert lm.Gaussian(np.zeros(6), cov).logpdf(point) == pytest.approx(expected)


def test_a_process_runs_along_one_column():
    with pytest.raises(TypeError, match="one column of x"):
        lm.ProcessNoise(lm.kernels.Matern32(1, 2), 0.1, column=["t", "w"])
