"""A compiled model: ln p(y) and draws of the coefficients, for a batch of samples."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._algebra.common import Array
from ..._runtime.kernel import CompiledKernel, address_of
from ..._runtime.processor import WIDTH
from .description import Slots
from .householder import reduce_by_householder
from .layout import Layout
from .normal_equations import reduce_by_normal_equations
from .plan import Plan
from .records import Request

#: The map from unknowns to coefficients is probed with steps so large that its constant
#: part takes no digits from its slopes.
_PROBE = 2.0**100


class Inputs(NamedTuple):
    """What a program reads, for a batch of B samples."""

    #: B values for each input slot.
    slots: Sequence[Array]
    #: The columns that NumPy made, as a C-ordered array with a row for each sample.
    given: Array

    def take(self, samples: Array) -> "Inputs":
        return Inputs([values[samples] for values in self.slots], self.given[samples])


class Program:
    """Each sample goes to the normal equations, and if they doubt it, to the QR."""

    def __init__(self, plan: Plan, slots: Slots) -> None:
        self._fixed, self._followers = plan.fixed, plan.followers
        self._size = len(plan.is_filled)
        self._is_unknown = np.ones(self._size + self._fixed.unknowns, bool)
        self._is_unknown[self._fixed.index] = False
        self._plan, self._slots = plan, slots
        self._layout = Layout(plan, slots)
        self._layouts = {WIDTH: self._layout}
        #: The length of a sample's row of given columns.
        self.given_size = self._layout.given_size
        #: About how many nanoseconds a sample takes.
        self.cost = self._layout.cost
        self.summands, self.sum_rows = self._layout.summands, self._layout.sum_rows

    def layout(self, lanes: int) -> Layout:
        """The records for kernels that take that many samples at a time."""
        if lanes not in self._layouts:
            layout = Layout(self._plan, self._slots, lanes)
            self._layouts.setdefault(lanes, layout)
        return self._layouts[lanes]

    def run(
        self, kernel: CompiledKernel, inputs: Inputs, request: Request, out: Array
    ) -> bool:
        """One method alone. Fill ``out``, and return whether any sample got NaN."""
        layout = self._layout
        arrays = [np.ascontiguousarray(a, float) for a in (inputs.given, *inputs.slots)]
        batch = np.array([address_of(array) for array in arrays], np.int64)
        work = np.empty(layout.work_size + (layout.draw_size if request.rows else 0))
        try:
            return bool(kernel(layout.header, work, batch, len(out), out, *request))
        except SystemError:  # One of scipy's inner loops has set a Python exception.
            out[:] = np.nan
            return True

    def log_evidence(self, inputs: Inputs, request: Request, out: Array) -> bool:
        """Fill ``out``, with NaN where in doubt, and return whether there is any."""
        if not self.run(reduce_by_normal_equations, inputs, request, out):
            return False
        doubted = np.flatnonzero(np.isnan(out))
        again = np.empty(len(doubted))
        in_doubt = self.run(reduce_by_householder, inputs.take(doubted), request, again)
        out[doubted] = again
        return in_doubt

    def from_sums(
        self, inputs: Inputs, request: Request, sums: Array, error: float, out: Array
    ) -> bool:
        """`log_evidence` from sums that stand in for the rows, unless in doubt."""
        given = request._replace(sums=address_of(sums), sums_error=error)
        if not self.run(reduce_by_normal_equations, inputs, given, out):
            return False
        doubted = np.flatnonzero(np.isnan(out))
        again = np.empty(len(doubted))
        in_doubt = self.log_evidence(inputs.take(doubted), request, again)
        out[doubted] = again
        return in_doubt

    def _with_rows(
        self, inputs: Inputs, request: Request, start: Callable[[int], Array]
    ) -> tuple[Array, Array]:
        """ln p(y), and the request's rows, which ``start`` makes from a count."""

        def attempt(kernel: CompiledKernel, inputs: Inputs) -> tuple[Array, Array]:
            count = len(inputs.given)
            out = np.empty(count)
            rows = start(count + -count % WIDTH)
            self.run(kernel, inputs, request._replace(rows=address_of(rows)), out)
            return out, rows[..., :count]

        out, rows = attempt(reduce_by_normal_equations, inputs)
        if len(doubted := np.flatnonzero(np.isnan(out))):
            out[doubted], rows[..., doubted] = attempt(
                reduce_by_householder, inputs.take(doubted)
            )
            rows[..., np.isnan(out)] = 0
        return out, rows

    def _coefficients(self, unknowns: Array, rng: np.random.Generator) -> Array:
        coefficients = unknowns[: self._size]
        orthonormal = unknowns[self._size :]
        followers = coefficients[self._followers]
        coefficients[self._fixed.index] = self._fixed.restore(
            orthonormal, followers, rng
        )
        return coefficients

    def draw(
        self, inputs: Inputs, request: Request, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """Coefficients, with a column for each sample, and the samples in doubt."""

        def normals(count: int) -> Array:
            rows = np.zeros((len(self._is_unknown), count))
            for row in np.flatnonzero(self._is_unknown):
                rng.standard_normal(out=rows[row, : len(inputs.given)])
            return rows

        out, unknowns = self._with_rows(inputs, request, normals)
        return self._coefficients(unknowns, rng), np.flatnonzero(np.isnan(out))

    @cached_property
    def _combinations(self) -> Array:
        """Each coefficient as weights on the unknowns, and then a constant."""
        count = len(self._is_unknown)
        probes = np.eye(count, count + 1) * _PROBE
        found = self._coefficients(probes, np.random.default_rng(0))
        found[:, :-1] = (found[:, :-1] - found[:, -1:]) / _PROBE
        return found

    def moments(
        self, inputs: Inputs, request: Request, index: Array
    ) -> tuple[Array, Array, Array]:
        """ln p(y), and some coefficients as mean + factor @ standard normals.

        The shapes are (samples,), (samples, len(index)) and (samples, len(index),
        normals).
        """
        weights = self._combinations[index, :, None]
        request = request._replace(
            combinations=len(index), unknowns=len(self._is_unknown)
        )
        out, rows = self._with_rows(
            inputs, request, lambda count: np.repeat(weights, count, 2)
        )
        if self._fixed.is_compressed:
            out[:] = np.nan
        return out, rows[:, -1].T, rows[:, :-1].transpose(2, 0, 1)
