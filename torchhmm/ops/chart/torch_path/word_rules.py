"""Applies the rules that have a single word as one child, for the best scores.

Most rules are such, and a word can be only a few of the grammar's symbols. So the *uses* of a rule with a word that
fits it are listed once for the batch, and every width tries only those.
"""

import numpy as np
from numpy import ndarray
from torch import Tensor

from torchhmm.ops.chart.spans import SpansByWidth
from torchhmm.ops.chart.types import CHILD, LEFT, PARENT, RIGHT, ChartRules, Weights, Words, on_device
from torchhmm.ops.segments import expand


class WordRules:
    def __init__(
        self, rules: ChartRules, numbers: ndarray, side: int, weights: Weights, words: Words, word_scores: Tensor
    ) -> None:
        """For the binary rules of those `numbers`, whose word is on one `side`. `word_scores` is [words, S]."""
        self._side = side
        self._symbol_count = rules.symbols
        self._sentences = np.arange(len(words.lengths)).repeat(words.lengths)
        self._starts = np.arange(len(self._sentences)) - (words.lengths.cumsum() - words.lengths)[self._sentences]
        # The widest span that each word can begin, or end.
        self._reach = words.lengths[self._sentences] - self._starts if side == LEFT else self._starts + 1

        # The uses are sorted by reach, so that those of any width come first.
        positions, symbols = _possible_symbols(rules, words)
        order = (-self._reach[positions]).argsort(kind="stable")
        positions = positions[order]
        symbols = symbols[order]
        numbers = numbers[rules.binary[numbers, side].argsort(kind="stable")]
        first_rules = rules.binary[numbers, side].searchsorted(np.arange(rules.symbols + 1))
        use_counts = np.diff(first_rules)[symbols]
        self._minus_reaches = -self._reach[positions]
        self._uses_before = np.concatenate([[0], use_counts.cumsum()])

        def sent(array: ndarray) -> Tensor:
            return on_device(array, word_scores)

        entries, places = expand(sent(use_counts), sent(first_rules[symbols]), int(self._uses_before[-1]))
        self._positions = sent(positions).index_select(0, entries)
        self._word_scores = word_scores[sent(positions), sent(symbols)].index_select(0, entries)
        self._weights = weights.binary.index_select(0, sent(numbers)).index_select(0, places)
        self._parents = sent(rules.binary[numbers, PARENT]).index_select(0, places)
        self._siblings = sent(rules.binary[numbers, RIGHT if side == LEFT else LEFT]).index_select(0, places)

    def apply(self, chart: Tensor, spans: SpansByWidth, width: int) -> None:
        """Raises the cells of one width, in the [spans, S] `chart`, to what these rules can make."""
        uses = slice(self._uses_before[self._minus_reaches.searchsorted(-width, side="right")])
        starts = self._starts if self._side == LEFT else self._starts - (width - 1)
        sibling_starts = starts + 1 if self._side == LEFT else starts
        run = spans.run(width)
        parent_rows = on_device((spans.number(self._sentences, starts, width) - run.start) * self._symbol_count, chart)
        sibling_rows = on_device(spans.number(self._sentences, sibling_starts, width - 1) * self._symbol_count, chart)

        positions = self._positions[uses]
        scores = chart.view(-1).index_select(0, sibling_rows.index_select(0, positions).add_(self._siblings[uses]))
        scores.add_(self._word_scores[uses]).add_(self._weights[uses])
        parent_cells = parent_rows.index_select(0, positions).add_(self._parents[uses])
        chart[run].view(-1).scatter_reduce_(0, parent_cells, scores, "amax")


def _possible_symbols(rules: ChartRules, words: Words) -> tuple[ndarray, ndarray]:
    """The positions and the symbols of the words' entries, and of what unary rules make of them."""
    by_child = rules.unary[rules.unary[:, CHILD].argsort(kind="stable")]
    first_rules = by_child[:, CHILD].searchsorted(np.arange(rules.symbols + 1))
    counts = np.diff(first_rules)[words.symbols]
    places = np.arange(counts.sum()) + (first_rules[words.symbols] + counts - counts.cumsum()).repeat(counts)
    chained = np.unique(words.positions.repeat(counts) * rules.symbols + by_child[places, PARENT])
    positions, symbols = np.divmod(chained, rules.symbols)
    return np.concatenate([words.positions, positions]), np.concatenate([words.symbols, symbols])
