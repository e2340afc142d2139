"""The dimensions of a term whose slopes cannot tell them, as those of a step cannot.

With few parameters, each choice is simply tried on a whole stretch or shift of x.
"""

import itertools
from collections.abc import Callable

import numpy as np

from ..._algebra.common import Array

#: A term with more parameters than this has too many choices.
MOST_TRIED = 5
#: x is stretched and shifted by numbers that add no rounding error.
STRETCH, SHIFT = 2.0, 0.25
#: Two columns are the same if they agree to this share, in the second share of the
#: rows. An edge may fall on either side of a row that lies on it.
_SAME, _MOST_ROWS = 1e-7, 0.98


def is_same(found: Array, expected: Array, share: float = _SAME) -> Array:
    """Along the last axis."""
    is_close = np.abs(found - expected) <= share * np.abs(expected).max(
        -1, keepdims=True
    )
    return np.asarray(is_close.mean(axis=-1) >= _MOST_ROWS)


def first_that_holds(
    term: Callable[[Array], Array],
    expected: Array,
    points: Array,
    own: Array,
    options: tuple[float, ...],
    change: Callable[[Array, Array], Array],
) -> Array | None:
    """An option for each own parameter, with which the term stays as it was.

    ``term`` is on the changed x, and ``change`` applies the choices to their values.
    """
    choices = np.array(list(itertools.product(options, repeat=len(own)))).T
    moved = np.repeat(points[:, None], choices.shape[1], axis=1)
    moved[own] = change(moved[own], choices[..., None])
    found = term(moved.reshape(len(points), -1)).reshape(-1, *expected.shape)
    holds = is_same(found, expected).all(axis=1)
    return choices[:, holds.argmax()] if holds.any() else None
