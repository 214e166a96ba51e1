"""Defining and launching Triton kernels.

Two rules hold in every kernel. Offsets are 64-bit, which is why sizes arrive as `tl.int64`. And Triton does not order
a program's own writes and reads of memory, so a barrier stands wherever one lane may read what another wrote.
"""

import inspect
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
import torch
import triton
import triton.language as tl
from torch import Tensor

GPUKernel: TypeAlias = Any
"""What `triton.jit` returns, which has no type of its own under the interpreter. `launch` runs one."""

piece = triton.jit
"""Marks a function that kernels call."""

# Triton reads TRITON_INTERPRET as it defines each function, those of its own library among them.
IS_INTERPRETED = not isinstance(tl.zeros, triton.JITFunction)

LOG_ZERO = tl.constexpr(float("-inf"))


@piece
def finite_or_zero(peaks: tl.tensor) -> tl.tensor:
    """A shift that is safe to subtract."""
    return tl.where(tl.abs(peaks) < -LOG_ZERO, peaks, 0.0)


def kernel(function: Callable[..., None]) -> GPUKernel:
    """Mark a function that the host launches.

    One binary serves all sizes and addresses, so the one that checks itself is the one that does the work.
    """
    parameters = inspect.signature(function).parameters
    variable = [name for name, parameter in parameters.items() if parameter.annotation is not tl.constexpr]
    return triton.jit(function, do_not_specialize=variable, do_not_specialize_on_alignment=variable)


def launch(gpu_kernel: GPUKernel, programs: int, warps: int, **arguments: Tensor | int) -> None:
    """Queue `programs` copies of a kernel on the device of its tensors."""
    if programs == 0:
        return
    if IS_INTERPRETED:
        # The interpreter computes with NumPy, which warns of infinities that the kernels mean to make.
        with np.errstate(all="ignore"):
            gpu_kernel[(programs,)](**arguments)
        return
    device = next(argument.device for argument in arguments.values() if isinstance(argument, Tensor))
    with torch.cuda.device(device):
        gpu_kernel[(programs,)](**arguments, **compiler_options(warps, is_nvidia=torch.version.hip is None))


def compiler_options(warps: int, is_nvidia: bool) -> dict[str, int]:
    """The options with which Triton compiles every kernel."""
    # With more stages, the compiler may move a load into an earlier round of a loop, across a barrier.
    options = {"num_warps": warps, "num_stages": 1}
    # Left to itself, NVIDIA's assembler spills a few registers to fit more programs on a core.
    return options | {"maxnreg": 255} if is_nvidia else options
