"""Tables of probabilities that both gradient descent and counting can set, and their starting values."""

import warnings
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor, nn

from torchhmm.nn.layer import Layer, builds_on_meta
from torchhmm.ops.chain.inputs import check_shape
from torchhmm.ops.numerics import LOG_ZERO

Values = Tensor | np.ndarray | Sequence[object]
"""Numbers as a user may give them: a tensor, an array, or nested lists."""

_SUM_TOLERANCE = 0.02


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
        """Sets each row to the relative frequencies of `counts`. A row with no counts stays, as a frozen table does."""
        logits = self.logits
        possible = self.possible
        if not logits.requires_grad:
            return
        counts = counts * self.allowed
        totals = counts.sum(-1, keepdim=True)
        is_visited = totals > 0
        if pseudo_count:
            counts = (counts + pseudo_count) * self.allowed
            totals = counts.sum(-1, keepdim=True)
        frequencies = counts / totals
        logits.copy_(frequencies.log().nan_to_num(neginf=0.0).where(is_visited, logits))
        possible.copy_((frequencies > 0).where(is_visited, possible))


def count_free_parameters(module: nn.Module) -> int:
    """The numbers in a module that are not frozen, less those that a table's zeros and row sums fix."""
    count = sum(parameter.numel() for parameter in module.parameters() if parameter.requires_grad)
    for table in module.modules():
        if isinstance(table, Distributions) and table.logits.requires_grad:
            rows = table.logits.numel() // table.logits.shape[-1]
            count -= int((~table.allowed).sum()) + rows
    return count


def as_values(given: Values) -> Tensor:
    """A list stays on the CPU even while layers are built on the meta device."""
    if isinstance(given, Tensor):
        return given
    return torch.tensor(given, device="cpu" if builds_on_meta() else None)


def warn_of_plain_probabilities(name: str, scores: Tensor) -> None:
    """Logs of probabilities are never positive. Rows that are, and add up to 1, were surely not meant as logits."""
    if scores.is_meta or scores.shape[-1] < 2 or not (scores >= 0).all():
        return
    sums = scores.sum(-1)
    if ((sums - 1).abs() <= _SUM_TOLERANCE).all():
        message = f"{name} looks like plain probabilities, but is read as their logs; pass {name}.log()"
        warnings.warn(message, stacklevel=2)


def log_probs_or_random(
    name: str, given: Values | None, axes: str, shape: tuple[int, ...], generator: torch.Generator, spread: float = 0.5
) -> Tensor:
    """As `given_or_random`, for a table of log-probabilities."""
    scores = given_or_random(name, given, axes, shape, generator, spread)
    if given is not None:
        warn_of_plain_probabilities(name, scores)
    return scores


def seeded_generator(seed: int) -> torch.Generator:
    """A new generator on the CPU, so that torch's global one is left alone."""
    return torch.Generator().manual_seed(seed)


def given_or_random(
    name: str, given: Values | None, axes: str, shape: tuple[int, ...], generator: torch.Generator, spread: float = 0.5
) -> Tensor:
    """A copy of the values that the user has given, or else normal noise whose standard deviation is `spread`.

    The default is random because EM cannot leave a start in which the states are alike.
    `name` and `axes`, such as "[K, K]", are for the error that reports a wrong shape.
    """
    if given is None:
        noise = spread * torch.randn(shape, generator=generator, device="cpu")
        # A layer keeps a copy of its starting values before it moves to the meta device.
        return noise if builds_on_meta() else noise.to(torch.get_default_device())
    given = as_values(given)
    check_shape(name, given, shape, axes)
    dtype = given.dtype if given.is_floating_point() else torch.get_default_dtype()
    return given.detach().to(dtype, copy=True, memory_format=torch.contiguous_format)


def beside(values: Tensor, like: Tensor) -> Tensor:
    """`values` in the type of `like`, and on its device. Values that were given on the meta device cannot leave it."""
    return values.to(like.dtype) if values.is_meta else values.to(like)
