"""Samples in the containers of other libraries, none of which linmarg requires."""

import importlib
from types import ModuleType
from typing import Any

import numpy as np

from .._algebra.common import Array
from .record import SampleRecord, flattened


def _library(name: str) -> ModuleType:
    try:
        return importlib.import_module(name)
    except ModuleNotFoundError as error:
        package = name.partition(".")[0]
        raise ModuleNotFoundError(
            f"this needs {package}: pip install {package}"
        ) from error


def _facts(record: SampleRecord) -> dict[str, object]:
    names = "method", "log_evidence", "log_evidence_error", "effective_sample_size"
    facts = record.facts.items()
    return {k: v for k, v in facts if k in (*names, "reliable") and v is not None}


def _with_orbits(record: SampleRecord) -> dict[str, object]:
    """The facts, and what the orbit helpers need in order to accept a table."""
    orbits = record.facts["diagnostics"].get("orbits")
    return _facts(record) | ({"orbits": orbits} if orbits else {})


def to_pandas(record: SampleRecord) -> Any:
    frame = _library("pandas").DataFrame(flattened(record.columns), copy=True)
    frame.attrs.update(_with_orbits(record), units=dict(record.facts["units"]))
    return frame


def to_table(record: SampleRecord) -> Any:
    table = _library("astropy.table").Table(record.columns, meta=_with_orbits(record))
    for name in table.colnames:
        unit = record.facts["units"].get(
            name, "rad" if name in record.facts["angles"] else None
        )
        if unit is not None and unit.startswith("MJD"):
            table[name].description, unit = unit, "d"
        table[name].unit = unit
    return table


def _by_chain(columns: dict[str, Array], shape: tuple[int, int]) -> Any:
    """One group for ArviZ, whose own converter warns of many short chains."""
    coords = {"chain": np.arange(shape[0]), "draw": np.arange(shape[1])}
    variables = {}
    for name, column in columns.items():
        curves = column.shape[1:]
        axes = [f"curve_{i}" for i in range(len(curves))]
        axes = ["curve"] if len(curves) == 1 else axes
        coords |= dict(zip(axes, map(np.arange, curves), strict=True))
        variables[name] = (
            ["chain", "draw", *axes],
            column.reshape(shape + curves).copy(),
        )
    return _library("xarray").Dataset(variables, coords)


def to_arviz(record: SampleRecord) -> Any:
    arviz = _library("arviz")
    shape = record.facts["chains"], record.count // record.facts["chains"]
    modern = int(arviz.__version__.partition(".")[0]) >= 1
    if clash := {"chain", "draw"} & set(record.columns):
        raise ValueError(f"ArviZ keeps the name {clash.pop()!r} for itself: rename it")
    # A DataTree reads "/" as a path, so there it becomes a division slash.
    names = [name.replace("/", "∕") if modern else name for name in record.columns]
    posterior = dict(zip(names, record.columns.values(), strict=True))
    if len(posterior) < len(names):
        twice = next(name for name in names if names.count(name) > 1)
        raise ValueError(f"two columns would be named {twice!r} in ArviZ: rename one")
    groups = {"posterior": _by_chain(posterior, shape)}
    if record.log_likelihood is not None and record.log_prior is not None:
        log_prob = record.log_likelihood + record.log_prior
        groups["sample_stats"] = _by_chain({"lp": log_prob}, shape)
    if modern:
        data = _library("xarray").DataTree.from_dict(groups)
    else:
        data = arviz.InferenceData(**groups)
    # netCDF has no booleans.
    facts = _facts(record) | {"reliable": int(record.facts["reliable"])}
    data.posterior.attrs.update(facts, inference_library="linmarg")
    return data
