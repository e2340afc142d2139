"""The limits that Linux's control groups put on this process.

Containers and Slurm's jobs are such groups. The limit of any group above ours counts
too. Version 2 has one tree of groups, and version 1 has a tree for each resource.
"""

import functools
import math
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath

_MEMBERSHIPS, _TREES = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


def _groups(resource: str) -> Iterator[Path]:
    with suppress(OSError):  # Other systems have none.
        for line in _MEMBERSHIPS.read_text("utf-8", "replace").splitlines():
            _, resources, path = line.split(":", 2)
            if not resources or resource in resources.split(","):
                own = PurePosixPath(path.lstrip("/"))
                # A kernel may list "cpuacct,cpu" and mount "cpu,cpuacct" as "cpu".
                for tree in {resources, resources and resource}:
                    yield from (_TREES / tree / group for group in (own, *own.parents))


def _numbers(group: Path, *names: str) -> list[int]:
    """Those in some files, or none if a file is absent or sets no limit."""
    with suppress(OSError, ValueError):
        texts = [(group / name).read_text("utf-8") for name in names]
        numbers = [int(word) for text in texts for word in text.split()]
        if min(numbers) > 0:
            return numbers
    return []


def most_bytes() -> float:
    limits = [math.inf]
    for group in _groups("memory"):
        limits += _numbers(group, "memory.max")
        limits += _numbers(group, "memory.limit_in_bytes")
    return min(limits)


@functools.cache
def most_cores() -> float:
    """It is read once, since every batch asks."""
    limits = [math.inf]
    for group in _groups("cpu"):
        for names in ["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]:
            if quota_and_period := _numbers(group, *names):
                limits.append(math.ceil(quota_and_period[0] / quota_and_period[1]))
    return min(limits)
