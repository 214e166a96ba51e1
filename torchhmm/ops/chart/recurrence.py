"""CKY in any semiring, one span width at a time for all spans and sentences: the torch path.

With P distinct pairs of children, a sentence of n words costs O(n³ P), and its chart holds S n² / 2 values.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from torchhmm.ops.chart.spans import Row, Spans
from torchhmm.ops.chart.types import ChartRules, Posteriors, Weights, Words, on_device
from torchhmm.ops.numerics import LOG_ZERO
from torchhmm.ops.semirings import Log, Semiring

CELLS_AT_ONCE = 1 << 22


class _Groups:
    """Sums rules by parent. Parents are padded to a few sizes, so that any semiring's `sum` will do."""

    def __init__(self, firsts: ndarray, like: Tensor) -> None:
        sizes = np.diff(firsts)
        padded = 4 ** np.ceil(np.log2(np.maximum(sizes, 1)) / 2).astype(np.int64) * (sizes > 0)
        groups = [(size, (padded == size).nonzero()[0]) for size in np.unique(padded[sizes > 0])]
        self.parents = on_device(np.concatenate([sizes[:0], *(own for _, own in groups)]), like)
        self._members = [
            on_device(
                np.where(np.arange(size) < sizes[own, None], firsts[own, None] + np.arange(size), firsts[-1]), like
            )
            for size, own in groups
        ]

    def __call__(self, semiring: Semiring, values: Tensor, zero: Tensor) -> Tensor:
        """[rules, m, ...] → [parents, m, ...]"""
        padded = torch.cat([values, zero.expand(1, *values.shape[1:])])
        sums = [semiring.sum(padded.index_select(0, own.flatten()).unflatten(0, own.shape), 1) for own in self._members]
        return torch.cat([values[:0], *sums])


class _Side(NamedTuple):
    """The left or the right children of some pairs."""

    symbols: Tensor
    """The distinct ones."""
    places: Tensor
    """Each pair's index among them."""


class Recurrence:
    def __init__(self, semiring: Semiring, rules: ChartRules, words: Words) -> None:
        like = words.scores
        self._semiring, self._rules, self._words, self.spans = semiring, rules, words, Spans(words.lengths)
        self._zero = self._cells_for(like.new_full((1, 1), LOG_ZERO))
        self._binary_groups, self._unary_groups = _Groups(rules.first_binary, like), _Groups(rules.first_unary, like)
        self._unary_children = on_device(rules.unary[:, 1], like)
        # A child that can only be one word fixes the split point, and most rules have such a child.
        is_wide = np.diff(rules.first_binary) > 0
        is_wide[rules.unary[is_wide[rules.unary[:, 1]], 0]] = True
        kinds = np.where(is_wide[rules.pairs[:, 0]], np.where(is_wide[rules.pairs[:, 1]], 0, 2), 1)
        self._splits = (slice(None), slice(1), slice(-1, None))
        self._sides = [
            [
                _Side(*(on_device(part, like) for part in np.unique(children, return_inverse=True)))
                for children in rules.pairs[kinds == kind].T
            ]
            for kind in range(3)
        ]
        self._pair_of_rule = on_device(kinds.argsort(kind="stable").argsort()[rules.pair_of_rule], like)
        self._cells = int((kinds == 0).sum()), len(rules.binary) + len(rules.unary) + 1

    def fill(self, weights: Weights) -> Tensor:
        """The [S, spans, ...] chart. It is written in place, and so has no gradient."""
        semiring, words, count = self._semiring, self._words, self.spans.count
        binary, unary = (semiring.lift(scores.detach().unsqueeze(1)) for scores in weights)
        chart = self._zero[0].expand(self._rules.symbols * count, *self._zero.shape[2:]).clone()
        chart[on_device(words.symbols * count + self.spans.words()[words.positions], chart)] = self._cells_for(
            words.scores.detach()
        )
        for row in self._rows(range(1, self.spans.longest + 1)):
            spans = on_device(row.spans, chart)
            if row.width > 1:
                children = [_read(chart, cells) for cells in self._child_cells(row, chart)]
                chart[self._cells_of(self._binary_groups.parents, spans)] = self._binary_step(children, binary)
            below = _read(chart, self._cells_of(self._unary_children, spans))
            chart[self._cells_of(self._unary_groups.parents, spans)] = self._unary_step(below, unary)
        return chart.unflatten(0, (self._rules.symbols, count))

    def totals(self, chart: Tensor) -> Tensor:
        """[B, ...]"""
        return self._semiring.lower(chart[self._rules.start].index_select(0, on_device(self.spans.wholes, chart)))

    def gradients(self, chart: Tensor, weights: Weights) -> tuple[Tensor, Weights]:
        """Of the summed totals, by the chart and the weights: in the log semiring, the outside pass.

        Each step is run again and differentiated alone, so memory stays that of two charts.
        """
        flat, found = chart.flatten(), torch.zeros_like(chart)
        found[self._rules.start, on_device(self.spans.wholes, chart)] = (self.totals(chart) > LOG_ZERO).to(chart.dtype)
        binary, unary = tracked = [scores.detach().clone().unsqueeze(1).requires_grad_() for scores in weights]

        def pull_back(result: Tensor, parents: Tensor, cells: list[Tensor], children: list[Tensor]) -> None:
            if result.requires_grad:
                result.backward(_read(found.view(-1), parents))
                for own, child in zip(cells, children, strict=True):
                    if child.grad is not None:
                        found.view(-1).index_add_(0, own.flatten(), child.grad.flatten())

        for row in self._rows(range(self.spans.longest, 0, -1)):
            spans = on_device(row.spans, chart)
            cells = [self._cells_of(self._unary_children, spans)]
            children = [_read(flat, cells[0]).requires_grad_()]
            pull_back(
                self._unary_step(children[0], unary), self._cells_of(self._unary_groups.parents, spans), cells, children
            )
            if row.width > 1:
                cells = self._child_cells(row, chart)
                children = [_read(flat, own).requires_grad_() for own in cells]
                pull_back(
                    self._binary_step(children, binary),
                    self._cells_of(self._binary_groups.parents, spans),
                    cells,
                    children,
                )
        return found, Weights(
            *((torch.zeros_like(own) if own.grad is None else own.grad).squeeze(1) for own in tracked)
        )

    def _cells_for(self, scores: Tensor) -> Tensor:
        """A sum of one term has all the axes that the semiring's sums have."""
        return self._semiring.sum(self._semiring.lift(scores).unsqueeze(0), 0)

    def _binary_step(self, children: list[Tensor], weights: Tensor) -> Tensor:
        """[parents, m, ...], from the [symbols, splits, m, ...] left and right children of each kind of pair."""
        semiring, pairs = self._semiring, []
        for (lefts, rights), left, right in zip(self._sides, children[::2], children[1::2], strict=True):
            products = semiring.times(left.index_select(0, lefts.places), right.index_select(0, rights.places))
            pairs.append(semiring.sum(products, 1))
        values = semiring.times(torch.cat(pairs).index_select(0, self._pair_of_rule), weights)
        return self._binary_groups(semiring, values, self._zero)

    def _unary_step(self, children: Tensor, weights: Tensor) -> Tensor:
        return self._unary_groups(self._semiring, self._semiring.times(children, weights), self._zero)

    def _child_cells(self, row: Row, like: Tensor) -> list[Tensor]:
        parts = on_device(row.lefts, like), on_device(row.rights, like)
        return [
            self._cells_of(side.symbols, part[splits])
            for sides, splits in zip(self._sides, self._splits, strict=True)
            for side, part in zip(sides, parts, strict=True)
        ]

    def _cells_of(self, symbols: Tensor, spans: Tensor) -> Tensor:
        """[symbols, *spans.shape] indices into the flat chart."""
        return torch.add(spans, symbols.view(-1, *[1] * spans.dim()), alpha=self.spans.count)

    def _rows(self, widths: range) -> Iterator[Row]:
        per_split, per_span = self._cells
        for width in widths:
            cells = (per_split * width + 4 * per_span) * self._zero.numel()
            yield from self.spans.rows(width, max(CELLS_AT_ONCE // cells, 1))


def _read(flat: Tensor, cells: Tensor) -> Tensor:
    return flat.index_select(0, cells.flatten()).unflatten(0, cells.shape)


def posteriors(rules: ChartRules, weights: Weights, words: Words) -> Posteriors:
    with torch.inference_mode(False), torch.enable_grad():
        recurrence = Recurrence(Log(), rules, words)
        chart = recurrence.fill(weights)
        return Posteriors(recurrence.totals(chart), chart, *recurrence.gradients(chart, weights))
