import emcee
import numpy as np
import pytest
from scipy import stats

import linmarg as lm
from linmarg.sampling.ensemble import CoordinateMove
from tests.reference import exercise2, wave_model
from tests.sampling.checks import prior_only, same, sharp

PRIORS = {"a": stats.beta(0.8, 3), "b": stats.loguniform(1e-3, 1e3), "c": stats.expon()}


def worst_p_value():
    samples = prior_only(PRIORS | {"d": lm.UniformAngle(-np.pi)}).run_emcee(2500, rng=1)
    expected = PRIORS | {"d": stats.uniform(-np.pi, 2 * np.pi)}
    return min(stats.kstest(samples[k][::2], p.cdf).pvalue for k, p in expected.items())


def test_bounded_log_scale_and_circular_priors():
    assert worst_p_value() > 0.01


@pytest.mark.filterwarnings("ignore::linmarg.SamplingWarning")
def test_that_check_fails_without_the_jacobian(monkeypatch):
    right = CoordinateMove.trial

    def wrong(*arguments):
        points, factors = right(*arguments)
        return points, factors / 2

    monkeypatch.setattr(CoordinateMove, "trial", wrong)
    assert worst_p_value() < 1e-6


def test_a_peak_across_the_ends_of_a_circle():
    x = np.linspace(0, 1, 20)
    basis = lm.Keplerian(period=1, eccentricity=0, omega=0)
    model = lm.LinearGaussianModel(
        basis, lm.GaussianPrior(1, std=0), lm.Likelihood(x, np.cos(2 * np.pi * x), 0.3)
    )
    samples = lm.MarginalPosterior(model, {"M0": lm.UniformAngle()}).run_emcee(
        800, rng=0
    )
    (mode,) = samples.modes
    assert np.mean(samples["M0"] > np.pi) == pytest.approx(0.5, abs=0.04)
    assert mode.high["M0"] - mode.low["M0"] == pytest.approx(
        2 * 0.3 / 9.5**0.5, rel=0.08
    )


def test_from_a_single_sample():
    target = sharp()
    with pytest.warns(lm.SamplingWarning):
        start = target.rejection_sample(100, max_draws=10**5, rng=0)
    assert len(start) == 1
    samples, expected = (
        target.run_emcee(1000, start=start, rng=0),
        target.sample(2000, rng=0),
    )
    assert samples.reliable and samples.log_evidence is None
    assert samples.diagnostics["thin"] >= samples.diagnostics["autocorrelation_time"]
    assert stats.ks_2samp(samples["P"][::2], expected["P"]).pvalue > 0.01
    assert same(samples, target.run_emcee(1000, start=start, rng=0))


@pytest.mark.parametrize("steps", [1, 40])
def test_a_short_chain_is_flagged(steps):
    with pytest.warns(lm.SamplingWarning, match="too short"):
        assert not sharp().run_emcee(steps, start=[6.0], rng=0).reliable


def test_stranded_walkers_are_flagged():
    with pytest.warns(lm.SamplingWarning, match="stranded"):
        assert not exercise2().run_emcee(600, rng=0).reliable


def test_resuming_from_emcees_hdf_backend(tmp_path):
    target = lm.MarginalPosterior(wave_model(), {"P": stats.uniform(5, 2)})

    def backend():
        return emcee.backends.HDFBackend(str(tmp_path / "chain.h5"))

    with pytest.warns(lm.SamplingWarning):
        target.run_emcee(30, backend=backend(), rng=0)
        resumed = target.run_emcee(30, backend=backend(), rng=0)
        whole = target.run_emcee(60, rng=0)
    assert same(resumed, whole)
    assert np.isin(resumed["P"], backend().get_chain()).all()
    other = lm.MarginalPosterior(wave_model(jitter=1), target.priors)
    with pytest.raises(ValueError, match="another model"):
        other.run_emcee(5, backend=backend())
    assert backend().iteration == 60
