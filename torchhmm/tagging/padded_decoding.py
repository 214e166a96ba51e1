"""Decodes sentences that lie one after another as padded chains, a group of like lengths at a time."""

from collections.abc import Callable, Mapping

import torch
from torch import Tensor

from torchhmm.learning.batching import PaddedGroup, pad_in_groups
from torchhmm.ops.chain import forward_backward, viterbi
from torchhmm.ops.lattice import Lattice, Transitions
from torchhmm.ops.transfer import send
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
    """The best state of each of the N words, and those states' [N] posteriors if confidences are wanted.

    Args:
        lengths: [sentences], on the CPU.
        positions_at_once: how many positions a group holds on a CPU.
        emissions_of: gives a group's [B, T, K] scores.
        scores: `transitions`, `start` and `end`, on the device to use.
        decoding: gives the backend, and says whether confidences are wanted.
    """
    transitions = scores["transitions"]
    start = scores["start"]
    end = scores["end"]
    if not transitions.is_cpu:
        positions_at_once = min(positions_at_once * _DEVICE_SCALE, _MAX_DEVICE_CELLS // len(transitions))

    # Padding is written to a spare last place, which saves picking the words out.
    word_count = int(lengths.sum())
    states = transitions.new_empty(word_count + 1, dtype=torch.int64)
    posteriors = transitions.new_empty(word_count + 1) if decoding.confidence else None
    for group in pad_in_groups(lengths, positions_at_once, transitions.device):
        places = group.positions.where(group.mask, word_count).flatten()
        emissions = emissions_of(group)
        paths = viterbi(emissions, transitions, group.lengths, start=start, end=end, backend=decoding.backend).paths
        states.index_copy_(0, places, paths.flatten())
        if posteriors is not None:
            marginals = forward_backward(
                emissions, transitions, group.lengths, start=start, end=end, backend=decoding.backend
            ).marginals
            path_marginals = marginals.gather(2, paths.clamp(min=0).unsqueeze(2))
            posteriors.index_copy_(0, places, path_marginals.flatten())
    return states[:word_count], None if posteriors is None else posteriors[:word_count]


def full_lattice(
    lengths: Tensor, positions_at_once: int, emissions_of: Callable[[PaddedGroup], Tensor], scores: Mapping[str, Tensor]
) -> tuple[Lattice, Transitions]:
    """The chains that `decode_padded` searches, as a lattice in which every word has every state."""
    transitions = scores["transitions"]
    device = transitions.device
    state_count = len(transitions)
    word_count = int(lengths.sum())
    emissions = transitions.new_empty(word_count + 1, state_count)
    for group in pad_in_groups(lengths, positions_at_once, device):
        places = group.positions.where(group.mask, word_count).flatten()
        emissions.index_copy_(0, places, emissions_of(group).flatten(0, 1))

    pairs = torch.nn.functional.pad(transitions, (0, 1, 0, 1))
    pairs[state_count, :state_count] = scores["start"]
    pairs[:state_count, state_count] = scores["end"]
    lattice = Lattice(
        lengths=send(lengths, device),
        symbols=torch.arange(word_count, dtype=torch.int32, device=device),
        offsets=torch.arange(word_count + 1, device=device) * state_count,
        states=torch.arange(state_count, dtype=torch.int32, device=device).repeat(word_count),
        emissions=emissions[:word_count].flatten(),
    )
    return lattice, Transitions.first_order(pairs)
