"""Twin of `ops.chain.torch_path.log_form`: forward-backward in float64, which no range of scores can upset."""

import math
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from torchhmm.ops.chain.cpu.arguments import Addresses, open_chain
from torchhmm.ops.chain.cpu.blocks import (
    MAX_PLUS,
    add_ends,
    clear,
    copy_padded,
    emissions_start,
    live_positions,
    padded,
    product,
    table_start,
)
from torchhmm.ops.kernels.arrays import empty, zeros
from torchhmm.ops.kernels.cpu import inline, stage, vector_kernel
from torchhmm.ops.kernels.vectors import exp, fill, lane_sum, load, load_part, maximum, store, store_part
from torchhmm.ops.numerics import LOG_ZERO

# Subtracted in place of a peak of -inf, since -inf minus -inf would be NaN.
_LOWEST = float(np.finfo(np.float64).min)


class _RowWork(NamedTuple):
    """Room for one row at a time."""

    positions: ndarray
    matrix: ndarray
    """[K, width]: the shared transitions, or those of the step at hand."""
    arriving: ndarray
    """[T, width]: the log of the summed scores of the prefixes that reach each state, before its emission."""
    forward: ndarray
    """[T, width]: the same with the emission."""
    sums: ndarray
    """[width]: a step's sums of exponentials."""
    posterior: ndarray
    """[width]: the last step's posteriors, up to a factor. The backward pass uses this and `spare` by turns."""
    spare: ndarray
    move_counts: ndarray
    """[K, width]: the row's counts of shared transitions."""


@vector_kernel
def log_form_rows(
    first_row: int, stop_row: int, addresses: Addresses, with_backward: bool, weights: ndarray, log_partition: ndarray,
    marginals: ndarray, counts: ndarray,
) -> ndarray:  # fmt: skip
    """Returns the totals; see `cpu.sums`. With shared transitions, it does only the rows whose log-partition is NaN."""
    emissions, transitions, start, end, lengths, mask, is_shared = open_chain(addresses, log_partition)
    _, steps, states = emissions.shape
    totals = zeros((states + 2 if len(weights) else 0, states), emissions.dtype)
    work = _make_row_work(steps, states, with_backward)
    if is_shared:
        copy_padded(transitions, 0, states, states, work.matrix)
    for row in range(first_row, stop_row):
        if is_shared and not math.isnan(log_partition[row]):
            continue
        log_partition[row] = 0
        if with_backward:
            clear(marginals, row * steps * states, steps * states)
            clear(counts, row * states * states, states * states if is_shared and len(counts) else 0)
        count = live_positions(lengths, mask, row, work.positions)
        if count == 0:
            continue
        copy_padded(start, 0, 1, states, work.arriving)
        _run_forward(emissions, transitions, is_shared, row, count, work)
        peak, mass = _close_paths(end, count, work)
        log_partition[row] = peak + math.log(mass)
        if not with_backward or mass == 0:
            continue
        weight = weights[row] if len(weights) else 1.0
        _run_backward(transitions, is_shared, row, steps, states, count, work, weight, marginals, counts)
        if len(weights):
            add_ends(totals, marginals, row, steps, work.positions, count)
        if is_shared:
            target, corner = (counts, row * states * states) if len(counts) else (totals.ravel(), 0)
            _add_counts(work.move_counts, states, weight, target, corner)
    return totals


@inline
def _make_row_work(steps: int, states: int, with_backward: bool) -> _RowWork:
    like = empty(0, np.float64)
    _, width = padded(states, like)
    return _RowWork(
        positions=empty(steps, np.int64),
        matrix=empty(states * width, like.dtype),
        arriving=empty(steps * width, like.dtype),
        forward=empty(steps * width, like.dtype),
        sums=empty(width, like.dtype),
        posterior=empty(width, like.dtype),
        spare=empty(width, like.dtype),
        move_counts=empty(states * width if with_backward else 0, like.dtype),
    )


@stage
def _run_forward(
    emissions: ndarray, transitions: ndarray, is_shared: bool, row: int, count: int, work: _RowWork
) -> None:
    """Fills in `work.forward` and `work.arriving`, from the start scores in the first row of the latter."""
    _, steps, states = emissions.shape
    matrix = work.matrix
    arriving = work.arriving
    forward = work.forward
    lanes, width = padded(states, forward)
    for step in range(count):
        here = step * width
        before = here - width
        if step > 0:
            if not is_shared:
                copy_padded(transitions, table_start(row, work.positions[step], steps, states), states, states, matrix)
            # A logsumexp: the best way into each state, and then the sum of all the ways relative to it.
            product(MAX_PLUS, forward, before, 1, states, matrix, 0, width, arriving, here)
            for column in range(0, width, lanes):
                peaks = maximum(load(arriving, here + column), _LOWEST)
                total = fill(forward, 0.0)
                for previous in range(states):
                    ways = load(matrix, previous * width + column) + forward[before + previous]
                    total += exp(ways - peaks)
                store(work.sums, column, total)
            for state in range(states):
                arriving[here + state] += math.log(work.sums[state])
        source = emissions_start(row, work.positions[step], steps, states)
        for column in range(0, width, lanes):
            emitted = load_part(forward, emissions, source + column, states - column, LOG_ZERO)
            store(forward, here + column, load(arriving, here + column) + emitted)


@stage
def _close_paths(end: ndarray, count: int, work: _RowWork) -> tuple[float, float]:
    """Fills in `work.posterior`. The whole paths add up to exp(peak) times a mass; returns those two."""
    posterior = work.posterior
    last = (count - 1) * len(posterior)
    posterior[:] = 0
    peak = _LOWEST
    for state in range(len(end)):
        posterior[state] = work.forward[last + state] + end[state]
        peak = max(peak, posterior[state])
    mass = 0.0
    for state in range(len(end)):
        posterior[state] = math.exp(posterior[state] - peak)
        mass += posterior[state]
    return peak, mass


@stage
def _run_backward(
    transitions: ndarray, is_shared: bool, row: int, steps: int, states: int, count: int, work: _RowWork,
    weight: float, marginals: ndarray, counts: ndarray,
) -> None:  # fmt: skip
    """A state hands its posterior back to the states before it, by their shares of what arrived.

    The counts of shared transitions go to `work.move_counts`, and those per position to `counts`.
    """
    matrix = work.matrix
    move_counts = work.move_counts
    posterior = work.posterior
    earlier = work.spare
    lanes, width = padded(states, matrix)
    earlier[:] = 0
    move_counts[:] = 0
    for step in range(count - 1, -1, -1):
        here = step * width
        target = emissions_start(row, work.positions[step], steps, states)
        mass = posterior.sum()
        for column in range(0, width, lanes):
            normalised = load(posterior, column) / mass
            store(posterior, column, normalised)
            store_part(marginals, target + column, states - column, normalised * weight)
        if step == 0:
            break
        corner = table_start(row, work.positions[step], steps, states)
        if not is_shared:
            copy_padded(transitions, corner, states, states, matrix)
        for previous in range(states):
            total = fill(matrix, 0.0)
            for column in range(0, width, lanes):
                cell = previous * width + column
                ways = load(matrix, cell) + work.forward[here - width + previous]
                arrived = maximum(load(work.arriving, here + column), _LOWEST)
                flows = exp(ways - arrived) * load(posterior, column)
                total += flows
                if is_shared:
                    store(move_counts, cell, load(move_counts, cell) + flows)
                else:
                    store_part(counts, corner + previous * states + column, states - column, flows * weight)
            earlier[previous] = lane_sum(total)
        posterior, earlier = earlier, posterior


@stage
def _add_counts(move_counts: ndarray, states: int, weight: float, target: ndarray, corner: int) -> None:
    """Add padded counts, times `weight`, to the [K, K] that begin at `corner` in `target`."""
    _, width = padded(states, move_counts)
    for state in range(states):
        for following in range(states):
            target[corner + state * states + following] += move_counts[state * width + following] * weight
