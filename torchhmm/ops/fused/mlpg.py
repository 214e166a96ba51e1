"""Twin of the solvers in `ops.mlpg`, for diagonal covariances. The lanes of a vector are feature dimensions.

Each equation is rotated into a banded triangle as it is read (Gentleman 1973), so no normal equations are formed.
"""

import numpy as np
from numpy import ndarray
from torch import Tensor, from_numpy

from torchhmm.ops.fused.chain_arrays import as_array
from torchhmm.ops.fused.runtime import kernel, run_rows
from torchhmm.ops.fused.vectors import fill, load, load_part, store, store_part
from torchhmm.ops.mlpg.windows import Rows

_LANES = 8
# The weight of a row of the triangle before any equation has reached it. Zero would be divided by.
_EMPTY = 1e-140


def solve(rows: Rows, means: Tensor, variances: Tensor) -> Tensor:
    """[B, T, D] float64, from [B, T, W, D]."""
    # Shared variances are passed as they are, not copied for every frame.
    for axis in (0, 1):
        variances = variances.narrow(axis, 0, 1) if variances.stride(axis) == 0 else variances
    solved, live = np.zeros((*means.shape[:2], means.shape[3])), as_array(rows.live)
    arrays = np.array(rows.windows.taps), live, as_array(rows.kept), as_array(means), as_array(variances)
    run_rows(_rows, live.sum(1), 4.0 * means.numel(), rows.windows.left, *arrays, solved)
    return from_numpy(solved)


@kernel
def _rows(
    first_row: int,
    stop_row: int,
    left: int,
    taps: ndarray,
    live: ndarray,
    kept: ndarray,
    means: ndarray,
    variances: ndarray,
    solved: ndarray,
) -> None:
    (_, steps, count, size), span = means.shape, taps.shape[1]
    blocks = (size + _LANES - 1) // _LANES
    # For each frame and block: its weight, its coefficients of the later frames, and its right-hand side.
    slots = (span + 1) * _LANES
    triangle, equations = np.empty((steps + span) * blocks * slots), np.empty(blocks * slots)
    for row in range(first_row, stop_row):
        stop = steps
        while stop and not live[row, stop - 1]:
            stop -= 1
        triangle[: (stop + span) * blocks * slots] = 0
        for index in range((stop + span) * blocks):
            store(triangle, index * slots, fill(triangle, _EMPTY, 1))
        for frame in range(stop):
            for window in range(count):
                if not kept[row, frame, window]:
                    continue
                of_means = ((row * steps + frame) * count + window) * size
                of_variances = (
                    (row % len(variances) * variances.shape[1] + frame % variances.shape[1]) * count + window
                ) * size
                start = span
                for tap in range(span - 1, -1, -1):
                    column = frame - left + tap
                    value = taps[window, tap] if 0 <= column < stop and live[row, column] else 0.0
                    start = tap if value else start
                    for block in range(blocks):
                        store(equations, block * slots + tap * _LANES, fill(triangle, value, 1))
                for block in range(blocks):
                    own, lanes = block * slots, size - block * _LANES
                    weight = fill(triangle, 1.0, 1) / load_part(
                        triangle, variances, of_variances + block * _LANES, lanes, 1.0
                    )
                    side = load_part(triangle, means, of_means + block * _LANES, lanes, 0.0)
                    for tap in range(start, span):
                        at, pivot = (
                            ((frame - left + tap) * blocks + block) * slots,
                            load(equations, own + tap * _LANES, 1),
                        )
                        before = load(triangle, at, 1)
                        after = before + weight * pivot * pivot
                        store(triangle, at, after)
                        reciprocal = fill(triangle, 1.0, 1) / after
                        stays, comes = before * reciprocal, weight * pivot * reciprocal
                        weight = weight * stays
                        for later in range(1, span - tap):
                            old, new = (
                                load(triangle, at + later * _LANES, 1),
                                load(equations, own + (tap + later) * _LANES, 1),
                            )
                            store(triangle, at + later * _LANES, stays * old + comes * new)
                            store(equations, own + (tap + later) * _LANES, new - pivot * old)
                        old = load(triangle, at + span * _LANES, 1)
                        store(triangle, at + span * _LANES, stays * old + comes * side)
                        side = side - pivot * old
        for frame in range(stop - 1, -1, -1):
            for block in range(blocks if live[row, frame] else 0):
                at = (frame * blocks + block) * slots
                values = load(triangle, at + span * _LANES, 1)
                for later in range(1, span):
                    values -= load(triangle, at + later * _LANES, 1) * load(
                        triangle, at + later * blocks * slots + span * _LANES, 1
                    )
                store(triangle, at + span * _LANES, values)
                store_part(solved, (row * steps + frame) * size + block * _LANES, size - block * _LANES, values)
