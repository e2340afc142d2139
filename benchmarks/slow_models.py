"""How many calls `sample` makes of code that is not compiled, and how right it is.

    python -m benchmarks.slow_models [seeds]

The reference is a run of the usual rounds with 20,000 samples. For the count, each
model is kept from being compiled.
"""

import sys
import warnings
from unittest import mock

import numpy as np
from scipy import signal, special, stats

import linmarg as lm
from benchmarks.problems import DATA
from benchmarks.timing import header, row
from linmarg.sampling.automatic import run

T = np.linspace(0.2, 20, 60)
RATE, TIME = stats.loguniform(0.01, 10), stats.loguniform(0.1, 50)


class Counted(lm.Basis):
    """It counts the samples at which it is called. The copy keeps it from compiling."""

    samples = 0

    def __init__(self, function, names, parameters):
        self.function, self.names, self._parameters = function, names, parameters

    @property
    def parameters(self):
        return self._parameters

    def columns(self, x, **values):
        values = {
            k: np.frombuffer(v.tobytes()).reshape(v.shape) for k, v in values.items()
        }
        Counted.samples += next(iter(values.values())).size
        return self.function(x, **values)


def target_of(function, priors, truth, amplitudes, sigma, copies=1, **noise):
    """Simulated data. With copies, ``truth`` has a row for each."""
    names = tuple(name for name in priors if name != "jitter")
    columns = [
        column
        for values in np.atleast_2d(truth)
        for column in function(T, **dict(zip(names, values, strict=True)))
    ]
    y = np.random.default_rng(0).normal(np.dot(amplitudes, columns) + 1, sigma)
    linear = tuple(f"a{k}" for k in range(len(columns) // copies))
    basis = Counted(function, linear, names)
    basis = basis.repeat(copies) if copies > 1 else basis
    data = lm.Likelihood(T, y, sigma, **noise)
    model = lm.LinearGaussianModel(
        basis + lm.Constant(), lm.GaussianPrior(std=10), data
    )
    return lm.MarginalPosterior(model, priors)


def decay(t, tau):
    return [np.exp(-t / tau)]


def two_decays(t, fast, slow):
    return [np.exp(-t / fast), np.exp(-t / slow)]


def bateman(t, k1, k2):
    """The middle of a chain of reactions. Trading its rates only rescales it."""
    return [
        k1 * t * np.exp(-np.minimum(k1, k2) * t) * special.exprel(-abs(k1 - k2) * t)
    ]


def reversible(t, k1, k2, k3):
    """B in A ⇌ B → C."""
    total = k1 + k2 + k3
    gap = np.sqrt(total**2 - 4 * k1 * k3)
    slow, fast = (total - gap) / 2, (total + gap) / 2
    b = k1 / gap * (np.exp(-slow * t) - np.exp(-fast * t))
    return [b]


def chain(t, k1, k2, k3):
    """The third of a chain of reactions, with a mode for each order of its rates."""
    first, second = (bateman(t, k1, k)[0] for k in (k2, k3))
    return [k2 * (first - second) / (k3 - k2)]


def delayed(t, k1, k2, lag):
    return bateman(np.logaddexp(0, 4 * (t - lag)) / 4, k1, k2)


def stretched(t, tau, beta):
    return [np.exp(-((t / tau) ** beta))]


def flare(t, start, rise, fall, beta, floor):
    shape = np.exp(-((np.logaddexp(0, t - start) / fall) ** beta))
    return [special.expit((t - start) / rise) * (shape + floor)]


def real_decay():
    _, counts, irf, _ = np.loadtxt(
        DATA / "counts/tcspc_atto550.csv", delimiter=",", skiprows=1, unpack=True
    )
    t, response = 0.02743484 * np.arange(len(counts)), (irf - 0.7) / (irf - 0.7).sum()

    def blurred(t, fast, slow, shift):
        shifted = np.interp(t - shift, t, response, 0, 0)
        return [
            signal.fftconvolve(shifted, column, axes=-1)[..., : len(t)]
            for column in two_decays(t, fast, slow)
        ]

    priors = {"fast": stats.loguniform(0.1, 2.5), "slow": stats.loguniform(2.5, 20)}
    priors["shift"] = stats.uniform(-0.5, 1)
    basis = Counted(blurred, ("a1", "a2"), tuple(priors)) + lm.Constant()
    data = lm.Likelihood(t, counts, np.sqrt(np.maximum(counts, 1)))
    model = lm.LinearGaussianModel(basis, lm.GaussianPrior(std=1e5), data)
    return lm.MarginalPosterior(model, priors)


def problems():
    rates = dict.fromkeys(["k1", "k2"], RATE)
    of_flare = {"start": stats.uniform(0, 10), "rise": stats.loguniform(0.2, 5)}
    of_flare |= {"fall": TIME, "beta": stats.uniform(0.5, 2), "floor": stats.uniform()}
    times = {"fast": stats.loguniform(0.1, 3), "slow": stats.loguniform(3, 50)}
    found = {
        "a decay": target_of(decay, {"tau": TIME}, [3], [5], 0.1),
        "a faint decay": target_of(decay, {"tau": TIME}, [3], [0.3], 0.2),
        "a decay and a jitter": target_of(
            decay, {"tau": TIME, "jitter": RATE}, [3], [5], 0.1, jitter="jitter"
        ),
        "a stretched decay": target_of(
            stretched, {"tau": TIME, "beta": stats.uniform(0.2, 2)}, [3, 0.7], [5], 0.1
        ),
        "two decays": target_of(two_decays, times, [1, 6], [5, 3], 0.05),
        "two like decays (a call for each)": target_of(
            decay, {"tau": TIME}, [[1], [6]], [5, 3], 0.02, 2
        ),
        "two rates": target_of(bateman, rates, [0.8, 0.2], [5], 0.05),
        "two rates and a lag": target_of(
            delayed, rates | {"lag": stats.uniform(0, 5)}, [0.8, 0.2, 2], [5], 0.05
        ),
        "three rates": target_of(
            chain, rates | {"k3": RATE}, [2.5, 0.6, 0.15], [5], 0.005
        ),
        "three rates, on a ridge": target_of(
            reversible, rates | {"k3": RATE}, [0.8, 0.3, 0.2], [5], 0.05
        ),
        "a flare of five": target_of(flare, of_flare, [4, 0.5, 4, 1.2, 0.2], [8], 0.03),
    }
    return found | ({"the real decay": real_decay()} if DATA.is_dir() else {})


def counted(target, reference, **options):
    Counted.samples = 0
    samples = target.sample(1000, **options)
    error = samples.log_evidence - reference.log_evidence
    distance = max(
        stats.ks_2samp(samples[name], reference[name]).statistic
        for name in target.parameters
    )
    return Counted.samples, abs(error), distance, samples.reliable


def cells(runs):
    calls, errors, distances, reliable = np.transpose(runs)
    return (
        f"{np.median(calls):,.0f}, {calls.max():,.0f}",
        f"{errors.max():.3f}",
        f"{distances.max():.3f}",
        f"{reliable.sum():.0f}",
    )


def main(seeds=8):
    warnings.simplefilter("ignore")
    figures = "error in ln Z", "KS distance", "reliable"
    header("problem", "usual calls", "blind calls", *figures, "from a start", *figures)
    for name, target in problems().items():
        with mock.patch.object(run, "_is_dear", return_value=False):
            reference = target.sample(20_000, rng=99)
            usual = counted(target, reference, rng=0)[0]
        starts = {
            key: [mode.median[key] for mode in reference.modes]
            for key in target.parameters
        }
        blind = [counted(target, reference, rng=seed) for seed in range(seeds)]
        started = [
            counted(target, reference, rng=seed, start=starts) for seed in range(seeds)
        ]
        row(name, f"{usual:,}", *cells(blind), *cells(started))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
