"""The inputs and results of inside-outside over packed forests, with K sub-symbols and G grammars."""

from typing import NamedTuple

from torch import Tensor


class Forest(NamedTuple):
    """V nodes and E edges for B sentences; all int64. A node follows its children, and edges are sorted by parent."""

    first_nodes: Tensor
    """[B + 1]: each sentence's first node, and then the number of nodes."""
    roots: Tensor
    """[B]; -1 for none."""
    levels: Tensor
    """[V]: a node's level is above those of its children."""
    parents: Tensor
    """[E]"""
    lefts: Tensor
    """[E]"""
    rights: Tensor
    """[E]; -1 for a unary edge."""
    rules: Tensor
    """[E]: each edge's row in the table of rules."""


class Leaves(NamedTuple):
    nodes: Tensor
    """[L]"""
    scores: Tensor
    """[L, K, G] float32 log scores."""


class ForestScores(NamedTuple):
    """What the inside and outside passes fill in. A spare last node stands for a unary edge's missing child."""

    inside: Tensor
    """[V + 1, K, G]: each sub-symbol's share of its node's inside score."""
    scales: Tensor
    """[V + 1, G]: the log of each node's whole inside score."""
    outside: Tensor
    """[V + 1, K, G], scaled so that its product with `inside` is a posterior."""
    edge_posteriors: Tensor
    """[E, G]"""
    counts: Tensor | None
    """In the shape of the rule table, by which it must be multiplied to give expected counts."""


class ForestPosteriors(NamedTuple):
    log_partition: Tensor
    """[B, G], with the root's sub-symbols equally likely."""
    nodes: Tensor
    """[V, K, G]: the posterior of each node with each sub-symbol."""
    edges: Tensor
    """[E, G]: the posterior of each edge."""
    counts: Tensor | None
    """Expected counts in the shape of the rule table."""


class BestEdges(NamedTuple):
    totals: Tensor
    """[V]: the score of the best tree below each node."""
    edges: Tensor
    """[V]: that tree's top edge, the first among equals; -1 for a leaf."""
