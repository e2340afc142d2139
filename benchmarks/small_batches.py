"""A user's basis under their own sampler, against NumPy by hand, in CPU time.

python -m benchmarks.small_batches
"""

import time
import warnings

import emcee
import numpy as np
from scipy import stats
from scipy.linalg import lapack

import linmarg as lm
from benchmarks.timing import header, race, row
from benchmarks.user_bases import MODELS, STD, make_data, model_of, ringdown

SIZES = 60, 300, 2000
LOW, HIGH = 0.1, 10.0
WALKERS = 16


def by_hand(function, x, y, sigma, parameters):
    """ln p(y) of a batch, and the ln posterior of a batch and of one point."""
    weight, white = 1 / sigma, y / sigma
    size = len(function(np, x, *np.ones(parameters))) + 1
    precision = np.eye(size) / STD**2
    log_det = np.log(2 * np.pi * sigma**2).sum() + 2 * size * np.log(STD)
    constant = -0.5 * (white @ white + log_det)
    log_width = parameters * np.log(np.log(HIGH / LOW))

    def likelihoods(rows):
        M = np.empty((rows.shape[1], size, len(x)))
        M[:, -1] = weight
        for k, column in enumerate(function(np, x, *rows[..., None])):
            np.multiply(column, weight, out=M[:, k])
        lower = np.linalg.cholesky(M @ M.swapaxes(1, 2) + precision)
        z = np.linalg.solve(lower, (M @ white)[..., None])[..., 0]
        pivots = lower.diagonal(axis1=1, axis2=2)
        return constant + (0.5 * z * z - np.log(pivots)).sum(axis=1)

    def many(v):
        inside = ((v >= LOW) & (v <= HIGH)).all(axis=1)
        out, v = np.full(len(v), -np.inf), v[inside]
        out[inside] = likelihoods(v.T) - np.log(v).sum(axis=1) - log_width
        return out

    def one(v):
        if not all(LOW <= value <= HIGH for value in v.tolist()):
            return -np.inf
        M = np.array([*(column * weight for column in function(np, x, *v)), weight])
        projected = M @ white
        factor, mean, _ = lapack.dposv(M @ M.T + precision, projected)
        log_volume = np.log(factor.diagonal().prod() * v.prod())
        return constant + 0.5 * projected @ mean - log_volume - log_width

    return likelihoods, many, one


def gain(ours, theirs, argument, repeats=40):
    """How many times as fast ours is, once warm, and its microseconds."""

    def repeated(function):
        return lambda: [function(argument) for _ in range(repeats)]

    np.testing.assert_allclose(repeated(ours)()[-1], theirs(argument), 1e-9, 1e-6)
    times = race(repeated(ours), repeated(theirs), clock=time.process_time)
    return times[1] / times[0], 1e6 * times[0] / repeats


def rivals(function, size):
    data = make_data(size)
    model = model_of(function, lm.Likelihood(*data))
    priors = dict.fromkeys(model.parameters, stats.loguniform(LOW, HIGH))
    return lm.MarginalPosterior(model, priors), by_hand(function, *data, len(priors))


def mean_and_least(gains):
    return f"{np.exp(np.log(gains).mean()):.1f}×, {np.min(gains):.1f}×"


def of_targets(rng):
    header("N", "16 walkers", "µs", "one point", "µs")
    for size in SIZES:
        found = []
        for function in MODELS:
            target, (_, many, one) = rivals(function, size)
            v = rng.uniform(0.5, 5, (WALKERS, len(target.parameters)))
            found.append(
                gain(target.log_prob, many, v) + gain(target.log_prob, one, v[0])
            )
        batch, batch_time, single, single_time = np.transpose(found)
        times = (f"{np.median(t):.1f}" for t in (batch_time, single_time))
        row(size, mean_and_least(batch), next(times), mean_and_least(single), *times)


def of_models(rng):
    counts = 1, 2, 4, 32, 128, 512, 2048
    header("N", *(f"{count} samples" for count in counts))
    for size in SIZES:
        found = []
        for function in MODELS:
            target, (likelihoods, _, _) = rivals(function, size)

            def ours(rows, model=target.model):
                values = dict(zip(model.parameters, rows, strict=True))
                return model.log_marginal_likelihood(**values)

            shapes = ((len(target.parameters), count) for count in counts)
            batches = (rng.uniform(0.5, 5, shape) for shape in shapes)
            found.append(
                [
                    gain(ours, likelihoods, rows, max(1, 16 // rows.shape[1]))[0]
                    for rows in batches
                ]
            )
        row(size, *map(mean_and_least, np.transpose(found)))


def of_emcee(rng, steps=500, walkers=32):
    target, _ = rivals(ringdown, SIZES[0])
    start = rng.normal(size=(walkers, len(target.parameters)))

    def alone():
        sampler = emcee.EnsembleSampler(
            *start.shape, lambda v: -0.5 * (v * v).sum(axis=1), vectorize=True
        )
        sampler.run_mcmc(start, steps)

    with warnings.catch_warnings(action="ignore"):  # So short a chain is not reliable.
        ours, theirs = race(
            lambda: target.run_emcee(steps, rng=0), alone, clock=time.process_time
        )
    print(f"\nrun_emcee takes {ours:.2f} s, or {ours / theirs:.1f} times emcee's own.")


if __name__ == "__main__":
    lm.set_num_threads(1)
    for part in of_targets, of_models, of_emcee:
        part(np.random.default_rng(0))
