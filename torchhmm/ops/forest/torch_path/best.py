"""Finds the best tree below each node of a forest."""

import torch
from torch import Tensor

from torchhmm.ops.forest.types import BestEdges, Forest
from torchhmm.ops.numerics import LOG_ZERO


def best_edges(forest: Forest, scores: Tensor, leaves: Tensor) -> BestEdges:
    # A unary edge's right child reads a spare 0 at the end.
    totals = torch.cat([leaves, leaves.new_zeros(1)])
    rights = forest.rights.where(forest.rights >= 0, len(leaves))
    levels, order = forest.levels.index_select(0, forest.parents).sort(stable=True)
    sizes = levels.unique_consecutive(return_counts=True)[1].tolist()
    columns = (column.index_select(0, order).split(sizes) for column in (forest.parents, forest.lefts, rights, scores))
    for parents, level_lefts, level_rights, level_scores in zip(*columns, strict=True):
        totals.scatter_reduce_(0, parents, _edge_totals(totals, level_lefts, level_rights, level_scores), "amax")

    edge_totals = _edge_totals(totals, forest.lefts, rights, scores)
    is_best = (edge_totals == totals.index_select(0, forest.parents)) & (edge_totals > LOG_ZERO)
    no_edge = len(scores)
    candidates = torch.arange(no_edge, device=scores.device).where(is_best, no_edge)
    best = torch.full_like(forest.levels, no_edge).scatter_reduce_(0, forest.parents, candidates, "amin")
    return BestEdges(totals=totals[:-1], edges=best.where(best < no_edge, -1))


def _edge_totals(totals: Tensor, lefts: Tensor, rights: Tensor, scores: Tensor) -> Tensor:
    return totals.index_select(0, lefts).add_(totals.index_select(0, rights)).add_(scores)
