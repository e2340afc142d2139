"""A sinusoid under a Gaussian process with free hyperparameters, on one core.

python -m benchmarks.processes
"""

import os

import numpy as np
from celerite2 import driver, terms
from scipy.linalg import lapack

import linmarg as lm
from benchmarks.timing import header, race, row

STD = 5.0


def by_celerite(t, y, sigma, samples):
    """Its lowest-level calls, with one solve for all columns and no checks."""
    out, variance = np.empty(len(samples)), sigma**2
    for i, (period, amplitude, rho, quality) in enumerate(samples):
        term = terms.SHOTerm(sigma=amplitude, rho=rho, Q=quality)
        c, a, u, v = term.get_celerite_matrices(t, variance)
        d, w = driver.factor(t, c, a, u, v, a, v)
        phase = t * (2 * np.pi / period)
        z = np.column_stack([np.ones(len(t)), np.cos(phase), np.sin(phase), y])
        z = driver.solve_lower(t, c, u, w, z, z)
        gram = z.T @ (z / d[:, None]) + np.diag([STD**-2] * 3 + [0])
        root = np.diag(lapack.dpotrf(gram)[0])
        log_det = np.log(d).sum() + 2 * np.log(STD * root[:3]).sum()
        out[i] = -0.5 * (root[3] ** 2 + log_det + len(t) * np.log(2 * np.pi))
    return out


def by_tinygp(t, y, sigma):
    os.environ["XLA_FLAGS"] = "--xla_cpu_multi_thread_eigen=false"
    import jax
    import jax.numpy as jnp
    from tinygp import GaussianProcess, kernels

    jax.config.update("jax_enable_x64", True)

    def one(sample):
        period, amplitude, rho, quality = sample
        kernel = kernels.quasisep.SHO(2 * np.pi / rho, quality, amplitude)
        solver = GaussianProcess(kernel, t, diag=sigma**2, assume_sorted=True).solver
        phase = t * (2 * np.pi / period)
        z = solver.solve_triangular(
            jnp.stack([t * 0 + 1, jnp.cos(phase), jnp.sin(phase), y], 1)
        )
        root = jnp.diag(jnp.linalg.cholesky(z.T @ z + np.diag([STD**-2] * 3 + [0])))
        return (
            -0.5 * root[3] ** 2 - jnp.log(STD * root[:3]).sum() - solver.normalization()
        )

    return jax.jit(jax.vmap(one))


def compare(size):
    rng = np.random.default_rng(size)
    t = np.sort(rng.uniform(0, size, size))
    sigma = rng.uniform(0.5, 1, size)
    y, count = rng.normal(0, 2, size), 2**22 // size
    samples = rng.uniform([2, 0.5, 3, 0.2], [20, 3, 30, 5], (count, 4))
    noise = lm.CeleriteNoise(lm.kernels.SHO("amplitude", "rho", "Q"), sigma)
    basis = lm.Constant() + lm.Sinusoid("P")
    data = lm.Likelihood(t, y, noise=noise)
    model = lm.LinearGaussianModel(basis, lm.GaussianPrior(std=STD), data)
    named = dict(zip(["P", "amplitude", "rho", "Q"], samples.T.copy(), strict=True))
    few = samples[: count // 16]
    compiled = by_tinygp(t, y, sigma)
    rivals = (
        lambda: model.log_marginal_likelihood(**named),
        lambda: by_celerite(t, y, sigma, few),
        lambda: np.asarray(compiled(few)),
    )
    for rival in rivals[1:]:
        np.testing.assert_allclose(rival(), rivals[0]()[: len(few)], rtol=1e-7)
    ours, *theirs = np.array(race(*rivals, rounds=3)) / [count, len(few), len(few)]
    row(size, f"{1e6 * ours:.2f}", *(f"{other / ours:.0f}" for other in theirs))


def main():
    os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
    lm.set_num_threads(1)
    header("N", "linmarg, µs a sample", "celerite2 ÷ linmarg", "tinygp ÷ linmarg")
    for size in 32, 256, 2048:
        compare(size)


if __name__ == "__main__":
    main()
