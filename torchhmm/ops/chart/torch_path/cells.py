"""Where a recurrence finds its operands. A *cell* is one symbol over one span, numbered in the flattened chart."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from torchhmm.ops.chart.spans import Spans
from torchhmm.ops.chart.types import CHILD, PARENT, ChartRules, on_device

# A CPU is fastest on what fits its cache, and a GPU on as much at once as it can get.
_CPU_CELLS = 1 << 20
_DEVICE_CELLS = 1 << 26

# A child that can only be one word fixes the split point, and most rules have such a child.
# So a pair of children is of one of three kinds, each with its own split points.
BOTH_WIDE, WORD_FIRST, WORD_LAST = range(3)
_SPLITS_OF_KIND = {BOTH_WIDE: slice(None), WORD_FIRST: slice(1), WORD_LAST: slice(-1, None)}


def cells_at_once(like: Tensor) -> int:
    """How many temporary values one step should make on the device of `like`."""
    return _CPU_CELLS if like.is_cpu else _DEVICE_CELLS


class Side(NamedTuple):
    """The left or the right children of some pairs."""

    symbols: Tensor
    """The distinct ones."""
    places: Tensor
    """Each pair's index among them."""
    host_places: ndarray

    @classmethod
    def of(cls, children: ndarray, like: Tensor) -> "Side":
        symbols, places = np.unique(children, return_inverse=True)
        return cls(symbols=on_device(symbols, like), places=on_device(places, like), host_places=places)


class Pairs(NamedTuple):
    """The pairs of children of one kind."""

    kind: int
    left: Side
    right: Side
    splits: slice
    numbers: slice
    """Their places among all the pairs, when those are listed kind after kind."""

    @property
    def size(self) -> int:
        return self.numbers.stop - self.numbers.start


class DeviceRow(NamedTuple):
    """A `Row` of m spans, on the chart's device."""

    width: int
    spans: Tensor
    """[m]"""
    parts: Tensor
    """[2, width - 1, m]: the left and the right part at each split point."""


class Cells:
    """For one grammar and one batch."""

    def __init__(self, rules: ChartRules, spans: Spans, like: Tensor) -> None:
        self.spans = spans
        self._like = like
        kinds = _kinds_of_pairs(rules)
        self.pair_of_rule = kinds.argsort(kind="stable").argsort()[rules.pair_of_rule]
        """[R]: with the pairs listed kind after kind."""
        self.kind_of_rule = kinds[rules.pair_of_rule]
        self.pair_count = len(kinds)
        self.wide_pair_count = int((kinds == BOTH_WIDE).sum())
        self.pairs_by_kind: list[Pairs] = []
        """Only the kinds that the grammar has."""
        first = 0
        for kind in np.unique(kinds).tolist():
            lefts, rights = rules.pairs[kinds == kind].T
            pairs = Pairs(
                kind=kind,
                left=Side.of(lefts, like),
                right=Side.of(rights, like),
                splits=_SPLITS_OF_KIND[kind],
                numbers=slice(first, first + len(lefts)),
            )
            self.pairs_by_kind.append(pairs)
            first += len(lefts)

    def rows(self, width: int, cells_per_span: int) -> Iterator[DeviceRow]:
        """The spans of a width, as many at a time as memory allows."""
        for row in self.spans.rows(width, max(cells_at_once(self._like) // cells_per_span, 1)):
            table = on_device(np.concatenate([row.spans[None], row.lefts, row.rights]), self._like)
            yield DeviceRow(width=width, spans=table[0], parts=table[1:].view(2, width - 1, len(row.spans)))

    def of_children(self, pairs: Pairs, row: DeviceRow) -> tuple[Tensor, Tensor]:
        """[symbols, splits, m] each: the cells of the left children, and those of the right children."""
        lefts = self.of(pairs.left.symbols, row.parts[0, pairs.splits])
        rights = self.of(pairs.right.symbols, row.parts[1, pairs.splits])
        return lefts, rights

    def of(self, symbols: Tensor, spans: Tensor) -> Tensor:
        """[symbols, *spans.shape]: the cell of each symbol over each span."""
        broadcasting = [1] * spans.dim()
        return torch.add(spans, symbols.view(-1, *broadcasting), alpha=self.spans.count)


def _kinds_of_pairs(rules: ChartRules) -> ndarray:
    """[P]. A symbol is wide if it can cover more than one word."""
    is_wide = np.diff(rules.first_binary) > 0
    has_wide_child = is_wide[rules.unary[:, CHILD]]
    is_wide[rules.unary[has_wide_child, PARENT]] = True
    lefts, rights = rules.pairs.T
    return np.select([~is_wide[lefts], ~is_wide[rights]], [WORD_FIRST, WORD_LAST], BOTH_WIDE)
