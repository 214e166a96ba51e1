"""One view of transitions, whether they are dense or sparse, shared or not.

Each of the K states has D *ways* into it. A dense table has D = K, and its way i leaves state i. A band or a sparse
table has fewer, and lists the state that each way leaves: its *source*.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchhmm.ops.chain.inputs import Chain
from torchhmm.ops.chain.packing import Packing
from torchhmm.ops.numerics import LOG_ZERO

# A [K, K] table this large is searched for sparsity, and used sparsely if no state has more than this share
# of the states before it. Below that, the dense recurrence is as quick.
_MIN_SPARSE_STATES = 256
_MAX_SPARSE_SHARE = 1 / 8


def is_sparse(chain: Chain) -> bool:
    """Whether the transitions are a band, or a table with few ways into each state."""
    if chain.offset is not None:
        return True
    table = chain.transitions
    if table.shape[-1] < _MIN_SPARSE_STATES or table.dim() != 2 or table.is_meta or torch.compiler.is_compiling():
        return False
    limit = _MAX_SPARSE_SHARE * len(table)
    # One column is tried first, so that dense tables pay next to nothing.
    middle_column = table[:, len(table) // 2]
    return _most_ways_in(middle_column) <= limit and 0 < _most_ways_in(table) <= limit


def _most_ways_in(columns: Tensor) -> int:
    return int((columns != LOG_ZERO).sum(0, dtype=torch.int32).max())


class Moves:
    """For each of K states, the D ways into it, in rising order of their sources."""

    def __init__(self, chain: Chain, sparse: bool | None = None) -> None:
        """A caller that already knows `is_sparse(chain)` passes it as `sparse`, to save another search of the table."""
        self.table = chain.transitions
        """[D, K], [B, D, K] or [B, T-1, D, K]: the score of each way."""
        self.sources: Tensor | None = None
        """[D, K]: the state that each way leaves; None when dense."""
        self._given_shape = chain.transitions.shape[-2:]
        if sparse is None:
            sparse = is_sparse(chain)
        if not sparse:
            return
        if chain.offset is None:
            ways = _ways_of_table(self.table.detach())
        else:
            states, width = self._given_shape
            ways = _ways_of_band(states, width, chain.offset, self.table.device)
        self.sources = ways.sources
        self._cells = ways.cells
        self.table = self.table.flatten(-2)[..., ways.cells].masked_fill(~ways.exists, LOG_ZERO)

    def spread(self, before: Tensor) -> Tensor:
        """[n, K, ...] values of states → [n, D, K or 1, ...], the value at each way's source."""
        if self.sources is None:
            return before.unsqueeze(2)
        if before.dim() > 2:
            return before[:, self.sources]
        sources = self.sources.flatten().expand(len(before), -1)
        return before.gather(1, sources).unflatten(1, self.sources.shape)

    def collect(self, shares: Tensor, out: Tensor) -> None:
        """Add up `shares` [n, D, K] by each way's source, into `out` [n, K]."""
        if self.sources is None:
            torch.sum(shares, 2, out=out)
        else:
            sources = self.sources.flatten().expand(len(shares), -1)
            out.zero_().scatter_add_(1, sources, shares.flatten(1))

    def source(self, ways: Tensor, states: Tensor) -> Tensor:
        """The state that each of `ways` leaves to enter the one in `states`."""
        return ways if self.sources is None else self.sources[ways, states]

    def as_given(self, counts: Tensor) -> Tensor:
        """[..., D, K] → the layout of the caller's transitions."""
        if self.sources is None:
            return counts
        flat = counts.new_zeros(*counts.shape[:-2], self._given_shape.numel())
        cells = self._cells.expand_as(counts).flatten(-2)
        flat.scatter_add_(-1, cells, counts.flatten(-2))
        return flat.unflatten(-1, self._given_shape)


class PackedMoves(Moves):
    """The moves of packed rows. In the methods, `step` is the step that a move leaves."""

    def __init__(self, chain: Chain, packing: Packing, dtype: torch.dtype, sparse: bool | None = None) -> None:
        super().__init__(chain, sparse)
        self._dtype = dtype
        self.tables = self.table
        """[D, K] if all rows share one table, and otherwise [tables, D, K]."""
        self.picks: tuple[Tensor, ...] = ()
        """For each step, the index into `tables` of each row that goes on; empty if all rows share one table."""
        if self.table.dim() > 2:
            self.tables = self.table.flatten(0, -3)
            self.picks = packing.moves() if self.table.dim() == 4 else packing.movers()
        self._columns: Tensor | None = None

    def at(self, step: int) -> Tensor:
        """[D, K] or [n, D, K]: the score of each way."""
        return self.tables.index_select(0, self.picks[step]) if self.picks else self.tables

    def into(self, states: Tensor, before: Tensor, step: int, repeats: int = 1) -> Tensor:
        """[n · repeats, D]: for each way into `states` [n · repeats], its score plus its source's `before` [n, K]."""
        if self.picks:
            picks = self.picks[step].repeat_interleave(repeats)
            scores = self.tables.mT[picks, states].to(self._dtype)
        else:
            if self._columns is None:
                self._columns = self.tables.T.to(self._dtype).contiguous()
            scores = self._columns.index_select(0, states)
        if self.sources is not None:
            sources = self.sources.T.index_select(0, states).view(len(before), -1)
            return scores.add_(before.gather(1, sources).view_as(scores))
        return scores.add_(before if repeats == 1 else before.repeat_interleave(repeats, 0))


def band_cells(chain: Chain) -> tuple[Tensor, Tensor]:
    """[K, D] each: the state that a banded move enters, kept within the states; and whether the move exists."""
    assert chain.offset is not None
    states, width = chain.transitions.shape[-2:]
    device = chain.transitions.device
    targets = torch.arange(states, device=device)[:, None] + chain.offset + torch.arange(width, device=device)
    clamped = targets.clamp(0, states - 1)
    return clamped, clamped == targets


class _Ways(NamedTuple):
    """[D, K] each."""

    sources: Tensor
    cells: Tensor
    """Each way's index into the caller's transitions, flattened."""
    exists: Tensor
    """False for the fillers of a state that has fewer than D ways."""


def _ways_of_band(states: int, width: int, offset: int, device: torch.device) -> _Ways:
    # The band's last column comes from the lowest state.
    columns = torch.arange(width - 1, -1, -1, device=device)[:, None]
    sources = torch.arange(states, device=device) - offset - columns
    clamped = sources.clamp(0, states - 1)
    return _Ways(sources=clamped, cells=clamped * width + columns, exists=clamped == sources)


def _ways_of_table(table: Tensor) -> _Ways:
    """The possible moves of a [K, K] table."""
    states = len(table)
    leaving, entering = (table != LOG_ZERO).nonzero().unbind(1)
    way_counts = torch.bincount(entering, minlength=states)
    ways = torch.arange(int(way_counts.max()), device=table.device)[:, None]
    sources_by_target = leaving[entering.argsort(stable=True)]
    first_ways = way_counts.cumsum(0) - way_counts
    sources = sources_by_target[(first_ways + ways).clamp_(max=len(leaving) - 1)]
    cells = sources * states + torch.arange(states, device=table.device)
    return _Ways(sources=sources, cells=cells, exists=ways < way_counts)
