"""The one place that chooses between the torch path, the CPU's kernels (Numba) and a GPU's (Triton)."""

from functools import cache
from typing import Literal

from torch import Tensor

Backend = Literal["auto", "torch", "fused"]


@cache
def fused_available() -> bool:
    """Whether Numba is there to compile the CPU's kernels."""
    try:
        from torchhmm.ops.kernels.cpu import COMPILES
    except (ImportError, OSError, AttributeError):  # OSError: llvmlite could not load its library
        return False
    return COMPILES


@cache
def triton_mode() -> Literal["compiled", "interpreted", "missing"]:
    """How Triton would run a kernel. TRITON_INTERPRET=1 has it interpret them, on the tensors of any device."""
    try:
        from torchhmm.ops.kernels.gpu import IS_INTERPRETED
    except (ImportError, OSError, AttributeError):
        return "missing"
    return "interpreted" if IS_INTERPRETED else "compiled"


def use_fused(backend: str, scores: Tensor) -> bool:
    """Whether to run the CPU's kernel on `scores`."""
    if backend == "auto":
        return scores.is_cpu and fused_available()
    if backend == "torch":
        return False
    _check_fused(backend, scores)
    return scores.is_cpu


def use_triton(backend: str, scores: Tensor) -> bool:
    """Whether to run a GPU's kernel on `scores`, where there is one. To torch, ROCm devices are CUDA devices."""
    if backend == "auto":
        return scores.is_cuda and triton_mode() == "compiled"
    if backend == "torch":
        return False
    _check_fused(backend, scores)
    return not scores.is_cpu


def _check_fused(backend: str, scores: Tensor) -> None:
    """Raises unless `backend` is "fused", and the device of `scores` has kernels."""
    if backend != "fused":
        raise ValueError(f"backend must be 'auto', 'torch' or 'fused', got {backend!r}")
    if scores.is_cpu:
        if not fused_available():
            raise ValueError("backend 'fused' needs Numba; run `pip install numba`, or use 'auto'")
    elif scores.is_cuda:
        if triton_mode() == "missing":
            raise ValueError("backend 'fused' needs Triton on a GPU; install torch's own build of it, or use 'auto'")
    elif scores.is_meta or triton_mode() != "interpreted":
        raise ValueError(f"backend 'fused' runs on the CPU, CUDA and ROCm, not on {scores.device}; use 'auto'")
