"""A survey of 10,000 simulated stars with 3 to 12 epochs, against thejoker.

    python -m benchmarks.survey

Every star gets the same number of prior draws. Times include starting the workers.
"""

import json
import sys
import tempfile
import threading
import time
import warnings
from contextlib import ExitStack, suppress
from pathlib import Path

import numpy as np
import psutil

import linmarg as lm
from benchmarks.peers import ask
from benchmarks.peers.with_linmarg import survey_star
from benchmarks.timing import header, peak_megabytes, row, run

DRAWS = 2**18


def survey(count, workers, folder, dask):
    peaks = {}

    def watch():
        while True:
            for process in psutil.Process(), *psutil.Process().children(recursive=True):
                with suppress(OSError, StopIteration):
                    peaks[process.pid] = peak_megabytes(process.pid)
            time.sleep(0.5)

    threading.Thread(target=watch, daemon=True).start()
    with ExitStack() as stack, warnings.catch_warnings(action="ignore"):
        start, client = time.perf_counter(), None
        if dask:
            from distributed import Client

            options = {"host": "127.0.0.1", "dashboard_address": None}
            client = stack.enter_context(
                Client(n_workers=workers, threads_per_worker=1, **options)
            )
        lm.run_survey(
            survey_star,
            range(count),
            folder,
            sampler="rejection_sample",
            options={"min_draws": DRAWS, "max_draws": DRAWS},
            rng=0,
            workers=workers,
            executor=client,
        )
        rate = count / (time.perf_counter() - start)
    peaks[psutil.Process().pid] = peak_megabytes()
    print(json.dumps([rate, sum(peaks.values())]))


def main():
    joker = 1 / ask("joker", "survey", 30, DRAWS)[0]
    header(
        "run", "stars a second", "for each core, against thejoker", "peak memory, MB"
    )
    row("thejoker, 30 stars, one core", f"{joker:.2f}", "", "")
    with tempfile.TemporaryDirectory() as scratch:
        folders = []
        for count, workers, dask in (
            (10_000, 2, 0),
            (3000, 1, 0),
            (1000, 2, 0),
            (1000, 2, 1),
        ):
            folders.append(Path(scratch, str(len(folders))))
            rate, peak = json.loads(
                run("-m", "benchmarks.survey", count, workers, folders[-1], dask)[0]
            )
            name = f"{count:,} stars, {workers} " + ("Dask" if dask else "local")
            row(name, f"{rate:.1f}", f"{rate / workers / joker:.0f}×", f"{peak:.0f}")
        default = lm.Survey(folders[0])
        cluster = lm.Survey(folders[-1])
        for key, samples in cluster.items():
            np.testing.assert_equal(dict(samples), dict(default[key]))
        shards = len(list(folders[0].glob("*.h5")))
        print(
            f"\n{len(cluster):,} stars are identical on Dask. 10,000 fill {shards} "
            "shards."
        )


if __name__ == "__main__":
    if len(sys.argv) > 1:
        survey(int(sys.argv[1]), int(sys.argv[2]), sys.argv[3], int(sys.argv[4]))
    else:
        main()
