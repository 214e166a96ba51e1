"""Maximum-likelihood parameter generation (Tokuda and others 2000), in time and memory linear in T.

Each of T frames has D static features, and W windows turn the static features into W D features in all. Given the
means μ and the covariances U of those, the likeliest static trajectory c solves Wᵀ U⁻¹ W c = Wᵀ U⁻¹ μ, in which W is
the matrix of the windows. `solving` chooses between `torch_path` and the kernels in `cpu` and `gpu`.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchhmm.ops.backend import Backend
from torchhmm.ops.checks import check_floating, check_lengths
from torchhmm.ops.mlpg.checks import as_lengths, check_broadcasts, check_features
from torchhmm.ops.mlpg.generation import generate
from torchhmm.ops.mlpg.operators import traced_mlpg
from torchhmm.ops.mlpg.windows import USUAL_WINDOWS, Edges, Rows, Window, Windows, live_frames, placed_window
from torchhmm.ops.tracing import explaining_transforms

__all__ = ["Edges", "Window", "delta_features", "mlpg"]


def mlpg(
    means: Tensor,
    variances: Tensor,
    lengths: Tensor | None = None,
    *,
    windows: Sequence[Window] | None = None,
    edges: Edges = "drop",
    mask: Tensor | None = None,
    full: bool = False,
    backend: Backend = "auto",
) -> Tensor:
    """The likeliest trajectory of D static features, given Gaussians over those features and their deltas.

    This is maximum-likelihood parameter generation (Tokuda and others 2000). With W windows of a fixed reach it costs
    O(B·T·W·D), or O(B·T·W³·D³) with full covariances. Checking the variances reads their range on the host.

    Args:
        means: [B, T, W·D]: all the static features, then those of each other window.
        variances: positive, in the shape of `means` or any that broadcasts to it, such as [W·D].
        lengths: [B] integers, the number of frames in each row; by default T.
        windows: each an odd number of centred coefficients, or (frames before, frames after, coefficients).
            The first must be [1]. By default [1], [-0.5, 0, 0.5] and [1, -2, 1].
        edges: "drop" ignores a window that hangs over an end or a gap; "zero" reads zeros there.
        mask: [B, T], false in gaps such as unvoiced frames, which are never read.
        full: `variances` are covariance matrices, [B, T, W·D, W·D] or broadcasting to that. Four axes imply it.
        backend: "torch", "fused" (the kernels of the tensors' device) or "auto".

    Returns:
        [B, T, D], with zeros in padding and gaps; float32 unless an input is float64. It is differentiable, to any
        order, by the means and the variances.

    Raises:
        TypeError: if the means or the variances are not floating-point tensors.
        ValueError: if the shapes disagree, a window is malformed, a length is not between 0 and T, or a variance that
            is read is not positive and finite.

    Example:
        The static means jump from 0 to 1, but the deltas are expected to be 0, so the jump is smoothed.

        >>> import torch, torchhmm
        >>> means = torch.zeros(1, 4, 3)
        >>> means[0, 2:, 0] = 1
        >>> trajectory = torchhmm.mlpg(means, torch.ones(3))
        >>> [round(value, 2) for value in trajectory[0, :, 0].tolist()]
        [0.08, 0.34, 0.66, 0.92]
    """
    windows = USUAL_WINDOWS if windows is None else windows
    # A compiler cannot read the windows' values. Its operator checks them when it runs.
    checked_windows = None if torch.compiler.is_compiling() else Windows.of(windows)
    check_features("means", means, len(windows))
    check_floating("variances", variances)
    if variances.device != means.device:
        raise ValueError(f"variances are on {variances.device}, but means are on {means.device}")
    lengths = as_lengths(lengths, means.shape[0])
    is_full = full or variances.dim() == 4
    check_broadcasts(variances, (*means.shape, means.shape[2]) if is_full else means.shape)
    dtype = torch.float64 if torch.float64 in (means.dtype, variances.dtype) else torch.float32
    means = means.to(dtype)
    variances = variances.to(dtype)
    if checked_windows is None:
        placed_windows = [placed_window(window) for window in windows]
        return traced_mlpg(means, variances, lengths, mask, placed_windows, edges, is_full, backend)
    with explaining_transforms("mlpg"):
        return generate(means, variances, lengths, mask, checked_windows, edges, is_full, backend)


def delta_features(
    static: Tensor,
    lengths: Tensor | None = None,
    *,
    windows: Sequence[Window] | None = None,
    edges: Edges = "drop",
    mask: Tensor | None = None,
) -> Tensor:
    """Static features together with their deltas, laid out as `mlpg` takes its means. Differentiable.

    Args:
        static: [B, T, D]
        lengths: [B] integers, the number of frames in each row; by default T.
        windows: each an odd number of centred coefficients, or (frames before, frames after, coefficients).
            The first must be [1]. By default [1], [-0.5, 0, 0.5] and [1, -2, 1].
        edges: "drop" gives 0 for a window that hangs over an end or a gap; "zero" reads zeros there.
        mask: [B, T], false in gaps such as unvoiced frames, which are never read.

    Returns:
        [B, T, W·D] for W windows: all the static features, then those of each other window. Padding and gaps hold 0.

    Raises:
        TypeError: if `static` is not a floating-point tensor.
        ValueError: if the shapes disagree, a window is malformed, or a length is not between 0 and T.

    Example:
        >>> import torch, torchhmm
        >>> squares = torch.tensor([[[0.0], [1.0], [4.0], [9.0]]])
        >>> torchhmm.delta_features(squares)[0].tolist()
        [[0.0, 0.0, 0.0], [1.0, 2.0, 2.0], [4.0, 4.0, 2.0], [9.0, 0.0, 0.0]]
    """
    check_features("static", static, 1)
    lengths = as_lengths(lengths, len(static))
    check_lengths(lengths, static.shape[1])
    rows = Rows.of(Windows.of(windows), live_frames(static, lengths, mask), edges)
    return rows.apply(static).flatten(2)
