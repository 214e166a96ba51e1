"""Twin of the solvers in `ops.mlpg`, for diagonal covariances. The lanes of a vector are feature dimensions.

Both ways leave a banded triangle: for each frame and block of lanes, its weight, its coefficients of the later frames,
and its right-hand side.
"""

from typing import Any

import numpy as np
from numpy import ndarray
from torch import Tensor, from_numpy

from torchhmm.ops.kernels.cpu import as_array, inline, kernel, run_rows
from torchhmm.ops.kernels.vectors import fill, load, load_part, store, store_part
from torchhmm.ops.mlpg.windows import Rows

_LANES = 8
# The weight of a row of the triangle before any equation has reached it. Zero would be divided by.
_EMPTY = 1e-140

Problem = tuple[int, ndarray, ndarray, ndarray, ndarray, ndarray]
"""The windows' reach to the left, and their taps; `live`, `kept`, the means and the variances."""


def solve(rows: Rows, means: Tensor, variances: Tensor, is_stiff: bool) -> Tensor:
    """[B, T, D] float64, from [B, T, W, D]."""
    # Shared variances are passed as they are, not copied for every frame.
    for axis in (0, 1):
        variances = variances.narrow(axis, 0, 1) if variances.stride(axis) == 0 else variances
    solved, live = np.empty((*means.shape[:2], means.shape[3])), as_array(rows.live)
    problem = rows.windows.left, np.array(rows.windows.taps), live, *map(as_array, (rows.kept, means, variances))
    run_rows(_rows, live.sum(1), 1.5 * means.numel(), problem, is_stiff, solved)
    return from_numpy(solved)


@kernel
def _rows(first_row: int, stop_row: int, problem: Problem, is_stiff: bool, solved: ndarray) -> None:
    (_, steps, size), span, live = solved.shape, problem[1].shape[1], problem[2]
    blocks, side = (size + _LANES - 1) // _LANES, span * _LANES
    slots = side + _LANES
    triangle = np.empty((steps + span) * blocks * slots)
    for row in range(first_row, stop_row):
        stop = steps
        while stop and not live[row, stop - 1]:
            stop -= 1
        for index in range((stop + span) * blocks):
            for slot in range(span + 1):
                store(triangle, index * slots + slot * _LANES, fill(triangle, 0.0 if slot else _EMPTY, 1))
        if is_stiff:
            _rotate_in(problem, row, stop, triangle)
        else:
            _add_up(problem, row, stop, triangle)
            _factorise(stop, span, blocks, triangle)
        solved[row, stop:] = 0
        for frame in range(stop - 1, -1, -1):
            for block in range(blocks):
                at = (frame * blocks + block) * slots
                values = load(triangle, at + side, 1)
                for later in range(1, span):
                    values -= load(triangle, at + later * _LANES, 1) * load(
                        triangle, at + later * blocks * slots + side, 1
                    )
                store(triangle, at + side, values)
                store_part(solved, (row * steps + frame) * size + block * _LANES, size - block * _LANES, values)


@inline
def _place(table: ndarray, row: int, frame: int, window: int) -> int:
    """In [B or 1, T or 1, W, D]."""
    rows, steps, count, size = table.shape
    return ((min(row, rows - 1) * steps + min(frame, steps - 1)) * count + window) * size


@inline
def _live_taps(
    taps: ndarray, window: int, live: ndarray, row: int, first_column: int, stop: int, found: ndarray
) -> None:
    for tap in range(len(found)):
        column = first_column + tap
        found[tap] = taps[window, tap] if 0 <= column < stop and live[row, column] else 0.0


@inline
def _add(triangle: ndarray, index: int, values: Any) -> None:
    store(triangle, index, load(triangle, index, 1) + values)


@kernel
def _add_up(problem: Problem, row: int, stop: int, triangle: ndarray) -> None:
    """The normal equations."""
    left, taps, live, kept, means, variances = problem
    (count, span), size, own = taps.shape, means.shape[3], np.empty(taps.shape[1])
    blocks, slots = (size + _LANES - 1) // _LANES, (span + 1) * _LANES
    precisions, weighted = np.empty(blocks * _LANES), np.empty(blocks * _LANES)
    for frame in range(stop):
        for window in range(count):
            if not kept[row, frame, window]:
                continue
            _live_taps(taps, window, live, row, frame - left, stop, own)
            of_means, of_variances = _place(means, row, frame, window), _place(variances, row, frame, window)
            for lane in range(0, size, _LANES):
                precision = fill(triangle, 1.0, 1) / load_part(
                    triangle, variances, of_variances + lane, size - lane, 1.0
                )
                store(precisions, lane, precision)
                store(weighted, lane, precision * load_part(triangle, means, of_means + lane, size - lane, 0.0))
            for tap in range(span):
                if own[tap] == 0:
                    continue
                at = (frame - left + tap) * blocks * slots
                for block in range(blocks):
                    _add(triangle, at + block * slots + span * _LANES, load(weighted, block * _LANES, 1) * own[tap])
                for later in range(span - tap):
                    product = own[tap] * own[tap + later]
                    for block in range(blocks if product else 0):
                        _add(
                            triangle, at + block * slots + later * _LANES, load(precisions, block * _LANES, 1) * product
                        )


@kernel
def _factorise(stop: int, span: int, blocks: int, triangle: ndarray) -> None:
    """LDLᵀ in place, with the forward substitution."""
    side, slots = span * _LANES, (span + 1) * _LANES
    for index in range(stop * blocks):
        at = index * slots
        reciprocal, own_side = fill(triangle, 1.0, 1) / load(triangle, at, 1), load(triangle, at + side, 1)
        for later in range(1, span):
            factor, below = load(triangle, at + later * _LANES, 1) * reciprocal, at + later * blocks * slots
            for other in range(span - later):
                _add(triangle, below + other * _LANES, factor * load(triangle, at + (later + other) * _LANES, 1) * -1.0)
            _add(triangle, below + side, factor * own_side * -1.0)
            store(triangle, at + later * _LANES, factor)
        store(triangle, at + side, own_side * reciprocal)


@kernel
def _rotate_in(problem: Problem, row: int, stop: int, triangle: ndarray) -> None:
    """Each equation in turn, by Gentleman's (1973) rotations, which keep the digits that normal equations lose."""
    left, taps, live, kept, means, variances = problem
    (count, span), size, own = taps.shape, means.shape[3], np.empty(taps.shape[1])
    blocks, slots = (size + _LANES - 1) // _LANES, (span + 1) * _LANES
    equation = np.empty(slots)
    for frame in range(stop):
        for window in range(count):
            if not kept[row, frame, window]:
                continue
            _live_taps(taps, window, live, row, frame - left, stop, own)
            of_means, of_variances = _place(means, row, frame, window), _place(variances, row, frame, window)
            for lane in range(0, size, _LANES):
                for tap in range(span):
                    store(equation, tap * _LANES, fill(triangle, own[tap], 1))
                store(equation, span * _LANES, load_part(triangle, means, of_means + lane, size - lane, 0.0))
                weight = fill(triangle, 1.0, 1) / load_part(triangle, variances, of_variances + lane, size - lane, 1.0)
                for tap in range(max(left - frame, 0), span):
                    at = ((frame - left + tap) * blocks + lane // _LANES) * slots
                    pivot, before = load(equation, tap * _LANES, 1), load(triangle, at, 1)
                    after = before + weight * pivot * pivot
                    stays, comes = before / after, weight * pivot / after
                    store(triangle, at, after)
                    weight = weight * stays
                    for later in range(tap + 1, span + 1):
                        index = at + (span if later == span else later - tap) * _LANES
                        old, new = load(triangle, index, 1), load(equation, later * _LANES, 1)
                        store(triangle, index, stays * old + comes * new)
                        store(equation, later * _LANES, new - pivot * old)
