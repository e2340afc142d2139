"""Many small symmetric systems at once, by the sweep operator.

See Goodnight (1979, The American Statistician 33, 149). The first two axes of a matrix
are its rows and columns, and the others count the systems.
"""

from collections.abc import Iterable

import numpy as np

from .common import Array

#: A pivot below this share of its first value is mostly rounding error.
_WEAK_PIVOT = 1e-13


def swept(matrix: Array, pivots: Iterable[int], is_held: Array | None = None) -> Array:
    """The matrix with some unknowns eliminated.

    For [[H, g], [gᵀ, c]], sweeping H leaves [[-H⁻¹, H⁻¹g], [gᵀH⁻¹, c - gᵀH⁻¹g]]. An
    unknown that is held, or that the earlier ones already account for, gets zeros.
    """
    entries = matrix
    for k in pivots:
        column = entries[k]
        is_used = column[k] > _WEAK_PIVOT * matrix[k, k]
        if is_held is not None:
            is_used = np.logical_and(is_used, np.logical_not(is_held[k]))
        inverse = 1 / np.where(is_used, column[k], np.inf)
        ratios = column * inverse
        entries = entries - ratios[:, None] * column
        ratios[k] = -inverse
        entries[k] = entries[:, k] = ratios
    return entries
