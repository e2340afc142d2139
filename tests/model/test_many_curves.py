"""A y of many curves, against the same model written as one data set for each."""

import pickle

import numpy as np
import pytest
import xarray
from astropy import units as u
from numpy.testing import assert_allclose
from scipy import stats

import linmarg as lm
from tests.reference import exact_rows

COUNT, ROWS = 7, 24
t = np.linspace(0, 12, ROWS)
rng = np.random.default_rng(0)
truth = rng.uniform(0.2, 3, (COUNT, 2))
SIGMA = rng.uniform(0.05, 0.1, (COUNT, ROWS))
Y = rng.normal(truth[:, :1] * np.exp(-t / 3) + truth[:, 1:], SIGMA)
MASKED = np.ma.array(Y, mask=rng.random(Y.shape) < 0.03)
COV = 0.01 * 0.4 ** np.abs(np.subtract.outer(t, t))
TAU = {"tau": stats.uniform(1, 9)}


class Decay(lm.Basis):
    names = ("a",)

    def columns(self, x, tau):
        return [np.exp(-x / tau)]


BASIS = Decay() + lm.Constant("c")
NOISES = {
    "shared": (Y, {"sigma": SIGMA[0]}),
    "own": (Y, {"sigma": SIGMA}),
    "one for each curve": (Y, {"ivar": SIGMA[:, :1] ** -2}),
    "masked": (MASKED, {"sigma": 0.08}),
    "jitter": (Y, {"sigma": SIGMA[0], "jitter": "s"}),
    "own and jitter": (MASKED, {"sigma": SIGMA, "jitter": "s"}),
    "correlated": (Y, {"cov": COV}),
    "correlated and jitter": (Y, {"cov": COV, "jitter": "s"}),
    "mean": (MASKED, {"sigma": 0.08, "mean": lambda x, s: s * np.sin(x)}),
    "precise": (Y, {"sigma": 1e-5 * SIGMA}),
}
PRIORS = {
    "plain": {"std": [3, 2]},
    "with a mean": {"mean": [1, 0.5], "cov": [[4, 1], [1, 2]]},
    "partly flat": {"std": [np.inf, 2], "improper_evidence": True},
    "frozen and named": {"mean": [0, 1.5], "std": [lambda tau: 1 + tau, 0]},
}


def both(noise="own", prior="plain"):
    (y, options), settings = NOISES[noise], PRIORS[prior]
    data, parts = [], []
    for i in range(COUNT):
        own = {
            k: v[i] if np.shape(v)[:1] == (COUNT,) else v for k, v in options.items()
        }
        own = {k: v.item() if np.shape(v) == (1,) else v for k, v in own.items()}
        basis = BASIS.rename(a=f"a{i}", c=f"c{i}")
        data.append(lm.Likelihood(t, y[i], basis=basis, **own))
        parts.append(lm.GaussianPrior(**settings, names=basis.names))
    many = lm.Likelihood(t, y, **options)
    return (
        lm.LinearGaussianModel(BASIS, lm.GaussianPrior(**settings), many),
        lm.LinearGaussianModel(None, np.prod(parts), data),
    )


def at(model, tau=2.8):
    return {name: {"tau": tau, "s": 0.02 * tau}[name] for name in model.parameters}


def flat(names):
    return [name.replace("[", "").replace("]", "") for name in names]


@pytest.mark.parametrize("prior", PRIORS)
@pytest.mark.parametrize("noise", NOISES)
def test_the_algebra(noise, prior):
    model, listed = both(noise, prior)
    found, expected = model.marginalize(**at(model)), listed.marginalize(**at(model))
    assert found.log_evidence == pytest.approx(expected.log_evidence, 1e-10, 1e-8)
    theirs = expected.posterior.marginal(flat(found.posterior.names))
    assert_allclose(found.posterior.mean, theirs.mean, 1e-8)
    assert_allclose(found.posterior.cov, theirs.cov, 1e-7, 1e-12 * theirs.cov.max())
    batch = at(model, np.linspace(1, 9, 300))
    assert_allclose(
        model.log_marginal_likelihood(**batch),
        listed.log_marginal_likelihood(**batch),
        1e-9,
        1e-6,
    )


def test_more_curves_than_rows_and_nearly_equal_columns():
    x, y = t[:5], np.tile(Y[:, :5], (3, 1)) + rng.normal(0, 0.1, (21, 5))
    basis, prior = Decay().repeat(2), lm.GaussianPrior(std=1e9)
    values = {"tau_1": 3.0, "tau_2": 3 + np.array([1, 1e-3, 1e-10, 0])}
    each = [
        lm.LinearGaussianModel(basis, prior, lm.Likelihood(x, row, 0.1)) for row in y
    ]
    model = lm.LinearGaussianModel(basis, prior, lm.Likelihood(x, y, 0.1))
    expected = sum(one.log_marginal_likelihood(**values) for one in each)
    assert_allclose(model.log_marginal_likelihood(**values), expected, 1e-8)


def test_predictions_residuals_and_simulations():
    model, listed = both("own and jitter", "with a mean")
    values, x = at(model), np.array([0.5, 20])
    found = model.predict(x, **values)
    for i in 0, COUNT - 1:
        expected = listed.predict(x, dataset=i, **values)
        assert_allclose([found.mean[i], found.std[i]], [expected.mean, expected.std])
    assert_allclose(found.sample(20_000, 0).std(axis=0), found.std, 0.03)
    assert_allclose(model.residuals(**values), listed.residuals(**values), atol=1e-9)
    expected = [one.logpdf for one in listed.leave_one_out(**values)]
    assert_allclose(model.leave_one_out(**values).logpdf, expected)
    evidence = model.marginalize(**values).evidence
    assert evidence.logpdf(MASKED.compressed()) == pytest.approx(
        model.log_marginal_likelihood(**values)
    )
    simulated = model.simulate(a=truth[:, 0], c=1, rng=0, **values)
    scores = simulated - truth[:, :1] * np.exp(-t / values["tau"]) - 1
    assert (simulated.mask == MASKED.mask).all()
    assert (scores / np.hypot(SIGMA, values["s"])).std() == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize("bounds", [{}, {"c": (1, None), "a": (0, 2)}])
@pytest.mark.parametrize(
    ("noise", "objective"),
    [
        ("shared", "likelihood"),
        ("masked", "posterior"),
        ("mean", "likelihood"),
        ("correlated", "posterior"),
        ("jitter", "posterior"),
        ("own", "marginal"),
    ],
)
@pytest.mark.filterwarnings("ignore::linmarg.FitWarning")
def test_best_fits(noise, objective, bounds):
    model, listed = both(noise, "with a mean" if not bounds else "plain")
    priors = {k: (TAU | {"s": stats.uniform(0, 1)})[k] for k in model.parameters}
    best = lm.MarginalPosterior(model, priors, bounds=bounds).optimize(objective, rng=0)
    each = {f"{k}{i}": ends for k, ends in bounds.items() for i in range(COUNT)}
    if bounds and objective == "marginal":
        target = lm.MarginalPosterior(model, priors, bounds=bounds)
        around = best["tau"] + best.errors["tau"] * np.array([[0], [-0.1], [0.1]])
        assert target.log_prob(around).argmax() == 0
        return
    expected = lm.MarginalPosterior(listed, priors, bounds=each).optimize(
        objective, start={name: best[name] * 1.05 for name in priors}
    )
    theirs = expected.gaussian.marginal(flat(best.gaussian.names))
    assert best.converged and best.dof == expected.dof
    assert best.chi2 == pytest.approx(expected.chi2, 1e-4)
    assert_allclose((best.gaussian.mean - theirs.mean) / theirs.std, 0, atol=0.01)
    assert_allclose(best.gaussian.std, theirs.std, 0.02)
    assert_allclose(best.errors["a"], theirs.std[:COUNT], 0.02)
    assert best["a"].shape == (COUNT,) and best["a[2]"] == best["a"][2]


@pytest.mark.parametrize(
    "linear", [{}, {"bounds": {"c": (0.6, None)}}, {"a": stats.loguniform(0.1, 10)}]
)
@pytest.mark.filterwarnings("ignore::linmarg.FitWarning")
def test_sampling_against_quadrature(linear):
    model, linear = both("masked")[0], dict(linear)
    bounds, grid = linear.pop("bounds", None), np.linspace(1.5, 4.5, 401)
    each = [
        lm.MarginalPosterior(
            lm.LinearGaussianModel(BASIS, model.prior, lm.Likelihood(t, row, 0.08)),
            TAU | linear,
            bounds=bounds,
        )
        for row in MASKED
    ]
    log_likelihood = sum(one.log_likelihood(grid[:, None]) for one in each)
    density = np.exp(log_likelihood - log_likelihood.max())
    expected = log_likelihood.max() + np.log(density.sum() * (grid[1] - grid[0]) / 9)
    samples = lm.MarginalPosterior(model, TAU | linear, bounds=bounds).sample(
        2000, rng=0
    )
    assert samples.reliable and samples["c"].shape == (2000, COUNT)
    assert samples.log_evidence == pytest.approx(expected, abs=0.03)
    alone = lm.MarginalPosterior(each[3].model, {"tau": 3.0} | linear, bounds=bounds)
    given = lm.MarginalPosterior(model, {"tau": 3.0} | linear, bounds=bounds)
    draws = given.sample(2000, rng=1)["c"][:, 3], alone.sample(2000, rng=2)["c"]
    assert stats.ks_2samp(*draws).pvalue > 1e-3
    assert stats.ks_2samp(draws[0] + 0.3 * draws[0].std(), draws[1]).pvalue < 1e-3


@pytest.mark.filterwarnings("ignore::linmarg.SamplingWarning")
def test_a_cube_through_samplers_files_exports_and_plots(tmp_path):
    data = lm.Likelihood(
        t * u.s, Y[:6].reshape(2, 3, -1) * u.V, SIGMA[:6].reshape(2, 3, -1)
    )
    model = lm.LinearGaussianModel(BASIS, lm.GaussianPrior(std=3), data)
    target = pickle.loads(pickle.dumps(lm.MarginalPosterior(model, TAU)))
    samples = target.rejection_sample(200, min_draws=1000, rng=0)
    walked = target.run_emcee(n_steps=60, start=samples, rng=0)
    assert walked["a"].shape[1:] == samples["a"].shape[1:] == (2, 3)
    assert_allclose(samples["a"].mean(axis=0).ravel(), truth[:6, 0], atol=0.15)
    samples.save(tmp_path / "cube.h5")
    loaded = lm.Samples.load(tmp_path / "cube.h5")
    assert loaded.names == ("a", "c", "tau") and (loaded["c"] == samples["c"]).all()
    assert (samples.to_pandas()["a[4]"] == samples["a"][:, 1, 1]).all()
    assert samples.to_arviz().posterior["a"].dims[2:] == ("curve_0", "curve_1")
    assert "c[5]" in str(samples.summary())
    assert samples.to_table()["a"].shape == (200, 2, 3)
    assert_allclose(
        samples.derive(area=lambda a, tau: a * tau)["area"],
        samples["a"] * samples["tau"][:, None, None],
    )
    lines = model.curves(t, samples[:5])
    assert_allclose(
        lines[4, 1, 2],
        samples["a"][4, 1, 2] * np.exp(-t / samples["tau"][4]) + samples["c"][4, 1, 2],
    )
    assert len(lm.plot.overview(model, samples).axes) == 7 and samples.corner(
        ["tau", "a[0]"]
    )


def test_repeated_terms_and_complex_curves():
    class Relaxation(lm.Basis):
        names = ("a",)

        def columns(self, x, tau):
            return [1 / (1 + 1j * x * tau)]

    w = np.geomspace(0.01, 100, 30)
    z = truth @ (1 / (1 + 1j * w * [[5], [0.2]])) + rng.normal(
        0, 0.01, (COUNT, 30, 2)
    ) @ [1, 1j]
    model = lm.LinearGaussianModel(
        Relaxation().repeat(2), lm.GaussianPrior(std=5), lm.Likelihood(w, z, 0.01)
    )
    target = lm.MarginalPosterior(model, {"tau": stats.loguniform(0.01, 100)})
    best, samples = target.optimize(rng=0), target.sample(200, rng=0)
    assert_allclose([best["tau_1"], best["tau_2"]], [0.2, 5], 0.02)
    for a in best["a_2"], samples["a_2"].mean(axis=0):
        assert_allclose(a, truth[:, 0], atol=0.02)
    assert_allclose(model.curves(w, best)[0], z, atol=0.05)


@exact_rows
def test_bad_input():
    prior = lm.GaussianPrior(std=3)
    with pytest.raises(ValueError, match="transpose y"):
        lm.Likelihood(t, Y.T, 0.1)
    with pytest.raises(ValueError, match="does not broadcast"):
        lm.Likelihood(t, Y, SIGMA[:, 0])
    square = xarray.DataArray(Y[:, :COUNT], {"time": t[:COUNT]}, ("time", "channel"))
    with pytest.raises(ValueError, match="transpose y"):
        lm.Likelihood(square["time"], square, 0.1)
    with pytest.raises(ValueError, match="other data sets"):
        lm.LinearGaussianModel(BASIS, prior, [lm.Likelihood(t, Y, 0.1)] * 2)
    with pytest.raises(ValueError, match="exact data"):
        lm.LinearGaussianModel(BASIS, prior, lm.Likelihood(t, Y, t))
    with pytest.raises(ValueError, match="correlated noise"):
        lm.LinearGaussianModel(BASIS, prior, lm.Likelihood(t, MASKED, cov=COV))
