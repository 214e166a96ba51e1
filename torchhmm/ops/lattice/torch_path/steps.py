"""What the lattice's recurrences share: a step is a gather over edges and a reduction into nodes."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchhmm.ops.lattice.torch_path.edges import EdgeTable
from torchhmm.ops.lattice.torch_path.layout import Group, Layout
from torchhmm.ops.lattice.types import Lattice, Transitions
from torchhmm.ops.numerics import LOG_ZERO, MAX_SWEEPS


class Arrivals(NamedTuple):
    """The ways into one step, in groups that are each reduced to one score."""

    scores: Tensor
    """The score of the paths that take each way."""
    sources: Tensor
    """The node that each way leaves."""
    groups: Tensor
    """The group of each way."""
    group_count: int
    node_groups: Tensor | None
    """The group that each of the step's nodes draws on; None if every node has its own."""

    def per_node(self, values: Tensor) -> Tensor:
        """A value for each node, from one for each group."""
        return values if self.node_groups is None else values.index_select(0, self.node_groups)


def arrivals(table: EdgeTable, prefixes: Tensor, index: int) -> Arrivals:
    """The ways into step `index`, where `prefixes` holds the score of the paths into each node."""
    layout = table.layout
    step = layout.steps[index]
    before = layout.steps[index - 1]
    # In a folded layout, step 1 follows both the STARTs and the last step.
    has_one_step_before = index > 1 or not layout.is_folded
    if not table.transitions.is_second_order and has_one_step_before:
        # The state two back does not matter, so it is reduced away once per previous candidate.
        first = before.candidates.start
        return Arrivals(
            scores=prefixes[before.nodes],
            sources=torch.arange(before.nodes.start, before.nodes.stop, device=prefixes.device),
            groups=layout.node_candidate[before.nodes] - first,
            group_count=before.candidates.stop - first,
            node_groups=layout.node_previous[step.nodes] - first,
        )
    edges = table.into(index)
    scores = prefixes.index_select(0, edges.sources)
    if edges.scores is not None:
        scores += edges.scores
    node_count = step.nodes.stop - step.nodes.start
    return Arrivals(
        scores=scores, sources=edges.sources, groups=edges.targets, group_count=node_count, node_groups=None
    )


def group_max(values: Tensor, groups: Tensor, count: int) -> Tensor:
    return values.new_full((count,), LOG_ZERO).scatter_reduce_(0, groups, values, "amax")


class Forward(NamedTuple):
    """A forward pass over one group of sequences."""

    layout: Layout
    edges: EdgeTable
    scores: Tensor
    """The score of the paths into each node."""
    shifts: Tensor
    """What was subtracted from the nodes of each slot."""

    def row_shifts(self) -> Tensor:
        """All that was subtracted along each sequence."""
        return self.shifts.new_zeros(len(self.layout.rows)).index_add_(0, self.layout.slot_row, self.shifts)


def run_forward(
    lattice: Lattice, transitions: Transitions, group: Group, sweep: Callable[[Forward], None], tolerance: float
) -> Forward:
    """`sweep` fills in every step once. Folded sequences take sweeps until their last step stays within `tolerance`.

    If it does not come to rest, they are laid out again without folding.
    """
    layout = Layout(lattice, transitions, group)
    forward = Forward(
        layout=layout,
        edges=EdgeTable(layout, transitions),
        scores=torch.zeros_like(layout.node_score),
        shifts=layout.node_score.new_zeros(len(layout.slot_row)),
    )
    if not layout.is_folded:
        sweep(forward)
        return forward
    last_scores = forward.scores[layout.steps[-1].nodes]
    for _ in range(MAX_SWEEPS):
        entering = last_scores.clone()
        sweep(forward)
        if last_scores.allclose(entering, rtol=0, atol=tolerance, equal_nan=True):
            return forward
    return run_forward(lattice, transitions, group.unfolded(), sweep, tolerance)
