"""Twin of `ops.chain.torch_path.log_form`: forward-backward that no range of scores can upset."""

import math

import numpy as np
from numpy import ndarray

from torchhmm.ops.chain.cpu.arguments import Addresses, open_chain
from torchhmm.ops.chain.cpu.blocks import (
    add_ends,
    clear,
    copy_padded,
    live_positions,
    max_plus,
    padded,
    product,
    workspace,
)
from torchhmm.ops.kernels.cpu import kernel
from torchhmm.ops.kernels.vectors import exp, fill, lane_sum, load, load_part, maximum, store, store_part
from torchhmm.ops.numerics import LOG_ZERO

_LOWEST = float(np.finfo(np.float64).min)


@kernel
def log_form_rows(
    first_row: int, stop_row: int, addresses: Addresses, smoothing: bool, weights: ndarray, log_partition: ndarray,
    marginals: ndarray, counts: ndarray,
) -> ndarray:  # fmt: skip
    """Works in float64. With shared transitions, it does only the rows whose log-partition is NaN."""
    emissions, transitions, start, end, lengths, mask = open_chain(addresses, log_partition)
    shared = addresses[3] != 0
    _, steps, states = emissions.shape
    wide = np.empty(0, np.float64)
    lanes, width = padded(states, wide)
    totals = np.zeros((states + 2 if len(weights) else 0, states), emissions.dtype)
    positions = np.empty(steps, np.int64)
    forward, arriving = workspace(steps * width, wide), workspace(steps * width, wide)
    matrix, used = workspace(states * width, wide), workspace(states * width if smoothing else 0, wide)
    sums, posterior, earlier = workspace(width, wide), workspace(width, wide), workspace(width, wide)
    if shared:
        copy_padded(transitions, 0, states, states, matrix)
    for row in range(first_row, stop_row):
        if shared and not math.isnan(log_partition[row]):
            continue
        log_partition[row] = 0
        if smoothing:
            clear(marginals, row * steps * states, steps * states)
            clear(counts, row * states * states, states * states if shared and len(counts) else 0)
        count = live_positions(lengths, mask, row, positions)
        if count == 0:
            continue

        copy_padded(start, 0, 1, states, arriving)
        for step in range(count):
            here = step * width
            if step > 0:
                if not shared:
                    corner = (row * (steps - 1) + positions[step] - 1) * states * states
                    copy_padded(transitions, corner, states, states, matrix)
                product(max_plus, LOG_ZERO, forward, here - width, 1, states, matrix, 0, width, arriving, here)
                for column in range(0, width, lanes):
                    peaks = maximum(load(arriving, here + column, 1), _LOWEST)
                    total = fill(wide, 0.0, 1)
                    for previous in range(states):
                        total += exp(
                            load(matrix, previous * width + column, 1) + forward[here - width + previous] - peaks
                        )
                    store(sums, column, total)
                for state in range(states):
                    arriving[here + state] += math.log(sums[state])
            source = (row * steps + positions[step]) * states
            for column in range(0, width, lanes):
                emitted = load_part(wide, emissions, source + column, states - column, LOG_ZERO)
                store(forward, here + column, load(arriving, here + column, 1) + emitted)

        posterior[:], earlier[:] = 0, 0
        peak, mass = _LOWEST, 0.0
        for state in range(states):
            posterior[state] = forward[(count - 1) * width + state] + end[state]
            peak = max(peak, posterior[state])
        for state in range(states):
            posterior[state] = math.exp(posterior[state] - peak)
            mass += posterior[state]
        log_partition[row] = peak + math.log(mass)
        if not smoothing or mass == 0:
            continue

        # A state hands its posterior back to the states before it, by their shares of what arrived.
        used[:] = 0
        weight = weights[row] if len(weights) else 1.0
        for step in range(count - 1, -1, -1):
            here, target = step * width, (row * steps + positions[step]) * states
            mass = posterior.sum()
            for column in range(0, width, lanes):
                store(posterior, column, load(posterior, column, 1) / mass)
                store_part(marginals, target + column, states - column, load(posterior, column, 1) * weight)
            if step == 0:
                break
            corner = (row * (steps - 1) + positions[step] - 1) * states * states
            if not shared:
                copy_padded(transitions, corner, states, states, matrix)
            for previous in range(states):
                total = fill(wide, 0.0, 1)
                for column in range(0, width, lanes):
                    cell = previous * width + column
                    whole = maximum(load(arriving, here + column, 1), _LOWEST)
                    share = exp(load(matrix, cell, 1) + forward[here - width + previous] - whole) * load(
                        posterior, column, 1
                    )
                    total += share
                    if shared:
                        store(used, cell, load(used, cell, 1) + share)
                    else:
                        store_part(counts, corner + previous * states + column, states - column, share * weight)
                earlier[previous] = lane_sum(total)
            posterior, earlier = earlier, posterior

        sink, corner = (counts, row * states * states) if len(counts) else (totals.ravel(), 0)
        if len(weights):
            add_ends(totals, marginals, row * steps + positions[0], row * steps + positions[count - 1])
        for state in range(states):
            for following in range(states if shared else 0):
                sink[corner + state * states + following] += used[state * width + following] * weight
    return totals
