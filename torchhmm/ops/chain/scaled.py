"""Forward-backward as rescaled matrix products: fast, for shared transitions, until something underflows."""

import numpy as np
import torch
from torch import Tensor

from torchhmm.ops.chain.inputs import Chain
from torchhmm.ops.chain.packing import Packing
from torchhmm.ops.chain.results import Expectations
from torchhmm.ops.numerics import UNDERFLOW_FLOOR_32, UNDERFLOW_FLOOR_64, finite_or_zero, widest_float


def _exponentiate(scores: Tensor) -> tuple[Tensor, Tensor]:
    """exp(scores - peak), and the peak."""
    peak = finite_or_zero(scores.max())
    return (scores - peak).exp_(), peak


class ScaledPass:
    """The forward pass over a packing with at least one position, kept for the backward pass."""

    def __init__(self, chain: Chain, packing: Packing) -> None:
        self._packing = packing
        scores = packing.pack(chain.emissions)
        zeros = scores.new_zeros(scores.shape[1])
        self._matrix, matrix_peak = _exponentiate(chain.transitions)
        opening, opening_peak = _exponentiate(zeros if chain.start is None else chain.start)
        self._closing, closing_peak = _exponentiate(zeros if chain.end is None else chain.end)
        peaks = scores.amax(1, keepdim=True)
        self._emitted = scores.sub_(peaks).exp_()
        self._arriving, self._forward = torch.empty_like(scores), torch.empty_like(scores)
        self._totals = torch.empty_like(peaks)

        emitted, arriving, forward, totals = map(packing.steps, (scores, self._arriving, self._forward, self._totals))
        arriving[0].copy_(opening)
        for index, before in enumerate([None, *packing.continuing(forward)]):
            if before is not None:
                torch.mm(before, self._matrix, out=arriving[index])
            current = torch.mul(arriving[index], emitted[index], out=forward[index])
            current.div_(torch.sum(current, 1, keepdim=True, out=totals[index]))
        self._final = (self._forward.index_select(0, packing.last) * self._closing).sum(1)

        wide = widest_float(scores)
        gains = self._totals.to(wide, copy=True).log_().add_(peaks).add_(matrix_peak).squeeze(1)
        ends = self._final.to(wide, copy=True).log_().add_(opening_peak).add_(closing_peak).sub_(matrix_peak)
        self.log_partition = packing.unsort(ends.index_add_(0, packing.ranks, gains).to(scores.dtype))

    def unsafe_rows(self) -> np.ndarray:
        """The batch rows whose result cannot be trusted. One host read; two if there are any."""
        packing, first = self._packing, self._packing.sizes[0]
        floor = UNDERFLOW_FLOOR_32 if self._totals.dtype == torch.float32 else UNDERFLOW_FLOOR_64
        slack = self._arriving[first:] - floor * self._matrix.amax(0)
        safe = self._totals.squeeze(1) >= floor
        safe[first:] &= slack.mul_(self._emitted[first:].sign()).amin(1) >= 0
        safe[:first] &= self._final >= floor
        if safe.is_meta or safe.all():
            return np.empty(0, np.int64)
        rows = (packing.sources // packing.live.shape[1]).where(~safe, -1).cpu().numpy()
        return np.unique(rows[rows >= 0])

    def expectations(self, weights: Tensor | None) -> Expectations:
        """`weights` [B]."""
        packing, first = self._packing, self._packing.sizes[0]
        # `handed` becomes what each position hands back to the one before.
        handed = self._emitted / self._totals
        backward = torch.empty_like(handed).index_copy_(0, packing.last, self._closing / self._final.unsqueeze(1))
        handed_steps, backward_steps = packing.steps(handed), packing.steps(backward)
        transposed = self._matrix.T.contiguous()
        for index, target in reversed(list(enumerate(packing.continuing(backward_steps), start=1))):
            torch.mm(handed_steps[index].mul_(backward_steps[index]), transposed, out=target)

        # Rounding makes the total drift from 1 along a long row.
        drift = backward.mul_(self._forward).sum(1, keepdim=True)
        marginals, handed = backward.div_(drift), handed.div_(drift)
        before = self._forward.index_select(0, packing.previous)
        if weights is None:
            shifted = torch.cat([handed.new_zeros(first, handed.shape[1]), before])
            counts = torch.matmul(packing.unpack(shifted, 0).mT, packing.unpack(handed, 0))
        else:
            scales = weights.index_select(0, packing.rows).index_select(0, packing.ranks).unsqueeze(1)
            marginals.mul_(scales)
            counts = torch.mm(before.mul_(scales[first:]).T, handed[first:])
        return Expectations(
            packing.unpack(marginals, 0),
            counts.mul_(self._matrix),
            marginals[:first].sum(0),
            marginals.index_select(0, packing.last).sum(0),
            self.log_partition,
        )
