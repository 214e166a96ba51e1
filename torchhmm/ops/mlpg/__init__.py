"""Maximum-likelihood parameter generation (Tokuda and others 2000), in time and memory linear in T."""

from collections.abc import Sequence
from typing import Any, Literal

import torch
from torch import Tensor

from torchhmm.ops.backend import Backend, use_fused
from torchhmm.ops.mlpg.solving import Generate, Plan
from torchhmm.ops.mlpg.windows import Rows, Windows, live_frames

Edges = Literal["drop", "zero"]

# Past this ratio of variances, the normal equations would keep fewer than eight digits.
_STIFF_RATIO = 1e7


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
        return means[..., :size] + variances.sum() * 0
    is_stiff = not full and _is_stiff(variances, rows.live, shape)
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
    return Rows.of(Windows.of(windows), live_frames(static, lengths, mask), edges).apply(static).flatten(2)


def check_features(name: str, features: Tensor, windows: int) -> int:
    """Returns D."""
    if not isinstance(features, Tensor) or not features.is_floating_point():
        raise TypeError(
            f"{name} must be a floating-point tensor, got {getattr(features, 'dtype', type(features).__name__)}"
        )
    if features.dim() != 3 or features.shape[2] % windows or features.shape[2] == 0:
        raise ValueError(f"{name} must have shape [B, T, {windows} × D], got {list(features.shape)}")
    return features.shape[2] // windows


def variance_range(variances: Tensor, live: Tensor, shape: Sequence[int]) -> tuple[float, float]:
    """The least and the greatest in the `live` [B, T] frames. One that is not positive and finite is an error."""
    least, most = map(float, variances.detach().aminmax())
    if not 0 < least <= most < torch.inf or most > _STIFF_RATIO * least:
        variances = variances.detach().expand(*shape)
        if (is_bad := live[..., None] & ~((variances > 0) & variances.isfinite())).any():
            row, frame, feature = is_bad.nonzero()[0].tolist()
            place = f"that of row {row}, frame {frame}, feature {feature} is {variances[row, frame, feature].item()}"
            raise ValueError(f"variances must be positive and finite, but {place}")
        least, most = map(float, variances[live].aminmax()) if live.any() else (1.0, 1.0)
    return least, most


def _is_stiff(variances: Tensor, live: Tensor, shape: Sequence[int]) -> bool:
    least, most = (1.0, 1.0) if variances.is_meta else variance_range(variances, live, shape)
    return most > _STIFF_RATIO * least
