"""Data and prior draws for the orbit benchmarks. Every environment can import this."""

import numpy as np

T_REF, P_MIN, P_MAX, SIGMA_K0, SIGMA_V = 55_000.0, 2.0, 1024.0, 30.0, 100.0
CASES = "fixed width", "period-dependent width", "trend", "offsets"


def star(epochs, seed=0):
    """Times in days, and velocities and errors in km/s."""
    rng = np.random.default_rng([epochs, seed])
    t = T_REF + np.sort(rng.uniform(0, 1000, epochs))
    sigma = rng.uniform(0.5, 1.5, epochs)
    signal = rng.normal(0, 8) * np.sin(2 * np.pi * t / 10 ** rng.uniform(0.5, 2.5))
    return t, signal + rng.normal(0, 20) + sigma * rng.normal(size=epochs), sigma


def draws(count):
    rng = np.random.default_rng(1)
    return {
        "P": P_MIN * (P_MAX / P_MIN) ** rng.random(count),
        "e": rng.beta(0.867, 3.03, count),
        "omega": rng.uniform(0, 2 * np.pi, count),
        "M0": rng.uniform(0, 2 * np.pi, count),
    }
