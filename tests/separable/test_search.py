"""Each mechanism of a blind fit, on a case that fails without it."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, optimize

import linmarg as lm
from benchmarks import everyday
from linmarg.fitting.many import each
from linmarg.fitting.search.dimensions import find_dimensions
from tests.invariants.cases import opaque

strictly = pytest.mark.filterwarnings("error::linmarg.FitWarning")
quietly = pytest.mark.filterwarnings("ignore::linmarg.FitWarning")
exp, sin = np.exp, np.sin


def peak(x, a, centre, width):
    return a * exp(-0.5 * ((x - centre) / width) ** 2)


def wave(t, a, omega, phase):
    return a * sin(omega * t + phase)


def two_decays(t, a, fast, b, slow):
    return a * exp(-t / fast) + b * exp(-t / slow)


def least_chi2(f, x, curves, truths):
    found = [
        optimize.curve_fit(f, x, *pair)[0] for pair in zip(curves, truths, strict=True)
    ]
    return ((f(x, *np.transpose(found)[..., None]) - curves) ** 2).sum(axis=1)


def dimensions_of(size, *terms):
    """The terms have coefficients, but for the last."""

    def terms_on(predictors):
        @np.errstate(over="ignore")
        def at(points):
            found = [term(predictors[0], *points[..., None]) for term in terms]
            return np.stack(np.broadcast_arrays(*found), axis=1)

        return at

    return find_dimensions(terms_on, [np.linspace(5e9, 6e9, 50)], size, [*range(size)])[
        0
    ]


def test_a_peak_on_a_decay_has_a_place_and_the_rest_have_powers():
    found = dimensions_of(
        5,
        lambda x, k, m, w, v, p: exp(-k * x),
        lambda x, k, m, w, v, p: exp(-((x - m) ** 2) / w),
        lambda x, k, m, w, v, p: sin(2 * np.pi * (x / v + p)),
        lambda x, *_: 0 * x,
    )
    assert [each.power for each in found] == [-1, 1, 2, 1, 0]
    assert [each.place is not None for each in found] == [
        False,
        True,
        False,
        False,
        False,
    ]
    assert [each.turn for each in found] == [0, 0, 0, 0, 1]


def test_the_part_with_no_coefficient_shows_how_to_scale_y():
    found = dimensions_of(3, lambda x, a, b, c: np.sqrt(a + (b * x) ** 2) * exp(x / c))
    assert [each.y_power for each in found] == [2, 1, 0]
    assert dimensions_of(2, lambda x, a, b: exp(2 * a + b * x))[0].y_shift == 0.5


@strictly
def test_a_constant_with_units_is_scanned_for():
    def f(x, a, kelvin):
        return a / x**5 / np.expm1(1.4388e-2 / x / kelvin)

    x = np.linspace(3e-7, 3e-6, 40)
    assert_allclose(lm.curve_fit(f, x, f(x, 4e-16, 5800))[0], [4e-16, 5800], 1e-8)


@quietly
def test_curves_with_nothing_linear_and_heights_over_decades(monkeypatch):
    """The grid and the hops alone must do it, by scaling each curve."""

    def f(t, a, b, t1):
        return np.abs(a + b * exp(-t / t1))

    monkeypatch.setattr(each, "_go_further", lambda *_: None)
    rng, t = np.random.default_rng(0), np.linspace(350, 1700, 9)
    heights = 10 ** rng.uniform(-3, 3, (300, 1))
    truths = rng.uniform([25, -65, 600], [35, -55, 1200], (300, 3))
    y = np.abs(rng.normal(f(t, *truths.T[..., None]), 1))
    best = lm.curve_fit(f, t, y * heights, bounds={"t1": (100, 5000)}).best
    assert (best.chi2 / heights[:, 0] ** 2 < 1.0001 * least_chi2(f, t, y, truths)).all()
    assert (best["a"] > 0).all()


@quietly
def test_a_grid_in_pieces_finds_every_period(monkeypatch):
    monkeypatch.setattr(each, "_go_further", lambda *_: None)
    monkeypatch.setattr("linmarg.fitting.many.grid._PIECE_NUMBERS", 2**15)
    rng = np.random.default_rng(1)
    t, truths = (
        np.sort(rng.uniform(0, 900, 60)),
        rng.uniform([1, 0.3, -3], [2, 9, 3], (40, 3)),
    )
    y = rng.normal(wave(t, *truths.T[..., None]), 0.1)
    popt, _ = lm.curve_fit(wave, t, y, bounds={"omega": (0.1, 10)})
    assert_allclose(popt[:, :2], truths[:, :2], atol=0.1)


@quietly
def test_curves_that_the_grid_leaves_wrong_get_the_full_search():
    def f(x, a, m, w, b, n, v, c, p, u):
        return peak(x, a, m, w) + peak(x, b, n, v) + peak(x, c, p, u)

    rng, x = np.random.default_rng(2), np.linspace(0, 100, 120)
    ends = [[3, 10, 1, 0.5, 40, 1, 1, 70, 1], [4, 30, 2, 1, 60, 2, 2, 90, 2]]
    truths = rng.uniform(*ends, (34, 9))
    y = rng.normal(f(x, *truths.T[..., None]), 0.03)
    assert_allclose(lm.curve_fit(f, x, y)[0], truths, atol=0.3)


@strictly
def test_blended_peaks_are_rebuilt():
    call, ranges = everyday.spectrum(5, 0)
    least = least_chi2(call.f, call.x, call.y[None], [call.truth])
    assert lm.curve_fit(*call[:3], bounds=ranges).best.chi2 < 1.000001 * least


def test_a_wave_in_noise_alone_is_not_reliable():
    t, y = np.arange(80.0), np.random.default_rng(3).normal(size=80)
    with pytest.warns(lm.FitWarning, match="no stronger than noise"):
        best = lm.curve_fit(wave, t, y).best
    assert best.converged
    assert not best.reliable


@pytest.mark.parametrize("count", [1, 40])
@strictly
def test_one_rule_chooses_among_equal_optima(count):
    rng, t = np.random.default_rng(4), np.arange(50.0)
    y = rng.normal(wave(t, -2, 2 * np.pi - 0.8, 9), 0.05, (count, 50))
    popt, _ = lm.curve_fit(wave, t, y, bounds={"omega": (-20, 20)})
    assert_allclose(popt, [[2, 0.8, 2 * np.pi - 9]] * count, atol=0.05)
    y = rng.normal(two_decays(t, 1, 20, 3, 2), 0.01, (count, 50))
    assert_allclose(lm.curve_fit(two_decays, t, y)[0], [[3, 2, 1, 20]] * count, 0.1)
    popt, _ = lm.curve_fit(two_decays, t, y, [3, 6, 1, 5])
    assert_allclose(popt, [[1, 20, 3, 2]] * count, 0.1)


@quietly
@pytest.mark.parametrize("shared", ["fast", "slow"])
@pytest.mark.parametrize("common", [1, 3])
def test_the_shared_one_of_two_like_terms_is_the_one_that_the_curves_share(
    shared, common
):
    rng, t = np.random.default_rng(5), np.linspace(0, 30, 80)
    truths = rng.uniform([1, 0.7, 1, 6], [3, 2, 3, 14], (10, 4))
    truths[:, common] = truths[0, common]
    y = rng.normal(two_decays(t, *truths.T[..., None]), 0.01)
    best = lm.curve_fit(two_decays, t, y, shared=[shared]).best
    assert_allclose(best[shared], truths[0, common], 0.02)


@quietly
def test_a_shared_line_need_not_be_the_first_in_any_curve():
    def f(x, a, left, b, right):
        return peak(x, a, left, 0.5) + peak(x, b, right, 0.5)

    rng, x = np.random.default_rng(0), np.linspace(0, 20, 100)
    a, b, own = rng.uniform([1, 1, 2], [3, 3, 12], (20, 3)).T[..., None]
    best = lm.curve_fit(f, x, rng.normal(f(x, a, own, b, 15), 0.02), shared="left").best
    assert_allclose(best["left"], 15, atol=0.01)


@quietly
def test_a_line_too_weak_for_any_one_curve_is_found_in_their_sum():
    rng, x = np.random.default_rng(0), np.linspace(0, 100, 200)
    y = rng.normal(peak(x, 0.25, 63, 0.7), 1, (5000, 200))
    best = lm.curve_fit(peak, x, y, shared=["centre", "width"]).best
    assert_allclose([best["centre"][0], best["width"][0]], [63, 0.7], atol=0.4)


@pytest.mark.parametrize("p0", [None, [450, 0, 0]])
@strictly
def test_a_step_is_found_and_has_an_error(p0):
    def f(x, edge, low, high):
        return np.where(x < edge, low, high)

    x = np.arange(800.0)
    y = np.random.default_rng(0).normal(f(x, 299.5, -6, 1), 0.3)
    popt, pcov = lm.curve_fit(f, x, y, p0)
    assert_allclose([popt[0], pcov[0, 0]], [299.5, 1 / 12], 1e-3)


@quietly
def test_an_optimum_on_a_kink_has_converged():
    def f(x, knot, slope):
        return slope * np.abs(x - knot)

    x = np.arange(11.0)
    y = f(x, 5.02, 2) - 3 * (x == 5)
    best = lm.curve_fit(f, x, y, [4.7, 1.5]).best
    slope = np.abs(x - 5) @ y / np.sum((x - 5) ** 2)
    assert best.converged
    assert_allclose([best["knot"], best["slope"]], [5, slope], 1e-3)


def test_terms_that_differ_by_a_fixed_value_are_exchanged():
    def f(x, a, left, b, right):
        return peak(x, a, left, 1) + peak(x, b, right, 1)

    x = np.linspace(0, 30, 90)
    for seed in range(4):
        y = np.random.default_rng(seed).normal(f(x, 2.05, 8, 2, 21), 0.01)
        popt, _ = lm.curve_fit(f, x, y, fixed={"b": 2}, rng=seed)
        assert_allclose(popt, [2.05, 8, 2, 21], 0.01)


@strictly
def test_a_parameter_that_is_linear_only_at_the_start_is_found_out():
    def f(x, a, tau):
        return np.minimum(a * exp(-x / tau), 3000)

    x = np.linspace(0, 10, 40)
    fit = lm.curve_fit(f, x, f(x, 9000, 2))
    assert_allclose(fit[0], [9000, 2], 1e-8)
    assert fit.linear == ()


class Counted:
    """A rate model that takes one set of parameters at a time."""

    def __init__(self):
        self.tried = []

    def __call__(self, t, first, second, start):
        self.tried.append([float(first), float(second)])

        def rates(u, _):
            return -first * u[0], first * u[0] - second * u[1]

        return integrate.odeint(rates, [start, 0], t, rtol=1e-11, atol=1e-11)[:, 1]


@pytest.mark.parametrize("shape", [(), (2,), (34,)])
def test_a_slow_function_is_called_little_and_nearby_from_a_start(shape):
    t, ours, theirs = np.linspace(0, 20, 15), Counted(), Counted()
    y = np.random.default_rng(7).normal(Counted()(t, 0.8, 0.2, 5), 0.05, (*shape, 15))
    right = [
        optimize.curve_fit(theirs, t, row, [1, 0.1, 4])[0] for row in np.atleast_2d(y)
    ]
    assert_allclose(lm.curve_fit(ours, t, y, [1, 0.1, 4])[0], np.squeeze(right), 1e-4)
    assert len(ours.tried) < 3 * len(theirs.tried)
    assert np.min(ours.tried) > 0
    assert np.max(ours.tried) < 2


def test_a_slow_function_is_searched_at_mild_values():
    t, f = np.linspace(0, 20, 15), Counted()
    y = np.random.default_rng(7).normal(Counted()(t, 0.8, 0.2, 5), 0.05)
    right = optimize.curve_fit(Counted(), t, y, [0.8, 0.2, 5])[0]
    assert_allclose(sorted(lm.curve_fit(f, t, y)[0][:2]), sorted(right[:2]), 1e-4)
    assert len(f.tried) < 4000


@strictly
def test_a_point_at_which_f_returns_too_few_values_is_passed_over():
    def f(x, a, centre, width):
        return peak(x, a, centre, width)[: None if 0.5 < float(width) < 9 else 3]

    x = np.linspace(0, 30, 50)
    assert_allclose(lm.curve_fit(f, x, peak(x, 3, 21, 2))[0], [3, 21, 2], 1e-8)


@pytest.mark.parametrize("shape", [(), (40,)])
def test_max_time_returns_the_best_so_far_and_says_so(monkeypatch, shape):
    x, calls = np.linspace(0, 30, 50), []

    def f(x, a, centre, width):
        calls.append(float(a))
        return peak(x, a, centre, width)

    monkeypatch.setattr(
        "linmarg._runtime.clock.Clock.elapsed", property(lambda _: len(calls))
    )
    y = np.random.default_rng(8).normal(peak(x, 3, 21, 2), 0.1, (*shape, 50))
    with pytest.warns(lm.FitWarning, match="max_time"):
        fit = lm.curve_fit(opaque(f, broadcasts=False), x, y, max_time=700)
    assert not np.any(fit.best.reliable)
    assert len(calls) < 1500


@quietly
@pytest.mark.parametrize(
    ("f", "truth", "origin"),
    [
        (lambda x, d, t, w, c: c - d * (abs(x - t) < w / 2), [1, 0.43, 0.2, 1], 0),
        (lambda x, a, t, b, s: a * (x > t) + b * (x > s), [1, 0.5, -0.4, 0.78], 0),
        (lambda x, a, n, p: a * np.sign(sin(2 * np.pi * n * x + p)), [1, 12.1, 2], 0),
        (lambda x, a, p, t: a * ((x - t) / p % 1), [2, 0.137, 0.03], 0),
        (lambda x, a, t, k: a * (x > t) * exp(-abs(x - t) * k), [3, 6e4 + 0.4, 9], 6e4),
    ],
)
def test_functions_with_jumps(f, truth, origin):
    rng = np.random.default_rng(3)
    x = origin + np.sort(rng.uniform(0, 1, 150))
    y = rng.normal(f(x, *truth), 0.15)
    best = lm.curve_fit(f, x, y).best
    assert best.chi2 < np.sum((y - f(x, *truth)) ** 2)
    assert best.reliable


@strictly
@pytest.mark.parametrize("count", [30, 400])
def test_fringes_are_found_and_no_far_alias(count):
    def f(x, a, finesse, spacing, first):
        return a / (1 + finesse * sin(np.pi * (x - first) / spacing) ** 2)

    x = np.linspace(0, 1e10, count)
    y = np.random.default_rng(0).normal(f(x, 1, 20, 1.5e9, 4e8), 0.009)
    assert_allclose(lm.curve_fit(f, x, y).best["spacing"], 1.5e9, 1e-3)


def test_two_terms_that_merge_are_not_an_optimum():
    def f(x, a, left, b, right):
        return peak(x, a, left, 1) + peak(x, b, right, 1)

    x = np.linspace(-6, 6, 60)
    y = np.random.default_rng(0).normal((0.01 * x**3 + x) * peak(x, 1, 0, 0.97), 0.003)
    with pytest.warns(lm.FitWarning):
        assert not lm.curve_fit(f, x, y).best.reliable


@strictly
def test_a_pole_is_not_put_among_the_data():
    def correlation(t, count, crossing, aspect, level):
        return level + 1 / count / (1 + t / crossing) / np.sqrt(
            1 + t / crossing / aspect**2
        )

    t = np.geomspace(1e-6, 1, 80)
    y = correlation(t, 2, 1e-4, 4, 1)
    assert_allclose(lm.curve_fit(correlation, t, y)[0], [2, 1e-4, 4, 1], 1e-6)
