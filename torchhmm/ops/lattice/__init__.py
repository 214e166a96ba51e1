"""Viterbi and forward-backward, first or second order, over each position's candidate states.

Both are exact over the candidates. With C of them per position a position costs C³ (first order: C²),
whatever the number of states. These entry points choose between `torch_path` and the kernels in `cpu` and `gpu`.
`second_order` offers them for padded batches.
"""

import torch

from torchhmm.ops.backend import Backend, use_fused, use_triton
from torchhmm.ops.kernels.trust import is_trusted
from torchhmm.ops.lattice.torch_path import best_path, posteriors, several_paths
from torchhmm.ops.lattice.types import Lattice, LatticeMarginals, LatticePaths, Transitions, candidate_counts

__all__ = ["Lattice", "Transitions", "candidate_counts", "lattice_kbest", "lattice_marginals", "lattice_viterbi"]


def lattice_viterbi(
    lattice: Lattice, transitions: Transitions, *, beam: int | None = None, backend: Backend = "auto"
) -> LatticePaths:
    """The best path through each sequence.

    With `beam`, only that many states (and any tied with the last) survive each position, and the
    path found may not be the best. A GPU has no kernel for that.
    """
    if beam is not None and beam < 1:
        raise ValueError(f"beam must be at least 1, got {beam}")
    if use_fused(backend, lattice.emissions):
        from torchhmm.ops.lattice.cpu import viterbi as cpu_viterbi

        return cpu_viterbi.viterbi(lattice, transitions, beam)
    # torch.compile would trace into the launch.
    if beam is None and not torch.compiler.is_compiling() and use_triton(backend, lattice.emissions):
        from torchhmm.ops.lattice.gpu import checks, viterbi

        if is_trusted(checks.VITERBI_CHECK, lattice.emissions.device, lattice.emissions.dtype):
            return viterbi.viterbi(lattice, transitions)
    return best_path.viterbi(lattice, transitions, beam)


def lattice_kbest(lattice: Lattice, transitions: Transitions, k: int) -> LatticePaths:
    """The k best paths through each sequence, best first: `states` [N, k] and `scores` [B, k]. There is no kernel.

    Where a sequence has fewer paths, the rest are -1 throughout and score -inf.
    """
    return several_paths.kbest(lattice, transitions, k)


def lattice_marginals(lattice: Lattice, transitions: Transitions, *, backend: Backend = "auto") -> LatticeMarginals:
    """The posterior probability of every candidate; zeros throughout an impossible sequence."""
    if use_fused(backend, lattice.emissions):
        from torchhmm.ops.lattice.cpu import posteriors as cpu_posteriors

        return cpu_posteriors.marginals(lattice, transitions)
    return posteriors.marginals(lattice, transitions)
