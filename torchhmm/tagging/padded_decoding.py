"""Decodes sentences that lie one after another as padded chains, a group of like lengths at a time."""

from collections.abc import Callable, Mapping

import torch
from torch import Tensor

from torchhmm.learning.batching import PaddedGroup, pad_in_groups
from torchhmm.ops.chain import forward_backward, viterbi
from torchhmm.tagging.model import Decoding

# A GPU needs this many times more work in a call than suits a CPU's cache.
_DEVICE_SCALE = 32
_MAX_DEVICE_CELLS = 1 << 24


def decode_padded(
    lengths: Tensor,
    positions_at_once: int,
    emissions_of: Callable[[PaddedGroup], Tensor],
    scores: Mapping[str, Tensor],
    decoding: Decoding,
) -> tuple[Tensor, Tensor | None]:
    """The [N] best states, and their [N] posteriors if confidences are wanted.

    Args:
        lengths: [sentences], on the CPU.
        positions_at_once: the size of a group on a CPU.
        emissions_of: gives a group's [B, T, K] scores.
        scores: `transitions`, `start` and `end`, on the device to use.
    """
    transitions, start, end = scores["transitions"], scores["start"], scores["end"]
    words = int(lengths.sum())
    # Padding is written to a spare last place, which saves picking the words out.
    best = transitions.new_empty(words + 1, dtype=torch.int64)
    posteriors = transitions.new_empty(words + 1) if decoding.confidence else None
    if not transitions.is_cpu:
        positions_at_once = min(positions_at_once * _DEVICE_SCALE, _MAX_DEVICE_CELLS // len(transitions))
    for group in pad_in_groups(lengths, positions_at_once, transitions.device):
        targets = group.positions.where(group.mask, words).flatten()
        chain = (emissions_of(group), transitions, group.lengths)
        paths = viterbi(*chain, start=start, end=end, backend=decoding.backend).paths
        best.index_copy_(0, targets, paths.flatten())
        if posteriors is not None:
            marginals = forward_backward(*chain, start=start, end=end, backend=decoding.backend).marginals
            posteriors.index_copy_(0, targets, marginals.gather(2, paths.clamp(min=0).unsqueeze(2)).flatten())
    return best[:words], None if posteriors is None else posteriors[:words]
