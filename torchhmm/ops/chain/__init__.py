"""First-order chains over padded batches (Rabiner 1989): O(B·T·K²) time.

A path y scores `start[y[0]] + Σ emissions[t, y[t]] + Σ transitions[y[t-1], y[t]] + end[y[-1]]`.
"""

import torch
from torch import Tensor

from torchhmm.ops.backend import Backend, use_fused
from torchhmm.ops.chain.autograd import LogPartition, needs_gradient
from torchhmm.ops.chain.best_path import best_path
from torchhmm.ops.chain.inputs import make_chain
from torchhmm.ops.chain.results import BestPaths, Posteriors
from torchhmm.ops.chain.sums import sums_of


def viterbi(
    emissions: Tensor,
    transitions: Tensor,
    lengths: Tensor | None = None,
    *,
    start: Tensor | None = None,
    end: Tensor | None = None,
    mask: Tensor | None = None,
    backend: Backend = "auto",
) -> BestPaths:
    """The best path of each row. Ties go to the lower state, from the last position back.

    Args:
        emissions: [B, T, K] log-scores.
        transitions: [K, K], where [i, j] scores i → j; or [B, T-1, K, K], where [b, t-1] scores the move
            into position t.
        lengths: [B]; by default every row has T positions.
        start: [K] scores of the first state.
        end: [K] scores of the last state.
        mask: [B, T]; positions where it is false are never read, and the rest form one chain.
        backend: "torch", "fused" (CPU kernels) or "auto".
    """
    chain = make_chain(emissions, transitions, lengths, start, end, mask)
    if use_fused(backend, emissions):
        from torchhmm.ops.fused import chain_viterbi

        return BestPaths(*chain_viterbi.best_path(chain))
    return BestPaths(*best_path(chain))


def log_partition(
    emissions: Tensor,
    transitions: Tensor,
    lengths: Tensor | None = None,
    *,
    start: Tensor | None = None,
    end: Tensor | None = None,
    mask: Tensor | None = None,
    backend: Backend = "auto",
) -> Tensor:
    """[B]: log of the sum of exp(score) over all paths; differentiable. Arguments as for `viterbi`."""
    chain = make_chain(emissions, transitions, lengths, start, end, mask)
    if needs_gradient(chain):
        return LogPartition.apply(backend, *chain)
    return sums_of(chain, backend).log_partition()


def forward_backward(
    emissions: Tensor,
    transitions: Tensor,
    lengths: Tensor | None = None,
    *,
    start: Tensor | None = None,
    end: Tensor | None = None,
    mask: Tensor | None = None,
    backend: Backend = "auto",
) -> Posteriors:
    """Posterior state probabilities and expected transition counts. Arguments as for `viterbi`."""
    chain = make_chain(emissions, transitions, lengths, start, end, mask)
    with torch.no_grad():
        found = sums_of(chain, backend).expectations(None)
    return Posteriors(found.emissions, found.transitions, found.log_partition)
