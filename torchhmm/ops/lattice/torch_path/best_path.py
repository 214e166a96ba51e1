"""Viterbi's torch path over a lattice."""

from functools import partial

import torch
from torch import Tensor

from torchhmm.ops.lattice.torch_path.layout import Layout, Step, group_sequences
from torchhmm.ops.lattice.torch_path.steps import Forward, arrivals, group_max, run_forward
from torchhmm.ops.lattice.types import Lattice, LatticePaths, Transitions
from torchhmm.ops.numerics import LOG_ZERO, RECENTRE_EVERY, finite_or_zero
from torchhmm.ops.segments import pick


def viterbi(lattice: Lattice, transitions: Transitions, beam: int | None) -> LatticePaths:
    states = lattice.states.new_empty(len(lattice.symbols))
    scores = lattice.emissions.new_zeros(len(lattice.lengths))
    for group in group_sequences(lattice, transitions):
        # With no tolerance, folding changes no bit of any node's score.
        forward = run_forward(lattice, transitions, group, partial(_best_prefixes, beam), tolerance=0)
        layout = forward.layout
        slot_states, final = _backtrace(layout, transitions, forward.scores)
        is_possible = (final > LOG_ZERO).index_select(0, layout.slot_row)
        states[layout.word_positions] = slot_states.where(is_possible, -1).index_select(0, layout.word_slots)
        scores[layout.rows] = final + forward.row_shifts()
    return LatticePaths(states=states, scores=scores)


def _best_prefixes(beam: int | None, forward: Forward) -> None:
    """Fills in the best score of a path into each node."""
    layout = forward.layout
    best = forward.scores
    for index, step in enumerate(layout.steps[1:], start=1):
        ways = arrivals(forward.edges, best, index)
        arriving = ways.per_node(group_max(ways.scores, ways.groups, ways.group_count))
        current = torch.add(arriving, layout.node_score[step.nodes], out=best[step.nodes])
        if beam is not None and beam < step.widest:
            _prune(layout, step, current, beam)
        if index % RECENTRE_EVERY == 0:
            slots = layout.node_slots(step)
            peaks = finite_or_zero(group_max(current, slots, step.size))
            current -= peaks.index_select(0, slots)
            forward.shifts[step.slots] = peaks


def _prune(layout: Layout, step: Step, scores: Tensor, beam: int) -> None:
    """Rules out the step's nodes of each candidate that `beam` others in its slot beat."""
    first = step.candidates.start
    candidates = layout.node_candidate[step.nodes] - first
    best = group_max(scores, candidates, step.candidates.stop - first)
    counts = layout.slot_count[step.slots]
    places = torch.arange(step.widest, device=counts.device)
    # A row for each slot, of its candidates and then padding.
    window = (layout.slot_first[step.slots, None] - first + places).clamp_(max=len(best) - 1)
    table = pick(best, window).masked_fill_(places >= counts[:, None], LOG_ZERO)
    cutoffs = table.topk(beam).values[:, -1]
    scores.masked_fill_(best[candidates] < cutoffs[layout.node_slots(step)], LOG_ZERO)


class _NodeTable:
    """Lists the nodes of some candidates as the rows of a table."""

    def __init__(self, layout: Layout) -> None:
        self._places = torch.arange(layout.widest, device=layout.node_score.device)
        self._first_nodes = layout.candidate_first_node[:, None]
        self._last_nodes = self._first_nodes + layout.candidate_nodes[:, None] - 1

    def of(self, candidates: Tensor, width: int) -> Tensor:
        """[n, width], padded with each candidate's last node, which argmax never prefers."""
        nodes = self._first_nodes.index_select(0, candidates) + self._places[:width]
        return nodes.minimum(self._last_nodes.index_select(0, candidates))


def _backtrace(layout: Layout, transitions: Transitions, best: Tensor) -> tuple[Tensor, Tensor]:
    """The best path's state in every slot, and its score per sequence.

    The forward pass keeps no back-pointers: finding the argmax again along one path is far cheaper.
    """
    nodes = _NodeTable(layout)
    stop_nodes = nodes.of(layout.slot_first[layout.stop_slots], layout.widest)
    final, winners = pick(best, stop_nodes).max(1, keepdim=True)
    # The node that the path takes in each slot. A piece that ends in no STOP starts from a guess.
    chosen = layout.candidate_first_node.index_select(0, layout.slot_first)
    chosen.index_copy_(0, layout.stop_slots, stop_nodes.gather(1, winners)[:, 0])
    last_slots = layout.steps[-1].slots
    is_settled = False
    while not is_settled:  # at worst, each sweep settles one more piece
        entering = chosen[last_slots].clone()
        _sweep_back(layout, transitions, best, nodes, chosen)
        is_settled = not layout.is_folded or chosen[last_slots].equal(entering)
    candidates = layout.node_candidate.index_select(0, chosen)
    return layout.candidate_state.index_select(0, candidates), final.squeeze(1)


def _sweep_back(layout: Layout, transitions: Transitions, best: Tensor, nodes: _NodeTable, chosen: Tensor) -> None:
    """From the last step to the first, writes the best node before each `chosen` node to the slot before."""
    for index in range(len(layout.steps) - 1, 0, -1):
        slots = layout.steps[index].slots
        current = chosen[slots]
        width = layout.steps[index - 2].widest if index > 2 else layout.widest
        sources = nodes.of(layout.node_previous.index_select(0, current), width)
        scores = pick(best, sources)
        if transitions.is_second_order:
            cells = pick(layout.node_context, sources) + layout.node_group.index_select(0, current)[:, None]
            scores += pick(transitions.triples.flatten(), cells)
        winners = sources.gather(1, scores.argmax(1, keepdim=True))
        chosen.index_copy_(0, layout.slot_before[slots], winners[:, 0])
