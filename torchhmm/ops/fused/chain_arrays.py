"""Hands a chain's tensors to the kernels as arrays."""

import numpy as np
from numpy import ndarray
from torch import Tensor

from torchhmm.ops.chain.inputs import Chain, bad_lengths
from torchhmm.ops.fused.runtime import kernel

_NO_MASK = np.empty((0, 0), np.bool_)


def as_array(tensor: Tensor) -> ndarray:
    return (tensor.detach() if tensor.requires_grad else tensor).contiguous().numpy()


def chain_arrays(chain: Chain) -> tuple[tuple[ndarray, ...], int]:
    """The leading arguments of every chain kernel, and the number of positions within `lengths`.

    Transitions come flat, so that shared and per-position ones need only one compiled kernel.
    """
    emissions = as_array(chain.emissions)
    batch, steps, states = emissions.shape
    if chain.lengths is None:
        lengths, positions = np.full(batch, steps, np.int64), batch * steps
    else:
        lengths = as_array(chain.lengths.cpu())
        if (positions := _total_length(lengths, steps)) < 0:
            raise bad_lengths(lengths, steps)
    mask = _NO_MASK if chain.mask is None else as_array(chain.mask.cpu())
    start = np.zeros(states, emissions.dtype) if chain.start is None else as_array(chain.start)
    end = np.zeros(states, emissions.dtype) if chain.end is None else as_array(chain.end)
    return (lengths, mask, emissions, as_array(chain.transitions).ravel(), start, end), positions


@kernel
def _total_length(lengths: ndarray, steps: int) -> int:
    total = 0
    for length in lengths:
        if not 0 <= length <= steps:
            return -1
        total += length
    return total
