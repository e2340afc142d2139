"""np.interp, on a grid that parameters may have shifted and stretched.

The shifts and stretches are undone on x, to find its place in the constant grid. They
are then done to the two knots beside it, so that all rounds as it does in NumPy.
"""

from typing import Any

import numpy as np

from ..._algebra.common import Array
from ..elementary.piecewise import Piecewise, piece_at
from ..graph.recorder import Recorder, Symbol
from ..graph.trace import Call
from .storage import Parts

_INVERSES: dict[Any, Any] = {
    np.add: np.subtract,
    np.subtract: np.add,
    np.multiply: np.divide,
    np.divide: np.multiply,
}


def _moves(recorder: Recorder, grid: Any) -> tuple[Array, list[tuple[Any, Symbol]]]:
    """The constant grid, and each operation on it with its amount, the last first."""
    step, moves = recorder.steps[recorder.lift(grid).step], []
    while isinstance(step, Call):
        operation, operands = step.operation, step.operands
        if operation in (np.add, np.multiply) and recorder.rows[operands[1]]:
            operands = operands[::-1]
        if operation not in _INVERSES or recorder.rows[operands[1]]:
            recorder.decline("the grid of np.interp is more than moved and scaled")
        moves.append((operation, Symbol(recorder, operands[1])))
        if operation in (np.multiply, np.divide):
            recorder.assume(moves[-1][1] > 0)
        step = recorder.steps[operands[0]]
    return np.atleast_1d(step.numbers()), moves


def interp_parts(
    recorder: Recorder, x: Any, grid: Any, fp: Any, left: Any = None, right: Any = None
) -> Parts:
    """A complex table is two real ones."""
    takers: list[Any] = [np.real, np.imag] if np.iscomplexobj(fp) else [np.real]
    tables = (
        [v if v is None else take(v) for v in (fp, left, right)] for take in takers
    )
    return tuple(_interp(recorder, x, grid, *table) for table in tables)


def _interp(
    recorder: Recorder, x: Any, grid: Any, fp: Any, left: Any, right: Any
) -> Any:
    knots, moves = _moves(recorder, grid)
    values = np.asarray(fp).astype(float, casting="safe")
    is_finite = np.isfinite([knots, values]).all()
    if len(knots) < 2 or not (is_finite and (np.diff(knots) > 0).all()):
        recorder.decline("np.interp needs a finite table in strictly increasing order")

    def moved(knot: Any) -> Any:
        for operation, amount in reversed(moves):
            knot = operation(knot, amount)
        return knot

    x = recorder.lift(x)
    at: Any = x
    for operation, amount in moves:
        at = _INVERSES[operation](at, amount)
    following = np.append(knots[1:], 2 * knots[-1] - knots[-2])
    rises = np.append(np.diff(values), 0.0)
    rest = [rises, following] if moves else [rises / (following - knots)]
    table = Piecewise.of(knots, np.column_stack([values, *rest]))
    knot, value, slope, *next_knot = piece_at(np.minimum(at, knots[-1]), table)
    if moves:
        knot = moved(knot)
        slope = slope / (moved(*next_knot) - knot)
    found = slope * (x - knot) + value
    found = np.where(x < moved(knots[0]), values[0] if left is None else left, found)
    return np.where(x > moved(knots[-1]), values[-1] if right is None else right, found)
