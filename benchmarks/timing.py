"""Timing that is fair on a busy machine: rivals take turns, and each keeps its best."""

import subprocess
import sys
import time
from pathlib import Path

import linmarg as lm

ROOT = Path(__file__).parents[1]


def race(*rivals, rounds=9, clock=time.perf_counter):
    """The shortest time of each function, in seconds, after one call to warm it."""
    times = [[] for _ in rivals]
    for _ in range(rounds + 1):
        for own, function in zip(times, rivals, strict=True):
            start = clock()
            function()
            own.append(clock() - start)
    return [min(own[1:]) for own in times]


def on_threads(count, function):
    def call():
        lm.set_num_threads(count)
        return function()

    return call


def run(*arguments, python=sys.executable, **options):
    """What a fresh process prints, and the seconds from its start to its end."""
    start = time.perf_counter()
    done = subprocess.run(
        [python, *map(str, arguments)],
        capture_output=True,
        text=True,
        cwd=ROOT,
        **options,
    )
    if done.returncode:
        raise RuntimeError(done.stderr)
    return done.stdout, time.perf_counter() - start


def peak_megabytes(pid="self"):
    """The largest resident memory of a process so far. Linux only."""
    lines = Path(f"/proc/{pid}/status").read_text().splitlines()
    return (
        next(int(line.split()[1]) for line in lines if line.startswith("VmHWM")) / 1e3
    )


def row(*cells):
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def header(*cells):
    print()
    row(*cells)
    row(*["---"] * len(cells))
