"""`curve_fit` with a fit for each curve, against loops over scipy's."""

import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize

import linmarg as lm

T = np.linspace(0, 6, 40)


def decay(t, a, tau, c):
    return a * np.exp(-t / tau) + c


def line(t, a, center, width, c):
    return a * np.exp(-0.5 * ((t - center) / width) ** 2) + c


def wave(t, a, rate, w, phase):
    return a * np.exp(-rate * t) * np.cos(w * t + phase)


def in_python(t, a, tau, c):
    return np.array([float(a) * np.exp(-x / float(tau)) + float(c) for x in t])


RANGES = {
    decay: [(1, 3), (0.5, 2.5), (-1, 1)],
    in_python: [(1, 3), (0.5, 2.5), (-1, 1)],
    line: [(1, 3), (1.5, 4.5), (0.3, 0.8), (-1, 1)],
    wave: [(1, 3), (0.1, 0.5), (2, 6), (-1, 1)],
}


def simulate(f=decay, shape=(12,), noise=0.03, **same):
    rng = np.random.default_rng(1)
    truth = rng.uniform(*np.transpose(RANGES[f]), (*shape, len(RANGES[f])))
    for name, value in same.items():
        truth[..., f.__code__.co_varnames.index(name) - 1] = value
    y = np.apply_along_axis(lambda p: f(T, *p), -1, truth)
    return truth, y + noise * rng.standard_normal(y.shape)


def assert_like_scipy(fit, f, y, truth, sigma=None, kept=None, **options):
    for i in np.ndindex(y.shape[:-1]):
        rows = np.ones(len(T), bool) if kept is None else kept[i]
        own = None if sigma is None else np.broadcast_to(sigma, y.shape)[i][rows]
        popt, pcov = optimize.curve_fit(
            f, T[rows], y[i][rows], truth[i], own, **options
        )
        errors = np.sqrt(np.diag(pcov))
        assert_allclose((fit[0][i] - popt) / errors, 0, atol=0.01)
        assert_allclose((fit[1][i] - pcov) / np.outer(errors, errors), 0, atol=0.01)
    assert fit.best.converged.all()


@pytest.mark.parametrize("f", RANGES)
def test_a_blind_fit_of_each_curve_is_that_of_scipy_from_the_truth(f):
    truth, y = simulate(f, (3, 4))
    fit = lm.curve_fit(f, T, y)
    curves = np.apply_along_axis(lambda p: f(T, *p), -1, fit[0])
    assert_allclose(fit.best.chi2, ((y - curves) ** 2).sum(-1))
    for i in np.ndindex(3, 4):
        popt, _ = optimize.curve_fit(f, T, y[i], truth[i])
        assert fit.best.chi2[i] <= ((y[i] - f(T, *popt)) ** 2).sum() * (1 + 1e-6)
    assert_like_scipy(fit, f, y, fit[0])


@pytest.mark.parametrize("f", [line, wave])
def test_each_curve_may_have_its_own_start(f):
    truth, y = simulate(f)
    assert_like_scipy(lm.curve_fit(f, T, y, truth), f, y, truth)


@pytest.mark.parametrize("shape", [(40,), (12, 1), (12, 40)])
@pytest.mark.parametrize("absolute", [False, True])
def test_sigma_broadcasts(shape, absolute):
    truth, y = simulate()
    sigma = np.random.default_rng(2).uniform(0.02, 0.06, shape)
    fit = lm.curve_fit(decay, T, y, sigma=sigma, absolute_sigma=absolute)
    assert_like_scipy(fit, decay, y, truth, sigma, absolute_sigma=absolute)


def test_a_covariance_serves_every_curve():
    truth, y = simulate()
    cov = 1e-3 * np.exp(-np.abs(T[:, None] - T) / 0.3)
    popt, pcov = lm.curve_fit(decay, T, y, sigma=cov)
    expected = optimize.curve_fit(decay, T, y[5], truth[5], cov)
    assert_allclose(popt[5], expected[0], rtol=1e-4)
    assert_allclose(pcov[5], expected[1], rtol=1e-3)


@pytest.mark.parametrize("way", ["mask", "nan", "sigma"])
def test_each_curve_leaves_out_its_own_points(way):
    truth, y = simulate()
    kept = np.random.default_rng(2).random(y.shape) > 0.2
    spoilt = np.where(kept, y, np.nan if way == "nan" else 99)
    options = {
        "mask": {"ydata": np.ma.array(spoilt, mask=~kept)},
        "nan": {"ydata": spoilt, "nan_policy": "omit"},
        "sigma": {"ydata": spoilt, "sigma": np.where(kept, 1, np.inf)},
    }[way]
    assert_like_scipy(lm.curve_fit(decay, T, **options), decay, y, truth, kept=kept)


def test_bounds_and_a_loss_are_those_of_scipy():
    truth, y = simulate()
    y[:, 7] += 1
    bounds = [0, 0.1, 0], [5, 9, 2]
    options = {"bounds": bounds, "loss": "soft_l1", "f_scale": 0.05}
    popt, _ = lm.curve_fit(decay, T, y, **options)
    for i, start in enumerate(np.clip(truth, *bounds)):
        expected, _ = optimize.curve_fit(decay, T, y[i], start, **options)
        assert_allclose(popt[i], expected, atol=2e-3)


def test_a_fixed_parameter_keeps_its_place():
    _, y = simulate(c=0.5)
    popt, pcov = lm.curve_fit(decay, T, y, fixed={"c": 0.5})
    expected = optimize.curve_fit(lambda t, a, tau: decay(t, a, tau, 0.5), T, y[3])
    assert_allclose(popt[3], [*expected[0], 0.5], rtol=1e-4)
    assert_allclose(pcov[3], np.pad(expected[1], (0, 1)), rtol=1e-3)


def test_complex_curves():
    def relaxation(w, r, tau):
        return r / (1 + 1j * w * tau)

    truth = np.random.default_rng(0).uniform(0.5, 2, (6, 2))
    y = relaxation(T, *truth.T[..., None])
    assert_allclose(lm.curve_fit(relaxation, T, y)[0], truth, rtol=1e-6)


@pytest.mark.parametrize("f", [decay, line])
@pytest.mark.parametrize("shared", [[1], [0], [1, 2], [0, 1, 2]])
def test_shared_parameters_are_those_of_one_large_fit(f, shared):
    names = [f.__code__.co_varnames[i + 1] for i in shared]
    middles = [np.mean(RANGES[f][i]) for i in shared]
    truth, y = simulate(f, (6,), **dict(zip(names, middles, strict=True)))
    places = np.arange(truth.size).reshape(truth.shape)
    places[:, shared] = places[0, shared]
    first, places = np.unique(places, return_index=True, return_inverse=True)[1:]
    places = places.reshape(truth.shape)

    def whole(_, *values):
        return f(T, *np.array(values)[places].T[..., None]).ravel()

    best, cov = optimize.curve_fit(whole, None, y.ravel(), truth.ravel()[first])
    popt, pcov = fit = lm.curve_fit(f, T, y, shared=names)
    assert fit.best.converged.all()
    assert_allclose(popt, best[places], atol=1e-4)
    assert_allclose(pcov, cov[places[:, :, None], places[:, None]], 0.01, 1e-8)


@pytest.mark.parametrize("shared", [None, ["tau"]])
def test_bad_curves_are_marked_and_change_no_other(shared):
    _, y = simulate(tau=1.5)
    spoilt = y.copy()
    spoilt[2], spoilt[7, 3] = np.nan, np.inf
    bad = [2, 7]
    if shared is None:
        spoilt[4], spoilt[5] = 1.0, 0.0
        bad += [4, 5]
    with pytest.warns(lm.FitWarning, match=f"{len(bad)} of the 12 curves") as caught:
        fit = lm.curve_fit(decay, T, spoilt, shared=shared)
    assert len(caught) == 1
    assert_array_equal(np.flatnonzero(~fit.best.converged), sorted(bad))
    assert np.isnan(fit[0][2]).all()
    alone = lm.curve_fit(decay, T, np.delete(y, bad, axis=0), shared=shared)
    assert_allclose(np.delete(fit[0], bad, axis=0), alone[0], rtol=1e-5, atol=1e-6)


def test_axes_the_wrong_way_round_are_named():
    with pytest.raises(ValueError, match="last axis"):
        lm.curve_fit(decay, T, simulate()[1].T)


def test_the_labels_of_an_xarray_are_checked():
    xr = pytest.importorskip("xarray")
    truth, y = simulate(shape=(40,))
    cube = xr.DataArray(y, dims=["pixel", "t"], coords={"t": T})
    assert_like_scipy(lm.curve_fit(decay, cube.t, cube), decay, y, truth)
    with pytest.raises(ValueError, match="'t'"):
        lm.curve_fit(decay, cube.t, cube.T)
    with pytest.raises(ValueError, match=r"labels|coordinate"):
        lm.curve_fit(decay, cube.t[::-1], cube)


def test_a_mapped_array_is_not_copied_whole(tmp_path):
    t = np.linspace(0, 6, 400)
    y = np.lib.format.open_memmap(tmp_path / "y.npy", "w+", "f4", (250, 200, 400))
    tau = np.linspace(1, 2, 200)
    y[:] = decay(t, 2, tau[:, None], 1)
    tracemalloc.start()
    try:
        with pytest.MonkeyPatch.context() as patch:
            patch.setenv("LINMARG_NUM_THREADS", "1")
            popt, _ = lm.curve_fit(decay, t, y, (2, 1.5, 1))
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < y.nbytes
    assert_allclose(popt[-1, :, 1], tau, rtol=1e-5)


def test_under_dask():
    da = pytest.importorskip("dask.array")
    _, y = simulate(shape=(6, 8))
    cube = da.from_array(y, chunks=(3, 4, -1))
    maps = cube.map_blocks(
        lambda block: lm.curve_fit(decay, T, block)[0],
        chunks=(3, 4, 3),
        meta=np.empty((0, 0, 0)),
    ).compute()
    assert_allclose(maps, lm.curve_fit(decay, T, y)[0], rtol=1e-4, atol=1e-5)


def saturation(t, top, half):
    return top * t / (half + t)


@pytest.mark.parametrize("loss", ["soft_l1", "cauchy"])
@pytest.mark.parametrize("shared", [(), ["half"]])
def test_a_loss_from_a_good_start_is_that_of_scipy(loss, shared):
    rng = np.random.default_rng(0)
    truth = np.column_stack([rng.uniform(100, 300, 6), np.full(6, 2.0)])
    y = rng.normal(saturation(T, *truth.T[..., None]))
    y[:, 5] += 30
    places = np.column_stack([np.arange(6), 6 + np.arange(6) * (not shared)])
    expected = optimize.least_squares(
        lambda p: (saturation(T, *p[places].T[..., None]) - y).ravel(),
        truth.T.ravel()[: places.max() + 1],
        loss=loss,
        ftol=1e-13,
    )
    fit = lm.curve_fit(saturation, T, y, truth, loss=loss, shared=shared)
    assert fit.best.converged.all()
    assert_allclose(fit[0], expected.x[places], 1e-4)


@pytest.mark.parametrize("rows", [0, slice(None)])
def test_a_width_is_positive_beside_a_large_center(rows):
    _, y = simulate(line, (3,))
    popt, _ = lm.curve_fit(line, 2.8e9 + 2e7 * T, y[rows], rng=0)
    assert (popt[..., 2] > 0).all()


def test_a_list_of_curves_keeps_their_masks():
    _, y = simulate()
    y[3, 4] = 99
    masked = np.ma.masked_greater(y, 50)
    expected = lm.curve_fit(decay, T, masked)[0]
    assert_array_equal(lm.curve_fit(decay, T, list(masked))[0], expected)
    evidences = [
        lm.LinearGaussianModel(
            lm.Constant(), lm.GaussianPrior(std=3), lm.Likelihood(T, rows, 1)
        ).log_marginal_likelihood()
        for rows in (masked, list(masked))
    ]
    assert evidences[0] == evidences[1]


def test_a_covariance_with_the_shape_of_y_is_warned_of():
    _, y = simulate(shape=(len(T),))
    cov = 1e-3 * np.exp(-np.abs(T[:, None] - T) / 3)
    with pytest.warns(lm.InputWarning, match="If it is a covariance"):
        lm.curve_fit(decay, T, y, sigma=cov)
    popt, _ = lm.curve_fit(decay, T, y[..., None, :], sigma=cov)
    assert_allclose(popt[1:, 0], lm.curve_fit(decay, T, y[1:], sigma=cov)[0])


def test_a_curve_of_zeros_does_not_converge_by_cancelling_a_shared_offset():
    _, y = simulate(c=0.5)
    y[0] = 0
    with pytest.warns(lm.FitWarning):
        assert not lm.curve_fit(decay, T, y, shared=["c"]).best.converged[0]


def test_no_curve_or_nothing_to_fit_is_refused():
    with pytest.raises(ValueError, match="holds no curve"):
        lm.curve_fit(decay, T, np.ones((0, len(T))))
    with pytest.raises(ValueError, match="must be free"):
        lm.curve_fit(decay, T, simulate()[1], fixed={"a": 1, "tau": 1, "c": 0})
