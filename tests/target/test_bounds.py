"""Bounds on many similar columns, and with every kind of Gaussian prior."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

import linmarg as lm
from linmarg._compiler.integral import mean as integral
from linmarg.model.routes.route import ROUGH
from linmarg.posterior import target_of
from tests.target.boxes import decays, decays_by_importance

pytestmark = pytest.mark.filterwarnings("ignore::linmarg.FitWarning")

x = np.linspace(0, 1, 8)
y = 0.6 + 0.5 * x + np.random.default_rng(0).normal(0, 0.5, len(x))


def line(prior):
    return lm.LinearGaussianModel(lm.Polynomial(1, 0), prior, lm.Likelihood(x, y, 0.5))


def log_likelihood(c0, c1):
    misfit = sum((b - c0 - c1 * a) ** 2 for a, b in zip(x, y, strict=True))
    return -2 * misfit + len(x) * stats.norm.logpdf(0, 0, 0.5)


@pytest.mark.parametrize(
    "count, sigma", [(10, 0.01), (12, 0.001), (20, 0.001), (20, 1e-5)]
)
def test_overlapping_decays(count, sigma):
    target = decays(count, sigma)
    expected, error, means = decays_by_importance(target, sigma)
    samples = target.sample(1000, rng=0)
    assert samples.reliable and 0 < samples.log_evidence_error < 0.01
    assert samples.log_evidence == pytest.approx(expected, abs=4 * error + 0.005)
    for name, mean in zip(target.model.names, means, strict=True):
        assert samples[name].mean() == pytest.approx(
            mean, abs=0.14 * samples[name].std()
        )
    free = decays(count, sigma, stats.uniform(0.9, 0.2))
    assert free.log_likelihood([1.0]) == pytest.approx(expected, abs=0.03)


def test_too_few_points_make_a_run_unreliable(monkeypatch):
    right = decays(12, 0.1).log_prob([])
    monkeypatch.setattr(integral, "MOST_POINTS", 16)
    with pytest.warns(lm.SamplingWarning, match="integral over the coefficients"):
        samples = decays(12, 0.1).sample(10, rng=0)
    assert not samples.reliable
    assert 0.05 < abs(samples.log_evidence - right) < 2 * samples.log_evidence_error


def test_log_prob_is_repeatable_and_smooth():
    target = decays(6, 0.03, stats.uniform(0.5, 1))
    grid = np.linspace(0.7, 1.3, 601)[:, None]
    values = target.log_prob(grid)
    singly = [target.log_prob(point) for point in grid[::50]]
    assert singly == pytest.approx(values[::50], abs=1e-8)
    assert np.abs(np.diff(values, 3)).max() < 0.02


def test_a_sweep_gets_an_upper_limit_only_where_it_is_negligible():
    target = target_of(decays(4, 0.003, stats.loguniform(0.05, 20)))
    points = target.space.draw(np.random.default_rng(0), 200)
    exact, rough = (
        target.log_likelihood(points),
        target.log_likelihood(points, request=ROUGH),
    )
    matters = rough > exact.max() - 39
    assert rough[matters] == pytest.approx(exact[matters], abs=0.03)
    assert (rough > exact - 0.05 - 1e-6 * np.abs(exact)).all()
    assert (rough > exact + 1).any()


def nodes(low, high, mean, std):
    """Places and ln weights of a coefficient's prior, normalized within its bounds."""
    if std == 0:
        return np.array([mean]), np.array([0.0 if low <= mean <= high else -np.inf])
    if std == np.inf:
        start, width = max(low, -8), min(high, 8) - max(low, -8)
        total = width if high - low < np.inf else 1
        return start + width * SHARES, np.log(WEIGHTS * width / total)
    nearest = np.clip(mean, low, high)
    reach = min(8 * std, 30 * std**2 / (abs(nearest - mean) + 1e-300))
    start, stop = max(low - nearest, -reach), min(high - nearest, reach)
    offset = start + (stop - start) * SHARES
    density = -offset * (nearest - mean + 0.5 * offset) / std**2
    return nearest + offset, special.log_softmax(density + np.log(WEIGHTS))


SHARES, WEIGHTS = special.roots_sh_legendre(200)
SIDES = st.sampled_from(
    [(0, np.inf), (-np.inf, 0.4), (0.2, 0.9), (1.5, np.inf), (-np.inf, np.inf)]
)
MEANS = st.sampled_from([-0.5, 0.0, 0.3, 1.0])
STDS = st.sampled_from([0.0, 1e-12, 1e-4, 0.3, 2.0, np.inf])


@settings(max_examples=50)
@given(
    st.tuples(SIDES, SIDES),
    st.tuples(MEANS, MEANS),
    st.tuples(STDS, STDS),
    st.sampled_from(["numbers", "names", "functions"]),
)
def test_any_independent_prior(sides, means, stds, form):
    (a, of_a), (b, of_b) = map(nodes, *zip(*sides, strict=True), means, stds)
    density = log_likelihood(a[:, None], b) + of_a[:, None] + of_b
    values, mean, std = {}, list(means), list(stds)
    if form != "numbers":
        values = {"m": means[0], "s": stds[1] if stds[1] < np.inf else 1.0}
        mean[0] = "m" if form == "names" else lambda m: m
        std[1] = "s" if form == "names" and stds[1] < np.inf else lambda s: s * 1.0
        std[1] = std[1] if stds[1] < np.inf else lambda s: s * np.inf
    model = line(lm.GaussianPrior(mean, std=std, improper_evidence=True))
    priors = dict.fromkeys(values, stats.uniform(-1, 4))
    bounds = dict(zip(model.names, sides, strict=True))
    if form == "numbers" and np.isneginf(density).all():
        with pytest.raises(ValueError, match="frozen outside"):
            lm.MarginalPosterior(model, bounds=bounds)
        return
    if np.isneginf(density).all():
        target = lm.MarginalPosterior(model, priors, bounds=bounds)
        assert target.log_likelihood(list(values.values())) == -np.inf
        return
    target = lm.MarginalPosterior(model, priors, bounds=bounds)
    point = np.array(list(values.values()))
    assert target.log_likelihood(point) == pytest.approx(
        special.logsumexp(density), abs=0.01
    )
    points = np.tile(point[:, None], 40 if values else 1000)
    draws = target_of(target).draw_linear(points, np.random.default_rng(0))
    assert_follow(draws, a[:, None], b, density)


def assert_follow(draws, a, b, density):
    weights = special.softmax(density)
    for own, grid in zip(draws, (a, b), strict=True):
        mean = (weights * grid).sum()
        error = np.sqrt((weights * (grid - mean) ** 2).sum() / len(own))
        assert own.mean() == pytest.approx(mean, abs=4.5 * error + 1e-7)


@given(
    st.tuples(SIDES, SIDES),
    st.tuples(MEANS, MEANS),
    st.sampled_from([-1, -0.95, 0, 0.6, 1]),
    st.sampled_from(["cov", "precision", "function", "named mean"]),
)
def test_any_correlated_prior(sides, means, rho, form):
    cov = np.array([[1, 2 * rho], [2 * rho, 4]])
    if abs(rho) == 1:
        z = np.linspace(-8, 8, 32_000)
        a, b, prior = means[0] + z, means[1] + 2 * rho * z, stats.norm.logpdf(z)
    else:
        a, b = (nodes(*side, 0, np.inf)[0] for side in sides)
        a, cells = a[:, None], np.log(np.outer(WEIGHTS, WEIGHTS))
        u, v = a - means[0], (b - means[1]) / 2
        prior = cells - 0.5 * (u * u - 2 * rho * u * v + v * v) / (1 - rho**2)
    for grid, (low, high) in zip((a, b), sides, strict=True):
        prior = np.where((low <= grid) & (grid <= high), prior, -np.inf)
    keywords = {"cov": (lambda m: cov) if form == "function" else cov}
    if form == "precision" and abs(rho) < 1:
        keywords = {"precision": np.linalg.inv(cov)}
    mean = ["m" if form == "named mean" else means[0], means[1]]
    model = line(lm.GaussianPrior(mean, **keywords))
    priors = dict.fromkeys(model.parameters, stats.uniform(-1, 4))
    bounds, point = dict(zip(model.names, sides, strict=True)), means[: len(priors)]
    if np.isneginf(prior).all():
        if priors:
            target = lm.MarginalPosterior(model, priors, bounds=bounds)
            assert target.log_likelihood(point) == -np.inf
        else:
            with pytest.raises(ValueError, match="no mass within the bounds"):
                lm.MarginalPosterior(model, bounds=bounds)
        return
    target = lm.MarginalPosterior(model, priors, bounds=bounds)
    density = log_likelihood(a, b) + special.log_softmax(prior)
    assert target.log_likelihood(point) == pytest.approx(
        special.logsumexp(density), abs=0.01
    )
    points = np.tile(np.array(point)[:, None], 40 if priors else 1000)
    draws = target_of(target).draw_linear(points, np.random.default_rng(0))
    assert_follow(draws, a, b, density)
    if abs(rho) == 1:
        assert draws[1] - means[1] == pytest.approx(2 * rho * (draws[0] - means[0]))


@pytest.mark.parametrize("first", [(0, np.inf), (0.2, 0.9), (-np.inf, np.inf)])
@pytest.mark.parametrize("second", [(2, np.inf), (-1, 0.5)])
def test_a_partly_flat_precision_is_the_same_as_its_stds(first, second):
    found = [
        lm.MarginalPosterior(
            line(lm.GaussianPrior(improper_evidence=True, **keywords)),
            bounds={"c0": first, "c1": second},
        ).log_prob([])
        for keywords in ({"std": [np.inf, 1]}, {"precision": [[0, 0], [0, 1]]})
    ]
    assert found[0] == pytest.approx(found[1], abs=0.002)


@pytest.mark.parametrize(
    "sides, is_closed",
    [
        ([(0, 1), (0.5, np.inf)], True),
        ([(0, np.inf), (-np.inf, 0.5)], True),
        ([(0, np.inf), (0.5, np.inf)], False),
    ],
)
def test_a_prior_on_a_difference_is_normalized_where_bounds_close_it(sides, is_closed):
    prior = lm.GaussianPrior(precision=[[1, -1], [-1, 1]], improper_evidence=True)
    (a, of_a), (b, of_b) = (nodes(*side, 0, np.inf) for side in sides)
    cells = (
        stats.norm.logpdf(a[:, None] - b) + np.log(np.sqrt(2)) + of_a[:, None] + of_b
    )
    cells = special.log_softmax(cells) if is_closed else cells
    target = lm.MarginalPosterior(line(prior), bounds={"c0": sides[0], "c1": sides[1]})
    assert target.log_prob([]) == pytest.approx(
        special.logsumexp(cells + log_likelihood(a[:, None], b)), abs=0.005
    )


def test_a_bound_on_a_coefficient_frozen_at_a_parameter_limits_that_parameter():
    model = line(lm.GaussianPrior(["m", 0], std=[0, 2]))
    target = lm.MarginalPosterior(
        model, {"m": stats.uniform(-2, 4)}, bounds={"c0": (0.5, 1)}
    )
    samples = target.sample(200, rng=0)
    assert samples["c0"] == pytest.approx(samples["m"])
    assert 0.5 <= samples["m"].min() < samples["m"].max() <= 1
    with pytest.raises(ValueError, match="no coefficients within their bounds"):
        target.complete([[1.5]])
