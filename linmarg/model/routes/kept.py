"""A compiled route that is kept between calls, for as long as the user's code stays.

Two tests are made before each use. All that the code read when it was traced must be
the same, which shows a change that touches only some samples. And a plain call at one
sample must give the same bits, which shows a change in what tracing cannot see into.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from ..._compiler.tracing.reads import Reads
from ..._input.functions import Values, batch_size, sample_of
from .route import Route
from .routing import Router
from .source import Source


def is_plain(column: Any) -> bool:
    """Whether it can be copied as it is: it is real, and has no mask or unit."""
    if type(column) is np.ndarray:
        return column.dtype.kind in "fiub"
    return isinstance(column, float | int)


def quickest_call(source: Source, sample: Values) -> Callable[[Values], Any]:
    """The source's bare function, if at that sample it gives what needs no checks."""
    try:
        found = source.bare(sample) if source.bare else None
    except Exception:  # The checked call copies x for code that writes to it.
        return source.columns
    if source.bare and isinstance(found, list | tuple) and all(map(is_plain, found)):
        return source.bare
    return source.columns


def _bits(call: Callable[[], Any]) -> list[bytes]:
    return [np.asarray(column).tobytes() for column in call()]


class KeptRoute:
    def __init__(self, router: Router, examples: Values, *, is_watched: bool) -> None:
        reads = Reads()
        route = router.for_large_batches(examples, reads)
        if route.audit:
            route.audit.insist()
            if not route.audit.passes(examples, batch_size(examples) or 0, 0.0):
                route = router.for_small_batches()
        self.route: Route = route
        sample = sample_of(examples, 0)
        with np.errstate(all="ignore"):
            self._calls = [
                partial(quickest_call(source, sample), sample)
                for source in (
                    route.audit.sources if route.audit and is_watched else ()
                )
            ]
            self._expected = list(map(_bits, self._calls))
            self._reads_the_same = reads.watch(
                self._gives_the_same, route.structure.rows
            )

    def _gives_the_same(self) -> bool:
        try:
            with np.errstate(all="ignore"):
                return list(map(_bits, self._calls)) == self._expected
        except Exception:  # If it is a real fault, NumPy's route will raise it.
            return False

    def is_current(self) -> bool:
        return not self._calls or (self._reads_the_same() and self._gives_the_same())
