"""A fit for each of many curves, beside a loop over scipy and a `vmap` in JAX.

python -m benchmarks.many_curves
"""

import importlib.util
import tracemalloc
import warnings
from typing import NamedTuple

import numpy as np
from scipy import optimize

import linmarg as lm
from benchmarks.problems import DATA
from benchmarks.timing import header, race, row

#: scipy's time is taken from so many of the curves.
LOOPED = 300


class Family(NamedTuple):
    #: It takes the module that has exp, so that JAX can run it too.
    function: object
    x: np.ndarray
    #: The range from which each true value is drawn, and the bounds that are given.
    truths: list
    bounds: dict

    def curves(self, count, noise=0.02, seed=0):
        rng = np.random.default_rng(seed)
        truth = rng.uniform(*np.transpose(self.truths), (count, len(self.truths)))
        return truth, rng.normal(self.function(np)(self.x, *truth.T[..., None]), noise)


FAMILIES = {
    "a decay": Family(
        lambda xp: lambda t, a, tau, c: a * xp.exp(-t / tau) + c,
        np.linspace(0, 10, 32),
        [(1, 3), (1, 4), (0, 1)],
        {"tau": (0.1, 50)},
    ),
    "a line": Family(
        lambda xp: lambda x, a, m, s, c: a * xp.exp(-0.5 * ((x - m) / s) ** 2) + c,
        np.linspace(0, 20, 64),
        [(1, 3), (8, 12), (1, 2), (0, 1)],
        {"m": (2, 18), "s": (0.4, 5)},
    ),
    "two decays": Family(
        lambda xp: lambda t, a, p, b, q: a * xp.exp(-t / p) + b * xp.exp(-t / q),
        np.linspace(0, 20, 64),
        [(1, 3), (0.5, 1.2), (1, 3), (4, 8)],
        {"p": (0.1, 50), "q": (0.1, 50)},
    ),
    "a damped wave": Family(
        lambda xp: lambda t, a, tau, w, phi: a * xp.exp(-t / tau) * xp.cos(w * t + phi),
        np.linspace(0, 10, 64),
        [(1, 3), (3, 6), (1.9, 2.1), (0, 1)],
        {"tau": (1, 20), "w": (0.5, 5), "phi": (-4, 4)},
    ),
}


def looped(f, x, y, starts):
    pairs = zip(y, np.broadcast_to(starts, (len(y), starts.shape[-1])), strict=True)
    return np.array(
        [optimize.curve_fit(f, x, *pair, maxfev=10**4)[0] for pair in pairs]
    )


def chi2(f, x, y, popt):
    return ((f(x, *popt.T[..., None]) - y) ** 2).sum(axis=1)


def by_jax(family, y, start, steps=10):
    """A fixed number of Levenberg-Marquardt steps, compiled and mapped over curves."""
    import jax
    import jax.numpy as jnp

    jax.config.update("jax_enable_x64", True)
    f = family.function(jnp)

    def fit(curve):
        def residuals(p):
            return f(family.x, *p) - curve

        def step(_, state):
            p, damping = state
            r, slopes = residuals(p), jax.jacfwd(residuals)(p)
            normal = slopes.T @ slopes
            normal += damping * jnp.diag(jnp.diag(normal))
            trial = p - jnp.linalg.solve(normal, slopes.T @ r)
            gains = (residuals(trial) ** 2).sum() < r @ r
            return jnp.where(gains, trial, p), damping * jnp.where(gains, 0.1, 10)

        return jax.lax.fori_loop(0, steps, step, (start, 1e-3))[0]

    mapped = jax.jit(jax.vmap(fit))
    return lambda: mapped(y).block_until_ready()


def compare(name, family, count=50_000):
    f, x, start = family.function(np), family.x, np.mean(family.truths, axis=1)
    truth, y = family.curves(count)
    calls = [
        lambda: looped(f, x, y[:LOOPED], start),
        lambda: lm.curve_fit(f, x, y, start),
        lambda: lm.curve_fit(f, x, y, bounds=family.bounds),
        lambda: lm.curve_fit(f, x, y),
    ]
    least = chi2(f, x, y[:LOOPED], looped(f, x, y[:LOOPED], truth[:LOOPED]))
    missed = sum((c().best.chi2[:LOOPED] > 1.000001 * least).sum() for c in calls[1:])
    if importlib.util.find_spec("jax"):
        calls.append(by_jax(family, y, start))
    loop, *others = race(*calls, rounds=3)
    gains = [f"{loop / LOOPED * count / seconds:.0f}" for seconds in others]
    row(name, len(x), f"{1e6 * others[0] / count:.1f}", missed, *gains)


def brain():
    data = np.load(DATA / "many_curves/brain_t1_ir.npz")
    known = np.load(DATA / "many_curves/brain_t1_ir_ref.npz")
    ti, bounds = data["ti"].astype(float), {"t1": (100, 5000)}

    def signed(ti, a, b, t1):
        return a + b * np.exp(-ti / t1)

    def magnitude(ti, a, b, t1):
        return np.abs(a + b * np.exp(-ti / t1))

    for f, y in (signed, known["signed"].T), (magnitude, data["magnitude"].T):
        starts = np.column_stack([y[:, -1], -2 * y[:, -1], np.full(len(y), 1000)])
        some = slice(None, None, len(y) // LOOPED)
        loop, ours = race(
            lambda: looped(f, ti, y[some], starts[some]),
            lambda: lm.curve_fit(f, ti, y, bounds=bounds),
            rounds=3,
        )
        found = lm.curve_fit(f, ti, y, bounds=bounds).best.chi2
        missed = np.sum(~(found <= known["rss"] * (1 + 1e-5)))
        gain = loop / len(y[some]) * len(y) / ours
        print(f"Brain, {f.__name__}: {missed} of {len(y)} missed, {gain:.0f}× the loop")


def own_x(count=50_000):
    ratios = []
    for family in FAMILIES.values():
        f, x, start = family.function(np), family.x, np.mean(family.truths, axis=1)
        y, own = family.curves(count)[1], np.tile(x, (count, 1))
        apart, common = race(
            lambda: lm.curve_fit(f, own, y, start, axis=-1),
            lambda: lm.curve_fit(f, x, y, start),
            rounds=3,
        )
        ratios.append(apart / common)
    print(f"Own x takes {min(ratios):.1f} to {max(ratios):.1f} times a common x")


def a_million():
    family = FAMILIES["a decay"]
    y = family.curves(10**6)[1].astype(np.float32)
    fit = lambda: lm.curve_fit(family.function(np), family.x, y, bounds=family.bounds)  # noqa: E731
    seconds = race(fit, rounds=1)[0]
    tracemalloc.start()
    found = fit()
    held, peak = tracemalloc.get_traced_memory()
    print(f"{len(found[0]):,} curves on all cores take {seconds:.1f} s")
    print(
        f"The peak memory is {peak / 1e6:.0f} MB, and the results {held / 1e6:.0f} MB"
    )


def main():
    warnings.simplefilter("ignore")
    threads = lm.get_num_threads()
    lm.set_num_threads(1)
    header(
        *("model", "N", "µs a curve", "missed", "from p0", "from bounds"),
        "blind",
        "JAX",
    )
    for name, family in FAMILIES.items():
        compare(name, family)
    brain()
    own_x()
    lm.set_num_threads(threads)
    a_million()


if __name__ == "__main__":
    main()
