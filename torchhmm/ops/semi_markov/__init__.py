"""Semi-Markov chains, in which a state lasts for a whole segment, and the segment's length has a score of its own."""

from torch import Tensor

from torchhmm.ops.backend import Backend
from torchhmm.ops.semi_markov.evaluate import BestSegments, best_segments_of, log_partition_of
from torchhmm.ops.semi_markov.inputs import make_semi_chain
from torchhmm.ops.semi_markov.recurrence import sum_over_segmentations
from torchhmm.ops.semirings import Semiring


def semi_markov_viterbi(
    emissions: Tensor,
    transitions: Tensor,
    durations: Tensor,
    lengths: Tensor | None = None,
    *,
    start: Tensor | None = None,
    end: Tensor | None = None,
    mask: Tensor | None = None,
    segments: Tensor | None = None,
    backend: Backend = "auto",
) -> BestSegments:
    """The best way to cut each row into segments with states (Sarawagi and Cohen 2004). It has no gradient.

    It takes O(B·T·K·(K + L)) time and O(B·T·K) memory. Ties go to the lower state and the shorter segment.

    Args:
        emissions: [B, T, K]. A segment gets the sum of its positions' scores for its state.
        transitions: [K, K], where [i, j] scores a segment of state j after one of state i.
        durations: [K, L], where [k, l] scores a segment of state k with l + 1 positions. None is longer than L.
        lengths: [B]; by default every row has T positions.
        start: [K] scores of the first segment's state.
        end: [K] scores of the last segment's state.
        mask: [B, T]; positions where it is false are never read, and the rest of a row forms one chain.
        segments: [B, T, L, K] more scores, where [b, t, l, k] is for the segment that begins at t.
        backend: "torch", "fused" or "auto". Only the CPU has a kernel.

    Returns:
        `.paths` [B, T], with -1 where masked; `.starts` [B, T], true where a segment begins; and `.scores` [B].

    Example:
        >>> import torch, torchhmm
        >>> only_pairs = torch.tensor([[0.0, 1.0]]).log()
        >>> torchhmm.semi_markov_viterbi(torch.zeros(1, 4, 1), torch.zeros(1, 1), only_pairs).starts
        tensor([[ True, False,  True, False]])
    """
    chain, layout = make_semi_chain(
        emissions, transitions, durations, lengths, start=start, end=end, mask=mask, segments=segments
    )
    return best_segments_of(chain, layout, backend)


def semi_markov_log_partition(
    emissions: Tensor,
    transitions: Tensor,
    durations: Tensor,
    lengths: Tensor | None = None,
    *,
    start: Tensor | None = None,
    end: Tensor | None = None,
    mask: Tensor | None = None,
    segments: Tensor | None = None,
    backend: Backend = "auto",
) -> Tensor:
    """The log of the sum of exp(score) over all segmentations. Its gradients are marginals and expected counts.

    With its gradient, it takes O(B·T·K·(K + L)) time and O(B·T·K) memory.

    Args:
        emissions: [B, T, K]. A segment gets the sum of its positions' scores for its state.
        transitions: [K, K], where [i, j] scores a segment of state j after one of state i.
        durations: [K, L], where [k, l] scores a segment of state k with l + 1 positions. None is longer than L.
        lengths: [B]; by default every row has T positions.
        start: [K] scores of the first segment's state.
        end: [K] scores of the last segment's state.
        mask: [B, T]; positions where it is false are never read, and the rest of a row forms one chain.
        segments: [B, T, L, K] more scores, where [b, t, l, k] is for the segment that begins at t.
        backend: "torch", "fused" or "auto". Only the CPU has a kernel.

    Returns:
        [B]; 0 for an empty row, and -inf for an impossible one.

    Example:
        Four positions can be cut into segments of one or two in five ways.

        >>> import torch, torchhmm
        >>> torchhmm.semi_markov_log_partition(torch.zeros(1, 4, 1), torch.zeros(1, 1), torch.zeros(1, 2)).exp()
        tensor([5.])
    """
    chain, _ = make_semi_chain(
        emissions, transitions, durations, lengths, start=start, end=end, mask=mask, segments=segments
    )
    return log_partition_of(chain, backend)


def semi_markov_sum(
    semiring: Semiring,
    emissions: Tensor,
    transitions: Tensor,
    durations: Tensor,
    lengths: Tensor | None = None,
    *,
    start: Tensor | None = None,
    end: Tensor | None = None,
    mask: Tensor | None = None,
    segments: Tensor | None = None,
) -> Tensor:
    """Any semiring's sum over all segmentations, in O(B·T·K·(K + L)) time. Differentiable.

    It keeps O(B·T·K) values, unless autograd records it.

    Args:
        semiring: from `torchhmm.semirings`, or your own.
        emissions: [B, T, K]. A segment gets the sum of its positions' scores for its state.
        transitions: [K, K], where [i, j] scores a segment of state j after one of state i.
        durations: [K, L], where [k, l] scores a segment of state k with l + 1 positions. None is longer than L.
        lengths: [B]; by default every row has T positions.
        start: [K] scores of the first segment's state.
        end: [K] scores of the last segment's state.
        mask: [B, T]; positions where it is false are never read, and the rest of a row forms one chain.
        segments: [B, T, L, K] more scores, where [b, t, l, k] is for the segment that begins at t.

    Returns:
        [B], or [B, k] for `KBest`.

    Example:
        >>> import torch, torchhmm
        >>> count = torchhmm.semirings.Count()
        >>> torchhmm.semi_markov_sum(count, torch.zeros(1, 10, 1), torch.zeros(1, 1), torch.zeros(1, 2))
        tensor([89.], dtype=torch.float64)
    """
    chain, _ = make_semi_chain(
        emissions, transitions, durations, lengths, start=start, end=end, mask=mask, segments=segments, one=semiring.one
    )
    return sum_over_segmentations(semiring, chain)
