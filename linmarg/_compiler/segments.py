"""How a model's data sets are described to the planner of the batch path."""

import attrs
import numpy as np

from .._algebra.common import Array


@attrs.frozen
class Input:
    """One of the numbers that differ between samples."""

    index: int


@attrs.frozen(eq=False)
class Fill:
    """Columns from the compiled function `fill` of a module of this package.

    It gets the ``registers``, and then one more that holds the largest |x|.
    """

    module: str
    x: Array
    factors: Array
    registers: tuple[Input | float, ...]
    columns: Array


@attrs.frozen(eq=False)
class Variance:
    """scale² sigma² + jitter², in place of a segment's std²."""

    sigma: Array
    scale: Input | float
    jitter: Input | float


@attrs.frozen(eq=False)
class Segment:
    """A data set with independent noise. ``design`` has its unchanging ``columns``.

    The others come from ``fills``, or are ``given`` with each batch. ``log_det`` is
    that of any whitening that has been applied to it, and ``residue`` is what rounding
    took off ``design``.
    """

    target: Array
    std: Array
    columns: Array
    design: Array
    log_det: float = 0.0
    fills: tuple[Fill, ...] = ()
    given: tuple[int, ...] = ()
    variance: Variance | None = None
    residue: Array | None = None

    @property
    def moving(self) -> Array:
        filled = [fill.columns for fill in self.fills]
        return np.concatenate([*filled, np.array(self.given, int)])
