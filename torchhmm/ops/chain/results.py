"""What the chain's functions return."""

from typing import NamedTuple, Protocol

from torch import Tensor


class BestPaths(NamedTuple):
    """The best path of each row, and its score. From `kbest`, both have an axis of k after B.

    Attributes:
        paths: [B, T] int64, the path's states; -1 where masked, and throughout a row with no possible path.
        scores: [B], the path's score; 0 for an empty row, and -inf for an impossible one.

    Example:
        >>> import torch, torchhmm
        >>> torchhmm.viterbi(torch.tensor([[[1.0, 0.0], [0.0, 2.0]]]), torch.zeros(2, 2))
        BestPaths(paths=tensor([[0, 1]]), scores=tensor([3.]))
    """

    paths: Tensor
    scores: Tensor


class Samples(NamedTuple):
    """Paths that were drawn from each row's posterior.

    Attributes:
        paths: [B, samples, T] int64; -1 where masked, and throughout a row with no possible path.
        log_probs: [B, samples], log P(path | the whole row).

    Example:
        >>> import torch, torchhmm
        >>> drawn = torchhmm.sample(torch.zeros(1, 3, 2), torch.zeros(2, 2), samples=2)
        >>> drawn.log_probs.exp()  # the eight paths are equally likely
        tensor([[0.1250, 0.1250]])
    """

    paths: Tensor
    log_probs: Tensor


class Posteriors(NamedTuple):
    """What is known of each row's states, given the whole row.

    Attributes:
        marginals: [B, T, K], P(state k at position t | the whole row); 0 where masked or impossible.
        transition_counts: the expected number of moves i → j: [B, K, K], or [B, T-1, K, K] for transitions per
            position, or [B, K, D] for banded ones.
        log_partition: [B], the log of the sum of exp(score) over all paths.

    Example:
        >>> import torch, torchhmm
        >>> posteriors = torchhmm.forward_backward(torch.zeros(1, 2, 2), torch.zeros(2, 2))
        >>> posteriors.transition_counts
        tensor([[[0.2500, 0.2500],
                 [0.2500, 0.2500]]])
    """

    marginals: Tensor
    transition_counts: Tensor
    log_partition: Tensor


class Filtered(NamedTuple):
    """What is known of each row's states from the observations so far. `HMM.filter` goes on from it as `previous`.

    Attributes:
        marginals: [B, T, K], P(state k at position t | the observations up to t); 0 where masked or impossible.
        log_likelihood: [B] float64, of all the observations so far, earlier chunks included, with no end score.
        log_prediction: [B, K] float64, log P(the next state is k | the observations so far).
    """

    marginals: Tensor
    log_likelihood: Tensor
    log_prediction: Tensor


class Beliefs(NamedTuple):
    """What a forward pass knows of the states, from the observations up to each position."""

    by_position: Tensor
    """[B, T, K], as probabilities or as their logs; 0 where masked."""
    last: Tensor
    """[B, K] logs, at each row's last live position."""
    log_likelihood: Tensor
    """[B]"""


SearchResult = tuple[Tensor, Tensor, bool]
"""Paths [B, T], scores [B], and whether any row's path lagged too far for float32. Such a row scores NaN.

It is a plain tuple, which is quicker to build: decoding a sentence takes only a few microseconds.
"""


class Expectations(NamedTuple):
    """The gradients of a weighted sum of the rows' values, by each of the four scores; and those values [B].

    The gradients of a log-partition are expected counts. Without weights, each row keeps its own transition counts,
    and the start and end counts may be None.
    """

    emissions: Tensor
    transitions: Tensor
    start: Tensor | None
    end: Tensor | None
    values: Tensor

    def gradients(self) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """By the emissions, transitions, start and end. Only for expectations that were taken with weights."""
        assert self.start is not None
        assert self.end is not None
        return self.emissions, self.transitions, self.start, self.end

    def plus(self, other: "Expectations") -> "Expectations":
        """Add those of other rows of the same batch."""
        return Expectations(
            emissions=self.emissions + other.emissions,
            transitions=self.transitions + other.transitions,
            start=None if self.start is None or other.start is None else self.start + other.start,
            end=None if self.end is None or other.end is None else self.end + other.end,
            values=self.values + other.values,
        )


class Sums(Protocol):
    """A chain's sums over paths, with one value for each row."""

    def value(self) -> Tensor:
        """[B]: each row's log-partition, or the loss of its labelled path."""

    def expectations(self, weights: Tensor | None) -> Expectations:
        """The gradients of the values summed with `weights` [B]; with none, each row's own."""


class GivenPaths(Protocol):
    """One given path for each row of a chain."""

    def score(self) -> Tensor:
        """[B]: each path's score."""

    def subtract_from(self, expected: Expectations, weights: Tensor) -> None:
        """Take each path's counts, times `weights` [B], off the expected counts, in place."""
