"""The torch path over a packed forest. It takes all the edges whose parents are on one level at once."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torchhmm.ops.forest.types import BestEdges, Forest, ForestScores
from torchhmm.ops.numerics import LOG_ZERO, finite_or_zero, reciprocal_or_zero
from torchhmm.ops.scatter import add_to_rows

_CELLS_AT_ONCE = 1 << 22


class _Piece(NamedTuple):
    """Some n edges of one level."""

    edges: Tensor
    parents: Tensor
    lefts: Tensor
    rights: Tensor
    """The spare node, for a unary edge."""
    probabilities: Tensor
    """[n, K, K, K, G]: of each edge's rule."""


def inside_outside(forest: Forest, table: Tensor, scores: ForestScores) -> None:
    """Fills in `scores`."""
    levels = _edges_by_level(forest)
    # A last digit can choose between two trees, and a resumed parse must choose alike. Training makes no such promise.
    order_free = scores.counts is None
    factors = _inside_pass(forest, table, scores, levels, order_free=order_free)
    _outside_pass(forest, table, scores, levels, factors, order_free=order_free)


def best_edges(forest: Forest, scores: Tensor, leaves: Tensor) -> BestEdges:
    no_edge = len(scores)
    # A unary edge's right child, -1, reads the spare 0 at the end.
    totals = torch.cat([leaves, leaves.new_zeros(1)])
    best = torch.full_like(forest.levels, no_edge)
    for edges in _edges_by_level(forest):
        parents = forest.parents[edges]
        edge_totals = totals[forest.lefts[edges]] + totals[forest.rights[edges]] + scores[edges]
        totals.scatter_reduce_(0, parents, edge_totals, "amax")
        is_best = (edge_totals == totals[parents]) & (edge_totals > LOG_ZERO)
        best.scatter_reduce_(0, parents, edges.where(is_best, no_edge), "amin")
    return BestEdges(totals=totals[:-1], edges=best.where(best < no_edge, -1))


def _edges_by_level(forest: Forest) -> tuple[Tensor, ...]:
    levels, order = forest.levels[forest.parents].sort(stable=True)
    _, sizes = levels.unique_consecutive(return_counts=True)
    return order.split(sizes.tolist())


def _pieces(forest: Forest, table: Tensor, level: Tensor) -> Iterator[_Piece]:
    """The edges of a level, as many at a time as memory allows."""
    spare_node = len(forest.levels)
    for edges in level.split(max(_CELLS_AT_ONCE // table[0].numel(), 1)):
        rights = forest.rights[edges]
        yield _Piece(
            edges=edges,
            parents=forest.parents[edges],
            lefts=forest.lefts[edges],
            rights=rights.where(rights >= 0, spare_node),
            probabilities=table[forest.rules[edges]],
        )


def _inside_pass(
    forest: Forest, table: Tensor, scores: ForestScores, levels: tuple[Tensor, ...], *, order_free: bool
) -> Tensor:
    """Fills in `inside` and `scales`. Returns [E, G] factors: each edge's children's scales over its parent's."""
    inside = scores.inside
    scales = scores.scales
    factors = torch.empty_like(scores.edge_posteriors)
    totals = torch.zeros_like(scales)
    for level in levels:
        # Each parent starts with the greatest scale among its edges.
        parents = forest.parents[level]
        edge_scales = scales[forest.lefts[level]] + scales[forest.rights[level]]
        scales.scatter_reduce_(0, parents[:, None].expand_as(edge_scales), edge_scales, "amax")
        factors[level] = (edge_scales - finite_or_zero(scales[parents])).exp()
        for piece in _pieces(forest, table, level):
            pairs = inside[piece.rights, :, None] * inside[piece.lefts, None] * factors[piece.edges, None, None]
            sums = (piece.probabilities * pairs[:, :, :, None]).sum((1, 2))
            add_to_rows(inside, piece.parents, sums, order_free=order_free)
            add_to_rows(totals, piece.parents, sums.sum(1), order_free=order_free)
        # Then its total moves into its scale. A parent with several edges is written several times, always alike.
        reciprocals = reciprocal_or_zero(totals[parents])
        factors[level] *= reciprocals
        inside[parents] = inside[parents] * reciprocals[:, None]
        scales[parents] = scales[parents] + totals[parents].log()
    return factors


def _outside_pass(
    forest: Forest,
    table: Tensor,
    scores: ForestScores,
    levels: tuple[Tensor, ...],
    factors: Tensor,
    *,
    order_free: bool,
) -> None:
    """Fills in `outside`, `edge_posteriors` and `counts`."""
    inside = scores.inside
    outside = scores.outside
    outside.masked_fill_(scores.scales[:, None] == LOG_ZERO, 0)
    for level in reversed(levels):
        for piece in _pieces(forest, table, level):
            above = outside[piece.parents] * factors[piece.edges, None]
            to_pairs = (piece.probabilities * above[:, None, None]).sum(3)
            to_left = (to_pairs * inside[piece.rights, :, None]).sum(1)
            add_to_rows(outside, piece.lefts, to_left, order_free=order_free)
            to_right = (to_pairs * inside[piece.lefts, None]).sum(2)
            add_to_rows(outside, piece.rights, to_right, order_free=order_free)
            scores.edge_posteriors[piece.edges] = (to_left * inside[piece.lefts]).sum(1)
            if scores.counts is not None:
                pairs = inside[piece.rights, :, None] * inside[piece.lefts, None]
                scores.counts.index_add_(0, forest.rules[piece.edges], pairs[:, :, :, None] * above[:, None, None])
