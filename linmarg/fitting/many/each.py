"""Fit each curve of a stack by itself: all of them once, and some of them further.

Further work goes to the most suspect curves first, in batches that double, until it has
long brought nothing. So it confirms the first fits of the rest, or else it reaches them
too.
"""

import threading
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from ..._algebra.common import Array
from ..._runtime.threads import for_each
from ..local.side_by_side import Optima
from .coefficients import Coefficients
from .finish import FEW
from .function import StackFunction
from .stack import Block, Stack
from .verdict import Verdicts

#: The first batch has so many curves. The work goes so many times as far down the queue
#: as the last curve that gained by it.
_FIRST_BATCH, _BEYOND_LAST = 12, 6
#: The least gain that counts, in variances: for a fit that was vouched for, and
#: for one that was in doubt, where noise alone can give more.
_GAIN_IF_CLEAN, _GAIN_IF_DOUBTED = 0.5, 25.0
#: Further work is done on at most so many curves at a time.
_MOST_TOGETHER = 256


class Method(Protocol):
    #: For one curve, every optimum that was reached.
    seen: list[Optima] | None

    @property
    def coefficients(self) -> Coefficients: ...

    def first(self, block: Block) -> Verdicts: ...

    def further(self, block: Block, best: Verdicts) -> Verdicts: ...


def on_blocks(
    stack: Stack,
    work: Callable[[Block], None],
    bar: Any = None,
    spans: Sequence[range | Array] | None = None,
) -> None:
    lock = threading.Lock()

    def run(span: range | Array) -> None:
        with np.errstate(all="ignore"):
            block = stack.read(span)
            if block.count:
                work(block)
        if bar is not None:
            with lock:
                bar.update(len(span))

    for_each(run, stack.spans if spans is None else spans)


def places_of(block: Block) -> Array | slice:
    """Those of its curves in the arrays of the whole stack."""
    first, last = block.numbers[0], block.numbers[-1]
    return slice(first, last + 1) if last - first + 1 == block.count else block.numbers


def _audited(
    function: StackFunction, attempt: Callable[[], Verdicts], block: Block
) -> Verdicts:
    """Plain calls of the function judge its trace at the answers."""
    was_traced, found = function.is_traced, attempt()
    if was_traced or function.is_traced:
        own = np.flatnonzero(found.chi2 < np.inf)
        at = (
            (found.points[:, own], block.take(own))
            if len(own)
            else (block.each_start(), block)
        )
        if not (function.is_faithful(*at) and function.is_traced):
            return attempt()
    return found


def fit_block(method: Method, function: StackFunction, block: Block) -> Verdicts:
    """With the further work for all of its curves."""
    return _audited(function, lambda: method.further(block, method.first(block)), block)


class _Queue(NamedTuple):
    """Some curves, of which the most suspect by each measure take turns."""

    curves: Array
    measures: list[Array]
    #: A batch has brought something if χ² fell by so many variances.
    least_gain: float

    def first(self, count: int) -> Array:
        count, tops = min(count, len(self.curves)), []
        for measure in self.measures:
            top = np.argpartition(-measure, count - 1)[:count]
            tops.append(top[np.argsort(-measure[top], kind="stable")])
        by_turns = np.transpose(tops).ravel()
        firsts = np.sort(np.unique(by_turns, return_index=True)[1])
        return np.asarray(self.curves[by_turns[firsts[:count]]])


def _queues(verdicts: Verdicts) -> list[_Queue]:
    """That of the curves in doubt, and that of the rest."""
    is_clean = verdicts.is_clean
    doubted = np.flatnonzero(~is_clean & (verdicts.counts > 0))
    clean = np.flatnonzero(is_clean)
    structure = np.where(verdicts.chi2 < np.inf, verdicts.structure, np.inf)
    measures = [structure, verdicts.share_left, verdicts.chi2]
    measures += [verdicts.closeness] if verdicts.closeness.any() else []
    return [
        _Queue(doubted, [structure[doubted]], _GAIN_IF_DOUBTED),
        _Queue(clean, [measure[clean] for measure in measures], _GAIN_IF_CLEAN),
    ]


def _go_further(method: Method, stack: Stack, verdicts: Verdicts, bar: Any) -> None:
    clock = method.coefficients.function.calls.clock
    gains, is_done = np.zeros(stack.count, np.float32), np.zeros(stack.count, bool)

    def further(block: Block) -> None:
        before = verdicts.chi2[block.numbers]
        found = method.further(block, verdicts.take(block.numbers))
        verdicts.put(block.numbers, found)
        gains[block.numbers] = (before - found.chi2) / block.scatter.variance(
            found.chi2
        )

    queues, count = [q for q in _queues(verdicts) if len(q.curves)], _FIRST_BATCH
    while queues and not clock.is_late():
        heads = [queue.first(count) for queue in queues]
        batch = np.sort(np.concatenate(heads))
        batch = batch[~is_done[batch]]
        is_done[batch] = True
        if bar is not None:
            bar.set_postfix(searched_again=is_done.sum())
        parts = np.array_split(batch, 1 + len(batch) // _MOST_TOGETHER)
        on_blocks(stack, further, None, parts)
        queues = [
            queue
            for queue, head in zip(queues, heads, strict=True)
            if count < len(queue.curves)
            and (
                gains[head[(count - _FIRST_BATCH) // _BEYOND_LAST :]] > queue.least_gain
            ).any()
        ]
        count = 2 * count + _FIRST_BATCH


def fit_each(
    method: Method, function: StackFunction, stack: Stack, bar: Any = None
) -> Verdicts:
    if stack.count == 1 and (one := stack.read(stack.spans[0])).count:
        return fit_block(method, function, one)
    verdicts = Verdicts.of_none(len(stack.start), stack.count)

    def first(block: Block) -> None:
        if function.calls.clock.is_late():
            return
        if stack.count <= FEW:
            found = fit_block(method, function, block)
        else:
            found = _audited(function, lambda: method.first(block), block)
        verdicts.put(places_of(block), found)

    on_blocks(stack, first, bar)
    if stack.count > FEW:
        _go_further(method, stack, verdicts, bar)
    return verdicts
