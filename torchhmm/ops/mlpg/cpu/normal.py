"""Solves the normal equations by their LDLᵀ factors, and refines the answer of a block that is stiff."""

import math

import numpy as np
import torch
from numpy import ndarray

from torchhmm.ops.kernels.cpu import kernel, stage
from torchhmm.ops.kernels.vectors import Vector, fill, item, lane_max, lanes_below, load, maximum, store
from torchhmm.ops.mlpg.cpu.systems import (
    LANES,
    Block,
    Systems,
    Work,
    find_residuals,
    is_kept,
    is_live,
    prefetch_next_row,
    read,
    stop_of,
    substitute_back,
)
from torchhmm.ops.mlpg.stiffness import MAX_PLAIN_STIFFNESS, MAX_REFINED_STIFFNESS, REFINEMENTS
from torchhmm.ops.mlpg.windows import Windows

USUAL_TAPS = np.array(Windows.of(None).taps)

SOLVED, TOO_STIFF, BAD_VARIANCE = range(3)
"""The outcomes of a block."""

_MAX_PLAIN = MAX_PLAIN_STIFFNESS[torch.float64]
_MAX_REFINED = MAX_REFINED_STIFFNESS[torch.float64]
_ALL_LANES = (1 << LANES) - 1
# A refinement leaves an error of about its correction, times the stiffness, times the rounding error of one operation.
# So refining can stop once the correction times the stiffness is below this many times the trajectory.
_ENOUGH = 30.0


@kernel
def solve_rows(first_row: int, stop_row: int, systems: Systems, taps: ndarray, work: Work, outcomes: ndarray) -> None:
    """`taps` are [W, span], and `outcomes` [B, blocks]."""
    _solve_rows(first_row, stop_row, systems, taps, work, outcomes)


@kernel
def solve_usual_rows(
    first_row: int, stop_row: int, systems: Systems, taps: ndarray, work: Work, outcomes: ndarray
) -> None:
    """The same, for the usual windows. With constant taps, the compiler unrolls their loops and drops the zeros."""
    _solve_rows(first_row, stop_row, systems, USUAL_TAPS, work, outcomes)


@stage
def _solve_rows(first_row: int, stop_row: int, systems: Systems, taps: ndarray, work: Work, outcomes: ndarray) -> None:
    span = taps.shape[1]
    for row in range(first_row, stop_row):
        stop = stop_of(systems.live, row)
        for number in range(outcomes.shape[1]):
            block = Block(row=row, stop=stop, dimension=number * LANES)
            stiffness, is_valid = _factorise(systems, block, taps, work.triangle)
            greatest_stiffness = lane_max(stiffness)
            if not is_valid or not greatest_stiffness <= _MAX_REFINED:
                outcomes[row, number] = TOO_STIFF if is_valid else BAD_VARIANCE
                continue
            outcomes[row, number] = SOLVED
            for refinement in range(REFINEMENTS + 1):
                if refinement > 0:
                    find_residuals(systems, block, taps, work)
                    _substitute_forward(block, span, work)
                change, size = substitute_back(systems, block, span, work.triangle, refinement > 0)
                is_settled = lanes_below(size * _ENOUGH**2, change * stiffness * stiffness) == 0
                if greatest_stiffness <= _MAX_PLAIN or (refinement > 0 and is_settled):
                    break


@stage
def _factorise(systems: Systems, block: Block, taps: ndarray, triangle: ndarray) -> tuple[Vector, bool]:
    """Adds up the normal equations, and eliminates each entry as soon as it is complete.

    Returns each lane's stiffness, and whether every live variance was positive and finite.
    """
    windows, span = taps.shape
    entry_size = (span + 1) * LANES
    zeros = fill(triangle, 0.0)
    loosest = zeros
    tightest = zeros
    valid_lanes = _ALL_LANES
    for index in range(0, (span - 1) * entry_size, LANES):
        store(triangle, index, zeros)
    for frame in range(block.stop + span - 1):
        for slot in range(span + 1):
            store(triangle, (frame + span - 1) * entry_size + slot * LANES, zeros)
        prefetch_next_row(systems.means, block, frame, windows)
        prefetch_next_row(systems.variances, block, frame, windows)
        prefetch_next_row(systems.solved, block, frame, 1)
        if is_live(systems, block, frame + systems.left):
            for window in range(windows):
                variance = read(systems.variances, block, frame, window, triangle)
                valid_lanes &= lanes_below(zeros, variance) & lanes_below(variance, fill(triangle, math.inf))
                if window == 0:
                    loosest = maximum(variance, loosest)
                if is_kept(systems, block, frame, window):
                    precision = fill(triangle, 1.0) / variance
                    weighted_mean = precision * read(systems.means, block, frame, window, triangle)
                    gain = _add_window(taps, window, precision, weighted_mean, triangle, frame * entry_size)
                    tightest = maximum(precision * gain, tightest)
        _eliminate(triangle, frame * entry_size, span, is_live(systems, block, frame))
    return loosest * tightest, valid_lanes == _ALL_LANES


@stage
def _add_window(
    taps: ndarray, window: int, precision: Vector, weighted_mean: Vector, triangle: ndarray, first_entry: int
) -> float:
    """Adds one window of one frame to the entries on which its taps fall. Returns the window's gain."""
    span = taps.shape[1]
    reach = 0.0
    for tap in range(span):
        weight = item(taps, window * span + tap)
        if weight == 0:
            continue
        reach += abs(weight)
        at = first_entry + tap * (span + 1) * LANES
        store(triangle, at + span * LANES, load(triangle, at + span * LANES) + weighted_mean * weight)
        for later in range(span - tap):
            product = weight * item(taps, window * span + tap + later)
            if product != 0:
                store(triangle, at + later * LANES, load(triangle, at + later * LANES) + precision * product)
    return reach * reach


@stage
def _eliminate(triangle: ndarray, at: int, span: int, is_unknown: bool) -> None:
    """Leaves the pivot's reciprocal as the entry's weight. For a frame that is not live that is 0, as is its answer."""
    entry_size = (span + 1) * LANES
    side = span * LANES
    reciprocal = fill(triangle, 1.0) / load(triangle, at) if is_unknown else fill(triangle, 0.0)
    pivot_side = load(triangle, at + side)
    for later in range(1, span):
        factor = load(triangle, at + later * LANES) * reciprocal
        at_later = at + later * entry_size
        for slot in range(span - later):
            cell = at_later + slot * LANES
            store(triangle, cell, load(triangle, cell) - factor * load(triangle, at + (later + slot) * LANES))
        store(triangle, at_later + side, load(triangle, at_later + side) - factor * pivot_side)
        store(triangle, at + later * LANES, factor)
    store(triangle, at, reciprocal)
    store(triangle, at + side, pivot_side * reciprocal)


@stage
def _substitute_forward(block: Block, span: int, work: Work) -> None:
    """Makes the residuals the right-hand sides of the factors that are in the triangle."""
    triangle = work.triangle
    residuals = work.residuals
    entries = block.stop + span - 1
    for entry in range(entries):
        at = entry * (span + 1) * LANES
        residual = load(residuals, entry * LANES)
        for later in range(1, span):
            if entry + later < entries:
                cell = (entry + later) * LANES
                store(residuals, cell, load(residuals, cell) - load(triangle, at + later * LANES) * residual)
        store(triangle, at + span * LANES, residual * load(triangle, at))
