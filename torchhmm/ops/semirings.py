"""Semirings: what "times" along a path and "sum" over paths mean (Goodman 1999)."""

from abc import ABC, abstractmethod

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchhmm.ops.numerics import LOG_ZERO, finite_or_zero, widest_float


class Semiring(ABC):
    """The base class of semirings, which tell `torchhmm.semiring_sum` how to combine scores (Goodman 1999).

    `lift` turns each score into a value of the semiring. `times` joins the values along a path, `sum` joins those of
    different paths, and `lower` turns the total into the result. A subclass must define `times` and `sum`.

    A value may carry extra axes after those of the score that it came from. The score -inf must lift to the
    semiring's zero, and the score in the attribute `one` to the value that `times` leaves unchanged.

    Example:
        This semiring finds the path whose worst score is best.

        >>> import torch, torchhmm
        >>> class Bottleneck(torchhmm.semirings.Semiring):
        ...     one = torch.inf
        ...
        ...     def times(self, left, right):
        ...         return torch.minimum(left, right)
        ...
        ...     def sum(self, values, dim):
        ...         return values.amax(dim)
        >>> emissions = torch.tensor([[[9.0, 1.0], [2.0, 8.0]]])
        >>> transitions = torch.tensor([[6.0, 4.0], [3.0, 7.0]])
        >>> torchhmm.semiring_sum(Bottleneck(), emissions, transitions)
        tensor([4.])
    """

    one: float = 0.0
    """The score that lifts to the semiring's one."""

    def lift(self, scores: Tensor) -> Tensor:
        """Turn scores into values of the semiring. By default, a score is its own value.

        Args:
            scores: log-scores of any shape.

        Returns:
            The values, with the axes of `scores` first and any extra ones last.

        Example:
            >>> import torch
            >>> from torchhmm.semirings import Count
            >>> Count().lift(torch.tensor([-2.5, -torch.inf]))
            tensor([1., 0.], dtype=torch.float64)
        """
        return scores

    @abstractmethod
    def times(self, left: Tensor, right: Tensor) -> Tensor:
        """Join two parts of a path, element by element.

        Args:
            left: the values of the earlier part.
            right: the values of the later part, which must broadcast with `left`.

        Returns:
            The values of the joined paths, in the broadcast shape.

        Example:
            >>> import torch
            >>> from torchhmm.semirings import Max
            >>> Max().times(torch.tensor([1.0, 2.0]), torch.tensor(10.0))
            tensor([11., 12.])
        """

    @abstractmethod
    def sum(self, values: Tensor, dim: int) -> Tensor:
        """Join the alternatives that lie along one axis.

        Args:
            values: values of the semiring.
            dim: the axis. It is never negative, so a value's extra axes stay out of the way.

        Returns:
            The totals, without that axis.

        Example:
            >>> import torch
            >>> from torchhmm.semirings import Max
            >>> Max().sum(torch.tensor([[1.0, 5.0], [3.0, 2.0]]), 1)
            tensor([5., 3.])
        """

    def lower(self, values: Tensor) -> Tensor:
        """Turn the final totals into the result that the caller sees. By default, they are the result.

        Args:
            values: [B, ...], each row's sum over all its paths.

        Returns:
            [B, ...], each row's result.

        Example:
            >>> import torch
            >>> from torchhmm.semirings import Entropy
            >>> semiring = Entropy()
            >>> fair_coin = semiring.sum(semiring.lift(torch.zeros(1, 2)), 1)
            >>> semiring.lower(fair_coin)
            tensor([0.6931])
        """
        return values


class Max(Semiring):
    """The best path's score. Its gradient marks that path.

    Example:
        >>> import torch, torchhmm
        >>> emissions = torch.tensor([[[1.0, 0.0], [0.0, 2.0]]], requires_grad=True)
        >>> best_score = torchhmm.semiring_sum(torchhmm.semirings.Max(), emissions, torch.zeros(2, 2))
        >>> best_score.item()
        3.0
        >>> best_score.backward()
        >>> emissions.grad
        tensor([[[1., 0.],
                 [0., 1.]]])
    """

    def times(self, left: Tensor, right: Tensor) -> Tensor:
        return left + right

    def sum(self, values: Tensor, dim: int) -> Tensor:
        return _detach_impossible(values.max(dim).values)

    def lower(self, values: Tensor) -> Tensor:
        return _detach_impossible(values)


class Log(Max):
    """The log-partition: the log of the sum of exp(score) over all paths. Its gradient holds the marginals.

    Example:
        >>> import torch, torchhmm
        >>> emissions = torch.tensor([[[1.0, 2.0], [3.0, 4.0]]]).log()
        >>> torchhmm.semiring_sum(torchhmm.semirings.Log(), emissions, torch.zeros(2, 2)).exp()  # (1 + 2) (3 + 4)
        tensor([21.0000])
    """

    def sum(self, values: Tensor, dim: int) -> Tensor:
        _, log_total = _normalise(values, dim)
        return log_total


class Count(Semiring):
    """The number of paths with a finite score, in float64: exact up to 2⁵³. On MPS, in float32 and up to 2²⁴.

    Example:
        Five of the eight paths of three positions never stay in state 1.

        >>> import torch, torchhmm
        >>> transitions = torch.tensor([[0.0, 0.0], [0.0, -torch.inf]])
        >>> torchhmm.semiring_sum(torchhmm.semirings.Count(), torch.zeros(1, 3, 2), transitions)
        tensor([5.], dtype=torch.float64)
    """

    def lift(self, scores: Tensor) -> Tensor:
        return (scores > LOG_ZERO).to(widest_float(scores))

    def times(self, left: Tensor, right: Tensor) -> Tensor:
        # A count that has overflowed, times zero, is still zero.
        return (left * right).nan_to_num(nan=0.0, posinf=torch.inf)

    def sum(self, values: Tensor, dim: int) -> Tensor:
        return values.sum(dim)


class KBest(Semiring):
    """The k best scores on a last axis, best first, and -inf where there are fewer paths.

    `torchhmm.kbest` is quicker, and gives the paths too.

    Args:
        k: how many scores to keep.

    Raises:
        ValueError: if `k` is not a whole number of at least 1.

    Example:
        >>> import torch, torchhmm
        >>> emissions = torch.tensor([[[1.0, 0.0], [0.0, 2.0]]])
        >>> torchhmm.semiring_sum(torchhmm.semirings.KBest(5), emissions, torch.zeros(2, 2))
        tensor([[3., 2., 1., 0., -inf]])
    """

    def __init__(self, k: int) -> None:
        self.k = check_count("k", k)

    def lift(self, scores: Tensor) -> Tensor:
        return scores.unsqueeze(-1)

    def times(self, left: Tensor, right: Tensor) -> Tensor:
        pairs = left.unsqueeze(-1) + right.unsqueeze(-2)
        return self._best(pairs.flatten(-2))

    def sum(self, values: Tensor, dim: int) -> Tensor:
        return self._best(values.movedim(dim, -2).flatten(-2))

    def _best(self, scores: Tensor) -> Tensor:
        missing = max(self.k - scores.shape[-1], 0)
        padded = pad(scores, (0, missing), value=LOG_ZERO)
        return _detach_impossible(padded.topk(self.k).values)


class Entropy(Semiring):
    """The entropy of the distribution over paths, in nats; 0 where there is no path.

    A value is a pair: the log-total of a set of paths, and the entropy within that set. Unlike the usual pair of
    total and expected score, it needs no subtraction of large numbers.

    Example:
        Eight paths that are equally likely have an entropy of log 8.

        >>> import torch, torchhmm
        >>> torchhmm.semiring_sum(torchhmm.semirings.Entropy(), torch.zeros(1, 3, 2), torch.zeros(2, 2))
        tensor([2.0794])
    """

    def lift(self, scores: Tensor) -> Tensor:
        return torch.stack([scores, torch.zeros_like(scores)], -1)

    def times(self, left: Tensor, right: Tensor) -> Tensor:
        return left + right

    def sum(self, values: Tensor, dim: int) -> Tensor:
        log_totals, entropies = values.unbind(-1)
        shares, log_total = _normalise(log_totals, dim)
        surprises = -shares.where(shares > 0, 1.0).log()
        entropy = (shares * (entropies + surprises)).sum(dim)
        return torch.stack([log_total, entropy], -1)

    def lower(self, values: Tensor) -> Tensor:
        entropies = values[..., 1]
        has_path = values[..., 0] != LOG_ZERO
        return entropies.where(has_path, 0.0)


def check_count(name: str, count: int) -> int:
    """Return `count`, or raise an error that names the argument."""
    if not isinstance(count, int) or count < 1:
        raise ValueError(f"{name} must be a whole number of at least 1, got {count!r}")
    return count


def _detach_impossible(scores: Tensor) -> Tensor:
    """The same scores, with no gradient through those that are -inf."""
    return scores.masked_fill(scores == LOG_ZERO, LOG_ZERO) if scores.requires_grad else scores


def _normalise(scores: Tensor, dim: int) -> tuple[Tensor, Tensor]:
    """Softmax and logsumexp, with derivatives of zero rather than NaN where every term is -inf."""
    peaks = finite_or_zero(scores.detach().amax(dim, keepdim=True))
    weights = (scores - peaks).exp()
    totals = weights.sum(dim, keepdim=True)
    is_empty = totals == 0
    totals = totals.masked_fill(is_empty, 1.0)
    shares = weights / totals
    log_totals = (totals.log() + peaks).masked_fill(is_empty, LOG_ZERO)
    return shares, log_totals.squeeze(dim)
