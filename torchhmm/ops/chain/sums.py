"""Sums over all paths: chooses the backend, and on the torch path the method for each row."""

from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from torchhmm.ops.backend import use_fused
from torchhmm.ops.chain.inputs import Chain
from torchhmm.ops.chain.log_form import LogPass
from torchhmm.ops.chain.packing import Packing
from torchhmm.ops.chain.results import Expectations
from torchhmm.ops.chain.scaled import ScaledPass


class Sums(Protocol):
    def log_partition(self) -> Tensor: ...

    def expectations(self, weights: Tensor | None) -> Expectations:
        """The gradients of the log-partitions summed with `weights` [B]; with none, each row's own."""


def sums_of(chain: Chain, backend: str) -> Sums:
    if use_fused(backend, chain.emissions):
        from torchhmm.ops.fused.chain_sums import FusedSums

        return FusedSums(chain)
    return TorchSums(chain)


def _in_full_precision(like: Tensor) -> torch.autocast:
    """Autocast would run the matrix products in half precision."""
    return torch.autocast("cpu" if like.is_meta else like.device.type, enabled=False)


class TorchSums:
    """Tries matrix products on every row, and redoes in log form the rows where they are not safe."""

    def __init__(self, chain: Chain) -> None:
        self._chain = chain
        self._passes: list[ScaledPass | LogPass] = []
        packing = Packing.of(chain)
        if packing.sizes and chain.is_shared:
            scaled = ScaledPass(chain, packing)
            unsafe = scaled.unsafe_rows()
            if len(unsafe) == 0:
                self._passes.append(scaled)
                return
            # The safe rows run again on their own, so that no NaN of the others reaches a sum over rows.
            redone = np.isin(np.arange(len(packing.live)), unsafe)[:, None]
            if len(unsafe) < len(packing.rows):
                self._passes.append(ScaledPass(chain, Packing(packing.live & ~redone, chain.emissions.device)))
            packing = Packing(packing.live & redone, chain.emissions.device)
        if packing.sizes:
            self._passes.append(LogPass(chain, packing))

    def log_partition(self) -> Tensor:
        nothing = self._chain.emissions.new_zeros(len(self._chain.emissions))
        return sum((done.log_partition for done in self._passes), nothing)

    def expectations(self, weights: Tensor | None) -> Expectations:
        emissions, transitions, *_ = self._chain
        with _in_full_precision(emissions):
            parts = [done.expectations(weights) for done in self._passes]
        if len(parts) == 2:
            return Expectations(*map(torch.add, *parts))
        if parts:
            return parts[0]
        batch, _, states = emissions.shape
        counts = (batch, states, states) if weights is None and self._chain.is_shared else transitions.shape
        return Expectations(*(emissions.new_zeros(shape) for shape in (emissions.shape, counts, states, states, batch)))
