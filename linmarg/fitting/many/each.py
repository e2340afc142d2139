"""Fit each curve of a stack by itself: all of them once, and some of them further.

Further work goes to the most suspect curves first, in batches that double, until it has
long brought nothing. So it confirms the first fits of the rest, or else it reaches them
too.
"""

import threading
from collections.abc import Callable, Sequence
from typing import Any, Protocol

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
#: A batch has brought something if χ² fell by so many variances: for a fit that was
#: vouched for, and for one that was in doubt, where noise alone can give more.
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


def _queues(verdicts: Verdicts) -> list[tuple[Array, float]]:
    """The curves in doubt and the rest, most suspect first, with their least gains."""
    is_clean = verdicts.is_clean
    doubted, clean = (
        np.flatnonzero(~is_clean & (verdicts.counts > 0)),
        np.flatnonzero(is_clean),
    )
    structure = np.where(verdicts.chi2 < np.inf, verdicts.structure, np.inf)
    measures = [structure, verdicts.share_left, verdicts.chi2]
    measures += [verdicts.closeness] if verdicts.closeness.any() else []
    by_turns = np.transpose(
        [np.argsort(-measure[clean]) for measure in measures]
    ).ravel()
    first = np.full(len(clean), len(by_turns))
    first[by_turns[::-1]] = np.arange(len(by_turns))[::-1]
    is_first = first[by_turns] == np.arange(len(by_turns))
    return [
        (doubted[np.argsort(-structure[doubted], kind="stable")], _GAIN_IF_DOUBTED),
        (clean[by_turns[is_first]], _GAIN_IF_CLEAN),
    ]


def _go_further(
    method: Method,
    stack: Stack,
    verdicts: Verdicts,
    queue: Array,
    least_gain: float,
    bar: Any,
) -> None:
    has_gained, clock = (
        np.zeros(stack.count, bool),
        method.coefficients.function.calls.clock,
    )

    def further(block: Block) -> None:
        before = verdicts.chi2[block.numbers]
        found = method.further(block, verdicts.take(block.numbers))
        verdicts.put(block.numbers, found)
        least = least_gain * block.scatter.variance(found.chi2)
        has_gained[block.numbers] = before - found.chi2 > least

    done, wanted = 0, 1
    while done < min(wanted, len(queue)) and not clock.is_late():
        batch = np.sort(queue[done : 2 * done + _FIRST_BATCH])
        done += len(batch)
        if bar is not None:
            bar.set_postfix(searched_again=done)
        parts = np.array_split(batch, 1 + (len(batch) - 1) // _MOST_TOGETHER)
        on_blocks(stack, further, None, parts)
        if len(gainers := np.flatnonzero(has_gained[queue[:done]])):
            wanted = _FIRST_BATCH + _BEYOND_LAST * int(gainers[-1] + 1)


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
    for queue, least_gain in _queues(verdicts) if stack.count > FEW else ():
        _go_further(method, stack, verdicts, queue, least_gain, bar)
    return verdicts
