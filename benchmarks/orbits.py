"""Keplerian orbits against thejoker and harv, which it installs on first use.

python -m benchmarks.orbits
"""

import mpmath as mp
import numpy as np

from benchmarks.accuracy import log_evidence, orbit_curve
from benchmarks.peers import ask, stars
from benchmarks.peers.with_linmarg import model_of, once
from benchmarks.timing import header, on_threads, race, row
from linmarg.model.linear_gaussian import structure_of

SIZES = 8, 32, 256


def exact(model, values):
    """ln likelihood from mpmath, which solves Kepler's equation for itself."""
    data, prior = structure_of(model).at({k: np.float64(v) for k, v in values.items()})
    design = np.zeros((0, len(model.names)))
    for part in data:
        design = np.vstack([design, np.zeros((len(part.target), len(model.names)))])
        design[-len(part.target) :, part.columns] = part.design
    t, v, sigma = stars.star(len(design))
    with mp.workdps(40):
        columns = [
            orbit_curve(t - model.basis.parts[0].t_ref, **values),
            *design.T[1:].tolist(),
        ]
        return float(
            log_evidence(
                columns,
                v.tolist(),
                sigma.tolist(),
                prior.mean.tolist(),
                prior.std.tolist(),
            )
        )


def agreement(count=2000):
    header(
        "N",
        "model",
        "draws within 10⁻⁸ of thejoker",
        "at the worst draw, its error",
        "and ours",
    )
    draws = stars.draws(count)
    for epochs in SIZES[:2]:
        for case, theirs in ask("joker", "values", epochs, count)[0].items():
            model = model_of(stars.star(epochs), case)
            ours = model.log_marginal_likelihood(**draws)
            apart = np.abs(theirs / ours - 1)
            worst = apart.argmax()
            truth = exact(model, {name: float(v[worst]) for name, v in draws.items()})
            errors = (
                f"{abs(found[worst] / truth - 1):.0e}" for found in (theirs, ours)
            )
            row(epochs, case, f"{(apart < 1e-8).sum()} of {count}", *errors)


def speed(epochs):
    count = 2**23 // epochs
    draws = stars.draws(count)
    jitters = dict(
        zip(
            ("s0", "s1", "s2"), np.random.default_rng(0).random((3, count)), strict=True
        )
    )
    plain, usual, full = (
        model_of(stars.star(epochs), case).log_marginal_likelihood
        for case in ("fixed width", "period-dependent width", "instruments")
    )
    joker = 1e9 * ask("joker", "throughput", epochs, 10**7 // epochs**2)[0]
    harv = 1e9 * ask("harv", "warm", epochs, 10**6 if epochs < 100 else 200_000)[0]
    times = race(
        on_threads(1, lambda: plain(**draws)),
        on_threads(1, lambda: usual(**draws)),
        on_threads(1, lambda: full(**draws, **jitters)),
        on_threads(2, lambda: once(epochs, 10**6)),
    )
    simple, ours, rich, whole = 1e9 * np.divide(times, [count] * 3 + [10**6])
    row(
        *(
            epochs,
            f"{ours:.0f} ({ours / epochs:.1f})",
            f"{joker:,.0f}",
            f"{joker / ours:.0f}×",
        ),
        *(
            f"{whole:.0f}",
            f"{harv:,.0f}",
            f"{harv / whole:.0f}×",
            f"{rich / simple:.2f}×",
        ),
    )


def start_up():
    header("process start to samples, 10⁶ draws at N = 8", "s", "against linmarg")
    times = {"linmarg": [], "harv": [], "joker": []}
    for peer in ["linmarg", "harv"] * 6 + ["joker"] * 2:
        times[peer].append(ask(peer, "once", 8, 10**6)[1])
    for peer, own in times.items():
        row(peer, f"{min(own):.2f}", f"{min(own) / min(times['linmarg']):.1f}×")


def main():
    agreement()
    header(
        *("N", "likelihood, ns a sample (a point)", "thejoker, ns", "ratio"),
        *(
            "rejection, ns a draw",
            "harv, ns",
            "ratio",
            "three instruments against plain",
        ),
    )
    for epochs in SIZES:
        speed(epochs)
    start_up()


if __name__ == "__main__":
    main()
