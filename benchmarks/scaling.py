"""How time and memory grow with rows, columns and data sets.

python -m benchmarks.scaling
"""

import tracemalloc

import numpy as np
from threadpoolctl import threadpool_limits

import linmarg as lm
from benchmarks.timing import header, race, row

rng = np.random.default_rng(0)
PRIOR = lm.GaussianPrior(std=1)


def random_arrays(rows, columns):
    return rng.normal(size=rows), rng.normal(size=(rows, columns)), np.ones(rows)


def solve(y, M, C):
    result = lm.marginalize(y, M, C, 0, 1)
    return result.log_evidence, result.posterior.std


def by_rows():
    header("N, at K = 20", "s", "peak memory, in design matrices", "NumPy's lstsq, s")
    for rows in 100_000, 300_000, 1_000_000:
        y, M, C = random_arrays(rows, 20)
        ours, peer = race(
            lambda: solve(y, M, C), lambda: np.linalg.lstsq(M, y, None), rounds=3
        )
        tracemalloc.start()
        solve(y, M, C)
        peak = tracemalloc.get_traced_memory()[1] / M.nbytes
        tracemalloc.stop()
        row(f"{rows:,}", f"{ours:.3f}", f"{peak:.2f}", f"{peer:.3f}")


def by_columns():
    header("K, at N = 50", "ms", "one K × K Cholesky, ms")
    for columns in 1250, 2500, 5000:
        y, M, C = random_arrays(50, columns)
        gram = M.T @ M + np.eye(columns)
        times = race(lambda: solve(y, M, C), lambda: np.linalg.cholesky(gram), rounds=3)
        row(f"{columns:,}", *(f"{1e3 * t:.0f}" for t in times))


def by_data_sets():
    header(
        "data sets",
        "build, ms",
        "`marginalize`, ms",
        "in sequence, ms",
        "batch, µs a sample",
    )
    for count in 10, 100, 1000:

        def build():
            data = [
                lm.Likelihood(
                    *rng.normal(size=(2, 20)), 1, jitter="s", basis=lm.Constant(f"z{j}")
                )
                for j in range(count)
            ]
            return lm.LinearGaussianModel(lm.Sinusoid(period="P"), PRIOR, data)

        model = build()
        periods = rng.uniform(1, 9, 1000)
        times = race(
            build,
            lambda: model.marginalize(P=3, s=0.1).posterior,
            lambda: model.marginalize_sequentially(P=3, s=0.1),
            lambda: model.log_marginal_likelihood(P=periods, s=0.1),
            rounds=3,
        )
        row(f"{count:,}", *(f"{1e3 * t:.1f}" for t in times))


def by_fixed_columns():
    header("fixed columns, at N = 500", "µs a sample", "`marginalize`, µs")
    x, y, periods = *rng.uniform(0, 100, (2, 500)), rng.uniform(1, 9, 20_000)
    for count in 25, 50, 100, 200:
        basis = lm.Chebyshev(count - 1) + lm.Sinusoid(period="P")
        model = lm.LinearGaussianModel(basis, PRIOR, lm.Likelihood(x, y, 30))
        batch, one = race(
            lambda: model.log_marginal_likelihood(P=periods),
            lambda: model.marginalize(P=3),
        )
        row(count, f"{1e6 * batch / len(periods):.1f}", f"{1e6 * one:,.0f}")


if __name__ == "__main__":
    lm.set_num_threads(1)
    with threadpool_limits(1):
        by_rows()
        by_columns()
        by_data_sets()
        by_fixed_columns()
