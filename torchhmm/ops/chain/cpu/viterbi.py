"""Twin of `ops.chain.torch_path.best_path`."""

import math

import numpy as np
from numpy import ndarray
from torch import from_numpy

from torchhmm.ops.chain.cpu.arguments import Addresses, ChainMemory, open_chain
from torchhmm.ops.chain.cpu.blocks import (
    MAX_PLUS,
    copy_padded,
    emissions_start,
    largest,
    live_positions,
    padded,
    product,
    smaller,
    table_start,
)
from torchhmm.ops.chain.inputs import Chain
from torchhmm.ops.chain.results import SearchResult
from torchhmm.ops.kernels.arrays import empty, zeros
from torchhmm.ops.kernels.cpu import stage, vector_kernel
from torchhmm.ops.kernels.vectors import (
    fill,
    first_lane,
    item,
    lane_max,
    lanes_equal,
    lanes_nan,
    load,
    load_part,
    maximum,
    store,
)
from torchhmm.ops.numerics import LOG_ZERO, MAX_LAG, RECENTRE_EVERY


def best_path(chain: Chain) -> SearchResult:
    memory = ChainMemory(chain)
    paths = np.empty((memory.batch, memory.steps), np.int64)
    scores = np.empty(memory.batch, memory.dtype)
    any_lagging = any(memory.run(_decode_rows, 1, paths, scores))
    return from_numpy(paths), from_numpy(scores), any_lagging


@vector_kernel
def _decode_rows(first_row: int, stop_row: int, addresses: Addresses, paths: ndarray, scores: ndarray) -> bool:
    """Returns whether a path lagged too far for float32. Its row scores NaN, as does one that holds a NaN."""
    emissions, transitions, start, end, lengths, mask, is_shared = open_chain(addresses, scores)
    _, steps, states = emissions.shape
    _, width = padded(states, emissions)
    positions = empty(steps, np.int64)
    best = empty((steps + 1) * width, emissions.dtype)
    matrix = empty(states * width, emissions.dtype)
    padded_end = empty(width, emissions.dtype)
    # The backtrace reads columns. Each is transposed when first needed: a short input needs few.
    columns = empty(states * width, emissions.dtype)
    has_column = zeros(states, np.bool_)
    end_has_nan = copy_padded(end, 0, 1, states, padded_end)
    matrix_has_nan = is_shared and copy_padded(transitions, 0, states, states, matrix)
    any_lagging = False
    for row in range(first_row, stop_row):
        for position in range(steps):
            paths[row, position] = -1
        scores[row] = 0
        count = live_positions(lengths, mask, row, positions)
        if count == 0:
            continue
        start_has_nan = copy_padded(start, 0, 1, states, best)
        shift, row_has_nan = _run_forward(emissions, transitions, is_shared, row, positions, count, matrix, best)
        state, score = _best_sum(best, (count - 1) * width, padded_end, 0, states)
        has_nan = start_has_nan or row_has_nan or end_has_nan or (matrix_has_nan and count > 1)
        scores[row] = np.nan if has_nan else score + shift
        if not scores[row] > LOG_ZERO:
            continue
        for step in range(count - 1, 0, -1):
            paths[row, positions[step]] = state
            if (step + 1) % RECENTRE_EVERY == 0 and best[step * width + state] < -MAX_LAG and scores.itemsize == 4:
                scores[row] = np.nan
                any_lagging = True
            if not (is_shared and has_column[state]):
                corner = 0 if is_shared else table_start(row, positions[step], steps, states)
                for previous in range(width):
                    move = item(transitions, corner + previous * states + state) if previous < states else LOG_ZERO
                    columns[state * width + previous] = move
                has_column[state] = True
            state, _ = _best_sum(best, (step - 1) * width, columns, state * width, states)
        paths[row, positions[0]] = state
    return any_lagging


@stage
def _run_forward(
    emissions: ndarray, transitions: ndarray, is_shared: bool, row: int, positions: ndarray, count: int,
    matrix: ndarray, best: ndarray,
) -> tuple[float, bool]:  # fmt: skip
    """Fills in `best` [count, width], the best score of a prefix that ends in each state, from the start scores in it.

    `matrix` holds the padded transitions if they are shared. Returns what was subtracted from the scores on the way,
    and whether a NaN was read.
    """
    _, steps, states = emissions.shape
    lanes, width = padded(states, emissions)
    shift = emissions.dtype.type(0)
    nan_lanes = 0
    for step in range(count):
        here = step * width
        if step > 0:
            if not is_shared:
                corner = table_start(row, positions[step], steps, states)
                nan_lanes |= int(copy_padded(transitions, corner, states, states, matrix))
            product(MAX_PLUS, best, here - width, 1, states, matrix, 0, width, best, here)
        source = emissions_start(row, positions[step], steps, states)
        for column in range(0, width, lanes):
            emitted = load_part(best, emissions, source + column, states - column, LOG_ZERO)
            nan_lanes |= lanes_nan(emitted, emitted)
            store(best, here + column, load(best, here + column) + emitted)
        if (step + 1) % RECENTRE_EVERY == 0:
            peak = largest(best, here, width)
            if math.isfinite(peak):
                shift += peak
                for cell in range(here, here + width, lanes):
                    store(best, cell, load(best, cell) - peak)
    return shift, nan_lanes != 0


@stage
def _best_sum(left: ndarray, left_start: int, right: ndarray, right_start: int, states: int) -> tuple[int, float]:
    """The first argmax of the sum of two padded rows, and the maximum."""
    lanes, width = padded(states, left)
    peaks = fill(left, LOG_ZERO)
    for column in range(0, width, lanes):
        sums = load(left, left_start + column) + load(right, right_start + column)
        peaks = maximum(sums, peaks)
    peak = lane_max(peaks)
    winner = 0
    for column in range(width - lanes, -1, -lanes):
        sums = load(left, left_start + column) + load(right, right_start + column)
        peak_lanes = lanes_equal(sums, fill(left, peak))
        winner = column + first_lane(peak_lanes) if peak_lanes else winner
    return smaller(winner, states - 1), peak
