"""The gradient of the log-partition, which is the expected count of every score."""

from typing import Any

import torch
from torch import Tensor

from torchhmm.ops.chain.inputs import Chain
from torchhmm.ops.chain.sums import sums_of


def needs_gradient(chain: Chain) -> bool:
    return torch.is_grad_enabled() and any(scores is not None and scores.requires_grad for scores in chain[:4])


class LogPartition(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, backend: str, *arguments: Any) -> Tensor:
        ctx.save_for_backward(*arguments)
        ctx.sums = sums_of(Chain(*arguments), backend)
        return ctx.sums.log_partition()

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, weights: Tensor) -> tuple[Tensor | None, ...]:
        _ = ctx.saved_tensors  # raises if an input was changed in place
        gradients = ctx.sums.expectations(weights)[:4]
        wanted = ctx.needs_input_grad[1:5]
        return None, *(found if needed else None for found, needed in zip(gradients, wanted, strict=True)), None, None
