"""One view of transitions, whether they are dense or sparse, shared or not."""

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
    if chain.offset is not None:
        return True
    table = chain.transitions
    if table.shape[-1] < _MIN_SPARSE_STATES or table.dim() != 2 or table.is_meta or torch.compiler.is_compiling():
        return False
    # One column is tried first, so that dense tables pay next to nothing.
    limit = _MAX_SPARSE_SHARE * len(table)
    return _most_ways_in(table[:, len(table) // 2]) <= limit and 0 < _most_ways_in(table) <= limit


def _most_ways_in(columns: Tensor) -> int:
    return int((columns != LOG_ZERO).sum(0, dtype=torch.int32).max())


class Moves:
    """For each of K states, the D ways into it, in rising order of the state that they leave."""

    def __init__(self, chain: Chain, sparse: bool | None = None) -> None:
        """`sparse` saves searching the table again, if the caller has."""
        self.table = chain.transitions
        """[D, K], [B, D, K] or [B, T-1, D, K]"""
        self.sources: Tensor | None = None
        """[D, K]: the state that each way leaves; None when dense, where way i leaves state i."""
        self._shape = chain.transitions.shape[-2:]
        if is_sparse(chain) if sparse is None else sparse:
            if chain.offset is None:
                self.sources, self._cells, exists = _finite_cells(self.table.detach())
            else:
                states, width = self._shape
                self.sources, self._cells, exists = _band(states, width, chain.offset, self.table.device)
            self.table = self.table.flatten(-2)[..., self._cells].masked_fill(~exists, LOG_ZERO)

    def spread(self, before: Tensor) -> Tensor:
        """[n, K, ...] values of states → [n, D, K or 1, ...]: the value at the start of each way."""
        if self.sources is None:
            return before.unsqueeze(2)
        if before.dim() > 2:
            return before[:, self.sources]
        return before.gather(1, self.sources.flatten().expand(len(before), -1)).unflatten(1, self.sources.shape)

    def collect(self, shares: Tensor, out: Tensor) -> None:
        """Add up [n, D, K] by the state that each way leaves, into `out` [n, K]."""
        if self.sources is None:
            torch.sum(shares, 2, out=out)
        else:
            out.zero_().scatter_add_(1, self.sources.flatten().expand(len(shares), -1), shares.flatten(1))

    def source(self, ways: Tensor, states: Tensor) -> Tensor:
        return ways if self.sources is None else self.sources[ways, states]

    def as_given(self, counts: Tensor) -> Tensor:
        """[..., D, K] → the layout of the caller's transitions."""
        if self.sources is None:
            return counts
        flat = counts.new_zeros(*counts.shape[:-2], self._shape.numel())
        return flat.scatter_add_(-1, self._cells.expand_as(counts).flatten(-2), counts.flatten(-2)).unflatten(
            -1, self._shape
        )


class PackedMoves(Moves):
    """The same for packed rows. `step` is the step that a move leaves."""

    def __init__(self, chain: Chain, packing: Packing, dtype: torch.dtype, sparse: bool | None = None) -> None:
        super().__init__(chain, sparse)
        self._dtype = dtype
        self.picks: tuple[Tensor, ...] = ()
        """For each step, the running rows' tables among `tables`; empty if all rows share one."""
        self.tables = self.table
        if self.table.dim() > 2:
            self.tables = self.table.flatten(0, -3)
            self.picks = packing.moves() if self.table.dim() == 4 else packing.movers()
        self._columns: Tensor | None = None

    def at(self, step: int) -> Tensor:
        """[D, K] or [n, D, K]"""
        return self.tables.index_select(0, self.picks[step]) if self.picks else self.tables

    def into(self, states: Tensor, before: Tensor, step: int, repeats: int = 1) -> Tensor:
        """[n · repeats, D]: `before` [n, K] plus the move, for each way into `states` [n · repeats]."""
        if self.picks:
            scores = self.tables.mT[self.picks[step].repeat_interleave(repeats), states].to(self._dtype)
        else:
            if self._columns is None:
                self._columns = self.tables.T.to(self._dtype).contiguous()
            scores = self._columns.index_select(0, states)
        if self.sources is not None:
            leaving = self.sources.T.index_select(0, states)
            return scores.add_(before.gather(1, leaving.view(len(before), -1)).view_as(scores))
        return scores.add_(before if repeats == 1 else before.repeat_interleave(repeats, 0))


def band_cells(chain: Chain) -> tuple[Tensor, Tensor]:
    """[K, D] each: the state that a banded move enters, kept within the states; and whether the move exists."""
    assert chain.offset is not None
    (states, width), device = chain.transitions.shape[-2:], chain.transitions.device
    targets = torch.arange(states, device=device)[:, None] + chain.offset + torch.arange(width, device=device)
    inside = targets.clamp(0, states - 1)
    return inside, inside == targets


def _band(states: int, width: int, offset: int, device: torch.device) -> tuple[Tensor, Tensor, Tensor]:
    """[D, K] each: a way's source, its index into the flattened transitions, and whether it exists."""
    diagonals = torch.arange(width - 1, -1, -1, device=device)[:, None]
    sources = torch.arange(states, device=device) - offset - diagonals
    inside = sources.clamp(0, states - 1)
    return inside, inside * width + diagonals, inside == sources


def _finite_cells(table: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The same for the possible moves of a [K, K] table."""
    states = len(table)
    leaving, entering = (table != LOG_ZERO).nonzero().unbind(1)
    degrees = torch.bincount(entering, minlength=states)
    ways = torch.arange(int(degrees.max()), device=table.device)[:, None]
    sources = leaving[entering.argsort(stable=True)][(degrees.cumsum(0) - degrees + ways).clamp_(max=len(leaving) - 1)]
    return sources, sources * states + torch.arange(states, device=table.device), ways < degrees
