"""`sample` from wide priors, on real data and on some ordinary searches.

python -m benchmarks.blind [seeds]

To time another release, put a checkout of it first on PYTHONPATH, and run python with
-P.
"""

import sys
import time
import warnings

import numpy as np

import linmarg as lm
from benchmarks import problems
from benchmarks.timing import header, row


def main(seeds=5):
    warnings.simplefilter("ignore")
    problems.linear_survey().sample(100, rng=0)  # Compile what all problems share.
    print("linmarg", lm.__version__)
    header("problem", "median s", "slowest s", "reliable", "ln Z", "its range")
    for name, target in problems.blind_problems().items():
        runs, times = [], []
        for seed in range(seeds):
            start = time.perf_counter()
            runs.append(target.sample(2000, rng=seed))
            times.append(time.perf_counter() - start)
        evidence = [run.log_evidence for run in runs]
        row(
            *(name, f"{np.median(times):.2f}", f"{max(times):.2f}"),
            f"{sum(run.reliable for run in runs)} of {seeds}",
            *(f"{np.mean(evidence):.2f}", f"{np.ptp(evidence):.2f}"),
        )


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
