"""Viterbi on folded rows. It rounds as the plain recurrence does, and sweeps until the pieces agree to the last bit.

They can, because recentring makes the best score exactly zero, whatever the guess added to it.
"""

import torch
from torch import Tensor

from torchhmm.ops.chain.inputs import Chain
from torchhmm.ops.chain.moves import PackedMoves
from torchhmm.ops.chain.results import SearchResult
from torchhmm.ops.chain.torch_path.best_path import follow_pointers
from torchhmm.ops.chain.torch_path.folding import FoldedPacking
from torchhmm.ops.numerics import LOG_ZERO, MAX_LAG, RECENTRE_EVERY, finite_or_zero, widest_float


@torch.no_grad()
def best_path(chain: Chain, packing: FoldedPacking, max_sweeps: int) -> SearchResult | None:
    """The search of the rows in `packing`, or None if their pieces do not settle."""
    forward = _FoldedMaxPass(chain, packing)
    has_settled = any(forward.sweep() for _ in range(max_sweeps))
    if not has_settled:
        return None
    final = forward.best.index_select(0, packing.last)
    if chain.end is not None:
        final = final + chain.end
    scores, last_states = final.max(1)
    is_possible = (scores > LOG_ZERO).index_select(0, packing.ranks)
    states = follow_pointers(forward.pointers(), packing, last_states)

    wide = widest_float(scores)
    on_path = forward.best.gather(1, states.unsqueeze(1)).squeeze(1)
    is_lagging = (on_path < -MAX_LAG) & forward.is_recentred & is_possible
    any_lagging = scores.dtype is not wide and bool(is_lagging.any())
    shifts = forward.shifts.masked_fill(is_lagging, torch.nan) if any_lagging else forward.shifts
    totals = packing.unpack(shifts, 0).sum(1, dtype=wide) + packing.unsort(scores)
    paths = packing.unpack(states.where(is_possible, -1), -1)
    return paths, totals.to(scores.dtype), any_lagging


class _FoldedMaxPass:
    def __init__(self, chain: Chain, packing: FoldedPacking) -> None:
        self._packing = packing
        self._emitted = packing.pack(chain.emissions)
        self._moves = PackedMoves(chain, packing, self._emitted.dtype)
        self.best = torch.zeros_like(self._emitted)
        """[N, K]: the best score of a prefix that ends in each state. Zeros are the first guess."""
        row_count = len(packing.rows)
        first_emitted = self._emitted[:row_count]
        self.best[:row_count] = first_emitted if chain.start is None else first_emitted + chain.start
        self._best_ways = torch.zeros_like(self.best, dtype=torch.int64)
        self.shifts = self.best.new_zeros(len(self.best))
        """[N]: what was subtracted at each position."""
        self.is_recentred = torch.zeros_like(self.shifts, dtype=torch.bool)
        for flags in packing.steps(self.is_recentred)[RECENTRE_EVERY - 1 :: RECENTRE_EVERY]:
            flags.fill_(True)

    def pointers(self) -> Tensor:
        """[N - R, K]: the state before each, at the positions that are not first."""
        ways = self._best_ways[len(self._packing.rows) :]
        states = torch.arange(ways.shape[1], device=ways.device)
        return self._moves.source(ways, states)

    def sweep(self) -> bool:
        """Run every piece once, and say whether each ended where the next one started."""
        packing = self._packing
        moves = self._moves
        best = packing.steps(self.best)
        emitted = packing.steps(self._emitted)
        best_ways = packing.steps(self._best_ways)
        shifts = packing.steps(self.shifts)
        entering = self.best.index_select(0, packing.joints)
        earlier = [entering, *packing.continuing(best)[1:]]
        for step, before in enumerate(earlier, start=1):
            current = best[step]
            torch.max(moves.spread(before) + moves.at(step - 1), 1, out=(current, best_ways[step]))
            current.add_(emitted[step])
            if (step + 1) % RECENTRE_EVERY == 0:
                shifts[step].copy_(finite_or_zero(current.amax(1)))
                current.sub_(shifts[step].unsqueeze(1))
        leaving = self.best.index_select(0, packing.joints)
        return leaving.allclose(entering, rtol=0, atol=0, equal_nan=True)
