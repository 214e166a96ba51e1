"""Forward-backward as rescaled matrix products: fast, for shared transitions, until something underflows."""

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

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

# The K rows of transitions are stacked above the start and end scores, so that each operator call serves all three.
_START_ROW = -2
_END_ROW = -1


def _exponentiated_moves(chain: Chain, like: Tensor) -> tuple[Tensor, Tensor]:
    """[K + 2, K] exp(score - shift) in the type of `like` [N, K], and the [K + 2, 1] shifts."""
    start = like.new_zeros(like.shape[1]) if chain.start is None else chain.start
    end = like.new_zeros(like.shape[1]) if chain.end is None else chain.end
    table = torch.vstack([chain.transitions, start, end]).to(like.dtype)
    # One shift for the transitions, one for the start scores and one for the end scores.
    shifts = finite_or_zero(table.amax(1, keepdim=True))
    shifts[:_START_ROW] = finite_or_zero(chain.transitions.max())
    return table.sub_(shifts).exp_(), shifts


class ScaledPass:
    """The forward pass over a packing with at least one position, kept for the backward pass.

    It rescales every `interval` steps. Fewer rescalings mean fewer operator calls, and less room to underflow.
    The loops run in inference mode, where views and operators cost less.
    """

    def __init__(self, chain: Chain, packing: Packing, interval: int) -> None:
        self._packing = packing
        self._row_count = packing.sizes[0]
        self._dtype = chain.emissions.dtype
        # A check that is put off is dear to fail, and float64 hardly ever does.
        choose_type = widest_float if is_optimistic(chain.emissions) else float_for_products
        with torch.inference_mode():
            scores = packing.pack(chain.emissions).to(choose_type(chain.emissions))
            factors, shifts = _exponentiated_moves(chain, scores)
            self._matrix = factors[:_START_ROW]
            self._opening = factors[_START_ROW]
            self._closing = factors[_END_ROW]
            peaks = scores.amax(1, keepdim=True)
            self._emitted = scores.sub_(peaks).exp_()
            self._forward = self._emitted.clone()
            """[N, K]: the summed weight of the prefixes that end in each state, rescaled."""
            self._divisors = torch.ones_like(peaks)
            """[N, 1]: what each position was divided by."""

            self._steps = packing.steps(self._forward)
            first_step = self._steps[0].mul_(self._opening)
            if interval == 1:
                first_step.div_(torch.sum(first_step, 1, keepdim=True, out=self._divisors[: self._row_count]))
            self._run_forward(packing.continuing(self._steps), interval)
            self._final = torch.mv(self._forward.index_select(0, packing.last), self._closing)
            """[R]: the summed weight of whole paths, rescaled."""
            totals = self._log_totals(peaks, shifts)
        self.log_partition = packing.unsort(totals)

    def _log_totals(self, peaks: Tensor, shifts: Tensor) -> Tensor:
        """[R]: the log-partitions, with all that was taken off the scores put back."""
        wide = widest_float(peaks)
        per_position = self._divisors.to(wide).log().add_(peaks).add_(shifts[0]).squeeze(1)
        shifts = shifts.to(wide)
        # Every position was given the transitions' shift, but no move enters a row's first.
        per_row = self._final.to(wide).log().add_(shifts[_START_ROW] + shifts[_END_ROW] - shifts[0])
        return per_row.index_add_(0, self._packing.ranks, per_position).to(self._dtype)

    def _run_forward(self, earlier: list[Tensor], interval: int) -> None:
        """`earlier` has the scores from which each step but the first is reached."""
        sizes = self._packing.sizes
        start = sizes[0]
        for step, (before, current) in enumerate(zip(earlier, self._steps[1:], strict=True), start=1):
            current.mul_(torch.mm(before, self._matrix))
            stop = start + sizes[step]
            if (step + 1) % interval == 0:
                current.div_(torch.sum(current, 1, keepdim=True, out=self._divisors[start:stop]))
            start = stop

    def _run_backward(self, handed_back: Tensor, first_step: int = 0) -> None:
        """Multiplies what each position from `first_step` on hands back by what the next one hands to it."""
        steps = self._packing.steps(handed_back)
        transposed = self._matrix.T.contiguous()
        targets = self._packing.continuing(steps)[first_step:]
        for target, following in zip(reversed(targets), reversed(steps), strict=False):
            target.mul_(torch.mm(following, transposed))

    @torch.inference_mode()
    def unsafe_rows(self) -> np.ndarray | None:
        """[B, 1] bool: the rows whose result cannot be trusted; None if there are none. At most two host reads."""
        floor = UNDERFLOW_FLOOR_32 if self._final.dtype == torch.float32 else UNDERFLOW_FLOOR_64
        masses = self._forward.sum(1)
        totals = masses * self._divisors.squeeze(1)
        if masses.is_meta:
            return None
        if not is_optimistic(masses):
            # Where no transition is tiny, no state's incoming mass is.
            least_incoming = masses * self._matrix.min()
            if torch.cat([totals, self._final, least_incoming]).min() >= floor:
                return None
        is_safe = self._safe_positions(totals, floor)
        if is_optimistic(is_safe) and holds(is_safe.all()):
            return None
        batch, steps = self._packing.live.shape
        batch_rows = self._packing.sources // steps
        unsafe_rows = batch_rows.where(~is_safe, -1).cpu().numpy()
        is_unsafe = np.isin(np.arange(batch), unsafe_rows)
        return is_unsafe[:, None] if is_unsafe.any() else None

    def _safe_positions(self, totals: Tensor, floor: float) -> Tensor:
        """[N] bool: whether a position's total [N], and the mass that arrives at its states, reach the floor."""
        row_count = self._row_count
        before = self._forward.index_select(0, self._packing.previous)
        # What arrives at each state, less the floor times its best transition.
        slack = torch.addmm(self._matrix.amax(0), before, self._matrix, beta=-floor)
        is_safe = totals >= floor
        # A state that cannot emit does not matter.
        slack.mul_(self._emitted[row_count:].sign())
        is_safe[row_count:] &= slack.amin(1) >= 0
        is_safe[:row_count] &= self._final >= floor
        return is_safe

    def expectations(self, weights: Tensor | None) -> Expectations:
        """`weights` [B]."""
        packing = self._packing
        row_count = self._row_count
        with torch.inference_mode():
            # What each position hands back to the one before: its emission times its backward vector.
            handed_back = self._emitted / self._divisors
            from_last = handed_back.index_select(0, packing.last).mul_(self._closing).div_(self._final.unsqueeze(1))
            handed_back.index_copy_(0, packing.last, from_last)
            self._run_backward(handed_back)

            before = self._forward.index_select(0, packing.previous)
            arriving = torch.cat([self._opening.expand(row_count, -1), torch.mm(before, self._matrix)])
            marginals = arriving.mul_(handed_back)
            # Rounding makes the total drift from 1 along a long row.
            drift = marginals.sum(1, keepdim=True)
            if weights is not None:
                drift /= weights.index_select(0, packing.rows).index_select(0, packing.ranks).unsqueeze(1)
            marginals.div_(drift)
            handed_back.div_(drift)
        padded_marginals = packing.unpack(marginals.to(self._dtype), 0)
        if weights is None:
            # Nothing comes before a row's first position.
            padded_before = packing.unpack(pad(before, (0, 0, row_count, 0)), 0)
            pairs = torch.matmul(padded_before.mT, packing.unpack(handed_back, 0))
            start_counts = end_counts = None
        else:
            pairs = torch.mm(before.T, handed_back[row_count:])
            start_counts = marginals[:row_count].sum(0).to(self._dtype)
            end_counts = marginals.index_select(0, packing.last).sum(0).to(self._dtype)
        return Expectations(
            emissions=padded_marginals,
            transitions=pairs.mul_(self._matrix).to(self._dtype),
            start=start_counts,
            end=end_counts,
            values=self.log_partition,
        )
