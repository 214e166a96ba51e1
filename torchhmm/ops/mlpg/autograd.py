"""Differentiates parameter generation by a second solve, so that nothing of the solver's work need be kept."""

from typing import Protocol

import torch
from torch import Tensor

from torchhmm.ops.mlpg.solving import Plan, as_static_means, kept_covariances, solve
from torchhmm.ops.numerics import float_for_products


class _Context(Protocol):
    """What `Generate` uses of autograd's context."""

    plan: Plan
    saved_tensors: tuple[Tensor, ...]
    needs_input_grad: tuple[bool, ...]

    def save_for_backward(self, *tensors: Tensor) -> None: ...


class Generate(torch.autograd.Function):
    """`solve`, with gradients for the means and the spreads.

    For an incoming gradient g, the backward pass solves Wᵀ U⁻¹ W x = g. The first window is the identity, so that is
    parameter generation again, from the means U [g, 0, ...]. Then U⁻¹ W x is the gradient of the means.
    """

    @staticmethod
    def forward(ctx: _Context, plan: Plan, means: Tensor, spreads: Tensor) -> Tensor:
        solved = solve(plan, means, spreads)
        ctx.plan = plan
        ctx.save_for_backward(means, spreads, solved)
        return solved

    @staticmethod
    def backward(ctx: _Context, gradient: Tensor) -> tuple[None, Tensor, Tensor | None]:
        means, spreads, solved = ctx.saved_tensors
        gradient = gradient.where(ctx.plan.rows.live[..., None], 0)
        if ctx.plan.is_full:
            return None, *_full_gradients(ctx.plan, gradient, means, spreads, solved)
        _, _, needs_variances = ctx.needs_input_grad
        return None, *_diagonal_gradients(ctx.plan, gradient, means, spreads, solved, needs_variances)


def _diagonal_gradients(
    plan: Plan, gradient: Tensor, means: Tensor, variances: Tensor, solved: Tensor, needs_variances: bool
) -> tuple[Tensor, Tensor | None]:
    """The gradients of the means and of the variances."""
    kept = plan.rows.kept[..., None]
    variances = variances.where(kept, 1)
    targets = as_static_means(variances[:, :, 0] * gradient, windows=means.shape[2])
    pulled = plan.rows.apply(Generate.apply(plan, targets, variances))
    if not needs_variances:
        return pulled / variances, None
    misses = plan.rows.apply(solved) - means.where(kept, 0)
    of_means = pulled / variances
    return of_means, of_means * misses / variances


def _full_gradients(
    plan: Plan, gradient: Tensor, means: Tensor, covariances: Tensor, solved: Tensor
) -> tuple[Tensor, Tensor]:
    """The gradients of the means and of the covariances."""
    covariances = kept_covariances(plan.rows, covariances)
    dtype = float_for_products(covariances)
    static_columns = covariances[..., : means.shape[3]].to(dtype)
    targets = (static_columns @ gradient.to(dtype)[..., None]).view(means.shape)
    pulled = plan.rows.apply(Generate.apply(plan, targets, covariances))
    misses = plan.rows.apply(solved) - means.where(plan.rows.kept[..., None], 0)
    covariances = covariances.to(pulled.dtype)
    sides = torch.stack([pulled, misses], 4).flatten(2, 3)
    of_means, weighted_misses = torch.linalg.solve(covariances, sides).split(1, 3)
    outer = of_means * weighted_misses.mT
    return of_means.reshape(means.shape), (outer + outer.mT) / 2
