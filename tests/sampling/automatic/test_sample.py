import warnings

import attrs
import numpy as np
import pytest
from celerite2 import terms
from scipy import integrate, special, stats

import linmarg as lm
from benchmarks import calibration, problems, quadrature
from linmarg._runtime.clock import Clock
from linmarg._runtime.progress import progress_bar
from linmarg.posterior import target_of
from linmarg.sampling.automatic import pool, proposal, tempering
from linmarg.sampling.automatic import run as automatic
from linmarg.sampling.automatic.budget import Budget
from linmarg.sampling.automatic.importance import Importance
from linmarg.sampling.automatic.mixture import Mixture
from linmarg.sampling.weights import pareto_shape
from tests.reference import LOG_Z, exercise2, wave, wave_model
from tests.sampling.checks import exercise_p_value, same, sharp


def test_sparse_data_go_by_rejection():
    samples = exercise2().sample(4000, rng=0)
    assert (samples.method, len(samples), samples.effective_sample_size) == (
        "rejection",
        4000,
        4000,
    )
    assert exercise_p_value(samples["omega"]) > 0.01
    assert samples.log_evidence == pytest.approx(LOG_Z, abs=0.01)
    heaviest = samples.modes[:2]
    assert all(1 < mode.median["omega"] < 2 for mode in heaviest)
    assert sum(mode.weight for mode in heaviest) == pytest.approx(0.3443, abs=0.025)


@pytest.mark.parametrize("number", [3, 6, 8, 18, 20])
def test_aliases_against_quadrature(number):
    target = quadrature.problem(number)
    truth, samples = quadrature.quadrature(target), target.sample(3000, rng=0)
    error, worst = quadrature.misses(samples, truth)
    assert samples.method == "smc+importance"
    assert abs(error) < 4 * samples.log_evidence_error < 0.1
    assert worst < 0.03
    assert samples.modes[0].weight == pytest.approx(truth[2].max(), abs=0.03)


@pytest.mark.filterwarnings("ignore::linmarg.SamplingWarning")
def test_that_check_fails_without_the_weights(monkeypatch):
    def flattened(weights, count, rng):
        return rng.integers(len(weights), size=count)

    fit = Mixture.fit.__func__

    def evened(*arguments):
        own = fit(*arguments)
        return Mixture(np.ones(len(own.weights)), own.means, own.roots, own._circular)

    monkeypatch.setattr(pool, "resample", flattened)
    monkeypatch.setattr(proposal, "resample", flattened)
    monkeypatch.setattr(Mixture, "fit", classmethod(evened))
    target = quadrature.problem(8)
    assert (
        quadrature.misses(target.sample(3000, rng=0), quadrature.quadrature(target))[1]
        > 0.03
    )


def test_a_few_strays_do_not_widen_a_narrow_component():
    rng = np.random.default_rng(0)
    peaks = np.repeat([0.0, 1.0, 1.4], [2000, 300, 2])
    points = np.array([peaks + rng.normal(0, 1e-7, 2302), rng.normal(size=2302)])
    mixture = Mixture.fit(points, np.zeros(2, bool), 64)
    height = 300 / 2302 / (2 * np.pi * 1e-7)
    found = mixture.density(np.array([[1.0], [0.0]]))[0]
    assert found == pytest.approx(np.log(height), abs=0.5)


def test_a_mode_that_the_proposal_loses_is_noticed(monkeypatch):
    def heaviest_alone(job, mixture, particles, level, components):
        points = particles[0]
        f = job.target.space.points(points)[0][0]
        return Mixture.fit(points[:, f < 0.5], job.target.space.circular, components)

    monkeypatch.setattr(proposal, "covering", heaviest_alone)
    monkeypatch.setattr(
        automatic,
        "SETTINGS",
        attrs.evolve(automatic.SETTINGS, climbing_efforts=(), tempering_efforts=(1,)),
    )
    with pytest.warns(lm.SamplingWarning, match="seldom reaches"):
        samples = quadrature.problem(8).sample(1000, rng=0)
    assert samples.diagnostics["unreached_mass"] == pytest.approx(0.353, abs=0.05)


@pytest.mark.parametrize(
    "orbit, epochs, seed, log_evidence",
    [(164, None, 1164, -52.78), (1958, 11, 1, -47.37), (1958, 11, 2, -47.37)],
)
def test_a_peak_whose_foot_ranks_below_many_aliases(orbit, epochs, seed, log_evidence):
    """The evidences are those of 0.1.0, which tempers from four million draws."""
    target, truth = calibration.simulated_orbit(orbit, epochs)
    samples = target.sample(1000, rng=seed)
    assert np.median(samples["P"]) == pytest.approx(truth["P"], rel=0.01)
    assert samples.log_evidence == pytest.approx(log_evidence, abs=0.05)


@pytest.mark.parametrize("share", [0.05, 0.95])
def test_thinning_light_draws_keeps_the_evidence(share):
    """The unit of the weights is set so high that nearly all draws are thinned."""
    target = target_of(exercise2()).for_one_run()
    draws = target.space.coordinates(target.space.draw(np.random.default_rng(0), 999))
    mixture = Mixture.fit(draws, target.space.circular, 4)
    sampler = Importance(target, mixture, LOG_Z + 6, 0, share=share)
    sampler.draw(Budget(10**7, Clock(None), progress_bar(False, 1, "")), 10**7, 4000, 1)
    found, error = sampler.evidence()
    assert error < 0.02
    assert found == pytest.approx(LOG_Z, abs=4 * error)


@pytest.mark.parametrize("seed", range(3))
def test_the_fringes_of_two_distant_seasons(seed):
    rng = np.random.default_rng(seed)
    t = np.append(rng.uniform(0, 30, 100), rng.uniform(1000, 1030, 100))
    y = np.sin(2 * np.pi * t / 3.7) + rng.normal(size=200)
    data = lm.Likelihood(t, y, 1)
    model = lm.LinearGaussianModel(lm.Sinusoid("P"), lm.GaussianPrior(std=3), data)
    periods = np.geomspace(0.5, 15, 400_001)
    values = model.log_marginal_likelihood(P=periods)
    target = lm.MarginalPosterior(model, {"P": stats.loguniform(0.5, 15)})
    expected = special.logsumexp(values, b=1 / len(periods))
    assert target.sample(1000, rng=seed).log_evidence == pytest.approx(
        expected, abs=0.02
    )


def test_a_needle_on_a_plateau():
    """A peak a hundred thousandth as wide as the prior holds half the mass."""

    def mean(x, a):
        return 5 * np.exp(-(((a - 0.3) / 1e-5) ** 2)) + 0 * x

    data = lm.Likelihood([0], [5], 1, mean=mean)
    model = lm.LinearGaussianModel(lm.Constant(), lm.GaussianPrior(std=0), data)
    needle = integrate.quad(
        lambda a: stats.norm.pdf(5 - mean(0, a)), 0.2999, 0.3001, points=[0.3], epsabs=0
    )[0]
    total = needle + stats.norm.pdf(5) * (1 - 2e-4)
    samples = lm.MarginalPosterior(model, {"a": stats.uniform()}).sample(2000, rng=0)
    assert samples.log_evidence == pytest.approx(np.log(total), abs=0.05)
    assert np.mean(abs(samples["a"] - 0.3) < 1e-4) == pytest.approx(
        needle / total, abs=0.03
    )


def test_ranks_of_simulated_orbits_are_uniform():
    ranks, narrowed = [], []
    for seed in range(160):
        target, truth = calibration.simulated_orbit(seed, epochs=3)
        samples = target.rejection_sample(200, min_draws=1, rng=seed)
        ranks += [np.mean(samples[name] < truth[name]) for name in calibration.NAMES]
        for name in calibration.NAMES:
            narrowed.append(
                np.mean(
                    (samples[name] + 3 * np.median(samples[name])) / 4 < truth[name]
                )
            )
    assert stats.kstest(ranks, "uniform").pvalue > 0.01
    assert stats.kstest(narrowed, "uniform").pvalue < 1e-3


@pytest.mark.parametrize("epochs", [12, 60])
def test_a_simulated_orbit_is_found_with_both_signs_of_k(epochs):
    target, truth = calibration.simulated_orbit(3, epochs)
    samples = target.sample(1000, rng=0)
    assert 0.001 < np.mean(samples["P"] < truth["P"]) < 0.999
    assert np.mean(samples["K"] > 0) == pytest.approx(0.5, abs=0.04)


def test_threads_change_nothing():
    lm.set_num_threads(1)
    first = sharp().sample(500, rng=3)
    lm.set_num_threads(3)
    assert same(first, sharp().sample(500, rng=3))


@pytest.mark.parametrize(
    "budget", [{"max_evaluations": 1}, {"max_evaluations": 30_000}, {"max_time": 1e-3}]
)
def test_a_spent_budget_is_reported(budget):
    with pytest.warns(lm.SamplingWarning, match="budget"):
        samples = sharp().sample(1000, rng=0, **budget)
    assert not samples.reliable
    assert 1 <= len(samples) <= 1000
    assert samples.diagnostics["evaluations"] <= budget.get("max_evaluations", np.inf)


def test_replicates_that_disagree_are_reported(monkeypatch):
    temper, calls = tempering.temper, []
    lm.set_num_threads(1)

    def misled(*arguments):
        """All but the first replicate lose the peak."""
        particles = temper(*arguments)
        fitted = particles.mixture
        moved = Mixture(
            fitted.weights, fitted.means + bool(calls), fitted.roots, fitted._circular
        )
        calls.append(1)
        return attrs.evolve(particles, mixture=moved)

    monkeypatch.setattr(tempering, "temper", misled)
    monkeypatch.setattr(
        automatic,
        "SETTINGS",
        attrs.evolve(automatic.SETTINGS, climbing_efforts=(), tempering_efforts=(1,)),
    )
    with pytest.warns(lm.SamplingWarning, match="different modes"):
        sharp().sample(500, rng=0)


@pytest.mark.parametrize("shape", [0.2, 0.9])
def test_pareto_shape(shape):
    weights = stats.genpareto(shape).rvs(100_000, random_state=0)
    assert pareto_shape(weights, 1000) == pytest.approx(shape, abs=0.12)


def test_mixture_density_is_that_of_its_draws():
    rng = np.random.default_rng(0)
    points = np.hstack(
        [rng.normal(size=(2, 500)) * [[2], [1e-6]], rng.normal(size=(2, 500)) + 3]
    )
    mixture = Mixture.fit(points, np.array([True, False]), 16)
    draws, kept = mixture.draw(rng, 200_000)
    # The mean of p/q over draws from q is one, for any density p.
    p = stats.norm.pdf(draws[1], 3, 0.8) * stats.vonmises.pdf(draws[0], 2, loc=3)
    assert np.mean(kept * p / np.exp(mixture.density(draws)[0])) == pytest.approx(
        1, abs=0.01
    )


x, y, sigma = wave()
FLAT = lm.GaussianPrior(std=[3, 3, np.inf], improper_evidence=True)
with pytest.warns(lm.InputWarning, match="zero"):
    WITH_EXACT_ROW = wave_model(
        x, y, np.where(x == x[3], 0, np.where(x == x[5], np.inf, sigma))
    )


@pytest.mark.parametrize(
    "model",
    [
        WITH_EXACT_ROW,
        wave_model(prior=FLAT),
        wave_model(prior=lm.GaussianPrior(1, cov=[[4, 4, 0], [4, 4, 0], [0, 0, 1]])),
        wave_model(
            x,
            y,
            noise=lm.CeleriteNoise(lambda P: terms.RealTerm(a=0.1, c=1 / P), sigma),
        ),
    ],
    ids=["exact and missing", "flat", "subspace", "varying process"],
)
def test_every_sampler_on_the_open_cases(model):
    target = lm.MarginalPosterior(model, {"P": stats.uniform(5.5, 1)})
    grid = np.linspace(5.5, 6.5, 401)[1::2]
    values = np.array([model.marginalize(P=P).log_evidence for P in grid])
    weights = special.softmax(values)
    mean, std = weights @ grid, np.sqrt(np.cov(grid, aweights=weights, ddof=0))
    with warnings.catch_warnings(action="ignore", category=lm.SamplingWarning):
        runs = (
            target.rejection_sample(400, rng=0),
            target.sample(400, rng=0),
            target.run_emcee(200, rng=0),
        )
    for samples in runs:
        assert samples["P"].mean() == pytest.approx(mean, abs=0.2 * std)
        assert samples["P"].std() == pytest.approx(std, rel=0.15)
    for samples in runs[:2]:
        assert samples.log_evidence == pytest.approx(
            special.logsumexp(values, b=1 / 200), abs=0.12
        )


def test_compare():
    flat = lm.LinearGaussianModel(
        lm.Constant(), lm.GaussianPrior(std=3), lm.Likelihood(x, y, sigma)
    )
    none = lm.MarginalPosterior(flat).sample(100, rng=0)
    one = lm.MarginalPosterior(wave_model(), {"P": stats.uniform(5, 2)}).sample(
        100, rng=1
    )
    assert (none.log_evidence, none.log_evidence_error) == pytest.approx(
        (flat.marginalize().log_evidence, 0)
    )
    table = lm.compare({"none": none, "one": one})
    assert table.names == ("one", "none")
    assert table.log_bayes_factor[1] == none.log_evidence - one.log_evidence
    assert table.log_bayes_factor_error[1] == pytest.approx(one.log_evidence_error)
    assert "ln Bayes factor" in repr(table)
    with pytest.raises(ValueError, match="no evidence"):
        lm.compare({"chain": lm.Samples({"a": [1]})})


def test_blind_on_real_data(real_data):
    hours = 24 * problems.linear_survey().sample(1000, rng=0)["P"]
    assert np.median(hours) == pytest.approx(2.58014, abs=1e-4)
    peg = problems.peg51().sample(1000, rng=0)
    assert np.median(peg["P"]) == pytest.approx(4.23073, abs=2e-5)
    assert np.median(abs(peg["K"])) == pytest.approx(56.0, abs=0.3)
