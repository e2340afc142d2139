"""Bounds on a model of many curves, where each curve has an integral of its own."""

import math
from typing import Any

import numpy as np

from .._algebra.common import Array
from .._compiler.reduction.records import Request
from .._input.functions import Values, take_samples
from .._runtime.threads import for_each
from ..model.routes.curves_route import CurvesRoute
from ..model.routes.route import EXACT, Moments
from .bounds import EXACT_ERROR, Bounds

#: Under this name, a batch says which pair of a sample and a curve each row is.
_PAIR = "(pair)"
#: So many pairs are held at a time.
_PAIRS = 2**16
#: The error of the integrals is measured on so many groups of pairs.
_CHECKS = 4


class _Pairs:
    """It stands for a route whose samples are all pairs of a sample and a curve."""

    cost = 0.0

    def __init__(self, route: CurvesRoute, values: Values, count: int) -> None:
        curves = route.curves.count
        self.count = count * curves
        self.values: Values = {k: np.repeat(v, curves, 0) for k, v in values.items()}
        self.values[_PAIR] = np.arange(self.count)[:, None]
        self._all = route.moments(values, count, np.arange(len(route.structure.names)))

    def moments(
        self, values: Any, count: int, index: Array, request: Request
    ) -> Moments:
        found, mean, factor = (array[values[_PAIR][:, 0]] for array in self._all)
        return Moments(found, mean[:, index], factor[:, index])


def _blocks(route: CurvesRoute, count: int) -> list[slice]:
    step = max(_PAIRS // route.curves.count, 1)
    return [slice(start, min(start + step, count)) for start in range(0, count, step)]


def _pairs(route: CurvesRoute, values: Values, rows: slice) -> Any:
    return _Pairs(route, take_samples(values, rows), rows.stop - rows.start)


def log_evidence(
    bounds: Bounds, route: CurvesRoute, values: Values, count: int
) -> Array:
    out = np.empty((count, route.curves.count))

    def evaluate(rows: slice) -> None:
        pairs = _pairs(route, values, rows)
        found = bounds.log_evidence(pairs, pairs.values, pairs.count, EXACT)
        out[rows] = found.reshape(out[rows].shape)

    for_each(evaluate, _blocks(route, count))
    return np.asarray(out.sum(axis=1))


def draw(
    bounds: Bounds,
    route: CurvesRoute,
    values: Values,
    count: int,
    rng: np.random.Generator,
) -> Array:
    out = np.empty((len(route.structure.names), count, route.curves.count))
    for rows in _blocks(route, count):
        pairs = _pairs(route, values, rows)
        found = bounds.draw(pairs, pairs.values, pairs.count, rng)
        out[:, rows] = found.reshape(out[:, rows].shape)
    return out


def error(
    bounds: Bounds,
    route: CurvesRoute,
    values: Values,
    draws: Array,
    rng: np.random.Generator,
) -> float:
    """The errors of the curves' integrals are taken to be independent."""
    pairs, draws = (
        _pairs(route, values, slice(0, 1)),
        draws[:, :_CHECKS].reshape(len(draws), -1),
    )
    each = bounds.error(pairs, pairs.values, pairs.count, draws, EXACT_ERROR, rng)
    return each * math.sqrt(route.curves.count)
