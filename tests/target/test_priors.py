"""The prior that is sampled is the prior that was given."""

import copyreg
import pickle

import numpy as np
import pytest
from scipy import stats

import linmarg as lm
from linmarg.target.priors import as_marginal
from tests.reference import wave_model

needs_new_classes = pytest.mark.skipif(
    not hasattr(stats, "Normal"), reason="an old scipy"
)


@needs_new_classes
def test_scipys_newer_classes_survive_a_pickle(tmp_path):
    normal = stats.Normal(mu=6, sigma=0.5)
    for prior in (
        normal,
        stats.truncate(normal, 5, 8),
        normal * 2 + 1,
        stats.Uniform(a=5, b=7),
    ):
        target = lm.MarginalPosterior(wave_model(), {"P": prior})
        copy = pickle.loads(pickle.dumps(target))
        assert copy.prior_transform([0.3]) == pytest.approx(prior.icdf(0.3))
        assert copy.priors["P"].icdf(0.3) == prior.icdf(0.3)
    assert type(normal) not in copyreg.dispatch_table

    def build(key):
        return lm.MarginalPosterior(wave_model(jitter=100), {"P": normal})

    lm.run_survey(
        build, [0], tmp_path, n=200, sampler="rejection_sample", workers=1, rng=0
    )
    assert np.median(lm.Survey(tmp_path)[0]["P"]) == pytest.approx(6, abs=0.15)


class Wave(lm.Basis):
    names = ("a",)

    def columns(self, x, phi):
        return [np.cos(x - phi)]


@pytest.mark.parametrize(
    ("prior", "truth", "sigma"),
    [
        (stats.vonmises_line(2, loc=4), 4, 1),
        (stats.vonmises(2, loc=3), np.pi, 0.0005),
        (stats.vonmises(0.5, 3), 3 - np.pi, 0.05),
        (stats.wrapcauchy(0.3, loc=4 - np.pi), 6.5, 0.5),
    ],
)
def test_shifted_circular_priors_against_quadrature(prior, truth, sigma):
    x = np.linspace(0, 6, 12)
    y = 2 * np.cos(x - truth) + np.random.default_rng(0).normal(0, sigma, 12)
    model = lm.LinearGaussianModel(
        Wave(), lm.GaussianPrior(2, std=0.2), lm.Likelihood(x, y, sigma)
    )
    phi = prior.median() + np.pi * (np.arange(400_000) / 200_000 - 1 + 1e-9)
    density = np.exp(model.log_marginal_likelihood(phi=phi)) * prior.pdf(phi)
    samples = lm.MarginalPosterior(model, {"phi": prior}).sample(500, rng=0)
    assert samples.log_evidence == pytest.approx(
        np.log(2 * np.pi * density.mean()), abs=0.05
    )


def uniform_but(**methods):
    usual = {"_pdf": lambda s, x: x**0, "_cdf": lambda s, x: x, "_ppf": lambda s, q: q}
    return type("Mine", (stats.rv_continuous,), usual | methods)(a=0, b=1)()


@pytest.mark.parametrize(
    ("methods", "message"),
    [
        ({"_pdf": lambda s, x: 2 * x}, "not the slope"),
        ({"_ppf": lambda s, q: q + 0.5}, "outside its support"),
        ({"_pdf": lambda s, x: 2 * x**0, "_ppf": lambda s, q: q / 2}, "more than one"),
        (
            {"_rvs": lambda s, size, random_state: random_state.random(size) ** 2},
            "draws do not",
        ),
        (
            {"_rvs": lambda s, size, random_state: random_state.random(size) * 1.01},
            "drew 1.0",
        ),
    ],
)
def test_a_prior_that_contradicts_itself_is_refused(methods, message):
    with pytest.raises(ValueError, match=message):
        lm.MarginalPosterior(wave_model(), {"P": uniform_but(**methods)})


@pytest.mark.parametrize(
    "prior",
    [
        stats.cauchy(),
        stats.levy(),
        stats.gamma(0.02),
        stats.lognorm(8),
        stats.beta(0.05, 0.05, loc=3, scale=2),
        stats.loguniform(1e-30, 1e30, scale=2),
        stats.truncnorm(-1, 30, loc=2_459_000, scale=1e-6),
        stats.rv_histogram(([3, 0, 1, 8], [0, 1, 2, 3, 4])),
    ],
)
def test_awkward_but_sound_priors_pass(prior):
    assert as_marginal(prior, "P").quantile(np.array(0.5)) == prior.median()
