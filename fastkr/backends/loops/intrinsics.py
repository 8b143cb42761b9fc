"""Pointers and vectors for Numba, so that its loops read as their C twins and surely vectorise.

Numba's own loops over a few lanes stay scalar. These types compile to LLVM's vectors, which are as
wide as the processor's registers, unless FASTKR_VECTOR_BYTES says otherwise.
"""

import operator
from collections.abc import Callable
from functools import wraps
from typing import Any

import llvmlite.binding
import numba
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import (
    NativeValue,
    lower_builtin,
    models,
    register_model,
    type_callable,
    unbox,
)

from fastkr.backends.runtime.native import chosen_width

# What the loops' annotations call these types.
Reals = Any
Indices = Any
Lanes = Any

_LOCAL_BYTES = 1024  # a tile of the widest vectors
_LARGE_LOCAL_BYTES = 20480  # a chunk of samples with their windows, in float64
_INT32 = ir.IntType(32)
_ROOT_HALF_BITS, _MANTISSA_BITS = 0x3F3504F3, 23  # of float32
_ROOT_BITS = {32: 0x5F3759DF, 64: 0x5FE6EB50C7B537A9}  # the offsets with the least error
_FUSED = ("contract",)


def _widest_vector_bytes() -> int:
    """Those of the processor that Numba compiles for."""
    config: Any = numba.config
    features = config.CPU_FEATURES
    if features is None:
        features = llvmlite.binding.get_host_cpu_features().flatten()
    names = features.split(",") if config.ENABLE_AVX else []
    return 64 if "+avx512f" in names else 32 if "+avx" in names else 16


VECTOR_BYTES = chosen_width(_widest_vector_bytes())


class Pointer(types.CPointer):
    """It can be indexed and added to. Python passes one as an address."""


class Vector(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype, self.count = dtype, 8 * VECTOR_BYTES // dtype.bitwidth
        super().__init__(f"Vector({dtype}, {self.count})")


register_model(Pointer)(numba.core.datamodel.models.PointerModel)


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Vector) -> None:
        element = manager.lookup(kind.dtype).get_value_type()
        super().__init__(manager, kind, ir.VectorType(element, kind.count))


@unbox(Pointer)
def _from_address(kind: Pointer, address: Any, c: Any) -> Any:
    pointer = c.builder.bitcast(c.pyapi.long_as_voidptr(address), c.context.get_value_type(kind))
    return NativeValue(pointer, is_error=c.pyapi.c_api_error())


def _shuffled(builder: Any, a: Any, b: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(a, b, ir.Constant(ir.VectorType(_INT32, len(order)), order))


def _as_vector(context: Any, builder: Any, value: Any, kind: Any, wanted: Vector) -> Any:
    """A number goes into every lane, in the vector's precision."""
    if isinstance(kind, Vector):
        return value
    blank = ir.Constant(context.get_value_type(wanted), None)
    one = builder.insert_element(blank, context.cast(builder, value, kind, wanted.dtype), _INT32(0))
    return _shuffled(builder, one, blank, [0] * wanted.count)


def _define_arithmetic(operation: Any, instruction: str, direction: int | None) -> None:
    @type_callable(operation)
    def typing(_: Any) -> Any:
        def result(a: Any, b: Any) -> Any:
            if direction and isinstance(a, Pointer) and isinstance(b, types.Integer):
                return a
            return a if isinstance(a, Vector) and (b == a or isinstance(b, types.Number)) else None

        return result

    @lower_builtin(operation, Vector, Vector)
    @lower_builtin(operation, Vector, types.Number)
    def on_vectors(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        other = _as_vector(context, builder, values[1], signature.args[1], signature.args[0])
        return getattr(builder, instruction)(values[0], other, flags=_FUSED)

    @lower_builtin(operation, Pointer, types.Integer)
    def on_pointers(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        offset = context.cast(builder, values[1], signature.args[1], types.int64)
        return builder.gep(values[0], [offset if direction == 1 else builder.neg(offset)])


_define_arithmetic(operator.add, "fadd", 1)
_define_arithmetic(operator.iadd, "fadd", 1)
_define_arithmetic(operator.sub, "fsub", -1)
_define_arithmetic(operator.mul, "fmul", None)
_define_arithmetic(operator.truediv, "fdiv", None)


def _primitive(result: Callable[..., Any]) -> Callable[[Callable[..., Any]], Any]:
    """Make an intrinsic of a function that emits its code. `result` gives its type."""

    def decorate(emit: Callable[..., Any]) -> Any:
        def name(*arguments: Any) -> Any:
            raise NotImplementedError(f"{emit.__name__} is for compiled loops only")

        name.__name__ = name.__qualname__ = emit.__name__

        @type_callable(name)
        def typing(_: Any) -> Any:
            return result

        @lower_builtin(name, types.VarArg(types.Any))
        def lowering(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            value = emit(context, builder, signature, *values)
            return context.get_dummy_value() if value is None else value

        return name

    return decorate


def external(like: Callable[..., None], symbol: Callable[[Any], str]) -> Any:
    """Calls a function `like` that one, whose symbol follows from the arguments' types."""

    def emit(context: Any, builder: Any, signature: Any, *values: Any) -> None:
        arguments = [
            value if isinstance(kind, Pointer) else context.cast(builder, value, kind, types.int64)
            for value, kind in zip(values, signature.args, strict=True)
        ]
        kind = ir.FunctionType(cgutils.voidptr_t, [each.type for each in arguments])
        function = cgutils.get_or_insert_function(builder.module, kind, symbol(signature.args))
        builder.call(function, arguments)

    emit.__name__ = like.__name__
    return _primitive(wraps(like)(lambda *arguments: types.none))(emit)


def _vector_at(context: Any, builder: Any, kind: Pointer, p: Any) -> Any:
    return builder.bitcast(p, context.get_value_type(Vector(kind.dtype)).as_pointer())


@_primitive(lambda p: types.int64)
def lanes(context: Any, builder: Any, signature: Any, p: Any) -> Any:
    return context.get_constant(types.int64, Vector(signature.args[0].dtype).count)


@_primitive(lambda p: types.int64)
def item_bytes(context: Any, builder: Any, signature: Any, p: Any) -> Any:
    return context.get_constant(types.int64, signature.args[0].dtype.bitwidth // 8)


@_primitive(lambda p, value: p.dtype)
def real(context: Any, builder: Any, signature: Any, p: Any, value: Any) -> Any:
    """The number in the precision that `p` points to."""
    return context.cast(builder, value, signature.args[1], signature.return_type)


def _on_stack(builder: Any, like: Any, size: int) -> Any:
    # Numba's own helper clears the room byte by byte, which takes LLVM minutes to simplify.
    with builder.goto_entry_block():
        room = builder.alloca(ir.ArrayType(ir.IntType(8), size))
    room.align = 64
    return builder.bitcast(room, like.type)


@_primitive(lambda p: p)
def local(context: Any, builder: Any, signature: Any, p: Any) -> Any:
    """Room on the stack for a tile of numbers like those that `p` points to."""
    return _on_stack(builder, p, _LOCAL_BYTES)


@_primitive(lambda p: p)
def large_local(context: Any, builder: Any, signature: Any, p: Any) -> Any:
    return _on_stack(builder, p, _LARGE_LOCAL_BYTES)


@_primitive(lambda bits: bits)
def lowest_bit(context: Any, builder: Any, signature: Any, bits: Any) -> Any:
    return builder.cttz(bits, cgutils.true_bit)


@_primitive(lambda p: Vector(p.dtype))
def zeros(context: Any, builder: Any, signature: Any, p: Any) -> Any:
    return ir.Constant(context.get_value_type(signature.return_type), None)


@_primitive(lambda p: Vector(p.dtype))
def load(context: Any, builder: Any, signature: Any, p: Any) -> Any:
    return builder.load(_vector_at(context, builder, signature.args[0], p), align=4)


@_primitive(lambda p, vector: types.none if vector == Vector(p.dtype) else None)
def store(context: Any, builder: Any, signature: Any, p: Any, vector: Any) -> None:
    builder.store(vector, _vector_at(context, builder, signature.args[0], p), align=4)


@_primitive(lambda vector: vector)
def backwards(context: Any, builder: Any, signature: Any, vector: Any) -> Any:
    return _shuffled(builder, vector, vector, list(range(signature.return_type.count))[::-1])


def _in_turns(builder: Any, a: Any, b: Any, half: int) -> Any:
    """The lanes of one half of a and of b, in turns."""
    count = a.type.count
    own = range(half * count // 2, (half + 1) * count // 2)
    return _shuffled(builder, a, b, [lane for i in own for lane in (i, i + count)])


@_primitive(lambda a, b: a)
def lower_halves(context: Any, builder: Any, signature: Any, a: Any, b: Any) -> Any:
    return _in_turns(builder, a, b, 0)


@_primitive(lambda a, b: a)
def upper_halves(context: Any, builder: Any, signature: Any, a: Any, b: Any) -> Any:
    return _in_turns(builder, a, b, 1)


@_primitive(lambda a, b: a)
def even_lanes(context: Any, builder: Any, signature: Any, a: Any, b: Any) -> Any:
    return _shuffled(builder, a, b, list(range(0, 2 * a.type.count, 2)))


@_primitive(lambda a, b: a)
def odd_lanes(context: Any, builder: Any, signature: Any, a: Any, b: Any) -> Any:
    return _shuffled(builder, a, b, list(range(1, 2 * a.type.count, 2)))


@_primitive(lambda a, b: a)
def larger(context: Any, builder: Any, signature: Any, a: Any, b: Any) -> Any:
    b = _as_vector(context, builder, b, signature.args[1], signature.return_type)
    return builder.select(builder.fcmp_ordered(">", a, b), a, b)


@_primitive(lambda a, b: a)
def smaller(context: Any, builder: Any, signature: Any, a: Any, b: Any) -> Any:
    b = _as_vector(context, builder, b, signature.args[1], signature.return_type)
    return builder.select(builder.fcmp_ordered("<", a, b), a, b)


@_primitive(lambda vector: vector)
def finite_part(context: Any, builder: Any, signature: Any, vector: Any) -> Any:
    """With 0 for NaN and the infinities."""
    zero = ir.Constant(vector.type, None)
    return builder.select(
        builder.fcmp_ordered("==", builder.fsub(vector, vector), zero), vector, zero
    )


@_primitive(lambda a, b, then, otherwise: a)
def if_less(context: Any, builder: Any, signature: Any, a: Any, b: Any, *choices: Any) -> Any:
    return builder.select(builder.fcmp_ordered("<", a, b), *choices)


@_primitive(lambda a, b, then, otherwise: a)
def if_equal(context: Any, builder: Any, signature: Any, a: Any, b: Any, *choices: Any) -> Any:
    return builder.select(builder.fcmp_ordered("==", a, b), *choices)


def _split_float32(builder: Any, vector: Any) -> tuple[Any, Any]:
    """e and m, where |vector| = 2^e · m and m is from √½ to √2."""
    kind = ir.VectorType(_INT32, vector.type.count)
    sizes, root, places = (
        ir.Constant(kind, [value] * kind.count)
        for value in (2**31 - 1, _ROOT_HALF_BITS, _MANTISSA_BITS)
    )
    bits = builder.and_(builder.bitcast(vector, kind), sizes)
    power = builder.ashr(builder.sub(bits, root), places)
    rest = builder.sub(bits, builder.shl(power, places))
    return builder.sitofp(power, vector.type), builder.bitcast(rest, vector.type)


@_primitive(lambda vector: vector if vector.dtype == types.float32 else None)
def binary_exponent(context: Any, builder: Any, signature: Any, vector: Any) -> Any:
    return _split_float32(builder, vector)[0]


@_primitive(lambda vector: vector if vector.dtype == types.float32 else None)
def mantissa(context: Any, builder: Any, signature: Any, vector: Any) -> Any:
    return _split_float32(builder, vector)[1]


@_primitive(lambda vector: vector)
def rough_inverse_root(context: Any, builder: Any, signature: Any, vector: Any) -> Any:
    """1 / √vector within 4 %, since halving the bits halves the exponent."""
    width = signature.return_type.dtype.bitwidth
    kind = ir.VectorType(ir.IntType(width), vector.type.count)
    offset, one = (ir.Constant(kind, [value] * kind.count) for value in (_ROOT_BITS[width], 1))
    halved = builder.ashr(builder.bitcast(vector, kind), one)
    return builder.bitcast(builder.sub(offset, halved), vector.type)


@_primitive(lambda vector, top: vector)
def over_root(context: Any, builder: Any, signature: Any, vector: Any, top: Any) -> Any:
    """top / √vector, but at most 1."""
    kind = signature.return_type
    name = f"llvm.sqrt.v{kind.count}f{kind.dtype.bitwidth}"
    root = cgutils.get_or_insert_function(
        builder.module, ir.FunctionType(vector.type, [vector.type]), name
    )
    ratio = builder.fdiv(
        _as_vector(context, builder, top, signature.args[1], kind), builder.call(root, [vector])
    )
    one = ir.Constant(vector.type, [1.0] * kind.count)
    return builder.select(builder.fcmp_ordered("<", ratio, one), ratio, one)


@_primitive(lambda source, source_stride, target, target_stride: types.none)
def transpose_tile(context: Any, builder: Any, signature: Any, *arguments: Any) -> None:
    """target[c][r] = source[r][c] for as many rows and columns as there are lanes."""
    source, source_stride, target, target_stride = arguments
    kind = signature.args[0]
    count = Vector(kind.dtype).count

    def row(p: Any, stride: Any, index: int) -> Any:
        start = builder.gep(p, [builder.mul(stride, stride.type(index))])
        return _vector_at(context, builder, kind, start)

    tile = [builder.load(row(source, source_stride, r), align=4) for r in range(count)]
    for _ in range(count.bit_length() - 1):
        pairs = zip(tile[: count // 2], tile[count // 2 :], strict=True)
        tile = [_in_turns(builder, a, b, half) for a, b in pairs for half in (0, 1)]
    for r, vector in enumerate(tile):
        builder.store(vector, row(target, target_stride, r), align=4)


def _prefetch(builder: Any, p: Any, locality: int) -> None:
    kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, _INT32, _INT32, _INT32])
    function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
    address = builder.bitcast(p, cgutils.voidptr_t)
    builder.call(function, [address, _INT32(0), _INT32(locality), _INT32(1)])


@_primitive(lambda p: types.none)
def prefetch(context: Any, builder: Any, signature: Any, p: Any) -> None:
    _prefetch(builder, p, 3)


@_primitive(lambda p: types.none)
def fetch(context: Any, builder: Any, signature: Any, p: Any) -> None:
    """For later: into the second cache only."""
    _prefetch(builder, p, 2)


@_primitive(lambda p, count: types.none)
def clear(context: Any, builder: Any, signature: Any, p: Any, count: Any) -> None:
    size = builder.mul(count, count.type(signature.args[0].dtype.bitwidth // 8))
    cgutils.memset(builder, builder.bitcast(p, cgutils.voidptr_t), size, 0)


@_primitive(lambda target, source, count: types.none)
def copy(context: Any, builder: Any, signature: Any, target: Any, source: Any, count: Any) -> None:
    cgutils.raw_memmove(builder, target, source, count, signature.args[0].dtype.bitwidth // 8)
