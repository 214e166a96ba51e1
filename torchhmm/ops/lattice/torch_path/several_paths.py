"""The k best paths through a lattice. Each node keeps the k best paths that enter it."""

import torch
from torch import Tensor

from torchhmm.ops.lattice.torch_path.edges import EdgeTable
from torchhmm.ops.lattice.torch_path.layout import Layout, group_sequences
from torchhmm.ops.lattice.torch_path.steps import arrivals
from torchhmm.ops.lattice.types import Lattice, LatticePaths, Transitions
from torchhmm.ops.numerics import LOG_ZERO, widest_float
from torchhmm.ops.segments import pick


def kbest(lattice: Lattice, transitions: Transitions, k: int) -> LatticePaths:
    states = lattice.states.new_empty(len(lattice.symbols), k)
    scores = lattice.emissions.new_full((len(lattice.lengths), k), LOG_ZERO, dtype=widest_float(lattice.emissions))
    # An empty sequence has just the empty path.
    scores[:, 0] = 0
    for group in group_sequences(lattice, transitions, copies=k):
        layout = Layout(lattice, transitions, group.unfolded())
        prefixes, pointers = _best_prefixes(layout, transitions, k)
        final, last_entries = _best_endings(layout, prefixes)
        slot_states = _backtrace(layout, pointers, last_entries)
        is_possible = (final > LOG_ZERO).index_select(0, layout.slot_row)
        states[layout.word_positions] = slot_states.where(is_possible, -1).index_select(0, layout.word_slots)
        scores[layout.rows] = final
    return LatticePaths(states=states, scores=scores)


def _best_prefixes(layout: Layout, transitions: Transitions, k: int) -> tuple[Tensor, Tensor]:
    """[nodes, k] each: the scores of the best paths into each node, and the *entries* that they continue.

    An entry is an index into these tables once they are flattened.
    """
    no_scores = torch.zeros_like(layout.node_score)
    prefixes = no_scores.new_full((len(no_scores), k), LOG_ZERO, dtype=widest_float(no_scores))
    prefixes[layout.steps[0].nodes, 0] = 0
    pointers = torch.zeros_like(prefixes, dtype=torch.int64)
    edges = EdgeTable(layout, transitions)
    for index, step in enumerate(layout.steps[1:], start=1):
        ways = arrivals(edges, no_scores, index)
        extended = prefixes.index_select(0, ways.sources) + ways.scores[:, None]
        winners = _best_of_groups(extended, ways.groups, ways.group_count)
        prefixes[step.nodes] = ways.per_node(pick(extended.flatten(), winners)) + layout.node_score[step.nodes, None]
        pointers[step.nodes] = ways.per_node(pick(ways.sources, winners // k) * k + winners % k)
    return prefixes, pointers


def _best_of_groups(scores: Tensor, groups: Tensor, group_count: int) -> Tensor:
    """[group_count, k] indices into the flattened `scores` [n, k], best first. `groups` [n] rises with no gap."""
    k = scores.shape[1]
    by_score = scores.flatten().argsort(descending=True, stable=True)
    by_group = groups.index_select(0, by_score // k).argsort(stable=True)
    first_rows = torch.searchsorted(groups, torch.arange(group_count, dtype=groups.dtype, device=groups.device))
    places = first_rows[:, None] * k + torch.arange(k, device=groups.device)
    return pick(by_score, pick(by_group, places))


def _best_endings(layout: Layout, prefixes: Tensor) -> tuple[Tensor, Tensor]:
    """[sequences, k] each: the scores of the best whole paths, and their entries in the STOP slot."""
    k = prefixes.shape[1]
    stops = layout.slot_first.index_select(0, layout.stop_slots)
    places = torch.arange(layout.widest, device=stops.device)
    is_padding = places >= layout.candidate_nodes.index_select(0, stops)[:, None]
    nodes = (layout.candidate_first_node.index_select(0, stops)[:, None] + places).masked_fill_(is_padding, 0)
    endings = pick(prefixes, nodes).masked_fill_(is_padding[:, :, None], LOG_ZERO).flatten(1)
    scores, winners = endings.sort(descending=True, stable=True)
    winners = winners[:, :k]
    return scores[:, :k], nodes.gather(1, winners // k) * k + winners % k


def _backtrace(layout: Layout, pointers: Tensor, last_entries: Tensor) -> Tensor:
    """[slots, k]: each path's state in every slot."""
    k = pointers.shape[1]
    entries = pointers.new_zeros(len(layout.slot_row), k).index_copy_(0, layout.stop_slots, last_entries)
    for step in reversed(layout.steps[1:]):
        entries.index_copy_(0, layout.slot_before[step.slots], pick(pointers.flatten(), entries[step.slots]))
    return pick(layout.candidate_state, pick(layout.node_candidate, entries // k))
