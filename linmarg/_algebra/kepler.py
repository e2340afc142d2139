"""Kepler's equation in NumPy, for the careful path."""

import math
from typing import Any

import numpy as np

_LAG = [(-1) ** k / math.factorial(2 * k + 3) for k in range(9)]


def eccentric_anomaly(mean: Any, e: Any) -> Any:
    """E for |M| up to about π: the starter of Markley (1995) and two Halley steps.

    The equation is written (1 - e) E + e (E - sin E) = M, in which nothing cancels.
    """
    size, gap = np.abs(mean), 1 - e
    alpha = (3 * np.pi**2 + 1.6 * np.pi * (np.pi - size) / (1 + e)) / (np.pi**2 - 6)
    d = 3 * gap + alpha * e
    q = 2 * alpha * d * gap - size * size
    r = size * (3 * alpha * d * (d - gap) + size * size)
    w = np.cbrt(r + np.sqrt(q * q * q + r * r)) ** 2
    anomaly = (2 * r * w / (w * w + w * q + q * q) + size) / d
    for _ in range(2):
        square, sin = anomaly * anomaly, np.sin(anomaly)
        series = anomaly * square * np.polynomial.polynomial.polyval(square, _LAG)
        miss = gap * anomaly + e * np.where(square < 1, series, anomaly - sin) - size
        slope = gap + 2 * e * np.sin(0.5 * anomaly) ** 2
        anomaly = anomaly - miss / (slope - 0.5 * miss * e * sin / slope)
    return np.copysign(anomaly, mean)
