"""How a model is described to the compiler: by numbers and traces, without names."""

from collections.abc import Sequence

import attrs
import numpy as np

from ..._algebra.common import Array
from ..._algebra.problem import Prior
from ..graph.trace import Trace
from .records import ZERO_SLOT

#: Under a flat prior, a varying column with a size in this range may be nothing but
#: rounding error. The kernels leave such a sample to the careful path.
SUSPECT_SIZES = 1e-22, 1e-8


class Slots:
    """Hands out slots. A slot holds one number for each sample, and has an index."""

    def __init__(self, parameters: Sequence[str]) -> None:
        #: The value with which each slot starts.
        self.constants = [0.0]
        #: The slots that are read from a batch, in order. The parameters come first.
        self.inputs: list[int] = []
        #: Traces whose rows fill the slots from the given one on.
        self.formulas: list[tuple[Trace, int]] = []
        #: Where the square of a slot is kept.
        self.squares: dict[int, int] = {}
        self.of_parameter = {name: self.given(1) for name in parameters}
        self._of_constant = {0.0: ZERO_SLOT}

    def _reserve(self, count: int, value: float = 0.0) -> int:
        self.constants += [value] * count
        return len(self.constants) - count

    def constant(self, value: float) -> int:
        if value not in self._of_constant:
            self._of_constant[value] = self._reserve(1, value)
        return self._of_constant[value]

    def given(self, count: int) -> int:
        """The first of several slots whose values come with each batch."""
        first = self._reserve(count)
        self.inputs += range(first, first + count)
        return first

    def computed(self, trace: Trace) -> int:
        """The first of the slots that hold the rows of a trace."""
        self.formulas.append((trace, self._reserve(trace.size)))
        return self.formulas[-1][1]

    def square_of(self, slot: int) -> int:
        """A slot with the square of another, or with NaN where that is negative."""
        if slot not in self.squares:
            self.squares[slot] = self._reserve(1)
        return self.squares[slot]


@attrs.frozen
class TracedColumns:
    """A trace, and the coefficient that each of its outputs multiplies."""

    trace: Trace
    columns: tuple[int, ...]


@attrs.frozen(eq=False)
class VaryingNoise:
    """The variance scale² sigma² + jitter², with a slot of each for every row."""

    sigma: Array
    scale: Array
    jitter: Array
    #: A process that adds to it, with the rows in order of time. For each component the
    #: trace has Φ over the gap before the row, and then p. See `_algebra.state_space`.
    process: Trace | None = None
    #: How many entries of the state each component has. With none, the trace is instead
    #: the lower triangle of the process's covariance.
    states: tuple[int, ...] = ()


@attrs.frozen(eq=False)
class DataDescription:
    """A data set with independent errors ``std``, unless ``noise`` replaces those."""

    target: Array
    std: Array
    #: The coefficients whose columns no parameter changes, and those columns.
    columns: Array
    design: Array
    #: ln det of any whitening that has been applied to the data already.
    log_det: float = 0.0
    traced: tuple[TracedColumns, ...] = ()
    #: The coefficients whose columns NumPy gives with each batch.
    given: tuple[int, ...] = ()
    noise: VaryingNoise | None = None
    #: What rounding took off ``design``, where that is known.
    residue: Array | None = None

    @property
    def varying(self) -> Array:
        """The coefficients whose columns differ between samples."""
        traced = (column for part in self.traced for column in part.columns)
        return np.array([*traced, *self.given], int)

    def reordered(self, order: Array) -> "DataDescription":
        """The same with its rows in another order, but for the trace of a process."""
        noise = self.noise and attrs.evolve(
            self.noise,
            sigma=self.noise.sigma[order],
            scale=self.noise.scale[order],
            jitter=self.noise.jitter[order],
        )
        traced = (
            TracedColumns(t.trace.reordered(order), t.columns) for t in self.traced
        )
        return attrs.evolve(
            self,
            target=self.target[order],
            std=self.std[order],
            design=self.design[order],
            traced=tuple(traced),
            noise=noise,
            residue=None if self.residue is None else self.residue[order],
        )


@attrs.frozen(eq=False)
class PriorDescription:
    """A prior, and for each coefficient the slots that replace its mean and std."""

    constant: Prior
    #: NO_SLOT where the constant prior holds.
    mean_slots: Array
    std_slots: Array
