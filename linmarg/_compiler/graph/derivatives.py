"""Derivatives of a trace, by one pass backwards through its steps."""

from collections.abc import Mapping, Sequence
from typing import Any

import attrs
import numpy as np

from ..._algebra.common import Array, Numbers
from .primitives import PRIMITIVES, Primitive
from .recorder import NotTraceableError, Recorder
from .trace import Call, LeafKind, Trace


def _is_one(value: object) -> bool:
    return isinstance(value, float | int) and value == 1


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
        primitive = PRIMITIVES[step.operation]
        if not isinstance(primitive, Primitive) or primitive.slopes is None:
            return None
        arguments = [values[position], *(values[i] for i in step.operands)]
        which = () if step.output is None else (step.output,)
        slopes = primitive.slopes(*arguments, *which)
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
    symbols: list[Any] = []
    try:
        for step in trace.steps:
            if isinstance(step, Call):
                step = step._replace(
                    operands=tuple(symbols[i].step for i in step.operands)
                )
            symbols.append(recorder.add(step))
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
