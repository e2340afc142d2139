"""Fit a stack: choose the method, and fit the curves apart or together."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..._algebra.common import Array
from ..local.box import Box
from ..local.side_by_side import Optima
from .blind import Blind
from .candidates import find_candidates
from .each import fit_each, on_blocks
from .setting import Setting
from .shared import Together
from .stack import Block, Stack
from .started import FromStarts, Optimizer
from .verdict import Verdicts


class Outcome(NamedTuple):
    verdicts: Verdicts
    #: Whether anything was searched for, and whether its ranges were covered.
    was_searched: bool
    is_covered: bool
    #: For one curve, every optimum that was reached.
    seen: list[Optima]
    #: The curves whose runs used up the user's limit on calls.
    spent: list[int]
    #: Whether the clock ended the work.
    is_cut_short: bool = False


class _Held:
    """A stack whose shared parameters start, and stay, at some values."""

    def __init__(self, stack: Stack, shared: list[int], values: Array) -> None:
        self._stack, self._shared, self._values = stack, shared, values

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stack, name)

    def at_values(self, block: Block) -> Block:
        starts = block.starts.copy()
        starts[self._shared] = self._values[:, None]
        return block._replace(starts=starts, box=block.box.holding(self._shared))

    def read(self, numbers: range | Array) -> Block:
        return self.at_values(self._stack.read(numbers))


def _method(
    setting: Setting,
    optimizer: Optimizer,
    seed: Callable[[], int],
    is_given: Array,
    typical: Block | None = None,
) -> Blind | FromStarts:
    """``typical`` says which parameters move, if not all do."""
    if not is_given.all():
        setting.prepare()
        if not set(np.flatnonzero(~is_given)) <= set(setting.linear):
            return Blind(setting, typical or setting.typical, is_given, seed())
    moving = tuple(range(len(is_given))) if typical is None else typical.box.moving
    return FromStarts(setting, optimizer, moving, is_given)


def _fit_together(
    setting: Setting,
    method: Callable[..., Blind | FromStarts],
    shared: list[int],
    bar: Any,
) -> Outcome:
    stack, function = setting.stack, setting.function
    setting.prepare()
    free, box = method(stack.is_given), Box.of(stack.low[shared], stack.high[shared])
    candidates = find_candidates(setting, free, shared, box)
    is_given = stack.is_given | np.isin(range(len(stack.start)), shared)
    results = []
    for values in candidates.values.T:
        held: Any = _Held(stack, shared, values)
        own = method(is_given, held.at_values(setting.typical))
        apart = fit_each(own, function, held, bar)
        points = np.where(apart.chi2 < np.inf, apart.points, np.nan)
        if not np.isfinite(points).any():
            return Outcome(apart, isinstance(free, Blind), True, [], [])
        together = Together(
            own.coefficients, partial(on_blocks, stack), points, shared, box
        )
        results.append((together.polish(), apart))
    together, apart = min(results, key=lambda result: result[0].chi2)
    with function.calls.unhurried():
        verdicts = together.verdicts(setting)
    verdicts.is_unconfirmed[:] = apart.is_unconfirmed | (not candidates.is_confirmed)
    verdicts.is_faint[:], verdicts.counts[:] = apart.is_faint, apart.counts
    if isinstance(free, Blind):
        return Outcome(verdicts, True, free.is_covered, [], [])
    return Outcome(verdicts, False, True, [], [])


def _fit(
    setting: Setting,
    optimizer: Optimizer,
    seed: Callable[[], int],
    shared: list[int],
    bar: Any,
) -> Outcome:
    stack, method = setting.stack, partial(_method, setting, optimizer, seed)
    if stack.count > 1 and stack.some(1).count == 0:
        return Outcome(
            Verdicts.of_none(len(stack.start), stack.count), False, True, [], []
        )
    if shared:
        return _fit_together(setting, method, shared, bar)
    chosen = method(stack.is_given)
    seen = chosen.seen = [] if stack.shape == () else None
    verdicts = fit_each(chosen, setting.function, stack, bar)
    if isinstance(chosen, Blind):
        return Outcome(verdicts, True, chosen.is_covered, seen or [], [])
    verdicts.converged[chosen.spent] = False
    return Outcome(verdicts, False, True, seen or [], chosen.spent)


def fit_stack(
    setting: Setting,
    optimizer: Optimizer,
    seed: Callable[[], int],
    shared: list[int],
    bar: Any,
) -> Outcome:
    """``shared`` has the places of the parameters that all curves share."""
    outcome = _fit(setting, optimizer, seed, shared, bar)
    return outcome._replace(is_cut_short=setting.function.calls.clock.has_interfered)
