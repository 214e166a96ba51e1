"""Chooses a solver, by the kind of variances, by the backend, and by each system's stiffness."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchhmm.ops.backend import Backend, use_fused, use_triton
from torchhmm.ops.kernels.trust import is_trusted
from torchhmm.ops.mlpg.stiffness import ORTHOGONAL_REFINEMENTS, REFINEMENTS, StiffSystems
from torchhmm.ops.mlpg.torch_path.cyclic import solve_normal_equations
from torchhmm.ops.mlpg.torch_path.orthogonal import solve_least_squares
from torchhmm.ops.mlpg.windows import Rows
from torchhmm.ops.numerics import widest_float

_Solver = Callable[[Rows, Tensor, Tensor], Tensor]
"""Gives [B, T, D] from means and variances [B, T, W, D]."""


class Plan(NamedTuple):
    """All that a solver needs besides the means and the variances."""

    rows: Rows
    is_full: bool
    """Whether the variances are covariance matrices."""
    stiff: StiffSystems | None
    """The systems for which the normal equations alone will not do. The CPU's kernels find those themselves."""
    backend: Backend


def solve(plan: Plan, means: Tensor, spreads: Tensor) -> Tensor:
    """[B, T, D] from `means` [B, T, W, D]. `spreads` are variances in that shape, or [B, T, W D, W D] covariances."""
    if plan.is_full:
        return _solve_full(plan.rows, means, spreads)
    if use_fused(plan.backend, means):
        from torchhmm.ops.mlpg.cpu import banded

        return banded.solve(plan.rows, means, spreads)
    solve_normally = partial(_solve_normally, plan.backend)
    solved = solve_normally(plan.rows, means, spreads)
    if plan.stiff is None:
        return solved
    for systems, solver, refinements in (
        (plan.stiff.refined, solve_normally, REFINEMENTS),
        (plan.stiff.orthogonal, _solve_orthogonally, ORTHOGONAL_REFINEMENTS),
    ):
        if len(systems):
            # Each of these systems becomes a row of its own, with one dimension.
            row, dimension = systems.unbind(1)
            rows = Rows(windows=plan.rows.windows, live=plan.rows.live[row], kept=plan.rows.kept[row])
            stiff_means = means[row, :, :, dimension].unsqueeze(3)
            stiff_variances = spreads[row, :, :, dimension].unsqueeze(3)
            exact = _refined(solver, refinements, rows, stiff_means, stiff_variances)
            solved[row, :, dimension] = exact.squeeze(2).to(solved.dtype)
    return solved


def kept_covariances(rows: Rows, covariances: Tensor) -> Tensor:
    """The covariances made symmetric. A feature that is dropped is marginalised out, and left with variance 1."""
    size = covariances.shape[3] // rows.kept.shape[2]
    kept = rows.kept.repeat_interleave(size, 2)
    identity = torch.eye(kept.shape[2], dtype=covariances.dtype, device=kept.device)
    symmetric = (covariances + covariances.mT) / 2
    return symmetric.where(kept[..., None] & kept[:, :, None], identity)


def as_static_means(static: Tensor, windows: int) -> Tensor:
    """[B, T, W, D] from [B, T, D], with zeros for every window but the first."""
    return pad(static[:, :, None], (0, 0, 0, windows - 1))


def _solve_full(rows: Rows, means: Tensor, covariances: Tensor) -> Tensor:
    dtype = widest_float(means)
    factors, failures = torch.linalg.cholesky_ex(kept_covariances(rows, covariances.to(dtype)))
    if not means.is_meta:
        _check_factors(factors, failures)
    means = means.to(dtype).where(rows.kept[..., None], 0)
    # All the dimensions make one problem.
    solved = solve_least_squares(rows, means[:, :, None], factors[:, :, None])
    return solved[:, :, 0]


def _check_factors(factors: Tensor, failures: Tensor) -> None:
    is_bad = (failures != 0) | ~factors.isfinite().all(3).all(2)
    if is_bad.any():
        row, frame = is_bad.nonzero()[0].tolist()
        raise ValueError(
            f"covariances must be finite and positive definite, but that of row {row}, frame {frame} is not"
        )


def _solve_normally(backend: Backend, rows: Rows, means: Tensor, variances: Tensor) -> Tensor:
    if use_triton(backend, means):
        from torchhmm.ops.mlpg.gpu import banded, checks

        if is_trusted(checks.SELF_CHECK, means.device, means.dtype):
            return banded.solve(rows, means, variances)
    return solve_normal_equations(rows, means, variances, widest_float(means))


def _solve_orthogonally(rows: Rows, means: Tensor, variances: Tensor) -> Tensor:
    """Without forming the normal equations. Each dimension is a problem of its own."""
    factors = variances.mT.sqrt().diag_embed()
    return solve_least_squares(rows, means.mT[..., None], factors)[..., 0]


def _refined(solver: _Solver, refinements: int, rows: Rows, means: Tensor, variances: Tensor) -> Tensor:
    """The solver's answer, with its error solved for and taken off so many times."""
    dtype = widest_float(means)
    means = means.to(dtype).where(rows.kept[..., None], 0)
    variances = variances.to(dtype).where(rows.kept[..., None], 1)
    solved = solver(rows, means, variances)
    # Tight windows that contradict each other can swamp the loose ones in rounding error. Their pulls cancel, so
    # adding those up without rounding shows what is left to correct.
    for _ in range(refinements):
        pulls = (means - rows.apply(solved)) / variances
        residual = _exact_sum(rows.transposed_terms(pulls))
        correction = (variances[:, :, 0] * residual).where(rows.live[..., None], 0)
        solved += solver(rows, as_static_means(correction, windows=means.shape[2]), variances)
    return solved


def _exact_sum(terms: list[Tensor]) -> Tensor:
    """Knuth's two-sum keeps what each addition rounds away."""
    total = terms[0]
    lost = torch.zeros_like(total)
    for term in terms[1:]:
        before = total
        total = before + term
        added = total - before
        lost += (before - (total - added)) + (term - added)
    return total + lost
