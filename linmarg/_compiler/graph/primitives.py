"""The table of every operation that can be traced and compiled.

To add one, add an entry: a `Primitive` if it needs vector code of its own, or a plain
function if it can be written in terms of other entries. A ufunc that has no entry is
given one when it is first traced, which calls its own inner loop.
"""

import math
import operator
from collections.abc import Callable, Sequence
from typing import TypeAlias

import attrs
import numpy as np
from scipy import special

from ..._algebra import double_double, kepler
from ..._algebra.common import Array, Numbers
from ..._runtime import lanes
from ..._runtime.lanes import Mask, Real, at_least, at_most, where
from ..elementary import arithmetic, exponentials, faddeeva, piecewise, trigonometry
from ..elementary.arithmetic import has_exact_quotient
from ..elementary.trigonometry import is_reducible
from . import rewrites
from .trace import Operation, map_at, row_max, row_sum

#: From the result and the arguments, as arrays, the derivative against each argument.
#: With several results it gets them all, and last the number of the one that is meant.
Slopes: TypeAlias = Callable[..., tuple[Numbers, ...]]


def _flat(*values: Numbers) -> tuple[Numbers, ...]:
    return ()


@attrs.frozen
class Primitive:
    #: Its vector code. An `InnerLoop` has none.
    code: Callable[..., Real | Mask | tuple[Real, ...]] | None
    #: None if they are not known, in which case a fit takes differences.
    slopes: Slopes | None = _flat
    #: About how many instructions the code is.
    cost: int = 1
    #: For which arguments the code is right. Any other sample is left to NumPy.
    domain: Callable[..., Mask] | None = None
    #: How many results it has, or None for one for each column of its table.
    results: int | None = 1
    #: How many of its first arguments it takes as true or false.
    conditions: int = 0
    #: Whether it repeats, so that an error in a large argument is one in the result.
    is_periodic: bool = False
    #: Whether it gives the same bits as NumPy, and not merely nearly the same.
    is_exact: bool = True


def _logical(code: Callable[..., Mask]) -> Primitive:
    return Primitive(code, conditions=2)


def _elementary(
    code: Callable[..., Real], slopes: Slopes | None, cost: int
) -> Primitive:
    return Primitive(code, slopes, cost, is_exact=False)


def _circular(code: Callable[[Real], Real], slopes: Slopes, cost: int) -> Primitive:
    return Primitive(code, slopes, cost, is_reducible, is_periodic=True, is_exact=False)


def _with_quotient(code: Callable[[Real, Real], Real], slopes: Slopes) -> Primitive:
    return Primitive(code, slopes, 20, has_exact_quotient, is_periodic=True)


def _maximum(a: Real, b: Real) -> Real:
    return where(b.is_nan(), b, at_least(a, b))


def _has_sign(*operands: Real) -> Mask:
    """The sign of a NaN depends on how it came about."""
    return ~operands[-1].is_nan()


def _of_either(y: Array, a: Array, b: Array) -> tuple[Numbers, ...]:
    return y == a, y != a


def _of_remainder(y: Array, a: Array, b: Array) -> tuple[Numbers, ...]:
    return 1, -np.rint((a - y) / b)


def _bell(x: Array) -> Array:
    bell: Array = 2 / math.sqrt(math.pi) * np.exp(-x * x)
    return bell


def _of_cos_sin(
    results: Sequence[Array], x: Array, high: Array, low: Array, output: int
) -> tuple[Numbers, ...]:
    cos, sin = results
    slope = 2 * math.pi * (cos if output else -sin)
    return slope * high, slope * x


def _of_anomaly(
    results: Sequence[Array], mean: Array, e: Array, output: int
) -> tuple[Numbers, ...]:
    sine, versine = results
    slope = (sine if output else 1 - versine) / ((1 - e) + e * versine)
    return slope, slope * sine


PRIMITIVES: dict[Operation, Primitive | Operation] = {
    # Arithmetic, which gives the same bits as NumPy.
    np.add: Primitive(operator.add, lambda y, a, b: (1, 1)),
    np.subtract: Primitive(operator.sub, lambda y, a, b: (1, -1)),
    np.multiply: Primitive(operator.mul, lambda y, a, b: (b, a)),
    np.negative: Primitive(operator.neg, lambda y, x: (-1,)),
    np.positive: Primitive(lambda x: x, lambda y, x: (1,)),
    np.absolute: Primitive(abs, lambda y, x: (np.sign(x),)),
    np.square: Primitive(lambda x: x * x, lambda y, x: (2 * x,)),
    np.sign: Primitive(arithmetic.sign),
    np.fabs: np.absolute,
    np.copysign: Primitive(
        lanes.copysign, lambda y, a, b: (np.sign(a * y),), domain=_has_sign
    ),
    np.divide: Primitive(operator.truediv, lambda y, a, b: (1 / b, -y / b), 5),
    np.reciprocal: lambda x: 1 / x,
    np.sqrt: Primitive(lanes.sqrt, lambda y, x: (0.5 / y,), 8),
    np.fmod: _with_quotient(arithmetic.fmod, _of_remainder),
    np.remainder: _with_quotient(arithmetic.remainder, _of_remainder),
    np.floor_divide: _with_quotient(arithmetic.floor_divide, _flat),
    np.divmod: lambda a, b: (a // b, a % b),
    np.rint: Primitive(lanes.rint),
    np.floor: Primitive(lanes.floor),
    np.ceil: lambda x: -np.floor(-x),
    np.trunc: Primitive(lanes.trunc),
    np.fix: np.trunc,
    np.conjugate: np.positive,
    np.deg2rad: lambda x: x * (math.pi / 180),
    np.radians: np.deg2rad,
    np.rad2deg: lambda x: x * (180 / math.pi),
    np.degrees: np.rad2deg,
    # Comparisons, logic and choices.
    np.less: Primitive(operator.lt),
    np.less_equal: Primitive(operator.le),
    np.greater: Primitive(operator.gt),
    np.greater_equal: Primitive(operator.ge),
    np.equal: Primitive(Real.equals),
    np.not_equal: Primitive(lambda a, b: ~a.equals(b)),
    np.isnan: Primitive(Real.is_nan),
    np.signbit: Primitive(lambda x: x.bits() < 0, domain=_has_sign),
    np.isinf: Primitive(lambda x: abs(x).equals(math.inf)),
    np.isfinite: Primitive(arithmetic.is_finite),
    np.logical_and: _logical(operator.and_),
    np.logical_or: _logical(operator.or_),
    np.logical_xor: _logical(operator.xor),
    np.logical_not: _logical(operator.invert),
    np.where: Primitive(where, lambda y, c, a, b: (0, c != 0, c == 0), conditions=1),
    np.minimum: Primitive(lambda a, b: where(b.is_nan(), b, at_most(a, b)), _of_either),
    np.maximum: Primitive(_maximum, _of_either),
    np.fmin: Primitive(lambda a, b: where(a.is_nan(), b, at_most(a, b)), _of_either),
    np.fmax: Primitive(lambda a, b: where(a.is_nan(), b, at_least(a, b)), _of_either),
    np.heaviside: Primitive(arithmetic.heaviside, lambda y, x, h: (0, x == 0), 4),
    # Reductions. Their code takes one more row into the total.
    row_sum: Primitive(operator.add, None, is_exact=False),
    row_max: Primitive(_maximum, None),
    # Powers, exponentials and logarithms.
    np.power: rewrites.power,
    np.float_power: _elementary(
        exponentials.power,
        lambda y, a, b: (b * a ** (b - 1), y * np.log(np.where(y, a, 1))),
        40,
    ),
    rewrites.exp_of_product: Primitive(
        exponentials.exp_of_product,
        lambda y, a, high, low: (y * high, y * a),
        22,
        lambda a, high, low: arithmetic.is_finite(a),
        is_exact=False,
    ),
    np.cbrt: _elementary(exponentials.cbrt, lambda y, x: (1 / (3 * y * y),), 60),
    np.hypot: _elementary(exponentials.hypot, lambda y, a, b: (a / y, b / y), 20),
    np.exp: _elementary(exponentials.exp, lambda y, x: (y,), 18),
    np.exp2: _elementary(exponentials.exp2, lambda y, x: (y * math.log(2),), 22),
    np.expm1: _elementary(exponentials.expm1, lambda y, x: (np.exp(x),), 24),
    np.log: _elementary(exponentials.log, lambda y, x: (1 / x,), 20),
    np.log2: _elementary(exponentials.log2, lambda y, x: (1 / x / math.log(2),), 30),
    np.log10: _elementary(exponentials.log10, lambda y, x: (1 / x / math.log(10),), 45),
    np.log1p: _elementary(exponentials.log1p, lambda y, x: (1 / (1 + x),), 40),
    np.logaddexp: rewrites.logaddexp,
    np.logaddexp2: rewrites.logaddexp2,
    np.sinh: _elementary(exponentials.sinh, lambda y, x: (np.cosh(x),), 36),
    np.cosh: _elementary(exponentials.cosh, lambda y, x: (np.sinh(x),), 24),
    np.tanh: _elementary(exponentials.tanh, lambda y, x: (np.cosh(x) ** -2,), 30),
    np.arcsinh: _elementary(exponentials.arcsinh, lambda y, x: (1 / np.cosh(y),), 60),
    np.arccosh: _elementary(exponentials.arccosh, lambda y, x: (1 / np.sinh(y),), 55),
    np.arctanh: _elementary(exponentials.arctanh, lambda y, x: (1 / (1 - x * x),), 48),
    special.expit: _elementary(
        exponentials.expit, lambda y, x: (y * special.expit(-x),), 24
    ),
    special.erf: _elementary(exponentials.erf, lambda y, x: (_bell(x),), 45),
    special.erfc: _elementary(exponentials.erfc, lambda y, x: (-_bell(x),), 52),
    special.erfcx: _elementary(
        exponentials.erfcx, lambda y, x: (2 * x * y - 2 / math.sqrt(math.pi),), 65
    ),
    faddeeva.faddeeva: Primitive(
        faddeeva.code, faddeeva.slopes, 120, faddeeva.is_moderate, 2, is_exact=False
    ),
    special.voigt_profile: rewrites.voigt_profile,
    special.ndtr: lambda x: 0.5 * special.erfc(x * -math.sqrt(0.5)),
    # Trigonometry.
    np.sin: _circular(trigonometry.sin, lambda y, x: (np.cos(x),), 20),
    np.cos: _circular(trigonometry.cos, lambda y, x: (-np.sin(x),), 20),
    np.tan: _circular(trigonometry.tan, lambda y, x: (1 + y * y,), 32),
    np.arcsin: _elementary(trigonometry.arcsin, lambda y, x: (1 / np.cos(y),), 50),
    np.arccos: _elementary(trigonometry.arccos, lambda y, x: (-1 / np.sin(y),), 50),
    np.arctan: _elementary(trigonometry.arctan, lambda y, x: (1 / (1 + x * x),), 40),
    np.arctan2: _elementary(
        trigonometry.arctan2,
        lambda y, a, b: (b / (a * a + b * b), -a / (a * a + b * b)),
        40,
    ),
    # Tables.
    piecewise.piece_at: Primitive(piecewise.look_up, cost=40, results=None),
    # `derivatives` knows its slopes, and `filler` its code.
    map_at: Primitive(None, None, is_exact=False),
    # The steps of linmarg's own bases that keep more digits than NumPy's would.
    double_double.product_error: Primitive(lambda a, b: lanes.fused(a, b, -(a * b))),
    double_double.cos_sin_of_turns: Primitive(
        trigonometry.cos_sin_of_turns, _of_cos_sin, 12, results=2, is_exact=False
    ),
    kepler.sine_and_versine: Primitive(
        trigonometry.sine_and_versine,
        _of_anomaly,
        44,
        trigonometry.is_reduced_anomaly,
        results=2,
        is_exact=False,
    ),
}
