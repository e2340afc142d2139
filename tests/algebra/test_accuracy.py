import mpmath as mp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import linmarg as lm
from benchmarks import accuracy
from tests.reference import assert_paths, by_kernel, exact_rows, textbook, traced_route


@pytest.mark.parametrize("family", accuracy.FAMILIES)
def test_hard_problems_against_mpmath(family):
    for seed in range(accuracy.EACH):
        problem = accuracy.make(family, seed)
        reference = float(problem.reference())
        for path, value in accuracy.ours(problem).items():
            assert abs(value - reference) <= 1e-6 + 1e-9 * abs(reference), (seed, path)


@pytest.mark.parametrize("jitter", [None, "s"])
@pytest.mark.parametrize("size", [10, 3000])
@pytest.mark.parametrize(("kernel", "decades"), [("normal", 8), ("qr", 12)])
def test_the_reduction_knows_when_to_doubt(size, jitter, kernel, decades):
    """From easy to hopeless, whatever it vouches for is right."""
    rng, vouched, total = np.random.default_rng(size), 0, 0
    for amplitude in 10.0 ** np.arange(0, decades):
        x = rng.uniform(0, 100, size)
        y = amplitude * np.sin(2 * np.pi * x / 300) + 1e6 + rng.normal(size=size)
        basis = lm.Sinusoid(period="P", harmonics=2) + lm.Polynomial(1)
        model = lm.LinearGaussianModel(
            basis,
            lm.GaussianPrior(std=10.0 ** (decades - 1)),
            lm.Likelihood(x, y, 1, jitter=jitter),
        )
        for P in 300 * np.append(1 + np.geomspace(1e-9, 30, 12), [0.01, 0.1, 0.3]):
            values = {"P": P} | ({"s": 0.5} if jitter else {})
            out = by_kernel(model, kernel, **values)
            total += 1
            if not np.isnan(out[0]):
                vouched += 1
                assert out[0] == pytest.approx(
                    model.marginalize(**values).log_evidence, abs=3e-7, rel=3e-10
                )
    assert 0.15 * total < vouched < total


def test_nist_filip(real_data):
    digits = accuracy.filip()
    assert min(digits["Polynomial"], digits["std of c0"]) > 11
    assert digits["bare arrays"] > 7


def test_weights_far_apart():
    x, y = np.arange(6.0), np.array([1.0, 3, 2, 5, 4, 7])
    sigma = np.array([1, 1e-14, 1, 1, 1e8, 1])
    with mp.workdps(60):
        columns = [[1] * 6, x.tolist()]
        expected = float(
            accuracy.log_evidence(columns, y.tolist(), sigma.tolist(), [0, 0], [10, 10])
        )
    model = lm.LinearGaussianModel(
        lm.Polynomial(1),
        lm.GaussianPrior(std=10),
        lm.Likelihood(x, y, sigma, scale="f"),
    )
    assert_paths(model, expected, f=1.0)


@pytest.mark.parametrize("exact", [False, True])
@exact_rows
def test_many_more_coefficients_than_data(exact):
    rng = np.random.default_rng(0)
    M, y, mu = rng.normal(size=(6, 120)), rng.normal(size=6), rng.normal(size=120)
    variance, C = rng.uniform(0.5, 2, 120), np.array([1 - exact, 1, 2, 1, 2, 1])
    a, A, expected = textbook(y, M, np.diag(C), mu, np.diag(variance))
    result = lm.marginalize(y, M, C, mu, variance)
    posterior = result.posterior
    assert type(posterior._factor).__name__ == "WideCovariance"
    assert result.log_evidence == pytest.approx(expected)
    assert_allclose(posterior.mean, a)
    assert_allclose(posterior.cov, A, atol=1e-12)
    assert_allclose(posterior.std**2, np.diag(A))
    assert_allclose(
        posterior.marginal(["theta7", "theta2"]).cov, A[np.ix_([7, 2], [7, 2])]
    )
    dense, draws = lm.Gaussian(a, A), posterior.sample(3, 0)
    if not exact:
        assert_allclose(posterior.logpdf(draws), dense.logpdf(draws))
        assert_allclose(A @ posterior.solve(mu), mu)
        assert_allclose(
            posterior.condition(theta0=1).std ** 2,
            np.diag(A - np.outer(A[0], A[0]) / A[0, 0])[1:],
        )


def test_a_well_measured_coefficient_among_thousands():
    M = np.random.default_rng(0).normal(size=(50, 5000))
    M[0] = np.arange(5000) == 77
    posterior = lm.marginalize(np.ones(50), M, np.full(50, 1e-20), 0, 1).posterior
    assert posterior.std[77] == pytest.approx(1e-10)
    assert posterior.mean[77] == pytest.approx(1)


def test_batch_with_thousands_of_fixed_columns():
    rng = np.random.default_rng(0)
    x, y = rng.uniform(0, 9, 20), rng.normal(size=20)
    basis = lm.Fourier(10, 600) + lm.Sinusoid(period="P")
    model = lm.LinearGaussianModel(
        basis, lm.GaussianPrior(0.01, std=0.1), lm.Likelihood(x, y, 1)
    )
    M = basis.design_matrix(x, P=2.2)
    expected = textbook(y, M, np.eye(20), np.full(1202, 0.01), 0.01 * np.eye(1202))[2]
    assert traced_route(model, P=2.2).compiled is not None
    assert model.log_marginal_likelihood(P=2.2) == pytest.approx(expected)
