"""Complex arithmetic, as pairs of reals.

Each rule takes the recorder and the parts of each operand. A real operand has one part.
A function with no rule here runs NumPy's own inner loop.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

from ..elementary.faddeeva import faddeeva
from ..graph.recorder import Recorder
from ..graph.rewrites import LARGEST_PRODUCT
from .storage import Parts


def _pair(z: Parts) -> Parts:
    return (*z, np.float64(0))[:2]


def _finite(recorder: Recorder, real: Any, imag: Any) -> Parts:
    """NumPy has rules of its own for complex infinities, so it gets those samples."""
    recorder.assume(np.isfinite(real + imag))
    return real, imag


def _by_part(operation: Callable[..., Any]) -> Callable[..., Parts]:
    return lambda recorder, *operands: tuple(map(operation, *map(_pair, operands)))


def _multiply(recorder: Recorder, z: Parts, w: Parts) -> Parts:
    (a, b), (c, d) = _pair(z), _pair(w)
    return a * c - b * d, a * d + b * c


def _divide(recorder: Recorder, z: Parts, w: Parts) -> Parts:
    """Smith's method, which scales by the larger part of w to avoid overflow."""
    (a, b), (c, d) = _pair(z), _pair(w)
    is_flat = abs(c) >= abs(d)
    large: Any = np.where(is_flat, c, d)
    small: Any = np.where(is_flat, d, c)
    ratio = small / large
    scale = 1 / (large + small * ratio)
    real = np.where(is_flat, a + b * ratio, a * ratio + b)
    imag = np.where(is_flat, b - a * ratio, b * ratio - a)
    return _finite(recorder, real * scale, imag * scale)


def _exp(recorder: Recorder, z: Parts) -> Parts:
    size, angle = np.exp(z[0]), _pair(z)[1]
    return _finite(recorder, size * np.cos(angle), size * np.sin(angle))


def _sqrt(recorder: Recorder, z: Parts) -> Parts:
    a, b = _pair(z)
    large = np.sqrt(0.5 * (abs(a) + np.hypot(a, b)))
    small = np.where(b == 0, 0.0, abs(b) / (2 * large))
    real, imag = np.where(a >= 0, large, small), np.where(a >= 0, small, large)
    return _finite(recorder, real, np.copysign(imag, b))


def _power(recorder: Recorder, z: Parts, exponent: Parts) -> Parts:
    count = exponent[0] if len(exponent) == 1 else None
    if isinstance(count, float) and count == 0.5:
        return _sqrt(recorder, z)
    if isinstance(count, float) and abs(count) in range(1, LARGEST_PRODUCT + 1):
        found = _pair(z)
        for _ in range(int(abs(count)) - 1):
            found = _multiply(recorder, found, z)
        return (
            _finite(recorder, *found) if count > 0 else _divide(recorder, (1.0,), found)
        )
    a, b = _pair(z)
    size, is_zero = np.hypot(a, b), np.logical_and(a == 0, b == 0)
    logarithm = np.log(np.where(is_zero, 1.0, size)), np.arctan2(b, a)
    recorder.assume(np.logical_or(size != 0, exponent[0] > 0))
    found = _exp(recorder, _multiply(recorder, logarithm, exponent))
    return _where(recorder, (is_zero,), (0.0,), found)


def _equal(recorder: Recorder, z: Parts, w: Parts) -> Parts:
    return (np.logical_and(*map(np.equal, _pair(z), _pair(w))),)


def _where(recorder: Recorder, condition: Parts, z: Parts, w: Parts) -> Parts:
    is_true = condition[0] if len(condition) == 1 else np.logical_or(*condition)
    pairs = zip(_pair(z), _pair(w), strict=True)
    return tuple(recorder.apply(np.where, is_true, *pair) for pair in pairs)


COMPLEX_RULES: dict[Any, Callable[..., Parts]] = {
    **{f: _by_part(f) for f in (np.add, np.subtract, np.negative, np.positive)},
    np.multiply: _multiply,
    np.divide: _divide,
    np.square: lambda recorder, z: _multiply(recorder, z, z),
    np.reciprocal: lambda recorder, z: _divide(recorder, (1.0,), z),
    np.conjugate: lambda recorder, z: (z[0], -_pair(z)[1]),
    np.absolute: lambda recorder, z: (np.hypot(*z),),
    np.exp: _exp,
    np.sqrt: _sqrt,
    np.power: _power,
    np.equal: _equal,
    np.not_equal: lambda recorder, z, w: (np.logical_not(*_equal(recorder, z, w)),),
    np.isnan: lambda recorder, z: (np.logical_or(*map(np.isnan, z)),),
    np.isfinite: lambda recorder, z: (np.logical_and(*map(np.isfinite, z)),),
    np.where: _where,
    special.wofz: lambda recorder, z: faddeeva(*_pair(z)),
}
