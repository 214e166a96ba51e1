"""CKY in any semiring. It fills one span width at a time, for all spans and sentences.

With P distinct pairs of children, a sentence of n words costs O(n³ P), and its chart holds S n² / 2 values.
"""

from collections.abc import Iterator

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from torchhmm.ops.chart.spans import Spans
from torchhmm.ops.chart.torch_path.cells import Cells, DeviceRow
from torchhmm.ops.chart.types import CHILD, ChartRules, Posteriors, Weights, Words, on_device
from torchhmm.ops.numerics import LOG_ZERO
from torchhmm.ops.semirings import Log, Semiring

# About how many temporary values a step makes for each rule and span.
_CELLS_PER_RULE = 4


class _ParentGroups:
    """Sums the rules of each parent.

    A parent's rules are padded to a power of 4, and parents of one size form a group. So a few calls of any
    semiring's `sum` serve all the parents.
    """

    def __init__(self, first_rules: ndarray, like: Tensor) -> None:
        rule_counts = np.diff(first_rules)
        has_rules = rule_counts > 0
        exponents = np.ceil(np.log2(np.maximum(rule_counts, 1)) / 2).astype(np.int64)
        sizes = np.where(has_rules, 4**exponents, 0)
        padding_rule = first_rules[-1]
        parents_by_group = [rule_counts[:0]]
        self._rules_by_group = []
        for size in np.unique(sizes[has_rules]):
            parents = np.flatnonzero(sizes == size)
            places = np.arange(size)
            rules = np.where(places < rule_counts[parents, None], first_rules[parents, None] + places, padding_rule)
            parents_by_group.append(parents)
            self._rules_by_group.append(on_device(rules, like))
        self.parents = on_device(np.concatenate(parents_by_group), like)

    def sum(self, semiring: Semiring, rule_values: Tensor, zero: Tensor) -> Tensor:
        """[parents, m, ...] in the order of `self.parents`, from [rules, m, ...]."""
        padded = torch.cat([rule_values, zero.expand(1, *rule_values.shape[1:])])
        sums = [semiring.sum(_read(padded, rules), 1) for rules in self._rules_by_group]
        return torch.cat([rule_values[:0], *sums])


class Recurrence:
    """CKY over one batch of sentences."""

    def __init__(self, semiring: Semiring, rules: ChartRules, words: Words) -> None:
        like = words.scores
        self.spans = Spans(words.lengths)
        self._semiring = semiring
        self._rules = rules
        self._words = words
        self._zero = self._as_chart_values(like.new_full((1, 1), LOG_ZERO))
        self._binary_groups = _ParentGroups(rules.first_binary, like)
        self._unary_groups = _ParentGroups(rules.first_unary, like)
        self._unary_children = on_device(rules.unary[:, CHILD], like)
        self.cells = Cells(rules, self.spans, like)
        self._pair_of_rule = on_device(self.cells.pair_of_rule, like)

    def fill(self, weights: Weights) -> Tensor:
        """The [S, spans, ...] chart. It is written in place, and so has no gradient."""
        binary_weights = self._semiring.lift(weights.binary.detach().unsqueeze(1))
        unary_weights = self._semiring.lift(weights.unary.detach().unsqueeze(1))
        chart = self._chart_of_words()
        for row in self._rows(range(1, self.spans.longest + 1)):
            spans = row.spans
            if row.width > 1 and self.cells.pair_count:
                children = [_read(chart, cells) for cells in self._child_cells(row)]
                chart[self.cells.of(self._binary_groups.parents, spans)] = self._binary_step(children, binary_weights)
            below = _read(chart, self.cells.of(self._unary_children, spans))
            chart[self.cells.of(self._unary_groups.parents, spans)] = self._unary_step(below, unary_weights)
        return chart.unflatten(0, (self._rules.symbols, self.spans.count))

    def totals(self, chart: Tensor) -> Tensor:
        """[B, ...]: the start symbol's value over each whole sentence."""
        wholes = on_device(self.spans.wholes, chart)
        return self._semiring.lower(chart[self._rules.start].index_select(0, wholes))

    def gradients(self, chart: Tensor, weights: Weights) -> tuple[Tensor, Weights]:
        """The gradients of the summed totals by the chart and by the weights: in the log semiring, the outside pass.

        Each step is run again and differentiated alone, so memory stays that of two charts.
        """
        flat_chart = chart.flatten()
        gradient = torch.zeros_like(chart)
        is_possible = self.totals(chart) > LOG_ZERO
        gradient[self._rules.start, on_device(self.spans.wholes, chart)] = is_possible.to(chart.dtype)
        binary_weights = _tracked_column(weights.binary)
        unary_weights = _tracked_column(weights.unary)
        for row in self._rows(range(self.spans.longest, 0, -1)):
            spans = row.spans
            child_cells = [self.cells.of(self._unary_children, spans)]
            children = [_read(flat_chart, child_cells[0]).requires_grad_()]
            parent_cells = self.cells.of(self._unary_groups.parents, spans)
            _pull_back(gradient, self._unary_step(children[0], unary_weights), parent_cells, children, child_cells)
            if row.width > 1 and self.cells.pair_count:
                child_cells = self._child_cells(row)
                children = [_read(flat_chart, cells).requires_grad_() for cells in child_cells]
                parent_cells = self.cells.of(self._binary_groups.parents, spans)
                _pull_back(gradient, self._binary_step(children, binary_weights), parent_cells, children, child_cells)
        return gradient, Weights(binary=_column_gradient(binary_weights), unary=_column_gradient(unary_weights))

    def _chart_of_words(self) -> Tensor:
        """The flat chart, with only the words' own scores filled in."""
        words = self._words
        value_shape = self._zero.shape[2:]
        chart = self._zero[0].expand(self._rules.symbols * self.spans.count, *value_shape).clone()
        cells = words.symbols * self.spans.count + self.spans.words()[words.positions]
        chart[on_device(cells, chart)] = self._as_chart_values(words.scores.detach())
        return chart

    def _as_chart_values(self, scores: Tensor) -> Tensor:
        """Takes a sum of one term, which has all the axes that the semiring's sums have."""
        return self._semiring.sum(self._semiring.lift(scores).unsqueeze(0), 0)

    def _binary_step(self, children: list[Tensor], weights: Tensor) -> Tensor:
        """[parents, m, ...], from the [symbols, splits, m, ...] left and right children of each kind of pair."""
        semiring = self._semiring
        pair_sums = []
        for pairs, left, right in zip(self.cells.pairs_by_kind, children[::2], children[1::2], strict=True):
            left_of_pair = left.index_select(0, pairs.left.places)
            right_of_pair = right.index_select(0, pairs.right.places)
            pair_sums.append(semiring.sum(semiring.times(left_of_pair, right_of_pair), 1))
        rule_values = semiring.times(torch.cat(pair_sums).index_select(0, self._pair_of_rule), weights)
        return self._binary_groups.sum(semiring, rule_values, self._zero)

    def _unary_step(self, children: Tensor, weights: Tensor) -> Tensor:
        """[parents, m, ...], from each rule's [rules, m, ...] child."""
        return self._unary_groups.sum(self._semiring, self._semiring.times(children, weights), self._zero)

    def _child_cells(self, row: DeviceRow) -> list[Tensor]:
        """For each kind of pair in turn, the cells of its left children and those of its right children."""
        return [cells for pairs in self.cells.pairs_by_kind for cells in self.cells.of_children(pairs, row)]

    def _rows(self, widths: range) -> Iterator[DeviceRow]:
        """The spans of each width in turn, as many at a time as memory allows."""
        padded_rules = len(self._rules.binary) + len(self._rules.unary) + 1
        for width in widths:
            cells_per_span = (self.cells.wide_pair_count * width + _CELLS_PER_RULE * padded_rules) * self._zero.numel()
            yield from self.cells.rows(width, cells_per_span)


def _read(table: Tensor, indices: Tensor) -> Tensor:
    """`table[indices]`, but quicker."""
    return table.index_select(0, indices.flatten()).unflatten(0, indices.shape)


def _tracked_column(weights: Tensor) -> Tensor:
    return weights.detach().clone().unsqueeze(1).requires_grad_()


def _column_gradient(column: Tensor) -> Tensor:
    gradient = torch.zeros_like(column) if column.grad is None else column.grad
    return gradient.squeeze(1)


def _pull_back(
    gradient: Tensor, parents: Tensor, parent_cells: Tensor, children: list[Tensor], child_cells: list[Tensor]
) -> None:
    """Hands the chart's `gradient` down from the parents that one step made to the children that it read."""
    if not parents.requires_grad:
        return
    flat_gradient = gradient.view(-1)
    parents.backward(_read(flat_gradient, parent_cells))
    for cells, child in zip(child_cells, children, strict=True):
        if child.grad is not None:
            flat_gradient.index_add_(0, cells.flatten(), child.grad.flatten())


def inside_outside(rules: ChartRules, weights: Weights, words: Words) -> Posteriors:
    """The outside pass is the gradient of the inside pass, so autograd is switched on whatever the caller's mode."""
    with torch.inference_mode(False), torch.enable_grad():
        recurrence = Recurrence(Log(), rules, words)
        chart = recurrence.fill(weights)
        totals = recurrence.totals(chart)
        marginals, counts = recurrence.gradients(chart, weights)
        return Posteriors(log_partition=totals, inside=chart, marginals=marginals, counts=counts)
