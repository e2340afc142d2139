"""A numba type that holds one double for each of `WIDTH` samples.

Arithmetic on it is vector arithmetic by construction, on whatever unit the machine
has, and its values stay in registers. Products and sums may fuse, and no other
fast-math liberty is taken. Pointers are raw, so the plan answers for all bounds.
"""

import operator
from collections.abc import Callable
from typing import Any, TypeAlias

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import (
    intrinsic,
    lower_builtin,
    models,
    register_model,
    type_callable,
)

from .jit import WIDTH

Lanes: TypeAlias = Any
Pointer: TypeAlias = Any

_DOUBLES = ir.VectorType(ir.DoubleType(), WIDTH)
_BITS = ir.VectorType(ir.IntType(64), WIDTH)


class _LanesType(types.Type):  # type: ignore[misc]
    pass


_lanes = _LanesType("Lanes")
_floats = types.CPointer(types.float64)
_integers = types.CPointer(types.int64)
register_model(_LanesType)(
    type(
        "_LanesModel",
        (models.PrimitiveModel,),
        {"__init__": lambda s, m, t: models.PrimitiveModel.__init__(s, m, t, _DOUBLES)},
    )
)


def _spread(builder: Any, value: Any) -> Any:
    if value.type == _DOUBLES:
        return value
    first = builder.insert_element(_DOUBLES(ir.Undefined), value, ir.IntType(32)(0))
    zeros = ir.VectorType(ir.IntType(32), WIDTH)(None)
    return builder.shuffle_vector(first, first, zeros)


def _operator(symbols: list[Any], instruction: str) -> None:
    def typer(a: Any, b: Any) -> Any:
        return (
            _lanes if _lanes in (a, b) and {a, b} <= {_lanes, types.float64} else None
        )

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        operands = (_spread(builder, value) for value in args)
        return getattr(builder, instruction)(*operands, flags=("contract",))

    for symbol in symbols:
        type_callable(symbol)(lambda context: typer)
        for pair in (_lanes, _lanes), (_lanes, types.float64), (types.float64, _lanes):
            lower_builtin(symbol, *pair)(lower)


_operator([operator.add, operator.iadd], "fadd")
_operator([operator.sub, operator.isub], "fsub")
_operator([operator.mul, operator.imul], "fmul")
_operator([operator.truediv], "fdiv")


def _primitive(
    name: str, result: Any, kinds: list[Any], build: Callable[..., Any]
) -> Any:
    """A function for kernels. Where ``kinds`` has lanes, a float serves as well."""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        values = [
            _spread(builder, value)
            if kind == _lanes
            else context.cast(builder, value, given, kind)
            for value, given, kind in zip(
                cgutils.unpack_tuple(builder, args[0]),
                signature.args[0],
                kinds,
                strict=True,
            )
        ]
        if result == _lanes:
            # This keeps the caller's loops rolled. They are short and a step is already
            # wide, so the set-up of an unrolled loop costs more than it saves.
            builder.function.attributes.add("optsize")
        value = build(builder, *values)
        return context.get_dummy_value() if result == types.void else value

    def define(context: Any, *args: Any) -> Any:
        return result(types.StarArgTuple.from_types(args)), lower

    define.__name__ = name
    return intrinsic(define)


def _llvm(name: str) -> Callable[..., Any]:
    def build(builder: Any, *values: Any) -> Any:
        kind = values[0].type
        suffix = f"v{WIDTH}f64" if kind == _DOUBLES else "f64"
        function = cgutils.get_or_insert_function(
            builder.module,
            ir.FunctionType(kind, [kind] * len(values)),
            f"llvm.{name}.{suffix}",
        )
        return builder.call(function, values)

    return build


def _bitwise(name: str, count: int, build: Callable[..., Any]) -> Any:
    def on_bits(builder: Any, *values: Any) -> Any:
        bits = build(builder, *(builder.bitcast(value, _BITS) for value in values))
        return builder.bitcast(bits, _DOUBLES)

    return _primitive(name, _lanes, [_lanes] * count, on_bits)


def _bits(value: int) -> Any:
    return _BITS([value] * WIDTH)


def _vector_at(builder: Any, pointer: Any, index: Any) -> Any:
    offset = builder.mul(index, index.type(WIDTH))
    return builder.bitcast(builder.gep(pointer, [offset]), _DOUBLES.as_pointer())


def _pointer(name: str, kind: Any, element: Any) -> Any:
    def build(builder: Any, address: Any) -> Any:
        return builder.inttoptr(address, element.as_pointer())

    return _primitive(name, kind, [types.int64], build)


def _call(builder: Any, address: Any, *values: Any) -> None:
    kind = ir.FunctionType(ir.VoidType(), [value.type for value in values])
    builder.call(builder.inttoptr(address, kind.as_pointer()), values)


def _gather(builder: Any, pointer: Any, stride: Any) -> Any:
    vector = _DOUBLES(ir.Undefined)
    for lane in range(WIDTH):
        value = builder.load(
            builder.gep(pointer, [builder.mul(stride, stride.type(lane))])
        )
        vector = builder.insert_element(vector, value, ir.IntType(32)(lane))
    return vector


def _define_horner(context: Any, x: Any, coefficients: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        terms = [_spread(builder, c) for c in cgutils.unpack_tuple(builder, args[1])]
        total = terms.pop()
        for term in reversed(terms):
            total = _llvm("fmuladd")(builder, total, args[0], term)
        return total

    return _lanes(x, coefficients), lower


#: horner(x, (c0, c1, ...)): c0 + c1 x + ...
horner = intrinsic(_define_horner)
spread = _primitive("spread", _lanes, [_lanes], lambda builder, value: value)
sqrt = _primitive("sqrt", _lanes, [_lanes], _llvm("sqrt"))
absolute = _primitive("absolute", _lanes, [_lanes], _llvm("fabs"))
rint = _primitive("rint", _lanes, [_lanes], _llvm("rint"))
copysign = _primitive("copysign", _lanes, [_lanes] * 2, _llvm("copysign"))
#: a b + c with one rounding.
fma = _primitive("fma", _lanes, [_lanes] * 3, _llvm("fma"))
scalar_fma = _primitive("scalar_fma", types.float64, [types.float64] * 3, _llvm("fma"))
#: if_less(a, b, x, y): x where a < b, and y elsewhere or where either is NaN.
if_less = _primitive(
    "if_less",
    _lanes,
    [_lanes] * 4,
    lambda builder, a, b, x, y: builder.select(builder.fcmp_ordered("<", a, b), x, y),
)
#: if_odd(m, x, y): x where the last bit of m is set, and y elsewhere.
if_odd = _bitwise(
    "if_odd",
    3,
    lambda b, m, x, y: b.select(
        b.icmp_unsigned("!=", b.and_(m, _bits(1)), _bits(0)), x, y
    ),
)
#: flip(x, m): -x where the last bit but one of m is set.
flip = _bitwise(
    "flip", 2, lambda b, x, m: b.xor(x, b.and_(b.shl(m, _bits(62)), _bits(-(2**63))))
)
negative = _primitive("negative", _lanes, [_lanes], lambda builder, x: builder.fneg(x))
#: For a positive x = 2^e f with f in [1, 2): f, and 2^52 + 1023 + e.
fraction = _bitwise(
    "fraction", 1, lambda b, x: b.or_(b.and_(x, _bits(2**52 - 1)), _bits(1023 << 52))
)
exponent = _bitwise(
    "exponent", 1, lambda b, x: b.or_(b.lshr(x, _bits(52)), _bits(1075 << 52))
)
#: x^(-1/3) to 4%, from a third of the bit pattern.
rough_inverse_cbrt = _bitwise(
    "rough_inverse_cbrt",
    1,
    lambda b, x: b.sub(
        _bits(0x553EF0FF289DD796), b.mul(b.lshr(x, _bits(32)), _bits(0x55555555))
    ),
)

floats_at = _pointer("floats_at", _floats, ir.DoubleType())
integers_at = _pointer("integers_at", _integers, ir.IntType(64))
#: advance(pointer, n): the pointer n doubles on.
advance = _primitive(
    "advance", _floats, [_floats, types.int64], lambda b, p, n: b.gep(p, [n])
)
#: load(pointer, i) and store(pointer, i, lanes) count in whole vectors.
load = _primitive(
    "load",
    _lanes,
    [_floats, types.int64],
    lambda b, p, i: b.load(_vector_at(b, p, i), align=8),
)
store = _primitive(
    "store",
    types.void,
    [_floats, types.int64, _lanes],
    lambda b, p, i, value: b.store(value, _vector_at(b, p, i), align=8),
)
#: broadcast(pointer, i): the double pointer[i] in every lane.
broadcast = _primitive(
    "broadcast",
    _lanes,
    [_floats, types.int64],
    lambda b, p, i: _spread(b, b.load(b.gep(p, [i]))),
)
#: gather(pointer, stride): pointer[lane * stride] in each lane.
gather = _primitive("gather", _lanes, [_floats, types.int64], _gather)
#: call_filler(address, x, factors, stride, rows, registers, arguments, columns)
call_filler = _primitive(
    "call_filler",
    types.void,
    [
        types.int64,
        _floats,
        _floats,
        types.int64,
        types.int64,
        _floats,
        _integers,
        _floats,
    ],
    _call,
)
