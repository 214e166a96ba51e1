"""Forward-backward in log form and float64: slower than matrix products, but no range of scores upsets it."""

from collections.abc import Iterator

import torch
from torch import Tensor

from torchhmm.ops.chain.inputs import Chain
from torchhmm.ops.chain.moves import PackedMoves
from torchhmm.ops.chain.packing import Packing
from torchhmm.ops.chain.results import Expectations
from torchhmm.ops.numerics import finite_or_zero, widest_float


class LogPass:
    """The forward pass over a packing with at least one position, kept for the backward pass."""

    def __init__(self, chain: Chain, packing: Packing, sparse: bool | None = None) -> None:
        self._packing, self._dtype = packing, chain.emissions.dtype
        wide = widest_float(chain.emissions)
        self.moves = PackedMoves(chain, packing, wide, sparse)
        self.forward = packing.pack(chain.emissions).to(wide)
        """[N, K]: log of the summed scores of the prefixes that end in each state."""
        self._steps = packing.steps(self.forward)
        self.earlier = packing.continuing(self._steps)
        if chain.start is not None:
            self._steps[0].add_(chain.start)
        self._run_forward()
        final = self.forward.index_select(0, packing.last)
        self.final = final if chain.end is None else final.add_(chain.end)
        """[R, K]: the same for whole paths."""
        self._totals = self.final.logsumexp(1)
        self.log_partition = packing.unsort(self._row_totals().to(self._dtype))

    def _run_forward(self) -> None:
        self._arriving = []
        for index, current in enumerate(self._steps[1:]):
            self._arriving.append(_log_sum(self._ways(index)))
            current.add_(self._arriving[-1])

    def _row_totals(self) -> Tensor:
        """[R]"""
        return self._totals

    def _hand_back(self, step: int, following: Tensor, out: Tensor) -> Tensor:
        """Writes a step's [n, K] posteriors from those of the `following` one. Returns the [n, D, K] of the moves."""
        shares = self._ways(step).sub_(finite_or_zero(self._arriving[step]).unsqueeze(1)).exp_()
        self.moves.collect(shares.mul_(following.unsqueeze(1)), out=out)
        return shares

    def _backward_steps(self, marginals: Tensor) -> Iterator[tuple[int, Tensor]]:
        """Fills in `marginals` [N, K] from the rows' last ones. Yields each step, with the posteriors of its moves."""
        steps = self._packing.steps(marginals)
        for index, target in reversed(list(enumerate(self._packing.continuing(steps)))):
            yield index, self._hand_back(index, steps[index + 1], target)

    def _ways(self, step: int) -> Tensor:
        """[n, D, K]: the summed score of the prefixes through each move out of a step."""
        return self.moves.spread(self.earlier[step]) + self.moves.at(step)

    def expectations(self, weights: Tensor | None) -> Expectations:
        """`weights` [B]. A state hands its posterior back to those before it, by their shares of what arrived."""
        packing, moves, first = self._packing, self.moves, self._packing.sizes[0]
        final = (self.final - finite_or_zero(self._totals).unsqueeze(1)).exp_()
        if weights is not None:
            final *= weights.index_select(0, packing.rows).unsqueeze(1)
        marginals = torch.empty_like(self.forward).index_copy_(0, packing.last, final)
        picks, shape = moves.picks, moves.table.shape
        if moves.table.dim() == 2 and weights is None:
            picks, shape = packing.movers(), torch.Size([len(packing.live), *shape])
        # Counts per position are written once each, so they need no wider type.
        counts = final.new_zeros(shape, dtype=self._dtype if len(shape) == 4 else None)
        sink = counts.flatten(0, -3) if picks else counts
        for index, shares in self._backward_steps(marginals):
            if picks:
                sink.index_add_(0, picks[index], shares.to(sink.dtype))
            else:
                sink += shares.sum(0)
        marginals = marginals.to(self._dtype)
        return Expectations(
            packing.unpack(marginals if weights is not None else marginals.clamp_(max=1), 0),
            moves.as_given(counts.to(self._dtype)),
            marginals[:first].sum(0),
            marginals.index_select(0, packing.last).sum(0),
            self.log_partition,
        )


def _log_sum(ways: Tensor) -> Tensor:
    """Over the second axis. Left-to-right chains have two ways in, for which one operator does."""
    return torch.logaddexp(*ways.unbind(1)) if ways.shape[1] == 2 else ways.logsumexp(1)
