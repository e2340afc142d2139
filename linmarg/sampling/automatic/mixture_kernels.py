"""The compiled parts of the mixtures that `sample` fits to its particles."""

import math

import numpy as np

from ..._algebra.angles import TURN
from ..._algebra.common import Array
from ..._compiler.elementary.exponentials import log
from ..._runtime.kernel import CompiledKernel
from ..._runtime.lanes import (
    Integer,
    IntegerLike,
    Real,
    at_least,
    choose,
    multiply_add,
    rint,
    smaller,
    where,
)
from ..._runtime.processor import WIDTH
from ..._runtime.statements import (
    Matrix,
    Memory,
    Variable,
    integers_at,
    loop,
    reals_at,
    running,
    when,
)

#: Along each axis, this many stretches are each searched for their widest gap.
_STRETCHES = 12
#: Clumping is measured by the spacing across this many neighbours.
_NEIGHBOURS = 4
#: How far a Gaussian's entropy must be above the measured one for an axis to be
#: clumped.
_CLUMPING_THRESHOLD = 0.3
#: Of cuts that gain little, this reward for each point of the smaller side prefers the
#: even ones.
_EVENNESS = 0.2
#: Added to each variance, as a share of that of all the points and as a floor.
_VARIANCE_SHARE, _TINY = 1e-13, 1e-280


def _whole_power(base: Real, exponent: Integer) -> Real:
    product = Variable(base)
    for _ in loop(1, exponent):
        product.value *= base
    return product.value


@CompiledKernel
def _student_density(
    points: Integer,
    size: Integer,
    count: Integer,
    components: Integer,
    component_count: Integer,
    circular: Integer,
    power: Integer,
    work: Integer,
    out: Integer,
) -> None:
    offsets = reals_at(work).as_vectors()
    table = Matrix(reals_at(components), 1 + size * (size + 1))
    for first in loop(0, count, WIDTH):
        tile = Matrix(reals_at(points).after(first), count)
        total = running(0.0)
        largest = running(0.0)
        label = running(0.0)
        for k in loop(component_count):
            mean = table.row(k).after(1)
            whitener = Matrix(mean.after(size), size)
            base = running(1.0)
            for i in loop(size):
                offsets[i] = tile.row(i).as_vectors()[0] - mean[i]
                with when(integers_at(circular)[i] > 0):
                    offsets[i] -= TURN * rint(offsets[i] * (1 / TURN))
                white = running(0.0)
                for j in loop(i + 1):
                    white.value = multiply_add(offsets[j], whitener[i, j], white.value)
                base.value = multiply_add(white.value, white.value, base.value)
            term = table[k, 0] / _whole_power(base.value, power)
            total.value += term
            label.value = where(term > largest.value, k.to_real(), label.value)
            largest.value = at_least(largest.value, term)
        results = Matrix(reals_at(out).after(first), count)
        results.row(0).as_vectors()[0] = total.value
        results.row(1).as_vectors()[0] = label.value


def student_density(
    points: Array, components: Array, circular: Array, power: int
) -> tuple[Array, Array]:
    """Σ height / (1 + |whitener (x - mean)|²)^power, and the index of the largest term.

    Each row of ``components`` has a height, a mean and a lower-triangular whitener.
    Along a circular axis the difference is the shortest one.
    """
    size, count = points.shape
    padded = np.zeros((size, count + -count % WIDTH))
    padded[:, :count] = points
    out = np.empty((2, padded.shape[1]))
    work = np.empty(size * WIDTH)
    flags = circular.astype(np.int64)
    _student_density(
        padded, *padded.shape, components, len(components), flags, power, work, out
    )
    return out[0, :count], out[1, :count].astype(int)


def _add_point(moments: Matrix[Real], point: Memory[Real]) -> None:
    """Add to the lower triangle of the sums of (1, x)(1, x)ᵀ."""
    moments[0, 0] += 1
    for i in loop(1, moments.pitch):
        moments[i, 0] += point[i - 1]
        for j in loop(1, i + 1):
            moments[i, j] += point[i - 1] * point[j - 1]


def _log_fit(moments: Matrix[Real], floor: Memory[Real]) -> Real:
    """ln likelihood of a Gaussian that is fitted to some points and weighted by their
    number, but for a constant a point. It overwrites their moments."""
    count = moments[0, 0]
    log_det = Variable(Real.of(0.0))
    for k in loop(moments.pitch):
        pivot = where(k > 0, at_least(moments[k, k], 0.0) + floor[k] * count, count)
        log_det.value += log(pivot / count)
        for i in loop(k + 1, moments.pitch):
            multiple = moments[i, k] / pivot
            for j in loop(k + 1, i + 1):
                moments[i, j] -= multiple * moments[j, k]
    return count * (log(count) - 0.5 * log_det.value)


class _Axis:
    """The points in order along one axis."""

    def __init__(self, points: Matrix[Real], order: Memory[Integer], axis: Integer):
        self._points, self._order, self._axis = points, order, axis

    def point(self, rank: IntegerLike) -> Memory[Real]:
        return self._points.row(self._order[rank])

    def gap(self, low: Integer, high: Integer) -> Real:
        return self.point(high)[self._axis] - self.point(low)[self._axis]

    def clumping(self, count: Integer, variance: Real) -> Real:
        """By how much the entropy of the points falls short of a Gaussian's."""
        total = Variable(Real.of(0.0))
        steps = Variable(Real.of(0.0))
        for rank in loop(0, count - _NEIGHBOURS, _NEIGHBOURS):
            width = self.gap(rank, rank + _NEIGHBOURS) * count.to_real() / _NEIGHBOURS
            total.value += log(width + math.sqrt(_TINY))
            steps.value += 1
        of_gaussian = 0.5 * log(TURN * math.e * variance + _TINY)
        return at_least(
            of_gaussian - total.value / steps.value - _CLUMPING_THRESHOLD, 0.0
        )

    def widest_gap(self, start: Integer, stop: Integer) -> Integer:
        """The rank, in that range, with the widest gap below it."""
        place = Variable(start)
        widest = Variable(Real.of(-1.0))
        for rank in loop(start, stop):
            gap = self.gap(rank - 1, rank)
            with when(gap > widest.value):
                place.value, widest.value = rank, gap
        return place.value


@CompiledKernel
def _best_split(
    centred: Integer,
    count: Integer,
    size: Integer,
    orders: Integer,
    smallest_group: Integer,
    work: Integer,
) -> None:
    """``work`` is zeros: three results, and then four matrices of moments."""
    points = Matrix(reals_at(centred), size)
    results = reals_at(work)
    entries = (size + 1) * (size + 1)
    whole, below, scratch, floors = (
        Matrix(results.after(3 + i * entries), size + 1) for i in range(4)
    )
    floor, number = floors.memory, count.to_real()
    for row in loop(count):
        _add_point(whole, points.row(row))
    for i in loop(size + 1):
        floor[i] = _VARIANCE_SHARE * whole[i, i] / number + _TINY
    results[0] = -1.0
    best = Variable(Real.of(-math.inf))
    stride = choose(count > _STRETCHES, count // _STRETCHES, 1)
    stop = count - smallest_group + 1
    for index in loop(choose(count >= 2 * smallest_group, size, 0)):
        axis = _Axis(points, integers_at(orders).after(index * count), index)
        bonus = (
            0.5 * number * axis.clumping(count, whole[index + 1, index + 1] / number)
        )
        for i in loop(entries):
            below.memory[i] = 0.0
        taken = Variable(Integer.of(0))
        for start in loop(smallest_group, stop, stride):
            place = axis.widest_gap(start, smaller(start + stride, stop))
            for rank in loop(taken.value, place):
                _add_point(below, axis.point(rank))
            taken.value = place
            score = Variable(
                bonus + _EVENNESS * smaller(place, count - place).to_real()
            )
            for is_above in loop(2):
                for i in loop(entries):
                    side = below.memory[i]
                    scratch.memory[i] = where(
                        is_above > 0, whole.memory[i] - side, side
                    )
                score.value += _log_fit(scratch, floor)
            with when(score.value > best.value):
                best.value, results[0], results[1] = (
                    score.value,
                    index.to_real(),
                    place.to_real(),
                )
    results[2] = _log_fit(whole, floor)


def best_split(
    centred: Array, orders: Array, smallest_group: int
) -> tuple[int, int, float]:
    """Where to cut centred points in two: an axis or -1, and how many lie below.

    The cut is the one after which two Gaussians fit best, with a bonus for an axis
    along which the points are clumped, since one cut through a comb gains nothing. Also
    returns `_log_fit` of them all. ``orders`` sorts the points along each axis.
    """
    count, size = centred.shape
    work = np.zeros(3 + 4 * (size + 1) ** 2)
    _best_split(centred, count, size, orders, smallest_group, work)
    return int(work[0]), int(work[1]), float(work[2])
