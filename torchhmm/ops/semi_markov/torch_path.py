"""Sums and best segmentations in torch operators, for a chain in float64 with at least one position.

Two [B, T, K] tables are all that a pass keeps. `entering` has the prefixes after which a segment of each state begins
at a position. `ended` has those that end with such a segment at a position.
"""

import torch
from torch import Tensor

from torchhmm.ops.numerics import finite_or_zero
from torchhmm.ops.semi_markov.inputs import Expectations, SemiChain


class _Tables:
    def __init__(self, chain: SemiChain, is_max: bool) -> None:
        """Runs the forward pass."""
        self._chain = chain
        self._closing = chain.last_durations + chain.end
        steps = chain.emissions.shape[1]
        self.is_last = chain.lengths.unsqueeze(1) == torch.arange(1, steps + 1, device=chain.lengths.device)
        self.entering = torch.empty_like(chain.emissions)
        self.ended = torch.empty_like(chain.emissions)
        reduce = torch.amax if is_max else torch.logsumexp
        self.entering[:, 0] = chain.start
        for step in range(steps):
            if step > 0:
                self.entering[:, step] = reduce(self.moves_into(step), 1)
            self.ended[:, step] = reduce(self.segments_ending_at(step), 1)
        rows = torch.arange(len(chain.lengths), device=chain.lengths.device)
        self.final = self.ended[rows, chain.lengths - 1]
        self.totals = reduce(self.final, 1).where(chain.lengths > 0, 0.0)

    def window(self, step: int) -> slice:
        """The positions at which a segment that ends at `step` can begin."""
        return slice(max(step + 1 - len(self._closing), 0), step + 1)

    def moves_into(self, step: int) -> Tensor:
        """[B, K, K]"""
        return self.ended[:, step - 1, :, None] + self._chain.transitions

    def segments_ending_at(self, step: int) -> Tensor:
        """[B, up to L, K]: the prefixes that end with each segment, shortest first."""
        chain = self._chain
        window = self.window(step)
        size = window.stop - window.start
        emitted = chain.emissions[:, window].flip(1).cumsum(1)
        durations = self._closing[:size].where(self.is_last[:, step, None, None], chain.durations[:size])
        scores = self.entering[:, window].flip(1) + emitted + durations
        return scores if chain.segments is None else scores + chain.segments[:, step, :size]


def log_partition(chain: SemiChain) -> Tensor:
    return _Tables(chain, is_max=False).totals


def expectations(chain: SemiChain, weights: Tensor) -> Expectations:
    """Each ending hands its posterior back to its segments, and each beginning to the endings before it."""
    tables = _Tables(chain, is_max=False)
    batch, steps, states = chain.emissions.shape
    marginals = torch.zeros_like(chain.emissions)
    beginnings = torch.zeros_like(chain.emissions)
    move_counts = marginals.new_zeros(batch, states, states)
    duration_counts = marginals.new_zeros(batch, *chain.durations.shape)
    last_counts = torch.zeros_like(duration_counts)
    segment_counts = None if chain.segments is None else torch.zeros_like(chain.segments)
    final_endings = _shares(tables.final, tables.totals) * weights.unsqueeze(1)
    endings = torch.zeros_like(final_endings)
    for step in reversed(range(steps)):
        is_last = tables.is_last[:, step, None]
        endings = final_endings.where(is_last, endings)
        flows = _shares(tables.segments_ending_at(step), tables.ended[:, step]) * endings.unsqueeze(1)
        size = flows.shape[1]
        last_counts[:, :size] += flows.where(is_last.unsqueeze(2), 0.0)
        duration_counts[:, :size] += flows.masked_fill(is_last.unsqueeze(2), 0.0)
        if segment_counts is not None:
            segment_counts[:, step, :size] = flows
        by_first_position = flows.flip(1)
        beginnings[:, tables.window(step)] += by_first_position
        marginals[:, tables.window(step)] += by_first_position.cumsum(1)
        if step > 0:
            moves = _shares(tables.moves_into(step), tables.entering[:, step]) * beginnings[:, step, None]
            move_counts += moves
            endings = moves.sum(2)
    return Expectations(tables.totals, marginals, move_counts, duration_counts, last_counts, segment_counts)


def _shares(terms: Tensor, log_totals: Tensor) -> Tensor:
    """What part of its total each term along axis 1 is."""
    return (terms - finite_or_zero(log_totals).unsqueeze(1)).exp()


def best_segmentation(chain: SemiChain) -> tuple[Tensor, Tensor, Tensor]:
    """[B, T] states, [B, T] bool beginnings of segments, and [B] scores. Padding and impossible rows hold anything."""
    tables = _Tables(chain, is_max=True)
    paths = torch.empty_like(tables.is_last, dtype=torch.int64)
    starts = torch.empty_like(tables.is_last)
    rows = torch.arange(len(paths), device=paths.device)
    final_states = tables.final.argmax(1)
    states = final_states
    # How many earlier positions belong to the segment at hand; negative between segments.
    remaining = torch.full_like(states, -1)
    for step in reversed(range(paths.shape[1])):
        is_last = tables.is_last[:, step]
        states = final_states.where(is_last, states)
        extents = tables.segments_ending_at(step)[rows, :, states].argmax(1)
        remaining = extents.where(is_last | (remaining < 0), remaining)
        paths[:, step] = states
        starts[:, step] = remaining == 0
        if step > 0:
            states = tables.moves_into(step)[rows, :, states].argmax(1).where(starts[:, step], states)
        remaining = remaining - 1
    return paths, starts, tables.totals
