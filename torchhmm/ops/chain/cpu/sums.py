"""Twin of `ops.chain.torch_path.sums`: chooses the kernel for each row and gathers the results.

`scaled_rows` and `log_form_rows` take the same arguments. The arrays are flat, and one that is not wanted is empty.

- `weights` [B] multiply each row's marginals and counts.
- `log_partition` [B] is always written.
- `marginals` [B, T, K] are written if `with_backward`.
- `counts` then get the transition counts: [B, T-1, K, K], or each row's own [B, K, K].

With weights, a kernel also returns *totals* [K + 2, K] over its rows: the counts of shared transitions, then one row of
start counts and one of end counts.
"""

import numpy as np
from numpy import ndarray
from torch import Tensor, from_numpy

from torchhmm.ops.chain.cpu.arguments import ChainMemory
from torchhmm.ops.chain.cpu.labelled import FusedLabelledPath
from torchhmm.ops.chain.cpu.log_form import log_form_rows
from torchhmm.ops.chain.cpu.scaled import scaled_rows
from torchhmm.ops.chain.inputs import Chain
from torchhmm.ops.chain.results import Expectations
from torchhmm.ops.kernels.cpu import as_array

# A step in log form costs about as much as this many vector-matrix products.
_LOG_FORM_PRODUCTS = 20


class FusedSums:
    """Keeps nothing between the two passes: running forward again is cheaper than storing it."""

    def __init__(self, chain: Chain) -> None:
        self._memory = ChainMemory(chain)

    def labelled(self, tags: Tensor) -> FusedLabelledPath:
        return FusedLabelledPath(self._memory, tags)

    def value(self) -> Tensor:
        unwanted = np.empty(0, self._memory.dtype)
        log_partition, _ = self._run(unwanted, unwanted, unwanted, with_backward=False)
        return from_numpy(log_partition)

    def expectations(self, weights: Tensor | None) -> Expectations:
        memory = self._memory
        states = memory.states
        marginals = np.empty((memory.batch, memory.steps, states), memory.dtype)
        if memory.is_shared:
            counts = np.empty((memory.batch if weights is None else 0, states, states), memory.dtype)
        else:
            counts = np.zeros((memory.batch, max(memory.steps - 1, 0), states, states), memory.dtype)
        row_weights = np.empty(0, memory.dtype) if weights is None else as_array(weights)
        log_partition, partial_totals = self._run(row_weights, marginals.ravel(), counts.ravel(), with_backward=True)
        start_counts = end_counts = None
        if weights is not None:
            if memory.batch:
                totals = sum(partial_totals[1:], partial_totals[0])
            else:  # the kernels take empty weights for none
                totals = np.zeros((states + 2, states), memory.dtype)
            start_counts = from_numpy(totals[states])
            end_counts = from_numpy(totals[states + 1])
            if memory.is_shared:
                counts = totals[:states]
        return Expectations(
            emissions=from_numpy(marginals),
            transitions=from_numpy(counts),
            start=start_counts,
            end=end_counts,
            values=from_numpy(log_partition),
        )

    def _run(
        self, weights: ndarray, marginals: ndarray, counts: ndarray, *, with_backward: bool
    ) -> tuple[ndarray, list[ndarray]]:
        """The log-partitions, and the totals from each call of a kernel."""
        memory = self._memory
        products = 3 if with_backward else 1
        log_partition = np.empty(memory.batch, memory.dtype)
        arguments = (with_backward, weights, log_partition, marginals, counts)
        partial_totals = []
        needs_log_form = not memory.is_shared
        if memory.is_shared:
            for totals, any_unsafe in memory.run(scaled_rows, products, *arguments):
                partial_totals.append(totals)
                needs_log_form |= any_unsafe
        if needs_log_form:
            partial_totals += memory.run(log_form_rows, _LOG_FORM_PRODUCTS * products, *arguments)
        return log_partition, partial_totals
