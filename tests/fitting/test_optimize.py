"""`optimize` against certified values, scipy, and algebra done by hand."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import linmarg as lm
from benchmarks import calibration, nist, problems
from linmarg._compiler.graph.derivatives import derivatives
from linmarg._compiler.graph.primitives import PRIMITIVES
from linmarg._compiler.tracing.branches import trace
from tests.reference import exact_rows, wave, wave_design, wave_model

x, y, sigma = wave(30)
PERIOD = {"P": stats.loguniform(1, 30)}


@pytest.mark.filterwarnings("ignore::linmarg.FitWarning")
@pytest.mark.parametrize("name", nist.MODELS)
def test_nist_through_both_calls(name, real_data):
    problem = nist.load(name)
    for best in (
        lm.curve_fit(
            problem.f, problem.x, problem.y, bounds=problem.ranges, rng=0
        ).best,
        problem.target().optimize("likelihood", rng=1),
    ):
        values, deviations = problem.best_digits(best)
        assert best.converged and values > 6 and deviations > 4


def minimized(function, start):
    options = {"xatol": 1e-9, "fatol": 1e-12, "maxiter": 20_000, "maxfev": 20_000}
    return optimize.minimize(function, start, method="Nelder-Mead", options=options).x


def errors_by_differences(function, point, step=1e-4):
    unit = step * np.eye(len(point))
    hessian = [
        [
            function(point + a + b)
            - function(point + a - b)
            - function(point - a + b)
            + function(point - a - b)
            for a in unit
        ]
        for b in unit
    ]
    return np.sqrt(np.diag(np.linalg.inv(np.array(hessian) / (4 * step**2))))


@pytest.mark.parametrize("objective", ["likelihood", "posterior", "marginal"])
def test_each_objective_with_a_jitter(objective):
    model = wave_model(
        x, y, 0.5 * sigma, jitter="s", prior=lm.GaussianPrior(0.5, std=1)
    )
    priors = PERIOD | {"s": stats.uniform(0, 2)}
    target = lm.MarginalPosterior(model, priors)

    def cost(v):
        if objective == "marginal":
            return -target.log_prob(v)
        total = (
            stats.norm(wave_design(x, v[3]) @ v[:3], np.hypot(0.5 * sigma, v[4]))
            .logpdf(y)
            .sum()
        )
        if objective == "posterior":
            total += stats.norm(0.5).logpdf(v[:3]).sum() + priors["P"].logpdf(v[3])
        return -total

    best = target.optimize(objective, rng=0)
    names = (
        ["P", "s"] if objective == "marginal" else ["cos", "sin", "offset", "P", "s"]
    )
    expected = minimized(cost, [0, 2, 1, 6, 0.3][-len(names) :])
    assert best.converged and best.dof == 26
    assert_allclose([best[name] for name in names], expected, atol=1e-5)
    assert_allclose(
        [best.errors[name] for name in names],
        errors_by_differences(cost, expected),
        0.03,
    )


@exact_rows
def test_no_nonlinear_parameter_exact_rows_and_frozen_coefficients():
    prior = lm.GaussianPrior([0, 0, 1], std=[np.inf, 2, 0])
    model = wave_model(x, y, np.append(0, sigma[1:]), prior=prior)
    best, posterior = (
        lm.MarginalPosterior(model, {"P": 6}).optimize(),
        model.marginalize(P=6).posterior,
    )
    assert best.gaussian.names == ("cos", "sin")
    assert_allclose([best[name] for name in model.names], posterior.mean, atol=1e-8)
    assert_allclose(
        [best.errors[name] for name in model.names], posterior.std, atol=1e-7
    )


def test_relabellings_and_true_rivals():
    two = lm.Sinusoid("P") + lm.Sinusoid("Q", names=("c", "d"))
    model = lm.LinearGaussianModel(
        two,
        lm.GaussianPrior(std=np.inf),
        lm.Likelihood(x, y - 1 + np.cos(2 * x), sigma),
    )
    best = lm.MarginalPosterior(model, PERIOD | {"Q": PERIOD["P"]}).optimize(rng=0)
    assert sorted([best["P"], best["Q"]]) == pytest.approx([np.pi, 6], abs=0.1)
    assert [rival.diagnostics["relabelling"] for rival in best.rivals] == [True]
    nights = np.arange(30) + np.random.default_rng(0).normal(0, 0.004, 30)
    aliased = wave_model(nights, np.sin(2 * np.pi * nights / 5), 0.3)
    best = lm.MarginalPosterior(aliased, {"P": stats.loguniform(1.1, 30)}).optimize(
        "likelihood", rng=0
    )
    assert (best["P"], best.rivals[0]["P"]) == pytest.approx((5, 1.25), abs=0.01)
    assert "Other optima" in str(best.summary())


def test_an_optimum_on_a_bound():
    target = lm.MarginalPosterior(
        wave_model(x, y, sigma), {"P": stats.uniform(6.3, 0.3)}
    )
    with pytest.warns(
        lm.FitWarning, match="'P' is piled against the edge of its prior at 6.3"
    ):
        best = target.optimize("likelihood", rng=0)
    assert best.converged and best["P"] == pytest.approx(6.3)
    quiet = lm.MarginalPosterior(
        wave_model(x, y, 2 * sigma, jitter="s"), {"P": 6, "s": stats.uniform(0, 2)}
    )
    best = quiet.optimize(rng=0)
    assert (
        best["s"] < 1e-3 < best.errors["s"] < 1
        and best.diagnostics["fit_problems"] == []
    )


def test_what_the_data_do_not_determine():
    def f(x, a, b, w, c):
        return a * b * np.sin(w * x) + c

    with pytest.warns(lm.FitWarning, match="do not determine 'a', 'b'"):
        fit = lm.curve_fit(f, x, y, bounds={"b": (1, 9), "w": (0.1, 3)}, rng=0)
    expected = lm.curve_fit(lambda x, a, w, c: f(x, a, 1, w, c), x, y, [2, 1, 1]).best
    assert fit.linear == ("a", "c") and not np.isnan(fit[1]).any()
    assert fit.best.errors["a"] == fit.best.errors["b"] == np.inf
    assert fit.best.errors["w"] == pytest.approx(expected.errors["w"], rel=0.03)


def test_a_start_is_only_polished_and_a_best_fit_is_a_mapping():
    model = wave_model(x, y, sigma)
    target = lm.MarginalPosterior(model, PERIOD)
    with pytest.warns(lm.FitWarning):
        assert target.optimize(start={"P": 2.5})["P"] < 4
    best = target.optimize(rng=0)
    assert target.optimize(start=best)["P"] == pytest.approx(best["P"])
    assert_allclose(
        model.curves(x, best)[0],
        wave_design(x, best["P"]) @ [best[k] for k in model.names],
    )
    assert lm.plot.fit(model, best).lines and lm.plot.phase_fold(model, best, "P").lines


def test_orbits_blind(real_data):
    best = problems.peg51().optimize("likelihood", rng=0)
    assert (best["P"], abs(best["K"])) == pytest.approx((4.23073, 56), rel=0.005)
    best = problems.hd164922().optimize("likelihood", rng=0)
    assert (best["P_b"], best["P_c"]) == pytest.approx((1198, 75.73), rel=0.003)


@pytest.mark.parametrize(
    "function",
    [
        *(
            f
            for f in PRIMITIVES
            if isinstance(f, np.ufunc)
            and f.nout == 1
            and "d" in f.types[-1] + "".join(t[-1] for t in f.types)
        ),
        lm.orbits.solve_kepler,
    ],
    ids=lambda function: function.__name__,
)
def test_slopes_against_differences(function):
    def call(a, b):
        arguments = (a * np.array([1.0, 1.3]) + (function is np.arccosh), b, a * b)
        return function(*arguments[: getattr(function, "nin", 2)])

    found = derivatives(
        trace(lambda v: [call(**v)], "ab", 2), {"a": 0.61, "b": 0.27}, [1.0]
    )
    for name, (da, db) in {"a": (1e-6, 0), "b": (0, 1e-6)}.items():
        expected = (call(0.61 + da, 0.27 + db) - call(0.61 - da, 0.27 - db)) / 2e-6
        assert_allclose(found.get(name, 0) + 0 * expected, expected, 1e-7, 1e-9)


def test_a_function_that_does_not_trace_fits_too():
    def f(x, a, k, c):
        return a * special.j0(k * x) + c

    data = f(x, 3, 0.8, 1) + sigma * np.random.default_rng(0).normal(size=30)
    found = lm.curve_fit(f, x, data, sigma=sigma, bounds={"k": (0.01, 10)}, rng=0)
    for ours, theirs in zip(
        found,
        optimize.curve_fit(f, x, data, [3, 0.8, 1], sigma, ftol=1e-15, xtol=1e-15),
        strict=True,
    ):
        assert_allclose(ours, theirs, 1e-4)


@pytest.mark.parametrize("orbit, epochs", [(2300, 13), (2757, 11)])
def test_a_pole_of_the_prior_is_not_the_best_fit(orbit, epochs):
    """The usual prior on e is infinite at zero, which would favour a circular alias."""
    target, truth = calibration.simulated_orbit(orbit, epochs)
    best = target.optimize(rng=0)
    assert best["P"] == pytest.approx(truth["P"], rel=0.01)
    assert best["e"] == pytest.approx(truth["e"], abs=3 * best.errors["e"])


def test_a_search_that_cannot_cover_its_ranges_says_so(monkeypatch):
    rng = np.random.default_rng(0)
    t = np.sort(rng.uniform(-1000, 1000, 30))
    data = lm.Likelihood(t, rng.normal(0, 1, len(t)), 1.0)
    model = lm.LinearGaussianModel(lm.Sinusoid("P"), lm.GaussianPrior(std=3), data)
    target = lm.MarginalPosterior(model, {"P": stats.loguniform(0.1, 10)})
    assert not target.optimize(rng=0).diagnostics["fit_problems"]
    module = "linmarg.fitting.objectives.optimize"
    monkeypatch.setattr(f"{module}._DRAW_COUNTS", (512, 512))
    monkeypatch.setattr(f"{module}._AGREEMENT", np.inf)
    with pytest.warns(lm.FitWarning, match="the search tried only"):
        target.optimize(rng=0)
