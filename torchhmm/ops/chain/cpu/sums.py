"""Twin of `ops.chain.torch_path.sums`: chooses the kernel for each row and gathers the results."""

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

_LOG_FORM_PRODUCTS = 20


class FusedSums:
    """Keeps nothing between the two passes: running forward again is cheaper than storing it."""

    def __init__(self, chain: Chain) -> None:
        self._memory = ChainMemory(chain)

    def labelled(self, tags: Tensor) -> FusedLabelledPath:
        return FusedLabelledPath(self._memory, tags)

    def value(self) -> Tensor:
        nothing = np.empty(0, self._memory.dtype)
        return from_numpy(self._run(False, nothing, nothing, nothing)[0])

    def expectations(self, weights: Tensor | None) -> Expectations:
        batch, steps, states, shared = self._memory.addresses[:4]
        dtype = self._memory.dtype
        marginals = np.empty((batch, steps, states), dtype)
        if shared:
            counts = np.empty((batch if weights is None else 0, states, states), dtype)
        else:
            counts = np.zeros((batch, max(steps - 1, 0), states, states), dtype)
        scales = np.empty(0, dtype) if weights is None else as_array(weights)
        values, totals = self._run(True, scales, marginals.ravel(), counts.ravel())
        if weights is None:
            return Expectations(from_numpy(marginals), from_numpy(counts), None, None, from_numpy(values))
        sums = sum(totals[1:], totals[0]) if batch else np.zeros((states + 2, states), dtype)
        return Expectations(*map(from_numpy, (marginals, sums[:states] if shared else counts, *sums[states:], values)))

    def _run(
        self, smoothing: bool, weights: ndarray, marginals: ndarray, counts: ndarray
    ) -> tuple[ndarray, list[ndarray]]:
        """The log-partitions; and with `weights`, each piece's [K + 2, K] sums of transition, start and end counts.

        Rows' transition counts go to `counts`, unless that is empty, and then into the sums.
        """
        memory, products = self._memory, 3 if smoothing else 1
        values = np.empty(memory.addresses[0], memory.dtype)
        totals, unfinished = [], not memory.addresses[3]
        if memory.addresses[3]:
            for sums, unsafe in memory.run(scaled_rows, products, smoothing, weights, values, marginals, counts):
                totals.append(sums)
                unfinished |= unsafe
        if unfinished:
            totals += memory.run(
                log_form_rows, _LOG_FORM_PRODUCTS * products, smoothing, weights, values, marginals, counts
            )
        return values, totals
