"""Between derivations and the packed forests of `ops.forest`, in both directions."""

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from torchhmm.ops.forest import Forest
from torchhmm.parsing.grammar.binarised import Binarised, Derivation
from torchhmm.parsing.inference.enumeration import Choices, best_first
from torchhmm.parsing.inference.labelled_spans import SpanPosteriors


class TreeForest(NamedTuple):
    """A forest with one tree for each sentence. Its L leaves are listed in the order of the words."""

    forest: Forest
    leaf_nodes: Tensor
    """[L]"""
    leaf_steps: Tensor
    """[L], on the CPU."""


def forest_of(grammar: Binarised, derivations: list[Derivation], device: torch.device) -> TreeForest:
    """Each step of a derivation becomes a node. An edge's rule is its step."""
    levels: list[int] = []
    edges = []
    leaves: list[tuple[int, int]] = []
    for derivation in derivations:
        # Read backwards, a derivation gives children before their parent, and the left child last.
        unattached: list[int] = []
        leaves_from_right = []
        for step in reversed(derivation):
            node = len(levels)
            children = [unattached.pop() for _ in grammar.steps[step].children]
            levels.append(1 + max((levels[child] for child in children), default=0))
            unattached.append(node)
            if children:
                right = children[1] if len(children) == 2 else -1
                edges.append((node, children[0], right, step))
            else:
                leaves_from_right.append((node, step))
        leaves += reversed(leaves_from_right)

    first_nodes = torch.tensor(np.cumsum([0, *map(len, derivations)]), device=device)
    parents, lefts, rights, steps = torch.tensor(edges, device=device).T.contiguous()
    forest = Forest(
        first_nodes=first_nodes,
        roots=first_nodes[1:] - 1,
        levels=torch.tensor(levels, device=device),
        parents=parents,
        lefts=lefts,
        rights=rights,
        rules=steps,
    )
    leaf_nodes, leaf_steps = torch.tensor(leaves).unbind(1)
    return TreeForest(forest=forest, leaf_nodes=leaf_nodes.to(device), leaf_steps=leaf_steps)


class ScoredNodes(NamedTuple):
    """The V nodes of a batch's forest, on the host. Each array is [V]."""

    starts: ndarray
    widths: ndarray
    leaf_steps: ndarray
    """-1 for a node that is no leaf."""
    posteriors: ndarray
    best_totals: ndarray
    """The summed votes of the best tree below the node."""


class ScoredEdges(NamedTuple):
    """The E edges of a batch's forest, on the host and sorted by parent. Each array is [E]."""

    parents: ndarray
    lefts: ndarray
    rights: ndarray
    """-1 for a unary edge."""
    steps: ndarray
    posteriors: ndarray
    votes: ndarray
    """The mean over the grammars of the log posterior."""

    def of_nodes(self, first: int, stop: int) -> range:
        """The edges whose parents are in that range."""
        first_edge, stop_edge = self.parents.searchsorted([first, stop])
        return range(first_edge, stop_edge)

    def children_of(self, edge: int) -> list[int]:
        left = self.lefts.item(edge)
        right = self.rights.item(edge)
        return [left] if right < 0 else [left, right]


class SentenceForest(NamedTuple):
    """One sentence's view of its batch's forest."""

    root: int
    node_range: range
    nodes: ScoredNodes
    edges: ScoredEdges

    def derivations(self) -> Iterator[Derivation]:
        """All of them, in order of their summed votes."""
        edges = self.edges
        totals = self.nodes.best_totals

        def choices_of(node: int) -> Choices[int]:
            leaf_step = self.nodes.leaf_steps.item(node)
            if leaf_step >= 0:
                return Choices(scores=[0.0], expand=lambda rank: (leaf_step, []))
            below = np.array(edges.of_nodes(node, node + 1), np.int64)
            rights = edges.rights[below]
            scores = totals[edges.lefts[below]] + np.where(rights >= 0, totals[rights], 0) + edges.votes[below]
            order = (-scores).argsort(kind="stable")[: np.count_nonzero(scores > -np.inf)]
            ranked = below[order].tolist()

            def expand(rank: int) -> tuple[int, list[int]]:
                return edges.steps.item(ranked[rank]), edges.children_of(ranked[rank])

            return Choices(scores=scores[order].tolist(), expand=expand)

        return (derivation for _, derivation in best_first(self.root, choices_of))

    def labelled_spans(self, grammar: Binarised) -> SpanPosteriors:
        """Each edge and each leaf adds its posterior to the brackets that its step opens."""
        nodes = np.arange(self.node_range.start, self.node_range.stop)
        leaves = nodes[self.nodes.leaf_steps[nodes] >= 0]
        edge_range = self.edges.of_nodes(self.node_range.start, self.node_range.stop)
        edges = slice(edge_range.start, edge_range.stop)

        parents = np.concatenate([self.edges.parents[edges], leaves])
        steps = np.concatenate([self.edges.steps[edges], self.nodes.leaf_steps[leaves]])
        masses = np.concatenate([self.edges.posteriors[edges], self.nodes.posteriors[leaves]])
        starts = self.nodes.starts[parents]
        ends = starts + self.nodes.widths[parents]

        totals: SpanPosteriors = defaultdict(float)
        for start, end, step, mass in zip(starts.tolist(), ends.tolist(), steps.tolist(), masses.tolist(), strict=True):
            if mass > 0:
                for label in grammar.steps[step].labels:
                    totals[label, start, end] += mass
        return dict(totals)
