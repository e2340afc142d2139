"""Lay a plan out as the records that the kernels read."""

import itertools
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np

from ..._algebra.common import EPS, Array
from ..._runtime.kernel import address_of
from ..._runtime.processor import WIDTH
from ..graph.trace import LeafKind, Trace
from .dense import dense_whitener, factor_room, fill_whole
from .description import DataDescription, Slots, TracedColumns
from .filler import fill_record, filler_for
from .plan import Plan, PlannedGroup
from .records import (
    NO_SLOT,
    ZERO_SLOT,
    Areas,
    Fill,
    Formula,
    GivenColumn,
    Group,
    Header,
    Segment,
)
from .whitening import scratch_size, whitener_for

#: A chunk's columns should fit in this many doubles, which is most of a level 1 cache.
_CHUNK_DOUBLES = 3072
#: Fewer rows than the first waste time between chunks, and more lengthen the sums.
_CHUNK_ROWS = 16, 64
#: A process has many columns. An odd length keeps them from sharing sets of the cache.
_PROCESS_CHUNK_ROWS = 9
#: About how many nanoseconds each sample spends on an instruction, and on a product.
_INSTRUCTION_COST, _PRODUCT_COST = 0.04, 0.08
#: The same for a product in the factoring of a full matrix.
_MATRIX_COST = 0.03


class _Columns(NamedTuple):
    """The columns of a group's matrix, in order. y comes after them all.

    Coefficients are listed by their index. The unknown of an orthonormal column has an
    index beyond those of all coefficients.
    """

    private_orthonormal: list[int]
    followers: list[int]
    private_varying: list[int]
    shared_varying: list[int]
    shared_orthonormal: list[int]


class Summands(NamedTuple):
    """What one data set adds to the sums of its group, for those who work them out."""

    part: DataDescription
    #: The group's fixed and then its unit columns, whitened, as rows.
    fixed: Array
    #: How many columns vary in the group, and the place of each of this data set's.
    varying: int
    places: dict[int, int]
    #: By their places, the whitened columns that vary only in other data sets.
    fixed_here: dict[int, Array]
    first_sum: int

    def matrix_in(self, sums: Array) -> Array:
        """The group's part of `Request.sums`."""
        pitch = self.varying + len(self.fixed)
        return sums[self.first_sum :][: (pitch + 1) * pitch].reshape(
            pitch + 1, pitch, -1
        )


def _likeness(part: DataDescription) -> Hashable:
    """What data sets must have in common for their rows to be filled together."""
    reduces = any(t.trace.reduces for t in part.traced)
    if part.given or reduces or (part.noise and part.noise.process):
        return part
    traces = [(t.trace.without(LeafKind.ROWS), t.columns) for t in part.traced]
    return tuple(traces), part.noise is None


class Layout:
    """The records of one plan, and everything that they point to."""

    def __init__(self, plan: Plan, slots: Slots, lanes: int = WIDTH) -> None:
        """It is for kernels that use only the first ``lanes`` of each vector."""
        self._plan, self._slots, self._lanes = plan, slots, lanes
        self._kept_alive: list[object] = []
        self._groups: list[Group] = []
        self._scratch = self._conditionals = self._columns = 0
        #: How many values of given columns each sample has.
        self.given_size = 0
        #: Whether nothing but those columns differs between the rows of two samples.
        self.only_copies = True
        #: About how many nanoseconds a sample takes.
        self.cost = 0.0
        #: For each data set in order, and the rows of `Request.sums`.
        self.summands: list[Summands] = []
        self.sum_rows = 1
        self._unit_sizes: dict[int, float] = {}
        for part in (part for planned in plan.groups for part in planned.members):
            for column in part.varying.tolist():
                self._unit_sizes[column] = (
                    self._unit_sizes.get(column, 0.0) + (part.std**-2).sum()
                )
        self._add_groups()
        formulas = [self._formula(*formula) for formula in slots.formulas]
        areas, *sizes = self._work_areas()
        #: The doubles of working memory for ln p(y), and the more that draws need.
        self.work_size, self.draw_size = sizes
        self.header = self._table([self._header(formulas, areas)])

    def _reals(self, values: Sequence[float] | Array, kind: type = np.float64) -> int:
        array: Array = np.ascontiguousarray(values, kind)
        self._kept_alive.append(array)
        return address_of(array)

    def _table(self, records: Sequence[object] | Array) -> int:
        return self._reals(np.array(records, np.int64), np.int64)

    def _fill(
        self, traces: list[Trace], weight: Array, outputs: list[int], scratch: int
    ) -> tuple[Fill, int]:
        """One fill for the rows of several like traces, and where its scratch ends."""
        filler = filler_for(traces[0], self._lanes)
        self._kept_alive.append(filler)
        self.cost += _INSTRUCTION_COST * filler.cost * len(weight)
        self._scratch = max(self._scratch, scratch + filler.scratch)
        slots, kept = self._slots.of_parameter, self._kept_alive
        fill = fill_record(traces, weight, slots, outputs, scratch, kept, self._lanes)
        return fill, scratch + filler.scratch

    def _whole_fill(self, trace: Trace, scratch: int) -> Fill:
        """One that leaves all the rows of one column at ``scratch``."""
        size = trace.size
        fill = self._fill([trace], np.ones(size), [scratch], scratch + size)[0]
        return fill._replace(code=fill_whole.address, rows=self._table([fill]))

    def _formula(self, trace: Trace, first_slot: int) -> Formula:
        fill, _ = self._fill([trace], np.ones(trace.size), [first_slot], 0)
        return Formula(self._table([fill]), trace.size)

    def _noise(self, parts: list[DataDescription], weight: Array) -> tuple[int, int]:
        """The addresses of a segment's ``noise_slots`` and ``noise_terms``."""
        noises = [part.noise for part in parts if part.noise]
        if not noises:
            return 0, 0
        slots = np.concatenate([np.column_stack([n.scale, n.jitter]) for n in noises])
        used, places = np.unique(slots.ravel(), return_inverse=True)
        by_row = np.array([self._slots.square_of(slot) for slot in used.tolist()])[
            places
        ]
        sigma = np.concatenate([noise.sigma for noise in noises])
        terms = np.column_stack([sigma * weight, weight]) ** 2
        return self._table(by_row), self._reals(terms)

    def _column_fills(
        self, parts: list[DataDescription], weight: Array, outputs: dict[int, int]
    ) -> tuple[list[Fill], int]:
        """What writes the varying columns, and the scratch space that it takes."""
        traced = [list(alike) for alike in zip(*(p.traced for p in parts), strict=True)]
        for column in sorted(outputs.keys() - set(parts[0].varying)):
            # It varies in another data set. Here it is fixed, or else zero.
            values = [p.design[:, p.columns == column].sum(axis=1) for p in parts]
            traced.append(
                [TracedColumns(Trace.of_column(np.concatenate(values)), (column,))]
            )
        fills, scratch = [], 0
        for alike in traced:
            places = [outputs[column] for column in alike[0].columns]
            fill, scratch = self._fill(
                [t.trace for t in alike], weight, places, scratch
            )
            fills.append(fill)
        return fills, scratch

    def _segment(
        self,
        parts: list[DataDescription],
        fixed: Array,
        outputs: dict[int, int],
        chunk: int,
    ) -> Segment:
        """``outputs`` says where each varying column of the group is to be put."""
        weight = 1 / np.concatenate([part.std for part in parts])
        fills, scratch = self._column_fills(parts, weight, outputs)
        count = len(outputs)
        whitener = 0
        noise = parts[0].noise
        if noise and noise.process and not noise.states:
            count += len(fixed)
            fills.append(self._whole_fill(noise.process, scratch))
            whitener = dense_whitener(self._lanes).address
            room = noise.process.size + factor_room(len(weight), count)
            self._scratch = max(self._scratch, scratch + room)
            self.cost += _MATRIX_COST * len(weight) ** 3 / 3
        elif noise and noise.process:
            count += len(fixed)
            entries = len(noise.process.outputs)
            places = [chunk * (count + i) for i in range(entries)]
            fill, scratch = self._fill(
                [noise.process], np.ones(len(weight)), places, scratch
            )
            fills.append(fill)
            whitener = whitener_for(noise.states, self._lanes).address
            kept = scratch_size(noise.states, count)
            self._scratch = max(self._scratch, scratch + kept)
            self.cost += _PRODUCT_COST * 4 * kept * len(weight)
            count += entries
        self._columns = max(self._columns, count * chunk)
        copies, weights = [], self._reals(weight)
        for column in parts[0].given:
            place = outputs[column] // chunk
            copies.append(GivenColumn(self.given_size, weights, place))
            self.given_size += len(weight)
        noise_slots, noise_terms = self._noise(parts, weight)
        self.only_copies &= not (fills or noise_slots)
        return Segment(
            rows=len(weight),
            fixed=self._reals(fixed),
            fills=self._table(fills),
            fill_count=len(fills),
            copies=self._table(copies),
            copy_count=len(copies),
            noise_slots=noise_slots,
            noise_terms=noise_terms,
            whitener=whitener,
            whitener_scratch=scratch,
        )

    def _prior_slots(self, unknown: int) -> tuple[int, int]:
        prior = self._plan.prior
        if unknown >= len(prior.mean_slots):  # Its prior rows are part of its column.
            return ZERO_SLOT, NO_SLOT
        mean = prior.mean_slots[unknown]
        std = prior.std_slots[unknown]
        if mean == NO_SLOT:
            mean = self._slots.constant(prior.constant.mean[unknown])
        if std == NO_SLOT and np.isfinite(prior.constant.std[unknown]):
            std = self._slots.constant(prior.constant.std[unknown])
        return mean, std

    def _unit_size(self, unknown: int) -> float:
        is_flat = self._prior_slots(unknown)[1] == NO_SLOT
        return self._unit_sizes.get(unknown, 0.0) if is_flat else 0.0

    def _list_summands(
        self, parts: list[DataDescription], rows: Array, varying: list[int]
    ) -> None:
        ends = np.cumsum([len(part.std) for part in parts])[:-1]
        for part, fixed in zip(parts, np.split(rows, ends, axis=1), strict=True):
            places = {c: varying.index(c) for c in part.varying.tolist()}
            fixed_here = {
                varying.index(c): part.design[:, i] / part.std
                for i, c in enumerate(part.columns.tolist())
                if c in varying
            }
            self.summands.append(
                Summands(part, fixed, len(varying), places, fixed_here, self.sum_rows)
            )

    def _add_group(
        self, planned: PlannedGroup, columns: _Columns, in_root: list[int]
    ) -> None:
        has_varying_noise = any(part.noise for part in planned.members)
        # Varying weights spoil the orthogonality on which unit columns rely.
        units = 0 if has_varying_noise else planned.private
        unknowns = [unknown for kind in columns for unknown in kind]
        order = len(unknowns) + 1 - units
        varying = columns.private_varying + columns.shared_varying
        first_varying = planned.private + len(columns.followers) - units
        varying_at = list(range(first_varying, first_varying + len(varying)))
        fixed_at = [*range(first_varying), *range(first_varying + len(varying), order)]
        pivots = order - len(in_root)
        chunk = _rows_at_once(planned, len(varying) + has_varying_noise + 1)
        outputs = {column: i * chunk for i, column in enumerate(varying)}

        segments, start = [], 0
        products = planned.in_prior[units:] @ planned.in_prior[units:].T
        for _, alike in itertools.groupby(planned.members, _likeness):
            parts = list(alike)
            rows = planned.in_data[:, start : start + sum(len(p.std) for p in parts)]
            start += rows.shape[1]
            if not parts[0].noise:
                products += rows[units:] @ rows[units:].T
            rows = np.roll(rows, -units, axis=0)
            segments.append(self._segment(parts, rows, outputs, chunk))
            self._list_summands(parts, rows, varying)
        sums = order**2 / 2 if has_varying_noise else len(varying) * (order + units)
        self.cost += _PRODUCT_COST * (start * sums + order**3 / 3)
        gram = np.zeros((order, order))
        gram[np.ix_(fixed_at, fixed_at)] = products
        places = [*range(units), *(units + place for place in fixed_at)]
        priors = [self._prior_slots(unknown) for unknown in unknowns[units:][:pivots]]
        self._groups.append(
            Group(
                order=order,
                pivots=pivots,
                varying=len(varying),
                fixed=len(fixed_at),
                units=units,
                has_varying_noise=has_varying_noise,
                chunk=chunk,
                segments=self._table(segments),
                segment_count=len(segments),
                gram=self._reals(gram),
                triangle=self._reals(
                    _triangle(planned.in_prior, places, units + order)
                ),
                position=self._table(varying_at + fixed_at),
                prior_means=self._table([mean for mean, _ in priors]),
                prior_stds=self._table([std for _, std in priors]),
                unit_sizes=self._reals(
                    [self._unit_size(u) for u in unknowns[units:][:pivots]]
                ),
                in_root=self._table(in_root),
                unknowns=self._table(unknowns),
                conditionals=self._conditionals,
                first_sum=self.sum_rows,
            )
        )
        self.sum_rows += (units + order) * (units + order + 1)
        self._conditionals += (units + pivots) * (order + 1)

    def _add_groups(self) -> None:
        plan, used = self._plan, []
        for planned in plan.groups:
            parts = [np.append(part.columns, part.varying) for part in planned.members]
            columns = np.unique(np.concatenate(parts))
            used.append(columns[plan.is_filled[columns]].tolist())
        uses = np.bincount(
            [column for columns in used for column in columns], minlength=1
        )
        shared = np.flatnonzero(uses > 1).tolist()
        place_in_root = {column: place for place, column in enumerate(shared)}
        root_order = len(shared) + len(plan.shared_prior) - len(plan.followers)
        orthonormal = itertools.count(len(plan.is_filled))
        private = [list(itertools.islice(orthonormal, g.private)) for g in plan.groups]
        common = list(itertools.islice(orthonormal, root_order - len(shared) - 1))
        for planned, varying, unknowns in zip(plan.groups, used, private, strict=True):
            alone = [column for column in varying if column not in place_in_root]
            with_others = [column for column in varying if column in place_in_root]
            in_root = [place_in_root[column] for column in with_others]
            self._add_group(
                planned,
                _Columns(unknowns, plan.followers.tolist(), alone, with_others, common),
                [*in_root, *range(len(shared), root_order)],
            )
        if len(plan.groups) > 1:
            root = PlannedGroup([], 0, plan.shared_prior[:, :0], plan.shared_prior)
            self._add_group(
                root, _Columns([], [], shared, [], common), [root_order - 1]
            )
            self._groups[-1] = self._groups[-1]._replace(varying=0)  # It has no rows.

    def _field(self, name: str) -> Array:
        """One field of every group."""
        return np.array([getattr(group, name) for group in self._groups])

    def _work_areas(self) -> tuple[Areas, int, int]:
        """Where the areas start, and the doubles in all but the last, and in that."""
        size = self._field("units") + self._field("order")
        longest_block = np.maximum(np.max(self._field("chunk")), size.max())
        # The header adds two constants.
        lengths = Areas(
            slots=len(self._slots.constants) + 2,
            scratch=self._scratch,
            weights=int(np.max(self._field("chunk"))),
            columns=self._columns,
            sums=int(size.max() * longest_block),
            matrix=int((size * (size + 1)).max()),
            root=int(size[-1] * (size[-1] + 1)),
            conditionals=self._conditionals,
        )
        starts = [0, *np.cumsum(np.array(lengths[:-1])).tolist()]
        # One more vector leaves room to align the start.
        return Areas(*starts), WIDTH * (starts[-1] + 1), WIDTH * self._conditionals

    def _header(self, formulas: list[Formula], areas: Areas) -> Header:
        plan, slots = self._plan, self._slots
        # Rounding adds in quadrature: along a chunk, over the chunks, and over the
        # pivots.
        rows = sum(planned.in_data.shape[1] for planned in plan.groups)
        terms = _CHUNK_ROWS[1] + rows / _CHUNK_ROWS[0]
        terms += np.max(self._field("order")) + np.max(self._field("units"))
        sum_error = slots.constant(0.5 * EPS * float(np.sqrt(terms)))
        log_normalization = slots.constant(plan.log_normalization)
        return Header(
            groups=self._table(self._groups),
            group_count=len(self._groups),
            constants=self._reals(slots.constants),
            slot_count=len(slots.constants),
            inputs=self._table(slots.inputs),
            input_count=len(slots.inputs),
            formulas=self._table(formulas),
            formula_count=len(formulas),
            squares=self._table(list(slots.squares.items())),
            square_count=len(slots.squares),
            given_size=self.given_size,
            log_normalization=log_normalization,
            sum_error=sum_error,
            areas=self._table([areas]),
        )


def _rows_at_once(planned: PlannedGroup, vectors: int) -> int:
    """As many as fit in the cache. A dense kernel is factored all at once."""
    noises = [p.noise for p in planned.members if p.noise and p.noise.process]
    if noises:
        return max(_PROCESS_CHUNK_ROWS if n.states else len(n.sigma) for n in noises)
    return int(np.clip(_CHUNK_DOUBLES // WIDTH // vectors, *_CHUNK_ROWS))


def _triangle(columns: Array, places: list[int], size: int) -> Array:
    """R of a matrix that has these columns in those places, with no negative pivot."""
    matrix = np.zeros((max(size, columns.shape[1]), size))
    matrix[: columns.shape[1], places] = columns.T
    upper = np.asarray(np.linalg.qr(matrix, mode="r"))
    return np.where(upper.diagonal()[:, None] < 0, -upper, upper)
