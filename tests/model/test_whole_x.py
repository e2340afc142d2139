"""Predictions warn if a basis would give another curve at the new x."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import linmarg as lm

X = np.linspace(0, 10, 21)
LATER = np.linspace(8, 14, 21)
COLUMNS = {
    "mean": lambda x: x - x.mean(),
    "maximum": lambda x: x / x.max(),
    "convolution": lambda x: np.convolve(np.sin(x), np.ones(3), "same"),
    "captured array": lambda x: x * np.cos(X),
}


def model_of(column, table=False, **options):
    class Own(lm.Basis):
        names = ("b",)

        def columns(self, x, p):
            return [p * column(x["t"] if table else x)]

    data = lm.Likelihood({"t": X} if table else X, 2 * X, 0.01, **options)
    return lm.LinearGaussianModel(Own() + lm.Constant(), lm.GaussianPrior(std=99), data)


@pytest.mark.parametrize("table", [False, True])
@pytest.mark.parametrize("kind", COLUMNS)
def test_code_that_needs_the_whole_of_x_warns(kind, table):
    model = model_of(COLUMNS[kind], table)
    old, new = ({"t": x} if table else x for x in (X, LATER))
    model.predict(old, p=1)
    model.predict(new, p=1, component="offset")
    with pytest.warns(lm.InputWarning, match="depends on the other rows, for 'b'"):
        model.predict(new, p=1)
    with pytest.warns(lm.InputWarning, match="not the curve that was fitted"):
        model.curves(new, {"b": [1, 2], "offset": [0, 0], "p": [1, 2]})


def test_a_mean_that_needs_the_whole_of_x_warns():
    model = model_of(np.sin, mean=lambda x: x - x.mean())
    with pytest.warns(lm.InputWarning, match="for the mean"):
        model.predict(LATER, p=1)


def test_a_new_x_that_gives_the_same_curve_does_not_warn():
    model = model_of(lambda x: x - x.min())
    longer = np.linspace(0, 20, 7)
    assert_allclose(model.predict(longer, p=1).mean, 2 * longer, atol=1e-4)
