"""Orders a forest so that each level is a few batched matrix products.

The nodes are renumbered level by level. A level's edges are sorted by rule, and laid into *slots*. The slots come in
*blocks* of one size, and all the edges of a block have the same rule, so that one matrix serves them.
"""

from itertools import pairwise
from typing import NamedTuple

import torch
from torch import Tensor

from torchhmm.ops.forest.types import Forest
from torchhmm.ops.segments import expand

# On a CPU, a product with fewer than 16 columns takes as long as one with 16.
_CPU_BLOCK_SIZES = (16, 32, 64)
_DEVICE_BLOCK_SIZES = (2, 4, 8, 16, 32, 64)
# Fetching a block's matrix costs about as much as this many more slots.
_SLOTS_PER_MATRIX = 6


class Bags(NamedTuple):
    """For some consecutive nodes, the rows of a table that each adds up."""

    rows: Tensor
    firsts: Tensor
    """Where each node's rows start."""


class Level(NamedTuple):
    nodes: slice
    slots: slice
    from_below: Bags
    """Each node's edges, as slots counted from the level's first."""
    from_above: Bags
    """Where each node is a child: twice the slot, plus 1 for a right child."""


class Schedule:
    """The first level holds all the nodes that have no edge. After the V nodes come the spare node, and a dead one."""

    def __init__(self, forest: Forest, rule_count: int) -> None:
        node_count = len(forest.levels)
        has_edges = torch.zeros_like(forest.levels).index_fill_(0, forest.parents, 1)
        keys, self.old_numbers = ((forest.levels + 1) * has_edges).sort(stable=True)
        _, node_levels, level_sizes = keys.unique_consecutive(return_inverse=True, return_counts=True)
        self.new_numbers = _inverse(self.old_numbers)
        parents = self.new_numbers.index_select(0, forest.parents)
        edge_levels = node_levels.index_select(0, parents)
        block_levels = self._lay_slots(edge_levels * rule_count + forest.rules, rule_count)

        lefts = self.new_numbers.index_select(0, forest.lefts)
        rights = self.new_numbers[forest.rights].where(forest.rights >= 0, node_count)
        children = torch.stack([lefts, rights], 1)
        self.slot_count = len(block_levels) * self.block_size
        self.children = children.new_full((self.slot_count, 2), node_count + 1).index_copy_(
            0, self.edge_slots, children
        )
        """[slots, 2]; the dead node in a slot that only fills up a block."""

        first_nodes = torch.nn.functional.pad(level_sizes.cumsum(0), (1, 0))
        places = parents - first_nodes.index_select(0, edge_levels)
        self.parents = places.new_zeros(self.slot_count).index_copy_(0, self.edge_slots, places)
        """[slots], counted from the level's first node."""

        level_numbers = torch.arange(len(first_nodes), device=keys.device)
        first_slots = torch.searchsorted(block_levels, level_numbers) * self.block_size
        slots_in_level = self.edge_slots - first_slots.index_select(0, edge_levels)
        child_rows = torch.stack([2 * self.edge_slots, 2 * self.edge_slots + 1], 1)
        node_ranges = _ranges(first_nodes)
        from_below = _bags(parents, slots_in_level, node_levels, first_nodes, node_ranges)
        from_above = _bags(children.flatten(), child_rows.flatten(), node_levels, first_nodes, node_ranges)
        self.levels = list(map(Level, node_ranges, _ranges(first_slots), from_below, from_above))

    def _lay_slots(self, keys: Tensor, rule_count: int) -> Tensor:
        """From each edge's level and rule, as one key. Returns the level of each block."""
        sorted_keys, order = keys.sort(stable=True)
        group_keys, group_sizes = sorted_keys.unique_consecutive(return_counts=True)
        block_sizes = _CPU_BLOCK_SIZES if keys.is_cpu else _DEVICE_BLOCK_SIZES
        sizes = torch.tensor(block_sizes).to(keys.device)[:, None]
        blocks_by_size = (group_sizes + sizes - 1) // sizes
        block_counts = blocks_by_size.sum(1).tolist()
        costs = [count * (size + _SLOTS_PER_MATRIX) for count, size in zip(block_counts, block_sizes, strict=True)]
        choice = costs.index(min(costs))
        self.block_size = block_sizes[choice]

        blocks = blocks_by_size[choice]
        _, slots = expand(group_sizes, (blocks.cumsum(0) - blocks) * self.block_size, len(keys))
        self.edge_slots = torch.empty_like(slots).index_copy_(0, order, slots)
        """[E]"""
        block_keys = group_keys.repeat_interleave(blocks, output_size=block_counts[choice])
        self.rules, self.block_rules = (block_keys % rule_count).unique(return_inverse=True)
        """The rules that are used, and each block's index among them."""
        return block_keys // rule_count


def _inverse(order: Tensor) -> Tensor:
    return torch.empty_like(order).index_copy_(0, order, torch.arange(len(order), device=order.device))


def _ranges(firsts: Tensor) -> list[slice]:
    return [slice(first, stop) for first, stop in pairwise(firsts.tolist())]


def _bags(
    owners: Tensor, rows: Tensor, node_levels: Tensor, first_nodes: Tensor, node_ranges: list[slice]
) -> list[Bags]:
    """For each level. `owners` says which node adds each of the `rows`; those of the spare node are left out."""
    sorted_owners, order = owners.sort(stable=True)
    sorted_rows = rows.index_select(0, order)
    firsts = torch.searchsorted(sorted_owners, torch.arange(len(node_levels) + 1, device=owners.device))
    level_firsts = firsts.index_select(0, first_nodes)
    firsts = firsts[:-1] - level_firsts.index_select(0, node_levels)
    return [
        Bags(rows=sorted_rows[row_range], firsts=firsts[nodes])
        for row_range, nodes in zip(_ranges(level_firsts), node_ranges, strict=True)
    ]
