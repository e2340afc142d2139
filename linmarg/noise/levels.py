"""A scale or a jitter: one setting for a whole data set, or one for each group."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from typing import TypeAlias

import attrs
import numpy as np

from .._algebra.common import Array, Numbers
from .._input.arrays import as_names, require
from .._input.columns import label_text, warn_of_lookalikes
from .._input.functions import (
    Setting,
    Values,
    as_setting,
    parameters_of,
    require_at,
    value_of,
)
from .._input.messages import listing
from .._input.tables import X, pick
from .._input.units import Unit

#: A level as a `Likelihood` holds it. The keys are labels, as text.
LevelSetting: TypeAlias = Setting | dict[str, Setting] | None


def _checked(setting: Setting, name: str, values: Values) -> Numbers:
    value = value_of(setting, values)
    good = (value >= 0) & (value < np.inf)
    require_at(good, value, name, "finite and not negative", values)
    return value


def read_level(value: object, name: str, unit: Unit) -> LevelSetting:
    def read(one: object, name: str) -> Setting:
        setting = as_setting(one, name, unit)
        if isinstance(setting, float):
            _checked(setting, name, {})
        return setting

    if not isinstance(value, Mapping):
        return None if value is None else read(value, name)
    labels = as_names(map(label_text, value), f"the labels of {name}")
    labelled = zip(labels, value.values(), strict=True)
    return {label: read(one, f"{name}[{label!r}]") for label, one in labelled}


@attrs.frozen(eq=False)
class Groups:
    """The labels in a column of x, and the place among them of each kept row."""

    labels: tuple[str, ...]
    of_row: Array
    #: The labels of the missing rows too.
    known: frozenset[str]

    @classmethod
    def read(cls, x: X, column: Hashable, kept: Array) -> Groups:
        whole = np.asarray(pick(x, column))
        what = f"x[{column!r}]"
        if whole.dtype.kind == "U":
            require((whole != "") | ~kept, "missing", what, "must have labels")
        found, of_row = np.unique(whole[kept], return_inverse=True)
        labels = tuple(map(label_text, found))
        warn_of_lookalikes(labels, what)
        return cls(labels, of_row, frozenset(map(label_text, np.unique(whole))))


class Level:
    """``of_row`` has the place of each kept row's setting, or is None for just one."""

    def __init__(
        self, name: str, given: LevelSetting, default: float, groups: Groups | None
    ) -> None:
        self._name, self.of_row = name, None
        if not isinstance(given, dict):
            self.settings = [default if given is None else given]
            self.parameters = parameters_of(given)
            return
        if groups is None:
            raise TypeError(
                f"{name} is a mapping by label, so name the column of x that has the "
                "labels, with groups="
            )
        if lacking := [label for label in groups.labels if label not in given]:
            unused = sorted(given.keys() - groups.known)
            hint = f" No row has the label {listing(unused)}." if unused else ""
            raise ValueError(
                f"{name} has no entry for the group {listing(lacking)}. Use "
                f"{default:g} to leave a group as it is.{hint}"
            )
        self.settings = [given[label] for label in groups.labels] or [default]
        self.parameters = parameters_of(*given.values())
        self.of_row = groups.of_row

    @property
    def is_zero(self) -> bool:
        return not any(self.settings)

    def at(self, values: Values) -> Numbers:
        """A number, or an array that broadcasts to (rows,) or (samples, rows)."""
        found = [_checked(setting, self._name, values) for setting in self.settings]
        if self.of_row is None:
            return found[0]
        return np.asarray(np.hstack(np.broadcast_arrays(*found))[..., self.of_row])

    def at_one(self, values: Values) -> Numbers:
        """For one sample: a float, or one for each row."""
        found = np.asarray(self.at(values))
        return float(found.item()) if self.of_row is None else found
