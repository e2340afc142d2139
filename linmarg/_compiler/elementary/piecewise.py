"""Piecewise polynomials, which serve `numpy.interp` and the splines of `Template`."""

from __future__ import annotations

from typing import NamedTuple

import attrs
import numpy as np

from ..._algebra.common import Array, Numbers
from ..._runtime.dispatch import traceable
from ..._runtime.lanes import ROUNDER, Integer, Real, choose, where
from ..._runtime.statements import integers_at, reals_at

#: With this many buckets for each knot, evenly spaced knots never share a bucket.
_BUCKETS_PER_KNOT = 2
#: Where the header of a packed table keeps each of its fields.
_ORIGIN, _SCALE, _END, _PIECES, _HEADER = range(5)


@attrs.frozen
class Piecewise:
    """Polynomials in the distance from the last knot at or below x.

    A kernel finds that knot by looking up x's bucket on an even grid, and then
    bisecting among the few knots in the bucket.
    """

    degree: int
    #: The most bisections that any bucket needs.
    bisections: int
    #: A header, each bucket's first piece, and each piece's knot and coefficients.
    packed: bytes

    @classmethod
    def of(cls, knots: Array, coefficients: Array) -> Piecewise:
        """``coefficients`` has a row for each increasing knot, lowest power first."""
        count = _BUCKETS_PER_KNOT * len(knots)
        scale = count / (knots[-1] - knots[0])
        buckets = np.rint((knots - knots[0]) * scale).astype(np.int64)
        bisections = int(np.bincount(buckets).max()).bit_length()
        first = np.maximum(buckets.searchsorted(np.arange(count + 1)) - 1, 0)
        beyond = np.full((2**bisections, coefficients.shape[1] + 1), np.inf)
        pieces = np.vstack([np.column_stack([knots, coefficients]), beyond])
        header = np.array([knots[0], scale, knots[-1]]).tobytes()
        offsets = np.append(_HEADER + len(first), first).astype(np.int64).tobytes()
        packed = header + offsets + pieces.astype(float).tobytes()
        return cls(coefficients.shape[1] - 1, bisections, packed)

    def outline(self) -> Piecewise:
        """Only what the kernel's code depends on."""
        return attrs.evolve(self, packed=b"")

    def pieces(self) -> Array:
        """A row for each piece: its knot, and then its coefficients."""
        start = np.frombuffer(self.packed, np.int64)[_PIECES]
        return np.frombuffer(self.packed)[start:].reshape(-1, self.degree + 2)


@traceable
def piece_at(x: Numbers, table: Piecewise) -> tuple[Numbers, ...]:
    """The last knot at or below x, and then the coefficients that go with it."""
    pieces = table.pieces()
    piece = pieces[np.maximum(pieces[:-1, 0].searchsorted(x, "right") - 1, 0)]
    return tuple(np.moveaxis(piece, -1, 0))


def evaluate_piecewise(x: Numbers, table: Piecewise) -> Numbers:
    """The table's value at an x that lies between its first and last knots."""
    knot, *lower, total = piece_at(x, table)
    for coefficient in reversed(lower):
        total = total * (x - knot) + coefficient
    return total


class TableInKernel(NamedTuple):
    outline: Piecewise
    address: Integer


def look_up(x: Real, table: TableInKernel) -> tuple[Real, ...]:
    """`piece_at` as vector code."""
    header = reals_at(table.address)
    integers = integers_at(table.address)
    pieces = header.after(integers[_PIECES])
    pitch = table.outline.degree + 2
    origin = header[_ORIGIN]
    inside = where((x >= origin) & (x <= header[_END]), x, origin)  # NaN has no bucket.
    bucket = ((inside - origin) * header[_SCALE] + ROUNDER).bits() & (2**32 - 1)
    place = integers.after(_HEADER).gather(bucket) * pitch
    for power in reversed(range(table.outline.bisections)):
        further = place + 2**power * pitch
        place = choose(pieces.gather(further) <= inside, further, place)
    return tuple(pieces.after(i).gather(place) for i in range(pitch))
