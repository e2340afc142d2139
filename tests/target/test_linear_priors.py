"""Other priors on coefficients, against quadrature."""

import pickle

import numpy as np
import pytest
from scipy import special, stats

import linmarg as lm
from linmarg.model.routes.route import ROUGH
from linmarg.posterior import target_of
from linmarg.survey.workers import SurveyJob

pytestmark = pytest.mark.filterwarnings("ignore::linmarg.FitWarning")

x = np.linspace(0, 10, 40)
noise = np.random.default_rng(0).normal(0, 0.3, len(x))
MODIFIED_JEFFREYS = stats.loguniform(1, 1000, loc=-1)


def bump(center):
    return np.exp(-2 * (x - center) ** 2)


def cells(prior, *more_edges, count=3000):
    """Midpoints and ln masses of narrow cells, which crowd into the prior's tails."""
    edges = np.concatenate(
        [prior.ppf(special.expit(np.linspace(-25, 25, count))), *more_edges]
    )
    edges = np.unique(np.clip(edges, *prior.support()))
    middle, mass = 0.5 * (edges[1:] + edges[:-1]), np.diff(prior.cdf(edges))
    with np.errstate(divide="ignore"):
        by_density = prior.logpdf(middle) + np.log(np.diff(edges))
        return middle, np.where(mass > 1e-10, np.log(np.abs(mass)), by_density)


def measured(value, error):
    data = lm.Likelihood([0.0], [value], error)
    return lm.LinearGaussianModel(lm.Constant(), lm.GaussianPrior(std=1e-3), data)


@pytest.mark.parametrize(
    "prior",
    [
        stats.loguniform(1e-6, 1e3),
        MODIFIED_JEFFREYS,
        stats.uniform(0, 10),
        stats.laplace(0, 0.3),
        stats.gamma(0.2),
        stats.beta(0.5, 0.5),
        stats.cauchy(0, 0.01),
        stats.halfnorm(),
        stats.norm(1, 0.5),
        stats.rv_histogram(([1, 0, 5, 2], [0, 1, 2, 2.5, 6]), density=False)(),
    ],
    ids=lambda prior: prior.dist.name,
)
def test_one_prior_for_weak_strong_and_contradicting_signals(prior):
    for value, error in (0.01, 0.01), (-0.3, 0.1), (2.2, 0.05), (30, 1), (1, 1e4):
        near = value + error * np.linspace(-30, 10, 8001)
        grid, mass = cells(
            prior, near, np.linspace(0, 1, 2001), 1 - np.geomspace(1e-9, 1, 900)
        )
        density = mass + stats.norm.logpdf(grid, value, error)
        target = lm.MarginalPosterior(measured(value, error), {"offset": prior})
        samples = target.sample(1000, rng=1)
        assert samples.reliable and samples.log_evidence_error < 0.005
        assert samples.log_evidence == pytest.approx(
            special.logsumexp(density), abs=0.005
        )
        shares = np.cumsum(special.softmax(density))
        ranks = np.interp(samples["offset"], grid, shares)
        assert stats.kstest(ranks, "uniform").statistic < 0.06
        if error < 1:  # Draws from the prior alone must fail that test.
            wrong = np.interp(prior.rvs(1000, random_state=0), grid, shares)
            assert stats.kstest(wrong, "uniform").statistic > 0.06


def blend(gap, height, prior=None):
    basis = lm.GaussianLine(5, 0.5, "a") + lm.GaussianLine(5 + gap, 0.5, "b")
    data = lm.Likelihood(x, height * bump(5) + noise, 0.3)
    return lm.LinearGaussianModel(basis, prior or lm.GaussianPrior(std=1), data)


@pytest.mark.parametrize("gap, height", [(1.5, 0.3), (0.3, 1), (0.03, 2)])
@pytest.mark.parametrize(
    "first, second",
    [
        (stats.loguniform(1e-4, 100),) * 2,
        (stats.gamma(0.4), stats.laplace(0, 0.2)),
        (stats.cauchy(0, 0.01),) * 2,
    ],
    ids=["log-uniform", "gamma and Laplace", "Cauchy"],
)
def test_two_blended_lines(gap, height, first, second):
    edges = np.linspace(-5, 5, 801)
    (a, of_a), (b, of_b) = (cells(p, edges, count=500) for p in (first, second))
    a, y, u, v = a[:, None], height * bump(5) + noise, bump(5), bump(5 + gap)
    r = np.linalg.qr(np.column_stack([u, v, y]), mode="r") / 0.3
    misfit = sum((row[0] * a + row[1] * b - row[2]) ** 2 for row in r)
    density = (
        of_a[:, None] + of_b - 0.5 * misfit + len(x) * stats.norm.logpdf(0, 0, 0.3)
    )
    target = lm.MarginalPosterior(blend(gap, height), {"a": first, "b": second})
    assert target.log_prob([]) == pytest.approx(special.logsumexp(density), abs=0.01)
    draws = target_of(target).draw_linear(np.zeros((0, 400)), np.random.default_rng(0))
    expected = special.softmax(density)[a > b].sum()
    assert np.mean(draws[0] > draws[1]) == pytest.approx(expected, abs=0.08)


@pytest.mark.parametrize("scale", [1e-3, 1e-8])
def test_either_of_two_blended_lines_may_lie_in_a_narrow_spike(scale):
    """In that limit, Z is the sum of those of the two models with one line each."""
    model, prior = blend(0.03, 4), stats.cauchy(0, scale)
    each = [
        lm.MarginalPosterior(model, {"a": prior, "b": prior} | {absent: 0}).log_prob([])
        for absent in "ab"
    ]
    both = target_of(lm.MarginalPosterior(model, {"a": prior, "b": prior}))
    rough = both.bounds.log_evidence(both.route_for({}, 1), {}, 1, ROUGH)
    assert rough == pytest.approx(special.logsumexp(each), abs=0.02)


def test_eight_weak_lines_with_four_kinds_of_prior():
    kinds = stats.loguniform(1e-3, 1), stats.laplace(0, 0.1), stats.gamma(0.5, 0, 0.2)
    priors = {f"a{k}": p for k, p in enumerate([*kinds, stats.uniform(0, 0.3)] * 2)}
    basis = sum(lm.GaussianLine(4 + 0.3 * k, 0.5, f"a{k}") for k in range(8))
    y, rng = 0.5 * bump(5) + noise, np.random.default_rng(0)
    model = lm.LinearGaussianModel(
        basis, lm.GaussianPrior(std=1), lm.Likelihood(x, y, 0.3)
    )
    heights = np.array([p.rvs(200_000, random_state=rng) for p in priors.values()])
    misfit = ((y - heights.T @ [bump(4 + 0.3 * k) for k in range(8)]) ** 2).sum(axis=1)
    density = -misfit / 0.18 + len(x) * stats.norm.logpdf(0, 0, 0.3)
    target = lm.MarginalPosterior(model, priors)
    expected = special.logsumexp(density) - np.log(len(density))
    assert target.log_prob([]) == pytest.approx(expected, abs=0.015)
    draws = target_of(target).draw_linear(np.zeros((0, 500)), rng)
    misses = draws.mean(axis=1) - heights @ special.softmax(density)
    assert (np.abs(misses) < 0.16 * draws.std(axis=1)).all()


def test_two_equal_columns():
    """Only the sum is measured, and two exponentials sum to a gamma distribution."""
    both = lm.MarginalPosterior(blend(0, 1), {"a": stats.expon(), "b": stats.expon()})
    summed = lm.MarginalPosterior(blend(0, 1), {"a": stats.gamma(2), "b": 0})
    assert both.log_prob([]) == pytest.approx(summed.log_prob([]), abs=0.005)


def test_the_replaced_gaussian_does_not_matter():
    gaussians = [
        lm.GaussianPrior(std=[1e-9, 2]),
        lm.GaussianPrior({"a": 50}, std={"a": 1e9, "b": 2}),
        lm.GaussianPrior(std=[np.inf, 2]),
        lm.GaussianPrior(std=[0, 2]),
        lm.GaussianPrior(["m", 0], std=["s", 2]),
        lm.GaussianPrior(std=lambda: np.array([7.0, 2.0])),
        lm.GaussianPrior(cov=[[9, 0], [0, 4]]),
        lm.GaussianPrior(precision=[[0, 0], [0, 0.25]]),
    ]
    found = [
        lm.MarginalPosterior(blend(0.3, 1, prior), {"a": MODIFIED_JEFFREYS}).log_prob(
            []
        )
        for prior in gaussians
    ]
    assert found == pytest.approx([found[0]] * len(found), abs=1e-9)


def test_a_number_freezes_a_coefficient():
    model = blend(0.3, 1)
    frozen = blend(0.3, 1, lm.GaussianPrior([0.7, 0], std=[0, 1]))
    target = lm.MarginalPosterior(model, {"a": 0.7})
    samples = target.sample(50, rng=0)
    assert target.model is model and (samples["a"] == 0.7).all()
    assert samples.log_evidence == pytest.approx(frozen.marginalize().log_evidence)


@pytest.mark.parametrize("prior", [stats.laplace(0, 0.5), stats.norm(0, 0.5)])
def test_bounds_cut_another_prior_off_and_normalize_it(prior):
    half = (
        stats.expon(0, 0.5) if prior.dist.name == "laplace" else stats.halfnorm(0, 0.5)
    )
    cut = lm.MarginalPosterior(blend(0.3, 1), {"b": prior}, bounds={"b": (0, None)})
    whole = lm.MarginalPosterior(blend(0.3, 1), {"b": half})
    assert cut.log_prob([]) == pytest.approx(whole.log_prob([]), abs=0.002)


def weak_line(key=0):
    """Beyond the data, the line's column is exactly zero."""
    data = lm.Likelihood(x, 0.7 * bump(5) + noise, 0.3)
    basis = lm.GaussianLine("c", 0.5, "a")
    model = lm.LinearGaussianModel(basis, lm.GaussianPrior(std=1), data)
    return lm.MarginalPosterior(
        model, {"c": stats.uniform(0, 40), "a": MODIFIED_JEFFREYS}
    )


def test_every_sampler_and_saved_files(tmp_path):
    target = pickle.loads(pickle.dumps(weak_line()))
    c = (np.arange(1000) + 0.5) / 25
    a, mass = cells(MODIFIED_JEFFREYS, np.linspace(0, 3, 300), count=500)
    columns, y = np.array([bump(center) for center in c]), 0.7 * bump(5) + noise
    misfit = y @ y - 2 * np.outer(columns @ y, a) + np.outer((columns**2).sum(1), a * a)
    density = mass - misfit / 0.18 + len(x) * stats.norm.logpdf(0, 0, 0.3)
    each = special.logsumexp(density, axis=1)
    assert target.log_likelihood(c[:, None]) == pytest.approx(each, abs=0.004)
    runs = [target.sample(1000, rng=0), target.rejection_sample(1000, rng=0)]
    for run in runs:
        expected = special.logsumexp(each) - np.log(len(c))
        assert run.log_evidence == pytest.approx(
            expected, abs=4 * run.log_evidence_error
        )
        assert "flat_prior" not in run.diagnostics
    with pytest.warns(lm.SamplingWarning, match="too short"):
        runs.append(target.run_emcee(60, start=runs[0], n_walkers=400, rng=0))
    for run in *runs, target.complete(runs[0], rng=1):
        expected = special.softmax(density)[:, a < 0.7].sum()
        assert np.mean(run["a"] < 0.7) == pytest.approx(expected, abs=0.05)
    runs[0].save(tmp_path / "run.h5")
    assert lm.Samples.load(tmp_path / "run.h5").diagnostics == runs[0].diagnostics


def test_a_survey_resumes_only_with_the_same_priors():
    samples = weak_line().sample(16, rng=0)
    assert SurveyJob(weak_line, {}).matches(0, samples)
    priors = {**weak_line().priors, "a": stats.loguniform(1, 1001, loc=-1)}
    assert not SurveyJob(
        lambda key: lm.MarginalPosterior(weak_line().model, priors), {}
    ).matches(0, samples)


def test_a_density_that_underflows_where_the_data_lie_is_not_vouched_for():
    target = lm.MarginalPosterior(measured(3e-6, 1e-6), {"offset": stats.levy()})
    with pytest.warns(lm.SamplingWarning, match="integral over the coefficients"):
        assert not target.sample(10, rng=0).reliable


@pytest.mark.parametrize(
    "gaussian, priors, bounds, message",
    [
        ({"cov": [[1, 0.5], [0.5, 1]]}, {"a": stats.expon()}, {}, "ties it to other"),
        ({"precision": [[1, -1], [-1, 1]]}, {"a": 1}, {}, "ties it to other"),
        ({"cov": lambda: np.eye(2)}, {"a": stats.expon()}, {}, "ties it to other"),
        (
            {"std": 1},
            {"a": stats.expon()},
            {"a": (-2, -1)},
            "no mass within its bounds",
        ),
        ({"std": 1}, {"a": 3}, {"a": (0, 1)}, "frozen outside its bounds"),
        ({"std": 1}, {"a": stats.poisson(1)}, {}, "must be a continuous"),
        ({"std": 1}, {"aa": stats.expon()}, {}, "Did you mean 'a'"),
    ],
)
def test_bad_input(gaussian, priors, bounds, message):
    model = blend(0.3, 1, lm.GaussianPrior(**gaussian))
    with pytest.raises((ValueError, TypeError), match=message):
        lm.MarginalPosterior(model, priors, bounds=bounds)


def test_the_levelled_pole_of_a_prior_does_not_shrink_the_error():
    x = np.linspace(0, 10, 80)
    y = 0.2 * np.exp(-2 * (x - 5) ** 2) + np.random.default_rng(3).normal(0, 0.2, 80)
    basis = lm.GaussianLine("center", 0.5, "a") + lm.Constant()
    model = lm.LinearGaussianModel(
        basis, lm.GaussianPrior(std=5), lm.Likelihood(x, y, 0.2)
    )
    priors = {"center": stats.uniform(4, 2), "a": stats.gamma(0.3)}
    best = lm.MarginalPosterior(model, priors).optimize(rng=0)
    expected = model.marginalize(center=best["center"]).posterior.std[0]
    assert best["a"] < 1e-6
    assert best.errors["a"] == pytest.approx(expected, rel=0.01)


def test_draws_that_share_their_points_follow_the_posterior():
    """Two gamma variables with a known sum divide it as a beta variable does."""
    data = lm.Likelihood([[1.0, 1.0]], [1.0], 0.001)
    model = lm.LinearGaussianModel(lm.Linear(["a", "b"]), lm.GaussianPrior(std=5), data)
    target = lm.MarginalPosterior(model, dict.fromkeys("ab", stats.gamma(0.5)))
    samples = target.sample(1000, rng=0)
    assert samples.log_evidence == pytest.approx(-1, abs=0.005)
    assert stats.kstest(samples["a"], stats.beta(0.5, 0.5).cdf).pvalue > 0.01
    assert len(set(samples["a"])) > 980
    assert abs(np.corrcoef(samples["a"][1:], samples["a"][:-1])[0, 1]) < 0.1
