"""Forward-backward in log form and float64: slower than matrix products, but no range of scores upsets it."""

import torch
from torch import Tensor

from torchhmm.ops.chain.inputs import Chain
from torchhmm.ops.chain.packing import Packing
from torchhmm.ops.chain.results import Expectations
from torchhmm.ops.numerics import finite_or_zero, widest_float


class LogPass:
    """The forward pass over a packing with at least one position, kept for the backward pass."""

    def __init__(self, chain: Chain, packing: Packing) -> None:
        self._chain, self._packing = chain, packing
        self._moves = () if chain.is_shared else packing.moves()
        self._table = chain.transitions if chain.is_shared else chain.transitions.flatten(0, 1)
        forward = packing.pack(chain.emissions).to(widest_float(chain.emissions))
        steps = packing.steps(forward)
        self._earlier = packing.continuing(steps)
        self._arriving = []
        if chain.start is not None:
            steps[0].add_(chain.start)
        for index, current in enumerate(steps[1:]):
            self._arriving.append(self._edges(index).logsumexp(1))
            current.add_(self._arriving[-1])
        self._final = forward.index_select(0, packing.last)
        if chain.end is not None:
            self._final += chain.end
        self._totals = self._final.logsumexp(1)
        self.log_partition = packing.unsort(self._totals.to(chain.emissions.dtype))

    def _edges(self, index: int) -> Tensor:
        """[rows, K, K]: the summed score of the paths through each move out of step `index`."""
        matrix = self._table.index_select(0, self._moves[index]) if self._moves else self._table
        return self._earlier[index].unsqueeze(2) + matrix

    def expectations(self, weights: Tensor | None) -> Expectations:
        """`weights` [B]. A state hands its posterior back to those before it, by their shares of what arrived."""
        packing, first, dtype = self._packing, self._packing.sizes[0], self._chain.emissions.dtype
        states = self._final.shape[1]
        final = (self._final - finite_or_zero(self._totals).unsqueeze(1)).exp_()
        if weights is not None:
            final *= weights.index_select(0, packing.rows).unsqueeze(1)
        marginals = final.new_empty(len(packing.sources), states).index_copy_(0, packing.last, final)
        steps = packing.steps(marginals)
        per_row = self._chain.is_shared and weights is None
        if self._chain.is_shared:
            counts = final.new_zeros((first, states, states) if per_row else (states, states))
        else:
            counts = self._table.new_zeros(self._table.shape)
        for index, target in reversed(list(enumerate(packing.continuing(steps)))):
            shares = self._edges(index).sub_(finite_or_zero(self._arriving[index]).unsqueeze(1)).exp_()
            torch.sum(shares.mul_(steps[index + 1].unsqueeze(1)), 2, out=target)
            if self._moves:
                counts.index_copy_(0, self._moves[index], shares.to(dtype))
            elif per_row:
                counts[: len(shares)] += shares
            elif self._chain.is_shared:
                counts += shares.sum(0)
        marginals, counts = marginals.to(dtype), counts.to(dtype)
        return Expectations(
            packing.unpack(marginals if weights is not None else marginals.clamp_(max=1), 0),
            packing.unsort(counts) if per_row else counts.view(self._chain.transitions.shape),
            marginals[:first].sum(0),
            marginals.index_select(0, packing.last).sum(0),
            self.log_partition,
        )
