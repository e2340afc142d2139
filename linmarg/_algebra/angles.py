"""Angles: their differences, and where to cut a circle to lay it out as a line."""

import math

import numpy as np

from .common import Array

TURN = 2 * math.pi


def wrap(angle: Array) -> Array:
    """Differences of angles, brought into [-π, π]."""
    return np.asarray(angle - TURN * np.rint(angle / TURN))


def open_circle(angles: Array) -> Array:
    """Angles as numbers on a line, with the circle cut where they are sparsest."""
    order = np.sort(angles % TURN)
    if len(order) < 2:
        return angles
    k = max(1, len(order) // 50)
    around = np.append(order, order + TURN)
    first = int((around[k : k + len(order)] - order).argmax())
    gap = first + int(np.diff(around[first : first + k + 1]).argmax())
    return np.asarray((angles - 0.5 * (around[gap] + around[gap + 1])) % TURN)


def unwrapped(values: Array, start: float | None) -> Array:
    """Angles in one piece, with their median in the turn that begins at ``start``.

    With no ``start`` the values are not angles, and stay as they are.
    """
    if start is None:
        return values
    line = open_circle(values)
    line = line + (values[0] - line[0])
    return np.asarray(line - TURN * np.floor((np.median(line) - start) / TURN))
