import numpy as np
import pytest
from matplotlib import pyplot as plt
from numpy.testing import assert_allclose

import linmarg as lm
from tests.reference import exercise2, wave, wave_model


@pytest.fixture(autouse=True)
def _close():
    yield
    plt.close("all")


def test_fit_draws_the_posterior_mean_and_its_band():
    model, ax = wave_model(), plt.subplots()[1]
    assert lm.plot.fit(model, {"P": 6}, x=[1, 2], level=0.6827, ax=ax) is ax
    expected = model.predict([1, 2], P=6)
    assert_allclose(ax.lines[0].get_ydata(), expected.mean)
    band = ax.collections[0].get_paths()[0].vertices
    assert np.ptp(band[band[:, 0] == 1, 1]) == pytest.approx(
        2 * expected.std[0], rel=1e-3
    )


def test_curves_scan_and_corner():
    target = exercise2()
    samples = target.rejection_sample(100, rng=0)
    assert (
        sum(
            len(line.get_xdata()) > 100
            for line in lm.plot.curves(target.model, samples, n=9).lines
        )
        == 9
    )
    assert lm.plot.fit(target.model, samples).collections
    ax = lm.plot.scan(target.model, {"omega": np.geomspace(1.27, 9, 50)}, log=False)
    assert np.log(ax.lines[0].get_ydata()[0]) == pytest.approx(-12.43295193157)
    assert ax.get_xscale() == "log"
    assert len(samples.corner().axes) == 16
    figure = plt.figure()
    assert samples.corner(["alpha", "omega"], fig=figure) is figure


def test_phase_fold_takes_the_offsets_off():
    x = wave()[0]
    data = [
        lm.Likelihood(
            {"t": x},
            np.cos(2 * np.pi * x / 6) + 10 * j,
            1e-6,
            basis=lm.Constant(f"z{j}"),
        )
        for j in (1, 2)
    ]
    model = lm.LinearGaussianModel(
        lm.Sinusoid(period="P").on("t"), lm.GaussianPrior(std=99), data
    )
    lines = lm.plot.phase_fold(model, {"P": 6}, "P").lines
    assert len(lines) == 3
    for line in lines:
        phases, values = np.array(line.get_data(), float)
        assert_allclose(values, np.cos(2 * np.pi * phases), atol=1e-6)


def test_names_plot_as_plain_text():
    names = ["α", "v sin i", "a/b", r"$\bad{$"]
    columns = np.random.default_rng(0).normal(size=(4, 50))
    figure = lm.Samples(dict(zip(names, columns, strict=True))).corner()
    figure.canvas.draw()
    assert [ax.get_xlabel().replace(r"\$", "$") for ax in figure.axes[-4:]] == names


def legend_of(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_each_band_has_its_curve():
    t, band = wave()[0], np.resize(["g", "r"], len(wave()[0]))
    y = np.where(band == "g", 1, 3) * np.cos(2 * np.pi * t / 6)
    basis = (lm.Constant() + lm.Sinusoid("P").on("t")) * lm.Offsets("band")
    data = lm.Likelihood({"t": t, "band": band}, y, 1e-6)
    model = lm.LinearGaussianModel(basis, lm.GaussianPrior(std=9), data)
    ax = lm.plot.phase_fold(model, {"P": 6}, "P")
    assert legend_of(ax) == ["g", "r"]
    for line, height in zip(ax.lines, [1, 3, 1, 3], strict=True):
        phases, values = np.array(line.get_data(), float)
        assert_allclose(values, height * np.cos(2 * np.pi * phases), atol=1e-5)


def test_a_process_is_drawn_or_taken_off():
    t, y, sigma = wave()
    noise = lm.CeleriteNoise(lm.kernels.Matern32(1, 3), sigma)
    data = lm.Likelihood(t, y, noise=noise, jitter=0.2)
    model = lm.LinearGaussianModel(lm.Constant(), lm.GaussianPrior(std=9), data)
    whole = model.predict_process(t, with_curve=True).mean
    top, bottom = lm.plot.overview(model, x=t).axes
    assert_allclose(top.lines[0].get_ydata(), whole)
    assert legend_of(top) == ["error with jitter", "curve + process"]
    assert_allclose(
        bottom.containers[0][0].get_ydata().astype(float), y - whole, atol=1e-9
    )
    bars = np.array(bottom.containers[0][2][0].get_segments())[:, :, 1]
    assert_allclose(np.ptp(bars, axis=1), 2 * sigma)
    shown = lm.plot.fit(model, process=False).containers[0][0].get_ydata().astype(float)
    assert_allclose(shown, y - model.predict_process(t).mean)


def test_dense_data_are_binned():
    t = np.linspace(0, 60, 6000)
    model = wave_model(
        t, np.cos(2 * np.pi * t / 6) + np.random.default_rng(0).normal(size=6000), 1
    )
    phases, means = np.array(
        lm.plot.phase_fold(model, {"P": 6}, "P").containers[1][0].get_data(), float
    )
    assert np.std(means - np.cos(2 * np.pi * phases)) == pytest.approx(0.1, abs=0.03)


def test_a_plot_keeps_to_the_bounds_and_ignores_derived_columns():
    data = lm.Likelihood([0, 1, 2], [-1, -1, -1], 0.5)
    model = lm.LinearGaussianModel(lm.Constant(), lm.GaussianPrior(std=3), data)
    target = lm.MarginalPosterior(model, bounds={"offset": (0, None)})
    samples = target.sample(50, rng=0).derive(twice=lambda offset: 2 * offset)
    for at in samples, target.optimize():
        assert min(lm.plot.fit(model, at).lines[0].get_ydata()) >= 0
