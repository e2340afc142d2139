"""The covariance and Newton's step of many problems, from their Jacobians."""

from typing import NamedTuple

import numpy as np

from ..._algebra.common import EPS, Array, row_norms
from .box import Box

#: A direction is determined if its slope is this many times its own error.
_SIGNIFICANCE = 100.0
#: A slope's error counts as at most this. A larger one is the mark of a kink.
LARGEST_ERROR = 1e-8
#: A parameter takes part in a direction if it has this share of it.
INVOLVED = 1e-5


class PrincipalAxes(NamedTuple):
    """Those of JᵀJ, with J's columns scaled to one. The first axis counts problems."""

    #: An orthonormal row for each direction, in the data and in the parameters.
    in_data: Array
    directions: Array
    #: The error along each direction, or zero if J does not see it.
    lengths: Array

    @classmethod
    def of(cls, slopes: Array, errors: Array) -> "PrincipalAxes":
        """``slopes`` has a row for each parameter, and ``errors`` has their errors."""
        count, size, rows = slopes.shape
        if rows < size:
            slopes = np.concatenate([slopes, np.zeros((count, size, size))], axis=2)
        left, sizes, directions = np.linalg.svd(slopes.swapaxes(1, 2), False)
        # The decomposition rounds too, even a column that is exactly zero.
        errors = np.minimum(errors + EPS, LARGEST_ERROR)
        floor = (np.abs(directions) @ errors[..., None])[..., 0]
        lengths = 1 / np.where(sizes > _SIGNIFICANCE * floor, sizes, np.inf)
        return cls(left.swapaxes(1, 2)[..., :rows], directions, lengths)

    def root(self) -> Array:
        """Of (JᵀJ)⁻¹, in the directions that are seen."""
        return np.asarray(self.directions.swapaxes(1, 2) * self.lengths[:, None])

    def is_loose(self) -> Array:
        """Which parameters take part in a direction that is not seen."""
        is_unseen = self.lengths[..., None] == 0
        return np.asarray(
            (is_unseen & (np.abs(self.directions) > INVOLVED)).any(axis=1)
        )

    def step(self, residuals: Array) -> Array:
        along = (self.in_data @ residuals[..., None])[..., 0] * self.lengths
        return np.asarray((along[:, None] @ self.directions)[:, 0])


class Linearized(NamedTuple):
    """What [J | r] says about its point. The last axis counts problems."""

    #: A root of (JᵀJ)⁻¹, and the parameters that it does not determine.
    root: Array
    is_loose: Array
    #: The step of Gauss and Newton within the bounds, and the fall that it promises.
    step: Array
    fall: Array
    #: Jᵀr, and the norms of J's columns.
    pulls: Array
    scale: Array


def linearized(
    columns: Array, errors: Array, points: Array, box: Box, scale: Array | None = None
) -> Linearized:
    """``columns`` is [J | r] by rows, and must be finite.

    ``scale`` has the norms of J's columns before any others were eliminated.
    """
    slopes, residuals = columns[:, :-1], columns[:, -1]
    if scale is None:
        scale = (
            row_norms(slopes.reshape(-1, slopes.shape[2])).reshape(slopes.shape[:2]).T
        )
    is_free = box.low < box.high
    if len(box.moving) < len(points):
        is_free = is_free & np.isin(range(len(points)), box.moving)[:, None]
    shrink = is_free / np.where(scale > 1e-290, scale, np.inf)
    scaled = slopes * shrink.T[..., None]
    axes = PrincipalAxes.of(scaled, errors.T)
    pulls = (slopes @ residuals[..., None])[..., 0].T
    step = axes.step(residuals).T * shrink
    if box.is_bounded:
        is_held = np.zeros(points.shape, bool)
        for count in range(len(points) + 1):
            reach = box.clip(points + step) - points
            is_beyond = (box.clip(points + step) != points + step) & ~is_held
            if not is_beyond.any():
                break
            # Those that press on a bound stay, and then the first that meets one.
            share = np.where(is_beyond, reach / step, np.inf)
            is_new = is_beyond & (share == share.min(axis=0))
            if count == 0 and (presses := box.pressing(points, pulls) & is_free).any():
                is_new = np.where(presses.any(axis=0), presses, is_new)
                reach = np.where(presses, 0.0, reach)
            is_held |= is_new
            moved = np.where(is_held, reach, 0.0)
            left = residuals - (moved.T[:, None] @ slopes)[:, 0]
            rest = PrincipalAxes.of(scaled * ~is_held.T[..., None], errors.T)
            step = np.where(is_held, moved, rest.step(left).T * shrink)
    change = (step.T[:, None] @ slopes)[:, 0]
    fall = np.einsum("ij,ij->i", change, change)
    root = axes.root().transpose(1, 2, 0) * shrink[:, None]
    is_loose = axes.is_loose().T & is_free
    return Linearized(root, is_loose, step, fall, pulls, scale)
