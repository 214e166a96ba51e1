"""Pieces that the chain kernels share: padded work arrays and vector-matrix products."""

from typing import Any

import numpy as np
from numpy import ndarray

from torchhmm.ops.kernels.cpu import inline
from torchhmm.ops.kernels.vectors import (
    BLOCK_BYTES,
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


@inline
def padded(states: int, like: ndarray) -> tuple[int, int]:
    """The lanes in a block of `like`, and `states` rounded up to whole blocks."""
    lanes = lanes_of(like)
    return lanes, (states + lanes - 1) // lanes * lanes


@inline
def workspace(size: int, like: ndarray) -> ndarray:
    """An uninitialised array that starts on a cache line, so that no block straddles two."""
    memory = np.empty(size + BLOCK_BYTES, like.dtype)
    skip = (BLOCK_BYTES - np.int64(memory.ctypes.data) % BLOCK_BYTES) * lanes_of(like) // BLOCK_BYTES
    return memory[skip : skip + size]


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
def copy_padded(source: ndarray, start: int, rows: int, states: int, target: ndarray) -> bool:
    """Copy `rows` rows of scores, padding each to whole blocks with log-zero. True if any is NaN."""
    lanes, width = padded(states, target)
    nans = 0
    for row in range(rows):
        for column in range(0, width, lanes):
            scores = load_part(target, source, start + row * states + column, states - column, LOG_ZERO)
            nans |= lanes_nan(scores, scores)
            store(target, row * width + column, scores)
    return nans != 0


@inline
def clear(array: ndarray, start: int, size: int) -> None:
    for index in range(0, size, lanes_of(array)):
        store_part(array, start + index, min(size - index, BLOCK_BYTES), fill(array, 0.0, 1))


@inline
def add_ends(totals: ndarray, marginals: ndarray, first: int, last: int) -> None:
    """Add the marginals at a row's first and last positions to the last two rows of `totals` [K + 2, K]."""
    states = totals.shape[1]
    for state in range(states):
        totals[states, state] += marginals[first * states + state]
        totals[states + 1, state] += marginals[last * states + state]


@inline
def largest(array: ndarray, start: int, size: int) -> Any:
    """The largest of a whole number of blocks."""
    peaks = fill(array, LOG_ZERO, 1)
    for column in range(0, size, lanes_of(array)):
        peaks = maximum(load(array, start + column, 1), peaks)
    return lane_max(peaks)


@inline
def max_plus(total: Any, weight: Any, row: Any) -> Any:
    return maximum(weight + row, total)


@inline
def plus_times(total: Any, weight: Any, row: Any) -> Any:
    return multiply_add(weight, row, total)


@inline
def _tile(
    blocks: int, combine: Any, zero: float, vector: ndarray, start: int, stride: int, count: int,
    matrix: ndarray, corner: int, width: int, out: ndarray, target: int,
) -> None:  # fmt: skip
    totals = fill(matrix, zero, blocks)
    for row in range(count):
        weight = fill(matrix, item(vector, start + row * stride), blocks)
        totals = combine(totals, weight, load(matrix, corner + row * width, blocks))
    store(out, target, totals)


@inline
def _tile_of_three(
    combine: Any, zero: float, vector: ndarray, start: int, stride: int, count: int,
    matrix: ndarray, corner: int, width: int, out: ndarray, target: int,
) -> None:  # fmt: skip
    """As two blocks and one: LLVM makes slow code of a vector whose size is no power of two."""
    third = 2 * lanes_of(matrix)
    pair, single = fill(matrix, zero, 2), fill(matrix, zero, 1)
    for row in range(count):
        weight = item(vector, start + row * stride)
        pair = combine(pair, fill(matrix, weight, 2), load(matrix, corner + row * width, 2))
        single = combine(single, fill(matrix, weight, 1), load(matrix, corner + row * width + third, 1))
    store(out, target, pair)
    store(out, target + third, single)


@inline
def product(
    combine: Any, zero: float, vector: ndarray, start: int, stride: int, count: int,
    matrix: ndarray, corner: int, width: int, out: ndarray, target: int,
) -> None:  # fmt: skip
    """A vector of `count` elements times a [count, width] matrix, up to four blocks staying in registers."""
    lanes = lanes_of(matrix)
    for column in range(0, width, 4 * lanes):
        left, first, last = width - column, corner + column, target + column
        if left >= 4 * lanes:
            _tile(4, combine, zero, vector, start, stride, count, matrix, first, width, out, last)
        elif left == 3 * lanes:
            _tile_of_three(combine, zero, vector, start, stride, count, matrix, first, width, out, last)
        elif left == 2 * lanes:
            _tile(2, combine, zero, vector, start, stride, count, matrix, first, width, out, last)
        else:
            _tile(1, combine, zero, vector, start, stride, count, matrix, first, width, out, last)
