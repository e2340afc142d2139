"""`Samples` in the containers of other libraries, none of which linmarg requires."""

import importlib
import warnings
from typing import Any

from .samples import Samples


def _library(name: str) -> Any:
    try:
        return importlib.import_module(name)
    except ModuleNotFoundError as error:
        package = name.partition(".")[0]
        raise ModuleNotFoundError(
            f"this needs {package}: pip install {package}"
        ) from error


def _facts(samples: Samples) -> dict[str, Any]:
    names = "method", "log_evidence", "log_evidence_error", "effective_sample_size"
    facts = {name: getattr(samples, name) for name in (*names, "reliable")}
    return {name: value for name, value in facts.items() if value is not None}


def to_pandas(samples: Samples) -> Any:
    frame = _library("pandas").DataFrame(dict(samples), copy=True)
    frame.attrs.update(_facts(samples), units=dict(samples.units))
    return frame


def to_table(samples: Samples) -> Any:
    table = _library("astropy.table").Table(dict(samples), meta=_facts(samples))
    for name in table.colnames:
        unit = samples.units.get(name, "rad" if name in samples.angles else None)
        if unit is not None and unit.startswith("MJD"):
            table[name].description, unit = unit, "d"
        table[name].unit = unit
    return table


def to_arviz(samples: Samples) -> Any:
    arviz = _library("arviz")
    shape = samples.chains, len(samples) // samples.chains
    modern = int(arviz.__version__.partition(".")[0]) >= 1
    if clash := {"chain", "draw"} & set(samples.names):
        raise ValueError(f"ArviZ keeps the name {clash.pop()!r} for itself: rename it")
    # A DataTree reads "/" as a path, so there it becomes a division slash.
    names = [name.replace("/", "∕") if modern else name for name in samples.names]
    groups = {
        "posterior": {
            name: column.reshape(shape).copy()
            for name, column in zip(names, dict(samples).values(), strict=True)
        }
    }
    if samples.log_likelihood is not None and samples.log_prior is not None:
        log_prob = samples.log_likelihood + samples.log_prior
        groups["sample_stats"] = {"lp": log_prob.reshape(shape)}
    with warnings.catch_warnings():
        warnings.filterwarnings(
            "ignore", ".*chain.*draw"
        )  # Many short chains are meant.
        data = arviz.from_dict(groups) if modern else arviz.from_dict(**groups)
    # netCDF has no booleans.
    facts = _facts(samples) | {"reliable": int(samples.reliable)}
    data.posterior.attrs.update(facts, inference_library="linmarg")
    return data
