"""What an emission model must offer to be fitted by EM and sampled from."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import torch
from torch import Tensor

from torchhmm.nn.distribution import count_free_parameters
from torchhmm.nn.layer import Layer
from torchhmm.ops.numerics import in_float64
from torchhmm.ops.semirings import check_count
from torchhmm.ops.tracing import can_read, is_transformed

# At the start of EM each state also gets a little of every frame, so that no observation is impossible for it.
_BLENDED_SHARE = 0.1
_LEAST_BLENDED_FRAMES = 0.5


class Start(NamedTuple):
    """A guess at the states of some frames, from which EM's first parameters are estimated."""

    frames: Tensor
    """[n, ...]"""
    occupancies: Tensor
    """[n, K] in float64. A frame may belong to no state."""
    keeps_given: bool
    """Whether parameters that the user has given or trained stay as they are."""
    is_informed: bool
    """Whether the guess comes from labels, or from the order of the states."""
    is_rough: bool
    """Whether only the states' centres are to be trusted, and not their spreads."""
    generator: torch.Generator

    def blended(self, share: float = _BLENDED_SHARE) -> Tensor:
        extra_frames = (share * self.occupancies.sum(0)).clamp(min=_LEAST_BLENDED_FRAMES)
        return self.occupancies + extra_frames / len(self.frames)


class Emissions(Layer, ABC):
    """The base class of emission models, which say how likely an observation is in each state of an `HMM`.

    A subclass that defines `forward`, `statistics` and `update` takes part in EM. It scores each frame by itself.
    Its states must not all start alike, since EM could not tell them apart. For `HMM.sample`, it defines `sample` too.

    Args:
        num_states: K.
        num_features: D, if a frame is a vector. The `HMM` then takes sequences in every layout, and not only [B, T, D].

    Example:
        >>> import torch
        >>> from torchhmm.nn import HMM, Emissions
        >>> class Exponential(Emissions):
        ...     def __init__(self, rates):
        ...         super().__init__(len(rates), num_features=1)
        ...         self.log_rates = torch.nn.Parameter(torch.tensor(rates).log())
        ...
        ...     def forward(self, observations):
        ...         return self.log_rates - self.log_rates.exp() * observations
        ...
        ...     def statistics(self, frames, occupancies):
        ...         return {"count": occupancies.sum(0), "time": (occupancies * frames).sum(0)}
        ...
        ...     def update(self, statistics, pseudo_count):
        ...         self.log_rates.copy_((statistics["count"] / statistics["time"]).log())
        >>> hmm = HMM(2, Exponential([1.0, 0.1]))
        >>> history = hmm.fit([0.1, 0.2, 0.1, 30.0, 50.0])
        >>> hmm.decode([0.3, 40.0]).paths
        tensor([[0, 1]])
    """

    # Layers that an earlier release pickled take these from the class.
    num_features: int | None = None
    allow_missing = False
    order = 0
    """How many earlier frames it reads. With any, a frame in the methods below is a window of [order + 1, D]."""

    def __init__(self, num_states: int, num_features: int | None = None) -> None:
        super().__init__()
        self.num_states = check_count("num_states", num_states)
        if num_features is not None:
            self.num_features = check_count("num_features", num_features)

    @abstractmethod
    def forward(self, observations: Tensor) -> Tensor:
        """The log-likelihood of each frame in each state.

        Args:
            observations: [B, T, ...].

        Returns:
            [B, T, K].

        Example:
            >>> import torch, torchhmm
            >>> torchhmm.nn.Poisson(2, 1)(torch.ones(3, 5, 1)).shape
            torch.Size([3, 5, 2])
        """

    @abstractmethod
    def statistics(self, frames: Tensor, occupancies: Tensor) -> dict[str, Tensor]:
        """The E-step: sums over the frames, from which `update` can estimate the parameters.

        Args:
            frames: [N, ...] observations. During `fit`, floats come as float64.
            occupancies: [N, K] in float64, each frame's probability of being in each state, times its weight.

        Returns:
            Tensors by name. Those of different batches are added.

        Example:
            >>> import torch, torchhmm
            >>> torchhmm.nn.Poisson(1, 1).statistics(torch.tensor([[2], [4]]), torch.ones(2, 1).double())["sums"]
            tensor([[6.]], dtype=torch.float64)
        """

    @abstractmethod
    def update(self, statistics: dict[str, Tensor], pseudo_count: float) -> None:
        """The M-step: sets the parameters in place. The `HMM` turns gradients off, and restores frozen parameters.

        Args:
            statistics: the sum of what `statistics` gave for each batch.
            pseudo_count: to add to each count of a discrete outcome.

        Example:
            >>> import torch, torchhmm
            >>> poisson = torchhmm.nn.Poisson(1, 1)
            >>> poisson.update(poisson.statistics(torch.tensor([[2], [4]]), torch.ones(2, 1).double()), 0.0)
            >>> poisson.rates.detach()
            tensor([[3.]])
        """

    def sample(self, states: Tensor, generator: torch.Generator | None) -> Tensor:
        """Draws an observation from each of some states.

        Args:
            states: [N] integers.
            generator: the source of randomness; None for torch's global one.

        Returns:
            [N, ...] observations.

        Example:
            >>> import torch, torchhmm
            >>> torchhmm.nn.Poisson(2, 3).sample(torch.tensor([0, 1, 1, 0]), None).shape
            torch.Size([4, 3])
        """
        raise TypeError(f"{type(self).__name__} needs a method sample(states, generator) to draw observations")

    # The rest is for this package's own use.

    @property
    def frame_shape(self) -> tuple[int, ...] | None:
        """The shape of one observation, if that is known."""
        return None if self.num_features is None else (self.num_features,)

    @property
    def is_built_in(self) -> bool:
        """Whether it is wholly of this package's classes, in which every tensor has the states on its first axis."""
        return all(type(module).__module__.startswith(("torchhmm.", "torch.")) for module in self.modules())

    @property
    def needs_start(self) -> bool:
        """Whether its parameters are still placeholders that `start_from` should replace."""
        return False

    def adapt_to(self, frames: Tensor) -> None:
        """Called before EM, with a sample of the frames."""

    def start_from(self, start: Start) -> None:
        if self.needs_start or not start.keeps_given:
            self.update_unfrozen(self.statistics(start.frames, start.blended()), _BLENDED_SHARE)

    def points_of(self, frames: Tensor) -> Tensor:
        """[n, F] in float64: coordinates in which the frames of a state should lie close together."""
        return in_float64(frames.reshape(len(frames), -1))

    def score_frames(self, frames: Tensor) -> Tensor:
        """[N, K], from [N, ...]."""
        return self(frames[None])[0]

    def sample_rows(self, states: Tensor, generator: torch.Generator | None) -> Tensor:
        """[B, T, ...] observations for [B, T] states, and zeros where a state is -1."""
        live = states >= 0
        frames = self.sample(states[live], generator)
        observations = frames.new_zeros(*states.shape, *frames.shape[1:])
        observations[live] = frames
        return observations

    def expected_frames(self) -> Tensor | None:
        """[K, ...] in float64: each state's mean observation, if that is known."""
        return None

    def free_parameters(self) -> int:
        return count_free_parameters(self)

    @torch.no_grad()
    def update_unfrozen(self, statistics: dict[str, Tensor], pseudo_count: float) -> None:
        frozen = {name: tensor.clone() for name, tensor in self.named_parameters() if not tensor.requires_grad}
        self.update(statistics, pseudo_count)
        for name, values in frozen.items():
            self.get_parameter(name).copy_(values)

    def _check_observations(self, observations: Tensor) -> None:
        if observations.dim() != 3 or observations.shape[2] != self.num_features:
            raise ValueError(
                f"observations must have shape [B, T, D] with D = {self.num_features}, got {list(observations.shape)}"
            )

    def _as_scores(self, log_likelihoods: Tensor, observations: Tensor) -> Tensor:
        """[B, T, K] from [B T, K], on the parameters' device and in their type, but in float32 at least."""
        parameter = next(self.parameters())
        scores = log_likelihoods.view(*observations.shape[:2], self.num_states)
        return scores.to(torch.promote_types(parameter.dtype, torch.float32)).to(parameter.device)

    def _split_missing(self, frames: Tensor) -> tuple[Tensor, Tensor | None]:
        """The frames with zeros for NaN, and where they were observed; None if everywhere, or if NaN is not allowed."""
        if not self.allow_missing:
            return frames, None
        is_observed = ~frames.isnan()
        if can_read(frames) and not is_transformed() and is_observed.all():
            return frames, None
        return frames.where(is_observed, 0.0), is_observed


def converted(values: Tensor, *, like: Tensor) -> Tensor:
    """In two steps, since some versions of torch garble float64 that they convert on its way to MPS."""
    return values.to(like.dtype).to(like.device)
