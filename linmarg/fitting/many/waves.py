"""The range of a parameter that sets a frequency, as a period or a wave number does."""

import math
from contextlib import suppress

import numpy as np

from ..._runtime.errors import silenced
from ..search.spreads import Range, Spread, Wave, mixed
from .probe import Probe

#: With uneven x, frequencies are sought up to the limit of this quantile of its steps.
_SHORT_STEP = 0.1
#: A frequency is one of these times what makes a radian for each unit of x.
_USUAL_FACTORS = np.array([0.5, 1, 2, np.pi, 2 * np.pi, 4 * np.pi])
#: The shares of a frequency's draws from its scan, and of those that are negative.
_SLOW_WAVES, _NEGATIVE_WAVES = 0.25, 0.1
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


def range_of_wave(probe: Probe, axis: int) -> Range | None:
    """Even in frequency, up to the bounds or to what the steps of x resolve."""
    window = probe.windows[axis]
    if probe.dimensions[axis].is_location or not (found := window.wave()):
        return None
    power, value, speed = found
    x, frequency = probe.x[probe.dimensions[axis].predictor], abs(value) ** power
    factor = (_radians_per_x(probe, axis, value) or speed / x.std()) / frequency
    usual = _USUAL_FACTORS[np.abs(np.log(_USUAL_FACTORS / factor)).argmin()]
    is_usual = abs(math.log(usual / factor)) < _USUAL
    factor, steps = usual if is_usual else factor, np.diff(x)
    resolved = np.pi / np.quantile(steps, _SHORT_STEP) / factor
    multiples = steps / steps.min()
    is_even = is_usual and np.allclose(multiples, multiples.round(), 0, _EVEN)
    repeat = 2 * np.pi / steps.min() / factor if is_even else np.inf
    low, high, cells = probe.low[axis], probe.high[axis], 1.0
    highest = 0.0
    parts: list[tuple[float, Spread | None]] = []
    is_real = not probe.function.rows.is_complex
    radians = max(speed / frequency, factor * x.std())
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
    return Range(spread, cells, Wave(power, repeat, highest))
