"""Keeps the likely part of a chart as a forest, for a finer model to score."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchhmm.ops.backend import Backend, use_fused
from torchhmm.ops.chart.recurrence import CELLS_AT_ONCE
from torchhmm.ops.chart.spans import Spans, span_number
from torchhmm.ops.chart.types import ChartRules, Posteriors, Weights, on_device
from torchhmm.ops.forest import Forest
from torchhmm.ops.lattice import expand


class Pruned(NamedTuple):
    forest: Forest
    """Its rules are numbered with the binary ones first."""
    nodes: Tensor
    """[V, 4]: each node's sentence, start, width and symbol."""


def prune(
    rules: ChartRules,
    weights: Weights,
    lengths: np.ndarray,
    found: Posteriors,
    least: float,
    *,
    backend: Backend = "auto",
) -> Pruned:
    """The uses of rules whose posterior probability is above `least`."""
    spans, inside = Spans(lengths), found.inside
    kept, symbols = (found.marginals > least).T.nonzero().unbind(1)
    nodes = torch.cat([on_device(spans.table(), inside)[kept], symbols[:, None]], 1)
    numbers = torch.full((spans.count, rules.symbols), -1, dtype=torch.int32, device=inside.device)
    numbers[kept, symbols] = torch.arange(len(kept), dtype=torch.int32, device=inside.device)
    scores = inside[symbols, kept]
    # An edge stays if its rule's and children's scores add up to more than this.
    bars = scores - found.marginals[symbols, kept].log() + math.log(least)
    list_edges = _list_edges
    if use_fused(backend, inside):
        from torchhmm.ops.chart.cpu import pruning

        list_edges = pruning.list_edges
    edges = list_edges(rules, weights, spans, nodes, numbers, scores, bars)
    is_top = on_device(np.diff(rules.first_unary) > 0, inside)[symbols]
    firsts = torch.searchsorted(kept.contiguous(), on_device(spans.firsts, inside))
    roots = numbers[on_device(spans.wholes, inside), rules.start].long()
    return Pruned(Forest(firsts, roots, 2 * nodes[:, 2] + is_top, *edges.T.contiguous()), nodes)


def _list_edges(
    rules: ChartRules, weights: Weights, spans: Spans, nodes: Tensor, numbers: Tensor, scores: Tensor, bars: Tensor
) -> Tensor:
    """[E, 4]: parent, left child, right child and rule; by parent, then split point, then rule."""
    sentences, starts, widths, symbols = nodes.unbind(1)
    lengths, bases = on_device(spans.lengths, scores)[sentences], on_device(spans.firsts, scores)[sentences]
    found = [nodes.new_zeros(0, 4)]
    for table, firsts, own_weights in (
        (rules.binary, rules.first_binary, weights.binary),
        (rules.unary, rules.first_unary, weights.unary),
    ):
        is_binary, children = table is rules.binary, on_device(table, scores)
        first, choices = on_device(firsts, scores)[symbols], on_device(np.diff(firsts), scores)[symbols]
        sizes = choices * (widths - 1) if is_binary else choices
        pieces = (sizes.cumsum(0) // (CELLS_AT_ONCE // 4)).unique_consecutive(return_counts=True)[1]
        for some in torch.arange(len(nodes), device=nodes.device).split(pieces.tolist()):
            owners, places = expand(sizes[some], torch.zeros_like(some), int(sizes[some].sum()))
            parents = some[owners]
            rule, start, width = first[parents] + places % choices[parents], starts[parents], widths[parents]
            split = places // choices[parents] + 1 if is_binary else width
            left = numbers[bases[parents] + span_number(lengths[parents], start, split), children[rule, 1]].long()
            right, total, exists = torch.full_like(left, -1), scores[left], left >= 0
            if is_binary:
                right_span = bases[parents] + span_number(lengths[parents], start + split, width - split)
                right = numbers[right_span, children[rule, 2]].long()
                total, exists = total + scores[right], exists & (right >= 0)
            edges = torch.stack([parents, left, right, rule if is_binary else rule + len(rules.binary)], 1)
            found.append(edges[exists & (total + own_weights[rule] > bars[parents])])
    edges = torch.cat(found)
    return edges[edges[:, 0].argsort(stable=True)]
