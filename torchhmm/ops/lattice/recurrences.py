"""The lattice's torch path: each step is a gather over edges and a reduction into nodes."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchhmm.ops.lattice.layout import Layout, Step, candidate_counts, expand, lay_out
from torchhmm.ops.lattice.types import Lattice, LatticeMarginals, LatticePaths, Transitions
from torchhmm.ops.numerics import LOG_ZERO, RECENTRE_EVERY, finite_or_zero, reciprocal_or_zero


def viterbi(lattice: Lattice, transitions: Transitions, beam: int | None) -> LatticePaths:
    states = lattice.states.new_empty(len(lattice.symbols))
    scores = lattice.emissions.new_zeros(len(lattice.lengths))
    for layout in lay_out(lattice, transitions):
        best, shifts = _best_prefixes(layout, transitions, beam)
        slot_states, final = _backtrace(layout, transitions, best)
        possible = (final > LOG_ZERO).index_select(0, layout.slot_row)
        states[layout.word_positions] = slot_states.where(possible, -1).index_select(0, layout.word_slots)
        scores[layout.rows] = final + shifts
    return LatticePaths(states, scores)


def marginals(lattice: Lattice, transitions: Transitions) -> LatticeMarginals:
    counts, _ = candidate_counts(lattice)
    posteriors = lattice.emissions.new_empty(int(counts.sum()))
    destinations = (counts.cumsum(0) - counts).to(posteriors.device)
    log_partition = lattice.emissions.new_zeros(len(lattice.lengths))
    for layout in lay_out(lattice, transitions):
        forward, log_partition[layout.rows] = _forward(layout, transitions)
        found = _smooth(layout, transitions, forward)
        sizes, firsts = layout.slot_count[layout.word_slots], layout.slot_first[layout.word_slots]
        words, sources = expand(sizes, firsts, layout.word_candidates)
        posteriors[sources + (destinations[layout.word_positions] - firsts)[words]] = found[sources]
    return LatticeMarginals(posteriors, log_partition)


class _Arrivals(NamedTuple):
    """The ways into one step, in groups that are each reduced to one score."""

    scores: Tensor
    sources: Tensor
    """The node that each way leaves."""
    groups: Tensor
    group_count: int
    node_groups: Tensor | None
    """The group that each of the step's nodes draws on; None if every node has its own."""

    def per_node(self, values: Tensor) -> Tensor:
        return values if self.node_groups is None else values.index_select(0, self.node_groups)


def _arrivals(layout: Layout, transitions: Transitions, prefixes: Tensor, index: int) -> _Arrivals:
    step, before = layout.steps[index], layout.steps[index - 1]
    previous = layout.node_previous[step.nodes]
    if not transitions.is_second_order:
        # The state two back does not matter, so it is reduced away once per previous candidate.
        first = before.candidates.start
        sources = torch.arange(before.nodes.start, before.nodes.stop, device=prefixes.device)
        groups = layout.node_candidate[before.nodes] - first
        return _Arrivals(prefixes[before.nodes], sources, groups, before.candidates.stop - first, previous - first)
    targets, sources = expand(
        layout.candidate_nodes.index_select(0, previous),
        layout.candidate_first_node.index_select(0, previous),
        step.edges,
    )
    cells = layout.node_context.index_select(0, sources).add_(layout.node_group[step.nodes].index_select(0, targets))
    scores = prefixes.index_select(0, sources).add_(transitions.triples.flatten().index_select(0, cells))
    return _Arrivals(scores, sources, targets, len(previous), None)


def _group_max(values: Tensor, groups: Tensor, count: int) -> Tensor:
    return values.new_full((count,), LOG_ZERO).scatter_reduce_(0, groups, values, "amax")


def _group_sum(values: Tensor, groups: Tensor, count: int) -> Tensor:
    return values.new_zeros(count).scatter_add_(0, groups, values)


def _group_softmax(values: Tensor, groups: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """Each value's share of its group, and each group's logsumexp."""
    peaks = finite_or_zero(_group_max(values, groups, count))
    weights = (values - peaks.index_select(0, groups)).exp_()
    totals = _group_sum(weights, groups, count)
    return weights.mul_(reciprocal_or_zero(totals).index_select(0, groups)), totals.log_().add_(peaks)


def _window(firsts: Tensor, counts: Tensor, width: int) -> Tensor:
    """[rows, width] indices of ranges, padded with each range's last, which argmax never prefers."""
    return torch.arange(width, device=firsts.device).minimum((counts - 1)[:, None]).add_(firsts[:, None])


def _best_prefixes(layout: Layout, transitions: Transitions, beam: int | None) -> tuple[Tensor, Tensor]:
    """The best score of a path into each node, and what was subtracted from each sequence on the way."""
    best = torch.zeros_like(layout.node_score)
    shifts = best.new_zeros(len(layout.rows))
    for index, step in enumerate(layout.steps[1:], start=1):
        ways = _arrivals(layout, transitions, best, index)
        arriving = ways.per_node(_group_max(ways.scores, ways.groups, ways.group_count))
        current = torch.add(arriving, layout.node_score[step.nodes], out=best[step.nodes])
        if beam is not None and beam < step.widest:
            _prune(layout, step, current, beam)
        if index % RECENTRE_EVERY == 0:
            rows = layout.node_rows(step)
            peaks = finite_or_zero(_group_max(current, rows, step.rows))
            current -= peaks.index_select(0, rows)
            shifts[: step.rows] += peaks
    return best, shifts


def _prune(layout: Layout, step: Step, scores: Tensor, beam: int) -> None:
    first = step.candidates.start
    candidates = layout.node_candidate[step.nodes] - first
    best = _group_max(scores, candidates, step.candidates.stop - first)
    counts = layout.slot_count[step.slots]
    table = best[_window(layout.slot_first[step.slots] - first, counts, step.widest)]
    table.masked_fill_(torch.arange(step.widest, device=counts.device) >= counts[:, None], LOG_ZERO)
    cutoffs = table.topk(beam).values[:, -1]
    scores.masked_fill_(best[candidates] < cutoffs[layout.node_rows(step)], LOG_ZERO)


def _backtrace(layout: Layout, transitions: Transitions, best: Tensor) -> tuple[Tensor, Tensor]:
    """The best path's state in every slot, and its score per sequence.

    The forward pass keeps no back-pointers: finding the argmax again along one path is far cheaper.
    """

    def nodes_of(candidates: Tensor, width: int) -> Tensor:
        firsts = layout.candidate_first_node.index_select(0, candidates)
        return _window(firsts, layout.candidate_nodes.index_select(0, candidates), width)

    window = nodes_of(layout.slot_first[layout.stop_slots], max(step.widest for step in layout.steps))
    final, winners = best.take(window).max(1, keepdim=True)
    nodes = window.gather(1, winners)
    chosen = torch.zeros_like(layout.slot_first)
    for index in range(len(layout.steps) - 1, 1, -1):
        current = nodes[: layout.steps[index].rows]
        previous = layout.node_previous.take(current).squeeze(1)
        chosen[layout.steps[index - 1].slots][: len(previous)] = previous
        window = nodes_of(previous, layout.steps[index - 2].widest)
        scores = best.take(window)
        if transitions.is_second_order:
            cells = layout.node_context.take(window) + layout.node_group.take(current)
            scores += transitions.triples.take(cells.long())
        torch.gather(window, 1, scores.argmax(1, keepdim=True), out=current)
    return layout.candidate_state.index_select(0, chosen), final.squeeze(1)


def _forward(layout: Layout, transitions: Transitions) -> tuple[Tensor, Tensor]:
    """Each node's log-probability given its sequence so far, and each sequence's log-partition."""
    forward = torch.zeros_like(layout.node_score)
    gains = forward.new_zeros(len(layout.slot_row))
    for index, step in enumerate(layout.steps[1:], start=1):
        ways = _arrivals(layout, transitions, forward, index)
        _, arriving = _group_softmax(ways.scores, ways.groups, ways.group_count)
        current = ways.per_node(arriving) + layout.node_score[step.nodes]
        rows = layout.node_rows(step)
        _, gains[step.slots] = _group_softmax(current, rows, step.rows)
        forward[step.nodes] = current - finite_or_zero(gains[step.slots]).index_select(0, rows)
    return forward, _group_sum(gains, layout.slot_row, len(layout.rows))


def _smooth(layout: Layout, transitions: Transitions, forward: Tensor) -> Tensor:
    """Each candidate's posterior. A node hands its posterior back to the edges into it, by their shares."""
    is_stop = torch.zeros_like(layout.slot_row, dtype=torch.bool).index_fill_(0, layout.stop_slots, True)
    posterior = forward.exp().mul_(is_stop[layout.candidate_slot][layout.node_candidate])
    for index in range(len(layout.steps) - 1, 1, -1):
        ways = _arrivals(layout, transitions, forward, index)
        shares, _ = _group_softmax(ways.scores, ways.groups, ways.group_count)
        mass = posterior[layout.steps[index].nodes]
        if ways.node_groups is not None:
            mass = _group_sum(mass, ways.node_groups, ways.group_count)
        posterior.scatter_add_(0, ways.sources, shares.mul_(mass.index_select(0, ways.groups)))
    found = _group_sum(posterior, layout.node_candidate, len(layout.candidate_slot))
    # Rounding makes the total drift from 1 along a long sequence.
    totals = _group_sum(found, layout.candidate_slot, len(layout.slot_row))
    return found.div_(totals.where(totals > 0, 1.0).index_select(0, layout.candidate_slot))
