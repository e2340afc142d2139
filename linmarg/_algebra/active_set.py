"""Least squares within bounds, by active sets.

The method is from Lawson & Hanson (1974, Solving Least Squares Problems, chapter 23).
Each trial holds some coefficients on their bounds, and solves for the others.
"""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple, Protocol, Self, TypeVar

import numpy as np
import scipy.linalg

from .common import EPS, Array

#: A trial is better only if it lowers χ² by more than this share, which is rounding.
_LEAST_GAIN = 64 * EPS


class Trial(Protocol):
    """The best coefficients, with some held. ``held`` is NaN for the others."""

    held: Array
    values: Array

    @property
    def chi2(self) -> float:
        """It is infinite if exact data contradict the held values."""

    def pulls(self) -> Array:
        """How fast χ² falls as each coefficient rises, or NaN if that is not known."""

    def holding(self, held: Array) -> Self: ...


Solved = TypeVar("Solved", bound=Trial)


class Plain(NamedTuple):
    """χ² as |target - matrix @ coefficients|²."""

    matrix: Array
    target: Array
    #: The lengths of the columns, with one in place of zero.
    norms: Array


class PlainTrial:
    """A quick trial, with none of the careful path's checks."""

    def __init__(self, plain: Plain, held: Array) -> None:
        self._plain, self.held = plain, held
        matrix, target, norms = plain
        is_free = np.isnan(held)
        self.values = np.where(is_free, 0.0, held)
        self._left = target - matrix @ self.values if self.values.any() else target
        if is_free.any():
            free = matrix[:, is_free] / norms[is_free]
            found = scipy.linalg.lstsq(
                free, self._left, lapack_driver="gelsy", check_finite=False
            )[0]
            self.values[is_free] = found / norms[is_free]
            self._left = self._left - free @ found

    @cached_property
    def chi2(self) -> float:
        return float(self._left @ self._left)

    def pulls(self) -> Array:
        matrix, target, norms = self._plain
        pulls = self._left @ matrix / norms
        rounding = EPS * (np.linalg.norm(target) + np.abs(self.values) @ norms)
        return np.where(np.abs(pulls) > rounding, pulls, 0.0)

    def holding(self, held: Array) -> Self:
        return type(self)(self._plain, held)


def _inside(found: Solved, limits: Array) -> Solved:
    """Hold the coefficients that are out of bounds, until none is."""
    for _ in range(2 * len(limits) + 1):
        clipped = np.clip(found.values, *limits.T)
        excess = np.abs(found.values - clipped)
        if not excess.any():
            return found
        # Coefficients that follow others may come inside with them.
        is_worst = np.arange(len(limits)) == excess.argmax()
        holds = is_worst | ((excess > 0) & ~np.isnan(found.pulls()))
        found = found.holding(np.where(holds, clipped, found.held))
        if found.chi2 == np.inf:
            found = found.holding(np.where(holds, clipped, np.nan))
    raise ValueError("the prior and the exact data leave nothing within the bounds")


def _released(found: Solved, index: Array, limits: Array) -> Solved:
    """Let some go, and walk downhill, holding whichever meets a bound first."""
    held, values = found.held.copy(), found.values
    held[index] = np.nan
    while True:
        found = found.holding(held.copy())
        clipped = np.clip(found.values, *limits.T)
        outside = np.flatnonzero(clipped != found.values)
        if len(outside) == 0:
            return found
        step = found.values - values
        shares = (clipped - values)[outside] / step[outside]
        values = np.clip(values + shares.min() * step, *limits.T)
        first = outside[shares == shares.min()]
        held[first] = clipped[first]


def lowest_within(start: Solved, limits: Array) -> Solved:
    """The best trial. ``limits`` has a row (low, high) for each coefficient.

    Similar columns do best if one is let go at a time, and distinct ones if many are.
    So the number doubles for as long as all that are let go stay free.
    """
    found, count = _inside(start, limits), 1
    has_room = limits[:, 0] < limits[:, 1]
    while (is_held := ~np.isnan(found.held) & has_room).any():
        pulls = found.pulls()
        inward = np.where(found.held == limits[:, 0], pulls, -pulls)
        pressing = np.flatnonzero(is_held & ~(inward <= 0))
        pressing = pressing[np.argsort(-inward[pressing])]
        choices = [pressing[:count]] * (count > 1) + [*pressing[:, None]]
        if np.isnan(inward[pressing]).sum() > 1:  # They may move only together.
            choices.insert(0, pressing)
        for index in choices if len(pressing) else []:
            trial = _released(found, index, limits)
            if trial.chi2 < found.chi2 * (1 - _LEAST_GAIN):
                freed = np.isnan(trial.held).sum() - np.isnan(found.held).sum()
                found, count = trial, 2 * count if freed >= count else 1
                break
        else:
            break
    return found
