"""The backward pass. A state hands its posterior back to those before it, by their shares of what arrived."""

import triton.language as tl

from torchhmm.ops.kernels.gpu import LOG_ZERO, finite_or_zero, kernel, piece


@kernel
def backward_kernel(
    emissions: tl.tensor, emission_peaks: tl.tensor, table: tl.tensor, end: tl.tensor, tags: tl.tensor,
    weights: tl.tensor, arrivals: tl.tensor, wide_arrivals: tl.tensor, peaks: tl.tensor, positions: tl.tensor,
    live_counts: tl.tensor, is_wide: tl.tensor, recent: tl.tensor,
    marginals: tl.tensor, move_counts: tl.tensor, edge_counts: tl.tensor,
    has_tags: tl.int64, batch: tl.int64, steps: tl.int64, states: tl.int64, width: tl.int64, offset: tl.int64,
    table_row_stride: tl.int64, table_step_stride: tl.int64, weight_stride: tl.int64, counts_stride: tl.int64,
    is_banded: tl.constexpr, state_tile: tl.constexpr, way_tile: tl.constexpr,
) -> None:  # fmt: skip
    """Writes the gradients of the weighted values. `edge_counts` [B, 2, K] gets those of the start and end scores.

    Each program adds the moves of its rows to counts of its own, so no sum depends on the order of programs.
    """
    program = tl.program_id(0).to(tl.int64)
    move_counts += program * counts_stride
    for row in range(program, batch, tl.num_programs(0)):
        count = tl.load(live_counts + row)
        if count > 0:
            first_position = row * steps
            first_cell = first_position * states
            weight = tl.load(weights + row * weight_stride)
            if tl.load(is_wide + row):
                _backward_row(
                    emissions + first_cell, emission_peaks + first_position, table + row * table_row_stride, end,
                    tags + first_position, wide_arrivals + first_cell, peaks + first_position,
                    positions + first_position, recent + row * 2 * states,
                    marginals + first_cell, move_counts, edge_counts + row * 2 * states,
                    weight, has_tags, count, states, width, offset, table_step_stride, is_banded, state_tile, way_tile,
                )  # fmt: skip
            else:
                _backward_row(
                    emissions + first_cell, emission_peaks + first_position, table + row * table_row_stride, end,
                    tags + first_position, arrivals + first_cell, peaks + first_position,
                    positions + first_position, recent + row * 2 * states,
                    marginals + first_cell, move_counts, edge_counts + row * 2 * states,
                    weight, has_tags, count, states, width, offset, table_step_stride, is_banded, state_tile, way_tile,
                )  # fmt: skip


@piece
def _backward_row(
    emissions: tl.tensor, emission_peaks: tl.tensor, table: tl.tensor, end: tl.tensor, tags: tl.tensor,
    arrivals: tl.tensor, peaks: tl.tensor, positions: tl.tensor, recent: tl.tensor,
    marginals: tl.tensor, move_counts: tl.tensor, edge_counts: tl.tensor,
    weight: tl.tensor, has_tags: tl.tensor, count: tl.tensor, states: tl.tensor, width: tl.tensor, offset: tl.tensor,
    table_step_stride: tl.tensor, is_banded: tl.constexpr, state_tile: tl.constexpr, way_tile: tl.constexpr,
) -> None:  # fmt: skip
    """`recent` holds the posteriors of this step and the one before, by turns.

    Rounding makes their total drift from 1 along a long row, so they are divided by it as they are read.
    """
    real: tl.constexpr = arrivals.dtype.element_ty
    narrow: tl.constexpr = recent.dtype.element_ty
    total = _last_posteriors(
        emissions, emission_peaks, end, arrivals, peaks, positions, recent, count, states, state_tile
    )
    for steps_back in range(count):
        step = count - 1 - steps_back
        position = tl.load(positions + step)
        tag = tl.load(tags + position, has_tags != 0, -1)
        posteriors = recent + step % 2 * states
        scale = 1 / total
        marginals_here = marginals + position * states
        _write_marginals(posteriors, scale, tag, weight, marginals_here, edge_counts, step, count, states, state_tile)
        if step > 0:
            previous_tag = tl.load(tags + tl.load(positions + step - 1), has_tags != 0, -1)
            first_move = (position - 1) * table_step_stride
            total = tl.zeros([], narrow)
            for first_source in range(0, states, state_tile):
                sources = first_source + tl.arange(0, state_tile)
                leaving = _scores_at(step - 1, sources, emissions, emission_peaks, arrivals, peaks, positions, states)
                mass = tl.zeros([state_tile], narrow)
                for first_column in range(0, width, way_tile):
                    columns = first_column + tl.arange(0, way_tile)[None, :]
                    targets = sources[:, None] + offset + columns if is_banded else columns
                    is_target = (columns < width) & (targets >= 0) & (targets < states)
                    is_move = is_target & (sources[:, None] < states)
                    cells = first_move + sources[:, None] * width + columns
                    moves = tl.load(table + cells, is_move, LOG_ZERO).to(real)
                    arrived = tl.load(arrivals + step * states + targets, is_target, 0.0)
                    onward = tl.load(posteriors + targets, is_target, 0.0) * scale
                    flows = tl.exp(leaving[:, None] + moves - finite_or_zero(arrived)).to(narrow) * onward
                    mass += tl.sum(flows, 1)
                    is_labelled = (sources[:, None] == previous_tag) & (targets == tag)
                    gains = weight * (flows - tl.where(is_labelled, 1.0, 0.0))
                    tl.store(move_counts + cells, tl.load(move_counts + cells, is_move, 0.0) + gains, is_move)
                tl.store(recent + (step - 1) % 2 * states + sources, mass, sources < states)
                total += tl.sum(mass)
        tl.debug_barrier()


@piece
def _write_marginals(
    posteriors: tl.tensor, scale: tl.tensor, tag: tl.tensor, weight: tl.tensor, marginals: tl.tensor,
    edge_counts: tl.tensor, step: tl.tensor, count: tl.tensor, states: tl.tensor, state_tile: tl.constexpr,
) -> None:  # fmt: skip
    """Writes the gradient of one step's emissions. At a row's first or last step, that is the start's or end's too."""
    for first in range(0, states, state_tile):
        tile = first + tl.arange(0, state_tile)
        posterior = tl.load(posteriors + tile, tile < states, 0.0) * scale
        posterior = tl.where(posterior > 1, 1.0, posterior)
        gradient = weight * (posterior - tl.where(tile == tag, 1.0, 0.0))
        tl.store(marginals + tile, gradient, tile < states)
        tl.store(edge_counts + tile, gradient, (tile < states) & (step == 0))
        tl.store(edge_counts + states + tile, gradient, (tile < states) & (step == count - 1))


@piece
def _last_posteriors(
    emissions: tl.tensor, emission_peaks: tl.tensor, end: tl.tensor, arrivals: tl.tensor, peaks: tl.tensor,
    positions: tl.tensor, recent: tl.tensor, count: tl.tensor, states: tl.tensor, state_tile: tl.constexpr,
) -> tl.tensor:  # fmt: skip
    """Writes the last step's posteriors to its half of `recent`, and returns their total."""
    real: tl.constexpr = arrivals.dtype.element_ty
    narrow: tl.constexpr = recent.dtype.element_ty
    step = count - 1
    total = tl.zeros([], narrow)
    for first in range(0, states, state_tile):
        tile = first + tl.arange(0, state_tile)
        scores = _scores_at(step, tile, emissions, emission_peaks, arrivals, peaks, positions, states)
        end_scores = tl.load(end + tile, tile < states, 0.0).to(real)
        posteriors = tl.exp(scores + end_scores).to(narrow)
        tl.store(recent + step % 2 * states + tile, posteriors, tile < states)
        total += tl.sum(posteriors)
    tl.debug_barrier()
    return total


@piece
def _scores_at(
    step: tl.tensor, tile: tl.tensor, emissions: tl.tensor, emission_peaks: tl.tensor, arrivals: tl.tensor,
    peaks: tl.tensor, positions: tl.tensor, states: tl.tensor,
) -> tl.tensor:  # fmt: skip
    """The forward scores of some states, less the step's peak, rounded as the forward pass rounded them."""
    real: tl.constexpr = arrivals.dtype.element_ty
    position = tl.load(positions + step)
    emission_peak = finite_or_zero(tl.load(emission_peaks + position)).to(real)
    emitted = tl.load(emissions + position * states + tile, tile < states, LOG_ZERO).to(real)
    arriving = tl.load(arrivals + step * states + tile, tile < states, LOG_ZERO)
    return arriving + (emitted - emission_peak) - tl.load(peaks + step).to(real)
