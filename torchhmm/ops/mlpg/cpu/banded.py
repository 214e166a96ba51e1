"""Solves for diagonal covariances on the CPU. The kernels check the variances and find the stiffness as they go."""

import math
from collections.abc import Callable

import numpy as np
from numpy import ndarray
from torch import Tensor, from_numpy

from torchhmm.ops.kernels.cpu import as_array, run_rows
from torchhmm.ops.mlpg.checks import bad_variance
from torchhmm.ops.mlpg.cpu import normal, rotations
from torchhmm.ops.mlpg.cpu.systems import LANES, Systems, Work, make_work
from torchhmm.ops.mlpg.windows import Rows

_Solver = Callable[[int, int, Systems, ndarray, Work, ndarray], None]

_NANOSECONDS_PER_FEATURE = 1.5


def solve(rows: Rows, means: Tensor, variances: Tensor) -> Tensor:
    """[B, T, D] float64, from [B, T, W, D]."""
    batch, steps, windows, size = means.shape
    systems = Systems(
        left=rows.windows.left,
        live=as_array(rows.live),
        kept=as_array(rows.kept),
        means=as_array(means),
        variances=as_array(_without_repeats(variances)),
        solved=np.empty((batch, steps, size)),
    )
    systems.solved[~systems.live] = 0
    taps = np.array(rows.windows.taps)
    outcomes = np.empty((batch, math.ceil(size / LANES)), np.int8)

    def solve_piece(first_row: int, stop_row: int, solver: _Solver) -> None:
        solver(first_row, stop_row, systems, taps, make_work(steps, windows, taps.shape[1]), outcomes)

    frames = systems.live.sum(1)
    nanoseconds_per_frame = _NANOSECONDS_PER_FEATURE * windows * size
    solver = normal.solve_usual_rows if np.array_equal(taps, normal.USUAL_TAPS) else normal.solve_rows
    run_rows(solve_piece, frames, frames.sum() * nanoseconds_per_frame, solver)
    if (outcomes == normal.BAD_VARIANCE).any():
        raise bad_variance(variances.flatten(2), rows.live)
    stiff_frames = frames * (outcomes == normal.TOO_STIFF).mean(1)
    if stiff_frames.any():
        run_rows(solve_piece, stiff_frames, 5 * stiff_frames.sum() * nanoseconds_per_frame, rotations.solve_rows)
    return from_numpy(systems.solved)


def _without_repeats(variances: Tensor) -> Tensor:
    """Variances that all rows or all frames share are passed as they are, not copied for each."""
    for axis in (0, 1):
        if variances.stride(axis) == 0:
            variances = variances.narrow(axis, 0, 1)
    return variances
