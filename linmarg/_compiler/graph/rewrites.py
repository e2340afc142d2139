"""NumPy functions that are traced by writing them in terms of simpler ones."""

import math

import numpy as np

from ..._algebra.common import Numbers
from ..._runtime.dispatch import traceable
from ..._runtime.exact import exact_product, exact_sum
from ..elementary.faddeeva import faddeeva

#: Powers up to this one are repeated products, which lose half an ulp for each factor.
LARGEST_PRODUCT = 8
#: ln 2 as a double, and what that lacks.
_LOG_2 = math.log(2), 2.3190468138462996e-17
#: The series of (artanh(s) - s) / s³ in s², with enough terms for |s| < 0.18.
_ARTANH_TAIL = 1 / np.arange(25, 1, -2)
#: Beyond this, an exponential is zero or infinite.
_LARGEST_LOG = 750.0


def _product_of(base: Numbers, count: int) -> Numbers:
    if count == 1:
        return base
    even = np.square(_product_of(base, count // 2))
    return even * base if count % 2 else even


@traceable
def exp_of_product(a: Numbers, high: Numbers, low: Numbers) -> Numbers:
    with np.errstate(invalid="ignore"):
        product, error = exact_product(a, high)
        correction = np.where(np.abs(product) < _LARGEST_LOG, error + a * low, 0.0)
    result: Numbers = np.exp(product) * (1 + correction)
    return result


def log_in_two_parts(x: Numbers) -> tuple[Numbers, Numbers]:
    """ln x to 18 digits, as k ln 2 + 2 artanh((m - 1) / (m + 1)) with x = 2^k m."""
    fraction, k = np.frexp(np.asarray(x, float))
    is_low = fraction < math.sqrt(0.5)
    fraction, k = np.where(is_low, 2 * fraction, fraction), 1.0 * (k - is_low)
    below, below_rest = exact_sum(fraction, 1.0)
    ratio = (fraction - 1) / below
    product, error = exact_product(ratio, below)
    ratio_rest = ((fraction - 1 - product) - error - ratio * below_rest) / below
    tail = ratio**3 * np.polyval(_ARTANH_TAIL, ratio**2) + ratio_rest / (1 - ratio**2)
    whole, whole_rest = exact_product(k, _LOG_2[0])
    high, low = exact_sum(whole, 2 * ratio)
    return exact_sum(high, low + (whole_rest + k * _LOG_2[1]) + 2 * tail)


def _is_positive_constant(value: object) -> bool:
    if type(value) is not np.ndarray and not isinstance(value, int | float):
        return False
    return bool(np.all(np.isfinite(value) & (value > 0)))


def power(base: Numbers, exponent: Numbers) -> Numbers:
    """Small whole and half-whole exponents need no logarithm."""
    if _is_positive_constant(base):  # Its logarithm can be taken here, once.
        return exp_of_product(exponent, *map(np.asarray, log_in_two_parts(base)))
    if not isinstance(exponent, int | float | np.number):
        return np.float_power(base, exponent)
    exponent = float(exponent)
    if not 0 < abs(exponent) <= LARGEST_PRODUCT or 2 * exponent % 1:
        return np.float_power(base, exponent)
    if exponent == 0.5:
        return np.sqrt(base)
    whole = int(abs(exponent))
    if exponent % 1 == 0:
        size = _product_of(base, whole)
    else:
        root = np.abs(np.sqrt(np.where(base == -np.inf, np.inf, base)))
        size = root * _product_of(np.abs(base), whole) if whole else root
    return size if exponent > 0 else 1 / size


def logaddexp(a: Numbers, b: Numbers) -> Numbers:
    apart = np.maximum(a, b) + np.log1p(np.exp(-np.abs(a - b)))
    return np.where(a == b, a + math.log(2), apart)


def logaddexp2(a: Numbers, b: Numbers) -> Numbers:
    apart = np.maximum(a, b) + np.log1p(np.exp2(-np.abs(a - b))) / math.log(2)
    return np.where(a == b, a + 1, apart)


def voigt_profile(x: Numbers, sigma: Numbers, gamma: Numbers) -> Numbers:
    """As in scipy, with no sigma it is a Lorentzian, and with no gamma a Gaussian."""
    is_lorentzian = sigma == 0
    scale = math.sqrt(0.5) / np.where(is_lorentzian, 1.0, sigma)
    line = faddeeva(x * scale, gamma * scale)[0] * (scale / math.sqrt(math.pi))
    lorentzian = gamma / math.pi / (x * x + gamma * gamma)
    at_limit = np.where(gamma == 0, np.where(x == 0, np.inf, 0 * np.abs(x)), lorentzian)
    return np.where(is_lorentzian, at_limit, line)
