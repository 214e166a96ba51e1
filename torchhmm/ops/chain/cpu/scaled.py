"""Twin of `ops.chain.torch_path.scaled`: forward-backward as rescaled matrix products."""

import math
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from torchhmm.ops.chain.cpu.arguments import Addresses, open_chain
from torchhmm.ops.chain.cpu.blocks import (
    PLUS_TIMES,
    add_ends,
    clear,
    copy_padded,
    emissions_start,
    largest,
    live_positions,
    padded,
    product,
    smaller,
)
from torchhmm.ops.kernels.arrays import empty, zeros
from torchhmm.ops.kernels.cpu import inline, stage, subroutine, vector_kernel
from torchhmm.ops.kernels.vectors import (
    exp,
    fill,
    lane_max,
    lane_sum,
    lanes_below,
    lanes_of,
    load,
    load_part,
    maximum,
    multiply_add,
    store,
    store_part,
)
from torchhmm.ops.numerics import LOG_ZERO, UNDERFLOW_FLOOR_32, UNDERFLOW_FLOOR_64

# Long sequences' counts are summed in stretches, which keeps float32 accurate and the operands in cache.
_STRETCH = 256


class Factors(NamedTuple):
    """The exponentials of scores less their best, as padded rows."""

    matrix: ndarray
    opening: ndarray
    closing: ndarray
    floors: ndarray
    """The least mass that may safely arrive at each state."""
    floor: float
    """The least total that a step may safely have."""


class RowWork(NamedTuple):
    """Room for one row at a time."""

    positions: ndarray
    emitted: ndarray
    """[T, width]: the exponentials of each step's emissions less their best."""
    forward: ndarray
    """[T, width]: the weight of the prefixes that end in each state, scaled to add up to 1 at each step."""
    scales: ndarray
    """[T]: what each step was multiplied by."""
    vector: ndarray
    """[width]: the result of the latest product."""


@vector_kernel
def scaled_rows(
    first_row: int, stop_row: int, addresses: Addresses, with_backward: bool, weights: ndarray, log_partition: ndarray,
    marginals: ndarray, counts: ndarray,
) -> tuple[ndarray, bool]:  # fmt: skip
    """Returns the totals, and whether a row underflowed; such a row's log-partition is NaN. See `cpu.sums`."""
    emissions, transitions, start, end, lengths, mask, _ = open_chain(addresses, log_partition)
    _, steps, states = emissions.shape
    dtype = emissions.dtype
    factors, work = make_room(emissions)
    matrix = factors.matrix
    matrix_peak = exponentiate(transitions, states, states, matrix)
    opening_peak = exponentiate(start, 1, states, factors.opening)
    closing_peak = exponentiate(end, 1, states, factors.closing)
    set_floors(factors, states)
    backward_cells = len(matrix) if with_backward else 0
    transposed = zeros(backward_cells, dtype)
    if with_backward:
        _transpose(matrix, states, transposed)
    pairs = zeros(backward_cells, dtype)
    totals = zeros((states + 2 if len(weights) else 0, states), dtype)
    any_unsafe = False
    for row in range(first_row, stop_row):
        count = live_positions(lengths, mask, row, work.positions)
        if with_backward:
            clear(marginals, row * steps * states, steps * states)
        if count == 0:
            clear(counts, row * states * states, states * states if len(counts) else 0)
            log_partition[row] = 0
            continue
        moves_scale = opening_peak + closing_peak + (count - 1) * matrix_peak
        log_scale = exponentiate_emissions(emissions, row, count, work, moves_scale)
        log_total, is_safe = run_forward(factors, states, count, work, log_scale)
        log_partition[row] = log_total
        any_unsafe |= not is_safe
        if not is_safe or not with_backward:
            continue
        weight = weights[row] if len(weights) else emissions.dtype.type(1)
        _run_backward(transposed, factors.closing, row, steps, states, count, work, weight, marginals)
        if len(weights):
            add_ends(totals, marginals, row, steps, work.positions, count)
        _add_pairs(work, states, count, weight, pairs)
        if len(counts):
            _flush_counts(pairs, matrix, states, counts, row * states * states)
    if len(weights):
        _flush_counts(pairs, matrix, states, totals.ravel(), 0)
    return totals, any_unsafe


@subroutine
def exponentiate(source: ndarray, rows: int, states: int, factors: ndarray) -> float:
    """Fills `factors` with padded rows of exp(source - peak). Returns the peak."""
    copy_padded(source, 0, rows, states, factors)
    peak = largest(factors, 0, len(factors))
    shift = peak if peak > LOG_ZERO else 0.0
    for index in range(0, len(factors), lanes_of(factors)):
        store(factors, index, exp(load(factors, index) - shift))
    return shift


@stage
def set_floors(factors: Factors, states: int) -> None:
    """Each state's floor is the step's, times the best transition into that state."""
    matrix = factors.matrix
    lanes, width = padded(states, matrix)
    for column in range(0, width, lanes):
        peaks = fill(matrix, 0.0)
        for state in range(states):
            peaks = maximum(load(matrix, state * width + column), peaks)
        store(factors.floors, column, peaks * factors.floor)


@inline
def make_room(emissions: ndarray) -> tuple[Factors, RowWork]:
    _, steps, states = emissions.shape
    _, width = padded(states, emissions)
    dtype = emissions.dtype
    factors = Factors(
        matrix=empty(states * width, dtype),
        opening=empty(width, dtype),
        closing=empty(width, dtype),
        floors=empty(width, dtype),
        floor=UNDERFLOW_FLOOR_32 if emissions.itemsize == 4 else UNDERFLOW_FLOOR_64,
    )
    work = RowWork(
        positions=empty(steps, np.int64),
        emitted=empty(steps * width, dtype),
        forward=empty(steps * width, dtype),
        scales=empty(steps, dtype),
        vector=empty(width, dtype),
    )
    return factors, work


@stage
def _transpose(matrix: ndarray, states: int, transposed: ndarray) -> None:
    lanes, width = padded(states, matrix)
    for first in range(0, states, lanes):
        for state in range(states):
            for previous in range(first, smaller(first + lanes, states)):
                # An unsigned index spares Numba's test for a negative one.
                transposed[np.uint64(state * width + previous)] = matrix[np.uint64(previous * width + state)]


@stage
def exponentiate_emissions(emissions: ndarray, row: int, count: int, work: RowWork, log_scale: float) -> float:
    """Fills in `work.emitted`. Returns `log_scale` plus all that was taken off the emissions."""
    _, steps, states = emissions.shape
    emitted = work.emitted
    lanes, width = padded(states, emitted)
    for step in range(count):
        source = emissions_start(row, work.positions[step], steps, states)
        peaks = fill(emitted, LOG_ZERO)
        for column in range(0, width, lanes):
            peaks = maximum(load_part(emitted, emissions, source + column, states - column, LOG_ZERO), peaks)
        peak = lane_max(peaks)
        log_scale += peak
        for column in range(0, width, lanes):
            scores = load_part(emitted, emissions, source + column, states - column, LOG_ZERO)
            store(emitted, step * width + column, exp(scores - peak))
    return log_scale


@stage
def run_forward(factors: Factors, states: int, count: int, work: RowWork, log_scale: float) -> tuple[float, bool]:
    """Fills in `work.forward` and `work.scales`. Returns the log-partition and True; or NaN and False on underflow."""
    forward = work.forward
    lanes, width = padded(states, forward)
    no_weight = fill(forward, 0.0)
    unsafe_lanes = 0
    # The steps' totals are multiplied while that is safe, which saves a logarithm for each.
    total_so_far = 1.0
    for step in range(count):
        here = step * width
        if step > 0:
            _product(forward, here - width, 1, states, factors.matrix, 0, width, work.vector, 0)
        sums = no_weight
        for column in range(0, width, lanes):
            emitted = load(work.emitted, here + column)
            arriving = load(work.vector, column) if step > 0 else load(factors.opening, column)
            if step > 0:
                unsafe_lanes |= lanes_below(arriving, load(factors.floors, column)) & lanes_below(no_weight, emitted)
            store(forward, here + column, arriving * emitted)
            sums += arriving * emitted
        total = lane_sum(sums)
        if unsafe_lanes or not total >= factors.floor:
            return np.nan, False
        work.scales[step] = 1 / total
        for cell in range(here, here + width, lanes):
            store(forward, cell, load(forward, cell) * work.scales[step])
        total_so_far *= total
        if not 1e-140 < total_so_far < 1e140:
            log_scale += math.log(total_so_far)
            total_so_far = 1.0
    total = _dot(forward, (count - 1) * width, factors.closing, lanes, width)
    if not total >= factors.floor:
        return np.nan, False
    return log_scale + math.log(total_so_far * total), True


@stage
def _run_backward(
    transposed: ndarray, closing: ndarray, row: int, steps: int, states: int, count: int, work: RowWork,
    weight: float, marginals: ndarray,
) -> None:  # fmt: skip
    """Writes the row's marginals, and turns `work.emitted` into what each step hands back to the one before."""
    backward = work.vector
    emitted = work.emitted
    lanes, width = padded(states, backward)
    for column in range(0, width, lanes):
        store(backward, column, load(closing, column))
    for step in range(count - 1, -1, -1):
        here = step * width
        target = emissions_start(row, work.positions[step], steps, states)
        total = _dot(work.forward, here, backward, lanes, width)
        for column in range(0, width, lanes):
            onward = load(backward, column)
            posterior = load(work.forward, here + column) * onward / total
            store_part(marginals, target + column, states - column, posterior * weight)
            store(emitted, here + column, load(emitted, here + column) * (onward / total) * work.scales[step])
        if step > 0:
            _product(emitted, here, 1, states, transposed, 0, width, backward, 0)


@stage
def _add_pairs(work: RowWork, states: int, count: int, weight: float, pairs: ndarray) -> None:
    """Adds to `pairs` [K, width] the outer product of each step's forward vector and what the next step hands back."""
    lanes, width = padded(states, pairs)
    for first in range(0, count - 1, _STRETCH):
        size = smaller(_STRETCH, count - 1 - first)
        here = first * width
        for state in range(states):
            _product(work.forward, here + state, width, size, work.emitted, here + width, width, work.vector, 0)
            for column in range(0, width, lanes):
                cell = state * width + column
                store(pairs, cell, load(pairs, cell) + load(work.vector, column) * weight)


@subroutine
def _flush_counts(pairs: ndarray, matrix: ndarray, states: int, counts: ndarray, corner: int) -> None:
    """Write `pairs` times `matrix`, which are the transition counts, without padding. Leave `pairs` at zero."""
    lanes, width = padded(states, matrix)
    for state in range(states):
        for column in range(0, width, lanes):
            cell = state * width + column
            move_counts = load(pairs, cell) * load(matrix, cell)
            store_part(counts, corner + state * states + column, states - column, move_counts)
            store(pairs, cell, fill(pairs, 0.0))


@subroutine
def _product(
    vector: ndarray, start: int, stride: int, count: int, matrix: ndarray, corner: int, width: int,
    out: ndarray, out_start: int,
) -> None:  # fmt: skip
    """The ordinary `product`, compiled once for the three places that use it."""
    product(PLUS_TIMES, vector, start, stride, count, matrix, corner, width, out, out_start)


@stage
def _dot(rows: ndarray, start: int, vector: ndarray, lanes: int, width: int) -> float:
    """Of `vector` and the row of `rows` that begins at `start`."""
    totals = fill(rows, 0.0)
    for column in range(0, width, lanes):
        totals = multiply_add(load(rows, start + column), load(vector, column), totals)
    return lane_sum(totals)
