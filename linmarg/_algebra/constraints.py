"""Exact equations Ez = d, solved for some variables in terms of the others."""

import attrs
import numpy as np

from .common import EPS, Array, nonzero


@attrs.frozen(eq=False)
class Elimination:
    """z[basic] = offset + slopes @ z[free].

    ``log_det`` is that of the pivots. Each row of ``repeats`` gives one of the
    ``redundant`` equations as a combination of the ``independent`` ones.
    """

    basic: Array
    free: Array
    offset: Array
    slopes: Array
    log_det: float
    independent: Array
    redundant: Array
    repeats: Array
    consistent: bool


def eliminate(equations: Array, error: Array, scale: Array) -> Elimination:
    """Gauss-Jordan elimination of [E | d] with complete pivoting.

    An entry counts as zero when it is within its own rounding error, carried along
    from ``error``. That test is the same in any units for the rows and columns.
    ``scale``, the prior width of each variable, only guides the choice of pivots.
    """
    work, error = equations.copy(), error.copy()
    count, size = len(work), len(scale)
    size_of = np.abs(work[:, :size])
    finite = np.isfinite(scale)
    reach = (size_of[:, finite] * scale[finite]).max(initial=0.0) or 1.0
    scale = np.where(finite, scale, reach / nonzero(size_of.max(axis=0, initial=0.0)))
    weight = scale / nonzero((size_of * scale).max(axis=1, initial=0.0))[:, None]
    mixing = np.zeros((count, min(count, size)))
    waiting = np.ones(count, bool)
    rows: list[int] = []
    basic: list[int] = []
    log_det = 0.0

    def bound(which: Array) -> Array:
        direct = error[which] + np.abs(mixing[which, : len(rows)]) @ error[rows]
        return np.asarray(direct + direct[:, basic] @ np.abs(work[rows]))

    def drop_rounding() -> None:
        which = np.flatnonzero(waiting)
        work[which] *= np.abs(work[which]) > bound(which)

    def best() -> tuple[int, int]:
        merit = np.abs(work[:, :size]) * weight * waiting[:, None]
        return divmod(int(merit.argmax()), size)

    while len(rows) < min(count, size):
        i, j = best()
        if abs(work[i, j]) <= bound(np.array([i]))[0, j]:
            drop_rounding()
            i, j = best()
        pivot = work[i, j]
        if pivot == 0 or not waiting[i]:
            break
        log_det += float(np.log(abs(pivot)))
        waiting[i] = False
        mixing[i, len(rows)] = 1
        work[i] /= pivot
        mixing[i] /= pivot
        factors = work[:, j, None].copy()
        factors[i] = 0
        error[waiting] += EPS * np.abs(factors[waiting] * work[i])
        work -= factors * work[i]
        mixing -= factors * mixing[i]
        rows.append(i)
        basic.append(j)
    drop_rounding()
    free = np.setdiff1d(np.flatnonzero(work[rows, :size].any(axis=0)), basic)
    return Elimination(
        basic=np.array(basic, int),
        free=free,
        offset=work[rows, size],
        slopes=-work[rows][:, free],
        log_det=log_det,
        independent=np.array(rows, int),
        redundant=np.flatnonzero(waiting),
        repeats=-mixing[waiting, : len(rows)],
        consistent=not work[waiting, size].any(),
    )
