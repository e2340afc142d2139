"""Check the batches of a compiled route against plain calls of the user's code."""

import logging

from ..._compiler.graph.trace import Trace
from ..._compiler.tracing.branches import spread_rows
from ..._input.functions import Values
from .source import Source

#: The checks take about this share of the time that the batches do.
_SHARE = 0.01
#: About how many nanoseconds each step of a trace takes to check, and each of its rows.
_STEP_COST, _ROW_COST = 4000.0, 3.0
#: A batch that a user passes gets at least the first number of checks, and any batch at
#: most the second.
_FEWEST, _MOST = 3, 32
DISAGREEMENT = "its trace and a plain call give different columns"


class Audit:
    """Each batch earns checks by its cost, and each check takes a new place in a batch.

    So a sampler's tiny batches are not slowed, and many batches are covered closely.
    """

    def __init__(self, traced: list[tuple[Source, Trace]]) -> None:
        self._traced = traced
        self._cost = sum(
            len(trace.steps) * (_STEP_COST + _ROW_COST * trace.size)
            for _, trace in traced
        )
        #: Whether there are samples for which a trace does not hold.
        self.is_partial = any(trace.conditions for _, trace in traced)
        self.sources = [source for source, _ in traced]
        self._calls_due = 0.0
        self._made = 0
        self._has_failed = False

    def insist(self) -> None:
        """Have the next batch checked, however cheap it is."""
        self._calls_due = max(self._calls_due, _FEWEST)

    def passes(self, values: Values, count: int, nanoseconds: float) -> bool:
        """Whether this batch and all before it agree with plain calls."""
        calls_due = self._calls_due + _SHARE * nanoseconds / self._cost
        wanted, self._calls_due = min(int(calls_due), _MOST), calls_due % 1
        if wanted and count and not self._has_failed:
            rows = spread_rows(count, wanted, self._made)
            self._made += wanted
            for source, trace in self._traced:
                if not source.agrees_with(trace, values, rows):
                    self._has_failed = True
                    report(source, DISAGREEMENT)
        return not self._has_failed


def report(source: Source, reason: str) -> None:
    logging.getLogger("linmarg").info(
        "%s runs in NumPy, and is not compiled: %s.", source.label, reason
    )
