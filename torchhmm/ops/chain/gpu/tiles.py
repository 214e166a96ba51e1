"""Pieces that the chain's kernels share. A row of the table has `width` cells: K of them, or a band's D."""

import triton.language as tl

from torchhmm.ops.kernels.gpu import LOG_ZERO, piece


@piece
def open_row(
    lengths: tl.tensor, steps: tl.tensor, states: tl.tensor
) -> tuple[tl.tensor, tl.tensor, tl.tensor, tl.tensor, tl.tensor]:
    """This program's row, its length, whether that was in range, and where the row begins in [B, T] and [B, T, K].

    A length that is out of range is taken as 0, so that nothing is indexed by it.
    """
    row = tl.program_id(0).to(tl.int64)
    given_length = tl.load(lengths + row)
    is_in_range = (given_length >= 0) & (given_length <= steps)
    length = tl.where(is_in_range, given_length, 0)
    first_position = row * steps
    first_cell = first_position * states
    return row, length, is_in_range, first_position, first_cell


@piece
def source_of(
    target: tl.tensor, way: tl.tensor, width: tl.tensor, offset: tl.tensor, is_banded: tl.constexpr
) -> tl.tensor:
    """The state that a way into `target` leaves. Ways are numbered in rising order of that state."""
    return target - offset - (width - 1 - way) if is_banded else way


@piece
def load_ways_into(
    before: tl.tensor, table: tl.tensor, targets: tl.tensor, ways: tl.tensor, states: tl.tensor, width: tl.tensor,
    offset: tl.tensor, is_banded: tl.constexpr,
) -> tuple[tl.tensor, tl.tensor]:  # fmt: skip
    """[ways, targets] each: the score in `before` of the state that a way leaves, and the score of the move."""
    sources = source_of(targets[None, :], ways[:, None], width, offset, is_banded)
    columns = width - 1 - ways[:, None] if is_banded else targets[None, :]
    has_source = (ways[:, None] < width) & (sources >= 0) & (sources < states)
    leaving = tl.load(before + sources, has_source, LOG_ZERO)
    moves = tl.load(table + sources * width + columns, has_source & (targets[None, :] < states), LOG_ZERO)
    return leaving, moves.to(leaving.dtype)


@piece
def any_of(flags: tl.tensor) -> tl.tensor:
    """Whether any flag is set. Triton has no `any`."""
    return tl.max(flags.to(tl.int32)) > 0
