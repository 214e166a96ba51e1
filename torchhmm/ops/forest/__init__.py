"""Inside-outside over packed forests whose symbols have K latent sub-symbols, for G grammars at once.

A treebank's trees are forests too, so this serves both EM (Matsuzaki, Miyao and Tsujii 2005) and parsing.
An edge costs a few K³ G contractions.
"""

import math
from collections.abc import Iterator
from functools import partial

import torch
from torch import Tensor

from torchhmm.ops.backend import Backend, use_fused
from torchhmm.ops.forest.types import Forest, ForestPosteriors, Leaves
from torchhmm.ops.numerics import LOG_ZERO, finite_or_zero, reciprocal_or_zero
from torchhmm.ops.scatter import add_to_rows

__all__ = ["Forest", "ForestPosteriors", "Leaves", "best_edges", "forest_posteriors"]

_CELLS_AT_ONCE = 1 << 22


def forest_posteriors(
    forest: Forest, table: Tensor, leaves: Leaves, *, count: bool = False, backend: Backend = "auto"
) -> ForestPosteriors:
    """`table` [rules, K, K, K, G] float32 has probabilities by right child, left child and parent.

    A unary rule uses only the right child's sub-symbol 0. G is at most 16, the lanes of the fused kernel.
    """
    size, grammars = table.shape[3:]
    # Inside scores are kept as shares, with the log of their total. A spare last node stands for "no child".
    inside, scales = (
        table.new_zeros(len(forest.levels) + 1, size, grammars),
        table.new_full((len(forest.levels) + 1, grammars), LOG_ZERO),
    )
    inside[leaves.nodes], scales[leaves.nodes] = leaves.scores.softmax(1), leaves.scores.logsumexp(1)
    inside[-1, 0], scales[-1] = 1, 0
    outside, edges = torch.zeros_like(inside), table.new_empty(len(forest.parents), grammars)
    outside[forest.roots[forest.roots >= 0]] = 1
    counts = torch.zeros_like(table) if count else None
    run_passes = _passes
    if use_fused(backend, table):
        from torchhmm.ops.forest.cpu import passes

        run_passes = passes.passes
    run_passes(forest, table, inside, scales, outside, edges, counts)
    totals = (scales[forest.roots] - math.log(size)).masked_fill_(forest.roots[:, None] < 0, LOG_ZERO)
    return ForestPosteriors(totals, inside.mul_(outside)[:-1], edges, counts if counts is None else counts.mul_(table))


def best_edges(forest: Forest, scores: Tensor, leaves: Tensor, *, backend: Backend = "auto") -> tuple[Tensor, Tensor]:
    """For [E] edge scores and [V] node scores that are -inf except at leaves: each node's [V] best total and edge.

    The edge is -1 for a leaf, and the first among equals.
    """
    if use_fused(backend, scores):
        from torchhmm.ops.forest.cpu import passes

        return passes.best_edges(forest, scores, leaves)
    totals, best = torch.cat([leaves, leaves.new_zeros(1)]), torch.full_like(forest.levels, len(scores))
    for edges in _by_level(forest):
        parents, own = forest.parents[edges], totals[forest.lefts[edges]] + totals[forest.rights[edges]] + scores[edges]
        totals.scatter_reduce_(0, parents, own, "amax")
        best.scatter_reduce_(0, parents, edges.where((own == totals[parents]) & (own > LOG_ZERO), len(scores)), "amin")
    return totals[:-1], best.where(best < len(scores), -1)


def _by_level(forest: Forest) -> tuple[Tensor, ...]:
    levels, order = forest.levels[forest.parents].sort(stable=True)
    return order.split(levels.unique_consecutive(return_counts=True)[1].tolist())


def _passes(
    forest: Forest,
    table: Tensor,
    inside: Tensor,
    scales: Tensor,
    outside: Tensor,
    posteriors: Tensor,
    counts: Tensor | None,
) -> None:
    """Fills in all but the first two. `outside` is scaled so that its product with `inside` is a posterior."""
    levels, factors = _by_level(forest), torch.empty_like(posteriors)
    spare = len(inside) - 1
    # A last digit can choose between two trees, and a resumed run must choose alike. Training makes no such promise.
    add = partial(add_to_rows, order_free=counts is None)

    def pieces(edges: Tensor) -> Iterator[tuple[Tensor, ...]]:
        for own in edges.split(max(_CELLS_AT_ONCE // table[0].numel(), 1)):
            rights = forest.rights[own]
            yield (
                own,
                forest.parents[own],
                forest.lefts[own],
                rights.where(rights >= 0, spare),
                table[forest.rules[own]],
            )

    totals = torch.zeros_like(scales)
    for edges in levels:
        parents, logs = forest.parents[edges], scales[forest.lefts[edges]] + scales[forest.rights[edges]]
        scales.scatter_reduce_(0, parents[:, None].expand_as(logs), logs, "amax")
        factors[edges] = (logs - finite_or_zero(scales[parents])).exp()
        for own, above, lefts, rights, rules in pieces(edges):
            pairs = inside[rights, :, None] * inside[lefts, None] * factors[own, None, None]
            sums = (rules * pairs[:, :, :, None]).sum((1, 2))
            add(inside, above, sums)
            add(totals, above, sums.sum(1))
        reciprocals = reciprocal_or_zero(totals[parents])
        factors[edges] *= reciprocals
        # A parent with several edges is written several times, always with the same value.
        inside[parents], scales[parents] = (
            inside[parents] * reciprocals[:, None],
            scales[parents] + totals[parents].log(),
        )
    outside *= scales[:, None] > LOG_ZERO
    for edges in reversed(levels):
        for own, above, lefts, rights, rules in pieces(edges):
            weights = outside[above] * factors[own, None]
            below = (rules * weights[:, None, None]).sum(3)
            to_left = (below * inside[rights, :, None]).sum(1)
            add(outside, lefts, to_left)
            add(outside, rights, (below * inside[lefts, None]).sum(2))
            posteriors[own] = (to_left * inside[lefts]).sum(1)
            if counts is not None:
                pairs = inside[rights, :, None] * inside[lefts, None]
                counts.index_add_(0, forest.rules[own], pairs[:, :, :, None] * weights[:, None, None])
