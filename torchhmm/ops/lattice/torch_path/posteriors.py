"""Forward-backward's torch path over a lattice.

It works in float64, as the CPU's kernel does, and no sum depends on the order of its terms. So a confidence has the
same digits in every run and on every device that has float64.
"""

import torch
from torch import Tensor

from torchhmm.ops.lattice.torch_path.layout import group_sequences
from torchhmm.ops.lattice.torch_path.steps import Forward, arrivals, group_max, run_forward
from torchhmm.ops.lattice.types import Lattice, LatticeMarginals, Transitions, candidate_counts
from torchhmm.ops.numerics import LOG_ZERO, finite_or_zero, reciprocal_or_zero, widest_float
from torchhmm.ops.segments import expand, order_free_sum
from torchhmm.ops.transfer import send

# How far apart the pieces of a folded sequence may be where they meet.
_TOLERANCES = {torch.float32: 1e-5, torch.float64: 1e-11}


def marginals(lattice: Lattice, transitions: Transitions) -> LatticeMarginals:
    dtype = lattice.emissions.dtype
    wide = widest_float(lattice.emissions)
    lattice, transitions = _widened(lattice, transitions, wide)
    counts, _ = candidate_counts(lattice)
    posteriors = lattice.emissions.new_empty(int(counts.sum()), dtype=dtype)
    # Where each position's candidates start in the result.
    destinations = send(counts.cumsum(0) - counts, posteriors.device)
    log_partition = lattice.emissions.new_zeros(len(lattice.lengths))
    for group in group_sequences(lattice, transitions):
        forward = run_forward(lattice, transitions, group, _filter, _TOLERANCES[wide])
        layout = forward.layout
        totals = forward.row_shifts()
        log_partition[layout.rows] = totals
        smoothed = _smooth(forward, totals > LOG_ZERO).to(dtype)
        firsts = layout.slot_first[layout.word_slots]
        words, candidates = expand(layout.slot_count[layout.word_slots], firsts, layout.word_candidates)
        shifts = destinations[layout.word_positions] - firsts
        posteriors[candidates + shifts[words]] = smoothed[candidates]
    return LatticeMarginals(marginals=posteriors, log_partition=log_partition.to(dtype))


def _widened(lattice: Lattice, transitions: Transitions, wide: torch.dtype) -> tuple[Lattice, Transitions]:
    """The triples may be many, so they stay as they are, and are widened as they are added."""
    wide_lattice = Lattice(
        lengths=lattice.lengths,
        symbols=lattice.symbols,
        offsets=lattice.offsets,
        states=lattice.states,
        emissions=lattice.emissions.to(wide),
    )
    wide_transitions = Transitions(
        pairs=transitions.pairs.to(wide),
        groups=transitions.groups,
        contexts=transitions.contexts,
        triples=transitions.triples,
    )
    return wide_lattice, wide_transitions


def _group_softmax(values: Tensor, groups: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """Each value's share of its group, and each group's logsumexp."""
    peaks = finite_or_zero(group_max(values, groups, count))
    weights = (values - peaks.index_select(0, groups)).exp_()
    totals = order_free_sum(weights, groups, count)
    return weights.mul_(reciprocal_or_zero(totals).index_select(0, groups)), totals.log_().add_(peaks)


def _filter(forward: Forward) -> None:
    """Fills in each node's log-probability given its sequence so far."""
    layout = forward.layout
    scores = forward.scores
    shifts = forward.shifts
    for index, step in enumerate(layout.steps[1:], start=1):
        ways = arrivals(forward.edges, scores, index)
        _, arriving = _group_softmax(ways.scores, ways.groups, ways.group_count)
        current = ways.per_node(arriving) + layout.node_score[step.nodes]
        slots = layout.node_slots(step)
        _, shifts[step.slots] = _group_softmax(current, slots, step.size)
        scores[step.nodes] = current - finite_or_zero(shifts[step.slots]).index_select(0, slots)


def _smooth(forward: Forward, is_possible: Tensor) -> Tensor:
    """Each candidate's posterior."""
    layout = forward.layout
    node_slot = layout.candidate_slot[layout.node_candidate]
    is_stop_slot = torch.zeros_like(layout.slot_row, dtype=torch.bool).index_fill_(0, layout.stop_slots, True)
    is_stop = is_stop_slot[node_slot]
    filtered = forward.scores.exp().where(is_possible[layout.slot_row][node_slot], 0.0)
    last_step = layout.steps[-1]
    last_nodes = last_step.nodes
    # A piece that ends in no STOP starts from a guess: what is known without the rest of its sequence.
    entering = filtered[last_nodes].masked_fill(is_stop[last_nodes], 0.0)
    while True:  # at worst, each sweep settles one more piece
        posterior = filtered.where(is_stop, 0.0)
        posterior[last_nodes] += entering
        for index in range(len(layout.steps) - 1, 1, -1):
            before = layout.steps[index - 1].nodes
            posterior[before] += _handed_back(forward, posterior, index, before)
        if not layout.is_folded:
            break
        leaving = _handed_back(forward, posterior, 1, slice(0, last_nodes.stop))[last_nodes]
        # An error in a slot's total passes undamped from piece to piece, and would keep them from ever agreeing.
        leaving = _normalised(leaving, layout.node_slots(last_step), last_step.size)
        if leaving.allclose(entering, rtol=0, atol=_TOLERANCES[leaving.dtype], equal_nan=True):
            break
        entering = leaving
    smoothed = order_free_sum(posterior, layout.node_candidate, len(layout.candidate_slot))
    return _normalised(smoothed, layout.candidate_slot, len(layout.slot_row))


def _handed_back(forward: Forward, posterior: Tensor, index: int, receivers: slice) -> Tensor:
    """What the nodes `receivers` get when those of step `index` share their `posterior` among the ways into them."""
    ways = arrivals(forward.edges, forward.scores, index)
    shares, _ = _group_softmax(ways.scores, ways.groups, ways.group_count)
    mass = posterior[forward.layout.steps[index].nodes]
    if ways.node_groups is not None:
        mass = order_free_sum(mass, ways.node_groups, ways.group_count)
    flows = shares.mul_(mass.index_select(0, ways.groups))
    return order_free_sum(flows, ways.sources - receivers.start, receivers.stop - receivers.start)


def _normalised(posteriors: Tensor, slots: Tensor, count: int) -> Tensor:
    """Rounding makes a slot's total drift from 1 along a long sequence."""
    totals = order_free_sum(posteriors, slots, count)
    return posteriors / totals.where(totals > 0, 1.0).index_select(0, slots)
