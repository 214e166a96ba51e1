"""Hands a chain's tensors to the kernels.

They go as addresses, because making arrays of them takes longer than decoding a sentence. Their shapes and
types were checked by `make_chain`.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar, TypeVarTuple

import numpy as np
from numba import carray, types
from numba.extending import intrinsic
from numpy import ndarray
from torch import Tensor

from torchhmm.ops.chain.inputs import Chain, live_on_host
from torchhmm.ops.kernels.cpu import MIN_SHARED_NANOSECONDS, inline, run_rows
from torchhmm.ops.kernels.vectors import IR, Builder, Context, Lowering, NumbaType

Result = TypeVar("Result")
Arguments = TypeVarTuple("Arguments")

Addresses = tuple[int, int, int, int, int, int, int, int, int, int]
"""B, T, K, whether transitions are shared, and where the six tensors lie; 0 for one that is absent.

It is a plain tuple of integers, which is the quickest to build and to pass. `open_chain` names its parts.
"""


class ChainMemory:
    """Keeps a chain's tensors alive and contiguous while kernels read them."""

    __slots__ = ("_addresses", "_lengths", "_mask", "_scores", "batch", "dtype", "is_shared", "states", "steps")

    def __init__(self, chain: Chain) -> None:
        emissions, transitions, start, end, lengths, mask, _ = chain
        emissions = emissions.contiguous()
        transitions = transitions.contiguous()
        if start is not None:
            start = start.contiguous()
        if end is not None:
            end = end.contiguous()
        if lengths is not None:
            lengths = (lengths if lengths.is_cpu else lengths.cpu()).contiguous()
        if mask is not None:
            mask = (mask if mask.is_cpu else mask.cpu()).contiguous()
        self._scores = (emissions, transitions, start, end)
        self._lengths = lengths
        self._mask = mask
        self.batch, self.steps, self.states = emissions.shape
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
    mask: ndarray
    """It has no rows if the chain has no mask."""
    is_shared: bool


@intrinsic
def _pointer(_: Context, address: NumbaType) -> Lowering:
    """An integer as a pointer."""

    def generate(context: Context, builder: Builder, signature: object, arguments: list[IR]) -> IR:
        return builder.inttoptr(arguments[0], context.get_value_type(types.voidptr))

    return types.voidptr(types.int64), generate


@inline
def open_chain(addresses: Addresses, like: ndarray) -> ChainArrays:
    """The arrays at the addresses. The scores have the element type of `like`."""
    batch, steps, states, is_shared, emissions, transitions, start, end, lengths, mask = addresses
    tables = 1 if is_shared else batch * max(steps - 1, 0)
    moves = tables * states * states
    if (batch * steps > 0 and not emissions) or (moves > 0 and not transitions):
        raise ValueError("the fused backend needs tensors with memory of their own; use backend='torch'")
    for length in carray(_pointer(lengths), batch if lengths else 0, np.int64):
        if not 0 <= length <= steps:
            raise ValueError("lengths must lie between 0 and T")
    return ChainArrays(
        emissions=carray(_pointer(emissions), (batch, steps, states), like.dtype),
        transitions=carray(_pointer(transitions), moves, like.dtype),
        start=carray(_pointer(start), states, like.dtype) if start else np.zeros(states, like.dtype),
        end=carray(_pointer(end), states, like.dtype) if end else np.zeros(states, like.dtype),
        lengths=carray(_pointer(lengths), batch, np.int64) if lengths else np.full(batch, steps, np.int64),
        mask=carray(_pointer(mask), (batch if mask else 0, steps), np.bool_),
        is_shared=is_shared != 0,
    )
