"""Newton's step, kept within the bounds and the constraint."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._algebra.common import Array, nonzero
from ..._input.seeds import stream
from .problem import Curvature, Problem

#: A step may slide this much further along a direction that the data do not see.
_FLAT_REACH = 1e4
#: A constraint's edge is probed within this many errors, at so many points.
_PROBE_RADIUS, _PROBES = 1e-3, 256
#: Its slope is taken over this share of that radius, which seldom spans a corner.
_TILT = 1e-3
#: So many halvings find an edge to rounding.
_HALVINGS = 50


class Step(NamedTuple):
    """From a share of the step to the point that it reaches, and its size in errors."""

    reach: Callable[[float], Array]
    size: float


def _nearest_within(goal: Array, normals: Array, room: Array) -> tuple[Array, Array]:
    """The z nearest to a goal with normals @ z <= room, and which limits it meets.

    This is least-distance programming (Lawson & Hanson 1974, chapter 23).
    """
    from scipy.optimize import nnls

    lengths = nonzero(np.linalg.norm(normals, axis=1))
    excess = (normals @ goal - room) / lengths
    is_met = np.zeros(len(room), bool)
    # The point itself is within the limits, so those further than it cannot matter.
    near = excess >= -np.linalg.norm(goal)
    if not (excess > 0).any():
        return goal, is_met
    rows = np.vstack([-normals[near].T / lengths[near], excess[near] / excess.max()])
    last = np.eye(len(rows))[-1]
    weights = nnls(rows, last, maxiter=100 * len(room))[0]
    left = rows @ weights - last
    is_met[near] = weights > 0
    return goal - excess.max() * left[:-1] / (left[-1] or -1.0), is_met


def _last_allowed(
    allows: Callable[[Array], Array], inner: Array, outer: Array
) -> Array:
    """The share of the way from a point to each column at which a constraint ends."""
    shares = np.zeros(outer.shape[1])
    for width in 0.5 ** np.arange(1, _HALVINGS):
        trials = inner[:, None] + (shares + width) * (outer - inner[:, None])
        shares += width * allows(trials)
    return shares


def _edge_towards(
    allows: Callable[[Array], Array], goal: Array
) -> tuple[Array, float, Array]:
    """The normal and the offset of the first edge on the way, and a way back inside.

    A constraint only says yes or no, so the edge is found along rays from within.
    """
    size = len(goal)
    crossing = goal * _last_allowed(allows, 0 * goal, goal[:, None])
    around = _PROBE_RADIUS * stream(0).normal(size=(size, _PROBES))
    inside = around[:, allows(crossing[:, None] + around)]
    inward = inside.sum(axis=1) / max(inside.shape[1], 1)
    ray = 4 * _PROBE_RADIUS * goal / np.linalg.norm(goal) - inward
    rays = ray[:, None] + _TILT * _PROBE_RADIUS * np.eye(size, size + 1)
    origin = crossing + inward
    overshoot = 1 / nonzero(_last_allowed(allows, origin, origin[:, None] + 2 * rays))
    normal = (overshoot[:-1] - overshoot[-1]) / (_TILT * _PROBE_RADIUS)
    return normal, max(normal @ crossing, 0.0), inward / _PROBE_RADIUS


def newton_step(problem: Problem, point: Array, curvature: Curvature) -> Step:
    """It is worked out along axes on which the errors are one."""
    low, high, constraint = problem.low, problem.high, problem.constraint
    axes = curvature.noise * curvature.axes
    goal = -(curvature.gradient @ curvature.axes) / curvature.noise
    move = axes @ goal
    if constraint is None and ((point + move >= low) & (point + move <= high)).all():
        return Step(lambda share: point + share * move, float(np.sqrt(goal @ goal)))
    axes = np.hstack([axes, _FLAT_REACH * curvature.noise * curvature.flat])
    goal = np.pad(goal, (0, curvature.flat.shape[1]))

    def placed(white: Array) -> Array:
        points = point[:, None] + axes @ white
        return np.asarray(np.clip(points, low[:, None], high[:, None]))

    def allows(white: Array) -> Array:
        return np.ones(1, bool) if constraint is None else constraint(placed(white))

    normals, room = np.vstack([-axes, axes]), np.append(point - low, high - point)
    inward = 0 * goal
    for _ in range(len(point) + 1):
        white, is_met = _nearest_within(goal, normals, room)
        if not white.any() or allows(white[:, None])[0]:
            break
        normal, offset, inward = _edge_towards(allows, white)
        normals, room = np.vstack([normals, normal]), np.append(room, offset)
    at_low, at_high = is_met[: 2 * len(point)].reshape(2, -1)
    size = float(np.linalg.norm(white))

    def reach(share: float) -> Array:
        end = share * white[:, None]
        if not allows(end)[0]:  # The edge curves away from its tangent.
            inner = end + share * size * inward[:, None]
            end = inner + _last_allowed(allows, inner[:, 0], end) * (end - inner)
        found = placed(end)[:, 0]
        return np.select([at_low, at_high], [low, high], found) if share == 1 else found

    return Step(reach, size)
