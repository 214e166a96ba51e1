"""Twin of `ops.chain.torch_path.best_path`. It adds the same terms in the same order, so it finds the same path."""

import torch
import triton.language as tl

from torchhmm.ops import numerics
from torchhmm.ops.chain.gpu.arguments import WARPS, forward_arguments, report_mistakes, row_tables, score_arguments
from torchhmm.ops.chain.gpu.tiles import any_of, load_ways_into, open_row, source_of
from torchhmm.ops.chain.inputs import Chain
from torchhmm.ops.chain.results import BestPaths
from torchhmm.ops.kernels.gpu import LOG_ZERO, finite_or_zero, kernel, launch, piece

_RECENTRE_EVERY = tl.constexpr(numerics.RECENTRE_EVERY)
_MAX_LAG = tl.constexpr(numerics.MAX_LAG)


def best_path(chain: Chain, is_traced: bool = False) -> BestPaths:
    emissions = chain.emissions
    batch, steps, _ = emissions.shape
    paths = emissions.new_full((batch, steps), -1, dtype=torch.int64)
    scores = emissions.new_empty(batch)
    is_sound = emissions.new_empty(batch, dtype=torch.bool)
    best, wide_best = row_tables(chain, steps)
    launch(
        _viterbi,
        batch,
        WARPS,
        **score_arguments(chain),
        **forward_arguments(chain),
        best=best,
        wide_best=wide_best,
        pointers=emissions.new_empty(emissions.shape, dtype=torch.int32),
        positions=torch.empty_like(paths),
        paths=paths,
        scores=scores,
        is_sound=is_sound,
    )
    report_mistakes(is_sound, chain, None, is_traced)
    return BestPaths(paths, scores)


@kernel
def _viterbi(
    emissions: tl.tensor, table: tl.tensor, start: tl.tensor, end: tl.tensor, lengths: tl.tensor, mask: tl.tensor,
    best: tl.tensor, wide_best: tl.tensor, pointers: tl.tensor, positions: tl.tensor,
    paths: tl.tensor, scores: tl.tensor, is_sound: tl.tensor,
    steps: tl.int64, states: tl.int64, width: tl.int64, offset: tl.int64,
    table_row_stride: tl.int64, table_step_stride: tl.int64,
    is_banded: tl.constexpr, state_tile: tl.constexpr, way_tile: tl.constexpr,
) -> None:  # fmt: skip
    """Decodes one row, and does so again in float64 if its path lagged."""
    row, length, is_in_range, first_position, first_cell = open_row(lengths, steps, states)
    tl.store(is_sound + row, is_in_range)
    emissions += first_cell
    pointers += first_cell
    mask += first_position
    positions += first_position
    paths += first_position
    table += row * table_row_stride
    has_lagged = _decode_row(
        emissions, table, start, end, mask, best + first_cell, pointers, positions, paths, scores + row,
        length, states, width, offset, table_step_stride, is_banded, state_tile, way_tile,
    )  # fmt: skip
    if best.dtype.element_ty != tl.float64:  # noqa: SIM102 (settled when compiling)
        if has_lagged:
            tl.debug_barrier()
            _decode_row(
                emissions, table, start, end, mask, wide_best + first_cell, pointers, positions, paths, scores + row,
                length, states, width, offset, table_step_stride, is_banded, state_tile, way_tile,
            )  # fmt: skip


@piece
def _decode_row(
    emissions: tl.tensor, table: tl.tensor, start: tl.tensor, end: tl.tensor, mask: tl.tensor,
    best: tl.tensor, pointers: tl.tensor, positions: tl.tensor, path: tl.tensor, score: tl.tensor,
    length: tl.tensor, states: tl.tensor, width: tl.tensor, offset: tl.tensor, table_step_stride: tl.tensor,
    is_banded: tl.constexpr, state_tile: tl.constexpr, way_tile: tl.constexpr,
) -> tl.tensor:  # fmt: skip
    """Works in the type of `best`, and returns whether the path ever lagged too far for float32."""
    count, shifts, saw_nan = _run_forward(
        emissions, table, start, mask, best, pointers, positions,
        length, states, width, offset, table_step_stride, is_banded, state_tile, way_tile,
    )  # fmt: skip
    total = tl.zeros([], best.dtype.element_ty)
    has_lagged = tl.zeros([], tl.int1)
    if count > 0:
        total, state = _best_ending(best + (count - 1) * states, end, states, state_tile)
        total = tl.where(any_of(saw_nan), float("nan"), total)
        if total > LOG_ZERO:
            for steps_back in range(count):
                step = count - 1 - steps_back
                cell = step * states + state
                tl.store(path + tl.load(positions + step), state)
                is_recentred = (step + 1) % _RECENTRE_EVERY == 0
                has_lagged |= tl.load(best + cell, is_recentred, 0.0) < -_MAX_LAG
                way = tl.load(pointers + cell, step > 0, 0).to(tl.int64)
                state = source_of(state, way, width, offset, is_banded)
    tl.store(score, total + shifts)
    return has_lagged


@piece
def _run_forward(
    emissions: tl.tensor, table: tl.tensor, start: tl.tensor, mask: tl.tensor,
    best: tl.tensor, pointers: tl.tensor, positions: tl.tensor,
    length: tl.tensor, states: tl.tensor, width: tl.tensor, offset: tl.tensor, table_step_stride: tl.tensor,
    is_banded: tl.constexpr, state_tile: tl.constexpr, way_tile: tl.constexpr,
) -> tuple[tl.tensor, tl.tensor, tl.tensor]:  # fmt: skip
    """For each step, writes its position, the `best` score of a prefix that ends in each state, and the best way in.

    Returns the number of steps, what was subtracted from the scores on the way, and flags for the NaNs that it met.
    """
    real: tl.constexpr = best.dtype.element_ty
    count = tl.zeros([], tl.int64)
    shifts = tl.zeros([], real)
    saw_nan = tl.zeros([way_tile, state_tile], tl.int1)
    for position in range(length):
        if tl.load(mask + position):
            current = best + count * states
            for first_target in range(0, states, state_tile):
                targets = first_target + tl.arange(0, state_tile)
                is_state = targets < states
                if count == 0:
                    arriving = tl.load(start + targets, is_state, LOG_ZERO).to(real)
                else:
                    moves_here = table + (position - 1) * table_step_stride
                    arriving = tl.full([state_tile], LOG_ZERO, real)
                    best_ways = tl.zeros([state_tile], tl.int32)
                    for first_way in range(0, width, way_tile):
                        ways = first_way + tl.arange(0, way_tile)
                        leaving, moves = load_ways_into(
                            current - states, moves_here, targets, ways, states, width, offset, is_banded
                        )
                        sums = leaving + moves
                        saw_nan |= sums != sums
                        peaks, places = tl.max(sums, 0, return_indices=True, return_indices_tie_break_left=True)
                        best_ways = tl.where(peaks > arriving, (first_way + places).to(tl.int32), best_ways)
                        arriving = tl.where(peaks > arriving, peaks, arriving)
                    tl.store(pointers + count * states + targets, best_ways, is_state)
                emitted = tl.load(emissions + position * states + targets, is_state, LOG_ZERO).to(real)
                tl.store(current + targets, arriving + emitted, is_state)
            tl.store(positions + count, position)
            count += 1
            tl.debug_barrier()
            if count % _RECENTRE_EVERY == 0:
                shifts += _recentre(current, states, state_tile)
    return count, shifts, saw_nan


@piece
def _recentre(scores: tl.tensor, states: tl.tensor, state_tile: tl.constexpr) -> tl.tensor:
    """Subtracts the best of a step's scores from them all, and returns it."""
    peak = tl.full([], LOG_ZERO, scores.dtype.element_ty)
    for first in range(0, states, state_tile):
        tile = first + tl.arange(0, state_tile)
        peak = tl.maximum(peak, tl.max(tl.load(scores + tile, tile < states, LOG_ZERO)))
    peak = finite_or_zero(peak)
    for first in range(0, states, state_tile):
        tile = first + tl.arange(0, state_tile)
        shifted = tl.load(scores + tile, tile < states, LOG_ZERO) - peak
        # Several lanes may hold one state, and all must have read it before one of them writes.
        tl.debug_barrier()
        tl.store(scores + tile, shifted, tile < states)
    tl.debug_barrier()
    return peak


@piece
def _best_ending(
    scores: tl.tensor, end: tl.tensor, states: tl.tensor, state_tile: tl.constexpr
) -> tuple[tl.tensor, tl.tensor]:
    """The best score with the end's added, which is NaN if any is; and the first state that has it."""
    total = tl.full([], LOG_ZERO, scores.dtype.element_ty)
    state = tl.zeros([], tl.int64)
    saw_nan = tl.zeros([state_tile], tl.int1)
    for first in range(0, states, state_tile):
        tile = first + tl.arange(0, state_tile)
        sums = tl.load(scores + tile, tile < states, LOG_ZERO) + tl.load(end + tile, tile < states, 0.0)
        saw_nan |= sums != sums
        peak, place = tl.max(sums, 0, return_indices=True, return_indices_tie_break_left=True)
        state = tl.where(peak > total, first + place, state)
        total = tl.where(peak > total, peak, total)
    return tl.where(any_of(saw_nan), float("nan"), total), state
