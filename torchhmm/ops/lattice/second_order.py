"""Second-order chains over padded batches, by way of the candidate lattice."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchhmm.ops.backend import Backend
from torchhmm.ops.chain.inputs import check_extent, check_shape, common_type, emission_sizes, live_on, live_on_host
from torchhmm.ops.chain.results import BestPaths
from torchhmm.ops.lattice import Lattice, Transitions, lattice_marginals, lattice_viterbi
from torchhmm.ops.numerics import widest_float


class StatePosteriors(NamedTuple):
    marginals: Tensor
    """[B, T, K]: P(state k at position t | the whole row); 0 where masked, impossible or no candidate."""
    log_partition: Tensor
    """[B]: log of the sum of exp(score) over all paths through the candidates."""


class _Problem(NamedTuple):
    lattice: Lattice
    transitions: Transitions
    positions: Tensor
    """[N]: each lattice position's index into the flattened [B, T]."""
    cells: Tensor
    """[E]: each candidate's index into the flattened [B, T, K]."""
    has_nan: Tensor
    """[B]"""
    dtype: torch.dtype


@torch.no_grad()
def second_order_viterbi(
    emissions: Tensor,
    transitions: Tensor,
    lengths: Tensor | None = None,
    *,
    candidates: Tensor | None = None,
    beam: int | None = None,
    mask: Tensor | None = None,
    backend: Backend = "auto",
) -> BestPaths:
    """The best path of each row when a state depends on the two before it: O(B·T·C³) for C candidates.

    Args:
        emissions: [B, T, K] log-scores.
        transitions: [K+1, K+1, K+1], where [a, b, c] scores c after a, b. Index K is the boundary:
            [K, K, c] and [K, b, c] are the start scores, and [a, b, K] the stop scores.
        lengths: [B]; by default every row has T positions.
        candidates: [B, T, K] bool, the states allowed at each position; by default all. The result is exact
            over them.
        beam: keep only this many states at each position; the result may then not be the best path.
        mask: [B, T]; positions where it is false are never read, and the rest form one chain.
        backend: "torch", "fused" (the kernels of the tensors' device) or "auto".
    """
    problem = _as_lattice(emissions, transitions, lengths, candidates, mask)
    states, scores = lattice_viterbi(problem.lattice, problem.transitions, beam=beam, backend=backend)
    paths = torch.full(emissions.shape[:2], -1, device=emissions.device)
    paths.view(-1)[problem.positions] = states.long()
    return BestPaths(
        paths.masked_fill_(problem.has_nan[:, None], -1),
        scores.to(problem.dtype).masked_fill_(problem.has_nan, torch.nan),
    )


@torch.no_grad()
def second_order_forward_backward(
    emissions: Tensor,
    transitions: Tensor,
    lengths: Tensor | None = None,
    *,
    candidates: Tensor | None = None,
    mask: Tensor | None = None,
    backend: Backend = "auto",
) -> StatePosteriors:
    """Posterior state probabilities; not differentiable. Arguments as for `second_order_viterbi`."""
    problem = _as_lattice(emissions, transitions, lengths, candidates, mask)
    found, log_partition = lattice_marginals(problem.lattice, problem.transitions, backend=backend)
    marginals = found.new_zeros(emissions.shape, dtype=problem.dtype)
    marginals.view(-1)[problem.cells] = found.to(problem.dtype)
    return StatePosteriors(
        marginals.masked_fill_(problem.has_nan[:, None, None], torch.nan),
        log_partition.to(problem.dtype).masked_fill_(problem.has_nan, torch.nan),
    )


def _as_lattice(
    emissions: Tensor, transitions: Tensor, lengths: Tensor | None, candidates: Tensor | None, mask: Tensor | None
) -> _Problem:
    batch, steps, states = emission_sizes(emissions)
    size, device = states + 1, emissions.device
    check_shape("transitions", transitions, (size, size, size), "[K+1, K+1, K+1]")
    emissions, transitions = common_type(emissions=emissions.detach(), transitions=transitions.detach())
    # Paths may lag far behind a prefix that leads nowhere, where float32 could not tell them apart.
    dtype, wide = emissions.dtype, widest_float(emissions)
    transitions = transitions.to(wide)
    extent = check_extent(lengths, mask, batch, steps)
    if emissions.is_meta:  # which has no values to plan with
        live = torch.from_numpy(live_on_host(*extent, batch, steps))
    else:
        live = live_on(device, *extent, batch, steps)
    positions = live.flatten().nonzero().squeeze(1)
    allowed = torch.ones(len(positions), states, dtype=torch.bool, device=live.device)
    if candidates is not None:
        check_shape("candidates", candidates, (batch, steps, states), "[B, T, K]")
        if candidates.dtype != torch.bool:
            raise TypeError(f"candidates must be boolean, got {candidates.dtype}")
        if not candidates.is_meta:
            allowed = candidates.to(live.device)[live]
    # The lattice needs a candidate everywhere, so a position with none gets an impossible one.
    blocked = ~allowed.any(1)
    allowed[:, 0] |= blocked
    owners, chosen = allowed.nonzero().unbind(1)
    cells = (positions[owners] * states + chosen).to(device)
    scores = emissions.flatten().index_select(0, cells).to(wide).masked_fill_(blocked[owners].to(device), -torch.inf)
    offsets = torch.cat([owners.new_zeros(1), allowed.sum(1).cumsum(0)])
    symbols = torch.arange(len(positions), dtype=torch.int32, device=live.device)
    numbers = torch.arange(size * size, dtype=torch.int32, device=device)
    nans = torch.zeros(batch, dtype=torch.int64, device=device)
    nans.index_add_(0, cells // max(steps * states, 1), (scores.isnan() | transitions.isnan().any()).long())
    return _Problem(
        Lattice(live.sum(1), symbols, offsets, chosen.int().to(device), scores),
        Transitions(
            transitions.new_zeros(size, size), numbers[:size], numbers.view(size, size), transitions.flatten(0, 1)
        ),
        positions.to(device),
        cells,
        nans > 0,
        dtype,
    )
