"""Viterbi over a lattice. It adds the torch path's terms in the same order, so it finds the same path.

A program runs the whole time loop for a few sequences of like length. Its lanes are the nodes of a step, which lie
together: that of candidate c after candidate b is at `c * previous_count + b`, counted from the step's `base`.
Of three steps in a row, the first is called `earlier`, the second `previous`, and the third is the one at hand.
"""

import math

import torch
import triton.language as tl

from torchhmm.ops import numerics
from torchhmm.ops.kernels.gpu import IS_INTERPRETED, LOG_ZERO, finite_or_zero, kernel, launch, piece
from torchhmm.ops.lattice.types import Lattice, LatticePaths, Transitions, candidate_counts
from torchhmm.ops.segments import range_sums, within_budget

# Sequences and nodes in a tile. The interpreter pays for each instruction and hardly for its lanes, so it takes more.
GPU_TILE = (8, 16)
TILE = (512, 64) if IS_INTERPRETED else GPU_TILE
_WARPS = 4
# One launch takes about this many nodes, at 12 bytes each in float32.
_NODES_AT_ONCE = 1 << 26
_RECENTRE_EVERY = tl.constexpr(numerics.RECENTRE_EVERY)


def viterbi(lattice: Lattice, transitions: Transitions) -> LatticePaths:
    lengths = lattice.lengths
    paths = lattice.states.new_empty(len(lattice.symbols))
    scores = lattice.emissions.new_zeros(len(lengths))
    if len(paths) == 0:
        return LatticePaths(states=paths, scores=scores)
    counts, _ = candidate_counts(lattice)
    ends = lengths.cumsum(0)
    starts = ends - lengths
    # A bound on each sequence's nodes: those of its positions, of its STOP and of its START.
    room = range_sums(counts * counts.roll(1), ends) + counts[ends - 1] + 1
    order = lengths.argsort(descending=True, stable=True)
    fields = lattice._asdict() | transitions._asdict()
    tables = {name: tensor.contiguous() for name, tensor in fields.items()}
    row_tile, node_tile = TILE
    for rows in order.split_with_sizes(within_budget(room[order], _NODES_AT_ONCE)):
        node_ends = room[rows].cumsum(0)
        best = scores.new_empty(int(node_ends[-1]))
        launch(
            _viterbi,
            programs=math.ceil(len(rows) / row_tile),
            warps=_WARPS,
            **tables,
            rows=rows,
            starts=starts,
            node_starts=node_ends - room[rows],
            best=best,
            node_contexts=torch.empty_like(best, dtype=torch.int32),
            pointers=torch.empty_like(best, dtype=torch.int32),
            paths=paths,
            scores=scores,
            row_count=len(rows),
            state_count=len(transitions.pairs),
            group_count=len(transitions.contexts),
            context_count=len(transitions.triples),
            row_tile=row_tile,
            node_tile=node_tile,
        )
    return LatticePaths(states=paths, scores=scores)


@kernel
def _viterbi(
    lengths: tl.tensor, symbols: tl.tensor, offsets: tl.tensor, states: tl.tensor, emissions: tl.tensor,
    pairs: tl.tensor, groups: tl.tensor, contexts: tl.tensor, triples: tl.tensor,
    rows: tl.tensor, starts: tl.tensor, node_starts: tl.tensor,
    best: tl.tensor, node_contexts: tl.tensor, pointers: tl.tensor, paths: tl.tensor, scores: tl.tensor,
    row_count: tl.int64, state_count: tl.int64, group_count: tl.int64, context_count: tl.int64,
    row_tile: tl.constexpr, node_tile: tl.constexpr,
) -> None:  # fmt: skip
    """Fills in `paths` and `scores`, for the sequences `rows`.

    A sequence's nodes begin at its `node_starts`. For each node, `best` holds the score of the best path into it,
    `pointers` the candidate that this path takes two steps back, and `node_contexts` its row of `triples`.
    What belongs to a sequence has the shape [row_tile, 1], and what belongs to a node [row_tile, node_tile].
    """
    real: tl.constexpr = best.dtype.element_ty
    ranks = tl.program_id(0).to(tl.int64) * row_tile + tl.arange(0, row_tile)[:, None]
    row = tl.load(rows + ranks, ranks < row_count, 0)
    length = tl.load(lengths + row, ranks < row_count, 0)
    is_row = length > 0
    start = tl.load(starts + row)
    longest = tl.max(length)
    boundary = state_count - 1

    # START is one node, with one candidate.
    previous_base = tl.load(node_starts + ranks, is_row, 0)
    boundary_group = tl.load(groups + boundary)
    tl.store(best + previous_base, 0.0, is_row)
    tl.store(node_contexts + previous_base, tl.load(contexts + boundary_group * group_count + boundary_group), is_row)
    base = previous_base + 1
    previous_first = tl.full([row_tile, 1], -1, tl.int64)
    previous_count = tl.full([row_tile, 1], 1, tl.int32)
    earlier_count = tl.full([row_tile, 1], 1, tl.int32)
    shift = tl.zeros([row_tile, 1], real)  # still to be taken off the last step's nodes
    shifts = tl.zeros([row_tile, 1], real)
    tl.debug_barrier()

    for step in range(longest + 1):
        is_running = is_row & (step <= length)
        first, count = _candidates(symbols, offsets, start, length, step)
        node_count = tl.where(is_running, count * previous_count, 0)
        most_ways = tl.max(tl.where(is_running, earlier_count, 0))
        peak = tl.full([row_tile, 1], LOG_ZERO, real)
        for first_node in range(0, tl.max(node_count), node_tile):
            node = first_node + tl.arange(0, node_tile)[None, :]
            is_node = node < node_count
            candidate = first + node // previous_count
            previous = node % previous_count
            state = tl.load(states + candidate, is_node & (first >= 0), boundary)
            previous_state = tl.load(states + previous_first + previous, is_node & (previous_first >= 0), boundary)
            group = tl.load(groups + state)
            sources = previous_base + previous * earlier_count
            arriving, winner = _best_way(
                best + sources, node_contexts + sources, triples + group, is_node,
                earlier_count, most_ways, shift, group_count, context_count,
            )  # fmt: skip
            emission = tl.load(emissions + candidate, is_node & (first >= 0), 0.0)
            score = arriving + (tl.load(pairs + previous_state * state_count + state) + emission)
            node_context = tl.load(contexts + tl.load(groups + previous_state) * group_count + group)
            tl.store(best + base + node, score, is_node)
            tl.store(pointers + base + node, winner, is_node)
            tl.store(node_contexts + base + node, node_context, is_node)
            if (step + 1) % _RECENTRE_EVERY.value == 0:
                peak = tl.maximum(peak, tl.max(tl.where(is_node, score, LOG_ZERO), 1, keep_dims=True))
        shift = tl.where(is_running, finite_or_zero(peak), shift)
        shifts += finite_or_zero(peak)
        earlier_count = tl.where(is_running, previous_count, earlier_count)
        previous_base = tl.where(is_running, base, previous_base)
        base += node_count
        previous_first = first
        previous_count = count
        tl.debug_barrier()

    # `previous_base` is now at STOP's nodes, one for each of the last position's candidates.
    total, chosen = _best_ending(best + previous_base, is_row, earlier_count, shift)
    tl.store(scores + row, total + shifts, is_row)
    _trace_back(symbols, offsets, states, pointers, paths, start, length, longest, previous_base, chosen, total)


@piece
def _candidates(
    symbols: tl.tensor, offsets: tl.tensor, start: tl.tensor, length: tl.tensor, step: tl.tensor
) -> tuple[tl.tensor, tl.tensor]:
    """The first candidate at a step, and their number. Outside a sequence these are -1 and 1."""
    position = start + step
    is_word = (position >= start) & (position < start + length)
    symbol = tl.load(symbols + position, is_word, 0)
    first = tl.load(offsets + symbol, is_word, -1)
    return first, (tl.load(offsets + symbol + 1, is_word, 0) - first).to(tl.int32)


@piece
def _best_way(
    best: tl.tensor, node_contexts: tl.tensor, triples: tl.tensor, is_node: tl.tensor,
    earlier_count: tl.tensor, most_ways: tl.tensor, shift: tl.tensor, group_count: tl.tensor, context_count: tl.tensor,
) -> tuple[tl.tensor, tl.tensor]:  # fmt: skip
    """The score of the best way into each node, and the earlier candidate that it comes from.

    `best` and `node_contexts` point to each node's first source, and `triples` to the top of each node's column.
    """
    arriving = tl.full(is_node.shape, LOG_ZERO, shift.dtype)
    winner = tl.full(is_node.shape, 0, tl.int32)
    for earlier in range(most_ways):
        is_way = is_node & (earlier < earlier_count)
        context = tl.load(node_contexts + earlier, is_way, 0)
        # A first-order model has no contexts, and so adds zero.
        triple = tl.load(triples + context * group_count, is_way & (context < context_count), 0.0)
        way = tl.load(best + earlier, is_way, LOG_ZERO) - shift + triple
        winner = tl.where(way > arriving, earlier, winner)
        arriving = tl.where(way > arriving, way, arriving)
    return arriving, winner


@piece
def _best_ending(
    stop_scores: tl.tensor, is_row: tl.tensor, last_count: tl.tensor, shift: tl.tensor
) -> tuple[tl.tensor, tl.tensor]:
    """The best score among STOP's nodes, and the last position's candidate that has it."""
    total = tl.full(is_row.shape, LOG_ZERO, shift.dtype)
    chosen = tl.full(is_row.shape, 0, tl.int32)
    for last in range(tl.max(last_count)):
        ending = tl.load(stop_scores + last, is_row & (last < last_count), LOG_ZERO) - shift
        chosen = tl.where(ending > total, last, chosen)
        total = tl.where(ending > total, ending, total)
    return total, chosen


@piece
def _trace_back(
    symbols: tl.tensor, offsets: tl.tensor, states: tl.tensor, pointers: tl.tensor, paths: tl.tensor,
    start: tl.tensor, length: tl.tensor, longest: tl.tensor, base: tl.tensor, chosen: tl.tensor, total: tl.tensor,
) -> None:  # fmt: skip
    """Fills in `paths`. It starts from STOP's nodes at `base`, where the `chosen` last candidate scored `total`."""
    previous = tl.load(pointers + base + chosen, length > 0, 0)
    first, count = _candidates(symbols, offsets, start, length, length - 1)
    for steps_back in range(longest):
        step = length - 1 - steps_back
        is_word = step >= 0
        state = tl.load(states + first + chosen, is_word & (total > LOG_ZERO), -1)
        tl.store(paths + start + step, state, is_word)
        first, previous_count = _candidates(symbols, offsets, start, length, step - 1)
        base -= count * previous_count
        earlier = tl.load(pointers + base + chosen * previous_count + previous, is_word, 0)
        chosen = previous
        previous = earlier
        count = previous_count
