"""What to try next, after a run that cannot vouch for its samples."""

import numpy as np

from ..._algebra.common import Array
from ..._input.tables import numbers, pick
from ...bases.builtin import BuiltInTerm
from ...model.linear_gaussian import structure_of
from .job import Job

#: An epoch is far from the data if it is this many times their span away.
_FAR = 3.0
_EPOCHS = {"t_ref", "x0"}


def _distant_epoch(job: Job) -> str | None:
    """A distant epoch winds the phase many times across each peak of the period."""
    times: dict[BuiltInTerm, list[Array]] = {}
    for dataset in structure_of(job.target.model).datasets:
        for term in dataset.basis.terms:
            is_searched = bool(set(term.parameters) & set(job.target.names))
            if (
                is_searched
                and isinstance(term, BuiltInTerm)
                and _EPOCHS & term.settings().keys()
            ):
                x = term.view.x(dataset.x)
                x = (
                    pick(x, getattr(term.basis, "time", None))
                    if isinstance(x, dict)
                    else x
                )
                times.setdefault(term, []).append(numbers(x, term.label))
    for term, parts in times.items():
        (name,) = _EPOCHS & term.settings().keys()
        seen = np.concatenate(parts)
        epoch = term.settings()[name]
        if (
            isinstance(epoch, float)
            and len(seen) > 1
            and abs(seen.mean() - epoch) > _FAR * np.ptp(seen)
        ):
            return (
                f"{type(term.basis).__name__}'s {name} is {epoch:.10g}, far from the "
                "data, which ties the phase to the period. Set "
                f"{name}={seen.mean():.10g}."
            )
    return None


def advice(job: Job) -> str:
    budget = job.budget
    found = [_distant_epoch(job)]
    clock = budget.clock
    if clock.seconds is not None and clock.has_interfered:
        found.append("Raise max_time, or narrow the priors.")
    elif budget.left < 2 * budget.used:
        found.append("Raise max_evaluations, or narrow the priors.")
    elif not found[0]:
        found.append(
            "Narrow the priors, or split a period's range and add the evidences."
        )
    return " ".join(sentence for sentence in found if sentence)
