"""NIST's nonlinear regressions, as functions with ranges that span decades."""

import inspect
from typing import NamedTuple

import numpy as np
from scipy import stats

import linmarg as lm
from benchmarks.problems import DATA


def _enso(x, b1, b2, b3, b4, b5, b6, b7, b8, b9):
    turn = 2 * np.pi * x
    annual = b1 + b2 * np.cos(turn / 12) + b3 * np.sin(turn / 12)
    second = b5 * np.cos(turn / b4) + b6 * np.sin(turn / b4)
    return annual + second + b8 * np.cos(turn / b7) + b9 * np.sin(turn / b7)


def _gauss(x, b1, b2, b3, b4, b5, b6, b7, b8):
    peaks = b3 * np.exp(-((x - b4) ** 2) / b5**2) + b6 * np.exp(
        -((x - b7) ** 2) / b8**2
    )
    return b1 * np.exp(-b2 * x) + peaks


def _lanczos(x, b1, b2, b3, b4, b5, b6):
    return b1 * np.exp(-b2 * x) + b3 * np.exp(-b4 * x) + b5 * np.exp(-b6 * x)


def _cubics(x, b1, b2, b3, b4, b5, b6, b7):
    return (b1 + b2 * x + b3 * x**2 + b4 * x**3) / (1 + b5 * x + b6 * x**2 + b7 * x**3)


def _rise(x, b1, b2):
    return b1 * (1 - np.exp(-b2 * x))


#: Each function, and the range of each of its nonlinear parameters.
MODELS = {
    "Bennett5": (
        lambda x, b1, b2, b3: b1 * (b2 + x) ** (-1 / b3),
        {"b2": (1, 1e3), "b3": (0.05, 50)},
    ),
    "BoxBOD": (_rise, {"b2": (1e-3, 100)}),
    "Chwirut1": (
        lambda x, b1, b2, b3: np.exp(-b1 * x) / (b2 + b3 * x),
        dict.fromkeys(["b1", "b2", "b3"], (1e-4, 10)),
    ),
    "ENSO": (_enso, dict.fromkeys(["b4", "b7"], (2.1, 200))),
    "Eckerle4": (
        lambda x, b1, b2, b3: b1 / b2 * np.exp(-0.5 * ((x - b3) / b2) ** 2),
        {"b2": (0.1, 100), "b3": (10, 1e3)},
    ),
    "Gauss1": (
        _gauss,
        {
            "b2": (1e-4, 1),
            "b4": (1, 250),
            "b5": (1, 200),
            "b7": (1, 250),
            "b8": (1, 200),
        },
    ),
    "Hahn1": (_cubics, {"b5": (-1, 1), "b6": (-0.01, 0.01), "b7": (-1e-4, 1e-4)}),
    "Lanczos3": (_lanczos, dict.fromkeys(["b2", "b4", "b6"], (0.01, 100))),
    "MGH10": (
        lambda x, b1, b2, b3: b1 * np.exp(b2 / (x + b3)),
        {"b2": (100, 1e6), "b3": (10, 1e5)},
    ),
    "MGH17": (
        lambda x, b1, b2, b3, b4, b5: b1 + b2 * np.exp(-x * b4) + b3 * np.exp(-x * b5),
        dict.fromkeys(["b4", "b5"], (1e-4, 10)),
    ),
    "Misra1a": (_rise, {"b2": (1e-7, 1)}),
    "Roszman1": (
        lambda x, b1, b2, b3, b4: b1 - b2 * x - np.arctan(b3 / (x - b4)) / np.pi,
        {"b3": (10, 1e5), "b4": (-1e4, 1e4)},
    ),
    "Thurber": (_cubics, dict.fromkeys(["b5", "b6", "b7"], (1e-3, 10))),
}


class Problem(NamedTuple):
    f: object
    ranges: dict
    x: np.ndarray
    y: np.ndarray
    #: NIST's far start and its near start, and the certified values and deviations.
    far: np.ndarray
    near: np.ndarray
    values: np.ndarray
    deviations: np.ndarray
    sigma: float
    #: Narrower ranges for `sample`, which refuses a column that overflows.
    sampled_ranges: dict | None

    @property
    def names(self):
        return list(inspect.signature(self.f).parameters)[1:]

    def target(self, y=None, sigma=None):
        """The problem with NIST's noise, a wide prior, and log-uniform positive
        ranges."""
        y = self.y if y is None else y
        sigma = sigma or self.sigma
        linear = [name for name in self.names if name not in self.ranges]
        widths = {
            k: 1e3 * abs(v)
            for k, v in zip(self.names, self.values, strict=True)
            if k in linear
        }
        prior = lm.GaussianPrior(std=widths) if linear else None
        model = lm.curve_fit(
            self.f, self.x, y, self.values, sigma, True, prior=prior
        ).target.model
        priors = {
            name: stats.loguniform(low, high)
            if low > 0
            else stats.uniform(low, high - low)
            for name, (low, high) in (self.sampled_ranges or self.ranges).items()
        }
        return lm.MarginalPosterior(model, priors)

    def best_digits(self, best):
        """`digits` of a best fit, in whichever labelling of like terms NIST used."""
        fits = [
            best,
            *(rival for rival in best.rivals if rival.diagnostics["relabelling"]),
        ]
        return max(
            self.digits([f[n] for n in self.names], [f.errors[n] for n in self.names])
            for f in fits
        )

    def digits(self, values, deviations=None):
        """The fewest correct digits of the values and of the deviations."""

        def count(found, exact):
            return -np.log10(np.max(np.abs(np.divide(found, exact) - 1)) + 1e-12)

        return count(values, self.values), 0 if deviations is None else count(
            deviations, self.deviations
        )


def load(name):
    lines = (DATA / f"nist/{name}.dat").read_text().splitlines()
    words = [line.split() for line in lines[40:60]]
    table = np.array([w[2:] for w in words if len(w) == 6 and w[1] == "="], float)
    sigma = next(float(w[-1]) for w in words if w[:2] == ["Residual", "Standard"])
    y, x = np.loadtxt(lines[60:], unpack=True)
    return Problem(
        *MODELS[name],
        x,
        y,
        *table.T,
        sigma,
        {"b2": (100, 3e4), "b3": (50, 1e4)} if name == "MGH10" else None,
    )
