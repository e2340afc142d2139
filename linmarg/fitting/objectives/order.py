"""List the copies of a repeated basis in order, in a best fit."""

import numpy as np

from ...model.linear_gaussian import structure_of
from ...target.densities import Target
from ...target.like_terms import LikeTerm, coordinates_of, repeated_terms
from ..local.problem import Optimum
from ..report.fit import Fit


def _values(fit: Fit) -> dict[str, float]:
    estimate = fit.estimate
    return estimate.fixed | dict(zip(estimate.names, estimate.values, strict=True))


def _relabelled(fit: Fit, sets: list[list[LikeTerm]]) -> Fit:
    values, new = _values(fit), dict[str, str]()
    for copies in sets:
        ranked = sorted(copies, key=lambda copy: values[str(copy.order_by)])
        for copy, place in zip(ranked, copies, strict=True):
            new.update(zip(copy.names, place.names, strict=True))
    estimate = fit.estimate._replace(
        names=tuple(new.get(name, name) for name in fit.estimate.names),
        fixed={new.get(name, name): v for name, v in fit.estimate.fixed.items()},
    )
    return fit._replace(estimate=estimate)


def _repeats(rival: Fit, fit: Fit) -> bool:
    """Whether it lies within the other's errors."""
    estimate, values = fit.estimate, _values(rival)
    misses = np.array([values[name] for name in estimate.names]) - estimate.values
    is_near = np.abs(misses) <= np.linalg.norm(estimate.root, axis=1)
    return bool((is_near | estimate.is_undetermined).all())


def labelled_alike(
    target: Target, sets: list[list[LikeTerm]], optima: list[Optimum]
) -> list[Optimum]:
    """The optima, each with its copies ranked as they are in the first.

    A relabelling of the first is then the same point, whose errors are known.
    """
    points = np.array([optimum.point for optimum in optima])
    for copies in sets:
        axes = coordinates_of(target, copies)
        if axes.size:
            order = points[:, axes[:, 0]].argsort(axis=1, kind="stable")
            for point, own in zip(points, order, strict=True):
                point[axes[order[0]]] = point[axes[own]]
    return [o._replace(point=p) for o, p in zip(optima, points, strict=True)]


def with_copies_in_order(target: Target, sets: list[list[LikeTerm]], fit: Fit) -> Fit:
    """A rival that differed only in the order of the copies is dropped."""
    kinds = repeated_terms(structure_of(target.model))
    if not kinds:
        return fit
    fit.facts["terms"] = [list(copy.names) for kind in kinds for copy in kind]
    kept = list[Fit]()
    for one in (_relabelled(each, sets) for each in (fit, *fit.rivals)):
        if not any(_repeats(one, earlier) for earlier in kept):
            kept.append(one)
    return kept[0]._replace(rivals=kept[1:])
