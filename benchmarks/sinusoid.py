"""A sinusoid with an offset, against NumPy and astropy, and the fixed costs.

python -m benchmarks.sinusoid
"""

import numpy as np
from astropy.timeseries import LombScargle
from scipy import linalg
from threadpoolctl import threadpool_limits

import linmarg as lm
from benchmarks.timing import header, on_threads, race, row, run

STD = np.array([5.0, 5.0, 10.0])


class Wave(lm.Basis):
    names = ("cos", "sin")

    def columns(self, x, f):
        phase = (2 * np.pi * f) * x
        return [np.cos(phase), np.sin(phase)]


class ByHand:
    """Woodbury's identity, with all that does not depend on f worked out once."""

    def __init__(self, x, y, sigma):
        self.turns = 2 * np.pi * x
        self.weight = 1 / sigma
        self.white = y / sigma
        self.precision = np.diag(STD**-2)
        log_det = np.log(2 * np.pi * sigma**2).sum() + np.log(STD**2).sum()
        self.constant = -0.5 * (self.white @ self.white + log_det)

    def design(self, f):
        phase = np.multiply.outer(f, self.turns)
        M = np.empty((*np.shape(f), 3, len(self.turns)))
        np.cos(phase, out=M[..., 0, :])
        np.sin(phase, out=M[..., 1, :])
        M[..., 2, :] = 1
        M *= self.weight
        return M

    def one(self, f):
        M = self.design(f)
        lower = linalg.lapack.dpotrf(M @ M.T + self.precision, lower=True)[0]
        z = linalg.blas.dtrsv(lower, M @ self.white, lower=True)
        return self.constant + 0.5 * z @ z - np.log(lower.diagonal()).sum()

    def many(self, frequencies):
        out = np.empty(len(frequencies))
        step = 2**14 // len(self.turns)
        for start in range(0, len(out), step):
            M = self.design(frequencies[start : start + step])
            lower = np.linalg.cholesky(M @ M.swapaxes(1, 2) + self.precision)
            z = M @ self.white
            for k in range(3):
                z[:, k] /= lower[:, k, k]
                z[:, k + 1 :] -= lower[:, k + 1 :, k] * z[:, k, None]
            log_det = np.log(np.einsum("bii->bi", lower).prod(axis=1))
            out[start : start + step] = 0.5 * np.einsum("bi,bi->b", z, z) - log_det
        return out + self.constant


def throughput(size):
    rng = np.random.default_rng(size)
    x = rng.uniform(0, 100, size)
    sigma = rng.uniform(0.2, 0.4, size)
    y = 2 * np.sin(x) + 10 + sigma * rng.normal(size=size)
    many = rng.uniform(0.01, 5, 2**24 // size)
    few = many[: len(many) // 32]
    ours, users = (
        lm.LinearGaussianModel(
            basis + lm.Constant(), lm.GaussianPrior(std=STD), lm.Likelihood(x, y, sigma)
        ).log_marginal_likelihood
        for basis in (lm.Sinusoid(frequency="f"), Wave())
    )
    hand = ByHand(x, y, sigma)
    periodogram = LombScargle(x, y, sigma)
    for found in hand.many(few), users(f=few), [hand.one(f) for f in few[:9]]:
        np.testing.assert_allclose(found, ours(f=few)[: len(found)], 1e-9, 1e-6)
    scalars = few[:1000].tolist()
    times = race(
        on_threads(1, lambda: ours(f=many)),
        on_threads(2, lambda: ours(f=many)),
        lambda: hand.many(few),
        lambda: periodogram.power(few, method="cython"),
        on_threads(1, lambda: users(f=few)),
        lambda: [ours(f=f) for f in scalars],
        lambda: [hand.one(f) for f in scalars],
        rounds=30,
    )
    counts = [len(many)] * 2 + [len(few)] * 3 + [len(scalars)] * 2
    one, two, numpy, astropy, user, call, by_hand = 1e9 * np.divide(times, counts)
    ratios = numpy / one, astropy / one
    row(
        *(size, f"{one:.0f} ({one / size:.2f})", *(f"{r:.0f}×" for r in ratios)),
        *(f"{one / two:.2f}×", f"{numpy / user:.2f}×"),
        f"{call / 1e3:.1f} µs against {by_hand / 1e3:.1f} µs",
    )


IMPORT = """import time, numpy, scipy.linalg
start = time.perf_counter()
import linmarg
print(time.perf_counter() - start)"""
FIRST_CALL = """import time
from tests.reference import exercise2
model, start = exercise2().model, time.perf_counter()
model.log_marginal_likelihood(omega=[1, 2])
print(time.perf_counter() - start)"""
MEMORY = """from tests.reference import exercise2
from benchmarks.timing import peak_megabytes
samples = exercise2().rejection_sample(512, min_draws=10**8, rng=0)
print(peak_megabytes(), samples.diagnostics["draws"])"""


def main():
    header(
        *("N", "ns a sample (a point)", "against NumPy", "against astropy"),
        *("two cores against one", "a NumPy basis against NumPy", "one scalar call"),
    )
    with threadpool_limits(1):
        for size in 8, 32, 256:
            throughput(size)
    print(f"\nimport: {min(float(run('-c', IMPORT)[0]) for _ in range(5)):.2f} s")
    print(f"first batch: {float(run('-c', FIRST_CALL)[0]):.2f} s")
    text, seconds = run("-c", MEMORY)
    peak, draws = map(float, text.split())
    print(f"{draws:.0e} prior draws: {peak:.0f} MB at the peak, {seconds:.1f} s")


if __name__ == "__main__":
    main()
