import mpmath as mp
import numpy as np
import pytest

from linmarg._compiler.intervals import log_mass_between


def exact(low, high, mean, variance):
    with mp.workdps(60):
        a, b = ((mp.mpf(end) - mean) / mp.sqrt(variance) for end in (low, high))
        if a > -b:  # Tails are accurate on the negative side.
            a, b = -b, -a
        return float(mp.log(mp.ncdf(b) - mp.ncdf(a)))


@pytest.mark.parametrize(
    "low, high", [(0, np.inf), (-np.inf, 2.5), (-1, 3), (0.25, 0.26)]
)
def test_the_mass_is_right_from_deep_inside_to_far_outside(low, high):
    rng = np.random.default_rng(0)
    mean = rng.choice([-1, 1], 301) * 10 ** rng.uniform(-3, 4, 301)
    factor = rng.normal(size=(301, 3)) * 10 ** rng.uniform(-2, 1, (301, 1))
    variance = (factor**2).sum(axis=1)
    expected = [exact(low, high, *pair) for pair in zip(mean, variance, strict=True)]
    found = log_mass_between(low, high, mean, factor)
    np.testing.assert_allclose(found, expected, rtol=1e-13, atol=1e-11)


@pytest.mark.parametrize("high", [2, np.inf])
def test_a_pinned_coefficient_is_all_inside_or_all_outside(high):
    inside, outside = log_mass_between(0, high, np.array([1.0, -1.0]), np.zeros((2, 1)))
    assert inside == 0
    assert outside < -1e100
