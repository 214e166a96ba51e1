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
        possible = (final > LOG_ZERO).index_select(0, layout.slot_row)
        states[layout.word_positions] = slot_states.where(possible, -1).index_select(0, layout.word_slots)
        scores[layout.rows] = final + forward.row_shifts()
    return LatticePaths(states, scores)


def _best_prefixes(beam: int | None, forward: Forward) -> None:
    """Fills in the best score of a path into each node."""
    layout, best, shifts = forward.layout, forward.scores, forward.shifts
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
            shifts[step.slots] = peaks


def _prune(layout: Layout, step: Step, scores: Tensor, beam: int) -> None:
    first = step.candidates.start
    candidates = layout.node_candidate[step.nodes] - first
    best = group_max(scores, candidates, step.candidates.stop - first)
    counts = layout.slot_count[step.slots]
    places = torch.arange(step.widest, device=counts.device)
    window = (layout.slot_first[step.slots, None] - first + places).clamp_(max=len(best) - 1)
    table = pick(best, window).masked_fill_(places >= counts[:, None], LOG_ZERO)
    cutoffs = table.topk(beam).values[:, -1]
    scores.masked_fill_(best[candidates] < cutoffs[layout.node_slots(step)], LOG_ZERO)


def _backtrace(layout: Layout, transitions: Transitions, best: Tensor) -> tuple[Tensor, Tensor]:
    """The best path's state in every slot, and its score per sequence.

    The forward pass keeps no back-pointers: finding the argmax again along one path is far cheaper.
    """

    places = torch.arange(layout.widest, device=best.device)
    first_nodes = layout.candidate_first_node[:, None]
    last_nodes = first_nodes + layout.candidate_nodes[:, None] - 1

    def nodes_of(candidates: Tensor, width: int) -> Tensor:
        """[n, width], padded with each candidate's last node, which argmax never prefers."""
        return (first_nodes.index_select(0, candidates) + places[:width]).minimum(
            last_nodes.index_select(0, candidates)
        )

    def sweep() -> None:
        for index in range(len(layout.steps) - 1, 0, -1):
            slots = layout.steps[index].slots
            current = chosen[slots]
            width = layout.steps[index - 2].widest if index > 2 else layout.widest
            window = nodes_of(layout.node_previous.index_select(0, current), width)
            scores = pick(best, window)
            if transitions.is_second_order:
                cells = pick(layout.node_context, window) + layout.node_group.index_select(0, current)[:, None]
                scores += pick(transitions.triples.flatten(), cells)
            chosen.index_copy_(0, layout.slot_before[slots], window.gather(1, scores.argmax(1, keepdim=True))[:, 0])

    stop_nodes = nodes_of(layout.slot_first[layout.stop_slots], layout.widest)
    final, winners = pick(best, stop_nodes).max(1, keepdim=True)
    # The node that the path takes in each slot. A piece that ends in no STOP starts from a guess.
    chosen = layout.candidate_first_node.index_select(0, layout.slot_first)
    chosen.index_copy_(0, layout.stop_slots, stop_nodes.gather(1, winners)[:, 0])
    is_settled = False
    while not is_settled:  # at worst, each sweep settles one more piece
        entering = chosen[layout.steps[-1].slots].clone()
        sweep()
        is_settled = not layout.is_folded or chosen[layout.steps[-1].slots].equal(entering)
    return layout.candidate_state.index_select(0, layout.node_candidate.index_select(0, chosen)), final.squeeze(1)
