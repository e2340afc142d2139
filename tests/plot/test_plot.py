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
