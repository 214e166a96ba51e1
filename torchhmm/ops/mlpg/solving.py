"""Chooses a solver, and differentiates it by a second solve."""

from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchhmm.ops.backend import Backend, use_fused, use_triton
from torchhmm.ops.kernels.trust import is_trusted
from torchhmm.ops.mlpg.torch_path.cyclic import solve_normal_equations
from torchhmm.ops.mlpg.torch_path.orthogonal import solve_least_squares
from torchhmm.ops.mlpg.windows import Rows
from torchhmm.ops.numerics import float_for_products, widest_float

_REFINEMENTS = 2


class Plan(NamedTuple):
    rows: Rows
    is_stiff: bool
    """Whether the variances range too widely for the normal equations."""
    backend: Backend


class Generate(torch.autograd.Function):
    """[B, T, D] from `means` [B, T, W, D], and variances like them or covariances [B, T, W D, W D]."""

    @staticmethod
    def forward(ctx: Any, plan: Plan, is_full: bool, means: Tensor, spreads: Tensor) -> Tensor:
        solved = _solve_full(plan.rows, means, spreads) if is_full else _solve_diagonal(plan, means, spreads)
        ctx.plan, ctx.is_full = plan, is_full
        ctx.save_for_backward(means, spreads, solved)
        return solved

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        (means, spreads, solved), rows = ctx.saved_tensors, ctx.plan.rows
        kept, size = rows.kept[..., None], means.shape[3]
        gradient = gradient.where(rows.live[..., None], 0)
        # The means U [g, 0, ...] put the gradient g on the right-hand side, since the first window is the identity.
        if ctx.is_full:
            spreads = kept_covariances(rows, spreads)
            dtype = float_for_products(spreads)
            targets = (spreads[..., :size].to(dtype) @ gradient.to(dtype)[..., None]).view(means.shape)
        else:
            spreads = spreads.where(kept, 1)
            targets = pad((spreads[:, :, 0] * gradient)[:, :, None], (0, 0, 0, means.shape[2] - 1))
        pulled = rows.apply(Generate.apply(ctx.plan, ctx.is_full, targets, spreads))
        if not ctx.needs_input_grad[3] and not ctx.is_full:
            return None, None, pulled / spreads, None
        misses = rows.apply(solved) - means.where(kept, 0)
        if not ctx.is_full:
            return None, None, (of_means := pulled / spreads), of_means * misses / spreads
        of_means, of_misses = torch.linalg.solve(
            spreads.to(pulled.dtype), torch.stack([pulled, misses], 4).flatten(2, 3)
        ).split(1, 3)
        outer = of_means * of_misses.mT
        return None, None, of_means.reshape(means.shape), (outer + outer.mT) / 2


def kept_covariances(rows: Rows, covariances: Tensor) -> Tensor:
    """A feature that is dropped is marginalised out, and left with variance 1."""
    kept = rows.kept.repeat_interleave(covariances.shape[3] // rows.kept.shape[2], 2)
    identity = torch.eye(kept.shape[2], dtype=covariances.dtype, device=kept.device)
    return ((covariances + covariances.mT) / 2).where(kept[..., None] & kept[:, :, None], identity)


def _solve_full(rows: Rows, means: Tensor, covariances: Tensor) -> Tensor:
    dtype = widest_float(means)
    factors, failures = torch.linalg.cholesky_ex(kept_covariances(rows, covariances.to(dtype)))
    if not means.is_meta and (is_bad := (failures != 0) | ~factors.isfinite().all(3).all(2)).any():
        row, frame = is_bad.nonzero()[0].tolist()
        raise ValueError(
            f"covariances must be finite and positive definite, but that of row {row}, frame {frame} is not"
        )
    return solve_least_squares(rows, means.to(dtype).where(rows.kept[..., None], 0)[:, :, None], factors[:, :, None])[
        :, :, 0
    ]


def _solve_diagonal(plan: Plan, means: Tensor, variances: Tensor) -> Tensor:
    if plan.is_stiff:
        return _solve_stiff(plan, means, variances)
    if use_fused(plan.backend, means):
        from torchhmm.ops.mlpg.cpu import banded

        return banded.solve(plan.rows, means, variances, False)
    if use_triton(plan.backend, means):
        # The compiler must not trace the self-check or the launch. As a decorator, `disable` would slow imports.
        solve = torch.compiler.disable(_solve_on_gpu) if torch.compiler.is_compiling() else _solve_on_gpu
        return solve(plan.rows, means, variances)
    return solve_normal_equations(plan.rows, means, variances, widest_float(means))


def _solve_on_gpu(rows: Rows, means: Tensor, variances: Tensor) -> Tensor:
    from torchhmm.ops.mlpg.gpu import SELF_CHECK, solve

    if is_trusted(SELF_CHECK, means.device, means.dtype):
        return solve(rows, means, variances)
    return solve_normal_equations(rows, means, variances, widest_float(means))


def _solve_stiff(plan: Plan, means: Tensor, variances: Tensor) -> Tensor:
    rows, dtype, is_fused = plan.rows, widest_float(means), use_fused(plan.backend, means)
    means, variances = (
        means.to(dtype).where(rows.kept[..., None], 0),
        variances.to(dtype).where(rows.kept[..., None], 1),
    )

    def solve(targets: Tensor) -> Tensor:
        if is_fused:
            from torchhmm.ops.mlpg.cpu import banded

            return banded.solve(rows, targets, variances, True)
        return solve_least_squares(rows, targets.mT[..., None], variances.mT.sqrt().diag_embed())[..., 0]

    # Tight windows that contradict each other can swamp the loose ones in rounding error. Their pulls cancel, so
    # adding those up without rounding shows what is left to correct.
    solved = solve(means)
    for _ in range(_REFINEMENTS):
        residual = _exact_sum(rows.transposed_terms((means - rows.apply(solved)) / variances))
        solved += solve(
            pad((variances[:, :, 0] * residual * rows.live[..., None])[:, :, None], (0, 0, 0, means.shape[2] - 1))
        )
    return solved


def _exact_sum(terms: list[Tensor]) -> Tensor:
    """Knuth's two-sum keeps what each addition rounds away."""
    total, lost = terms[0], torch.zeros_like(terms[0])
    for term in terms[1:]:
        total, before = total + term, total
        added = total - before
        lost += (before - (total - added)) + (term - added)
    return total + lost
