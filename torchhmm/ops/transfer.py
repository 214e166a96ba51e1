"""Moving indices and text between the host and a device."""

import ctypes
from functools import cache

import numpy as np
import torch
from torch import Tensor


def send(tensor: Tensor, device: torch.device) -> Tensor:
    """The tensor on `device`. To CUDA it goes through pinned memory, so that the host need not wait for queued work."""
    if device.type == "cuda" and tensor.is_cpu:
        return tensor.pin_memory().to(device, non_blocking=True)
    return tensor.to(device)


def send_bytes(text: bytes, device: torch.device) -> Tensor:
    """The bytes as a uint8 tensor on `device`."""
    read_only = np.frombuffer(text, np.uint8)
    if not text or device.type == "cpu":
        return torch.tensor(read_only, device=device)
    # Torch will not wrap memory that is read-only, although this is only read, and only until the call returns.
    unguarded = (ctypes.c_uint8 * len(text)).from_address(read_only.ctypes.data)
    return send(torch.frombuffer(unguarded, dtype=torch.uint8), device)


def send_bytes_ahead(text: bytes, device: torch.device) -> Tensor:
    """`send_bytes` for a background thread. The copy runs beside CUDA's default stream, and only this thread waits."""
    if device.type != "cuda":
        return send_bytes(text, device)
    stream = _upload_stream(device)
    with torch.cuda.stream(stream):
        sent = send_bytes(text, device)
    stream.synchronize()
    # Its memory must not go to the next upload while the default stream still reads it.
    sent.record_stream(torch.cuda.default_stream(device))
    return sent


@cache
def _upload_stream(device: torch.device) -> torch.cuda.Stream:
    return torch.cuda.Stream(device)


def fetch_bytes(text: Tensor) -> memoryview:
    """The bytes of a uint8 tensor, as a view of the host memory that received them."""
    staged = torch.empty(len(text), dtype=torch.uint8, device="cpu", pin_memory=text.is_cuda)
    return staged.copy_(text).numpy().data
