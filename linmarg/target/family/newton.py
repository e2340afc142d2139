"""Newton's method for the mode of the coefficients, at many samples side by side.

A start need not be possible. Its curves are lifted by a gap that makes them positive,
and each step closes as much of that gap as the walls allow.
"""

from __future__ import annotations

from typing import NamedTuple

import attrs
import numpy as np

from ..._algebra.common import LOG_2PI, Array
from .rows import Batch

#: A mode is reached once the squared step, in deviations, is below the first number.
#: Below the second, a step is taken on trust, since rounding can hide its gain.
_SETTLED, _TRUSTED = 1e-11, 1e-5
#: A climb ends after so many trials, or at a step that is cut to this share.
_MOST_TRIALS, _LEAST_SHARE = 100, 1e-10
#: A step goes at most this share of the way to a wall, and one that fails is cut by
#: the second number.
_TO_WALL, _CUT = 0.9, 0.3
#: This share is added to a matrix's diagonal, which is above its rounding error.
_RIDGE = 1e-14
#: So a variance is good to 1% if the other coefficients inflate it by less than this.
MOST_INFLATION = 1e12
#: Where two modes merge the curvature vanishes, so it gets this share of a safe one.
_SAFE_SHARE = 0.03
#: A start is lifted to at least this share of y, since a curve that is far too low only
#: doubles at each step.
_LEAST_OF_Y = 0.1


def inverse_root(matrix: Array) -> tuple[Array, Array]:
    """Upper triangles U with U Uᵀ = matrix⁻¹, and which matrices are positive."""
    size = matrix.shape[-1]
    root, is_positive = np.zeros_like(matrix), np.ones(len(matrix), bool)
    for k in range(size):
        known = root[:, :k, :k]
        row = np.einsum("nij,ni->nj", known, matrix[:, :k, k])
        pivot = matrix[:, k, k] * (1 + _RIDGE) - np.einsum("ni,ni->n", row, row)
        is_positive &= (pivot > 0) & (pivot < np.inf)
        root[:, k, k] = inverse = np.where(is_positive, pivot, 1.0) ** -0.5
        root[:, :k, k] = -np.einsum("nij,nj->ni", known, row) * inverse[:, None]
    root[~is_positive] = np.eye(size)
    return root, is_positive


def solved(root: Array, pull: Array) -> Array:
    return np.asarray(
        np.einsum("nij,nj->ni", root, np.einsum("nij,ni->nj", root, pull))
    )


class Modes(NamedTuple):
    z: Array
    #: A triangular root of the covariance there.
    root: Array
    #: ln(likelihood × prior), or -inf if no possible coefficients were found.
    height: Array
    converged: Array
    #: Whether the family allowed the start at all.
    has_started: Array

    @property
    def log_volume(self) -> Array:
        return np.asarray(np.log(np.einsum("...ii->...i", self.root)).sum(axis=-1))

    @property
    def is_sound(self) -> Array:
        """Whether each is a peak whose curvature rounding has not spoiled."""
        precisions = (np.linalg.inv(self.root) ** 2).sum(axis=-2)
        inflation = (precisions * (self.root**2).sum(axis=-1)).max(axis=-1)
        return np.asarray(self.converged & (inflation < MOST_INFLATION))

    @property
    def log_mass(self) -> Array:
        """Laplace's approximation."""
        return np.asarray(
            self.height + self.log_volume + self.z.shape[-1] * LOG_2PI / 2
        )


class _Local(NamedTuple):
    height: Array
    with_barrier: Array
    step: Array
    root: Array
    #: The squared length of the step in deviations.
    decrement: Array
    is_peaked: Array


def _local(batch: Batch, z: Array, curves: Array, gap: Array | None) -> _Local:
    layout, walls = batch.layout, batch.layout.walls
    total, slope, curvature = batch.expansion(curves)
    height = with_barrier = total + batch.log_prior(z)
    weights = safe = np.negative(curvature, out=curvature)
    if not layout.is_concave:
        # The secant to y is the weight of iterated least squares.
        safe, data = np.maximum(weights, 0), slice(layout.size)
        secant = slope[:, data] / (layout.y - curves[:, data])
        np.fmax(safe[:, data], secant, out=safe[:, data], where=secant < np.inf)
    if len(walls):
        room = curves[:, walls]
        with_barrier = height + (batch.barrier * np.log(room)).sum(axis=1)
        push = batch.barrier / room
        slope[:, walls] += push
        for array in [weights] if safe is weights else [weights, safe]:
            array[:, walls] += push / room
    if safe is not weights:
        weights = weights + _SAFE_SHARE * (safe - weights)
    root, is_peaked = inverse_root(batch.information(weights))
    if safe is not weights and not is_peaked.all():
        weights = np.where(is_peaked[:, None], weights, safe)
        root = inverse_root(batch.information(weights))[0]
    pull = batch.pull(slope if gap is None else slope + weights * gap)
    pull -= batch.precision * z
    step = solved(root, pull)
    return _Local(height, with_barrier, step, root, (step * pull).sum(1), is_peaked)


def _lift(batch: Batch, z: Array, root: Array) -> Array:
    """The gap that gives a start room, where ``root`` is that of its covariance."""
    layout, curves = batch.layout, batch.curves(z)
    least = np.zeros_like(curves)
    least[:, : layout.size] = _LEAST_OF_Y * layout.y
    fresh = np.maximum(least, layout.floor)
    deviation = batch.scale * np.linalg.norm(root, axis=2)
    half = np.diff(layout.limits)[:, 0] / 2
    fresh[:, layout.size :] = np.minimum(deviation, half)[:, layout.bounded]
    return np.where(layout.is_positive & (curves <= least), fresh - curves, 0.0)


def climb(batch: Batch, z: Array, root: Array | None = None) -> Modes:
    """From z to the mode. Without the root of a covariance, z must be possible."""
    with np.errstate(all="ignore"):
        batch = attrs.evolve(batch, offset=batch.offset + batch.layout.clearance)
        gap = np.zeros_like(batch.offset) if root is None else _lift(batch, z, root)
        return _climb(batch, z, gap)


def _climb(batch: Batch, z: Array, gap: Array) -> Modes:
    count, size = z.shape
    roots, no = np.tile(np.eye(size), (count, 1, 1)), np.zeros(count, bool)
    found = Modes(z.copy(), roots, np.full(count, -np.inf), no, no.copy())
    is_positive, places = batch.layout.is_positive, np.arange(count)
    step, share, left = np.zeros_like(z), np.zeros(count), 1.0 * gap.any(axis=1)
    best, decrement = np.full(count, -np.inf), np.full(count, np.inf)
    for _ in range(_MOST_TRIALS):
        trial, rest = z + share[:, None] * step, left * (1 - share)
        lift = gap * rest[:, None] if rest.any() else None
        curves = batch.curves(trial) if lift is None else batch.curves(trial) + lift
        here = _local(batch, trial, curves, lift)
        is_taken = np.isfinite(here.with_barrier + here.decrement)
        is_taken &= (here.with_barrier >= best) | (decrement < _TRUSTED)
        is_real = is_taken & (rest == 0)
        z = np.where(is_taken[:, None], trial, z)
        step = np.where(is_taken[:, None], here.step, step)
        left = np.where(is_taken, rest, left)
        best = np.where(is_real, here.with_barrier, best)
        decrement = np.where(is_real, here.decrement, decrement)
        allowed = np.ones(len(z))
        if is_positive.any():
            # The least ratio of a curve after the whole step to the same curve now.
            ratios = batch.curves(trial + here.step) / curves
            least = ratios.min(axis=1, where=is_positive, initial=1.0)
            is_clear = least > np.where(rest == 0, 1 - _TO_WALL, 0.0)
            allowed = np.where(is_clear, 1.0, _TO_WALL / (1 - least))
        share = np.where(is_taken, allowed, _CUT * share)
        is_settled = is_real & (decrement < _SETTLED)
        found.has_started[places[is_taken]] = True
        news = trial, here.root, here.height, is_settled & here.is_peaked
        for field, new in zip(found, news, strict=False):
            field[places[is_real]] = new[is_real]
        goes_on = np.flatnonzero(~is_settled & (share > _LEAST_SHARE))
        if len(goes_on) == 0:
            break
        if len(goes_on) < len(places):
            batch = batch.take(goes_on)
            state: list[Array] = [places, z, step, share, left, gap, best, decrement]
            places, z, step, share, left, gap, best, decrement = (
                array[goes_on] for array in state
            )
    return found
