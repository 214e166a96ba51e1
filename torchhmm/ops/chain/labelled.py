"""The score of one given path per row, and its gradient: the torch path."""

import torch
from torch import Tensor

from torchhmm.ops.chain.inputs import Chain, bad_tag
from torchhmm.ops.chain.packing import Packing
from torchhmm.ops.chain.results import Expectations
from torchhmm.ops.numerics import widest_float
from torchhmm.ops.waiting import holds


class LabelledPath:
    def __init__(self, chain: Chain, tags: Tensor, packing: Packing) -> None:
        """`tags` [B, T] int64; `chain` has [K, K] transitions."""
        self._chain, self._packing = chain, packing
        states, first = chain.emissions.shape[2], len(packing.rows)
        given = packing.pack(tags)
        path = given.clamp(0, states - 1)
        if not tags.is_meta and not holds((path == given).all()):
            raise bad_tag(tags.cpu().numpy(), packing.live, states)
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
