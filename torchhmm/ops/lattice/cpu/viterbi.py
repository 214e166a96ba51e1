"""Viterbi over a lattice. It adds the torch path's terms in the same order, so it finds the same path.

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
from torchhmm.ops.lattice.types import Lattice, LatticePaths, Transitions
from torchhmm.ops.numerics import LOG_ZERO, RECENTRE_EVERY

# No position has this many candidates, and a wider beam might not fit in the kernel's integer.
_WIDEST_BEAM = 1 << 30


class _Nodes(NamedTuple):
    """What is known of each node of one sequence. A thread uses these for one sequence after another."""

    best: ndarray
    """The score of the best path into the node."""
    pointers: ndarray
    """The candidate that this path takes two steps back."""
    contexts: ndarray
    """The row of `triples` that scores the moves out of the node."""
    peaks: ndarray
    """Under a beam, room for the best score of each candidate of one step."""


def viterbi(lattice: Lattice, transitions: Transitions, beam: int | None) -> LatticePaths:
    arrays = as_arrays(lattice, transitions)
    paths = np.empty(len(arrays.symbols), np.int32)
    scores = np.zeros(len(arrays.lengths), arrays.triples.dtype)
    beam_or_zero = min(beam or 0, _WIDEST_BEAM)
    run_rows(_decode_rows, arrays.lengths, viterbi_nanoseconds(arrays), arrays, beam_or_zero, paths, scores)
    return LatticePaths(states=from_numpy(paths), scores=from_numpy(scores))


@kernel
def _decode_rows(
    first_row: int, stop_row: int, arrays: LatticeArrays, beam: int, paths: ndarray, scores: ndarray
) -> None:
    """Fills in `paths` and `scores`. A `beam` of 0 keeps every candidate."""
    size = most_nodes(first_row, stop_row, arrays.starts, arrays.symbols, arrays.offsets)
    nodes = _Nodes(
        best=np.zeros(size, arrays.emissions.dtype),
        pointers=np.empty(size, np.int32),
        contexts=np.empty(size, np.uint32),
        peaks=np.empty(size if beam else 0, arrays.emissions.dtype),
    )
    boundary_group = arrays.groups[len(arrays.pairs) - 1]
    for row in range(first_row, stop_row):
        start = arrays.starts[row]
        length = arrays.starts[row + 1] - start
        if length > 0:
            nodes.contexts[0] = arrays.contexts[boundary_group, boundary_group]
            stop_base, shift = _forward_pass(arrays, start, length, beam, nodes)
            scores[row] = _trace_back(arrays, start, length, stop_base, nodes, paths) + shift


@stage
def _forward_pass(arrays: LatticeArrays, start: int, length: int, beam: int, nodes: _Nodes) -> tuple[int, float]:
    """Fills in `nodes`. Returns the base of STOP, and the total that recentring has taken off the scores."""
    best = nodes.best
    real = best.dtype.type
    boundary = len(arrays.pairs) - 1
    is_second_order = len(arrays.triples) > 0
    shift = real(0)
    previous_first = -1
    previous_count = earlier_count = 1
    previous_base = 0
    base = 1
    for step in range(length + 1):
        first, count = candidates_at(arrays.symbols, arrays.offsets, start, length, step)
        for previous in range(previous_count):
            previous_state = state_of(arrays.states, previous_first, previous, boundary)
            previous_group = np.uint64(arrays.groups[previous_state])
            sources = previous_base + previous * earlier_count
            # In a first-order model, one source is the best for every candidate. Under a beam, all may be pruned.
            sources_to_try = earlier_count if beam or not is_second_order else 0
            arriving, winner = _best_node(best, sources, sources_to_try)
            needs_triples = is_second_order and (not beam or arriving > LOG_ZERO)
            for candidate in range(count):
                state = state_of(arrays.states, first, candidate, boundary)
                group = np.uint64(arrays.groups[state])
                if needs_triples:
                    arriving, winner = _best_edge(best, nodes.contexts, arrays.triples, sources, earlier_count, group)
                emission = real(0) if first < 0 else score_at(arrays.emissions, first + candidate)
                node = np.uint64(base + candidate * previous_count + previous)
                best[node] = arriving + (arrays.pairs[previous_state, state] + emission)
                nodes.pointers[node] = winner
                nodes.contexts[node] = arrays.contexts[previous_group, group]
        stop = base + count * previous_count
        if 0 < beam < count:
            _prune(best, base, count, previous_count, beam, nodes.peaks)
        if (step + 1) % RECENTRE_EVERY == 0:
            shift += _recentre(best, base, stop)
        earlier_count = previous_count
        previous_count = count
        previous_first = first
        previous_base = base
        base = stop
    return previous_base, shift


@stage
def _best_node(best: ndarray, first: int, count: int) -> tuple[float, int]:
    """The greatest score of `count` nodes, and the first of them that has it."""
    peak = best.dtype.type(LOG_ZERO)
    winner = 0
    for index in range(count):
        if score_at(best, first + index) > peak:
            peak = score_at(best, first + index)
            winner = index
    return peak, winner


@stage
def _best_edge(
    best: ndarray, contexts: ndarray, triples: ndarray, first: int, count: int, group: np.uint64
) -> tuple[float, int]:
    """As `_best_node`, where each node also scores its second-order move to a state of `group`."""
    peak = best.dtype.type(LOG_ZERO)
    winner = 0
    for index in range(count):
        score = score_at(best, first + index) + triples[int_at(contexts, first + index), group]
        winner = index if score > peak else winner
        peak = score if score > peak else peak
    return peak, winner


@stage
def _prune(best: ndarray, base: int, count: int, previous_count: int, beam: int, peaks: ndarray) -> None:
    """Rules out a step's nodes of each candidate that `beam` others beat."""
    for candidate in range(count):
        peaks[candidate], _ = _best_node(best, base + candidate * previous_count, previous_count)
    for candidate in range(count):
        better = 0
        for other in range(count):
            if peaks[other] > peaks[candidate]:
                better += 1
        if better >= beam:
            for previous in range(previous_count):
                best[base + candidate * previous_count + previous] = LOG_ZERO


@stage
def _recentre(best: ndarray, base: int, stop: int) -> float:
    """Takes a step's greatest score off all its nodes, if that is finite. Returns what was taken off."""
    peak = best.dtype.type(LOG_ZERO)
    for node in range(base, stop):
        peak = max(peak, best[node])
    shift = peak if math.isfinite(peak) else best.dtype.type(0)
    for node in range(base, stop):
        best[node] -= shift
    return shift


@stage
def _trace_back(arrays: LatticeArrays, start: int, length: int, stop_base: int, nodes: _Nodes, paths: ndarray) -> float:
    """Writes the sequence's best path to `paths`, and returns the score of its last node."""
    # STOP has a node for each of the last position's candidates.
    _, last_count = candidates_at(arrays.symbols, arrays.offsets, start, length, length - 1)
    chosen = 0
    for last in range(last_count):
        if nodes.best[stop_base + last] > nodes.best[stop_base + chosen]:
            chosen = last
    score = nodes.best[stop_base + chosen]
    previous = nodes.pointers[stop_base + chosen]
    base = stop_base
    for step in range(length - 1, -1, -1):
        first, count = candidates_at(arrays.symbols, arrays.offsets, start, length, step)
        _, previous_count = candidates_at(arrays.symbols, arrays.offsets, start, length, step - 1)
        base -= count * previous_count
        paths[start + step] = int_at(arrays.states, first + chosen) if score > LOG_ZERO else -1
        earlier = int_at(nodes.pointers, base + chosen * previous_count + previous)
        chosen = previous
        previous = earlier
    return score
