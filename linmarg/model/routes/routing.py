"""Choose the route for a batch: which pieces of the model run as compiled code.

linmarg's own pieces are traced once. A user's code is traced again for each large
batch, since an array or a global that it reads may have changed. An equal trace reuses
the last route. The choice here depends only on the batch's size, and never on earlier
calls, so a seed gives one result. `warm.py` serves a user who calls again and again.
"""

import logging
import uuid
from collections import OrderedDict
from collections.abc import Hashable
from typing import NamedTuple

import attrs

from ..._compiler.graph.trace import Trace
from ..._compiler.tracing.branches import telling_rows, trace
from ..._compiler.tracing.reads import Reads
from ..._input.functions import FIRST_CHECKS, Values
from ..structure.structure import Structure
from .audit import DISAGREEMENT, Audit, report
from .compiled import Compiled, compile_model, obstacle_to_compiling
from .curves_route import CurvesRoute
from .dataset_route import DataSetRoute
from .gradient import Gradient
from .noise_routes import noise_route
from .route import Route
from .source import Source
from .sources import list_sources
from .uncompiled import Uncompiled

_logger = logging.getLogger("linmarg")

#: With fewer samples, or fewer samples times rows, NumPy is as quick as tracing is.
_FEWEST_SAMPLES, _FEWEST_POINTS = 16, 2**15
#: A process pool sends a new copy of the model with each task. The copies find the
#: program of an earlier one here, among this many.
_REMEMBERED_COPIES = 4
_of_copies: OrderedDict[object, Compiled | None] = OrderedDict()


class _Traced(NamedTuple):
    #: For each source, what tracing gave, and the trace if it passed its check.
    found: list[Trace | str]
    usable: list[Trace | None]


class Router:
    def __init__(self, structure: Structure, origin: uuid.UUID | None = None) -> None:
        self._structure = structure
        self._is_copy = origin is not None
        self._origin = origin or uuid.uuid4()
        self._noises = [noise_route(dataset) for dataset in structure.datasets]
        self._sources = list_sources(structure, self._noises)
        self._uncompiled = Uncompiled(structure, self._noises)
        self._obstacle = obstacle_to_compiling(structure, self._noises)
        self._has_users_code = any(s.runs_users_code for s in self._sources.values())
        self.gradient = Gradient(structure, self._noises, self._sources)
        self._built_in: list[Trace | None] | None = None
        self._traced: _Traced | None = None
        self._small: Route | None = None
        self._large: tuple[_Traced, Route] | None = None

    def __reduce__(self) -> tuple[type, tuple[Structure, uuid.UUID]]:
        return Router, (self._structure, self._origin)

    def _trace(
        self, source: Source, examples: Values | None = None, reads: Reads | None = None
    ) -> Trace | str:
        if source.needs_whitening:
            return "its columns must be whitened for correlated noise"
        if source.size == 0:
            return "its data set has no rows"
        return trace(source.function, source.parameters, source.size, examples, reads)

    def _built_in_traces(self) -> list[Trace | None]:
        if self._built_in is None:
            self._built_in = [
                None
                if s.runs_users_code or self._obstacle
                else _or_report(s, self._trace(s))
                for s in self._sources.values()
            ]
        return self._built_in

    def _trace_users_code(self, values: Values, reads: Reads | None = None) -> _Traced:
        sources = list(self._sources.values())
        last = self._traced
        found = [
            self._trace(s, values, reads) if s.runs_users_code else "" for s in sources
        ]
        if last is not None and found == last.found:
            return last
        usable = list(self._built_in_traces())
        for i, source in enumerate(sources):
            if last is not None and found[i] == last.found[i]:
                usable[i] = last.usable[i]
            elif source.runs_users_code:
                usable[i] = _or_report(source, _checked(found[i], source, values))
        traced = self._traced = _Traced(found, usable)
        return traced

    def _compile(self, traces: list[Trace | None]) -> Compiled | None:
        key = self._origin, *traces
        if self._is_copy and key in _of_copies:
            return _of_copies[key]
        compiled = None
        if not self._obstacle:
            compiled = compile_model(
                self._structure, self._noises, self._sources, traces
            )
        if compiled is None:
            reason = (
                self._obstacle or "its prior, noise or shape needs the careful algebra"
            )
            _logger.info("The model is not compiled, because %s.", reason)
        if self._is_copy:
            _of_copies[key] = compiled
            if len(_of_copies) > _REMEMBERED_COPIES:
                _of_copies.popitem(last=False)
        return compiled

    def _route(self, traces: list[Trace | None]) -> Route:
        structure = self._structure
        structure.require_gaussian("the exact marginal likelihood")
        structure.require_evidence(structure.prior.constant.flat)
        sources, curves = list(self._sources.values()), structure.curves
        if curves is not None:
            named = dict(zip(self._sources, traces, strict=True))
            return CurvesRoute(structure, sources, curves, named)
        compiled = self._compile(traces) if structure.parameters else None
        return DataSetRoute(structure, sources, compiled, self._uncompiled)

    def _audited(self, traced: _Traced) -> Route:
        entries = zip(self._sources.values(), *traced, strict=True)
        audit = Audit(
            [
                (s, found)
                for s, found, usable in entries
                if usable and isinstance(found, Trace)
            ]
        )
        route = self._route(traced.usable)
        return attrs.evolve(route, audit=audit, in_numpy=self.for_small_batches)

    def traces(self, examples: Values) -> dict[Hashable, Trace | None]:
        """Each source's trace, if it has one. Nothing is compiled.

        A trace covers the branches that the examples take. See `Trace.holds`.
        """
        found = (
            self._trace_users_code(examples).usable
            if self._has_users_code
            else self._built_in_traces()
        )
        return dict(zip(self._sources, found, strict=True))

    def for_small_batches(self) -> Route:
        """The route on which NumPy runs the user's code, and none of it is compiled."""
        if self._small is None:
            self._small = self._route(self._built_in_traces())
        return self._small

    def for_large_batches(self, examples: Values, reads: Reads | None = None) -> Route:
        """The route for the user's code as it stands now, checked on some examples."""
        if not self._has_users_code or self._obstacle:
            return self.for_small_batches()
        traced = self._trace_users_code(examples, reads)
        large = self._large
        if large is None or large[0] is not traced:
            gains = traced.usable != self._built_in_traces()
            route = self._audited(traced) if gains else self.for_small_batches()
            large = self._large = traced, route
        return large[1]

    def for_batch(self, values: Values, count: int) -> Route:
        if count >= _FEWEST_SAMPLES and count * self._structure.rows >= _FEWEST_POINTS:
            route = self.for_large_batches(values)
            if route.audit:
                route.audit.insist()
            return route.prepared_for(values, count)
        if count and self._has_users_code and _logger.isEnabledFor(logging.INFO):
            self._trace_users_code(values)  # Only to say what would not compile.
        return self.for_small_batches()


def _checked(found: Trace | str, source: Source, examples: Values) -> Trace | str:
    """Compare a new trace with its function, all over the range of the examples."""
    if isinstance(found, str):
        return found
    rows = telling_rows(source.batch(examples), FIRST_CHECKS, source.size)
    return found if source.agrees_with(found, examples, rows) else DISAGREEMENT


def _or_report(source: Source, found: Trace | str) -> Trace | None:
    if isinstance(found, str):
        report(source, found)
        return None
    _logger.debug("%s is traced, in %d steps.", source.label, len(found.steps))
    return found.stacked() if source.is_complex else found
