"""Sums over all paths: the torch path, which chooses a method for each row."""

from contextlib import AbstractContextManager, nullcontext
from functools import reduce

import numpy as np
import torch
from torch import Tensor

from torchhmm.ops.chain.inputs import Chain
from torchhmm.ops.chain.moves import is_sparse
from torchhmm.ops.chain.packing import Packing
from torchhmm.ops.chain.results import Expectations
from torchhmm.ops.chain.torch_path import folded_sums, scan
from torchhmm.ops.chain.torch_path.folding import FoldedPacking, long_rows
from torchhmm.ops.chain.torch_path.labelled import LabelledPath
from torchhmm.ops.chain.torch_path.log_form import LogPass
from torchhmm.ops.chain.torch_path.scaled import ScaledPass

# Rescaling every fourth step takes fewer operator calls. If that underflows, every step is rescaled.
_RESCALING_INTERVALS = (4, 1)
# A chain that needs more sweeps than this takes fewer operator calls as a scan.
_SWEEPS_BEFORE_SCAN = 4


def _in_full_precision(like: Tensor) -> AbstractContextManager[object]:
    """Autocast would run the matrix products in half precision."""
    device_type = like.device.type
    if device_type != "meta" and torch.is_autocast_enabled(device_type):
        return torch.autocast(device_type, enabled=False)
    return nullcontext()


class TorchSums:
    """Tries matrix products on every row, and redoes in log form the rows where they are not safe.

    Each pass covers some of the rows, and gives zeros for the others.
    """

    def __init__(self, chain: Chain) -> None:
        self._chain = chain
        self._passes: list[ScaledPass | LogPass | scan.ScanOfRows] = []
        self._packing = Packing.of(chain)
        self._is_sparse = is_sparse(chain)
        self._suits_products = chain.is_shared and not self._is_sparse
        is_long = long_rows(chain, self._packing)
        with _in_full_precision(chain.emissions):
            if is_long is None:
                self._run_by_steps(self._packing)
            else:
                self._run_by_steps(self._packing.only(~is_long))
                self._run_long_rows(self._packing.live & is_long)

    def _run_by_steps(self, packing: Packing) -> None:
        if packing.sizes and self._suits_products:
            is_unsafe = self._run_safe_products(packing)
            if is_unsafe is None:
                return
            packing = packing.only(is_unsafe)
        if packing.sizes:
            self._passes.append(LogPass(self._chain, packing, self._is_sparse))

    def _run_safe_products(self, packing: Packing) -> np.ndarray | None:
        """Adds a pass for the rows where matrix products are safe. Returns the others as [B, 1] bool, or None."""
        for interval in _RESCALING_INTERVALS:
            scaled = ScaledPass(self._chain, packing, interval)
            is_unsafe = scaled.unsafe_rows()
            if is_unsafe is None:
                self._passes.append(scaled)
                return None
        assert is_unsafe is not None
        # The safe rows run again on their own, so that no NaN of the others reaches a sum over rows.
        safe_packing = packing.only(~is_unsafe)
        if safe_packing.sizes:
            self._passes.append(ScaledPass(self._chain, safe_packing, interval=1))
        return is_unsafe

    def _run_long_rows(self, live: np.ndarray) -> None:
        """Tries in turn: folded products, the scan, the folded log form, and going step by step."""
        if not live.any():
            return
        chain = self._chain
        device = chain.emissions.device
        packing = FoldedPacking(live, device, folded_sums.PIECE_STEPS)
        can_scan = scan.suits(chain, live)
        max_sweeps = _SWEEPS_BEFORE_SCAN if can_scan else packing.affordable_sweeps
        may_settle = True
        if self._suits_products:
            scaled = folded_sums.FoldedScaledPass(chain, packing, max_sweeps)
            may_settle = scaled.has_settled
            if scaled.has_settled:
                is_unsafe = scaled.unsafe_rows()
                if is_unsafe is None:
                    self._passes.append(scaled)
                    return
                if (live & ~is_unsafe).any():
                    self._run_long_rows(live & ~is_unsafe)
                    self._run_long_rows(live & is_unsafe)
                    return
        if can_scan:
            self._passes.append(scan.ScanOfRows(chain, live))
            return
        if may_settle:
            in_log_form = folded_sums.FoldedLogPass(chain, packing, max_sweeps)
            if in_log_form.has_settled:
                self._passes.append(in_log_form)
                return
        self._run_by_steps(Packing(live, device))

    def labelled(self, tags: Tensor) -> LabelledPath:
        return LabelledPath(self._chain, tags, self._packing)

    def value(self) -> Tensor:
        if len(self._passes) == 1:
            return self._passes[0].log_partition.clone()
        zeros = self._chain.emissions.new_zeros(len(self._chain.emissions))
        return sum((forward.log_partition for forward in self._passes), zeros)

    def expectations(self, weights: Tensor | None) -> Expectations:
        if not self._passes:
            return _zero_expectations(self._chain, counts_per_row=weights is None)
        with _in_full_precision(self._chain.emissions):
            parts = [forward.expectations(weights) for forward in self._passes]
        return reduce(Expectations.plus, parts)


def _zero_expectations(chain: Chain, counts_per_row: bool) -> Expectations:
    """Those of a batch with no live position."""
    emissions = chain.emissions
    batch, _, states = emissions.shape
    table_shape = chain.transitions.shape
    counts_shape = (batch, *table_shape) if counts_per_row and chain.is_shared else table_shape
    return Expectations(
        emissions=emissions.new_zeros(emissions.shape),
        transitions=emissions.new_zeros(counts_shape),
        start=emissions.new_zeros(states),
        end=emissions.new_zeros(states),
        values=emissions.new_zeros(batch),
    )
