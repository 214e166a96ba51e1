"""Solves the least-squares problem by QR, in log₂ T rounds: the torch path for full covariances and extreme variances.

It never forms Wᵀ U⁻¹ W, whose condition number is the square of the problem's.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchhmm.ops.mlpg.windows import Rows


def solve_least_squares(rows: Rows, means: Tensor, factors: Tensor) -> Tensor:
    """[B, T, X, D] for X independent problems, from `means` [B, T, X, W, D], which are zero where not kept.

    `factors` [B, T, X, W D, W D] are the covariances' Cholesky factors, with the identity's rows where not kept.
    """
    (left, right, taps, _), (batch, steps, problems, count, size) = rows.windows, means.shape
    width = max(left + right, 1)
    blocks = -(-steps // width)
    reach = pad(rows.live, (left, right)).unfold(1, left + right + 1, 1)
    coefficients = means.new_tensor(taps) * rows.kept[..., None] * reach[:, :, None]
    coefficients[:, :, 0, left] = 1
    identity = torch.eye(size, dtype=means.dtype, device=means.device)
    matrix = (coefficients[:, :, :, None, :, None] * identity[:, None]).reshape(batch, steps, 1, count * size, -1)
    equations = torch.cat([matrix.expand(-1, -1, problems, -1, -1), means.flatten(3)[..., None]], 4)
    equations = pad(
        torch.linalg.solve_triangular(factors, equations, upper=False), (0, 0, 0, 0, 0, 0, 0, blocks * width - steps)
    )
    # With the unknowns shifted by `left`, the equations of one block of frames touch that block and the next.
    placed = [
        torch.cat([pad(own[..., :-1], (index * size, (2 * width - left - right - 1 - index) * size)), own[..., -1:]], 4)
        for index, own in enumerate(equations.unflatten(1, (blocks, width)).unbind(2))
    ]
    # Unknowns beyond the ends are tied to zero.
    places = (
        torch.arange(blocks, device=means.device)[:, None] * width + torch.arange(2 * width, device=means.device) - left
    )
    ties = pad(((places < 0) | (places >= steps)).repeat_interleave(size, 1).to(means.dtype).diag_embed(), (0, 1))
    solved = _reduce(
        _triangular(torch.cat([*placed, ties[:, None].expand(batch, -1, problems, -1, -1)], 3)).movedim(1, 0)
    )
    return solved.unflatten(3, (width, size)).permute(1, 0, 3, 2, 4, 5).flatten(1, 2)[:, left : left + steps, :, :, 0]


def _triangular(equations: Tensor) -> Tensor:
    """Equivalent equations, one for each unknown. The right-hand side is the last column."""
    # Householder reflections stay accurate on rows of very different weights if the heaviest come first.
    order = equations[..., :-1].abs().amax(-1, keepdim=True).argsort(dim=-2, descending=True)
    return torch.linalg.qr(equations.take_along_dim(order, -2), mode="r").R[..., : equations.shape[-1] - 1, :]


def _reduce(links: Tensor) -> Tensor:
    """From [n, ..., 2m, 2m + 1] triangular equations on each block and the next: the [n + 1, ..., m, 1] blocks."""
    size, pairs = links.shape[-2] // 2, len(links) // 2
    if pairs == 0:
        return torch.stack(
            torch.linalg.solve_triangular(links[0, ..., :-1], links[0, ..., -1:], upper=True).split(size, -2)
        )
    # Two neighbouring links share a block. With its columns first, the later rows are free of it.
    (before, shared, side), (again, after, other) = (
        own.split(size, -1) for own in (links[: 2 * pairs : 2], links[1::2])
    )
    nothing = torch.zeros_like(shared)
    merged = _triangular(
        torch.cat([torch.cat([shared, before, nothing, side], -1), torch.cat([again, nothing, after, other], -1)], -2)
    )
    outer = _reduce(torch.cat([merged[..., size:, size:], links[2 * pairs :]]))
    own, of_before, of_after, constant = merged[..., :size, :].split(size, -1)
    inner = torch.linalg.solve_triangular(
        own, constant - of_before @ outer[:pairs] - of_after @ outer[1 : pairs + 1], upper=True
    )
    return torch.cat([torch.stack([outer[:pairs], inner], 1).flatten(0, 1), outer[pairs:]])
