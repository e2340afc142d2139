"""Lay a planned model out as the tables that the compiled reduction reads."""

import importlib
import itertools
from typing import Any

import attrs
import numpy as np

from .._algebra.common import EPS, Array
from .._algebra.problem import Prior
from .._runtime.jit import WIDTH
from .records import COPY_FIXED, COPY_GIVEN, FILL, FRONT, NONE, SEGMENT
from .reduction import reduce
from .segments import Input, Segment


@attrs.frozen(eq=False)
class Leaf:
    """Segments that share a front, and their orthonormal columns, one in each row.

    Those are ``private`` columns, columns shared with other leaves, the followers and
    y. ``shared`` runs over the data, and ``hidden`` over the prior rows.
    """

    segments: list[Segment]
    shared: Array
    hidden: Array
    private: int


def _kind(segment: Segment) -> object:
    """What data sets must have in common for their rows to be filled together."""
    if segment.given:
        return segment
    fills = [(f.module, f.registers, f.columns.tolist()) for f in segment.fills]
    return fills, segment.variance is None


class Program:
    """A model in the reduction's terms. Calling it gives ln p(y) for a batch."""

    def __init__(
        self,
        inputs: int,
        log_constant: float,
        prior: Prior,
        mean_inputs: Array,
        std_inputs: Array,
    ) -> None:
        self._inputs, self._offsets = inputs, 8 * np.arange(inputs, dtype=np.int64)
        self._values = [log_constant, 0.0]
        self._prior = prior
        self._mean_inputs, self._std_inputs = mean_inputs, std_inputs
        self._alive: list[Array] = []
        self._fronts: list[tuple[int, ...]] = []
        self._segments: list[tuple[int, ...]] = []
        self._fills: list[tuple[int, ...]] = []
        #: The length of a sample's row of given columns.
        self.given = 0
        #: About how many nanoseconds the sums and the elimination take a sample.
        self.cost = 0.0

    def _address(self, values: object, kind: type = np.float64) -> int:
        array: Array = np.ascontiguousarray(values, kind)
        self._alive.append(array)
        return int(array.ctypes.data)

    def _register(self, value: Input | float) -> int:
        if isinstance(value, Input):
            return value.index
        self._values.append(value)
        return self._inputs + len(self._values) - 3

    def _prior_of(self, column: int) -> tuple[int, int]:
        mean, std = self._mean_inputs[column], self._std_inputs[column]
        if mean == NONE and self._prior.mean[column] != 0:
            mean = self._register(self._prior.mean[column])
        if std == NONE and np.isfinite(self._prior.std[column]):
            std = self._register(self._prior.std[column])
        return mean, std

    def _add_fill(self, function: int, x: object, factors: Array, *rest: int) -> None:
        where = self._address(x), self._address(factors), self._address(rest, np.int64)
        self._fills.append((function, *where))

    def _add_segment(
        self, parts: list[Segment], shared: Array, offsets: dict[int, int]
    ) -> None:
        """Add data sets of one `_kind` as one segment, so they are filled together.

        ``offsets`` says where each varying column of the front is to be put.
        """
        first, weight = len(self._fills), 1 / np.concatenate([p.std for p in parts])
        for fills in zip(*(part.fills for part in parts), strict=True):
            fill = fills[0]
            function = importlib.import_module(f".{fill.module}", __package__).fill
            x = np.concatenate([own.x for own in fills])
            self._add_fill(
                function.address,
                x,
                np.hstack([own.factors for own in fills]) * weight,
                *map(self._register, (*fill.registers, np.abs(x).max(initial=0.0))),
                len(fill.columns),
                *(offsets[column] for column in fill.columns),
            )
        for column in parts[0].given:
            self._add_fill(COPY_GIVEN, (), weight, offsets[column], self.given)
            self.given += len(weight)
        for column in offsets.keys() - set(parts[0].moving):
            values = [p.design[:, p.columns == column].sum(axis=1) for p in parts]
            self._add_fill(
                COPY_FIXED, (), np.concatenate(values) * weight, offsets[column]
            )
        noise = NONE, 0
        if variances := [part.variance for part in parts if part.variance]:
            pairs = [
                (self._register(v.scale), self._register(v.jitter)) for v in variances
            ]
            registers = np.repeat(pairs, [len(v.sigma) for v in variances], axis=0)
            sigma = np.concatenate([v.sigma for v in variances])
            terms = np.column_stack([sigma * weight, weight]) ** 2
            noise = self._address(registers, np.int64), self._address(terms)
        self._segments.append(
            (len(weight), self._address(shared), *noise, first, len(self._fills))
        )

    def _add_front(
        self,
        leaf: Leaf,
        varying: list[int],
        common: list[int],
        followers: list[int],
        parent: list[int],
    ) -> None:
        """The Gram matrix runs over private fixed columns, followers, private varying
        columns, then the ``common`` varying columns, common fixed columns and y."""
        weighted = any(segment.variance for segment in leaf.segments)
        units = 0 if weighted else leaf.private
        fixed = leaf.private - units
        own = followers + [column for column in varying if column not in common]
        live = {column: fixed + i for i, column in enumerate(own + common)}
        pivots = fixed + len(own)
        order = len(leaf.shared) - units + len(varying)
        shared = [*range(fixed + len(followers)), *range(fixed + len(live), order)]
        chunk = int(np.clip(3072 // WIDTH // (len(varying) + weighted + 1), 16, 64))
        offsets = {column: i * chunk * WIDTH for i, column in enumerate(varying)}

        first, start = len(self._segments), 0
        gram = leaf.hidden[units:] @ leaf.hidden[units:].T
        for _, alike in itertools.groupby(leaf.segments, _kind):
            parts = list(alike)
            rows = leaf.shared[:, start : start + sum(len(p.std) for p in parts)]
            start += rows.shape[1]
            if not parts[0].variance:
                gram += rows[units:] @ rows[units:].T
            self._add_segment(parts, np.roll(rows, -units, axis=0), offsets)
        sums = order**2 / 2 if weighted else len(varying) * (order + units)
        self.cost += 0.08 * (start * sums + order**3 / 3)
        constant = np.zeros((order, order))
        constant[np.ix_(shared, shared)] = gram
        prior = [(NONE, NONE)] * fixed + [self._prior_of(column) for column in own]
        self._fronts.append(
            (
                *(order, pivots, len(varying), len(shared), units, weighted, chunk),
                *(first, len(self._segments), self._address(constant)),
                self._address([*(live[c] for c in varying), *shared], np.int64),
                self._address(prior, np.int64),
                self._address(parent, np.int64),
            )
        )

    def build(
        self, leaves: list[Leaf], hidden: Array, live: Array, followers: Array
    ) -> None:
        """``hidden`` has the prior rows of the fixed columns that leaves share."""
        varies = live.copy()
        varies[followers] = False
        used = []
        for leaf in leaves:
            parts = [np.append(s.columns, s.moving) for s in leaf.segments]
            columns = np.unique(np.concatenate(parts))
            used.append(columns[varies[columns]])
        common = np.flatnonzero(np.bincount(np.concatenate(used)) > 1)
        order = len(common) + len(hidden)
        for leaf, columns in zip(leaves, used, strict=True):
            mine = np.flatnonzero(np.isin(common, columns))
            parent = [*mine, *range(len(common), order)]
            self._add_front(
                leaf,
                columns.tolist(),
                common[mine].tolist(),
                followers.tolist(),
                parent,
            )
        if len(leaves) > 1:
            constant = np.zeros((order, order))
            constant[len(common) :, len(common) :] = hidden @ hidden.T
            prior = [
                *map(self._prior_of, common.tolist()),
                *[(NONE, NONE)] * len(hidden),
            ]
            self._fronts.append(
                (
                    *(order, order - 1, 0, 0, 0, 0, 0, 0, 0, self._address(constant)),
                    *(0, self._address(prior, np.int64), 0),
                )
            )
        self._finish()

    def _finish(self) -> None:
        fronts, segments = (
            np.array(self._fronts, FRONT),
            np.array(self._segments, SEGMENT),
        )
        # Rounding adds in quadrature over the chunks of a sum and the pivots.
        terms = 64 + segments["rows"].sum() / 16 + fronts["order"].max()
        self._values[1] = 0.5 * EPS * float(np.sqrt(terms + fronts["units"].max()))
        pitch = fronts["varying"] + fronts["shared"] + fronts["units"]
        gram = (fronts["order"] * (fronts["order"] + 1)).max()
        sizes = [
            self._inputs + len(self._values),
            3,
            2 * fronts["chunk"].max(),  # The weights, and the fillers' scratch.
            (fronts["chunk"] * fronts["varying"]).max(),
            (pitch * np.where(fronts["weighted"], pitch, fronts["varying"])).max(),
            gram,
            gram + 1,
        ]
        layout = WIDTH * np.array(list(itertools.accumulate(sizes)), np.int64)
        self._work = int(layout[-1])
        fills = np.array(self._fills, FILL)
        self._tables = fronts, segments, fills, layout, np.array(self._values, float)

    def __call__(
        self, inputs: list[Any], given: Array, out: Array, tolerance: float
    ) -> bool:
        """The inputs have B entries each, and ``given`` is C-ordered, (B, `given`)."""
        if len(out) == 1:
            held = [np.array(inputs, float)]
            addresses = self._offsets + held[0].ctypes.data
        else:
            held = [np.ascontiguousarray(row, float) for row in inputs]
            addresses = np.array([row.ctypes.data for row in held], np.int64)
        return reduce(
            *self._tables, addresses, given, np.empty(self._work), out, tolerance
        )
