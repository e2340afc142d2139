"""Record an operation on numbers of any of NumPy's types as operations on doubles."""

import math
import operator
from typing import Any

import numpy as np
from scipy import special

from ..elementary.piecewise import Piecewise
from ..graph.inner_loops import InnerLoop
from ..graph.primitives import PRIMITIVES, Primitive
from ..graph.recorder import Recorder
from .complex_numbers import COMPLEX_RULES
from .scaled_rows import log_or_power
from .storage import Parts

OPERANDS = int, float, complex, np.number, np.bool_, np.ndarray, Piecewise
#: Below this, doubles hold every whole number, and a few ulp are less than one.
_EXACT_INTEGERS = 2.0**48
#: The types that doubles can stand for.
_TYPES = {np.dtype(kind) for kind in (bool, np.int64, float, complex)}

OPERATORS: dict[Any, np.ufunc] = {
    **{operator.add: np.add, operator.sub: np.subtract, operator.mul: np.multiply},
    **{operator.truediv: np.divide, operator.floordiv: np.floor_divide},
    **{operator.mod: np.remainder, operator.pow: np.power, divmod: np.divmod},
    **{operator.neg: np.negative, operator.pos: np.positive, operator.abs: np.absolute},
    **{operator.lt: np.less, operator.le: np.less_equal, operator.eq: np.equal},
    **{operator.gt: np.greater, operator.ge: np.greater_equal},
    **{operator.ne: np.not_equal, operator.matmul: np.matmul},
    **{operator.and_: np.bitwise_and, operator.or_: np.bitwise_or},
    **{operator.xor: np.bitwise_xor, operator.invert: np.invert},
}
#: On zeros and ones, the operators &, |, ^ and ~ are logic.
_LOGIC: dict[Any, np.ufunc] = {
    np.bitwise_and: np.logical_and,
    np.bitwise_or: np.logical_or,
    np.bitwise_xor: np.logical_xor,
    np.invert: np.logical_not,
}
#: The math module's functions whose ufunc has another name, or another meaning.
_MATH = {"pow": np.power, "lgamma": special.gammaln, "remainder": None}


def operation_for(function: Any, count: int) -> Any:
    """The ufunc or the primitive that a call with that many arguments amounts to."""
    if function in OPERATORS:
        return OPERATORS[function]
    if getattr(function, "__self__", None) is math:
        name = function.__name__
        names = (np, name), (special, name), (np, "arc" + name.removeprefix("a"))
        ufuncs = (getattr(module, alias, None) for module, alias in names)
        ufunc = _MATH.get(name, next((u for u in ufuncs if type(u) is np.ufunc), None))
        return ufunc if getattr(ufunc, "nin", None) == count else None
    if isinstance(function, np.ufunc):
        return function if function.signature is None or function is np.matmul else None
    return function if function in PRIMITIVES and function is not np.where else None


def _is_numpys(operation: Any) -> bool:
    is_ufunc = isinstance(operation, np.ufunc)
    return not is_ufunc or getattr(np, operation.__name__, None) is operation


def _special_reports_errors() -> bool:
    """Compiled code could not pass them on. A lack of memory is always reported."""
    return any(v != "ignore" for k, v in special.geterr().items() if k != "memory")


def is_outside(operation: Any) -> bool:
    """Whether it is a ufunc that is not known to be harmless on any value."""
    return not _is_numpys(operation) and operation not in PRIMITIVES


def _assume_whole(recorder: Recorder, value: Any) -> Any:
    recorder.assume(
        np.logical_and(np.rint(value) == value, abs(value) < _EXACT_INTEGERS)
    )
    return value + 0.0  # An integer has no negative zero.


def cast(recorder: Recorder, parts: Parts, before: Any, after: Any) -> Parts:
    if after not in _TYPES or (before.kind == "c" and after.kind != "c"):
        recorder.decline(f"it converts a parameter to {after}")
    if after.kind == "c":
        return (*parts, 0.0)[:2]
    if after.kind == "b" and before.kind != "b":
        return (recorder.lift(parts[0]) != 0,)
    if after.kind == "i" and before.kind == "f":
        return (_assume_whole(recorder, np.trunc(recorder.lift(parts[0]))),)
    return parts


def _by_inner_loop(
    recorder: Recorder, ufunc: Any, operands: list[Parts], values: Any, results: Any
) -> list[Parts]:
    loop = InnerLoop.of(ufunc, values, results)
    if loop is None:
        recorder.decline(f"it calls {ufunc.__name__} on a parameter")
    if loop not in PRIMITIVES:
        PRIMITIVES[loop] = Primitive(
            None, None, loop.COST, None, loop.results, is_exact=False
        )
    arguments = [
        part
        for parts, width in zip(operands, loop.widths, strict=False)
        for part in (*parts, 0.0)[:width]
    ]
    found = recorder.apply(loop, recorder.guard_of(arguments), *arguments)
    each = iter(found if loop.results > 1 else [found])
    return [tuple(next(each) for _ in range(n)) for n in loop.widths[len(operands) :]]


def record(
    recorder: Recorder, operation: Any, operands: list[Parts], values: Any, results: Any
) -> list[Parts]:
    """The parts of each result. NumPy has made ``results`` from ``values``."""
    dtype = np.asarray(results[0]).dtype
    common = np.result_type(*(v for v in values if type(v) is not Piecewise), dtype)
    if dtype not in _TYPES or common not in _TYPES:
        recorder.decline(f"{operation.__name__} works in {common}, and not in doubles")
    if np.geterr()["under"] == "raise":  # No result shows that there was an underflow.
        recorder.decline("it has NumPy raise an error on underflow")
    if not _is_numpys(operation) and _special_reports_errors():
        recorder.decline("it has scipy.special report its errors")
    if operation in _LOGIC and (dtype.kind == "b" or operation is not np.invert):
        for (part,) in operands if dtype.kind == "i" else ():
            recorder.assume(np.logical_or(part == 0, part == 1))
        operation = _LOGIC[operation]
    if common.kind == "c" and operation in COMPLEX_RULES:
        found = [COMPLEX_RULES[operation](recorder, *operands)]
    elif common.kind != "c" and operation in PRIMITIVES:
        reals = [parts[0] for parts in operands]
        is_log = operation in (np.log, np.power) and dtype.kind == "f"
        real = log_or_power(recorder, *reals) if is_log else None
        real = recorder.apply(operation, *reals) if real is None else real
        found = [(part,) for part in (real if type(real) is tuple else [real])]
    else:
        found = _by_inner_loop(recorder, operation, operands, values, results)
    if dtype.kind == "i":
        return [(_assume_whole(recorder, part),) for (part,) in found]
    if dtype.kind == "b" and operation is np.add:  # True + True is True.
        return [(found[0][0] != 0,)]
    # Python's own numbers raise an error where NumPy's become infinite or NaN.
    if type(results[0]) in (float, complex) or "raise" in np.geterr().values():
        for part in found[0]:
            recorder.assume(np.isfinite(part))
    return found
