"""Pieces that the chain kernels share: padded work arrays and vector-matrix products.

A work array is flat. Each of its rows has `width` cells: the K states, and padding up to a whole number of blocks.
"""

from collections.abc import Callable

import numba
import numpy as np
from numpy import ndarray

from torchhmm.ops.kernels.cpu import Function, inline
from torchhmm.ops.kernels.vectors import (
    BLOCK_BYTES,
    Vector,
    fill,
    item,
    lane_max,
    lanes_nan,
    lanes_of,
    load,
    load_part,
    maximum,
    multiply_add,
    store,
    store_part,
)
from torchhmm.ops.numerics import LOG_ZERO

Combine = Callable[[Vector, Vector, Vector], Vector]
"""`max_plus` or `plus_times`."""


def stage(function: Function) -> Function:
    """Mark a large part of a kernel, which only borrows its arrays and so cannot make or return one.

    With `inline`, Numba would count references to each array of such a part, in every row. This turns the counting
    off, and leaves the inlining to LLVM.
    """
    compile_stage = numba.njit(
        _nrt=False, forceinline=True, no_cpython_wrapper=True, no_cfunc_wrapper=True, error_model="numpy"
    )
    return compile_stage(function)


@inline
def padded(states: int, like: ndarray) -> tuple[int, int]:
    """The lanes in a block of `like`, and `states` rounded up to whole blocks."""
    lanes = lanes_of(like)
    return lanes, (states + lanes - 1) // lanes * lanes


@inline
def workspace(size: int, like: ndarray) -> ndarray:
    """An uninitialised array that starts on a cache line, so that no block straddles two."""
    memory = np.empty(size + BLOCK_BYTES, like.dtype)
    bytes_to_next_line = BLOCK_BYTES - np.int64(memory.ctypes.data) % BLOCK_BYTES
    first = bytes_to_next_line * lanes_of(like) // BLOCK_BYTES
    return memory[first : first + size]


@inline
def live_positions(lengths: ndarray, mask: ndarray, row: int, positions: ndarray) -> int:
    """List a row's unmasked positions and return their number. An empty `mask` masks nothing."""
    count = 0
    for position in range(lengths[row]):
        if len(mask) == 0 or mask[row, position]:
            positions[count] = position
            count += 1
    return count


@inline
def emissions_start(row: int, position: int, steps: int, states: int) -> int:
    """Where a position's scores begin in a flattened [B, T, K]."""
    return (row * steps + position) * states


@inline
def table_start(row: int, position: int, steps: int, states: int) -> int:
    """Where the moves into a position begin in a flattened [B, T-1, K, K]."""
    return (row * (steps - 1) + position - 1) * states * states


@inline
def copy_padded(source: ndarray, start: int, rows: int, states: int, target: ndarray) -> bool:
    """Copy `rows` rows of scores, padding each to whole blocks with log-zero. True if any is NaN."""
    lanes, width = padded(states, target)
    nan_lanes = 0
    for row in range(rows):
        for column in range(0, width, lanes):
            scores = load_part(target, source, start + row * states + column, states - column, LOG_ZERO)
            nan_lanes |= lanes_nan(scores, scores)
            store(target, row * width + column, scores)
    return nan_lanes != 0


@inline
def clear(array: ndarray, start: int, size: int) -> None:
    """Write `size` zeros, from `start` on."""
    for index in range(0, size, lanes_of(array)):
        store_part(array, start + index, min(size - index, BLOCK_BYTES), fill(array, 0.0, 1))


@inline
def add_ends(totals: ndarray, marginals: ndarray, row: int, steps: int, positions: ndarray, count: int) -> None:
    """Add the marginals at a row's first and last positions to the last two rows of `totals` [K + 2, K]."""
    states = totals.shape[1]
    first = emissions_start(row, positions[0], steps, states)
    last = emissions_start(row, positions[count - 1], steps, states)
    for state in range(states):
        totals[states, state] += marginals[first + state]
        totals[states + 1, state] += marginals[last + state]


@inline
def largest(array: ndarray, start: int, size: int) -> float:
    """The largest of a whole number of blocks."""
    peaks = fill(array, LOG_ZERO, 1)
    for column in range(0, size, lanes_of(array)):
        peaks = maximum(load(array, start + column, 1), peaks)
    return lane_max(peaks)


@inline
def max_plus(total: Vector, weight: Vector, row: Vector) -> Vector:
    return maximum(weight + row, total)


@inline
def plus_times(total: Vector, weight: Vector, row: Vector) -> Vector:
    return multiply_add(weight, row, total)


@inline
def product(
    combine: Combine, zero: float, vector: ndarray, start: int, stride: int, count: int,
    matrix: ndarray, corner: int, width: int, out: ndarray, out_start: int,
) -> None:  # fmt: skip
    """A vector times a matrix, in tiles of up to four blocks whose totals stay in registers.

    The vector is `count` elements of `vector`, `stride` apart from `start` on. The matrix is [count, width], and begins
    at `corner`. The result goes to `out`, from `out_start` on. `combine` adds one term to a total that began as `zero`.
    """
    lanes = lanes_of(matrix)
    for column in range(0, width, 4 * lanes):
        remaining = width - column
        tile_corner = corner + column
        target = out_start + column
        if remaining >= 4 * lanes:
            _tile(4, combine, zero, vector, start, stride, count, matrix, tile_corner, width, out, target)
        elif remaining == 3 * lanes:
            _tile_of_three(combine, zero, vector, start, stride, count, matrix, tile_corner, width, out, target)
        elif remaining == 2 * lanes:
            _tile(2, combine, zero, vector, start, stride, count, matrix, tile_corner, width, out, target)
        else:
            _tile(1, combine, zero, vector, start, stride, count, matrix, tile_corner, width, out, target)


@inline
def _tile(
    blocks: int, combine: Combine, zero: float, vector: ndarray, start: int, stride: int, count: int,
    matrix: ndarray, corner: int, width: int, out: ndarray, target: int,
) -> None:  # fmt: skip
    totals = fill(matrix, zero, blocks)
    for row in range(count):
        weight = fill(matrix, item(vector, start + row * stride), blocks)
        totals = combine(totals, weight, load(matrix, corner + row * width, blocks))
    store(out, target, totals)


@inline
def _tile_of_three(
    combine: Combine, zero: float, vector: ndarray, start: int, stride: int, count: int,
    matrix: ndarray, corner: int, width: int, out: ndarray, target: int,
) -> None:  # fmt: skip
    """As two blocks and one: LLVM makes slow code of a vector whose size is no power of two."""
    third_block = 2 * lanes_of(matrix)
    pair = fill(matrix, zero, 2)
    single = fill(matrix, zero, 1)
    for row in range(count):
        weight = item(vector, start + row * stride)
        pair = combine(pair, fill(matrix, weight, 2), load(matrix, corner + row * width, 2))
        single = combine(single, fill(matrix, weight, 1), load(matrix, corner + row * width + third_block, 1))
    store(out, target, pair)
    store(out, target + third_block, single)
