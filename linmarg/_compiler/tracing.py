"""Trace a function, and check the trace against the function itself."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TypeAlias, cast

import numpy as np

from .._algebra.common import Array, Numbers
from .graph import Trace
from .tracer import NotTraceableError, Recorder

#: A function from the parameters, by name, to a list of columns.
Traceable: TypeAlias = Callable[[dict[str, Numbers]], Sequence[Numbers]]

#: What an ordinary array holds once a traced value has been written into it. If the
#: trace is the same for all of these, the function never read the array behind our
#: back.
_DECOYS = 0.0, math.nan, math.inf, -math.inf
#: A trace and its function may differ by this share of a column's largest value.
_AGREEMENT = 1e-12


def _record(function: Traceable, names: Iterable[str], recorder: Recorder) -> Trace:
    try:
        with np.errstate(all="ignore"):
            parameters = {name: cast(Array, recorder.parameter(name)) for name in names}
            outputs = [
                recorder.lift(column).step for column in function({**parameters})
            ]
    except Exception as error:  # If it is a real fault, NumPy's route will raise it.
        recorder.decline(f"tracing raised {type(error).__name__}: {error}")
    finally:
        recorder.restore()
    if recorder.obstacle:
        recorder.decline(recorder.obstacle)
    conditions = tuple(dict.fromkeys(recorder.conditions))
    whole = Trace(tuple(recorder.steps), tuple(outputs), conditions, recorder.size)
    return whole.select(range(len(outputs)), with_conditions=True)


def trace(function: Traceable, names: Sequence[str], size: int) -> Trace | str:
    """The trace of a function whose columns have ``size`` rows, or why it has none."""
    recorder = Recorder(size, _DECOYS[0])
    try:
        found = _record(function, names, recorder)
        for decoy in _DECOYS[1:] if recorder.overwritten else ():
            if _record(function, names, Recorder(size, decoy)) != found:
                return "it overwrites an array, and reads that by another name"
    except NotTraceableError:
        return recorder.obstacle or "it does different things from one call to the next"
    return found


def agrees(found: Trace, function: Traceable, sample: Mapping[str, Numbers]) -> bool:
    """Whether the trace gives what the function does.

    It would not if the function asks what type its arguments have, for example.
    """
    values = found.evaluate(sample)
    if not all(values[condition].all() for condition in found.conditions):
        return True  # The compiled code will leave this sample to NumPy.
    try:
        columns = function(dict(sample))
    except Exception:
        return False
    return len(columns) == len(found.outputs) and all(
        is_close(values[output], column, _AGREEMENT)
        for output, column in zip(found.outputs, columns, strict=True)
    )


def is_close(found: Numbers, expected: Numbers, share: float) -> bool:
    """Whether two columns agree to that share of the largest finite value."""
    if np.all(found == expected):
        return True
    scale = np.max(np.abs(expected), initial=0.0, where=np.isfinite(expected))
    return bool(np.allclose(found, expected, 0, share * scale, equal_nan=True))
