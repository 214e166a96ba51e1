"""Parameter generation as custom operators, for torch.compile and torch.export."""

from collections.abc import Sequence
from typing import Protocol

import torch
from torch import Tensor

from torchhmm.ops.backend import Backend
from torchhmm.ops.mlpg.generation import generate
from torchhmm.ops.mlpg.windows import Edges, PlacedWindow, Windows
from torchhmm.ops.tracing import recomputed_gradients, waiting_operator

# The windows go as tensors, since the compiler has no values of those that a user gives as arrays.
_ARGUMENTS = (
    "Tensor means, Tensor variances, Tensor? lengths, Tensor? mask, Tensor coefficients, int[] befores, int[] afters, "
    "str edges, bool is_full, str backend"
)
_Arguments = tuple[Tensor, Tensor, Tensor | None, Tensor | None, Tensor, list[int], list[int], Edges, bool, Backend]


class _Context(Protocol):
    saved_tensors: tuple[Tensor | None, ...]
    options: tuple[object, ...]

    def save_for_backward(self, *tensors: Tensor | None) -> None: ...


def traced_mlpg(
    means: Tensor, variances: Tensor, lengths: Tensor | None, mask: Tensor | None, windows: Sequence[PlacedWindow],
    edges: Edges, is_full: bool, backend: Backend,
) -> Tensor:  # fmt: skip
    coefficients = torch.cat([window.coefficients for window in windows])
    befores = [window.before for window in windows]
    afters = [window.after for window in windows]
    return _mlpg(means, variances, lengths, mask, coefficients, befores, afters, edges, is_full, backend)


def _generate(*arguments: *_Arguments) -> Tensor:
    means, variances, lengths, mask, coefficients, befores, afters, edges, is_full, backend = arguments
    sizes = [before + after + 1 for before, after in zip(befores, afters, strict=True)]
    windows = Windows.of(list(zip(befores, afters, coefficients.split_with_sizes(sizes), strict=True)))
    return generate(means, variances, lengths, mask, windows, edges, is_full, backend)


@waiting_operator("mlpg", f"({_ARGUMENTS}) -> Tensor")
def _mlpg(*arguments: *_Arguments) -> Tensor:
    return _generate(*arguments).clone(memory_format=torch.contiguous_format)


@_mlpg.register_fake
def _fake_mlpg(*arguments: *_Arguments) -> Tensor:
    means, _, _, _, _, befores, *_ = arguments
    batch, steps, features = means.shape
    return means.new_empty(batch, steps, features // len(befores))


@waiting_operator("mlpg_backward", f"(Tensor weights, {_ARGUMENTS}) -> Tensor[]")
def _mlpg_backward(weights: Tensor, *arguments: *_Arguments) -> list[Tensor]:
    def trajectory_of(means: Tensor, variances: Tensor) -> Tensor:
        return _generate(means, variances, *arguments[2:])

    return recomputed_gradients(trajectory_of, arguments[:2], weights)


@_mlpg_backward.register_fake
def _fake_mlpg_backward(weights: Tensor, means: Tensor, variances: Tensor, *rest: object) -> list[Tensor]:
    return [means.new_empty(means.shape), variances.new_empty(variances.shape)]


def _save_inputs(ctx: _Context, inputs: _Arguments, output: Tensor) -> None:
    ctx.save_for_backward(*inputs[:5])
    ctx.options = inputs[5:]


def _gradients(ctx: _Context, weights: Tensor) -> tuple[Tensor | None, ...]:
    by_means, by_variances = _mlpg_backward(weights, *ctx.saved_tensors, *ctx.options)
    for_the_rest = [None] * 8
    return by_means, by_variances, *for_the_rest


_mlpg.register_autograd(_gradients, setup_context=_save_inputs)
