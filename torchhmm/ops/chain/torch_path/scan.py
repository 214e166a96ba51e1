"""The chain as a product of matrices, multiplied out in a tree (Särkkä and García-Fernández 2021).

That takes O(log T) rounds of operators in place of O(T), for O(B·T·K³) work and O(B·T·K²) memory: a good
trade on a GPU with a few very long rows and few states. It works in float64.
"""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from torchhmm.ops.chain.inputs import Chain, live_positions
from torchhmm.ops.chain.moves import band_cells
from torchhmm.ops.chain.results import BestPaths, Expectations
from torchhmm.ops.numerics import LOG_ZERO, finite_or_zero, widest_float
from torchhmm.ops.transfer import send

# Matrix products are taken in pieces of this many terms.
_TERMS_AT_ONCE = 1 << 26
# The scan beats the plain recurrence while a position's K³ terms cost less than a step's operator calls.
_CPU_STEP_TERMS = 1 << 10
_DEVICE_STEP_TERMS = 1 << 17
# It holds about six float64 tables of all the positions' matrices.
_MAX_CELLS = 1 << 25


class _Factors:
    """One matrix per position, then one for the end scores; a masked position's is the identity.

    The rows of the first live position's matrix are all alike, so the product may start from any one state.
    """

    def __init__(self, chain: Chain) -> None:
        if chain.offset is not None:
            raise ValueError("scan=True needs dense transitions: products of banded ones do not stay banded")
        emissions = chain.emissions.to(widest_float(chain.emissions))
        batch, steps, states = emissions.shape
        self.live = live_positions(chain)
        self.is_first = self.live & (self.live.cumsum(1) == 1)
        """[B, T]: each row's first live position."""
        zeros = emissions.new_zeros(states)
        moves = chain.transitions
        if moves.dim() == 4:
            into_position_zero = moves.new_zeros(batch, min(steps, 1), states, states)
            moves = torch.cat([into_position_zero, moves], 1)
        start = zeros if chain.start is None else chain.start + zeros
        end = zeros if chain.end is None else chain.end + zeros
        identity = torch.eye(states, dtype=zeros.dtype, device=zeros.device).log()
        matrices = torch.where(self.is_first[..., None, None], start, moves) + emissions.unsqueeze(2)
        has_positions = self.live.any(1).view(-1, 1, 1, 1)
        closing = (identity + end).where(has_positions, identity)
        self.matrices = torch.cat([matrices.where(self.live[..., None, None], identity), closing], 1)
        """[B, T + 1, K, K]"""
        self.opening = identity[0].expand(batch, states)
        """[B, K]: the vector that the product starts from."""


def _entering(vector: Tensor, matrices: Tensor, total: Callable[[Tensor, int], Tensor]) -> Tensor:
    """[B, N, K]: `vector` [B, K] times all the matrices [B, N, K, K] before each one. `total` sums along an axis.

    Multiplying neighbours halves the problem, and gives the vectors at the even places. One more product gives the odd.
    """
    batch, size, states, _ = matrices.shape
    if size == 1:
        return vector.unsqueeze(1)
    paired = size - size % 2
    evens = matrices[:, 0:paired:2]
    odds = matrices[:, 1::2]
    terms_per_pair = max(batch, 1) * states**3
    pairs_at_once = max(_TERMS_AT_ONCE // terms_per_pair, 1)
    pieces = zip(evens.split(pairs_at_once, 1), odds.split(pairs_at_once, 1), strict=True)
    products = [total(left.unsqueeze(4) + right.unsqueeze(2), 3) for left, right in pieces]
    unpaired = matrices[:, paired:]
    vectors = vector.new_empty(batch, size, states)
    vectors[:, 0::2] = _entering(vector, torch.cat([*products, unpaired], 1), total)
    vectors[:, 1::2] = total(vectors[:, 0:paired:2].unsqueeze(3) + evens, 2)
    return vectors


@torch.no_grad()
def best_path(chain: Chain) -> BestPaths:
    factors = _Factors(chain)
    before = _entering(factors.opening, factors.matrices, torch.amax)
    best, pointers = (before.unsqueeze(3) + factors.matrices).max(2)
    scores, last_states = best[:, -1].max(1)
    # Each round doubles how far ahead a pointer looks, until all of them start from the last state.
    size = pointers.shape[1]
    reach = 1
    while reach < size:
        pointers[:, :-reach] = pointers[:, :-reach].gather(2, pointers[:, reach:])
        reach *= 2
    last_at_each_position = last_states.view(-1, 1, 1).expand(-1, size - 1, 1)
    paths = pointers[:, 1:].gather(2, last_at_each_position).squeeze(2)
    is_on_path = factors.live & (scores > LOG_ZERO).unsqueeze(1)
    return BestPaths(paths=paths.where(is_on_path, -1), scores=scores.to(chain.emissions.dtype))


class ScanSums:
    """The `Sums` of a chain, by one scan in each direction."""

    def __init__(self, chain: Chain) -> None:
        self._chain = chain
        self._factors = _Factors(chain)
        matrices = self._factors.matrices
        self._before = _entering(self._factors.opening, matrices, torch.logsumexp)
        self._totals = (self._before[:, -1].unsqueeze(2) + matrices[:, -1]).logsumexp((1, 2))

    def value(self) -> Tensor:
        return self._as_result(self._totals)

    def expectations(self, weights: Tensor | None) -> Expectations:
        live = self._factors.live
        is_first = self._factors.is_first
        pairs = self._pair_posteriors()
        if weights is not None:
            pairs *= weights.view(-1, 1, 1, 1)
        end_counts = pairs[:, -1].sum(1).where(live.any(1, keepdim=True), 0.0).sum(0)
        marginals = pairs[:, :-1].sum(2).where(live.unsqueeze(2), 0.0)
        start_counts = marginals.where(is_first.unsqueeze(2), 0.0).sum((0, 1))
        is_entered_by_move = live & ~is_first
        move_counts = pairs[:, 1:-1].where(is_entered_by_move[:, 1:, None, None], 0.0)
        if self._chain.is_shared:
            move_counts = move_counts.sum(1 if weights is None else (0, 1))
        if weights is None:
            marginals.clamp_(max=1)
        return Expectations(
            emissions=self._as_result(marginals),
            transitions=self._as_result(move_counts),
            start=self._as_result(start_counts),
            end=self._as_result(end_counts),
            values=self.value(),
        )

    def _pair_posteriors(self) -> Tensor:
        """[B, T + 1, K, K]: the probability that a path goes through each cell of each factor."""
        matrices = self._factors.matrices
        zeros = torch.zeros_like(self._factors.opening)
        after = _entering(zeros, matrices.flip(1).mT, torch.logsumexp).flip(1)
        through = (self._before.unsqueeze(3) + matrices).add_(after.unsqueeze(2))
        return through.sub_(finite_or_zero(self._totals).view(-1, 1, 1, 1)).exp_()

    def _as_result(self, wide: Tensor) -> Tensor:
        return wide.to(self._chain.emissions.dtype, copy=True)


def suits(chain: Chain, live: np.ndarray) -> bool:
    """Whether the rows with `live` [B, T] positions are better scanned than taken step by step."""
    _, steps, states = chain.emissions.shape
    rows = int(live.any(1).sum())
    step_budget = _CPU_STEP_TERMS if chain.emissions.is_cpu else _DEVICE_STEP_TERMS
    has_float64 = widest_float(chain.emissions) is torch.float64
    return has_float64 and 0 < rows * states**3 <= step_budget and rows * steps * states**2 <= _MAX_CELLS


def best_path_of_rows(chain: Chain, live: np.ndarray) -> BestPaths:
    """The best paths of the rows with `live` [B, T] positions. The others come back as empty ones."""
    rows, dense = _dense_rows(chain, live)
    best = best_path(dense)
    batch = len(live)
    return BestPaths(paths=_in_batch(best.paths, rows, batch, -1), scores=_in_batch(best.scores, rows, batch, 0))


class ScanOfRows:
    """The sums of the rows with `live` [B, T] positions, and zeros for the others."""

    def __init__(self, chain: Chain, live: np.ndarray) -> None:
        self._chain = chain
        self._rows, dense = _dense_rows(chain, live)
        self._sums = ScanSums(dense)
        self.log_partition = _in_batch(self._sums.value(), self._rows, len(live), 0)

    def expectations(self, weights: Tensor | None) -> Expectations:
        rows = self._rows
        batch = len(self.log_partition)
        expected = self._sums.expectations(None if weights is None else weights.index_select(0, rows))
        counts = expected.transitions
        if self._chain.offset is not None:
            counts = _counts_in_band(self._chain, counts)
        return Expectations(
            emissions=_in_batch(expected.emissions, rows, batch, 0),
            transitions=counts if counts.dim() == 2 else _in_batch(counts, rows, batch, 0),
            start=expected.start,
            end=expected.end,
            values=self.log_partition,
        )


def _dense_rows(chain: Chain, live: np.ndarray) -> tuple[Tensor, Chain]:
    """The rows with `live` positions, and a chain of those alone, with any band written out."""
    host_rows = np.flatnonzero(live.any(1))
    rows = send(torch.from_numpy(host_rows), chain.emissions.device)
    table = chain.transitions if chain.is_shared else chain.transitions.index_select(0, rows)
    if chain.offset is not None:
        table = _written_out(chain, table)
    return rows, Chain(
        emissions=chain.emissions.index_select(0, rows),
        transitions=table,
        start=chain.start,
        end=chain.end,
        lengths=None,
        mask=send(torch.from_numpy(live[host_rows]), rows.device),
        offset=None,
    )


def _written_out(chain: Chain, band: Tensor) -> Tensor:
    """A band [K, D] of the chain as a table [K, K]; or bands [n, K, D] as tables [n, T-1, K, K]."""
    _, steps, states = chain.emissions.shape
    targets, exists = band_cells(chain)
    band = band.where(exists, LOG_ZERO)
    table = band.new_full((*band.shape[:-1], states), LOG_ZERO)
    # A move that does not exist shares its cell with one that may, and must not overwrite it.
    table.scatter_reduce_(-1, targets.expand_as(band), band, "amax")
    return table if chain.is_shared else table.unsqueeze(1).expand(-1, steps - 1, -1, -1)


def _counts_in_band(chain: Chain, counts: Tensor) -> Tensor:
    """[..., K, D], from the counts of the tables that `_written_out` made."""
    targets, exists = band_cells(chain)
    if counts.dim() == 4:
        counts = counts.sum(1)
    return counts.gather(-1, targets.expand(*counts.shape[:-1], -1)).where(exists, 0.0)


def _in_batch(values: Tensor, rows: Tensor, batch: int, padding: float) -> Tensor:
    """[batch, ...], with `values` in the given `rows` and `padding` in the others."""
    return values.new_full((batch, *values.shape[1:]), padding).index_copy_(0, rows, values)
