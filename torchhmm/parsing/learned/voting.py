"""Turns the posteriors of a pruned forest into votes, and brings what the host needs of it back in few copies.

A rule's *vote* is the mean over the grammars of its log posterior.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchhmm.ops.backend import Backend
from torchhmm.ops.forest import Forest, ForestPosteriors, best_edges
from torchhmm.ops.forest.types import BestEdges
from torchhmm.parsing.grammar.binarised import Derivation
from torchhmm.parsing.learned.forests import ScoredEdges, ScoredNodes, SentenceForest

# What one grammar's near-zero posterior can cost a rule that the others want.
_LEAST_VOTE = 1e-12


class ScoredBatch(NamedTuple):
    """The V nodes that the plain grammar keeps of a batch's charts, as the latent grammars score them."""

    forest: Forest
    """Its edges' rules are steps."""
    places: Tensor
    """[V, 4]: each node's sentence, start, width and symbol."""
    leaf_nodes: Tensor
    leaf_steps: Tensor
    """[V]; -1 for a node that is no leaf."""
    posteriors: ForestPosteriors
    log_probs: list[float]
    """Of each sentence."""


def best_derivations(batch: ScoredBatch, backend: Backend) -> list[Derivation | None]:
    """Each sentence's derivation with the most votes."""
    forest = batch.forest
    _, best = _best_below_each_node(batch, backend)
    # A last column stands for the edge of a leaf, which has no children.
    edges = torch.nn.functional.pad(torch.stack([forest.rules, forest.lefts, forest.rights]), (0, 1), value=-1)
    chosen = edges[:, best.edges]
    torch.maximum(chosen[0], batch.leaf_steps, out=chosen[0])
    on_host = torch.cat([chosen.flatten(), forest.roots]).int().cpu().numpy()
    steps, lefts, rights = on_host[: chosen.numel()].reshape(chosen.shape)

    def derivation_below(root: int) -> Derivation:
        derivation = []
        waiting = [root]
        while waiting:
            node = waiting.pop()
            if node >= 0:
                derivation.append(steps.item(node))
                waiting += (rights.item(node), lefts.item(node))
        return derivation

    roots = zip(on_host[chosen.numel() :].tolist(), batch.log_probs, strict=True)
    return [derivation_below(root) if log_prob > -math.inf else None for root, log_prob in roots]


def sentence_forests(batch: ScoredBatch, backend: Backend) -> list[SentenceForest | None]:
    """Each sentence's whole forest, on the host."""
    forest = batch.forest
    edge_votes, best = _best_below_each_node(batch, backend)
    # Stacked, so that the host waits once for several.
    starts, widths, leaf_steps = torch.stack([batch.places[:, 1], batch.places[:, 2], batch.leaf_steps]).cpu().numpy()
    node_posteriors, totals = torch.stack([batch.posteriors.nodes.sum(1).mean(1), best.totals]).cpu().numpy()
    nodes = ScoredNodes(
        starts=starts, widths=widths, leaf_steps=leaf_steps, posteriors=node_posteriors, best_totals=totals
    )
    edge_columns = [forest.parents, forest.lefts, forest.rights, forest.rules]
    parents, lefts, rights, steps = torch.stack(edge_columns).cpu().numpy()
    edge_posteriors, votes = torch.stack([batch.posteriors.edges.mean(1), edge_votes]).cpu().numpy()
    edges = ScoredEdges(
        parents=parents, lefts=lefts, rights=rights, steps=steps, posteriors=edge_posteriors, votes=votes
    )

    first_nodes = forest.first_nodes.tolist()
    forests: list[SentenceForest | None] = []
    for index, root in enumerate(forest.roots.tolist()):
        node_range = range(first_nodes[index], first_nodes[index + 1])
        has_parse = batch.log_probs[index] > -math.inf
        forests.append(SentenceForest(root, node_range, nodes, edges) if has_parse else None)
    return forests


def _best_below_each_node(batch: ScoredBatch, backend: Backend) -> tuple[Tensor, BestEdges]:
    """The edges' votes, and the trees that have the most."""
    edge_votes = _votes(batch.posteriors.edges)
    leaf_posteriors = batch.posteriors.nodes.index_select(0, batch.leaf_nodes).sum(1)
    leaf_votes = edge_votes.new_full(batch.leaf_steps.shape, -math.inf)
    leaf_votes.index_copy_(0, batch.leaf_nodes, _votes(leaf_posteriors))
    return edge_votes, best_edges(batch.forest, edge_votes, leaf_votes, backend=backend)


def _votes(posteriors: Tensor) -> Tensor:
    """[n], from [n, G]."""
    return posteriors.clamp(min=_LEAST_VOTE).log_().mean(1)
