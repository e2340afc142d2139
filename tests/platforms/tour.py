"""A little of every kind of work, which between them use every kernel."""

import warnings

import numpy as np
from scipy import special, stats

import linmarg as lm

RNG = np.random.default_rng(0)
T = np.sort(RNG.uniform(0, 30, 24))
Y = RNG.normal(2 * np.sin(2 * np.pi * T / 7) + np.exp(-T / 5), 0.3)
PRIOR = lm.GaussianPrior(std=3)
#: Enough samples for a batch to be compiled.
PERIODS = np.linspace(5, 9, 600)


def decay(x, a, tau, c):
    return a * np.exp(-x / tau) + c


class Everything(lm.Basis):
    names = ("power", "line", "bessel", "table")

    def columns(self, x, P):
        line = special.voigt_profile(x - P, 1.0, P / 9)
        table = np.interp(x - P, T, Y)
        return [
            (1 + x) ** (-P / 9),
            line / line.sum(-1, keepdims=True),
            special.j0(x / P),
            table,
        ]


def model(basis, **options):
    options = options or {"sigma": 0.3}
    return lm.LinearGaussianModel(basis, PRIOR, lm.Likelihood(T, Y, **options))


def batches():
    wave, kernels = lm.Sinusoid("P"), lm.kernels
    dense = 0.09 * np.eye(24) + 0.05 * np.exp(-abs(T - T[:, None]))
    models = [
        model(Everything()),
        model(lm.Keplerian(eccentricity=0.3, omega=1, phase=2) + lm.Constant()),
        model(wave, sigma=0.3, jitter=lambda P: P / 50),
        model(wave, cov=dense),
        model(wave, noise=lm.ProcessNoise(kernels.Matern32(1, "P"), 0.3)),
        model(wave, noise=lm.ProcessNoise(kernels.SquaredExponential(1, "P"), 0.3)),
    ]
    return [one.log_marginal_likelihood(P=PERIODS)[::150] for one in models]


def long_series():
    t = np.sort(RNG.uniform(0, 1000, 5000))
    data = lm.Likelihood(t, RNG.normal(np.sin(2 * np.pi * t)), 1.0)
    return lm.LinearGaussianModel(lm.Sinusoid(frequency="f"), PRIOR, data)


def ill_conditioned():
    data = lm.Likelihood(T + 100, Y, 0.3)
    flat = lm.GaussianPrior(std=np.inf)
    found = lm.LinearGaussianModel(lm.Polynomial(7), flat, data).marginalize()
    return found.posterior.mean


def process():
    noise = lm.ProcessNoise(lm.kernels.Matern32(1, 4), 0.3)
    found = model(lm.Constant(), noise=noise).predict_process([3.0, 11.0])
    return [found.mean, found.std, found.sample(1, rng=0)[0]]


def not_gaussian():
    waves, period = model(lm.Sinusoid("P") + lm.Constant()), stats.uniform(5, 4)
    bounds = dict.fromkeys(waves.names, (0, None))
    bounded = lm.MarginalPosterior(waves, {"P": period}, bounds=bounds)
    laplace = lm.MarginalPosterior(waves, {"P": period, "sin": stats.laplace()})
    return [target.log_prob(PERIODS[::150, None]) for target in (bounded, laplace)]


def fits():
    curves = decay(T, 3, np.linspace(3, 6, 40)[:, None], 1) + 0.05 * np.sin(9 * T)
    one, many = (lm.curve_fit(decay, T, y, [1, 4, 0])[0] for y in (curves[0], curves))
    return [one, many[-1]]


def waves(x, a, tau, b, omega):
    return a * np.exp(-x / tau) + b * np.sin(omega * x)


def searches():
    """With no start, they meet a negative tau at which the column overflows."""
    y = waves(T, 5, 4, 1, 2) + 0.05 * np.sin(9 * T)
    free = lm.curve_fit(waves, T, y, rng=0)
    bounded = lm.MarginalPosterior(
        model(lm.Sinusoid("P"), sigma=0.3, jitter=lambda P: P / 50),
        {"P": stats.loguniform(1, 20)},
        bounds={"cos": (0.5, None)},
    )
    return [*free[0], bounded.optimize(rng=0)["P"]]


def repeated_calls():
    line = lm.GaussianLine("center", lambda center: center / 4)
    target = lm.MarginalPosterior(model(line), {"center": stats.gamma(5)})
    walkers = np.linspace(3, 8, 5)[:, None]
    rounds = [
        (target.log_prob(walkers), target.log_prob(walkers[0])) for _ in range(10)
    ]
    return np.hstack(rounds[-1])


class Blurred(lm.Basis):
    names = ("short", "long", "total", "exposed")

    def columns(self, x, tau):
        fine = np.exp(-np.linspace(0, 10, 1000) / tau)
        return [
            np.convolve(np.exp(-x / tau), [0.2, 0.5, 0.3], "same"),
            np.convolve(fine, np.hanning(1000))[::10][: len(x)] / 100,
            np.cumsum(np.sin(x / tau)),
            np.cos((x[:, None] + np.linspace(0, 1, 80)) / tau).mean(axis=1),
        ]


def responses():
    with warnings.catch_warnings(action="ignore", category=lm.VectorizationWarning):
        return model(Blurred()).log_marginal_likelihood(tau=PERIODS)[::150]


def evidence():
    target = lm.MarginalPosterior(model(lm.Sinusoid("P")), {"P": stats.uniform(5, 4)})
    return [target.sample(100, rng=0, progress=False).log_evidence]


EXACT = (
    batches,
    ill_conditioned,
    process,
    not_gaussian,
    fits,
    searches,
    repeated_calls,
    responses,
)
