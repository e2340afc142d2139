"""NumPy arithmetic on numbers held as a high and a low part.

It lets the whole turns come off a phase before any rounding, so that what is left is
good to the last digit even for raw Julian dates.
"""

import math
from typing import Any

import numpy as np

#: 1/2π.
PER_RADIAN = (0.5 / math.pi, -9.839338337591243e-18)


def _halves(a: Any) -> tuple[Any, Any]:
    spread = a * (2.0**27 + 1)
    high = spread - (spread - a)
    return high, a - high


def times(a: Any, rate: tuple[Any, Any]) -> tuple[Any, Any]:
    """a * (high + low), as a high and a low part (Dekker 1971)."""
    product = a * rate[0]
    (a1, a2), (b1, b2) = _halves(a), _halves(rate[0])
    return product, ((a1 * b1 - product) + a1 * b2 + a2 * b1) + a2 * b2 + a * rate[1]


def reciprocal(a: Any) -> tuple[Any, Any]:
    high = 1 / a
    one, rest = times(a, (high, 0.0))
    return high, ((1 - one) - rest) * high


def fraction(turns: tuple[Any, Any], less: tuple[Any, Any] = (0.0, 0.0)) -> Any:
    """2π (turns - less), brought to within about π of zero."""
    whole = np.rint(turns[0] - less[0])
    return (((turns[0] - whole) - less[0]) + (turns[1] - less[1])) * (2 * math.pi)
