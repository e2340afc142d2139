"""Record the product of a fixed matrix with a traced vector."""

from typing import Any

import numpy as np

from .matrices import FixedMatrix
from .recorder import Recorder, Symbol
from .trace import Call, Leaf, LeafKind, Mapped, Trace, map_at

#: Compiled code holds the whole vector for a tile of samples, which limits its length.
LONGEST = 2**18


def _without_factor(recorder: Recorder, step: int) -> tuple[int, list[tuple[Any, int]]]:
    """The step less its factors that are the same for all rows, and those.

    A curve and its slope against its amplitude then share one product.
    """
    factors: list[tuple[Any, int]] = []
    while isinstance(call := recorder.steps[step], Call) and recorder.rows[step]:
        operands = call.operands
        if call.operation is np.multiply:
            operands = tuple(sorted(operands, key=recorder.rows.__getitem__))[::-1]
        if call.operation not in (np.multiply, np.divide) or recorder.rows[operands[1]]:
            break
        factors.append((call.operation, operands[1]))
        step = operands[0]
    return step, factors[::-1]


def product(
    recorder: Recorder, matrix: FixedMatrix, vector: Any, rows: Any = None
) -> Any:
    """Its entries at ``rows``, which is a constant or a symbol of one, or else all."""
    if max(matrix.rows, matrix.columns) > LONGEST:
        recorder.decline(f"it filters more than {LONGEST:,} values")
    step, factors = _without_factor(recorder, recorder.lift(vector).step)
    whole = Trace(tuple(recorder.steps), (step,), (), matrix.columns)
    inner = whole.select([0], with_conditions=False)
    if any(len(leaf.numbers()) != inner.size for leaf in inner.leaves(LeafKind.ROWS)):
        recorder.decline("it filters an array whose total over another length it uses")
    mapped = Mapped(inner, matrix)
    index = recorder.lift(np.arange(matrix.rows) if rows is None else rows)
    parameters = [recorder.add(Leaf(LeafKind.PARAMETER, k)) for k in mapped.parameters]
    if parameters:
        found = recorder.apply(map_at, index, mapped, *parameters)
    else:
        leaf: Any = recorder.steps[index.step]
        found = recorder.lift(map_at(leaf.numbers(), mapped))
    for operation, factor in factors:
        found = operation(found, Symbol(recorder, factor))
    return found


def replayed(recorder: Recorder, trace: Trace) -> list[Symbol]:
    """Add the steps of a trace, and return the result of each."""
    symbols: list[Symbol] = []
    for step in trace.steps:
        if isinstance(step, Call):
            step = step._replace(operands=tuple(symbols[i].step for i in step.operands))
        symbols.append(recorder.add(step))
    return symbols


def multiplied(trace: Trace, matrix: FixedMatrix) -> Trace:
    """The same with a square matrix applied to each output."""
    recorder = Recorder(trace.size)
    symbols = replayed(recorder, trace)
    outputs = tuple(product(recorder, matrix, symbols[i]).step for i in trace.outputs)
    conditions = tuple(symbols[i].step for i in trace.conditions)
    whole = Trace(tuple(recorder.steps), outputs, conditions, trace.size)
    return whole.select(range(len(outputs)), with_conditions=True)
