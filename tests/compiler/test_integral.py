"""The integral over weighted coefficients, against mpmath and quadrature."""

import mpmath as mp
import numpy as np
import pytest
from scipy import special, stats

from linmarg._algebra.pieces import Pieces
from linmarg._compiler.integral.mean import Integrals, Integrand
from linmarg._compiler.integral.weights import Weight
from tests.target.boxes import log_mass_of_corner


def box(*sides):
    return Integrand([Weight(Pieces.flat(*side)) for side in sides])


def exact(low, high, mean, std):
    with mp.workdps(80):
        a, b = ((mp.mpf(end) - mean) / std for end in (low, high))
        if a > -b:  # Tails are accurate on the negative side.
            a, b = -b, -a
        return mp.log(mp.ncdf(b) - mp.ncdf(a))


@pytest.mark.parametrize(
    "low, high", [(0, np.inf), (-np.inf, 2.5), (-1, 3), (0.25, 0.26), (0, 1e-25)]
)
def test_one_mass_is_right_from_deep_inside_to_far_outside(low, high):
    rng = np.random.default_rng(0)
    mean = rng.choice([-1, 1], 151) * 10 ** rng.uniform(-3, 4, 151)
    factor = rng.normal(size=(151, 3)) * 10 ** rng.uniform(-2, 1, (151, 1))
    std = np.linalg.norm(factor, axis=1)
    expected = [float(exact(low, high, *pair)) for pair in zip(mean, std, strict=True)]
    found = Integrals(box((low, high)), mean[:, None], factor[:, None]).alone()[0]
    np.testing.assert_allclose(found, expected, rtol=1e-13, atol=1e-8)


@pytest.mark.parametrize("size", [1, 2])
def test_a_pinned_variable_is_all_inside_or_all_outside(size):
    mean = np.repeat([[1.0], [0.0], [2.0], [-1e-9], [3.0]], size, axis=1)
    integrals = Integrals(box(*[(0, 2)] * size), mean, np.zeros((5, size, 1)))
    assert integrals.log_integral(0.01) == pytest.approx([0, 0, 0, -np.inf, -np.inf])


@pytest.mark.parametrize(
    "low, high",
    [(-1, 2), (-np.inf, -3), (19, 19.1), (21, np.inf), (1e4, np.inf), (5, 5 + 1e-7)],
)
def test_draws_of_one_variable_even_far_out(low, high):
    integrals = Integrals(box((low, high)), np.zeros((1, 1)), np.ones((1, 1, 1)))
    draws = integrals.draw(0.03, 4000, np.random.default_rng(0)).ravel()
    whole = exact(low, high, 0, 1)
    shares = np.linspace(0.05, 0.95, 10)
    found = [mp.exp(exact(low, x, 0, 1) - whole) for x in np.quantile(draws, shares)]
    assert np.array(found, float) == pytest.approx(shares, abs=0.025)


@pytest.mark.parametrize("size", [2, 5, 20])
@pytest.mark.parametrize("rho", [0.0, 0.9, 0.999])
def test_the_mass_of_a_corner(size, rho):
    edges = np.array([-2.2, 0, 4, 50])
    root = np.linalg.cholesky(rho + (1 - rho) * np.eye(size))
    integrals = Integrals(
        box(*[(0, np.inf)] * size),
        -np.outer(edges, np.ones(size)),
        np.array([root] * 4),
    )
    expected = [log_mass_of_corner(size, rho, edge) for edge in edges]
    assert integrals.log_integral(0.005) == pytest.approx(expected, abs=0.01)


def test_sharp_edges_in_the_tails_are_not_missed():
    """Each pair is opposed, so that its two bounds cut off opposite tails."""
    root = np.kron(np.eye(5), [[1, 0], [-1, 1e-3]])
    integrals = Integrals(box(*[(-2, np.inf)] * 10), np.zeros((1, 10)), root[None])
    expected = 5 * np.log(1 - 2 * special.ndtr(-2))
    assert integrals.log_integral(0.005)[0] == pytest.approx(expected, abs=0.01)


def test_shares_that_sum_to_one():
    """The covariance is singular, and wide enough to be flat over the simplex."""
    size, std = 6, 1e3
    root = std * np.linalg.svd(np.ones((1, size)))[2][1:].T
    integrals = Integrals(
        box(*[(0, np.inf)] * size), np.full((1, size), 1 / size), root[None]
    )
    area = np.sqrt(size) / special.factorial(size - 1)
    expected = np.log(area) + (size - 1) * stats.norm.logpdf(0, 0, std)
    assert integrals.log_integral(0.002)[0] == pytest.approx(expected, abs=0.01)
    draws = integrals.draw(0.03, 2000, np.random.default_rng(0))[0]
    assert draws.sum(axis=1) == pytest.approx(1, abs=1e-8)
    for share in draws.T:
        assert stats.kstest(share, stats.beta(1, size - 1).cdf).pvalue > 1e-3
