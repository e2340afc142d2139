"""What to try next, after a run that cannot vouch for its samples."""

import numpy as np

from ..._input.tables import numbers, pick
from ...bases.builtin import BuiltInTerm
from ...model.linear_gaussian import structure_of
from .job import Job

#: An epoch is far from the data if it is this many times their span away.
_FAR = 3.0


def _distant_epoch(job: Job) -> str | None:
    """A distant epoch winds the phase many times across each peak of the period."""
    for dataset in structure_of(job.target.model).datasets:
        for term in dataset.basis.terms:
            if not isinstance(term, BuiltInTerm) or not set(term.parameters) & set(
                job.target.names
            ):
                continue
            for name, epoch in term.settings().items():
                if (
                    name in ("t_ref", "x0")
                    and isinstance(epoch, float)
                    and dataset.size > 1
                ):
                    x = term.view.x(dataset.x)
                    times = numbers(
                        pick(x, getattr(term.basis, "time", None))
                        if isinstance(x, dict)
                        else x,
                        name,
                    )
                    if abs(times.mean() - epoch) > _FAR * np.ptp(times):
                        return (
                            f"{type(term.basis).__name__}'s {name} is {epoch:.10g}, "
                            "far from the data, which ties the phase to the period. "
                            f"Set {name}={times.mean():.10g}."
                        )
    return None


def advice(job: Job) -> str:
    budget, found = job.budget, [_distant_epoch(job)]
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
