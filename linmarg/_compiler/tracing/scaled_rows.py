"""Powers and logarithms of x / scale, with no logarithm left to take for each row.

If x is a positive constant, NumPy takes its logarithm once, and the scale needs only
one for each sample. Where x equals the scale, the result is still exactly one or zero.
"""

from typing import Any

import numpy as np

from ..graph.recorder import Recorder, Symbol
from ..graph.trace import Call, Leaf, LeafKind

#: The product of two factors whose logarithms are below this size is a normal double.
_LARGEST_LOG = 350.0


def _factors(recorder: Recorder, value: Any) -> tuple[Any, Any, Any] | None:
    """A constant for each row and a number for each sample, whose product is the value.

    The third result is the value less one, to first order.
    """
    step = recorder.steps[value.step] if type(value) is Symbol else None
    if not (isinstance(step, Call) and step.operation in (np.multiply, np.divide)):
        return None
    of_number, of_rows = sorted(step.operands, key=recorder.rows.__getitem__)
    leaf = recorder.steps[of_rows]
    is_constant = isinstance(leaf, Leaf) and leaf.source is LeafKind.ROWS
    if not is_constant or recorder.rows[of_number]:
        return None
    x: Any = leaf.numbers()  # type: ignore[union-attr]
    if not (np.abs(np.log(x)) < _LARGEST_LOG / 2).all():
        return None
    # Taking a power of two out of x is exact, and keeps both logarithms small.
    unit = 2.0 ** np.rint(np.log2(x).mean())
    scale: Any = Symbol(recorder, of_number)
    if step.operation is np.multiply:
        return x / unit, scale * unit, value - 1
    if step.operands[0] == of_rows:
        return x / unit, unit / scale, (x - scale) * (1 / scale)
    return unit / x, scale / unit, (scale - x) * (1 / scale)


def _assume_moderate(recorder: Recorder, factor: Any) -> None:
    """NaN counts as moderate, since it gives NaN as it should."""
    size, limit = abs(factor), np.exp(_LARGEST_LOG)
    recorder.assume(np.logical_not(np.logical_or(size > limit, size < 1 / limit)))


def log_or_power(recorder: Recorder, base: Any, exponent: Any = None) -> Any:
    """The logarithm, or the power if an exponent is given, or None for another base."""
    is_free = exponent is None or (
        type(exponent) is Symbol and not recorder.rows[exponent.step]
    )
    if not is_free or (factors := _factors(recorder, base)) is None:
        return None
    rows, number, excess = factors
    _assume_moderate(recorder, number)
    if exponent is None:
        return np.where(excess == 0, excess, np.log(rows) + np.log(number))
    factor = np.power(number, exponent)
    _assume_moderate(recorder, factor)
    recorder.assume(abs(exponent) * np.abs(np.log(rows)).max() < _LARGEST_LOG)
    found = np.power(rows, exponent) * factor
    return np.where(excess == 0, 1 + exponent * excess, found)
