"""Left-to-right chains without skips, on the library's forward-backward and Viterbi.

Each state is left exactly once, so callers add its log-probability of staying to its scores, and the moves are free.
"""

from typing import Any

import torch
from torch import Tensor

from torchhmm.ops.chain import forward_backward, viterbi
from torchhmm.ops.chain.inputs import Banded
from torchhmm.ops.numerics import LOG_ZERO

# Up to here a dense table is quicker, since it has fused kernels.
_MOST_DENSE_STATES = 16


def _chain(scores: Tensor, frames: Tensor, states: Tensor) -> dict[str, Any]:
    """Row b of `scores` [B, T, N] must pass through its first `states[b]` states in `frames[b]` frames."""
    size, device = scores.shape[2], scores.device
    numbers, rows = torch.arange(size, device=device), torch.arange(len(scores), device=device)
    scores, last = scores.clone(), frames.to(device) - 1
    scores[rows, last] = scores[rows, last].where(numbers == states.to(device)[:, None] - 1, LOG_ZERO)
    moves: Tensor | Banded = Banded(scores.new_zeros(size, 2))
    if size <= _MOST_DENSE_STATES:
        moves = scores.new_ones(size, size).triu().tril(1).log()
    return {
        "emissions": scores,
        "transitions": moves,
        "lengths": frames,
        "start": (numbers == 0).to(scores.dtype).log(),
    }


def occupancies(scores: Tensor, frames: Tensor, states: Tensor) -> tuple[Tensor, Tensor]:
    """[B, T, N] posteriors, and [B] log totals."""
    found = forward_backward(**_chain(scores, frames, states))
    return found.marginals, found.log_partition


def best_states(scores: Tensor, frames: Tensor, states: Tensor) -> tuple[Tensor, Tensor]:
    """[B, T] states, and [B] scores."""
    return viterbi(**_chain(scores, frames, states))


def density_terms(means: Tensor, variances: Tensor) -> Tensor:
    """[..., 3 F] from [..., F]: a diagonal Gaussian's log-density is their product with (1, x, x²) for each feature."""
    return torch.cat(
        [-(means.square() / variances + (2 * torch.pi * variances).log()) / 2, means / variances, -0.5 / variances], -1
    )


def powers(features: Tensor) -> Tensor:
    """[..., 3 F] to go with `density_terms`."""
    return torch.cat([torch.ones_like(features), features, features.square()], -1)
