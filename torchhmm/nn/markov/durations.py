"""Distributions of how long each state lasts, which make an HMM a hidden semi-Markov model (Ferguson 1980)."""

from abc import ABC, abstractmethod

import torch
from torch import Tensor, nn

from torchhmm.nn.distribution import Distributions, Values, given_or_random, log_probs_or_random, seeded_generator
from torchhmm.nn.emissions.base import converted
from torchhmm.nn.layer import Layer
from torchhmm.ops.chain.torch_path.several_paths import draw
from torchhmm.ops.numerics import LOG_ZERO, finite_or_zero, in_float64
from torchhmm.ops.semirings import check_count

_LOG_RATE_BOUND = 30.0
_BISECTIONS = 40


class DurationModel(Layer, ABC):
    """Calling one gives [K, L] log-probabilities of lasting 1 to L steps."""

    def __init__(self, num_states: int, max_duration: int) -> None:
        super().__init__()
        self.num_states = check_count("num_states", num_states)
        self.max_duration = check_count("max_duration", max_duration)

    @property
    def log_probs(self) -> Tensor:
        """[K, L]: the log-probability that state k lasts l + 1 steps."""
        return self()

    @property
    def means(self) -> Tensor:
        """[K]: how many steps each state lasts on average."""
        probs = self().exp()
        return (probs * torch.arange(1, self.max_duration + 1, device=probs.device)).sum(1)

    def extra_repr(self) -> str:
        return f"num_states={self.num_states}, max_duration={self.max_duration}"

    @abstractmethod
    def set_from_counts(self, counts: Tensor, pseudo_count: float) -> None:
        """The M-step, from the expected [K, L] counts of each duration."""

    def stretched(self, segments: Tensor, generator: torch.Generator | None) -> Tensor:
        """[B, T] states, from those of each row's first T segments. After a -1, a row has ended."""
        extents, _ = draw(self()[segments], generator)
        positions = torch.arange(segments.shape[1], device=segments.device).repeat(len(segments), 1)
        return segments.gather(1, torch.searchsorted((extents + 1).cumsum(1), positions, right=True))


class Durations(DurationModel):
    """A table of durations for an `HMM`: each state has a free distribution over 1 to L steps.

    Args:
        num_states: K, the HMM's number of states.
        max_duration: L.
        log_probs: [K, L] log-probabilities to start from; equal by default. A -inf stays impossible.

    Example:
        >>> from torchhmm.nn import HMM, Durations, Gaussian
        >>> hmm = HMM(2, Gaussian(2, 1), durations=Durations(2, 5))
        >>> history = hmm.fit([0.0, 0.1, 0.0, 5.0, 5.1] * 10)
        >>> sorted(hmm.durations.means.round().tolist())
        [2.0, 3.0]
    """

    def __init__(self, num_states: int, max_duration: int, *, log_probs: Values | None = None) -> None:
        super().__init__(num_states, max_duration)
        shape = (num_states, max_duration)
        scores = log_probs_or_random("log_probs", log_probs, "[K, L]", shape, seeded_generator(0), spread=0.0)
        self.table = Distributions("log_probs", scores)

    def forward(self) -> Tensor:
        """The [K, L] log-probabilities. Differentiable.

        Example:
            >>> import torchhmm
            >>> torchhmm.nn.Durations(1, 2)().detach().exp()
            tensor([[0.5000, 0.5000]])
        """
        return self.table()

    def set_from_counts(self, counts: Tensor, pseudo_count: float) -> None:
        self.table.update(counts, pseudo_count)


class PoissonDurations(DurationModel):
    """Durations for an `HMM` with one parameter for each state: one step, plus a Poisson count, and at most L in all.

    Args:
        num_states: K, the HMM's number of states.
        max_duration: L.
        means: [K] mean durations above 1 to start from, before the cut at L. By default, 1 + L / 4.

    Example:
        >>> from torchhmm.nn import HMM, Gaussian, PoissonDurations
        >>> hmm = HMM(2, Gaussian(2, 1), durations=PoissonDurations(2, 20))
        >>> history = hmm.fit([0.0, 0.1, 0.0, 0.1, 5.0, 5.1] * 10)
        >>> sorted(hmm.durations.means.round().tolist())
        [2.0, 4.0]
    """

    def __init__(self, num_states: int, max_duration: int, *, means: Values | None = None) -> None:
        super().__init__(num_states, max_duration)
        means = [1 + max_duration / 4] * num_states if means is None else means
        rates = given_or_random("means", means, "[K]", (num_states,), seeded_generator(0)) - 1
        if not rates.is_meta and not ((rates > 0) & rates.isfinite()).all():
            raise ValueError("means must be above 1, since a state lasts at least one step")
        self.log_rates = nn.Parameter(rates.log())
        self._keep_starting_values()

    def forward(self) -> Tensor:
        """The [K, L] log-probabilities. Differentiable.

        Example:
            >>> import torchhmm
            >>> torchhmm.nn.PoissonDurations(1, 3, means=[2.0])().detach().exp()
            tensor([[0.4000, 0.4000, 0.2000]])
        """
        return self._log_probs_at(self.log_rates.to(torch.promote_types(self.log_rates.dtype, torch.float32)))

    @torch.no_grad()
    def set_from_counts(self, counts: Tensor, pseudo_count: float) -> None:
        """The likeliest rate gives the mean that was counted. The cut at L leaves no formula for it."""
        if not self.log_rates.requires_grad:
            return
        counts = in_float64(counts)
        extents = torch.arange(self.max_duration, dtype=counts.dtype, device=counts.device)
        targets = counts @ extents / counts.sum(1)
        log_rates = torch.zeros_like(targets)
        for halving in range(1, _BISECTIONS):
            log_rates += (targets - self._log_probs_at(log_rates).exp() @ extents).sign() * _LOG_RATE_BOUND / 2**halving
        is_visited = (counts.sum(1) > 0).to(self.log_rates.device)
        self.log_rates.copy_(converted(log_rates, like=self.log_rates).where(is_visited, self.log_rates))

    def _log_probs_at(self, log_rates: Tensor) -> Tensor:
        extents = torch.arange(self.max_duration, dtype=log_rates.dtype, device=log_rates.device)
        return (log_rates.unsqueeze(1) * extents - (extents + 1).lgamma()).log_softmax(1)


def log_survivals(log_probs: Tensor) -> Tensor:
    """[K, L]: the log-probability of lasting at least l + 1 steps, which is all that is known of a row's last state."""
    # The least finite number stands for -inf, at which this function's gradient is NaN.
    lowest = torch.finfo(log_probs.dtype).min
    totals = log_probs.clamp(min=lowest).flip(1).logcumsumexp(1).flip(1)
    return totals.masked_fill(totals <= lowest, LOG_ZERO)


def completed_counts(cut_counts: Tensor, log_probs: Tensor) -> Tensor:
    """[K, L]: how long the states that a row's end cut short would have lasted."""
    log_ratios = (cut_counts.log() - finite_or_zero(log_survivals(log_probs))).logcumsumexp(1)
    return (log_ratios + log_probs).exp()


def countdown(start: Tensor, transitions: Tensor, log_probs: Tensor) -> tuple[Tensor, Tensor]:
    """The start and transitions of an equal Markov chain, whose state k·L + l is state k with l more steps to go."""
    states, longest = log_probs.shape
    table = transitions.new_full((states, longest, states, longest), LOG_ZERO)
    table[:, 0] = transitions.unsqueeze(2) + log_probs
    table = table.view(states * longest, -1)
    numbers = torch.arange(1, len(table), device=table.device)
    table.diagonal(-1).masked_fill_(numbers % longest > 0, 0.0)
    return (start.unsqueeze(1) + log_probs).flatten(), table
