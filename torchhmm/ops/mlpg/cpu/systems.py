"""What the solvers' kernels share. A vector holds a *block* of eight dimensions, which are solved side by side.

Each solver leaves a banded `triangle`, with an *entry* for each frame. The entries begin `left` frames before the
first, so the taps of frame t's windows fall on entries t and later. An entry has `span + 1` vectors, where `span` is
the number of taps: a weight, the coefficients of the later entries, and the right-hand side.
"""

from typing import NamedTuple

import numpy as np
from numpy import ndarray

from torchhmm.ops.kernels.cpu import stage
from torchhmm.ops.kernels.vectors import (
    BLOCK_BYTES,
    Vector,
    fill,
    item,
    load,
    load_part,
    maximum,
    prefetch,
    store,
    store_part,
)

LANES = 8


class Systems(NamedTuple):
    """`Rows` and the densities, as the kernels take them, and the room for the answer."""

    left: int
    live: ndarray
    kept: ndarray
    means: ndarray
    """[B, T, W, D]"""
    variances: ndarray
    """[B or 1, T or 1, W, D]"""
    solved: ndarray
    """[B, T, D]"""


class Block(NamedTuple):
    row: int
    stop: int
    """One past the row's last live frame."""
    dimension: int
    """The first of the eight."""


class Work(NamedTuple):
    """Room for one block at a time."""

    triangle: ndarray
    pulls: ndarray
    """A vector for each frame and window, with `span - 1` frames of zeros before and after."""
    residuals: ndarray
    """A vector for each entry."""


def make_work(steps: int, windows: int, span: int) -> Work:
    entries = steps + 2 * span
    return Work(triangle=_aligned(entries * (span + 1)), pulls=_aligned(entries * windows), residuals=_aligned(entries))


def _aligned(vectors: int) -> ndarray:
    """Uninitialised room that starts on a cache line."""
    memory = np.empty((vectors + 1) * LANES)
    return memory[-memory.ctypes.data % BLOCK_BYTES // memory.itemsize :]


@stage
def stop_of(live: ndarray, row: int) -> int:
    stop = live.shape[1]
    while stop > 0 and not live[row, stop - 1]:
        stop -= 1
    return stop


@stage
def is_live(systems: Systems, block: Block, entry: int) -> bool:
    frame = entry - systems.left
    return 0 <= frame < block.stop and systems.live[block.row, frame]


@stage
def is_kept(systems: Systems, block: Block, frame: int, window: int) -> bool:
    return systems.kept[block.row, frame, window]


@stage
def read(table: ndarray, block: Block, frame: int, window: int, like: ndarray) -> Vector:
    """From the means or the variances, with 1 in the lanes past the last dimension."""
    rows, steps, windows, size = table.shape
    row = block.row if rows > 1 else 0
    step = frame if steps > 1 else 0
    start = ((row * steps + step) * windows + window) * size + block.dimension
    return load_part(like, table, start, size - block.dimension, 1.0)


@stage
def prefetch_next_row(table: ndarray, block: Block, frame: int, windows: int) -> None:
    """Asks for a share of the next row of a [B, T, ...] table, so that all the blocks and frames ask for it in order.

    A block reads its row with long strides, which the CPU would not foresee.
    """
    steps = table.shape[1]
    size = table.shape[-1]
    first_vector = (block.dimension // LANES * steps + frame) * windows
    for window in range(windows):
        prefetch(table, (block.row + 1) * steps * windows * size + (first_vector + window) * LANES)


@stage
def substitute_back(
    systems: Systems, block: Block, span: int, triangle: ndarray, is_correction: bool
) -> tuple[Vector, Vector]:
    """Solves the triangle, and writes the answer to `systems.solved`, or adds it there if it `is_correction`.

    Returns the greatest square in the triangle's answer, and the greatest in what was written.
    """
    _, steps, size = systems.solved.shape
    entry_size = (span + 1) * LANES
    side = span * LANES
    lanes = size - block.dimension
    greatest_change = fill(triangle, 0.0)
    greatest = greatest_change
    for frame in range(block.stop - 1, -1, -1):
        at = (frame + systems.left) * entry_size
        change = load(triangle, at + side)
        for later in range(1, span):
            change -= load(triangle, at + later * LANES) * load(triangle, at + later * entry_size + side)
        store(triangle, at + side, change)
        target = (block.row * steps + frame) * size + block.dimension
        solution = change + load_part(triangle, systems.solved, target, lanes, 0.0) if is_correction else change
        store_part(systems.solved, target, lanes, solution)
        greatest_change = maximum(change * change, greatest_change)
        greatest = maximum(solution * solution, greatest)
    return greatest_change, greatest


@stage
def find_residuals(systems: Systems, block: Block, taps: ndarray, work: Work) -> None:
    """Wᵀ U⁻¹ (μ - W c), for the trajectory c in `systems.solved`. The twin of `solving._refined`."""
    windows, span = taps.shape
    _, steps, size = systems.solved.shape
    pulls = work.pulls
    lanes = size - block.dimension
    zeros = fill(pulls, 0.0)
    for frame in range(1 - span, block.stop + span - 1):
        for window in range(windows):
            pull = zeros
            if 0 <= frame < block.stop and is_kept(systems, block, frame, window):
                feature = zeros
                for tap in range(span):
                    weight = item(taps, window * span + tap)
                    other = frame + tap - systems.left
                    if weight != 0 and 0 <= other < block.stop:
                        source = (block.row * steps + other) * size + block.dimension
                        feature += load_part(pulls, systems.solved, source, lanes, 0.0) * weight
                miss = read(systems.means, block, frame, window, pulls) - feature
                pull = miss / read(systems.variances, block, frame, window, pulls)
            store(pulls, ((frame + span - 1) * windows + window) * LANES, pull)
    for entry in range(block.stop + span - 1):
        total = zeros
        lost = zeros
        for window in range(windows):
            for tap in range(span):
                weight = item(taps, window * span + tap)
                if weight != 0:
                    # Knuth's two-sum keeps what the addition rounds away.
                    term = load(pulls, ((entry - tap + span - 1) * windows + window) * LANES) * weight
                    before = total
                    total = before + term
                    added = total - before
                    lost += (before - (total - added)) + (term - added)
        store(work.residuals, entry * LANES, total + lost)
