"""The one place that chooses between the torch path and the fused CPU kernels."""

from functools import cache
from importlib import import_module
from typing import Any, Literal

from torch import Tensor

Backend = Literal["auto", "torch", "fused"]


@cache
def fused_available() -> bool:
    try:
        runtime = import_module("torchhmm.ops.fused.runtime")
    except (ImportError, OSError):  # OSError: llvmlite could not load its library
        return False
    return runtime.COMPILES


@cache
def fused_module(name: str) -> Any:
    """A module of kernels, imported on first use. An import statement would cost a microsecond a call."""
    return import_module(f"torchhmm.ops.fused.{name}")


def use_fused(backend: str, scores: Tensor) -> bool:
    """Whether to run the fused kernel on `scores`."""
    if backend == "auto":
        return scores.is_cpu and fused_available()
    if backend == "torch":
        return False
    if backend != "fused":
        raise ValueError(f"backend must be 'auto', 'torch' or 'fused', got {backend!r}")
    if not scores.is_cpu:
        raise ValueError(f"backend 'fused' runs on the CPU, not on {scores.device}; use 'auto'")
    if not fused_available():
        raise ValueError("backend 'fused' needs Numba; run `pip install numba`, or use 'auto'")
    return True
