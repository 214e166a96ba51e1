"""Tables of probabilities that both gradient descent and counting can set, and their starting values."""

import torch
from torch import Tensor, nn

from torchhmm.nn.layer import Layer, builds_on_meta
from torchhmm.ops.chain.inputs import check_shape
from torchhmm.ops.numerics import LOG_ZERO


class Distributions(Layer):
    """A table in which each row is a distribution over the last axis. Calling it gives log-probabilities.

    Zeros are kept in masks rather than as infinite logits, which weight decay would turn to NaN.
    """

    allowed: Tensor
    """The outcomes that may ever have probability."""
    possible: Tensor
    """The outcomes that have probability now: counting can leave an allowed outcome with none."""

    def __init__(self, name: str, scores: Tensor) -> None:
        """`scores` are log-probabilities up to a constant per row. Error messages call them `name`."""
        super().__init__()
        scores = scores.detach()
        allowed = scores != LOG_ZERO
        if not scores.is_meta and not (allowed.any(-1).all() and scores[allowed].isfinite().all()):
            raise ValueError(f"{name} must hold log-probabilities: no NaN or +inf, and a finite one in every row")
        self.logits = nn.Parameter(scores.where(allowed, 0.0))
        self.register_buffer("allowed", allowed)
        self.register_buffer("possible", allowed.clone())
        self._keep_starting_values()

    def forward(self) -> Tensor:
        logits = self.logits if self.logits.dtype == torch.float64 else self.logits.float()
        return logits.where(self.possible, LOG_ZERO).log_softmax(-1)

    @torch.no_grad()
    def update(self, counts: Tensor, pseudo_count: float) -> None:
        """Sets each row to the relative frequencies of `counts`. A row with no counts stays as it is."""
        counts = counts.where(self.allowed, 0.0)
        is_visited = counts.sum(-1, keepdim=True) > 0
        smoothed = (counts + pseudo_count).where(self.allowed, 0.0)
        is_possible = smoothed > 0
        log_frequencies = smoothed.log() - smoothed.sum(-1, keepdim=True).log()
        logits = log_frequencies.where(is_possible, 0.0)
        self.logits.copy_(logits.where(is_visited, self.logits))
        self.possible.copy_(is_possible.where(is_visited, self.possible))


def seeded_generator(seed: int) -> torch.Generator:
    """A new generator on the CPU, so that torch's global one is left alone."""
    return torch.Generator().manual_seed(seed)


def given_or_random(
    name: str, given: Tensor | None, axes: str, shape: tuple[int, ...], generator: torch.Generator, spread: float = 0.5
) -> Tensor:
    """A copy of the values that the user has given, or else normal noise whose standard deviation is `spread`.

    The default is random because EM cannot leave a start in which the states are alike.
    `name` and `axes`, such as "[K, K]", are for the error that reports a wrong shape.
    """
    if given is None:
        noise = spread * torch.randn(shape, generator=generator, device="cpu")
        # A layer keeps a copy of its starting values before it moves to the meta device.
        return noise if builds_on_meta() else noise.to(torch.get_default_device())
    check_shape(name, given, shape, axes)
    dtype = given.dtype if given.is_floating_point() else torch.get_default_dtype()
    return given.detach().to(dtype, copy=True)


def beside(values: Tensor, like: Tensor) -> Tensor:
    """`values` in the type of `like`, and on its device. Values that were given on the meta device cannot leave it."""
    return values.to(like.dtype) if values.is_meta else values.to(like)
