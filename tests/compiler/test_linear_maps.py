"""Convolutions, filters and matrices of traced values, against plain calls."""

import numpy as np
import pytest
from astropy import convolution
from scipy import integrate, ndimage, optimize, signal, sparse, stats

import linmarg as lm
from linmarg._compiler.graph.derivatives import derivatives, with_slopes
from linmarg._compiler.reduction import products
from linmarg._compiler.reduction.columns import Columns
from linmarg._compiler.reduction.product_plans import plans_of
from linmarg._compiler.tracing.branches import trace
from linmarg._input.functions import as_traced
from tests.compiler.columns import run_filler
from tests.reference import assert_paths, traced_route

RNG = np.random.default_rng(0)
N = 101
X = np.linspace(0, 10, N)
SHORT, EVEN, LONG = RNG.random(7), RNG.random(6), RNG.random(2 * N)
MATRIX = RNG.normal(size=(N, 3 * N))
BANDED = sparse.csr_array(np.triu(np.tril(MATRIX[:, :N], 3), -2))
FINE = np.linspace(-1, 11, 3 * N)
SMOOTHING = convolution.Gaussian1DKernel(2)
BATCH = {"a": RNG.uniform(1, 2, (37, 1)), "tau": RNG.uniform(0.5, 5, (37, 1))}

#: Each takes the curve as a function of x.
MAPS = {
    "full, cut": lambda f: np.convolve(f(X), LONG)[:N],
    "same": lambda f: np.convolve(EVEN, f(X), "same"),
    "valid": lambda f: np.convolve(f(FINE), LONG, "valid")[1:],
    "the kernel varies": lambda f: np.convolve(LONG[:N], f(X[:9]), "same"),
    "correlate": lambda f: np.correlate(f(X), EVEN, "same"),
    "fftconvolve": lambda f: signal.fftconvolve(f(X), EVEN, mode="same", axes=-1),
    "recursive": lambda f: signal.lfilter([0.2], [1, -0.8], f(X)),
    "savgol": lambda f: signal.savgol_filter(f(X), 9, 3),
    "reflect": lambda f: ndimage.gaussian_filter1d(f(X), 2.5),
    "mirror": lambda f: ndimage.convolve1d(f(X), EVEN, mode="mirror", origin=1),
    "nearest": lambda f: ndimage.uniform_filter1d(f(X), 4, mode="nearest"),
    "wrap": lambda f: ndimage.correlate1d(input=f(X), weights=SHORT, mode="wrap"),
    "astropy": lambda f: convolution.convolve(f(X), SMOOTHING, boundary="extend"),
    "matrix": lambda f: MATRIX @ f(FINE),
    "from the right": lambda f: f(FINE).dot(MATRIX.T),
    "sparse": lambda f: BANDED @ f(X) + f(X) @ BANDED.T,
    "cumsum": lambda f: f(FINE).cumsum()[2::3],
    "trapezoids": lambda f: integrate.cumulative_trapezoid(f(X), X, initial=0),
    "exposures": lambda f: f(X[:, None] + np.linspace(0, 0.1, 70)).mean(axis=1),
    "resampled": lambda f: np.interp(1.3 * X - 2, FINE, f(FINE), left=0),
    "nested": lambda f: np.cumsum(np.sqrt(np.convolve(f(X) ** 2, SHORT, "same"))),
    "one row": lambda f: f(X) / np.convolve(f(X), SHORT)[5],
    "complex": lambda f: np.convolve(f(X) * np.exp(1j * X), SHORT, "same").imag,
}


def curve_of(apply):
    return lambda a, tau: apply(lambda x: a * np.exp(-x / tau) * np.cos(x * tau))


def traced(function, size=N):
    def columns(values):
        return [as_traced(function, None, values)[0](**values)]

    return trace(columns, list(BATCH), size, BATCH)


def plainly(function, tau=BATCH["tau"]):
    return np.array([function(*v) for v in np.hstack([BATCH["a"], tau])])


def assert_close(found, expected, share=1e-13):
    np.testing.assert_allclose(found, expected, 0, share * np.abs(expected).max())


@pytest.mark.parametrize("name", MAPS)
def test_values_and_slopes(name):
    function = curve_of(MAPS[name])
    found, expected = traced(function), plainly(function)
    assert not isinstance(found, str), found
    assert found.reduces
    assert_close(found.evaluate(BATCH)[found.outputs[0]], expected)
    ends = (plainly(function, BATCH["tau"] + step) for step in (1e-6, -1e-6))
    slope = np.subtract(*ends) / 2e-6
    assert_close(derivatives(found, BATCH, [1.0])["tau"], slope, 1e-6)
    columns = Columns(with_slopes(found, ["tau"]), list(BATCH), np.ones(N))
    values, slopes = columns.at(np.hstack(list(BATCH.values())).T)
    assert_close(values.T, expected)
    assert_close(slopes.T, slope, 1e-6)


def methods_of(found):
    return [plan.method for _, plan, _ in plans_of(found, True).values()]


@pytest.mark.parametrize(("size", "start"), [(500, 0), (1024, 0), (700, 650)])
def test_a_long_kernel_goes_by_a_fourier_transform(size, start):
    x, kernel = np.linspace(0, 10, size), RNG.random(size)

    def function(a, tau):
        return a * np.convolve(np.exp(-x / tau), kernel)[start : start + size] + 1

    found = traced(function, size)
    assert methods_of(found) == [products.by_transform]
    assert_close(run_filler(found, BATCH)[0], plainly(function))


def test_but_not_where_its_rounding_would_show():
    x = np.linspace(0, 100, 1000)

    def function(a, tau):
        return a * np.log(np.convolve(np.exp(-x / tau), np.exp(-x))[:1000])

    found = traced(function, 1000)
    assert methods_of(found) == [products.by_band]
    assert_close(run_filler(found, BATCH)[0], plainly(function))


def test_a_value_that_is_not_finite_is_left_to_numpy_wherever_it_lies():
    def function(a, tau):
        return np.fmax(signal.fftconvolve(np.log(10 + tau - FINE), SHORT)[:N], a)

    is_doubted = np.isnan(run_filler(traced(function), BATCH)[0]).any(axis=1)
    assert is_doubted.any()
    assert (is_doubted == (BATCH["tau"][:, 0] < 1)).all()


@pytest.mark.parametrize(
    ("function", "reason"),
    [
        (lambda a, tau: np.convolve(a + X, X / tau)[:N], "more than one array"),
        (
            lambda a, tau: ndimage.convolve1d(X / tau, SHORT, mode="constant", cval=1),
            "no simple product",
        ),
        (lambda a, tau: signal.lfilter([1], np.array([1, 0.1]) * [1, a], X), ""),
        (lambda a, tau: ndimage.gaussian_filter1d(X, tau), "gaussian_filter1d"),
    ],
)
def test_what_is_no_fixed_linear_map_is_declined(function, reason):
    found = traced(function)
    assert isinstance(found, str)
    assert reason in found


class Blurred(lm.Basis):
    names = ("a",)
    response = SHORT / SHORT.sum()

    def columns(self, x, tau):
        return [signal.convolve(np.exp(-x / tau), self.response, mode="same")]


@pytest.mark.filterwarnings("ignore::linmarg.VectorizationWarning")
@pytest.mark.parametrize("correlation", [0.0, 0.5])
def test_the_likelihood_of_a_blurred_basis(correlation):
    cov = 0.01 * correlation ** np.abs(np.arange(N) - np.arange(N)[:, None])
    y = RNG.normal(3 * Blurred().columns(X, 2.0)[0] + 1, 0.1)
    data = lm.Likelihood(X, y, cov=cov) if correlation else lm.Likelihood(X, y, 0.1)
    model = lm.LinearGaussianModel(
        Blurred() + lm.Constant(), lm.GaussianPrior(std=5), data
    )
    M = np.column_stack([Blurred().columns(X, 2.1)[0], X**0])
    expected = stats.multivariate_normal(cov=cov + 25 * M @ M.T).logpdf(y)
    assert not traced_route(model, tau=BATCH["tau"]).compiled.needs_numpy
    assert_paths(model, expected, tau=2.1)
    for count in 3, 16:  # Kernels with fewer lanes.
        for _ in range(12):
            found = model.log_marginal_likelihood(tau=np.full(count, 2.1))
        np.testing.assert_allclose(found, expected, 0, 1e-7)


def test_a_cube_of_blurred_decays_is_fitted_without_a_call_for_each():
    calls = np.zeros(1).data  # A trace would work on a copy of a list.

    def f(x, a, tau, c):
        calls[0] += 1
        return ndimage.gaussian_filter1d(a * np.exp(-x / tau), 2) + c

    truths = RNG.uniform(1, 3, (300, 3))
    y = RNG.normal([f(X, *truth) for truth in truths], 0.02)
    expected = [optimize.curve_fit(f, X, curve, [2, 2, 2])[0] for curve in y[:5]]
    calls[0] = 0
    np.testing.assert_allclose(lm.curve_fit(f, X, y, [2, 2, 2])[0][:5], expected, 1e-5)
    assert calls[0] < len(y)
