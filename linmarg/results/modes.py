"""Cut samples into modes, at deep valleys in the density of single columns.

The spacing across k neighbours in sorted order measures the inverse density, and has
a gamma distribution. A valley counts when it is deeper, against the peaks on both
sides, than chance would ever make it. Each side is then cut again, along any column.
"""

import numpy as np

from .._algebra.angles import open_circle
from .._algebra.common import Array

#: Along an arc, a column is at its thinnest π/2 times as sparse as on average.
_THINNING = 1.6


def _best_cut(rows: Array, is_linear: Array) -> tuple[int, float] | None:
    """The row and the value of the most significant valley, if there is one."""
    from scipy.special import gammainccinv, gammaincinv

    order = np.sort(rows, axis=1)
    count = rows.shape[1]
    even_gap = (order[:, -1:] - order[:, :1]) / max(count, 1) + np.finfo(float).tiny
    best, cut = 1.0, None
    for k in (2, 6, 20, 80):
        if count < 3 * k + 1:
            break
        spacing = order[:, k:] - order[:, :-k]
        # Repeated values, which chains and resampling make, are no peak.
        distinct = np.cumsum(np.diff(order, prepend=order[:, :1]) > 0, axis=1)
        dense = np.where(distinct[:, k:] - distinct[:, :-k] > 0.5 * k, spacing, np.inf)
        left = np.minimum.accumulate(dense, axis=1)
        right = np.minimum.accumulate(dense[:, ::-1], axis=1)[:, ::-1]
        # The narrowest valley is one gap, with peaks right beside it.
        for width, gaps in (1, np.diff(order)[:, k:-k]), (k, spacing[:, k:-k]):
            peaks = np.maximum(left[:, : -k - width], right[:, k + width :])
            chance = gammainccinv(width, 1e-3 / count) / gammaincinv(k, 1e-2 / count)
            depth = gaps / peaks / chance
            # A coefficient may only swing along a curve, as cos and sin do with a
            # distant epoch. That thins its density in the middle, but never empties it.
            emptiness = gaps / _THINNING / even_gap / gammainccinv(width, 1e-3 / count)
            depth = np.where(is_linear[:, None], np.minimum(depth, emptiness), depth)
            row, place = divmod(int(depth.argmax()), depth.shape[1])
            if depth[row, place] > best:
                window = order[row, place + k : place + k + width + 1]
                best = float(depth[row, place])
                cut = row, float(window[np.diff(window).argmax()])
    return cut


def is_blend(values: Array) -> bool:
    """Whether values clump, as do those of many peaks with a few samples each.

    Under a smooth density the log ratio of adjacent gaps is logistic, with a mean size
    of 2 ln 2. Chance passes the threshold roughly once in 10⁴, by simulation. The
    answer is only a label, and changes no number.
    """
    gaps = np.diff(np.unique(values[np.isfinite(values)]))
    if len(gaps) < 20:
        return False
    excess = np.abs(np.diff(np.log(gaps))).mean() - 2 * np.log(2)
    return bool(excess * np.sqrt(len(gaps)) > 8)


def find_modes(
    columns: Array, circular: Array, is_linear: Array | None = None
) -> Array:
    """A label for each sample (a column of ``columns``): 0 for the largest mode."""
    varies = (
        np.ptp(columns, axis=1) > 0 if columns.size else np.zeros(len(columns), bool)
    )
    is_linear = np.zeros(len(columns), bool) if is_linear is None else is_linear
    columns = columns[varies]
    circular = circular[varies]
    is_linear = is_linear[varies]
    found = []
    waiting = [np.arange(columns.shape[1])]
    while waiting:
        members = waiting.pop()
        rows = columns[:, members]
        for i in np.flatnonzero(circular):
            rows[i] = open_circle(rows[i])
        if cut := _best_cut(rows, is_linear) if len(rows) else None:
            below = rows[cut[0]] <= cut[1]
            waiting += [members[below], members[~below]]
        else:
            found.append(members)
    labels = np.zeros(columns.shape[1], int)
    for label, members in enumerate(sorted(found, key=len, reverse=True)):
        labels[members] = label
    return labels
