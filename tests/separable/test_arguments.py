"""The arguments of `curve_fit`, and functions and data that are not quite plain."""

import numpy as np
import pandas as pd
import pytest
from astropy import units as u
from numpy.testing import assert_allclose
from scipy import optimize

import linmarg as lm

rng = np.random.default_rng(0)
x = np.linspace(0.1, 10, 40)
P0 = [4.0, 3.0, 0.5]


def decay(x, a, tau, c):
    return a * np.exp(-x / tau) + c


def slopes(x, a, tau, c):
    fall = np.exp(-x / tau)
    return np.column_stack([fall, a * x / tau**2 * fall, np.ones_like(x)])


noise = rng.normal(0, 0.1, 40)
y = decay(x, 5, 2, 1) + noise


def assert_same(found, expected):
    assert_allclose(found[0], expected[0], 1e-4, 1e-7)
    assert_allclose(found[1], expected[1], 0, 3e-3 * np.abs(expected[1]).max())


@pytest.mark.parametrize(
    "options",
    [
        {"jac": slopes},
        {"method": "dogbox"},
        {"method": "trf", "jac": "3-point", "x_scale": "jac"},
        {"maxfev": 5000, "ftol": 1e-12},
        {"method": "trf", "loss": "soft_l1", "f_scale": 0.1},
        {"method": "trf", "loss": "cauchy", "f_scale": 0.3},
    ],
    ids="-".join,
)
def test_scipys_keywords(options):
    arguments = decay, x, y, P0
    expected = optimize.curve_fit(*arguments, **options)
    assert_same(lm.curve_fit(*arguments, **options), expected)


def test_full_output_and_a_limit_on_calls():
    *_, info, message, status = lm.curve_fit(decay, x, y, P0, full_output=True)
    expected = optimize.curve_fit(decay, x, y, P0, full_output=True)[2]
    assert status == 1 and message and info.keys() == expected.keys()
    assert_allclose(info["fvec"], expected["fvec"], atol=1e-5)
    with pytest.raises(RuntimeError, match="maxfev"):
        lm.curve_fit(decay, x, y, P0, maxfev=3)


@pytest.mark.parametrize("how", [{"fixed": {"c": 1}}, {"bounds": {"c": (1, 1)}}])
def test_a_fixed_parameter_keeps_its_place(how):
    popt, pcov = lm.curve_fit(decay, x, y, rng=0, **how)
    expected = optimize.curve_fit(lambda x, a, tau: decay(x, a, tau, 1), x, y, P0[:2])
    assert popt[2] == 1 and not pcov[2].any() and not pcov[:, 2].any()
    assert_same((popt[:2], pcov[:2, :2]), expected)


@pytest.mark.parametrize("start", [None, P0])
def test_f_gets_all_of_x_whatever_rows_are_left_out(start):
    def smoothed(x, a, tau, c):
        return np.convolve(decay(x, a, tau, c), [0.25, 0.5, 0.25], "same")

    data, kept = smoothed(x, 5, 2, 1) + noise, np.arange(40) % 5 != 2
    expected = optimize.curve_fit(
        lambda x, *p: smoothed(x, *p)[kept], x, data[kept], P0
    )
    masked = np.ma.array(data, mask=~kept)
    assert_same(lm.curve_fit(smoothed, x, masked, start, rng=0), expected)
    holes = masked.filled(np.nan)
    found = lm.curve_fit(smoothed, x, holes, start, nan_policy="omit", rng=0)
    assert_same(found, expected)
    with pytest.raises(ValueError, match="nan_policy"):
        lm.curve_fit(smoothed, x, holes, start)


def test_f_may_write_to_x_and_name_its_parameters_anything():
    def f(t, rng, x, self):
        t /= -x
        return rng * np.exp(t) + self

    own = x.copy()
    assert_same(lm.curve_fit(f, own, y, rng=0), optimize.curve_fit(decay, x, y, P0))
    assert (own == x).all()


def test_an_error_in_f_is_passed_on():
    with pytest.raises(KeyError, match="gain"):
        lm.curve_fit(lambda x, a: a * {}["gain"], x, y)


def test_it_stays_on_the_side_of_the_start():
    def logistic(x, a, k, middle, c):
        return a / (1 + np.exp(-k * (x - middle))) + c

    data = logistic(x, 3, 1.5, 5, 1) + noise
    for start in [2, 0.3, 3, 0], [-2, -0.3, 3, 4]:
        found = lm.curve_fit(logistic, x, data, start)
        assert_same(found, optimize.curve_fit(logistic, x, data, start))


def test_masks_labels_and_units_in_tuples_and_bounds():
    def f(both, a, tau, b):
        return a * np.exp(-both[0] / tau) + b * both[1]

    other = np.ma.array(np.where(x < 9, 1.0, 1e6), mask=x >= 9)
    expected = optimize.curve_fit(decay, x[x < 9], y[x < 9], P0)
    assert_same(lm.curve_fit(f, (x, other), y, P0), expected)
    with pytest.raises(ValueError, match=r"label|index"):
        lm.curve_fit(f, (pd.Series(x), pd.Series(x)[::-1]), pd.Series(y), P0)
    bounds = [0, 1 * u.min, -9], [9, 90 * u.min, 9]
    with pytest.warns(lm.FitWarning, match="edge"):
        assert lm.curve_fit(decay, x * u.h, y, bounds=bounds)[0][1] == pytest.approx(
            1.5
        )


@pytest.mark.filterwarnings("ignore::linmarg.FitWarning")
def test_doubtful_input_is_named():
    with pytest.warns(lm.InputWarning, match=r"sigma\[3\] is zero"):
        popt = lm.curve_fit(decay, x, y, P0, np.where(x == x[3], 0, 0.1))[0]
    assert decay(x[3], *popt) == pytest.approx(y[3], abs=1e-8)
    with pytest.warns(lm.InputWarning, match="singular covariance"):
        lm.curve_fit(decay, x, y, P0, np.cov(rng.normal(size=(40, 10))))
    with pytest.warns(lm.InputWarning, match="far from zero"):
        lm.curve_fit(decay, x + 60_000, y, bounds={"tau": (0.1, 100)}, rng=0)


def test_an_image():
    def spot(xy, a, x0, y0):
        return a * np.exp(-((xy[0] - x0) ** 2 + (xy[1] - y0) ** 2) / 8)

    grid = np.mgrid[:12, :15]
    found = lm.curve_fit(spot, grid, spot(grid, 3, 4.2, 9.1), rng=0)
    assert_allclose(found[0], [3, 4.2, 9.1])


@pytest.mark.parametrize("start", [None, [1, 2, 1]])
def test_complex_data_are_their_two_parts(start):
    def relaxation(x, r0, r1, tau):
        return r0 + r1 / (1 + 1j * x * tau)

    def stacked(x, *p):
        return np.append(relaxation(x, *p).real, relaxation(x, *p).imag)

    z, sigma = relaxation(x, 1, 3, 0.7) + noise + 1j * noise[::-1], 0.1 + 0.01 * x
    both = np.append(z.real, z.imag), [1, 3, 1], np.tile(sigma, 2)
    found = lm.curve_fit(relaxation, x, z, start, sigma, rng=0)
    assert_same(found, optimize.curve_fit(stacked, x, *both))
    assert found.linear == ("r0", "r1") and found.best.dof == 77
    assert_allclose(
        found.target.model.curves(x, found.best)[0], relaxation(x, *found[0])
    )


def shifts_x(x, a, shift, c):
    x -= shift
    return a * np.exp(-(x**2)) + c


def restores_x(x, a, shift, c):
    x -= 1
    curve = a * np.exp(-((x + 1 - float(shift)) ** 2)) + c
    x += 1
    return curve


@pytest.mark.parametrize("start", [None, [1, 0, 0]])
@pytest.mark.parametrize("f", [shifts_x, restores_x])
@pytest.mark.parametrize("table", [None, dict, pd.DataFrame])
def test_writes_to_x_that_the_first_call_does_not_show(f, start, table):
    grid = np.arange(-20, 20) / 8
    data = f(grid.copy(), 3, 0.4, 1) + noise
    expected = optimize.curve_fit(lambda x, *p: f(x.copy(), *p), grid, data, [1, 0, 0])

    def of_table(table, a, shift, c):
        return f(table["x"], a, shift, c)

    own = table({"x": grid.copy()}) if table else grid.copy()
    found = lm.curve_fit(of_table if table else f, own, data, start, rng=0)
    assert_same(found, expected)
    assert ((own["x"] if table else own) == grid).all()


@pytest.mark.parametrize("start", [None, P0])
@pytest.mark.parametrize("kind", [np.array, pd.Series])
def test_a_nan_in_x_that_would_spoil_every_row_is_left_out(start, kind):
    def f(x, a, tau, c):
        return decay(x - np.asarray(x).min(), a, tau, c)

    holes = np.where(x == x[7], np.nan, x)
    expected = optimize.curve_fit(f, holes, y, P0, nan_policy="omit")
    found = lm.curve_fit(f, kind(holes), y, start, nan_policy="omit", rng=0)
    assert_same(found, expected)


def test_a_rounded_curve_has_errors():
    def f(x, a, tau, c):
        return np.round(decay(x, a, tau, c), 6)

    assert_same(lm.curve_fit(f, x, y, rng=0), optimize.curve_fit(decay, x, y, P0))


@pytest.mark.filterwarnings("ignore::linmarg.FitWarning")
def test_an_exact_fit_does_not_vouch_for_a_parameter_that_has_no_effect():
    assert lm.curve_fit(decay, x, np.ones(40), [2, 1, 0], rng=0)[1][1, 1] > 0.01


def test_the_remedy_for_a_large_chi2_is_an_argument_of_curve_fit():
    with pytest.warns(lm.FitWarning, match="leave out absolute_sigma"):
        lm.curve_fit(decay, x, y, P0, 0.05, absolute_sigma=True)


@pytest.mark.parametrize("edge", np.linspace(0.3, 0.7, 5))
def test_a_parameter_with_no_slope_spoils_no_other_error(edge):
    def step(x, a, edge, c):
        return a * (x > edge) + c

    grid = np.linspace(0, 1, 40)
    data = step(grid, 2, edge, 1) + noise
    _, pcov = lm.curve_fit(step, grid, data, [2, edge, 1], 0.3, True)
    design = np.column_stack([grid > edge, np.ones(40)]) / 0.3
    assert_allclose(pcov[::2, ::2], np.linalg.inv(design.T @ design), 1e-6)
    assert 0.25 < np.sqrt(pcov[1, 1]) / grid[1] < 2
