"""Hands a chain's tensors to the kernels.

They go as addresses, because making arrays of them takes longer than decoding a sentence. Their shapes and
types were checked by `make_chain`.
"""

from typing import Any

import numpy as np
from numba import carray, types
from numba.extending import intrinsic
from numpy import ndarray

from torchhmm.ops.chain.inputs import Chain, live_on_host
from torchhmm.ops.kernels.cpu import MIN_SHARED_NANOSECONDS, inline, run_rows

Addresses = tuple[int, ...]
"""B, T, K, whether transitions are shared, and where the six tensors lie; 0 for one that is absent."""


class ChainMemory:
    """Keeps the tensors alive while kernels read them."""

    __slots__ = ("_tensors", "addresses", "dtype")

    def __init__(self, chain: Chain) -> None:
        emissions, transitions, start, end, lengths, mask, _ = chain
        self._tensors = emissions, transitions, start, end, lengths, mask = (
            emissions.contiguous(),
            transitions.contiguous(),
            start if start is None else start.contiguous(),
            end if end is None else end.contiguous(),
            lengths if lengths is None else (lengths if lengths.is_cpu else lengths.cpu()).contiguous(),
            mask if mask is None else (mask if mask.is_cpu else mask.cpu()).contiguous(),
        )
        self.dtype = np.float32 if emissions.itemsize == 4 else np.float64
        self.addresses = (
            *emissions.shape,
            int(transitions.ndim == 2),
            emissions.data_ptr(),
            transitions.data_ptr(),
            0 if start is None else start.data_ptr(),
            0 if end is None else end.data_ptr(),
            0 if lengths is None else lengths.data_ptr(),
            0 if mask is None else mask.data_ptr(),
        )

    def run(self, kernel: Any, products: float, *arguments: Any) -> list[Any]:
        """Call `kernel(first_row, stop_row, addresses, *arguments)`, which costs about `products` K² a position."""
        batch, steps, states = self.addresses[:3]
        nanoseconds = products * (40 + states * states / 30)
        try:
            if batch * steps * nanoseconds < MIN_SHARED_NANOSECONDS:
                return [kernel(0, batch, self.addresses, *arguments)]
        except ValueError:
            self.live()  # says which length is wrong
            raise
        sizes = self.live().sum(1)
        return run_rows(kernel, sizes, int(sizes.sum()) * nanoseconds, self.addresses, *arguments)

    def live(self) -> ndarray:
        return live_on_host(self._tensors[4], self._tensors[5], self.addresses[0], self.addresses[1])


@intrinsic
def _pointer(_: Any, address: Any) -> Any:
    return types.voidptr(types.int64), lambda context, builder, signature, arguments: builder.inttoptr(
        arguments[0], context.get_value_type(types.voidptr)
    )


@inline
def open_chain(addresses: Addresses, like: ndarray) -> tuple[ndarray, ...]:
    """Emissions, flat transitions, start, end, lengths and mask. An absent mask has no rows."""
    batch, steps, states, shared, emissions, transitions, start, end, lengths, mask = addresses
    moves = states * states * (1 if shared else batch * max(steps - 1, 0))
    if (batch * steps and not emissions) or (moves and not transitions):
        raise ValueError("the fused backend needs tensors with memory of their own; use backend='torch'")
    for length in carray(_pointer(lengths), batch if lengths else 0, np.int64):
        if not 0 <= length <= steps:
            raise ValueError("lengths must lie between 0 and T")
    return (
        carray(_pointer(emissions), (batch, steps, states), like.dtype),
        carray(_pointer(transitions), moves, like.dtype),
        carray(_pointer(start), states, like.dtype) if start else np.zeros(states, like.dtype),
        carray(_pointer(end), states, like.dtype) if end else np.zeros(states, like.dtype),
        carray(_pointer(lengths), batch, np.int64) if lengths else np.full(batch, steps, np.int64),
        carray(_pointer(mask), (batch if mask else 0, steps), np.bool_),
    )
