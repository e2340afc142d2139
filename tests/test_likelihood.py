import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import linmarg as lm
from tests.reference import (
    assert_paths,
    covariance,
    exact_rows,
    textbook,
    wave,
    wave_design,
    wave_model,
)

x, y, sigma = wave()
M, V = wave_design(x, 6.1), covariance(np.random.default_rng(0), 12)
PRIOR = np.zeros(3), 9 * np.eye(3)
GONE = np.isin(np.arange(12), [0, 5, 6])


def changed(array, where, value):
    return np.where(where, value, array)


@pytest.mark.parametrize(
    ("options", "C", "mean", "values"),
    [
        ({"ivar": sigma**-2}, sigma**2, 0, {}),
        ({"sigma": 0.5, "jitter": 1.2}, 1.3**2, 0, {}),
        ({"jitter": "s"}, 0.25, 0, {"s": 0.5}),
        (
            {"sigma": sigma, "jitter": "s", "scale": "f"},
            4 * sigma**2 + 9,
            0,
            {"s": 3.0, "f": 2.0},
        ),
        ({"sigma": sigma, "scale": "f", "jitter": 3}, 4 * sigma**2 + 9, 0, {"f": 2.0}),
        ({"sigma": sigma, "scale": lambda P: P / 2}, (3.05 * sigma) ** 2, 0, {}),
        (
            {"sigma": sigma, "jitter": lambda q: np.exp(q)},
            sigma**2 + np.exp(2),
            0,
            {"q": 1.0},
        ),
        ({"cov": V}, V, 0, {}),
        ({"cov": V, "scale": "f"}, 4 * V, 0, {"f": 2.0}),
        ({"cov": V, "scale": 2, "jitter": "s"}, 4 * V + np.eye(12), 0, {"s": 1.0}),
        ({"sigma": sigma, "mean": 3}, sigma**2, 3, {}),
        ({"sigma": sigma, "mean": x}, sigma**2, x, {}),
        ({"sigma": sigma, "mean": "m"}, sigma**2, 2, {"m": 2.0}),
        ({"sigma": sigma, "mean": lambda x: x / 9}, sigma**2, x / 9, {}),
        (
            {"cov": V, "mean": lambda t, k: np.tanh(k * t)},
            V,
            np.tanh(0.1 * x),
            {"k": 0.1},
        ),
    ],
)
def test_every_form(options, C, mean, values):
    C = C if np.ndim(C) == 2 else C * np.eye(12)
    model = wave_model(x, y, **options)
    expected = textbook(y - mean, M, C, *PRIOR)[2]
    assert_paths(model, expected, P=6.1, **values)
    assert model.marginalize(P=6.1, **values).evidence.logpdf(y) == pytest.approx(
        expected
    )


@pytest.mark.parametrize("junk", [np.nan, np.inf, 1e300])
@pytest.mark.parametrize(
    "how", ["sigma", "ivar", "mask y", "mask sigma", "mask x", "cov"]
)
def test_missing_rows_are_exactly_absent(how, junk):
    t, bad = changed(x, GONE, junk), changed(y, GONE, junk)
    data = {
        "sigma": lambda: wave_model(t, bad, changed(sigma, GONE, np.inf)),
        "ivar": lambda: wave_model(t, bad, ivar=changed(sigma**-2, GONE, 0)),
        "mask y": lambda: wave_model(
            t, np.ma.array(bad, mask=GONE), changed(sigma, GONE, -1)
        ),
        "mask sigma": lambda: wave_model(t, bad, np.ma.array(sigma, mask=GONE)),
        "mask x": lambda: wave_model(np.ma.array(t, mask=GONE), bad, sigma),
        "cov": lambda: wave_model(t, np.ma.array(bad, mask=GONE), cov=V),
    }[how]()
    noise = {"sigma": sigma[~GONE]}
    if how in ("ivar", "cov"):
        noise = {how: sigma[~GONE] ** -2 if how == "ivar" else V[np.ix_(~GONE, ~GONE)]}
    short = wave_model(x[~GONE], y[~GONE], **noise)
    assert data.marginalize(P=6.1).log_evidence == short.marginalize(P=6.1).log_evidence
    assert (
        data.log_marginal_likelihood(P=[5, 6])
        == short.log_marginal_likelihood(P=[5, 6])
    ).all()


@pytest.mark.parametrize(
    "options", [{"sigma": 1}, {"sigma": 1, "jitter": "P"}, {"cov": V}]
)
def test_all_rows_missing_leaves_the_prior(options):
    prior = lm.GaussianPrior([1, 2, 3], cov=V[:3, :3])
    model = wave_model(x, np.ma.masked_all(12), prior=prior, **options)
    assert_paths(model, 0, 1e-12, P=2.0)
    posterior = model.marginalize(P=2).posterior
    assert_allclose(posterior.mean, [1, 2, 3])
    assert_allclose(posterior.cov, V[:3, :3])


@pytest.mark.parametrize("count", [1, 2, 3])
@exact_rows
def test_exact_rows_are_constraints(count):
    errors = changed(sigma, np.arange(12) < count, 0)
    a, A, expected = textbook(y, M, np.diag(errors**2), *PRIOR)
    model = wave_model(x, y, errors)
    assert_paths(model, expected, 1e-6, P=6.1)
    posterior = model.marginalize(P=6.1).posterior
    assert_allclose(posterior.mean, a, 1e-7)
    assert_allclose(posterior.cov, A, atol=1e-8)
    draws = posterior.sample(5, 0)
    assert_allclose(draws @ M[:count].T, [y[:count]] * 5, 1e-10)
    assert np.isfinite(posterior.logpdf(draws)).all()
    assert posterior.logpdf(draws[0] + 1e-6) == -np.inf


def test_singular_noise_covariance():
    root = np.random.default_rng(1).normal(size=(12, 10))
    assert_paths(
        wave_model(x, y, cov=root @ root.T),
        textbook(y, M, root @ root.T, *PRIOR)[2],
        1e-6,
        P=6.1,
    )


@pytest.mark.parametrize("rank", [0, 4])
@pytest.mark.parametrize("seed", range(5))
@exact_rows
def test_redundant_constraints_give_the_density_on_the_subspace(rank, seed):
    rng = np.random.default_rng(seed)
    root = rng.normal(size=(12, rank))
    on = M @ rng.normal(size=3) + root @ rng.normal(size=rank)
    C = root @ root.T
    expected = stats.multivariate_normal(
        cov=C + 9 * M @ M.T, allow_singular=True
    ).logpdf(on)
    model = wave_model(x, on, cov=C)
    assert_paths(model, expected, 1e-6, P=6.1)
    assert model.log_marginal_likelihood(P=6.0) == -np.inf


@pytest.mark.parametrize("unit", [1e-25, 1, 1e25])
@exact_rows
def test_contradictory_constraints_in_any_units(unit):
    def model(last):
        data = np.array([1, 2, last]) * unit
        return wave_model([1, 2, 1], data, 0, prior=lm.GaussianPrior(std=unit))

    assert np.isfinite(model(1).marginalize(P=6).log_evidence)
    result = model(1 + 1e-9).marginalize(P=6)
    assert result.log_evidence == -np.inf
    assert (model(2).log_marginal_likelihood(P=[5, 6]) == -np.inf).all()
    with pytest.raises(ValueError, match="contradict"):
        result.posterior  # noqa: B018


@exact_rows
def test_constraints_under_priors_of_very_different_widths():
    design = np.array([[1.0, 1], [1, 2]])
    result = lm.marginalize([3, 3 + 1e-8], design, [0, 0], 0, [1e24, 1e-16])
    assert_allclose(result.posterior.mean, [3 - 1e-8, 1e-8], 1e-7)
    expected = stats.norm.logpdf([3, 1e-8], scale=[1e12, 1e-8]).sum()
    assert result.log_evidence == pytest.approx(expected, abs=1e-6)


def test_zero_jitter_on_exact_rows_is_a_constraint():
    errors = changed(sigma, np.arange(12) == 3, 0)
    found = wave_model(x, y, errors, jitter="s").log_marginal_likelihood(
        P=6.1, s=[0, 0.1]
    )
    expected = [textbook(y, M, np.diag(errors**2 + s**2), *PRIOR)[2] for s in (0, 0.1)]
    assert_allclose(found, expected)


@pytest.mark.parametrize(
    "convert",
    [
        list,
        lambda a: a.astype(int),
        lambda a: a.astype(np.uint8),
        lambda a: a.astype("f4"),
        lambda a: a.astype(">f8"),
        lambda a: a.astype(">i2"),
        lambda a: np.repeat(a, 2)[::2],
        lambda a: a[::-1].copy()[::-1],
    ],
)
def test_any_kind_of_array(convert):
    data = np.array([[1.0, 2, 4, 7, 200], [3, 1, 4, 1, 5], [1, 2, 1, 2, 1]])
    expected = wave_model(*data).log_marginal_likelihood(P=data[0])
    found = wave_model(*map(convert, data)).log_marginal_likelihood(P=convert(data[0]))
    assert (found == expected).all()


def test_changing_the_callers_arrays_changes_no_model():
    class Weighted(lm.Basis):
        names = ("w",)

        def __init__(self, weights):
            self.weights = weights

        def columns(self, x):
            return [self.weights]

    def build(t, v, cov, mean, std, weights):
        data = lm.Likelihood({"t": t}, v, cov=cov, mean=mean)
        basis = lm.Polynomial(1).on("t") + Weighted(weights)
        return lm.LinearGaussianModel(basis, lm.GaussianPrior(std, std=std), data)

    arrays = [x, y, V, sigma, np.ones(3), np.cos(x)]
    mine = [array.copy() for array in arrays]
    model = build(*mine)
    for array in mine:
        array *= 2
    assert model.marginalize().log_evidence == build(*arrays).marginalize().log_evidence
    with pytest.raises(AttributeError):
        model.likelihood.y = y
    with pytest.raises(ValueError, match="read-only"):
        model.likelihood.y[0] = 1


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"x": x[:-1]}, "x has length 11 and y has 12"),
        ({"sigma": sigma[:3]}, "unequal lengths.*sigma"),
        ({"sigma": V}, "cov="),
        ({"x": [], "y": [], "sigma": []}, "empty"),
        ({"y": y[:, None]}, "1-D"),
        ({"mean": y + 1j}, "real numbers"),
        ({"y": ["a"] * 12}, "real numbers"),
        ({"y": changed(y, x == x[4], np.nan)}, r"y\[4\] is nan.*mask"),
        ({"x": changed(x, x == x[2], np.inf)}, r"x\[2\] is inf"),
        ({"sigma": changed(sigma, x == x[7], -1)}, r"sigma\[7\] is -1.0.*negative"),
        ({"sigma": changed(sigma, x == x[7], np.nan)}, r"sigma\[7\] is nan"),
        ({"sigma": None}, "exactly one"),
        ({"ivar": 1}, "exactly one"),
        ({"sigma": None, "cov": np.triu(V)}, "not symmetric"),
        ({"sigma": None, "cov": V - np.eye(12)}, "negative eigenvalue"),
        ({"sigma": None, "cov": V - np.eye(12), "jitter": 5}, "negative eigenvalue"),
        ({"sigma": None, "cov": V - np.eye(12), "jitter": "s"}, "negative eigenvalue"),
        ({"sigma": None, "cov": V[:3, :3]}, "unequal lengths"),
        ({"jitter": -1}, "jitter is -1"),
        ({"mean": x[:2]}, "unequal lengths.*mean"),
        ({"x": {"a": x, "b": x[:2]}}, "unequal lengths"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        lm.Likelihood(**({"x": x, "y": y, "sigma": sigma} | arguments))


def test_negative_jitter_is_refused_in_a_batch():
    with pytest.raises(ValueError, match=r"jitter is -0.5 at P=6.0, s=-0.5"):
        wave_model(jitter="s").log_marginal_likelihood(P=6, s=[1, -0.5])
