"""The inputs and results of inside-outside over packed forests."""

from typing import NamedTuple

from torch import Tensor


class Forest(NamedTuple):
    """V nodes and E edges for B sentences; all int64. A node follows its children, and edges are sorted by parent."""

    first_nodes: Tensor
    """[B + 1]"""
    roots: Tensor
    """[B]; -1 for none."""
    levels: Tensor
    """[V]: above those of the node's children."""
    parents: Tensor
    lefts: Tensor
    rights: Tensor
    """[E]; -1 for a unary edge."""
    rules: Tensor


class Leaves(NamedTuple):
    nodes: Tensor
    """[L]"""
    scores: Tensor
    """[L, K, G] float32 log scores."""


class ForestPosteriors(NamedTuple):
    log_partition: Tensor
    """[B, G], with the root's sub-symbols equally likely."""
    nodes: Tensor
    """[V, K, G]: the posterior of each node with each sub-symbol."""
    edges: Tensor
    """[E, G]"""
    counts: Tensor | None
    """Expected counts in the shape of the rule table."""
