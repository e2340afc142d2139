"""Which of a model's nonlinear parameters act together, on one column."""

import numpy as np

from ..._algebra.common import Array
from ..._compiler.graph.trace import LeafKind
from ..._input.functions import Values
from ..._input.seeds import stream
from ..._input.tables import X
from ...bases.terms import Term
from ...model.linear_gaussian import router_of, structure_of
from ...target.densities import Target
from ..search.hints import Part

#: So many draws show which parameters change a column that is not traced.
_TRIALS = 8


def _parameters_by_trial(term: Term, x: X, values: Values) -> list[tuple[str, ...]]:
    """Those of each column: the ones that change it, when taken from another sample."""
    usual = term.columns(x, values)
    groups = [tuple[str, ...]() for _ in usual]
    for name in term.parameters:
        changed = term.columns(x, values | {name: np.roll(values[name], 1)})
        for i, (a, b) in enumerate(zip(usual, changed, strict=True)):
            groups[i] += () if np.array_equal(a, b, equal_nan=True) else (name,)
    return groups


def parameter_groups(target: Target, points: Array | None = None) -> list[Part]:
    """The free parameters of each column, as its trace or else a trial shows them."""
    points = target.space.draw(stream(0), _TRIALS) if points is None else points
    values = target.values(points)
    traces = router_of(target.model).traces(values)
    groups: list[tuple[object, ...]] = []
    for dataset in structure_of(target.model).datasets:
        groups.append(dataset.mean_parameters)
        for term in (term for term in dataset.basis.terms if term.parameters):
            trace = traces.get((dataset, term))
            if trace is None:
                groups += _parameters_by_trial(term, dataset.x, values)
                continue
            for output in range(len(trace.outputs)):
                column = trace.select([output], with_conditions=False)
                groups.append(
                    tuple(leaf.content for leaf in column.leaves(LeafKind.PARAMETER))
                )
    place: dict[object, int] = {name: i for i, name in enumerate(target.names)}
    free = (tuple(place[name] for name in group if name in place) for group in groups)
    distinct = {frozenset(group): group for group in free if group}
    return list(distinct.values()) or [tuple(range(len(place)))]
