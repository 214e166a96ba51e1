"""Derivatives. The first ones are expected counts; higher ones go through the plain recurrence."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad

from torchhmm.ops.chain.dispatch import sums_of
from torchhmm.ops.chain.inputs import Chain
from torchhmm.ops.chain.recurrence import sum_over_paths
from torchhmm.ops.numerics import LOG_ZERO
from torchhmm.ops.semirings import Log


def needs_gradient(chain: Chain) -> bool:
    emissions, transitions, start, end = chain[:4]
    tracked = emissions.requires_grad or transitions.requires_grad
    tracked = tracked or (start is not None and start.requires_grad) or (end is not None and end.requires_grad)
    return tracked and torch.is_grad_enabled()


def is_transformed() -> bool:
    """Under forward-mode AD or torch.func, which only the plain recurrence can serve."""
    return forward_ad._current_level >= 0 or torch._C._are_functorch_transforms_active()


def restrict(chain: Chain, allowed: Tensor) -> Chain:
    """The chain of the paths that stay within `allowed` [B, T, K] bool."""
    return chain._replace(emissions=chain.emissions.masked_fill(~allowed, LOG_ZERO))


def subset_loss(whole: Tensor, part: Tensor) -> Tensor:
    """[B]: the negative log-probability of some paths, from their log-total and that of all paths."""
    impossible = part == LOG_ZERO
    loss = whole.masked_fill(impossible, 0.0) - part.masked_fill(impossible, 0.0)
    # Rounding must not push a probability above 1, nor lose the gradient where it would.
    return (loss - loss.detach().clamp(max=0)).masked_fill(impossible, math.inf)


class ChainSum(torch.autograd.Function):
    """`sums_of(chain, route, tags).value()`.

    A caller that will only sum the rows says so with `summed`, and on the CPU both passes then run at once.
    Elsewhere that would cost a launch for each gradient, and save none.
    """

    @staticmethod
    def forward(ctx: Any, route: str, summed: bool, tags: Tensor | None, *fields: Any) -> Tensor:
        ctx.save_for_backward(tags, *fields[:-1])
        ctx.offset, ctx.sums, ctx.summed = fields[-1], sums_of(Chain(*fields), route, tags), None
        if not summed or len(fields[0]) == 0 or not fields[0].is_cpu:
            return ctx.sums.value()
        found = ctx.sums.expectations(fields[0].new_ones(len(fields[0])))
        ctx.sums, ctx.summed = None, found.gradients()
        return found.values

    @staticmethod
    def backward(ctx: Any, weights: Tensor) -> tuple[Tensor | None, ...]:
        tags, *tensors = ctx.saved_tensors
        found: Sequence[Tensor | None]
        if torch.is_grad_enabled():
            chain = Chain._make([*tensors, ctx.offset])
            found = _pull_back(lambda tracked: [plain_value(tracked, tags)], chain, [weights])
        elif ctx.summed is None:
            found = ctx.sums.expectations(weights).gradients()
        else:
            weight = weights[0]
            found = [gradient * weight for gradient in ctx.summed]
        return only_wanted(ctx, 3, found)


class ForwardBackward(torch.autograd.Function):
    """Marginals, transition counts and the log-partition."""

    @staticmethod
    def forward(ctx: Any, route: str, *fields: Any) -> tuple[Tensor, ...]:
        ctx.save_for_backward(*fields[:-1])
        ctx.offset = fields[-1]
        return posteriors(Chain(*fields), route)

    @staticmethod
    def backward(ctx: Any, *weights: Tensor) -> tuple[Tensor | None, ...]:
        found = _pull_back(_plain_posteriors, Chain._make([*ctx.saved_tensors, ctx.offset]), weights)
        return only_wanted(ctx, 1, found)


def only_wanted(ctx: Any, leading: int, gradients: Sequence[Tensor | None]) -> tuple[Tensor | None, ...]:
    """The four scores' gradients, placed among `leading` other arguments and the rest of the chain."""
    placed = (*[None] * leading, *gradients, None, None, None)
    return tuple(found if needed else None for found, needed in zip(placed, ctx.needs_input_grad, strict=True))


def posteriors(chain: Chain, route: str, *, is_traced: bool = False) -> tuple[Tensor, Tensor, Tensor]:
    expected = sums_of(chain, route, is_traced=is_traced).expectations(None)
    return expected.emissions, expected.transitions, expected.values


def _pull_back(
    function: Callable[[Chain], Sequence[Tensor]], chain: Chain, weights: Sequence[Tensor]
) -> list[Tensor | None]:
    """The gradients of the weighted outputs by the chain's four scores; differentiable if grad mode is on."""
    keep_graph = torch.is_grad_enabled()
    with torch.enable_grad():
        # Fresh nodes, so that one tensor passed as two arguments gets each gradient once.
        scores = [None if given is None else _tracked(given) for given in chain[:4]]
        outputs = function(Chain._make([*scores, *chain[4:]]))
        found = iter(_gradients(outputs, weights, [given for given in scores if given is not None], keep_graph))
    return [None if given is None else next(found) for given in scores]


def _tracked(scores: Tensor) -> Tensor:
    return scores.view_as(scores) if scores.requires_grad else scores.detach().requires_grad_()


def _gradients(
    outputs: Sequence[Tensor], weights: Sequence[Tensor], inputs: list[Tensor], keep_graph: bool
) -> Sequence[Tensor]:
    # In a chain of one position or none, some outputs are constant.
    varying = [pair for pair in zip(outputs, weights, strict=True) if pair[0].requires_grad]
    if not varying:
        return list(map(torch.zeros_like, inputs))
    outputs, weights = zip(*varying, strict=True)
    return torch.autograd.grad(outputs, inputs, weights, create_graph=keep_graph, materialize_grads=True)


def plain_value(chain: Chain, tags: Tensor | None) -> Tensor:
    whole = sum_over_paths(Log(), chain)
    if tags is None:
        return whole
    on_path = tags.unsqueeze(2) == torch.arange(chain.emissions.shape[2], device=tags.device)
    return subset_loss(whole, sum_over_paths(Log(), restrict(chain, on_path)))


def _plain_posteriors(chain: Chain) -> list[Tensor]:
    if chain.transitions.dim() == 2:
        chain = chain._replace(transitions=chain.transitions.expand(len(chain.emissions), -1, -1))
    totals = sum_over_paths(Log(), chain)
    return [*_gradients([totals], [torch.ones_like(totals)], [chain.emissions, chain.transitions], True), totals]
