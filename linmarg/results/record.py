"""Samples as a plain record, which is all that files, exports and plots need."""

from typing import TypedDict

import attrs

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
