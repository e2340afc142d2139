"""`curve_fit` with a family, beside a plain minimizer of scipy's own densities."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import linmarg as lm

quietly = pytest.mark.filterwarnings("ignore::linmarg.FitWarning")
T = np.linspace(0, 20, 80)
IS_LIMIT = np.arange(80) % 3 == 0


def decay(t, a, tau, c):
    return a * np.exp(-t / tau) + c


class Rician(lm.families.Family):
    def log_density(self, y, mean, sigma):
        size, variance = np.abs(mean), sigma**2
        bessel = np.log(special.i0e(y * size / variance))
        return np.log(y / variance) - (y - size) ** 2 / (2 * variance) + bessel


#: For each family: its sigma, how to draw y, and scipy's ln density.
KINDS = {
    "counts": (
        lm.families.Poisson(),
        None,
        lambda rng, mean: rng.poisson(mean),
        lambda y, mean: stats.poisson.logpmf(y, mean),
    ),
    "outliers": (
        lm.families.StudentT(dof=3),
        0.4,
        lambda rng, mean: mean + 0.4 * rng.standard_t(3, mean.shape),
        lambda y, mean: stats.t.logpdf(y, 3, mean, 0.4),
    ),
    "limits": (
        lm.families.Censored(upper=IS_LIMIT),
        0.4,
        lambda rng, mean: rng.normal(mean, 0.4) + 0.5 * IS_LIMIT,
        lambda y, mean: np.where(
            IS_LIMIT, stats.norm.logcdf(y, mean, 0.4), stats.norm.logpdf(y, mean, 0.4)
        ),
    ),
    "magnitudes": (
        Rician(),
        0.4,
        lambda rng, mean: np.hypot(
            rng.normal(mean, 0.4), rng.normal(0, 0.4, mean.shape)
        ),
        lambda y, mean: stats.rice.logpdf(y, np.abs(mean) / 0.4, scale=0.4),
    ),
}


def minimized(cost, start):
    """The optimum, and its errors from the Hessian by differences."""
    options = {"xatol": 1e-7, "fatol": 1e-10, "maxfev": 10**4}
    best = optimize.minimize(cost, start, method="Nelder-Mead", options=options).x
    steps = 1e-3 * np.eye(len(best))
    hessian = [
        [
            cost(best + u + v)
            - cost(best + u - v)
            - cost(best - u + v)
            + cost(best - u - v)
            for u in steps
        ]
        for v in steps
    ]
    return best, np.sqrt(np.diag(np.linalg.inv(np.array(hessian) / 4e-6)))


@quietly
@pytest.mark.parametrize("kind", KINDS)
def test_each_family_on_one_curve_and_many(kind):
    family, sigma, draw, log_density = KINDS[kind]
    y = draw(np.random.default_rng(0), np.tile(decay(T, 12, 4, 1), (40, 1)))
    right, errors = minimized(
        lambda p: -log_density(y[0], decay(T, *p)).sum(), [12, 4, 1]
    )
    for data, first in (y[0], ()), (y, 0):
        for p0 in None, [9, 3, 2]:
            popt, pcov = fit = lm.curve_fit(decay, T, data, p0, sigma, family=family)
            assert (np.abs(popt[first] - right) < 0.01 * errors).all()
            assert_allclose(np.sqrt(np.diag(pcov[first])), errors, 0.03)
            assert np.all(fit.best.reliable)


@quietly
def test_low_counts_lose_no_curve_and_raise_few_flags():
    y = np.random.default_rng(1).poisson(decay(T, 4, 3, 0.05), (300, 80))
    popt, _ = fit = lm.curve_fit(decay, T, y, [3, 2, 0.1], family=lm.families.Poisson())
    means = decay(T, *popt.T[..., None])
    deviance = 2 * (stats.poisson.logpmf(y, y) - stats.poisson.logpmf(y, means)).sum(
        axis=1
    )
    assert_allclose(fit.best.chi2, deviance, 1e-9)
    assert fit.best.converged.all()
    assert sum(flag.sum() for flag in fit.best.flags.values()) <= 3
    for i in means.min(axis=1).argsort()[[0, 150]]:

        def cost(p, i=i):
            return np.nan_to_num(
                -stats.poisson.logpmf(y[i], decay(T, *p)).sum(), nan=1e9
            )

        found = optimize.minimize(cost, [4, 3, 0.05], method="Nelder-Mead")
        assert cost(popt[i]) < found.fun + 1e-3


@quietly
def test_counts_with_a_shared_lifetime_and_a_mask():
    rng, heights = np.random.default_rng(2), np.array([[5.0], [9], [20]])
    y = np.ma.array(
        rng.poisson(decay(T, heights, 4, 0.5)), mask=rng.random((3, 80)) < 0.2
    )

    def cost(p):
        return -stats.poisson.logpmf(y.data, decay(T, p[:3, None], p[3], 0.5))[
            ~y.mask
        ].sum()

    right, errors = minimized(cost, [5, 9, 20, 4])
    best = lm.curve_fit(
        decay, T, y, fixed={"c": 0.5}, shared=["tau"], family=lm.families.Poisson()
    ).best
    assert (np.abs([*best["a"], best["tau"][0]] - right) < 0.01 * errors).all()
    assert_allclose([*best.errors["a"], best.errors["tau"][0]], errors, 0.03)


def test_counts_that_scatter_too_much_are_flagged():
    y = 3 * np.random.default_rng(3).poisson(decay(T, 4, 4, 1))
    with pytest.warns(lm.FitWarning, match="another family"):
        assert lm.curve_fit(decay, T, y, family=lm.families.Poisson()).best.flags[
            "chi2"
        ]


@quietly
@pytest.mark.parametrize("shape", [(), (3,)])
def test_the_root_of_small_counts_as_sigma_names_poisson(shape):
    y = np.random.default_rng(4).poisson(decay(T, 12, 4, 3), (*shape, 80))
    with pytest.warns(lm.InputWarning, match="Poisson"):
        lm.curve_fit(decay, T, y, [9, 3, 2], np.sqrt(np.maximum(y, 1)))


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"ydata": T}, "whole number"),
        ({"sigma": 1}, "takes no sigma"),
        ({"family": Rician()}, "needs sigma"),
        ({"family": Rician(), "sigma": np.eye(80) + 0.1}, "covariance"),
        ({"loss": "huber"}, "cannot be combined"),
    ],
)
def test_refusals(changes, words):
    call = {
        "f": decay,
        "xdata": T,
        "ydata": np.ones(80),
        "family": lm.families.Poisson(),
    }
    with pytest.raises(ValueError, match=words):
        lm.curve_fit(**call | changes)


@quietly
def test_real_counts_blind(real_data):
    """The references are maximum likelihoods, with intervals from their profiles."""
    poisson = lm.families.Poisson()
    _, _, irf, thinned = np.loadtxt(
        real_data / "counts/tcspc_atto550.csv", delimiter=",", skiprows=1
    ).T
    t = 0.02743484 * np.arange(len(irf))
    response = np.interp(t - 0.112, t, (irf - 0.7) / (irf - 0.7).sum(), 0, 0)

    def blurred(t, a, tau, c):
        return np.convolve(response, a * np.exp(-t / tau))[: len(t)] + c

    best = lm.curve_fit(blurred, t, thinned, family=poisson).best
    assert_allclose([best["tau"], best.chi2], [3.55551, 1037.9297], atol=7e-4)
    assert_allclose(best.errors["tau"], 0.0706, 0.03)

    def line(kev, area, centre, width, level):
        return area * 0.182804 * stats.norm.pdf(kev, centre, width) + level

    _, kev, counts = np.loadtxt(
        real_data / "counts/low_count_line.csv", delimiter=",", skiprows=1
    ).T
    popt, _ = lm.curve_fit(line, kev, counts, family=poisson)
    assert_allclose(popt[0], 108.356, atol=0.1)
    assert_allclose(
        stats.poisson.logpmf(counts, line(kev, *popt)).sum(), -141.8889, atol=1e-3
    )
