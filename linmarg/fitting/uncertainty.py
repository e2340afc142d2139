"""The covariance of a best fit, from the curvature of its objective."""

import itertools
from typing import NamedTuple

import numpy as np

from .._algebra.common import Array, nonzero
from .objective import Objective, Projection, decomposed
from .polish import error_axes

#: A direction is not determined if the coefficients can undo all but this share of it.
_UNDONE = 1e-8
#: Differences of the cost take steps of this many errors.
_STEP = 0.03
#: A curvature below this, in the rough errors' units, is only rounding.
_FLAT = 1e-5
#: A parameter with an error this many times its prior's range is not determined either.
_BEYOND_RANGE = 100.0
#: A parameter takes part in a direction if it has this share of it.
_INVOLVED = 1e-5


class Uncertainty(NamedTuple):
    """Over all the coefficients, and then the free nonlinear parameters."""

    #: A square root of the covariance, in the directions that are determined.
    root: Array
    is_undetermined: Array
    #: For each nonlinear parameter, by how many errors the objective pulls it outwards.
    pulls: Array


def _from_slopes(projected: Array, scale: Array) -> tuple[Array, Array]:
    """A root of (JᵀJ)⁻¹, and the directions that J does not see."""
    padded = np.vstack([projected / scale, np.zeros((len(scale), len(scale)))])
    _, sizes, directions = np.linalg.svd(padded, full_matrices=False)
    seen = sizes > _UNDONE
    return directions[seen].T / sizes[seen] / scale[:, None], directions[
        ~seen
    ].T / scale[:, None]


def _from_differences(objective: Objective, point: Array) -> tuple[Array, Array, Array]:
    """The same from the Hessian of the cost, and the gradient of that."""
    axes = _STEP * error_axes(objective, point)[0]
    margin = 2.01 * np.abs(axes).max(axis=1)
    centre = np.clip(point, objective.low + margin, objective.high - margin)
    size = len(point)
    uses_prior = objective.kind != "likelihood"

    def cost(move: Array) -> float:
        """Without the prior's density, which may curve the wrong way."""
        moved = centre + move
        return objective.unconstrained_cost(moved) + uses_prior * objective.log_prior(
            moved
        )

    middle = cost(0 * point)
    hessian = np.zeros((size, size))
    ahead, behind = (
        np.array([cost(sign * axis) for axis in axes.T]) for sign in (1, -1)
    )
    np.fill_diagonal(hessian, ahead + behind - 2 * middle)
    for i, j in itertools.combinations(range(size), 2):
        both = axes[:, i] + axes[:, j]
        bend = cost(both) + cost(-both) - 2 * middle
        hessian[i, j] = hessian[j, i] = 0.5 * (bend - hessian[i, i] - hessian[j, j])
    for i, step in enumerate(np.diag(margin / 2) if uses_prior else ()):
        densities = [objective.log_prior(centre + k * step) for k in (-1, 0, 1)]
        bend = max(2 * densities[1] - densities[0] - densities[2], 0.0)
        hessian += bend * np.outer(axes[i], axes[i]) / step[i] ** 2
    sizes, directions = np.linalg.eigh(hessian)
    seen = np.abs(sizes) > _FLAT * _STEP**2
    turned = axes @ directions
    gradient = np.linalg.solve(axes.T, 0.5 * (ahead - behind))
    return turned[:, seen] / np.sqrt(np.abs(sizes[seen])), turned[:, ~seen], gradient


def uncertainty(
    objective: Objective, found: Projection, noise_scale: float
) -> Uncertainty:
    """A coefficient at a bound gets the error that it would have without one."""
    system, point = found.system, found.point
    span, inverse, unseen = found.span, found.inverse, found.unseen
    if objective.target.bounds is not None:
        span, inverse, unseen = decomposed(system.matrix)
    slopes = objective.slopes(found)
    absorbed = span.T @ slopes
    scale = nonzero(np.linalg.norm(slopes, axis=0))
    if len(point) == 0:
        root = np.zeros((0, 0))
        flat = np.zeros((0, 0))
        gradient = point
    elif objective.is_least_squares:
        root, flat = _from_slopes(slopes - span @ absorbed, scale)
        gradient = found.residuals @ slopes / (noise_scale**2 or 1)
    else:
        root, flat, gradient = _from_differences(objective, point)

    # The coefficients follow the nonlinear parameters, and also vary by themselves.
    following = inverse @ absorbed
    top = system.mapping @ np.hstack([inverse, following @ root])
    if not objective.is_least_squares and objective.target.bounds is None:
        for i, axis in enumerate(root.T, inverse.shape[1]):
            ends = point + _STEP * axis, point - _STEP * axis
            if all(
                ((end > objective.low) & (end < objective.high)).all() for end in ends
            ):
                ahead, behind = (objective.project(end).coefficients for end in ends)
                top[:, i] = (ahead - behind) / (2 * _STEP)
    whole = np.vstack(
        [top, np.hstack([np.zeros((len(point), inverse.shape[1])), root])]
    )
    sizes = np.concatenate([nonzero(np.linalg.norm(system.matrix, axis=0)), scale])
    shares = np.abs(np.vstack([following @ flat, flat]) * sizes[:, None])
    is_loose = (shares > _INVOLVED * shares.max(axis=0, initial=0.0)).any(axis=1)
    loose_variables = is_loose[: len(inverse)] | (np.abs(unseen) > _INVOLVED).any(
        axis=1
    )
    errors = noise_scale * np.linalg.norm(root, axis=1)
    ranges = np.array(
        [prior.high - prior.low for prior in objective.target.space.priors]
    )
    loose_parameters = is_loose[len(inverse) :] | (errors > _BEYOND_RANGE * ranges)
    is_undetermined = np.append(
        system.mapping[:, loose_variables].any(axis=1), loose_parameters
    )
    return Uncertainty(noise_scale * whole, is_undetermined, np.abs(gradient) * errors)
