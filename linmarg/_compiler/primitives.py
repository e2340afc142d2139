"""The table of every operation that can be traced and compiled.

To add one, add an entry: a `Primitive` if it needs vector code of its own, or a plain
function if it can be written in terms of other entries.
"""

import math
import operator
from collections.abc import Callable

import attrs
import numpy as np
from scipy import special

from .._algebra import double_double, kepler
from .._runtime import lanes
from .._runtime.lanes import Mask, Real, at_least, at_most, where
from . import arithmetic, exponentials, piecewise, rewrites, trigonometry
from .arithmetic import has_exact_quotient
from .graph import Operation
from .trigonometry import is_reducible


@attrs.frozen
class Primitive:
    #: Its vector code.
    code: Callable[..., Real | Mask | tuple[Real, ...]]
    #: About how many instructions that is.
    cost: int = 1
    #: For which arguments that code is right. Any other sample is left to NumPy.
    domain: Callable[..., Mask] | None = None
    results: int = 1
    #: Whether the code also gives NumPy's result for whole numbers and booleans.
    takes_integers: bool = False
    #: How many of its first arguments it takes as true or false.
    conditions: int = 0
    #: Whether it repeats, so that an error in a large argument is one in the result.
    is_periodic: bool = False
    #: Whether it gives the same bits as NumPy, and not merely nearly the same.
    is_exact: bool = True


def _simple(code: Callable[..., Real | Mask]) -> Primitive:
    return Primitive(code, takes_integers=True)


def _logical(code: Callable[..., Mask]) -> Primitive:
    return Primitive(code, takes_integers=True, conditions=2)


def _elementary(code: Callable[..., Real], cost: int) -> Primitive:
    return Primitive(code, cost, is_exact=False)


def _circular(code: Callable[[Real], Real], cost: int) -> Primitive:
    return Primitive(code, cost, is_reducible, is_periodic=True, is_exact=False)


def _with_quotient(code: Callable[[Real, Real], Real]) -> Primitive:
    return Primitive(code, 20, has_exact_quotient, is_periodic=True)


PRIMITIVES: dict[Operation, Primitive | Operation] = {
    # Arithmetic, which gives the same bits as NumPy.
    np.add: _simple(operator.add),
    np.subtract: _simple(operator.sub),
    np.multiply: _simple(operator.mul),
    np.negative: _simple(operator.neg),
    np.positive: _simple(lambda x: x),
    np.absolute: _simple(abs),
    np.square: _simple(lambda x: x * x),
    np.sign: _simple(arithmetic.sign),
    np.fabs: Primitive(abs),
    np.copysign: Primitive(lanes.copysign),
    np.divide: Primitive(operator.truediv, 5),
    np.reciprocal: Primitive(lambda x: 1 / x, 5),
    np.sqrt: Primitive(lanes.sqrt, 8),
    np.fmod: _with_quotient(arithmetic.fmod),
    np.remainder: _with_quotient(arithmetic.remainder),
    np.floor_divide: _with_quotient(arithmetic.floor_divide),
    np.divmod: lambda a, b: (a // b, a % b),
    np.rint: Primitive(lanes.rint),
    np.floor: Primitive(lanes.floor),
    np.ceil: Primitive(lambda x: -lanes.floor(-x)),
    np.trunc: Primitive(lanes.trunc),
    np.fix: np.trunc,
    np.round: rewrites.rounded,
    np.around: rewrites.rounded,
    np.deg2rad: lambda x: x * (math.pi / 180),
    np.radians: np.deg2rad,
    np.rad2deg: lambda x: x * (180 / math.pi),
    np.degrees: np.rad2deg,
    np.polyval: rewrites.polyval,
    # Comparisons, logic and choices.
    np.less: _simple(operator.lt),
    np.less_equal: _simple(operator.le),
    np.greater: _simple(operator.gt),
    np.greater_equal: _simple(operator.ge),
    np.equal: _simple(Real.equals),
    np.not_equal: _simple(lambda a, b: ~a.equals(b)),
    np.isnan: _simple(Real.is_nan),
    np.isinf: _simple(lambda x: abs(x).equals(math.inf)),
    np.isfinite: _simple(arithmetic.is_finite),
    np.logical_and: _logical(operator.and_),
    np.logical_or: _logical(operator.or_),
    np.logical_xor: _logical(operator.xor),
    np.logical_not: _logical(operator.invert),
    np.where: Primitive(where, takes_integers=True, conditions=1),
    np.minimum: _simple(lambda a, b: where(b.is_nan(), b, at_most(a, b))),
    np.maximum: _simple(lambda a, b: where(b.is_nan(), b, at_least(a, b))),
    np.fmin: _simple(lambda a, b: where(a.is_nan(), b, at_most(a, b))),
    np.fmax: _simple(lambda a, b: where(a.is_nan(), b, at_least(a, b))),
    np.heaviside: Primitive(arithmetic.heaviside, 4),
    np.clip: rewrites.clip,
    np.select: rewrites.select,
    np.nan_to_num: rewrites.nan_to_num,
    # Powers, exponentials and logarithms.
    np.power: rewrites.power,
    np.float_power: _elementary(exponentials.power, 70),
    rewrites.exp_of_product: Primitive(
        exponentials.exp_of_product,
        22,
        lambda a, high, low: arithmetic.is_finite(a),
        is_exact=False,
    ),
    np.cbrt: _elementary(exponentials.cbrt, 60),
    np.hypot: _elementary(exponentials.hypot, 20),
    np.exp: _elementary(exponentials.exp, 18),
    np.exp2: _elementary(exponentials.exp2, 22),
    np.expm1: _elementary(exponentials.expm1, 24),
    np.log: _elementary(exponentials.log, 30),
    np.log2: _elementary(exponentials.log2, 30),
    np.log10: _elementary(exponentials.log10, 45),
    np.log1p: _elementary(exponentials.log1p, 40),
    np.logaddexp: rewrites.logaddexp,
    np.logaddexp2: rewrites.logaddexp2,
    np.sinh: _elementary(exponentials.sinh, 36),
    np.cosh: _elementary(exponentials.cosh, 24),
    np.tanh: _elementary(exponentials.tanh, 30),
    np.arcsinh: _elementary(exponentials.arcsinh, 60),
    np.arccosh: _elementary(exponentials.arccosh, 55),
    np.arctanh: _elementary(exponentials.arctanh, 48),
    special.expit: _elementary(exponentials.expit, 24),
    special.erf: _elementary(exponentials.erf, 45),
    special.erfc: _elementary(exponentials.erfc, 52),
    special.ndtr: lambda x: 0.5 * special.erfc(x * -math.sqrt(0.5)),
    # Trigonometry.
    np.sin: _circular(trigonometry.sin, 20),
    np.cos: _circular(trigonometry.cos, 20),
    np.tan: _circular(trigonometry.tan, 32),
    np.sinc: rewrites.sinc,
    np.arcsin: _elementary(trigonometry.arcsin, 50),
    np.arccos: _elementary(trigonometry.arccos, 50),
    np.arctan: _elementary(trigonometry.arctan, 40),
    np.arctan2: _elementary(trigonometry.arctan2, 40),
    # New arrays, and tables.
    np.zeros_like: rewrites.zeros_like,
    np.empty_like: rewrites.zeros_like,
    np.ones_like: rewrites.ones_like,
    np.full_like: rewrites.full_like,
    np.copy: lambda a: a.copy(),
    np.shape: lambda a: a.shape,
    np.ndim: lambda a: a.ndim,
    np.interp: rewrites.interp,
    piecewise.evaluate_piecewise: _elementary(piecewise.look_up, 80),
    # The steps of linmarg's own bases that keep more digits than NumPy's would.
    double_double.product_error: Primitive(lambda a, b: lanes.fused(a, b, -(a * b))),
    double_double.cos_sin_of_turns: Primitive(
        trigonometry.cos_sin_of_turns, 12, results=2, is_exact=False
    ),
    kepler.sine_and_versine: Primitive(
        trigonometry.sine_and_versine,
        44,
        trigonometry.is_reduced_anomaly,
        results=2,
        is_exact=False,
    ),
}

#: On booleans, the operators &, |, ^ and ~ are logic. On integers they are not traced.
ON_BOOLEANS: dict[Operation, Operation] = {
    np.bitwise_and: np.logical_and,
    np.bitwise_or: np.logical_or,
    np.bitwise_xor: np.logical_xor,
    np.invert: np.logical_not,
}
