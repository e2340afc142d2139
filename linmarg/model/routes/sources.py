"""The pieces of a model that parameters change: terms, means and functions."""

from collections.abc import Callable, Hashable, Sequence
from functools import partial
from typing import Any

import attrs
import numpy as np

from ..._algebra.common import Numbers
from ..._compiler.graph.trace import Trace
from ..._compiler.tracing.branches import agrees
from ..._input.arrays import stack_parts
from ..._input.functions import Function, Values, is_linmargs, parameters_of
from ..._input.tables import length
from ...kernels import runs_users_code
from ..structure.dataset import DataSet
from ..structure.structure import Structure
from .correlated import lower_triangle, process_columns, sound_jitter


@attrs.frozen(eq=False)
class Source:
    """A function from the parameters to columns of ``size`` rows."""

    #: What to call it in a message.
    label: str
    function: Callable[[Values], Sequence[Numbers]]
    parameters: tuple[str, ...]
    size: int
    #: A user's code may read state that changes, so it is traced afresh for each call.
    runs_users_code: bool
    #: Whether its columns must pass through NumPy anyway, to be whitened.
    needs_whitening: bool = False
    #: Whether each column comes as two, its real part and then its imaginary part.
    is_complex: bool = False

    def batch(self, values: Values) -> Values:
        return {name: values[name] for name in self.parameters}

    def agrees_with(self, trace: Trace, values: Values, rows: list[int]) -> bool:
        """Whether a trace gives what plain calls do, for those samples of a batch."""
        return agrees(trace, self.function, self.batch(values), rows, self.is_complex)

    def columns(self, values: Values) -> Sequence[Numbers]:
        """The columns as the algebra has them, with imaginary parts as more rows."""
        found: Sequence[Any] = self.function(values)
        if not self.is_complex:
            return found
        pairs = zip(found[::2], found[1::2], strict=True)
        return [stack_parts(real + 1j * imag, self.size) for real, imag in pairs]


def _in_parts(
    dataset: DataSet,
    label: str,
    function: Callable[[Values], Sequence[Numbers]],
    values: Values,
) -> list[Numbers]:
    columns: Sequence[Any] = function(values)
    if dataset.is_complex:
        return [part for c in columns for part in (np.real(c), np.imag(c))]
    return [dataset.as_rows(column, f"the result of {label}") for column in columns]


def _of_rows(
    dataset: DataSet,
    label: str,
    function: Callable[[Values], Sequence[Numbers]],
    parameters: tuple[str, ...],
    is_users: bool,
) -> Source:
    whiten = dataset.whitens_in_numpy
    parts = partial(_in_parts, dataset, label, function)
    size = length(dataset.x)
    return Source(label, parts, parameters, size, is_users, whiten, dataset.is_complex)


def _mean_as_columns(dataset: DataSet, values: Values) -> list[Numbers]:
    return [dataset.mean_at(values)]


def _result_as_columns(function: Function, size: int, values: Values) -> list[Numbers]:
    return [function(values, size)]


def _of_function(function: Function, size: int) -> Source:
    call = partial(_result_as_columns, function, size)
    is_users = not is_linmargs(function.function)
    return Source(function.what, call, function.parameters, size, is_users)


def _of_correlated_noise(dataset: DataSet) -> dict[Hashable, Source]:
    noise, settings, size = dataset.noise, dataset.noise.scale.settings, dataset.size
    is_users = False
    if noise.process is not None and dataset.filters_in_lanes:
        settings = [*settings, *noise.process.parameters]
        is_users = runs_users_code(noise.process.kernel)
        label, function = "the kernel", process_columns
        if noise.has_dense_kernel:
            function, size = lower_triangle, size * (size + 1) // 2
    elif dataset.turns_to_axes:
        settings = settings + noise.jitter.settings
        label, function, size = "the jitter", sound_jitter, 1
    else:
        return {}
    is_users |= any(isinstance(setting, Function) for setting in settings)
    columns = partial(function, dataset)
    names = parameters_of(*settings)
    return {(dataset, "noise"): Source(label, columns, names, size, is_users)}


def list_sources(structure: Structure) -> dict[Hashable, Source]:
    """Every piece of a model that parameters change.

    The keys are (data set, term), (data set, "mean" or "noise") and (function, size).
    """
    sources: dict[Hashable, Source] = {}
    for dataset in structure.datasets:
        noise = dataset.noise
        for term in dataset.basis.terms:
            if term.parameters:
                columns = partial(term.columns, dataset.x)
                sources[dataset, term] = _of_rows(
                    dataset, term.label, columns, term.parameters, term.runs_users_code
                )
        if dataset.mean_parameters:
            mean = partial(_mean_as_columns, dataset)
            is_users = isinstance(dataset.likelihood.mean, Function)
            sources[dataset, "mean"] = _of_rows(
                dataset,
                "the function for mean",
                mean,
                dataset.mean_parameters,
                is_users,
            )
        sources |= _of_correlated_noise(dataset)
        for setting in noise.scale.settings + noise.jitter.settings:
            if isinstance(setting, Function):
                sources[setting, 1] = _of_function(setting, 1)
    for _, index, setting in structure.prior.varying:
        if isinstance(setting, Function):
            sources[setting, len(index)] = _of_function(setting, len(index))
    return sources
