"""Moving indices and text between the host and a device."""

import ctypes
from functools import cache

import numpy as np
import torch
from torch import Tensor


def send(tensor: Tensor, device: torch.device) -> Tensor:
    """To CUDA it goes through pinned memory, so the host need not wait for the work that is queued there."""
    if device.type == "cuda" and tensor.is_cpu:
        return tensor.pin_memory().to(device, non_blocking=True)
    return tensor.to(device)


def send_bytes(data: bytes, device: torch.device) -> Tensor:
    """As a uint8 tensor."""
    if not data or device.type == "cpu":
        return torch.tensor(np.frombuffer(data, np.uint8), device=device)
    # Torch will not wrap memory that is read-only, although this is only read, and only until the call returns.
    unguarded = (ctypes.c_uint8 * len(data)).from_address(np.frombuffer(data, np.uint8).ctypes.data)
    return send(torch.frombuffer(unguarded, dtype=torch.uint8), device)


def send_bytes_ahead(data: bytes, device: torch.device) -> Tensor:
    """The same from another thread, beside the work on CUDA's default stream. That thread waits, and no other."""
    if device.type != "cuda":
        return send_bytes(data, device)
    stream = _upload_stream(device)
    with torch.cuda.stream(stream):
        sent = send_bytes(data, device)
    stream.synchronize()
    # Its memory must not go to the next upload while the default stream still reads it.
    sent.record_stream(torch.cuda.default_stream(device))
    return sent


@cache
def _upload_stream(device: torch.device) -> torch.cuda.Stream:
    return torch.cuda.Stream(device)


def fetch_bytes(data: Tensor) -> memoryview:
    """Of a uint8 tensor. They are left in the memory that received them."""
    staged = torch.empty(len(data), dtype=torch.uint8, device="cpu", pin_memory=data.is_cuda)
    return staged.copy_(data).numpy().data
