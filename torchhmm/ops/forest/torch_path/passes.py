"""The inside and outside passes over a forest, with the rules applied as batched matrix products.

On a GPU, every node gathers what it needs, so that each run rounds alike. Only the counts are scattered.
"""

from collections.abc import Iterator

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

from torchhmm.ops.forest.torch_path.schedule import Level, Schedule
from torchhmm.ops.forest.types import Forest, ForestScores
from torchhmm.ops.numerics import LOG_ZERO, finite_or_zero, float_for_products

_CPU_CELLS = 1 << 20
_DEVICE_CELLS = 1 << 27


@torch.no_grad()
def inside_outside(forest: Forest, table: Tensor, scores: ForestScores, *, totals_only: bool) -> None:
    """Fills in `scores`; with `totals_only`, just their `scales`."""
    if not len(forest.levels):
        return
    with torch.autocast(table.device.type, enabled=False):
        passes = _Passes(forest, table, scores)
        schedule = passes.schedule
        for level in schedule.levels[1:]:
            passes.inside_step(level)
        torch.index_select(passes.scales, 0, schedule.new_numbers, out=scores.scales[:-1])
        if totals_only:
            return
        outside, slot_posteriors = passes.outside_pass(scores)
    torch.index_select(passes.inside, 0, schedule.new_numbers, out=scores.inside[:-1])
    torch.index_select(outside, 0, schedule.new_numbers, out=scores.outside[:-1])
    torch.index_select(slot_posteriors, 0, schedule.edge_slots, out=scores.edge_posteriors)


class _Outside:
    """The nodes' outside scores, which are what the edges above them hand down.

    A CPU adds each share to its node at once. A GPU would do so in no fixed order, so there the shares wait by slot
    until the node collects them.
    """

    def __init__(self, schedule: Schedule, scores: Tensor) -> None:
        self.scores = scores
        self._schedule = schedule
        self._waiting = None if scores.is_cpu else scores.new_empty(2 * schedule.slot_count, *scores.shape[1:])

    def room_for(self, slots: slice) -> Tensor:
        """[slots, 2, K, G], for the shares of the left and of the right children."""
        if self._waiting is None:
            return self.scores.new_empty(slots.stop - slots.start, 2, *self.scores.shape[1:])
        return self._waiting.unflatten(0, (-1, 2))[slots]

    def hand_over(self, slots: slice, shares: Tensor) -> None:
        if self._waiting is None:
            children = self._schedule.children[slots].flatten()
            self.scores.flatten(1).index_add_(0, children, shares.view(len(children), -1))

    def of(self, level: Level) -> Tensor:
        """[nodes, K, G], once all the levels above have handed over."""
        scores = self.scores[level.nodes]
        rows, firsts = level.from_above
        if self._waiting is not None and len(rows):
            shares = self._waiting.flatten(1).index_select(0, rows)
            places = torch.arange(len(rows), device=rows.device)
            scores += embedding_bag(places, shares, firsts, mode="sum").view(scores.shape)
        return scores


class _Passes:
    """Its tables are by the schedule's node numbers. In a product, the axes are [blocks, G, sub-symbols, slots]."""

    def __init__(self, forest: Forest, table: Tensor, scores: ForestScores) -> None:
        self.schedule = schedule = Schedule(forest, len(table))
        self._cells_at_once = _CPU_CELLS if table.is_cpu else _DEVICE_CELLS
        _, _, _, self._size, self._grammars = table.shape
        self._product_type = float_for_products(table)
        used_rules = table.index_select(0, schedule.rules).flatten(1, 2)
        self._matrices = used_rules.permute(0, 3, 2, 1).to(self._product_type).contiguous()
        """[rules, G, K, K²]: by parent, then by right and left child."""

        spare_node = len(forest.levels)
        self._old_numbers = torch.nn.functional.pad(schedule.old_numbers, (0, 2), value=spare_node)
        self.inside = scores.inside.index_select(0, self._old_numbers)
        self.scales = scores.scales.index_select(0, self._old_numbers)
        self.scales[-1].fill_(LOG_ZERO)
        self._reciprocals = torch.empty_like(self.scales)
        """Of the totals by which each node's sums were divided."""
        self._factors = self.scales.new_empty(schedule.slot_count, self._grammars)
        """Each edge's children's scales, over the greatest among its parent's edges."""

    def inside_step(self, level: Level) -> None:
        schedule = self.schedule
        parents = schedule.parents[level.slots]
        child_scales = self.scales.index_select(0, schedule.children[level.slots].flatten())
        edge_scales = child_scales[0::2] + child_scales[1::2]
        scales = self.scales[level.nodes]
        scales.scatter_reduce_(0, parents[:, None].expand_as(edge_scales), edge_scales, "amax")
        torch.exp(edge_scales.sub_(finite_or_zero(scales).index_select(0, parents)), out=self._factors[level.slots])

        edge_sums = self.inside.new_empty(len(parents), self._size, self._grammars)
        for slots in self._pieces(level):
            lefts, rights = self._children(slots)
            sums = _product(self._matrices_of(slots), _pairs(lefts, rights), lefts.dtype)
            target = edge_sums[slots.start - level.slots.start : slots.stop - level.slots.start]
            self._by_block(target).copy_(sums)
        edge_sums *= self._factors[level.slots, None]
        node_sums = embedding_bag(level.from_below.rows, edge_sums.flatten(1), level.from_below.firsts, mode="sum")
        node_sums = node_sums.view(-1, self._size, self._grammars)

        # Each node's total moves into its scale.
        totals = node_sums.sum(1)
        reciprocals = torch.reciprocal(totals, out=self._reciprocals[level.nodes]).nan_to_num_(posinf=0)
        torch.mul(node_sums, reciprocals[:, None], out=self.inside[level.nodes])
        scales += totals.log_()

    def outside_pass(self, scores: ForestScores) -> tuple[Tensor, Tensor]:
        """The nodes' outside scores, and [slots, G] the edges' posteriors."""
        schedule = self.schedule
        outside = _Outside(schedule, scores.outside.index_select(0, self._old_numbers))
        outside.scores.masked_fill_(self.scales[:, None] == LOG_ZERO, 0)
        posteriors = torch.empty_like(self._factors)
        counts = None if scores.counts is None else torch.zeros_like(self._matrices)
        for level in reversed(schedule.levels[1:]):
            node_shares = outside.of(level) * self._reciprocals[level.nodes, None]
            self._hand_down(level, node_shares, outside, posteriors, counts)
        outside.of(schedule.levels[0])
        if counts is not None and scores.counts is not None:
            by_rule = counts.permute(0, 3, 2, 1).to(posteriors.dtype)
            scores.counts.flatten(1, 2).index_copy_(0, schedule.rules, by_rule)
        return outside.scores, posteriors

    def _hand_down(
        self, level: Level, node_shares: Tensor, outside: _Outside, posteriors: Tensor, counts: Tensor | None
    ) -> None:
        for slots in self._pieces(level):
            above = node_shares.index_select(0, self.schedule.parents[slots]).mul_(self._factors[slots, None])
            above = self._by_block(above).contiguous()
            lefts, rights = self._children(slots)
            to_pairs = _product(self._matrices_of(slots).mT, above, lefts.dtype).unflatten(2, (self._size, self._size))
            to_left = (to_pairs * rights[:, :, :, None]).sum(2)
            shares = outside.room_for(slots)
            self._by_block(shares[:, 0]).copy_(to_left)
            self._by_block(shares[:, 1]).copy_(to_pairs.mul_(lefts[:, :, None]).sum(3))
            outside.hand_over(slots, shares)
            self._by_block(posteriors[slots, None]).copy_(to_left.mul_(lefts).sum(2, keepdim=True))
            if counts is not None:
                uses = _product(above.to(counts.dtype), _pairs(lefts, rights).mT, counts.dtype)
                counts.index_add_(0, self._rules_of(slots), uses)

    def _pieces(self, level: Level) -> Iterator[slice]:
        """The level's slots, as many whole blocks at a time as memory allows."""
        block_size = self.schedule.block_size
        cells_per_block = self._grammars * self._size**2 * (block_size + self._size)
        step = max(self._cells_at_once // cells_per_block, 1) * block_size
        for first in range(level.slots.start, level.slots.stop, step):
            yield slice(first, min(first + step, level.slots.stop))

    def _by_block(self, by_slot: Tensor) -> Tensor:
        """A view of [slots, K, G] as [blocks, G, K, slots of a block]."""
        return by_slot.unflatten(0, (-1, self.schedule.block_size)).permute(0, 3, 2, 1)

    def _children(self, slots: slice) -> tuple[Tensor, Tensor]:
        """The inside scores of the left and of the right children, by block."""
        gathered = self.inside.index_select(0, self.schedule.children[slots].flatten())
        by_block = gathered.view(-1, self.schedule.block_size, 2, self._size, self._grammars)
        lefts, rights = by_block.permute(2, 0, 4, 3, 1).contiguous()
        return lefts, rights

    def _rules_of(self, slots: slice) -> Tensor:
        block_size = self.schedule.block_size
        return self.schedule.block_rules[slots.start // block_size : slots.stop // block_size]

    def _matrices_of(self, slots: slice) -> Tensor:
        return self._matrices.index_select(0, self._rules_of(slots))


def _pairs(lefts: Tensor, rights: Tensor) -> Tensor:
    """[blocks, G, K², slots of a block]"""
    return (rights[:, :, :, None] * lefts[:, :, None]).flatten(2, 3)


def _product(matrices: Tensor, columns: Tensor, dtype: torch.dtype) -> Tensor:
    """For each block and grammar. It is taken in the type of the `matrices`, and returned in `dtype`."""
    products = torch.bmm(matrices.flatten(0, 1), columns.flatten(0, 1).to(matrices.dtype))
    return products.to(dtype).unflatten(0, columns.shape[:2])
