"""What the chain's functions return."""

from typing import NamedTuple, Protocol

from torch import Tensor


class BestPaths(NamedTuple):
    """From `kbest`, both have an axis of k after B."""

    paths: Tensor
    """[B, T] int64: the best path's states; -1 where masked, and throughout a row with no possible path."""
    scores: Tensor
    """[B]: the best path's score; 0 for an empty row, -inf for an impossible one."""


class Samples(NamedTuple):
    paths: Tensor
    """[B, samples, T] int64; -1 where masked, and throughout a row with no possible path."""
    log_probs: Tensor
    """[B, samples]: log P(path | the whole row)."""


class Posteriors(NamedTuple):
    marginals: Tensor
    """[B, T, K]: P(state k at position t | the whole row); 0 where masked or impossible."""
    transition_counts: Tensor
    """The expected number of moves i → j: [B, K, K], or [B, T-1, K, K] per position, or [B, K, D] if banded."""
    log_partition: Tensor
    """[B]: log of the sum of exp(score) over all paths."""


class Filtered(NamedTuple):
    marginals: Tensor
    """[B, T, K]: P(state k at position t | the observations up to t); 0 where masked or impossible."""
    log_likelihood: Tensor
    """[B] float64: of all the observations so far, earlier chunks included, with no end score."""
    log_prediction: Tensor
    """[B, K] float64: log P(the next state is k | the observations so far)."""


class Expectations(NamedTuple):
    """The gradients of a weighted sum of rows' values, and those values.

    Without weights, transition counts are kept per row, and there are no start and end counts.
    """

    emissions: Tensor
    transitions: Tensor
    start: Tensor | None
    end: Tensor | None
    values: Tensor

    def gradients(self) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        assert self.start is not None
        assert self.end is not None
        return self.emissions, self.transitions, self.start, self.end

    def plus(self, other: "Expectations") -> "Expectations":
        """With those of other rows of the same batch."""
        return Expectations(
            emissions=self.emissions + other.emissions,
            transitions=self.transitions + other.transitions,
            start=None if self.start is None or other.start is None else self.start + other.start,
            end=None if self.end is None or other.end is None else self.end + other.end,
            values=self.values + other.values,
        )


class Sums(Protocol):
    """A finished forward pass."""

    def value(self) -> Tensor:
        """[B]"""

    def expectations(self, weights: Tensor | None) -> Expectations:
        """The gradients of the values summed with `weights` [B]; with none, each row's own."""
