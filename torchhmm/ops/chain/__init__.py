"""First-order chains over padded batches (Rabiner 1989): O(B·T·K²) time.

A path y scores `start[y[0]] + Σ emissions[t, y[t]] + Σ transitions[y[t-1], y[t]] + end[y[-1]]`.
"""

import torch
from torch import Tensor

from torchhmm.ops.backend import Backend
from torchhmm.ops.chain.dispatch import route_for
from torchhmm.ops.chain.evaluate import best_path_of, best_paths_of, posteriors_of, total_of
from torchhmm.ops.chain.inputs import Banded, Chain, make_chain
from torchhmm.ops.chain.recurrence import sum_over_paths
from torchhmm.ops.chain.results import BestPaths, Posteriors, Samples
from torchhmm.ops.chain.torch_path.several_paths import sample_paths
from torchhmm.ops.numerics import LOG_ZERO
from torchhmm.ops.semirings import Entropy, Semiring, check_count


def viterbi(
    emissions: Tensor,
    transitions: Tensor | Banded,
    lengths: Tensor | None = None,
    *,
    start: Tensor | None = None,
    end: Tensor | None = None,
    mask: Tensor | None = None,
    backend: Backend = "auto",
    scan: bool = False,
) -> BestPaths:
    """The best path of each row. Ties go to the lower state, from the last position back.

    Args:
        emissions: [B, T, K] log-scores.
        transitions: [K, K], where [i, j] scores i → j; or [B, T-1, K, K], where [b, t-1] scores the move
            into position t; or `Banded`.
        lengths: [B]; by default every row has T positions.
        start: [K] scores of the first state.
        end: [K] scores of the last state.
        mask: [B, T]; positions where it is false are never read, and the rest form one chain.
        backend: "torch", "fused" (the kernels of the tensors' device) or "auto".
        scan: use O(log T) rounds of operators, for O(B·T·K³) work and O(B·T·K²) memory. Without it,
            the torch path chooses a way of its own for long rows.
    """
    return best_path_of(make_chain(emissions, transitions, lengths, start, end, mask), route_for(backend, scan))


def log_partition(
    emissions: Tensor,
    transitions: Tensor | Banded,
    lengths: Tensor | None = None,
    *,
    start: Tensor | None = None,
    end: Tensor | None = None,
    mask: Tensor | None = None,
    backend: Backend = "auto",
    scan: bool = False,
) -> Tensor:
    """[B]: log of the sum of exp(score) over all paths; differentiable. Arguments as for `viterbi`."""
    return total_of(make_chain(emissions, transitions, lengths, start, end, mask), route_for(backend, scan))


def forward_backward(
    emissions: Tensor,
    transitions: Tensor | Banded,
    lengths: Tensor | None = None,
    *,
    start: Tensor | None = None,
    end: Tensor | None = None,
    mask: Tensor | None = None,
    backend: Backend = "auto",
    scan: bool = False,
) -> Posteriors:
    """Posterior state probabilities and expected transition counts; differentiable. Arguments as for `viterbi`."""
    return posteriors_of(make_chain(emissions, transitions, lengths, start, end, mask), route_for(backend, scan))


def kbest(
    emissions: Tensor,
    transitions: Tensor | Banded,
    lengths: Tensor | None = None,
    *,
    start: Tensor | None = None,
    end: Tensor | None = None,
    mask: Tensor | None = None,
    k: int,
    backend: Backend = "auto",
) -> BestPaths:
    """The k best paths of each row, best first: `.paths` [B, k, T] and `.scores` [B, k].

    Where a row has fewer, the rest are -1 and score -inf. There is no fused kernel for this.
    """
    route_for(backend, False)
    return best_paths_of(make_chain(emissions, transitions, lengths, start, end, mask), k)


def sample(
    emissions: Tensor,
    transitions: Tensor | Banded,
    lengths: Tensor | None = None,
    *,
    start: Tensor | None = None,
    end: Tensor | None = None,
    mask: Tensor | None = None,
    samples: int = 1,
    generator: torch.Generator | None = None,
) -> Samples:
    """Paths drawn with probability proportional to exp(score): `.paths` [B, samples, T] and `.log_probs`."""
    chain = make_chain(emissions, transitions, lengths, start, end, mask)
    return Samples(*sample_paths(chain, check_count("samples", samples), generator))


def posterior_decode(
    emissions: Tensor,
    transitions: Tensor | Banded,
    lengths: Tensor | None = None,
    *,
    start: Tensor | None = None,
    end: Tensor | None = None,
    mask: Tensor | None = None,
    backend: Backend = "auto",
) -> BestPaths:
    """The possible path with the most states expected to be right; `.scores` is that expected number.

    If no move is forbidden, it is the likeliest state at each position.
    """
    chain, route = make_chain(emissions, transitions, lengths, start, end, mask), route_for(backend, False)
    with torch.no_grad():
        gains = posteriors_of(chain, route).marginals.masked_fill(chain.emissions == LOG_ZERO, LOG_ZERO)
        rules = [None if scores is None else scores.where(scores == LOG_ZERO, 0.0) for scores in chain[1:4]]
        return best_path_of(Chain._make([gains, *rules, *chain[4:]]), route)


def entropy(
    emissions: Tensor,
    transitions: Tensor | Banded,
    lengths: Tensor | None = None,
    *,
    start: Tensor | None = None,
    end: Tensor | None = None,
    mask: Tensor | None = None,
) -> Tensor:
    """[B]: the entropy of the distribution over paths, in nats; differentiable."""
    return semiring_sum(Entropy(), emissions, transitions, lengths, start=start, end=end, mask=mask)


def semiring_sum(
    semiring: Semiring,
    emissions: Tensor,
    transitions: Tensor | Banded,
    lengths: Tensor | None = None,
    *,
    start: Tensor | None = None,
    end: Tensor | None = None,
    mask: Tensor | None = None,
) -> Tensor:
    """[B, ...]: the semiring's sum, over all paths, of the product of each path's scores."""
    if not isinstance(semiring, Semiring):
        raise TypeError(f"semiring must be an instance such as torchhmm.semirings.Log(), got {semiring!r:.60}")
    return sum_over_paths(semiring, make_chain(emissions, transitions, lengths, start, end, mask))
