"""Samples as a plain record, which is all that files, exports and plots need."""

import math
import re
from collections.abc import Mapping
from typing import Any, TypedDict

import attrs
import numpy as np

from .._algebra.common import Array


class Facts(TypedDict):
    """What is known of a run. Each has the meaning of that attribute of `Samples`."""

    method: str | None
    log_evidence: float | None
    log_evidence_error: float | None
    effective_sample_size: float | None
    reliable: bool
    diagnostics: dict[str, object]
    seed: int | None
    chains: int
    angles: dict[str, float]
    log_scaled: tuple[str, ...]
    units: dict[str, str]


@attrs.frozen(eq=False)
class Modes:
    #: For each sample, the mode that it lies in.
    index: Array
    #: Each mode's share of the posterior.
    weights: Array


@attrs.frozen(eq=False)
class SampleRecord:
    columns: dict[str, Array]
    facts: Facts
    log_likelihood: Array | None
    log_prior: Array | None

    @property
    def count(self) -> int:
        return len(next(iter(self.columns.values())))


def require_distinct_flat_names(values: Mapping[str, Any], leading: int = 1) -> None:
    """Refuse a column with the name that `flattened` gives to a part of another."""
    for name, value in values.items():
        found = re.fullmatch(r"(.*)\[(0|[1-9][0-9]*)\]", name, re.DOTALL)
        if not found or np.ndim(value) > leading:
            continue
        curves = np.shape(values.get(found[1], 0))[leading:]
        if curves and int(found[2]) < math.prod(curves):
            raise ValueError(
                f"the name {name!r} already stands for curve {found[2]} of "
                f"{found[1]!r}: choose another name"
            )


def flattened(values: Mapping[str, Any], leading: int = 1) -> dict[str, Any]:
    """With a[0], a[1] and so on in place of an a that has an entry for each curve.

    The axes that count curves come after the ``leading`` ones.
    """
    require_distinct_flat_names(values, leading)
    flat: dict[str, Any] = {}
    for name, value in values.items():
        shape = np.shape(value)
        if len(shape) <= leading:
            flat[name] = value
            continue
        each = np.reshape(value, (*shape[:leading], math.prod(shape[leading:])))
        flat |= {f"{name}[{i}]": row for i, row in enumerate(np.moveaxis(each, -1, 0))}
    return flat
