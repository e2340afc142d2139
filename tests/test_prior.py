import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import linmarg as lm
from tests.reference import (
    WAVE,
    assert_paths,
    covariance,
    textbook,
    wave,
    wave_design,
    wave_model,
)

x, y, sigma = wave()
M, C = wave_design(x, 6.1), np.diag(sigma**2)
V = covariance(np.random.default_rng(0), 3)
THIN = np.outer([1, 2, -1], [1, 2, -1]) + np.diag([0, 0, 1.0])
Prior = lm.GaussianPrior


@pytest.mark.parametrize(
    ("prior", "mean", "cov", "values"),
    [
        (Prior([1, 2, 3], std=[0, 2, 0]), [1, 2, 3], np.diag([0, 4, 0]), {}),
        (Prior(1, std=0), [1, 1, 1], np.zeros((3, 3)), {}),
        (Prior([1, 2, 3], cov=V), [1, 2, 3], V, {}),
        (Prior(1, cov=THIN), [1, 1, 1], THIN, {}),
        (Prior(precision=np.linalg.inv(V)), [0, 0, 0], V, {}),
        (Prior(precision=[1, 4, 16]), [0, 0, 0], np.diag([1, 1 / 4, 1 / 16]), {}),
        (
            lm.Gaussian([3, 2, 1], V[::-1, ::-1], ["offset", "sin", "cos"]),
            [1, 2, 3],
            V,
            {},
        ),
        (Prior(std="tau"), [0, 0, 0], 4 * np.eye(3), {"tau": 2.0}),
        (Prior(1, std=[1, 1, "tau"]), [1, 1, 1], np.diag([1, 1, 0]), {"tau": 0.0}),
        (Prior({"offset": "m"}, std=1), [0, 0, 2], np.eye(3), {"m": 2.0}),
        (
            Prior(std=lambda P: np.array([1, 2, 3]) / P),
            [0, 0, 0],
            np.diag([1, 4, 9]) / 6.1**2,
            {},
        ),
        (Prior(lambda m: 2 * m, cov=V), [3, 3, 3], V, {"m": 1.5}),
        (Prior(cov=lambda a: a * V), [0, 0, 0], 2 * V, {"a": 2.0}),
        (
            Prior(1, std={"offset": lambda P: P})
            * Prior(cov=V[:2, :2], names=["cos", "sin"]),
            [0, 0, 1],
            np.block([[V[:2, :2], np.zeros((2, 1))], [0, 0, 6.1**2]]),
            {},
        ),
    ],
)
def test_every_form(prior, mean, cov, values):
    model = wave_model(prior=prior)
    a, A, expected = textbook(y, M, C, np.array(mean), cov)
    assert_paths(model, expected, P=6.1, **values)
    posterior = model.marginalize(P=6.1, **values).posterior
    assert_allclose(posterior.mean, a, atol=1e-10)
    assert_allclose(posterior.cov, A, atol=1e-10)
    target = lm.MarginalPosterior(model, {"P": 6.1} | values)
    draws = np.array([*dict(target.sample(2000, rng=0)).values()])[:3]
    scale = np.sqrt(np.abs(np.diag(A))) + 1e-7
    assert_allclose((draws.mean(axis=1) - a) / scale, 0, atol=0.1)
    assert_allclose((np.cov(draws) - A) / np.outer(scale, scale), 0, atol=0.15)


@pytest.mark.parametrize("std", [[np.inf] * 3, [2, 2, np.inf], [np.inf, 0, 1]])
def test_flat_prior_is_the_limit_of_wide_ones(std):
    flat = np.isinf(std)
    wide = wave_model(prior=Prior(std=np.where(flat, 1e9, std))).marginalize(P=6.1)
    result = wave_model(prior=Prior(std=std)).marginalize(P=6.1)
    posterior, evidence = result
    assert_allclose(posterior.mean, wide.posterior.mean, atol=1e-12)
    for use in (
        lambda: result.log_evidence,
        lambda: result.evidence,
        lambda: evidence.logpdf(y),
        lambda: evidence.std,
        lambda: wave_model(prior=Prior(std=std)).log_marginal_likelihood(P=[1, 2]),
    ):
        with pytest.raises(lm.ImproperPriorError, match="improper_evidence=True"):
            use()
    expected = wide.log_evidence - flat.sum() * stats.norm(0, 1e9).logpdf(0)
    assert_paths(
        wave_model(prior=Prior(std=std, improper_evidence=True)), expected, P=6.1
    )


def test_singular_precision_is_flat_in_its_null_space():
    differences = np.diff(np.eye(3), axis=0)
    H, null = differences.T @ differences, np.ones((3, 3)) / 3
    wide = textbook(y, M, C, np.zeros(3), np.linalg.pinv(H) + 1e7 * null)[2]
    model = wave_model(prior=Prior(precision=H, improper_evidence=True))
    assert_paths(model, wide + 0.5 * np.log(2e7 * np.pi), 1e-5, P=6.1)


def test_a_function_cannot_slip_in_a_flat_prior():
    model = wave_model(prior=Prior(std=lambda P: np.where(P > 5, np.inf, 1.0)))
    with pytest.raises(lm.ImproperPriorError):
        model.log_marginal_likelihood(P=[1, 2, 3, 6])


@pytest.mark.parametrize("unit", [1e-20, 1, 1e20])
def test_undetermined_direction_is_named(unit):
    table = {"t": x, "twin": unit * (0.3 + 0.7 * x)}
    basis = (lm.Polynomial(1) + lm.Sinusoid(period="P")).on("t") + lm.Linear(["twin"])
    prior = Prior(std=np.inf, improper_evidence=True)
    model = lm.LinearGaussianModel(basis, prior, lm.Likelihood(table, y, sigma))
    for call in model.marginalize, model.log_marginal_likelihood:
        with pytest.raises(ValueError, match=r"involves 'c0', 'c1', 'twin'\."):
            call(P=6.0)


def test_posterior_as_the_next_prior():
    first = wave_model(x[:2], y[:2], sigma[:2]).marginalize(P=6.1)
    second = wave_model(x[2:], y[2:], sigma[2:], prior=first.posterior)
    whole = wave_model().marginalize(P=6.1)
    assert_paths(second, whole.log_evidence - first.log_evidence, P=6.1)
    assert_allclose(second.marginalize(P=6.1).posterior.cov, whole.posterior.cov)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Prior(std=[1, 2]), "size 2, but there are 3"),
        (lambda: Prior([1, 2], std=1), "mean has size 2"),
        (lambda: Prior(cov=np.eye(4)), "size 4"),
        (lambda: Prior(std={"cos": 1, "sin": 1, "ofset": 1}), "Did you mean 'offset'"),
        (lambda: Prior({"zzz": 1}, std=1), "unknown .* 'zzz'"),
        (lambda: Prior(std={"cos": 1, "sin": 1}), "nothing of 'offset'"),
        (lambda: Prior(std=[1, -1, 1]), r"std\[1\] is -1"),
        (lambda: Prior(std=np.nan), "nan"),
        (lambda: Prior(np.inf, std=1), "mean is inf"),
        (lambda: Prior(cov=[1, -2, 1]), r"cov\[1\] is -2"),
        (lambda: Prior(cov=-V), "negative eigenvalue"),
        (lambda: Prior(cov=np.triu(V)), "not symmetric"),
        (lambda: Prior(), "exactly one"),
        (lambda: Prior(std=1) * Prior(std=2), "names="),
        (lambda: Prior(std={"cos": 1}) * Prior(std={"cos": 2}), "duplicate"),
    ],
)
def test_bad_prior(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        lm.LinearGaussianModel(WAVE, make(), lm.Likelihood(x, y, sigma))


def test_bad_value_of_a_function_says_where():
    model = wave_model(prior=Prior(std=lambda P: 5 - P))
    with pytest.raises(ValueError, match=r"std .* is -1.0 at P=6.0"):
        model.log_marginal_likelihood(P=[1, 2, 6, 3])
