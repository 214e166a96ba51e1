"""Inside-outside over packed forests whose symbols have K latent sub-symbols, for G grammars at once.

A treebank's trees are forests too, so this serves both EM (Matsuzaki, Miyao and Tsujii 2005) and parsing.
An edge costs a few K³ G contractions. These entry points choose between `torch_path` and the kernels in `cpu`.
"""

import math

import torch
from torch import Tensor

from torchhmm.ops.backend import Backend, use_fused
from torchhmm.ops.forest.torch_path import best as torch_best
from torchhmm.ops.forest.torch_path import passes as torch_passes
from torchhmm.ops.forest.types import BestEdges, Forest, ForestPosteriors, ForestScores, Leaves
from torchhmm.ops.numerics import LOG_ZERO

__all__ = ["Forest", "ForestPosteriors", "Leaves", "best_edges", "forest_posteriors", "forest_totals"]


def forest_posteriors(
    forest: Forest, table: Tensor, leaves: Leaves, *, count: bool = False, backend: Backend = "auto"
) -> ForestPosteriors:
    """The posterior of each node and edge under each grammar; with `count`, also the rules' expected counts.

    `table` [rules, K, K, K, G] float32 has probabilities by the sub-symbols of right child, left child and parent.
    A unary rule uses only the right child's sub-symbol 0. G is at most 16, since the kernel keeps the grammars side
    by side in one vector.
    """
    scores = _initial_scores(forest, table, leaves, count)
    _run_passes(forest, table, scores, backend, totals_only=False)
    return ForestPosteriors(
        log_partition=_root_totals(forest, scores),
        nodes=scores.inside.mul_(scores.outside)[:-1],
        edges=scores.edge_posteriors,
        counts=None if scores.counts is None else scores.counts.mul_(table),
    )


def forest_totals(forest: Forest, table: Tensor, leaves: Leaves, *, backend: Backend = "auto") -> Tensor:
    """[B, G]: just the `log_partition` of `forest_posteriors`."""
    scores = _initial_scores(forest, table, leaves, count=False)
    _run_passes(forest, table, scores, backend, totals_only=True)
    return _root_totals(forest, scores)


def best_edges(forest: Forest, scores: Tensor, leaves: Tensor, *, backend: Backend = "auto") -> BestEdges:
    """The best tree below each node, from [E] edge `scores`, and [V] node scores that are -inf except at `leaves`."""
    if use_fused(backend, scores):
        from torchhmm.ops.forest.cpu import best

        return best.best_edges(forest, scores, leaves)
    return torch_best.best_edges(forest, scores, leaves)


def _run_passes(forest: Forest, table: Tensor, scores: ForestScores, backend: Backend, *, totals_only: bool) -> None:
    if use_fused(backend, table):
        from torchhmm.ops.forest.cpu import passes

        passes.inside_outside(forest, table, scores)
    else:
        torch_passes.inside_outside(forest, table, scores, totals_only=totals_only)


def _root_totals(forest: Forest, scores: ForestScores) -> Tensor:
    sub_symbols = scores.inside.shape[1]
    totals = scores.scales[forest.roots] - math.log(sub_symbols)
    return totals.masked_fill_(forest.roots[:, None] < 0, LOG_ZERO)


def _initial_scores(forest: Forest, table: Tensor, leaves: Leaves, count: bool) -> ForestScores:
    """With the leaves' inside scores and the roots' outside scores filled in."""
    sub_symbols, grammars = table.shape[3:]
    nodes_with_spare = len(forest.levels) + 1
    inside = table.new_zeros(nodes_with_spare, sub_symbols, grammars)
    scales = table.new_full((nodes_with_spare, grammars), LOG_ZERO)
    inside[leaves.nodes] = leaves.scores.softmax(1)
    scales[leaves.nodes] = leaves.scores.logsumexp(1)
    inside[-1, 0] = 1
    scales[-1] = 0
    outside = torch.zeros_like(inside)
    # A missing root, -1, writes to the spare node, whose outside score nothing reads.
    outside[forest.roots] = 1
    return ForestScores(
        inside=inside,
        scales=scales,
        outside=outside,
        edge_posteriors=table.new_empty(len(forest.parents), grammars),
        counts=torch.zeros_like(table) if count else None,
    )
