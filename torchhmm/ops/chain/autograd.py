"""Derivatives. The first ones are expected counts; higher ones go through the plain recurrence."""

import math
from collections.abc import Callable, Sequence
from typing import Protocol

import torch
from torch import Tensor

from torchhmm.ops.chain.dispatch import posteriors, sums_of
from torchhmm.ops.chain.inputs import Chain, ChainFields, from_fields
from torchhmm.ops.chain.recurrence import sum_over_paths
from torchhmm.ops.chain.results import Sums
from torchhmm.ops.numerics import LOG_ZERO
from torchhmm.ops.semirings import Log

Gradients = tuple[Tensor | None, ...]


class Context(Protocol):
    """Autograd's `ctx`, with what a chain's forward pass leaves on it for the backward pass."""

    needs_input_grad: tuple[bool, ...]
    saved_tensors: tuple[Tensor, Tensor, Tensor | None, Tensor | None, Tensor | None, Tensor | None, Tensor | None]
    offset: int | None
    route: str
    sums: Sums
    gradients_of_sum: Sequence[Tensor] | None

    def save_for_backward(self, *tensors: Tensor | None) -> None: ...


def save_inputs(ctx: Context, chain: Chain, tags: Tensor | None = None) -> None:
    ctx.save_for_backward(chain.emissions, chain.transitions, chain.start, chain.end, chain.lengths, chain.mask, tags)
    ctx.offset = chain.offset


def saved_inputs(ctx: Context) -> tuple[Chain, Tensor | None]:
    """The chain and the tags. Autograd raises if one of their tensors has been changed since it was saved."""
    emissions, transitions, start, end, lengths, mask, tags = ctx.saved_tensors
    return Chain(emissions, transitions, start, end, lengths, mask, offset=ctx.offset), tags


def only_wanted(ctx: Context, gradients: Sequence[Tensor | None], *, leading: int) -> Gradients:
    """The four scores' gradients, placed for a function that takes `leading` other arguments and then a chain."""
    for_leading = [None] * leading
    for_lengths_mask_and_offset = [None] * 3
    placed = [*for_leading, *gradients, *for_lengths_mask_and_offset]
    pairs = zip(placed, ctx.needs_input_grad, strict=True)
    return tuple(gradient if is_needed else None for gradient, is_needed in pairs)


def needs_gradient(chain: Chain) -> bool:
    is_tracked = (
        chain.emissions.requires_grad
        or chain.transitions.requires_grad
        or (chain.start is not None and chain.start.requires_grad)
        or (chain.end is not None and chain.end.requires_grad)
    )
    return is_tracked and torch.is_grad_enabled()


def restrict(chain: Chain, allowed: Tensor) -> Chain:
    """The chain of the paths that stay within `allowed` [B, T, K] bool."""
    emissions = chain.emissions.masked_fill(~allowed, LOG_ZERO)
    return chain.with_scores(emissions, chain.transitions, chain.start, chain.end)


def subset_loss(whole: Tensor, part: Tensor) -> Tensor:
    """[B]: the negative log-probability of some paths, from the log-total of all paths and that of those."""
    is_impossible = part == LOG_ZERO
    loss = whole.masked_fill(is_impossible, 0.0) - part.masked_fill(is_impossible, 0.0)
    # Rounding must not push a probability above 1, nor lose the gradient where it would.
    loss = loss - loss.detach().clamp(max=0)
    return loss.masked_fill(is_impossible, math.inf)


class ChainSum(torch.autograd.Function):
    """`sums_of(chain, route, tags).value()`, with its derivatives.

    A caller that will only sum the rows says so with `summed`, and on the CPU both passes then run at once.
    Elsewhere that would cost a launch for each gradient, and save none.
    """

    @staticmethod
    def forward(ctx: Context, route: str, summed: bool, tags: Tensor | None, *fields: *ChainFields) -> Tensor:
        chain = from_fields(fields)
        save_inputs(ctx, chain, tags)
        sums = sums_of(chain, route, tags)
        batch = chain.emissions.shape[0]
        if summed and batch > 0 and chain.emissions.is_cpu:
            expected = sums.expectations(chain.emissions.new_ones(batch))
            ctx.gradients_of_sum = expected.gradients()
            return expected.values
        ctx.gradients_of_sum = None
        ctx.sums = sums
        return sums.value()

    @staticmethod
    def backward(ctx: Context, weights: Tensor) -> Gradients:
        chain, tags = saved_inputs(ctx)
        gradients: Sequence[Tensor | None]
        if torch.is_grad_enabled():  # the caller wants to differentiate these gradients in turn
            gradients = _pull_back(lambda tracked: [plain_value(tracked, tags)], chain, [weights])
        elif ctx.gradients_of_sum is None:
            gradients = ctx.sums.expectations(weights).gradients()
        else:
            weight = weights[0]  # a sum gives every row the same
            gradients = [gradient * weight for gradient in ctx.gradients_of_sum]
        return only_wanted(ctx, gradients, leading=3)


class ForwardBackward(torch.autograd.Function):
    """Marginals, transition counts and the log-partition, with their derivatives."""

    @staticmethod
    def forward(ctx: Context, route: str, *fields: *ChainFields) -> tuple[Tensor, ...]:
        chain = from_fields(fields)
        save_inputs(ctx, chain)
        return tuple(posteriors(chain, route))

    @staticmethod
    def backward(ctx: Context, *weights: Tensor) -> Gradients:
        chain, _ = saved_inputs(ctx)
        return only_wanted(ctx, _pull_back(_plain_posteriors, chain, weights), leading=1)


def plain_value(chain: Chain, tags: Tensor | None) -> Tensor:
    """`sums_of(chain, route, tags).value()`, by the plain recurrence."""
    whole = sum_over_paths(Log(), chain)
    if tags is None:
        return whole
    is_on_path = tags.unsqueeze(2) == torch.arange(chain.emissions.shape[2], device=tags.device)
    return subset_loss(whole, sum_over_paths(Log(), restrict(chain, is_on_path)))


def _plain_posteriors(chain: Chain) -> list[Tensor]:
    """Marginals and transition counts, as the gradients of the plain recurrence's log-partition; and that itself."""
    if chain.is_shared:
        # Each row gets a table, so that it gets its own counts.
        row_tables = chain.transitions.expand(len(chain.emissions), -1, -1)
        chain = chain.with_scores(chain.emissions, row_tables, chain.start, chain.end)
    totals = sum_over_paths(Log(), chain)
    inputs = [chain.emissions, chain.transitions]
    marginals, transition_counts = _gradients([totals], [torch.ones_like(totals)], inputs, keep_graph=True)
    return [marginals, transition_counts, totals]


def _pull_back(
    function: Callable[[Chain], Sequence[Tensor]], chain: Chain, weights: Sequence[Tensor]
) -> list[Tensor | None]:
    """The gradients of the weighted outputs by the chain's four scores; differentiable if grad mode is on."""
    keep_graph = torch.is_grad_enabled()
    with torch.enable_grad():
        emissions = _tracked(chain.emissions)
        transitions = _tracked(chain.transitions)
        start = None if chain.start is None else _tracked(chain.start)
        end = None if chain.end is None else _tracked(chain.end)
        outputs = function(chain.with_scores(emissions, transitions, start, end))
        all_scores = (emissions, transitions, start, end)
        inputs = [scores for scores in all_scores if scores is not None]
        gradients = iter(_gradients(outputs, weights, inputs, keep_graph))
    return [None if scores is None else next(gradients) for scores in all_scores]


def _tracked(scores: Tensor) -> Tensor:
    """A fresh node of the graph, so that one tensor passed as two arguments gets each gradient once."""
    return scores.view_as(scores) if scores.requires_grad else scores.detach().requires_grad_()


def _gradients(
    outputs: Sequence[Tensor], weights: Sequence[Tensor], inputs: list[Tensor], keep_graph: bool
) -> Sequence[Tensor]:
    # In a chain of one position or none, some outputs are constant.
    varying = [(output, weight) for output, weight in zip(outputs, weights, strict=True) if output.requires_grad]
    if not varying:
        return [torch.zeros_like(scores) for scores in inputs]
    outputs, weights = zip(*varying, strict=True)
    return torch.autograd.grad(outputs, inputs, weights, create_graph=keep_graph, materialize_grads=True)
