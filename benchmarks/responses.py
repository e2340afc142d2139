"""Models that pass through a measured response, on one core and in CPU time.

python -m benchmarks.responses
"""

import time
import warnings

import numpy as np
from scipy import linalg, ndimage, signal

import linmarg as lm
from benchmarks.many_curves import looped
from benchmarks.timing import header, race, row

CURVES, LOOPED = 20_000, 100
EXPOSURE = np.linspace(-0.5, 0.5, 31)


def responses(size):
    """Functions from a curve, as a function of time, to what is measured."""
    t = np.linspace(0, 25, size)
    # A measured response has noise in every channel, so no band holds it.
    measured = np.exp(-0.5 * ((t - 2) / 0.3) ** 2)
    measured += 1e-4 * np.random.default_rng(0).random(size)
    measured /= measured.sum()
    short, matrix = measured[(t > 1) & (t < 3)], linalg.toeplitz(measured, 0 * t)
    return t, {
        "np.convolve": lambda f: np.convolve(f(t), measured)[:size],
        "np.convolve, short": lambda f: np.convolve(f(t), short, "same"),
        "fftconvolve": lambda f: signal.fftconvolve(f(t), measured)[:size],
        "gaussian_filter1d": lambda f: ndimage.gaussian_filter1d(f(t), size / 100),
        "matrix @": lambda f: matrix @ f(t),
        "cumsum": lambda f: np.cumsum(f(t)) / size * 8,
        "31 times an exposure": lambda f: f(t[:, None] + EXPOSURE).mean(axis=1),
    }


def of_cube(t, response):
    """The gain over a loop of scipy's fits, from a start and with only a range."""

    def f(_, a, tau, c):
        return response(lambda t: a * np.exp(-t / tau)) + c

    rng = np.random.default_rng(1)
    truths = rng.uniform([1, 1, 0], [3, 4, 1], (500, 3))
    y = rng.normal(np.resize([f(t, *v) for v in truths], (CURVES, len(t))), 0.02)
    start = np.array([2, 2, 0.5])
    rivals = (
        lambda: looped(f, t, y[:LOOPED], start),
        lambda: lm.curve_fit(f, t, y, start)[0],
        lambda: lm.curve_fit(f, t, y, bounds={"tau": (0.1, 50)}, rng=0)[0],
    )
    theirs, *ours = (
        [
            ((f(t, *v) - curve) ** 2).sum()
            for v, curve in zip(rival(), y[:LOOPED], strict=False)
        ]
        for rival in rivals
    )
    np.testing.assert_allclose(ours, [theirs] * 2, 1e-6)
    loop, *times = race(*rivals, rounds=2, clock=time.process_time)
    return [f"{loop / LOOPED * CURVES / seconds:.0f}×" for seconds in times]


def of_basis(t, response, count=4096):
    """The microseconds a sample, and the gain over the same code run by NumPy."""

    class Mine(lm.Basis):
        names = ("a",)

        def columns(self, x, tau):
            return [response(lambda t: np.exp(-t / tau))]

    class Looped(Mine):
        vectorized = False

    y = np.random.default_rng(2).normal(Mine().columns(t, 2.0)[0], 0.1)
    data, prior = lm.Likelihood(t, y, 0.1), lm.GaussianPrior(std=3)
    ours, theirs = (
        lm.LinearGaussianModel(
            kind() + lm.Constant(), prior, data
        ).log_marginal_likelihood
        for kind in (Mine, Looped)
    )
    taus = np.linspace(1, 3, count)
    np.testing.assert_allclose(ours(tau=taus)[::64], theirs(tau=taus[::64]), 0, 1e-6)
    times = race(
        lambda: ours(tau=taus),
        lambda: theirs(tau=taus[::16]),
        rounds=3,
        clock=time.process_time,
    )
    return f"{1e6 * times[0] / count:.2f}, {16 * times[1] / times[0]:.0f}×"


def main():
    lm.set_num_threads(1)
    warnings.simplefilter("ignore")
    header("response", "a cube, from a start", "blind", "a basis, N = 256", "N = 2,048")
    (t, short), (more, long) = responses(256), responses(2048)
    for name, response in short.items():
        row(
            name,
            *of_cube(t, response),
            of_basis(t, response),
            of_basis(more, long[name]),
        )


if __name__ == "__main__":
    main()
