"""Builds the normal equations and solves them by LDLᵀ, in one launch.

A program takes one row of the batch, and its lanes are feature dimensions. Each frame has `reach + 2` slots in `bands`,
where `reach` is the band's half-width: slot k couples the frame with the one k later, and the last slot is the
right-hand side. The kernel's steps get [lanes] pointers to their row's first frame, and `stop`, the end of its live
frames.
"""

import math

import torch
import triton.language as tl
from torch import Tensor

from torchhmm.ops.kernels.gpu import kernel, launch, piece
from torchhmm.ops.mlpg.gpu.terms import list_terms
from torchhmm.ops.mlpg.windows import Rows

_LANES = tl.constexpr(32)
# How many frames, or slots of one frame, a lane works on at once.
_TILE = tl.constexpr(8)
_FLAGS_AT_ONCE = tl.constexpr(256)
# The usual windows' half-width. Narrower bands are padded to it.
_NARROW_REACH = tl.constexpr(2)


def solve(rows: Rows, means: Tensor, variances: Tensor) -> Tensor:
    """[B, T, D] float64, from [B, T, W, D] with any strides."""
    batch, steps, windows, size = means.shape
    reach = max(rows.windows.left + rows.windows.right, _NARROW_REACH.value)
    terms = list_terms(rows.windows, reach, means.device)
    # The types differ only in the backward pass, where a cast saves compiling a third variant.
    variances = variances.to(means.dtype)
    solved = means.new_zeros(batch, steps, size, dtype=torch.float64)
    lane_groups = math.ceil(size / _LANES.value)
    launch(
        _solve_rows,
        programs=batch * lane_groups,
        warps=1,
        means=means,
        variances=variances,
        live=rows.live.contiguous(),
        kept=rows.kept.contiguous(),
        term_starts=terms.starts,
        term_windows=terms.windows,
        term_shifts=terms.shifts,
        term_coefficients=terms.coefficients,
        bands=solved.new_empty(batch, steps, reach + 2, size),
        solved=solved,
        steps=steps,
        windows=windows,
        size=size,
        reach=reach,
        lane_groups=lane_groups,
        means_row_stride=means.stride(0),
        means_frame_stride=means.stride(1),
        means_window_stride=means.stride(2),
        means_lane_stride=means.stride(3),
        variances_row_stride=variances.stride(0),
        variances_frame_stride=variances.stride(1),
        variances_window_stride=variances.stride(2),
        variances_lane_stride=variances.stride(3),
    )
    return solved


@kernel
def _solve_rows(
    means: tl.tensor,
    variances: tl.tensor,
    live: tl.tensor,
    kept: tl.tensor,
    term_starts: tl.tensor,
    term_windows: tl.tensor,
    term_shifts: tl.tensor,
    term_coefficients: tl.tensor,
    bands: tl.tensor,
    solved: tl.tensor,
    steps: tl.int64,
    windows: tl.int64,
    size: tl.int64,
    reach: tl.int64,
    lane_groups: tl.int64,
    means_row_stride: tl.int64,
    means_frame_stride: tl.int64,
    means_window_stride: tl.int64,
    means_lane_stride: tl.int64,
    variances_row_stride: tl.int64,
    variances_frame_stride: tl.int64,
    variances_window_stride: tl.int64,
    variances_lane_stride: tl.int64,
) -> None:
    program = tl.program_id(0).to(tl.int64)
    row = program // lane_groups
    lanes = program % lane_groups * _LANES + tl.arange(0, _LANES)
    is_lane = lanes < size
    row_live = live + row * steps
    row_kept = kept + row * steps * windows
    row_means = means + row * means_row_stride + lanes * means_lane_stride
    row_variances = variances + row * variances_row_stride + lanes * variances_lane_stride
    row_bands = bands + row * steps * (reach + 2) * size + lanes
    row_solved = solved + row * steps * size + lanes
    stop = _end_of_live_frames(row_live, steps)

    _add_up(
        row_means, row_variances, row_live, row_kept, row_bands,
        term_starts, term_windows, term_shifts, term_coefficients,
        is_lane, stop, windows, size, reach,
        means_frame_stride, means_window_stride, variances_frame_stride, variances_window_stride,
    )  # fmt: skip
    tl.debug_barrier()

    if reach == _NARROW_REACH:
        _solve_narrow(row_bands, row_solved, is_lane, stop, size)
    else:
        _eliminate_wide(row_bands, is_lane, stop, size, reach)
        _substitute_wide(row_bands, row_solved, is_lane, stop, size, reach)


@piece
def _end_of_live_frames(live: tl.tensor, steps: tl.tensor) -> tl.tensor:
    stop = tl.full((), 0, tl.int64)
    for first_frame in range(0, steps, _FLAGS_AT_ONCE):
        frames = first_frame + tl.arange(0, _FLAGS_AT_ONCE).to(tl.int64)
        is_live = tl.load(live + frames, frames < steps, 0) != 0
        stop = tl.maximum(stop, tl.max(tl.where(is_live, frames + 1, 0)))
    return stop


@piece
def _add_up(
    means: tl.tensor, variances: tl.tensor, live: tl.tensor, kept: tl.tensor, bands: tl.tensor,
    term_starts: tl.tensor, term_windows: tl.tensor, term_shifts: tl.tensor, term_coefficients: tl.tensor,
    is_lane: tl.tensor, stop: tl.tensor, windows: tl.tensor, size: tl.tensor, reach: tl.tensor,
    means_frame_stride: tl.tensor, means_window_stride: tl.tensor,
    variances_frame_stride: tl.tensor, variances_window_stride: tl.tensor,
) -> None:  # fmt: skip
    """Writes the normal equations to `bands`, one slot of a tile of frames at a time."""
    for slot in range(reach + 2):
        is_side = slot == reach + 1
        first_term = tl.load(term_starts + slot)
        stop_term = tl.load(term_starts + slot + 1)
        for first_frame in range(0, stop, _TILE):
            frames = first_frame + tl.arange(0, _TILE)[:, None].to(tl.int64)
            totals = tl.full((_TILE, _LANES), 0, tl.float64)
            for term in range(first_term, stop_term):
                window = tl.load(term_windows + term)
                sources = frames + tl.load(term_shifts + term)
                is_inside = (sources >= 0) & (sources < stop)
                is_read = (tl.load(kept + sources * windows + window, is_inside, 0) != 0) & is_lane[None, :]
                variance_offsets = sources * variances_frame_stride + window * variances_window_stride
                variance = tl.load(variances[None, :] + variance_offsets, is_read, 1).to(tl.float64)
                mean_offsets = sources * means_frame_stride + window * means_window_stride
                mean_or_one = tl.load(means[None, :] + mean_offsets, is_read & is_side, 1).to(tl.float64)
                totals += tl.where(is_read, tl.load(term_coefficients + term) * mean_or_one / variance, 0)
            partners = frames + tl.where(is_side, 0, slot)
            is_live = tl.load(live + frames, frames < stop, 0) != 0
            is_partner_live = tl.load(live + partners, partners < stop, 0) != 0
            # A frame in a gap gets the equation 1 x = 0.
            totals = tl.where(is_live & is_partner_live, totals, tl.where(slot == 0, 1, 0))
            targets = bands[None, :] + (frames * (reach + 2) + slot) * size
            tl.store(targets, totals, (frames < stop) & is_lane[None, :])


@piece
def _solve_narrow(bands: tl.tensor, solved: tl.tensor, is_lane: tl.tensor, stop: tl.tensor, size: tl.tensor) -> None:
    """For a half-width of two. What a frame passes on stays in registers, so no step waits for the last one's store."""
    zeros = tl.full((_LANES,), 0, tl.float64)
    # What the frames so far take away from the next frame's slots, and from those of the frame after it.
    off_next_pivot = zeros
    off_next_near = zeros
    off_next_side = zeros
    off_second_pivot = zeros
    off_second_side = zeros
    for frame in range(stop):
        slots = bands + frame * size * (_NARROW_REACH + 2)
        pivot = tl.load(slots, is_lane, 1) - off_next_pivot
        near = tl.load(slots + size, is_lane, 0) - off_next_near
        far = tl.load(slots + 2 * size, is_lane, 0)
        side = tl.load(slots + 3 * size, is_lane, 0) - off_next_side
        reciprocal = 1 / pivot
        near_factor = near * reciprocal
        far_factor = far * reciprocal
        off_next_pivot = off_second_pivot + near_factor * near
        off_next_near = near_factor * far
        off_next_side = off_second_side + near_factor * side
        off_second_pivot = far_factor * far
        off_second_side = far_factor * side
        tl.store(slots + size, near_factor, is_lane)
        tl.store(slots + 2 * size, far_factor, is_lane)
        tl.store(slots + 3 * size, side * reciprocal, is_lane)
    tl.debug_barrier()

    next_value = zeros
    second_value = zeros
    for frames_done in range(stop):
        frame = stop - 1 - frames_done
        slots = bands + frame * size * (_NARROW_REACH + 2)
        value = tl.load(slots + 3 * size, is_lane, 0)
        value -= tl.load(slots + size, is_lane, 0) * next_value
        value -= tl.load(slots + 2 * size, is_lane, 0) * second_value
        tl.store(solved + frame * size, value, is_lane)
        second_value = next_value
        next_value = value


@piece
def _eliminate_wide(bands: tl.tensor, is_lane: tl.tensor, stop: tl.tensor, size: tl.tensor, reach: tl.tensor) -> None:
    """Leaves DLᵀ in `bands`. A step reads its frame's slots, and changes each slot of the later frames at most once."""
    frame_stride = (reach + 2) * size
    side_offset = (reach + 1) * size
    for frame in range(stop):
        slots = bands + frame * frame_stride
        reciprocal = 1 / tl.load(slots, is_lane, 1)
        side = tl.load(slots + side_offset, is_lane, 0)
        for distance in range(1, tl.minimum(reach + 1, stop - frame)):
            factor = tl.load(slots + distance * size, is_lane, 0) * reciprocal
            later_slots = slots + distance * frame_stride
            later_side = tl.load(later_slots + side_offset, is_lane, 0)
            tl.store(later_slots + side_offset, later_side - factor * side, is_lane)
            for first_slot in range(0, reach + 1 - distance, _TILE):
                numbers = first_slot + tl.arange(0, _TILE)[:, None].to(tl.int64)
                is_slot = (numbers + distance <= reach) & is_lane[None, :]
                couplings = tl.load(slots[None, :] + (numbers + distance) * size, is_slot, 0)
                targets = later_slots[None, :] + numbers * size
                tl.store(targets, tl.load(targets, is_slot, 0) - factor[None, :] * couplings, is_slot)
        tl.debug_barrier()


@piece
def _substitute_wide(
    bands: tl.tensor, solved: tl.tensor, is_lane: tl.tensor, stop: tl.tensor, size: tl.tensor, reach: tl.tensor
) -> None:
    for frames_done in range(stop):
        frame = stop - 1 - frames_done
        slots = bands + frame * (reach + 2) * size
        side = tl.load(slots + (reach + 1) * size, is_lane, 0)
        for first_distance in range(1, reach + 1, _TILE):
            distances = first_distance + tl.arange(0, _TILE)[:, None].to(tl.int64)
            is_coupled = (distances <= reach) & (frame + distances < stop) & is_lane[None, :]
            couplings = tl.load(slots[None, :] + distances * size, is_coupled, 0)
            later_values = tl.load(solved[None, :] + (frame + distances) * size, is_coupled, 0)
            side -= tl.sum(couplings * later_values, 0)
        tl.store(solved + frame * size, side / tl.load(slots, is_lane, 1), is_lane)
        tl.debug_barrier()
