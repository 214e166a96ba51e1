"""Hands a chain's tensors to the kernels.

They go as addresses, because making arrays of them takes longer than decoding a sentence. Their shapes and
types were checked by `make_chain`.
"""

from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple, TypeVar, TypeVarTuple

import numpy as np
from numpy import ndarray
from torch import Tensor, from_numpy

from torchhmm.ops.chain.inputs import Chain, live_on_host
from torchhmm.ops.kernels.arrays import array_at
from torchhmm.ops.kernels.cpu import MIN_SHARED_NANOSECONDS, run_rows, stage
from torchhmm.ops.kernels.vectors import item

Result = TypeVar("Result")
Arguments = TypeVarTuple("Arguments")

Addresses = tuple[int, int, int, int, int, int, int, int, int, int]
"""B, T, K, whether transitions are shared, and where the six tensors lie; 0 for absent lengths or mask.

It is a plain tuple of integers, which is the quickest to build and to pass. `open_chain` names its parts.
"""


@lru_cache(maxsize=16)
def _zero_scores(states: int) -> Tensor:
    """Stands in for absent start or end scores. Its bytes are zeros in either type of float."""
    return from_numpy(np.zeros(states))


class ChainMemory:
    """Keeps a chain's tensors alive and contiguous while kernels read them."""

    __slots__ = ("_addresses", "_lengths", "_mask", "_scores", "batch", "dtype", "is_shared", "states", "steps")

    def __init__(self, chain: Chain) -> None:
        emissions, transitions, start, end, lengths, mask, _ = chain
        emissions = emissions.contiguous()
        transitions = transitions.contiguous()
        self.batch, self.steps, self.states = emissions.shape
        start = _zero_scores(self.states) if start is None else start.contiguous()
        end = _zero_scores(self.states) if end is None else end.contiguous()
        if lengths is not None:
            lengths = (lengths if lengths.is_cpu else lengths.cpu()).contiguous()
        if mask is not None:
            mask = (mask if mask.is_cpu else mask.cpu()).contiguous()
        self._scores = (emissions, transitions, start, end)
        self._lengths = lengths
        self._mask = mask
        self.is_shared = transitions.ndim == 2
        self.dtype = np.float32 if emissions.itemsize == 4 else np.float64
        self._addresses = self.addresses_with(emissions, transitions, start, end)

    def addresses_with(
        self, emissions: Tensor, transitions: Tensor, start: Tensor | None, end: Tensor | None
    ) -> Addresses:
        """The chain's addresses with these as its scores. They must be contiguous, and of the scores' shapes."""
        return (
            self.batch,
            self.steps,
            self.states,
            int(self.is_shared),
            emissions.data_ptr(),
            transitions.data_ptr(),
            0 if start is None else start.data_ptr(),
            0 if end is None else end.data_ptr(),
            0 if self._lengths is None else self._lengths.data_ptr(),
            0 if self._mask is None else self._mask.data_ptr(),
        )

    def run(
        self, kernel: Callable[[int, int, Addresses, *Arguments], Result], products: float, *arguments: *Arguments
    ) -> list[Result]:
        """Call `kernel(first_row, stop_row, addresses, *arguments)` over all rows; return the results in row order.

        At each position, the kernel costs about as much as `products` products of a vector and a [K, K] matrix.
        """
        nanoseconds_per_position = products * (40 + self.states * self.states / 30)
        try:
            if self.batch * self.steps * nanoseconds_per_position < MIN_SHARED_NANOSECONDS:
                return [kernel(0, self.batch, self._addresses, *arguments)]
        except ValueError:
            self.live()  # raises an error that says which length is wrong
            raise
        sizes = self.live().sum(1)
        return run_rows(kernel, sizes, int(sizes.sum()) * nanoseconds_per_position, self._addresses, *arguments)

    def live(self) -> ndarray:
        """[B, T] bool: the positions that count."""
        return live_on_host(self._lengths, self._mask, self.batch, self.steps)


class ChainArrays(NamedTuple):
    """A chain as a kernel sees it."""

    emissions: ndarray
    transitions: ndarray
    """Flattened."""
    start: ndarray
    end: ndarray
    lengths: ndarray
    """It is empty if all rows are full."""
    mask: ndarray
    """It has no rows if the chain has no mask."""
    is_shared: bool


@stage
def open_chain(addresses: Addresses, like: ndarray) -> ChainArrays:
    """The arrays at the addresses. The scores have the element type of `like`."""
    batch, steps, states, is_shared, emissions, transitions, start, end, lengths, mask = addresses
    tables = 1 if is_shared else batch * (steps - 1) if steps else 0
    moves = tables * states * states
    if (batch * steps > 0 and not emissions) or (moves > 0 and not transitions):
        raise ValueError("the fused backend needs tensors with memory of their own; use backend='torch'")
    row_lengths = array_at(lengths, batch if lengths else 0, np.int64)
    for row in range(len(row_lengths)):
        if not 0 <= item(row_lengths, row) <= steps:
            raise ValueError("lengths must lie between 0 and T")
    return ChainArrays(
        emissions=array_at(emissions, (batch, steps, states), like.dtype),
        transitions=array_at(transitions, moves, like.dtype),
        start=array_at(start, states, like.dtype),
        end=array_at(end, states, like.dtype),
        lengths=row_lengths,
        mask=array_at(mask, (batch if mask else 0, steps), np.bool_),
        is_shared=is_shared != 0,
    )
