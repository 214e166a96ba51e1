"""Batching by length: sequences of like length go together, so that little work is spent on padding."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torchhmm.ops.transfer import send

# Little data is cut into smaller batches, or its epochs would be over before much was learnt.
_MIN_BATCHES = 50
# Some noise in the order of lengths varies the training batches, at the price of a little padding.
_LENGTH_NOISE = 0.2


class PaddedGroup(NamedTuple):
    """Some of the sequences that lie one after another, as a padded batch."""

    positions: Tensor
    """[B, T]: indices into the positions of all the sequences; 0 in the padding."""
    mask: Tensor
    """[B, T]: False in the padding."""
    lengths: Tensor
    """[B], on the CPU."""


def group_by_length(lengths: Tensor, budget: int, row_cost: Callable[[Tensor], int] | None = None) -> Iterator[Tensor]:
    """Groups of indices into `lengths`, longest first. Empty sequences are left out.

    Args:
        lengths: [n], on the CPU.
        budget: what a group may cost. A sequence that costs more is a group of its own.
        row_cost: what each row of the next group costs, given the indices that are still waiting, longest first.
            By default, the length of the longest.
    """
    longest_first = lengths.argsort(descending=True, stable=True)
    waiting = longest_first[: int(lengths.count_nonzero())]
    while len(waiting):
        cost = int(lengths[waiting[0]]) if row_cost is None else row_cost(waiting)
        rows, waiting = waiting.tensor_split([max(budget // cost, 1)])
        yield rows


def pad_group(starts: Tensor, lengths: Tensor, device: torch.device) -> PaddedGroup:
    """The sequences that begin at `starts` [B] and have `lengths` [B], both on the CPU."""
    steps = torch.arange(int(lengths.max()), device=device)
    mask = steps < send(lengths[:, None], device)
    positions = (send(starts[:, None], device) + steps) * mask
    return PaddedGroup(positions=positions, mask=mask, lengths=lengths)


def pad_in_groups(lengths: Tensor, budget: int, device: torch.device) -> Iterator[PaddedGroup]:
    """Padded batches of about `budget` positions, from sequences that lie one after another."""
    starts = lengths.cumsum(0) - lengths
    for rows in group_by_length(lengths, budget):
        yield pad_group(starts[rows], lengths[rows], device)


def length_batches(lengths: Tensor, budget: int) -> list[PaddedGroup]:
    """An epoch's training batches, on the CPU, in a random order that torch's global generator draws.

    Args:
        lengths: [n], on the CPU and none of them 0, of sequences that lie one after another.
        budget: about how many positions a batch holds, not counting its padding.
    """
    starts = lengths.cumsum(0) - lengths
    noisy_lengths = lengths * (1 + _LENGTH_NOISE * torch.rand(len(lengths), dtype=torch.float32))
    order = noisy_lengths.argsort(stable=True)

    # The sequences are laid end to end in that order, and cut at every multiple of the budget.
    budget = max(min(budget, int(lengths.sum()) // _MIN_BATCHES), 1)
    batch_numbers = lengths[order].cumsum(0) // budget
    _, batch_sizes = batch_numbers.unique_consecutive(return_counts=True)
    batches = [pad_group(starts[rows], lengths[rows], lengths.device) for rows in order.split(batch_sizes.tolist())]
    return [batches[index] for index in torch.randperm(len(batches)).tolist()]
