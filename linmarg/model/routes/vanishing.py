"""Columns that are nothing but rounding error, such as a sine at the Nyquist frequency.

Under a flat prior the evidence grows as a column shrinks, so such a column would make a
huge false peak. It is told from one that is merely small by nudging the parameters.
"""

import numpy as np

from ..._algebra.common import EPS, Array
from ..._compiler.reduction.description import SUSPECT_SIZES
from ..._input.functions import Values
from ..structure.structure import Structure

#: Each parameter is nudged by this share, which moves a true column hardly at all.
_NUDGE = 16 * EPS
#: A column that moves by more than this share of itself is rounding error.
_UNSTEADY = 0.1


def is_suspect(sizes: Array) -> Array:
    return (sizes > SUSPECT_SIZES[0]) & (sizes < SUSPECT_SIZES[1])


def _largest(structure: Structure, designs: list[Array]) -> Array:
    sizes = np.zeros(len(structure.names))
    for dataset, design in zip(structure.datasets, designs, strict=True):
        np.maximum.at(sizes, dataset.columns, np.abs(design).max(axis=0, initial=0.0))
    return sizes


def vanishing_columns(
    structure: Structure, values: Values, designs: list[Array], flat: Array
) -> list[str]:
    """The coefficients with a flat prior whose columns are only rounding error."""
    if not values or not flat.any():
        return []
    sizes = _largest(structure, designs)
    suspects = flat & is_suspect(sizes)
    change = np.zeros(len(sizes))
    for name in values if suspects.any() else ():
        nudged = values | {name: values[name] * (1 - _NUDGE)}
        try:
            moved = [
                d.design(nudged) - m
                for d, m in zip(structure.datasets, designs, strict=True)
            ]
        except ValueError:  # The nudge has left the parameter's range.
            continue
        change = np.maximum(change, _largest(structure, moved))
    return [
        structure.names[i]
        for i in np.flatnonzero(suspects & (change > _UNSTEADY * sizes))
    ]
