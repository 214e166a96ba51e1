"""Emissions of counts, and of yes-or-no features. Given the state, the features are independent."""

from abc import abstractmethod

import torch
from torch import Tensor, nn
from torch.nn.functional import logsigmoid

from torchhmm.nn.distribution import Values, as_values, given_or_random, seeded_generator
from torchhmm.nn.emissions.base import Emissions, converted
from torchhmm.ops.numerics import in_float64
from torchhmm.ops.tracing import can_read, is_transformed

# A rate or a probability stays this far from 0, so that its parameter is finite.
_LEAST_MEAN = 1e-15


class _ByMeans(Emissions):
    """A family with one parameter for each state and feature, whose estimate follows from the feature's mean."""

    num_features: int
    _OUTCOMES: str
    """What an observation must be, for an error's message."""

    def __init__(self, num_states: int, num_features: int, is_given: bool, allow_missing: bool) -> None:
        super().__init__(num_states, num_features)
        self.allow_missing = allow_missing
        self._is_given = is_given

    @property
    def needs_start(self) -> bool:
        assert self._starting_values is not None
        ((name, parameter),) = self.named_parameters()
        return not self._is_given and torch.equal(self._starting_values[name].to(parameter), parameter)

    def extra_repr(self) -> str:
        return f"num_states={self.num_states}, num_features={self.num_features}"

    def statistics(self, frames: Tensor, occupancies: Tensor) -> dict[str, Tensor]:
        frames, is_observed = self._split_missing(in_float64(frames))
        shares = in_float64(occupancies).T
        observed = shares @ (torch.ones_like(frames) if is_observed is None else is_observed.to(frames.dtype))
        return {"observed": observed, "sums": shares @ frames}

    def _first_values(self, name: str, given: Values | None, seed: int) -> Tensor:
        shape = (self.num_states, self.num_features)
        return given_or_random(
            name, None if given is None else as_values(given), "[K, D]", shape, seeded_generator(seed + 3)
        )

    def _frames_of(self, observations: Tensor) -> tuple[Tensor, Tensor]:
        """[n, D] each, in float64: the checked values, and 1 where they were observed."""
        self._check_observations(observations)
        frames, is_observed = self._split_missing(in_float64(observations.flatten(0, 1)))
        if can_read(frames) and not is_transformed():
            is_wrong = self._is_wrong(frames) & ~frames.isnan()
            if is_wrong.any():
                raise ValueError(
                    f"{type(self).__name__} observations must be {self._OUTCOMES}, got {frames[is_wrong][0]:g}"
                )
        return frames, torch.ones_like(frames) if is_observed is None else is_observed.to(frames.dtype)

    @abstractmethod
    def _is_wrong(self, frames: Tensor) -> Tensor: ...


@torch.no_grad()
def _set_where_visited(parameter: Tensor, values: Tensor, counts: Tensor) -> None:
    parameter.copy_(converted(values, like=parameter).where((counts > 0).to(parameter.device), parameter))


class Poisson(_ByMeans):
    """Emissions for an `HMM` whose observations are [B, T, D] counts: each state has a rate for each feature.

    Args:
        num_states: K, the HMM's number of states.
        num_features: D.
        rates: [K, D] mean counts to start from. By default `HMM.fit` estimates them from the data.
        seed: decides the random start. Torch's global generator is not touched.
        allow_missing: NaN means that a count was not observed.

    Example:
        >>> from torchhmm.nn import HMM, Poisson
        >>> hmm = HMM(2, Poisson(2, 1))
        >>> history = hmm.fit([1, 0, 2, 1, 30, 34, 32])
        >>> sorted(hmm.emissions.rates.round().flatten().tolist())
        [1.0, 32.0]
    """

    _OUTCOMES = "whole numbers of 0 or more"

    def __init__(
        self,
        num_states: int,
        num_features: int,
        *,
        rates: Values | None = None,
        seed: int = 0,
        allow_missing: bool = False,
    ) -> None:
        super().__init__(num_states, num_features, rates is not None, allow_missing)
        values = self._first_values("rates", rates, seed)
        if rates is not None and not values.is_meta and not ((values >= 0) & values.isfinite()).all():
            raise ValueError("rates must be finite, and 0 or more")
        self.log_rates = nn.Parameter(values if rates is None else values.clamp(min=_LEAST_MEAN).log())
        self._keep_starting_values()

    @property
    def rates(self) -> Tensor:
        """[K, D]: the mean of each count in each state."""
        return self.log_rates.exp()

    def forward(self, observations: Tensor) -> Tensor:
        """The log-probability of each frame of counts under each state. Differentiable.

        Args:
            observations: [B, T, D] whole numbers, of any type.

        Returns:
            [B, T, K] log-probabilities.

        Example:
            >>> import torch, torchhmm
            >>> torchhmm.nn.Poisson(2, 1, rates=[[1.0], [3.0]])(torch.zeros(1, 1, 1)).detach()
            tensor([[[-1., -3.]]])
        """
        counts, observed = self._frames_of(observations)
        log_rates = in_float64(self.log_rates).T
        log_factorials = (counts + 1).lgamma().sum(1, keepdim=True)
        return self._as_scores(counts @ log_rates - observed @ log_rates.exp() - log_factorials, observations)

    def update(self, statistics: dict[str, Tensor], pseudo_count: float) -> None:
        rates = statistics["sums"] / statistics["observed"]
        _set_where_visited(self.log_rates, rates.clamp(min=_LEAST_MEAN).log(), statistics["observed"])

    def sample(self, states: Tensor, generator: torch.Generator | None) -> Tensor:
        return torch.poisson(self.rates[states], generator)

    def points_of(self, frames: Tensor) -> Tensor:
        """The root of a count has about the same spread at any rate."""
        return in_float64(frames).abs().sqrt()

    def expected_frames(self) -> Tensor:
        return in_float64(self.log_rates).exp()

    def _is_wrong(self, frames: Tensor) -> Tensor:
        return (frames < 0) | (frames.frac() != 0)


class Bernoulli(_ByMeans):
    """Emissions for an `HMM` whose observations are [B, T, D] zeros and ones: each state has D probabilities of a one.

    Args:
        num_states: K, the HMM's number of states.
        num_features: D.
        probs: [K, D] plain probabilities to start from. By default `HMM.fit` estimates them from the data.
        seed: decides the random start. Torch's global generator is not touched.
        allow_missing: NaN means that a feature was not observed.

    Example:
        >>> from torchhmm.nn import HMM, Bernoulli
        >>> hmm = HMM(1, Bernoulli(1, 2))
        >>> history = hmm.fit([[1, 0], [1, 1], [0, 0], [1, 0]])
        >>> hmm.emissions.probs.detach()
        tensor([[0.7500, 0.2500]])
    """

    _OUTCOMES = "0 or 1"

    def __init__(
        self,
        num_states: int,
        num_features: int,
        *,
        probs: Values | None = None,
        seed: int = 0,
        allow_missing: bool = False,
    ) -> None:
        super().__init__(num_states, num_features, probs is not None, allow_missing)
        values = self._first_values("probs", probs, seed)
        if probs is not None:
            if not values.is_meta and not ((values >= 0) & (values <= 1)).all():
                raise ValueError("probs must be plain probabilities, from 0 to 1")
            values = converted(in_float64(values).logit(_LEAST_MEAN), like=values)
        self.logits = nn.Parameter(values)
        self._keep_starting_values()

    @property
    def probs(self) -> Tensor:
        """[K, D]: the probability of a one, for each feature in each state."""
        return self.logits.sigmoid()

    def forward(self, observations: Tensor) -> Tensor:
        """The log-probability of each frame under each state. Differentiable.

        Args:
            observations: [B, T, D] zeros and ones, of any type.

        Returns:
            [B, T, K] log-probabilities.

        Example:
            >>> import torch, torchhmm
            >>> torchhmm.nn.Bernoulli(1, 2, probs=[[0.5, 0.2]])(torch.tensor([[[1, 0]]])).detach().exp()
            tensor([[[0.4000]]])
        """
        ones, observed = self._frames_of(observations)
        logits = in_float64(self.logits).T
        return self._as_scores(ones @ logsigmoid(logits) + (observed - ones) @ logsigmoid(-logits), observations)

    def update(self, statistics: dict[str, Tensor], pseudo_count: float) -> None:
        probs = (statistics["sums"] + pseudo_count) / (statistics["observed"] + 2 * pseudo_count)
        _set_where_visited(self.logits, probs.logit(_LEAST_MEAN), statistics["observed"])

    def sample(self, states: Tensor, generator: torch.Generator | None) -> Tensor:
        return torch.bernoulli(self.probs[states], generator=generator)

    def expected_frames(self) -> Tensor:
        return in_float64(self.logits).sigmoid()

    def _is_wrong(self, frames: Tensor) -> Tensor:
        return (frames != 0) & (frames != 1)
