"""Python 3.14 evaluates an annotation only when it is asked for."""

import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose

import linmarg as lm

pytestmark = pytest.mark.skipif(sys.version_info < (3, 14), reason="needs Python 3.14")


def test_annotations_may_name_what_was_never_imported():
    def decay(x: Absent, a: float, tau: Absent[float]) -> Absent:  # noqa: F821
        return a * np.exp(-x / tau)

    def jitter(tau: Absent):  # noqa: F821
        return tau / 100

    class Decay(lm.Basis):
        names = ("a",)

        def columns(self, x: Absent, tau: Absent):  # noqa: F821
            return [decay(x, 1.0, tau)]

    x = np.linspace(0, 5, 20)
    y = decay(x, 2, 3)
    assert_allclose(lm.curve_fit(decay, x, y)[0], [2, 3])
    data = lm.Likelihood(x, y, 0.1, jitter=jitter)
    model = lm.LinearGaussianModel(Decay(), lm.GaussianPrior(std=3), data)
    batch = model.log_marginal_likelihood(tau=np.linspace(2, 3, 5000))
    assert_allclose(batch[-1], model.marginalize(tau=3).log_evidence)
