"""Describe a model to the compiler, and feed batches to the program that results."""

from collections.abc import Hashable
from typing import NamedTuple

import attrs
import numpy as np

from ..._algebra.common import Array
from ..._algebra.covariance import Whitener
from ..._algebra.problem import Prior
from ..._compiler.graph.maps import multiplied
from ..._compiler.graph.matrices import Dense
from ..._compiler.graph.trace import Trace
from ..._compiler.reduction.description import (
    DataDescription,
    PriorDescription,
    Slots,
    TracedColumns,
)
from ..._compiler.reduction.plan import make_plan
from ..._compiler.reduction.program import Inputs, Program
from ..._compiler.reduction.records import NO_SLOT
from ..._input.functions import Function, Setting, Values
from ..._runtime.kernel import can_compile
from ...bases.binding import BoundBasis
from ...noise.levels import Level
from ..structure.dataset import DataSet
from ..structure.structure import Structure
from .noise_routes import NoiseRoute
from .source import Source

#: About how many nanoseconds a sample takes before any work on its rows.
BASE_COST = 20.0
#: The same for each number that NumPy makes, and again for each that it whitens.
_NUMPY_COST = 10.0


def obstacle_to_compiling(structure: Structure, noises: list[NoiseRoute]) -> str | None:
    """Why the kernels cannot take this noise or this prior."""
    if not can_compile():
        return "this system cannot run machine code"
    return obstacle_in_model(structure, noises)


def obstacle_in_model(structure: Structure, noises: list[NoiseRoute]) -> str | None:
    """Why the kernels could not take it on any system."""
    if structure.prior.matrices:
        return "a prior's cov or precision is a function"
    return next((noise.obstacle for noise in noises if noise.obstacle), None)


class _GivenColumns(NamedTuple):
    """A source that NumPy evaluates for each batch, by its place among the sources."""

    source: int
    whitener: Whitener | None
    #: The order in which the program takes the rows, if it is not that of the data.
    order: Array | None


@attrs.frozen(eq=False)
class Compiled:
    """A program, and what NumPy must still work out for it. It holds no user's code."""

    program: Program
    _parameters: tuple[str, ...]
    _given_settings: list[int]
    _given_columns: list[_GivenColumns]
    #: About how many nanoseconds a sample takes.
    cost: float
    #: Whether it pays for one sample. A dense kernel is factored in every lane.
    serves_one: bool
    #: Whether each row has a weight, which at most a scale changes.
    has_fixed_weights: bool

    @property
    def needs_numpy(self) -> bool:
        return bool(self._given_settings or self._given_columns)

    @property
    def copied_sources(self) -> list[int] | None:
        """Those whose columns it reads as they come, if it needs nothing else."""
        given = self._given_columns
        is_changed = any(g.whitener is not None or g.order is not None for g in given)
        return None if is_changed or self._given_settings else [g.source for g in given]

    def inputs(self, sources: list[Source], values: Values, count: int) -> Inputs:
        slots = [values[name].reshape(count) for name in self._parameters]
        for source in (sources[i] for i in self._given_settings):
            slots.extend(
                np.broadcast_to(source.function(values)[0], (count, source.size)).T
            )
        given = np.empty((count, self.program.given_size))
        start = 0
        for number, whitener, order in self._given_columns:
            source = sources[number]
            size = source.size * (1 + source.is_complex)
            for column in source.columns(values) if size else ():
                part = given[:, start : start + size]
                part[:] = column
                if whitener is not None:
                    is_finite = np.isfinite(part).all()
                    part[:] = whitener.whiten(part.T).T if is_finite else np.nan
                if order is not None:
                    part[:] = part[:, order]
                start += size
        return Inputs(slots, given)


class _Describer:
    def __init__(
        self,
        structure: Structure,
        sources: dict[Hashable, Source],
        traces: list[Trace | None],
    ) -> None:
        self._structure, self._traces = structure, traces
        self._numbers = {key: number for number, key in enumerate(sources)}
        self.slots = Slots(structure.parameters)
        self.given_settings: list[int] = []
        self.given_columns: list[_GivenColumns] = []
        self._first_slots: dict[int, int] = {}
        self.numpy_cost = 0.0
        #: A mean that varies is one more column, whose coefficient is frozen at one.
        self._coefficients = len(structure.names)

    def _slot(self, setting: Setting, size: int = 1) -> int:
        """The slot of a setting, or the first of ``size`` for a function."""
        if isinstance(setting, str):
            return self.slots.of_parameter[setting]
        if not isinstance(setting, Function):
            return self.slots.constant(setting)
        return self._source_slot(self._numbers[setting, size], size)

    def _source_slot(self, number: int, size: int) -> int:
        if number not in self._first_slots:
            if (trace := self._traces[number]) is not None:
                self._first_slots[number] = self.slots.computed(trace)
            else:
                self._first_slots[number] = self.slots.given(size)
                self.given_settings.append(number)
                self.numpy_cost += _NUMPY_COST
        return self._first_slots[number]

    def level_slots(self, level: Level, rows: int) -> Array:
        slots = np.array([self._slot(setting) for setting in level.settings])
        return np.repeat(slots, rows) if level.of_row is None else slots[level.of_row]

    def noise_slot(self, dataset: DataSet) -> int:
        return self._source_slot(self._numbers[dataset, "noise"], 1)

    def noise_trace(self, dataset: DataSet) -> Trace | None:
        return self._traces[self._numbers[dataset, "noise"]]

    def _varying_pieces(self, dataset: DataSet) -> list[tuple[int, list[int]]]:
        """The number of each source of columns, and the coefficients of those."""
        place = dict(zip(dataset.basis.names, dataset.columns.tolist(), strict=True))
        pieces = [
            (self._numbers[dataset, term], [place[name] for name in term.names])
            for term in dataset.basis.terms
            if term.parameters
        ]
        if dataset.mean_parameters:
            pieces.append((self._numbers[dataset, "mean"], [self._coefficients]))
            self._coefficients += 1
        return pieces

    def data(self, dataset: DataSet, route: NoiseRoute) -> DataDescription:
        std, noise, whitener = route.describe(self)
        basis = BoundBasis(tuple(t for t in dataset.basis.terms if not t.parameters))
        fixed = dataset.columns[np.isin(dataset.basis.names, basis.names)].tolist()
        traced, given = [], []
        order = route.order
        more_fixed: list[Array] = []
        matrix = None
        for number, columns in self._varying_pieces(dataset):
            if (trace := self._traces[number]) is None:
                self.given_columns.append(_GivenColumns(number, whitener, order))
                passes = 1 if whitener is None else 2
                self.numpy_cost += _NUMPY_COST * dataset.size * len(columns) * passes
                given += columns
                continue
            constants = trace.fixed_columns()
            fixed += [columns[output] for output in constants]
            more_fixed += constants.values()
            varying = [
                output for output in range(len(columns)) if output not in constants
            ]
            for i, outputs in enumerate(trace.independent_groups(varying)):
                part = trace.select(outputs, with_conditions=i == 0)
                if whitener is not None:
                    matrix = matrix or Dense.of(whitener.whiten(np.eye(dataset.size)))
                    part = multiplied(part, matrix)
                coefficients = tuple(columns[k] for k in outputs)
                traced.append(TracedColumns(part, coefficients))

        unchanging = DataSet(dataset.likelihood, basis, dataset.columns)
        design = unchanging.design({})
        target = dataset.fixed_target
        residue = unchanging.residue({})
        log_det = 0.0
        if more_fixed:
            design = np.column_stack([design, *more_fixed])
            if residue is not None:
                residue = np.pad(residue, ((0, 0), (0, len(more_fixed))))
        if whitener is not None:
            design = whitener.whiten(design)
            target = whitener.whiten(target[:, None])[:, 0]
            residue, log_det = None, whitener.log_det
        described = DataDescription(
            target,
            std,
            np.array(fixed, int),
            design,
            log_det,
            tuple(traced),
            tuple(given),
            noise,
            residue,
        )
        return described if order is None else described.reordered(order)

    def prior(self) -> PriorDescription:
        bound = self._structure.prior
        means = self._coefficients - len(self._structure.names)
        mean = np.pad(bound.constant.mean, (0, means), constant_values=1.0)
        std = np.pad(bound.constant.std, (0, means))
        slots = {what: np.full(self._coefficients, NO_SLOT) for what in ("mean", "std")}
        for what, index, setting in bound.varying:
            slots[what][index] = self._slot(setting, len(index))
            if isinstance(setting, Function):  # It gives a value for each coefficient.
                slots[what][index] += np.arange(len(index))
        return PriorDescription(
            Prior(mean, std, bound.constant.blocks), slots["mean"], slots["std"]
        )


def compile_model(
    structure: Structure,
    noises: list[NoiseRoute],
    sources: dict[Hashable, Source],
    traces: list[Trace | None],
) -> Compiled | None:
    """``traces`` has one for each source, or None where NumPy is to evaluate it.

    The result is None if the planner declines the model.
    """
    by_key = dict(zip(sources, traces, strict=True))
    pairs = list(zip(structure.datasets, noises, strict=True))
    if any(noise.needs_trace and by_key[d, "noise"] is None for d, noise in pairs):
        return None
    describer = _Describer(structure, sources, traces)
    data = [describer.data(*pair) for pair in pairs]
    with np.errstate(all="ignore"):
        plan = make_plan(data, describer.prior())
        if plan is None:
            return None
        program = Program(plan, describer.slots)
    cost = BASE_COST + program.cost + describer.numpy_cost
    return Compiled(
        program,
        structure.parameters,
        describer.given_settings,
        describer.given_columns,
        cost,
        all(noise.serves_one for noise in noises),
        all(noise.has_fixed_weights for noise in noises),
    )
