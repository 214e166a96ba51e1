"""Twin of `ops.chain.torch_path.labelled`."""

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from torchhmm.ops.chain.cpu.arguments import Addresses, ChainMemory, open_chain
from torchhmm.ops.chain.cpu.blocks import row_length
from torchhmm.ops.chain.inputs import bad_tag
from torchhmm.ops.chain.results import Expectations
from torchhmm.ops.kernels.cpu import as_array, vector_kernel


class FusedLabelledPath:
    """The `GivenPaths` of some tags [B, T], for a chain with [K, K] transitions."""

    def __init__(self, memory: ChainMemory, tags: Tensor) -> None:
        self._memory = memory
        self._tags = as_array(tags)

    def score(self) -> Tensor:
        memory = self._memory
        scores = np.empty(memory.batch, memory.dtype)
        should_subtract = False
        are_tags_in_range = all(memory.run(_visit_paths, 0, self._tags, scores, should_subtract))
        if not are_tags_in_range:
            raise bad_tag(self._tags, memory.live(), memory.states)
        return torch.from_numpy(scores)

    def subtract_from(self, expected: Expectations, weights: Tensor) -> None:
        # The counts have the shapes of the scores, and so can stand in for them.
        addresses = self._memory.addresses_with(*expected.gradients())
        should_subtract = True
        _visit_paths(0, self._memory.batch, addresses, self._tags, as_array(weights), should_subtract)


@vector_kernel
def _visit_paths(
    first_row: int, stop_row: int, addresses: Addresses, tags: ndarray, per_row: ndarray, should_subtract: bool
) -> bool:
    """Sum the cells on each path into `per_row` [B], or subtract `per_row` from them. False on a tag out of range."""
    emissions, transitions, start, end, lengths, mask, _ = open_chain(addresses, per_row)
    states = emissions.shape[2]
    for row in range(first_row, stop_row):
        total = 0.0
        previous = -1
        for position in range(row_length(lengths, mask, row)):
            if len(mask) and not mask[row, position]:
                continue
            tag = tags[row, position]
            if not 0 <= tag < states:
                return False
            if should_subtract:
                emissions[row, position, tag] -= per_row[row]
                if previous < 0:
                    start[tag] -= per_row[row]
                else:
                    transitions[previous * states + tag] -= per_row[row]
            else:
                total += emissions[row, position, tag]
                total += start[tag] if previous < 0 else transitions[previous * states + tag]
            previous = tag
        if not should_subtract:
            per_row[row] = total + (end[previous] if previous >= 0 else 0.0)
        elif previous >= 0:
            end[previous] -= per_row[row]
    return True
