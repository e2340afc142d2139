import itertools
import pickle
import tracemalloc

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import linalg, stats
from sklearn.gaussian_process import GaussianProcessRegressor, kernels

import linmarg as lm
from linmarg._compiler.reduction import program
from tests.reference import (
    KERNELS,
    WAVE,
    as_batch,
    assert_paths,
    by_kernel,
    covariance,
    exact_rows,
    textbook,
    traced_route,
    wave,
    wave_design,
    wave_model,
)

x, y, sigma = wave()


class Decay(lm.Basis):
    names = ("decay",)

    def columns(self, x, tau):
        return [np.exp(-x / tau)]


def random_model(rng, count):
    """Data sets with every kind of shared and private column, and their dense form."""
    values = {"P": 5.3, "tau": 4.0, "s": 0.7, "w": 1.7}
    shared = [lm.Sinusoid(period="P"), lm.Polynomial(1), Decay()]
    shared = sum(basis for basis in shared if rng.random() < 0.6) or None
    likelihoods, blocks = [], []
    for j in range(count):
        t, v, errors = wave(rng.integers(1, 9), rng.integers(1000))
        own = [
            lm.Constant(f"z{j}"),
            lm.Sinusoid(period="P", harmonics=2, names=[f"{k}{j}" for k in "pqru"]),
            Decay().rename(decay=f"d{j}"),
            lm.Constant(f"pair{j // 2}"),
            lm.GaussianLine(9, "w" if j % 2 else 3, "line"),
        ]
        own = sum(basis for basis in own if rng.random() < 0.4) or own[0]
        noise, C = [
            ({"sigma": errors}, np.diag(errors**2)),
            ({"sigma": errors, "jitter": "s"}, np.diag(errors**2 + 0.49)),
            ({"cov": (V := covariance(rng, len(t)))}, V),
        ][rng.choice(3, p=[0.6, 0.25, 0.15])]
        likelihoods.append(lm.Likelihood(t, v, basis=own, **noise))
        blocks.append(C)
    names = lm.LinearGaussianModel(shared, lm.GaussianPrior(std=1), likelihoods).names
    mean = rng.normal(size=len(names))
    std = [
        [0.0, 2.0, 0.5, "w"][k]
        for k in rng.choice(4, len(names), p=[0.1, 0.4, 0.3, 0.2])
    ]
    Lambda = np.diag([values.get(s, s) ** 2 for s in std])
    tied = rng.permutation(len(names))[: rng.choice([0, 2]) * (len(names) > 2)]
    alone = np.setdiff1d(np.arange(len(names)), tied)
    prior = lm.GaussianPrior(
        mean[alone], std=[std[i] for i in alone], names=[names[i] for i in alone]
    )
    if len(tied):
        Lambda[np.ix_(tied, tied)] = V = covariance(rng, len(tied))
        prior *= lm.GaussianPrior(mean[tied], cov=V, names=[names[i] for i in tied])
    model = lm.LinearGaussianModel(shared, prior, likelihoods)
    rows = []
    for data in likelihoods:
        basis = data.basis if shared is None else shared + data.basis
        rows.append(np.zeros((len(data.y), len(names))))
        design = basis.design_matrix(data.x, **{k: values[k] for k in basis.parameters})
        rows[-1][:, [names.index(name) for name in basis.names]] = design
    everything = np.concatenate([data.y for data in likelihoods])
    dense = everything, np.vstack(rows), linalg.block_diag(*blocks), mean, Lambda
    return model, {name: values[name] for name in model.parameters}, dense


@settings(max_examples=150)
@given(st.integers(0, 2**32), st.sampled_from([1, 2, 3, 6, 12]))
def test_many_data_sets_equal_one_dense_problem(seed, count):
    model, values, dense = random_model(np.random.default_rng(seed), count)
    a, A, expected = textbook(*dense)
    assert_paths(model, expected, **values)
    if values:  # The compiled reduction itself must have vouched for it.
        for kernel in KERNELS:
            assert np.isfinite(by_kernel(model, kernel, **values))
    posterior = model.marginalize(**values).posterior
    assert_allclose(posterior.mean, a, atol=1e-8)
    assert_allclose(posterior.cov, A, atol=1e-8)
    steps = model.marginalize_sequentially(**values)
    assert sum(step.log_evidence for step in steps) == pytest.approx(expected)
    assert_allclose(steps[-1].posterior.mean, a, atol=1e-8)


def test_sequential_steps_are_the_papers_and_order_does_not_matter():
    parts = [wave(size, size) for size in (2, 5, 3)]
    totals = []
    for order in itertools.permutations(parts):
        model = lm.LinearGaussianModel(
            WAVE, lm.GaussianPrior(1, std=3), [lm.Likelihood(*p) for p in order]
        )
        a, A, steps = np.ones(3), 9 * np.eye(3), model.marginalize_sequentially(P=6)
        for (t, v, errors), (posterior, evidence) in zip(order, steps, strict=True):
            M, C = wave_design(t, 6), np.diag(errors**2)
            assert_allclose(evidence.mean, M @ a, atol=1e-10)
            assert_allclose(evidence.cov, C + M @ A @ M.T, atol=1e-10)
            a, A, _ = textbook(v, M, C, a, A)
            assert_allclose(posterior.mean, a)
        totals.append(sum(step.log_evidence for step in steps))
    assert np.ptp(totals) < 1e-11


def test_sequential_with_flat_private_offsets():
    data = [lm.Likelihood(*wave(5, j), basis=lm.Constant(f"z{j}")) for j in range(3)]
    prior = lm.GaussianPrior(std=np.inf, improper_evidence=True)
    model = lm.LinearGaussianModel(lm.Sinusoid(period=6), prior, data)
    steps = model.marginalize_sequentially()
    assert steps[0].posterior.names == ("cos", "sin", "z0")
    assert sum(s.log_evidence for s in steps) == pytest.approx(
        model.marginalize().log_evidence
    )


def test_equals_scikit_learn():
    rng = np.random.default_rng(0)
    X, new, v = rng.normal(size=(30, 3)), rng.normal(size=(7, 3)), rng.normal(size=30)
    kernel = kernels.ConstantKernel(4.0) * kernels.DotProduct(1.0) ** 1
    peer = GaussianProcessRegressor(kernel, alpha=0.09, optimizer=None).fit(X, v)
    basis = lm.Linear(["a", "b", "c"]) + lm.Constant()
    model = lm.LinearGaussianModel(
        basis, lm.GaussianPrior(std=2), lm.Likelihood(X, v, 0.3)
    )
    assert_paths(model, peer.log_marginal_likelihood_value_)
    mean, cov = peer.predict(new, return_cov=True)
    assert_allclose(model.predict(new).mean, mean, 1e-9)
    assert_allclose(model.predict(new).cov, cov, atol=1e-11)


def test_fourier_prior_equals_scikit_learns_periodic_kernel():
    from scipy.special import ive

    fourier = lm.Fourier(7.0, 25)
    orders = np.append(0, fourier.frequencies * 7).round()
    prior = lm.GaussianPrior(
        std=lambda ell: np.sqrt((1 + (orders > 0)) * ive(orders, ell**-2.0))
    )
    model = lm.LinearGaussianModel(
        lm.Constant() + fourier, prior, lm.Likelihood(x, y, sigma)
    )
    kernel = kernels.ExpSineSquared(0.8, 7.0)
    peer = GaussianProcessRegressor(kernel, alpha=sigma**2, optimizer=None).fit(
        x[:, None], y
    )
    assert_paths(model, peer.log_marginal_likelihood_value_, ell=0.8)
    mean, std = peer.predict([[1.0], [30.0]], return_std=True)
    assert_allclose(model.predict([1, 30], ell=0.8).mean, mean)
    assert_allclose(model.predict([1, 30], ell=0.8).std, std)


def test_components_and_curves():
    signal = lm.Sinusoid(period="P")
    data = lm.Likelihood(
        {"t": x, "tel": ["a", "b"] * 6}, y, sigma, mean=lambda x: x["t"] / 9
    )
    basis = signal.on("t").named("signal") + lm.Offsets("tel")
    model = lm.LinearGaussianModel(basis, lm.GaussianPrior(std=3), data)
    posterior, grid = model.marginalize(P=6).posterior, np.linspace(0, 5, 4)
    waves = wave_design(grid, 6)[:, :2]
    for component in "signal", ["cos", "sin"], signal:
        part = model.predict(grid, component=component, P=6)
        assert_allclose(part.mean, waves @ posterior.mean[:2])
        assert_allclose(part.cov, waves @ posterior.cov[:2, :2] @ waves.T, atol=1e-14)
    whole = model.predict({"t": grid, "tel": "b"}, P=6)
    assert_allclose(whole.mean, part.mean + posterior.mean[3] + grid / 9)
    assert np.isfinite(whole.logpdf(whole.sample(3, 0))).all()
    assert_allclose(
        model.curves({"t": grid, "tel": "b"}, posterior.mean, P=6)[0], whole.mean
    )
    with pytest.raises(ValueError, match="label 'c'"):
        model.predict({"t": grid, "tel": "c"}, P=6)
    with pytest.raises(ValueError, match="Did you mean 'signal'"):
        model.predict(grid, component="singal", P=6)


def test_prediction_for_one_of_several_data_sets():
    data = [
        lm.Likelihood(*wave(6, j), basis=lm.Constant(n), name=n)
        for j, n in enumerate("ab")
    ]
    model = lm.LinearGaussianModel(lm.Sinusoid(period=6), lm.GaussianPrior(std=3), data)
    a = model.marginalize().posterior.mean
    assert_allclose(model.predict([0]).mean, a[0])
    assert_allclose(model.predict([0], dataset="b").mean, a[0] + a[3])
    assert_allclose(model.predict([0], component="a").mean, a[2])
    assert [len(part) for part in model.residuals()] == [6, 6]


@pytest.mark.parametrize("std", [3, 1e9, np.inf])
@pytest.mark.parametrize("exact", [False, True])
@exact_rows
def test_leave_one_out_equals_refitting(std, exact):
    errors = np.where((np.arange(12) == 2) & exact, 0, sigma)
    prior = lm.GaussianPrior(std=std)
    found = wave_model(x, y, errors, prior=prior).leave_one_out(P=6)
    for i in range(12):
        rest = wave_model(*(np.delete(a, i) for a in (x, y, errors)), prior=prior)
        curve = rest.predict(x[i], P=6)
        width = np.hypot(curve.std[0], errors[i])
        assert (found.mean[i], found.std[i]) == pytest.approx((curve.mean[0], width))
        assert found.logpdf[i] == pytest.approx(
            stats.norm.logpdf(y[i], curve.mean[0], width)
        )


def test_leave_one_out_of_a_point_that_alone_sets_a_coefficient():
    data = lm.Likelihood({"tel": ["a", "a", "b"]}, [1, 2, 5], 1)
    for std in 1e9, np.inf:
        found = lm.LinearGaussianModel(
            lm.Offsets("tel"), lm.GaussianPrior(std=std), data
        ).leave_one_out()
        assert_allclose(found.std, [2**0.5, 2**0.5, std])


@exact_rows
def test_simulate():
    model = wave_model(jitter="s", mean=2, prior=lm.GaussianPrior(1, std=3))
    rng, M = np.random.default_rng(0), wave_design(x, 6)
    draws = np.array([model.simulate(rng=rng, P=6, s=0.5) for _ in range(400)])
    B = np.diag(sigma**2 + 0.25) + 9 * M @ M.T
    white = np.linalg.solve(
        np.linalg.cholesky(B), (draws - 2 - M.sum(axis=1)).T
    ).ravel()
    assert stats.kstest(white, "norm").pvalue > 0.01
    assert stats.kstest(white * 1.2, "norm").pvalue < 1e-4
    flat = wave_model(x, y, 0, prior=lm.GaussianPrior(std=np.inf))
    assert_allclose(flat.simulate(P=6, cos=1, sin=2, offset=3), M @ [1, 2, 3])
    with pytest.raises(lm.ImproperPriorError, match="'offset'"):
        flat.simulate(P=6, cos=1, sin=2)


def test_arrays_broadcast_and_scalars_give_floats():
    model = wave_model(jitter="s")
    grid = model.log_marginal_likelihood(P=[[5], [6]], s=[0, 1, 2])
    one = model.log_marginal_likelihood(P=6, s=2)
    assert grid.shape == (2, 3)
    assert type(one) is float
    assert grid[1, 2] == one == model.log_marginal_likelihood(s=2.0, P=6.0)
    assert model.log_marginal_likelihood(P=[], s=1).shape == (0,)


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({}, "missing .* 'P'"),
        ({"p": 1.0}, "Did you mean 'P'"),
        ({"P": 1, "Q": 2}, "unknown .* 'Q'"),
        ({"P": np.nan}, "P is nan"),
        ({"P": np.inf}, "P is inf"),
        ({"P": -1.0}, "period is -1.0 at P=-1.0"),
        ({"P": 0.0}, "positive"),
        ({"P": "3"}, "real numbers"),
    ],
)
def test_bad_parameters(values, message):
    for call in wave_model().marginalize, wave_model().log_marginal_likelihood:
        with pytest.raises((ValueError, TypeError), match=message):
            call(**values)


def test_bad_models():
    data, prior = lm.Likelihood(x, y, sigma), lm.GaussianPrior(std=1)
    with pytest.raises(ValueError, match="duplicate linear names: 'offset'"):
        lm.LinearGaussianModel(
            WAVE, prior, lm.Likelihood(x, y, sigma, basis=lm.Constant())
        )
    with pytest.raises(ValueError, match="both a linear and a nonlinear"):
        lm.LinearGaussianModel(WAVE + lm.Constant("P"), prior, data)
    with pytest.raises(TypeError, match="instance of Basis"):
        lm.LinearGaussianModel(Decay, prior, data)
    with pytest.raises(TypeError, match="non-empty"):
        lm.LinearGaussianModel(WAVE, prior, [])


def test_reprs_and_pickles():
    model = wave_model(
        jitter=lambda s: 2 * s,
        prior=lm.GaussianPrior(std={"cos": 1, "sin": 1, "offset": "w"}),
    )
    assert "Sinusoid(period='P') + Constant()" in repr(model)
    assert "jitter=<lambda(s)>" in repr(model)
    assert "&lt;12 points&gt;" in model._repr_html_()
    result = model.marginalize(P=6, s=1, w=2)
    model.log_marginal_likelihood(P=6, s=1, w=2)
    assert_paths(
        pickle.loads(pickle.dumps(model)), result.log_evidence, P=6.0, s=1.0, w=2.0
    )
    assert repr(pickle.loads(pickle.dumps(result))) == repr(result)


def test_a_million_points_need_no_dense_matrix():
    rng, size = np.random.default_rng(0), 10**6
    t = rng.uniform(-1, 1, size)
    v = t + rng.normal(size=size)
    tracemalloc.start()
    model = lm.LinearGaussianModel(
        lm.Polynomial(19), lm.GaussianPrior(std=1), lm.Likelihood(t, v, 1)
    )
    result = model.marginalize()
    evidence = result.evidence
    assert evidence.logpdf(v) == pytest.approx(result.log_evidence, rel=1e-12)
    assert evidence.sample(1, 0).shape == (1, size)
    assert evidence.std[0] ** 2 == pytest.approx(
        1 + (t[0] ** (2 * np.arange(20))).sum()
    )
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 3 * size * 20 * 8
    for name in "cov", "precision":
        with pytest.raises(MemoryError, match=r"8,000\.0 GB.*\.solve"):
            getattr(evidence, name)


def assert_draws_follow_the_posterior(model, values, kernel):
    route, count = traced_route(model, **values), 4000
    batch = as_batch({name: np.full(count, value) for name, value in values.items()})
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(program, "reduce_by_normal_equations", KERNELS[kernel])
        patch.setattr(route.uncompiled, "draw", None)  # The kernel must vouch for all.
        draws = route.draw(batch, count, np.random.default_rng(0))
    posterior = model.marginalize(**values).posterior
    free, std = posterior.std > 0, posterior.std[posterior.std > 0]
    assert (draws[~free] == posterior.mean[~free, None]).all()
    scores = (draws - posterior.mean[:, None])[free] / std[:, None]
    correlation = posterior.cov[np.ix_(free, free)] / np.outer(std, std)
    assert_allclose(scores.mean(axis=1), 0, atol=5 / count**0.5)
    assert_allclose(scores @ scores.T / count, correlation, atol=7.5 / count**0.5)


@pytest.mark.parametrize("kernel", KERNELS)
@given(st.integers(0, 2**32), st.sampled_from([1, 2, 3, 12]))
def test_compiled_draws_follow_the_posterior(kernel, seed, count):
    model, values, _ = random_model(np.random.default_rng(seed), count)
    if values:
        assert_draws_follow_the_posterior(model, values, kernel)


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("many", ["columns", "data sets"])
def test_compiled_draws_of_many_coefficients(many, kernel):
    basis, data = lm.Sinusoid("P"), lm.Likelihood(*wave(8), basis=lm.Fourier(30, 50))
    if many == "data sets":
        data = [
            lm.Likelihood(*wave(5, j), basis=lm.Constant(f"z{j}")) for j in range(70)
        ]
    model = lm.LinearGaussianModel(basis, lm.GaussianPrior(0.3, std=2), data)
    assert_draws_follow_the_posterior(model, {"P": 6.0}, kernel)
