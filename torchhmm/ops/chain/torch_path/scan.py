"""The chain as a product of matrices, multiplied out in a tree (Särkkä and García-Fernández 2021).

That takes O(log T) rounds of operators in place of O(T), for O(B·T·K³) work and O(B·T·K²) memory: a good
trade on a GPU with a few very long rows and few states. It works in float64.
"""

import numpy as np
import torch
from torch import Tensor

from torchhmm.ops.chain.inputs import Chain, live_positions
from torchhmm.ops.chain.moves import band_cells
from torchhmm.ops.chain.results import Expectations
from torchhmm.ops.numerics import LOG_ZERO, finite_or_zero, widest_float
from torchhmm.ops.transfer import send

# Matrix products are taken in pieces of this many terms.
_TERMS_AT_ONCE = 1 << 26
# The scan beats the plain recurrence while a position's K³ terms cost less than a step's operator calls.
_CPU_STEP_TERMS, _DEVICE_STEP_TERMS = 1 << 10, 1 << 17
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
        self.first = self.live & (self.live.cumsum(1) == 1)
        zeros = emissions.new_zeros(states)
        moves = chain.transitions
        if moves.dim() == 4:
            moves = torch.cat([moves.new_zeros(batch, min(steps, 1), states, states), moves], 1)
        start, end = (zeros if scores is None else scores + zeros for scores in (chain.start, chain.end))
        identity = torch.eye(states, dtype=zeros.dtype, device=zeros.device).log()
        matrices = torch.where(self.first[..., None, None], start, moves) + emissions.unsqueeze(2)
        closing = (identity + end).where(self.live.any(1).view(-1, 1, 1, 1), identity)
        self.matrices = torch.cat([matrices.where(self.live[..., None, None], identity), closing], 1)
        """[B, T + 1, K, K]"""
        self.opening = identity[0].expand(batch, states)


def _entering(vector: Tensor, matrices: Tensor, reduce: str) -> Tensor:
    """[B, N, K]: `vector` [B, K] times the matrices [B, N, K, K] before each one. `reduce` names the sum."""
    total, size = getattr(torch, reduce), matrices.shape[1]
    if size == 1:
        return vector.unsqueeze(1)
    left, right = matrices[:, 0 : size - 1 : 2], matrices[:, 1::2]
    piece = max(_TERMS_AT_ONCE // (max(len(vector), 1) * vector.shape[1] ** 3), 1)
    pieces = zip(left.split(piece, 1), right.split(piece, 1), strict=True)
    pairs = [total(first.unsqueeze(4) + second.unsqueeze(2), 3) for first, second in pieces]
    found = vector.new_empty(matrices.shape[:3])
    found[:, 0::2] = _entering(vector, torch.cat([*pairs, matrices[:, size - size % 2 :]], 1), reduce)
    found[:, 1::2] = total(found[:, 0 : size - 1 : 2].unsqueeze(3) + left, 2)
    return found


@torch.no_grad()
def best_path(chain: Chain) -> tuple[Tensor, Tensor]:
    factors = _Factors(chain)
    before = _entering(factors.opening, factors.matrices, "amax")
    best, pointers = (before.unsqueeze(3) + factors.matrices).max(2)
    scores, last = best[:, -1].max(1)
    # Each round doubles how far ahead a pointer looks, until all of them start from the last state.
    reach, size = 1, pointers.shape[1]
    while reach < size:
        pointers[:, :-reach] = pointers[:, :-reach].gather(2, pointers[:, reach:])
        reach *= 2
    paths = pointers[:, 1:].gather(2, last.view(-1, 1, 1).expand(-1, size - 1, 1)).squeeze(2)
    return paths.where(factors.live & (scores > LOG_ZERO).unsqueeze(1), -1), scores.to(chain.emissions.dtype)


class ScanSums:
    def __init__(self, chain: Chain) -> None:
        self._chain, self._factors = chain, _Factors(chain)
        self._before = _entering(self._factors.opening, self._factors.matrices, "logsumexp")
        self._totals = (self._before[:, -1].unsqueeze(2) + self._factors.matrices[:, -1]).logsumexp((1, 2))

    def value(self) -> Tensor:
        return self._totals.to(self._chain.emissions.dtype, copy=True)

    def expectations(self, weights: Tensor | None) -> Expectations:
        factors, before = self._factors, self._before
        after = _entering(torch.zeros_like(factors.opening), factors.matrices.flip(1).mT, "logsumexp").flip(1)
        joint = (before.unsqueeze(3) + factors.matrices).add_(after.unsqueeze(2))
        joint = joint.sub_(finite_or_zero(self._totals).view(-1, 1, 1, 1)).exp_()
        if weights is not None:
            joint *= weights.view(-1, 1, 1, 1)
        end = joint[:, -1].sum(1).where(factors.live.any(1, keepdim=True), 0.0).sum(0)
        marginals = joint[:, :-1].sum(2).where(factors.live.unsqueeze(2), 0.0)
        start = marginals.where(factors.first.unsqueeze(2), 0.0).sum((0, 1))
        counts = joint[:, 1:-1].where((factors.live & ~factors.first)[:, 1:, None, None], 0.0)
        if self._chain.is_shared:
            counts = counts.sum(1 if weights is None else (0, 1))
        found = (marginals if weights is not None else marginals.clamp_(max=1), counts, start, end, self._totals)
        return Expectations(*(tensor.to(self._chain.emissions.dtype, copy=True) for tensor in found))


def suits(chain: Chain, live: np.ndarray) -> bool:
    """Whether the rows with `live` [B, T] positions are better scanned than taken step by step."""
    _, steps, states = chain.emissions.shape
    rows = int(live.any(1).sum())
    budget = _CPU_STEP_TERMS if chain.emissions.is_cpu else _DEVICE_STEP_TERMS
    is_exact = widest_float(chain.emissions) is torch.float64
    return is_exact and 0 < rows * states**3 <= budget and rows * steps * states**2 <= _MAX_CELLS


def best_path_of_rows(chain: Chain, live: np.ndarray) -> tuple[Tensor, Tensor]:
    """Of the rows with `live` [B, T] positions. The others come back as empty ones."""
    rows, dense = _dense_rows(chain, live)
    paths, scores = best_path(dense)
    return _among(len(live), rows, paths, -1), _among(len(live), rows, scores, 0)


class ScanOfRows:
    """The sums of the rows with `live` [B, T] positions, and zeros for the others."""

    def __init__(self, chain: Chain, live: np.ndarray) -> None:
        self._chain = chain
        self._rows, dense = _dense_rows(chain, live)
        self._sums = ScanSums(dense)
        self.log_partition = _among(len(live), self._rows, self._sums.value(), 0)

    def expectations(self, weights: Tensor | None) -> Expectations:
        chain, rows, batch = self._chain, self._rows, len(self.log_partition)
        expected = self._sums.expectations(None if weights is None else weights.index_select(0, rows))
        counts = expected.transitions
        if chain.offset is not None:
            columns, exists = band_cells(chain)
            counts = counts.sum(1) if counts.dim() == 4 else counts
            counts = counts.gather(-1, columns.expand(*counts.shape[:-1], -1)).where(exists, 0.0)
        return expected._replace(
            emissions=_among(batch, rows, expected.emissions, 0),
            transitions=counts if counts.dim() == 2 else _among(batch, rows, counts, 0),
            values=self.log_partition,
        )


def _dense_rows(chain: Chain, live: np.ndarray) -> tuple[Tensor, Chain]:
    """The rows with `live` positions, and a chain of those alone, with any band written out."""
    _, steps, states = chain.emissions.shape
    picked = np.flatnonzero(live.any(1))
    rows = send(torch.from_numpy(picked), chain.emissions.device)
    table = chain.transitions if chain.is_shared else chain.transitions.index_select(0, rows)
    if chain.offset is not None:
        columns, exists = band_cells(chain)
        band = table.where(exists, LOG_ZERO)
        table = band.new_full((*band.shape[:-1], states), LOG_ZERO)
        table.scatter_reduce_(-1, columns.expand_as(band), band, "amax")
        table = table if chain.is_shared else table.unsqueeze(1).expand(-1, steps - 1, -1, -1)
    emissions = chain.emissions.index_select(0, rows)
    mask = send(torch.from_numpy(live[picked]), rows.device)
    return rows, chain._replace(emissions=emissions, transitions=table, lengths=None, mask=mask, offset=None)


def _among(batch: int, rows: Tensor, values: Tensor, others: float) -> Tensor:
    return values.new_full((batch, *values.shape[1:]), others).index_copy_(0, rows, values)
