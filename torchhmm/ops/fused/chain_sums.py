"""Twin of `ops.chain.sums`: chooses the kernel for each row and gathers the results."""

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from torchhmm.ops.chain.inputs import Chain
from torchhmm.ops.chain.results import Expectations
from torchhmm.ops.fused.chain_arrays import as_array, chain_arrays
from torchhmm.ops.fused.chain_log_form import log_form_rows
from torchhmm.ops.fused.chain_scaled import scaled_rows
from torchhmm.ops.fused.runtime import run_rows


class FusedSums:
    """Keeps nothing between the two passes: running forward again is cheaper than storing it."""

    def __init__(self, chain: Chain) -> None:
        self._shared = chain.is_shared
        self._arrays, self._positions = chain_arrays(chain)

    def log_partition(self) -> Tensor:
        emissions = self._arrays[2]
        nothing = np.empty(0, emissions.dtype)
        return torch.from_numpy(self._run(nothing, nothing, nothing)[0])

    def expectations(self, weights: Tensor | None) -> Expectations:
        emissions = self._arrays[2]
        batch, steps, states = emissions.shape
        marginals = np.empty(emissions.shape, emissions.dtype)
        if not self._shared:
            counts = np.zeros((batch, max(steps - 1, 0), states, states), emissions.dtype)
        else:
            counts = np.empty((batch if weights is None else 0, states, states), emissions.dtype)
        scales = np.ones(batch, emissions.dtype) if weights is None else as_array(weights)
        log_partition, totals = self._run(scales, marginals.ravel(), counts.ravel())
        sums = sum(totals[1:], totals[0]) if batch else np.zeros((states + 2, states), emissions.dtype)
        if self._shared and weights is not None:
            counts = sums[:states]
        return Expectations(*map(torch.from_numpy, (marginals, counts, sums[states], sums[states + 1], log_partition)))

    def _run(self, weights: ndarray, marginals: ndarray, counts: ndarray) -> tuple[ndarray, list[ndarray]]:
        """The log-partitions, and each thread's [K + 2, K] sums of transition, start and end counts.

        With no `weights` the kernels stop after the forward pass. Rows' transition counts go to `counts`,
        unless that is empty, and then into the sums.
        """
        lengths, _, emissions, *_ = self._arrays
        states = emissions.shape[2]
        log_partition = np.empty(len(lengths), emissions.dtype)
        pending = np.ones(len(lengths), np.bool_)
        nanoseconds = self._positions * (40 + states * states / 30) * (3 if len(weights) else 1)
        arguments = (*self._arrays, weights, pending, log_partition, marginals, counts)
        totals = []
        if self._shared:
            totals += run_rows(scaled_rows, lengths, nanoseconds, *arguments)
        if not self._shared or np.count_nonzero(pending):
            totals += run_rows(log_form_rows, lengths * pending, 20 * nanoseconds, *arguments, self._shared)
        return log_partition, totals
