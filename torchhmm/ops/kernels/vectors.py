"""Explicit SIMD vectors for the CPU's kernels.

LLVM does not vectorise a loop as short as a tag set, so the kernels spell their vectors out. A *block* is 64 bytes
of floats, and a *lane* is one of those floats; LLVM maps a block onto whatever registers the CPU has. Arrays are
C-contiguous and are indexed as if flat, with no bounds check.

Each operation is a Numba intrinsic, which kernels call without its first argument. The function below is given the
*types* of the arguments. It returns a signature, and a `generate` function that writes the LLVM instructions.
"""

import math
import operator
from collections.abc import Callable
from typing import Any, TypeAlias

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import intrinsic, lower_builtin, models, register_model

# Numba and llvmlite give no types to their compilers' objects. These names say which is which.
NumbaType: TypeAlias = Any
Context: TypeAlias = Any
Builder: TypeAlias = Any
IR: TypeAlias = Any
"""An LLVM value or type."""
Intrinsic: TypeAlias = Any
"""An operation that only a kernel can call."""
Lowering: TypeAlias = tuple[object, Callable[[Context, Builder, object, list[IR]], IR]]
"""An intrinsic's signature, and its `generate` function."""
BinaryInstruction: TypeAlias = Callable[[Builder, IR, IR], IR]

BLOCK_BYTES = 64

_INT32 = ir.IntType(32)
_INT64 = ir.IntType(64)

# ln 2 in two parts, the first short enough for its multiples to be exact.
_LN2_HEAD = 0.693145751953125
_LN2_TAIL = 1.42860682030941723212e-6
# By the bits of a float.
_MANTISSA_BITS = {32: 23, 64: 52}
_EXPONENT_BIAS = {32: 127, 64: 1023}
_EXP_SERIES_DEGREE = {32: 7, 64: 13}


class Vector(types.Type):
    """Numba's type for one block."""

    def __init__(self, dtype: NumbaType, lanes: int) -> None:
        self.dtype = dtype
        self.lanes = lanes
        super().__init__(f"Vector({dtype}, {lanes})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Context, vector: Vector) -> None:
        element = manager.lookup(vector.dtype).get_value_type()
        super().__init__(manager, vector, ir.VectorType(element, vector.lanes))


def _block_of(array: NumbaType) -> Vector:
    return Vector(array.dtype, BLOCK_BYTES * 8 // array.dtype.bitwidth)


def address_of(context: Context, builder: Builder, array_type: NumbaType, array: IR, index: IR, pointee: IR) -> IR:
    """The address of an array's element, as a pointer to the type `pointee`."""
    first_element = context.make_array(array_type)(context, builder, array).data
    return builder.bitcast(builder.gep(first_element, [index]), pointee.as_pointer())


def broadcast(builder: Builder, number: IR, lanes: int) -> IR:
    """A vector with `number` in every lane."""
    undefined = ir.VectorType(number.type, lanes)(ir.Undefined)
    in_first_lane = builder.insert_element(undefined, number, _INT32(0))
    zeros = ir.VectorType(_INT32, lanes)(None)
    return builder.shuffle_vector(in_first_lane, in_first_lane, zeros)


def _lane_numbers(first: int, stop: int) -> IR:
    return ir.VectorType(_INT32, stop - first)(list(range(first, stop)))


def _first_lanes(builder: Builder, count: IR, lanes: int) -> IR:
    """A mask of the first `count` lanes."""
    counts = broadcast(builder, builder.trunc(count, _INT32), lanes)
    return builder.icmp_signed("<", _lane_numbers(0, lanes), counts)


def _call(builder: Builder, name: str, vector: Vector, returns: IR, arguments: list[IR], suffix: str = "") -> IR:
    """Call one of LLVM's own functions, in its version for `vector`."""
    signature = ir.FunctionType(returns, [argument.type for argument in arguments])
    full_name = f"llvm.{name}.v{vector.lanes}f{vector.dtype.bitwidth}{suffix}"
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, full_name), arguments)


def _maximum(builder: Builder, left: IR, right: IR) -> IR:
    return builder.select(builder.fcmp_ordered(">", left, right), left, right)


@intrinsic
def lanes_of(_: Context, array: NumbaType) -> Lowering:
    """The lanes in one block, as a constant; `itemsize` would be read and divided by at run time."""

    def generate(context: Context, builder: Builder, signature: object, arguments: list[IR]) -> IR:
        return _INT64(_block_of(array).lanes)

    return types.int64(array), generate


@intrinsic
def fill(_: Context, array: NumbaType, number: NumbaType) -> Lowering:
    """A block of `array`'s element type, with `number` in every lane."""
    vector = _block_of(array)

    def generate(context: Context, builder: Builder, signature: object, arguments: list[IR]) -> IR:
        return broadcast(builder, arguments[1], vector.lanes)

    return vector(array, array.dtype), generate


@intrinsic
def load(_: Context, array: NumbaType, index: NumbaType) -> Lowering:
    """A block of `array`, from the element `index` on."""
    vector = _block_of(array)

    def generate(context: Context, builder: Builder, signature: object, arguments: list[IR]) -> IR:
        source, start = arguments
        address = address_of(context, builder, array, source, start, context.get_value_type(vector))
        return builder.load(address, align=1)

    return vector(array, types.int64), generate


@intrinsic
def item(_: Context, array: NumbaType, index: NumbaType) -> Lowering:
    """One element of `array`."""

    def generate(context: Context, builder: Builder, signature: object, arguments: list[IR]) -> IR:
        source, start = arguments
        return builder.load(address_of(context, builder, array, source, start, context.get_value_type(array.dtype)))

    return array.dtype(array, types.int64), generate


@intrinsic
def prefetch(_: Context, array: NumbaType, index: NumbaType) -> Lowering:
    """Asks the CPU to start bringing an element into its second cache. The index may be out of range."""

    def generate(context: Context, builder: Builder, signature: object, arguments: list[IR]) -> None:
        source, start = arguments
        address = address_of(context, builder, array, source, start, ir.IntType(8))
        for_reading = _INT32(0)
        locality = _INT32(2)
        is_data = _INT32(1)
        function_type = ir.FunctionType(ir.VoidType(), [address.type, _INT32, _INT32, _INT32])
        function = cgutils.get_or_insert_function(builder.module, function_type, "llvm.prefetch.p0")
        builder.call(function, [address, for_reading, locality, is_data])

    return types.void(array, types.int64), generate


@intrinsic
def store(_: Context, array: NumbaType, index: NumbaType, vector: Vector) -> Lowering | None:
    """Write `vector` to `array`, from the element `index` on."""
    if array.dtype != vector.dtype:
        return None

    def generate(context: Context, builder: Builder, signature: object, arguments: list[IR]) -> None:
        target, start, lanes = arguments
        builder.store(lanes, address_of(context, builder, array, target, start, lanes.type), align=1)

    return types.void(array, types.int64, vector), generate


@intrinsic
def load_part(
    _: Context, like: NumbaType, array: NumbaType, index: NumbaType, count: NumbaType, padding: NumbaType
) -> Lowering:
    """One block of `like`'s element type: up to `count` elements of `array`, then `padding`."""
    vector = _block_of(like)
    stored = Vector(array.dtype, vector.lanes)

    def generate(context: Context, builder: Builder, signature: object, arguments: list[IR]) -> IR:
        _, source, start, size, filler = arguments
        stored_type = context.get_value_type(stored)
        address = address_of(context, builder, array, source, start, stored_type)
        alignment = _INT32(1)
        mask = _first_lanes(builder, size, vector.lanes)
        operands = [address, alignment, mask, broadcast(builder, filler, vector.lanes)]
        loaded = _call(builder, "masked.load", stored, stored_type, operands, ".p0")
        return loaded if stored == vector else builder.fpext(loaded, context.get_value_type(vector))

    return vector(like, array, types.int64, types.int64, array.dtype), generate


@intrinsic
def store_part(_: Context, array: NumbaType, index: NumbaType, count: NumbaType, vector: Vector) -> Lowering:
    """Store up to `count` lanes, rounded to `array`'s element type."""
    stored = Vector(array.dtype, vector.lanes)

    def generate(context: Context, builder: Builder, signature: object, arguments: list[IR]) -> None:
        target, start, size, lanes = arguments
        stored_type = context.get_value_type(stored)
        rounded = lanes if stored == vector else builder.fptrunc(lanes, stored_type)
        address = address_of(context, builder, array, target, start, stored_type)
        alignment = _INT32(1)
        mask = _first_lanes(builder, size, vector.lanes)
        _call(builder, "masked.store", stored, ir.VoidType(), [rounded, address, alignment, mask], ".p0")

    return types.void(array, types.int64, types.int64, vector), generate


def _operand_types(left: Vector, right: NumbaType) -> tuple[Vector, NumbaType]:
    """The left operand of a lanewise operation is a vector, and the right one is a vector or a number."""
    return left, left if isinstance(right, Vector) else left.dtype


def _lanewise(build: BinaryInstruction) -> Callable[[Context, Builder, object, list[IR]], IR]:
    def generate(context: Context, builder: Builder, signature: object, arguments: list[IR]) -> IR:
        left, right = arguments
        right_lanes = right if isinstance(right.type, ir.VectorType) else broadcast(builder, right, left.type.count)
        return build(builder, left, right_lanes)

    return generate


def _define_operator(symbols: tuple[Callable[..., object], ...], build: BinaryInstruction) -> None:
    """Numba's `overload` would be shorter, but compiles a function for each pair of operand types."""

    class Operator(AbstractTemplate):
        def generic(self, operands: tuple[NumbaType, NumbaType], _: object) -> object:
            left, right = operands
            return left(*_operand_types(left, right)) if isinstance(left, Vector) else None

    for symbol in symbols:
        infer_global(symbol)(Operator)
        lower_builtin(symbol, Vector, types.Any)(_lanewise(build))


_define_operator((operator.add, operator.iadd), ir.IRBuilder.fadd)
_define_operator((operator.sub, operator.isub), ir.IRBuilder.fsub)
_define_operator((operator.mul, operator.imul), ir.IRBuilder.fmul)
_define_operator((operator.truediv,), ir.IRBuilder.fdiv)


@intrinsic
def maximum(_: Context, left: Vector, right: NumbaType) -> Lowering:
    """The right operand wins where either is NaN."""
    return left(*_operand_types(left, right)), _lanewise(_maximum)


@intrinsic
def multiply_add(_: Context, left: Vector, right: Vector, addend: Vector) -> Lowering:
    """`left * right + addend`, in one instruction where the CPU has one."""

    def generate(context: Context, builder: Builder, signature: object, arguments: list[IR]) -> IR:
        return _call(builder, "fmuladd", left, arguments[0].type, list(arguments))

    return left(left, left, left), generate


def _reduction(build: BinaryInstruction) -> Intrinsic:
    """An operation that folds a vector in half until one number is left."""

    @intrinsic
    def reduce(_: Context, vector: Vector) -> Lowering:
        def generate(context: Context, builder: Builder, signature: object, arguments: list[IR]) -> IR:
            (lanes,) = arguments
            while lanes.type.count > 1:
                half = lanes.type.count // 2
                lower = builder.shuffle_vector(lanes, lanes, _lane_numbers(0, half))
                upper = builder.shuffle_vector(lanes, lanes, _lane_numbers(half, 2 * half))
                lanes = build(builder, lower, upper)
            return builder.extract_element(lanes, _INT32(0))

        return vector.dtype(vector), generate

    return reduce


lane_sum = _reduction(ir.IRBuilder.fadd)
lane_max = _reduction(_maximum)


def _comparison(build: BinaryInstruction) -> Intrinsic:
    """A test of two vectors, giving an integer whose bit i is lane i's outcome."""

    @intrinsic
    def compare(_: Context, left: Vector, right: Vector) -> Lowering:
        def generate(context: Context, builder: Builder, signature: object, arguments: list[IR]) -> IR:
            outcomes = build(builder, *arguments)
            return builder.zext(builder.bitcast(outcomes, ir.IntType(left.lanes)), _INT64)

        return types.int64(left, left), generate

    return compare


lanes_equal = _comparison(lambda builder, left, right: builder.fcmp_ordered("==", left, right))
lanes_below = _comparison(lambda builder, left, right: builder.fcmp_ordered("<", left, right))
lanes_nan = _comparison(lambda builder, left, right: builder.fcmp_unordered("uno", left, right))


@intrinsic
def first_lane(_: Context, bits: NumbaType) -> Lowering:
    """The number of the lowest bit that is set; 64 if none is."""

    def generate(context: Context, builder: Builder, signature: object, arguments: list[IR]) -> IR:
        zero_is_undefined = ir.IntType(1)(0)
        return builder.cttz(arguments[0], zero_is_undefined)

    return types.int64(types.int64), generate


@intrinsic
def exp(_: Context, vector: Vector) -> Lowering:
    """e to the power of lanes that are at most 0; a result below the normal range is 0.

    The power is split into n ln 2 + r. Then 2ⁿ is written as a float's exponent, and eʳ comes from its Taylor series.
    """
    bits = vector.dtype.bitwidth
    mantissa_bits = _MANTISSA_BITS[bits]
    bias = _EXPONENT_BIAS[bits]
    degree = _EXP_SERIES_DEGREE[bits]

    def generate(context: Context, builder: Builder, signature: object, arguments: list[IR]) -> IR:
        (power,) = arguments
        integers = ir.VectorType(ir.IntType(bits), vector.lanes)

        def constant(number: float, vector_type: IR = power.type) -> IR:
            return vector_type([number] * vector.lanes)

        def fused(left: IR, right: IR, addend: IR) -> IR:
            return _call(builder, "fmuladd", vector, power.type, [left, right, addend])

        # Adding this constant rounds to a whole number and leaves it, biased, in the lowest bits.
        rounder = constant(1.5 * 2.0**mantissa_bits + bias)
        rounded = fused(power, constant(1 / math.log(2)), rounder)
        twos = builder.fsub(rounded, rounder)
        rest = fused(twos, constant(-_LN2_HEAD), power)
        rest = fused(twos, constant(-_LN2_TAIL), rest)
        series = constant(1 / math.factorial(degree))
        for term in reversed(range(degree)):
            series = fused(series, rest, constant(1 / math.factorial(term)))
        exponent = builder.shl(builder.bitcast(rounded, integers), constant(mantissa_bits, integers))
        scale = builder.bitcast(exponent, power.type)
        vanishes = builder.fcmp_ordered("<", power, constant((2 - bias) * math.log(2)))
        return builder.select(vanishes, constant(0.0), builder.fmul(series, scale))

    return vector(vector), generate
