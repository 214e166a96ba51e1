"""A beam search over states and mixture components, for generation when those are hidden.

This is case 2 of Tokuda and others (2000). N states have M components each, and a *choice* is state × M + component.
"""

from torch import Tensor

from torchhmm.ops.backend import Backend, use_fused
from torchhmm.ops.mlpg.torch_path.search import beam_search


def search_sequence(scores: Tensor, means: Tensor, variances: Tensor, beam: int, backend: Backend = "auto") -> Tensor:
    """[T] choices: a left-to-right sequence that is likely together with its best trajectory.

    Each hypothesis carries its own Kalman filter, so its trajectory is always optimal. With a `beam` as large as the
    number of sequences, the search is exact. The windows are the usual ones, with dropped edges.

    Args:
        scores: [T, N, M]: each frame's score under each component, apart from its squared errors; -inf if forbidden.
        means: [N M, W, D]; likewise `variances`.
    """
    if use_fused(backend, scores):
        from torchhmm.ops.mlpg.cpu import search

        return search.beam_search(scores, means, variances, beam)
    return beam_search(scores, means, variances, beam)
