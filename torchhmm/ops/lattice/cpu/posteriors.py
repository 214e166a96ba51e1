"""Forward-backward over a lattice. It works in float64, which needs no rescaling at any length.

Of three steps in a row, the first is called `earlier`, the second `previous`, and the third is the one at hand.
`arrays` explains how nodes are numbered.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy import ndarray
from torch import from_numpy

from torchhmm.ops.kernels.cpu import kernel, run_rows, stage
from torchhmm.ops.lattice.cpu.arrays import (
    LatticeArrays,
    as_arrays,
    candidates_at,
    int_at,
    most_nodes,
    score_at,
    state_of,
    viterbi_nanoseconds,
)
from torchhmm.ops.lattice.types import Lattice, LatticeMarginals, Transitions
from torchhmm.ops.numerics import LOG_ZERO

_TIMES_SLOWER_THAN_VITERBI = 4


class _NodeSums(NamedTuple):
    """What is known of each node of one sequence. A thread uses these for one sequence after another."""

    forward: ndarray
    """The log of the summed scores of the paths into the node."""
    posterior: ndarray
    contexts: ndarray
    """The row of `triples` that scores the moves out of the node."""
    shares: ndarray
    """Room for the shares of the edges into one node."""


def marginals(lattice: Lattice, transitions: Transitions) -> LatticeMarginals:
    arrays = as_arrays(lattice, transitions)
    counts = arrays.offsets[arrays.symbols + 1] - arrays.offsets[arrays.symbols]
    # Where each position's candidates start in the result.
    destinations = np.zeros(len(counts) + 1, np.int64)
    np.cumsum(counts, out=destinations[1:])
    posteriors = np.zeros(destinations[-1], arrays.triples.dtype)
    log_partition = np.zeros(len(arrays.lengths), posteriors.dtype)
    nanoseconds = _TIMES_SLOWER_THAN_VITERBI * viterbi_nanoseconds(arrays)
    run_rows(_smooth_rows, arrays.lengths, nanoseconds, arrays, destinations, posteriors, log_partition)
    return LatticeMarginals(marginals=from_numpy(posteriors), log_partition=from_numpy(log_partition))


@kernel
def _smooth_rows(
    first_row: int,
    stop_row: int,
    arrays: LatticeArrays,
    destinations: ndarray,
    posteriors: ndarray,
    log_partition: ndarray,
) -> None:
    """Fills in `posteriors` and `log_partition`."""
    size = most_nodes(first_row, stop_row, arrays.starts, arrays.symbols, arrays.offsets)
    nodes = _NodeSums(
        forward=np.zeros(size),
        posterior=np.empty(size),
        contexts=np.empty(size, np.uint32),
        shares=np.empty(size),
    )
    no_triples = arrays.triples[:0]
    boundary_group = arrays.groups[len(arrays.pairs) - 1]
    for row in range(first_row, stop_row):
        start = arrays.starts[row]
        length = arrays.starts[row + 1] - start
        if length == 0:
            continue
        nodes.contexts[0] = arrays.contexts[boundary_group, boundary_group]
        stop_base, stop_count = _forward_pass(arrays, start, length, nodes)
        # The posteriors of STOP's nodes are their shares of the total.
        stop_posteriors = nodes.posterior[stop_base:]
        total = _softmax(nodes.forward, nodes.contexts, no_triples, stop_base, stop_count, 0, stop_posteriors)
        log_partition[row] = total
        if total != LOG_ZERO:
            _backward_pass(arrays, start, length, stop_base, nodes, destinations, posteriors)


@stage
def _forward_pass(arrays: LatticeArrays, start: int, length: int, nodes: _NodeSums) -> tuple[int, int]:
    """Fills in `forward` and `contexts`, and clears `posterior`. Returns the base of STOP, and its number of nodes."""
    forward = nodes.forward
    triples = arrays.triples
    boundary = len(arrays.pairs) - 1
    is_second_order = len(triples) > 0
    previous_first = -1
    previous_count = earlier_count = 1
    previous_base = 0
    base = 1
    for step in range(length + 1):
        first, count = candidates_at(arrays.symbols, arrays.offsets, start, length, step)
        for previous in range(previous_count):
            previous_state = state_of(arrays.states, previous_first, previous, boundary)
            sources = previous_base + previous * earlier_count
            arriving = 0.0
            for candidate in range(count):
                state = state_of(arrays.states, first, candidate, boundary)
                group = arrays.groups[state]
                # In a first-order model, one sum serves all the candidates.
                if is_second_order or candidate == 0:
                    arriving = _softmax(forward, nodes.contexts, triples, sources, earlier_count, group, nodes.shares)
                emission = 0.0 if first < 0 else score_at(arrays.emissions, first + candidate)
                node = base + candidate * previous_count + previous
                forward[node] = arriving + arrays.pairs[previous_state, state] + emission
                nodes.contexts[node] = arrays.contexts[arrays.groups[previous_state], group]
                nodes.posterior[node] = 0.0
        previous_base = base
        base += count * previous_count
        earlier_count = previous_count
        previous_count = count
        previous_first = first
    return previous_base, earlier_count


@stage
def _backward_pass(
    arrays: LatticeArrays,
    start: int,
    length: int,
    stop_base: int,
    nodes: _NodeSums,
    destinations: ndarray,
    posteriors: ndarray,
) -> None:
    """Fills in the candidates' `posteriors`. Each node hands its own back to the edges into it, by their shares."""
    shares = nodes.shares
    boundary = len(arrays.pairs) - 1
    is_second_order = len(arrays.triples) > 0
    base = stop_base
    for step in range(length, 0, -1):
        first, count = candidates_at(arrays.symbols, arrays.offsets, start, length, step)
        _, previous_count = candidates_at(arrays.symbols, arrays.offsets, start, length, step - 1)
        _, earlier_count = candidates_at(arrays.symbols, arrays.offsets, start, length, step - 2)
        previous_base = base - previous_count * earlier_count
        for previous in range(previous_count):
            sources = previous_base + previous * earlier_count
            previous_mass = 0.0
            for candidate in range(count):
                # In a first-order model all the candidates have the same shares, so they hand back their mass together.
                if is_second_order or candidate == 0:
                    group = arrays.groups[state_of(arrays.states, first, candidate, boundary)]
                    _softmax(nodes.forward, nodes.contexts, arrays.triples, sources, earlier_count, group, shares)
                node_mass = nodes.posterior[base + candidate * previous_count + previous]
                previous_mass += node_mass
                if is_second_order or candidate == count - 1:
                    mass = node_mass if is_second_order else previous_mass
                    for earlier in range(earlier_count):
                        nodes.posterior[sources + earlier] += mass * shares[earlier]
            posteriors[destinations[start + step - 1] + previous] = min(previous_mass, 1.0)
        base = previous_base


@stage
def _softmax(
    forward: ndarray, contexts: ndarray, triples: ndarray, sources: int, count: int, group: int, shares: ndarray
) -> float:
    """Fills in the `shares` of the edges from `count` nodes into a state of `group`. Returns their logsumexp."""
    peak = LOG_ZERO
    for edge in range(count):
        score = score_at(forward, sources + edge)
        if len(triples):
            score += triples[int_at(contexts, sources + edge), group]
        shares[edge] = score
        peak = max(peak, score)
    log_total = peak
    if count == 1 or peak == LOG_ZERO:
        for edge in range(count):
            shares[edge] = 1.0
    else:
        total = 0.0
        for edge in range(count):
            shares[edge] = math.exp(shares[edge] - peak)
            total += shares[edge]
        for edge in range(count):
            shares[edge] /= total
        log_total += math.log(total)
    return log_total
