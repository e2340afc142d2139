"""The most probable coefficients, within bounds, from the careful path."""

from functools import cached_property
from typing import Self

import attrs
import numpy as np

from .active_set import Plain, PlainTrial, lowest_within
from .careful import Solution, UndeterminedError
from .common import Array, nonzero, row_norms
from .compression import is_wide
from .covariance import Diagonal
from .factorization import Factorization
from .problem import Data, Prior, stack_columns
from .system import System

#: A coefficient that the data leave free is drawn to zero with this share of its
#: column's weight. The square of that is about the rounding error.
_RIDGE = 1e-7
#: With so many more columns than rows, the prior's own rows would take too much memory.
_MOST_PLAIN_COLUMNS = 2000


def _column_norms(data: list[Data], size: int) -> Array:
    norms = np.zeros(size)
    for part in data:
        more = row_norms(part.noise.whiten(part.design).T)
        norms[part.columns] = np.hypot(norms[part.columns], more)
    return nonzero(norms)


def _rows_at(index: Array, values: Array, std: Array) -> Data:
    """Data that measure some coefficients directly."""
    return Data(index, np.eye(len(index)), values, Diagonal(std))


def residuals_of(data: list[Data], prior: Prior, coefficients: Array) -> Array:
    """Those of the data, whitened, and then those of the prior."""
    of_prior = prior.scores((coefficients - prior.mean)[:, None])[:, 0]
    return np.concatenate([*(part.residuals(coefficients) for part in data), of_prior])


def as_plain(data: list[Data], prior: Prior) -> Plain | None:
    """It is None if exact rows or a singular prior tie coefficients."""
    size, rows = len(prior.mean), sum(len(part.target) for part in data)
    if (
        any(part.noise.singular for part in data)
        or any(len(block.flat) < len(block.index) for block in prior.blocks)
        or size > _MOST_PLAIN_COLUMNS + rows
    ):
        return None
    everything, of_prior = np.arange(size), prior.scores(np.eye(size))
    of_prior = of_prior[of_prior.any(axis=1)]
    parts = [(part.columns, part.noise.whiten(part.design)) for part in data]
    matrix = stack_columns([*parts, (everything, of_prior)], everything, size)
    targets = [part.noise.whiten(part.target[:, None])[:, 0] for part in data]
    target = np.concatenate([*targets, of_prior @ prior.mean])
    return Plain(matrix, target, nonzero(row_norms(matrix.T)))


class Coefficients:
    """The best coefficients, with some held. ``held`` is NaN for the others."""

    def __init__(
        self,
        data: list[Data],
        prior: Prior,
        held: Array | None = None,
        plain: Plain | None = None,
    ) -> None:
        self.data, self.prior, self._plain = data, prior, plain
        self.held = held = np.full(len(prior.mean), np.nan) if held is None else held
        #: Which of them the data and the prior leave free.
        self.is_undetermined = np.zeros(len(held), bool)
        freezes = ~np.isnan(held) & (prior.std > 0)
        self._prior = Prior(
            np.where(freezes, held, prior.mean),
            np.where(freezes, 0.0, prior.std),
            prior.blocks,
        )
        self._added: list[Data] = []
        if len(tied := np.flatnonzero(~np.isnan(held) & ~freezes)):
            self._added.append(_rows_at(tied, held[tied], np.zeros(len(tied))))
        self.solution = self._solve()
        self.values = np.where(np.isnan(held), self.solution.mean, held)

    def _solve(self) -> Solution:
        try:
            return Solution(self.data + self._added, self._prior)
        except UndeterminedError as error:
            index = error.args[0]
            if self.is_undetermined[index].all():
                raise
        self.is_undetermined[index] = True
        weights = _RIDGE * self.column_norms[index]
        self._added.append(_rows_at(index, np.zeros(len(index)), 1 / weights))
        return self._solve()

    @cached_property
    def column_norms(self) -> Array:
        return _column_norms(self.data, len(self.held))

    @cached_property
    def residuals(self) -> Array:
        return residuals_of(self.data, self.prior, self.values)

    def responses(self, changes: list[Array]) -> Array:
        """How the coefficients move, for each column of changes to the data sets."""
        width = changes[0].shape[1]
        if width == 0:
            return np.zeros((len(self.held), 0))
        unchanged = (np.zeros((len(part.target), width)) for part in self._added)
        data = [
            attrs.evolve(part, target=change)
            for part, change in zip(
                self.data + self._added, [*changes, *unchanged], strict=True
            )
        ]
        prior = attrs.evolve(self._prior, mean=np.zeros(len(self.held)))
        rows = sum(len(part.target) for part in data)
        if is_wide(rows, len(self.held)) or any(p.noise.singular for p in data):
            # Compression and the elimination of exact rows take one target at a time.
            singly = (
                [attrs.evolve(part, target=part.target[:, i]) for part in data]
                for i in range(width)
            )
            return np.transpose([Solution(one, prior).mean for one in singly])
        system = System(data, prior)
        solved = Factorization(*system.least_squares).back_substitute()
        return system.coefficients(solved, offsets=False)

    def root(self) -> Array:
        """A root of their covariance.

        A held one gets the error that it would have if it alone were let go. It has no
        correlation with any other, so theirs are the errors with all the held held.
        """
        root, held = (
            self.solution.covariance.matrix(),
            np.flatnonzero(~np.isnan(self.held)),
        )
        own = np.zeros((len(root), len(held)))
        own[held, np.arange(len(held))] = self._errors_if_released(held)
        return np.hstack([root, own])

    def _errors_if_released(self, held: Array) -> Array:
        if not len(held) or self.plain is None:
            is_chosen = held[:, None] == np.arange(len(self.held))
            each = (self.holding(np.where(row, np.nan, self.held)) for row in is_chosen)
            pairs = zip(each, held, strict=True)
            return np.array([one.solution.covariance.std()[i] for one, i in pairs])
        matrix, _, norms = self.plain
        is_free = np.isnan(self.held) & self.prior.flattened().flat
        free, unit = (matrix[:, which] / norms[which] for which in (is_free, held))
        left = unit - free @ np.linalg.lstsq(free, unit, None)[0]
        return np.asarray(1 / (norms[held] * np.maximum(row_norms(left.T), _RIDGE)))

    @property
    def chi2(self) -> float:
        is_possible = self.solution.consistent
        return float(self.residuals @ self.residuals) if is_possible else np.inf

    def holding(self, held: Array) -> Self:
        return type(self)(self.data, self.prior, held, self._plain)

    @property
    def plain(self) -> Plain | None:
        """The same problem as one matrix, if it can be one."""
        self._plain = self._plain or as_plain(self.data, self.prior)
        return self._plain

    def pulls(self) -> Array:
        """How fast χ² falls as each coefficient rises, or NaN if others must follow."""
        if self.plain is not None:
            return PlainTrial(self.plain, self.values).pulls()
        std = self.prior.std
        pulls = (self.prior.mean - self.values) / np.where(std > 0, std, np.nan) ** 2
        for part in self.data:
            found = part.residuals(self.values) @ part.noise.whiten(part.design)
            pulls[part.columns] += np.nan if part.noise.singular else found
        return np.asarray(pulls / self.column_norms)


def best_within(
    data: list[Data], prior: Prior, limits: Array, guess: Array | None
) -> Coefficients:
    """``limits`` has a row (low, high) for each. ``guess`` is an earlier `held`.

    Plain trials find which to hold, and careful ones carry on from there.
    """
    plain = as_plain(data, prior) if np.isfinite(limits).any() else None
    if plain is not None:
        is_frozen = ~prior.flattened().flat
        room = np.where(is_frozen[:, None], prior.mean[:, None], limits)
        if guess is None:  # Most of a library is held in the end.
            low, high = np.where(np.isinf(limits), np.nan, limits).T
            guess = np.asarray(np.where(np.isnan(low), high, low))
        start = PlainTrial(plain, np.where(is_frozen, prior.mean, guess))
        guess = np.where(is_frozen, np.nan, lowest_within(start, room).held)
    return lowest_within(Coefficients(data, prior, guess, plain), limits)
