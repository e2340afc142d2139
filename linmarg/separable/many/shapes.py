"""The function's columns and its rest, for many points at once."""

from collections.abc import Callable

import numpy as np

from ..._algebra.common import Array, nonzero
from ..._algebra.sweep import swept
from ...fitting.local.side_by_side import Box
from .evaluator import Evaluator

#: Two curves are the same if they differ by less than this share.
_SAME = 1e-8
#: The relative step that shows how the curve scales with each parameter.
_STEP = 1e-6


def is_same(first: Array, second: Array) -> bool:
    sizes = np.abs(second).max(axis=-1, keepdims=True)
    return bool((np.abs(first - second) <= _SAME * sizes).all())


class Shapes:
    """The curve as columns times coefficients, and a rest with no coefficient.

    If nothing is linear, some parameters may still scale the whole curve together, as a
    and b do in abs(a + b x). That scale then serves as the one coefficient.
    """

    def __init__(self, evaluator: Evaluator, box: Box, is_linear: Array, draws: Array):
        self._evaluator, self._box = evaluator, box
        self.is_linear = is_linear & ~box.is_held
        self._linear = np.flatnonzero(self.is_linear)
        self.nonlinear = np.flatnonzero(~is_linear & ~box.is_held).tolist()
        self._powers: Array | None = None
        columns, rest = self.parts(draws)
        is_finite = np.isfinite(columns).all(axis=(1, 2)) & np.isfinite(rest).all(
            axis=1
        )
        usable = np.flatnonzero(is_finite) if is_finite.any() else [0]
        self._is_fixed = (columns[usable] == columns[usable[0]]).all(axis=(0, 2))
        self.fixed_columns = columns[usable[0], self._is_fixed]
        self.count = max(len(self._linear), 1)

    def parts(self, points: Array) -> tuple[Array, Array]:
        """The columns, with the shape (points, columns, rows), and the rest."""
        probes = np.repeat(points[:, :, None], len(self._linear) + 1, axis=2)
        probes[self._linear] = np.eye(len(self._linear), probes.shape[2], 1)[:, None]
        curves = self._evaluator.curves(probes.reshape(len(points), -1))
        curves = curves.reshape(*probes.shape[1:], -1)
        return curves[:, 1:] - curves[:, :1], curves[:, 0]

    def varying_parts(self, points: Array) -> tuple[Array, Array]:
        columns, rest = self.parts(points)
        if self._powers is not None:
            return rest[:, None], np.zeros_like(rest)
        return columns[:, ~self._is_fixed], rest

    def find_scaling(self, draws: Array) -> None:
        """By Euler's theorem, the curve is then a sum of its logarithmic slopes."""
        curves = self._evaluator.curves(draws)
        sizes = np.linalg.norm(curves, axis=1)
        usable = np.flatnonzero((sizes > 0) & (sizes < np.inf))[: 4 * len(draws)]
        if len(self._linear) or not len(usable) or not self.nonlinear:
            return
        draws, curves = draws[:, usable], curves[usable] / sizes[usable, None]

        def scaled(factors: Array) -> Array:
            found = self._evaluator.curves(draws * factors[:, None])
            return np.asarray(found / sizes[usable, None])

        steps = 1 + _STEP * np.eye(len(draws))[self.nonlinear]
        slopes = np.nan_to_num([(scaled(s) - curves).ravel() / _STEP for s in steps])
        powers = np.zeros(len(draws))
        found = np.linalg.lstsq(slopes.T, curves.ravel(), None)[0]
        powers[self.nonlinear] = np.round(2 * found) / 2
        if is_same(scaled(3.0**powers), 3 * curves):
            self._powers = powers[:, None]

    def completed(self, points: Array, sums_at: Callable[[Array], Array]) -> Array:
        """The points with their best coefficients, or their best scale."""
        if self._powers is not None:
            sums, along = sums_at(points), self._powers * points
            size = np.einsum("ik,ijk,jk->k", along, sums[:-1, :-1], along)
            scale = np.abs(1 + (along * sums[:-1, -1]).sum(axis=0) / size)
            return self._box.clip(
                points * nonzero(np.nan_to_num(scale)) ** self._powers
            )
        if not len(self._linear):
            return points
        points = points.copy()
        points[self._linear] = 0
        linear = self._linear.tolist()
        last = swept(sums_at(points), linear)[0][-1]
        points[linear] = [last[i] for i in linear]
        return self._box.clip(points)
