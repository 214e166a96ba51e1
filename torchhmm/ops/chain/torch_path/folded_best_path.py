"""Viterbi on folded rows. It rounds as the plain recurrence does, and sweeps until the pieces agree to the last bit.

They can, because recentring makes the best score exactly zero, whatever the guess added to it.
"""

import torch
from torch import Tensor

from torchhmm.ops.chain.inputs import Chain
from torchhmm.ops.chain.moves import PackedMoves
from torchhmm.ops.chain.torch_path.best_path import follow_pointers
from torchhmm.ops.chain.torch_path.folding import FoldedPacking
from torchhmm.ops.numerics import LOG_ZERO, MAX_LAG, RECENTRE_EVERY, finite_or_zero, widest_float


@torch.no_grad()
def best_path(chain: Chain, packing: FoldedPacking, max_sweeps: int) -> tuple[Tensor, Tensor, bool] | None:
    """As `best_path.best_path`; None if the pieces do not settle."""
    forward = _FoldedMaxPass(chain, packing)
    if not any(forward.sweep() for _ in range(max_sweeps)):
        return None
    final = forward.best.index_select(0, packing.last)
    scores, winners = (final if chain.end is None else final + chain.end).max(1)
    possible = (scores > LOG_ZERO).index_select(0, packing.ranks)
    states = follow_pointers(forward.pointers, packing, winners)

    on_path = forward.best.gather(1, states.unsqueeze(1)).squeeze(1)
    is_lagging = (on_path < -MAX_LAG) & forward.is_recentred & possible
    any_lagging = scores.dtype is not widest_float(scores) and bool(is_lagging.any())
    shifts = forward.shifts.masked_fill(is_lagging, torch.nan) if any_lagging else forward.shifts
    totals = packing.unpack(shifts, 0).sum(1, dtype=widest_float(shifts)) + packing.unsort(scores)
    return packing.unpack(states.where(possible, -1), -1), totals.to(scores.dtype), any_lagging


class _FoldedMaxPass:
    def __init__(self, chain: Chain, packing: FoldedPacking) -> None:
        self._packing = packing
        self._emitted = packing.pack(chain.emissions)
        self._moves = PackedMoves(chain, packing, self._emitted.dtype)
        first = len(packing.rows)
        self.best = torch.zeros_like(self._emitted)
        """[N, K]: the best score of a prefix that ends in each state. Zeros are the first guess."""
        self.best[:first] = self._emitted[:first] if chain.start is None else self._emitted[:first] + chain.start
        self._ways = torch.zeros_like(self.best, dtype=torch.int64)
        self.shifts = self.best.new_zeros(len(self.best))
        """[N]: what was subtracted at each position."""
        self.is_recentred = torch.zeros_like(self.shifts, dtype=torch.bool)
        for flags in packing.steps(self.is_recentred)[RECENTRE_EVERY - 1 :: RECENTRE_EVERY]:
            flags.fill_(True)

    @property
    def pointers(self) -> Tensor:
        """[N - R, K]: the state before each, at the positions that are not first."""
        ways = self._ways[len(self._packing.rows) :]
        return self._moves.source(ways, torch.arange(ways.shape[1], device=ways.device))

    def sweep(self) -> bool:
        """Runs every piece once, and says whether each ended where the next one started."""
        packing, moves = self._packing, self._moves
        steps, emitted, ways, shifts = map(packing.steps, (self.best, self._emitted, self._ways, self.shifts))
        entering = self.best.index_select(0, packing.joints)
        for index, before in enumerate([entering, *packing.continuing(steps)[1:]], start=1):
            current = steps[index]
            torch.max(moves.spread(before) + moves.at(index - 1), 1, out=(current, ways[index]))
            current.add_(emitted[index])
            if (index + 1) % RECENTRE_EVERY == 0:
                shifts[index].copy_(finite_or_zero(current.amax(1)))
                current.sub_(shifts[index].unsqueeze(1))
        return self.best.index_select(0, packing.joints).allclose(entering, rtol=0, atol=0, equal_nan=True)
