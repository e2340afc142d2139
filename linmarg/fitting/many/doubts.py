"""Why a better optimum may exist, in words that serve for one curve and for many."""

import numpy as np

from ..._algebra.common import Array
from .run import Outcome


def doubts_of(outcome: Outcome) -> dict[str, Array]:
    """Each completes a sentence about a fit, and has the curves that it holds for."""
    verdicts = outcome.verdicts
    if outcome.is_cut_short:
        text = (
            "was cut short by max_time, so a better optimum may exist (raise max_time)"
        )
        return {text: np.ones(len(verdicts.chi2), bool)}
    cause = (
        "was not confirmed by a second search"
        if outcome.is_covered
        else "comes from ranges that hold more frequencies than the search could cover"
    )
    missed = f"{cause}, so a better optimum may exist (narrow the bounds, or give p0)"
    faint = (
        "has a term that is no stronger than noise would give somewhere in its "
        "ranges, so the signal may be absent or lie beyond them (give bounds)"
    )
    return {missed: verdicts.is_unconfirmed, faint: verdicts.is_faint}
