"""Twin of `ops.chain.torch_path.best_path`."""

import math

import numpy as np
from numpy import ndarray
from torch import Tensor, from_numpy

from torchhmm.ops.chain.cpu.arguments import Addresses, ChainMemory, open_chain
from torchhmm.ops.chain.cpu.blocks import copy_padded, largest, live_positions, max_plus, padded, product, workspace
from torchhmm.ops.chain.inputs import Chain
from torchhmm.ops.kernels.cpu import inline, kernel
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


def best_path(chain: Chain) -> tuple[Tensor, Tensor, bool]:
    memory = ChainMemory(chain)
    paths, scores = np.empty(memory.addresses[:2], np.int64), np.empty(memory.addresses[0], memory.dtype)
    any_lagging = True in memory.run(_rows, 1, paths, scores)
    return from_numpy(paths), from_numpy(scores), any_lagging


@inline
def _best_sum(left: ndarray, left_start: int, right: ndarray, right_start: int, states: int) -> tuple[int, float]:
    """The first argmax of the sum of two padded rows, and the maximum."""
    lanes, width = padded(states, left)
    peaks = fill(left, LOG_ZERO, 1)
    for column in range(0, width, lanes):
        peaks = maximum(load(left, left_start + column, 1) + load(right, right_start + column, 1), peaks)
    peak = lane_max(peaks)
    winner = 0
    for column in range(width - lanes, -1, -lanes):
        hits = lanes_equal(
            load(left, left_start + column, 1) + load(right, right_start + column, 1), fill(left, peak, 1)
        )
        winner = column + first_lane(hits) if hits else winner
    return min(winner, states - 1), peak


@kernel
def _rows(first_row: int, stop_row: int, addresses: Addresses, paths: ndarray, scores: ndarray) -> bool:
    emissions, transitions, start, end, lengths, mask = open_chain(addresses, scores)
    shared, any_lagging = addresses[3] != 0, False
    _, steps, states = emissions.shape
    lanes, width = padded(states, emissions)
    positions = np.empty(steps, np.int64)
    best = workspace((steps + 1) * width, emissions)
    matrix = workspace(states * width, emissions)
    final = workspace(width, emissions)
    # The backtrace reads columns. Each is transposed when first needed: a short input needs few.
    columns = workspace(states * width, emissions)
    transposed = np.zeros(states, np.bool_)
    nan_end = copy_padded(end, 0, 1, states, final)
    nan_matrix = shared and copy_padded(transitions, 0, states, states, matrix)
    for row in range(first_row, stop_row):
        paths[row] = -1
        scores[row] = 0
        count = live_positions(lengths, mask, row, positions)
        if count == 0:
            continue
        nans = int(copy_padded(start, 0, 1, states, best) or nan_end or (nan_matrix and count > 1))
        shift = emissions.dtype.type(0)
        for step in range(count):
            here = step * width
            if step > 0:
                if not shared:
                    corner = (row * (steps - 1) + positions[step] - 1) * states * states
                    nans |= int(copy_padded(transitions, corner, states, states, matrix))
                product(max_plus, LOG_ZERO, best, here - width, 1, states, matrix, 0, width, best, here)
            source = (row * steps + positions[step]) * states
            for column in range(0, width, lanes):
                emitted = load_part(best, emissions, source + column, states - column, LOG_ZERO)
                nans |= lanes_nan(emitted, emitted)
                store(best, here + column, load(best, here + column, 1) + emitted)
            if (step + 1) % RECENTRE_EVERY == 0:
                peak = largest(best, here, width)
                if math.isfinite(peak):
                    shift += peak
                    for column in range(here, here + width, lanes):
                        store(best, column, load(best, column, 1) - peak)

        state, score = _best_sum(best, (count - 1) * width, final, 0, states)
        scores[row] = np.nan if nans else score + shift
        if not scores[row] > LOG_ZERO:
            continue
        for step in range(count - 1, 0, -1):
            paths[row, positions[step]] = state
            if (step + 1) % RECENTRE_EVERY == 0 and best[step * width + state] < -MAX_LAG and scores.itemsize == 4:
                scores[row], any_lagging = np.nan, True
            if not (shared and transposed[state]):
                corner = 0 if shared else (row * (steps - 1) + positions[step] - 1) * states * states
                for previous in range(width):
                    into = item(transitions, corner + previous * states + state) if previous < states else LOG_ZERO
                    columns[state * width + previous] = into
                transposed[state] = True
            state, _ = _best_sum(best, (step - 1) * width, columns, state * width, states)
        paths[row, positions[0]] = state
    return any_lagging
