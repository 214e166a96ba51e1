"""Forward-backward's torch path over a lattice.

It works in float64, as the CPU's kernel does, and no sum depends on the order of its terms. So a confidence has the
same digits in every run and on every device that has float64.
"""

import torch
from torch import Tensor

from torchhmm.ops.lattice.torch_path.layout import candidate_counts, group_sequences
from torchhmm.ops.lattice.torch_path.steps import Forward, arrivals, group_max, run_forward
from torchhmm.ops.lattice.types import Lattice, LatticeMarginals, Transitions
from torchhmm.ops.numerics import LOG_ZERO, finite_or_zero, reciprocal_or_zero, widest_float
from torchhmm.ops.segments import expand, order_free_sum
from torchhmm.ops.transfer import send

# How far apart the pieces of a folded sequence may be where they meet.
_TOLERANCES = {torch.float32: 1e-5, torch.float64: 1e-11}


def marginals(lattice: Lattice, transitions: Transitions) -> LatticeMarginals:
    dtype, wide = lattice.emissions.dtype, widest_float(lattice.emissions)
    lattice = lattice._replace(emissions=lattice.emissions.to(wide))
    transitions = transitions._replace(pairs=transitions.pairs.to(wide))
    counts, _ = candidate_counts(lattice)
    posteriors = lattice.emissions.new_empty(int(counts.sum()), dtype=dtype)
    destinations = send(counts.cumsum(0) - counts, posteriors.device)
    log_partition = lattice.emissions.new_zeros(len(lattice.lengths))
    for group in group_sequences(lattice, transitions):
        forward = run_forward(lattice, transitions, group, _filter, _TOLERANCES[wide])
        layout, totals = forward.layout, forward.row_shifts()
        log_partition[layout.rows] = totals
        smoothed = _smooth(forward, totals > LOG_ZERO).to(dtype)
        sizes, firsts = layout.slot_count[layout.word_slots], layout.slot_first[layout.word_slots]
        words, sources = expand(sizes, firsts, layout.word_candidates)
        posteriors[sources + (destinations[layout.word_positions] - firsts)[words]] = smoothed[sources]
    return LatticeMarginals(posteriors, log_partition.to(dtype))


def _group_softmax(values: Tensor, groups: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """Each value's share of its group, and each group's logsumexp."""
    peaks = finite_or_zero(group_max(values, groups, count))
    weights = (values - peaks.index_select(0, groups)).exp_()
    totals = order_free_sum(weights, groups, count)
    return weights.mul_(reciprocal_or_zero(totals).index_select(0, groups)), totals.log_().add_(peaks)


def _filter(forward: Forward) -> None:
    """Fills in each node's log-probability given its sequence so far."""
    layout, scores, gains = forward.layout, forward.scores, forward.shifts
    for index, step in enumerate(layout.steps[1:], start=1):
        ways = arrivals(forward.edges, scores, index)
        _, arriving = _group_softmax(ways.scores, ways.groups, ways.group_count)
        current = ways.per_node(arriving) + layout.node_score[step.nodes]
        slots = layout.node_slots(step)
        _, gains[step.slots] = _group_softmax(current, slots, step.size)
        scores[step.nodes] = current - finite_or_zero(gains[step.slots]).index_select(0, slots)


def _smooth(forward: Forward, is_possible: Tensor) -> Tensor:
    """Each candidate's posterior. A node hands its posterior back to the edges into it, by their shares."""
    layout = forward.layout

    def handed_back(index: int, receivers: slice) -> Tensor:
        ways = arrivals(forward.edges, forward.scores, index)
        shares, _ = _group_softmax(ways.scores, ways.groups, ways.group_count)
        mass = posterior[layout.steps[index].nodes]
        if ways.node_groups is not None:
            mass = order_free_sum(mass, ways.node_groups, ways.group_count)
        flows = shares.mul_(mass.index_select(0, ways.groups))
        return order_free_sum(flows, ways.sources - receivers.start, receivers.stop - receivers.start)

    node_slot = layout.candidate_slot[layout.node_candidate]
    is_stop = torch.zeros_like(layout.slot_row, dtype=torch.bool).index_fill_(0, layout.stop_slots, True)[node_slot]
    filtered = forward.scores.exp().where(is_possible[layout.slot_row][node_slot], 0.0)
    last_step = layout.steps[-1]
    last = last_step.nodes
    # A piece that ends in no STOP starts from a guess: what is known without the rest of its sequence.
    entering = filtered[last].masked_fill(is_stop[last], 0.0)
    while True:  # at worst, each sweep settles one more piece
        posterior = filtered.where(is_stop, 0.0)
        posterior[last] += entering
        for index in range(len(layout.steps) - 1, 1, -1):
            before = layout.steps[index - 1].nodes
            posterior[before] += handed_back(index, before)
        if not layout.is_folded:
            break
        # A total is never forgotten, so its drift alone would keep the pieces from agreeing.
        leaving = _normalised(handed_back(1, slice(0, last.stop))[last], layout.node_slots(last_step), last_step.size)
        if leaving.allclose(entering, rtol=0, atol=_TOLERANCES[leaving.dtype], equal_nan=True):
            break
        entering = leaving
    smoothed = order_free_sum(posterior, layout.node_candidate, len(layout.candidate_slot))
    return _normalised(smoothed, layout.candidate_slot, len(layout.slot_row))


def _normalised(posteriors: Tensor, slots: Tensor, count: int) -> Tensor:
    """Rounding makes a slot's total drift from 1 along a long sequence."""
    totals = order_free_sum(posteriors, slots, count)
    return posteriors / totals.where(totals > 0, 1.0).index_select(0, slots)
