"""Dense kernels, and every kind of prediction, against dense algebra."""

import logging
import pickle

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import integrate, stats

import linmarg as lm
from linmarg import kernels
from linmarg.model.linear_gaussian import router_of
from linmarg.model.routes.route import EXACT

RNG = np.random.default_rng(0)
T, Y, ERRORS = RNG.uniform(0, 30, 43), RNG.normal(size=43), RNG.uniform(0.2, 0.4, 43)
NEW = np.append(RNG.uniform(-3, 33, 9), T[0])
GROUPS, NEW_GROUPS = RNG.choice(["a", "b"], 43), RNG.choice(["a", "b"], 10)
PRIOR = lm.GaussianPrior(std=2)


class Cauchy(kernels.Kernel):
    def covariance(self, lag, amp, scale):
        return amp**2 / (1 + (lag / scale) ** 2)


def bell(lag, amp, scale):
    return amp**2 * np.exp(-0.5 * (lag / scale) ** 2)


def spotted(lag, amp, scale):
    return bell(lag, amp, scale) * np.exp(-(np.sin(np.pi * lag / 3) ** 2) / 0.5)


def walk(lag, amp, scale):
    return amp**2 * np.exp(-lag / scale)


def matern(lag, amp, scale):
    return 0.25 * (1 + 3**0.5 * lag / 2) * np.exp(-(3**0.5) * lag / 2)


KERNELS = {
    "bell": (kernels.SquaredExponential("amp", "scale"), [bell]),
    "spotted": (kernels.QuasiPeriodic("amp", 3, "scale", 0.5), [spotted]),
    "user's": (Cauchy(), [Cauchy().covariance]),
    "mixed": (Cauchy() + kernels.Matern32(0.5, 2), [Cauchy().covariance, matern]),
    "linear": (
        kernels.Exponential("amp", "scale") + kernels.Matern32(0.5, 2),
        [walk, matern],
    ),
}


def between(terms, a, b, amp=1.3, scale=4.0):
    return sum(term(abs(a[:, None] - b), amp, scale) for term in terms)


def design(t, period):
    return np.column_stack(
        [np.cos(2 * np.pi * t / period), np.sin(2 * np.pi * t / period), 1 + 0 * t]
    )


def evidence(cov, period):
    columns = design(T, period)
    return stats.multivariate_normal(cov=cov + 4 * columns @ columns.T).logpdf(Y)


def model_of(data):
    return lm.LinearGaussianModel(lm.Sinusoid("P") + lm.Constant(), PRIOR, data)


def batch(**centres):
    rng = np.random.default_rng(1)
    return {name: v * rng.uniform(0.5, 2, 800) for name, v in centres.items()}


def compiled_only(model, values):
    """What the compiled code gives by itself, with NaN wherever it has doubts."""
    values = {name: v[:, None] for name, v in values.items()}
    route, out = router_of(model).for_batch(values, 800), np.empty(800)
    assert not route.compiled.needs_numpy
    inputs = route.compiled.inputs(route.sources, values, 800)
    route.compiled.program.log_evidence(inputs, EXACT, out)
    return out


@pytest.mark.parametrize("name", KERNELS)
def test_evidence(name):
    kernel, terms = KERNELS[name]
    noise = lm.ProcessNoise(kernel, ERRORS)
    model = model_of(lm.Likelihood(T, Y, noise=noise, jitter="s", scale="c"))
    model = pickle.loads(pickle.dumps(model))
    values = batch(P=5, amp=1, scale=4, s=0.3, c=1)
    found = compiled_only(model, values)
    for i in 0, 13, 31, 799:
        one = {name: v[i] for name, v in values.items()}
        cov = between(terms, T, T, one["amp"], one["scale"]) + np.diag(ERRORS**2)
        right = evidence(one["c"] ** 2 * cov + one["s"] ** 2 * np.eye(43), one["P"])
        assert found[i] == pytest.approx(right, abs=1e-8)
        assert model.log_marginal_likelihood(**one) == pytest.approx(right, abs=1e-8)


@pytest.mark.parametrize("jitter", [None, "s"])
@pytest.mark.parametrize("form", ["kernel", "matrix"])
def test_fixed_covariance_is_whitened_in_compiled_code(form, jitter):
    cov = between([spotted], T, T) + np.diag(ERRORS**2)
    process = lm.ProcessNoise(kernels.QuasiPeriodic(1.3, 3, 4, 0.5), ERRORS)
    noise = process if form == "kernel" else lm.DenseNoise(cov)
    values = batch(P=5, s=0.3) if jitter else batch(P=5)
    found = compiled_only(
        model_of(lm.Likelihood(T, Y, noise=noise, jitter=jitter)), values
    )
    for i in 0, 40, 799:
        extra = values["s"][i] ** 2 * np.eye(43) if jitter else 0
        assert found[i] == pytest.approx(
            evidence(cov + extra, values["P"][i]), abs=1e-8
        )


def test_data_sets_with_different_noise_and_missing_rows():
    errors = np.where(np.arange(43) == 3, np.inf, ERRORS)
    cov = between([bell], T, T) + np.diag(ERRORS**2)
    model = model_of(
        [
            lm.Likelihood(T, Y, noise=lm.ProcessNoise(Cauchy(), errors)),
            lm.Likelihood(T[:9], Y[:9], noise=lm.ProcessNoise(Cauchy(), 0.3)),
            lm.Likelihood(T, -Y, cov=cov),
            lm.Likelihood(
                T, Y, noise=lm.CeleriteNoise(kernels.Exponential(1, "scale"), 1)
            ),
        ]
    )
    values = batch(P=5, amp=1, scale=4)
    found = compiled_only(model, values)
    for i in 0, 799:
        right = model.marginalize(**{k: v[i] for k, v in values.items()}).log_evidence
        assert found[i] == pytest.approx(right, abs=1e-8)


@pytest.mark.parametrize("scales", [(1, 1), (3, 3), (0.5, 2)])
@pytest.mark.parametrize("with_curve", [False, True])
@pytest.mark.parametrize(
    ("name", "term"),
    [("spotted", None), *((k, t) for k in ("mixed", "linear") for t in (None, 0, 1))],
)
def test_predictions(name, term, with_curve, scales):
    kernel, terms = KERNELS[name]
    data = lm.Likelihood(
        {"t": T, "g": GROUPS},
        Y,
        noise=lm.ProcessNoise(kernel, ERRORS, column="t"),
        groups="g",
        scale=dict(zip("ab", scales, strict=True)),
        jitter=0.1,
    )
    model = lm.LinearGaussianModel(
        (lm.Sinusoid(5) + lm.Constant()).on("t"), PRIOR, data
    )
    old, new = (np.where(g == "a", *scales) for g in (GROUPS, NEW_GROUPS))
    columns, shown = design(T, 5), terms if term is None else [terms[term]]
    ahead = design(NEW, 5) * with_curve
    cov = (between(terms, T, T) + np.diag(ERRORS**2)) * np.outer(old, old)
    cov += 0.01 * np.eye(43) + 4 * columns @ columns.T
    cross = between(shown, NEW, T) * np.outer(new, old) + 4 * ahead @ columns.T
    before = between(shown, NEW, NEW) * np.outer(new, new) + 4 * ahead @ ahead.T
    after = before - cross @ np.linalg.solve(cov, cross.T)
    options = {"with_curve": with_curve, "term": term, "amp": 1.3, "scale": 4.0}
    found = model.predict_process({"t": NEW, "g": NEW_GROUPS}, **options)
    assert found.mean == pytest.approx(cross @ np.linalg.solve(cov, Y), abs=1e-8)
    assert found.std == pytest.approx(np.sqrt(np.diag(after)), abs=1e-7)
    assert found.cov == pytest.approx(after, abs=1e-7)
    if scales == (0.5, 2):
        with pytest.raises(ValueError, match="needs the column 'g'"):
            model.predict_process(NEW, **options)


@pytest.mark.parametrize("spacing", [1.5, 0.4])
def test_exposures_apart_and_overlapping(spacing):
    terms = pytest.importorskip("celerite2.terms")
    term = terms.TermConvolution(terms.RealTerm(a=1.0, c=2.0), 1.0)
    t = spacing * np.arange(43)
    data = lm.Likelihood(t, Y, noise=lm.CeleriteNoise(term, 0.1))
    model = lm.LinearGaussianModel(lm.Constant(), PRIOR, data)
    cov = term.get_value(t[:, None] - t) + 0.01 * np.eye(43) + 4
    right = stats.multivariate_normal(cov=cov).logpdf(Y)
    assert model.log_marginal_likelihood() == pytest.approx(right)
    cross = term.get_value(NEW[:, None] - t)
    after = term.get_value(NEW[:, None] - NEW) - cross @ np.linalg.solve(cov, cross.T)
    found = model.predict_process(NEW)
    assert found.mean == pytest.approx(cross @ np.linalg.solve(cov, Y))
    assert found.cov == pytest.approx(after, abs=1e-9)


def test_sample_optimize_and_plot_a_users_kernel(caplog):
    cov = between([Cauchy().covariance], T, T) + np.diag(ERRORS**2)
    y = np.linalg.cholesky(cov) @ Y
    data = lm.Likelihood(T, y, noise=lm.ProcessNoise(Cauchy(), ERRORS))
    model = lm.LinearGaussianModel(lm.Constant(), PRIOR, data)
    target = lm.MarginalPosterior(model, {"amp": 1.3, "scale": stats.uniform(0.5, 12)})
    grid = np.linspace(0.5, 12.5, 241)
    covs = (
        between([Cauchy().covariance], T, T, 1.3, s) + np.diag(ERRORS**2) for s in grid
    )
    logs = np.array([stats.multivariate_normal(cov=c + 4).logpdf(y) for c in covs])
    with caplog.at_level(logging.INFO, "linmarg"):
        samples = target.sample(200, rng=0)
    assert "not compiled" not in caplog.text
    right = np.log(integrate.trapezoid(np.exp(logs), grid) / 12)
    assert samples.log_evidence == pytest.approx(right, abs=0.03)
    best = target.optimize("marginal", rng=0)
    assert best["scale"] == pytest.approx(grid[logs.argmax()], abs=0.05)
    line = lm.plot.fit(model, best, ax=Figure().subplots()).lines[0]
    right = model.predict_process(T, with_curve=True, amp=1.3, scale=best["scale"]).mean
    assert np.interp(T, *line.get_data()) == pytest.approx(right, abs=1e-6)


def test_bad_kernels_are_named():
    class Growing(kernels.Kernel):
        def covariance(self, lag, amp):
            return amp * (1 + lag)

    class Undefined(kernels.Kernel):
        def covariance(self, lag, amp):
            return amp * np.sin(lag) / lag

    for kernel, message in (Growing(), "noise cov"), (Undefined(), "Undefined.*nan"):
        model = model_of(lm.Likelihood(T, Y, noise=lm.ProcessNoise(kernel, 0.1)))
        with pytest.raises(ValueError, match=message):
            model.log_marginal_likelihood(**batch(P=5, amp=1))
    with pytest.raises(TypeError, match="use ProcessNoise"):
        lm.CeleriteNoise(Cauchy())
    with pytest.raises(TypeError, match="use CeleriteNoise"):
        lm.ProcessNoise(bell)
    with pytest.raises(ValueError, match="width is 0"):
        kernels.QuasiPeriodic(1, 1, 1, 0)
    model = model_of(lm.Likelihood(T, Y, noise=lm.ProcessNoise(Cauchy(), 0.1)))
    with pytest.raises(ValueError, match="term is 1"):
        model.predict_process(NEW, term=1, P=1, amp=1, scale=1)


def test_a_term_may_be_any_whole_number():
    noise = lm.ProcessNoise(kernels.SquaredExponential(1, 2) + Cauchy(), 0.1)
    model, at = (
        model_of(lm.Likelihood(T, Y, noise=noise)),
        {"P": 1, "amp": 1, "scale": 1},
    )
    first, second = (model.predict_process(NEW, term=k, **at) for k in (1, 1.0))
    assert first.mean == pytest.approx(second.mean)
