"""Forward-backward as rescaled matrix products: fast, for shared transitions, until something underflows."""

import numpy as np
import torch
from torch import Tensor

from torchhmm.ops.chain.inputs import Chain
from torchhmm.ops.chain.packing import Packing
from torchhmm.ops.chain.results import Expectations
from torchhmm.ops.numerics import (
    UNDERFLOW_FLOOR_32,
    UNDERFLOW_FLOOR_64,
    finite_or_zero,
    float_for_products,
    widest_float,
)
from torchhmm.ops.waiting import holds, is_optimistic


class ScaledPass:
    """The forward pass over a packing with at least one position, kept for the backward pass.

    It rescales every `interval` steps. Fewer rescalings mean fewer operator calls, and less room to underflow.
    The loops run in inference mode, where views and operators cost less.
    """

    def __init__(self, chain: Chain, packing: Packing, interval: int) -> None:
        self._packing, first = packing, packing.sizes[0]
        self._dtype = chain.emissions.dtype
        # A check that is put off is dear to fail, and float64 hardly ever does.
        choose_type = widest_float if is_optimistic(chain.emissions) else float_for_products
        with torch.inference_mode():
            scores = packing.pack(chain.emissions).to(choose_type(chain.emissions))
            edges = [scores.new_zeros(scores.shape[1]) if edge is None else edge for edge in (chain.start, chain.end)]
            table = torch.vstack([chain.transitions, *edges]).to(scores.dtype)
            # One shift for the transitions, one for the start scores and one for the end scores.
            shifts = finite_or_zero(table.amax(1, keepdim=True))
            shifts[:-2] = finite_or_zero(chain.transitions.max())
            factors = table.sub_(shifts).exp_()
            self._matrix, self._opening, self._closing = factors[:-2], factors[-2], factors[-1]
            peaks = scores.amax(1, keepdim=True)
            self._emitted = scores.sub_(peaks).exp_()
            self._forward, self._divisors = scores.clone(), torch.ones_like(peaks)

            self._steps = packing.steps(self._forward)
            opened = self._steps[0].mul_(self._opening)
            if interval == 1:
                opened.div_(torch.sum(opened, 1, keepdim=True, out=self._divisors[:first]))
            self._run_forward(packing.continuing(self._steps), interval)
            self._final = torch.mv(self._forward.index_select(0, packing.last), self._closing)

            wide = widest_float(scores)
            gains = self._divisors.to(wide).log().add_(peaks).add_(shifts[0]).squeeze(1)
            shifts = shifts.to(wide)
            totals = self._final.to(wide).log().add_(shifts[-2] + shifts[-1] - shifts[0])
            totals = totals.index_add_(0, packing.ranks, gains).to(self._dtype)
        self.log_partition = packing.unsort(totals)

    def _run_forward(self, earlier: list[Tensor], interval: int) -> None:
        """`earlier` has the scores from which each step but the first is reached."""
        sizes = self._packing.sizes
        start = sizes[0]
        for index, (before, current) in enumerate(zip(earlier, self._steps[1:], strict=True), start=1):
            current.mul_(torch.mm(before, self._matrix))
            stop = start + sizes[index]
            if (index + 1) % interval == 0:
                current.div_(torch.sum(current, 1, keepdim=True, out=self._divisors[start:stop]))
            start = stop

    def _run_backward(self, handed: Tensor, first_step: int = 0) -> None:
        """Multiplies what each position from that step on hands back by what the next one hands to it."""
        steps, transposed = self._packing.steps(handed), self._matrix.T.contiguous()
        targets = self._packing.continuing(steps)[first_step:]
        for target, following in zip(reversed(targets), reversed(steps), strict=False):
            target.mul_(torch.mm(following, transposed))

    @torch.inference_mode()
    def unsafe_rows(self) -> np.ndarray | None:
        """[B, 1] bool: the rows whose result cannot be trusted; None if there are none. At most two host reads."""
        packing, first = self._packing, self._packing.sizes[0]
        floor = UNDERFLOW_FLOOR_32 if self._final.dtype == torch.float32 else UNDERFLOW_FLOOR_64
        masses = self._forward.sum(1)
        totals = masses * self._divisors.squeeze(1)
        if masses.is_meta:
            return None
        # Where no transition is tiny, no state's incoming mass is.
        if not is_optimistic(masses) and torch.cat([totals, self._final, masses * self._matrix.min()]).min() >= floor:
            return None
        before = self._forward.index_select(0, packing.previous)
        slack = torch.addmm(self._matrix.amax(0), before, self._matrix, beta=-floor)
        safe = totals >= floor
        safe[first:] &= slack.mul_(self._emitted[first:].sign()).amin(1) >= 0
        safe[:first] &= self._final >= floor
        if is_optimistic(safe) and holds(safe.all()):
            return None
        rows = (packing.sources // packing.live.shape[1]).where(~safe, -1).cpu().numpy()
        is_unsafe = np.isin(np.arange(len(packing.live)), rows)
        return is_unsafe[:, None] if is_unsafe.any() else None

    def expectations(self, weights: Tensor | None) -> Expectations:
        """`weights` [B]."""
        packing, first = self._packing, self._packing.sizes[0]
        with torch.inference_mode():
            # What each position hands back to the one before: its emission times its backward vector.
            handed = self._emitted / self._divisors
            ends = handed.index_select(0, packing.last).mul_(self._closing).div_(self._final.unsqueeze(1))
            self._run_backward(handed.index_copy_(0, packing.last, ends))

            before = self._forward.index_select(0, packing.previous)
            marginals = torch.cat([self._opening.expand(first, -1), torch.mm(before, self._matrix)]).mul_(handed)
            # Rounding makes the total drift from 1 along a long row.
            drift = marginals.sum(1, keepdim=True)
            if weights is not None:
                drift /= weights.index_select(0, packing.rows).index_select(0, packing.ranks).unsqueeze(1)
            marginals.div_(drift)
            handed.div_(drift)
        padded = packing.unpack(marginals.to(self._dtype), 0)
        if weights is None:
            shifted = packing.unpack(torch.nn.functional.pad(before, (0, 0, first, 0)), 0)
            counts = torch.matmul(shifted.mT, packing.unpack(handed, 0)).mul_(self._matrix)
            return Expectations(padded, counts.to(self._dtype), None, None, self.log_partition)
        return Expectations(
            padded,
            torch.mm(before.T, handed[first:]).mul_(self._matrix).to(self._dtype),
            marginals[:first].sum(0).to(self._dtype),
            marginals.index_select(0, packing.last).sum(0).to(self._dtype),
            self.log_partition,
        )
