"""The quick path for a caller who comes again and again, as a user's sampler does.

It answers only where all is plain. Otherwise it gives None, and the caller goes the
usual way, which raises any error and asks `WarmPath.route` for a route.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np

from ..._algebra.common import Array
from ..._compiler.graph.trace import Trace
from ..._compiler.reduction.desk import Desk, capacity_for
from ..._compiler.reduction.program import Program
from ..._compiler.tracing.branches import agrees, spread_rows, trace
from ..._input.functions import FIRST_CHECKS, Values, as_traced, sample_of
from ..._runtime.kernel import can_compile
from .dataset_route import DataSetRoute
from .kept import KeptRoute, is_plain, quickest_call
from .route import EXACT, Route
from .routing import Router

#: So many calls go the usual way first, so that a few never wait for the compiler.
_COLD_CALLS = 8
#: A kept route is traced and audited anew after this many calls, which take about a
#: hundred times as long as that does.
_LIFETIME = 2**12
#: A batch with more samples, or more samples times rows, hides the cost of tracing and
#: gains from threads.
_MOST_SAMPLES, _MOST_POINTS = 2**12, 2**20

#: From a row for each parameter, ln of the prior, or NaN for a point that is refused.
LogPrior: TypeAlias = Callable[[Sequence[Any]], Any]


def _zero_where_finite(rows: Sequence[Any]) -> Any:
    return sum(0.0 * row for row in rows)


class _Desks:
    """Those of one program. A thread takes one out of ``idle`` while it uses it."""

    def __init__(
        self,
        program: Program,
        inputs: Sequence[str],
        prior: Trace,
        safe: Values,
        fixed: Values,
    ) -> None:
        self.program, self._arguments = program, (inputs, prior, safe, fixed)
        self.idle: dict[int, list[Desk]] = defaultdict(list)

    def take(self, capacity: int) -> Desk:
        try:
            return self.idle[capacity].pop()
        except IndexError:
            return Desk(self.program, EXACT, capacity, *self._arguments)


class WarmPath:
    """ln(likelihood × prior) at values of ``names``. Other parameters are ``fixed``.

    A batch takes the user's code as it was compiled. For one sample, a check of that
    would cost as much as the columns do, so those come from a plain call.
    """

    def __init__(
        self,
        router: Router,
        names: tuple[str, ...],
        fixed: Mapping[str, float] | None = None,
        log_prior: LogPrior | None = _zero_where_finite,
        is_for_one_run: bool = False,
    ) -> None:
        """Without ``log_prior`` it gives no answers, and only keeps a route.

        Within one run of our own samplers, the user's code is taken to stay as it is.
        """
        self._is_for_one_run = is_for_one_run
        self._router, self._names, self._log_prior = router, names, log_prior
        self._fixed = {name: np.float64(v) for name, v in (fixed or {}).items()}
        self._prior: Trace | str | None = None
        self._kept: KeptRoute | None = None
        #: The batches until a route is next made, and the wait after the last change.
        self._batches_left = self._patience = _COLD_CALLS
        self._singles_left: float = _COLD_CALLS
        self._for_batches: _Desks | None = None
        self._for_singles: _Desks | None = None
        #: For each source that a single sample calls: the call, and its columns' rows.
        self._plain_calls: list[tuple[Callable[[Values], Any], list[slice]]] = []

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return WarmPath, (self._router, self._names, self._fixed, self._log_prior)

    @cached_property
    def _most_samples(self) -> int:
        route = self._router.for_small_batches()
        if not (can_compile() and self._names and route.structure.parameters):
            return 0
        rows = max(1, route.structure.rows)
        return max(route.tile, min(_MOST_SAMPLES, _MOST_POINTS // rows))

    def _traced_prior(self, examples: Values) -> Trace | str:
        log_prior, names = self._log_prior, self._names
        if log_prior is None:
            return "there is none"

        def function(values: Values) -> list[Any]:
            with np.errstate(all="ignore"):
                adapted = as_traced(log_prior, None, values)[0]
                return [adapted([values[name] for name in names])]

        batch = {name: examples[name] for name in names}
        found = trace(function, names, 1, batch)
        rows = spread_rows(len(batch[names[0]]), FIRST_CHECKS)
        is_right = isinstance(found, str) or agrees(found, function, batch, rows)
        return found if is_right else "its trace is wrong"

    def _desks(self, route: Route, program: Program, examples: Values) -> _Desks | None:
        self._prior = self._prior or self._traced_prior(examples)
        if isinstance(self._prior, str):
            return None
        safe = {name: examples[name][0, 0] for name in self._names}
        return _Desks(
            program, route.structure.parameters, self._prior, safe, self._fixed
        )

    def _prepare_for_singles(self, examples: Values) -> None:
        route = self._router.for_small_batches()
        compiled = route.compiled if isinstance(route, DataSetRoute) else None
        if not compiled or not compiled.serves_one or compiled.copied_sources is None:
            return
        sample, calls, start = sample_of(examples, 0), [], 0
        for source in (route.sources[i] for i in compiled.copied_sources):
            size = source.size * (1 + source.is_complex)
            places = []
            for _ in source.columns(sample) if size else ():
                places.append(slice(start, start + size))
                start += size
            calls += [(quickest_call(source, sample), places)] if size else []
        self._plain_calls = calls
        self._for_singles = self._desks(route, compiled.program, examples)

    def _prepare_for_batches(self, examples: Values) -> None:
        kept = KeptRoute(self._router, examples, is_watched=not self._is_for_one_run)
        route, desks = kept.route, self._for_batches
        compiled = route.compiled if isinstance(route, DataSetRoute) else None
        if compiled is None or compiled.needs_numpy:
            desks = None
        elif desks is None or desks.program is not compiled.program:
            desks = self._desks(route, compiled.program, examples)
        self._for_batches, self._kept, self._batches_left = desks, kept, _LIFETIME

    def _cool_down(self) -> None:
        """Code that keeps changing is traced ever more seldom."""
        self._kept, self._patience = None, 2 * self._patience
        self._batches_left = self._patience

    def route(self, values: Values, count: int) -> Route | None:
        """The kept route, if any, for samples at which the model may be evaluated."""
        if not 0 < count <= self._most_samples:
            return None
        if count == 1:
            self._singles_left -= 1
            if self._singles_left <= 0:
                with np.errstate(all="ignore"):
                    self._prepare_for_singles(values)
                self._singles_left = math.inf
            return None
        self._batches_left -= 1
        if self._kept is not None and not self._kept.is_current():
            self._cool_down()
        if self._batches_left < 0:
            self._prepare_for_batches(values)
        kept = self._kept
        return kept.route if kept else None

    def many(self, rows: Any, count: int) -> Array | None:
        """``rows`` has ``count`` values for each name."""
        if count == 1:
            found = self.one([row[0] for row in rows])
            return None if found is None else np.array([found])
        kept, desks = self._kept, self._for_batches
        if kept is None or desks is None or not 0 < count <= self._most_samples:
            return None
        self._batches_left -= 1
        if self._batches_left < 0:
            return None
        capacity = capacity_for(count)
        desk = desks.take(capacity)
        desk.points[:, :count] = rows
        if desk.screen(count) and not kept.is_current():
            self._cool_down()
            return None
        results = desk.out[:count].copy() if desk.finish(count) else None
        desks.idle[capacity].append(desk)
        return results

    def one(self, point: Any) -> float | None:
        """``point`` has a value for each name."""
        desks = self._for_singles
        if desks is None:
            return None
        desk = desks.take(1)
        desk.first[:] = point
        is_ready = not (desk.screen(1) and self._plain_calls) or self._fill(desk)
        result = desk.out.item(0) if is_ready and desk.finish(1) else None
        desks.idle[1].append(desk)
        return result

    def _fill(self, desk: Desk) -> bool:
        """Put in the columns of plain calls, and return whether all went well."""
        values = dict(zip(self._names, desk.first, strict=False)) | self._fixed
        try:
            with np.errstate(all="ignore"):
                for call, places in self._plain_calls:
                    for place, column in zip(places, call(values), strict=True):
                        if not is_plain(column):
                            return False
                        desk.given[place] = column
        except Exception:
            return False
        return True
