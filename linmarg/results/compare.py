"""Models compared by their evidence."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np

from .._algebra.common import Array
from .._input.arrays import read_only
from .._input.messages import listing
from .._runtime.errors import InputWarning, SamplingWarning, warn
from .samples import Samples
from .summary import Printed


@attrs.frozen(repr=False, eq=False)
class Comparison(Printed):
    """Models in order of evidence, best first. Each array has an entry for each."""

    names: tuple[Any, ...]
    log_evidence: Array
    log_evidence_error: Array
    #: ln Z less that of the best model.
    log_bayes_factor: Array
    log_bayes_factor_error: Array
    #: The posterior probability of each model, if all were equally likely before.
    probability: Array
    #: Whether every run was reliable, and all saw the same data.
    reliable: bool

    def _text(self) -> tuple[str, list[list[str]]]:
        rows = [["model", "ln Z", "ln Bayes factor", "probability"]]
        rows += [
            [
                str(name),
                f"{self.log_evidence[i]:.3f} ± {self.log_evidence_error[i]:.3f}",
                f"{self.log_bayes_factor[i]:.3f} ± "
                f"{self.log_bayes_factor_error[i]:.3f}",
                f"{self.probability[i]:.3g}",
            ]
            for i, name in enumerate(self.names)
        ]
        return "Models by evidence" + ("" if self.reliable else " (NOT RELIABLE)"), rows


def _differences(results: Mapping[Any, Samples]) -> list[str]:
    """Why the evidences cannot be compared. Older files do not say, and so pass."""
    known = {
        k: v.diagnostics
        for k, v in results.items()
        if "data_fingerprint" in v.diagnostics
    }
    problems = []
    if len({facts["data_fingerprint"] for facts in known.values()}) > 1:
        rows = (
            f"{k!r} ({v['data_fingerprint'].partition(':')[0]} rows)"
            for k, v in known.items()
        )
        problems.append(
            f"The runs did not see the same data: {', '.join(rows)}. Evidences compare "
            "only for the same y, in the same unit."
        )
    if len({frozenset(facts.get("flat_prior", ())) for facts in known.values()}) > 1:
        problems.append(
            "The runs have flat priors on different coefficients, so the ratio of "
            "their evidences is arbitrary. Give those coefficients a finite std."
        )
    return problems


def compare(results: Mapping[Any, Samples]) -> Comparison:
    """Rank models of the same data by evidence, given a run of each by name.

    The runs should have different seeds, since their errors are added in quadrature.

    Returns
    -------
    Comparison

    Raises
    ------
    ValueError
        If a run has no evidence.
    """
    if not isinstance(results, Mapping) or not results:
        raise TypeError("compare takes a mapping from the names of models to Samples")
    for name, samples in results.items():
        if not isinstance(samples, Samples) or samples.log_evidence is None:
            raise ValueError(
                f"{name!r} has no evidence: pass the whole result of .sample() or "
                ".rejection_sample(), and not a subset of its rows"
            )
    names = sorted(results, key=lambda name: -(results[name].log_evidence or 0.0))
    values = np.array([results[name].log_evidence for name in names], float)
    errors = np.array([results[name].log_evidence_error for name in names], float)
    factors = values - values[0]
    factor_errors = np.hypot(errors, errors[0]) * (np.arange(len(names)) > 0)
    doubtful = [name for name in names if not results[name].reliable]
    if doubtful:
        warn(
            f"The evidence of {listing(doubtful)} comes from an unreliable run. Repeat "
            "it with a larger budget before trusting this comparison.",
            SamplingWarning,
        )
    if differences := _differences(results):
        warn(" ".join(differences), InputWarning)
    odds = np.exp(factors)
    arrays = map(read_only, (values, errors, factors, factor_errors, odds / odds.sum()))
    return Comparison(tuple(names), *arrays, not (doubtful or differences))  # type: ignore[call-arg,arg-type]
