"""Lists the edges between the nodes that survive pruning.

It first finds the pairs of children that both survive at a split point, and tries only their rules.
"""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from torchhmm.ops.chart.spans import Spans, span_number
from torchhmm.ops.chart.torch_path.cells import BOTH_WIDE, WORD_LAST, Cells, Pairs, cells_at_once
from torchhmm.ops.chart.types import CHILD, LEFT, PARENT, RIGHT, ChartRules, KeptNodes, Weights, on_device
from torchhmm.ops.segments import expand

# A flag takes less room than a score, but each that is set makes several numbers.
_FLAGS_PER_CELL = 2


def list_edges(rules: ChartRules, weights: Weights, spans: Spans, nodes: KeptNodes) -> Tensor:
    """[E, 4]: parent, left child, right child and rule; sorted by parent, then split point, then rule."""
    finder = _EdgeFinder(rules, weights, spans, nodes)
    edges = torch.cat([finder.unary_edges(), *finder.binary_edges()])
    parents, lefts, _, edge_rules = edges.T
    left_widths = nodes.places[:, 2].index_select(0, lefts)
    splits = torch.add(left_widths, parents, alpha=spans.longest + 1)
    keys = torch.add(edge_rules, splits, alpha=len(rules.binary) + len(rules.unary))
    return edges.index_select(0, keys.argsort())


class _EdgeFinder:
    def __init__(self, rules: ChartRules, weights: Weights, spans: Spans, nodes: KeptNodes) -> None:
        like = nodes.scores
        self._rules = rules
        self._weights = Weights(*(scores.to(like.dtype) for scores in weights))
        self._spans = spans
        self._nodes = nodes
        self._cells = Cells(rules, spans, like)
        self._is_kept = (nodes.numbers >= 0).T
        self._table = on_device(rules.binary.T, like)
        rules_by_pair = self._cells.pair_of_rule.argsort(kind="stable")
        first_of_pair = self._cells.pair_of_rule[rules_by_pair].searchsorted(np.arange(self._cells.pair_count + 1))
        self._rules_by_pair = on_device(rules_by_pair, like)
        self._first_of_pair = on_device(first_of_pair, like)
        self._rules_per_pair = self._first_of_pair.diff()
        self._lengths = on_device(spans.lengths, like)
        self._first_spans = on_device(spans.firsts, like)

    def unary_edges(self) -> Tensor:
        nodes = self._nodes
        sentences, starts, widths, symbols = nodes.places.T
        first_rules = on_device(self._rules.first_unary, nodes.scores)
        rule_counts = first_rules.diff().index_select(0, symbols)
        parents, rules = expand(rule_counts, first_rules.index_select(0, symbols), int(rule_counts.sum()))
        child_symbols = on_device(self._rules.unary[:, CHILD], rules).index_select(0, rules)
        children = self._nodes_of(self._span_of(sentences, starts, widths).index_select(0, parents), child_symbols)
        scores = nodes.scores[children] + self._weights.unary.index_select(0, rules)
        kept = ((children >= 0) & (scores > nodes.thresholds.index_select(0, parents))).nonzero()[:, 0]
        edges = [parents, children, torch.full_like(children, -1), rules + len(self._rules.binary)]
        return torch.stack(edges, 1).index_select(0, kept)

    def binary_edges(self) -> Iterator[Tensor]:
        table = self._spans.table()
        is_wide = on_device(table[:, 2] > 1, self._table)
        parent_spans = (self._is_kept.any(0) & is_wide).nonzero()[:, 0]
        places = on_device(table, self._table).index_select(0, parent_spans)
        for pairs in self._cells.pairs_by_kind:
            kept_lefts = self._is_kept.index_select(0, pairs.left.symbols)
            kept_rights = self._is_kept.index_select(0, pairs.right.symbols)
            splits = self._splits(pairs, parent_spans, places)
            # Most split points have lost all of one side.
            has_both = kept_lefts.any(0).index_select(0, splits[LEFT]) & kept_rights.any(0).index_select(
                0, splits[RIGHT]
            )
            splits = splits.index_select(1, has_both.nonzero()[:, 0])
            for some_splits in splits.split(max(_FLAGS_PER_CELL * cells_at_once(splits) // pairs.size, 1), 1):
                has_left = kept_lefts.index_select(1, some_splits[LEFT]).index_select(0, pairs.left.places)
                has_right = kept_rights.index_select(1, some_splits[RIGHT]).index_select(0, pairs.right.places)
                pair_places, split_places = has_left.logical_and_(has_right).nonzero().T
                yield self._edges_of(pair_places + pairs.numbers.start, some_splits.index_select(1, split_places))

    def _splits(self, pairs: Pairs, parent_spans: Tensor, places: Tensor) -> Tensor:
        """[3, n]: the whole span, the left part and the right part of every split that these pairs can have."""
        split_counts = places[:, 2] - 1
        if pairs.kind == BOTH_WIDE:
            owners, left_widths = expand(split_counts, torch.ones_like(split_counts), int(split_counts.sum()))
            parent_spans = parent_spans.index_select(0, owners)
            places = places.index_select(0, owners)
        else:
            left_widths = split_counts if pairs.kind == WORD_LAST else torch.ones_like(split_counts)
        sentences, starts, widths = places.T
        lefts = self._span_of(sentences, starts, left_widths)
        rights = self._span_of(sentences, starts + left_widths, widths - left_widths)
        return torch.stack([parent_spans, lefts, rights])

    def _edges_of(self, pairs: Tensor, splits: Tensor) -> Tensor:
        """The edges that stay, of those that the rules of n `pairs` make at their `splits` [3, n]."""
        nodes = self._nodes
        rule_counts = self._rules_per_pair.index_select(0, pairs)
        owners, places = expand(rule_counts, self._first_of_pair.index_select(0, pairs), int(rule_counts.sum()))
        rules = self._rules_by_pair.index_select(0, places)
        ends = self._nodes_of(splits.index_select(1, owners), self._table.index_select(1, rules))
        scores = nodes.scores.index_select(0, ends[LEFT]) + nodes.scores.index_select(0, ends[RIGHT])
        scores += self._weights.binary.index_select(0, rules)
        kept = ((ends[PARENT] >= 0) & (scores > nodes.thresholds[ends[PARENT]])).nonzero()[:, 0]
        return torch.cat([ends.index_select(1, kept), rules.index_select(0, kept)[None]]).T

    def _span_of(self, sentences: Tensor, starts: Tensor, widths: Tensor) -> Tensor:
        lengths = self._lengths.index_select(0, sentences)
        return self._first_spans.index_select(0, sentences) + span_number(lengths, starts, widths)

    def _nodes_of(self, spans: Tensor, symbols: Tensor) -> Tensor:
        cells = torch.add(symbols, spans, alpha=self._rules.symbols)
        return self._nodes.numbers.flatten().index_select(0, cells.flatten()).view(cells.shape).long()
