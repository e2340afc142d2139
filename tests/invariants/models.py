"""Models from several fields, each written in more than one way."""

from typing import NamedTuple

import numpy as np
from scipy import special

from benchmarks import everyday

PI, exp, sin, cos, log = np.pi, np.exp, np.sin, np.cos, np.log
line, decades = np.linspace, np.geomspace


class Form(NamedTuple):
    name: str
    f: object
    x: np.ndarray
    truth: np.ndarray
    #: What the parameters can make up for: "x" or "y" in other units, and an "o"rigin.
    freedoms: str


def bump(x, centre, width):
    return exp(-0.5 * ((x - centre) / width) ** 2)


def _uneven(count, width):
    return np.sort(np.random.default_rng(count).uniform(0, width, count))


#: For each everyday model: its freedoms, and other ways to write it with their truths.
#: A way may have freedoms of its own.
_OTHER_WAYS = {
    "straight line": ("xyo", (lambda x, a, zero: a * (x - zero), [2, 1.5])),
    "cubic in years": (
        "xy",
        (
            lambda x, a, p, q, r: a * (x - p) * (x - q) * (x - r),
            [1e-3, 1965, 1990, 2012],
        ),
    ),
    "decay": (
        "xy",
        (lambda t, a, half, c: a * 0.5 ** (t / half) + c, [2.5, 0.5, 0.5]),
        (lambda t, a, b, c: exp(a + b * t) + c, [0.9, -1.3, 0.5], "xyo"),
    ),
    "decay in seconds": (
        "xy",
        (lambda t, a, k, c: c + (a - c) * exp(k * t), [4e3, -3e8, 50]),
    ),
    "two decays": (
        "xy",
        (lambda t, a, j, b, k: a * exp(-j * t) + b * exp(-k * t), [5, 0.7, 2, 0.08]),
        (
            lambda t, a, f, p, q: a * (f * exp(-t / p) + (1 - f) * exp(-t / q)),
            [7, 0.7, 1.5, 12],
        ),
    ),
    "stretched decay": ("xy", (lambda t, a, k, n: a * exp(-k * t**n), [3, 0.4, 0.6])),
    "blurred decay": (
        "y",
        (
            lambda t, a, tau, t0, s: (
                a * exp((t0 - t) / tau) * special.erfc((t0 - t) / s + s / (2 * tau))
            ),
            [450, 3, 2, 0.45],
            "xyo",
        ),
    ),
    "Gaussian": (
        "xyo",
        (lambda x, a, m, k: a * exp(-k * (x - m) ** 2), [3, 0.7, 0.35]),
        (lambda x, a, b, c: exp(a + b * x + c * x * x), [0.9, 0.5, -0.35], "xy"),
    ),
    "H alpha": (
        "xyo",
        (lambda x, a, m, w, c: c + a * 0.5 ** (2 * (x - m) / w) ** 2, [9, 6563, 5, 1]),
    ),
    "doublet": (
        "xyo",
        (
            lambda x, c, a, m, b, gap, w: (
                c * (1 - a * bump(x, m, w) - b * bump(x, m + gap, w))
            ),
            [5, 0.4, 589, 0.2, 0.6, 0.15],
        ),
    ),
    "Lorentzian": (
        "xyo",
        (lambda x, a, m, w, c: c + a / ((x - m) ** 2 + w), [12800, 520, 16, 100]),
    ),
    "Voigt": (
        "xyo",
        (
            lambda x, a, m, w, share: (
                a * (share / (1 + ((x - m) / w) ** 2) + (1 - share) * bump(x, m, w))
            ),
            [2.5, 0.5, 1.4, 0.5],
        ),
    ),
    "Fano": (
        "xyo",
        (
            lambda e, a, b, c, m, w: c + (a + b * (e - m)) / (w**2 + (e - m) ** 2),
            [1.1, 3, 1.5, 5, 0.5],
        ),
    ),
    "star image": (
        "xyo",
        (
            lambda p, a, u, v, w, sky: (
                sky + a / (1 + ((p[0] - u) ** 2 + (p[1] - v) ** 2) / w**2) ** 2.5
            ),
            [200, 7.3, 8.4, 3.5, 20],
        ),
    ),
    "Planck": ("xy", (lambda x, a, b: a / x**5 / (exp(b / x) - 1), [1e3, 2.5])),
    "Sersic": ("xy", (lambda r, a, k, n: a * exp(-k * r**n), [100, 1.5, 0.5])),
    "power law": (
        "xy",
        (lambda x, x0, b: (x / x0) ** b, [4.8, -0.7], "x"),
        (lambda x, a, b: 10 ** (a + b * np.log10(x)), [0.5, -0.7]),
    ),
    "sine": (
        "xyo",
        (lambda t, a, p, t0, c: a * sin(2 * PI * (t - t0) / p) + c, [2, 2.7, 0.4, 1]),
        (lambda t, a, f, turn: a * cos(2 * PI * (f * t + turn)), [2, 1.37, 0.2]),
    ),
    "weekly cycle": (
        "xyo",
        (lambda t, a, w, d, c: c + a * cos(w * t + np.radians(d)), [3, 0.87, 40, 20]),
    ),
    "ringing": (
        "xy",
        (
            lambda t, a, b, g, f: (
                exp(-g * t) * (a * cos(2 * PI * f * t) + b * sin(2 * PI * f * t))
            ),
            [3.7, -1.5, 0.67, 1.43],
        ),
    ),
    "single slit": (
        "xy",
        (lambda x, a, w, m: a * np.sinc((x - m) / w) ** 2, [5, 1.25, 0.3], "xyo"),
    ),
    "Michaelis-Menten": ("xy", (lambda s, a, b: s / (a + b * s), [0.21, 0.0125])),
    "dose response": (
        "xy",
        (
            lambda d, a, b, m, h: a + (b - a) / (1 + 10 ** ((m - np.log10(d)) * h)),
            [5, 100, -6.5, 1.2],
        ),
        (lambda d, top, k, n: top * d**n / (k + d**n), [100, 1.5e-8, 1.2]),
    ),
    "logistic": (
        "xyo",
        (lambda x, top, a, b: top / (1 + exp(-(a + b * x))), [5, -8.1, 0.9]),
        (lambda x, top, a, k: top / (1 + a * exp(-k * x)), [5, 3300, 0.9], "xy"),
        (lambda x, a, m, w, c: a * np.tanh((x - m) / w) + c, [2.5, 9, 2.2, 3.5]),
    ),
    "Gompertz": (
        "xy",
        (lambda t, a, m, w: a * exp(-exp(-(t - m) / w)), [900, 16, 10], "xyo"),
    ),
    "oral dose": (
        "xy",
        (lambda t, a, p, q: a * (exp(-t / p) - exp(-t / q)), [14, 5, 0.67]),
    ),
    "Arrhenius": ("xy", (lambda t, a, b: exp(a - b / t), [16.1, 6000])),
    "Antoine": ("xyo", (lambda c, a, b, s: a * exp(-b / (c + s)), [1.2e8, 3980, 233])),
    "Freundlich": ("xy", (lambda c, k, n, b: k * c**n + b, [4, 0.4, 1])),
    "diode": ("xy", (lambda v, i, w: i * (exp(v / w) - 1), [1e-9, 0.044])),
    "knife edge": (
        "xyo",
        (lambda x, a, m, k, c: c + a * special.erfc(k * (m - x)), [4, 2.2, 2.5, 0.5]),
    ),
    "low pass": (
        "xy",
        (lambda f, g, tau: g / np.hypot(1, 2 * PI * f * tau), [10, 5.3e-5]),
    ),
    "Weibull": ("x", (lambda t, k, n: 1 - exp(-k * t**n), [1.7e-7, 2.2])),
    "broken line": (
        "xyo",
        (lambda x, a, b, c, k: a + b * x + c * np.maximum(x - k, 0), [1, 0.5, -2, 4.1]),
    ),
    "variogram": ("xy", (lambda h, c, a, r: c + a * (1 - exp(-h / r)), [0.5, 3, 90])),
    "log wind": ("xy", (lambda z, a, b: a * log(1 + z / b), [1.25, 2])),
    "yield curve": (
        "xy",
        (
            lambda t, a, b, c, k: a + b * (1 - exp(-k * t)) / (k * t) + c * exp(-k * t),
            [4, 3, -5, 0.5],
        ),
    ),
    "Cobb-Douglas": (
        "xy",
        (lambda x, a, p, q: exp(a + p * log(x[0]) + q * log(x[1])), [0.2, 0.3, 0.7]),
    ),
}
_MORE = {
    "two peaks on a decay": (
        line(1, 250, 250),
        (
            lambda x, a, k, b, m, w, c, n, v: (
                a * exp(-k * x)
                + b * exp(-((x - m) ** 2) / w**2)
                + c * exp(-((x - n) ** 2) / v**2)
            ),
            [99, 0.011, 100, 107, 23, 72, 153, 20],
            "xy",
        ),
        (
            lambda x, a, tau, b, m, w, c, n, v: (
                a * exp(-x / tau) + b * bump(x, m, w) + c * bump(x, n, v)
            ),
            [99, 95, 100, 67, 16, 72, 179, 13],
            "xy",
        ),
    ),
    "radial velocity": (
        _uneven(60, 400),
        (lambda t, k, p, phase: k * sin(2 * PI * t / p + phase), [50, 4.23, 1], "xyo"),
        (
            lambda t, a, b, f, c, slope: (
                a * cos(2 * PI * f * t) + b * sin(2 * PI * f * t) + c + slope * t
            ),
            [30, 40, 0.236, 5, 0.1],
            "xyo",
        ),
    ),
    "two tones": (
        line(0, 20, 160),
        (
            lambda t, a, w, p, b, v, q: a * sin(w * t + p) + b * sin(v * t + q),
            [2, 3.1, 0.5, 1, 7.7, 2],
            "xyo",
        ),
        (
            lambda t, a, b, p, c, d, q: (
                a * cos(2 * PI * t / p)
                + b * sin(2 * PI * t / p)
                + c * cos(2 * PI * t / q)
                + d * sin(2 * PI * t / q)
            ),
            [1, 1.7, 2.03, 0.9, -0.4, 0.82],
            "xyo",
        ),
    ),
    "inversion recovery": (
        decades(30, 4000, 16),
        (lambda t, s, k, t1: s * abs(1 - k * exp(-t / t1)), [900, 1.9, 800], "xy"),
        (lambda t, a, b, r: abs(a - b * exp(-r * t)), [900, 1700, 1.2e-3], "xy"),
    ),
    "lognormal sizes": (
        decades(0.5, 300, 50),
        (lambda d, a, m, s: a / d * bump(log(d), m, s), [40, 2.8, 0.6], "xy"),
        (lambda d, a, m, g: a * bump(log(d / m), 0, log(g)), [3, 12, 1.8], "xy"),
    ),
    "driven oscillator": (
        line(20, 80, 120),
        (lambda w, a, r, g: a / np.hypot(r**2 - w**2, g * w), [900, 47, 3], "xy"),
        (lambda w, a, r, q: a / np.hypot(1, q * (w / r - r / w)), [6, 47, 15], "xy"),
    ),
    "order parameter": (
        line(10, 88, 40),
        (lambda t, a, tc, n: a * (1 - t / tc) ** n, [2, 90, 0.35], "xy"),
        (lambda t, a, tc, n: a * (tc - t) ** n, [0.4, 90, 0.35], "xyo"),
    ),
    "luminosity function": (
        decades(0.01, 8, 30),
        (lambda x, a, s, n: a * (x / s) ** n * exp(-x / s), [5, 1.3, 0.6], "xy"),
        (lambda x, a, k, n: a * x**n * exp(-k * x), [4.3, 0.77, 0.6], "xy"),
    ),
    "impedance": (
        decades(1, 1e5, 40),
        (lambda w, s, r, tau: s + r / (1 + 1j * w * tau), [20, 150, 2e-3], "xy"),
        (lambda w, s, r, c: s + 1 / (1 / r + 1j * w * c), [20, 150, 1.3e-5], "xy"),
    ),
}


def _forms():
    for name, (freedoms, *ways) in _OTHER_WAYS.items():
        f, x, truth = everyday.MODELS[name]
        yield Form(name, f, x, np.array(truth, float), freedoms)
        for i, (f, truth, *own) in enumerate(ways, 2):
            yield Form(f"{name} {i}", f, x, np.array(truth, float), *own or [freedoms])
    for name, (x, *ways) in _MORE.items():
        for i, (f, truth, freedoms) in enumerate(ways, 1):
            yield Form(f"{name} {i}", f, x, np.array(truth, float), freedoms)


FORMS = list(_forms())
