"""A compiled model: ln p(y) and draws of the coefficients, for a batch of samples."""

import ctypes
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._algebra.common import Array
from .._runtime.kernel import Kernel, address_of
from .._runtime.processor import WIDTH
from .._runtime.statements import WORD
from .description import Slots
from .householder import reduce_by_householder
from .layout import Layout
from .normal_equations import reduce_by_normal_equations
from .plan import Plan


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
        self._layout = Layout(plan, slots)
        #: The length of a sample's row of given columns.
        self.given_size = self._layout.given_size
        #: About how many nanoseconds a sample takes.
        self.cost = self._layout.cost

    def run(
        self,
        kernel: Kernel,
        inputs: Inputs,
        tolerance: float,
        out: Array,
        draws: Array | None = None,
    ) -> bool:
        """One method alone. Fill ``out``, and return whether any sample got NaN."""
        layout = self._layout
        arrays = [np.ascontiguousarray(a, float) for a in (inputs.given, *inputs.slots)]
        batch = np.array([address_of(array) for array in arrays], np.int64)
        work = np.empty(layout.work_size + (0 if draws is None else layout.draw_size))
        where = 0 if draws is None else draws
        return bool(kernel(layout.header, work, batch, len(out), tolerance, out, where))

    def one(self, values: list[float], tolerance: float) -> float:
        """ln p(y) of one sample that needs no given columns, or NaN.

        It spares the few microseconds that NumPy's arrays would cost.
        """
        count, layout = len(values), self._layout
        numbers = (ctypes.c_double * (count + 1))(math.nan, *values)
        out = ctypes.addressof(numbers)
        batch = (ctypes.c_int64 * (count + 1))(
            *range(out, out + WORD * (count + 1), WORD)
        )
        work = np.empty(layout.work_size)
        for kernel in reduce_by_normal_equations, reduce_by_householder:
            if not kernel(
                layout.header, work, ctypes.addressof(batch), 1, tolerance, out, 0
            ):
                break
        return float(numbers[0])

    def log_evidence(self, inputs: Inputs, tolerance: float, out: Array) -> bool:
        """Fill ``out``, with NaN where in doubt, and return whether there is any."""
        if not self.run(reduce_by_normal_equations, inputs, tolerance, out):
            return False
        doubted = np.flatnonzero(np.isnan(out))
        again = np.empty(len(doubted))
        in_doubt = self.run(
            reduce_by_householder, inputs.take(doubted), tolerance, again
        )
        out[doubted] = again
        return in_doubt

    def _draw_unknowns(
        self, kernel: Kernel, inputs: Inputs, tolerance: float, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """A column for each sample, and the samples that are in doubt."""
        count = len(inputs.given)
        draws = np.zeros((self._size + self._fixed.unknowns, count + -count % WIDTH))
        is_unknown = np.ones(len(draws), bool)
        is_unknown[self._fixed.index] = False
        for row in np.flatnonzero(is_unknown):
            rng.standard_normal(out=draws[row, :count])
        out = np.empty(count)
        self.run(kernel, inputs, tolerance, out, draws)
        return draws[:, :count], np.flatnonzero(np.isnan(out))

    def draw(
        self, inputs: Inputs, tolerance: float, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """Coefficients, with a column for each sample, and the samples in doubt."""
        draws, doubted = self._draw_unknowns(
            reduce_by_normal_equations, inputs, tolerance, rng
        )
        if len(doubted):
            draws[:, doubted], still = self._draw_unknowns(
                reduce_by_householder, inputs.take(doubted), tolerance, rng
            )
            doubted = doubted[still]
            draws[:, doubted] = 0
        coefficients, orthonormal = draws[: self._size], draws[self._size :]
        followers = coefficients[self._followers]
        coefficients[self._fixed.index] = self._fixed.restore(
            orthonormal, followers, rng
        )
        return coefficients, doubted
