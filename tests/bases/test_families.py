import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import interpolate

import linmarg as lm
from tests.reference import assert_paths, textbook, wave

x, y, sigma = wave(30)
ANGLE, UNIT = 2 * np.pi * (x - 1) / 5, 2 * (x - x[0]) / np.ptp(x) - 1
WAVES = [f(k * ANGLE) for k in (1, 2, 3) for f in (np.cos, np.sin)]
KNOTS = np.pad(np.linspace(x[0], x[-1], 4), 3, mode="edge")
TABLE = np.linspace(-9, 30, 40)[::-1]


@pytest.mark.parametrize(
    ("basis", "values", "columns"),
    [
        (lm.Polynomial(2, x0="x0"), {"x0": 3.0}, [x**0, x - 3, (x - 3) ** 2]),
        (
            lm.Chebyshev(3),
            {},
            [np.cos(k * np.arccos(np.clip(UNIT, -1, 1))) for k in range(4)],
        ),
        (lm.BSpline(4), {}, interpolate.BSpline(KNOTS, np.eye(6), 3)(x).T),
        (lm.Sinusoid(period="P", x0=1, harmonics=3), {"P": 5.0}, WAVES),
        (lm.Sinusoid(frequency="f", x0=1), {"f": 0.2}, WAVES[:2]),
        (lm.Sinusoid(frequency="f", x0=1), {"f": -0.2}, [WAVES[0], -WAVES[1]]),
        (lm.Sinusoid(omega="w", x0="x0"), {"w": 0.4 * np.pi, "x0": 1.0}, WAVES[:2]),
        (lm.Fourier(5, 3, x0=1), {}, WAVES),
        (
            lm.GaussianLine("c", "w"),
            {"c": 9.0, "w": 0.2},
            [np.exp(-((x - 9) ** 2) / 0.08)],
        ),
        (
            lm.Template(TABLE, (TABLE / 9) ** 3, "d", "z"),
            {"d": 1.0, "z": 2.0},
            [((x - 1) / 18) ** 3],
        ),
        (
            lm.Template([2, 6], [0, 4], degree=1, outside=0),
            {},
            [(x - 2) * (abs(x - 4) <= 2)],
        ),
    ],
)
def test_columns(basis, values, columns):
    M = np.transpose(columns)
    assert_allclose(basis.design_matrix(x, **values), M, atol=1e-12)
    model = lm.LinearGaussianModel(
        basis, lm.GaussianPrior(1, std=2), lm.Likelihood(x, y, sigma)
    )
    size = M.shape[1]
    assert_paths(
        model,
        textbook(y, M, np.diag(sigma**2), np.ones(size), 4 * np.eye(size))[2],
        1e-6,
        **values,
    )
    # What a basis takes from the data must not change with the x of a prediction.
    assert_allclose(
        model.predict(x[3:6], **values).mean, model.predict(x, **values).mean[3:6]
    )


def test_offsets():
    assert lm.Offsets("n", labels=[10, 2]).names == ("offset_10", "offset_2")
    assert_allclose(
        lm.Offsets("n").design_matrix({"n": [10, 2, 10]}), [[0, 1], [1, 0], [0, 1]]
    )
    big = lm.Offsets("id").design_matrix({"id": [2**62, 2**62 + 1]})
    assert_allclose(big, np.eye(2))
    with pytest.raises(ValueError, match="from the data"):
        lm.Offsets("n").names  # noqa: B018


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: lm.Sinusoid(), "exactly one"),
        (lambda: lm.Sinusoid(period=-1), "positive"),
        (lambda: lm.Sinusoid(period=1, names=["a"]), "2 columns, but 1 names"),
        (lambda: lm.Polynomial(1.5), "whole number"),
        (lambda: lm.BSpline([1, 1, 2]), "increasing"),
        (lambda: lm.Template([1, 1], [2, 3]), "repeat"),
        (lambda: lm.Template([0, 1], [2, 3]).design_matrix([2]), "outside="),
        (lambda: lm.GaussianLine(0, "w").design_matrix(x, w=[1, 0]), "width is 0.0"),
        (lambda: lm.Linear(["a", "b"]).design_matrix(np.ones((4, 3))), r"\(N, 2\)"),
    ],
)
def test_bad_settings(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()
