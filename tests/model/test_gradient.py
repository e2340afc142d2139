"""`value_and_gradient`, against mpmath's derivatives of the dense density."""

import mpmath
import numpy as np
import pytest
from scipy import stats

import linmarg as lm
from linmarg.model import linear_gaussian

RNG = np.random.default_rng(0)
X = RNG.uniform(0, 10, 9)
Y = RNG.normal(2 * np.exp(-X / 3) + 1, 0.3)
SIGMA = RNG.uniform(0.2, 0.4, len(X))
LAGS = np.abs(X - X[:, None])
exp = np.frompyfunc(mpmath.exp, 1, 1)


class Decay(lm.Basis):
    names = ("a",)

    def columns(self, x, tau):
        return [np.exp(-x / tau)]


class Opaque(Decay):
    vectorized = False


def dense(tau, noise=None, mean=0, mu=(0, 0), cov=((9, 0), (0, 9)), y=Y):
    M = np.column_stack([exp(-X / np.array(tau, object)), X**0])
    noise = np.diag(SIGMA**2) if noise is None else noise
    B = mpmath.matrix((noise + M @ np.array(cov, object) @ M.T).tolist())
    r = mpmath.matrix((y - mean - M @ np.array(mu, object)).tolist())
    squares = (r.T * mpmath.lu_solve(B, r))[0]
    return -(squares + mpmath.log(mpmath.det(B * 2 * mpmath.pi))) / 2


def model_of(basis=None, prior=None, x=X, y=Y, **data):
    data = data if {"noise", "cov", "sigma"} & data.keys() else data | {"sigma": SIGMA}
    basis, prior = (basis or Decay()) + lm.Constant(), prior or lm.GaussianPrior(std=3)
    return lm.LinearGaussianModel(basis, prior, lm.Likelihood(x, y, **data))


def check(model, reference, values, tolerance):
    value, slopes = model.value_and_gradient(**values)
    assert tuple(slopes) == model.parameters
    with mpmath.workdps(40):
        exact = {name: mpmath.mpf(number) for name, number in values.items()}
        assert value == pytest.approx(float(reference(**exact)), abs=1e-8)
        for name, at in exact.items():
            expected = mpmath.diff(lambda v, k=name: reference(**exact | {k: v}), at)
            assert slopes[name] == pytest.approx(float(expected), tolerance, 1e-11), (
                name
            )


def white(variances):
    return np.diag(variances + 0 * SIGMA)


IS_FIRST = np.arange(len(X)) < 4
CORRELATED = 0.1 * 0.5**LAGS
BY_ALGEBRA = {
    "a scale and a jitter": (
        model_of(scale="k", jitter=lambda s, tau: s * tau),
        lambda tau, k, s: dense(tau, white(SIGMA**2 * k**2 + (s * tau) ** 2)),
    ),
    "groups": (
        model_of(
            Decay().on("t"),
            x={"t": X, "lab": np.where(IS_FIRST, "A", "B")},
            groups="lab",
            jitter={"A": "s", "B": 0.1},
            scale={"A": 1, "B": "k"},
        ),
        lambda tau, k, s: dense(
            tau, white(np.where(IS_FIRST, SIGMA**2 + s**2, SIGMA**2 * k**2 + 0.1**2))
        ),
    ),
    "a mean, and a scale on a matrix": (
        model_of(cov=CORRELATED, scale="k", mean=lambda x, s: s**2 * x),
        lambda tau, k, s: dense(tau, CORRELATED * k**2, X * s**2),
    ),
    "a wide prior and a narrow one": (
        model_of(
            prior=lm.GaussianPrior(
                ["k", "k"], std=[lambda s: 1e6 * s, lambda s: s / 1e6]
            )
        ),
        lambda tau, k, s: dense(tau, mu=(k, k), cov=np.diag([1e6 * s, s / 1e6]) ** 2),
    ),
    "a dense kernel": (
        model_of(
            noise=lm.ProcessNoise(lm.kernels.SquaredExponential(0.5, "tau"), SIGMA),
            scale="k",
            jitter="s",
        ),
        lambda tau, k, s: dense(
            tau,
            (exp(-(LAGS**2) / (2 * tau**2)) * 0.25 + white(SIGMA**2)) * k**2
            + white(s**2),
        ),
    ),
}
VALUES = {"tau": 2.5, "k": 1.3, "s": 0.2}


@pytest.mark.parametrize("case", BY_ALGEBRA)
def test_slopes_from_the_algebra(case, monkeypatch):
    monkeypatch.delattr(linear_gaussian, "slopes_by_differences")
    check(*BY_ALGEBRA[case], VALUES, 1e-9)


def matern(length):
    z = LAGS * (mpmath.sqrt(3) / length)
    return (1 + z) * exp(-z)


BY_DIFFERENCES = {
    "code that is not traced": (
        model_of(Opaque(), scale="k", jitter="s"),
        lambda tau, k, s: dense(tau, white(SIGMA**2 * k**2 + s**2)),
    ),
    "a filtered process": (
        model_of(noise=lm.ProcessNoise(lm.kernels.Matern32("s", "k"), SIGMA)),
        lambda tau, k, s: dense(tau, matern(k) * s**2 + white(SIGMA**2)),
    ),
    "a prior's matrix": (
        model_of(prior=lm.GaussianPrior(cov=lambda k, s: [[k, s], [s, k]])),
        lambda tau, k, s: dense(tau, cov=[[k, s], [s, k]]),
    ),
    "many curves": (
        model_of(y=np.array([Y, Y[::-1]]), scale="k", jitter="s"),
        lambda tau, k, s: sum(
            dense(tau, white(SIGMA**2 * k**2 + s**2), y=y) for y in (Y, Y[::-1])
        ),
    ),
}


@pytest.mark.parametrize("case", BY_DIFFERENCES)
def test_slopes_from_differences(case):
    check(*BY_DIFFERENCES[case], VALUES, 1e-6)


def test_an_exact_row():
    sigma = np.where(X[2] == X, 0, SIGMA)
    with pytest.warns(lm.InputWarning, match="zero"):
        model = model_of(sigma=sigma)
    check(model, lambda tau: dense(tau, white(sigma**2)), {"tau": 2.5}, 1e-6)


def test_an_orbit_and_complex_data_agree_with_differences(monkeypatch):
    class Relaxation(lm.Basis):
        names = ("R",)

        def columns(self, x, tau):
            return [1 / (1 + 1j * x * tau)]

    orbit = {"P": 4.0, "e": 0.3, "omega": 1.0, "M0": 2.0}
    cases = (
        (model_of(lm.Keplerian()), orbit),
        (model_of(Relaxation(), y=Y + 1j * Y[::-1]), {"tau": 0.4}),
    )
    monkeypatch.delattr(linear_gaussian, "slopes_by_differences")
    for model, values in cases:
        for name, slope in model.value_and_gradient(**values)[1].items():
            low, high = (
                model.marginalize(**values | {name: values[name] + step}).log_evidence
                for step in (-1e-6, 1e-6)
            )
            assert slope == pytest.approx((high - low) / 2e-6, 1e-6)


def test_differences_find_their_step_at_julian_dates_and_at_a_bound():
    class Line(lm.Basis):
        names = ("a",)

        def columns(self, x, t0):
            return [np.exp(-((x - t0) ** 2))]

    class OpaqueLine(Line):
        vectorized = False

    exact, differenced = (
        model_of(kind(), x=X + 2.46e6).value_and_gradient(t0=2.46e6 + 1)[1]["t0"]
        for kind in (Line, OpaqueLine)
    )
    assert differenced == pytest.approx(exact, 1e-5)

    class Wave(OpaqueLine):
        def columns(self, x, t0):
            return [np.cos(2 * np.pi * (x - t0))]

    at_dates, near_zero = (
        model_of(Wave(), x=X + t0).value_and_gradient(t0=t0)[1] for t0 in (2.46e6, 1.0)
    )
    assert at_dates == pytest.approx(near_zero, 1e-5)

    class Rate(lm.Basis):
        names, vectorized = ("a",), False

        def columns(self, x, k):
            if k < 1:
                raise ValueError("too slow")
            return [np.exp(-k * x)]

    expected = -model_of().value_and_gradient(tau=1)[1]["tau"]
    assert model_of(Rate()).value_and_gradient(k=1)[1]["k"] == pytest.approx(
        expected, 1e-5
    )


def test_a_noisy_function_gives_a_warning():
    class Rough(Opaque):
        def columns(self, x, tau):
            return [np.exp(-x / tau) * (1 + 0.01 * np.sin(1e15 * tau * x))]

    with pytest.warns(lm.InputWarning, match="slope against 'tau'"):
        model_of(Rough()).value_and_gradient(tau=2.5)


def test_a_change_that_leaves_the_value_is_followed():
    template = np.ones(len(X))
    model = model_of(mean=lambda x, s: s * template * x)
    before = model.value_and_gradient(tau=2.5, s=0)
    template *= 2
    after = model.value_and_gradient(tau=2.5, s=0)
    assert after[0] == before[0]
    assert after[1]["s"] == pytest.approx(2 * before[1]["s"])


def test_bad_input_is_refused():
    with pytest.raises(ValueError, match="one value of each"):
        model_of().value_and_gradient(tau=[1, 2])
    with pytest.raises(lm.ImproperPriorError):
        model_of(prior=lm.GaussianPrior(std=np.inf)).value_and_gradient(tau=1)


def test_the_marginal_fit_uses_it(monkeypatch):
    target = lm.MarginalPosterior(model_of(), {"tau": stats.uniform(0.5, 20)})
    right, calls = lm.LinearGaussianModel.value_and_gradient, []

    def counted(model, **values):
        calls.append(values)
        return right(model, **values)

    monkeypatch.setattr(lm.LinearGaussianModel, "value_and_gradient", counted)
    best = target.optimize("marginal", start={"tau": 2})
    assert calls
    with mpmath.workdps(30):
        assert float(mpmath.diff(dense, best["tau"])) == pytest.approx(0, abs=1e-5)
