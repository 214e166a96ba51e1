"""Solves the least-squares problem by QR, in log₂ T rounds. It serves full covariances and extreme variances.

It never forms Wᵀ U⁻¹ W, whose condition number is the square of the problem's. Frames are grouped p at a time, where p
is the band's half-width, so a block has m = p D unknowns. An equation is a row of coefficients and then its right-hand
side. A *link* is a set of equations on one block and the next.
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchhmm.ops.mlpg.windows import Rows


def solve_least_squares(rows: Rows, means: Tensor, factors: Tensor) -> Tensor:
    """[B, T, X, D] for X independent problems, from `means` [B, T, X, W, D], which are zero where not kept.

    `factors` [B, T, X, W D, W D] are the covariances' Cholesky factors, with the identity's rows where not kept.
    """
    batch, steps, problems, _, size = means.shape
    left = rows.windows.left
    width = max(left + rows.windows.right, 1)
    whitened = torch.linalg.solve_triangular(factors, _equations_of_frames(rows, means), upper=False)
    placed = _placed_in_links(whitened, width, size)
    ties = _ties_to_zero(means, left, width)[:, None].expand(batch, -1, problems, -1, -1)
    links = _triangular(torch.cat([*placed, ties], 3))
    # [blocks + 1, B, X, m, 1]
    solved = _reduce(links.movedim(1, 0))
    by_frame = solved.unflatten(3, (width, size)).permute(1, 0, 3, 2, 4, 5).flatten(1, 2)
    return by_frame[:, left : left + steps, :, :, 0]


def _equations_of_frames(rows: Rows, means: Tensor) -> Tensor:
    """[B, T, X, W D, taps D + 1]: each feature of a frame, as a sum over the frames around it, equals its mean."""
    batch, steps, problems, windows, size = means.shape
    left = rows.windows.left
    right = rows.windows.right
    is_tap_live = pad(rows.live, (left, right)).unfold(1, left + right + 1, 1)
    coefficients = means.new_tensor(rows.windows.taps) * (rows.kept[..., None] & is_tap_live[:, :, None])
    # A frame that is not live gets the equation 1 x = 0.
    coefficients[:, :, 0, left] = 1
    identity = torch.eye(size, dtype=means.dtype, device=means.device)
    matrix = (coefficients[:, :, :, None, :, None] * identity[:, None]).reshape(batch, steps, 1, windows * size, -1)
    return torch.cat([matrix.expand(-1, -1, problems, -1, -1), means.flatten(3)[..., None]], 4)


def _placed_in_links(equations: Tensor, width: int, size: int) -> list[Tensor]:
    """For each place in a block, the equations of the frames at that place: [B, blocks, X, W D, 2m + 1].

    The unknowns start as far before the first frame as the windows reach. So the equations of one block of frames
    touch only that block of unknowns and the next.
    """
    steps = equations.shape[1]
    blocks = math.ceil(steps / width)
    spare_columns = 2 * width * size - (equations.shape[4] - 1)
    padded = pad(equations, (0, 0, 0, 0, 0, 0, 0, blocks * width - steps))
    placed = []
    for place, of_place in enumerate(padded.unflatten(1, (blocks, width)).unbind(2)):
        coefficients = pad(of_place[..., :-1], (place * size, spare_columns - place * size))
        placed.append(torch.cat([coefficients, of_place[..., -1:]], 4))
    return placed


def _ties_to_zero(means: Tensor, left: int, width: int) -> Tensor:
    """[blocks, 2m, 2m + 1]: for each link, the equation 1 x = 0 for each unknown that lies beyond an end."""
    _, steps, _, _, size = means.shape
    first_frames = torch.arange(math.ceil(steps / width), device=means.device)[:, None] * width
    frames = first_frames + torch.arange(2 * width, device=means.device) - left
    is_beyond = (frames < 0) | (frames >= steps)
    return pad(is_beyond.repeat_interleave(size, 1).to(means.dtype).diag_embed(), (0, 1))


def _triangular(equations: Tensor) -> Tensor:
    """Equivalent equations, one for each unknown."""
    unknowns = equations.shape[-1] - 1
    # Householder reflections stay accurate on rows of very different weights if the heaviest come first.
    order = equations[..., :-1].abs().amax(-1, keepdim=True).argsort(dim=-2, descending=True)
    return torch.linalg.qr(equations.take_along_dim(order, -2), mode="r").R[..., :unknowns, :]


def _reduce(links: Tensor) -> Tensor:
    """The [n + 1, ..., m, 1] blocks, from [n, ..., 2m, 2m + 1] triangular links."""
    size = links.shape[-2] // 2
    pairs = len(links) // 2
    if pairs == 0:
        both_blocks = torch.linalg.solve_triangular(links[0, ..., :-1], links[0, ..., -1:], upper=True)
        return torch.stack(both_blocks.split(size, -2))
    merged = _merged(links[: 2 * pairs : 2], links[1::2])
    # The later rows of a merged pair link its two outer blocks.
    outer = _reduce(torch.cat([merged[..., size:, size:], links[2 * pairs :]]))
    of_shared, of_before, of_after, side = merged[..., :size, :].split(size, -1)
    remainder = side - of_before @ outer[:pairs] - of_after @ outer[1 : pairs + 1]
    shared = torch.linalg.solve_triangular(of_shared, remainder, upper=True)
    interleaved = torch.stack([outer[:pairs], shared], 1).flatten(0, 1)
    return torch.cat([interleaved, outer[pairs:]])


def _merged(firsts: Tensor, seconds: Tensor) -> Tensor:
    """[n, ..., 3m, 3m + 1] triangular equations, from pairs of neighbouring links.

    The columns are the block that a pair shares, the block before and the block after. With the shared block's
    columns first, the later rows are free of it.
    """
    size = firsts.shape[-2] // 2
    before, shared_in_first, first_side = firsts.split(size, -1)
    shared_in_second, after, second_side = seconds.split(size, -1)
    zeros = torch.zeros_like(shared_in_first)
    first_rows = torch.cat([shared_in_first, before, zeros, first_side], -1)
    second_rows = torch.cat([shared_in_second, zeros, after, second_side], -1)
    return _triangular(torch.cat([first_rows, second_rows], -2))
