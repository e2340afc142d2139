"""Compiled parts of the mixtures that `sample` fits to its particles."""

import math

import numpy as np

from ..._algebra.common import Array
from ..._runtime.jit import WIDTH, inline, kernel
from ..._runtime.lanes import advance, floats_at, if_less, load, rint, spread, store

_TURN = 2 * math.pi


@kernel
def student_density(
    points: Array,
    means: Array,
    whiteners: Array,
    heights: Array,
    circular: Array,
    power: int,
    work: Array,
    out: Array,
) -> None:
    """Σ height / (1 + |whitener (x - mean)|²)^power, and the index of the largest term.

    ``points`` and ``out`` have a multiple of WIDTH columns, and each whitener is lower
    triangular. Along a circular axis the difference is the shortest one.
    """
    size, count = points.shape
    offsets, target = floats_at(work.ctypes.data), floats_at(out.ctypes.data)
    for first in range(0, count, WIDTH):
        source = advance(floats_at(points.ctypes.data), first)
        total = largest = label = spread(0.0)
        for k in range(means.shape[0]):
            base = spread(1.0)
            for i in range(size):
                offset = load(advance(source, i * count), 0) - means[k, i]
                if circular[i]:
                    offset -= _TURN * rint(offset * (1 / _TURN))
                store(offsets, i, offset)
                white = offset * whiteners[k, i, i]
                for j in range(i):
                    white += load(offsets, j) * whiteners[k, i, j]
                base += white * white
            below, left = spread(1.0), power
            while left:
                if left & 1:
                    below *= base
                base, left = base * base, left >> 1
            term = heights[k] / below
            total += term
            label = if_less(largest, term, float(k), label)
            largest = if_less(largest, term, term, largest)
        store(advance(target, first), 0, total)
        store(advance(target, count + first), 0, label)


@inline
def _log_fit(moments: Array, floor: Array) -> float:
    """ln likelihood, but for a constant a point, of a Gaussian fitted to some points
    and weighted by their number. It overwrites their sums of (1, x)(1, x)ᵀ."""
    count, log_det = moments[0, 0], 0.0
    for k in range(moments.shape[0]):
        pivot = moments[k, k]
        if k:
            pivot = max(pivot, 0.0) + floor[k - 1] * count
            log_det += math.log(pivot / count)
        for i in range(k + 1, moments.shape[0]):
            multiple = moments[i, k] / pivot
            for j in range(k + 1, i + 1):
                moments[i, j] -= multiple * moments[j, k]
    return float(count * (math.log(count) - 0.5 * log_det))


@inline
def _accumulate(moments: Array, points: Array, row: int) -> None:
    moments[0, 0] += 1
    for i in range(points.shape[1]):
        moments[i + 1, 0] += points[row, i]
        for j in range(i + 1):
            moments[i + 1, j + 1] += points[row, i] * points[row, j]


@inline
def _combine(out: Array, a: Array, share: float, b: Array) -> Array:
    for i in range(out.shape[0]):
        for j in range(i + 1):
            out[i, j] = a[i, j] + share * b[i, j]
    return out


@kernel
def best_split(
    points: Array, order: Array, least: int, work: Array
) -> tuple[int, int, float]:
    """Where to cut centred points in two: an axis, and how many lie below the cut.

    The cut is the one after which two Gaussians fit best, with a bonus for an axis
    along which the points are clumped, since one cut through a comb gains nothing.
    Also returns `_log_fit` of them all. ``work`` is four square matrices of zeros.
    """
    count, size = points.shape
    whole, part, scratch, floor = work[0], work[1], work[2], work[3, 0]
    for row in range(count):
        _accumulate(whole, points, row)
    for i in range(size):
        floor[i] = 1e-13 * whole[i + 1, i + 1] / count + 1e-280
    best, best_axis, best_place = -np.inf, -1, 0
    stride = max(1, count // 12)
    for axis in range(size if count >= 2 * least else 0):
        rank = order[axis]
        spacings, steps = 0.0, 0
        for place in range(0, count - 4, 4):
            width = points[rank[place + 4], axis] - points[rank[place], axis]
            spacings += math.log(width * count / 4 + 1e-140)
            steps += 1
        normal = 0.5 * math.log(17.08 * whole[axis + 1, axis + 1] / count + 1e-280)
        bonus = 0.5 * count * max(normal - spacings / steps - 0.3, 0.0)
        _combine(part, part, -1.0, part)
        taken = 0
        for start in range(least, count - least + 1, stride):
            # In each stretch, try the widest gap.
            place, widest = start, -1.0
            for at in range(start, min(start + stride, count - least + 1)):
                gap = points[rank[at], axis] - points[rank[at - 1], axis]
                if gap > widest:
                    place, widest = at, gap
            for at in range(taken, place):
                _accumulate(part, points, rank[at])
            taken = place
            score = bonus + _log_fit(_combine(scratch, part, 0.0, part), floor)
            score += _log_fit(_combine(scratch, whole, -1.0, part), floor)
            # Of cuts that gain little, prefer the even ones.
            score += 0.2 * min(place, count - place)
            if score > best:
                best, best_axis, best_place = score, axis, place
    return best_axis, best_place, _log_fit(whole, floor)
