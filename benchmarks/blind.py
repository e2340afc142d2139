"""`sample` on real data, from wide priors, on five seeds.

python -m benchmarks.blind
"""

import time

import numpy as np

import linmarg as lm
from benchmarks import problems
from benchmarks.timing import header, row


def timed(name, target, report):
    runs, times = [], []
    for seed in range(5):
        start = time.perf_counter()
        runs.append(target.sample(2000, rng=seed))
        times.append(time.perf_counter() - start)
    evidence = [run.log_evidence for run in runs]
    error = np.mean([run.log_evidence_error for run in runs])
    row(
        *(name, f"{min(times):.0f} to {max(times):.0f}"),
        f"{min(run.effective_sample_size for run in runs):.0f}",
        sum(run.reliable for run in runs),
        f"{np.mean(evidence):.2f} ({error:.3f}, {np.std(evidence, ddof=1):.3f})",
        report(runs),
    )
    return runs[0]


def medians(**digits):
    """The range over the seeds of each parameter's median size."""

    def report(runs):
        parts = []
        for name, places in digits.items():
            found = [np.median(np.abs(run[name])) for run in runs]
            ends = dict.fromkeys(
                f"{value:.{places}f}" for value in (min(found), max(found))
            )
            parts.append(f"{name} = {' to '.join(ends)}")
        return ", ".join(parts)

    return report


def main():
    problems.linear_survey().sample(100, rng=0)  # Compile, or load the cache.
    header(
        "data", "s", "least ESS", "reliable", "ln Z (stated error, scatter)", "found"
    )
    timed("LINEAR 11375941", problems.linear_survey(), medians(P=7))
    timed("51 Peg", problems.peg51(), medians(P=5, K=1, e=2, s=1))
    timed("Gaia BH3", problems.bh3(), medians(P=0, e=3, parallax=2, s=3))
    two = timed("HD 164922", problems.hd164922(), medians(P_b=0, K_b=1, P_c=2))
    for name in "ENSO", "Gauss1", "MGH17":
        target, certified = problems.nist(name)

        def report(runs):
            best = (problems.best_fit(target.model, run) for run in runs)
            fit = max(problems.nist_miss(sample, certified) for sample in best)
            peak = max(problems.nist_miss(run.best(), certified) for run in runs)
            return (
                f"least χ² within {fit:.2f} σ, largest likelihood within {peak:.2f} σ"
            )

        timed(f"NIST {name}", target, report)
    fewer = {
        f"{k} planets": problems.hd164922(k).sample(2000, rng=k + 5) for k in (0, 1)
    }
    print(f"\nHD 164922: {lm.compare(fewer | {'2 planets': two})}")


if __name__ == "__main__":
    main()
