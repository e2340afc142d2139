"""Many similar columns with non-negative weights: the evidence, and its verdict."""

import numpy as np
import pytest
from scipy import optimize, special, stats

import linmarg as lm
from linmarg._algebra.pieces import Pieces
from linmarg._compiler.integral import mean
from linmarg._compiler.integral.mean import Integrals, Integrand
from linmarg._compiler.integral.weights import Weight
from linmarg.posterior import target_of
from linmarg.target import bounds
from tests.target.boxes import log_mass_of_corner
from tests.target.libraries import (
    fixed_library,
    generated,
    library_of,
    log_evidence_by_tilting,
    non_negative,
    spectra,
)

pytestmark = pytest.mark.filterwarnings("ignore::linmarg.FitWarning")


def observed(design, sigma, rng):
    some = design[:, rng.integers(design.shape[1], size=3)]
    return rng.normal(some @ rng.random(3), sigma)


def corner(size):
    return Integrand([Weight(Pieces.flat(0, np.inf))] * size)


@pytest.mark.parametrize("count", [2, 7, 48, 100])
def test_the_evidence_of_a_library(count):
    rng = np.random.default_rng(count)
    design = spectra(count, 0.1, rng)(np.linspace(0, 100, 300)).T
    y = rng.normal(design[:, -1], 0.02)
    expected, error = log_evidence_by_tilting(design, y, 0.02, 2.0)
    samples = fixed_library(design, y, 0.02, 2.0).sample(20, rng=0)
    assert samples.reliable and error < 0.05
    assert samples.log_evidence == pytest.approx(expected, abs=4 * error + 0.01)


@pytest.mark.parametrize("count, std", [(2, 1e8), (60, 1e3), (60, 1e8), (200, 1e5)])
def test_copies_of_two_columns_under_a_wide_prior(count, std):
    """Only the two sums matter, and a sum s of m weights has the density s^(m-1)."""
    rng, x, copies = np.random.default_rng(0), np.linspace(0, 1, 30), count // 2
    pair = np.column_stack([np.exp(-x), np.exp(-2 * x)])
    y = rng.normal(pair @ [1.0, 0.5], 0.1)
    step = 0.004
    sums = np.arange(step / 2, 2.5, step)
    grid = np.stack(np.meshgrid(sums, sums)).reshape(2, -1)
    upper = np.linalg.qr(np.column_stack([pair, y]) / 0.1, mode="r")
    chi2 = ((upper[:, :2] @ grid - upper[:, 2:]) ** 2).sum(axis=0)
    terms = (copies - 1) * np.log(grid).sum(axis=0) - chi2 / 2
    expected = special.logsumexp(terms) + 2 * (np.log(step) - special.gammaln(copies))
    expected += count * np.log(2 / std) - len(y) * np.log(0.1)
    expected -= (count + len(y)) / 2 * np.log(2 * np.pi)
    target = fixed_library(np.tile(pair, copies), y, 0.1, std)
    assert target.log_likelihood([]) == pytest.approx(expected, abs=0.05)


@pytest.mark.parametrize("count", [2, 5, 16, 50])
def test_every_plan_settles_and_keeps_its_limits(count):
    """At any correlation, width of prior and noise, and however bad the fit."""
    rng, gaussians, optima = np.random.default_rng(count), [], []
    for _ in range(32):
        design, sigma = generated(count, rng), 10 ** rng.uniform(-5, 0)
        y = observed(design, sigma, rng)
        y += rng.integers(2) * (0.3 * np.sin(np.arange(len(y)) / 9) - design[:, 0])
        prior = np.eye(count, count + 1) / 10 ** rng.uniform(-1, 6)
        whole = np.vstack([np.column_stack([design, y]) / sigma, prior])
        upper, target = np.hsplit(np.linalg.qr(whole, mode="r")[:count], [count])
        root = np.linalg.inv(upper)
        gaussians.append((root @ target[:, 0], root))
        optima.append(optimize.nnls(upper, target[:, 0], maxiter=100 * count))
    integrals = Integrals(corner(count), *map(np.array, zip(*gaussians, strict=True)))
    found, scatter = integrals.estimate(np.full(32, 512))
    assert integrals.is_settled().all() and scatter.max() < 6
    for i, (best, distance) in enumerate(optima):
        slack = 0.1 + 1e-6 * distance**2
        low, high = integrals.at_least(i, best), integrals.at_most(i)
        assert low - slack < found[i] < min(high, -(distance**2) / 2) + slack
        assert high < -(distance**2) / 2 + slack and low > 2 * found[i] - 20 * count


@pytest.mark.parametrize("size, rho, edge", [(3, 0.5, -1), (30, 0.9, 4), (200, 0.5, 9)])
def test_the_limits_hold_a_known_mass(size, rho, edge):
    root = np.linalg.cholesky(rho + (1 - rho) * np.eye(size))
    integrals = Integrals(corner(size), np.full((1, size), -float(edge)), root[None])
    low, high = (
        integrals.at_least(0, np.full(size, max(-edge, 0))),
        integrals.at_most(0),
    )
    assert -np.inf < low < log_mass_of_corner(size, rho, edge) < high <= 0


@pytest.fixture
def target():
    rng = np.random.default_rng(0)
    design = spectra(12, 0.02, rng)(np.linspace(0, 100, 200)).T
    return fixed_library(design, rng.normal(design[:, -1], 0.02), 0.02, 2.0)


def assert_is_reported(target, message):
    with pytest.warns(lm.SamplingWarning) as said:
        samples = target.sample(30, rng=0)
    assert message in str(said[-1].message)
    assert not samples.reliable and samples.log_evidence_error == np.inf


def test_a_plan_that_has_not_settled_is_reported(target, monkeypatch):
    right = target.log_likelihood([])
    monkeypatch.setattr(mean, "MOST_SWEEPS", 2)
    with pytest.warns(lm.SamplingWarning, match="has not converged"):
        assert right < target.log_likelihood([]) < right + 100
    assert_is_reported(target, "search for the mass")


@pytest.mark.parametrize("miss", [-300.0, 100.0])
def test_a_result_beyond_its_limits_is_reported(target, miss, monkeypatch):
    """The fault repeats exactly, so no second estimate could show it."""
    estimate = Integrals.estimate

    def wrong(*arguments):
        found, scatter = estimate(*arguments)
        return found + miss, scatter

    monkeypatch.setattr(Integrals, "estimate", wrong)
    assert_is_reported(target, "outside limits")


def test_draws_that_do_not_fit_are_reported(target, monkeypatch):
    given = bounds._given

    def wrong(mean, factor, index, known, rng):
        known[0, 7] *= 1.1
        return given(mean, factor, index, known, rng)

    monkeypatch.setattr(bounds, "_given", wrong)
    assert_is_reported(target, "fit far worse")


def test_a_run_averages_noisy_integrals_and_climbs_smooth_ones():
    rng, x = np.random.default_rng(1), np.linspace(0, 100, 200)
    templates = spectra(20, 0.02, rng)
    y = rng.normal(templates(x)[[2, 9, 15]].mean(axis=0), 0.02)
    priors = {"shift": stats.uniform(-1, 2), "width": 0.5}
    target = target_of(non_negative(library_of(templates, 20), x, y, 0.02, 2, priors))
    run, shifts = target.for_one_run(), np.linspace(-1e-3, 1e-3, 512)[None]
    smooth = run.for_climbing().log_likelihood(shifts)
    assert np.abs(np.diff(smooth, 2)).max() < 1e-3
    expected, error = log_evidence_by_tilting(templates(x, -1e-3).T, y, 0.02, 2, 40_000)
    assert smooth[0] == pytest.approx(expected, abs=0.2)
    noisy = run.log_likelihood(shifts)
    assert (run.log_likelihood(shifts[:, 5:8]) == noisy[5:8]).all()
    ratios = np.exp(noisy - (smooth - smooth[0] + expected))
    assert ratios.mean() == pytest.approx(1, abs=0.02 + 3 * error)
    assert 0.01 < ratios.std() < 0.2
    assert abs(np.corrcoef(ratios[1:], ratios[:-1])[0, 1]) < 0.15


def test_a_library_is_sampled_with_its_shift_free():
    rng, x = np.random.default_rng(1), np.linspace(0, 100, 150)
    templates = spectra(18, 0.02, rng)
    y = rng.normal(templates(x)[[2, 9, 15]].mean(axis=0), 0.02)
    priors = {"shift": stats.uniform(-1, 2), "width": 0.5}
    samples = non_negative(library_of(templates, 18), x, y, 0.02, 2, priors).sample(
        200, rng=0
    )
    step = 1.5 * samples["shift"].std()
    terms = [
        log_evidence_by_tilting(templates(x, shift).T, y, 0.02, 2)[0]
        for shift in samples["shift"].mean() + step * np.arange(-3, 4)
    ]
    expected = special.logsumexp(terms) + np.log(step / 2)
    assert samples.reliable
    assert samples.log_evidence == pytest.approx(expected, abs=0.1)


def test_a_run_with_nothing_free_takes_its_one_integral_once(target, monkeypatch):
    lm.set_num_threads(1)  # Threads that start together would each take it.
    calls, usual = [], bounds.Bounds.log_evidence
    monkeypatch.setattr(
        bounds.Bounds, "log_evidence", lambda *a: calls.append(a) or usual(*a)
    )
    assert target.sample(30, rng=0).reliable and len(calls) == 1
