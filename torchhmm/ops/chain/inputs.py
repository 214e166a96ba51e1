"""Checks a chain's arguments and brings them to one floating-point type."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor


class Chain(NamedTuple):
    """Checked arguments: float32 or float64 scores on one device, int64 lengths, a boolean mask."""

    emissions: Tensor
    transitions: Tensor
    start: Tensor | None
    end: Tensor | None
    lengths: Tensor | None
    mask: Tensor | None

    @property
    def is_shared(self) -> bool:
        return self.transitions.dim() == 2


def make_chain(
    emissions: Tensor,
    transitions: Tensor,
    lengths: Tensor | None,
    start: Tensor | None,
    end: Tensor | None,
    mask: Tensor | None,
) -> Chain:
    batch, steps, states = emission_sizes(emissions)
    if not isinstance(transitions, Tensor) or transitions.shape != (states, states):
        per_position = (batch, max(steps - 1, 0), states, states)
        check_shape("transitions", transitions, per_position, f"[K, K] = [{states}, {states}] or [B, T-1, K, K]")
    if start is not None:
        check_shape("start", start, (states,), "[K]")
    if end is not None:
        check_shape("end", end, (states,), "[K]")
    emissions, transitions, start, end = common_type(emissions=emissions, transitions=transitions, start=start, end=end)
    return Chain(emissions, transitions, start, end, *check_extent(lengths, mask, batch, steps))


def emission_sizes(emissions: Tensor) -> tuple[int, int, int]:
    if not isinstance(emissions, Tensor):
        raise TypeError(f"emissions must be a tensor, got {type(emissions).__name__}")
    shape = emissions.shape
    if len(shape) != 3 or shape[2] == 0:
        raise ValueError(f"emissions must have shape [B, T, K] with K at least 1, got {list(shape)}")
    return shape[0], shape[1], shape[2]


def check_shape(name: str, tensor: Tensor, shape: tuple[int, ...], axes: str) -> None:
    if not isinstance(tensor, Tensor):
        raise TypeError(f"{name} must be a tensor, got {type(tensor).__name__}")
    if tensor.shape != shape:
        raise ValueError(f"{name} must have shape {axes} = {list(shape)}, got {list(tensor.shape)}")


def common_type(*, emissions: Tensor, **others: Tensor | None) -> list:
    """The scores in float64 if any of them is, else in float32."""
    dtype, device = emissions.dtype, emissions.device
    uniform = dtype is torch.float32 or dtype is torch.float64
    for name, tensor in others.items():
        if tensor is not None:
            uniform = uniform and tensor.dtype is dtype
            if tensor.device != device:
                raise ValueError(f"{name} is on {tensor.device}, but emissions are on {device}")
    tensors = [emissions, *others.values()]
    if uniform:
        return tensors
    wide = any(tensor is not None and tensor.dtype is torch.float64 for tensor in tensors)
    return [None if tensor is None else tensor.to(torch.float64 if wide else torch.float32) for tensor in tensors]


def check_extent(
    lengths: Tensor | None, mask: Tensor | None, batch: int, steps: int
) -> tuple[Tensor | None, Tensor | None]:
    if lengths is not None:
        if not isinstance(lengths, Tensor):
            lengths = torch.as_tensor(lengths, dtype=None if batch else torch.int64)
        check_shape("lengths", lengths, (batch,), "[B]")
        if lengths.dtype is not torch.int64:
            if lengths.is_floating_point() or lengths.dtype is torch.bool:
                raise TypeError(f"lengths must hold integers, got {lengths.dtype}")
            lengths = lengths.long()
    if mask is not None:
        check_shape("mask", mask, (batch, steps), "[B, T]")
        if mask.dtype is not torch.bool:
            mask = mask != 0
    return lengths, mask


def bad_lengths(lengths: np.ndarray, steps: int) -> ValueError:
    row = int(np.argmax((lengths < 0) | (lengths > steps)))
    return ValueError(f"lengths must lie between 0 and T = {steps}, but lengths[{row}] is {lengths[row]}")


def live_on_host(lengths: Tensor | None, mask: Tensor | None, batch: int, steps: int) -> np.ndarray:
    """[B, T] bool: the positions that count. A meta tensor has no values, so it hides nothing."""
    live = np.ones((batch, steps), np.bool_)
    if lengths is not None and not lengths.is_meta:
        known = lengths.cpu().numpy()
        if ((known < 0) | (known > steps)).any():
            raise bad_lengths(known, steps)
        live = np.arange(steps) < known[:, None]
    if mask is not None and not mask.is_meta:
        live &= mask.cpu().numpy()
    return live
