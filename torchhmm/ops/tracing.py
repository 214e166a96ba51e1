"""Tells whether a compiler or a transform of torch.func is at work, and helps to write operators for compilers.

A traced Python loop would be fixed to one length, and a traced check cannot read a value. So each structure has custom
operators, each of which is one node in the graph and runs the same code as an eager call.
"""

import inspect
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial

import torch
from torch import Tensor
from torch.autograd import forward_ad
from torch.library import CustomOpDef, custom_op

# Torch has no public way to ask this. Without the private one, it refuses a transform in its own words.
_is_under_torch_func = getattr(torch._C, "_are_functorch_transforms_active", lambda: False)
# TorchScript is leaving torch.
is_torchscript_tracing = getattr(getattr(torch, "jit", None), "is_tracing", lambda: False)


def is_tracing() -> bool:
    return torch.compiler.is_compiling() or is_torchscript_tracing()


def is_transformed() -> bool:
    """Whether this runs under forward-mode AD or torch.func."""
    return getattr(forward_ad, "_current_level", -1) >= 0 or _is_under_torch_func()


def can_read(values: Tensor) -> bool:
    """Whether a check may look at the values, which a meta tensor and a compiler's stand-in lack."""
    return not values.is_meta and not torch.compiler.is_compiling()


@contextmanager
def explaining_transforms(name: str) -> Iterator[None]:
    """For code that reads values on the host. Under vmap, torch's own error would name some detail of that code."""
    try:
        yield
    except RuntimeError as error:
        if not is_transformed():
            raise
        raise refusal_of_transforms(name) from error


def refusal_of_transforms(name: str) -> NotImplementedError:
    return NotImplementedError(
        f"{name} does not work under vmap, the rest of torch.func, or forward mode; call it outside, on the whole batch"
    )


def waiting_operator(name: str, schema: str) -> Callable[[Callable[..., object]], CustomOpDef]:
    """Defines a custom operator that reads values on the host, and so must stay out of a CUDA graph."""
    define = partial(custom_op, f"torchhmm::{name}", mutates_args=(), schema=schema)
    if hasattr(torch.Tag, "cudagraph_unsafe") and "tags" in inspect.signature(custom_op).parameters:
        return define(tags=(torch.Tag.cudagraph_unsafe,))
    return define()


@contextmanager
def recording_gradients() -> Iterator[None]:
    """Turns autograd on, even in inference mode or within a custom operator, where `enable_grad` alone would not."""
    with torch.inference_mode(mode=False), torch.enable_grad():
        yield


def recomputed_gradients(function: Callable[..., Tensor], inputs: Sequence[Tensor], weights: Tensor) -> list[Tensor]:
    """An operator's backward pass: runs `function(*inputs)` again, and differentiates its weighted result."""
    with recording_gradients():
        tracked = [tensor.detach().requires_grad_() for tensor in inputs]
        gradients = torch.autograd.grad(function(*tracked), tracked, weights, materialize_grads=True)
    # An operator's results may share no memory, and must have the strides that its fake promises.
    return [gradient.clone(memory_format=torch.contiguous_format) for gradient in gradients]
