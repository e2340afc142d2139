"""The pieces of a model that parameters change: terms, means and functions."""

from collections.abc import Callable, Hashable, Sequence
from functools import partial
from typing import Any

import attrs
import numpy as np

from ..._algebra.common import Numbers
from ..._input.functions import Function, Values, is_linmargs
from ..._input.tables import length
from ..structure.dataset import DataSet
from ..structure.structure import Structure
from .noise_routes import NoiseRoute
from .source import Source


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
    whiten: bool,
) -> Source:
    parts = partial(_in_parts, dataset, label, function)
    size = length(dataset.x)
    return Source(
        label,
        parts,
        parameters,
        size,
        is_users,
        makes_columns=True,
        needs_whitening=whiten,
        is_complex=dataset.is_complex,
    )


def _mean_as_columns(dataset: DataSet, values: Values) -> list[Numbers]:
    return [dataset.mean_at(values)]


def _result_as_columns(function: Function, size: int, values: Values) -> list[Numbers]:
    return [function(values, size)]


def _of_function(function: Function, size: int) -> Source:
    call = partial(_result_as_columns, function, size)
    is_users = not is_linmargs(function.function)
    return Source(function.what, call, function.parameters, size, is_users)


def list_sources(
    structure: Structure, noises: list[NoiseRoute]
) -> dict[Hashable, Source]:
    """Every piece of a model that parameters change.

    The keys are (data set, term), (data set, "mean" or "noise") and (function, size).
    """
    sources: dict[Hashable, Source] = {}
    for dataset, route in zip(structure.datasets, noises, strict=True):
        noise, whiten = dataset.noise, route.whitens_in_numpy
        for term in dataset.basis.terms:
            if term.parameters:
                columns = partial(term.columns, dataset.x)
                source = _of_rows(
                    dataset,
                    term.label,
                    columns,
                    term.parameters,
                    term.runs_users_code,
                    whiten,
                )
                bare = None if dataset.is_complex else term.bare(dataset.x)
                sources[dataset, term] = attrs.evolve(source, bare=bare)
        if dataset.mean_parameters:
            mean = partial(_mean_as_columns, dataset)
            is_users = isinstance(dataset.likelihood.mean, Function)
            sources[dataset, "mean"] = _of_rows(
                dataset,
                "the function for mean",
                mean,
                dataset.mean_parameters,
                is_users,
                whiten,
            )
        if of_noise := route.source():
            sources[dataset, "noise"] = of_noise
        for setting in noise.scale.settings + noise.jitter.settings:
            if isinstance(setting, Function):
                sources[setting, 1] = _of_function(setting, 1)
    for _, index, setting in structure.prior.varying:
        if isinstance(setting, Function):
            sources[setting, len(index)] = _of_function(setting, len(index))
    return sources
