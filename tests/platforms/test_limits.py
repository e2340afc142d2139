"""The limits of containers and Slurm jobs, from imitations of Linux's files."""

import math

import mpmath
import numpy as np
import pytest

from linmarg._compiler.graph.rewrites import exp_of_product, log_in_two_parts
from linmarg._runtime import cgroups

UNLIMITED = "9223372036854771712"
LAYOUTS = {
    "version 2, nested": (
        "0::/slurm/job/step",
        {
            "slurm/job/memory.max": "4000",
            "slurm/job/step/memory.max": "max",
            "slurm/cpu.max": "250000 100000",
            "slurm/job/step/cpu.max": "max 100000",
        },
        (4000, 3),
    ),
    "version 1": (
        "5:memory:/slurm/job\n3:cpu,cpuacct:/slurm/job\n1:name=systemd:/other",
        {
            "memory/memory.limit_in_bytes": UNLIMITED,
            "memory/slurm/memory.limit_in_bytes": "4000",
            "cpu,cpuacct/slurm/job/cpu.cfs_quota_us": "300000",
            "cpu,cpuacct/slurm/job/cpu.cfs_period_us": "100000",
            "cpu,cpuacct/cpu.cfs_quota_us": "-1",
            "cpu,cpuacct/cpu.cfs_period_us": "100000",
        },
        (4000, 3),
    ),
    "version 1, listed under another name than it is mounted": (
        "8:cpuacct,cpu:/job",
        {"cpu/job/cpu.cfs_quota_us": "200000", "cpu/job/cpu.cfs_period_us": "100000"},
        (math.inf, 2),
    ),
    "a container that sees only its own group": (
        "0::/docker/abc",
        {"memory.max": "4000"},
        (4000, math.inf),
    ),
    "no groups": (None, {}, (math.inf, math.inf)),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_the_tightest_limit_counts(layout, tmp_path, monkeypatch):
    memberships, files, right = LAYOUTS[layout]
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    if memberships:
        (tmp_path / "cgroup").write_text(memberships + "\n")
    monkeypatch.setattr(cgroups, "_MEMBERSHIPS", tmp_path / "cgroup")
    monkeypatch.setattr(cgroups, "_TREES", tmp_path)
    assert (cgroups.most_bytes(), cgroups.most_cores.__wrapped__()) == right


def test_large_powers_are_exact_without_a_wider_type():
    rng = np.random.default_rng(0)
    bases = np.exp(rng.uniform(-1, 1, 200) * 10.0 ** rng.uniform(-6, 2, 200))
    exponents = rng.uniform(-600, 600, 200) / np.log(bases)
    found = exp_of_product(exponents, *log_in_two_parts(bases))
    with mpmath.workdps(40):
        right = [
            float(mpmath.mpf(b) ** e) for b, e in zip(bases, exponents, strict=True)
        ]
    np.testing.assert_allclose(found, right, rtol=2e-15)
