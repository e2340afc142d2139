"""The range of a parameter that sets a frequency, as a period or a wave number does."""

import math
from contextlib import suppress

import numpy as np

from ..._algebra.common import Array
from ..._runtime.errors import silenced
from ..search.spreads import Range, Spread, Wave, mixed
from ..search.trials import is_same
from .probe import Probe

#: With uneven x, frequencies are sought up to the limit of this quantile of its steps.
_SHORT_STEP = 0.1
#: A frequency is one of these times what makes a radian for each unit of x.
_USUAL_FACTORS = np.array([0.5, 1, 2, np.pi, 2 * np.pi, 4 * np.pi])
#: The shares of a frequency's draws from its scan, and of those that are negative.
_SLOW_WAVES, _NEGATIVE_WAVES = 0.25, 0.1
#: A parameter that never turns its term faster than this is no frequency.
_LIVELY = 4.0
#: A wave changes by more than the second share when it moves by this part of a period.
_PART, _MOVED = 0.37, 1e-2
#: A factor is a usual one if it is within this share of it.
_USUAL = 0.2
#: Steps are even if they are whole multiples of the shortest to this share.
_EVEN = 1e-4
#: The lowest frequency makes so many radians over x, and so many knots lie above it.
_SLOWEST, _KNOTS = 0.1, 256


def _radians_per_x(probe: Probe, axis: int, value: float) -> float | None:
    """How fast the parameter's terms turn along x, at that value of it."""
    anatomy, predictor = probe.anatomy, probe.dimensions[axis].predictor
    if anatomy.predictors.as_x is None:
        return None
    columns, point = list(anatomy.predictors.columns), probe.base.copy()
    point[axis], step = value, 1e-3 * np.median(np.diff(probe.x[predictor]))
    with suppress(Exception), silenced():
        before = anatomy.terms_on(columns)(point)[0]
        columns[predictor] = columns[predictor] + step
        change = anatomy.terms_on(columns)(point)[0] - before
        rates = (change.std(axis=1) / before.std(axis=1))[anatomy.depends[:, axis]]
        return float(rates[rates > 0].min() / step)
    return None


def _exact_factor(probe: Probe, axis: int, power: float) -> float | None:
    """The usual factor with which the parameter's terms repeat along x, if any."""
    anatomy, predictor = probe.anatomy, probe.dimensions[axis].predictor
    columns, is_own = list(anatomy.predictors.columns), anatomy.depends[:, axis]
    x, frequency = columns[predictor], abs(probe.base[axis, 0]) ** power

    def shifted(distance: float) -> Array:
        columns[predictor] = x + distance
        return np.asarray(anatomy.terms_on(columns)(probe.base)[0, is_own])

    with suppress(Exception), silenced():
        before = shifted(0)
        for factor in _USUAL_FACTORS[::-1]:
            period = 2 * np.pi / factor / frequency
            if is_same(shifted(period), before).all():
                # A term also stays the same if it is flat, or hardly moved.
                has_moved = ~is_same(shifted(_PART * period), before, _MOVED)
                return float(factor) if has_moved.all() else None
    return None


def _as_frequency(probe: Probe, axis: int) -> tuple[float, float, float] | None:
    """The power of it that is a frequency, and its radians in a unit of x and in all x.

    A wave with jumps has no slopes to show it, but it repeats exactly.
    """
    dimension, window = probe.dimensions[axis], probe.windows[axis]
    found, spread = window.wave(), probe.x[dimension.predictor].std()
    is_smooth = window.spread() and not found and window.speeds.max() < _LIVELY
    if dimension.is_location or is_smooth:
        return None
    power = found[0] if found else -dimension.power
    if abs(power) == 1 and (factor := _exact_factor(probe, axis, power)):
        speed = found[2] / abs(found[1]) ** power if found else 0.0
        return power, factor, max(speed, factor * spread)
    if not found:
        return None
    _, value, speed = found
    frequency = abs(value) ** power
    factor = (_radians_per_x(probe, axis, value) or speed / spread) / frequency
    usual = _USUAL_FACTORS[np.abs(np.log(_USUAL_FACTORS / factor)).argmin()]
    factor = usual if abs(math.log(usual / factor)) < _USUAL else factor
    return power, factor, max(speed / frequency, factor * spread)


def range_of_wave(probe: Probe, axis: int) -> Range | None:
    """Even in frequency, up to the bounds or to what the steps of x resolve."""
    if not (found := _as_frequency(probe, axis)):
        return None
    power, factor, radians = found
    window, is_usual = probe.windows[axis], factor in _USUAL_FACTORS
    steps = np.diff(x := probe.x[probe.dimensions[axis].predictor])
    resolved = np.pi / np.quantile(steps, _SHORT_STEP) / factor
    multiples = steps / steps.min()
    is_even = is_usual and np.allclose(multiples, multiples.round(), 0, _EVEN)
    repeat = 2 * np.pi / steps.min() / factor if is_even else np.inf
    low, high, cells = probe.low[axis], probe.high[axis], 1.0
    highest = 0.0
    parts: list[tuple[float, Spread | None]] = []
    is_real = not probe.function.rows.is_complex
    for sign, share in (1, 1.0), (-1, _NEGATIVE_WAVES if is_real else 1.0):
        sizes = np.maximum(np.sort(sign * np.array([low, high])), 0)
        least, most = np.sort(sizes**power)
        if least == most:
            continue
        # On even steps, all beyond the first repeat are aliases.
        most = min(most, least + repeat) if most < np.inf else least + resolved
        most = min(most, 0.5 * repeat) if least * radians < 1 else most
        highest = max(highest, most)
        ends = np.geomspace(max(least, _SLOWEST * min(1 / radians, most)), most, _KNOTS)
        values = sign * ends ** (1 / power)
        order, weights = np.argsort(values), np.diff(ends)
        weights = weights if order[0] == 0 else weights[::-1]
        slow = window.spread()
        slow = slow and slow.within(values.min(), values.max())
        parts += [(share, Spread.between(values[order], weights))]
        parts += [(share * _SLOW_WAVES, slow)]
        cells = max(cells, (most - least) * radians * (2 - is_real))
    spread = mixed(parts)
    assert spread is not None
    return Range(spread, cells, Wave(power, repeat, highest, factor, x.mean()))
