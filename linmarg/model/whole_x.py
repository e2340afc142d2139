"""Notice code whose value at one x depends on the others, as in ``x - x.mean()``.

At a new x, such code gives another curve than the one that was fitted.
"""

from collections.abc import Callable, Sequence

import numpy as np

from .._algebra.common import Array
from .._input.arrays import read_only
from .._input.tables import Table, X, length
from .._runtime.errors import silenced

#: Two columns agree if they differ by less than this share of their range. That allows
#: for code that iterates on all its rows until the worst has converged.
_SAME = 1e-6
#: Or else by this share of their value, which is rounding.
_ROUNDING = 1e-12


def _joined(old: X, new: X) -> tuple[X, Array]:
    """Both as one x, and where each of their rows lies in it."""
    if isinstance(old, dict) and isinstance(new, dict):
        given = dict(new.items())
        columns = {
            k: read_only(np.concatenate([v, given[k]]))
            for k, v in old.items()
            if k in given
        }
        return Table(columns), np.arange(length(old) + length(new))
    both = np.concatenate([old, new])
    if both.ndim > 1:
        return read_only(both), np.arange(len(both))
    rising, places = np.unique(both, return_inverse=True)  # Some code needs that.
    return read_only(rising), places


def _is_same(old: X, new: X) -> bool:
    if isinstance(old, dict) and isinstance(new, dict):
        given = dict(new.items())
        return all(np.array_equal(v, given[k]) for k, v in old.items() if k in given)
    return np.array_equal(old, new)


def changed_columns(
    columns: Callable[[X], Array], fitted: Sequence[X], new: X
) -> set[int]:
    """Which columns change when the fitted rows and the new ones are given together.

    ``fitted`` has the x of each data set.
    """
    changed: set[int] = set()
    if not length(new) or any(_is_same(old, new) for old in fitted):
        return changed
    with silenced(), np.errstate(all="ignore"):
        at_new = columns(new)
        for old in fitted:
            try:
                both, places = _joined(old, new)
            except (TypeError, ValueError):  # The new x is of another kind.
                continue
            apart = np.concatenate([columns(old), at_new])
            try:
                together = columns(both)[places]
            except Exception:  # It ran on each, so it needs just so many rows.
                return set(range(apart.shape[1]))
            allowed = _SAME * np.abs(apart - apart[0]).max(axis=0)
            differs = np.abs(together - apart) > allowed + _ROUNDING * np.abs(apart)
            changed.update(np.flatnonzero(differs.any(axis=0)).tolist())
    return changed
