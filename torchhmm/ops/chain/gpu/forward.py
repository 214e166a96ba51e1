"""The forward pass in log form, with the score of a labelled path.

Scores are kept near zero: each position's best emission is taken off its emissions, and each step's best score off
its scores. Float32 is then exact to rounding while every sum that arrives at a state, and every move, stays within
`_NARROW_RANGE`. A row that leaves that range is run again in float64.
"""

import triton.language as tl

from torchhmm.ops.chain.gpu.tiles import any_of, load_ways_into, open_row
from torchhmm.ops.kernels.gpu import LOG_ZERO, finite_or_zero, kernel, piece

_NARROW_RANGE = tl.constexpr(32.0)
# Work that needs no recurrence takes this many positions at a time.
_POSITION_TILE = tl.constexpr(128)


@kernel
def forward_kernel(
    emissions: tl.tensor, emission_peaks: tl.tensor, table: tl.tensor, start: tl.tensor, end: tl.tensor,
    lengths: tl.tensor, mask: tl.tensor, tags: tl.tensor,
    arrivals: tl.tensor, wide_arrivals: tl.tensor, recent: tl.tensor, wide_recent: tl.tensor,
    peaks: tl.tensor, positions: tl.tensor, live_counts: tl.tensor, is_wide: tl.tensor,
    values: tl.tensor, is_sound: tl.tensor,
    has_tags: tl.int64, steps: tl.int64, states: tl.int64, width: tl.int64, offset: tl.int64,
    table_row_stride: tl.int64, table_step_stride: tl.int64,
    is_banded: tl.constexpr, state_tile: tl.constexpr, way_tile: tl.constexpr,
) -> None:  # fmt: skip
    """Writes one row's value: its log-partition, or if `has_tags`, the negative log-probability of its tags.

    For the backward pass, `live_counts` gets the row's number of steps, or 0 if it has no gradient; and `is_wide` says
    which of the two tables of arrivals to read.
    """
    row, length, is_in_range, first_position, first_cell = open_row(lengths, steps, states)
    emissions += first_cell
    emission_peaks += first_position
    peaks += first_position
    positions += first_position
    table += row * table_row_stride
    count = _list_live(mask + first_position, positions, length)

    value = tl.zeros([], tl.float64)
    needs_float64 = tl.zeros([], tl.int1)
    if count > 0:
        value, needs_float64 = _forward_row(
            emissions, emission_peaks, table, start, end, positions, arrivals + first_cell, recent + row * 2 * states,
            peaks, count, states, width, offset, table_step_stride, is_banded, state_tile, way_tile,
        )  # fmt: skip
    if arrivals.dtype.element_ty != tl.float64:  # noqa: SIM102 (settled when compiling)
        if needs_float64:
            tl.debug_barrier()
            value, _ = _forward_row(
                emissions, emission_peaks, table, start, end, positions, wide_arrivals + first_cell,
                wide_recent + row * 2 * states, peaks, count, states, width, offset, table_step_stride,
                is_banded, state_tile, way_tile,
            )  # fmt: skip
    has_gradient = value != LOG_ZERO

    if (has_tags != 0) & (count > 0):
        path_score, are_tags_in_range = _score_path(
            emissions, table, start, end, tags + first_position, positions, count, states
        )
        is_in_range &= are_tags_in_range
        has_gradient = are_tags_in_range & (path_score != LOG_ZERO)
        # Rounding must not push a probability above 1.
        value = tl.where(value < path_score, 0.0, value - path_score)
        value = tl.where(path_score == LOG_ZERO, -LOG_ZERO, value)

    tl.store(values + row, value)
    tl.store(live_counts + row, tl.where(has_gradient, count, 0))
    tl.store(is_wide + row, needs_float64)
    tl.store(is_sound + row, is_in_range)


@piece
def _list_live(mask: tl.tensor, positions: tl.tensor, length: tl.tensor) -> tl.tensor:
    """Writes the positions that count to `positions`, and returns their number."""
    count = tl.zeros([], tl.int64)
    for first in range(0, length, _POSITION_TILE):
        tile = first + tl.arange(0, _POSITION_TILE)
        is_live = tl.load(mask + tile, tile < length, 0) != 0
        ones = is_live.to(tl.int32)
        tl.store(positions + count + tl.cumsum(ones, 0) - 1, tile, is_live)
        count += tl.sum(ones)
    tl.debug_barrier()
    return count


@piece
def _forward_row(
    emissions: tl.tensor, emission_peaks: tl.tensor, table: tl.tensor, start: tl.tensor, end: tl.tensor,
    positions: tl.tensor, arrivals: tl.tensor, recent: tl.tensor, peaks: tl.tensor,
    count: tl.tensor, states: tl.tensor, width: tl.tensor, offset: tl.tensor, table_step_stride: tl.tensor,
    is_banded: tl.constexpr, state_tile: tl.constexpr, way_tile: tl.constexpr,
) -> tuple[tl.tensor, tl.tensor]:  # fmt: skip
    """The log-partition, and whether the row left float32's range. Works in the type of `arrivals`.

    For the backward pass it keeps the sum that arrives at each state, and each step's peak. `recent` holds the scores
    of this step and the last, by turns.
    """
    real: tl.constexpr = arrivals.dtype.element_ty
    shifts = tl.zeros([], tl.float64)
    peak = tl.zeros([], real)
    is_far = tl.zeros([way_tile, state_tile], tl.int1)
    is_peak_far = tl.zeros([], tl.int1)
    for step in range(count):
        position = tl.load(positions + step)
        emission_peak = finite_or_zero(tl.load(emission_peaks + position)).to(real)
        before = recent + (step + 1) % 2 * states
        moves_here = table + (position - 1) * table_step_stride
        next_peak = tl.full([], LOG_ZERO, real)
        for first_target in range(0, states, state_tile):
            targets = first_target + tl.arange(0, state_tile)
            is_state = targets < states
            # The first step has the start score for its one term, and no ways in.
            top = tl.load(start + targets, targets < tl.where(step == 0, states, 0), LOG_ZERO).to(real)
            mass = tl.full([state_tile], 1.0, real)
            for first_way in range(0, tl.where(step == 0, 0, width), way_tile):
                ways = first_way + tl.arange(0, way_tile)
                leaving, moves = load_ways_into(before, moves_here, targets, ways, states, width, offset, is_banded)
                is_far |= moves > _NARROW_RANGE
                top, mass = _add_terms(top, mass, leaving - peak + moves)
            arriving = top + tl.log(mass)
            is_far |= _is_far(arriving)[None, :]
            emitted = tl.load(emissions + position * states + targets, is_state, LOG_ZERO).to(real)
            current = arriving + (emitted - emission_peak)
            tl.store(arrivals + step * states + targets, arriving, is_state)
            tl.store(recent + step % 2 * states + targets, current, is_state)
            next_peak = tl.maximum(next_peak, tl.max(current))
        peak = finite_or_zero(next_peak)
        is_peak_far |= _is_far(peak)
        tl.store(peaks + step, peak)
        shifts += peak.to(tl.float64) + emission_peak.to(tl.float64)
        tl.debug_barrier()

    closing, is_end_far = _sum_endings(recent + (count - 1) % 2 * states, peak, end, states, state_tile)
    # The last step's peak is kept with this added, so that its scores, less that, are log-posteriors.
    tl.debug_barrier()
    tl.store(peaks + count - 1, peak.to(tl.float64) + closing.to(tl.float64))
    is_far |= is_end_far[None, :]
    return shifts + closing.to(tl.float64), any_of(is_far) | is_peak_far | _is_far(closing)


@piece
def _sum_endings(
    scores: tl.tensor, peak: tl.tensor, end: tl.tensor, states: tl.tensor, state_tile: tl.constexpr
) -> tuple[tl.tensor, tl.tensor]:
    """The logsumexp of the last step's scores, less `peak`, plus the end's; and flags for end scores out of range."""
    real: tl.constexpr = scores.dtype.element_ty
    top = tl.full([], LOG_ZERO, real)
    mass = tl.zeros([], real)
    is_far = tl.zeros([state_tile], tl.int1)
    for first in range(0, states, state_tile):
        tile = first + tl.arange(0, state_tile)
        last_scores = tl.load(scores + tile, tile < states, LOG_ZERO)
        end_scores = tl.load(end + tile, tile < states, 0.0).to(real)
        is_far |= end_scores > _NARROW_RANGE
        top, mass = _add_terms(top, mass, last_scores - peak + end_scores)
    return top + tl.log(mass), is_far


@piece
def _add_terms(top: tl.tensor, mass: tl.tensor, terms: tl.tensor) -> tuple[tl.tensor, tl.tensor]:
    """Adds the exponentials along the first axis of `terms` to a sum that is held as `mass` times exp(`top`)."""
    new_top = tl.maximum(top, tl.max(terms, 0))
    shift = finite_or_zero(new_top)
    return new_top, mass * tl.exp(top - shift) + tl.sum(tl.exp(terms - shift), 0)


@piece
def _is_far(scores: tl.tensor) -> tl.tensor:
    """Whether finite scores lie outside the range in which float32 is exact."""
    return tl.abs(finite_or_zero(scores)) > _NARROW_RANGE


@piece
def _score_path(
    emissions: tl.tensor, table: tl.tensor, start: tl.tensor, end: tl.tensor, tags: tl.tensor, positions: tl.tensor,
    count: tl.tensor, states: tl.tensor,
) -> tuple[tl.tensor, tl.tensor]:  # fmt: skip
    """The score of the labelled path through a [K, K] table, and whether all its tags are states."""
    terms = tl.zeros([_POSITION_TILE], tl.float64)
    has_bad_tag = tl.zeros([_POSITION_TILE], tl.int1)
    for first in range(0, count, _POSITION_TILE):
        steps = first + tl.arange(0, _POSITION_TILE)
        is_step = steps < count
        is_move = is_step & (steps > 0)
        position = tl.load(positions + steps, is_step, 0)
        tag = tl.load(tags + position, is_step, 0)
        previous_position = tl.load(positions + steps - 1, is_move, 0)
        previous_tag = tl.load(tags + previous_position, is_move, 0)
        is_read = is_step & (tag >= 0) & (tag < states) & (previous_tag >= 0) & (previous_tag < states)
        has_bad_tag |= is_step & ~is_read
        terms += tl.load(emissions + position * states + tag, is_read, 0.0).to(tl.float64)
        terms += tl.load(table + previous_tag * states + tag, is_read & is_move, 0.0).to(tl.float64)
        terms += tl.load(start + tag, is_read & (steps == 0), 0.0).to(tl.float64)
        terms += tl.load(end + tag, is_read & (steps == count - 1), 0.0).to(tl.float64)
    return tl.sum(terms), ~any_of(has_bad_tag)
