"""Twin of `ops.chain.torch_path.sums`, and of the loss that is built on it: one launch forward, and one backward."""

import torch
from torch import Tensor

from torchhmm.ops.chain.gpu.arguments import WARPS, forward_arguments, report_mistakes, row_tables, score_arguments
from torchhmm.ops.chain.gpu.backward import backward_kernel
from torchhmm.ops.chain.gpu.forward import forward_kernel
from torchhmm.ops.chain.inputs import Chain
from torchhmm.ops.chain.results import Expectations
from torchhmm.ops.kernels.gpu import launch

# Where only the batch's total counts are wanted, rows share this many cells of them.
_MAX_COUNT_CELLS = 1 << 26
# A sum of more terms than this is kept in float64.
_MAX_NARROW_TERMS = 2048


class GpuSums:
    """The value is the log-partition; with `tags` [B, T] and a [K, K] table, their negative log-probability."""

    def __init__(self, chain: Chain, tags: Tensor | None, is_traced: bool = False) -> None:
        emissions = chain.emissions
        batch, steps, _ = emissions.shape
        self._chain = chain
        self._values = emissions.new_empty(batch)
        positions = emissions.new_empty(batch, steps, dtype=torch.int64)
        arrivals, wide_arrivals = row_tables(chain, steps)
        recent, wide_recent = row_tables(chain, 2)
        self._for_both_passes: dict[str, Tensor | int] = {
            **score_arguments(chain),
            "emission_peaks": emissions.detach().amax(2).contiguous(),
            "has_tags": int(tags is not None),
            "tags": positions if tags is None else tags.contiguous(),  # any int64 tensor will do if none is read
            "arrivals": arrivals,
            "wide_arrivals": wide_arrivals,
            "recent": recent,
            "peaks": emissions.new_empty(batch, steps, dtype=torch.float64),
            "positions": positions,
            "live_counts": positions.new_empty(batch),
            "is_wide": positions.new_empty(batch, dtype=torch.bool),
        }
        is_sound = positions.new_empty(batch, dtype=torch.bool)
        launch(
            forward_kernel,
            batch,
            WARPS,
            **self._for_both_passes,
            **forward_arguments(chain),
            wide_recent=wide_recent,
            values=self._values,
            is_sound=is_sound,
        )
        report_mistakes(is_sound, chain, tags, is_traced)

    def value(self) -> Tensor:
        return self._values.detach()

    def expectations(self, weights: Tensor | None) -> Expectations:
        emissions = self._chain.emissions
        batch, _, states = emissions.shape
        is_summed = weights is not None and self._chain.is_shared
        programs = batch
        if is_summed:
            affordable_tables = max(_MAX_COUNT_CELLS // self._chain.transitions.numel(), 1)
            programs = min(batch, affordable_tables)
        move_counts = _zero_move_counts(self._chain, programs)
        marginals = emissions.new_zeros(emissions.shape)
        edge_counts = emissions.new_zeros(batch, 2, states)
        row_weights = emissions.new_ones(batch) if weights is None else weights.to(emissions.dtype)
        launch(
            backward_kernel,
            programs,
            WARPS,
            **self._for_both_passes,
            batch=batch,
            weights=row_weights,
            weight_stride=row_weights.stride(0),
            marginals=marginals,
            move_counts=move_counts,
            counts_stride=move_counts.stride(0),
            edge_counts=edge_counts,
        )
        move_counts = (move_counts.sum(0) if is_summed else move_counts).to(emissions.dtype)
        start_counts = end_counts = None
        if weights is not None:
            start_counts, end_counts = edge_counts.sum(0)
        return Expectations(
            emissions=marginals, transitions=move_counts, start=start_counts, end=end_counts, values=self._values
        )


def _zero_move_counts(chain: Chain, programs: int) -> Tensor:
    """A table of counts for each program; or one for each table of the chain, if it has several."""
    batch, steps, _ = chain.emissions.shape
    table = chain.transitions
    shape = (programs, *table.shape) if chain.is_shared else table.shape
    terms_per_cell = 1 if table.dim() == 4 else steps * batch // max(programs, 1)
    return chain.emissions.new_zeros(shape, dtype=torch.float64 if terms_per_cell > _MAX_NARROW_TERMS else None)
