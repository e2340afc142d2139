"""The real-data problems that the benchmarks and the tests share.

The files are read from ../shared/data, or from the folder in LINMARG_DATA.
"""

import os
from pathlib import Path

import numpy as np
from scipy import stats

import linmarg as lm

DATA = Path(os.environ.get("LINMARG_DATA", Path(__file__).parents[2] / "shared/data"))


def light_curve():
    t, mag, error = np.loadtxt(
        DATA / "lightcurves/linear_11375941.csv", delimiter=",", skiprows=1, unpack=True
    )
    return lm.Likelihood(t, mag, error)


def linear_survey():
    data = light_curve()
    basis = lm.Sinusoid(period="P", x0=data.x.mean()) + lm.Constant()
    model = lm.LinearGaussianModel(
        basis, lm.GaussianPrior([0, 0, 16], std=[1, 1, 5]), data
    )
    return lm.MarginalPosterior(model, {"P": stats.loguniform(1 / 24, 100)})


def peg51():
    t, v, error = np.loadtxt(DATA / "rv/51peg.txt", unpack=True)
    linear, priors = lm.orbits.joker_priors(1, 1000, 30.0)
    model = lm.LinearGaussianModel(
        lm.Keplerian(t_ref=t.mean()) + lm.Constant("v0"),
        linear * lm.GaussianPrior(std={"v0": 100}),
        lm.Likelihood(t, v, error, jitter="s"),
    )
    return lm.MarginalPosterior(model, priors | {"s": stats.loguniform(0.1, 100)})


def bh3_astrometry():
    t, w, error, psi, factor = np.loadtxt(
        DATA / "astrometry/gaia_bh3.rdb", skiprows=2, unpack=True
    )
    x = {"t": t, "psi": psi, "parallax_factor": factor}
    basis = lm.FiveParameterAstrometry(t_ref=57936.375) + lm.ThieleInnes(
        t_ref=57936.375
    )
    return lm.Likelihood(x, w, error, jitter="s", basis=basis, name="astrometry")


def bh3():
    model = lm.LinearGaussianModel(None, lm.GaussianPrior(std=300), bh3_astrometry())
    priors = {
        "P": stats.loguniform(100, 20_000),
        "e": stats.uniform(0, 0.99),
        "M0": lm.UniformAngle(),
        "s": stats.loguniform(0.001, 10),
    }
    return lm.MarginalPosterior(model, priors)


def hd164922(planets=2):
    table = np.genfromtxt(
        DATA / "rv/hd164922.txt", names=True, dtype=None, encoding="utf8"
    )
    data, priors, widths, orbits = [], {}, {}, []
    for suffix, low, high in [("_b", 300, 5000), ("_c", 10, 300)][:planets]:
        names = {name: name + suffix for name in ("P", "e", "omega", "M0", "K")}
        orbits.append(lm.Keplerian(t_ref=table["time"].mean()).rename(**names))
        priors |= lm.orbits.joker_priors(low, high, 10.0, suffix=suffix).nonlinear
        widths[names["K"]] = 10
    for name in np.unique(table["tel"]).tolist():
        rows = table[table["tel"] == name]
        own = {"jitter": f"s_{name}", "basis": lm.Constant(f"v_{name}"), "name": name}
        data.append(lm.Likelihood(rows["time"], rows["mnvel"], rows["errvel"], **own))
        priors[f"s_{name}"] = stats.loguniform(0.1, 20)
        widths[f"v_{name}"] = 20
    model = lm.LinearGaussianModel(
        sum(orbits) or None, lm.GaussianPrior(std=widths), data
    )
    return lm.MarginalPosterior(model, priors)


class Cycles(lm.Basis):
    names = ("b1", "b2", "b3", "b5", "b6", "b8", "b9")

    def columns(self, x, b4, b7):
        waves = [f(2 * np.pi * x / p) for p in (12, b4, b7) for f in (np.cos, np.sin)]
        return [np.ones_like(x), *waves]


class Peaks(lm.Basis):
    names = ("b1", "b3", "b6")

    def columns(self, x, b2, b4, b5, b7, b8):
        return [
            np.exp(-b2 * x),
            np.exp(-(((x - b4) / b5) ** 2)),
            np.exp(-(((x - b7) / b8) ** 2)),
        ]


class Decays(lm.Basis):
    names = ("b1", "b2", "b3")

    def columns(self, x, b4, b5):
        return [np.ones_like(x), np.exp(-b4 * x), np.exp(-b5 * x)]


def nist(name):
    """A target, and the certified value and deviation of each nonlinear parameter.

    The priors do not tell the two like terms of each model apart.
    """
    period = stats.loguniform(2, 200)
    centre = stats.uniform(0, 250)
    width = stats.loguniform(1, 200)
    rate = stats.loguniform(1e-4, 1)
    basis, priors = {
        "ENSO": (Cycles(), {"b4": period, "b7": period}),
        "Gauss1": (
            Peaks(),
            {"b2": rate, "b4": centre, "b5": width, "b7": centre, "b8": width},
        ),
        "MGH17": (Decays(), {"b4": rate, "b5": rate}),
    }[name]
    lines = (DATA / f"nist/{name}.dat").read_text().splitlines()
    words = [line.split() for line in lines[40:60]]
    certified = {
        w[0]: (float(w[4]), float(w[5])) for w in words if w and w[0] in priors
    }
    sigma = next(float(w[-1]) for w in words if w[:2] == ["Residual", "Standard"])
    y, x = np.loadtxt(lines[60:], unpack=True)
    prior = lm.GaussianPrior(std=1000 * np.abs(y).max())
    model = lm.LinearGaussianModel(basis, prior, lm.Likelihood(x, y, sigma))
    return lm.MarginalPosterior(model, priors), certified


class Mode(lm.Basis):
    """A complex decay, as real parts above imaginary parts."""

    names = ("re", "im")

    def columns(self, x, f, g):
        phase = 2 * np.pi * f * x["t"] - x["part"] * np.pi / 2
        return [
            np.exp(-g * x["t"]) * np.cos(phase),
            -np.exp(-g * x["t"]) * np.sin(phase),
        ]


class Lines(lm.Basis):
    names = ("Hb", "O3", "Ha", "N2", "S2")

    def columns(self, x, z, v):
        at_rest = 4862.7, 5008.2, 6564.6, 6585.3, 6718.3
        return [
            np.exp(-0.5 * ((x / (w * (1 + z)) - 1) * 3e5 / v) ** 2) for w in at_rest
        ]


class Box(lm.Basis):
    names = ("depth",)

    def columns(self, x, P, phase, length):
        return [-1.0 * (abs((x / P - phase + 0.5) % 1 - 0.5) * P < length / 2)]


def searches():
    """Simulated blind searches: two complex modes, a redshift, and a transit."""
    rng = np.random.default_rng(4)
    t = np.arange(512) * 1e-3

    def target(basis, x, coefficients, truth, sigma, priors):
        y = rng.normal(basis.design_matrix(x, **truth) @ coefficients, sigma)
        model = lm.LinearGaussianModel(
            basis, lm.GaussianPrior(std=5), lm.Likelihood(x, y, sigma)
        )
        return lm.MarginalPosterior(model, priors)

    frequency = stats.uniform(-500, 1000)
    rate = stats.loguniform(1, 200)
    return {
        "two complex modes": target(
            Mode() + Mode().rename(re="re2", im="im2", f="f2", g="g2"),
            {"t": np.tile(t, 2), "part": np.repeat([0.0, 1], 512)},
            [1.8, 0.8, 0.5, -0.8],
            {"f": 112, "g": 8, "f2": -87, "g2": 20},
            0.3,
            {"f": frequency, "f2": frequency, "g": rate, "g2": rate},
        ),
        "a redshift": target(
            Lines() + lm.Chebyshev(1, (4500, 9000)),
            np.linspace(4500, 9000, 2000),
            [1, 0.15, 3, 1, 0.05, 2, 0.5],
            {"z": 0.2137, "v": 150},
            0.3,
            {"z": stats.uniform(0, 0.33), "v": stats.loguniform(50, 600)},
        ),
        "a transit": target(
            Box() + lm.Constant(),
            np.linspace(0, 27, 3000),
            [1.0, 0],
            {"P": 3.7123, "phase": 0.3, "length": 0.12},
            0.8,
            {
                "P": stats.loguniform(1, 13),
                "phase": stats.uniform(0, 1),
                "length": stats.loguniform(0.04, 0.3),
            },
        ),
    }


class Decay(lm.Basis):
    names = ("amplitude",)

    def columns(self, x, tau):
        return [np.exp(-x / tau)]


def first_fit():
    """The README's."""
    rng = np.random.default_rng(0)
    x = rng.uniform(0, 20, 40)
    y = 5 * np.exp(-x / 4) + np.sin(2 * np.pi * x / 3) + rng.normal(0, 0.2, 40)
    prior = lm.GaussianPrior(std=3 * abs(y).max())
    model = lm.LinearGaussianModel(
        Decay() + lm.Sinusoid("P"), prior, lm.Likelihood(x, y, 0.2)
    )
    return lm.MarginalPosterior(
        model, {"tau": stats.loguniform(0.1, 100), "P": stats.loguniform(0.5, 50)}
    )


def lanczos3():
    y, x = np.loadtxt(DATA / "nist/Lanczos3.dat", skiprows=60, unpack=True)

    class Rates(lm.Basis):
        names = ("b1", "b3", "b5")

        def columns(self, x, b2, b4, b6):
            return [np.exp(-b2 * x), np.exp(-b4 * x), np.exp(-b6 * x)]

    model = lm.LinearGaussianModel(
        Rates(), lm.GaussianPrior(std=10), lm.Likelihood(x, y, 2.9923e-5)
    )
    return lm.MarginalPosterior(
        model, dict.fromkeys(model.parameters, stats.loguniform(0.01, 100))
    )


def blind_problems():
    """Every problem on which `sample` is timed."""
    orbits = {
        "LINEAR 11375941": linear_survey(),
        "51 Peg": peg51(),
        "Gaia BH3": bh3(),
        "HD 164922": hd164922(),
    }
    certified = {f"NIST {name}": nist(name)[0] for name in ("ENSO", "Gauss1", "MGH17")}
    return (
        orbits
        | certified
        | searches()
        | {"NIST Lanczos3": lanczos3(), "the README's fit": first_fit()}
    )
