"""Twin of `ops.chain.torch_path.labelled`."""

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from torchhmm.ops.chain.cpu.arguments import Addresses, ChainMemory, open_chain
from torchhmm.ops.chain.inputs import bad_tag
from torchhmm.ops.chain.results import Expectations
from torchhmm.ops.kernels.cpu import as_array, kernel


class FusedLabelledPath:
    def __init__(self, memory: ChainMemory, tags: Tensor) -> None:
        self._memory, self._tags = memory, as_array(tags)

    def score(self) -> Tensor:
        scores = np.empty(len(self._tags), self._memory.dtype)
        if not all(self._memory.run(_visit, 0, self._tags, scores, False)):
            raise bad_tag(self._tags, self._memory.live(), self._memory.addresses[2])
        return torch.from_numpy(scores)

    def subtract_from(self, found: Expectations, weights: Tensor) -> None:
        # The counts have the shapes of the scores, and so can stand in for them.
        addresses = self._memory.addresses
        counts = (*addresses[:4], *map(Tensor.data_ptr, found.gradients()), *addresses[8:])
        _visit(0, len(self._tags), counts, self._tags, as_array(weights), True)


@kernel
def _visit(
    first_row: int, stop_row: int, addresses: Addresses, tags: ndarray, per_row: ndarray, subtract: bool
) -> bool:
    """Sum the cells on each path into `per_row`, or subtract `per_row` from them. False on a bad tag."""
    emissions, transitions, start, end, lengths, mask = open_chain(addresses, per_row)
    states = emissions.shape[2]
    for row in range(first_row, stop_row):
        total, previous = 0.0, -1
        for position in range(lengths[row]):
            if len(mask) and not mask[row, position]:
                continue
            tag = tags[row, position]
            if not 0 <= tag < states:
                return False
            if not subtract:
                total += emissions[row, position, tag]
                total += start[tag] if previous < 0 else transitions[previous * states + tag]
            elif previous < 0:
                emissions[row, position, tag] -= per_row[row]
                start[tag] -= per_row[row]
            else:
                emissions[row, position, tag] -= per_row[row]
                transitions[previous * states + tag] -= per_row[row]
            previous = tag
        if not subtract:
            per_row[row] = total + (end[previous] if previous >= 0 else 0.0)
        elif previous >= 0:
            end[previous] -= per_row[row]
    return True
