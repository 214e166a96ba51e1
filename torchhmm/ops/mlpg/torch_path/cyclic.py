"""Solves the normal equations by block cyclic reduction, in log₂ T rounds. It serves diagonal covariances.

Frames are grouped p at a time, where p is the band's half-width, so the system is block-tridiagonal. The blocks are
tiny, so their two axes come first and their products are written out over whole batches.
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchhmm.ops.mlpg.windows import Rows

_CELLS_AT_ONCE = 1 << 18


def solve_normal_equations(rows: Rows, means: Tensor, variances: Tensor, dtype: torch.dtype) -> Tensor:
    """[B, T, D] in `dtype`, from [B, T, W, D]."""
    batch, steps, _, size = means.shape
    # A few utterances at a time stay in the CPU's cache.
    rows_at_once = max(_CELLS_AT_ONCE // (steps * size), 1) if means.is_cpu else batch
    solved = []
    for first in range(0, batch, rows_at_once):
        part = slice(first, first + rows_at_once)
        some_rows = Rows(windows=rows.windows, live=rows.live[part], kept=rows.kept[part])
        solved.append(_solve(some_rows, means[part].to(dtype), variances[part].to(dtype)))
    return torch.cat(solved)


def _solve(rows: Rows, means: Tensor, variances: Tensor) -> Tensor:
    steps = means.shape[1]
    width = max(rows.windows.left + rows.windows.right, 1)
    blocks = math.ceil(steps / width)
    bands = _normal_equations(rows, means, variances, width, blocks * width)
    _isolate_dead_frames(bands, rows.live, width)
    # [bands, p, blocks, B, D]
    bands = bands.unflatten(2, (blocks, width)).permute(0, 3, 2, 1, 4)
    diagonal, upper = _as_blocks(bands, width)
    solved = _reduce(diagonal, upper, sides=bands[-1, :, None])
    return solved[:, 0].permute(2, 1, 0, 3).flatten(1, 2)[:, :steps]


def _normal_equations(rows: Rows, means: Tensor, variances: Tensor, width: int, frames: int) -> Tensor:
    """[p + 2, B, frames, D] bands. Band k couples frames t and t + k, and the last is the right-hand side."""
    batch, steps, _, size = means.shape
    left = rows.windows.left
    is_dropped = ~rows.kept[..., None]
    precisions = variances.reciprocal().masked_fill_(is_dropped, 0)
    weighted = (means * precisions).masked_fill_(is_dropped, 0)
    # With margins for the taps that hang over an end.
    bands = means.new_zeros(width + 2, batch, left + frames + rows.windows.right + width, size)
    for window, taps in enumerate(rows.windows.taps):
        used_taps = [index for index, tap in enumerate(taps) if tap]
        for rank, first in enumerate(used_taps):
            reached = slice(first, first + steps)
            bands[-1, :, reached].add_(weighted[:, :, window], alpha=taps[first])
            for second in used_taps[rank:]:
                bands[second - first, :, reached].add_(precisions[:, :, window], alpha=taps[first] * taps[second])
    return bands[:, :, left : left + frames]


def _isolate_dead_frames(bands: Tensor, live: Tensor, width: int) -> None:
    """Gives each frame that is not live the equation 1 x = 0, and takes it out of the others' equations."""
    frames = bands.shape[2]
    padded = pad(live, (0, frames + width - live.shape[1]))
    # [p + 1, B, frames]: whether frame t + k is live.
    is_later_live = padded.unfold(1, width + 1, 1)[:, :frames].permute(2, 0, 1)
    is_live = is_later_live[0]
    is_coupled = torch.cat([is_later_live, is_live[None]]) & is_live
    bands.mul_(is_coupled[..., None])
    bands[0].masked_fill_(~is_live[..., None], 1)


def _as_blocks(bands: Tensor, width: int) -> tuple[Tensor, Tensor]:
    """[p, p, blocks, B, D] each: the blocks on the diagonal, and those that couple each with the next."""
    zeros = torch.zeros_like(bands[0, 0])
    diagonal = []
    upper = []
    for row in range(width):
        for column in range(width):
            diagonal.append(bands[abs(row - column), min(row, column)])
            upper.append(bands[width + column - row, row] if column <= row else zeros)
    return torch.stack(diagonal).unflatten(0, (width, width)), torch.stack(upper).unflatten(0, (width, width))


def _reduce(diagonal: Tensor, upper: Tensor, sides: Tensor) -> Tensor:
    """Eliminates the odd blocks, solves for the even ones in the same way, and then finds the odd ones from those.

    The blocks are [p, p, n, ...], and the right-hand sides and the result [p, 1, n, ...].
    """
    width = len(diagonal)
    count = diagonal.shape[2]
    if count == 1:
        return _divide(diagonal, sides.clone())
    odd_count = count // 2
    # The odd blocks that have an even one after them.
    inner_count = (count - 1) // 2
    even_to_odd = upper[:, :, : 2 * odd_count : 2]
    odd_to_even = upper[:, :, 1::2]
    # Each odd block in terms of the even block before it, the one after it, and a constant: p, p and 1 columns.
    terms = _divide(diagonal[:, :, 1::2], torch.cat([even_to_odd.transpose(0, 1), odd_to_even, sides[:, :, 1::2]], 1))
    from_next = _times(even_to_odd, terms)
    from_previous = _times(odd_to_even[:, :, :inner_count].transpose(0, 1), terms[:, width:, :inner_count])

    even_diagonal = diagonal[:, :, ::2].clone()
    even_diagonal[:, :, :odd_count] -= from_next[:, :width]
    even_diagonal[:, :, 1:] -= from_previous[:, :width]
    even_sides = sides[:, :, ::2].clone()
    even_sides[:, :, :odd_count] -= from_next[:, -1:]
    even_sides[:, :, 1:] -= from_previous[:, -1:]
    even_upper = torch.zeros_like(even_diagonal)
    torch.neg(from_next[:, width:-1], out=even_upper[:, :, :odd_count])

    solved = sides.new_empty(sides.shape)
    even = _reduce(even_diagonal, even_upper, even_sides)
    solved[:, :, ::2] = even
    solved[:, :, 1::2] = terms[:, -1:] - _times(terms[:, :width], even[:, :, :odd_count])
    solved[:, :, 1 : 2 * inner_count : 2] -= _times(terms[:, width:-1, :inner_count], even[:, :, 1:])
    return solved


def _times(left: Tensor, right: Tensor) -> Tensor:
    """The matrix product over the first two axes."""
    product = left[:, :1] * right[0]
    for index in range(1, len(right)):
        product.addcmul_(left[:, index, None], right[index])
    return product


def _divide(blocks: Tensor, sides: Tensor) -> Tensor:
    """Gaussian elimination, in place on `sides`. The blocks are positive definite, so no pivots need choosing."""
    blocks = blocks.clone()
    for pivot in range(len(blocks)):
        sides[pivot] /= blocks[pivot, pivot]
        if pivot == len(blocks) - 1:
            break  # no rows are left below it
        blocks[pivot, pivot + 1 :] /= blocks[pivot, pivot]
        column = blocks[pivot + 1 :, pivot, None]
        sides[pivot + 1 :].addcmul_(column, sides[pivot], value=-1)
        blocks[pivot + 1 :, pivot + 1 :].addcmul_(column, blocks[pivot, pivot + 1 :], value=-1)
    for pivot in range(len(blocks) - 1, 0, -1):
        sides[:pivot].addcmul_(blocks[:pivot, pivot, None], sides[pivot], value=-1)
    return sides
