"""Families and their slopes, against scipy's distributions."""

import math

import numpy as np
import pytest
from scipy import special, stats

import linmarg as lm
from linmarg._bound_family import BoundFamily, warn_of_root_errors
from linmarg.families import Censored, Family, Poisson, StudentT

Y = np.array([0.0, 3, 1, 7, 2])
SIGMA = np.array([0.5, 1, 2, 0.7, 1.1])
MEAN = np.array([[0.4, 2.0, 5.0, 6.5, 0.3], [1.0, 9.0, 0.2, 3.0, 2.0]])
UPPER, LOWER = Y == 1, Y == 7


class NegativeBinomial(Family):
    def log_density(self, y, mean, k):
        ways = special.gammaln(y + k) - special.gammaln(k) - special.gammaln(y + 1)
        return ways + y * np.log(mean / (mean + k)) + k * np.log(k / (mean + k))


class Untraceable(Family):
    def log_density(self, y, mean, sigma):
        return np.vectorize(lambda z: -math.log(math.pi * (1 + z * z)))(
            (y - mean) / sigma
        ) - np.log(sigma)


def censored(mean):
    normal = stats.norm(mean, SIGMA)
    limits = np.where(UPPER, normal.logcdf(Y), normal.logsf(Y))
    return np.where(UPPER | LOWER, limits, normal.logpdf(Y))


CASES = [
    (Poisson(), lambda m: stats.poisson.logpmf(Y, m)),
    (StudentT(dof=4), lambda m: stats.t.logpdf(Y, 4, m, SIGMA)),
    (Censored(upper=UPPER, lower=LOWER), censored),
    (NegativeBinomial(), lambda m: stats.nbinom.logpmf(Y, 3, 3 / (3 + m))),
    (Untraceable(), lambda m: stats.cauchy.logpdf(Y, m, SIGMA)),
]


@pytest.mark.parametrize("kept", [Y >= 0, Y != 3])
@pytest.mark.parametrize(("family", "reference"), CASES)
def test_the_density_and_its_slopes_are_scipys(family, reference, kept):
    bound = BoundFamily(family, Y, kept)
    found = bound.expansion(Y[kept], MEAN[:, kept], SIGMA[kept], {"k": 3.0})
    down, at, up = (reference(MEAN + h)[:, kept] for h in (-1e-4, 0, 1e-4))
    np.testing.assert_allclose(found.value, at, rtol=1e-12)
    np.testing.assert_allclose(found.slope, (up - down) / 2e-4, 1e-4, 1e-6)
    np.testing.assert_allclose(found.curvature, (up + down - 2 * at) / 1e-8, 1e-4, 1e-5)


def test_a_traced_family_has_exact_slopes():
    found = BoundFamily(NegativeBinomial(), Y).expansion(Y, MEAN, None, {"k": 3.0})
    exact = (Y + 3) / (MEAN + 3) ** 2 - Y / MEAN**2
    np.testing.assert_allclose(found.curvature, exact, rtol=1e-12)


def test_a_negative_rate_is_impossible_and_a_missing_row_counts_for_nothing():
    y = np.array([0, 0, 2, np.nan])
    found = BoundFamily(Poisson(), y).log_density(y, np.array([-1e-9, 0, 0, -1]))
    assert found.tolist() == [-np.inf, 0, -np.inf, 0]


def test_the_deviance_of_counts():
    bound = BoundFamily(Poisson(), Y)
    found = 2 * (bound.saturated(Y) - bound.log_density(Y, MEAN))
    np.testing.assert_allclose(found, 2 * special.kl_div(Y, MEAN), atol=1e-12)


def test_residuals_are_normal_under_the_right_model():
    rng, mean = np.random.default_rng(0), np.full(4000, 0.3)
    noisy = rng.normal(mean)
    for family, y in [
        (Poisson(), rng.poisson(mean) * 1.0),
        (StudentT(3), mean + rng.standard_t(3, 4000)),
        (Censored(upper=noisy < 0, lower=noisy > 1), noisy.clip(0, 1)),
    ]:
        found = BoundFamily(family, y).residuals(y, mean, 1.0, rng)
        assert stats.kstest(found, "norm").pvalue > 0.01


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: BoundFamily(Poisson(), Y - 1), r"y\[0\].*whole number"),
        (lambda: BoundFamily(Poisson(), Y / 2), r"y\[1\].*whole number"),
        (lambda: BoundFamily(Poisson, Y), "an instance"),
        (lambda: BoundFamily(Family(), Y), "must define log_density"),
        (lambda: BoundFamily(Censored(upper=[True]), Y), "unequal lengths"),
        (lambda: Censored(upper=Y), "True or False"),
        (lambda: Censored(upper=UPPER, lower=UPPER), "both"),
        (lambda: StudentT(0), "positive"),
    ],
)
def test_bad_input(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make()


def test_only_the_root_of_small_counts_is_warned_of():
    with pytest.warns(lm.InputWarning, match="Poisson"):
        warn_of_root_errors(Y, np.sqrt(np.maximum(Y, 1)))
    warn_of_root_errors(Y + 100, np.sqrt(Y + 100))
    warn_of_root_errors(Y, SIGMA)
