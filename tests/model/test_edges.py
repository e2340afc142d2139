"""Columns that are only rounding error, a shared mean, and sizes that cannot fit."""

import numpy as np
import pytest
from scipy import stats

import linmarg as lm
from tests.reference import exact_rows, exercise2, wave

FLAT = lm.GaussianPrior(std=np.inf, improper_evidence=True)
t = np.arange(200.0)
y = 0.6 * np.sin(2 * np.pi * 0.13 * t) + np.random.default_rng(0).normal(size=200)


class Wave(lm.Basis):
    names = ("cos", "sin")

    def __init__(self, size=1.0):
        self.size = size

    def columns(self, x, f):
        return [
            self.size * np.cos(2 * np.pi * f * x),
            self.size * np.sin(2 * np.pi * f * x),
        ]


@pytest.mark.parametrize("basis", [lm.Sinusoid(frequency="f"), Wave()])
@pytest.mark.parametrize("sigma", [1.0, np.append(0, np.ones(199))])
@exact_rows
def test_no_peak_at_the_nyquist_frequency(basis, sigma):
    model = lm.LinearGaussianModel(
        basis + lm.Constant(), FLAT, lm.Likelihood(t, y, sigma)
    )
    f = np.linspace(0.0025, 0.5, 200)
    with pytest.warns(lm.InputWarning, match="'sin' is only rounding error"):
        found = model.log_marginal_likelihood(f=f)
    assert f[found.argmax()] == pytest.approx(0.13)
    assert np.isfinite(found[:-1]).all()
    with pytest.raises(ValueError, match=r"only rounding error at f=0\.5"):
        model.marginalize(f=0.5)


def test_a_column_that_is_merely_small_is_kept():
    small, usual = (
        lm.LinearGaussianModel(
            Wave(size), FLAT, lm.Likelihood(t, y, 1)
        ).log_marginal_likelihood(f=0.13)
        for size in (1e-15, 1.0)
    )
    assert small == pytest.approx(usual - 2 * np.log(1e-15))


def test_a_mean_that_all_data_sets_share_is_part_of_the_curve():
    def signal(x, K):
        return K * np.sin(x)

    x = wave()[0]
    data = [
        lm.Likelihood(x, signal(x, 5), 0.3, mean=signal),
        lm.Likelihood(x, signal(x, 5) + 9, 0.3, mean=signal, basis=lm.Constant("dv")),
    ]
    model = lm.LinearGaussianModel(lm.Constant(), lm.GaussianPrior(std=30), data)
    assert model.predict([np.pi / 2], K=5).mean == pytest.approx(5, abs=0.01)
    ax = lm.plot.fit(model, {"K": 5})
    for bars in ax.containers:
        assert bars[0].get_ydata() == pytest.approx(signal(x, 5), abs=0.01)


@pytest.mark.parametrize(
    "call",
    [
        lambda: exercise2().sample(10**12),
        lambda: exercise2().rejection_sample(10**11),
        lambda: exercise2().run_emcee(10**12),
        lambda: lm.Gaussian([0], [1]).sample(10**13),
        lambda: lm.Polynomial(10**7),
        lambda: lm.BSpline(10**9),
        lambda: lm.Sinusoid("P", harmonics=10**8),
        lambda: lm.Polynomial(9999) * lm.Chebyshev(9999),
        lambda: lm.Keplerian().design_matrix(
            [0], P=np.ones((10**6, 1)), e=np.zeros(10**6), omega=0, M0=0
        ),
        lambda: lm.run_survey(print, range(10**12), "unused"),
    ],
)
def test_what_cannot_fit_is_refused_before_it_is_tried(call):
    with pytest.raises(MemoryError, match=r"would need|too large"):
        call()


def test_the_sweep_gathers_its_draws_only_now_and_then(monkeypatch):
    from linmarg.sampling.rejection import Sweep

    gather, copied = Sweep._gather, []
    monkeypatch.setattr(
        Sweep, "_gather", lambda s: copied.append(gather(s)) or copied[-1]
    )
    data = lm.Likelihood(np.arange(5.0), np.zeros(5), 30)
    model = lm.LinearGaussianModel(lm.Sinusoid("P"), lm.GaussianPrior(std=1), data)
    lm.MarginalPosterior(model, {"P": stats.loguniform(1, 9)}).rejection_sample(
        10**6, rng=0
    )
    assert sum(held.shape[1] for held in copied) < 6 * 10**6
