"""Maximum-likelihood parameter generation as a layer."""

from collections.abc import Sequence
from typing import TypedDict

from torch import Tensor

from torchhmm.nn.layer import Layer
from torchhmm.ops.backend import Backend
from torchhmm.ops.mlpg import Edges, mlpg
from torchhmm.ops.mlpg.windows import Window, Windows


class _Options(TypedDict):
    """The keyword arguments of `mlpg` that the layer fixes."""

    windows: Sequence[Window] | None
    edges: Edges
    full: bool
    backend: Backend


class MLPG(Layer):
    """`torchhmm.mlpg` (Tokuda and others 2000) with its options fixed. It has no parameters.

    It turns the predicted means of D static features and of their deltas, W windows in all, into a smooth trajectory.

    Args:
        variances: those to use when a call gives none, such as [W D] for every frame. They are kept as a buffer.
        windows: each an odd number of centred coefficients, or (frames before, frames after, coefficients).
            By default [1], [-0.5, 0, 0.5] and [1, -2, 1].
        edges: "drop" ignores a window that hangs over an end or a gap; "zero" reads zeros there.
        full: the variances are covariance matrices, [B, T, W D, W D] or broadcasting to that.
        backend: "torch", "fused" (the kernels of the tensors' device) or "auto".

    Raises:
        ValueError: if a window is malformed.

    Example:
        >>> import torch
        >>> from torchhmm.nn import MLPG
        >>> layer = MLPG(variances=torch.ones(3))
        >>> step = torch.tensor([[[0.0, 0, 0], [0, 0, 0], [1, 0, 0], [1, 0, 0]]])  # static, delta, delta-delta
        >>> [round(level, 2) for level in layer(step).flatten().tolist()]
        [0.08, 0.34, 0.66, 0.92]
    """

    variances: Tensor | None

    def __init__(
        self,
        variances: Tensor | None = None,
        *,
        windows: Sequence[Window] | None = None,
        edges: Edges = "drop",
        full: bool = False,
        backend: Backend = "auto",
    ) -> None:
        super().__init__()
        Windows.of(windows)  # reports a malformed window now, and not at the first call
        self.options = _Options(windows=windows, edges=edges, full=full, backend=backend)
        self.register_buffer("variances", None if variances is None else variances.detach().clone())
        self._keep_starting_values()

    def forward(
        self,
        means: Tensor,
        variances: Tensor | None = None,
        lengths: Tensor | None = None,
        *,
        mask: Tensor | None = None,
    ) -> Tensor:
        """The likeliest static trajectory, in time and memory linear in T. Differentiable.

        Args:
            means: [B, T, W D]: all the static features, then those of each other window.
            variances: in that shape, or any that broadcasts to it; covariance matrices if the layer is `full`.
                By default, those that the layer was made with.
            lengths: [B]; by default every row has T frames.
            mask: [B, T], false in gaps such as unvoiced frames, which are never read.

        Returns:
            [B, T, D], with zeros in padding and gaps.

        Raises:
            ValueError: if neither the call nor the layer has variances, or a shape is wrong.

        Example:
            >>> import torch, torchhmm
            >>> static = torch.tensor([[[1.0], [3.0], [2.0]]])
            >>> means = torchhmm.delta_features(static)  # these agree with each other, so the trajectory comes back
            >>> torchhmm.nn.MLPG()(means, torch.ones(3)).flatten().round(decimals=3)
            tensor([1., 3., 2.])
        """
        if variances is None:
            variances = self.variances
        if variances is None:
            raise ValueError("give variances, here or when making the layer")
        return mlpg(means, variances, lengths, mask=mask, **self.options)
