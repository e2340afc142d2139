"""Users' own NumPy bases, against batched NumPy and JAX, on one core.

    python -m benchmarks.user_bases

Every model also has an offset. JAX is left out if it is not installed. The machine's
limit is the time that a model's multiplications take at the processor's peak rate, or
its divisions and square roots if those take longer.
"""

import collections
import functools
import importlib.util
import inspect
import operator
import os
import re
import time

import numpy as np
from scipy import special
from threadpoolctl import threadpool_limits

import linmarg as lm
from benchmarks.timing import header, race, row
from linmarg._compiler.reduction.filler import filler_for
from linmarg._runtime.kernel import CompiledKernel
from linmarg._runtime.lanes import Integer, sqrt
from linmarg._runtime.processor import WIDTH
from linmarg._runtime.statements import Variable, loop, reals_at
from linmarg.model.linear_gaussian import router_of

STD = 10.0


# Each model takes the array library first, so that JAX runs the very same code.
def double_decay(xp, x, fast, slow):
    return [xp.exp(-x / fast), xp.exp(-x / slow)]


def ringdown(xp, x, tau, omega):
    envelope = xp.exp(-x / tau)
    return [envelope * xp.cos(omega * x), envelope * xp.sin(omega * x)]


def point_lens(xp, x, t0, tE, u0):
    u2 = u0**2 + ((x - t0) / tE) ** 2
    return [(u2 + 2) / xp.sqrt(u2 * (u2 + 4))]


def two_peaks(xp, x, c1, w1, c2, w2):
    return [xp.exp(-0.5 * ((x - c1) / w1) ** 2), 1 / (1 + ((x - c2) / w2) ** 2)]


def transit_box(xp, x, period, t0, duration):
    phase = (x - t0 + 0.5 * period) % period - 0.5 * period
    return [xp.where(xp.abs(phase) < 0.1 * duration, -1.0, 0.0)]


def rational(xp, x, b1, b2):
    below = 1 + b1 * x + b2 * x**2
    return [1 / below, x / below, x**2 / below]


def power_law(xp, x, index, cutoff):
    return [x**-index * xp.exp(-x / cutoff)]


def chirp(xp, x, omega, rate):
    phase = omega * x + 0.5 * rate * x**2
    return [xp.cos(phase), xp.sin(phase)]


def smooth_step(xp, x, center, width):
    return [xp.tanh((x - center) / width)]


def skewed_line(xp, x, center, width, skew):
    z = (x - center) / width
    return [xp.exp(-0.5 * z**2) * (1 + SPECIAL[xp].erf(skew * z))]


def stretched_decay(xp, x, tau, beta):
    return [xp.exp(-((x / tau) ** beta))]


def moffat(xp, x, center, width, beta):
    return [(1 + ((x - center) / width) ** 2) ** -beta]


def hill(xp, x, half, slope):
    return [1 / (1 + (half / x) ** slope)]


def log_normal(xp, x, peak, width):
    return [xp.exp(-0.5 * (xp.log(x / peak) / width) ** 2) / x]


def halo_mass(xp, x, radius):
    u = x / radius
    return [xp.log1p(u) - u / (1 + u)]


def log_trend(xp, x, start):
    u = xp.log10(x + start)
    return [u, u**2]


def voigt_line(xp, x, center, sigma, gamma):
    return [special.voigt_profile(x - center, sigma, gamma)]


def narrow_line(xp, x, center, width):
    """Most of its rows underflow."""
    return [xp.exp(-0.5 * ((x - center) / (0.01 * width)) ** 2)]


def wave(xp, x, f):
    phase = 2 * np.pi * f * x
    return [xp.cos(phase), xp.sin(phase)]


SPECIAL = {np: special}
MODELS = (
    *(double_decay, ringdown, point_lens, two_peaks, transit_box),
    *(rational, power_law, chirp, smooth_step, skewed_line),
    *(stretched_decay, moffat, hill, log_normal, halo_mass, log_trend, voigt_line),
    narrow_line,
)


def model_of(function, data):
    names = tuple(inspect.signature(function).parameters)[2:]
    count = len(function(np, data.x, *np.ones(len(names))))

    class Mine(lm.Basis):
        parameters = names

        def columns(self, x, **values):
            return function(np, x, **values)

    Mine.names = tuple(f"a{k}" for k in range(count))
    prior = lm.GaussianPrior(std=STD)
    return lm.LinearGaussianModel(Mine() + lm.Constant(), prior, data)


def with_numpy(function, x, y, sigma, values):
    """Woodbury's identity on blocks of samples that stay in the cache."""
    weight = 1 / sigma
    white = y / sigma
    size = len(function(np, x, *values[:, 0])) + 1
    out = np.empty(values.shape[1])
    step = 2**14 // len(x)
    precision = np.eye(size) / STD**2
    buffer = np.empty((step, size, len(x)))
    buffer[:, -1] = weight
    for start in range(0, len(out), step):
        block = values[:, start : start + step, None]
        M = buffer[: block.shape[1]]
        for k, column in enumerate(function(np, x, *block)):
            np.multiply(column, weight, out=M[:, k])
        lower = np.linalg.cholesky(M @ M.swapaxes(1, 2) + precision)
        z = M @ white
        for k in range(size):
            z[:, k] /= lower[:, k, k]
            z[:, k + 1 :] -= lower[:, k + 1 :, k] * z[:, k, None]
        log_det = np.log(np.einsum("bii->bi", lower).prod(axis=1))
        out[start : start + step] = 0.5 * np.einsum("bi,bi->b", z, z) - log_det
    log_det = np.log(2 * np.pi * sigma**2).sum() + 2 * size * np.log(STD)
    return out - 0.5 * (white @ white + log_det)


def with_jax(function, x, y, sigma):
    """The same, with the small Cholesky factorization unrolled, which JAX prefers."""
    import jax
    import jax.numpy as jnp
    from jax.scipy import special

    jax.config.update("jax_enable_x64", True)
    SPECIAL[jnp] = special

    def one(values):
        columns = [*function(jnp, x, *values), jnp.ones_like(x), y]
        M = jnp.stack(columns) / sigma
        gram = M @ M.T
        total = np.log(2 * np.pi * sigma**2).sum()
        for _ in columns[:-1]:
            pivot = gram[0, 0] + STD**-2
            total += jnp.log(pivot * STD**2)
            gram = gram[1:, 1:] - jnp.outer(gram[0, 1:], gram[0, 1:]) / pivot
        return -0.5 * (gram[0, 0] + total)

    compiled = jax.jit(jax.vmap(one))
    step = 2**17 // len(x)
    return lambda values: np.concatenate(
        [compiled(values.T[i : i + step]) for i in range(0, values.shape[1], step)]
    )


def make_data(size):
    rng = np.random.default_rng(size)
    x = np.sort(rng.uniform(0.1, 10, size))
    sigma = rng.uniform(0.2, 0.4, size)
    return x, 2 * np.exp(-x / 3) + 1 + sigma * rng.normal(size=size), sigma


@functools.cache
def peak_time(operation):
    """The nanoseconds that one number takes, among many that do not wait for it."""

    def repeat(count: Integer, address: Integer):
        memory = reals_at(address).as_vectors()
        totals, other = [Variable(memory[i]) for i in range(3)], memory[3]
        for _ in loop(count):
            for total in totals:
                total.value = operation(total.value, other)
        for i, total in enumerate(totals):
            memory[i] = total.value

    kernel, memory = CompiledKernel(repeat), np.ones(4 * WIDTH)
    return 1e9 * race(lambda: kernel(10**4, memory), rounds=200)[0] / (3e4 * WIDTH)


def root(value, other):
    return sqrt(value)


def limit(model, values):
    """The least nanoseconds a point, from the instructions in the loops over rows."""
    batch = dict(zip(model.parameters, values[..., None], strict=True))
    (trace,) = router_of(model).traces(batch).values()
    kernel, columns = filler_for(trace).kernel, len(trace.outputs)
    counts, is_test, resume = collections.Counter(), False, None
    # The loops come after the branch that only the first row takes.
    source = kernel.source()
    skipped = re.search(
        r"br i1 \S+, label \S+, label %(\w+)", source[source.index("icmp eq i64 %a1") :]
    )
    for line in source.partition(f"\n{skipped[1]}:")[2].splitlines():
        if resume:
            resume = None if line == resume else resume
        elif " = or i1 " in line:  # It tests whether any lane has a rare case.
            is_test = True
        elif is_test and line.startswith("br i1"):
            is_test, resume = False, line.rpartition("%")[2] + ":"
        elif found := re.search(r"(fmul|fdiv) <|llvm\.(fma|fmuladd|sqrt)\.v", line):
            counts[found[1] or found[2]] += 1
    registers = kernel.registers
    sums = columns * (columns + 5) / 2  # With each other, the offset and y.
    products = sum(counts[name] for name in ("fmul", "fma", "fmuladd")) / registers
    slow = counts["fdiv"] * peak_time(operator.truediv) + counts["sqrt"] * peak_time(
        root
    )
    return max((products + sums) * peak_time(operator.mul), slow / registers)


def compare(function, size, has_jax):
    """Our nanoseconds a point, the limit, the gains, and the first call's time."""
    data = make_data(size)
    model = model_of(function, lm.Likelihood(*data))
    shape = len(model.parameters), 2**23 // size
    many = np.random.default_rng(0).uniform(0.5, 5, shape)
    few = np.ascontiguousarray(many[:, : shape[1] // 8])

    def ours(values):
        return model.log_marginal_likelihood(
            **dict(zip(model.parameters, values, strict=True))
        )

    start = time.perf_counter()
    expected = ours(few)
    first_call = time.perf_counter() - start
    peers = [lambda values: with_numpy(function, *data, values)]
    peers += (
        [with_jax(function, *data)] if has_jax and function is not voigt_line else []
    )
    for peer in peers:
        np.testing.assert_allclose(peer(few), expected, 1e-9, 1e-6)
    times = race(lambda: ours(many), *(lambda p=p: p(few) for p in peers), rounds=15)
    ratios = [8 * seconds / times[0] for seconds in times[1:]]
    return 1e9 * times[0] / 2**23, limit(model, few), [*ratios, np.nan][:2], first_call


def against_built_in(size, count):
    data = lm.Likelihood(*make_data(size))
    basis = lm.Sinusoid(frequency="f") + lm.Constant()
    models = (
        model_of(wave, data),
        lm.LinearGaussianModel(basis, lm.GaussianPrior(std=STD), data),
    )
    f = np.random.default_rng(0).uniform(0.01, 5, count)
    users, built_in = race(
        *(lambda m=m: m.log_marginal_likelihood(f=f) for m in models), rounds=30
    )
    return users / built_in


def main():
    if hasattr(os, "sched_setaffinity"):  # JAX has no setting for its threads.
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    has_jax = importlib.util.find_spec("jax") is not None
    lm.set_num_threads(1)
    peers = ["against NumPy", "against JAX"][: 1 + has_jax]
    header("model", "ns a point", "limit", *peers, "first call, s")

    def cells(gains):
        by_peer = np.transpose(gains)[: len(peers)]
        return [", ".join(f"{gain:.1f}×" for gain in peer) for peer in by_peer]

    found = []
    for function in MODELS:
        costs, limits, gains, first = zip(
            *(compare(function, n, has_jax) for n in (32, 256)), strict=True
        )
        found.append(gains)
        row(
            function.__name__.replace("_", " "),
            ", ".join(f"{cost:.2f}" for cost in costs),
            f"{limits[0]:.2f}",
            *cells(gains),
            f"{first[0]:.2f}",
        )
    means = np.exp(np.nanmean(np.log(found)[..., : len(peers)], axis=0))
    row("geometric mean", "", "", *cells(means), "")
    header("N", "samples", "a user's cos and sin ÷ Sinusoid")
    for size, count in (32, 2**18), (256, 2**12), (256, 2**15):
        row(size, f"{count:,}", f"{against_built_in(size, count):.2f}")


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
