"""The score of one given path per row, and its gradient: the torch path."""

import math

import torch
from torch import Tensor

from torchhmm.ops.chain.inputs import Chain, bad_tag
from torchhmm.ops.chain.packing import Packing
from torchhmm.ops.chain.results import Expectations, GivenPaths, Sums
from torchhmm.ops.numerics import widest_float
from torchhmm.ops.waiting import holds, is_optimistic


class LabelledPath:
    """The `GivenPaths` of some tags."""

    def __init__(self, chain: Chain, tags: Tensor, packing: Packing) -> None:
        """`tags` [B, T] int64; `chain` has [K, K] transitions."""
        self._chain = chain
        self._packing = packing
        states = chain.emissions.shape[2]
        row_count = len(packing.rows)
        path = _checked_path(tags, packing, states)
        # Where the path's scores lie in the flattened emissions and transitions.
        self._emission_cells = torch.add(path, packing.sources, alpha=states)
        self._move_cells = torch.add(path[row_count:], path.index_select(0, packing.previous), alpha=states)
        self._first_states = path[:row_count]
        self._last_states = path.index_select(0, packing.last)

    def score(self) -> Tensor:
        chain = self._chain
        packing = self._packing
        row_count = len(packing.rows)
        terms = chain.emissions.flatten().index_select(0, self._emission_cells)
        terms[row_count:] += chain.transitions.flatten().index_select(0, self._move_cells)
        if chain.start is not None:
            terms[:row_count] += chain.start.index_select(0, self._first_states)
        if chain.end is not None:
            terms.index_add_(0, packing.last, chain.end.index_select(0, self._last_states))
        totals = terms.new_zeros(row_count, dtype=widest_float(terms))
        totals.index_add_(0, packing.ranks, terms.to(totals.dtype))
        return packing.unsort(totals.to(terms.dtype))

    def subtract_from(self, expected: Expectations, weights: Tensor) -> None:
        per_row = -weights.index_select(0, self._packing.rows)
        per_position = per_row.index_select(0, self._packing.ranks)
        emissions, transitions, start, end = expected.gradients()
        emissions.view(-1).index_add_(0, self._emission_cells, per_position)
        transitions.view(-1).index_add_(0, self._move_cells, per_position[len(per_row) :])
        start.index_add_(0, self._first_states, per_row)
        end.index_add_(0, self._last_states, per_row)


def _checked_path(tags: Tensor, packing: Packing, states: int) -> Tensor:
    """[N]: the packed tags, all of which are safe to index by."""
    path = packing.pack(tags)
    if is_optimistic(tags):
        clamped = path.clamp(0, states - 1)
        holds((clamped == path).all())
        return clamped
    if not tags.is_meta:
        host_tags = tags.cpu().numpy()
        is_out_of_range = (host_tags < 0) | (host_tags >= states)
        if (is_out_of_range & packing.live).any():
            raise bad_tag(host_tags, packing.live, states)
    return path


class PathLoss:
    """The negative log-probability of labelled paths. One that is impossible has infinite loss and no gradient."""

    def __init__(self, sums: Sums, paths: GivenPaths) -> None:
        self._sums = sums
        self._paths = paths
        self._scores = paths.score()
        self._is_impossible = self._scores.isneginf()

    def value(self) -> Tensor:
        return self._loss(self._sums.value())

    def expectations(self, weights: Tensor | None) -> Expectations:
        assert weights is not None
        weights = weights.masked_fill(self._is_impossible, 0)
        expected = self._sums.expectations(weights)
        self._paths.subtract_from(expected, weights)
        return Expectations(
            emissions=expected.emissions,
            transitions=expected.transitions,
            start=expected.start,
            end=expected.end,
            values=self._loss(expected.values),
        )

    def _loss(self, log_partition: Tensor) -> Tensor:
        # Rounding must not push a probability above 1.
        return (log_partition - self._scores).relu_().masked_fill_(self._is_impossible, math.inf)
