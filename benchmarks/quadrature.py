"""`sample` against dense quadrature, from sparse data to sharp peaks with aliases.

python -m benchmarks.quadrature [seeds]
"""

import sys
import warnings

import numpy as np
from scipy import special, stats

import linmarg as lm

#: Epochs, signal-to-noise, scatter of the times about whole days, and free jitter.
PROBLEMS = [
    (epochs, strength, scatter, jitter)
    for jitter in (False, True)
    for epochs, strength, scatter in [
        (4, 5, 0.5),
        (5, 100, 0.5),
        (6, 3, 0.5),
        (6, 1000, 1e-4),
        (8, 30, 3e-3),
        (12, 1, 0.5),
        (12, 300, 2e-4),
        (20, 10, 4e-3),
        (30, 1000, 3e-5),
        (60, 0.7, 0.05),
        (100, 100, 2e-4),
        (400, 20, 4e-4),
    ]
]
LOW, HIGH, JITTERS = 0.01, 3.0, (1e-2, 1e3)


def problem(number):
    """Nightly sampling gives aliases, whose weights the scatter makes unequal."""
    epochs, strength, scatter, jitter = PROBLEMS[number]
    rng = np.random.default_rng(number)
    nights = rng.choice(np.arange(-50, 51), epochs, replace=epochs > 100)
    t = nights + scatter * rng.normal(size=epochs)
    y = strength * np.cos(2 * np.pi * rng.uniform(0.1, 0.4) * t + 1) + rng.normal(
        size=epochs
    )
    model = lm.LinearGaussianModel(
        lm.Sinusoid(frequency="f") + lm.Constant(),
        lm.GaussianPrior(std=strength),
        lm.Likelihood(t, y, 1, jitter="s" if jitter else None),
    )
    priors = {"f": stats.loguniform(LOW, HIGH), "s": stats.loguniform(*JITTERS)}
    return lm.MarginalPosterior(
        model, {name: priors[name] for name in model.parameters}
    )


class Line(lm.Basis):
    """A line at f, which narrows with f from 0.2 down to ``narrowest``."""

    names = ("height",)

    def __init__(self, narrowest):
        self.narrowest = narrowest

    def columns(self, x, f):
        width = np.where(f < 1.5, 0.2, self.narrowest)
        return [np.exp(-0.5 * ((x - f) / width) ** 2)]


def decoy(narrowest):
    """A broad bump, and a needle with a like share of the mass, in a user's basis."""
    x = np.r_[np.linspace(0.2, 1.2, 30), 2.3 + narrowest * np.linspace(-2, 2, 30)]
    broad, narrow = (Line(narrowest).columns(x, f)[0] for f in (0.7, 2.3))
    signal = 8 * broad / np.linalg.norm(broad)
    signal += (
        np.sqrt(64 + 2 * np.log(0.6 / narrowest)) * narrow / np.linalg.norm(narrow)
    )
    model = lm.LinearGaussianModel(
        Line(narrowest), lm.GaussianPrior(std=9), lm.Likelihood(x, signal, 1)
    )
    return lm.MarginalPosterior(model, {"f": stats.loguniform(LOW, HIGH)})


def quadrature(target):
    """ln Z, and the edges in f and the masses of the modes: the midpoint rule on a
    grid that is refined wherever it matters, with 160 jitters at each frequency."""
    jitters = np.geomspace(*JITTERS, 321)[1::2]

    def log_density(f):
        if len(target.parameters) == 1:
            return target.log_prob(f[:, None])
        values = target.model.log_marginal_likelihood(f=f[:, None], s=jitters)
        return special.logsumexp(values, axis=1, b=1 / 160) - np.log(
            f * np.log(HIGH / LOW)
        )

    edges = np.linspace(LOW, HIGH, 12_001)
    f = (edges[1:] + edges[:-1]) / 2
    width = np.diff(edges)
    values = log_density(f)
    for level in range(7):
        padded = np.pad(values, 1, constant_values=-np.inf)
        bend = np.abs(padded[:-2] - 2 * values + padded[2:])
        near = np.max([padded[:-2], values, padded[2:]], axis=0) + np.minimum(bend, 1e9)
        cut = (near > values.max() - 25) & (bend > 0.02)
        cut |= (values >= np.maximum(padded[:-2], padded[2:])) & (bend > 0.5)
        cut |= np.roll(cut, 1) | np.roll(cut, -1)
        cut &= width > width.max() / 5 ** (level + 0.5)
        fine = (f[cut, None] + width[cut, None] * np.linspace(-0.4, 0.4, 5)).ravel()
        order = np.argsort(f := np.append(f[~cut], fine))
        width = np.append(width[~cut], np.repeat(width[cut] / 5, 5))[order]
        f = f[order]
        values = np.append(values[~cut], log_density(fine))[order]
    log_z = special.logsumexp(values, b=width)
    valleys = (
        np.flatnonzero((values[1:-1] < values[:-2]) & (values[1:-1] <= values[2:])) + 1
    )
    masses = np.add.reduceat(np.exp(values - log_z) * width, np.append(0, valleys))
    return log_z, np.concatenate([[LOW], f[valleys], [HIGH]]), masses


def misses(samples, truth):
    """The error of ln Z, and the largest error in the mass of a mode."""
    log_z, edges, masses = truth
    found = np.histogram(samples["f"], edges)[0] / len(samples)
    return samples.log_evidence - log_z, np.abs(found - masses).max()


def main(seeds=8):
    warnings.simplefilter("ignore", lm.SamplingWarning)
    pulls = []
    targets = {
        f"N={epochs:3} S/N={strength:<5} parameters={1 + jitter}": problem(number)
        for number, (epochs, strength, _, jitter) in enumerate(PROBLEMS)
    } | {
        f"a decoy and a needle of {width}": decoy(width) for width in (1e-2, 1e-3, 1e-4)
    }
    for number, (name, target) in enumerate(targets.items()):
        truth = quadrature(target)
        runs = [target.sample(4000, rng=100 * number + seed) for seed in range(seeds)]
        errors, worst = np.transpose([misses(run, truth) for run in runs])
        pulls.append(errors / [run.log_evidence_error for run in runs])
        print(
            f"{name} {runs[0].method:14} modes over 1%: {(truth[2] > 0.01).sum():2} "
            f"(heaviest {truth[2].max():.2f}) mass error {worst.max():.3f}, ln Z error "
            f"{np.abs(errors).max():.3f}, scatter/stated "
            f"{np.sqrt(np.mean(pulls[-1] ** 2)):.2f}, reliable "
            f"{sum(run.reliable for run in runs)}/{seeds}",
            flush=True,
        )
    print(
        f"scatter over stated error, all runs: {np.sqrt(np.mean(np.square(pulls))):.2f}"
    )


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
