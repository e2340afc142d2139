"""The pieces of a model that parameters change: terms, means and functions."""

from collections.abc import Callable, Hashable, Sequence
from functools import partial

import attrs

from .._algebra.common import Numbers
from .._input.functions import Function, Values, is_linmargs, parameters_of
from ..kernels import settings_of
from .correlated import process_columns, sound_jitter
from .dataset import DataSet
from .structure import Structure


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


def _mean_as_columns(dataset: DataSet, values: Values) -> list[Numbers]:
    return [dataset.mean(values)]


def _result_as_columns(function: Function, size: int, values: Values) -> list[Numbers]:
    return [function(values, size)]


def _of_function(function: Function, size: int) -> Source:
    call = partial(_result_as_columns, function, size)
    is_users = not is_linmargs(function.function)
    return Source(function.what, call, function.parameters, size, is_users)


def _of_correlated_noise(dataset: DataSet) -> dict[Hashable, Source]:
    noise, settings = dataset.noise, dataset.noise.scale.settings
    if noise.process is not None and dataset.filters_in_lanes:
        settings = settings + [s for _, s in settings_of(noise.process.kernel)]
        label, function, size = "the kernel", process_columns, dataset.size
    elif dataset.turns_to_axes:
        settings = settings + noise.jitter.settings
        label, function, size = "the jitter", sound_jitter, 1
    else:
        return {}
    is_users = any(isinstance(setting, Function) for setting in settings)
    columns = partial(function, dataset)
    names = parameters_of(*settings)
    return {(dataset, "noise"): Source(label, columns, names, size, is_users)}


def list_sources(structure: Structure) -> dict[Hashable, Source]:
    """Every piece of a model that parameters change.

    The keys are (data set, term), (data set, "mean" or "noise") and (function, size).
    """
    sources: dict[Hashable, Source] = {}
    for dataset in structure.datasets:
        size, noise = dataset.size, dataset.noise
        whiten = not (noise.is_independent or dataset.filters_in_lanes)
        for term in dataset.basis.terms:
            if term.parameters:
                columns = partial(term.columns, dataset.x)
                sources[dataset, term] = Source(
                    term.label,
                    columns,
                    term.parameters,
                    size,
                    term.runs_users_code,
                    whiten,
                )
        if dataset.mean_parameters:
            mean = partial(_mean_as_columns, dataset)
            is_users = isinstance(dataset.likelihood.mean, Function)
            sources[dataset, "mean"] = Source(
                "the function for mean",
                mean,
                dataset.mean_parameters,
                size,
                is_users,
                whiten,
            )
        sources |= _of_correlated_noise(dataset)
        for setting in noise.scale.settings + noise.jitter.settings:
            if isinstance(setting, Function):
                sources[setting, 1] = _of_function(setting, 1)
    for _, index, setting in structure.prior.varying:
        if isinstance(setting, Function):
            sources[setting, len(index)] = _of_function(setting, len(index))
    return sources
