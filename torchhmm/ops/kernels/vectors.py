"""Explicit SIMD values for kernels.

LLVM leaves loops as short as a tag set scalar, so the kernels spell their vectors out. A *block* is 64 bytes
of floats; LLVM maps it onto whatever registers the CPU has. Arrays are C-contiguous and are indexed as if
flat, with no bounds check.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

BLOCK_BYTES = 64

_INT32 = ir.IntType(32)


class Vector(types.Type):
    def __init__(self, dtype: Any, lanes: int) -> None:
        self.dtype, self.lanes = dtype, lanes
        super().__init__(f"Vector({dtype}, {lanes})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        element = manager.lookup(vector.dtype).get_value_type()
        super().__init__(manager, vector, ir.VectorType(element, vector.lanes))


def _blocks_of(array: Any, blocks: int = 1) -> Vector:
    return Vector(array.dtype, blocks * BLOCK_BYTES * 8 // array.dtype.bitwidth)


def _address(context: Any, builder: Any, array_type: Any, array: Any, index: Any, vector_type: Any) -> Any:
    data = context.make_array(array_type)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [index]), vector_type.as_pointer())


def _broadcast(builder: Any, value: Any, lanes: int) -> Any:
    single = builder.insert_element(ir.VectorType(value.type, lanes)(ir.Undefined), value, _INT32(0))
    return builder.shuffle_vector(single, single, ir.VectorType(_INT32, lanes)(None))


def _first_lanes(builder: Any, count: Any, lanes: int) -> Any:
    numbers = ir.VectorType(_INT32, lanes)(list(range(lanes)))
    return builder.icmp_signed("<", numbers, _broadcast(builder, builder.trunc(count, _INT32), lanes))


def _call(builder: Any, name: str, vector: Vector, result: Any, arguments: list[Any], suffix: str = "") -> Any:
    signature = ir.FunctionType(result, [argument.type for argument in arguments])
    name = f"llvm.{name}.v{vector.lanes}f{vector.dtype.bitwidth}{suffix}"
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), arguments)


def _maximum(builder: Any, left: Any, right: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", left, right), left, right)


@intrinsic
def lanes_of(_: Any, array: Any) -> Any:
    """The lanes in one block, as a constant; `itemsize` would be read and divided by at run time."""
    return types.int64(array), lambda context, builder, signature, arguments: ir.IntType(64)(_blocks_of(array).lanes)


@intrinsic(prefer_literal=True)
def fill(_: Any, array: Any, value: Any, blocks: Any) -> Any:
    """`blocks` (a constant) blocks of `array`'s element type, with `value` in every lane."""
    if not isinstance(blocks, types.IntegerLiteral):
        return None
    vector = _blocks_of(array, blocks.literal_value)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _broadcast(builder, arguments[1], vector.lanes)

    return vector(array, array.dtype, blocks), generate


@intrinsic(prefer_literal=True)
def load(_: Any, array: Any, index: Any, blocks: Any) -> Any:
    if not isinstance(blocks, types.IntegerLiteral):
        return None
    vector = _blocks_of(array, blocks.literal_value)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(
            _address(context, builder, array, arguments[0], arguments[1], context.get_value_type(vector)), align=1
        )

    return vector(array, types.int64, blocks), generate


@intrinsic
def item(_: Any, array: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(
            _address(context, builder, array, arguments[0], arguments[1], context.get_value_type(array.dtype))
        )

    return array.dtype(array, types.int64), generate


@intrinsic
def store(_: Any, array: Any, index: Any, vector: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(
            arguments[2], _address(context, builder, array, arguments[0], arguments[1], arguments[2].type), align=1
        )

    return (types.void(array, types.int64, vector), generate) if array.dtype == vector.dtype else None


@intrinsic
def load_part(_: Any, like: Any, array: Any, index: Any, count: Any, padding: Any) -> Any:
    """One block of `like`'s element type: up to `count` elements of `array`, then `padding`."""
    vector = _blocks_of(like)
    stored = Vector(array.dtype, vector.lanes)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        _, data, start, size, rest = arguments
        kind = context.get_value_type(stored)
        address = _address(context, builder, array, data, start, kind)
        operands = [
            address,
            _INT32(1),
            _first_lanes(builder, size, vector.lanes),
            _broadcast(builder, rest, vector.lanes),
        ]
        loaded = _call(builder, "masked.load", stored, kind, operands, ".p0")
        return loaded if stored == vector else builder.fpext(loaded, context.get_value_type(vector))

    return vector(like, array, types.int64, types.int64, array.dtype), generate


@intrinsic
def store_part(_: Any, array: Any, index: Any, count: Any, vector: Any) -> Any:
    """Store up to `count` lanes, rounded to `array`'s element type."""
    stored = Vector(array.dtype, vector.lanes)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data, start, size, values = arguments
        kind = context.get_value_type(stored)
        values = values if stored == vector else builder.fptrunc(values, kind)
        address = _address(context, builder, array, data, start, kind)
        operands = [values, address, _INT32(1), _first_lanes(builder, size, vector.lanes)]
        _call(builder, "masked.store", stored, ir.VoidType(), operands, ".p0")

    return types.void(array, types.int64, types.int64, vector), generate


def _lanewise(build: Callable[[Any, Any, Any], Any]) -> Any:
    """An operation on a vector and a vector or a number."""

    @intrinsic
    def operation(_: Any, left: Any, right: Any) -> Any:
        is_number = not isinstance(right, Vector)

        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            other = _broadcast(builder, arguments[1], left.lanes) if is_number else arguments[1]
            return build(builder, arguments[0], other)

        return left(left, left.dtype if is_number else left), generate

    return operation


def _overload_operator(symbols: tuple[Any, ...], build: Callable[[Any, Any, Any], Any]) -> None:
    operation = _lanewise(build)

    def choose(left, right):  # type: ignore[no-untyped-def]  # Numba wants the lambda's very signature
        return (lambda left, right: operation(left, right)) if isinstance(left, Vector) else None

    for symbol in symbols:
        overload(symbol)(choose)


_overload_operator((operator.add, operator.iadd), lambda builder, left, right: builder.fadd(left, right))
_overload_operator((operator.sub, operator.isub), lambda builder, left, right: builder.fsub(left, right))
_overload_operator((operator.mul, operator.imul), lambda builder, left, right: builder.fmul(left, right))
_overload_operator((operator.truediv,), lambda builder, left, right: builder.fdiv(left, right))

maximum = _lanewise(_maximum)
"""The right operand wins where either is NaN."""


@intrinsic
def multiply_add(_: Any, left: Any, right: Any, addend: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _call(builder, "fmuladd", left, arguments[0].type, list(arguments))

    return left(left, left, left), generate


def _reduction(build: Callable[[Any, Any, Any], Any]) -> Any:
    @intrinsic
    def reduce(_: Any, vector: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            value = arguments[0]
            while (half := value.type.count // 2) > 0:
                picks = (ir.VectorType(_INT32, half)(list(range(first, first + half))) for first in (0, half))
                value = build(builder, *[builder.shuffle_vector(value, value, pick) for pick in picks])
            return builder.extract_element(value, _INT32(0))

        return vector.dtype(vector), generate

    return reduce


lane_sum = _reduction(lambda builder, left, right: builder.fadd(left, right))
lane_max = _reduction(_maximum)


def _comparison(build: Callable[[Any, Any, Any], Any]) -> Any:
    """A test of two vectors, giving an integer whose bit i is lane i's outcome."""

    @intrinsic
    def compare(_: Any, left: Any, right: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return builder.zext(builder.bitcast(build(builder, *arguments), ir.IntType(left.lanes)), ir.IntType(64))

        return types.int64(left, left), generate

    return compare


lanes_equal = _comparison(lambda builder, left, right: builder.fcmp_ordered("==", left, right))
lanes_below = _comparison(lambda builder, left, right: builder.fcmp_ordered("<", left, right))
lanes_nan = _comparison(lambda builder, left, right: builder.fcmp_unordered("uno", left, right))


@intrinsic
def first_lane(_: Any, bits: Any) -> Any:
    return types.int64(types.int64), lambda context, builder, signature, arguments: builder.cttz(
        arguments[0], ir.IntType(1)(0)
    )


@intrinsic
def exp(_: Any, vector: Any) -> Any:
    """e to the power of lanes that are at most 0; a result below the normal range is 0."""
    bits = vector.dtype.bitwidth
    mantissa, bias, degree = (23, 127, 7) if bits == 32 else (52, 1023, 13)
    # ln 2 in two parts, the first short enough for its multiples to be exact.
    ln2_head, ln2_tail = 0.693145751953125, 1.42860682030941723212e-6

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        (power,) = arguments
        integers = ir.VectorType(ir.IntType(bits), vector.lanes)

        def constant(value: float, kind: Any = power.type) -> Any:
            return kind([value] * vector.lanes)

        def fused(left: Any, right: Any, addend: Any) -> Any:
            return _call(builder, "fmuladd", vector, power.type, [left, right, addend])

        # Adding this constant rounds to a whole number and leaves it, biased, in the lowest bits.
        rounder = constant(1.5 * 2.0**mantissa + bias)
        rounded = fused(power, constant(1 / math.log(2)), rounder)
        twos = builder.fsub(rounded, rounder)
        rest = fused(twos, constant(-ln2_tail), fused(twos, constant(-ln2_head), power))
        series = constant(1 / math.factorial(degree))
        for term in reversed(range(degree)):
            series = fused(series, rest, constant(1 / math.factorial(term)))
        scale = builder.bitcast(
            builder.shl(builder.bitcast(rounded, integers), constant(mantissa, integers)), power.type
        )
        vanishes = builder.fcmp_ordered("<", power, constant((2 - bias) * math.log(2)))
        return builder.select(vanishes, constant(0.0), builder.fmul(series, scale))

    return vector(vector), generate
