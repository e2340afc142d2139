"""What a function's parameters are: their dimensions, and the terms that they shape."""

from collections.abc import Callable
from contextlib import suppress
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..._algebra.common import Array
from ..._algebra.covariance import Diagonal
from ..._runtime.errors import silenced
from ..local.box import Box, Scatter
from ..search.dimensions import Dimension, Terms, dependence, find_dimensions
from .coefficients import Scaling
from .function import Axes, StackFunction
from .loss import Loss
from .stack import Block, Readings, Rows

#: The dimensions are judged from at most so many rows.
_MOST_ROWS = 256
#: The whole curve scales with its parameters if it does so to this share.
_SCALES = 1e-5


class Predictors(NamedTuple):
    """The variables in x, each with a number for every row, or NaN."""

    columns: list[Array]
    #: The same in the rows that count.
    counted: list[Array]
    #: From other such columns to the x that f takes, if x is an array.
    as_x: Callable[[list[Array]], Any] | None

    def distinct(self, predictor: int) -> Array:
        """The values of one, in order. There are always two or more."""
        column = self.counted[predictor] if self.counted else np.zeros(0)
        values = np.unique(column[np.isfinite(column)])
        return values if len(values) > 1 else np.array([-1.0, 1.0])


def terms_of(function: StackFunction, block: Block) -> Terms:
    """The columns of the linear parameters and then the rest, for one problem."""

    def terms(points: Array) -> Array:
        points = points.copy()
        points[list(function.linear)] = 0
        parts = [
            function.slopes(part, block.repeated(part.shape[1]), function.linear)[0]
            for part in (points[:, piece] for piece in function.pieces(points.shape[1]))
        ]
        return np.concatenate(parts)

    return terms


def groups_of(depends: Array) -> list[Axes]:
    """The distinct sets of parameters that shape one term."""
    sets = (tuple(np.flatnonzero(row).tolist()) for row in depends)
    return sorted({group for group in sets if group})


class Anatomy:
    def __init__(
        self, function: StackFunction, predictors: Predictors, size: int
    ) -> None:
        self._function, self.predictors, self._size = function, predictors, size
        self._axes = [i for i in range(size) if i not in function.linear]
        self.dimensions = [Dimension()] * size
        #: Which terms depend on which parameters. The last term has no coefficient.
        self.depends = np.zeros((len(function.linear) + 1, size), bool)
        if predictors.as_x is not None and self._axes:
            # f may refuse another x in any way. It then gets wide draws.
            with suppress(Exception), silenced():
                at = self.terms_on, predictors.columns, size, self._axes
                self.dimensions, self.depends = find_dimensions(*at)

    @property
    def groups(self) -> list[Axes]:
        return groups_of(self.depends)

    @cached_property
    def _plain_problem(self) -> tuple[Rows, Block]:
        """Some of the rows, with no errors, no data and no bounds."""
        rows = self._function.rows
        count = min(len(rows.numbers), _MOST_ROWS)
        chosen = np.random.default_rng(0).permutation(rows.numbers)[:count]
        rows = Rows(
            np.sort(chosen), rows.size, Diagonal(np.ones(count)), rows.is_complex
        )
        zero, ends = np.zeros(1, int), np.full(self._size, np.inf)
        readings, starts = (
            Readings(np.zeros((1, rows.length))),
            np.ones((self._size, 1)),
        )
        box, scatter = Box.of(-ends, ends), Scatter(zero, zero)
        return rows, Block(readings, zero, zero, starts, box, scatter, zero, zero)

    def terms_on(self, columns: list[Array]) -> Terms:
        assert self.predictors.as_x is not None
        rows, block = self._plain_problem
        calls = self._function.calls.on(self.predictors.as_x(columns))
        function = StackFunction(calls, rows, Loss(), 1)
        function.linear = self._function.linear
        return terms_of(function, block)

    def learn_dependence(self, points: Array, block: Block) -> None:
        """Add what shows on the user's own x. The rest counts as part of every term."""
        is_unseen = self.depends.sum(axis=0) == 0
        if axes := [i for i in self._axes if is_unseen[i]]:
            self.depends |= dependence(terms_of(self._function, block), points, axes)
            is_unseen = self.depends.sum(axis=0) == 0
            self.depends[:, [i for i in axes if is_unseen[i]]] = True

    def scaling(self, point: Array, block: Block) -> Scaling | None:
        """How to scale the whole curve, if nothing is linear and that can be done."""
        laws = np.array([(d.y_power, d.y_shift) for d in self.dimensions]).T
        if self._function.linear or not laws.any():
            return None
        scaling = Scaling(*laws)
        points = np.hstack([point, scaling.scaled(point, np.array([3.0]))])
        curve, tripled = terms_of(self._function, block)(points)[:, 0]
        is_wrong = np.abs(tripled - 3 * curve).max() > _SCALES * np.abs(tripled).max()
        return None if is_wrong else scaling
