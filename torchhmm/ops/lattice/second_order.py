"""Second-order chains over padded batches, by way of the candidate lattice."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchhmm.ops.backend import Backend
from torchhmm.ops.chain.inputs import check_extent, check_shape, common_dtype, emission_sizes, live_on, live_on_host
from torchhmm.ops.chain.results import BestPaths
from torchhmm.ops.lattice import Lattice, Transitions, lattice_marginals, lattice_viterbi
from torchhmm.ops.numerics import widest_float
from torchhmm.ops.tracing import explaining_transforms


class StatePosteriors(NamedTuple):
    """What `second_order_forward_backward` returns."""

    marginals: Tensor
    """[B, T, K]: P(state k at position t | the whole row); 0 where masked, impossible or no candidate."""
    log_partition: Tensor
    """[B]: log of the sum of exp(score) over all paths through the candidates."""


class _Problem(NamedTuple):
    """A padded batch as a lattice, with what is needed to pad the results again."""

    lattice: Lattice
    transitions: Transitions
    positions: Tensor
    """[N]: each lattice position's index into the flattened [B, T]."""
    cells: Tensor
    """[E]: each candidate's index into the flattened [B, T, K]."""
    has_nan: Tensor
    """[B]: whether any of a row's scores is NaN."""
    dtype: torch.dtype
    """The type of the results. The lattice's own may be wider."""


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
    """The best path of each row, when a state depends on the two before it.

    With C candidate states at each position, this costs O(B·T·C³), whatever the number of states K.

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

    Returns:
        `.paths` [B, T] int64, with -1 in padding and throughout a row that has no possible path; and `.scores` [B].

    Raises:
        ValueError: if the shapes disagree, a length is not between 0 and T, or `beam` is less than 1.

    Example:
        Every position prefers state 0, but that state may not come three times in a row.

        >>> import torch, torchhmm
        >>> emissions = torch.tensor([[[2.0, 0.0], [1.0, 0.0], [3.0, 0.0]]])
        >>> transitions = torch.zeros(3, 3, 3)
        >>> transitions[0, 0, 0] = -torch.inf
        >>> best = torchhmm.second_order_viterbi(emissions, transitions)
        >>> best.paths.tolist(), best.scores.tolist()
        ([[0, 1, 0]], [5.0])
    """
    with explaining_transforms("second_order_viterbi"):
        problem = _as_lattice(emissions, transitions, lengths, candidates, mask)
        states, scores = lattice_viterbi(problem.lattice, problem.transitions, beam=beam, backend=backend)
    paths = torch.full(emissions.shape[:2], -1, device=emissions.device)
    paths.view(-1)[problem.positions] = states.long()
    return BestPaths(
        paths=paths.masked_fill_(problem.has_nan[:, None], -1),
        scores=scores.to(problem.dtype).masked_fill_(problem.has_nan, torch.nan),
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
    """The posterior probability of each state at each position, when a state depends on the two before it.

    With C candidate states at each position, this costs O(B·T·C³). The results are not differentiable.

    Args:
        emissions: [B, T, K] log-scores.
        transitions: [K+1, K+1, K+1], where [a, b, c] scores c after a, b. Index K is the boundary:
            [K, K, c] and [K, b, c] are the start scores, and [a, b, K] the stop scores.
        lengths: [B]; by default every row has T positions.
        candidates: [B, T, K] bool, the states allowed at each position; by default all.
        mask: [B, T]; positions where it is false are never read, and the rest form one chain.
        backend: "torch", "fused" (the kernels of the tensors' device) or "auto".

    Returns:
        `.marginals` [B, T, K], with 0 in padding and throughout a row that has no possible path; and
        `.log_partition` [B], the log of the summed scores of all paths through the candidates.

    Raises:
        ValueError: if the shapes disagree, or a length is not between 0 and T.

    Example:
        Of the eight paths of three steps, one is forbidden. Three of the other seven start in state 0.

        >>> import torch, torchhmm
        >>> transitions = torch.zeros(3, 3, 3)
        >>> transitions[0, 0, 0] = -torch.inf
        >>> posteriors = torchhmm.second_order_forward_backward(torch.zeros(1, 3, 2), transitions)
        >>> posteriors.log_partition.exp().round().tolist()
        [7.0]
        >>> (7 * posteriors.marginals[0, 0]).round().tolist()
        [3.0, 4.0]
    """
    problem = _as_lattice(emissions, transitions, lengths, candidates, mask)
    of_candidates, log_partition = lattice_marginals(problem.lattice, problem.transitions, backend=backend)
    marginals = of_candidates.new_zeros(emissions.shape, dtype=problem.dtype)
    marginals.view(-1)[problem.cells] = of_candidates.to(problem.dtype)
    return StatePosteriors(
        marginals=marginals.masked_fill_(problem.has_nan[:, None, None], torch.nan),
        log_partition=log_partition.to(problem.dtype).masked_fill_(problem.has_nan, torch.nan),
    )


def _as_lattice(
    emissions: Tensor, transitions: Tensor, lengths: Tensor | None, candidates: Tensor | None, mask: Tensor | None
) -> _Problem:
    """Each live position is a symbol of its own, whose candidates are the states that it allows."""
    batch, steps, states = emission_sizes(emissions)
    device = emissions.device
    check_shape("transitions", transitions, (states + 1, states + 1, states + 1), "[K+1, K+1, K+1]")
    dtype = common_dtype(emissions, transitions=transitions)
    emissions = emissions.detach().to(dtype)
    transitions = transitions.detach().to(dtype)
    # Paths may lag far behind a prefix that leads nowhere, where float32 could not tell them apart.
    wide = widest_float(emissions)
    transitions = transitions.to(wide)
    live = _live_positions(emissions, lengths, mask)
    positions = live.flatten().nonzero().squeeze(1)
    allowed = _allowed_states(candidates, live, len(positions), states)
    # The lattice needs a candidate everywhere, so a position with none gets an impossible one.
    is_blocked = ~allowed.any(1)
    allowed[:, 0] |= is_blocked
    candidate_positions, candidate_states = allowed.nonzero().unbind(1)
    cells = (positions[candidate_positions] * states + candidate_states).to(device)
    scores = emissions.flatten().index_select(0, cells).to(wide)
    scores.masked_fill_(is_blocked[candidate_positions].to(device), -torch.inf)
    lattice = Lattice(
        lengths=live.sum(1),
        symbols=torch.arange(len(positions), dtype=torch.int32, device=live.device),
        offsets=torch.cat([positions.new_zeros(1), allowed.sum(1).cumsum(0)]),
        states=candidate_states.int().to(device),
        emissions=scores,
    )
    is_nan = scores.isnan() | transitions.isnan().any()
    candidate_rows = cells // max(steps * states, 1)
    nan_counts = torch.zeros(batch, dtype=torch.int64, device=device).index_add_(0, candidate_rows, is_nan.long())
    return _Problem(
        lattice=lattice,
        transitions=_dense_transitions(transitions),
        positions=positions.to(device),
        cells=cells,
        has_nan=nan_counts > 0,
        dtype=emissions.dtype,
    )


def _live_positions(emissions: Tensor, lengths: Tensor | None, mask: Tensor | None) -> Tensor:
    """[B, T] bool, on the device where the work is planned."""
    batch, steps, _ = emissions.shape
    lengths, mask = check_extent(lengths, mask, batch, steps)
    if emissions.is_meta:  # which has no values to plan with
        return torch.from_numpy(live_on_host(lengths, mask, batch, steps))
    return live_on(emissions.device, lengths, mask, batch, steps)


def _allowed_states(candidates: Tensor | None, live: Tensor, live_count: int, states: int) -> Tensor:
    """[N, K] bool, for the N live positions."""
    if candidates is not None:
        check_shape("candidates", candidates, (*live.shape, states), "[B, T, K]")
        if candidates.dtype != torch.bool:
            raise TypeError(f"candidates must be boolean, got {candidates.dtype}")
        if not candidates.is_meta:
            return candidates.to(live.device)[live]
    return torch.ones(live_count, states, dtype=torch.bool, device=live.device)


def _dense_transitions(scores: Tensor) -> Transitions:
    """From [S, S, S] scores. Each state is a group of its own, and each pair of states a context."""
    size = len(scores)
    numbers = torch.arange(size * size, dtype=torch.int32, device=scores.device)
    return Transitions(
        pairs=scores.new_zeros(size, size),
        groups=numbers[:size],
        contexts=numbers.view(size, size),
        triples=scores.flatten(0, 1),
    )
