"""The score of one given path per row, and its gradient: the torch path."""

import math

import torch
from torch import Tensor

from torchhmm.ops.chain.inputs import Chain, bad_tag
from torchhmm.ops.chain.packing import Packing
from torchhmm.ops.chain.results import Expectations, Sums
from torchhmm.ops.numerics import widest_float
from torchhmm.ops.waiting import holds, is_optimistic


class LabelledPath:
    def __init__(self, chain: Chain, tags: Tensor, packing: Packing) -> None:
        """`tags` [B, T] int64; `chain` has [K, K] transitions."""
        self._chain, self._packing = chain, packing
        states, first = chain.emissions.shape[2], len(packing.rows)
        path = packing.pack(tags)
        if is_optimistic(tags):
            given, path = path, path.clamp(0, states - 1)
            holds((path == given).all())
        elif not tags.is_meta:
            known = tags.cpu().numpy()
            if (((known < 0) | (known >= states)) & packing.live).any():
                raise bad_tag(known, packing.live, states)
        self._cells = torch.add(path, packing.sources, alpha=states)
        self._moves = torch.add(path[first:], path.index_select(0, packing.previous), alpha=states)
        self._firsts, self._lasts = path[:first], path.index_select(0, packing.last)

    def score(self) -> Tensor:
        """[B]"""
        chain, packing = self._chain, self._packing
        first = len(packing.rows)
        terms = chain.emissions.flatten().index_select(0, self._cells)
        terms[first:] += chain.transitions.flatten().index_select(0, self._moves)
        if chain.start is not None:
            terms[:first] += chain.start.index_select(0, self._firsts)
        if chain.end is not None:
            terms.index_add_(0, packing.last, chain.end.index_select(0, self._lasts))
        totals = terms.new_zeros(first, dtype=widest_float(terms))
        return packing.unsort(totals.index_add_(0, packing.ranks, terms.to(totals.dtype)).to(terms.dtype))

    def subtract_from(self, found: Expectations, weights: Tensor) -> None:
        """Take each row's counts, times `weights` [B], off expected counts."""
        per_row = -weights.index_select(0, self._packing.rows)
        per_position = per_row.index_select(0, self._packing.ranks)
        emissions, transitions, start, end = found.gradients()
        emissions.view(-1).index_add_(0, self._cells, per_position)
        transitions.view(-1).index_add_(0, self._moves, per_position[len(per_row) :])
        start.index_add_(0, self._firsts, per_row)
        end.index_add_(0, self._lasts, per_row)


class PathLoss:
    """The negative log-probability of labelled paths. One that is impossible has infinite loss and no gradient."""

    def __init__(self, sums: Sums, path: LabelledPath) -> None:
        self._sums, self._path = sums, path
        self._score = path.score()
        self._impossible = self._score.isneginf()

    def value(self) -> Tensor:
        return self._loss(self._sums.value())

    def expectations(self, weights: Tensor | None) -> Expectations:
        assert weights is not None
        weights = weights.masked_fill(self._impossible, 0)
        expected = self._sums.expectations(weights)
        self._path.subtract_from(expected, weights)
        return Expectations(*expected.gradients(), self._loss(expected.values))

    def _loss(self, log_partition: Tensor) -> Tensor:
        # Rounding must not push a probability above 1.
        return (log_partition - self._score).relu_().masked_fill_(self._impossible, math.inf)
