"""Trigonometric sums at any frequencies in a band, each in a time that is free of N.

The sums S(f) = Σ c exp(2πi f x) vary no faster than the span of x allows. So finufft
(Barnett, Magland & af Klinteberg 2019) tabulates them once on an even grid, and a
Kaiser-Bessel window interpolates. Dividing c by the window's transform makes that
exact.
"""

import math
import os
import threading
from typing import Any, cast

import numpy as np
from scipy import special

from ..._algebra.common import EPS, Array
from ..._algebra.double_double import DoubleDouble, cos_sin_of_turns
from ..._runtime.kernel import CompiledKernel
from ..._runtime.lanes import (
    ROUNDER,
    Integer,
    Real,
    at_least,
    floor,
    multiply_add,
    sqrt,
    where,
)
from ..._runtime.processor import REGISTER_LANES
from ..._runtime.statements import Matrix, loop, reals_at, running
from ..elementary.exponentials import exp
from ..graph.primitives import PRIMITIVES, Primitive

#: The grid has this many points in each 1 / span, and the window reaches this many to
#: either side. With its shape, these give an error near 10⁻¹⁴ (Potts & Tasche 2021).
_OVERSAMPLING, _REACH = 2, 8
_SHAPE = math.pi * (2 - 1 / _OVERSAMPLING)
#: The error of the interpolation, as a share of Σ|c|.
_ERROR = 2e-13
#: The middle of x is rounded to this many bits, so that small multiples of it are
#: exact.
_MIDDLE_BITS = 42
#: About how many nanoseconds these take for each sum: a row, a grid point and a sample.
_ROW_COST, _GRID_COST, _LOOKUP_COST = 90.0, 70.0, 35.0

#: finufft's planner has a lock, which a child must not inherit while it is held.
_lock = threading.Lock()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_lock.acquire,
        after_in_parent=_lock.release,
        after_in_child=_lock.release,
    )


def _interpolate(
    table: Integer,
    points: Integer,
    sums: Integer,
    first: Real,
    per_unit: Real,
    middle: Real,
    high: Integer,
    low: Integer,
    count: Integer,
    out: Integer,
) -> None:
    """Write the real and imaginary part of each sum. Outside the table they are NaN."""
    turn = PRIMITIVES[cos_sin_of_turns]
    assert isinstance(turn, Primitive)
    grid = Matrix(reals_at(table), 2 * points)
    results = Matrix(reals_at(out), count)
    for start in loop(0, count, REGISTER_LANES):
        rate = [reals_at(part).after(start).as_vectors()[0] for part in (high, low)]
        place = multiply_add(rate[0], per_unit, -first)
        is_inside = (place >= _REACH) & (place < points.to_real() - _REACH)
        place = where(is_inside, place, _REACH)
        index = ((floor(place) + ROUNDER).bits() & (2**32 - 1)) * 2
        taps = range(1 - _REACH, _REACH + 1)
        windows = []
        for tap in taps:
            offset = place - floor(place) - tap
            # At the ends the window is only rounding, and need just stay finite.
            root = sqrt(at_least(_REACH**2 - offset * offset, 0.1))
            windows.append(exp(_SHAPE * root) / root)
        cos, sin = cast(Any, turn.code)(middle, *rate)
        cos = where(is_inside, cos, math.nan)
        for number in loop(sums):
            real, imaginary = running(0.0), running(0.0)
            for tap, window in zip(taps, windows, strict=True):
                for part, total in enumerate((real, imaginary)):
                    value = grid.row(number).after(2 * tap + part).gather(index)
                    total.value = multiply_add(window, value, total.value)
            a, b = real.value, imaginary.value
            for part, value in enumerate((a * cos - b * sin, a * sin + b * cos)):
                results.row(2 * number + part).after(start).as_vectors()[0] = value


_interpolation = CompiledKernel(_interpolate, registers=1)


def grid_points(span: float, band: tuple[float, float], multiple: int) -> float:
    return _OVERSAMPLING * span * multiple * (band[1] - band[0]) + 4 * _REACH


def costs(rows: int, points: float, sums: int) -> tuple[float, float]:
    """About how many nanoseconds it takes to tabulate sums, and to look them up."""
    return sums * (_ROW_COST * rows + _GRID_COST * points), sums * _LOOKUP_COST


class Spectra:
    """Sums over one x, at multiples of the frequencies in a band.

    ``weights`` has, for each multiple from one up, a row of c for each sum.
    """

    def __init__(
        self, x: Array, weights: list[Array], band: tuple[float, float]
    ) -> None:
        import finufft

        fraction, exponent = math.frexp(0.5 * (x.min() + x.max()))
        self._middle = math.ldexp(
            round(fraction * 2**_MIDDLE_BITS), exponent - _MIDDLE_BITS
        )
        span = 2 * float(np.abs(x - self._middle).max())
        self._per_unit = _OVERSAMPLING * span
        angles = (x - self._middle) * (2 * np.pi / self._per_unit)
        window = 2 * np.pi * special.i0(_REACH * np.sqrt(_SHAPE**2 - angles**2))
        centre = round(0.5 * sum(band) * self._per_unit)
        shift = np.exp(1j * (centre * angles))
        factors = 1 / window
        self._tables = []
        for multiple, rows in enumerate(weights, 1):
            half = math.ceil(grid_points(span, band, multiple) / 2) + multiple
            factors = factors * shift
            tolerance = EPS * max(2 * half, 64)  # finufft can promise no less.
            with _lock:  # With one thread it starts no pool, which a fork would break.
                table = finufft.nufft1d1(
                    angles,
                    rows * factors,
                    2 * half,
                    eps=tolerance,
                    upsampfac=2.0,
                    isign=1,
                    nthreads=1,
                )
            self._tables.append(
                (table.reshape(len(rows), -1), multiple * centre - half)
            )
        #: As a share of Σ|c|. The phases are in doubles, so it grows with the turns.
        self.error = (
            _ERROR + tolerance + EPS * len(weights) * span * max(map(abs, band))
        )

    def at(self, rate: DoubleDouble) -> list[Array]:
        """For each multiple, the sums with shape (sums, real and imaginary, samples).

        The number of frequencies must fill whole registers.
        """
        high, low = (np.ascontiguousarray(part) for part in np.broadcast_arrays(*rate))
        found = []
        for multiple, (table, first) in enumerate(self._tables, 1):
            out = np.empty((len(table), 2, len(high)))
            scales = multiple * self._per_unit, multiple * self._middle
            _interpolation(
                table,
                table.shape[1],
                len(table),
                float(first),
                *scales,
                high,
                low,
                len(high),
                out,
            )
            found.append(out)
        return found
