"""Maximum-likelihood parameter generation (Tokuda and others 2000), in time and memory linear in T."""

from collections.abc import Sequence
from typing import Any, Literal

import torch
from torch import Tensor

from torchhmm.ops.backend import Backend, use_fused
from torchhmm.ops.mlpg.checks import as_lengths, check_features, check_lengths, check_values
from torchhmm.ops.mlpg.solving import Generate, Plan
from torchhmm.ops.mlpg.windows import Rows, Windows, live_frames

Edges = Literal["drop", "zero"]


def mlpg(
    means: Tensor,
    variances: Tensor,
    lengths: Tensor | None = None,
    *,
    windows: Sequence[Any] | None = None,
    edges: Edges = "drop",
    mask: Tensor | None = None,
    full: bool = False,
    backend: Backend = "auto",
) -> Tensor:
    """[B, T, D]: the likeliest static trajectory, with zeros in padding and gaps. Differentiable.

    Args:
        means: [B, T, W D]: all the static features, then those of each other window.
        variances: in that shape, or any that broadcasts to it, such as [W D].
        windows: each an odd number of centred coefficients, or (frames before, frames after, coefficients).
            By default [1], [-0.5, 0, 0.5] and [1, -2, 1].
        edges: "drop" ignores a window that hangs over an end or a gap; "zero" reads zeros there.
        mask: [B, T], false in gaps such as unvoiced frames, which are never read.
        full: `variances` are covariance matrices, [B, T, W D, W D] or broadcasting to that. Four axes imply it.
    """
    parsed = Windows.of(windows)
    size = check_features("means", means, len(parsed.taps))
    if not isinstance(variances, Tensor) or not variances.is_floating_point():
        raise TypeError(
            f"variances must be a floating-point tensor, got {getattr(variances, 'dtype', type(variances).__name__)}"
        )
    if variances.device != means.device:
        raise ValueError(f"variances are on {variances.device}, but means are on {means.device}")
    lengths = as_lengths(lengths, len(means))
    full, rows = full or variances.dim() == 4, Rows.of(parsed, live_frames(means, lengths, mask), edges)
    shape = (*means.shape, means.shape[2]) if full else means.shape
    if variances.dim() > len(shape) or any(
        own not in (1, wanted) for own, wanted in zip(variances.shape[::-1], shape[::-1], strict=False)
    ):
        raise ValueError(f"variances must broadcast to {list(shape)}, got {list(variances.shape)}")
    use_fused(backend, means)
    dtype = torch.float64 if torch.float64 in (means.dtype, variances.dtype) else torch.float32
    means, variances = means.to(dtype), variances.to(dtype)
    if means.numel() == 0:
        check_lengths(lengths, means.shape[1])
        return means[..., :size] + variances.sum() * 0
    if full:
        check_lengths(lengths, means.shape[1])
        is_stiff = False
    else:
        is_stiff = check_values(means, variances, rows.live, lengths)
    spreads = variances.expand(shape) if full else variances.expand(shape).unflatten(2, (-1, size))
    return Generate.apply(Plan(rows, is_stiff, backend), full, means.unflatten(2, (-1, size)), spreads).to(dtype)


def delta_features(
    static: Tensor,
    lengths: Tensor | None = None,
    *,
    windows: Sequence[Any] | None = None,
    edges: Edges = "drop",
    mask: Tensor | None = None,
) -> Tensor:
    """[B, T, W D] from [B, T, D], laid out as `mlpg` takes them; 0 wherever it would ignore them."""
    check_features("static", static, 1)
    lengths = as_lengths(lengths, len(static))
    check_lengths(lengths, static.shape[1])
    return Rows.of(Windows.of(windows), live_frames(static, lengths, mask), edges).apply(static).flatten(2)
