"""A Gaussian times a whole weight function: its mass, quantiles and moments.

A weight function may have thousands of pieces, of which a few matter to any one
Gaussian. They are kept as a tree, in which each branch has a line that lies above all
its pieces, so that a branch of no account is passed over whole. A branch is followed
by its summary: one piece that stands for it where the Gaussian is far wider.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ..._algebra.common import Array
from ..._algebra.pieces import Pieces, concave_part, joined, log_masses, mean_places
from ..._runtime.lanes import Integer, Mask, Real, at_least, at_most, choose, where
from ..._runtime.statements import (
    Matrix,
    Memory,
    Variable,
    as_long_as,
    integers_at,
    loop,
    reals_at,
    running,
    when,
)
from ..elementary.exponentials import exp, log
from .intervals import GaussianTimesPiece, Normal, Piece, clip

#: A branch has up to this many children.
_CHILDREN = 6
#: A piece whose mass is this far below the largest, in ln, is left out.
_NEGLIGIBLE = 13.0
#: That largest mass is found only to within this in ln, which spares most branches.
_SLACK = 4.0
#: The largest ln of a piece's boost, so that sums of boosts stay finite.
_LARGEST_BOOST = 600.0
#: A summary serves where ln of the Gaussian changes by less than this on its branch.
#: Its mass is then right to 10⁻⁴.
COARSENESS = 0.3
#: With no boost above this, a function has no spike: its concave part describes it.
_LEAST_SPIKE = 1.5
#: A node is a `Piece` and then these. Its boost is the concave part over the function.
#: The next node is the one after all of its descendants.
_LOG_WIDTH, _BOOST, _NEXT, _IS_SUMMARY, _NODE_SIZE = 5, 6, 7, 8, 9
#: A weight function starts with a header of the same size. It has these numbers, and
#: then the first node, the end and the peak's node of its tree, and the end of the tree
#: of its concave part, which comes straight after.
_LOW, _HIGH, _SPREAD, _CONCAVE_PEAK, _FIRST, _END, _PEAK, _CONCAVE_END = range(8)


class Weight(NamedTuple):
    """What multiplies a Gaussian along one coefficient."""

    pieces: Pieces
    #: The piece at which it is highest.
    peak: int = 0
    #: The width of its spike, if it has one.
    spread: float = math.inf


def _line_above(pieces: Pieces) -> list[float]:
    low, high, anchor, level, _ = pieces
    slope = (level[-1] - level[0]) / (anchor[-1] - anchor[0])
    ends = np.array([low, high])
    top = (pieces.line_at(ends) - slope * (ends - anchor[0])).max()
    return [low[0], high[-1], anchor[0], top, slope]


def _summary(pieces: Pieces, boost: Array) -> list[float]:
    """A flat piece with the mass, mean and variance of them all, and their boost."""
    masses = log_masses(pieces)
    shares = np.exp(masses - masses.max())
    log_mass = masses.max() + math.log(shares.sum())
    shares /= shares.sum()
    # Places are shares of the whole range, whose squares cannot underflow.
    start, span = pieces.low[0], pieces.high[-1] - pieces.low[0]
    widths = (pieces.high - pieces.low) / span
    places = (pieces.low - start) / span + widths * mean_places(pieces)
    mean = shares @ places
    half = math.sqrt(3 * shares @ ((places - mean) ** 2 + widths**2 / 12))
    low = start + span * (mean - half)
    high = max(start + span * (mean + half), np.nextafter(low, math.inf))
    log_width = math.log(high - low)
    return [low, high, low, log_mass - log_width, 0.0, log_width, shares @ boost]


def _add_tree(nodes: list[list[float]], pieces: Pieces, boost: Array) -> list[int]:
    """Append the nodes, each before its children. Return where each piece went."""
    rows = np.column_stack([*pieces, np.log(pieces.high - pieces.low), boost]).tolist()
    places = []

    def add(start: int, stop: int) -> None:
        step = 1
        while step * _CHILDREN < stop - start:
            step *= _CHILDREN
        for first in range(start, stop, step):
            last = min(first + step, stop)
            if last == first + 1:
                places.append(len(nodes))
                nodes.append([*rows[first], len(nodes) + 1, 0])
                continue
            branch = _line_above(pieces.take(slice(first, last)))
            nodes.append(branch)
            summary = _summary(pieces.take(slice(first, last)), boost[first:last])
            nodes.append([*summary, len(nodes) + 1, 1])
            add(first, last)
            branch += [math.log(branch[1] - branch[0]), 0.0, len(nodes), 0]

    # The outermost pieces may be infinite, and so belong to no branch.
    cuts = sorted({0, 1, len(rows) - 1, len(rows)})
    for start, stop in itertools.pairwise(cuts):
        add(start, stop)
    return places


def as_table(weights: Sequence[Weight]) -> Array:
    """The headers of all the weight functions, and then their nodes."""
    nodes: list[list[float]] = [[] for _ in weights]
    for number, (pieces, peak, spread) in enumerate(weights):
        concave = concave_part(pieces, peak)
        boost = concave.level - pieces.level
        boost = np.exp(np.clip(boost - boost[peak], 0, _LARGEST_BOOST))
        spread = spread if boost.max() > _LEAST_SPIKE else math.inf
        first = len(nodes)
        own_peak = _add_tree(nodes, pieces, boost)[peak]
        end = len(nodes)
        concave = joined(concave)
        places = _add_tree(nodes, concave, np.ones(len(concave.low)))
        concave_peak = places[concave.low.searchsorted(pieces.low[peak], "right") - 1]
        nodes[number] = [pieces.low[0], pieces.high[-1], spread, concave_peak]
        nodes[number] += [first, end, own_peak, len(nodes), 0]
    table = np.array(nodes, float).reshape(-1, _NODE_SIZE)
    integers = table.view(np.int64)
    integers[: len(weights), _CONCAVE_PEAK:] = table[: len(weights), _CONCAVE_PEAK:]
    integers[len(weights) :, _NEXT:] = table[len(weights) :, _NEXT:]
    return table


class Tree:
    """One weight function of a table, or its concave part, inside a kernel."""

    def __init__(
        self, table: Integer, number: Integer, *, concave: bool = False
    ) -> None:
        self._reals = Matrix(reals_at(table), _NODE_SIZE)
        self._integers = Matrix(integers_at(table), _NODE_SIZE)
        fields = (
            (_END, _CONCAVE_END, _CONCAVE_PEAK) if concave else (_FIRST, _END, _PEAK)
        )
        self._first, self._end, self._peak = (self._integers[number, f] for f in fields)
        self.low = self._reals[number, _LOW]
        self.high = self._reals[number, _HIGH]
        #: The width of its spike, or infinity.
        self.spread = self._reals[number, _SPREAD]
        self._is_one_piece = (self._first + 1).equals(self._end)
        #: How wide a branch may be for its summary to serve. At zero, none does.
        self.coarseness = Real.of(0.0 if concave else COARSENESS)
        #: How far below the largest, in ln, a piece's mass may be and still count.
        self.depth = Real.of(_NEGLIGIBLE)
        self._window: tuple[Real, Real] | None = None

    def peak(self) -> Real:
        """Where the function is highest."""
        return self._piece(self._peak).anchor

    def restrict(self, low: Real, high: Real) -> None:
        """From now on, take the function to be zero outside this range."""
        self._window = low, high

    def _piece(self, node: Integer) -> Piece:
        piece = Piece(*(self._reals[node, i] for i in range(len(Piece._fields))))
        if self._window is None:
            return piece
        low, high = self._window
        return piece._replace(
            low=at_least(piece.low, low), high=at_most(piece.high, high)
        )

    def _score(self, normal: Normal, node: Integer, log_std: Real) -> tuple[Real, Mask]:
        """About the ln mass of a piece, and no less than that of any of a branch's.

        The second result says where the Gaussian hardly changes across the node.
        """
        piece = self._piece(node)
        product = GaussianTimesPiece(normal, piece)
        log_width = at_most(self._reals[node, _LOG_WIDTH] - log_std, 0.0)
        change = (piece.high - piece.low) * (abs(product.offset + normal.pull) + 1)
        return product.height + log_width, change < self.coarseness * normal.std

    def _pieces_above(
        self, normal: Normal, log_std: Real, least: Variable[Real]
    ) -> Iterator[tuple[Integer, Real]]:
        """A machine loop over the pieces whose score exceeds the least in any lane.

        A lane that has no use for a piece gets a score of -inf. So no lane's result
        depends on the others.
        """
        place = Variable(self._first)
        # A lane that takes a branch's summary then waits for the node after the branch.
        summary = Variable(Integer.of(0).spread())
        resume = Variable(Integer.of(0).spread())
        with as_long_as(lambda: place.value < self._end):
            node = place.value
            score, is_narrow = self._score(normal, node, log_std)
            is_summary = self._integers[node, _IS_SUMMARY] > 0
            is_due = summary.value.equals(node) | (~is_summary & (resume.value <= node))
            matters = is_due & (score > least.value)
            following = place.value = self._integers[node, _NEXT]
            with when(matters.any()):
                is_piece = following.equals(node + 1)
                with when(~is_piece):
                    is_summed = matters & is_narrow
                    summary.value = choose(is_summed, node + 1, summary.value)
                    resume.value = choose(is_summed, following, resume.value)
                    place.value = choose(is_summed.any(), node + 1, node + 2)
                with when(is_piece):
                    yield node, where(matters, score, -math.inf)

    def _best_score(self, normal: Normal, log_std: Real) -> Real:
        """The best score, to within `_SLACK`."""
        least = Variable(self._score(normal, self._peak, log_std)[0] + _SLACK)
        for _, score in self._pieces_above(normal, log_std, least):
            least.value = at_least(least.value, score + _SLACK)
        return least.value - _SLACK

    def _notable(
        self, normal: Normal, best: Variable[Real]
    ) -> Iterator[tuple[Integer, Mask]]:
        """Set the best score, and loop over the pieces and the lanes that count."""
        log_std = log(normal.std)
        best.value = self._best_score(normal, log_std)
        least = Variable(best.value - self.depth)
        for node, score in self._pieces_above(normal, log_std, least):
            yield node, score > -math.inf

    def _masses(
        self, normal: Normal, best: Variable[Real]
    ) -> Iterator[tuple[Integer, Real]]:
        """The same, with each piece's mass over exp(best)."""
        for node, counts in self._notable(normal, best):
            exponent, factor = GaussianTimesPiece(normal, self._piece(node)).mass()
            yield node, where(counts, factor * exp(exponent - best.value), 0.0)

    def log_mass(self, normal: Normal) -> Real:
        exponent, total = running(0.0), running(0.0)
        with when(self._is_one_piece):
            only = GaussianTimesPiece(normal, self._piece(self._first))
            exponent.value, total.value = only.mass()
        with when(~self._is_one_piece):
            for _, mass in self._masses(normal, exponent):
                total.value += mass
        return exponent.value + log(total.value)

    def _choose(
        self, normal: Normal, share: Real, caution: Real, work: Memory[Real]
    ) -> tuple[Piece, Real, Real]:
        """The piece in which a share falls, the share within it, and its chance."""
        total, boosted = running(0.0), running(0.0)
        count = Variable(Integer.of(0))
        for node, mass in self._masses(normal, running(0.0)):
            work[2 * count.value] = mass
            work.after(2 * count.value + 1).as_numbers()[0] = node.as_bits_of_real()
            count.value += 1
            total.value += mass
            boosted.value += mass * self._reals[node, _BOOST]
        plain, cautious = (1 - caution) / total.value, caution / boosted.value
        chosen = [Variable(field.spread()) for field in self._piece(self._peak)]
        passed, start, chance = running(0.0), running(0.0), running(1.0)
        for entry in loop(count.value):
            node = work.after(2 * entry + 1).as_numbers()[0].bits()
            own = work[2 * entry] * (plain + cautious * self._reals[node, _BOOST])
            is_reached = (passed.value < share) & (own > 0)
            for variable, field in zip(chosen, self._piece(node), strict=True):
                variable.value = where(is_reached, field, variable.value)
            start.value = where(is_reached, passed.value, start.value)
            chance.value = where(is_reached, own, chance.value)
            passed.value += own
        within = clip((share - start.value) / chance.value, 0.0, 1.0)
        return Piece(*(variable.value for variable in chosen)), within, chance.value

    def propose(
        self, normal: Normal, share: Real, caution: Real, work: Memory[Real]
    ) -> tuple[Real, Real]:
        """A point for a share, and ln of the product over the density of such points.

        The points follow the product, but for a fraction ``caution`` of them, which
        follow the Gaussian times the concave part. ``work`` has two vectors a node.
        """
        piece = [Variable(field.spread()) for field in self._piece(self._first)]
        within, chance = Variable(share), running(1.0)
        with when(~self._is_one_piece):
            chosen, within.value, chance.value = self._choose(
                normal, share, caution, work
            )
            for variable, field in zip(piece, chosen, strict=True):
                variable.value = field
        product = GaussianTimesPiece(
            normal, Piece(*(variable.value for variable in piece))
        )
        x, exponent, factor = product.quantile(within.value)
        return x, exponent + log(factor / chance.value)

    def moments(self, normal: Normal, rule: Integer) -> tuple[Real, Real]:
        """Rough values of the mean and the variance of e under the product."""
        best, total = running(0.0), running(0.0)
        mean, variance = running(0.0), running(0.0)
        with when(self._is_one_piece):
            only = GaussianTimesPiece(normal, self._piece(self._first))
            _, mean.value, variance.value = only.moments(rule)
        with when(~self._is_one_piece):
            for node, counts in self._notable(normal, best):
                product = GaussianTimesPiece(normal, self._piece(node))
                mass, own_mean, own_variance = product.moments(rule)
                mass = where(counts, mass * exp(product.height - best.value), 0.0)
                total.value += mass
                part = where(counts, mass / total.value, 0.0)
                shift = where(counts, own_mean - mean.value, 0.0)
                mean.value += part * shift
                variance.value = (1 - part) * (variance.value + part * shift * shift)
                variance.value += where(counts, part * own_variance, 0.0)
        return mean.value, variance.value
