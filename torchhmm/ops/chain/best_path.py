"""Viterbi's torch path."""

import torch
from torch import Tensor

from torchhmm.ops.chain.inputs import Chain
from torchhmm.ops.chain.packing import Packing
from torchhmm.ops.numerics import LOG_ZERO, RECENTRE_EVERY, finite_or_zero


@torch.no_grad()
def best_path(chain: Chain) -> tuple[Tensor, Tensor]:
    """Keeps only maxima going forward, and finds the argmax again along the one path that needs it."""
    packing = Packing.of(chain)
    best = packing.pack(chain.emissions)
    states = torch.empty_like(packing.sources)
    shifts = best.new_zeros(len(packing.rows))
    if not packing.sizes:
        return packing.unpack(states, -1), packing.unsort(shifts)
    steps = packing.steps(best)
    earlier = packing.continuing(steps)
    table = chain.transitions if chain.is_shared else chain.transitions.flatten(0, 1)
    moves = () if chain.is_shared else packing.moves()

    if chain.start is not None:
        steps[0].add_(chain.start)
    for index, (before, current) in enumerate(zip(earlier, steps[1:], strict=True)):
        matrix = table.index_select(0, moves[index]) if moves else table
        current.add_((before.unsqueeze(2) + matrix).amax(1))
        if (index + 2) % RECENTRE_EVERY == 0:
            peaks = finite_or_zero(current.amax(1))
            current.sub_(peaks.unsqueeze(1))
            shifts[: len(peaks)] += peaks

    final = best.index_select(0, packing.last)
    scores, winners = (final if chain.end is None else final + chain.end).max(1)
    chosen = packing.steps(states.index_copy_(0, packing.last, winners))
    columns = table.mT.contiguous() if chain.is_shared else table.mT
    for index, target in reversed(list(enumerate(packing.continuing(chosen)))):
        following = chosen[index + 1]
        into = columns[moves[index], following] if moves else columns.index_select(0, following)
        torch.argmax(into.add_(earlier[index]), 1, out=target)
    states = states.where((scores > LOG_ZERO).index_select(0, packing.ranks), -1)
    return packing.unpack(states, -1), packing.unsort(scores + shifts)
