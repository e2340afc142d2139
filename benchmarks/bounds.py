"""What bounds and other priors on coefficients cost, and how accurate they are."""

import time
import warnings

import numpy as np
from scipy import stats

import linmarg as lm
from benchmarks.timing import header, row
from linmarg.model.routes.route import ROUGH
from linmarg.posterior import target_of
from tests.target.boxes import decays, equicorrelated, log_mass_of_corner

BATCH = 2**13
PRIORS = {
    "bound at zero": None,
    "uniform": stats.uniform(0, 10),
    "Laplace": stats.laplace(0, 1),
    "log-uniform": stats.loguniform(1, 1000, loc=-1),
    "log-uniform, six decades": stats.loguniform(1e-3, 1e3),
    "gamma, with a pole": stats.gamma(0.5),
}


def race(*rivals, rounds):
    """The least processor time of each function, as they take turns."""
    times = np.empty((rounds + 1, len(rivals)))
    for own in times:
        for i, function in enumerate(rivals):
            start = time.process_time()
            function()
            own[i] = time.process_time() - start
    return times[1:].min(axis=0)


def lines(count, spacing):
    """Lines a fixed distance apart, whose common place is free, in 256 points."""
    x = np.linspace(0, 10, 256)
    y = np.random.default_rng(0).normal(0, 0.3, len(x))
    basis = lm.Constant()
    for k in range(count):
        y += np.exp(-2 * (x - 4 - k * spacing) ** 2)
        basis += lm.GaussianLine(lambda c, k=k: c + k * spacing, 0.5, f"a{k}")
    data = lm.Likelihood(x, y, 0.3)
    return lm.LinearGaussianModel(basis, lm.GaussianPrior(std=5), data)


def costs():
    cases = {"one line": (1, 0), "three lines": (3, 2), "three blended": (3, 0.7)}
    header("prior", *(f"{case}: exact, in a sweep" for case in cases))
    points = np.random.default_rng(0).uniform(1, 5, (1, BATCH))
    place = {"c": stats.uniform(1, 4)}
    for label, prior in PRIORS.items():
        cells = []
        for case in cases.values():
            model = lines(*case)
            names = model.names[1:]
            if prior is None:
                bounds = dict.fromkeys(names, (0, None))
                other = lm.MarginalPosterior(model, place, bounds=bounds)
            else:
                other = lm.MarginalPosterior(model, place | dict.fromkeys(names, prior))
            plain = target_of(lm.MarginalPosterior(model, place)).for_one_run()
            other = target_of(other).for_one_run()
            base, exact, rough = race(
                lambda: plain.log_likelihood(points),
                lambda: other.log_likelihood(points),
                lambda: other.log_likelihood(points, request=ROUGH),
                rounds=5,
            )
            cells.append(f"{exact / base:.1f}, {rough / base:.1f}")
        row(label, *cells)


def corners():
    header("columns", "largest error over 12 corners")
    for size in 2, 3, 6, 12, 20:
        misses = [
            equicorrelated(size, rho, edge).log_likelihood([1.0])
            - log_mass_of_corner(size, rho, edge)
            for rho in (0.3, 0.9, 0.999)
            for edge in (-1, 0, 4, 50)
        ]
        row(size, f"{np.abs(misses).max():.4f}")


def draws():
    header("decays", "noise", "stated error", "ms a log_prob", "s for 1,000 draws")
    points = np.random.default_rng(0).uniform(0.99, 1.01, (1000, 1))
    for count in 6, 12, 20:
        for sigma in 0.1, 0.01, 0.001:
            target = decays(count, sigma, stretch=stats.uniform(0.9, 0.2))
            (each,) = race(lambda: target.log_prob(points[:64]), rounds=1)
            start = time.process_time()
            samples = target.complete(points, rng=0)
            seconds = time.process_time() - start
            error = samples.diagnostics["integral_error"]
            row(count, sigma, f"{error:.3f}", f"{each / 0.064:.2f}", f"{seconds:.2f}")


if __name__ == "__main__":
    warnings.simplefilter("ignore", lm.FitWarning)
    lm.set_num_threads(1)
    costs()
    corners()
    draws()
