"""The route through Fourier transforms, against the careful path."""

import multiprocessing

import numpy as np
import pytest
from scipy import stats

import linmarg as lm
from linmarg._compiler.reduction.program import Program

RNG = np.random.default_rng(8)
T = 2.45e6 + RNG.uniform(0, 300, 3000)
SIGMA = RNG.uniform(0.5, 2, 3000)
NOISE = SIGMA * RNG.normal(size=3000)
WAVE = np.sin(2 * np.pi * 1.7 * T)
FREQUENCIES = np.r_[1.7, 1.7005, 1e-7, 0.85, RNG.uniform(0, 5, 20_001)]
ONE = lm.Constant() + lm.Sinusoid(frequency="f")
SECOND = lm.Sinusoid(frequency=lambda f: (7.3 * f) % 4 - 1, names=["c", "d"])
THIRD = lm.Sinusoid(lambda f: 1 / (5.4 - f), harmonics=2)
TREND = lm.Polynomial(2, x0=2.45e6)


def data(part=slice(None), height=1.0, **options):
    return lm.Likelihood(
        T[part], (1e4 + height * WAVE + NOISE)[part], SIGMA[part], **options
    )


def own(number):
    return lm.Polynomial(2, x0=2.45e6, names=[f"c{number}_{k}" for k in range(3)])


WIDE = lm.GaussianPrior(std=1e5)
MODELS = {
    "plain": (ONE, WIDE, data()),
    "strong": (ONE, WIDE, data(height=1e4)),
    "flat": (ONE, lm.GaussianPrior(std=np.inf, improper_evidence=True), data()),
    "harmonics": (
        TREND + lm.Sinusoid(frequency="f", harmonics=3),
        WIDE,
        data(scale="s"),
    ),
    "derived period": (lm.Constant() + lm.Sinusoid(lambda f: 1 / f), WIDE, data()),
    "correlated prior": (
        ONE,
        lm.GaussianPrior([1e4, 1, -2], cov=np.eye(3) + 0.5),
        data(),
    ),
    "several": (ONE + SECOND + THIRD, WIDE, data()),
    "several, strong": (ONE + SECOND, WIDE, data(height=1e4)),
    "several in two sets": (
        THIRD + TREND + lm.Sinusoid(frequency="f"),
        lm.GaussianPrior(np.arange(9), cov=1e8 * (np.eye(9) + 0.5)),
        [data(slice(1000), scale="s"), data(slice(1000, None))],
    ),
    "varying prior": (ONE, lm.GaussianPrior([1e4, "s", 0], std=[1, 2, "s"]), data()),
    "two sets": (ONE, WIDE, [data(slice(1000), scale="s"), data(slice(1000, None))]),
    "own trends": (
        lm.Sinusoid(frequency="f"),
        WIDE,
        [data(slice(k, None, 3), basis=own(k), scale="s") for k in range(3)],
    ),
}


@pytest.mark.parametrize("name", MODELS)
def test_transforms_serve_most_samples_and_match_the_careful_path(name, monkeypatch):
    model, direct, summed = (
        lm.LinearGaussianModel(*MODELS[name]),
        [],
        Program.log_evidence,
    )

    def counted(self, inputs, request, out):
        direct.append(len(out))
        return summed(self, inputs, request, out)

    monkeypatch.setattr(Program, "log_evidence", counted)
    rest = {"s": 1.1} if "s" in model.parameters else {}
    found = model.log_marginal_likelihood(f=FREQUENCIES, **rest)
    assert sum(direct) < 0.02 * len(FREQUENCIES)
    expected = [model.marginalize(f=f, **rest).log_evidence for f in FREQUENCIES[:12]]
    assert found[:12] == pytest.approx(expected, abs=2e-7, rel=2e-10)
    pieces = np.array_split(FREQUENCIES, 100)  # Each is too short for a transform.
    expected = np.hstack([model.log_marginal_likelihood(f=f, **rest) for f in pieces])
    np.testing.assert_allclose(found, expected, atol=2e-7, rtol=2e-10)


def test_sinusoids_with_different_origins_of_phase():
    other = lm.Sinusoid(frequency=lambda f: 5.4 - f, x0=0.3, names=["c", "d"])
    model = lm.LinearGaussianModel(ONE + other, WIDE, data())
    expected = [model.marginalize(f=f).log_evidence for f in FREQUENCIES[:6]]
    found = model.log_marginal_likelihood(f=FREQUENCIES)[:6]
    assert found == pytest.approx(expected, abs=2e-7, rel=2e-10)


def scan(_):
    return lm.LinearGaussianModel(*MODELS["plain"]).log_marginal_likelihood(
        f=FREQUENCIES
    )


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_forked_child_can_transform_too():
    expected = scan(0)
    with multiprocessing.get_context("fork").Pool(1) as pool:
        np.testing.assert_array_equal(pool.apply_async(scan, [0]).get(60), expected)


def test_sampling_through_transforms_matches_quadrature():
    model = lm.LinearGaussianModel(ONE, WIDE, data(height=0.3))
    samples = lm.MarginalPosterior(model, {"f": stats.uniform(0.01, 5)}).sample(
        500, rng=0
    )
    grid = np.linspace(1.698, 1.702, 301)
    values = model.log_marginal_likelihood(f=grid)
    expected = np.logaddexp.reduce(values) + np.log((grid[1] - grid[0]) / 5)
    assert samples.reliable
    assert samples.log_evidence == pytest.approx(expected, abs=0.06)
