"""The sizes over which a parameter changes the shape of the curve.

A scan goes outwards from a mild value, and stops where the shape has stopped changing.
The *speed* is the angle through which the shape turns as the parameter grows by e.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from ..._algebra.common import Array
from .spreads import Spread, mixed

#: From values, and the parameter that each is for, to their speeds.
Speeds: TypeAlias = Callable[[Array, Array], Array]

#: A scan takes so many values in each decade, and reaches up to so many decades.
_PER_DECADE, _FARTHEST = 3, 36
#: It goes so many decades at a time, or the second number at first if it is to be mild.
_STRIDE, _MILD_STRIDE = 3, 4 / 3
#: Below this speed a parameter does little, and above the second it only oscillates.
STILL, _RACING = 1e-2, 100.0
#: The share of the draws that are negative, if the parameter acts there too.
NEGATIVE = 0.3
#: A speed above this that grows as a power of the parameter marks a frequency.
_WAVY = 8.0
#: That power is at most this, and the logarithms of the speeds follow it this closely.
_HIGHEST_POWER, _SCATTER = 2, 0.3


class Window(NamedTuple):
    """Values of both signs in order, and the speed at each."""

    values: Array
    speeds: Array

    def _intervals(self) -> tuple[Array, Array]:
        """The length in the logarithm, and the greater speed, of each."""
        ratios = self.values[1:] / self.values[:-1]
        lengths = np.abs(np.log(np.where(ratios > 0, ratios, 1)))
        speeds = np.maximum(self.speeds[1:], self.speeds[:-1])
        return lengths, speeds * (speeds > STILL)

    def spread(self) -> Spread | None:
        """Slow parts get more than their share, as a good fit tells them apart."""
        lengths, speeds = self._intervals()
        weights = lengths * np.sqrt(np.minimum(speeds, 1))
        sides = (1 - NEGATIVE, self.values[1:] > 0), (NEGATIVE, self.values[1:] < 0)
        return mixed(
            (share, Spread.between(self.values, weights * is_own))
            for share, is_own in sides
            if (weights * is_own).any()
        )

    def cells(self) -> float:
        """About how many shapes there are that differ by a radian, but for waves."""
        lengths, speeds = self._intervals()
        return float(1 + lengths @ np.minimum(speeds, 1))

    def ordinary(self, near: float) -> float | None:
        """The value nearest to that one at which the parameter clearly acts."""
        least = max(0.1 * min(self.speeds.max(initial=0), 1), STILL)
        values = self.values[self.speeds > least]
        distances = np.abs(np.log(np.abs(values / near))) + 3 * (values * near < 0)
        return float(values[distances.argmin()]) if len(values) else None

    def wave(self) -> tuple[float, float, float] | None:
        """If it sets a frequency: the power of it that does, a value, and its speed."""
        # Negative values count only if there are no others, since they often make
        # poles.
        side = self.values > 0 if (self.values > 0).any() else self.values < 0
        values, speeds = (a[side & (self.speeds > _WAVY)] for a in self)
        if len(values) < 3:
            return None
        logs = np.log(np.abs(values))
        power = round(2 * np.median(np.diff(np.log(speeds)) / np.diff(logs))) / 2
        rates = np.log(speeds) - power * logs
        scatter = np.median(np.abs(rates - np.median(rates)))
        if not 0 < abs(power) <= _HIGHEST_POWER or scatter > _SCATTER:
            return None
        slowest = np.argmin(power * logs)
        speed = np.exp(np.median(rates) + power * logs[slowest])
        return power, float(values[slowest]), float(speed)


def scan(
    speeds_at: Speeds,
    centres: dict[int, float],
    low: Array,
    high: Array,
    is_mild: bool,
    stays_near: set[int],
) -> dict[int, Window]:
    """Outwards from a size for each axis. A mild scan stops soon after it has acted.

    An axis on which nothing acts is followed ever further, unless it ``stays_near``.
    """
    windows = {axis: Window(np.zeros(0), np.zeros(0)) for axis in centres}
    ways = {
        (axis, sign, way) for axis in centres for sign in (1, -1) for way in (1, -1)
    }
    done, further = 0.0, _MILD_STRIDE if is_mild else _STRIDE
    while ways and done < _FARTHEST:
        steps = np.arange(done * _PER_DECADE, (done + further) * _PER_DECADE + 0.5)
        wanted: dict[int, list[float]] = {}
        for axis, sign, way in ways:
            values = sign * abs(centres[axis]) * 10 ** (way * steps / _PER_DECADE)
            wanted.setdefault(axis, []).extend(np.clip(values, low[axis], high[axis]))
        new = {
            axis: np.setdiff1d(wanted[axis], [0, *windows[axis].values])
            for axis in sorted(wanted)
        }
        axes = np.repeat(list(new), [len(values) for values in new.values()])
        if len(axes) == 0:
            break
        speeds = speeds_at(np.concatenate(list(new.values())), axes)
        for axis, values in new.items():
            values = np.append(windows[axis].values, values)
            own = np.append(windows[axis].speeds, speeds[axes == axis])
            windows[axis] = Window(np.sort(values), own[np.argsort(values)])
        done += further
        acts = {a: windows[a].speeds.max(initial=0) > STILL for a in centres}
        ways = {
            (axis, sign, way)
            for axis, sign, way in ways
            if axis not in stays_near
            and (not acts[axis] or (not is_mild and _goes_on(windows[axis], sign, way)))
        }
        further = _STRIDE if all(acts[axis] for axis, _, _ in ways) else done
    return windows


def _goes_on(window: Window, sign: int, way: int) -> bool:
    speeds = window.speeds[window.values * sign > 0]
    return len(speeds) > 0 and bool(STILL < speeds[-1 if sign == way else 0] < _RACING)
