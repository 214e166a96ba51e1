"""Pieces that the chain kernels share: padded work arrays and vector-matrix products.

A work array is flat. Each of its rows has `width` cells: the K states, and padding up to a whole number of blocks.
"""

from numpy import ndarray

from torchhmm.ops.kernels.cpu import stage
from torchhmm.ops.kernels.vectors import (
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

# The first argument of `product`.
MAX_PLUS = True
PLUS_TIMES = False


@stage
def smaller(left: int, right: int) -> int:
    """As `min`, which takes Numba longer to compile."""
    return left if left < right else right


@stage
def padded(states: int, like: ndarray) -> tuple[int, int]:
    """The lanes in a block of `like`, and `states` rounded up to whole blocks."""
    lanes = lanes_of(like)
    return lanes, (states + lanes - 1) // lanes * lanes


@stage
def row_length(lengths: ndarray, mask: ndarray, row: int) -> int:
    return item(lengths, row) if len(lengths) else mask.shape[1]


@stage
def live_positions(lengths: ndarray, mask: ndarray, row: int, positions: ndarray) -> int:
    """List a row's unmasked positions and return their number. See `ChainArrays` for `lengths` and `mask`."""
    count = 0
    for position in range(row_length(lengths, mask, row)):
        if len(mask) == 0 or mask[row, position]:
            positions[count] = position
            count += 1
    return count


@stage
def emissions_start(row: int, position: int, steps: int, states: int) -> int:
    """Where a position's scores begin in a flattened [B, T, K]."""
    return (row * steps + position) * states


@stage
def table_start(row: int, position: int, steps: int, states: int) -> int:
    """Where the moves into a position begin in a flattened [B, T-1, K, K]."""
    return (row * (steps - 1) + position - 1) * states * states


@stage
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


@stage
def clear(array: ndarray, start: int, size: int) -> None:
    """Write `size` zeros, from `start` on."""
    lanes = lanes_of(array)
    for index in range(0, size, lanes):
        store_part(array, start + index, smaller(size - index, lanes), fill(array, 0.0))


@stage
def add_to(array: ndarray, index: int, amounts: Vector) -> None:
    store(array, index, load(array, index) + amounts)


@stage
def add_ends(totals: ndarray, marginals: ndarray, row: int, steps: int, positions: ndarray, count: int) -> None:
    """Add the marginals at a row's first and last positions to the last two rows of `totals` [K + 2, K]."""
    states = totals.shape[1]
    first = emissions_start(row, positions[0], steps, states)
    last = emissions_start(row, positions[count - 1], steps, states)
    for state in range(states):
        totals[states, state] += marginals[first + state]
        totals[states + 1, state] += marginals[last + state]


@stage
def largest(array: ndarray, start: int, size: int) -> float:
    """The largest of a whole number of blocks."""
    peaks = fill(array, LOG_ZERO)
    for column in range(0, size, lanes_of(array)):
        peaks = maximum(load(array, start + column), peaks)
    return lane_max(peaks)


@stage
def product(
    is_max: bool, vector: ndarray, start: int, stride: int, count: int, matrix: ndarray, corner: int, width: int,
    out: ndarray, out_start: int,
) -> None:  # fmt: skip
    """A vector times a matrix: sums of products, or maxima of sums if `is_max`.

    The vector is `count` elements of `vector`, `stride` apart from `start` on. The matrix is [count, width], and begins
    at `corner`. The result goes to `out`, from `out_start` on.
    """
    lanes = lanes_of(matrix)
    for column in range(0, width, 4 * lanes):
        remaining = width - column
        tile_corner = corner + column
        target = out_start + column
        # Each call has a constant number of blocks, so that LLVM takes the tests out of the tile's loop.
        if remaining >= 4 * lanes:
            _tile(4, is_max, vector, start, stride, count, matrix, tile_corner, width, out, target)
        elif remaining == 3 * lanes:
            _tile(3, is_max, vector, start, stride, count, matrix, tile_corner, width, out, target)
        elif remaining == 2 * lanes:
            _tile(2, is_max, vector, start, stride, count, matrix, tile_corner, width, out, target)
        else:
            _tile(1, is_max, vector, start, stride, count, matrix, tile_corner, width, out, target)


@stage
def _tile(
    blocks: int, is_max: bool, vector: ndarray, start: int, stride: int, count: int,
    matrix: ndarray, corner: int, width: int, out: ndarray, target: int,
) -> None:  # fmt: skip
    """Up to four blocks of a product, whose totals stay in registers."""
    lanes = lanes_of(matrix)
    first = second = third = fourth = fill(matrix, LOG_ZERO if is_max else 0.0)
    for row in range(count):
        weight = fill(matrix, item(vector, start + row * stride))
        cell = corner + row * width
        first = _add_term(is_max, first, weight, load(matrix, cell))
        if blocks > 1:
            second = _add_term(is_max, second, weight, load(matrix, cell + lanes))
        if blocks > 2:
            third = _add_term(is_max, third, weight, load(matrix, cell + 2 * lanes))
        if blocks > 3:
            fourth = _add_term(is_max, fourth, weight, load(matrix, cell + 3 * lanes))
    store(out, target, first)
    if blocks > 1:
        store(out, target + lanes, second)
    if blocks > 2:
        store(out, target + 2 * lanes, third)
    if blocks > 3:
        store(out, target + 3 * lanes, fourth)


@stage
def _add_term(is_max: bool, total: Vector, weight: Vector, row: Vector) -> Vector:
    return maximum(weight + row, total) if is_max else multiply_add(weight, row, total)
