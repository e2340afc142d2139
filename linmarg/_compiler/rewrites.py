"""NumPy functions that are traced by writing them in terms of simpler ones."""

import math
from collections.abc import Iterable, Sequence

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from .._algebra.common import Array, Numbers
from .._runtime.dispatch import traceable
from .piecewise import Piecewise, evaluate_piecewise

#: Powers up to this one are repeated products, which lose half an ulp for each factor.
_LARGEST_PRODUCT = 8


def _product_of(base: Numbers, count: int) -> Numbers:
    if count == 1:
        return base
    even = np.square(_product_of(base, count // 2))
    return even * base if count % 2 else even


@traceable
def exp_of_product(a: Numbers, high: Numbers, low: Numbers) -> Numbers:
    return np.exp(a * (np.longdouble(1) * high + low)).astype(float)


def _is_positive_constant(value: object) -> bool:
    if type(value) is not np.ndarray and not isinstance(value, int | float):
        return False
    return bool(np.all(np.isfinite(value) & (value > 0)))


def power(base: Numbers, exponent: Numbers) -> Numbers:
    """Small whole and half-whole exponents need no logarithm."""
    if _is_positive_constant(base):  # Its logarithm can be taken here, once.
        logarithm = np.log(np.asarray(base, np.longdouble))
        high = logarithm.astype(float)
        return exp_of_product(exponent, high, (logarithm - high).astype(float))
    if not isinstance(exponent, int | float | np.number):
        return np.float_power(base, exponent)
    exponent = float(exponent)
    if not 0 < abs(exponent) <= _LARGEST_PRODUCT or 2 * exponent % 1:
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


def clip(
    a: Numbers,
    a_min: Numbers | None = None,
    a_max: Numbers | None = None,
    *,
    min: Numbers | None = None,
    max: Numbers | None = None,
) -> Numbers:
    low = min if a_min is None else a_min
    high = max if a_max is None else a_max
    raised = +a if low is None else np.maximum(a, low)
    return raised if high is None else np.minimum(raised, high)


def rounded(a: Numbers, decimals: int = 0) -> Numbers:
    factor = 10.0 ** abs(decimals)
    if decimals >= 0:
        return np.rint(a * factor) / factor
    return np.rint(a / factor) * factor


def sinc(x: Numbers) -> Numbers:
    angle = np.pi * x
    return np.where(angle == 0, 1.0, np.sin(angle) / angle)


def logaddexp(a: Numbers, b: Numbers) -> Numbers:
    apart = np.maximum(a, b) + np.log1p(np.exp(-np.abs(a - b)))
    return np.where(a == b, a + math.log(2), apart)


def logaddexp2(a: Numbers, b: Numbers) -> Numbers:
    apart = np.maximum(a, b) + np.log1p(np.exp2(-np.abs(a - b))) / math.log(2)
    return np.where(a == b, a + 1, apart)


def polyval(p: Iterable[Numbers], x: Numbers) -> Numbers:
    total: Numbers = np.zeros_like(x)
    for coefficient in p:
        total = total * x + coefficient
    return total


def select(
    condlist: Sequence[Array], choicelist: Sequence[Numbers], default: Numbers = 0
) -> Numbers:
    for condition, choice in reversed(list(zip(condlist, choicelist, strict=True))):
        default = np.where(condition, choice, default)
    return default


def nan_to_num(
    x: Numbers,
    *,
    nan: float = 0.0,
    posinf: float | None = None,
    neginf: float | None = None,
) -> Numbers:
    largest = np.finfo(float).max
    high = largest if posinf is None else posinf
    low = -largest if neginf is None else neginf
    return select(
        [np.isnan(x), np.isinf(x) & (x > 0), np.isinf(x)], [nan, high, low], x
    )


def full_like(a: Array, fill_value: Numbers, dtype: DTypeLike | None = None) -> Array:
    """A new array that, like ``a``, a tracer may later overwrite in place."""
    filled = np.where(np.zeros(a.shape, bool), a, fill_value)
    return filled.astype(a.dtype if dtype is None else dtype)


def zeros_like(a: Array, dtype: DTypeLike | None = None) -> Array:
    return np.zeros(a.shape, a.dtype if dtype is None else dtype)


def ones_like(a: Array, dtype: DTypeLike | None = None) -> Array:
    return np.ones(a.shape, a.dtype if dtype is None else dtype)


def interp(
    x: Numbers,
    xp: ArrayLike,
    fp: ArrayLike,
    left: float | None = None,
    right: float | None = None,
) -> Numbers:
    knots = np.asarray(xp).astype(float, casting="safe")
    values = np.asarray(fp).astype(float, casting="safe")
    slopes = np.append(np.diff(values) / np.diff(knots), 0.0)
    usable = np.isfinite([knots, values, slopes]).all() and (np.diff(knots) > 0).all()
    if len(knots) < 2 or not usable:
        raise ValueError("np.interp needs a finite table in strictly increasing order")
    table = Piecewise.of(knots, np.column_stack([values, slopes]))
    found = evaluate_piecewise(np.clip(x, knots[0], knots[-1]), table)
    if left is not None:
        found = np.where(x < knots[0], left, found)
    return found if right is None else np.where(x > knots[-1], right, found)
