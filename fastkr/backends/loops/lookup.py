"""Intrinsics that give each lane a number from a place of its own."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from fastkr.backends.loops.intrinsics import Vector, _primitive, _vector_at

_INT32 = ir.IntType(32)


def _applied(builder: Any, name: str, kind: Vector, vector: Any) -> Any:
    symbol = f"llvm.{name}.v{kind.count}f{kind.dtype.bitwidth}"
    signature = ir.FunctionType(vector.type, [vector.type])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, symbol), [vector])


@_primitive(lambda p: Vector(p.dtype))
def lane_numbers(context: Any, builder: Any, signature: Any, p: Any) -> Any:
    kind = signature.return_type
    return ir.Constant(context.get_value_type(kind), [float(lane) for lane in range(kind.count)])


@_primitive(lambda vector: vector)
def floors(context: Any, builder: Any, signature: Any, vector: Any) -> Any:
    return _applied(builder, "floor", signature.return_type, vector)


@_primitive(lambda vector: vector)
def magnitudes(context: Any, builder: Any, signature: Any, vector: Any) -> Any:
    return _applied(builder, "fabs", signature.return_type, vector)


def _integers(builder: Any, places: Any) -> Any:
    return builder.fptosi(places, ir.VectorType(_INT32, places.type.count))


def _each_lane(builder: Any, like: Any, indices: Any, item: Any) -> Any:
    result = ir.Constant(like.type, None)
    for lane in map(_INT32, range(like.type.count)):
        result = builder.insert_element(result, item(builder.extract_element(indices, lane)), lane)
    return result


def _permuted(builder: Any, vector: Any, indices: Any) -> Any:
    """LLVM makes one instruction of this where the processor has it."""
    count = vector.type.count
    within = builder.and_(indices, ir.Constant(indices.type, [count - 1] * count))
    return _each_lane(builder, vector, within, lambda index: builder.extract_element(vector, index))


@_primitive(lambda p, places: places)
def pick_in_one(context: Any, builder: Any, signature: Any, p: Any, places: Any) -> Any:
    """p[int(place)], for places from 0 to under the count of lanes."""
    vector = builder.load(_vector_at(context, builder, signature.args[0], p), align=4)
    return _permuted(builder, vector, _integers(builder, places))


@_primitive(lambda p, places: places)
def pick_in_two(context: Any, builder: Any, signature: Any, p: Any, places: Any) -> Any:
    """p[int(place)], for places from 0 to under twice the count of lanes."""
    first, indices = _vector_at(context, builder, signature.args[0], p), _integers(builder, places)
    low, high = (
        _permuted(builder, builder.load(builder.gep(first, [_INT32(which)]), align=4), indices)
        for which in (0, 1)
    )
    count = places.type.count
    is_high = builder.icmp_signed(">", indices, ir.Constant(indices.type, [count - 1] * count))
    return builder.select(is_high, high, low)


@_primitive(lambda p, lines, stride, places: types.UniTuple(places, 2))
def pick_pairs(context: Any, builder: Any, signature: Any, p: Any, *arguments: Any) -> Any:
    """p[int(line) * stride + int(place)], and the numbers after those."""
    lines, stride, places = arguments
    count, starts = places.type.count, _integers(builder, lines)
    strides = _each_lane(builder, starts, starts, lambda _: builder.trunc(stride, _INT32))
    indices = builder.add(builder.mul(starts, strides), _integers(builder, places))
    pair = ir.VectorType(places.type.element, 2).as_pointer()
    found = [
        builder.load(
            builder.bitcast(builder.gep(p, [builder.extract_element(indices, _INT32(i))]), pair),
            align=4,
        )
        for i in range(count)
    ]

    def joined(a: Any, b: Any, order: range) -> Any:
        return builder.shuffle_vector(
            a, b, ir.Constant(ir.VectorType(_INT32, len(order)), [*order])
        )

    while len(found) > 2:
        both = range(2 * found[0].type.count)
        found = [joined(a, b, both) for a, b in zip(found[::2], found[1::2], strict=True)]
    halves = [joined(found[0], found[1], range(start, 2 * count, 2)) for start in (0, 1)]
    return context.make_tuple(builder, signature.return_type, halves)
