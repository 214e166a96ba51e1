"""Twin of `ops.chain.torch_path.scaled`: forward-backward as rescaled matrix products."""

import math
from typing import Any

import numpy as np
from numpy import ndarray

from torchhmm.ops.chain.cpu.arguments import Addresses, open_chain
from torchhmm.ops.chain.cpu.blocks import (
    add_ends,
    clear,
    copy_padded,
    largest,
    live_positions,
    padded,
    plus_times,
    product,
    workspace,
)
from torchhmm.ops.kernels.cpu import inline, kernel
from torchhmm.ops.kernels.vectors import (
    exp,
    fill,
    lane_max,
    lane_sum,
    lanes_below,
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


@kernel
def _exponentiate(source: ndarray, rows: int, states: int) -> tuple[ndarray, float]:
    """Padded rows of exp(source - peak), and the peak."""
    lanes, width = padded(states, source)
    factors = workspace(rows * width, source)
    copy_padded(source, 0, rows, states, factors)
    peak = largest(factors, 0, len(factors))
    shift = peak if peak > LOG_ZERO else 0.0
    for index in range(0, len(factors), lanes):
        store(factors, index, exp(load(factors, index, 1) - shift))
    return factors, shift


@kernel
def _product(
    vector: ndarray, start: int, stride: int, count: int, matrix: ndarray, corner: int, width: int,
    out: ndarray, target: int,
) -> None:  # fmt: skip
    product(plus_times, 0.0, vector, start, stride, count, matrix, corner, width, out, target)


@inline
def _dot(left: ndarray, left_start: int, right: ndarray, right_start: int, lanes: int, width: int) -> Any:
    totals = fill(left, 0.0, 1)
    for column in range(0, width, lanes):
        totals = multiply_add(load(left, left_start + column, 1), load(right, right_start + column, 1), totals)
    return lane_sum(totals)


@kernel
def scaled_rows(
    first_row: int, stop_row: int, addresses: Addresses, smoothing: bool, weights: ndarray, log_partition: ndarray,
    marginals: ndarray, counts: ndarray,
) -> tuple[ndarray, bool]:  # fmt: skip
    """Gives NaN as the log-partition of a row that underflows, and says whether there was one."""
    emissions, transitions, start, end, lengths, mask = open_chain(addresses, log_partition)
    _, steps, states = emissions.shape
    lanes, width = padded(states, emissions)
    floor = UNDERFLOW_FLOOR_32 if emissions.itemsize == 4 else UNDERFLOW_FLOOR_64
    any_unsafe = False
    totals = np.zeros((states + 2 if len(weights) else 0, states), emissions.dtype)
    matrix, matrix_peak = _exponentiate(transitions, states, states)
    opening, opening_peak = _exponentiate(start, 1, states)
    closing, closing_peak = _exponentiate(end, 1, states)
    floors = workspace(width, emissions)
    for column in range(0, width, lanes):
        peaks = fill(matrix, 0.0, 1)
        for state in range(states):
            peaks = maximum(load(matrix, state * width + column, 1), peaks)
        store(floors, column, peaks * floor)
    transposed = workspace(states * width if smoothing else 0, emissions)
    if smoothing:
        clear(transposed, 0, len(transposed))
        for corner in range(0, states, lanes):
            for state in range(states):
                for previous in range(corner, min(corner + lanes, states)):
                    transposed[np.uint64(state * width + previous)] = matrix[np.uint64(previous * width + state)]

    moves = workspace(len(transposed), emissions)
    clear(moves, 0, len(moves))
    positions = np.empty(steps, np.int64)
    forward = workspace(steps * width, emissions)
    emitted = workspace(steps * width, emissions)
    scales = np.empty(steps, emissions.dtype)
    work = workspace(width, emissions)
    for row in range(first_row, stop_row):
        count = live_positions(lengths, mask, row, positions)
        if smoothing:
            clear(marginals, row * steps * states, steps * states)
        if count == 0:
            clear(counts, row * states * states, states * states if len(counts) else 0)
            log_partition[row] = 0
            continue

        log_total = np.float64(opening_peak) + closing_peak + (count - 1) * np.float64(matrix_peak)
        for step in range(count):
            source = (row * steps + positions[step]) * states
            peaks = fill(emitted, LOG_ZERO, 1)
            for column in range(0, width, lanes):
                peaks = maximum(load_part(emitted, emissions, source + column, states - column, LOG_ZERO), peaks)
            peak = lane_max(peaks)
            log_total += peak
            for column in range(0, width, lanes):
                scores = load_part(emitted, emissions, source + column, states - column, LOG_ZERO)
                store(emitted, step * width + column, exp(scores - peak))

        unsafe, running = 0, 1.0
        zeros = fill(forward, 0.0, 1)
        for step in range(count):
            here = step * width
            if step > 0:
                _product(forward, here - width, 1, states, matrix, 0, width, work, 0)
            sums = zeros
            for column in range(0, width, lanes):
                factors = load(emitted, here + column, 1)
                arriving = load(work, column, 1) if step > 0 else load(opening, column, 1)
                if step > 0:
                    unsafe |= lanes_below(arriving, load(floors, column, 1)) & lanes_below(zeros, factors)
                store(forward, here + column, arriving * factors)
                sums += arriving * factors
            total = lane_sum(sums)
            if unsafe or not total >= floor:
                unsafe = 1
                break
            scales[step] = 1 / total
            for column in range(here, here + width, lanes):
                store(forward, column, load(forward, column, 1) * scales[step])
            running *= total
            if not 1e-140 < running < 1e140:
                log_total, running = log_total + math.log(running), 1.0
        total = _dot(forward, (count - 1) * width, closing, 0, lanes, width)
        if unsafe or not total >= floor:
            log_partition[row], any_unsafe = np.nan, True
            continue
        log_partition[row] = log_total + math.log(running * total)
        if not smoothing:
            continue

        # `work` holds the backward vector; `emitted` becomes what each step hands back to the one before.
        weight = weights[row] if len(weights) else emissions.dtype.type(1)
        for column in range(0, width, lanes):
            store(work, column, load(closing, column, 1))
        for step in range(count - 1, -1, -1):
            here, target = step * width, (row * steps + positions[step]) * states
            total = _dot(forward, here, work, 0, lanes, width)
            for column in range(0, width, lanes):
                backward = load(work, column, 1)
                posterior = load(forward, here + column, 1) * backward / total * weight
                store_part(marginals, target + column, states - column, posterior)
                store(emitted, here + column, load(emitted, here + column, 1) * (backward / total) * scales[step])
            if step > 0:
                _product(emitted, here, 1, states, transposed, 0, width, work, 0)
        if len(weights):
            add_ends(totals, marginals, row * steps + positions[0], row * steps + positions[count - 1])

        for first in range(0, count - 1, _STRETCH):
            size = min(_STRETCH, count - 1 - first)
            for state in range(states):
                _product(forward, first * width + state, width, size, emitted, (first + 1) * width, width, work, 0)
                for column in range(0, width, lanes):
                    store(
                        moves,
                        state * width + column,
                        load(moves, state * width + column, 1) + load(work, column, 1) * weight,
                    )
        if len(counts):
            _flush(moves, matrix, states, counts, row * states * states)
    if len(weights):
        _flush(moves, matrix, states, totals.ravel(), 0)
    return totals, any_unsafe


@kernel
def _flush(moves: ndarray, matrix: ndarray, states: int, counts: ndarray, corner: int) -> None:
    """Write `moves` times `matrix`, without padding, and leave `moves` at zero."""
    lanes, width = padded(states, matrix)
    for state in range(states):
        for column in range(0, width, lanes):
            cell = state * width + column
            store_part(
                counts, corner + state * states + column, states - column, load(moves, cell, 1) * load(matrix, cell, 1)
            )
            store(moves, cell, fill(moves, 0.0, 1))
