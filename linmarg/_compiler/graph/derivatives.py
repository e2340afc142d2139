"""Derivatives of a trace, by one pass backwards through its steps."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any

import attrs
import numpy as np

from ..._algebra.common import Array, Numbers
from .maps import product, replayed
from .primitives import PRIMITIVES, Primitive
from .recorder import NotTraceableError, Recorder, Symbol
from .trace import Call, LeafKind, Mapped, Trace, map_at

#: The slopes of so many vectors are remembered, since a fit asks for them at each step.
_REMEMBERED = 16


def _is_one(value: object) -> bool:
    return isinstance(value, float | int) and value == 1


@functools.lru_cache(_REMEMBERED)
def _inner_slopes(inner: Trace, names: tuple[str, ...]) -> list[Trace] | None:
    """A trace of the slope of a vector against each name."""
    whole = with_slopes(inner, names)
    if whole is None or whole.conditions:
        return None
    return [whole.select([i + 1], with_conditions=False) for i in range(len(names))]


def _of_product(mapped: Mapped, rows: Any, parameters: list[Any]) -> list[Any] | None:
    """The slopes of some rows of a product are the products of the vector's slopes."""
    names = tuple(mapped.parameters)
    if (slopes := _inner_slopes(mapped.inner, names)) is None:
        return None
    if isinstance(rows, Symbol):
        recorder = rows.recorder
        vectors = (replayed(recorder, slope)[slope.outputs[0]] for slope in slopes)
        return [product(recorder, mapped.matrix, vector, rows) for vector in vectors]
    values = dict(zip(names, parameters, strict=True))
    products = (Mapped(slope, mapped.matrix) for slope in slopes)
    return [map_at(rows, one, *map(values.get, one.parameters)) for one in products]


def _slopes_of(
    trace: Trace, values: Sequence[Any], position: int
) -> Sequence[Any] | None:
    """Those of one call, against each of its operands."""
    step: Any = trace.steps[position]
    operands = [values[i] for i in step.operands]
    if step.operation is map_at:
        mapped: Any = trace.steps[step.operands[1]][1]
        found = _of_product(mapped, operands[0], operands[2:])
        return found and [0, 0, *found]
    primitive = PRIMITIVES[step.operation]
    if not isinstance(primitive, Primitive) or primitive.slopes is None:
        return None
    if step.output is None:
        return primitive.slopes(values[position], *operands)
    siblings = [step._replace(output=i) for i in range(primitive.results or 0)]
    start = position - step.output
    results = values[start : start + len(siblings)]
    if start < 0 or list(trace.steps[start : start + len(siblings)]) != siblings:
        results = step.operation(*operands)  # The trace had no use for some.
    return primitive.slopes(results, *operands, step.output)


def _backwards(
    trace: Trace, values: Sequence[Any], weights: Sequence[Numbers]
) -> dict[str, Any] | None:
    """``values`` has each step's result, as an array or as a symbol."""
    found: dict[str, Any] = {}
    pulls: dict[int, Any] = {}
    for output, weight in zip(trace.outputs, weights, strict=True):
        pulls[output] = pulls.get(output, 0.0) + weight
    for position in reversed(range(len(values))):
        step = trace.steps[position]
        pull = pulls.get(position)
        if pull is None:
            continue
        if not isinstance(step, Call):
            if step.source is LeafKind.PARAMETER:
                found[str(step.content)] = pull
            continue
        if (slopes := _slopes_of(trace, values, position)) is None:
            return None
        for operand, slope in zip(step.operands, slopes, strict=False):
            more = pull if _is_one(slope) else pull * slope
            pulls[operand] = pulls[operand] + more if operand in pulls else more
    return found


def derivatives(
    trace: Trace, parameters: Mapping[str, Numbers], weights: Sequence[float]
) -> dict[str, Numbers] | None:
    """Row by row, the slope of the weighted sum of the columns against each parameter.

    It is None if some step has no known slope, or the trace does not hold there.
    """
    values = trace.evaluate(parameters)
    return derivatives_at(trace, values, weights) if trace.holds(values) else None


def derivatives_at(
    trace: Trace, values: Sequence[Array], weights: Sequence[Numbers]
) -> dict[str, Numbers] | None:
    """The same, from the value of each step."""
    with np.errstate(all="ignore"):
        return _backwards(trace, values, weights)


def derivatives_of_each(
    trace: Trace, parameters: Mapping[str, Numbers]
) -> list[dict[str, Numbers]] | None:
    """The same for each column by itself."""
    values = trace.evaluate(parameters)
    with np.errstate(all="ignore"):
        found = [
            _backwards(attrs.evolve(trace, outputs=(output,)), values, [1.0])
            for output in trace.outputs
        ]
    known = [slopes for slopes in found if slopes is not None]
    return known if len(known) == len(found) and trace.holds(values) else None


def with_slopes(trace: Trace, names: Sequence[str]) -> Trace | None:
    """A trace of one column, with its slope against each name as further outputs."""
    recorder = Recorder(trace.size)
    try:
        symbols = replayed(recorder, trace)
        slopes = _backwards(trace, symbols, [1.0])
        if slopes is None:
            return None
        outputs = [symbols[trace.outputs[0]], *(slopes.get(k, 0.0) for k in names)]
        positions = tuple(recorder.lift(output).step for output in outputs)
    except (NotTraceableError, TypeError, KeyError):  # A slope needs plain arrays.
        return None
    conditions = (*(symbols[i].step for i in trace.conditions), *recorder.conditions)
    whole = Trace(tuple(recorder.steps), positions, conditions, trace.size)
    return whole.select(range(len(positions)), with_conditions=True)
