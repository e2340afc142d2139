"""Trace a function along each way that a batch takes through its branches."""

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import attrs
import numpy as np

from ..._algebra.common import Array, Numbers
from ..elementary.piecewise import piece_at
from ..graph.recorder import NotTraceableError, Recorder, Symbol
from ..graph.trace import Call, Leaf, LeafKind, Trace, map_at
from .adapter import Adapter
from .array_rules import follow
from .reads import Reads
from .tracer import fresh, step_of_column

#: A function from the parameters, by name, to a list of columns.
Traceable: TypeAlias = Callable[[dict[str, Numbers]], Sequence[Numbers]]
#: For each parameter, an array of shape (samples, 1).
Batch: TypeAlias = Mapping[str, Array]

#: A trace and its function may differ by this share of a column's largest value.
_AGREEMENT = 1e-12
#: Each way through the branches costs a traced call, and may add its steps to the code.
_MOST_WAYS = 16
#: Ways are looked for among this many samples. One that is rarer is left to NumPy.
_PROBES = 128
#: No search or check has NumPy work on more than about this many numbers.
_MOST_POINTS = 2**18
#: Multiples of this fraction spread evenly over the range from 0 to 1, however many.
_GOLDEN = (math.sqrt(5) - 1) / 2


def spread_rows(count: int, wanted: int, start: int = 0) -> list[int]:
    """Rows from all over a batch. A later ``start`` gives rows between the earlier."""
    turns = range(start, start + wanted)
    return list(dict.fromkeys(int(turn * _GOLDEN % 1 * count) for turn in turns))


def telling_rows(batch: Batch, wanted: int, size: int) -> list[int]:
    """Rows from all over a batch, and those with the extremes of each parameter."""
    count = max(map(len, batch.values()), default=1)
    rows = spread_rows(count, min(wanted, 1 + _MOST_POINTS // max(size, 1)))
    for column in batch.values():
        rows += int(column.argmin()), int(column.argmax())
    return list(dict.fromkeys(rows))


class _Way(NamedTuple):
    """The record of one call. Its last output says which samples go this way."""

    trace: Trace
    decisions: int


def _record(
    function: Traceable,
    sample: Mapping[str, Any],
    size: int,
    adapts: bool,
    reads: Reads,
) -> _Way:
    recorder = Recorder(size)
    recorder.adapt, recorder.adapts_users_code = Adapter(recorder, reads), adapts
    recorder.follow = follow
    parameters: dict[str, Any] = {
        name: fresh(recorder, value, (recorder.add(Leaf(LeafKind.PARAMETER, name)),))
        for name, value in sample.items()
    }
    try:
        outputs = [step_of_column(column, recorder) for column in function(parameters)]
    except Exception as error:  # If it is a real fault, NumPy's route will raise it.
        recorder.decline(f"tracing raised {type(error).__name__}: {error}")
    finally:
        recorder.is_open, recorder.adapt = False, None
        if recorder.obstacle:
            raise NotTraceableError(recorder.obstacle)
    decisions: list[Any] = recorder.decisions or [recorder.lift(1)]
    taken = functools.reduce(np.logical_and, decisions)
    conditions = tuple(dict.fromkeys(recorder.conditions))
    whole = Trace(tuple(recorder.steps), (*outputs, taken.step), conditions, size)
    return _Way(whole, len(recorder.decisions))


def _raises(function: Traceable, sample: dict[str, Any]) -> bool:
    try:
        function(sample)
    except Exception:
        return True
    return False


def _ways(
    function: Traceable, batch: Batch, size: int, adapts: bool, reads: Reads
) -> list[Trace]:
    ways: list[Trace] = []
    waiting, has_probed = [0], False
    while waiting:
        sample = {name: column[waiting[0], 0] for name, column in batch.items()}
        waiting = waiting[1:]
        try:
            way, decisions = _record(function, sample, size, adapts, reads)
        except NotTraceableError:
            if not (ways and _raises(function, sample)):
                raise
            continue  # The compiled code leaves such samples to NumPy, which raises.
        ways.append(way)
        if len(ways) > _MOST_WAYS:
            raise NotTraceableError(f"it branches in more than {_MOST_WAYS} ways")
        if decisions and not has_probed:
            waiting, has_probed = telling_rows(batch, _PROBES, size), True
        if waiting:
            test = way.select([-1], with_conditions=False)
            probes = {name: column[waiting] for name, column in batch.items()}
            taken = test.evaluate(probes)[test.outputs[0]]
            waiting = np.array(waiting)[np.resize(taken == 0, len(waiting))].tolist()
    return ways


def _choice(recorder: Recorder, taken: Symbol) -> Callable[[int, int], int]:
    """A function that selects between the steps of two ways.

    Where both do the same to their rows, it selects the operands and does that once.
    So a guard such as ``max(tiny, width)`` costs nothing for each row.
    """

    @functools.cache
    def choose(yes: int, no: int) -> int:
        first, second = recorder.steps[yes], recorder.steps[no]
        if yes == no:
            return yes
        if (
            isinstance(first, Call)
            and isinstance(second, Call)
            and first._replace(operands=()) == second._replace(operands=())
            and recorder.rows[yes]
            and recorder.rows[no]
            and first.operation not in (piece_at, map_at)
        ):
            operands = tuple(map(choose, first.operands, second.operands))
            return recorder.add(first._replace(operands=operands)).step
        return recorder.add(Call(np.where, (taken.step, yes, no))).step

    return choose


def _merged(ways: list[Trace], size: int) -> Trace:
    """One trace, which holds for a sample that takes any of the ways."""
    recorder = Recorder(size)
    outputs: list[int] = []
    covered: Any = None
    # The order must not depend on the batch, or the same code would be compiled again.
    for way in sorted(ways, key=Trace.signature):
        moved: list[int] = []
        for step in way.steps:
            if isinstance(step, Call):
                step = step._replace(operands=tuple(moved[i] for i in step.operands))
            moved.append(recorder.add(step).step)
        *columns, last = (moved[output] for output in way.outputs)
        taken: Any = Symbol(recorder, last)
        choose = _choice(recorder, taken)
        pairs = zip(columns, outputs or columns, strict=True)
        outputs = [choose(*pair) for pair in pairs]
        for condition in way.conditions:
            recorder.assume(
                recorder.apply(np.where, taken, Symbol(recorder, moved[condition]), 1)
            )
        covered = taken if covered is None else np.logical_or(covered, taken)
    recorder.assume(covered)
    return Trace(
        tuple(recorder.steps), tuple(outputs), tuple(recorder.conditions), size
    )


def trace(
    function: Traceable,
    names: Sequence[str],
    size: int,
    batch: Batch | None = None,
    reads: Reads | None = None,
) -> Trace | str:
    """The trace of a function whose columns have ``size`` rows, or why it has none.

    Without a batch, it is traced where every parameter is one. ``reads`` is told what
    the function reads beside its arguments.
    """
    batch = {name: np.ones((1, 1)) if batch is None else batch[name] for name in names}
    reasons = []
    # Compiled libraries refuse a tracer even as x, so a plain x is tried next.
    for adapts in True, False:
        try:
            with np.errstate(all="ignore"):
                ways = _ways(function, batch, size, adapts, reads or Reads())
            first, count = ways[0], len(ways[0].outputs) - 1
            conditions = (*first.conditions, first.outputs[-1])
            found = (
                _merged(ways, size)
                if ways[1:]
                else attrs.evolve(first, conditions=conditions)
            )
            return found.select(range(count), with_conditions=True)
        except (NotTraceableError, RecursionError) as error:
            reasons.append(str(error))
            if not reasons[0].startswith("tracing raised"):
                break
    return reasons[0]


def agrees(
    found: Trace,
    function: Traceable,
    batch: Batch,
    rows: list[int],
    is_complex: bool = False,
) -> bool:
    """Whether the trace gives what plain calls do, for those samples of a batch.

    A complex column comes as two parts. It is judged as a whole, since one part may be
    only the rounding error of the other.
    """
    step = 1 + _MOST_POINTS // (found.size * len(found.steps))
    for part in (rows[i : i + step] for i in range(0, len(rows), step)):
        values = found.evaluate({name: column[part] for name, column in batch.items()})
        for i, row in enumerate(part):
            own = {k: values[k] for k in found.outputs + found.conditions}
            own = {k: v[i] if v.ndim == 2 else v for k, v in own.items()}
            ours = [own[output] for output in found.outputs]
            sample = {name: column[row, 0] for name, column in batch.items()}
            # Where the trace does not hold, compiled code leaves the sample to NumPy.
            if found.holds(own) and not gives(function, sample, ours, is_complex):
                return False
    return True


def _joined(parts: Sequence[Numbers]) -> list[Array]:
    pairs = zip(parts[::2], parts[1::2], strict=True)
    return [np.stack(np.broadcast_arrays(*np.atleast_1d(*pair))) for pair in pairs]


def gives(
    function: Traceable, sample: dict[str, Any], ours: list[Array], is_complex: bool
) -> bool:
    """Whether a plain call gives our columns."""
    try:
        columns = function(sample)
    except Exception:  # So will NumPy's route, if it gets the sample for its NaN.
        return not all(np.isfinite(column).all() for column in ours)
    if is_complex:
        ours, columns = _joined(ours), _joined(columns)
    pairs = zip(ours, columns, strict=False)
    return len(columns) == len(ours) and all(is_close(*p, _AGREEMENT) for p in pairs)


def is_close(found: Numbers, expected: Numbers, share: float) -> bool:
    """Whether two columns agree to that share of the largest finite value."""
    if np.equal(found, expected).all():
        return True
    with np.errstate(all="ignore"):
        if np.abs(found - expected).max() < share * np.abs(expected).max() < np.inf:
            return True
    scale = np.max(np.abs(expected), initial=0.0, where=np.isfinite(expected))
    return bool(np.allclose(found, expected, 0, share * scale, equal_nan=True))
