"""Sums over all paths: the torch path, which chooses a method for each row."""

from contextlib import AbstractContextManager, nullcontext
from functools import reduce
from typing import Any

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

_RESCALING_INTERVALS = (4, 1)
# A chain that needs more sweeps than this takes fewer operator calls as a scan.
_SWEEPS_BEFORE_SCAN = 4


def _in_full_precision(like: Tensor) -> AbstractContextManager[Any]:
    """Autocast would run the matrix products in half precision."""
    kind = like.device.type
    return torch.autocast(kind, enabled=False) if kind != "meta" and torch.is_autocast_enabled(kind) else nullcontext()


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
        chain = self._chain
        if packing.sizes and self._suits_products:
            for interval in _RESCALING_INTERVALS:
                scaled = ScaledPass(chain, packing, interval)
                if (is_unsafe := scaled.unsafe_rows()) is None:
                    self._passes.append(scaled)
                    return
            assert is_unsafe is not None
            # The safe rows run again on their own, so that no NaN of the others reaches a sum over rows.
            if (safe := packing.only(~is_unsafe)).sizes:
                self._passes.append(ScaledPass(chain, safe, 1))
            packing = packing.only(is_unsafe)
        if packing.sizes:
            self._passes.append(LogPass(chain, packing, self._is_sparse))

    def _run_long_rows(self, live: np.ndarray) -> None:
        chain, device = self._chain, self._chain.emissions.device
        if not live.any():
            return
        packing = FoldedPacking(live, device, folded_sums.PIECE_STEPS)
        can_scan = scan.suits(chain, live)
        max_sweeps = _SWEEPS_BEFORE_SCAN if can_scan else packing.affordable_sweeps
        forgets = True
        if self._suits_products:
            scaled = folded_sums.FoldedScaledPass(chain, packing, max_sweeps)
            if forgets := scaled.has_settled:
                if (is_unsafe := scaled.unsafe_rows()) is None:
                    self._passes.append(scaled)
                    return
                if (live & ~is_unsafe).any():
                    self._run_long_rows(live & ~is_unsafe)
                    self._run_long_rows(live & is_unsafe)
                    return
        if can_scan:
            self._passes.append(scan.ScanOfRows(chain, live))
        elif forgets and (logs := folded_sums.FoldedLogPass(chain, packing, max_sweeps)).has_settled:
            self._passes.append(logs)
        else:
            self._run_by_steps(Packing(live, device))

    def labelled(self, tags: Tensor) -> LabelledPath:
        return LabelledPath(self._chain, tags, self._packing)

    def value(self) -> Tensor:
        if len(self._passes) == 1:
            return self._passes[0].log_partition.clone()
        nothing = self._chain.emissions.new_zeros(len(self._chain.emissions))
        return sum((done.log_partition for done in self._passes), nothing)

    def expectations(self, weights: Tensor | None) -> Expectations:
        emissions, transitions, *_ = self._chain
        with _in_full_precision(emissions):
            parts = [done.expectations(weights) for done in self._passes]
        if parts:
            return reduce(Expectations.plus, parts)
        batch, _, states = emissions.shape
        counts = (batch, *transitions.shape) if weights is None and self._chain.is_shared else transitions.shape
        return Expectations(*(emissions.new_zeros(shape) for shape in (emissions.shape, counts, states, states, batch)))
