"""What an emission model must offer to be fitted by EM and sampled from."""

from abc import ABC, abstractmethod

import torch
from torch import Tensor

from torchhmm.nn.layer import Layer
from torchhmm.ops.semirings import check_count


class Emissions(Layer, ABC):
    """The base of emission models. Calling one turns observations [B, T, ...] into log-likelihoods [B, T, K]."""

    def __init__(self, num_states: int) -> None:
        super().__init__()
        self.num_states = check_count("num_states", num_states)

    @property
    def needs_start(self) -> bool:
        """Whether its parameters are still placeholders that `start_from` should replace."""
        return False

    def start_from(self, frames: Tensor) -> None:
        """Chooses starting parameters that suit a sample of observations, `frames` [N, ...]."""
        raise NotImplementedError

    @abstractmethod
    def statistics(self, frames: Tensor, occupancies: Tensor) -> dict[str, Tensor]:
        """Sufficient statistics of `frames` [N, ...] whose states have the posteriors `occupancies` [N, K].

        The statistics of different batches can be added.
        """

    @abstractmethod
    def update(self, statistics: dict[str, Tensor], pseudo_count: float) -> None:
        """The M-step. A state that was never visited keeps its parameters."""

    @abstractmethod
    def sample(self, states: Tensor, generator: torch.Generator | None) -> Tensor:
        """An observation [N, ...] for each of `states` [N]."""
