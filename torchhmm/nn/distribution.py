"""Rows of probabilities that both gradient descent and counting can set."""

import torch
from torch import Tensor, nn

from torchhmm.ops.chain.inputs import check_shape
from torchhmm.ops.numerics import LOG_ZERO


class Distributions(nn.Module):
    """A distribution over the last axis. Calling it gives log-probabilities.

    Zeros are kept in masks rather than as infinite logits, which weight decay would turn to NaN.
    """

    allowed: Tensor
    """What may ever have probability."""
    possible: Tensor
    """What has it now: counting can leave an allowed outcome with none."""

    def __init__(self, name: str, scores: Tensor) -> None:
        """`scores` are log-probabilities up to a constant per row."""
        super().__init__()
        scores = scores.detach()
        allowed = scores != LOG_ZERO
        if not scores.is_meta and not (allowed.any(-1).all() and scores[allowed].isfinite().all()):
            raise ValueError(f"{name} must hold log-probabilities: no NaN or +inf, and a finite one in every row")
        self.logits = nn.Parameter(scores.where(allowed, 0.0))
        self.register_buffer("allowed", allowed)
        self.register_buffer("possible", allowed.clone())

    def forward(self) -> Tensor:
        logits = self.logits if self.logits.dtype == torch.float64 else self.logits.float()
        return logits.where(self.possible, LOG_ZERO).log_softmax(-1)

    @torch.no_grad()
    def update(self, counts: Tensor, pseudo_count: float) -> None:
        """Set to relative frequencies. A row with no counts stays as it is."""
        counts = counts.where(self.allowed, 0.0)
        visited = counts.sum(-1, keepdim=True) > 0
        counts = (counts + pseudo_count).where(self.allowed, 0.0)
        logits = (counts.log() - counts.sum(-1, keepdim=True).log()).where(counts > 0, 0.0)
        self.logits.copy_(logits.where(visited, self.logits))
        self.possible.copy_((counts > 0).where(visited, self.possible))


def seeded(seed: int) -> torch.Generator:
    return torch.Generator().manual_seed(seed)


def given_or_random(
    name: str, given: Tensor | None, axes: str, shape: tuple[int, ...], generator: torch.Generator, spread: float = 0.5
) -> Tensor:
    """A copy of the caller's values, or random ones: EM cannot leave a start in which the states are alike."""
    if given is None:
        return (spread * torch.randn(shape, generator=generator, device="cpu")).to(torch.get_default_device())
    check_shape(name, given, shape, axes)
    return given.detach().to(given.dtype if given.is_floating_point() else torch.get_default_dtype(), copy=True)
