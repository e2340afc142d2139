"""Libraries of similar columns with non-negative weights, and their evidence."""

import numpy as np
from scipy import linalg, special

import linmarg as lm


def spectra(count, roughness, rng):
    """A function from x, a shift and a width of line to templates, one in each row."""
    centres, age = rng.uniform(2, 98, (60, 1)), np.linspace(0, 1, count)[:, None]
    first, second, third = rng.random(60), *rng.normal(size=(2, 60))
    own = roughness * rng.normal(size=(count, 60))
    depth = 0.3 * (first + 0.5 * second * age + 0.3 * third * age**2 + own)

    def templates(x, shift=0.0, width=0.5):
        lines = np.exp(-0.5 * ((x - shift - centres) / width) ** 2) * (0.5 / width)
        return 1 - depth @ lines

    return templates


def generated(count, rng):
    """A design of any kind and correlation."""
    x, kind = np.linspace(0, 1, 200), rng.integers(4)
    if kind == 0:
        return spectra(count, 10 ** rng.uniform(-6, 0), rng)(100 * x).T
    if kind == 1:
        return np.exp(-x[:, None] / np.geomspace(0.01, 1, count))
    if kind == 2:
        offsets = x[:, None] - np.linspace(0, 1, count)
        return np.exp(-0.5 * (offsets / 10 ** rng.uniform(-2.3, -0.3)) ** 2)
    own = 10 ** rng.uniform(-4, 0) * rng.normal(size=(len(x), count))
    return rng.normal(size=(len(x), 1)) + own


def library_of(function, count):
    """A basis from a function of x and a shift and a width."""

    class Library(lm.Basis):
        names = tuple(f"w{i}" for i in range(count))
        vectorized = False

        def columns(self, x, shift, width):
            return list(function(x, shift, width))

    return Library()


def non_negative(basis, x, y, sigma, std, priors):
    data = lm.Likelihood(x, y, sigma)
    model = lm.LinearGaussianModel(basis, lm.GaussianPrior(std=std), data)
    bounds = {name: (0, None) for name in model.names if name.startswith("w")}
    return lm.MarginalPosterior(model, priors, bounds=bounds)


def fixed_library(design, y, sigma, std):
    basis = library_of(lambda *_: design.T, design.shape[1])
    x = np.arange(len(y))
    return non_negative(basis, x, y, sigma, std, {"shift": 0, "width": 1})


def _analytic_centre(upper, target):
    """The least of |upper w - target|² / 2 - Σ ln w, by damped Newton's steps."""
    w = np.full(len(target), 1 / np.linalg.norm(upper.sum(axis=1)))
    for _ in range(300):
        system = np.vstack([upper * w, np.eye(len(w))])
        wanted = np.append(target - upper @ w, np.ones(len(w)))
        step = np.linalg.lstsq(system, wanted, None)[0]
        w = w * (1 + step / max(1, -2 * step.min()))
        if np.abs(step).max() < 1e-3:
            break
    return w


def log_evidence_by_tilting(design, y, sigma, std, points=4000):
    """ln p(y) under half-normal priors, and its error, from independent random draws.

    Each weight is drawn given the earlier ones, with the later ones tilted so that
    their Gaussian is centred inside the bounds.
    """
    rng, count = np.random.default_rng(0), design.shape[1]
    data = np.column_stack([design, y]) / sigma
    whole = np.vstack([data, np.eye(count, count + 1) / std])
    upper = np.linalg.qr(whole, mode="r")
    centre = _analytic_centre(upper[:count, :count], upper[:count, -1])
    order = np.argsort(-centre * np.linalg.norm(upper[:, :-1], axis=0))
    centre, whole = centre[order], whole[:, [*order, -1]]
    upper = linalg.qr(whole[:, :-1], mode="economic")[1]
    w, log_density = np.zeros((count, points)), 0.0
    for k in reversed(range(count)):
        later, spread = slice(k + 1, None), 1 / abs(upper[k, k])
        shift = upper[k, later] @ (w[later] - centre[later, None]) / upper[k, k]
        mean = centre[k] - shift - spread**2 / centre[k]
        log_mass = special.log_ndtr(mean / spread)
        z = -special.ndtri_exp(np.log(rng.random(points)) + log_mass)
        w[k] = mean + spread * z
        log_density += -0.5 * z**2 - np.log(spread) - log_mass
    chi2 = ((whole[:, :-1] @ w - whole[:, -1:]) ** 2).sum(axis=0)
    constant = count * np.log(2 / std) - len(y) * np.log(sigma * np.sqrt(2 * np.pi))
    log_weights = constant - chi2 / 2 - log_density
    weights = special.softmax(log_weights)
    error = np.sqrt(max((weights**2).sum() - 1 / points, 0))
    return special.logsumexp(log_weights) - np.log(points), error
