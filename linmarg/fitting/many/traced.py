"""A traced function with exact slopes: in NumPy, or compiled once that pays."""

import threading
from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np

from ..._algebra.common import Array
from ..._compiler.graph.derivatives import with_slopes
from ..._compiler.graph.trace import Leaf, LeafKind, Trace
from ..._compiler.reduction.columns import OWN_X, Columns
from ..._compiler.tracing.branches import trace
from ..._input.functions import as_traced
from ..._runtime.kernel import can_compile
from .calls import Calls
from .stack import Rows

#: NumPy does about so many operations on single numbers in the time of a compilation.
_WORTH_COMPILING = 3e7


class Traced:
    """The slopes against some of the parameters, and then the curve."""

    def __init__(self, found: Trace, names: Sequence[str], rows: Rows) -> None:
        self._trace, self._names, self._rows = found, names, rows
        self._compiled: Columns | None = None
        self._work, self._lock = 0.0, threading.Lock()
        self._reduces = found.reduces

    @classmethod
    def of(
        cls, calls: Calls, rows: Rows, examples: Array, own_x: float | None
    ) -> "Traced | None":
        """``own_x`` is a typical value of x, if each curve has its own."""
        names, function = [str(i) for i in range(len(examples))], calls.function

        def curve(values: dict[str, Any]) -> list[Any]:
            x = values.get(OWN_X)
            if x is not None:  # A choice by row makes all that follows differ by row.
                x = np.where(np.arange(rows.size) % 2, x, x)
            f, x = as_traced(function.f, function.fresh_x() if x is None else x, values)
            return [f(x, *calls.arguments([values[k] for k in names]))]

        batch = dict(zip(names, examples[..., None], strict=True))
        if own_x is not None:
            batch[OWN_X] = np.full((examples.shape[1], 1), own_x)
        found = trace(curve, list(batch), rows.size, batch)
        whole = None if isinstance(found, str) else with_slopes(found, names)
        if whole is None:
            return None
        whole = whole.select([*range(1, len(names) + 1), 0], with_conditions=True)
        return cls(whole, names, rows)

    @property
    def lacks_slope(self) -> bool:
        """Whether one of its slopes is zero by its very form."""
        slopes = (self._trace.steps[output] for output in self._trace.outputs[:-1])
        return Leaf(LeafKind.NUMBER, np.float64(0).tobytes()) in slopes

    def select(self, outputs: Sequence[int]) -> "Traced":
        chosen = self._trace.select(outputs, with_conditions=True)
        return Traced(chosen, self._names, self._rows)

    def columns(self, points: Array, x: Array | None) -> Array:
        """Of the shape (points, columns, rows), with NaN where it does not hold."""
        found, rows = self._trace, self._rows
        named = dict(zip(self._names, points[..., None], strict=True))
        values = found.evaluate(named if x is None else named | {OWN_X: x})
        columns = np.empty((points.shape[1], len(found.outputs), rows.size))
        for place, output in enumerate(found.outputs):
            columns[:, place] = values[output]
        for condition in found.conditions:
            if not values[condition].all():
                holds = np.broadcast_to(values[condition], columns[:, 0].shape)
                columns[~holds.all(axis=1)] = np.nan
        return columns[..., rows.kept]

    def compiled(self, count: float, has_own_x: bool) -> Columns | None:
        """Machine code, once the points so far and so many more make it worth while."""
        found, rows = self._trace, self._rows
        if self._compiled is not None or rows.weights is None:
            return self._compiled
        has_all_rows = len(rows.numbers) == rows.size
        if has_own_x and (self._reduces or not has_all_rows):
            return None
        if self._reduces and not has_all_rows:
            return None
        with self._lock:
            self._work += count * rows.size * len(found.steps)
            if self._work > _WORTH_COMPILING and can_compile():
                if not has_all_rows:
                    found = found.reordered(rows.numbers)
                    found = attrs.evolve(found, size=len(rows.numbers))
                self._compiled = Columns(found, self._names, rows.weights)
        return self._compiled
