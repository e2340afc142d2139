"""Kepler's equation in NumPy, for the careful path."""

import math

import numpy as np

from .._runtime.dispatch import traceable
from .common import Numbers

#: The Taylor series of (E - sin E) / E³ in E², which is exact to rounding for E < 1.
_LAG = [(-1) ** k / math.factorial(2 * k + 3) for k in range(9)]


@traceable
def sine_and_versine(mean: Numbers, e: Numbers) -> tuple[Numbers, Numbers]:
    """sin E and 1 - cos E of the eccentric anomaly, for |M| up to about π.

    It takes the starter of Markley (1995, CeMDA 63, 101), whose symbols these are, and
    two Halley steps. The equation is written (1 - e) E + e (E - sin E) = M, in which
    nothing cancels.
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
    anomaly = np.copysign(anomaly, mean)
    return np.sin(anomaly), 2 * np.sin(0.5 * anomaly) ** 2
