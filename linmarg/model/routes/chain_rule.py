"""Take slopes against the columns of a source back to its parameters."""

from collections.abc import Callable, Sequence

import numpy as np

from ..._algebra.common import Array, Numbers
from ..._compiler.graph.derivatives import derivatives_at
from ..._compiler.graph.trace import Trace
from ..._compiler.tracing.branches import gives, trace
from ..._compiler.tracing.reads import Reads
from ..._input.functions import Values
from .source import Source


class ChainRule:
    """It keeps a trace for as long as that gives what the user's code does."""

    def __init__(self, source: Source) -> None:
        self._source, self.parameters = source, source.parameters
        self._kept: tuple[Trace | str, Callable[[], bool]] | None = None

    def _traced(self, values: Values) -> tuple[Trace | str, Callable[[], bool]]:
        source, reads = self._source, Reads()
        batch = {name: np.full((1, 1), values[name]) for name in source.parameters}
        found = trace(source.function, source.parameters, source.size, batch, reads)
        if not source.runs_users_code or isinstance(found, str):
            return found, lambda: True
        return found, reads.watch(lambda: source.function(values), source.size)

    def _steps(self, found: Trace, values: Values) -> list[Array] | None:
        """The value of each step, if the trace is right at this sample."""
        source, steps = self._source, found.evaluate(values)
        if not found.holds(steps):
            return None
        ours = [steps[output] for output in found.outputs]
        is_right = not source.runs_users_code or gives(
            source.function, values, ours, source.is_complex
        )
        return steps if is_right else None

    def slopes(
        self, values: Values, weights: Sequence[Numbers]
    ) -> dict[str, float] | None:
        """Those of the sum of weights × columns, or None if the trace cannot tell.

        The weights have the rows that `Source.columns` has.
        """
        kept, steps = self._kept, None
        if kept is not None and isinstance(kept[0], str):
            return None
        if kept is not None and isinstance(kept[0], Trace) and kept[1]():
            steps = self._steps(kept[0], values)
        if kept is None or steps is None:
            kept = self._kept = self._traced(values)
            steps = None if isinstance(kept[0], str) else self._steps(kept[0], values)
        if steps is None or isinstance(kept[0], str):
            return None
        if self._source.is_complex:
            weights = [part for both in weights for part in np.split(both, 2)]
        by_row = derivatives_at(kept[0], steps, weights)
        return (
            None if by_row is None else {k: float(np.sum(v)) for k, v in by_row.items()}
        )
