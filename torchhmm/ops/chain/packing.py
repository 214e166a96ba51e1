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
        """`live` [B, T] bool."""
        self.live = live
        cells = live.ravel().nonzero()[0]
        lengths = live.sum(1)
        order = (-lengths).argsort(kind="stable")[: np.count_nonzero(lengths)]
        rows, firsts, lengths = len(order), (lengths.cumsum() - lengths)[order], lengths[order]
        sizes = (-lengths).searchsorted(-np.arange(lengths[0] if rows else 0))
        starts = sizes.cumsum() - sizes
        ranks = np.arange(len(cells)) - starts.repeat(sizes)
        sources = cells[firsts[ranks] + np.arange(len(sizes)).repeat(sizes)]
        previous = starts[:-1].repeat(sizes[1:]) + ranks[rows:]
        self.sizes = sizes.tolist()
        self.longest = len(sizes)
        self._send(device, order, ranks, sources, previous, last=starts[lengths - 1] + ranks[:rows])

    def _send(
        self, device: torch.device, rows: np.ndarray, ranks: np.ndarray, sources: np.ndarray, previous: np.ndarray,
        last: np.ndarray,
    ) -> None:  # fmt: skip
        indices = (rows, ranks, sources, previous, last)
        moved = send(torch.from_numpy(np.concatenate(indices)), device).split_with_sizes(list(map(len, indices)))
        self.rows, self.ranks, self.sources, self.previous, self.last = moved

    @classmethod
    def of(cls, chain: Chain) -> "Packing":
        batch, steps, _ = chain.emissions.shape
        return cls(live_on_host(chain.lengths, chain.mask, batch, steps), chain.emissions.device)

    def only(self, is_kept: np.ndarray) -> "Packing":
        """Of the rows that `is_kept` [B, 1] picks."""
        return Packing(self.live & is_kept, self.sources.device)

    def pack(self, padded: Tensor) -> Tensor:
        """[B, T, ...] → [N, ...]"""
        return padded.flatten(0, 1).index_select(0, self.sources)

    def unpack(self, packed: Tensor, padding: float) -> Tensor:
        """[N, ...] → [B, T, ...]"""
        padded = packed.new_full((self.live.size, *packed.shape[1:]), padding)
        return padded.index_copy_(0, self.sources, packed).view(*self.live.shape, *packed.shape[1:])

    def unsort(self, per_row: Tensor) -> Tensor:
        """[R, ...] → [B, ...], with zeros for the empty rows."""
        return per_row.new_zeros(len(self.live), *per_row.shape[1:]).index_copy_(0, self.rows, per_row)

    def steps(self, packed: Tensor) -> tuple[Tensor, ...]:
        """Views of [N, ...], one per step."""
        return packed.split_with_sizes(self.sizes)

    def continuing(self, steps: Sequence[Tensor]) -> list[Tensor]:
        """Of every step but the last, the rows that go on to the next."""
        return [
            step if size == following else step[:following]
            for step, size, following in zip(steps, self.sizes, self.sizes[1:], strict=False)
        ]

    def movers(self) -> tuple[Tensor, ...]:
        """For every step but the first, the batch rows that move into it."""
        return self.rows.index_select(0, self.ranks[len(self.rows) :]).split_with_sizes(self.sizes[1:])

    def moves(self) -> tuple[Tensor, ...]:
        """For every step but the first, the index into flattened [B, T-1] transitions of the move into it."""
        arrivals = self.sources[len(self.rows) :]
        return (arrivals - arrivals // self.live.shape[1] - 1).split_with_sizes(self.sizes[1:])
