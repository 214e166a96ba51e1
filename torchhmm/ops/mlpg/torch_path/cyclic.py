"""Solves the normal equations by block cyclic reduction, in log₂ T rounds: the torch path for diagonal covariances.

Frames are grouped p at a time, where p is the band's half-width, so the system is block-tridiagonal. The blocks are
tiny, so their two axes come first and their products are written out over whole batches.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchhmm.ops.mlpg.windows import Rows

_CELLS_AT_ONCE = 1 << 18


def solve_normal_equations(rows: Rows, means: Tensor, variances: Tensor, dtype: torch.dtype) -> Tensor:
    """[B, T, D] from [B, T, W, D]."""
    # A few utterances at a time stay in the CPU's cache.
    step = max(_CELLS_AT_ONCE // (means.shape[1] * means.shape[3]), 1) if means.is_cpu else len(means)
    parts = zip(*(own.split(step) for own in (rows.live, rows.kept, means, variances)), strict=True)
    return torch.cat([_solve(Rows(rows.windows, live, kept), m.to(dtype), v.to(dtype)) for live, kept, m, v in parts])


def _solve(rows: Rows, means: Tensor, variances: Tensor) -> Tensor:
    (left, right, taps, _), (batch, steps, _, size) = rows.windows, means.shape
    width, is_dropped = max(left + right, 1), ~rows.kept[..., None]
    blocks = -(-steps // width)
    precisions = variances.reciprocal().masked_fill_(is_dropped, 0)
    weighted = (means * precisions).masked_fill_(is_dropped, 0)
    # bands[k, :, t] couples frames t and t + k; the last is the right-hand side.
    bands = means.new_zeros(width + 2, batch, left + blocks * width + right + width, size)
    for window, own in enumerate(taps):
        for first in (index for index, tap in enumerate(own) if tap):
            bands[-1, :, first : first + steps].add_(weighted[:, :, window], alpha=own[first])
            for second in (index for index in range(first, len(own)) if own[index]):
                bands[second - first, :, first : first + steps].add_(
                    precisions[:, :, window], alpha=own[first] * own[second]
                )
    live, bands = pad(rows.live, (0, (blocks + 1) * width - steps)), bands[:, :, left : left + blocks * width]
    reach = live.unfold(1, width + 1, 1)[:, : blocks * width].permute(2, 0, 1)
    bands.mul_((torch.cat([reach, reach[:1]]) & reach[0])[..., None])
    bands[0] += ~reach[0, ..., None]
    bands = bands.unflatten(2, (blocks, width)).permute(0, 3, 2, 1, 4)
    nothing = torch.zeros_like(bands[0, 0])
    diagonal = torch.stack([bands[abs(i - j), min(i, j)] for i in range(width) for j in range(width)])
    upper = torch.stack([bands[width + j - i, i] if j <= i else nothing for i in range(width) for j in range(width)])
    solved = _reduce(diagonal.unflatten(0, (width, width)), upper.unflatten(0, (width, width)), bands[-1, :, None])
    return solved[:, 0].permute(2, 1, 0, 3).flatten(1, 2)[:, :steps]


def _reduce(diagonal: Tensor, upper: Tensor, sides: Tensor) -> Tensor:
    """[p, p, n, ...] blocks, of which `upper` couples each with the next; and [p, 1, n, ...] right-hand sides."""
    count, width = diagonal.shape[2], len(diagonal)
    if count == 1:
        return _divide(diagonal, sides.clone())
    odd, rest = count // 2, (count - 1) // 2
    before, after = upper[:, :, : 2 * odd : 2], upper[:, :, 1::2]
    # Each odd block in terms of the even block before it, the one after it, and a constant.
    terms = _divide(diagonal[:, :, 1::2], torch.cat([before.transpose(0, 1), after, sides[:, :, 1::2]], 1))
    from_next = _times(before, terms)
    from_previous = _times(after[:, :, :rest].transpose(0, 1), terms[:, width:, :rest])
    even_diagonal, even_sides = diagonal[:, :, ::2].clone(), sides[:, :, ::2].clone()
    even_diagonal[:, :, :odd] -= from_next[:, :width]
    even_diagonal[:, :, 1:] -= from_previous[:, :width]
    even_sides[:, :, :odd] -= from_next[:, -1:]
    even_sides[:, :, 1:] -= from_previous[:, -1:]
    even_upper = torch.zeros_like(even_diagonal)
    torch.neg(from_next[:, width:-1], out=even_upper[:, :, :odd])
    solved = sides.new_empty(sides.shape)
    solved[:, :, ::2] = even = _reduce(even_diagonal, even_upper, even_sides)
    solved[:, :, 1::2] = terms[:, -1:] - _times(terms[:, :width], even[:, :, :odd])
    solved[:, :, 1 : 2 * rest : 2] -= _times(terms[:, width:-1, :rest], even[:, :, 1:])
    return solved


def _times(left: Tensor, right: Tensor) -> Tensor:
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
