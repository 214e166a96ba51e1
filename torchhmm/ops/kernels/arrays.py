"""Makes arrays inside a kernel. NumPy's functions would do, but Numba compiles each of them for every use.

These are Numba intrinsics, as those of `vectors` are.
"""

from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from torchhmm.ops.kernels.vectors import BLOCK_BYTES, IR, Builder, Context, Lowering, NumbaType


def _array_types(shape: NumbaType, dtype: NumbaType) -> tuple[NumbaType, NumbaType]:
    """The types of a shape, which is a size or a tuple of sizes, and of an array of that shape."""
    axes = len(shape) if isinstance(shape, types.BaseTuple) else 1
    shape_type = types.UniTuple(types.int64, axes) if isinstance(shape, types.BaseTuple) else types.int64
    return shape_type, types.Array(dtype.dtype, axes, "C")


def _layout(context: Context, builder: Builder, array: NumbaType, shape: IR) -> tuple[list[IR], list[IR]]:
    """The size of each axis; and the bytes in the whole array, followed by the stride of each axis."""
    sizes = cgutils.unpack_tuple(builder, shape) if hasattr(shape.type, "count") else [shape]
    strides = [context.get_constant(types.int64, context.get_abi_sizeof(context.get_data_type(array.dtype)))]
    for size in reversed(sizes):
        strides.insert(0, builder.mul(strides[0], size))
    return sizes, strides


def _wrap(context: Context, builder: Builder, array: NumbaType, shape: IR, data: IR, owner: IR | None) -> IR:
    sizes, (_, *strides) = _layout(context, builder, array, shape)
    fields = context.make_array(array)(context, builder)
    elements = builder.bitcast(data, fields.data.type)
    context.populate_array(fields, data=elements, shape=sizes, strides=strides, itemsize=strides[-1], meminfo=owner)
    return fields._getvalue()


def _allocation(shape: NumbaType, dtype: NumbaType, is_cleared: bool) -> Lowering:
    shape_type, array = _array_types(shape, dtype)

    def generate(context: Context, builder: Builder, signature: object, arguments: list[IR]) -> IR:
        _, (total_bytes, *_) = _layout(context, builder, array, arguments[0])
        owner = context.nrt.meminfo_alloc_aligned(builder, total_bytes, BLOCK_BYTES)
        data = context.nrt.meminfo_data(builder, owner)
        if is_cleared:
            cgutils.memset(builder, data, total_bytes, 0)
        return _wrap(context, builder, array, arguments[0], data, owner)

    return array(shape_type, dtype), generate


@intrinsic
def empty(_: Context, shape: NumbaType, dtype: NumbaType) -> Lowering:
    """As `np.empty`. The array starts on a cache line, so that no block straddles two."""
    return _allocation(shape, dtype, is_cleared=False)


@intrinsic
def zeros(_: Context, shape: NumbaType, dtype: NumbaType) -> Lowering:
    """As `empty`, filled with zeros."""
    return _allocation(shape, dtype, is_cleared=True)


@intrinsic
def array_at(_: Context, address: NumbaType, shape: NumbaType, dtype: NumbaType) -> Lowering:
    """The contiguous array that begins at an integer address. Its memory stays with its owner."""
    shape_type, array = _array_types(shape, dtype)

    def generate(context: Context, builder: Builder, signature: object, arguments: list[IR]) -> IR:
        data = builder.inttoptr(arguments[0], cgutils.voidptr_t)
        return _wrap(context, builder, array, arguments[1], data, owner=None)

    return array(types.int64, shape_type, dtype), generate
