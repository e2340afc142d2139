"""Template libraries with non-negative weights, against scipy and an independent sum.

The templates are made up: 60 absorption lines whose depths drift along the library.
"""

import time
import warnings

import numpy as np
from scipy import optimize, special, stats

import linmarg as lm
from benchmarks.timing import header, race, row
from tests.target.libraries import (
    fixed_library,
    generated,
    library_of,
    log_evidence_by_tilting,
    non_negative,
    spectra,
)

SIGMA, STD = 0.02, 2.0
PRIORS = {"shift": stats.uniform(-1, 2), "width": stats.uniform(0.3, 0.7)}
START = {"shift": 0.2, "width": 0.7}


def galaxy(count, rows):
    rng, x = np.random.default_rng(1), np.linspace(0, 100, rows)
    templates = spectra(count, 0.02, rng)
    clean = templates(x, 0.1, 0.55)[rng.integers(count, size=3)].mean(axis=0)
    y = rng.normal(clean, SIGMA)
    target = non_negative(library_of(templates, count), x, y, SIGMA, STD, PRIORS)
    return target, lambda *point: templates(x, *point).T, y


def with_scipy(design, y):
    def residuals(point):
        matrix = design(*point)
        return (matrix @ optimize.nnls(matrix, y, maxiter=10_000)[0] - y) / SIGMA

    start = list(START.values())
    return optimize.least_squares(residuals, start, bounds=([-1, 0.3], [1, 1]))


def best_fits():
    header("templates", "rows", "scipy, ms", "likelihood", "posterior", "blind")
    for count, rows in (24, 1000), (100, 1000), (100, 3000), (300, 1000):
        target, design, y = galaxy(count, rows)
        peer, *ours = race(
            lambda: with_scipy(design, y),
            lambda: target.optimize("likelihood", start=START),
            lambda: target.optimize(start=START),
            rounds=5,
            clock=time.process_time,
        )
        blind = [lambda: target.optimize(rng=0)] * (count <= 100 and rows <= 1000)
        ours += race(*blind, rounds=1, clock=time.process_time)
        ratios = [f"{own / peer:.1f}×" for own in ours]
        row(count, rows, f"{1e3 * peer:.0f}", *ratios, *[""] * (3 - len(ratios)))


def log_evidence_on_a_grid(design, y, samples):
    """The trapezoid rule, which is exact for a Gaussian at steps of a deviation."""
    steps = np.arange(-5, 6)
    shifts, widths = (samples[k].mean() + samples[k].std() * steps for k in PRIORS)
    terms = [
        log_evidence_by_tilting(design(shift, width), y, SIGMA, STD, 20_000)[0]
        for shift in shifts
        for width in widths
    ]
    cell = np.prod([samples[k].std() * v.pdf(v.mean()) for k, v in PRIORS.items()])
    return special.logsumexp(terms) + np.log(cell)


def evidence():
    header("templates", "CPU seconds", "reliable", "ln Z", "independent ln Z")
    target, design, y = galaxy(50, 400)
    start = time.process_time()
    samples = target.sample(1000, rng=0)
    seconds = time.process_time() - start
    found = f"{samples.log_evidence:.2f} ± {samples.log_evidence_error:.2f}"
    right = log_evidence_on_a_grid(design, y, samples)
    row(50, f"{seconds:.0f}", samples.reliable, found, f"{right:.2f}")


def verdicts():
    """Any kind of library, correlation, noise and prior. A third fit badly."""
    header("columns", "libraries", "reliable", "judged", "largest miss", "in errors")
    for count, repeats in (2, 40), (5, 40), (12, 30), (30, 30), (80, 12), (200, 6):
        rng, reliable, misses = np.random.default_rng(count), 0, []
        for seed in range(repeats):
            design = generated(count, rng)
            sigma, std = 10 ** rng.uniform([-4, -1], [0, 6])
            y = rng.normal(design[:, rng.integers(count, size=3)].mean(axis=1), sigma)
            y += (seed % 3 == 0) * 30 * sigma * np.sin(np.arange(len(y)) / 9)
            samples = fixed_library(design, y, sigma, std).sample(20, rng=seed)
            # The reference loses its digits under a wider prior, which only scales Z.
            right, error = log_evidence_by_tilting(design, y, sigma, min(std, 100))
            right -= count * np.log(max(std / 100, 1))
            reliable += samples.reliable
            if samples.reliable and error < 0.1:
                miss = abs(samples.log_evidence - right)
                both = np.hypot(error, samples.log_evidence_error)
                misses.append([miss, miss / max(both, 1e-3)])
        worst = np.max(misses, axis=0, initial=0) if misses else [np.nan] * 2
        row(count, repeats, reliable, len(misses), f"{worst[0]:.3f}", f"{worst[1]:.1f}")


if __name__ == "__main__":
    warnings.simplefilter("ignore", lm.FitWarning)
    lm.set_num_threads(1)
    best_fits()
    evidence()
    verdicts()
