"""One curve and a stack get the same checks, and are read by the same rules."""

import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import linmarg as lm

strictly = pytest.mark.filterwarnings("error::linmarg.FitWarning")
quietly = pytest.mark.filterwarnings("ignore::linmarg.FitWarning")
stacks = pytest.mark.parametrize("shape", [(), (2,), (40,)])
T, P0 = np.linspace(0, 20, 60), [4, 3, 1]


def decay(t, a, tau, c):
    return a * np.exp(-t / tau) + c


def noisy(shape=(), seed=0):
    return np.random.default_rng(seed).normal(decay(T, 5, 4, 1), 0.1, (*shape, len(T)))


@stacks
@pytest.mark.parametrize(
    ("flag", "words", "change", "options"),
    [
        ("outliers", "outliers", 5.7 * (T[9] == T), {"p0": P0}),
        ("chi2", "χ²", 0, {"p0": P0, "sigma": 0.06, "absolute_sigma": True}),
        ("structure", "correlated along x", 0.3 * np.sin(T), {}),
        ("edge", "piled against", 0, {"p0": P0, "bounds": {"tau": (1, 3.5)}}),
    ],
)
def test_each_check_flags_and_warns(shape, flag, words, change, options):
    y = np.broadcast_to(noisy() + change, (*shape, len(T)))
    with pytest.warns(lm.FitWarning, match=words) as said:
        best = lm.curve_fit(decay, T, y, **options).best
    assert len(said) == 1
    assert np.shape(best.flags[flag]) == np.shape(best.reliable) == shape
    assert np.all(best.flags[flag])
    assert np.all(best.reliable)


@stacks
@strictly
def test_structure_is_only_noted_if_nothing_was_searched_for(shape):
    best = lm.curve_fit(decay, T, noisy(shape) + 0.3 * np.sin(T), P0).best
    assert np.all(best.flags["structure"])
    assert "correlated along x" in repr(best.summary())


def test_optimize_gives_the_same_flags():
    order = np.random.default_rng(0).permutation(len(T))
    y = (noisy() + 0.3 * np.sin(T))[order]
    fit = lm.curve_fit(decay, T[order], y, P0, 0.25, True)
    target = lm.MarginalPosterior(fit.target.model, {"tau": stats.loguniform(0.1, 50)})
    with pytest.warns(lm.FitWarning, match="correlated along x"):
        best = target.optimize("likelihood", rng=0)
    assert (
        best.flags == fit.best.flags == target.optimize("likelihood", start=best).flags
    )
    assert best.reliable


@pytest.mark.parametrize("rows", [12, 60])
@strictly
def test_false_alarms_come_at_the_stated_rate_and_do_not_warn(rows):
    y = noisy((20_000,), 1)[:, :: 60 // rows]
    flags = lm.curve_fit(decay, T[:: 60 // rows], y, P0, 0.1, True).best.flags
    assert all(flag.sum() < 20 for flag in flags.values())


@quietly
@stacks
def test_an_undetermined_parameter_costs_only_its_own_error(shape):
    def f(t, a, tau, c, d):
        return decay(t, a, tau, c + d)

    y = np.broadcast_to(noisy(), (*shape, len(T)))
    _, right = optimize.curve_fit(decay, T, noisy(), P0, np.full(60, 0.1), True)
    best = lm.curve_fit(f, T, y, [*P0, 1], 0.1, True).best
    assert_allclose(best.errors["tau"], right[1, 1] ** 0.5, 1e-4)
    assert np.isinf([best.errors["c"], best.errors["d"]]).all()
    assert np.all(best.converged & best.flags["undetermined"])
    assert not np.any(lm.curve_fit(decay, T, 0 * y + 1, P0).best.converged)


@stacks
def test_keywords_are_checked(shape):
    with pytest.raises(TypeError, match="Did you mean 'absolute_sigma'"):
        lm.curve_fit(decay, T, noisy(shape), absolute_sigm=True)
    with pytest.raises(TypeError, match="epsfcn"):
        lm.curve_fit(decay, T, noisy(shape), bounds=(0, 9), epsfcn=1e-8)


@pytest.mark.parametrize(
    "option",
    [
        {"diag": [1, 2, 3]},
        {"x_scale": [1, 2, 3]},
        {"diff_step": [1e-6] * 3},
        {"jac_sparsity": np.ones((60, 3))},
    ],
)
def test_options_for_each_parameter_work_with_fixed(option):
    right, _ = optimize.curve_fit(
        lambda t, a, tau: decay(t, a, tau, 1), T, noisy(), P0[:2]
    )
    assert_allclose(
        lm.curve_fit(decay, T, noisy(), P0, fixed={"c": 1}, **option)[0][:2],
        right,
        1e-6,
    )


@quietly
@stacks
def test_an_error_of_zero_is_named_and_met(shape):
    y, sigma = noisy(shape), np.full((*shape, len(T)), 0.1)
    sigma[..., 7] = 0
    with pytest.warns(lm.InputWarning, match=r"sigma\[(0, )?7\] is zero"):
        popt, _ = lm.curve_fit(decay, T, y, P0, sigma)
    assert_allclose(decay(T[7], *popt.T), y[..., 7], 1e-8)


def test_a_fixed_integer_stays_one_and_bounds_count_the_parameters():
    def series(t, a, tau, terms):
        return sum(a * np.exp(-t * k / tau) for k in range(1, terms + 1))

    assert_allclose(
        lm.curve_fit(series, T, series(T, 2, 3, 4), fixed={"terms": 4})[0], [2, 3, 4]
    )
    popt, _ = lm.curve_fit(
        lambda t, *p: decay(t, *p), T, decay(T, 5, 4, 1), bounds=([0] * 3, [9] * 3)
    )
    assert_allclose(popt, [5, 4, 1])


def test_the_limit_on_calls_that_suffices_for_scipy_suffices():
    calls = optimize.curve_fit(decay, T, noisy(), P0, full_output=True)[2]["nfev"]
    assert lm.curve_fit(decay, T, noisy(), P0, maxfev=calls + 1).best.converged


def test_a_bad_start_and_numpy_durations_are_named():
    with pytest.raises(ValueError, match="at the start in p0"):
        lm.curve_fit(lambda t, a, b: a * np.sqrt(b - t), T, noisy(), [1, 5])
    with pytest.warns(lm.InputWarning, match="gets as days"):
        lm.curve_fit(
            lambda t, a: a * t, np.arange(9).astype("m8[s]"), np.arange(9), [1]
        )


@strictly
def test_memory_follows_the_data():
    t = np.linspace(0, 20, 50_000)
    y = np.random.default_rng(0).normal(decay(t, 5, 4, 1), 0.1, (3, len(t)))
    tracemalloc.start()
    try:
        popt, _ = lm.curve_fit(decay, t, y)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert_allclose(popt, [[5, 4, 1]] * 3, 0.01)
    assert peak < 40 * y.nbytes


@quietly
@pytest.mark.parametrize("count", [3, 900])
def test_own_x_and_lengths_with_a_function_of_the_whole_of_x(count):
    def f(t, a, tau, c):
        return decay(t - t.mean(), a, tau, c)

    rng = np.random.default_rng(0)
    times = [np.sort(rng.uniform(0, 9, n)) + n for n in rng.integers(20, 50, count)]
    curves = [rng.normal(f(t, 2, 4, 1), 0.01) for t in times]
    popt, _ = lm.curve_fit(f, times, curves, [2, 3, 1], axis=-1)
    for i in 0, 1, count - 1:
        assert_allclose(
            popt[i], optimize.curve_fit(f, times[i], curves[i], [2, 3, 1])[0], 1e-4
        )


@quietly
def test_own_x_is_compiled_and_is_searched_where_it_lies():
    def f(x, a, centre, width):
        calls[0] += 1
        return a * np.exp(-0.5 * ((x - centre) / width) ** 2)

    rng, calls = np.random.default_rng(0), np.zeros(1).data
    origins, widths = (
        rng.uniform(1e3, 9e3, (900, 1)),
        10 ** rng.uniform(-1, 1, (900, 1)),
    )
    x = origins + widths * np.sort(rng.uniform(-9, 9, (900, 50)))
    y = rng.normal(f(x, 3, origins + widths, 2 * widths), 0.02)
    popt, _ = lm.curve_fit(f, x.T, y.T, axis=0)
    assert_allclose(popt[:, 2], 2 * widths[:, 0], 0.05)
    assert calls[0] < len(y)


@quietly
def test_own_x_with_a_shared_parameter_beside_one_joint_fit():
    rng = np.random.default_rng(0)
    x, taus = np.sort(rng.uniform(0, 20, (4, 30))), np.linspace(2, 7, 4)
    y = rng.normal(decay(x, 5, taus[:, None], 1), 0.05)

    def joint(_, *p):
        return decay(x, *np.reshape(p[:8], (2, 4, 1)), p[8]).ravel()

    right, cov = optimize.curve_fit(joint, None, y.ravel(), [*[5] * 4, *taus, 1])
    popt, pcov = lm.curve_fit(decay, x, y, shared=["c"])
    assert_allclose(popt[1], right[[1, 5, 8]], 1e-5)
    assert_allclose(pcov[1], cov[np.ix_([1, 5, 8], [1, 5, 8])], 1e-3)


@quietly
def test_dead_curves_leave_shared_errors_alone():
    y = noisy((10,))
    alone = lm.curve_fit(decay, T, y, shared=["tau"])
    both = lm.curve_fit(decay, T, np.vstack([y, 0 * y, 0 * y + 3]), shared=["tau"])
    assert_allclose(both[1][:10], alone[1], 1e-4)
    assert both.best.converged.tolist() == [True] * 10 + [False] * 20


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"axis": 2}, "axis is 2"),
        ({"axis": 0}, "60 points, but y has 3"),
        ({"ydata": [T, T[1:]]}, "pass axis=-1"),
        ({"ydata": [T, T[1:]], "axis": -1}, "x must be a list"),
        ({"fixed": {"c": [1, 2]}}, r"shape \(2,\)"),
        ({"bounds": {"c": ([0, 3, 0], 2)}}, r"curve at \[1\]"),
        ({"fixed": {"c": [1, 2, 3]}, "shared": ["c"]}, "is shared"),
        ({"fixed": {"c": [1, 2, 3]}, "ydata": T}, "must be one number"),
    ],
)
def test_bad_inputs_for_each_curve_are_named(changes, words):
    with pytest.raises(ValueError, match=words):
        lm.curve_fit(**{"f": decay, "xdata": T, "ydata": noisy((3,))} | changes)
