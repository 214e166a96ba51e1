"""Lists the edges between the nodes that survive pruning, by trying every rule at every split point."""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from torchhmm.ops.chart.spans import Spans, span_number
from torchhmm.ops.chart.torch_path.recurrence import CELLS_AT_ONCE
from torchhmm.ops.chart.types import EDGE_COLUMNS, LEFT, RIGHT, ChartRules, KeptNodes, Weights, on_device
from torchhmm.ops.segments import expand, within_budget


def list_edges(rules: ChartRules, weights: Weights, spans: Spans, nodes: KeptNodes) -> Tensor:
    """[E, 4]: parent, left child, right child and rule; sorted by parent, then split point, then rule."""
    sentences = nodes.places[:, 0]
    lengths = on_device(spans.lengths, nodes.scores)[sentences]
    first_spans = on_device(spans.firsts, nodes.scores)[sentences]
    pieces = [nodes.places.new_zeros(0, EDGE_COLUMNS)]
    pieces += _edges_of_one_kind(rules, weights, nodes, lengths, first_spans, is_binary=True)
    pieces += _edges_of_one_kind(rules, weights, nodes, lengths, first_spans, is_binary=False)
    edges = torch.cat(pieces)
    return edges[edges[:, 0].argsort(stable=True)]


def _edges_of_one_kind(
    rules: ChartRules, weights: Weights, nodes: KeptNodes, lengths: Tensor, first_spans: Tensor, *, is_binary: bool
) -> Iterator[Tensor]:
    """The binary or the unary edges, some parents at a time. `lengths` and `first_spans` [V] are of their sentences."""
    _, starts, widths, symbols = nodes.places.unbind(1)
    table = on_device(rules.binary if is_binary else rules.unary, nodes.scores)
    first_of_symbol = rules.first_binary if is_binary else rules.first_unary
    rule_weights = weights.binary if is_binary else weights.unary
    first_rules = on_device(first_of_symbol, nodes.scores)[symbols]
    rule_counts = on_device(np.diff(first_of_symbol), nodes.scores)[symbols]
    # A node tries each of its symbol's rules at each split point.
    tries = rule_counts * (widths - 1) if is_binary else rule_counts

    def child_nodes(parents: Tensor, start: Tensor, width: Tensor, child_symbols: Tensor) -> Tensor:
        span = first_spans[parents] + span_number(lengths[parents], start, width)
        return nodes.numbers[span, child_symbols].long()

    all_nodes = torch.arange(len(symbols), device=symbols.device)
    for some_nodes in all_nodes.split(within_budget(tries, CELLS_AT_ONCE // EDGE_COLUMNS)):
        owners, attempt = expand(tries[some_nodes], torch.zeros_like(some_nodes), int(tries[some_nodes].sum()))
        parents = some_nodes[owners]
        rule = first_rules[parents] + attempt % rule_counts[parents]
        start = starts[parents]
        width = widths[parents]
        left_width = attempt // rule_counts[parents] + 1 if is_binary else width
        left = child_nodes(parents, start, left_width, table[rule, LEFT])
        score = nodes.scores[left]
        has_children = left >= 0
        if is_binary:
            right = child_nodes(parents, start + left_width, width - left_width, table[rule, RIGHT])
            score = score + nodes.scores[right]
            has_children = has_children & (right >= 0)
            edges = torch.stack([parents, left, right, rule], 1)
        else:
            edges = torch.stack([parents, left, torch.full_like(left, -1), rule + len(rules.binary)], 1)
        yield edges[has_children & (score + rule_weights[rule] > nodes.thresholds[parents])]
