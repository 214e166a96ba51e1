"""Parameter generation as a layer."""

from collections.abc import Sequence
from typing import Any

from torch import Tensor, nn

from torchhmm.ops.backend import Backend
from torchhmm.ops.mlpg import Edges, mlpg
from torchhmm.ops.mlpg.windows import Windows


class MLPG(nn.Module):
    """`torchhmm.mlpg` with its options fixed. `variances`, if given, are kept as a buffer and used by default."""

    variances: Tensor | None

    def __init__(
        self,
        variances: Tensor | None = None,
        *,
        windows: Sequence[Any] | None = None,
        edges: Edges = "drop",
        full: bool = False,
        backend: Backend = "auto",
    ) -> None:
        super().__init__()
        Windows.of(windows)
        self.options: dict[str, Any] = {"windows": windows, "edges": edges, "full": full, "backend": backend}
        self.register_buffer("variances", None if variances is None else variances.detach().clone())

    def forward(
        self,
        means: Tensor,
        variances: Tensor | None = None,
        lengths: Tensor | None = None,
        *,
        mask: Tensor | None = None,
    ) -> Tensor:
        """[B, T, D] from `means` [B, T, W D]."""
        variances = self.variances if variances is None else variances
        if variances is None:
            raise ValueError("give variances, here or when making the layer")
        return mlpg(means, variances, lengths, mask=mask, **self.options)
