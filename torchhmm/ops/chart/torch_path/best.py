"""CKY for the best scores: `recurrence` in the semiring `Max`, laid out for speed. It rounds as the kernels do.

The chart has a row for each span, so fetching the parts of a split copies whole rows.
"""

import numpy as np
import torch
from torch import Tensor

from torchhmm.ops.chart.spans import Spans, SpansByWidth
from torchhmm.ops.chart.torch_path.backtrace import backtrace
from torchhmm.ops.chart.torch_path.cells import BOTH_WIDE, WORD_FIRST, WORD_LAST, Cells
from torchhmm.ops.chart.torch_path.word_rules import WordRules
from torchhmm.ops.chart.types import LEFT, PARENT, RIGHT, ChartRules, Derivations, Weights, Words, on_device
from torchhmm.ops.numerics import LOG_ZERO
from torchhmm.ops.segments import pick

# The children of wide pairs get tables of their own, if those take at most this many times the chart's memory.
_MOST_CHARTS_FOR_TABLES = 3
_CPU_CHART_CELLS = 1 << 21


def max_chart(rules: ChartRules, weights: Weights, words: Words) -> Tensor:
    """[S, spans]: the score of each symbol's best derivation of each span."""
    spans = SpansByWidth(words.lengths)
    chart = _filled(rules, weights, words, spans, Cells(rules, spans, words.scores))
    return chart.index_select(0, on_device(spans.in_usual_order(), chart)).T


def best_derivations(rules: ChartRules, weights: Weights, words: Words) -> Derivations:
    """A CPU takes a few sentences at a time, since it is fastest on charts that fit its cache."""
    runs = np.zeros_like(words.lengths)
    if words.scores.is_cpu:
        runs = Spans(words.lengths).firsts[:-1] * rules.symbols // _CPU_CHART_CELLS
    pieces = []
    for run in np.unique(runs):
        some_words = words.select(runs == run)
        spans = SpansByWidth(some_words.lengths)
        cells = Cells(rules, spans, words.scores)
        scores, choices = backtrace(rules, weights, cells, _filled(rules, weights, some_words, spans, cells).T)
        pieces.append((scores, choices.index_select(0, on_device(spans.in_usual_order(), choices))))
    return Derivations(*map(torch.cat, zip(*pieces, strict=True)))


@torch.no_grad()
def _filled(rules: ChartRules, weights: Weights, words: Words, spans: SpansByWidth, cells: Cells) -> Tensor:
    """[spans, S]"""
    chart = words.scores.new_full((spans.count, rules.symbols), LOG_ZERO)
    chart[on_device(words.positions, chart), on_device(words.symbols, chart)] = words.scores
    unary_parents, unary_children = on_device(rules.unary.T, chart)
    wide_rules = _WideRules(rules, weights, cells, chart)

    def finish(run: slice) -> None:
        chained = _columns(chart[run], unary_children).add_(weights.unary)
        chart[run].scatter_reduce_(1, unary_parents.expand_as(chained), chained, "amax")
        wide_rules.record(run)

    finish(spans.run(1))
    word_rules = [
        WordRules(rules, np.flatnonzero(cells.kind_of_rule == kind), side, weights, words, chart[spans.run(1)])
        for kind, side in ((WORD_FIRST, LEFT), (WORD_LAST, RIGHT))
    ]
    for width in range(2, spans.longest + 1):
        for one_side in word_rules:
            one_side.apply(chart, spans, width)
        wide_rules.apply(width, spans.run(width).start)
        finish(spans.run(width))
    return chart


class _Children:
    """The left or the right child of each wide pair."""

    def __init__(self, symbols: Tensor, chart: Tensor) -> None:
        self._symbols = symbols
        self._chart = chart
        has_table = 2 * len(symbols) <= _MOST_CHARTS_FOR_TABLES * chart.shape[1]
        self._table = chart.new_empty(len(chart), len(symbols)) if has_table else None

    def record(self, run: slice) -> None:
        if self._table is not None:
            scores = self._chart[run]
            torch.gather(scores, 1, self._symbols.expand(len(scores), -1), out=self._table[run])

    def over(self, spans: Tensor) -> Tensor:
        """[splits, m, pairs], from [splits, m]."""
        return _columns(pick(self._chart, spans), self._symbols) if self._table is None else pick(self._table, spans)


class _WideRules:
    """The rules whose children can both be wide. Each pair of children takes its best split point first."""

    def __init__(self, rules: ChartRules, weights: Weights, cells: Cells, chart: Tensor) -> None:
        numbers = np.flatnonzero(cells.kind_of_rule == BOTH_WIDE)
        pairs, pair_of_rule = np.unique(rules.pair_of_rule[numbers], return_inverse=True)
        self._cells = cells
        self._chart = chart
        self._lefts, self._rights = (_Children(symbols, chart) for symbols in on_device(rules.pairs[pairs].T, chart))
        self._pair_of_rule = on_device(pair_of_rule, chart)
        self._parents = on_device(rules.binary[numbers, PARENT], chart)
        self._weights = weights.binary.index_select(0, on_device(numbers, chart))

    def record(self, run: slice) -> None:
        """Takes in some spans whose scores are finished."""
        self._lefts.record(run)
        self._rights.record(run)

    def apply(self, width: int, first_span: int) -> None:
        """Raises the cells of one width to what these rules can make."""
        if not len(self._parents):
            return
        for row in self._cells.rows(width, 2 * self._cells.wide_pair_count * width + len(self._parents)):
            by_pair = self._lefts.over(row.parts[0]).add_(self._rights.over(row.parts[1])).amax(0)
            by_rule = _columns(by_pair, self._pair_of_rule).add_(self._weights)
            scores = self._chart[first_span : first_span + len(by_rule)]
            scores.scatter_reduce_(1, self._parents.expand_as(by_rule), by_rule, "amax")
            first_span += len(by_rule)


def _columns(table: Tensor, columns: Tensor) -> Tensor:
    """`table[..., columns]`, but quicker."""
    return table.gather(-1, columns.expand(*table.shape[:-1], -1))
