"""A lattice as the kernels take it, and the steps by which they read it.

A sequence of n positions takes n + 1 steps, of which the last is STOP. A *node* pairs a candidate of one step with a
candidate of the step before. Node 0 is START, and each step's nodes follow those of the last. Among them, the node of
candidate c after candidate b is at `c * previous_count + b`. A step's `base` is the number of its first node.
"""

from typing import NamedTuple

import numpy as np
from numpy import ndarray

from torchhmm.ops.kernels.cpu import kernel, stage
from torchhmm.ops.lattice.types import Lattice, Transitions

_NANOSECONDS_PER_POSITION = 50


class LatticeArrays(NamedTuple):
    """The fields of a `Lattice` and of its `Transitions`."""

    lengths: ndarray
    starts: ndarray
    """[B + 1]: each sequence's first position, and then the number of positions."""
    symbols: ndarray
    offsets: ndarray
    states: ndarray
    emissions: ndarray
    pairs: ndarray
    groups: ndarray
    contexts: ndarray
    triples: ndarray


def as_arrays(lattice: Lattice, transitions: Transitions) -> LatticeArrays:
    lengths = lattice.lengths.contiguous().numpy()
    starts = np.zeros(len(lengths) + 1, np.int64)
    np.cumsum(lengths, out=starts[1:])
    return LatticeArrays(
        lengths=lengths,
        starts=starts,
        symbols=lattice.symbols.contiguous().numpy(),
        offsets=lattice.offsets.contiguous().numpy(),
        states=lattice.states.contiguous().numpy(),
        emissions=lattice.emissions.contiguous().numpy(),
        pairs=transitions.pairs.contiguous().numpy(),
        groups=transitions.groups.contiguous().numpy(),
        contexts=transitions.contexts.contiguous().numpy(),
        triples=transitions.triples.contiguous().numpy(),
    )


def viterbi_nanoseconds(arrays: LatticeArrays) -> float:
    """A rough running time, at a nanosecond for each edge."""
    mean_candidates = int(arrays.offsets[-1]) / max(len(arrays.offsets) - 1, 1)
    edges_per_position = mean_candidates**3 if len(arrays.triples) else mean_candidates**2
    return len(arrays.symbols) * (_NANOSECONDS_PER_POSITION + edges_per_position)


@stage
def int_at(array: ndarray, index: int) -> int:
    """`array[index]`. The index is made unsigned, so that Numba does not test whether it counts from the end."""
    return array[np.uint64(index)]


@stage
def score_at(array: ndarray, index: int) -> float:
    """As `int_at`, for an array of floats."""
    return array[np.uint64(index)]


@stage
def candidates_at(symbols: ndarray, offsets: ndarray, start: int, length: int, step: int) -> tuple[int, int]:
    """The first candidate at a step, and their number. Outside the sequence these are -1 and 1."""
    if step < 0 or step >= length:
        return -1, 1
    symbol = int_at(symbols, start + step)
    first = int_at(offsets, symbol)
    return first, int_at(offsets, symbol + 1) - first


@stage
def state_of(states: ndarray, first: int, candidate: int, boundary: int) -> np.uint64:
    """The state of one of the candidates that begin at `first`."""
    return np.uint64(boundary if first < 0 else int_at(states, first + candidate))


@kernel
def most_nodes(first_row: int, stop_row: int, starts: ndarray, symbols: ndarray, offsets: ndarray) -> int:
    """The most nodes that any of these sequences has."""
    most = 0
    for row in range(first_row, stop_row):
        length = starts[row + 1] - starts[row]
        nodes = 1
        previous_count = 1
        for step in range(length + 1):
            _, count = candidates_at(symbols, offsets, starts[row], length, step)
            nodes += count * previous_count
            previous_count = count
        most = max(most, nodes)
    return most
