"""The Triton kernel for diagonal covariances. Importing this needs Triton."""

from torchhmm.ops.mlpg.gpu.banded import solve
from torchhmm.ops.mlpg.gpu.checks import SELF_CHECK

__all__ = ["SELF_CHECK", "solve"]
