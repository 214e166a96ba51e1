"""Reads the best derivations out of a chart of best scores, widest spans first."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from torchhmm.ops.chart.torch_path.cells import Cells, DeviceRow, cells_at_once
from torchhmm.ops.chart.types import (
    BINARY_RULE,
    CHILD,
    CHOICE_COLUMNS,
    LEFT,
    LEFT_WIDTH,
    RIGHT,
    TOP_SYMBOL,
    UNARY_RULE,
    ChartRules,
    Derivations,
    Weights,
    on_device,
)
from torchhmm.ops.numerics import LOG_ZERO


class _RulesByParent(NamedTuple):
    """The unary or the binary rules, on the chart's device."""

    table: Tensor
    """A row for each rule: its parent and its children."""
    weights: Tensor
    firsts: Tensor
    """[S + 1]: each parent's first rule."""
    most: int
    """The most rules that any parent has."""

    @classmethod
    def of(cls, table: ndarray, firsts: ndarray, weights: Tensor, like: Tensor) -> "_RulesByParent":
        most = int(np.diff(firsts).max(initial=0))
        return cls(table=on_device(table, like), weights=weights, firsts=on_device(firsts, like), most=most)

    def rules_of(self, symbols: Tensor) -> tuple[Tensor, Tensor]:
        """For [m] symbols: their [m, most] rules, padded by repeating the last; and [m] whether they have any."""
        first = self.firsts[symbols]
        stop = self.firsts[symbols + 1]
        places = torch.arange(self.most, device=symbols.device)
        rules = (first[:, None] + places).minimum(stop[:, None] - 1)
        return rules.clamp_(min=0), (symbols >= 0) & (stop > first)


def backtrace(rules: ChartRules, weights: Weights, cells: Cells, chart: Tensor) -> Derivations:
    """From the [S, spans] chart. Ties go to the earlier rule, and then to the earlier split point."""
    spans = cells.spans
    wholes = on_device(spans.wholes, chart)
    scores = chart[rules.start].index_select(0, wholes)
    # Spans outside the derivation write to a spare last row.
    choices = torch.full((spans.count + 1, CHOICE_COLUMNS), -1, device=chart.device)
    top_symbols = choices[:, TOP_SYMBOL]
    top_symbols[wholes] = torch.where(scores > LOG_ZERO, rules.start, -1)
    unary = _RulesByParent.of(rules.unary, rules.first_unary, weights.unary, chart)
    binary = _RulesByParent.of(rules.binary, rules.first_binary, weights.binary, chart)
    for width in range(spans.longest, 0, -1):
        cells_per_span = unary.most + binary.most * width + 1
        for row in _rows_in_use(cells, width, top_symbols, cells_per_span):
            symbols = top_symbols[row.spans]
            if len(unary.table):
                symbols = _choose_unary(unary, chart, row.spans, symbols, choices)
            if width > 1 and len(binary.table):
                _choose_binary(binary, chart, row, symbols, choices)
    return Derivations(scores=scores, choices=choices[:-1])


def _rows_in_use(cells: Cells, width: int, top_symbols: Tensor, cells_per_span: int) -> Iterator[DeviceRow]:
    """A few spans of the width, among which are all that have a top symbol.

    A tree's spans of one width do not overlap, so of any `width` neighbours only one can be in it. That one is picked
    on the device, and the host need not wait to learn which it is.
    """
    _, starts = cells.spans.of_width(width)
    groups = (starts % width == 0).cumsum() - 1
    first = 0
    for row in cells.rows(width, cells_per_span=width):
        count = len(row.spans)
        row_groups = groups[first : first + count] - groups[first]
        first += count
        places = torch.arange(count, device=top_symbols.device)
        ranks = places.where(top_symbols[row.spans] < 0, places + count)
        chosen = ranks.new_zeros(row_groups[-1] + 1).scatter_reduce_(0, on_device(row_groups, ranks), ranks, "amax")
        for some in (chosen % count).split(max(cells_at_once(ranks) // cells_per_span, 1)):
            yield DeviceRow(width=width, spans=row.spans.index_select(0, some), parts=row.parts.index_select(2, some))


def _choose_unary(unary: _RulesByParent, chart: Tensor, here: Tensor, symbols: Tensor, choices: Tensor) -> Tensor:
    """Writes the unary rule of the [m] spans `here` to `choices`. Returns the symbols that are left to expand."""
    rules, applies = unary.rules_of(symbols)
    scores = chart[unary.table[rules, CHILD], here[:, None]] + unary.weights[rules]
    best = rules.gather(1, scores.argmax(1, keepdim=True))[:, 0]
    choices[here, UNARY_RULE] = best.where(applies, -1)
    return unary.table[best, CHILD].where(applies, symbols)


def _choose_binary(binary: _RulesByParent, chart: Tensor, row: DeviceRow, symbols: Tensor, choices: Tensor) -> None:
    """Writes the binary rule and the split point of the row's m spans to `choices`, and their parts' top symbols."""
    rules, applies = binary.rules_of(symbols)
    here = row.spans
    lefts, rights = row.parts.mT
    # [m, rules, split points]
    scores = chart[binary.table[rules, LEFT, None], lefts[:, None]]
    scores = scores + chart[binary.table[rules, RIGHT, None], rights[:, None]]
    scores = scores + binary.weights[rules, None]
    place = scores.flatten(1).argmax(1, keepdim=True)
    split_points = row.width - 1
    best = rules.gather(1, place // split_points)[:, 0]
    split = place % split_points
    choices[here, BINARY_RULE] = best.where(applies, -1)
    choices[here, LEFT_WIDTH] = (split[:, 0] + 1).where(applies, -1)
    spare_row = len(choices) - 1
    for side, parts in ((LEFT, lefts), (RIGHT, rights)):
        chosen_parts = parts.gather(1, split)[:, 0].where(applies, spare_row)
        choices[chosen_parts, TOP_SYMBOL] = binary.table[best, side]
