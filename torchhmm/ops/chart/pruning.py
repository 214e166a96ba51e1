"""Keeps the likely part of a chart as a forest, for a finer model to score.

A node of the forest is a symbol over a span, and an edge is one use of a rule.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchhmm.ops.backend import Backend, use_fused
from torchhmm.ops.chart.spans import Spans
from torchhmm.ops.chart.torch_path.pruning import list_edges
from torchhmm.ops.chart.types import ChartRules, KeptNodes, Posteriors, Weights, Words, on_device
from torchhmm.ops.forest import Forest


class Pruned(NamedTuple):
    forest: Forest
    """Its rules are numbered with the binary ones first."""
    nodes: Tensor
    """[V, 4]: each node's sentence, start, width and symbol."""
    entry_nodes: Tensor
    """[L]: the node of each entry of the `Words`; -1 if it was pruned."""


def prune(
    rules: ChartRules,
    weights: Weights,
    words: Words,
    posteriors: Posteriors,
    least: float,
    *,
    backend: Backend = "auto",
) -> Pruned:
    """The forest of the uses of rules whose posterior probability is above `least`."""
    spans = Spans(words.lengths)
    inside = posteriors.inside
    node_spans, symbols = (posteriors.marginals > least).T.nonzero().unbind(1)
    places = torch.cat([on_device(spans.table(), inside)[node_spans], symbols[:, None]], 1)
    numbers = torch.full((spans.count, rules.symbols), -1, dtype=torch.int32, device=inside.device)
    numbers[node_spans, symbols] = torch.arange(len(node_spans), dtype=torch.int32, device=inside.device)
    scores = inside[symbols, node_spans]
    thresholds = scores - posteriors.marginals[symbols, node_spans].log() + math.log(least)
    nodes = KeptNodes(places=places, numbers=numbers, scores=scores, thresholds=thresholds)

    if use_fused(backend, inside):
        from torchhmm.ops.chart.cpu import pruning

        edges = pruning.list_edges(rules, weights, spans, nodes)
    else:
        edges = list_edges(rules, weights, spans, nodes)
    parents, lefts, rights, edge_rules = edges.T.contiguous()
    # Each width has two levels, since a unary rule's parent lies above its child.
    level_within_width = on_device(np.where(np.diff(rules.first_unary) > 0, 1, 0), inside)[symbols]
    widths = places[:, 2]
    forest = Forest(
        first_nodes=torch.searchsorted(node_spans.contiguous(), on_device(spans.firsts, inside)),
        roots=numbers[on_device(spans.wholes, inside), rules.start].long(),
        levels=2 * widths + level_within_width,
        parents=parents,
        lefts=lefts,
        rights=rights,
        rules=edge_rules,
    )
    entry_cells = spans.words()[words.positions] * rules.symbols + words.symbols
    entry_nodes = numbers.flatten().index_select(0, on_device(entry_cells, inside)).long()
    return Pruned(forest=forest, nodes=places, entry_nodes=entry_nodes)
