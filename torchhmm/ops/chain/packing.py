"""Packs the live positions of a padded batch step by step, so that no work is spent on padding."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchhmm.ops.chain.inputs import Chain, live_on_host
from torchhmm.ops.transfer import send


class Packing:
    """The N live positions of the R non-empty rows: all first positions, then all second ones, and so on.

    Rows are sorted longest first, so those still running at a step are always the first few.
    """

    sizes: list[int]
    """How many rows are running at each step."""
    longest: int
    """The most positions that a row has."""
    rows: Tensor
    """[R]: the batch rows, longest first."""
    ranks: Tensor
    """[N]: each position's index into `rows`."""
    sources: Tensor
    """[N]: each position's index into the flattened [B, T]."""
    previous: Tensor
    """[N - R]: the position before each that is not its row's first."""
    last: Tensor
    """[R]: each row's last position."""

    def __init__(self, live: np.ndarray, device: torch.device) -> None:
        """`live` [B, T] bool has the positions that count."""
        self.live = live
        live_cells = live.ravel().nonzero()[0]
        batch_lengths = live.sum(1)
        row_count = np.count_nonzero(batch_lengths)
        rows = (-batch_lengths).argsort(kind="stable")[:row_count]
        lengths = batch_lengths[rows]
        row_starts = (batch_lengths.cumsum() - batch_lengths)[rows]  # in `live_cells`
        self.longest = int(lengths[0]) if row_count else 0

        # A step's size is the number of rows that are longer than its index.
        sizes = (-lengths).searchsorted(-np.arange(self.longest))
        self.sizes = sizes.tolist()
        step_starts = sizes.cumsum() - sizes
        steps = np.arange(self.longest).repeat(sizes)
        ranks = np.arange(len(live_cells)) - step_starts.repeat(sizes)
        self._send(
            device,
            rows=rows,
            ranks=ranks,
            sources=live_cells[row_starts[ranks] + steps],
            previous=step_starts[:-1].repeat(sizes[1:]) + ranks[row_count:],
            last=step_starts[lengths - 1] + ranks[:row_count],
        )

    def _send(
        self,
        device: torch.device,
        rows: np.ndarray,
        ranks: np.ndarray,
        sources: np.ndarray,
        previous: np.ndarray,
        last: np.ndarray,
    ) -> None:
        """Set the five tensors, with one copy to the device."""
        indices = (rows, ranks, sources, previous, last)
        joined = send(torch.from_numpy(np.concatenate(indices)), device)
        sizes = list(map(len, indices))
        self.rows, self.ranks, self.sources, self.previous, self.last = joined.split_with_sizes(sizes)

    @classmethod
    def of(cls, chain: Chain) -> "Packing":
        batch, steps, _ = chain.emissions.shape
        live = live_on_host(chain.lengths, chain.mask, batch, steps)
        return cls(live, chain.emissions.device)

    def only(self, is_kept: np.ndarray) -> "Packing":
        """The packing of the rows that `is_kept` [B, 1] picks."""
        return Packing(self.live & is_kept, self.sources.device)

    def pack(self, padded: Tensor) -> Tensor:
        """[B, T, ...] → [N, ...]"""
        return padded.flatten(0, 1).index_select(0, self.sources)

    def unpack(self, packed: Tensor, padding: float) -> Tensor:
        """[N, ...] → [B, T, ...]"""
        padded = packed.new_full((self.live.size, *packed.shape[1:]), padding)
        padded.index_copy_(0, self.sources, packed)
        return padded.view(*self.live.shape, *packed.shape[1:])

    def unsort(self, per_row: Tensor) -> Tensor:
        """[R, ...] → [B, ...], with zeros for the empty rows."""
        return per_row.new_zeros(len(self.live), *per_row.shape[1:]).index_copy_(0, self.rows, per_row)

    def steps(self, packed: Tensor) -> tuple[Tensor, ...]:
        """Views of [N, ...], one per step."""
        return packed.split_with_sizes(self.sizes)

    def continuing(self, steps: Sequence[Tensor]) -> list[Tensor]:
        """Of every step but the last, the rows that go on to the next."""
        return [
            step if size == next_size else step[:next_size]
            for step, size, next_size in zip(steps, self.sizes, self.sizes[1:], strict=False)
        ]

    def movers(self) -> tuple[Tensor, ...]:
        """For every step but the first, the batch rows that move into it."""
        later_ranks = self.ranks[len(self.rows) :]
        return self.rows.index_select(0, later_ranks).split_with_sizes(self.sizes[1:])

    def moves(self) -> tuple[Tensor, ...]:
        """For every step but the first, the index into flattened [B, T-1] transitions of the move into it."""
        arrivals = self.sources[len(self.rows) :]
        batch_rows = arrivals // self.live.shape[1]
        # Each row before this one has one move fewer than it has positions.
        return (arrivals - batch_rows - 1).split_with_sizes(self.sizes[1:])
