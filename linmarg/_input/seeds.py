"""Seeds, and the independent random streams of one run."""

import numpy as np

from .._runtime.counts import as_count
from .arrays import Seed


def as_seed(rng: Seed) -> int:
    """One integer from which a whole run follows, and that repeats it as ``rng=``."""
    if isinstance(rng, int | np.integer):
        return as_count(rng, "rng", 0)
    return int(np.random.default_rng(rng).integers(2**63))


def stream(seed: int, *path: int) -> np.random.Generator:
    """The generator of one piece of a run, whichever thread takes that piece."""
    sequence = np.random.SeedSequence(seed, spawn_key=path)
    return np.random.Generator(np.random.SFC64(sequence))
