"""The inside and outside passes as products of rescaled probabilities, a width at a time for all sentences.

The split points are summed first, and the rules then apply once to each span. A span's cells share a *scale*: a power
of two, so that rescaling never rounds. From each span's least cell it follows whether any term could have underflowed.
Where none could, the results are exact up to rounding.
"""

import math

import torch
from torch import Tensor

from torchhmm.ops.chart.spans import Spans
from torchhmm.ops.chart.torch_path.cells import Cells, DeviceRow
from torchhmm.ops.chart.torch_path.products import SparseMatrix, products_for
from torchhmm.ops.chart.types import CHILD, PARENT, ChartRules, Posteriors, Weights, Words, on_device
from torchhmm.ops.numerics import LOG_ZERO, finite_or_zero
from torchhmm.ops.segments import pick, range_sums

_LOG_2 = math.log(2)
# The exponents that are kept free at each end of a float's range, for the sums of many terms.
_HEADROOM = 26


class RescaledChart:
    """Making one runs the inside pass."""

    def __init__(self, rules: ChartRules, weights: Weights, words: Words, dtype: torch.dtype) -> None:
        spans = Spans(words.lengths)
        self._rules = rules
        self._score_type = words.scores.dtype
        self._values = words.scores.new_zeros(rules.symbols, spans.count, dtype=dtype)
        self._notes = self._values.new_empty(4, spans.count)
        # For each span, the log2 of its scale, and minus that of its least cell. Both are -inf if it is empty.
        self._bounds = self._notes[:2]
        # How many times its least term may have been halved, beside the greatest; and log2 of its greatest sum.
        self._depths, self._peaks = self._notes[2:]
        self._lowest_exponent = math.log2(torch.finfo(dtype).tiny)
        # Terms start this far above 1, which nearly doubles the range that they can fall through.
        self._lift = -self._lowest_exponent - _HEADROOM
        self._wholes = on_device(spans.wholes, self._values)
        self._cells = Cells(rules, spans, self._values)
        self._products = [products_for(pairs, self._values) for pairs in self._cells.pairs_by_kind]
        self._weights = Weights(*(scores.detach().exp().to(dtype) for scores in weights))
        self._rule_depth = _depth_of(weights.binary) + _depth_of(weights.unary)

        self._binary, self._unary = self._rule_matrices(transposed=False)
        self._word_row = DeviceRow(width=1, spans=on_device(spans.words(), self._values), parts=self._wholes[:0])
        self._rows = [row for width in range(2, spans.longest + 1) for row in self._rows_of(width)]
        self._fill_words(words)
        for row in self._rows:
            self._fill(row)

    def totals(self) -> Tensor:
        """[B] logs, in the type of the words' scores."""
        values = self._values[self._rules.start].index_select(0, self._wholes).to(self._score_type)
        scales = self._bounds[0].index_select(0, self._wholes).to(self._score_type)
        return values.log() + _LOG_2 * scales

    def is_exact(self) -> Tensor:
        """[B]: whether no term of the inside pass can have left the range."""
        # NaN fails each comparison.
        is_shallow = self._depths + self._rule_depth.to(self._depths.dtype) <= self._lift - self._lowest_exponent
        return self._throughout(is_shallow & (self._bounds.sum(0) < -self._lowest_exponent))

    def _throughout(self, is_sound: Tensor) -> Tensor:
        """[B], from [spans]."""
        return range_sums(is_sound.logical_not(), self._wholes + 1) == 0

    def posteriors(self, *, count: bool) -> tuple[Posteriors, Tensor]:
        """The outside pass; and [B] whether any one term that underflowed, in either pass, is too small to matter.

        An outside score is scaled so that its product with its cell is the cell's posterior.
        """
        outside = torch.zeros_like(self._values)
        totals = self._values[self._rules.start].index_select(0, self._wholes)
        outside[self._rules.start].index_copy_(0, self._wholes, totals.reciprocal())
        to_pairs, to_children = self._rule_matrices(transposed=True)
        counts = Weights(*map(torch.zeros_like, self._weights)) if count else None
        for row in [*reversed(self._rows), self._word_row]:
            cells = self._values.index_select(1, row.spans)
            # Nothing bounds the outside score of an empty cell, and it would overflow if handed on.
            is_empty = cells == 0
            scores = outside.index_select(1, row.spans)
            scores += to_children.times(scores.masked_fill(is_empty, 0))
            outside.index_copy_(1, row.spans, scores)
            above = scores.masked_fill_(is_empty, 0)
            if counts is not None:
                self._count(row, above, cells, counts)
            if row.width > 1 and self._products:
                self._hand_down(row, to_pairs.times(above), outside.view(-1))
        is_in_range = (outside.amax(0) <= 2.0**self._lift) & ((self._peaks >= 0) | (self._peaks == LOG_ZERO))
        posteriors = Posteriors(
            log_partition=self.totals(),
            inside=self._values.log().add_(self._bounds[0], alpha=_LOG_2),
            marginals=outside.mul_(self._values),
            counts=None if counts is None else Weights(*map(torch.mul, counts, self._weights)),
        )
        return posteriors, self._throughout(is_in_range)

    def _rows_of(self, width: int) -> list[DeviceRow]:
        cells_per_span = self._cells.wide_pair_count * width + self._cells.pair_count + self._rules.symbols
        return list(self._cells.rows(width, cells_per_span))

    def _rule_matrices(self, *, transposed: bool) -> tuple[SparseMatrix, SparseMatrix]:
        """The binary rules by parent and pair, and the unary rules by parent and child."""
        rules = self._rules
        binary = [rules.binary[:, PARENT], self._cells.pair_of_rule]
        unary = [rules.unary[:, PARENT], rules.unary[:, CHILD]]
        if transposed:
            binary.reverse()
            unary.reverse()
        height = self._cells.pair_count if transposed else rules.symbols
        return (
            SparseMatrix.of(binary[0], binary[1], self._weights.binary, height, self._values),
            SparseMatrix.of(unary[0], unary[1], self._weights.unary, rules.symbols, self._values),
        )

    def _fill_words(self, words: Words) -> None:
        word_count = len(self._word_row.spans)
        positions = on_device(words.positions, self._values)
        exponents = words.scores.detach() / _LOG_2
        nothing = exponents.new_full((word_count,), LOG_ZERO)
        references = finite_or_zero(nothing.scatter_reduce(0, positions, exponents, "amax")).ceil_()
        depths = references.index_select(0, positions) - exponents
        deepest = nothing.scatter_reduce_(0, positions, depths.masked_fill(exponents == LOG_ZERO, 0), "amax")
        terms = self._values.new_zeros(self._rules.symbols, word_count)
        terms[on_device(words.symbols, terms), positions] = (self._lift - depths).exp2_().to(terms.dtype)
        self._store(self._word_row, terms, references.to(terms.dtype), deepest.to(terms.dtype))

    def _fill(self, row: DeviceRow) -> None:
        part_bounds = self._bounds.index_select(1, row.parts.flatten()).view(2, *row.parts.shape)
        split_bounds = part_bounds.sum(1)
        greatest, minus_least = split_bounds.amax(1)
        references = finite_or_zero(greatest)
        factors = (split_bounds[0] - (references - self._lift)).exp2_()
        self._store(row, self._binary.times(self._pair_sums(row, factors)), references, references + minus_least)

    def _pair_sums(self, row: DeviceRow, factors: Tensor) -> Tensor:
        """[P, m], with each split point weighed by its one of the `factors` [splits, m]."""
        sums = [factors[:0]]
        for products in self._products:
            lefts, rights = (
                pick(self._values.view(-1), cells) for cells in self._cells.of_children(products.pairs, row)
            )
            sums.append(products.sums(lefts.mul_(factors[products.pairs.splits]), rights))
        return torch.cat(sums)

    def _store(self, row: DeviceRow, terms: Tensor, references: Tensor, depths: Tensor) -> None:
        """Applies the unary rules to `terms` [S, m], which are in units of 2 ** (references - lift), and rescales."""
        terms += self._unary.times(terms)
        greatest = terms.amax(0).log2_().ceil_()
        least = terms.masked_fill(terms == 0, math.inf).amin(0).log2_()
        self._values.index_copy_(1, row.spans, terms.div_(finite_or_zero(greatest).exp2_()))
        units = references - self._lift
        notes = torch.stack([greatest + units, least.add_(units).neg_(), depths, greatest])
        self._notes.index_copy_(1, row.spans, notes)

    def _factors_to_parent(self, row: DeviceRow) -> Tensor:
        """[splits, m]: the two parts' scales over the whole span's; 0 where that is empty."""
        scales = self._bounds[0]
        divisors = scales.index_select(0, row.spans).nan_to_num_(neginf=math.inf)
        return pick(scales, row.parts).sum(0).sub_(divisors).exp2_()

    def _hand_down(self, row: DeviceRow, above: Tensor, outside: Tensor) -> None:
        """From the pairs' outside scores, `above` [P, m], to their children. No call adds to one cell twice."""
        factors = self._factors_to_parent(row)
        for products in self._products:
            pairs = products.pairs
            child_cells = self._cells.of_children(pairs, row)
            lefts, rights = (pick(self._values.view(-1), cells) for cells in child_cells)
            for cells, shares in zip(child_cells, products.hand_down(above[pairs.numbers], lefts, rights), strict=True):
                outside.index_add_(0, cells.flatten(), (factors[pairs.splits] * shares).flatten())

    def _count(self, row: DeviceRow, above: Tensor, cells: Tensor, counts: Weights) -> None:
        """Adds the row's share of the gradients by the rules' probabilities."""
        parents, children = on_device(self._rules.unary.T, cells)
        counts.unary.add_(above.index_select(0, parents).mul_(cells.index_select(0, children)).sum(1))
        if row.width > 1:
            sums = self._pair_sums(row, self._factors_to_parent(row))
            below = sums.index_select(0, on_device(self._cells.pair_of_rule, cells))
            parents = on_device(self._rules.binary[:, PARENT], cells)
            counts.binary.add_(below.mul_(above.index_select(0, parents)).sum(1))


def _depth_of(scores: Tensor) -> Tensor:
    """How many halvings take 1 to the least probability above 0, given their logs."""
    possible = scores.detach().masked_fill(scores == LOG_ZERO, 0)
    return torch.nn.functional.pad(possible, (0, 1)).amin() / -_LOG_2
