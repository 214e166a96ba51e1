"""Semirings: what "times" along a path and "sum" over paths mean (Goodman 1999)."""

from abc import ABC, abstractmethod

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchhmm.ops.numerics import LOG_ZERO, finite_or_zero, widest_float


class Semiring(ABC):
    """Subclass this with `times` and `sum`, and perhaps `lift` and `lower`.

    A value may carry extra axes after those of the score that it came from. `dim` is never negative, so
    they stay out of the way. The score -inf must lift to the semiring's zero.
    """

    one: float = 0.0
    """The score that lifts to the semiring's one."""

    def lift(self, scores: Tensor) -> Tensor:
        return scores

    @abstractmethod
    def times(self, left: Tensor, right: Tensor) -> Tensor:
        """Must broadcast."""

    @abstractmethod
    def sum(self, values: Tensor, dim: int) -> Tensor: ...

    def lower(self, values: Tensor) -> Tensor:
        """The result that the caller sees."""
        return values


class Max(Semiring):
    """The best path's score. Its gradient marks that path."""

    def times(self, left: Tensor, right: Tensor) -> Tensor:
        return left + right

    def sum(self, values: Tensor, dim: int) -> Tensor:
        return _detach_impossible(values.max(dim).values)

    def lower(self, values: Tensor) -> Tensor:
        return _detach_impossible(values)


class Log(Max):
    """The log-partition."""

    def sum(self, values: Tensor, dim: int) -> Tensor:
        return _normalise(values, dim)[1]


class Count(Semiring):
    """The number of paths with a finite score, in float64: exact up to 2⁵³. On MPS, in float32 and up to 2²⁴."""

    def lift(self, scores: Tensor) -> Tensor:
        return (scores > LOG_ZERO).to(widest_float(scores))

    def times(self, left: Tensor, right: Tensor) -> Tensor:
        # A count that has overflowed, times zero, is still zero.
        return (left * right).nan_to_num(0.0, torch.inf)

    def sum(self, values: Tensor, dim: int) -> Tensor:
        return values.sum(dim)


class KBest(Semiring):
    """The k best scores on a last axis, best first, and -inf where there are fewer paths."""

    def __init__(self, k: int) -> None:
        self.k = check_count("k", k)

    def lift(self, scores: Tensor) -> Tensor:
        return scores.unsqueeze(-1)

    def times(self, left: Tensor, right: Tensor) -> Tensor:
        return self._best((left.unsqueeze(-1) + right.unsqueeze(-2)).flatten(-2))

    def sum(self, values: Tensor, dim: int) -> Tensor:
        return self._best(values.movedim(dim, -2).flatten(-2))

    def _best(self, scores: Tensor) -> Tensor:
        return _detach_impossible(
            pad(scores, (0, max(self.k - scores.shape[-1], 0)), value=LOG_ZERO).topk(self.k).values
        )


class Entropy(Semiring):
    """The entropy of the distribution over paths, in nats; 0 where there is no path.

    A value is a set of paths' log-total and the entropy within the set. Unlike the usual pair of total and
    expected score, it needs no subtraction of large numbers.
    """

    def lift(self, scores: Tensor) -> Tensor:
        return torch.stack([scores, torch.zeros_like(scores)], -1)

    def times(self, left: Tensor, right: Tensor) -> Tensor:
        return left + right

    def sum(self, values: Tensor, dim: int) -> Tensor:
        totals, entropies = values.unbind(-1)
        shares, total = _normalise(totals, dim)
        surprise = -shares.where(shares > 0, 1.0).log()
        return torch.stack([total, (shares * (entropies + surprise)).sum(dim)], -1)

    def lower(self, values: Tensor) -> Tensor:
        return values[..., 1].where(values[..., 0] != LOG_ZERO, 0.0)


def check_count(name: str, count: int) -> int:
    if not isinstance(count, int) or count < 1:
        raise ValueError(f"{name} must be a whole number of at least 1, got {count!r}")
    return count


def _detach_impossible(scores: Tensor) -> Tensor:
    return scores.masked_fill(scores == LOG_ZERO, LOG_ZERO) if scores.requires_grad else scores


def _normalise(scores: Tensor, dim: int) -> tuple[Tensor, Tensor]:
    """Softmax and logsumexp, with derivatives of zero rather than NaN where every term is -inf."""
    peaks = finite_or_zero(scores.detach().amax(dim, keepdim=True))
    weights = (scores - peaks).exp()
    totals = weights.sum(dim, keepdim=True)
    empty = totals == 0
    totals = totals.masked_fill(empty, 1.0)
    return weights / totals, (totals.log() + peaks).masked_fill(empty, LOG_ZERO).squeeze(dim)
