"""The separate signals in a curve, and their periods.

Both are found by evaluating the columns, so a user's basis is treated like a built-in.
"""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterator, Mapping
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from .._algebra.angles import TURN
from .._algebra.common import Array
from .._input.functions import value_of
from ..bases.builtin import BuiltInTerm
from ..fitting.local.problem import UNDEFINED
from .view import MEAN, CurveView

#: A parameter moves by this share of itself, to show which columns depend on it.
_NUDGE = 1e-4
#: A column repeats if a shift changes it by less than this share of its range. That
#: leaves room for the rounding of short periods on Julian dates.
_SAME = 1e-5


class Part(NamedTuple):
    label: str
    #: Its coefficients. `MEAN` stands for the likelihood's mean.
    names: list[str]
    #: None unless it is periodic.
    period: float | None


def _readings(value: float) -> list[float]:
    """A number as a period, a frequency, an angular one, or a period's logarithm."""
    with np.errstate(all="ignore"):
        size = np.abs(np.float64(value))
        found = size, 1 / size, TURN / size, np.exp(value), np.power(10.0, value)
    return sorted(float(length) for length in found if 0 < length < math.inf)


def _stated_period(term: object, values: Mapping[str, Any]) -> float | None:
    """That of a built-in basis, whose setting may be a number or a function too."""
    if isinstance(term, BuiltInTerm):
        for key, turn in {"period": None, "frequency": 1.0, "omega": TURN}.items():
            if (setting := term.settings().get(key)) is not None:
                own = getattr(term.basis, key), term.arguments(dict(values))
                value = values[setting] if isinstance(setting, str) else value_of(*own)
                return abs(float(turn / value if turn else value)) if value else None
    return None


class Signals:
    """What the columns of one view's curve depend on, and when they repeat."""

    def __init__(self, view: CurveView, values: Mapping[str, Any]) -> None:
        self._view, self._values, self._x = view, values, view.probes()
        self._columns = view.columns(self._x, values)
        self.varying = [name for name, c in self._columns.items() if np.ptp(c) > 0]
        #: The columns that each nonlinear parameter changes.
        self.changed_by = {name: self._changed(name) for name in view.parameters}
        self._stated = {
            name: _stated_period(term, values)
            for term in view.terms
            for name in term.names
        }

    def _elsewhere(self, x: Array, values: Mapping[str, Any]) -> dict[str, Array]:
        """The columns, or none if the model is not defined there."""
        with suppress(*UNDEFINED, IndexError), np.errstate(all="ignore"):
            return self._view.columns(x, values)
        return {}

    def _changed(self, parameter: str) -> list[str]:
        value = float(self._values[parameter])
        step = _NUDGE * (abs(value) or 1)
        moved = self._elsewhere(self._x, {**self._values, parameter: value + step})
        moved = moved or self._elsewhere(
            self._x, {**self._values, parameter: value - step}
        )
        return [name for name in moved if (moved[name] != self._columns[name]).any()]

    def repeating(self, length: float) -> list[str]:
        """The columns that vary, and are the same again after ``length``."""
        later = self._elsewhere(self._x + length, self._values)
        changes = {name: later[name] - self._columns[name] for name in later}
        return [
            name
            for name in self.varying
            if name in changes
            and np.abs(changes[name]).max() < _SAME * np.ptp(self._columns[name])
            and not self._is_slow(name, length)
        ]

    def _is_slow(self, name: str, length: float) -> bool:
        """Whether a column stays the same only because the shift is so small."""
        within = self._elsewhere(self._x + length / math.pi, self._values)
        change = np.abs(within.get(name, np.inf) - self._columns[name]).max()
        return bool(change < _SAME * np.ptp(self._columns[name]))

    def period_of(self, parameter: str) -> float | None:
        """The period that a parameter sets: that after which most of its columns do."""
        changed = self.changed_by.get(parameter, [])
        lengths = _readings(self._values[parameter]) if changed else []
        counts = [len({*self.repeating(length)} & {*changed}) for length in lengths]
        return lengths[np.argmax(counts)] if any(counts) else None

    def stated_period(self, names: list[str]) -> float | None:
        return max(filter(None, map(self._stated.get, names)), default=None)

    def _groups(self) -> dict[Hashable, list[str]]:
        """Columns go together if they have one name, or follow the same parameters."""
        named = dict(self._named())
        groups: dict[Hashable, list[str]] = {}
        for name in self.varying:
            follows = tuple(k for k, names in self.changed_by.items() if name in names)
            key = named.get(name) or follows or self._stated.get(name)
            if key:
                groups.setdefault(key, []).append(name)
        return groups

    def _named(self) -> Iterator[tuple[str, tuple[str, ...]]]:
        """The group of each column that has one. A later entry overrides an earlier."""
        basis = self._view.basis
        for _, names in basis.components:
            yield from ((name, names) for name in names)
        for family in basis.families:
            for copy in family.copies:
                names = tuple(copy[name] for name in family.linear)
                yield from ((name, names) for name in names)

    def _part(self, names: list[str]) -> Part:
        basis, values = self._view.basis, self._values
        own = [k for k, changed in self.changed_by.items() if {*changed} & {*names}]
        candidates = [(self.period_of(k), k) for k in own]
        candidates.append((self.stated_period(names), ""))
        period, key = next(
            (c for c in candidates if c[0] and {*names} <= {*self.repeating(c[0])}),
            (None, ""),
        )
        for family in basis.families:
            for copy in family.copies:
                if names[0] in map(copy.get, family.linear):
                    key = key or copy[family.order_by]
        labels = [label for label, held in basis.components if {*names} <= {*held}]
        smallest = sorted(
            labels, key=lambda k: sum(k == n for n, _ in basis.components)
        )
        words = smallest[:1]
        if key:
            words.append(f"{key} = {values[key]:.5g}")
        elif period:
            words.append(f"period {period:.5g}")
        plain = ", ".join("mean" if name == MEAN else name for name in names)
        return Part(": ".join(words) or plain, names, period)

    def parts(self) -> list[Part]:
        """What is left besides them, such as an offset or a trend, is the baseline."""
        return [self._part(names) for names in self._groups().values()]
