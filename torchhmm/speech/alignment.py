"""Left-to-right chains without skips, on the library's forward-backward and Viterbi.

Each state is left exactly once, so callers add its log-probability of staying to its scores, and the moves are free.
Row b of the scores [B, T, N] must pass through its first `state_counts[b]` states in `frame_counts[b]` frames.
"""

from typing import TypedDict

import torch
from torch import Tensor

from torchhmm.ops.chain import forward_backward, viterbi
from torchhmm.ops.chain.inputs import Banded
from torchhmm.ops.chain.results import BestPaths, Posteriors
from torchhmm.ops.numerics import LOG_ZERO

# Up to here a dense table is quicker, since it has fused kernels.
_MAX_DENSE_STATES = 16


class _ChainArguments(TypedDict):
    emissions: Tensor
    transitions: Tensor | Banded
    lengths: Tensor
    start: Tensor


def state_posteriors(scores: Tensor, frame_counts: Tensor, state_counts: Tensor) -> Posteriors:
    return forward_backward(**_chain(scores, frame_counts, state_counts))


def best_states(scores: Tensor, frame_counts: Tensor, state_counts: Tensor) -> BestPaths:
    return viterbi(**_chain(scores, frame_counts, state_counts))


def _chain(scores: Tensor, frame_counts: Tensor, state_counts: Tensor) -> _ChainArguments:
    batch, _, size = scores.shape
    states = torch.arange(size, device=scores.device)
    rows = torch.arange(batch, device=scores.device)
    # The rows end in different states, which one vector of end scores could not say.
    last_frames = frame_counts.to(scores.device) - 1
    is_last_state = states == state_counts.to(scores.device)[:, None] - 1
    emissions = scores.clone()
    emissions[rows, last_frames] = emissions[rows, last_frames].where(is_last_state, LOG_ZERO)
    start = scores.new_zeros(size).masked_fill_(states > 0, LOG_ZERO)
    return _ChainArguments(emissions=emissions, transitions=_stay_or_advance(scores), lengths=frame_counts, start=start)


def _stay_or_advance(scores: Tensor) -> Tensor | Banded:
    size = scores.shape[2]
    if size <= _MAX_DENSE_STATES:
        return scores.new_ones(size, size).triu().tril(1).log()
    return Banded(scores.new_zeros(size, 2))
