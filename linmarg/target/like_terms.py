"""Which terms of a model are alike, and which of those nothing tells apart."""

from collections import Counter
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from .._algebra.common import Array
from .._algebra.problem import Prior
from .._input.functions import Values, parameters_of, sample_of, value_of
from .._input.seeds import stream
from .._input.tables import length
from ..model.linear_gaussian import structure_of
from ..model.structure.dataset import DataSet
from ..model.structure.structure import Structure
from .densities import Target
from .factors import is_met, log_factor_at
from .priors import Marginal

#: Two terms trade values at this many points to compare their columns, and at that many
#: to compare a constraint, which may differ only in a small region.
_COLUMN_DRAWS, _DRAWS = 3, 2**14
#: Two priors are compared at this many draws of each, and a result in at least as many
#: labellings.
_DENSITY_DRAWS = 64
#: Numbers that differ by this share of their size differ only by rounding.
_ROUNDING = 1e-11


class LikeTerm(NamedTuple):
    """One of several like terms."""

    linear: tuple[str, ...]
    #: The parameters that are its own, free or fixed.
    nonlinear: tuple[str, ...]
    #: The name by which results are sorted. Terms written by hand have none.
    order_by: str | None = None

    @property
    def names(self) -> tuple[str, ...]:
        return self.linear + self.nonlinear


def repeated_terms(structure: Structure) -> list[list[LikeTerm]]:
    """The copies of each repeated basis."""
    return [
        [
            LikeTerm(
                tuple(copy[name] for name in family.linear),
                tuple(copy[name] for name in family.nonlinear),
                copy[family.order_by],
            )
            for copy in family.copies
        ]
        for family in structure.families
    ]


def like_terms(structure: Structure) -> list[list[LikeTerm]]:
    """Each set of two or more terms of one kind, repeated or written by hand."""
    repeated = repeated_terms(structure)
    taken = {name for kind in repeated for copy in kind for name in copy.names}
    terms = {t.names: t for dataset in structure.datasets for t in dataset.basis.terms}
    uses = Counter(name for term in terms.values() for name in term.parameters)
    kinds: dict[Hashable, list[LikeTerm]] = {}
    for term in terms.values():
        copy = LikeTerm(term.names, tuple(n for n in term.parameters if uses[n] == 1))
        if copy.nonlinear and taken.isdisjoint(copy.names):
            shape = term.label, len(copy.linear), len(copy.nonlinear)
            kinds.setdefault(shape, []).append(copy)
    return [kind for kind in (*repeated, *kinds.values()) if len(kind) > 1]


def _are_close(first: object, second: object) -> bool:
    return np.allclose(first, second, _ROUNDING, 0)  # type: ignore[arg-type]


def _are_same(first: Marginal | None, second: Marginal | None) -> bool:
    if first is None or second is None:
        return first is second
    ranges = {(p.low, p.high, p.circular, p.log_scale) for p in (first, second)}
    if len(ranges) > 1 or first is second:
        return first is second
    draws = np.append(*(p.draw(stream(0), _DENSITY_DRAWS) for p in (first, second)))
    with np.errstate(all="ignore"):
        return _are_close(first.log_density(draws), second.log_density(draws))


def _moments(prior: Prior) -> Array:
    """Matrices over the coefficients that together fix a Gaussian prior."""
    matrices = np.zeros((4, len(prior.mean), len(prior.mean)))
    matrices[0], matrices[1] = np.diag(prior.mean), np.diag(prior.std)
    for block in prior.blocks:
        for matrix, kept in zip(matrices[2:], (block.flat, ~block.flat), strict=True):
            root = block.root[:, kept]
            matrix[np.ix_(block.index, block.index)] = root @ root.T
    return matrices


def _priors_agree(target: Target, first: LikeTerm, second: LikeTerm) -> bool:
    """Those of the parameters, and whatever is not Gaussian in the coefficients'."""
    names, bounds = target.model.names, target.bounds
    priors = dict(zip(target.names, target.space.priors, strict=True))
    limits = {}
    if bounds is not None:
        priors |= {names[i]: prior for i, prior in bounds.priors.items()}
        limits = dict(zip(names, bounds.limits.tolist(), strict=True))
    return all(
        target.fixed.get(a) == target.fixed.get(b)
        and limits.get(a) == limits.get(b)
        and _are_same(priors.get(a), priors.get(b))
        for a, b in zip(first.names, second.names, strict=True)
    )


def _traded_columns(
    dataset: DataSet, trade: dict[str, str], values: Values
) -> dict[str, Array]:
    """The columns of the terms that a trade may change, by their coefficients."""
    return {
        name: np.broadcast_to(column, length(dataset.x))
        for term in dataset.basis.terms
        if trade.keys() & {*term.names, *term.parameters}
        for name, column in zip(
            term.names, term.columns(dataset.x, values), strict=True
        )
    }


def _models_agree(
    structure: Structure, trade: dict[str, str], values: Values, traded: Values
) -> bool:
    """Whether trading the values of two terms only trades their coefficients."""
    for dataset in structure.datasets:
        names = dataset.basis.names
        if trade.keys() & {*dataset.noise.parameters, *dataset.mean_parameters}:
            return False
        if {trade.get(name, name) for name in names} != set(names):
            return False
        old, new = (_traded_columns(dataset, trade, v) for v in (values, traded))
        if not all(_are_close(old[trade.get(name, name)], new[name]) for name in new):
            return False
    order = [structure.names.index(trade.get(n, n)) for n in structure.names]
    before, after = (_moments(structure.prior.at(v)) for v in (values, traded))
    return _are_close(before[:, order][:, :, order], after)


def _varying_moments(
    structure: Structure, trade: dict[str, str], values: Values
) -> dict[tuple[str, str], Array]:
    """For a batch, each "mean" and "std" of a coefficient that a trade may change."""
    found: dict[tuple[str, str], Array] = {}
    for what, index, setting in structure.prior.varying:
        names = [structure.names[i] for i in index]
        if trade.keys() & {*names, *parameters_of(setting)}:
            value = value_of(setting, values, len(names))
            columns = np.broadcast_arrays(value, np.empty((1, len(names))))[0].T
            found |= {(what, n): c for n, c in zip(names, columns, strict=True)}
    return found


def _varying_moments_agree(
    structure: Structure, trade: dict[str, str], values: Values, traded: Values
) -> bool:
    before, after = (_varying_moments(structure, trade, v) for v in (values, traded))
    before = {(what, trade.get(n, n)): column for (what, n), column in before.items()}
    return before.keys() == after.keys() and all(
        _are_close(before[key], after[key]) for key in before
    )


def _are_exchangeable(
    target: Target, first: LikeTerm, second: LikeTerm, points: Array
) -> bool:
    if not _priors_agree(target, first, second):
        return False
    trade = dict(
        zip(first.names + second.names, second.names + first.names, strict=True)
    )
    count = points.shape[1]

    def both(points: Array) -> tuple[Values, Values]:
        values = target.values(points)
        return values, {name: values[trade.get(name, name)] for name in values}

    if target.constraint:
        met, met_after = (is_met(target.constraint, v, count) for v in both(points))
        if (met != met_after).any() or not met.any():
            return False
        points, count = points[:, met], int(met.sum())
    values, traded = both(points)
    if (factor := target.log_factor) and not _are_close(
        log_factor_at(factor, values, count), log_factor_at(factor, traded, count)
    ):
        return False
    structure = structure_of(target.model)
    return _varying_moments_agree(structure, trade, values, traded) and all(
        _models_agree(structure, trade, sample_of(values, i), sample_of(traded, i))
        for i in range(min(count, _COLUMN_DRAWS))
    )


def _sets_at(
    target: Target, kind: list[LikeTerm], points: Array
) -> list[list[LikeTerm]]:
    sets: list[list[LikeTerm]] = []
    for copy in kind:
        homes = (s for s in sets if _are_exchangeable(target, s[0], copy, points))
        if (home := next(homes, None)) is None:
            sets.append([copy])
        else:
            home.append(copy)
    return sets


def exchangeable(target: Target, kind: list[LikeTerm]) -> list[list[LikeTerm]]:
    """Like terms, in sets within which trading values leaves the posterior as it is.

    Draws of the prior can miss a small region in which that is not so.
    """
    count = _DRAWS if target.constraint or target.log_factor else _COLUMN_DRAWS
    return _sets_at(target, kind, target.space.draw(stream(0), count))


def coordinates_of(target: Target, copies: list[LikeTerm]) -> Array:
    """For each copy, a row with the places of its free parameters."""
    place = {name: i for i, name in enumerate(target.names)}
    return np.array([[place[n] for n in c.names if n in place] for c in copies], int)


def dealt(points: Array, table: Array, order: Array) -> Array:
    """With the term ``order[j]`` of each point in the j-th row of the table."""
    result = points.copy()
    result[table] = np.take_along_axis(points[table], order[:, None], axis=0)
    return result


def shuffled(points: Array, table: Array, rng: np.random.Generator) -> Array:
    """The same points, with every labelling of the table's terms as likely."""
    order = rng.random((len(table), points.shape[1])).argsort(axis=0)
    return dealt(points, table, order)


def sorted_sets(target: Target, points: Array) -> list[list[LikeTerm]]:
    """The sets of copies that a result lists in order.

    They must also be exchangeable at its points, under any labelling.
    """
    kinds = repeated_terms(structure_of(target.model))
    sets = [s for kind in kinds for s in exchangeable(target, kind) if len(s) > 1]
    if not (sets and points.size):
        return sets
    rng = stream(0)
    count = np.clip(points.shape[1], _DENSITY_DRAWS, _DRAWS)
    points = points[:, np.resize(rng.permutation(points.shape[1]), count)]
    for copies in sets:
        points = shuffled(points, coordinates_of(target, copies), rng)
    return [
        s for copies in sets for s in _sets_at(target, copies, points) if len(s) > 1
    ]


def with_terms_sorted(target: Target, points: Array) -> Array:
    """The points, with exchangeable copies in order of their first free parameter."""
    for copies in sorted_sets(target, points):
        table = coordinates_of(target, copies)
        if table.size:
            order = points[table[:, 0]].argsort(axis=0, kind="stable")
            points = dealt(points, table, order)
    return points


def in_order(sets: list[list[LikeTerm]], columns: dict[str, Array]) -> dict[str, Array]:
    """The columns of some samples, with the copies of each sample sorted."""
    columns = dict(columns)
    for copies in sets:
        keys = [columns[str(copy.order_by)] for copy in copies]
        order = np.argsort(keys, axis=0, kind="stable")
        for names in zip(*(copy.names for copy in copies), strict=True):
            rows = np.array([columns[name] for name in names])
            rows = rows[order, np.arange(order.shape[1])]
            columns.update(zip(names, rows, strict=True))
    return columns
