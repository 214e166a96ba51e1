"""Steps by which kernels read and copy many bytes at once. The arrays are contiguous uint8, and no bound is checked."""

import sys

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic
from numpy import ndarray

from torchhmm.ops.kernels.cpu import stage
from torchhmm.ops.kernels.vectors import BLOCK_BYTES, IR, Builder, Context, Lowering, NumbaType, address_of, broadcast

_BYTE = ir.IntType(8)
_INT64 = ir.IntType(64)


@intrinsic
def eight_bytes(_: Context, array: NumbaType, index: NumbaType) -> Lowering:
    """The little-endian number at any byte offset."""

    def generate(context: Context, builder: Builder, signature: object, arguments: list[IR]) -> IR:
        source, start = arguments
        value = builder.load(address_of(context, builder, array, source, start, _INT64), align=1)
        return value if sys.byteorder == "little" else builder.bswap(value)

    return types.uint64(array, types.int64), generate


@intrinsic
def _block_matches(_: Context, array: NumbaType, index: NumbaType, byte: NumbaType) -> Lowering:
    """As `matches`, where a whole block follows `index`."""

    def generate(context: Context, builder: Builder, signature: object, arguments: list[IR]) -> IR:
        source, start, wanted = arguments
        address = address_of(context, builder, array, source, start, ir.VectorType(_BYTE, BLOCK_BYTES))
        is_equal = builder.icmp_unsigned("==", builder.load(address, align=1), broadcast(builder, wanted, BLOCK_BYTES))
        bits = builder.bitcast(is_equal, _INT64)
        return bits if sys.byteorder == "little" else builder.bitreverse(bits)

    return types.int64(array, types.int64, types.uint8), generate


@stage
def matches(data: ndarray, start: int, byte: int) -> int:
    """An int64 whose bit i says whether `data[start + i]` is `byte`. Bits past the end of the data are 0."""
    if start + BLOCK_BYTES <= len(data):
        return _block_matches(data, start, byte)
    bits = 0
    for offset in range(len(data) - start):
        if data[start + offset] == byte:
            bits |= 1 << offset
    return bits


@intrinsic
def copy_bytes(
    _: Context, source: NumbaType, start: NumbaType, stop: NumbaType, target: NumbaType, place: NumbaType
) -> Lowering:
    """Copies `source[start:stop]` to `place` in another array, `target`, and returns the place after those bytes."""

    def generate(context: Context, builder: Builder, signature: object, arguments: list[IR]) -> IR:
        source_array, first, last, target_array, first_place = arguments
        size = builder.sub(last, first)
        read_from = address_of(context, builder, source, source_array, first, _BYTE)
        write_to = address_of(context, builder, target, target_array, first_place, _BYTE)
        cgutils.raw_memcpy(builder, write_to, read_from, size, itemsize=1)
        return builder.add(first_place, size)

    return types.int64(source, types.int64, types.int64, target, types.int64), generate
