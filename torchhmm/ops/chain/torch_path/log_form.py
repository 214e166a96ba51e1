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
        self._packing = packing
        self._dtype = chain.emissions.dtype
        wide = widest_float(chain.emissions)
        self.moves = PackedMoves(chain, packing, wide, sparse)
        self.forward = packing.pack(chain.emissions).to(wide)
        """[N, K]: log of the summed scores of the prefixes that end in each state."""
        self._steps = packing.steps(self.forward)
        self.earlier = packing.continuing(self._steps)
        """For each step but the last: [n, K], the part of `forward` for the rows that go on."""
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
        for previous, current in enumerate(self._steps[1:]):
            arriving = _log_sum(self._ways(previous))
            self._arriving.append(arriving)
            current.add_(arriving)

    def _row_totals(self) -> Tensor:
        """[R]: the log-partitions."""
        return self._totals

    def _hand_back(self, step: int, following: Tensor, out: Tensor) -> Tensor:
        """Writes a step's [n, K] posteriors from those of the `following` one. Returns its moves' own, [n, D, K]."""
        arrived = finite_or_zero(self._arriving[step]).unsqueeze(1)
        shares = self._ways(step).sub_(arrived).exp_()
        move_posteriors = shares.mul_(following.unsqueeze(1))
        self.moves.collect(move_posteriors, out=out)
        return move_posteriors

    def _backward_steps(self, marginals: Tensor) -> Iterator[tuple[int, Tensor]]:
        """Fills in `marginals` [N, K] from the rows' last ones. Yields each step, with the posteriors of its moves."""
        steps = self._packing.steps(marginals)
        targets = self._packing.continuing(steps)
        for step in reversed(range(len(targets))):
            yield step, self._hand_back(step, steps[step + 1], targets[step])

    def _ways(self, step: int) -> Tensor:
        """[n, D, K]: the summed score of the prefixes through each move out of a step."""
        return self.moves.spread(self.earlier[step]) + self.moves.at(step)

    def expectations(self, weights: Tensor | None) -> Expectations:
        """`weights` [B]. A state hands its posterior back to those before it, by their shares of what arrived."""
        packing = self._packing
        last_marginals = (self.final - finite_or_zero(self._totals).unsqueeze(1)).exp_()
        if weights is not None:
            last_marginals *= weights.index_select(0, packing.rows).unsqueeze(1)
        marginals = torch.empty_like(self.forward).index_copy_(0, packing.last, last_marginals)
        counts = self._run_backward(marginals, counts_per_row=weights is None)
        marginals = marginals.to(self._dtype)
        if weights is None:
            marginals.clamp_(max=1)
        return Expectations(
            emissions=packing.unpack(marginals, 0),
            transitions=self.moves.as_given(counts.to(self._dtype)),
            start=marginals[: packing.sizes[0]].sum(0),
            end=marginals.index_select(0, packing.last).sum(0),
            values=self.log_partition,
        )

    def _run_backward(self, marginals: Tensor, counts_per_row: bool) -> Tensor:
        """Fills in `marginals` [N, K] from the rows' last ones, and returns the [..., D, K] counts of moves."""
        picks = self.moves.picks
        shape = self.moves.table.shape
        if counts_per_row and len(shape) == 2:
            picks = self._packing.movers()
            shape = torch.Size([len(self._packing.live), *shape])
        # Counts per position are written once each, so they need no wider type.
        counts = marginals.new_zeros(shape, dtype=self._dtype if len(shape) == 4 else None)
        tables = counts.flatten(0, -3) if picks else counts
        for step, move_posteriors in self._backward_steps(marginals):
            if picks:
                tables.index_add_(0, picks[step], move_posteriors.to(counts.dtype))
            else:
                tables += move_posteriors.sum(0)
        return counts


def _log_sum(ways: Tensor) -> Tensor:
    """Over the second axis. Left-to-right chains have two ways in, for which one operator does."""
    return torch.logaddexp(*ways.unbind(1)) if ways.shape[1] == 2 else ways.logsumexp(1)
