"""What the chain's functions return."""

from typing import NamedTuple

from torch import Tensor


class BestPaths(NamedTuple):
    paths: Tensor
    """[B, T] int64: the best path's states; -1 where masked, and throughout a row with no possible path."""
    scores: Tensor
    """[B]: the best path's score; 0 for an empty row, -inf for an impossible one."""


class Posteriors(NamedTuple):
    marginals: Tensor
    """[B, T, K]: P(state k at position t | the whole row); 0 where masked or impossible."""
    transition_counts: Tensor
    """The expected number of moves i → j: [B, K, K], or [B, T-1, K, K] for per-position transitions."""
    log_partition: Tensor
    """[B]: log of the sum of exp(score) over all paths."""


class Expectations(NamedTuple):
    """The gradients of a weighted sum of log-partitions. Without weights, transitions are kept per row."""

    emissions: Tensor
    transitions: Tensor
    start: Tensor
    end: Tensor
    log_partition: Tensor
