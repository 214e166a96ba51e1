"""Sums over all paths: the torch path, which chooses a method for each row."""

from contextlib import AbstractContextManager, nullcontext
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchhmm.ops.chain.inputs import Chain
from torchhmm.ops.chain.labelled import LabelledPath
from torchhmm.ops.chain.log_form import LogPass
from torchhmm.ops.chain.moves import is_sparse
from torchhmm.ops.chain.packing import Packing
from torchhmm.ops.chain.results import Expectations
from torchhmm.ops.chain.scaled import ScaledPass

_RESCALING_INTERVALS = (4, 1)


def _in_full_precision(like: Tensor) -> AbstractContextManager[Any]:
    """Autocast would run the matrix products in half precision."""
    kind = like.device.type
    return torch.autocast(kind, enabled=False) if kind != "meta" and torch.is_autocast_enabled(kind) else nullcontext()


class TorchSums:
    """Tries matrix products on every row, and redoes in log form the rows where they are not safe."""

    def __init__(self, chain: Chain) -> None:
        self._chain = chain
        self._passes: list[ScaledPass | LogPass] = []
        packing = self._packing = Packing.of(chain)
        with _in_full_precision(chain.emissions):
            self._run(chain, packing)

    def _run(self, chain: Chain, packing: Packing) -> None:
        sparse = is_sparse(chain)
        if packing.sizes and chain.is_shared and not sparse:
            for interval in _RESCALING_INTERVALS:
                scaled = ScaledPass(chain, packing, interval)
                if len(unsafe := scaled.unsafe_rows()) == 0:
                    self._passes.append(scaled)
                    return
            # The safe rows run again on their own, so that no NaN of the others reaches a sum over rows.
            redone = np.isin(np.arange(len(packing.live)), unsafe)[:, None]
            if len(unsafe) < len(packing.rows):
                self._passes.append(ScaledPass(chain, Packing(packing.live & ~redone, chain.emissions.device), 1))
            packing = Packing(packing.live & redone, chain.emissions.device)
        if packing.sizes:
            self._passes.append(LogPass(chain, packing, sparse))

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
        if len(parts) == 2:
            return Expectations._make(None if one is None else one + other for one, other in zip(*parts, strict=True))
        if parts:
            return parts[0]
        batch, _, states = emissions.shape
        counts = (batch, *transitions.shape) if weights is None and self._chain.is_shared else transitions.shape
        return Expectations(*(emissions.new_zeros(shape) for shape in (emissions.shape, counts, states, states, batch)))
